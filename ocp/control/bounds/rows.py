"""The rows of the linear program for a value function: the Bernstein coefficients of its residual. None is trusted."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....models.compiled import Array, Kernel, compiled
from ..plan import bernstein
from .relaxation import Regime, Relaxation
from .residual import INSTANT
from .splines import Axis, contract
from .statement import NoBound, uses

_STENCIL = np.arange(-2, 3)  # the quadratic B-splines that one overlaps
_HALVINGS = 12  # move a level onto a path constraint, to 2e-4 of the control's range
_PROBES = np.array([0.12, 0.5, 0.88])  # of a cell: where a cubic through equally spaced points errs most
_LIFT = 100.0  # times the mean cost for a unit of time: what frees a row that no feasible path comes near

# The matrices of an axis: the Bernstein coefficients of V and of its slope, and what a linear factor adds to each.
_VALUE, _SLOPE, _TILT = 0, 1, 2


class _Term(NamedTuple):
    """A part of the rows: one kind of matrix on each axis, and then `factors` (levels, points...), which broadcast."""

    kinds: tuple[int, ...]
    factors: Array


class _Points:
    """The `places` that cut each cell of an axis in equal parts. Neighbours share one, unless a break parts them.

    From a function's values there, `convert` gives its Bernstein coefficients and `tilt` its effective slopes.
    `cells` says which places each cell has, and `matrices` are the four of the splines. `evaluate` takes Bernstein
    coefficients to values at the `probes`, where the splines and their slopes are `probed`.
    """

    def __init__(self, axis: Axis, degree: int) -> None:
        shares = np.linspace(0, 1, degree + 1)
        convert = np.linalg.inv(bernstein(degree, shares))
        offsets = axis.widths[:, None, None] * shares[:, None]
        values = [bernstein(2, shares) @ part for part in (axis.values, axis.slopes)]
        matrices = [convert @ v for v in values] + [convert @ (offsets * v) - offsets * (convert @ v) for v in values]
        kept = np.ones((axis.cells, degree + 1), bool)
        kept[1:, 0] = np.isin(axis.knots[1:-1], axis.breaks)
        self.matrices = [matrix[kept] for matrix in matrices]
        self.places = (axis.knots[:-1, None] + axis.widths[:, None] * np.clip(shares, INSTANT, 1 - INSTANT))[kept]
        commuted = (convert * shares - shares[:, None] * convert)[1:-1]
        self.convert, self.tilt = np.zeros((2, kept.sum(), kept.sum()))
        self.cells = np.zeros((axis.cells, kept.sum()))
        self.probes = (axis.knots[:-1, None] + axis.widths[:, None] * _PROBES).ravel()
        self.probed = axis.basis(self.probes), axis.basis(self.probes, 1)
        self.evaluate = np.zeros((len(self.probes), kept.sum()))
        for k, own in enumerate(np.cumsum(kept).reshape(kept.shape) - 1):
            self.convert[np.ix_(own, own)] = convert
            self.tilt[np.ix_(own[1:-1], own)] = commuted / (commuted @ shares)[:, None] / axis.widths[k]
            self.cells[k, own] = 1
            self.evaluate[k * len(_PROBES) : (k + 1) * len(_PROBES), own] = bernstein(degree, _PROBES)


def _timed(relaxation: Relaxation) -> bool:
    return any(ca.depends_on(ca.vertcat(r.flow, r.excess), r.point[0]) for r in relaxation.regimes)


def row_count(relaxation: Relaxation, axes: tuple[Axis, ...], fineness: float) -> float:
    """About how many rows there are for a `relaxation` on these `axes`, with levels of this `fineness`."""
    points = math.prod(3 * axis.cells + 1 for axis in axes) * (1 if _timed(relaxation) else 2 / 3)
    return points * sum(len(regime.levels(fineness)) for regime in relaxation.regimes)


def numbers_held(relaxation: Relaxation, axes: tuple[Axis, ...], fineness: float) -> float:
    """About how many numbers the program with those rows holds at once: for each row, and in the normal matrix."""
    sizes = [axis.size for axis in axes]
    for_rows = row_count(relaxation, axes, fineness) * ((27 if _timed(relaxation) else 14) + 2 * len(relaxation.rooms))
    return for_rows + math.prod(sizes) * (5 * math.prod(sizes[1:]) + 8 * 5 ** len(axes))


@compiled
def _excess(regime: Regime) -> Kernel:
    return Kernel([regime.point, regime.u], [ca.mmax(ca.vertcat(-1, regime.excess))])


@compiled
def _flow_and_charges(regime: Regime) -> Kernel:
    return Kernel([regime.point, regime.u], [ca.vertcat(regime.flow, *regime.charges)])


def _sampled(regime: Regime, levels: Array, grid: Array) -> tuple[list[Array], Array]:
    """The flow on a `grid` at each of the `levels`, and where any level keeps the path constraints.

    There, a level that breaks them is moved toward the nearest one that does not, as far as it must.
    """
    excess = _excess(regime)
    allowed = np.stack([excess(grid, level)[0][..., 0] <= 0 for level in levels], axis=-1)
    possible, flows = np.asarray(allowed.any(axis=-1)), []
    for k, level in enumerate(levels):
        controls = np.tile(level, (*possible.shape, 1))
        if (moved := possible & ~allowed[..., k]).any():
            distances = np.abs((levels - level) / np.maximum(np.ptp(levels, axis=0), 1e-300)).sum(axis=1)
            inner, outer = levels[np.where(allowed[moved], distances, np.inf).argmin(axis=1)], controls[moved]
            for _ in range(_HALVINGS):
                middle = (inner + outer) / 2
                holds = excess(grid[moved], middle)[0] <= 0
                inner, outer = np.where(holds, middle, inner), np.where(holds, outer, middle)
            controls[moved] = inner
        flows.append(np.moveaxis(_flow_and_charges(regime)(grid, controls)[0], -1, 0))
    return flows, possible


def _on_grid(relaxation: Relaxation, fineness: float, places: list[Array]) -> tuple[Array, Array]:
    """On the grid of these `places`: the flow and the charges (each, levels, points...), and where a path can be."""
    times = places[0] if _timed(relaxation) else places[0][:1]
    grid = np.stack(np.meshgrid(times, *places[1:], indexing="ij"), axis=-1)
    sampled = [_sampled(regime, regime.levels(fineness), grid) for regime in relaxation.regimes]
    flow = np.stack([each for flows, _ in sampled for each in flows], axis=1)
    if not np.isfinite(flow).all():
        raise NoBound("a formula is not finite everywhere in the box that holds the paths")
    return flow, np.any([possible for _, possible in sampled], axis=0)


def _varies(regime: Regime, rate: int) -> Array:
    """The axes along which a `rate` varies. At a level that is moved onto a constraint, that one's axes count too."""
    steered = ca.depends_on(regime.excess, regime.u)
    return uses(ca.vertcat(regime.flow[rate], *[regime.excess] * steered), regime.point)


