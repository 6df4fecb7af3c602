"""A fit as a `Program` in the unknowns alone. The data, the mesh and the weights are its parameters."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...models.compiled import Array, compiled
from ...models.frozen import Frozen
from ..nlp.program import Outcome, Program
from ..solvers.catalogue import Solver
from .kernels import Kernels
from .objective import Objective
from .points import terms
from .problem import Observation
from .unknowns import Varying

# The objective starts at 1, and rounding along the mesh hides a much smaller gradient than this.
_TOLERANCE = 1e-7
_BOXES, _REACH = 30, 0.4


class _Places(NamedTuple):
    """The observed mesh points; and for each datum its place among those, its period's start, and its series."""

    nodes: tuple[int, ...]
    at: tuple[int, ...]
    before: tuple[int, ...]
    series: tuple[int, ...]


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
    shapes = Frozen((name, array.shape) for name, array in numbers.items())
    places = _Places(*(tuple(a.tolist()) for a in (shooting.nodes, course.at, course.before, points.series)))
    curves, names = tuple(unknowns.curves), tuple(unknowns.names())
    program = _program(shooting.kernels, shooting.steps, places, tuple(points.observations), curves, names, shapes)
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


@compiled
def _program(
    kernels: Kernels,
    steps: int,
    places: _Places,
    observations: tuple[Observation, ...],
    varying: tuple[Varying, ...],
    names: tuple[str, ...],
    shapes: Frozen[str, Any],
) -> Program:
    nodes, at, before, series = map(np.array, places)
    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    theta, parameters = ca.MX.sym("theta", len(names)), ca.MX.sym("p", sum(sizes))
    parts = ca.vertsplit(parameters, [0, *np.cumsum(sizes).tolist()])
    p = {name: ca.reshape(part, *(*shape, 1)[:2]) for (name, shape), part in zip(shapes.items(), parts, strict=True)}

    constants = p["scale"] * ca.sinh(theta[: p["scale"].numel(), 0])
    curves = [curve.symbolic(p[f"design{k}"], theta) for k, curve in enumerate(varying)]

    def free(*stages: Array) -> Any:
        values = [curve[stage.tolist()].T for stage in stages for curve in curves]
        return ca.vertcat(ca.repmat(constants, 1, len(stages[0])), *values)

    free_seen, stages = free(2 * nodes), 2 * np.arange(steps) + np.arange(3)[:, None]
    first = kernels.begin.function(free_seen[:, 0], p["given_seen"][:, 0], p["numbers"])[0]
    path = ca.horzcat(first, kernels.step.mapaccum(steps)(first, free(*stages), p["given"]))
    running = kernels.look.function.map(len(nodes))(path[:, nodes.tolist()], free_seen, p["given_seen"])
    now, earlier = (ca.vec(running.nz[(row * len(observations) + series).tolist()]) for row in (at, before))

    total = ca.dot(p["prior_weight"], (constants - p["prior_mean"]) ** 2)
    for k, seen in enumerate(observations):
        part = np.flatnonzero(series == k).tolist()
        predicted = now[part] if seen.kind == "level" else now[part] - earlier[part]
        total += p["weights"][k] * ca.sum1(terms(seen, predicted, p["value"][part], p["dispersion"][k], ca))
    for k, curve in enumerate(varying):
        total += p["smoothing"][k] * ca.sumsqr(ca.sparsify(ca.DM(curve.roughness())) @ theta[curve.place])
    return Program(theta, total / p["unit"], None, parameters, names=lambda: (names, []))
