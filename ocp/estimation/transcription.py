"""A fit as a `Program` in the unknowns alone. The data, the mesh and the weights are its parameters."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, built_once
from ..nlp.program import Outcome, Program
from ..solvers.catalogue import Solver
from .objective import Objective

# The objective starts at 1, and rounding along the mesh hides a much smaller gradient than this.
_TOLERANCE = 1e-7
_BOXES, _REACH = 30, 0.4


def solve_program(objective: Objective, theta: Array, solver: Solver) -> Outcome:
    shooting, unknowns, points, loss = objective.shooting, objective.unknowns, objective.points, objective.loss
    course = shooting.course
    numbers = {
        "given": shooting.given.T,
        "given_seen": course.given_seen.T,
        "numbers": course.numbers,
        "scale": unknowns.scale,
        "value": points.value,
        "weights": loss.weights,
        "dispersion": loss.dispersion,
        "prior_mean": objective.prior_mean,
        "prior_weight": objective.prior_weight,
        "smoothing": objective.smoothing,
        "unit": np.array([np.clip(objective.value(shooting.run(theta)), 1e-4, 1e30)]),
    } | {f"design{k}": design for k, design in enumerate(shooting.designs)}
    key = (
        "fit",
        shooting.kernels.key,
        shooting.steps,
        *(places.tobytes() for places in (shooting.nodes, course.at, course.before, points.series)),
        tuple((seen.kind, seen.loss, seen.offset) for seen in points.observations),
        tuple((curve.form, curve.size, curve.low, curve.high, curve.guess) for curve in unknowns.curves),
    )
    program = built_once(key, lambda: _build(objective, {name: array.shape for name, array in numbers.items()}))
    parameters = np.concatenate([array.ravel("F") for array in numbers.values()])
    outcome = program.solve(solver, theta, parameters, tolerance=_TOLERANCE, lower=unknowns.lower, upper=unknowns.upper)
    if outcome.status in ("optimal", "limit"):
        return outcome
    # A long step can land where the model overflows, which not every solver survives. Walk in small boxes instead.
    for _ in range(_BOXES):
        lower, upper = np.maximum(unknowns.lower, theta - _REACH), np.minimum(unknowns.upper, theta + _REACH)
        outcome = program.solve(solver, theta, parameters, tolerance=_TOLERANCE, lower=lower, upper=upper)
        if outcome.status != "optimal" or np.abs(outcome.x - theta).max() < 0.99 * _REACH:
            break
        theta = outcome.x
    return outcome


def _build(objective: Objective, shapes: dict[str, Any]) -> Program:
    shooting, unknowns, points = objective.shooting, objective.unknowns, objective.points
    course, kernels = shooting.course, shooting.kernels
    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    theta, parameters = ca.MX.sym("theta", unknowns.size), ca.MX.sym("p", sum(sizes))
    parts = ca.vertsplit(parameters, [0, *np.cumsum(sizes).tolist()])
    p = {name: ca.reshape(part, *(*shape, 1)[:2]) for (name, shape), part in zip(shapes.items(), parts, strict=True)}

    constants = p["scale"] * ca.sinh(theta[: len(unknowns.constants), 0])
    curves = [curve.symbolic(p[f"design{k}"], theta) for k, curve in enumerate(unknowns.curves)]

    def free(*stages: Array) -> Any:
        values = [curve[stage.tolist()].T for stage in stages for curve in curves]
        return ca.vertcat(ca.repmat(constants, 1, len(stages[0])), *values)

    free_seen = free(2 * shooting.nodes)
    first = kernels.begin.function(free_seen[:, 0], p["given_seen"][:, 0], p["numbers"])[0]
    path = ca.horzcat(first, kernels.step.mapaccum(shooting.steps)(first, free(*shooting.stages.T), p["given"]))
    running = kernels.look.function.map(len(shooting.nodes))(
        path[:, shooting.nodes.tolist()], free_seen, p["given_seen"]
    )
    now, before = (
        ca.vec(running.nz[(at * len(points.names) + points.series).tolist()]) for at in (course.at, course.before)
    )
    predicted = now - ca.sparsify(ca.DM(points.periodic.astype(float))) * before

    total = objective.loss.symbolic(predicted, p["value"], p["weights"], p["dispersion"])
    total += ca.dot(p["prior_weight"], (constants - p["prior_mean"]) ** 2)
    for k, (rows, curve) in enumerate(zip(objective.rough, unknowns.curves, strict=True)):
        total += p["smoothing"][k] * ca.sumsqr(ca.sparsify(ca.DM(rows)) @ theta[curve.place])
    names = unknowns.names()
    return Program(theta, total / p["unit"], None, parameters, names=lambda: (names, []))
