"""A complementarity problem as a sequence of NLPs.

Each function is split as F = w - v, with w >= 0 where its variable has a lower bound and v >= 0 where it has an upper
one. The formulations differ in how they drive w (x - low) and v (high - x) to zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, column, compiled
from ...ocp.nlp.program import Outcome, Program
from ...ocp.solvers.catalogue import Solver
from .system import Compiled, System

_LOOSENESS = (1e-1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10)


def relaxations(system: System, name: str, solver: Solver, start: Array) -> Iterator[Outcome]:
    """The outcome of each NLP in turn, ever tighter. Its first variables are the problem's."""
    paired = np.flatnonzero(system.paired)
    below, above = paired[system.low[paired] > -np.inf], paired[system.high[paired] < np.inf]
    program = _program(system.compiled, name, *(tuple(part.tolist()) for part in (paired, below, above)))
    scale = system.steepness(start) / np.maximum(1, np.abs(start))
    scale = np.where(scale > 1e-300, scale, 1)
    values, pairs = np.nan_to_num(system.F(start) / scale, posinf=1, neginf=-1), len(below) + len(above)
    point = np.concatenate([start, np.maximum(values[below], 0), np.maximum(-values[above], 0)])
    products = {"penalty": [], "scholtes": [-np.inf] * pairs, "fischer-burmeister": [0.0] * pairs}[name]
    bounds: dict[str, Any] = {
        "lower": np.append(system.low, np.zeros(pairs)),
        "upper": np.append(system.high, np.full(pairs, np.inf)),
        "row_lower": np.concatenate([np.zeros(len(paired)), np.where(system.equality, 0, -np.inf), products]),
    }
    weights = system.weights[system.size :] if len(system.equality) else np.zeros(0)
    stages = _LOOSENESS if pairs and (name != "penalty" or system.problem.minimize) else (1.0,)
    for stage, looseness in enumerate(stages):
        given = np.concatenate(
            [system.p, scale[paired], system.low[below], system.high[above], [looseness, system.weight], weights]
        )
        outcome = program.solve(
            solver, point, given, mode="near" if stage else "cold", tolerance=1e-10, iterations=200, **bounds
        )
        yield outcome
        if outcome.status == "optimal":
            point = outcome.x
        elif outcome.status != "unbounded" or name != "penalty":
            return


@compiled
def _program(form: Compiled, name: str, paired: Any, below: Any, above: Any) -> Program:
    x = form.x
    scale, looseness = ca.SX.sym("scale", len(paired)), ca.SX.sym("looseness")
    bounds, parts = ca.SX.sym("bounds", len(below) + len(above)), ca.SX.sym("parts", len(below) + len(above))
    ends = [(int(k), 1) for k in below] + [(int(k), -1) for k in above]
    room = column(sign * (x[k] - bounds[j]) for j, (k, sign) in enumerate(ends))
    rows = {int(k): form.F[int(k)] / scale[j] for j, k in enumerate(paired)}
    for j, (k, sign) in enumerate(ends):
        rows[k] -= sign * parts[j]
    weight, weights = ca.SX.sym("weight"), ca.SX.sym("weights", form.excess.numel())
    objective, products = weight * form.objective, ca.SX(0, 1)
    if name == "penalty":
        objective = objective + ca.dot(room, parts) / ca.sqrt(looseness)
    elif name == "scholtes":
        products = room * parts - looseness
    else:
        products = room + parts - ca.sqrt(room**2 + parts**2 + 2 * looseness)
    variables, conditions = form.names
    sides = [f"{variables[k]}_{'lower' if sign > 0 else 'upper'}" for k, sign in ends]
    names = variables + sides, [conditions[k] for k in rows] + conditions[len(variables) :] + sides[: products.numel()]
    g = column([*rows.values(), weights * form.excess, products])
    return Program(
        ca.vertcat(x, parts),
        objective,
        g,
        ca.vertcat(form.p, scale, bounds, looseness, weight, weights),
        names=lambda: names,
    )
