"""Five published control problems through epiopt and its peers: python benchmarks/control.py [yapss] [others] [growth]

yapss: first calls, each in a fresh process, in CPU seconds. It runs if YAPSS_PYTHON names a Python that has yapss
0.2.3. yapss gets a simulated guess and the best of many meshes on which its own cost is within a relative 1e-5; finding
that mesh is not timed. As a user would run it, it doubles its default mesh until two costs agree as closely.

others: needs the extra `peers`. rockit shoots and do-mpc collocates. Each gets a simulated guess, and the coarsest mesh
of a ladder on which its policy, simulated afresh, is within a relative 1e-5 of the optimum and of its constraints.
do-mpc cannot state a final equality or a free horizon.

epiopt's times include its certificate. All times include the build, and exclude imports and the loading of IPOPT.
"""

import functools
import importlib
import json
import math
import re
import sys
import time
import warnings
from typing import Any

import casadi as ca
import numpy as np
import through_yapss
from harness import in_own_process, median_of, show
from problems import PROBLEMS
from scipy.integrate import solve_ivp

from epiopt import models, ocp
from epiopt.models.compiled import forget_builds

ACCURACY = 1e-5
LADDER = sorted({round(10 * 1.15**k) for k in range(36)})
REPEATS = 5
QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}


class Case:
    """A problem's text as functions, with the running cost and the integral as two more states."""

    def __init__(self, name: str) -> None:
        self.equations, self.problem = PROBLEMS[name]["equations"], PROBLEMS[name]["problem"]
        self.start = [*PROBLEMS[name]["initial"].values(), 0, 0]
        ((self.control, self.bounds),) = self.problem["controls"].items()
        self.free = isinstance(self.problem["horizon"], dict)
        self.horizon = self.problem["horizon"]["guess"] if self.free else self.problem["horizon"]
        self.integrand, self.budget = next(iter(self.problem.get("integral", ["0 <= inf"]))).split("<=")
        self.guess = 0.0 if math.isinf(self.bounds[0]) else sum(self.bounds) / 2

    def of(self, text: str, x: Any, u: Any = 0) -> Any:
        return eval(text, {"exp": ca.exp}, {name: x[k] for k, name in enumerate(self.equations)} | {self.control: u})

    def slopes(self, x: Any, u: Any) -> list[Any]:
        return [
            self.of(t, x, u) for t in (*self.equations.values(), self.problem.get("running_cost", "0"), self.integrand)
        ]

    def simulate(self, controls: Any, horizon: float, points: int = 1) -> Any:
        states, step = [np.array(self.start, float)], horizon / len(controls)
        for u in controls:
            times = np.linspace(0, step, points + 1)[1:]
            run = solve_ivp(
                lambda _, x, u=u: self.slopes(x, u), (0, step), states[-1], "DOP853", times, rtol=1e-10, atol=1e-12
            )
            states += list(run.y.T)
        return np.array(states)

    def error(self, controls: Any, horizon: float, optimum: float) -> float:
        x = self.simulate(np.clip(controls, *self.bounds), horizon, 4).T
        errors = [
            abs((x[-2, -1] + self.of(self.problem.get("terminal_cost", "0"), x[:, -1])) / optimum - 1),
            x[-1, -1] / float(self.budget) - 1,
        ]
        for kind, states in (("path", x), ("final", x[:, -1])):
            for left, sense, right in (re.split("(<=|>=|==)", rule) for rule in self.problem.get(kind, [])):
                excess = self.of(left, states) - self.of(right, states)
                errors.append(
                    np.max({"<=": excess, ">=": -excess, "==": abs(excess)}[sense]) / (abs(self.of(right, states)) or 1)
                )
        return max(errors)


