"""Random problems of each family, each with an answer that shares no code with epiopt.

A family takes a random generator and a `Writing`, and returns epiopt's answer and the reference, both in plain units.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import quad, solve_bvp, solve_ivp
from scipy.optimize import brentq

from epiopt import models, ocp
from epiopt.equilibria import complementarity, continuation, meanfield
from epiopt.ocp import estimation

Pair = tuple[Any, Any]


@dataclass(frozen=True)
class Writing:
    """How a problem is put, which must not matter. One person in all, one day and one cost are so many units."""

    people: float = 1.0
    time: float = 1.0
    cost: float = 1.0
    reordered: bool = False
    renamed: bool = False
    as_equations: bool = False

    @classmethod
    def drawn(cls, random: np.random.Generator) -> Writing:
        people, time, cost = (10 ** random.uniform([-9, -2.6, -8], [10, 1.4, 8])).tolist()
        return cls(people, time, cost, *(random.random(3) < 0.5).tolist())

    def text(self, formula: str) -> str:
        """The formula with the states, which are single capitals, under their names. N, D and K are the units."""
        return re.sub(r"\b([SEIRWJ])\b", r"the_\1", formula) if self.renamed else formula

    def model(
        self,
        rates: Mapping[str, str],
        initial: Mapping[str, float],
        numbers: Mapping[str, float],
        needs_rates: bool = False,
        ranges: Mapping[str, Any] | None = None,
    ) -> models.Model:
        """From daily rates, and a start in shares."""
        moves = [(self.text(move), f"({self.text(rate)})/D") for move, rate in rates.items()]
        moves = moves[::-1] if self.reordered else moves
        units = {"D": self.time} | ({"N": self.people} if any("N" in rate for rate in rates.values()) else {})
        given: dict[str, Any] = {
            "parameters": {**numbers, **units},
            "initial": {self.text(name): share * self.people for name, share in initial.items()},
        }
        given["ranges"] = {self.text(name): ends for name, ends in (ranges or {}).items()}
        if needs_rates or not self.as_equations:
            return models.Model(rates=dict(moves), **given)
        equations: dict[str, str] = {}
        for move, rate in moves:
            source, target = (end.strip() for end in move.split("->"))
            for state, sign in filter(lambda end: end[0], ((source, "-"), (target, "+"))):
                equations[state] = f"{equations.get(state, '')} {sign} {rate}*{source or 1}".removeprefix(" +")
        closed = all(all(end.strip() for end in move.split("->")) for move in rates)
        if not closed:
            given["ranges"] = dict.fromkeys(equations, (0, math.inf)) | given["ranges"]
        return models.Model(equations, compartments=list(equations) if closed else None, **given)


def linear_complementarity(random: np.random.Generator, way: Writing) -> Pair:
    """Every solution, against a plain solve on each active set. Each variable and function has its own unit."""
    matrix, offset = random.normal(size=(3, 3)), random.normal(size=3)
    want = []
    for inside in map(np.array, itertools.product([False, True], repeat=3)):
        x = np.zeros(3)
        x[inside] = np.linalg.solve(matrix[inside][:, inside], -offset[inside])
        want += [x.tolist()] * bool((x >= 0).all() and ((matrix @ x + offset)[~inside] >= 0).all())
    units = {"u0": way.people, "u1": way.time, "u2": 1.0, "w0": way.cost, "w1": way.people, "w2": way.time}
    numbers = {f"m{i}{j}": matrix[i, j] for i in range(3) for j in range(3)} | {f"q{i}": offset[i] for i in range(3)}
    order = [2, 0, 1] if way.reordered else [0, 1, 2]
    conditions = {f"x{i}": f"w{i}*(m{i}0*x0/u0 + m{i}1*x1/u1 + m{i}2*x2/u2 + q{i})" for i in order}
    problem = complementarity.Problem(dict.fromkeys(conditions, (0, math.inf)), conditions, parameters=units | numbers)
    found = complementarity.solve(problem, complementarity.Method(starts=1), all=True, strict=False)
    if not found.complete:
        return None, want
    return sorted([one[f"x{i}"] / units[f"u{i}"] for i in range(3)] for one in found.solutions), sorted(want)


def nonlinear_roots(random: np.random.Generator, way: Writing) -> Pair:
    """Three roots, the least as small as 1e-8 of the range, which are known by construction."""
    a, b, c = np.sort([10 ** random.uniform(-8, -1), *random.uniform(0.1, 1, 2)]).tolist()
    numbers = {"N": way.people, "K": way.cost, "a": a, "b": b, "c": c}
    condition = "K*(z/N - a)*(z/N - b)*(z/N - c)*exp(z/N)"
    problem = complementarity.Problem({"z": (0, way.people)}, {"z": condition}, parameters=numbers)
    found = complementarity.solve(problem, all=True)
    return [one["z"] / way.people for one in found.solutions] if found.complete else None, [a, b, c]


def mpec(random: np.random.Generator, way: Writing) -> Pair:
    """The best subsidy s for an uptake of clip(a + b s), against the least of its pieces' closed forms."""
    a, b, c = random.uniform([-0.5, 0.5, 0.2], [0.8, 2, 3]).tolist()
    candidates = np.clip([0, 1, -a / b, (1 - a) / b, b * (1 - a) / (c + b * b)], 0, 1)
    want = (c * candidates**2 + (1 - np.clip(a + b * candidates, 0, 1)) ** 2).min()
    numbers = {"N": way.people, "K": way.cost, "a": a, "b": b, "c": c}
    variables, goal = {"s": (0, 1), "v": (0, way.people)}, "K*(c*s^2 + (1 - v/N)^2)"
    found = complementarity.solve(complementarity.Problem(variables, {"v": "v - N*(a + b*s)"}, goal, (), numbers))
    return (found.objective or 0) / way.cost, want


