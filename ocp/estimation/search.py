"""From a guess to the best minimum found: meshes, smoothing, dispersion and other starts."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from ...models.compiled import Array
from ...models.errors import SolveError
from ..nlp.multistart import multistart
from .adaptive import Adaptive
from .methods import Descent, Method
from .objective import Objective
from .shooting import Course, Shooting
from .smoothing import begin_smoothing, learn_smoothing

STATIONARY = 0.01  # standard errors
_ROUGH_MESH = 1e-3
_ROUNDS = 25
_RESCUE_STARTS = 12


class Found(NamedTuple):
    objective: Objective
    descent: Descent
    starts: int = 1
    agreeing: int = 1


def first_mesh(course: Course, theta: Array, target: float) -> Shooting:
    """Steps short enough to follow the model at `theta`. Raises `SolveError` if it is undefined there."""
    shooting = Adaptive(course) if course.switches else Shooting(course, course.stop / 30)
    for attempt in range(20):
        error = shooting.error(shooting.run(theta))
        if error <= target:
            break
        if np.isinf(error) and attempt == 1:
            predicted = course.simulate(theta)[1]  # This names the equation, if one is at fault.
            if not np.isfinite(predicted).all():
                break
        shooting = shooting.refined(error, target / 2)
    return shooting


def polish(objective: Objective, method: Method, descent: Descent) -> Descent:
    """Minimise on finer meshes until the predictions are within the tolerance."""
    goal = STATIONARY / (3 if objective.unknowns.curves else 100)
    for attempt in range(8):
        error = objective.shooting.error(descent.local.run)
        if error > method.tolerance / 2:
            objective.shooting = objective.shooting.refined(error, method.tolerance / 3)
        elif attempt or descent.fault or objective.stationarity(descent.local) <= goal:
            break
        descent = method.minimise(objective, descent.local.run.theta, goal)
        if descent.fault:
            break
    return descent


def _descend(objective: Objective, method: Method, theta: Array) -> Descent:
    """A rough minimum, on a mesh that is good enough to trust it."""
    for _ in range(6):
        descent = method.minimise(objective, theta, 0.1)
        error = objective.shooting.error(descent.local.run)
        if error <= 10 * _ROUGH_MESH or not np.isfinite(descent.local.value):
            break
        objective.shooting, theta = objective.shooting.refined(error, _ROUGH_MESH), descent.local.run.theta
    return descent


def _tune(objective: Objective, method: Method, descent: Descent) -> Descent:
    """Alternate between the fit and its smoothing and dispersion until they agree."""
    if not (objective.automatic or objective.loss.unknown_dispersions()):
        return descent
    for _ in range(_ROUNDS):
        if descent.fault:
            break
        moved = learn_smoothing(objective, descent.local)
        changed = objective.loss.learn_dispersion(descent.local.run.predicted)
        descent = method.minimise(objective, descent.local.run.theta, 0.1 if objective.automatic else STATIONARY / 10)
        if moved < 0.2 and changed < 1e-4:
            break
    return descent


def _poor(objective: Objective, descent: Descent) -> bool:
    """Whether the fit failed, or leaves over a tenth of some series' variance unexplained beyond its stated noise."""
    local, points = descent.local, objective.points
    if descent.fault or not np.isfinite(local.value):
        return not descent.limited
    for seen, part in zip(points.observations, points.parts, strict=True):
        value, residuals = points.value[part], local.residuals[part]
        within_noise = seen.sd is not None and np.mean(residuals**2) < 2 * (seen.weight or 1)
        if not within_noise and np.mean((local.run.predicted[part] - value) ** 2) > 0.1 * value.var() > 0:
            return True
    return False


def _start(objective: Objective, seed: int, index: int) -> Array:
    """A random start. Every other one is the best of several draws; the rest keep the search broad."""
    random = np.random.default_rng([seed, index])
    draws = [objective.unknowns.scattered(random, afresh=index % 3 == 0) for _ in range(10 if index % 2 else 1)]
    return min(draws, key=lambda theta: objective.value(objective.shooting.run(theta)))


def _descend_afresh(objective: Objective, method: Method, theta: Array) -> tuple[Objective, Descent] | None:
    """A rough minimum on a mesh of its own; None if the model is undefined at the start or at the end."""
    other = copy.copy(objective)
    try:
        other.shooting = first_mesh(objective.shooting.course, theta, _ROUGH_MESH)
        descent = _descend(other, method, theta)
        other.unknowns.model_at(descent.local.run.theta)[0].first_state()
    except (SolveError, ValueError):
        return None
    return other, descent


def search(objective: Objective, method: Method, theta: Array) -> Found:
    if not method.tunes:
        objective.shooting = first_mesh(objective.shooting.course, theta, method.tolerance / 10)
        return Found(objective, method.minimise(objective, theta, 0.0))
    if objective.automatic:
        begin_smoothing(objective, objective.local(objective.shooting.run(theta)))
    best = _descend(objective, method, theta)
    starts = method.starts or (_RESCUE_STARTS if not objective.unknowns.curves and _poor(objective, best) else 1)
    values = [best.local.value]
    first = objective
    others = (_start(first, method.seed, index) for index in range(1, starts))
    for _, found in multistart(lambda start: _descend_afresh(first, method, start), others):
        if found is None:
            continue
        other, descent = found
        values.append(descent.local.value)
        if descent.local.value < best.local.value - 0.05 * descent.local.noise:
            objective, best = other, descent
    agreeing = int(np.sum(np.array(values) <= best.local.value + 0.05 * best.local.noise))
    if not best.fault:
        best = _tune(objective, method, best)
    if not best.fault or objective.stationarity(best.local) <= 0.1:
        best = polish(objective, method, best)
    if objective.loss.unknown_dispersions() and not best.fault:
        best = polish(objective, method, _tune(objective, method, best))
    return Found(objective, best, starts, agreeing)
