"""A spline that nearly keeps the Hamilton-Jacobi inequality and is high at the start, from a linear program.

Nothing here is trusted. The program's value is no bound; `residual.py` makes one of the spline.
"""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections import defaultdict
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....models.compiled import Array, Kernel, compiled
from ....models.progress import progress
from ..plan import bernstein
from .relaxation import Regime, Relaxation
from .residual import INSTANT
from .splines import Axis, Spline, contract
from .statement import NoBound

_REACH = 5.0  # times the cost: the limit on coefficients, which holds those that no path comes near
_FIRST_PRODUCT = 0.01  # of the cost: slack times multiplier at the start
_TO_BOUNDARY = 0.9  # the share of the way that a step goes
_CENTRING = (0.1, 0.8)  # less centring jams the steps against the boundary, and more makes no progress
_SETTLED = 0.015  # of the cost: the duality gap at which the primal value no longer moves
_ITERATIONS = 150  # twice what it takes
_RIDGE = 1e-12  # of the diagonal: keeps rounding from spoiling the Cholesky factor
_STENCIL = np.arange(-2, 3)  # the quadratic B-splines that one overlaps

# The matrices of an axis: the Bernstein coefficients of V and of its slope, and what a linear factor adds to each.
_VALUE, _SLOPE, _TILT = 0, 1, 2


class _Term(NamedTuple):
    """A part of the rows: one kind of matrix on each axis, and then `factors` (levels, points...), which broadcast."""

    kinds: tuple[int, ...]
    factors: Array


@compiled
def _slopes(regime: Regime) -> Kernel:
    return Kernel([regime.point, regime.u], [regime.flow, ca.jacobian(regime.flow[1:], regime.point)], [1])


def _timed(relaxation: Relaxation) -> bool:
    return any(ca.depends_on(regime.flow, regime.point[0]) for regime in relaxation.regimes)


def numbers_held(relaxation: Relaxation, axes: tuple[Axis, ...]) -> float:
    """About how many numbers the program for a `relaxation` on these `axes` holds at once."""
    timed, sizes = _timed(relaxation), [axis.size for axis in axes]
    points = math.prod(3 * axis.cells + 1 for axis in axes) * (1 if timed else 2 / 3)
    rows = points * sum(len(regime.levels) for regime in relaxation.regimes)
    return rows * (20 if timed else 12) + math.prod(sizes) * (5 * math.prod(sizes[1:]) + 8 * 5 ** len(axes))


def _on_axis(axis: Axis, degree: int) -> tuple[Array, Array, list[Array]]:
    """The points that cut each cell in equal parts, the matrix from values there to Bernstein coefficients, and the
    axis's four matrices. Neighbouring cells share a point, unless a break parts them.
    """
    places = np.linspace(0, 1, degree + 1)
    convert = np.linalg.inv(bernstein(degree, places))
    offsets = axis.widths[:, None, None] * places[:, None]
    values = [bernstein(2, places) @ part for part in (axis.values, axis.slopes)]
    matrices = [convert @ v for v in values] + [convert @ (offsets * v) - offsets * (convert @ v) for v in values]
    kept = np.ones((axis.cells, degree + 1), bool)
    kept[1:, 0] = np.isin(axis.knots[1:-1], axis.breaks)
    numbers = np.cumsum(kept).reshape(kept.shape) - 1
    conversion = np.zeros((kept.sum(), kept.sum()))
    for cell in numbers:
        conversion[np.ix_(cell, cell)] = convert
    points = axis.knots[:-1, None] + axis.widths[:, None] * np.clip(places, INSTANT, 1 - INSTANT)
    return points[kept], conversion, [matrix[kept] for matrix in matrices]


