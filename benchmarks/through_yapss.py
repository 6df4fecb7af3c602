"""Control problems through yapss, for control.py and main_job.py.

yapss 0.2.3 needs CasADi 3.7.2 or older, so it lives in an environment of its own, whose Python the variable
YAPSS_PYTHON names. That Python runs this file; the benchmarks import it, and call `best_mesh` and `run`.
"""

import functools
import itertools
import json
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from harness import in_own_process
from problems import PROBLEMS

PYTHON = os.environ.get("YAPSS_PYTHON")
ACCURACY = 1e-5
FAMILIES = {"lg": "Gauss", "lgr": "Radau", "lgl": "Lobatto"}
SEGMENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
DEGREES = (3, 4, 6, 8, 10, 14, 20)
MOST_POINTS = 200  # of a mesh that may be the best
MOST_SEGMENTS = 160  # at which a user gives up doubling
FINALISTS = 4

Mesh = tuple[str, int, int]  # the family of points, the segments, and the points in each


def run(name: str, mesh: Mesh | None = None) -> dict[str, Any]:
    """A first call in a fresh process: on this mesh, or else doubling yapss's own until the cost settles."""
    return in_own_process(__file__, "solve", name, json.dumps(mesh), python=PYTHON)


def best_mesh(name: str, optimum: float) -> Mesh:
    """The mesh on which a first call is quickest, of those on which yapss's own cost is within `ACCURACY`."""
    meshes = in_own_process(__file__, "scan", name, optimum, python=PYTHON)["meshes"]
    return min(meshes, key=lambda mesh: min(run(name, mesh)["seconds"] for _ in range(2)))


def described(mesh: Mesh) -> str:
    return f"{FAMILIES[mesh[0]]}, {mesh[1]} x {mesh[2]}"


def _simulated(name: str) -> tuple[Any, Any, Any]:
    """The times, states and control of a guess, by Euler's method under a control in the middle of its bounds."""
    equations, stated, start = (PROBLEMS[name][key] for key in ("equations", "problem", "initial"))
    ((control, bounds),) = stated["controls"].items()
    horizon, u = stated["horizon"], 0.0 if math.isinf(bounds[0]) else sum(bounds) / 2
    times, step = np.linspace(0, horizon["guess"] if isinstance(horizon, dict) else horizon, 1001, retstep=True)
    states = [np.array(list(start.values()), float)]
    for _ in times[1:]:
        names = dict(zip(equations, states[-1], strict=True)) | {control: u, "exp": math.exp}
        states.append(states[-1] + step * np.array([eval(text, names) for text in equations.values()]))
    return times[::10], np.transpose(states[::10]), np.full((1, 101), u)


def _published(name: str, guess: tuple[Any, Any, Any]) -> Any:
    """Every constraint of these problems bounds a state, and is given as a bound."""
    import yapss.math

    equations, stated, start = (PROBLEMS[name][key] for key in ("equations", "problem", "initial"))
    ((control, bounds),) = stated["controls"].items()
    budgets = [rule.split("<=") for rule in stated.get("integral", [])]
    integrands = [text for text, _ in budgets] + ([stated["running_cost"]] if "running_cost" in stated else [])
    problem = yapss.Problem(name=name, nx=[len(equations)], nu=[1], nq=[len(integrands)])

    def of(text: str, states: Any, u: Any = 0) -> Any:
        return eval(text, {"exp": yapss.math.exp}, dict(zip(equations, states, strict=True)) | {control: u})

    def objective(arg: Any) -> None:
        (phase,) = arg.phase
        arg.objective = (
            phase.integral[-1] if "running_cost" in stated else of(stated["terminal_cost"], phase.final_state)
        )

    def continuous(arg: Any) -> None:
        (phase,) = arg.phase
        for target, texts in ((phase.dynamics, equations.values()), (phase.integrand, integrands)):
            for k, text in enumerate(texts):
                target[k] = of(text, phase.state, phase.control[0])

    problem.functions.objective, problem.functions.continuous = objective, continuous
    horizon, first = stated["horizon"], list(start.values())
    horizon = horizon if isinstance(horizon, dict) else dict.fromkeys(("min", "max"), horizon)
    limits = _limited(problem, first, bounds, (horizon["min"], horizon["max"]))
    for kind, target in (("path", limits.state), ("final", limits.final_state)):
        for state, sense, value in (re.split(" (<=|>=|==) ", rule) for rule in stated.get(kind, [])):
            k = list(equations).index(state)
            for side in {"<=": [target.upper], ">=": [target.lower], "==": [target.lower, target.upper]}[sense]:
                side[k] = eval(value)
    for k, (_, budget) in enumerate(budgets):
        limits.integral.upper[k] = float(budget)
    problem.guess.phase[0].time, problem.guess.phase[0].state, problem.guess.phase[0].control = guess
    return problem


