"""The proof step: from any spline V, a number below the cost of every path of a relaxation.

Along a path, the cost is V(0, x0) - V(T, x(T)) plus the integral of the residual r = V_t + l + V_x f. Branch and bound
finds a floor under r for each cell of time.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....models.compiled import Array, compiled
from ....models.compiled.intervals import enclose_smooth, product
from ....models.compiled.tape import Tape
from ....models.progress import progress
from .relaxation import Regime, Relaxation, flow_of
from .splines import Spline
from .statement import tape_of

INSTANT = 1e-11  # of a cell: how far inside its ends a formula is read, so that a switch there has a side
_TOLERANCE = 2e-4  # of the cost: what the floors may give away, together
_BATCH = 4000  # boxes at a time, which fit a processor's cache
_MOST_BOXES = 60_000  # that are halved at once, for memory's sake; the others keep the floors that they have
_MOST_WORK = 3e6  # boxes, after which the floors are taken as they are
_DEEPEST = 60  # halvings of a box


class Boxes(NamedTuple):
    """Boxes of (t, z, u) along the last axis: their ends, their time cells, the Bernstein coefficients of V's gradient
    on them, and how often each axis has been halved.
    """

    low: Array
    high: Array
    cell: Array
    gradient: Array
    halvings: Array

    def picked(self, which: Any) -> Boxes:
        return Boxes(*(part[..., which] for part in self))


def proven_bound(relaxation: Relaxation, value: Spline, deadline: float = np.inf) -> float:
    """A number below the cost of every path of the `relaxation`, whatever the `value` function is.

    It is lower if the `deadline` cuts the search short, and minus infinity if the residual has no floor.
    """
    clock = value.axes[0]
    tolerance = _TOLERANCE * relaxation.size / clock.widths.sum()
    least, floors = np.full((2, clock.cells), np.inf)  # of the residual at corners, and of the closed boxes' floors
    open_ = {regime: _cells(regime, value) for regime in relaxation.regimes}
    work = 0
    for depth in range(_DEEPEST + 1):
        found = {}
        for regime, boxes in open_.items():
            work += len(boxes.cell)
            batches = [boxes.picked(slice(k, k + _BATCH)) for k in range(0, len(boxes.cell), _BATCH)]
            floor, corner, axis = map(np.concatenate, zip(*(_examine(regime, b) for b in batches), strict=True))
            np.fmin.at(least, boxes.cell, corner)
            found[regime] = boxes, floor, axis
        progress(f"Bound: checking the value function, {work} boxes")
        last = depth == _DEEPEST or work > _MOST_WORK or time.perf_counter() > deadline
        open_ = {}
        for regime, (boxes, floor, axis) in found.items():
            doubt = np.where(floor == np.inf, 0, least[boxes.cell] - floor)
            halved = (doubt > tolerance) & (not last)
            halved[np.argsort(-doubt)[_MOST_BOXES:]] = False
            np.minimum.at(floors, boxes.cell[~halved], floor[~halved])
            if halved.any():
                open_[regime] = _halves(boxes, halved, axis)
        if not open_:
            break
    highest_end = value.coefficients[-1].max()  # B-splines are at least zero, and sum to one.
    bound = relaxation.offset + value.at(relaxation.origin) - highest_end + floors @ clock.widths
    return -np.inf if np.isnan(bound) else float(min(bound, relaxation.ceiling))


@compiled
def _derivatives(regime: Regime) -> Tape:
    """The excess, the flow, and along each axis the flow's first and its second derivative."""
    variables = ca.vertcat(regime.point, regime.u)
    first = ca.jacobian(regime.flow, variables)
    second = ca.horzcat(*(ca.jacobian(first[:, k], variables[k]) for k in range(variables.numel())))
    return tape_of(variables, regime.excess, regime.flow, first, second)


def _cells(regime: Regime, value: Spline) -> Boxes:
    """Every cell of the spline, with every box of the controls."""
    index = np.indices([*(axis.cells for axis in value.axes), regime.boxes.shape[1]]).reshape(len(value.axes) + 1, -1)
    low, high = (
        np.vstack(
            [*(axis.knots[index[k] + side] for k, axis in enumerate(value.axes)), regime.boxes[side, index[-1]].T]
        )
        for side in (0, 1)
    )
    gradient = np.repeat(value.gradient(), regime.boxes.shape[1], axis=-1)
    margin = np.maximum(INSTANT * (high[0] - low[0]), 4 * np.spacing(np.abs(high[0]) + np.abs(low[0])))
    low[0] += margin
    high[0] -= margin
    return Boxes(low, high, index[0], gradient, np.zeros(low.shape, np.int8))


