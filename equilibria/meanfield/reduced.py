"""A regulator's search over the design alone, for games whose all-or-nothing choices no smooth program can hold."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...models.compiled import Array

_STEP = 1e-4  # of a design's range: the difference for a slope, well above the error of an equilibrium
_ITERATIONS = 60


class _Unsolved(Exception):
    pass


def descend(cost: Callable[[Array], float], start: Array, low: Array, high: Array, tolerance: float) -> Array:
    """The cheapest design that L-BFGS-B meets from `start`, with slopes by central differences.

    `cost` solves a game, and is NaN where it cannot. The search ends there, or when a step gains less than `tolerance`
    of the cost.
    """
    from scipy.optimize import minimize

    width = np.where(high > low, high - low, 1.0)
    first = cost(start)
    best, size = (first, start), abs(first) or 1.0

    def scaled(shares: Array) -> float:
        nonlocal best
        design = low + width * shares.reshape(low.shape)
        if not np.isfinite(value := cost(design)):
            raise _Unsolved
        best = (value, design) if value < best[0] else best
        return value / size

    def slopes(shares: Array) -> Array:
        found = np.zeros(len(shares))
        for k in np.flatnonzero(top).tolist():
            below, above = (np.clip(shares + side * _STEP * (np.arange(len(shares)) == k), 0, top) for side in (-1, 1))
            found[k] = (scaled(above) - scaled(below)) / (above - below)[k]
        return found

    top = ((high - low) / width).ravel()
    options = {"ftol": tolerance, "gtol": tolerance, "maxiter": _ITERATIONS, "maxls": 8}
    try:
        bounds = [(0, end) for end in top]
        minimize(scaled, ((start - low) / width).ravel(), jac=slopes, bounds=bounds, method="L-BFGS-B", options=options)
    except _Unsolved:
        pass
    return best[1]
