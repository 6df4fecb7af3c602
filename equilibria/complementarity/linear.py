"""A proof that linear inequalities have no solution, which does not rest on a solver's tolerances."""

from __future__ import annotations

import numpy as np

from ...models.compiled import Array

_ROUNDING = 2e-15  # of the terms of a sum: a few times the machine's precision


def nearest_fit(
    matrix: Array, offset: Array, rows: tuple[Array, Array], box: tuple[Array, Array]
) -> tuple[Array, bool]:
    """The x in the `box` that comes nearest to keeping matrix x + offset within `rows`, and whether none can.

    The proof is Farkas's: a weighted sum of the inequalities that is false all over the box.
    """
    from scipy.optimize import linprog

    # Every inequality as slopes x <= limit.
    slopes, limits = np.vstack([-matrix, matrix]), np.concatenate([offset - rows[0], rows[1] - offset])
    slopes, limits = slopes[np.isfinite(limits)], limits[np.isfinite(limits)]
    sizes = np.maximum(np.abs(slopes).max(axis=1), np.abs(limits))
    slopes, limits = slopes[sizes > 0] / sizes[sizes > 0, None], limits[sizes > 0] / sizes[sizes > 0]
    inside = np.clip(0.0, *box)
    if not len(limits):
        return inside, False
    miss = np.append(np.zeros(len(inside)), 1)
    fit = linprog(
        miss, np.column_stack([slopes, -np.ones(len(limits))]), limits, bounds=[*zip(*box, strict=True), (0, None)]
    )
    if fit.x is None:
        return inside, False
    weights = np.maximum(-fit.ineqlin.marginals, 0)
    total = weights @ slopes
    matters = np.abs(total) > _ROUNDING * weights @ np.abs(slopes)
    least = total[matters] * np.where(total > 0, *box)[matters]
    margin = _ROUNDING * (np.abs(least).sum() + weights @ np.abs(limits))
    return fit.x[:-1], bool(least.sum() > weights @ limits + margin)
