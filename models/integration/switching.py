"""One run of a model that switches: locate the crossings of surfaces, fire events, and slide as Filippov defined it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import numpy as np

from ..compiled import Array
from ..errors import SolveError
from .curves import Curve, lobatto, spread
from .stepper import FIT
from .surfaces import Firing, Hybrid, Log, Moment

MAX_MOMENTS = 20_000
_CASCADE = 100  # rounds of switching at one instant
_RECENT = 100  # moments, whose pace shows whether the end can still be reached
_SHRINKING, _ACCUMULATED = 4, 1e-4  # so many ever shorter gaps, down to this share of the first, have a limit
_NOISE = 100  # times the integrator's tolerance: how far past a surface a path must be, to have crossed it
_SAMPLES = np.linspace(0, 1, 33)
_PER_RUN = 500  # samples at least, since a surface may move while the state hardly does
_INSTANT = 1e-12  # of the run


class Switching:
    """`sides` holds 1, 0 or -1 for each surface. On one along which the path is `sliding`, it is the side last seen."""

    def __init__(self, hybrid: Hybrid, due: Mapping[int, list[int]]) -> None:
        self.hybrid, self.stepper, self.due = hybrid, hybrid.stepper, due
        self.log = Log(hybrid.surfaces)
        self.sides, self.sliding = np.full(len(hybrid.surfaces), np.nan), np.zeros(len(hybrid.surfaces), bool)
        self._gaps = self.sides.copy()  # as last seen
        self._held: list[Array] = []  # each event's condition, as last seen
        self._fired: list[Firing] = []
        self._times: dict[tuple[int, bytes], list[float]] = {}  # of each event's firings
        self._touching: set[int] = set()
        self._ahead = self.stepper.span / 4

    def cross(self, segment: int, state: Array) -> tuple[Array, Array]:
        """The cuts and values of the segment that the stepper has entered."""
        left, right = self.stepper.rhs.inputs[2]
        length, instant = right - left, _INSTANT * self.stepper.span
        state = self._arrive(segment, state)
        cuts, pieces, now = [np.zeros(1)], list[Array](), 0.0
        while length - now > instant or not pieces:
            until = length if now + 1.5 * self._ahead > length else now + self._ahead
            ends, values = self._run(now, until, state)
            curve, until = Curve(ends, FIT @ values), ends[-1]
            stop, crossed = self._first_crossing(curve)
            if crossed and stop < until - instant:
                last = curve.piece(stop - instant)
                ends = np.append(ends[: last + 1], stop)
                still = np.ptp(values[last], axis=0) == 0
                cut = curve(spread(ends[-2:], lobatto(len(FIT) - 1)), near=ends[-2:].mean())
                values = np.concatenate([values[:last], np.where(still, values[last], cut)])
            if stop - now > instant or (not crossed and not pieces):
                cuts.append(ends[1:])
                pieces.append(values)
                state, self._ahead, now = values[-1, -1].copy(), max(2 * (stop - now), self._ahead / 4), stop
            self._gaps = self._look(now, state)[0]
            if crossed and (length - now > instant or not pieces):
                state = self._switch(now, state, crossed)
        return np.concatenate(cuts), np.concatenate(pieces)

    def _arguments(self, elapsed: Any, state: Array, sides: Array | None = None) -> list[Any]:
        return [
            np.asarray(elapsed)[..., None],
            state,
            *self.stepper.rhs.inputs[2:5],
            self.sides if sides is None else sides,
        ]

    def _look(self, elapsed: Any, state: Array) -> tuple[Array, Array]:
        """The gap of each surface, and how large one must be to stand out from the integrator's error."""
        one, other = self.hybrid.quantities(*self._arguments(elapsed, state))
        return one - other, _NOISE * self.stepper.tolerance * np.minimum(np.abs(one), np.abs(other))

    def _motion(self, elapsed: Any, state: Array, sides: Array) -> tuple[Array, Array, Array]:
        """The slope, how fast each gap grows, and the weight of the upper side of each surface that is slid along."""
        along = np.flatnonzero(self.sliding)
        variants = np.tile(np.where(self.sliding, -1, sides), (len(along) + 1, 1))
        variants[np.arange(len(along)) + 1, along] = 1
        slope, parting = self.hybrid.motion(
            *self._arguments(np.asarray(elapsed)[..., None], state[..., None, :], variants)
        )
        pulls = (parting[..., 1:, :] - parting[..., :1, :])[..., along].swapaxes(-1, -2)
        weights = _solve_each(pulls, -parting[..., 0, along])
        mixed = (
            v[..., 0, :] + (weights[..., None] * (v[..., 1:, :] - v[..., :1, :])).sum(axis=-2) for v in (slope, parting)
        )
        return next(mixed), next(mixed), weights

    def _run(self, since: float, until: float, state: Array) -> tuple[Array, Array]:
        stepper = self.stepper
        elapsed, point, *_, sides = stepper.rhs.inputs
        stepper.instead = (lambda: self._motion(elapsed[0], point, self.sides)[0]) if self.sliding.any() else None
        try:
            sides[:] = self.sides
            return stepper.run(since, until, state)
        except SolveError:
            # Held sides may lead, beyond a surface, to where the formulas are undefined or blow up.
            if until - since > 1e-3 * stepper.span:
                self._ahead = (until - since) / 4
                return self._run(since, since + self._ahead, state)
            sides[:] = np.nan
            return stepper.run(since, until, state)

    def _margins(self, curve: Curve, times: Array) -> tuple[Array, Array, Array]:
        """(times, surfaces): positive while the side is right; the noise in that; and the side to go to."""
        states = curve(times)
        gaps, noise = self._look(times, states)
        margins = np.where(self.sides == 0, -np.abs(gaps), self.sides * gaps)
        noise = np.where(noise > 0, noise, 1e-3 * _NOISE * self.stepper.tolerance * np.nanmax(np.abs(gaps), axis=0))
        heading = np.sign(gaps)
        if self.sliding.any():
            weights = self._motion(times, states, self.sides)[2]
            margins[:, self.sliding], heading[:, self.sliding] = (
                np.minimum(weights, 1 - weights),
                np.sign(weights - 0.5),
            )
            noise[:, self.sliding] = _NOISE * self.stepper.tolerance
        return margins, noise, heading

    def _first_crossing(self, curve: Curve) -> tuple[float, dict[int, float]]:
        """The first time at which a side turns wrong, with each such surface's new side; else the end, with none."""
        start, stop = curve.breaks[[0, -1]]
        if not len(self.sides):
            return stop, {}
        even = np.linspace(start, stop, 2 + int(_PER_RUN * (stop - start) / self.stepper.span))
        times = np.unique(np.append(spread(curve.breaks, _SAMPLES), even))
        margins, noise, heading = self._margins(curve, times)
        if len(dips := _dips(times, margins)):
            margins, noise, heading = self._margins(curve, times := np.unique(np.append(times, dips)))
        # Sliding may have left the path a little off the surface.
        slack = np.where(self.sliding, 0, 2 * np.clip(-margins[0], 0, 1e3 * noise.max(axis=0)))
        wrong = margins < -(noise + slack)
        wrong[0] = False
        if not wrong.any():
            return stop, {}
        row = int(wrong.any(axis=1).argmax())
        roots = {
            int(k): self._root(curve, int(k), times[: row + 1], margins[: row + 1, k])
            for k in np.flatnonzero(wrong[row])
        }
        first = min(roots.values())
        return first, {
            k: heading[row, k] for k, root in roots.items() if root - first <= 10 * _INSTANT * self.stepper.span
        }

    def _root(self, curve: Curve, k: int, times: Array, margins: Array) -> float:
        """The last time at which a margin falls through zero, by ever finer samples and then a secant."""
        for rounds_left in range(3, -1, -1):
            right = np.flatnonzero(margins[:-1] > 0 if self.sides[k] else margins[:-1] == 0)
            low = right[-1] if len(right) else 0
            (early, late), (above, below) = times[low : low + 2], margins[low : low + 2]
            if rounds_left:
                times = early + (late - early) * _SAMPLES
                margins = self._margins(curve, times)[0][:, k]
        return float(early + (late - early) * np.clip(above / (above - below), 0, 1) if above > 0 else early)

    def _arrive(self, segment: int, state: Array) -> Array:
        """At a breakpoint the inputs may have jumped, and events may be due."""
        self._touching = set()
        self._notice_jumps(0.0, state)
        if segment == 0:
            true = self.hybrid.conditions(*self._arguments(0.0, state))
            self._held = [
                (now != 0) & (not event.at_start) for event, now in zip(self.hybrid.events, true, strict=True)
            ]
        for event in self.due.get(segment, ()):
            state = self._apply(Firing(event, np.ones(1, bool)), 0.0, state)
        return self._settle(0.0, state, None, {})

    def _switch(self, elapsed: float, state: Array, crossed: dict[int, float]) -> Array:
        """The path is on these surfaces for an instant, and then on their other sides."""
        ending = [k for k in crossed if self.sliding[k]]
        self.sides[ending], self.sliding[ending] = [crossed[k] for k in ending], False
        heading = {k: side for k, side in crossed.items() if k not in ending}
        self.sides[list(heading)], self._touching = 0, set(heading)
        return self._settle(elapsed, state, next(iter(crossed)), heading)

    def _settle(self, elapsed: float, state: Array, root: int | None, heading: dict[int, float]) -> Array:
        """Fire events and choose sides until the path can go on, and log what came of it."""
        for _ in range(_CASCADE):
            fired, sides = len(self._fired), self.sides.copy()
            state = self._fire(elapsed, state)
            for k in sorted(self._touching) if len(self._fired) == fired else ():
                self._choose(k, elapsed, state, heading.pop(k, None))
            if len(self._fired) == fired and (self.sides == sides).all():
                break
        else:
            self._give_up(elapsed, self._fired, self._touching)
        moments, time = self.log.moments, float(self.stepper.rhs.inputs[2][0] + elapsed)
        same = moments and (moments[-1].sides == self.sides).all() and (moments[-1].sliding == self.sliding).all()
        if self._fired or root is not None or not same:
            moments.append(Moment(time, root, self.sides.copy(), self.sliding.copy(), tuple(self._fired)))
        for firing in self._fired:
            times = self._times.setdefault((firing.event, firing.groups.tobytes()), [])
            times.append(time)
            gaps = np.diff(times[-_SHRINKING - 1 :])
            if (
                len(gaps) == _SHRINKING
                and (np.diff(gaps) < 0).all()
                and gaps[-1] < _ACCUMULATED * (times[1] - times[0])
            ):
                self._give_up(elapsed, [f for moment in moments[-_SHRINKING:] for f in moment.firings], ())
        self._fired, recent = [], moments[-_RECENT:]
        hopeless = len(recent) == _RECENT and (time - recent[0].time) / _RECENT < self.stepper.span / (
            1e3 * MAX_MOMENTS
        )
        if hopeless or len(moments) > MAX_MOMENTS:
            self._give_up(
                elapsed, [f for m in recent for f in m.firings], {m.root for m in recent if m.root is not None}
            )
        return state

    def _choose(self, k: int, elapsed: float, state: Array, heading: float | None) -> None:
        """The side of a surface on which the path lies. If both sides lead back to it, the path slides."""

        def parting(side: float) -> float:
            return float(
                self._motion(elapsed, state, np.where(np.arange(len(self.sides)) == k, side, self.sides))[1][k]
            )

        if self.sliding[k]:
            return
        if (side := self.sides[k]) == 0:
            self.sides[k] = heading or np.nan_to_num(np.sign(parting(0)))
        elif side * parting(side) < 0:
            self.sliding[k] = side * parting(-side) > 0
            self.sides[k] = side if self.sliding[k] else -side

    def _fire(self, elapsed: float, state: Array) -> Array:
        """The first event whose condition has turned true."""
        true = [now != 0 for now in self.hybrid.conditions(*self._arguments(elapsed, state))]
        self._held = [held & now for held, now in zip(self._held, true, strict=True)]
        for event, (held, now) in enumerate(zip(self._held, true, strict=True)):
            if (now & ~held).any():
                self._held[event] = now
                return self._apply(Firing(event, now & ~held), elapsed, state)
        return state

    def _apply(self, firing: Firing, elapsed: float, state: Array) -> Array:
        after = self.hybrid.resets[firing.event](*self._arguments(elapsed, state), firing.groups)[0]
        if not np.isfinite(after).all():
            name, time = self.hybrid.events[firing.event].name, self.stepper.rhs.inputs[2][0] + elapsed
            raise SolveError(f"The simulation stops: the event '{name}' sets a state to no number at t = {time:.6g}.")
        self._fired.append(firing)
        state = np.concatenate([after, state[len(after) :]])
        self._notice_jumps(elapsed, state)
        return state

    def _notice_jumps(self, elapsed: float, state: Array) -> None:
        """A surface whose gap has jumped takes its true side. One surface may read another, so this goes round."""
        for _ in range(_CASCADE):
            gaps, noise = self._look(elapsed, state)
            gaps = np.nan_to_num(gaps)
            if not (jumped := ~(np.abs(gaps - self._gaps) <= noise)).any():
                return
            self.sides[jumped], self.sliding[jumped] = (
                np.where(np.abs(gaps) <= 1e-3 * noise, 0, np.sign(gaps))[jumped],
                False,
            )
            self._touching = {k for k in self._touching if not jumped[k]} | set(
                np.flatnonzero(self.sides == 0).tolist()
            )
            self._gaps = gaps

    def _give_up(self, elapsed: float, firings: Iterable[Firing], surfaces: Iterable[int]) -> NoReturn:
        names = list({f"'{self.hybrid.events[firing.event].name}'": None for firing in firings})
        pairs = list({"{} and {}".format(*self.log.surfaces[k][0]): None for k in surfaces})
        what = f"the events {', '.join(names)} fire" if names else f"the comparison of {'; '.join(pairs[:3])} switches"
        advice = " Leave a gap between the levels that switch on and off." if len(names) > 1 else ""
        time = self.stepper.rhs.inputs[2][0] + elapsed
        raise SolveError(f"The simulation stops at t = {time:.6g}: {what} without end.{advice}")


def _solve_each(matrices: Array, right: Array) -> Array:
    """The least solution of each of a stack of systems."""
    if not right.shape[-1]:
        return right
    return (np.linalg.pinv(np.nan_to_num(matrices)) @ right[..., None])[..., 0]


def _dips(times: Array, margins: Array) -> Array:
    """Where parabolas through three samples have their lowest points, if a margin might graze zero between them."""
    before, middle, after = margins[:-2], margins[1:-1], margins[2:]
    row, k = np.nonzero((middle <= before) & (middle < after) & (middle > 0) & (middle < before + after - 2 * middle))
    early, late = times[row + 1] - times[row], times[row + 2] - times[row + 1]
    fall, rise = (middle - before)[row, k] / early, (after - middle)[row, k] / late
    return times[row] + early / 2 - fall * (early + late) / 2 / (rise - fall)
