"""Multipliers for a back end that gives none."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.compiled import Array
from ..nlp.newton import solve_linear


def estimate(gradient: Array, jacobian: Any, values: Array, low: Array, high: Array) -> Array:
    """The multipliers of `values` (rows, then variables) that best cancel the gradient, by sparse least squares.

    Each is charged for its distance from the bound that its sign refers to, so the inactive ones vanish.
    """
    from scipy import sparse

    size = len(gradient)
    matrix = sparse.vstack([jacobian, sparse.eye_array(size)])
    below, above = np.clip(values - low, 0, 1), np.clip(high - values, 0, 1)
    charge, found = np.minimum(below, above), np.zeros(len(values))
    for _ in range(20):
        system = sparse.block_array(
            [[-sparse.eye_array(size), matrix.T], [matrix, sparse.diags_array(1e4 * charge**2 + 1e-16)]]
        )
        found = np.nan_to_num(solve_linear(system, np.append(-gradient, np.zeros(len(values))))[size:])
        due = np.where(found > 0, above, below)
        if not (wrong := (due > charge) & (np.abs(found) > 1e-9)).any():
            break
        charge = np.where(wrong, due, charge)
    return found
