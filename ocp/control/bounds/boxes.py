"""A floor under the residual r = V_t + l + V_z f on a box of (t, z, u). Every bound of a value function rests on it.

A function lies above its multilinear interpolant, and so above its least corner, less a sag along each axis. That is
width^2/8 times the most that its second derivative can be, or width/4 times the range of its first.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....models.compiled import Array, Kernel, column, compiled
from ....models.compiled.intervals import enclose, product, regularity
from ....models.compiled.tape import CODES, Tape
from .relaxation import Regime
from .statement import tape_of

_GRAZING = 1e-6  # of a constraint's range on a box: one that is broken by no more than this gets no price there
_EXCHANGES = 3  # of the two corners that set a price; any price is valid, and the best seldom takes more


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


@compiled
def _formulas(regime: Regime) -> tuple[Kernel, Tape, Tape]:
    """The flow and the excess: as numbers, on intervals, and there with two derivatives along each axis."""
    variables, formulas = ca.vertcat(regime.point, regime.u), ca.vertcat(regime.flow, regime.excess)
    tape = tape_of(variables, formulas)
    first = ca.jacobian(column(tape.replay([ca.vertsplit(variables)], _by_absolute_values)[0]), variables)
    second = ca.horzcat(*(ca.jacobian(first[:, k], variables[k]) for k in range(variables.numel())))
    return Kernel([variables], [formulas]), tape, tape_of(variables, formulas, first, second)


def _by_absolute_values(name: str, *operands: Any) -> Any:
    """An operation on symbols. CasADi's own slopes of min and max divide by zero on intervals."""
    a, b = operands[0], operands[-1]
    if name == "const":
        return ca.SX(a)
    if name in ("fmin", "fmax"):
        return (a + b + (1 if name == "fmax" else -1) * ca.fabs(a - b)) / 2
    return ca.SX.unary(CODES[name], a) if len(operands) == 1 else ca.SX.binary(CODES[name], a, b)


def examine(regime: Regime, boxes: Boxes) -> tuple[Array, Array, Array]:
    """For each box: a floor under the residual where the path constraints hold, its least value at such a corner, and
    the axis that is best halved. Across a jump, the floor is that of plain interval arithmetic.
    """
    low, high, _, gradient, halvings = boxes
    count, widths = len(gradient), high - low
    kernel, tape, derivatives = _formulas(regime)
    outputs = enclose(derivatives, low.T, high.T, np.zeros(0))
    ranges = np.array(outputs[0]).swapaxes(1, 2)
    first, second = (np.array(ends).swapaxes(1, 2).reshape(2, len(low), -1, len(low.T)) for ends in outputs[1:])
    unbroken, unbent = regularity(tape, low.T, high.T)

    sides = np.array(list(itertools.product((False, True), repeat=len(low))))
    values = kernel(np.where(sides[:, None], high.T, low.T))[0]
    at_corners = gradient[:, *[slice(None, None, 2)] * count].reshape(count, 2**count, -1)
    at_corners = np.repeat(at_corners, len(sides) // 2**count, axis=1)
    slopes = _span(gradient)
    slop = regime.slop @ np.abs(slopes[:, 1:]).max(axis=0)
    residual = values[..., 0] + at_corners[0] + sum(at_corners[j] * values[..., j] for j in range(1, count)) - slop
    excess = np.moveaxis(values[..., count:], -1, 0)
    crossed = excess.max(axis=1) > _GRAZING * np.ptp(excess, axis=1)
    corner = np.where(((excess > 0) & crossed[:, None]).any(axis=0), np.inf, residual).min(axis=0)
    # A constraint that holds only lowers r when it is added at a price, and that lifts the corners which break it.
    prices = np.zeros(crossed.shape)
    for k, which in enumerate(crossed):
        prices[k, which] = _price(residual[:, which], excess[k][:, which])
        residual[:, which] += prices[k, which] * excess[k][:, which]

    # What multiplies each formula in r, and what multiplies each part of V's gradient.
    weights = np.concatenate([np.ones_like(slopes[:, :1]), slopes[:, 1:], [prices, prices]], axis=1)
    rates = np.concatenate([np.ones_like(ranges[:, :1]), ranges[:, 1:count]], axis=1)
    sags = np.zeros_like(widths)
    for k, width in enumerate(widths):
        bend = np.where(unbent, width**2 * _most(weights, second[:, k]), np.inf)
        turn = width * _most(_sizes(weights), np.stack([first[1, k] - first[0, k]] * 2))
        if k < count:  # Differences of Bernstein coefficients are derivatives times powers of the width.
            steps = np.diff(gradient, axis=1 + k)
            once, twice = _span(steps[1:]), _span(np.diff(steps, axis=1 + k))
            bend += 4 * width * _most(once, first[:, k, 1:count]) + 2 * _most(twice, rates)
            turn += 4 * width * _most(_sizes(once), _sizes(first[:, k, 1:count]))
            turn += 2 * _most(_sizes(twice), _sizes(rates))
        sags[k] = np.where(width > 0, np.fmin(np.fmin(np.maximum(bend, 0) / 8, turn / 4), np.inf), 0)

    curved = residual.min(axis=0) - sags.sum(axis=0)
    unbroken &= np.isfinite(curved) & np.isfinite(ranges).all(axis=(0, 1))  # A pole is a jump too.
    plain = np.fmax(ranges[0, 0] - _most(-slopes[::-1], rates) - slop, -np.inf)
    floor = np.where(unbroken, np.maximum(curved, plain), plain)
    in_turn = np.where(widths > 0, halvings, np.iinfo(halvings.dtype).max).argmin(axis=0)
    # Sags do not show how a constraint cuts a box, so there every other halving goes to the axis that has had fewest.
    guided = unbroken & ~(crossed.any(axis=0) & (halvings.sum(axis=0) % 2 == 0))
    excluded = (ranges[0, count:] > 0).any(axis=0)
    axis = np.where(guided, sags.argmax(axis=0), in_turn)
    return np.where(excluded, np.inf, floor), np.where(excluded, np.inf, corner), axis


def _price(residual: Array, excess: Array) -> Array:
    """For the corners (corners, boxes): a price, at least zero, that lifts the least of residual + price*excess."""
    price, boxes = np.zeros(excess.shape[1]), np.arange(excess.shape[1])
    for _ in range(_EXCHANGES):
        priced = residual + price * excess
        outside, inside = (np.where(side, priced, np.inf).argmin(axis=0) for side in (excess > 0, excess <= 0))
        level = (residual[inside, boxes] - residual[outside, boxes]) / (excess[outside, boxes] - excess[inside, boxes])
        price = np.where(np.isfinite(level) & (level > 0) & (excess[inside, boxes] <= 0), level, 0)
    return price


def _sizes(intervals: Array) -> Array:
    """The largest absolute value in each of some `intervals`, as an interval of its own."""
    return np.stack([np.abs(intervals).max(axis=0)] * 2)


def _span(coefficients: Array) -> Array:
    """The least and the most of each polynomial on each box: (2, polynomials, boxes)."""
    flat = coefficients.reshape(len(coefficients), -1, coefficients.shape[-1])
    return np.array([flat.min(axis=1), flat.max(axis=1)])


def _most(one: Array, other: Array) -> Array:
    """The most that the scalar product of two vectors of intervals can be."""
    return product((one[0], one[1]), (other[0], other[1]))[1].sum(axis=0)


def halves(boxes: Boxes, which: Array, axes: Array) -> Boxes:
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
