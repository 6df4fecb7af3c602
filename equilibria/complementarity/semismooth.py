"""Newton's method on complementarity problems: on the nonsmooth equations, and on chosen active sets."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.scales import relative
from ...ocp.nlp.newton import newton
from .system import BETWEEN, LOWER, UPPER, System

_NEAR = 1e-3
_EXACT = 1e-13  # a residual that more steps would not improve
_NEGLIGIBLE = (1e-13, 1e-9, 1e-5)  # in units: what rounding leaves of a simple, a double and a higher root at 0


def on_active_sets(
    system: System, sides: Any, start: Array, iterations: int = 40, least_squares: bool = False
) -> Array:
    """The roots, to rounding, of the smooth equations of each active set. They need not obey the inequalities."""
    between, bound = sides == BETWEEN, np.where(sides == UPPER, system.high, system.low)
    start = np.where(between, start, bound)
    both = between[..., None] & between[..., None, :]

    def roots(start: Array, scale: Array) -> Array:
        root = newton(
            lambda x: np.where(between, system.F(x) / scale, 0),
            lambda x: np.where(both, system.J(x) / scale[..., None], np.eye(system.size)),
            start,
            tolerance=2e-16,
            iterations=iterations,
            halvings=4,
            least_squares=least_squares,
        )
        return np.where(between, root.x, bound)

    def miss(x: Array) -> Array:
        return np.where(between, relative(*system.compiled.terms(x, system.p)), 0).max(axis=-1, keepdims=True)

    steepness = system.steepness(start)
    steepness = np.where(steepness > 0, steepness, 1)
    x = roots(start, steepness)
    if (unsettled := (off := miss(x)) > _EXACT).any():
        # A function far smaller than at the start is solved again in its own size.
        terms = system.compiled.terms(x, system.p)[1]
        x = np.where(unsettled, roots(x, np.fmin(steepness, np.fmax(terms, _EXACT * steepness))), x)
        off = miss(x)
    # Beside its own size, a root at 0 is right only if it is exact.
    for negligible in _NEGLIGIBLE:
        if (tiny := (off > _EXACT) & between & (np.abs(x) < negligible) & (x != 0)).any():
            there = miss(rounded := np.where(tiny, 0.0, x))
            x, off = np.where(there < off / 2, rounded, x), np.where(there < off / 2, there, off)
    return x


def tidied(system: System, points: Array) -> Array:
    """The points with what is zero but for rounding made zero."""
    return np.where(np.abs(points) < _NEGLIGIBLE[0], system.clip(0 * points), points)


def polish(system: System, x: Array, tolerance: float) -> Array | None:
    """A solution on the active set that a point suggests, or else on one within 1e-3 of it."""
    sides = system.sides_at(x)
    found = system.clip(on_active_sets(system, sides, x))
    if system.solves(found, min(tolerance, _EXACT)):
        return found
    with np.errstate(all="ignore"):
        size, weak = np.maximum(1, np.abs(x)), ~(np.abs(system.F(x)) > _NEAR * system.steepness(x))
    near = {BETWEEN: weak, LOWER: x - system.low < _NEAR * size, UPPER: system.high - x < _NEAR * size}
    options = [
        list(dict.fromkeys([side, *(s for s in near if near[s][k] and system.paired[k])]))
        for k, side in enumerate(sides)
    ]
    sets = np.array(list(itertools.islice(itertools.product(*options), max(1, min(256, 2**21 // system.size**2)))))
    candidates = system.clip(on_active_sets(system, sets, x, least_squares=system.size <= 200))
    candidates = np.vstack([found, candidates])
    best = candidates[np.argmin(np.maximum(*system.measure(candidates)).max(axis=1))]
    return best if system.solves(best, tolerance) else None


def fischer_burmeister(system: System, x: Array, values: Array) -> tuple[Array, Array, Array]:
    """The Fischer-Burmeister function, nested for two bounds, with its slopes in x and in F."""

    def phi(a: Array, b: Array, bounded: Any) -> tuple[Array, Array, Array]:
        a = np.where(bounded, a, 0)
        root = np.hypot(a, b)
        safe = np.where(root > 0, root, np.inf)
        value = np.where(a + b > 0, 2 * a * b / (a + b + safe), a + b - root)
        return np.where(bounded, value, b), np.where(bounded, 1 - a / safe, 0), np.where(bounded, 1 - b / safe, 1)

    inner, inner_x, inner_f = phi(system.high - x, -values, system.high < np.inf)
    outer, outer_x, outer_inner = phi(x - system.low, -inner, system.low > -np.inf)
    fixed = system.low == system.high
    return (
        np.where(fixed, x - system.low, outer),
        np.where(fixed, 1, outer_x + outer_inner * inner_x),
        np.where(fixed, 0, outer_inner * inner_f),
    )


def semismooth(system: System, start: Array, avoid: Array | None = None) -> Array:
    """Semismooth Newton steps from one start or many, ending on the active set that they reach.

    Known solutions to `avoid` are deflated (Farrell, Birkisson and Funke): the residual is made to grow near them.
    """
    scale = system.steepness(start) / np.maximum(1, np.abs(start))
    scale = np.where(scale > 1e-300, scale, 1)
    known = np.zeros((0, system.size)) if avoid is None else avoid

    def deflation(x: Array) -> tuple[Array, Array]:
        """The factor, and the gradient of its logarithm."""
        size = np.maximum(np.abs(known).max(axis=1, keepdims=True, initial=0), 1e-3)
        away = (x[..., None, :] - known) / size
        squared = (away**2).sum(axis=-1, keepdims=True)
        return (1 + 1 / squared).prod(axis=-2), (-2 * away / size / (squared * (1 + squared))).sum(axis=-2)

    def residual(x: Array) -> Array:
        value = fischer_burmeister(system, x, system.F(x) / scale)[0]
        return value * deflation(x)[0] if len(known) else value

    def jacobian(x: Array) -> Array:
        value, in_x, in_f = fischer_burmeister(system, x, system.F(x) / scale)
        slopes = np.where(in_f[..., None] != 0, (in_f / scale)[..., None] * system.J(x), 0) + in_x[..., None] * np.eye(
            system.size
        )
        if not len(known):
            return slopes
        factor, gradient = deflation(x)
        return factor[..., None] * (slopes + value[..., None] * gradient[..., None, :])

    x = system.clip(newton(residual, jacobian, start, tolerance=1e-10, iterations=60).x)
    return system.clip(on_active_sets(system, system.sides_at(x), x))
