"""A unit for each variable, from the problem's own numbers, so that the solvers see one problem in any units."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...models.compiled import Array
from ...models.scales import power_of_two

_WIDEST = 256  # a unit lies between 2 to the power of minus and plus this
_FELT = 0.25  # a function feels a move that changes it by this share of its terms
_WIDER = 1e3  # the width between two bounds is the unit, unless a move this many times smaller is felt
_AHEAD, _FEW = 5, 100  # halvings in one call, where the directions have so few entries that the call is the cost
_ROUNDS = 3  # a variable that matters only beside others is measured once these have moved


def find_units(functions: Callable[[Array], list[Array]], uses: Array, low: Array, high: Array, start: Array) -> Array:
    """How far each variable must move from `start` for half of the functions that use it to feel it.

    `functions` gives the values and the gross sizes of some functions at many points, and `uses` (variables, functions)
    says which uses which. The units are powers of two, so scaling by them is exact.
    """
    width = np.where(high > low, high - low, np.inf)
    bounded, moves = np.isfinite(width), _moves(functions, uses, low, high, start)
    # Bounds may be far wider than the problem, and the start midway between them. Seen from zero, that shows.
    if ((origin := np.where(bounded, np.clip(0, low, high), start)) != start).any():
        moves = np.fmin(moves, _moves(functions, uses, low, high, origin))
    own = np.where(start != 0, np.abs(start), np.nan)
    return power_of_two(np.where(bounded, np.fmin(width, _WIDER * moves), np.fmax(moves, own)))


def _moves(functions: Callable[[Array], list[Array]], uses: Array, low: Array, high: Array, start: Array) -> Array:
    way = np.where(high - start >= start - low, 1.0, -1.0)
    moves, point = np.full(len(start), np.nan), start
    for _ in range(_ROUNDS):
        if not len(open_ := np.flatnonzero(np.isnan(moves) & (high > low))):
            break
        moves[open_] = _least_felt(functions, uses[open_], point, np.eye(len(start))[open_] * way)
        reach = (high - low) / 2
        # One that nothing has felt moves too, unless others have just been measured, which may be all that it needs.
        idle = np.where(np.isfinite(reach) & np.isnan(moves[open_]).all(), reach, 0)
        point = start + way * np.where(np.isnan(moves), idle, np.minimum(moves, reach))
    return moves


def _least_felt(functions: Callable[[Array], list[Array]], uses: Array, point: Array, directions: Array) -> Array:
    """By bisection on the exponent; NaN where no move is felt, or every one is."""
    values, sizes = functions(point)
    judges = uses & (sizes > 0) & np.isfinite(sizes)
    exponent, step = np.zeros(len(directions)), _WIDEST / 2
    ahead, each = _AHEAD if directions.size <= _FEW else 1, np.arange(len(directions))
    while step >= 0.5 and judges.any():
        # Every exponent that the next few halvings could ask for is tried in one call.
        levels = min(ahead, int(np.log2(4 * step)))
        middle = 2 ** (levels - 1) - 1
        tried = exponent + (np.arange(2 * middle + 1) - middle)[:, None] * (4 * step / 2**levels)
        there = functions(point + 2.0 ** tried[..., None] * directions)[0]
        felt = 2 * (judges & ~(np.abs(there - values) < _FELT * sizes)).sum(axis=2) >= judges.sum(axis=1)
        place = np.full(len(each), middle)
        for level in reversed(range(levels)):
            way = np.where(felt[place, each], -1, 1)
            exponent, step, place = exponent + way * step, step / 2, place + way * (2**level // 2)
    return np.where(judges.any(axis=1) & (np.abs(exponent) < _WIDEST - 1), 2.0**exponent / _FELT, np.nan)
