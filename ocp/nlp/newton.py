"""The one Newton method, for square systems, dense or sparse, smooth or semismooth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.progress import count_iterations


@dataclass(frozen=True, eq=False)
class Root:
    """Where Newton's method stopped. `residual` is the largest absolute one; for many systems, one for each."""

    x: Array
    residual: Any
    converged: Any
    iterations: int


def newton(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Any],
    start: Any,
    *,
    tolerance: float = 1e-12,
    iterations: int = 50,
    halvings: int = 12,
    least_squares: bool = False,
) -> Root:
    """Damped Newton steps, each halved until the residual falls. It never raises: see `converged`.

    `jacobian` returns an array or a SciPy sparse matrix. A `start` of shape (systems, unknowns) solves many systems
    at once; the functions then take and return that first axis too. A singular dense system gets its least-squares
    step, so that a point on a continuum of roots is still found. With `least_squares` every step is one, and the
    system need not be square.
    """
    x = np.array(start, float)
    with np.errstate(all="ignore"):
        values = residual(x)
        alive: Any = np.isfinite(values).all(axis=-1)
        done = 0
        while done < iterations and (alive := alive & (np.abs(values).max(axis=-1, initial=0) > tolerance)).any():
            done += 1
            step = (_shortest if least_squares else solve_linear)(jacobian(x), -values)
            alive &= np.isfinite(step).all(axis=-1)
            norm, waiting = np.linalg.norm(values, axis=-1), alive
            for halving in range(halvings + 1):
                if not waiting.any():
                    break
                length = 0.5**halving
                trial = np.where(waiting[..., None], x + length * step, x)
                there = residual(trial)
                better = waiting & (np.linalg.norm(there, axis=-1) <= (1 - 1e-4 * length) * norm)
                x, values = np.where(better[..., None], trial, x), np.where(better[..., None], there, values)
                waiting = waiting & ~better
            alive = alive & ~waiting
    count_iterations(done)
    worst = np.abs(values).max(axis=-1, initial=0)
    return Root(x, worst, worst <= tolerance, done)


def _shortest(matrix: Array, right: Array) -> Array:
    inverse = np.linalg.pinv(np.nan_to_num(matrix, posinf=0, neginf=0), rcond=1e-11)
    return (inverse @ right[..., None])[..., 0]


def solve_linear(matrix: Any, right: Array) -> Array:
    """matrix^-1 right for a sparse matrix, a dense one or a stack of them; NaN where there is no answer."""
    if not isinstance(matrix, np.ndarray):
        from scipy.sparse.linalg import splu

        try:
            return splu(matrix.tocsc()).solve(right)
        except RuntimeError:
            return np.full(right.shape, np.nan)
    usable: Any = np.isfinite(matrix).all(axis=(-2, -1))
    matrix = np.where(usable[..., None, None], matrix, np.eye(right.shape[-1]))
    try:
        answer = np.linalg.solve(matrix, right[..., None])
    except np.linalg.LinAlgError:
        with np.errstate(divide="ignore"):
            singular = np.asarray(np.linalg.slogdet(matrix)[0] == 0)
        answer = np.linalg.solve(np.where(singular[..., None, None], np.eye(right.shape[-1]), matrix), right[..., None])
        answer[singular] = np.linalg.pinv(matrix[singular]) @ right[singular][..., None]
    return np.where(usable[..., None], answer[..., 0], np.nan)