class Rows:
    """The Bernstein coefficients of the residual on each cell at each level, as `constant` + A c. A is never stored.

    A product of V's slope and a rate takes the rate's value and slopes at each point, which is exact if it is linear.
    """

    def __init__(self, relaxation: Relaxation, axes: tuple[Axis, ...]) -> None:
        timed, count = _timed(relaxation), len(axes)
        degrees = [3 if timed else 2, *[3] * (count - 1)]
        points, conversions, self.matrices = zip(*map(_on_axis, axes, degrees), strict=True)
        self.sizes = [axis.size for axis in axes]
        self.shape = (sum(len(regime.levels) for regime in relaxation.regimes), *map(len, points))
        grid = np.stack(np.meshgrid(points[0] if timed else points[0][:1], *points[1:], indexing="ij"), axis=-1)
        flow = np.empty((count, self.shape[0], *grid.shape[:-1]))
        slopes = np.empty((count - 1, *flow.shape))
        for k, (regime, level) in enumerate((r, level) for r in relaxation.regimes for level in r.levels):
            values, derivatives = _slopes(regime)(grid, level)
            flow[:, k], slopes[:, :, k] = np.moveaxis(values, -1, 0), np.moveaxis(derivatives, (-2, -1), (0, 1))
        if not (np.isfinite(flow).all() and np.isfinite(slopes).all()):
            raise NoBound("a formula or its slope is not finite everywhere in the box that holds the paths")
        costs = np.broadcast_to(flow[0], self.shape)
        self.constant = np.array([contract(conversions, cost) for cost in costs]) / relaxation.size
        self.terms = [_Term((_SLOPE, *[_VALUE] * (count - 1)), np.ones([1] * (count + 1)))]
        for j in range(1, count):
            for tilted, factors in ((None, flow[j]), *enumerate(slopes[j - 1])):
                kinds = tuple(_SLOPE * (k == j) + _TILT * (k == tilted) for k in range(count))
                if factors.any():
                    self.terms.append(_Term(kinds, factors[:1] if (factors == factors[:1]).all() else factors))
        self._overlaps = functools.cache(self._overlap)
        self._band_places()

    def _of(self, term: _Term) -> list[Array]:
        return [matrices[kind] for matrices, kind in zip(self.matrices, term.kinds, strict=True)]

    def times(self, c: Array) -> Array:
        """A c."""
        shared, total = np.zeros((1, *self.shape[1:])), np.zeros(self.shape)
        for term in self.terms:
            target = shared if len(term.factors) == 1 else total
            target += term.factors * contract(self._of(term), c.reshape(self.sizes))
        total += shared
        return total.ravel()

    def transposed(self, y: Array) -> Array:
        """A' y."""
        y = y.reshape(self.shape)
        total = y.sum(axis=0)
        parts = (contract([m.T for m in self._of(term)], _over_levels(y, total, term.factors)) for term in self.terms)
        return functools.reduce(np.add, parts).ravel()

    def normal(self, weights: Array) -> Array:
        """The lower band of A' diag(weights) A. Pairs of terms are summed as soon as their remaining axes agree."""
        weights = weights.reshape(self.shape)
        sums: dict[tuple[Any, ...], Any] = {}
        for k, one in enumerate(self.terms):
            weighted = weights * one.factors
            total = weighted.sum(axis=0)
            for other in self.terms[k:]:
                pair = tuple(zip(one.kinds, other.kinds, strict=True))
                sums[pair] = _over_levels(weighted, total, other.factors) * (0.5 if other is one else 1.0)
        for axis in reversed(range(len(self.sizes))):
            shorter: dict[tuple[Any, ...], Any] = defaultdict(float)
            for pair, part in sums.items():
                overlap = self._overlaps(axis, *pair[-1])
                shorter[pair[:-1]] += overlap.T @ part.reshape(-1, len(overlap)).T
            sums = shorter
        size = math.prod(self.sizes)
        band = np.bincount(self._places, sums[()].ravel()[self._inside], size * self._depth).reshape(size, -1).T
        band[0] *= 2
        return band

    def _overlap(self, axis: int, one: int, other: int) -> Array:
        """At each point, each spline of `one` kind times each of its neighbours of the `other` kind."""
        left, right = self.matrices[axis][one], np.pad(self.matrices[axis][other], ((0, 0), (2, 2)))
        neighbours = np.arange(left.shape[1])[:, None] + _STENCIL + 2
        return (left[:, :, None] * right[:, neighbours]).reshape(len(left), -1)

    def _band_places(self) -> None:
        """Where each pair of overlapping splines stands in the band."""
        row, column, inside = np.zeros(1, int), np.zeros(1, int), np.ones(1, bool)
        for size in self.sizes:
            own = np.repeat(np.arange(size), len(_STENCIL))
            other = own + np.tile(_STENCIL, size)
            row, column = np.add.outer(row * size, own).ravel(), np.add.outer(column * size, other).ravel()
            inside = np.logical_and.outer(inside, (other >= 0) & (other < size)).ravel()
        offsets = np.abs(row - column)[inside]
        self._inside, self._depth = inside, int(offsets.max()) + 1
        self._places = np.minimum(row, column)[inside] * self._depth + offsets