def simulation(random: np.random.Generator, way: Writing) -> Pair:
    """The peak of SIR from its first integral, and whether a range 0.1% above or below that peak is broken."""
    beta, gamma, first = random.uniform(0.4, 1), random.uniform(0.1, 0.2), 10 ** random.uniform(-8, -2)
    peak, side = 1 - gamma / beta * (1 + math.log(beta * (1 - first) / gamma)), random.choice([-1, 1])
    rates, start = {"S -> I": "beta*I/N", "I -> R": "gamma"}, {"S": 1 - first, "I": first, "R": 0}
    ranges = {"I": (0, peak * (1 + side * 1e-3) * way.people)}
    model = way.model(rates, start, {"beta": beta, "gamma": gamma}, ranges=ranges)
    found = models.simulate(model, 200 * way.time, strict=False)
    if side > 0 and found.status != "verified":
        return None, peak
    return [found.peak[way.text("I")].value / way.people, found.status == "verified"], [peak, side > 0]


def reproduction(random: np.random.Generator, way: Writing) -> Pair:
    """R0 with a latent stage and a route through water, in closed form."""
    b, c, cut, shed, decay, gamma = random.uniform(0.05, 1, 6).tolist()
    rates = {"S -> E": "(1 - cut)*b*I/N + c*(1 - exp(-W/N))", "E -> I": "0.3", "I -> R": "gamma"}
    rates |= {"-> W": "shed*I", "W ->": "decay"}
    numbers = {"b": b, "c": c, "cut": cut, "shed": shed, "decay": decay, "gamma": gamma}
    model = way.model(rates, {"S": 1, "E": 0, "I": 0, "R": 0, "W": 0}, numbers, needs_rates=True)
    return models.reproduction_number(model, infections=[way.text("S -> E")]), (
        (1 - cut) * b + c * shed / decay
    ) / gamma


def steady_states(random: np.random.Generator, way: Writing) -> Pair:
    """Every steady state of SIR with births and convex incidence, from a quadratic."""
    b, k, mu = random.uniform(0.05, 0.3), 10 ** random.uniform(0, 3), 10 ** random.uniform(-4.5, -2)
    rates = {"-> S": "mu*N", "S -> I": "b*I/N*(1 + k*I/N)", "I -> R": "0.1", "S ->": "mu", "I ->": "mu", "R ->": "mu"}
    model = way.model(rates, {"S": 0.999, "I": 0.001, "R": 0}, {"b": b, "k": k, "mu": mu})
    drain = (0.1 + mu) / mu
    roots = np.roots([-b * k * drain, b * (k - drain), b - 0.1 - mu])
    want = [0, *sorted(root.real for root in roots if not root.imag and root.real > 0)]
    found = continuation.steady_states(model)
    return sorted(one["state"][way.text("I")] / way.people for one in found.equilibria), want


def bifurcation(random: np.random.Generator, way: Writing) -> Pair:
    """The threshold, the corner and the fold of SIS with capped treatment, in closed form."""
    gamma, treated, cap = random.uniform([0.05, 0.3, 0.005], [0.2, 0.6, 0.02]).tolist()
    rates = {"S -> I": "beta*I/N", "I -> S": "gamma + treated*min(1, cap*N/treated/max(I, 1e-9*N))"}
    model = way.model(rates, {"S": 1, "I": 0}, {"beta": 0.03, "gamma": gamma, "treated": treated, "cap": cap})
    found = continuation.bifurcation(model, {"beta": (0.02, 1.2)})
    want = [(math.sqrt(gamma + cap) + math.sqrt(cap)) ** 2, gamma + treated, (gamma + treated) / (1 - cap / treated)]
    return sorted(point["parameters"]["beta"] for point in found.points), want


def seasonal_cycle(random: np.random.Generator, way: Writing) -> Pair:
    """Seasonal SIS, in which 1/I obeys a linear equation whose periodic solution is an integral."""
    b, swing, period = random.uniform([0.25, 0.05, 20], [0.4, 0.4, 100]).tolist()
    turn = 2 * math.pi / period
    rates = {"S -> I": "b*(1 + swing*cos(turn*t/D))*I/N", "I -> S": "0.2"}
    found = continuation.cycle(way.model(rates, {"S": 0.9, "I": 0.1}, {"b": b, "swing": swing, "turn": turn}))

    def weighted(t: float) -> float:
        growth = (b - 0.2) * (t - period) + b * swing * math.sin(turn * t) / turn
        return b * (1 + swing * math.cos(turn * t)) * math.exp(growth)

    first = -math.expm1((0.2 - b) * period) / quad(weighted, 0, period, epsrel=1e-11)[0]
    return [found.period / way.time, found.tables()["orbit"][way.text("I")][0] / way.people], [period, first]


