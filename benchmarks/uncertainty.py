"""A lockdown for many draws, beside multiple shooting in full space written by hand: python benchmarks/uncertainty.py

Each figure is the CPU time of a first call in a fresh process, without imports.
"""

import json
import sys
import time

import casadi as ca
import numpy as np
import scipy.sparse.linalg
import scipy.stats  # noqa: F401
from harness import in_own_process, show

from epiopt import models, ocp
from epiopt.ocp.uncertainty.finding import Finding
from epiopt.ocp.uncertainty.posing import Posing
from epiopt.ocp.uncertainty.sample import Sampler
from epiopt.ocp.uncertainty.solve import solution_of

WEEKS, CAP, LEVEL = 20, 0.05, 0.9
LAWS = {
    "beta": {"lognormal": [-0.9, 0.15]},
    "gamma": {"uniform": [0.17, 0.23]},
    "I": {"lognormal": [np.log(0.005), 0.3]},
}
GOALS = {
    "mean": {"minimize": "integral(v^2 + 100*I^2)"},
    "every": {"minimize": "integral(v^2)", "path": f"I <= {CAP}"},
    "cvar": {"minimize": "integral(v^2)", "constraints": f"cvar(peak(I), {LEVEL}) <= {CAP}"},
}


def lockdown(kind: str) -> ocp.Problem:
    rates = {"S -> I": "beta*(1 - v)*I", "I -> R": "gamma"}
    model = models.Model(rates=rates, initial={"S": 0.995, "I": 0.005, "R": 0})
    return ocp.Problem(model, {"v": (0, 0.8)}, 7 * WEEKS, WEEKS, uncertainty=LAWS, **GOALS[kind])


def ours(kind: str, draws: int, extras: bool) -> dict:
    """The certified policy; and apart, its validation, the nominal policy and the value of information."""
    start, problem = time.process_time(), lockdown(kind)
    with np.errstate(all="ignore"):
        found = Finding(Posing(problem, ocp.Method(draws=draws), ocp.solve), None, None)
        assert found.attempt.converged and all(check.passed for check in found.checks())
        seconds = time.process_time() - start
        assert not extras or solution_of(problem, found, ocp.solve).status == "verified"
    return {"seconds": seconds, "extras": time.process_time() - start - seconds, "cost": found.attempt.cost}


def by_hand(kind: str, draws: int) -> dict:
    """A node each week in each draw, RK4 steps of a day, the cap at each day, and IPOPT with exact Hessians."""
    problem = lockdown(kind)
    beta, gamma, infected = Sampler(problem.uncertainty, problem.model).draws(draws, 0).values.T
    start = time.process_time()
    x, v, p = ca.SX.sym("x", 2), ca.SX.sym("v"), ca.SX.sym("p", 2)

    def slope(state: ca.SX) -> ca.SX:
        new = p[0] * (1 - v) * state[0] * state[1]
        return ca.vertcat(-new, new - p[1] * state[1], v**2 + 100 * state[1] ** 2 * (kind == "mean"))

    state, days = ca.vertcat(x, 0), []
    for _ in range(7):
        k1 = slope(state)
        k2 = slope(state + k1 / 2)
        k3 = slope(state + k2 / 2)
        state += (k1 + 2 * k2 + 2 * k3 + slope(state + k3)) / 6
        days.append(state[1])
    week = ca.Function("week", [x, v, p], [state[:2], state[2], ca.vertcat(*days)]).map(draws)
    opti, constants = ca.Opti(), np.array([beta, gamma])
    controls, slacks, edge = opti.variable(WEEKS), opti.variable(draws), opti.variable()
    nodes = guess = ca.DM([1 - infected, infected])
    cost = 0
    for k in range(WEEKS):
        reached, gains, daily = week(nodes, controls[k], constants)
        cost += ca.sum2(gains) / draws
        if kind != "mean":
            opti.subject_to(ca.vec(daily - (CAP if kind == "every" else edge + ca.repmat(slacks.T, 7, 1))) <= 0)
        nodes, guess = opti.variable(2, draws), week(guess, 0.4, constants)[0]
        opti.subject_to(ca.vec(nodes - reached) == 0)
        opti.set_initial(nodes, guess)
    if kind == "cvar":
        opti.subject_to([slacks >= 0, edge + ca.sum1(slacks) / draws / (1 - LEVEL) <= CAP])
    opti.subject_to(opti.bounded(0, controls, 0.8))
    opti.set_initial(controls, 0.4)
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False, "detect_simple_bounds": True}, {"print_level": 0, "sb": "yes"})
    value = float(opti.solve().value(cost))
    return {"seconds": time.process_time() - start, "cost": value}


def main() -> None:
    rows = []
    for kind in GOALS:
        hand, own = in_own_process(__file__, "hand", kind, 100), in_own_process(__file__, "extras", kind, 100)
        large = in_own_process(__file__, "ours", kind, 1000)
        row = [kind, f"{own['cost']:.6g}", f"{hand['cost']:.6g}", own["seconds"], hand["seconds"]]
        rows.append(
            [*row, hand["seconds"] / own["seconds"], own["extras"], large["seconds"], round(large["megabytes"])]
        )
    header = ["Goal", "Cost", "By hand", "Seconds", "By hand", "Ratio", "Extras", "Seconds for 1000 draws", "MB"]
    show(header, rows)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        who, kind, draws = sys.argv[1], sys.argv[2], int(sys.argv[3])
        print(json.dumps(by_hand(kind, draws) if who == "hand" else ours(kind, draws, who == "extras")))
