"""The Hamilton-Jacobi bound: fit a value function, prove what it is worth, and go finer while there is time."""

from __future__ import annotations

import bisect
import itertools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....models.compiled import Array, Kernel, compiled
from ..bolza import Bolza
from ..plan import Policy
from .relaxation import Regime, Relaxation, flow_of
from .residual import proven_bound
from .rows import numbers_held, row_count
from .splines import ANCHORED, Axis, Spline, equalised, refined
from .statement import NoBound
from .subsolution import Fit, subsolution

# Of the relaxation's cells on each axis. The first rounds are quick: they move the knots and time the machine.
_FINENESS = (0.55, 0.55, 0.7, 0.9)
_GROWTH = 1.3  # from one round to the next after those, which takes about five times as long
_STEP = 1.02  # between the finenesses that a plan compares
_FEWEST_CELLS = 3  # on an axis: with fewer, no third derivative shows where more are needed
_SHIFT = 1.25  # the most by which one round changes an axis's share of the cells
_PLANNED = 0.85  # of the time left: what the last round is planned to take, since a fit cut short is of little use
_LASTS = 2  # rounds as fine as time and memory allow: if one ends early, the next has better knots
_ROW_WORK = 3000  # operations of a Cholesky factor that take as long as one row does in an iteration
_PROOF_SHARE = 0.3  # of the time left: the most that is kept for the proof step
_MOST_NUMBERS = 8e7  # that a round may hold: 640 MB
_STEPS = 400  # of the feedback policy


class Round(NamedTuple):
    """A proven `bound`, from a `value` function of the `relaxation` at that round's prices."""

    bound: float
    value: Spline
    relaxation: Relaxation


class _Grid:
    """The `knots` that grade each axis of a relaxation, and the number of `cells` that it has at a fineness of 1."""

    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation, self.knots = relaxation, list(relaxation.knots)
        self.cells = np.array([len(knots) - 1.0 for knots in self.knots])
        self.shifts = np.zeros(len(self.knots))  # of the logarithms of those numbers

    def axes(self, fineness: float) -> tuple[Axis, ...]:
        """A break takes the place of a knot that is near it."""
        counts = np.maximum(np.round(fineness * self.cells * np.exp(self.shifts)), _FEWEST_CELLS).astype(int)
        times, *states = map(refined, self.knots, counts)
        breaks, widths = self.relaxation.breaks, np.diff(times)
        distances = np.abs(times[1:-1, None] - breaks).min(axis=1, initial=np.inf)
        apart = distances > np.minimum(widths[1:], widths[:-1]) / 3
        times = np.unique(np.concatenate([times[[0, -1]], times[1:-1][apart], breaks]))
        return Axis(times, breaks), *map(Axis, states)

    def learn(self, fit: Fit) -> None:
        """Move knots along each axis, and cells between the axes, to where the `fit` lost most."""
        self.knots = list(map(equalised, (axis.knots for axis in fit.value.axes), fit.losses, self.relaxation.knots))
        logarithms = np.log([np.cbrt(losses).mean() ** 3 * len(losses) for losses in fit.losses])
        if np.isfinite(logarithms).all():
            # A loss falls with the square of the cells. This goes half of the way to equal losses.
            shifts = np.clip((logarithms - logarithms.mean()) / 4, -np.log(_SHIFT), np.log(_SHIFT))
            self.shifts = (1 - ANCHORED) * (self.shifts + shifts - shifts.mean())

    def work(self, fineness: float) -> float:
        """In proportion to the time of a round, whose iterations grow with its `fineness`; infinite if too large."""
        axes = self.axes(fineness)
        if numbers_held(self.relaxation, axes, fineness) > _MOST_NUMBERS:
            return np.inf
        layer = math.prod(axis.size for axis in axes[1:])
        return fineness * (_ROW_WORK * row_count(self.relaxation, axes, fineness) + 4 * axes[0].size * layer**3)

    def finest(self, least: float, most: float, work: float) -> float:
        """The highest fineness from `least` to `most` that needs no more than this `work`; zero if there is none."""
        ladder = [most / _STEP**k for k in range(int(np.log(most / least) / np.log(_STEP)) + 1)]
        found = bisect.bisect_left(ladder, True, key=lambda fineness: self.work(fineness) < work)
        return ladder[found] if found < len(ladder) else 0.0


def rounds(relaxation: Relaxation, deadline: float) -> Iterator[Round]:
    """Proven bounds on a `relaxation`, on ever better splines up to the `deadline`.

    The first is V = 0. With an infinite deadline there are a fixed few, and the clock has no say in them.
    """
    grid, fineness, proving = _Grid(relaxation), _FINENESS[0], 0.0
    last, lasts = False, 0
    if grid.work(fineness) == np.inf:
        raise NoBound("the value function would need too much memory for so many controls and changes of schedule")
    axes = grid.axes(0)
    nothing = Spline(axes, np.zeros([axis.size for axis in axes]))
    yield Round(proven_bound(relaxation, nothing, depth=0), nothing, relaxation)
    for done in itertools.count(1):
        began, work = time.perf_counter(), grid.work(fineness)
        kept = min(2 * proving or np.inf, _PROOF_SHARE * (deadline - began)) if deadline < np.inf else 0.0
        fit = subsolution(relaxation, grid.axes(fineness), fineness, deadline - kept, last)
        fitted, relaxation = time.perf_counter(), relaxation.repriced(fit.rises)
        bound = proven_bound(relaxation, fit.value, fineness, deadline)
        proving, pace = time.perf_counter() - fitted, work / (time.perf_counter() - began)
        yield Round(bound, fit.value, relaxation)
        if (lasts := lasts + last) == _LASTS or (deadline == np.inf and done == len(_FINENESS)):
            return
        grid.learn(fit)
        affordable = _PLANNED * (deadline - time.perf_counter()) * pace
        wanted = _FINENESS[done] if done < len(_FINENESS) else fineness * _GROWTH
        # If no clearly finer round could follow the next, that is the last and takes all the time.
        finest = grid.finest(fineness / _GROWTH, wanted * _GROWTH, affordable)
        last = deadline < np.inf and done > 1 and finest < wanted * _GROWTH
        if not (fineness := finest if last else min(finest, wanted)):
            return


def feedback_policy(relaxation: Relaxation, value: Spline, form: Bolza) -> Policy:
    """The policy for a `form` that at each moment takes the level of the `relaxation` which is best by `value`."""
    windows = form.windows or _STEPS
    parts = -(-_STEPS // windows)
    step = form.horizon / (windows * parts)
    low, high = np.array([axis.knots[[0, -1]] for axis in value.axes]).T
    point, chosen = relaxation.origin.copy(), []
    choices = [(regime, regime.levels(1)) for regime in relaxation.regimes]
    for _ in range(windows * parts):
        weights = np.array([1, *(value.at(point, k) for k in range(1, len(point)))])
        flows = np.vstack([flow_of(regime)(point, levels)[0] for regime, levels in choices])
        controls = np.vstack([_controls(regime)(point, levels)[0] for regime, levels in choices])
        best = np.nan_to_num(flows @ weights, nan=np.inf).argmin()
        chosen.append(controls[best])
        point = np.clip(point + step * np.append(1, flows[best, 1:]), low, high)
    values: Array = np.clip(chosen, form.controls.low, form.controls.high).reshape(windows, parts, -1).mean(axis=1)
    return Policy.steps(np.linspace(low[0], high[0], windows + 1), values)


@compiled
def _controls(regime: Regime) -> Kernel:
    return Kernel([regime.point, regime.u], [regime.controls])