def _over_levels(values: Array, total: Array, factors: Array) -> Array:
    """The sum over levels of `values` times `factors`. `total` is that of the values alone."""
    return total * factors[0] if len(factors) == 1 else np.einsum("l...,l...->...", values, factors)


def subsolution(relaxation: Relaxation, axes: tuple[Axis, ...], fineness: float, deadline: float) -> Spline:
    """Maximise V at the origin of a `relaxation`, among splines on `axes`, by Mehrotra's predictor and corrector.

    A greater `fineness` asks for a smaller duality gap. Every iterate is feasible, so it may stop at the `deadline`.
    """
    from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

    rows, clock = Rows(relaxation, axes), axes[0]
    count, horizon = rows.constant.size, clock.knots[-1] - clock.knots[0]
    at_origin = [axis.basis(place) for axis, place in zip(axes, relaxation.origin, strict=True)]
    gain = functools.reduce(np.multiply.outer, at_origin).ravel()
    size, layer = len(gain), len(gain) // clock.size
    # The start is V = -k (T - t) less a constant, in units of the cost.
    k = max(-rows.constant.min(), 0) + 1 / horizon
    c = np.repeat(-k * (clock.knots[-1] - clock.greville) - 1, layer)
    reach = max(_REACH, -2 * c.min())
    top = np.where(np.arange(size) < size - layer, reach, 0)

    def times(step: Array) -> Array:
        return np.concatenate([rows.times(step), -step, step])

    def transposed(y: Array) -> Array:
        return rows.transposed(y[:count]) - y[count : count + size] + y[count + size :]

    slack = times(c) + np.concatenate([rows.constant.ravel(), top, np.full(size, reach)])
    y = _FIRST_PRODUCT / slack
    for iteration in itertools.islice(itertools.count(1), _ITERATIONS):
        gap, weights = slack @ y, y / slack
        if gap < _SETTLED / max(fineness, 1) ** 2 or time.perf_counter() > deadline:
            break
        progress(f"Bound: fitting a value function of {size} coefficients, iteration {iteration}")
        band = rows.normal(weights[:count])
        band[0] = band[0] * (1 + _RIDGE) + weights[count:].reshape(2, size).sum(axis=0)
        try:
            factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False), True
        except LinAlgError:
            break
        # The changes of the slacks and of the multipliers are kept as shares of themselves.
        moved = times(cho_solve_banded(factor, gain, check_finite=False)) / slack
        primal, dual = _step(moved.min(), 1), _step(-1 - moved.max(), 1)
        products = slack * y
        second = products * moved
        predicted = (1 - dual) * gap + (primal - dual - primal * dual) * second.sum() - primal * dual * (second @ moved)
        second *= 1 + moved
        second += np.clip((predicted / gap) ** 3, *_CENTRING) * gap / len(y)
        step = cho_solve_banded(factor, gain + transposed(second / slack), check_finite=False)
        moved = times(step) / slack
        changed = second / products - 1 - moved
        primal, dual = _step(moved.min(), _TO_BOUNDARY), _step(changed.min(), _TO_BOUNDARY)
        if not np.isfinite(step).all():
            break
        c = c + primal * step
        slack *= 1 + primal * moved
        y *= 1 + dual * changed
    return Spline(axes, relaxation.size * c.reshape(rows.sizes))


def _step(fall: float, share: float) -> float:
    """The longest step, up to 1, that goes a `share` of the way to zero when the steepest relative change is `fall`."""
    return min(1.0, share / -fall) if fall < 0 else 1.0
