"""The dynamic signal through epiopt and its peers, each in its own process: python benchmarks/main_job.py

Needs the extra `peers`. The peers get the tanh form, the same 46 windows, exact derivatives, and truth-telling with
its simulated states as their guess. Every policy is then costed here by one SciPy simulation.

yapss runs if YAPSS_PYTHON names a Python that has it. It has no windows, so its signal is free at every point: on the
mesh of a few that gives the lowest cost, and doubling its default mesh until the cost settles.
"""

import functools
import itertools
import json
import sys
import tempfile
from collections.abc import Callable
from typing import Any

from harness import in_own_process, median_of, show

HORIZON, WINDOWS, START = 23.0, 46, [0.01, 0.5, 0.5]
YAPSS_SEGMENTS, YAPSS_DEGREES = (23, 46), (3, 4, 6)
QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}


def slopes(y: Any, zS: Any, zI: Any, mu: Any, tanh: Callable[[Any], Any]) -> list[Any]:
    b = 0.5 + 0.15 * zI
    risk, q = 0.55 * 80 * b * y, y / (y + (1 - mu) * (1 - y))
    growth = (1 - y) * (0.45 + 0.55 * (zS * mu + zI * (1 - mu))) * b - 0.2
    gains = risk - 20, (1 - q) * risk + 25 * q - 20
    return [growth * y, *(0.5 - 0.5 * tanh(10 * gain) - z for gain, z in zip(gains, (zS, zI), strict=True))]


def truthful_states() -> Any:
    import numpy as np

    states = [np.array(START)]
    for _ in range(10 * WINDOWS):
        states.append(states[-1] + 0.05 * np.array(slopes(*states[-1], 1.0, np.tanh)))
    return np.array(states[::10])


def with_epiopt() -> Any:
    from epiopt import models, ocp

    problem = ocp.Problem(models.sis_persuasion(), {"mu_S": (0, 1)}, HORIZON, WINDOWS, running_cost="y")
    return ocp.solve(problem, ocp.MultipleShooting()).controls["mu_S"]


def with_epiopt_report() -> Any:
    import epiopt

    with tempfile.TemporaryDirectory() as folder:
        return epiopt.run("dynamic-signal", out=folder).results["controls"]["mu_S"]


def with_rockit() -> Any:
    import casadi as ca
    import rockit

    problem = rockit.Ocp(T=HORIZON)
    states, mu = problem.state(3), problem.control()
    problem.set_der(states, ca.vertcat(*slopes(*ca.vertsplit(states), mu, ca.tanh)))
    problem.add_objective(problem.integral(states[0]))
    problem.subject_to(problem.at_t0(states) == ca.DM(START))
    problem.subject_to(mu >= 0)
    problem.subject_to(mu <= 1)
    problem.set_initial(mu, 1)
    problem.set_initial(states, truthful_states().T)
    problem.method(rockit.MultipleShooting(N=WINDOWS, M=4, intg="rk"))
    problem.solver("ipopt", QUIET | {"expand": True})
    try:
        solution = problem.solve()
    except RuntimeError:
        solution = problem.non_converged_solution
    return solution.sample(mu, grid="control")[1][:-1]


def with_do_mpc() -> Any:
    import casadi as ca
    import do_mpc
    import numpy as np

    model = do_mpc.model.Model("continuous")
    x, mu = model.set_variable("_x", "x", (3, 1)), model.set_variable("_u", "mu")
    model.set_rhs("x", ca.vertcat(*slopes(*ca.vertsplit(x), mu, ca.tanh)))
    model.setup()
    controller = do_mpc.controller.MPC(model)
    controller.set_param(n_horizon=WINDOWS, t_step=HORIZON / WINDOWS, store_full_solution=True, nlpsol_opts=QUIET)
    step = HORIZON / WINDOWS
    controller.set_objective(lterm=step * model.x["x"][0], mterm=step / 2 * model.x["x"][0])  # the trapezoid rule
    controller.set_rterm(mu=0)
    controller.bounds["lower", "_u", "mu"], controller.bounds["upper", "_u", "mu"] = 0, 1
    controller.setup()
    controller.x0, controller.u0 = np.array(START), np.ones(1)
    controller.set_initial_guess()
    for k, state in enumerate(truthful_states()):
        controller.opt_x_num["_x", k] = ca.DM(state)
    controller.make_step(np.array(START))
    return controller.data.prediction(("_u", "mu")).ravel()


TOOLS = {
    "epiopt": with_epiopt,
    "epiopt, with comparisons, figures and report": with_epiopt_report,
    "rockit": with_rockit,
    "do-mpc": with_do_mpc,
}


def cost_of(run: dict[str, Any]) -> float:
    """Of a `signal` that is held in windows, or of a `control` that runs straight between its `times`."""
    import numpy as np
    from scipy.integrate import solve_ivp

    state = [*START, 0.0]
    if "signal" in run:
        times, values = np.linspace(0, HORIZON, WINDOWS + 1).repeat(2)[1:-1], np.repeat(run["signal"], 2)
    else:
        times, values = np.array(run["times"]), run["control"]

    def flow(t: float, x: Any) -> list[Any]:
        return [*slopes(*x[:3], np.clip(np.interp(t, times, values), 0, 1), np.tanh), x[0]]

    for ends in itertools.pairwise(np.unique([0, *times, HORIZON])):
        state = solve_ivp(flow, ends, state, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    return state[3]


def yapss_jobs() -> dict[str, Callable[[], dict[str, Any]]]:
    import through_yapss

    if not through_yapss.PYTHON:
        return {}
    run = functools.partial(through_yapss.run, "signal")
    meshes = itertools.product(through_yapss.FAMILIES, YAPSS_SEGMENTS, YAPSS_DEGREES)
    mesh = min(meshes, key=lambda mesh: cost_of(run(mesh)))
    return {f"yapss, best mesh ({through_yapss.described(mesh)})": functools.partial(run, mesh), "yapss, doubling": run}


def main() -> None:
    jobs = {name: functools.partial(in_own_process, __file__, name) for name in TOOLS} | yapss_jobs()
    rounds = [{name: job() for name, job in jobs.items()} for _ in range(5)]
    runs = {name: median_of([found[name] for found in rounds], "process_seconds") for name in jobs}
    rows = [[name, f"{cost_of(run):.6f}", run["process_seconds"], run["megabytes"]] for name, run in runs.items()]
    show(["tool", "re-simulated cost", "whole process, s (median of 5)", "peak MB"], rows)
    quicker = min(runs[name]["process_seconds"] for name in runs if not name.startswith("epiopt"))
    print(f"\nTime over the quickest peer's: {runs['epiopt']['process_seconds'] / quicker:.2f} (target: at most 1)")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps({"signal": [float(value) for value in TOOLS[sys.argv[1]]()]}))
    else:
        main()
