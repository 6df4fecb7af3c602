"""A spline that nearly keeps the Hamilton-Jacobi inequality and is high at the start, from a linear program.

Nothing here is trusted. The program's value is no bound; `residual.py` makes one of the spline.
"""

from __future__ import annotations

import functools
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....models.compiled import Array
from ....models.progress import progress
from .relaxation import Relaxation
from .rows import Rows
from .splines import Axis, Spline, contract

_REACH = 5.0  # times the cost: the limit on coefficients, which holds those that no path comes near
_PRICES = (0.1, 100.0)  # in the units of its column: the least at which a price starts, and the most that it may rise
_FIRST_PRODUCT = 0.01  # of the cost: slack times multiplier at the start
_TO_BOUNDARY = 0.9  # the share of the way that a step goes
_CENTRING = (0.1, 0.8)  # less centring jams the steps against the boundary, and more makes no progress
_SETTLED = 0.015  # of the cost: the duality gap at which the primal value no longer moves
_ITERATIONS = 150  # twice what it takes
_RIDGE = 1e-12  # of the diagonal: keeps rounding from spoiling the Cholesky factor
_PROBED_EVERY = 4  # iterations: how often the rows' errors are measured, which takes about as long as one
_SAFETY = 1.3  # times the error at the probes: what it may be between them
_INSTALMENT = 1.0  # of its slack: the most by which one step lowers a row, since more jams the steps
_PATIENT = 0.05  # of the settled gap: where the last round of a timed proof stops, if it has the time


class Fit(NamedTuple):
    """A `value` function, for prices that are higher by the `rises`; and for each cell of each axis, an estimate of
    what its width costs the bound.
    """

    value: Spline
    rises: Array
    losses: list[Array]


def subsolution(
    relaxation: Relaxation, axes: tuple[Axis, ...], fineness: float, deadline: float = np.inf, last: bool = False
) -> Fit:
    """Maximise V at a `relaxation`'s origin, over splines on `axes` and prices, by Mehrotra's predictor and corrector.

    A greater `fineness` asks for more levels and a smaller duality gap, and the `last` round for a smaller one still.
    Every iterate is feasible, so it may stop at the `deadline`.
    """
    rows, clock = Rows(relaxation, axes, fineness), axes[0]
    settled = _SETTLED / max(fineness, 1) ** 2 * (_PATIENT if last else 1)
    count, horizon = rows.constant.size, clock.knots[-1] - clock.knots[0]
    at_origin = [axis.basis(place) for axis, place in zip(axes, relaxation.origin, strict=True)]
    gain = functools.reduce(np.multiply.outer, at_origin).ravel()
    size, layer = len(gain), len(gain) // clock.size
    lowest = np.maximum(-np.array(relaxation.rooms) / rows.units, -_PRICES[1])
    rises = np.maximum(lowest + _PRICES[0], 0)
    # The start is V = -k (T - t) less a constant, in units of the cost. The rises in price follow its coefficients.
    k = max(-(rows.constant.ravel() + rises @ rows.columns).min(), 0) + 1 / horizon
    c = np.repeat(-k * (clock.knots[-1] - clock.greville) - 1, layer)
    reach = max(_REACH, -2 * c.min())
    top = np.concatenate([np.full(size - layer, reach), np.zeros(layer), np.full(len(rises), _PRICES[1])])
    c, gain, bottom = np.append(c, rises), np.append(gain, 0 * rises), np.append(np.full(size, -reach), lowest)

    def times(step: Array) -> Array:
        found = np.concatenate([rows.times(step[:size]), -step, step])
        for rise, charge in zip(step[size:], rows.columns, strict=True):
            found[:count] += rise * charge
        return found

    def transposed(y: Array) -> Array:
        upper, lower = y[count:].reshape(2, -1)
        return np.append(rows.transposed(y[:count]), rows.columns @ y[:count]) - upper + lower

    slack = times(c) + np.concatenate([rows.constant.ravel(), top, -bottom])
    y = _FIRST_PRODUCT / slack
    margins, owed = np.zeros(count), np.zeros(len(slack))  # what the rows are to be lowered by, and have yet to be
    for iteration in itertools.islice(itertools.count(1), _ITERATIONS):
        gap, weights = slack @ y, y / slack
        if gap < settled or time.perf_counter() > deadline:
            break
        progress(f"Bound: fitting a value function of {size} coefficients, iteration {iteration}")
        if iteration % _PROBED_EVERY == 0:
            owed[:count] -= margins
            margins = _SAFETY * rows.margins(c[:size])
            owed[:count] += margins
        try:
            solve = _factorised(rows, weights[:count], weights[count:].reshape(2, -1).sum(axis=0))
        except np.linalg.LinAlgError:
            break
        # The changes of the slacks and of the multipliers are kept as shares of themselves.
        moved = times(solve(gain)) / slack
        primal, dual = _step(moved.min(), 1), _step(-1 - moved.max(), 1)
        products = slack * y
        second = products * moved
        predicted = (1 - dual) * gap + (primal - dual - primal * dual) * second.sum() - primal * dual * (second @ moved)
        second *= 1 + moved
        second += np.clip((predicted / gap) ** 3, *_CENTRING) * gap / len(y)
        paid = np.minimum(owed, _INSTALMENT * slack)
        step = solve(gain + transposed(second / slack + weights * paid))
        moved = (times(step) - paid) / slack
        changed = second / products - 1 - moved
        primal, dual = _step(moved.min(), _TO_BOUNDARY), _step(changed.min(), _TO_BOUNDARY)
        if not np.isfinite(step).all():
            break
        c = c + primal * step
        slack *= 1 + primal * moved
        owed -= primal * paid
        y *= 1 + dual * changed
    value = Spline(axes, relaxation.size * c[:size].reshape(rows.sizes))
    losses = [_losses(rows, value, y[:count].reshape(rows.shape), k) for k in range(len(axes))]
    return Fit(value, c[size:] * rows.units, losses)