def _signal() -> Any:
    """From truth-telling and its simulated states. The signal is free at every point, and not held in windows."""
    import yapss.math
    from main_job import HORIZON, START, slopes, truthful_states

    problem = yapss.Problem(name="signal", nx=[3], nu=[1], nq=[1])

    def objective(arg: Any) -> None:
        arg.objective = arg.phase[0].integral[0]

    def continuous(arg: Any) -> None:
        (phase,) = arg.phase
        phase.dynamics[:] = slopes(*phase.state, phase.control[0], yapss.math.tanh)
        phase.integrand[0] = phase.state[0]

    problem.functions.objective, problem.functions.continuous = objective, continuous
    _limited(problem, START, (0, 1), (HORIZON, HORIZON))
    guess, states = problem.guess.phase[0], truthful_states()
    guess.time, guess.state, guess.control = np.linspace(0, HORIZON, len(states)), states.T, np.ones((1, len(states)))
    return problem


def _limited(problem: Any, start: Any, control: Any, horizon: Any) -> Any:
    limits = problem.bounds.phase[0]
    limits.initial_time.lower = limits.initial_time.upper = 0.0
    limits.final_time.lower, limits.final_time.upper = map(float, horizon)
    limits.initial_state.lower[:] = limits.initial_state.upper[:] = start
    limits.control.lower[0], limits.control.upper[0] = control
    problem.derivatives.method, problem.derivatives.order = "auto", "second"
    problem.ipopt_options.print_level, problem.ipopt_options.sb = 0, "yes"
    problem.ipopt_options.max_iter = 500
    return limits


def _solved(problem: Any, mesh: Mesh) -> Any:
    problem.spectral_method, segments, degree = mesh
    problem.mesh.phase[0].collocation_points = [degree] * segments
    problem.mesh.phase[0].fraction = [1 / segments] * segments
    return problem.solve()


def _doubled(problem: Any) -> tuple[Any, Mesh]:
    """From yapss's default mesh, each solve starting from the last, until two costs agree."""
    points = problem.mesh.phase[0].collocation_points
    mesh = problem.spectral_method, len(points), points[0]
    solution = _solved(problem, mesh)
    while 2 * mesh[1] <= MOST_SEGMENTS:
        problem.guess(solution)
        before, solution = solution, _solved(problem, mesh := (mesh[0], 2 * mesh[1], mesh[2]))
        if abs(solution.objective / before.objective - 1) <= ACCURACY:
            break
    return solution, mesh


def _accurate(build: Callable[[], Any], optimum: float) -> Iterator[tuple[float, Mesh]]:
    """For each family and degree, the fewest segments that are enough, with the seconds."""
    for family, degree in itertools.product(FAMILIES, DEGREES):
        for mesh in ((family, segments, degree) for segments in SEGMENTS if segments * degree <= MOST_POINTS):
            start = time.process_time()
            solution = _solved(build(), mesh)
            if solution.nlp_info.ipopt_status in (0, 1) and abs(solution.objective / optimum - 1) <= ACCURACY:
                yield time.process_time() - start, mesh
                break


def _main(verb: str, name: str, argument: str) -> dict[str, Any]:
    # Imports are not timed, and loading IPOPT's library counts as one.
    from yapss._private.mseipopt import initialize_ipopt

    initialize_ipopt()

    build = functools.partial(_published, name, _simulated(name)) if name in PROBLEMS else _signal

    if verb == "scan":
        return {"meshes": [mesh for _, mesh in sorted(_accurate(build, float(argument)))[:FINALISTS]]}
    mesh, start = json.loads(argument), time.process_time()
    solution, mesh = (_solved(build(), mesh), mesh) if mesh else _doubled(build())
    seconds, (phase,) = time.process_time() - start, solution.phase
    found = {"seconds": seconds, "objective": float(solution.objective), "mesh": mesh}
    return found | {"times": phase.time_c.tolist(), "control": phase.control[0].tolist()}


if __name__ == "__main__":
    print(json.dumps(_main(*sys.argv[1:])))
