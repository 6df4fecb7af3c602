"""A unit for each variable, from the problem's own numbers, so that the solvers see one problem in any units."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...models.compiled import Array
from ...models.scales import power_of_two

_WIDEST = 256  # a unit lies between 2 to the power of minus and plus this
_FELT = 0.25  # a function feels a move that changes it by this share of its terms
_WIDER = 1e3  # the width between two bounds is the unit, unless a move this many times smaller is felt
_AHEAD, _FEW = 5, 100  # halvings in one call, where the directions have so few entries that the call is the cost
_KEPT = 40  # variables, beyond which to try the moves of a search again takes nearly as long as the search
_ROUNDS = 3  # a variable that matters only beside others is measured once these have moved


Functions = Callable[[Array], list[Array]]


class _Probes(NamedTuple):
    """Moves that a search tried, a row for each, and all that it learned from them."""

    starts: Array
    ends: Array
    uses: Array  # the functions that use the moved variable
    judges: Array  # those of them that have a size at the start
    felt: Array


class _Found:
    """The units of a search, and the moves behind them."""

    def __init__(self, setting: Array, tried: list[_Probes], units: Array) -> None:
        self.setting, self.units = setting, units
        self._probes = probes = _Probes(*map(np.concatenate, zip(*tried, strict=True)))
        self._points, places = np.unique(np.vstack([probes.starts, probes.ends]), axis=0, return_inverse=True)
        self._starts, self._ends = places.reshape(2, -1)

    def holds(self, functions: Functions) -> bool:
        """Whether these functions feel the same moves."""
        (values, sizes), probes = functions(self._points), self._probes
        changes, sizes = values[self._ends] - values[self._starts], sizes[self._starts]
        judges = _judges(probes.uses, sizes)
        return bool((judges == probes.judges).all() and (_felt(judges, changes, sizes) == probes.felt).all())


class Gauge:
    """Finds the units of the problems of one structure. `uses` (variables, functions) says which function uses which.

    A search is decided by its bounds, its start and whether each move that it tries is felt. So the last search is
    kept, and its moves are tried on the next problem in one call. If all are felt as before, a new search would go the
    same way to the same units: they never depend on what was solved earlier.
    """

    def __init__(self, uses: Array) -> None:
        self._uses = uses
        self._last: _Found | None = None

    def units(self, functions: Functions, low: Array, high: Array, start: Array) -> Array:
        """How far each variable must move from `start` for half of the functions that use it to feel it.

        `functions` gives the values and the gross sizes at many points. The units are powers of two, so scaling by
        them is exact.
        """
        setting = np.array([low, high, start])
        if self._last and np.array_equal(self._last.setting, setting) and self._last.holds(functions):
            return self._last.units.copy()
        search = _Search(functions, self._uses, low, high)
        units = search.units(start)
        self._last = _Found(setting, search.tried, units.copy()) if search.tried else None
        return units


class _Search:
    def __init__(self, functions: Functions, uses: Array, low: Array, high: Array) -> None:
        self.functions, self.uses, self.low, self.high = functions, uses, low, high
        self.tried: list[_Probes] = []

    def units(self, start: Array) -> Array:
        low, high = self.low, self.high
        width = np.where(high > low, high - low, np.inf)
        bounded, moves = np.isfinite(width), self._moves(start)
        # Bounds may be far wider than the problem, and the start midway between them. Seen from zero, that shows.
        if ((origin := np.where(bounded, np.clip(0, low, high), start)) != start).any():
            moves = np.fmin(moves, self._moves(origin))
        own = np.where(start != 0, np.abs(start), np.nan)
        return power_of_two(np.where(bounded, np.fmin(width, _WIDER * moves), np.fmax(moves, own)))

    def _moves(self, start: Array) -> Array:
        low, high = self.low, self.high
        way = np.where(high - start >= start - low, 1.0, -1.0)
        moves, point = np.full(len(start), np.nan), start
        for _ in range(_ROUNDS):
            if not len(open_ := np.flatnonzero(np.isnan(moves) & (high > low))):
                break
            moves[open_] = self._least_felt(self.uses[open_], point, np.eye(len(start))[open_] * way)
            reach = (high - low) / 2
            # One that nothing has felt moves too, unless others have just been measured, which may be all it needs.
            idle = np.where(np.isfinite(reach) & np.isnan(moves[open_]).all(), reach, 0)
            point = start + way * np.where(np.isnan(moves), idle, np.minimum(moves, reach))
        return moves

    def _least_felt(self, uses: Array, point: Array, directions: Array) -> Array:
        """By bisection on the exponent; NaN where no move is felt, or every one is."""
        values, sizes = self.functions(point)
        judges, starts = _judges(uses, sizes), np.broadcast_to(point, directions.shape)
        exponent, step = np.zeros(len(directions)), _WIDEST / 2
        ahead, each = _AHEAD if directions.size <= _FEW else 1, np.arange(len(directions))
        while step >= 0.5:
            # Every exponent that the next few halvings could ask for is tried in one call.
            levels = min(ahead, int(np.log2(4 * step)))
            middle = 2 ** (levels - 1) - 1
            tried = exponent + (np.arange(2 * middle + 1) - middle)[:, None] * (4 * step / 2**levels)
            ends = point + 2.0 ** tried[..., None] * directions
            felt = _felt(judges, self.functions(ends)[0] - values, sizes)
            place = np.full(len(each), middle)
            for level in reversed(range(levels)):
                if len(point) <= _KEPT:
                    self.tried.append(_Probes(starts, ends[place, each], uses, judges, felt[place, each]))
                way = np.where(felt[place, each], -1, 1)
                exponent, step, place = exponent + way * step, step / 2, place + way * (2**level // 2)
            if not judges.any():
                break
        return np.where(judges.any(axis=1) & (np.abs(exponent) < _WIDEST - 1), 2.0**exponent / _FELT, np.nan)


def _judges(uses: Array, sizes: Array) -> Array:
    return uses & (sizes > 0) & np.isfinite(sizes)


def _felt(judges: Array, changes: Array, sizes: Array) -> Array:
    """Whether half of the judges feel each move."""
    return 2 * (judges & ~(np.abs(changes) < _FELT * sizes)).sum(axis=-1) >= judges.sum(axis=-1)
