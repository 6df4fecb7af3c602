"""Telling a minimum from a maximum or a saddle, which meet the first-order conditions too.

The Hessian of the Lagrangian is positive on the directions that keep the active constraints just when it is positive
with a large penalty on these added (Finsler's lemma). One sparse factorisation shows that, or gives a way down.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...models.compiled import Array
from ..solvers.catalogue import Solver
from ..solvers.contract import Request
from .program import Outcome, Program

_PENALTY = 1e8  # on the active constraints, beside a curvature of 1; half the digits are left for the curvature
_ROUNDING = 1e-14  # of a diagonal entry: a pivot below this has no sign
_BINDS = 100  # a constraint binds if its multiplier is this many times its slack, each in its own scale
_LENGTHS = (0.5, 0.1, 1e-2, 1e-3)  # of trial steps, in the variables' sizes
_GAIN = 1e-9  # the least fall of the objective, beside its size, that is more than a solver's own error
_ESCAPES = 8  # each leads to a lower objective, so few are ever needed
_BOUNDS = ("lower", "upper", "row_lower", "row_upper")


def solve_to_minimum(
    program: Program, solver: Solver, start: Any, parameters: Any = (), *, flat: bool = False, **options: Any
) -> Outcome:
    """As `program.solve`, which takes the `options`, but a maximum or a saddle is left for a lower point.

    With `flat`, the directions of least curvature are tried too, which shows x^3 and -x^4 at 0 for what they are.
    """
    outcome = program.solve(solver, start, parameters, **options)
    request = program.request(start, parameters, **{name: options[name] for name in _BOUNDS if name in options})
    for _ in range(_ESCAPES):
        if not outcome.converged or outcome.proven or (step := way_down(program, request, outcome, flat)) is None:
            break
        options.update(mode="near", warm=None, arrived=None)
        again = program.solve(solver, outcome.x + step, parameters, **options)
        lower = again.objective < outcome.objective - _GAIN * abs(outcome.objective)
        if not (lower and (again.converged or again.violation <= outcome.violation)):
            break
        outcome = again
    return outcome


def way_down(program: Program, request: Request, outcome: Outcome, flat: bool = False) -> Array | None:
    """A step within the bounds and along the binding constraints on which the Lagrangian falls, or None.

    `request` has the bounds and parameters under which `outcome` was found.
    """
    x, p, multipliers = outcome.x, request.parameters, outcome.row_multipliers
    width = request.upper - request.lower
    sizes = np.where(np.isfinite(width), np.minimum(width, np.maximum(np.abs(x), 1) * _BINDS), np.maximum(np.abs(x), 1))
    (row, column), (left, right) = program.pattern["jac_g"], program.pattern["hess_lag"]
    gradient, slopes = program.calls["grad_f"](x, p)[1], program.calls["jac_g"](x, p)[1]
    bends = program.calls["hess_lag"](x, p, 1.0, multipliers)[0] * sizes[left] * sizes[right]
    pull = gradient + np.bincount(column, slopes * multipliers[row], program.size)
    slopes = slopes * sizes[column]
    if not np.isfinite(np.concatenate([bends, slopes, pull])).all():
        return None
    steepest = max(np.abs(gradient * sizes).max(initial=0), np.abs(bends).max(initial=0)) or 1.0
    reach = np.sqrt(np.bincount(row, slopes**2, program.row_count))

    room = np.maximum(np.where(pull > 0, x - request.lower, request.upper - x), _GAIN * sizes)
    free = (width > 0) & ~(np.abs(pull) * sizes**2 > _BINDS * room * steepest)
    free[list(program.integers)] = False
    slack = np.where(multipliers > 0, request.row_upper - outcome.rows, outcome.rows - request.row_lower)
    binding = np.abs(multipliers) * reach**2 > _BINDS * np.maximum(slack, _GAIN * reach) * steepest
    binding = (binding | (request.row_lower == request.row_upper)) & (reach > 0)
    if not free.any():
        return None
    half = np.where(left == right, bends / 2, bends) / (np.abs(bends).max(initial=0) or 1.0)
    hessian = _submatrix(np.tile(half, 2), np.append(left, right), np.append(right, left), free, free)
    normals = _submatrix(slopes / np.where(reach > 0, reach, 1)[row], row, column, binding, free)

    def fall(step: Array) -> float:
        """How far the Lagrangian falls, beyond what a slope that the solver left over explains."""
        objective, rows = program.calls["values"](x + step, p)
        if (~binding & (np.maximum(request.row_lower - rows, rows - request.row_upper) > _LENGTHS[-1] * reach)).any():
            return 0.0
        with np.errstate(invalid="ignore"):
            change = objective[0] - outcome.objective + multipliers @ (rows - outcome.rows)
        return float(np.nan_to_num(-change - 2 * abs(pull @ step)))

    best, most = None, _GAIN * max(abs(outcome.objective), _LENGTHS[-1] * steepest * (not flat))
    for way in _suspects(hessian, normals, flat):
        direction = np.zeros(program.size)
        direction[free] = way / np.abs(way).max() * sizes[free]
        for length in (*_LENGTHS, *(-length for length in _LENGTHS)):
            step = np.clip(x + length * direction, request.lower, request.upper) - x
            if (gain := fall(step)) > most:
                best, most = step, gain
    return best


def _submatrix(values: Array, rows: Array, columns: Array, kept_rows: Array, kept_columns: Array) -> Any:
    """The marked rows and columns of the sparse matrix with these entries."""
    from scipy.sparse import csc_array

    kept = kept_rows[rows] & kept_columns[columns]
    places = kept_rows.cumsum()[rows[kept]] - 1, kept_columns.cumsum()[columns[kept]] - 1
    return csc_array((values[kept], places), (kept_rows.sum(), kept_columns.sum()))


def _suspects(hessian: Any, normals: Any, flat: bool) -> Iterator[Array]:
    """Directions across the normals with negative curvature or, if `flat` and there are none, with the least."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    penalty = _PENALTY * (normals.T @ normals)
    steps = np.arange(hessian.shape[0] + 1)
    matrix = hessian + penalty + csc_array((_ROUNDING * (penalty.diagonal() + 1e3), steps[:-1], steps))
    try:
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # A pivot is exactly zero.
        return
    pivots = factors.U.diagonal()
    if not flat and pivots.min() > 0:
        return
    random = np.random.default_rng(0)
    if pivots.min() > 0:
        ways = factors.solve(factors.solve(random.normal(size=(len(pivots), 4))))
    else:
        # With matrix = L D L', the solution d of L' d = r has the curvature r' D r.
        weights = np.column_stack([pivots == pivots.min(), random.normal(size=(len(pivots), 3))])
        ways = factors.solve((factors.L @ (weights * np.minimum(pivots, 0)[:, None]))[factors.perm_r])
    for way in ways.T:
        if np.isfinite(way).all() and np.abs(normals @ way).max(initial=0) < _LENGTHS[-1] * np.abs(way).max():
            yield way