def _tamed(coefficients: Array, values: Array) -> Array:
    """Bernstein `coefficients`, no lower than the `values` of their cells. A very wide cell makes them swing."""
    from scipy.ndimage import minimum_filter

    return np.maximum(coefficients, minimum_filter(values, len(_STENCIL), mode="nearest"))


class Rows:
    """The Bernstein coefficients of the residual on each cell at each level, as `constant` + A c. A is never stored.

    A product of V's slope and a rate is exact if either of the two is linear on the cell.
    """

    def __init__(self, relaxation: Relaxation, axes: tuple[Axis, ...], fineness: float) -> None:
        timed, count, regimes = _timed(relaxation), len(axes), relaxation.regimes
        self.points = points = list(map(_Points, axes, [3 if timed else 2, *[3] * (count - 1)]))
        self.matrices, self.sizes = [each.matrices for each in points], [axis.size for axis in axes]
        converts, near = [each.convert for each in points], [each.cells.T @ each.cells for each in points]
        if not timed:
            converts[0] = near[0] = np.eye(1)
        flow, possible = _on_grid(relaxation, fineness, [each.places for each in points])
        self._probed_flow, self._probed = _on_grid(relaxation, fineness, [each.probes for each in points])
        self._probed_flow[0] /= relaxation.size
        self.shape, self.rates = (flow.shape[1], *(len(each.places) for each in points)), flow[1:count]
        self._costs = np.array([_tamed(contract(converts, cost), cost) for cost in flow[0]]) / relaxation.size
        # A unit of each price's column changes the cost by at most its size; `units` are the rises in price for those.
        spans = [np.abs(charge).max() * axes[0].widths.sum() or 1.0 for charge in flow[count:]]
        self.units, self.columns = relaxation.size / np.array(spans), np.empty((len(spans), math.prod(self.shape)))
        for k, (span, charge) in enumerate(zip(spans, flow[count:], strict=True)):
            self.columns[k].reshape(self.shape)[:] = [contract(converts, each / span) for each in charge]
        idle = contract(near, 1.0 * possible) == 0
        self.constant = np.broadcast_to(self._costs + idle * _LIFT / axes[0].widths.sum(), self.shape)
        self.terms = [_Term((_SLOPE, *[_VALUE] * (count - 1)), np.ones([1] * (count + 1)))]
        for j in range(1, count):
            varies = np.any([_varies(regime, j) for regime in regimes], axis=0)
            rates = flow[j, :1] if (flow[j] == flow[j, :1]).all() else flow[j]
            for tilted in (None, *np.flatnonzero(varies)):
                kinds = tuple(_SLOPE * (k == j) + _TILT * int(k == tilted) for k in range(count))
                matrices = [points[k].tilt if k == tilted else converts[k] for k in range(count)]
                self.terms.append(_Term(kinds, np.array([contract(matrices, rate) for rate in rates])))
        self._overlaps: dict[tuple[int, int, int], Array] = {}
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

    def margins(self, c: Array) -> Array:
        """For each row, the most by which the rows of its cells overstate the residual of `c` at a probe."""
        points, count = self.points, len(self.points)
        bases = [[each.probed[k == along] for k, each in enumerate(points)] for along in range(count)]
        slopes = [contract(matrices, c.reshape(self.sizes)) for matrices in bases]
        found = self.times(c).reshape(self.shape)
        for level, rows in enumerate(found):
            flow = self._probed_flow[:, level]
            true = flow[0] + slopes[0] + sum(slopes[j] * flow[j] for j in range(1, count))
            over = (contract([each.evaluate for each in points], rows + self._costs[level]) - true) * self._probed
            for _ in points:  # The most in each cell, one axis at a time.
                over = np.moveaxis(over.reshape(-1, len(_PROBES), *over.shape[1:]).max(axis=1), 0, -1)
            rows[:] = contract([(each.cells / each.cells.sum(axis=0)).T for each in points], np.maximum(over, 0))
        return found.ravel()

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
                if (key := (axis, *pair[-1])) not in self._overlaps:
                    self._overlaps[key] = self._overlap(*key)
                overlap = self._overlaps[key]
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
