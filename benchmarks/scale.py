"""Many groups through epiopt, beside Radau collocation written by hand in CasADi: python benchmarks/scale.py

First, whom to vaccinate in each of 26 weeks, on 6 and 18 age groups with made-up contacts. The script by hand has one
interval a week, one feasible start and no check; epiopt runs with its defaults, two starts and certificate included.
Then a budget of cure on sparse networks of 1000 and 10,000 nodes, for how time and memory grow. Times include the
build and exclude imports. An argument gives the number of repeats, of which the median is shown.
"""

import json
import resource
import sys
import time
from typing import Any

import casadi as ca
import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.sparse
from harness import in_own_process, median_of, show

from epiopt import models, ocp

WEEKS, SUPPLY, HIGHEST, BETA, LEAK = 26, 0.004, 0.1, 0.022, 0.1
START = {"S": 0.896, "V": 0, "E": 0.002, "I": 0.002, "R": 0.1, "D": 0}
LINKS = 2  # that each new node of a network makes
HUB = 50  # links at most. The largest hub sets the length of a step, which is thus the same at both sizes.


def ages(count: int) -> tuple[Any, Any, Any]:
    """Shares, contacts and fatality. People meet their own age, their parents and children, and less as they age."""
    age = (np.arange(count) + 0.5) * 90 / count
    shares, apart = 1 / (1 + np.exp((age - 75) / 8)), np.abs(age[:, None] - age)
    shares, activity = shares / shares.sum(), 0.5 + np.exp(-(((age - 20) / 30) ** 2))
    weights = np.outer(activity, activity) * (1 + 4 * np.exp(-apart / 5) + np.exp(-(((apart - 30) / 6) ** 2)))
    contacts = weights * shares
    return shares, 15 * contacts / np.abs(np.linalg.eigvals(contacts)).max(), 10 ** (-5.27 + 0.0524 * age)


def with_epiopt(count: int) -> dict[str, Any]:
    shares, contacts, fatality = ages(count)
    rates = {"S -> V": "v", "S -> E": "beta*Z", "V -> E": f"{LEAK}*beta*Z", "E -> I": "1/3"}
    member = models.Model(rates=rates | {"I -> R": "(1 - fatality)/5", "I -> D": "fatality/5"})
    model = models.GroupedModel(member, population=shares, contacts=contacts, mixing={"Z": "I"})
    problem = ocp.Problem(
        model.with_parameters(beta=BETA, fatality=fatality).with_initial(START),
        controls={"v": ocp.Control(0, HIGHEST, by_group=True)},
        horizon=7 * WEEKS,
        windows=WEEKS,
        terminal_cost="1e5*mean(D)",
        path=[f"mean(v*S) <= {SUPPLY}"],
    )
    return _described(ocp.solve(problem))


def by_hand(count: int) -> dict[str, Any]:
    """Without R and D, which nothing reads. The supply is held where it binds, at the start of each week."""
    shares, contacts, fatality = map(ca.DM, ages(count))
    x, v = ca.SX.sym("x", 4 * count), ca.SX.sym("v", count)
    susceptible, vaccinated, exposed, ill = ca.vertsplit_n(x, 4)
    force = BETA * contacts @ ill
    slopes = [-(force + v) * susceptible, v * susceptible - LEAK * force * vaccinated]
    slopes += [force * (susceptible + LEAK * vaccinated) - exposed / 3, exposed / 3 - ill / 5]
    flow = ca.Function("flow", [x, v], [ca.vertcat(*slopes), 1e5 * ca.dot(shares, fatality * ill) / 5])
    derivative, end, weights = ca.collocation_coeff(ca.collocation_points(3, "radau"))
    opti, first = ca.Opti(), np.repeat([START[state] for state in "SVEI"], count)
    state, cost = ca.MX(ca.DM(first)), ca.MX(0)
    for _ in range(WEEKS):
        inner, control = opti.variable(4 * count, 3), opti.variable(count)
        points, (slope, deaths) = ca.horzcat(state, inner), flow(inner, control)
        opti.subject_to(points @ derivative == 7 * slope)
        opti.subject_to(opti.bounded(0, control, HIGHEST))
        opti.subject_to(ca.dot(shares, control * state[:count]) / SUPPLY <= 1)
        opti.set_initial(inner, np.tile(first[:, None], 3))
        opti.set_initial(control, SUPPLY)
        state, cost = points @ end, cost + 7 * deaths @ weights
    opti.minimize(cost)
    opti.solver("ipopt", {"expand": True, "detect_simple_bounds": True, "print_time": False}, {"print_level": 0})
    solution = opti.solve()
    return {"objective": solution.value(cost), "iterations": solution.stats()["iter_count"], "optimality": "unchecked"}


def on_network(count: int) -> dict[str, Any]:
    """SIS on a network that grew by preferential attachment, so it has hubs."""
    rng, ends, degrees = np.random.default_rng(0), [0, 1], np.bincount([0, 1], minlength=count)
    for node in range(2, count):
        drawn = (ends[k] for k in rng.integers(len(ends), size=10 * LINKS))
        for other in list(dict.fromkeys(other for other in drawn if degrees[other] < HUB))[:LINKS]:
            ends += [node, other]
            degrees[[node, other]] += 1
    links = scipy.sparse.coo_array((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), shape=(count, count))
    member = models.Model({"I": "0.06*(1 - I)*Z - (0.1 + cure)*I"}, initial={"I": 0.05})
    problem = ocp.Problem(
        models.GroupedModel(member, contacts=links + links.T, mixing={"Z": "I"}),
        design={"cure": {"min": 0, "max": 0.5, "by_group": True}},
        horizon=60,
        minimize="integral(mean(I))",
        constraints=["mean(cure) <= 0.05"],
    )
    return _described(ocp.solve(problem))


def _described(solution: ocp.Solution) -> dict[str, Any]:
    return {
        "objective": solution.objective,
        "iterations": solution.method["iterations"],
        "optimality": solution.optimality,
    }


JOBS = {"epiopt": with_epiopt, "by hand": by_hand, "network": on_network}


def job(name: str, count: int) -> None:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    found = JOBS[name](count)
    added = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / unit
    print(json.dumps(found | {"seconds": time.perf_counter() - start, "added": added}))


def main(repeats: int) -> None:
    def measured(name: str, count: int) -> dict[str, Any]:
        return median_of([in_own_process(__file__, name, count) for _ in range(repeats)], "seconds")

    rows = []
    for count in (6, 18):
        runs = {name: measured(name, count) for name in ("by hand", "epiopt")}
        for name, run in runs.items():
            shown = [f"{run['objective']:.5f}", *(run[key] for key in ("optimality", "seconds", "megabytes"))]
            rows.append([count, name, *shown, runs["by hand"]["seconds"] / run["seconds"]])
    show(["Age groups", "Method", "Deaths in 100,000", "Optimality", "Seconds", "MB", "Times as fast"], rows)
    print()
    rows = []
    for count in (1000, 10_000):
        run = measured("network", count)
        pace = 1000 * run["seconds"] / run["iterations"]
        rows.append([count, run["optimality"], run["iterations"], run["seconds"], pace, run["added"]])
    rows.append(["growth", "", "", *(large / small for small, large in zip(rows[0][3:], rows[1][3:], strict=True))])
    show(["Nodes", "Optimality", "Iterations", "Seconds", "ms an iteration", "Added MB"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        job(sys.argv[1], int(sys.argv[2]))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 3)