def stabilization(random: np.random.Generator, way: Writing) -> Pair:
    """The least cut that keeps endemic SIS under a cap, in closed form."""
    beta, cap = random.uniform([0.5, 0.05], [0.9, 0.4]).tolist()
    model = way.model({"S -> I": "beta*(1 - u)*I/N", "I -> S": "0.2"}, {"S": 0.5, "I": 0.5}, {"beta": beta, "u": 0})
    rule, cost = way.text(f"I <= {cap!r}*N"), f"{way.cost!r}*(1 + u)^2"
    found = continuation.stabilize(model, {"u": (0, 0.95)}, cost, rule, margin=1e-3 / way.time, starts=4)
    return found.design["u"], 1 - 0.2 / beta / (1 - cap)


def game(random: np.random.Generator, way: Writing) -> Pair:
    """A distancing game with a rare or a common disease, against SciPy's solve_bvp in log I. A game is in shares."""
    beta, harm, first = random.uniform(0.3, 0.5), random.uniform(0.1, 0.6), 10 ** random.uniform(-7, -2)
    rates, days = {"S -> I": "beta*a*I", "I -> S": "0.2"}, 40
    shares = Writing(1.0, way.time, way.cost, way.reordered, way.renamed)
    model = shares.model(rates, {"S": 1 - first, "I": first}, {"beta": beta})
    unit = way.cost / way.time
    costs = {way.text("S"): f"{unit!r}*(1 - a)^2", way.text("I"): harm * unit}
    found = meanfield.solve(meanfield.Game(model, days * way.time, controls={"a": (0, 1)}, running_cost=costs))

    def slopes(_: Any, y: Any) -> Any:
        sick, gap = np.exp(y[0]), y[2] - y[1]
        a = np.clip(1 - beta * sick * gap / 2, 0, 1)
        return [beta * a * (1 - sick) - 0.2, -((1 - a) ** 2) - beta * a * sick * gap, 0.2 * gap - harm]

    times = np.linspace(0, days, 200)
    guess = [np.minimum(math.log(first) + (beta - 0.2) * times, -1), 0 * times, 0 * times]
    ends = solve_bvp(slopes, lambda a, b: [a[0] - math.log(first), *b[1:]], times, guess, tol=1e-9, max_nodes=10**5)
    assert ends.success
    got = [found.final[way.text("I")], found.value[way.text("I")] / way.cost]
    return got, [math.exp(ends.y[0, -1]), ends.y[2, 0]]


def control(random: np.random.Generator, way: Writing) -> Pair:
    """A linear-quadratic regulator, against its Riccati equation."""
    growth, price, days = random.uniform([-0.1, 5, 5], [0.1, 50, 20]).tolist()
    model = way.model(
        {"-> I": "growth*I - u*N"}, {"I": 1}, {"growth": growth, "u": 0}, ranges={"I": (-math.inf, math.inf)}
    )
    cost = way.text(f"{way.cost!r}*((I/N)^2 + {price!r}*u^2)/D")
    found = ocp.solve(ocp.Problem(model, controls={"u": (-2, 2)}, horizon=days * way.time, running_cost=cost))
    riccati = solve_ivp(lambda _, p: 1 + 2 * growth * p - p**2 / price, (0, days), [0], rtol=1e-11, atol=1e-12)
    return found.objective / way.cost, riccati.y[0, -1]


def fit(random: np.random.Generator, way: Writing) -> Pair:
    """A rate of recovery from noisy counts, against the root of the least-squares condition."""
    days = np.arange(1.0, 13)
    data = np.exp(-random.uniform(0.05, 0.3) * days) + random.normal(0, 0.01, len(days))
    model = way.model({"I -> R": "gamma"}, {"I": 1, "R": 0}, {"gamma": 0.1})
    observed = {"observe": {"sick": way.text("I")}, "times": days * way.time, "data": {"sick": data * way.people}}
    found = estimation.fit(estimation.Problem(model, estimate={"gamma": 0.1}, **observed))
    return found.estimates["gamma"], brentq(lambda g: (np.exp(-g * days) - data) @ (days * np.exp(-g * days)), 0.01, 1)


# Each family, with its number in a hundred instances. The slow ones have fewer.
FAMILIES = {
    linear_complementarity: 25,
    nonlinear_roots: 15,
    mpec: 12,
    simulation: 12,
    reproduction: 12,
    steady_states: 7,
    fit: 5,
    game: 3,
    control: 3,
    bifurcation: 2,
    seasonal_cycle: 2,
    stabilization: 2,
}