def _factorised(rows: Rows, weights: Array, diagonal: Array) -> Callable[[Array], Array]:
    """What solves the normal equations of the `rows` with these `weights`, plus a `diagonal`.

    The coefficients' part is a band, and the prices border it.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded

    band = rows.normal(weights)
    size = band.shape[1]
    band[0] = band[0] * (1 + _RIDGE) + diagonal[:size]
    factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False), True
    weighted = rows.columns * weights
    border = np.array([rows.transposed(each) for each in weighted]).reshape(-1, size)
    solved = np.array([cho_solve_banded(factor, each, check_finite=False) for each in border]).reshape(-1, size)
    inverse = np.linalg.inv(weighted @ rows.columns.T * (1 + _RIDGE) + np.diag(diagonal[size:]) - border @ solved.T)

    def solve(right: Array) -> Array:
        rises = inverse @ (right[size:] - solved @ right[:size])
        return np.append(cho_solve_banded(factor, right[:size], check_finite=False) - rises @ solved, rises)

    return solve


def _losses(rows: Rows, value: Spline, multipliers: Array, along: int) -> Array:
    """The error of V's slope `along` an axis, width^2 times its third derivative, times the traffic through each cell.

    The `multipliers` are the time that the relaxed problem's best paths spend at each point and level.
    """
    axis, cells = value.axes[along], rows.points[along].cells
    traffic = (multipliers * (np.abs(rows.rates[along - 1]) if along else 1)).sum(axis=0)
    middles = axis.knots[:-1] + axis.widths / 2
    at_knots = np.diff(axis.basis(middles, 2), axis=0) / np.diff(middles)[:, None]
    at_knots[np.isin(axis.knots[1:-1], axis.breaks)] = 0
    matrices = [at_knots if k == along else other.basis(rows.points[k].places) for k, other in enumerate(value.axes)]
    third = np.moveaxis(np.abs(contract(matrices, value.coefficients)), along, 0).reshape(axis.cells - 1, -1)
    third = np.vstack([third[:1], (third[1:] + third[:-1]) / 2, third[-1:]])
    traffic = cells / cells.sum(axis=0) @ np.moveaxis(traffic, along, 0).reshape(cells.shape[1], -1)
    return np.asarray((traffic * third).sum(axis=1) * axis.widths**2)


def _step(fall: float, share: float) -> float:
    """The longest step, up to 1, that goes a `share` of the way to zero when the steepest relative change is `fall`."""
    return min(1.0, share / -fall) if fall < 0 else 1.0