def _examine(regime: Regime, boxes: Boxes) -> tuple[Array, Array, Array]:
    """For each box: a floor under the residual, its least value at a corner, and the axis that is best halved.

    The floor is the least corner less width^2/8 times the most that r'' can be along each axis. Across a kink or a
    jump that does not hold, and the floor is that of plain interval arithmetic.
    """
    low, high, _, gradient, halvings = boxes
    count, widths = len(gradient), high - low
    outputs, smooth = enclose_smooth(_derivatives(regime), low.T, high.T)
    excess = outputs[0][0].T
    flow, first, second = (np.array(ends).swapaxes(1, 2).reshape(2, -1, count, len(low.T)) for ends in outputs[1:])
    flow, slopes = flow[:, 0], _span(gradient)
    rates = np.concatenate([np.ones_like(flow[:, :1]), flow[:, 1:]], axis=1)  # with that of time

    sags = np.empty_like(widths)
    for k, width in enumerate(widths):
        bend = second[1, k, 0] + _most(slopes[:, 1:], second[:, k, 1:])
        bend = np.where(width > 0, width**2 * bend, 0)
        if k < count:  # Differences of Bernstein coefficients are derivatives times powers of the width.
            steps = np.diff(gradient, axis=1 + k)
            bend += 4 * width * _most(_span(steps[1:]), first[:, k, 1:])
            bend += 2 * _most(_span(np.diff(steps, axis=1 + k)), rates)
        sags[k] = np.maximum(bend, 0) / 8

    sides = np.array(list(itertools.product((False, True), repeat=len(low))))
    corners = np.where(sides[:, None], high.T, low.T)
    values = flow_of(regime)(corners[..., :count], corners[..., count:])[0]
    values = values.reshape(2**count, -1, *values.shape[1:])
    at_corners = gradient[:, *[slice(None, None, 2)] * count].reshape(count, 2**count, 1, -1)
    residual = values[..., 0] + at_corners[0] + sum(at_corners[j] * values[..., j] for j in range(1, count))
    slop = regime.slop @ np.abs(slopes[:, 1:]).max(axis=0)
    corner = residual.min(axis=(0, 1)) - slop

    curved = corner - sags.sum(axis=0)
    smooth &= np.isfinite(curved)
    plain = np.fmax(flow[0, 0] - _most(-slopes[::-1], rates) - slop, -np.inf)
    floor = np.where(smooth, np.maximum(curved, plain), plain)
    axis = np.where(smooth, sags.argmax(axis=0), np.where(widths > 0, halvings, _DEEPEST + 1).argmin(axis=0))
    excluded = (excess > 0).any(axis=0)
    return np.where(excluded, np.inf, floor), np.where(excluded, np.inf, corner), axis


def _span(coefficients: Array) -> Array:
    """The least and the most of each polynomial on each box: (2, polynomials, boxes)."""
    flat = coefficients.reshape(len(coefficients), -1, coefficients.shape[-1])
    return np.array([flat.min(axis=1), flat.max(axis=1)])


def _most(one: Array, other: Array) -> Array:
    """The most that the scalar product of two vectors of intervals can be."""
    return product((one[0], one[1]), (other[0], other[1]))[1].sum(axis=0)


def _halves(boxes: Boxes, which: Array, axes: Array) -> Boxes:
    """Both halves of the boxes `which`, each along its own of the `axes`. De Casteljau's rule gives the gradients."""
    parts: list[Sequence[Array]] = []
    for k in np.unique(axes[which]):
        low, high, cell, gradient, halvings = boxes.picked(which & (axes == k))
        halvings[k] += 1
        middle_low, middle_high, left, right = low.copy(), high.copy(), gradient, gradient
        middle_low[k] = middle_high[k] = (low[k] + high[k]) / 2
        if k < len(gradient):
            a, b, c = np.moveaxis(gradient, 1 + k, 0)
            centre = (a + 2 * b + c) / 4
            left, right = np.stack([a, (a + b) / 2, centre], 1 + k), np.stack([centre, (b + c) / 2, c], 1 + k)
        parts += [(low, middle_high, cell, left, halvings), (middle_low, high, cell, right, halvings)]
    return Boxes(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
