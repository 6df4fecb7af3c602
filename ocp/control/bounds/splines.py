"""Tensor products of quadratic B-splines, and where to put their knots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....models.compiled import Array

_TIME_CELLS = 14
_PATH_CELLS = 9  # over the range of a state that the path in hand covers
_GROWTH = 2.5  # from one cell to the next outside that range, where accuracy matters less
# Of what a round learns, this much gives way to the first knots. Where V is free it is rough, and would draw them all.
ANCHORED = 0.4
_SAME = 1e-6  # of the narrowest cell: knots so near are one
_NARROWEST = 0.01  # of the domain: the range that a state which hardly moves is taken to cover


class Axis:
    """Quadratic B-splines on the cells between `knots`. Their slopes are continuous, but for jumps at the `breaks`."""

    def __init__(self, knots: Array, breaks: Any = ()) -> None:
        from scipy.interpolate import BSpline

        self.knots, self.widths, self.breaks = knots, np.diff(knots), np.asarray(breaks, float)
        self.cells = len(self.widths)
        padded = np.sort(np.concatenate([knots, self.breaks, np.repeat(knots[[0, -1]], 2)]))
        self.size = len(padded) - 3
        self.basis = BSpline(padded, np.eye(self.size), 2)
        self.greville = (padded[1:-2] + padded[2:-1]) / 2  # the coefficients of the identity
        # Bernstein coefficients of each spline on each cell, and of its slope: (cells, 3, size).
        left, right = self.basis(knots[:-1]), self.basis(knots[1:])
        middle = left + self.basis(knots[:-1], 1) * self.widths[:, None] / 2
        self.values = np.stack([left, middle, right], axis=1)
        self.slopes = np.stack([2 * (middle - left), right - left, 2 * (right - middle)], axis=1)
        self.slopes /= self.widths[:, None, None]


@dataclass(frozen=True, eq=False)
class Spline:
    """A function of (t, z), with one of its `coefficients` for each product of the B-splines of its `axes`."""

    axes: tuple[Axis, ...]
    coefficients: Array

    def at(self, point: Array, along: int | None = None) -> float:
        """The value at a `point`, or the slope `along` an axis."""
        rows = [axis.basis([point[k]], int(k == along)) for k, axis in enumerate(self.axes)]
        return contract(rows, self.coefficients).item()

    def gradient(self) -> Array:
        """The Bernstein coefficients of each partial derivative on each cell: (axes, 3, 3, ..., cells)."""
        count, parts = len(self.axes), []
        for along in range(count):
            rows = [(a.slopes if k == along else a.values).reshape(-1, a.size) for k, a in enumerate(self.axes)]
            part = contract(rows, self.coefficients).reshape([n for axis in self.axes for n in (axis.cells, 3)])
            part = part.transpose([*range(1, 2 * count, 2), *range(0, 2 * count, 2)])
            parts.append(part.reshape(*[3] * count, -1))
        return np.array(parts)


def contract(matrices: Sequence[Array], tensor: Array) -> Array:
    """Apply one of the `matrices` to each axis of a `tensor`."""
    for matrix in matrices:
        tensor = (tensor.reshape(len(tensor), -1).T @ matrix.T).reshape(*tensor.shape[1:], len(matrix))
    return tensor


def time_knots(points: Array) -> Array:
    """Cells that are equal in their share of time plus their share of the length of a path, `points` of (t, z)."""
    spans = np.ptp(points[:, 1:], axis=0)
    steps = np.linalg.norm(np.diff(points[:, 1:], axis=0) / np.where(spans > 0, spans, 1), axis=1)
    length = np.append(0, np.cumsum(steps))
    return _equal_in(np.linspace(0, 1, len(points)) + length / (length[-1] or 1), points[:, 0], _TIME_CELLS)


def state_knots(path: Array, ends: Array, logarithmic: bool) -> Array:
    """Even cells over the range of a `path`, and growing ones from there to the `ends` of the domain.

    On a `logarithmic` axis, they are equal in their share of the logarithm's range plus their share of the state's.
    """
    bottom, top = ends if ends[0] < ends[1] else ends + np.array([-1, 1]) * (abs(ends[0]) or 1) * _NARROWEST
    margin = max(_NARROWEST * min(top - bottom, 1 if logarithmic else np.abs(path).max() or np.inf) - np.ptp(path), 0)
    places = np.linspace(max(path.min() - margin, bottom), min(path.max() + margin, top), 200)
    shares = np.linspace(0, 1, len(places))
    if logarithmic:
        natural = np.exp(places - places[-1])
        shares = shares + (natural - natural[0]) / (1 - natural[0])
    inner = _equal_in(shares, places, _PATH_CELLS)
    below = _outward(inner[0], inner[0] - inner[1], bottom)
    above = _outward(inner[-1], inner[-1] - inner[-2], top)
    return np.concatenate([below[::-1], inner[1:-1], above])


def refined(knots: Array, cells: int) -> Array:
    """So many `cells`, graded as those between the `knots` are."""
    return _graded(np.arange(len(knots), dtype=float), knots, cells)


def equalised(knots: Array, losses: Array, first: Array) -> Array:
    """As many `knots`, moved so that the `losses` of their cells, which grow with the width cubed, are more alike.

    A share of them stays spread as the `first` knots were.
    """
    shares = np.cbrt(losses)
    if not 0 < shares.sum() < np.inf:
        return knots
    places = np.union1d(knots, first)
    places = places[np.diff(places, append=np.inf) > _SAME * np.diff(knots).min()]
    learnt = np.interp(places, knots, np.append(0, np.cumsum(shares)) / shares.sum())
    anchored = np.interp(places, first, np.linspace(0, 1, len(first)))
    return _graded(ANCHORED * anchored + (1 - ANCHORED) * learnt, np.append(knots[0], places[1:]), len(losses))


def _graded(measure: Array, knots: Array, cells: int) -> Array:
    """Cells that are equal in a `measure` of the `knots`. Their widths change smoothly, as a spline's slope needs."""
    from scipy.interpolate import PchipInterpolator

    inner = PchipInterpolator(measure, knots)(np.linspace(measure[0], measure[-1], cells + 1)[1:-1])
    return np.concatenate([knots[:1], inner, knots[-1:]])


def _equal_in(measure: Array, places: Array, cells: int) -> Array:
    return np.interp(np.linspace(measure[0], measure[-1], cells + 1), measure, places)


def _outward(start: float, step: float, end: float) -> Array:
    """Knots from `start` to `end`, after a cell of this signed width. A remainder below half of it joins that cell."""
    room = (end - start) / step
    if room < 0.5:
        return np.array([end])
    cells = np.clip(np.round(np.log1p(room * (_GROWTH - 1) / _GROWTH) / np.log(_GROWTH)), 1, _PATH_CELLS)
    growth = max(_GROWTH, room ** (1 / (cells + 1)))
    reach = np.cumsum(growth ** np.arange(cells))
    return np.array([start, *(start + (end - start) * reach[:-1] / reach[-1]), end])