def with_rockit(case: Case, states: Any) -> tuple[Any, float]:
    import rockit

    problem, size = rockit.Ocp(T=rockit.FreeTime(case.horizon) if case.free else case.horizon), len(case.equations)
    x, u = problem.state(size), problem.control()
    *slopes, running, integrand = case.slopes(x, u)
    problem.set_der(x, ca.vertcat(*slopes))
    if "running_cost" in case.problem:
        problem.add_objective(problem.integral(running))
    else:
        problem.add_objective(problem.at_tf(case.of(case.problem["terminal_cost"], x)))
    rules = [problem.at_t0(x) == ca.DM(case.start[:size]), *(case.of(rule, x) for rule in case.problem.get("path", []))]
    rules += [case.of(rule, problem.at_tf(x)) for rule in case.problem.get("final", [])]
    rules += [problem.integral(integrand) <= float(case.budget)] if "integral" in case.problem else []
    rules += [u >= case.bounds[0], u <= case.bounds[1]] if math.isfinite(case.bounds[0]) else []
    for rule in rules + ([problem.T >= 0.01, problem.T <= 1] if case.free else []):
        problem.subject_to(rule)
    problem.set_initial(u, case.guess)
    problem.set_initial(x, states[:, :size].T)
    problem.method(rockit.MultipleShooting(N=len(states) - 1, M=max(1, 100 // len(states)), intg="rk"))
    problem.solver("ipopt", QUIET | {"expand": True})
    try:
        solution = problem.solve()
    except RuntimeError:
        solution = problem.non_converged_solution
    return solution.sample(u, grid="control")[1][:-1], float(solution.value(problem.T)) if case.free else case.horizon


def with_do_mpc(case: Case, states: Any) -> tuple[Any, float]:
    import do_mpc

    keep = [*range(len(case.equations)), -1 if "integral" in case.problem else -2]
    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (len(keep), 1)), model.set_variable("_u", "u")
    model.set_rhs("x", ca.vertcat(*(case.slopes(x, u)[k] for k in keep)))
    model.setup()
    controller, x, count = do_mpc.controller.MPC(model), model.x["x"], len(states) - 1
    controller.set_param(
        n_horizon=count, t_step=case.horizon / count, collocation_deg=3, store_full_solution=True, nlpsol_opts=QUIET
    )
    controller.set_objective(
        lterm=ca.SX(0), mterm=x[-1] if keep[-1] == -2 else case.of(case.problem["terminal_cost"], x)
    )
    controller.set_rterm(u=0)
    controller.bounds["lower", "_u", "u"], controller.bounds["upper", "_u", "u"] = case.bounds
    controller.terminal_bounds["upper", "x"] = np.array([np.inf] * len(case.equations) + [float(case.budget)])
    controller.setup()
    controller.x0, controller.u0 = states[0, keep], np.array([case.guess])
    controller.set_initial_guess()
    for k, state in enumerate(states[:, keep]):
        controller.opt_x_num["_x", k] = ca.DM(state)
    controller.make_step(states[0, keep])
    return controller.data.prediction(("_u", "u")).ravel(), case.horizon


def with_epiopt(name: str, **settings: Any) -> tuple[Any, float]:
    forget_builds()
    start, case = time.perf_counter(), PROBLEMS[name]
    solution = ocp.solve(
        ocp.Problem(models.Model(case["equations"], initial=case["initial"]), **case["problem"]), ocp.Method(**settings)
    )
    return solution, time.perf_counter() - start


def coarsest(peer: Any, case: Case, optimum: float) -> tuple[int, float] | None:
    """By bisection on the ladder: the intervals, and the best of two times."""

    def attempt(intervals: int) -> tuple[bool, float]:
        states, start = case.simulate([case.guess] * intervals, case.horizon), time.perf_counter()
        policy = peer(case, states)
        seconds = time.perf_counter() - start
        return case.error(*policy, optimum) <= ACCURACY, seconds

    low, high, found = -1, len(LADDER), None
    while high - low > 1:
        good, seconds = attempt(LADDER[middle := (low + high) // 2])
        low, high, found = (low, middle, seconds) if good else (middle, high, found)
    return None if found is None else (LADDER[high], min(found, attempt(LADDER[high])[1]))


def first_call(name: str, search: str) -> dict[str, Any]:
    ca.load_nlpsol("ipopt")
    importlib.import_module("epiopt.ocp.solvers.plugins")
    start = time.process_time()
    solution = with_epiopt(name, search=search)[0]
    return {"seconds": time.process_time() - start, "objective": solution.objective}


def beside_yapss() -> None:
    if not through_yapss.PYTHON:
        print("yapss is left out, since YAPSS_PYTHON is not set.")
        return
    rows, times, wholes = [], [], []
    for name in PROBLEMS:
        optimum = with_epiopt(name, tolerance=1e-7)[0].objective
        mesh = through_yapss.best_mesh(name, optimum)
        jobs = [functools.partial(through_yapss.run, name, given) for given in (mesh, None)]
        jobs += [functools.partial(in_own_process, __file__, "first", name, search) for search in ("local", "global")]
        rounds = [[job() for job in jobs] for _ in range(REPEATS)]
        runs = [median_of(column, "seconds") for column in zip(*rounds, strict=True)]
        cells = [f"{run['seconds']:.3f} ({abs(run['objective'] / optimum - 1):.0e})" for run in runs]
        rows.append([name, through_yapss.described(mesh), *cells])
        times.append([run["seconds"] for run in runs])
        wholes.append([(run["process_seconds"], run["megabytes"]) for run in runs])
    tools = ["yapss, best mesh", "yapss, doubling", 'epiopt, search = "local"', "epiopt"]
    seconds, megabytes = np.exp(np.log(wholes).mean(axis=0)).T.tolist()
    rows += [["whole process, s (geometric mean)", "", *seconds], ["peak MB (geometric mean)", "", *megabytes]]
    show(["problem: s (error)", "best mesh", *tools], rows)
    best, doubling, local, usual = np.exp(np.log(times).mean(axis=0))
    print(f"\nyapss on its best mesh over epiopt's local search, geometric mean: {best / local:.2f} (target: 1)")
    print(f"yapss on its best mesh over epiopt: {best / usual:.2f} (target: 0.6)")
    print(f"yapss with doubling over epiopt: {doubling / usual:.2f} (target: 1)\n")


def beside_others() -> None:
    rows, ratios = [], []
    for name in PROBLEMS:
        optimum, case = with_epiopt(name, tolerance=1e-7)[0].objective, Case(name)
        solution, seconds = min((with_epiopt(name) for _ in range(2)), key=lambda run: run[1])
        peers = [
            coarsest(with_rockit, case, optimum),
            None if "final" in case.problem else coarsest(with_do_mpc, case, optimum),
        ]
        ratios.append(min(peer[1] for peer in peers if peer) / seconds)
        cells = [f"{peer[1]:.2f} ({peer[0]})" if peer else "-" for peer in peers]
        rows.append(
            [
                name,
                f"{abs(solution.objective / optimum - 1):.0e}",
                f"{seconds:.2f} ({solution.method['intervals']})",
                *cells,
                ratios[-1],
            ]
        )
    show(["problem", "epiopt's error", "epiopt, s (intervals)", "rockit", "do-mpc", "quicker peer over epiopt"], rows)
    print(f"\nGeometric mean: {np.exp(np.mean(np.log(ratios))):.1f} (target: at least 2)")


def on_fine_meshes() -> None:
    small, large = (median_of([in_own_process(__file__, "fine", n) for _ in range(3)], "seconds") for n in (500, 5000))
    growth = [
        large["seconds"] / small["seconds"],
        (large["megabytes"] - large["before"]) / (small["megabytes"] - small["before"]),
    ]
    print(
        "From 500 to 5000 intervals: {:.1f} times the time and {:.1f} times the added memory (target: about 12)".format(
            *growth
        )
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["first"]:
        print(json.dumps(first_call(*sys.argv[2:])))
    elif sys.argv[1:2] == ["fine"]:
        from epiopt.batch.cell import peak_megabytes

        with_epiopt("van-der-pol", search="local")
        before = peak_megabytes()
        seconds = with_epiopt("van-der-pol", intervals=int(sys.argv[2]), refine=False, search="local")[1]
        print(json.dumps({"seconds": seconds, "before": before, "megabytes": peak_megabytes()}))
    else:
        parts = {"yapss": beside_yapss, "others": beside_others, "growth": on_fine_meshes}
        for part in sys.argv[1:] or parts:
            parts[part]()
