"""Many policies that hold still in windows, simulated at once: enumeration, beam search, rounding and local repair."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ....models.compiled import Array
from ....models.errors import SolveError
from ....models.progress import progress
from ..bolza import Bolza
from ..certificate import VIOLATION, Trial
from ..plan import Policy, Scales, window_of
from ..simulation import even_mesh, simulate, steps_needed, violations
from ..stepping import advance
from ..transcriptions.scaling import scales_of
from .beam import thinned

MAX_STEPS = 2e7  # Runge-Kutta steps that an enumeration, or a repair, may take
MAX_POLICIES = 600_000  # at one time
_MAX_TRIALS = 200
_WIDEST_BEAM = 4000  # policies; a wider beam seldom finds better than repair does from this one
_ACCURACY = 1e-7


class Ranked(NamedTuple):
    """Policies (count, periods, controls) with their costs and largest scaled violations."""

    values: Array
    costs: Array
    violations: Array


class Levels:
    """Simulates many policies that hold still in each of `periods` at once."""

    def __init__(self, form: Bolza, periods: int, seed: int) -> None:
        self.form, self.system, self.periods, self.seed = form, form.system, periods, seed
        self.mesh = even_mesh(form, periods)
        window = window_of(self.mesh, periods)
        self.times = [
            self.mesh[np.searchsorted(window, k) : np.searchsorted(window, k, "right") + 1] for k in range(periods)
        ]
        self.controls = list(form.controls.values())
        self.scales: Scales = scales_of(simulate(form, Policy.constant(self.mesh, form.controls.each("start"))))
        self.reach = form.controls.each("rate") * form.horizon / periods * (1 + 1e-9)
        self.substeps, self.steps = max(4, int(np.ceil(steps_needed(form) / periods))), 0.0
        self.accurate = self._calibrate()

    def _calibrate(self) -> bool:
        """Double the substeps until the costs of some random policies stop changing."""
        rng = np.random.default_rng(self.seed)
        sample = np.stack([rng.choice(c.values or [c.start], (16, self.periods)) for c in self.controls], axis=2)
        coarse = self.rate(sample)
        for _ in range(6):
            self.substeps *= 2
            fine = self.rate(sample)
            usable = np.isfinite(fine.costs)
            if (
                usable.any()
                and (np.abs(fine.costs[usable] - coarse.costs[usable]) <= 15 * _ACCURACY * self.scales.cost).all()
            ):
                return True
            coarse = fine
        return False

    def policy(self, values: Array) -> Policy:
        return Policy.steps(self.mesh, values[window_of(self.mesh, self.periods)])

    def _step(self, period: int, z: Array, u: Array) -> tuple[Array, Array, Array]:
        self.steps += len(z) * self.substeps * (len(self.times[period]) - 1)
        return advance(self.system, self.times[period], self.substeps, z, u, self.form.p)

    def _close(self, values: Array, z: Array, gains: Array, excess: Array) -> Ranked:
        with np.errstate(invalid="ignore", over="ignore"):
            ending = self.system.end(self.mesh[-1], z, values[:, -1], self.form.p)[0]
            broken = violations(self.system, excess, ending, gains[:, 1:], self.scales).max(axis=1, initial=0)
            before = np.broadcast_to(self.form.controls.each("previous"), (len(values), 1, values.shape[2]))
            haste = np.fmax(np.abs(np.diff(values, axis=1, prepend=before)) - self.reach, 0) / self.scales.controls
            costs, broken = gains[:, 0] + ending[:, 0], broken + haste.sum(axis=(1, 2))
        usable = np.isfinite(costs) & np.isfinite(broken)
        return Ranked(values, np.where(usable, costs, np.inf), np.where(usable, broken, np.inf))

    def rate(self, values: Array) -> Ranked:
        z = np.tile(self.form.first(), (len(values), 1))
        total: Any = 0.0
        worst: Any = -np.inf
        for period in range(self.periods):
            z, gains, excess = self._step(period, z, values[:, period])
            with np.errstate(invalid="ignore", over="ignore"):
                total, worst = total + gains, np.maximum(worst, excess)
        return self._close(values, z, total, worst)

    def enumerate(self) -> Ranked | None:
        """Every policy that is not surely infeasible, sharing common beginnings; None if there are too many."""
        system, count = self.system, self._choices
        prunes = system.paths or np.isfinite(self.reach).any() or (~system.integrand_uses_state).any()
        if (
            not self.accurate
            or count > MAX_POLICIES
            or (not prunes and self.periods * np.log(count) > np.log(MAX_POLICIES))
        ):
            return None
        return self._grow(None)

    def beam(self) -> Ranked | None:
        """The best policies of a search that follows only the cheapest way to each neighbourhood of states."""
        width = int(min(_WIDEST_BEAM, MAX_STEPS / 4 / (self._choices * self.substeps * (len(self.mesh) - 1))))
        return self._grow(width) if width > 1 else None

    @property
    def _choices(self) -> float:
        return float(np.prod([float(len(control.values)) for control in self.controls]))

    def _grow(self, width: int | None) -> Ranked | None:
        """Extend policies window by window: all that may still be feasible, or a beam of this `width`."""
        form, system = self.form, self.system
        options = np.array(list(itertools.product(*(control.values for control in self.controls))))
        flow = system.values(self.mesh[0], form.first(), options, form.p)[0]
        cheapest = np.where(system.integrand_uses_state, -np.inf, flow[:, system.states + 1 :].min(axis=0))
        offsets = system.end(self.mesh[-1], form.first(), options[0], form.p)[0][1 + system.finals :]
        chosen, last = np.zeros((1, 0), np.min_scalar_type(len(options))), form.controls.each("previous")[None]
        z, total, worst, self.steps = (
            form.first()[None],
            np.zeros((1, 1 + system.integrals)),
            np.full((1, system.paths), -np.inf),
            0,
        )
        for period in range(self.periods):
            if len(z) * len(options) > MAX_POLICIES or self.steps + len(z) * len(options) * self.substeps > MAX_STEPS:
                return None
            progress(f"Window {period + 1} of {self.periods}: {len(z) * len(options)} policies")
            origin, option = np.nonzero(~(np.abs(options - last[:, None]) > self.reach).any(axis=2))
            z, gains, excess = self._step(period, z[origin], options[option])
            with np.errstate(invalid="ignore", over="ignore"):
                total, worst = total[origin] + gains, np.maximum(worst[origin], excess)
                least = (
                    total[:, 1:]
                    + offsets
                    + np.nan_to_num(cheapest * (self.mesh[-1] - self.times[period][-1]), neginf=-np.inf)
                )
                limits = np.delete(self.scales.constraints, np.arange(system.finals) + system.paths)
                broken = (np.hstack([worst, least]) / limits).max(axis=1, initial=0)
            # If all are infeasible, the least so is kept, to show what breaks.
            keep = np.flatnonzero(~(broken > 10 * VIOLATION))
            keep = keep if len(keep) else np.argsort(broken)[:1]
            if width and len(keep) > width and period < self.periods - 1:
                # What is left of a budget matters for the future, and so does a level that cannot change at will.
                held = options[option[keep]][:, np.isfinite(self.reach)]
                keep = keep[thinned(np.hstack([z[keep], total[keep, 1:], held]), total[keep, 0], width)]
            if not len(keep):
                return None
            chosen = np.hstack([chosen[origin[keep]], option[keep, None].astype(chosen.dtype)])
            z, total, worst, last = z[keep], total[keep], worst[keep], options[option[keep]]
        found = [
            _best(
                self._close(
                    options[chosen[k : k + 20_000]], z[k : k + 20_000], total[k : k + 20_000], worst[k : k + 20_000]
                )
            )
            for k in range(0, len(z), 20_000)
        ]
        return _best(_joined(*found))

    def round(self, relaxed: Policy) -> Array:
        """Sum-up rounding, once for each of three biases: the levels whose running sum is nearest the relaxed one."""
        middles = (np.arange(self.periods) + 0.5) / self.periods * self.form.horizon + self.mesh[0]
        wanted = relaxed.curve(middles)
        rounded = np.repeat(wanted[None], 3, axis=0)
        for k, control in enumerate(self.controls):
            if control.levels:
                levels, owed = np.array(control.values), np.array([0, 0.49, -0.49])
                places = np.interp(wanted[:, k], levels, np.arange(len(levels)))
                for period, place in enumerate(places):
                    pick = np.clip(np.round(place + owed), np.floor(place + 1e-6), np.ceil(place - 1e-6)).astype(int)
                    rounded[:, period, k], owed = levels[pick], owed + place - pick
        return rounded

    def repair(self, starts: Array) -> Ranked:
        """Local search by changes to one window or two, on cost plus a price on violations that rises to infinity.

        A low price first lets the search pass through slightly infeasible policies to much better ones.
        """
        seen = near = self.rate(starts)
        prices = (0.1, 0.3, 1, 3, 10, np.inf) if self.form.terms.constraints else (np.inf,)
        most = int(MAX_STEPS / 40 / (self.substeps * self.periods)) + 1
        for price in prices:
            self.steps, lowest = 0, None
            near = _joined(seen, near)
            while self.steps < MAX_STEPS / len(prices):
                merits = near.costs + min(price, 1e9) * self.scales.cost * np.maximum(
                    near.violations - 2 * VIOLATION, 0
                )
                if lowest is not None and not merits.min() < lowest:
                    break
                lowest, leader = merits.min(), near.values[merits.argmin()]
                near = self.rate(np.concatenate([leader[None], self._neighbours(leader, most)]))
                seen = _best(_joined(seen, near))
        return seen

    def _neighbours(self, values: Array, most: int) -> Array:
        moves = [
            (period, k, control.values[other])
            for k, control in enumerate(self.controls)
            if control.levels
            for period, place in enumerate(np.searchsorted(control.values, values[:, k]))
            for other in range(max(0, place - 2), min(place + 3, len(control.values)))
            if other != place
        ]
        rng = np.random.default_rng(self.seed + int(self.steps))
        when, which, level = np.array(moves or [(0, 0, values[0, 0])]).T
        one = rng.permutation(len(when))[:most]
        first, second = (
            rng.integers(len(when), size=(2, 20 * most)) if len(when) > 1000 else np.triu_indices(len(when), 1)
        )
        close = np.argsort(np.abs(when[first] - when[second]) * rng.uniform(0, 1, len(first)))[: min(most, 4000)]
        first, second = np.append(one, first[close]), np.append(one, second[close])
        neighbours = np.repeat(values[None], len(first), axis=0)
        for move in (first, second):
            neighbours[np.arange(len(first)), when[move].astype(int), which[move].astype(int)] = level[move]
        return neighbours

    def confirm(self, ranked: Ranked, try_out: Callable[[Policy], Trial]) -> tuple[Trial, float, bool]:
        """The best policy that a fresh simulation finds feasible (else the least infeasible), its cost as ranked, and
        whether the list held every policy that could have been better.
        """
        nearest, count = None, 0
        for values, cost, violation in zip(*ranked, strict=True):
            if nearest and violation > 10 * VIOLATION:
                break
            count += 1
            trial = try_out(self.policy(values))
            if trial.feasible:
                return trial, float(cost), True
            if nearest is None or trial.violation < nearest[0].violation:
                nearest = trial, float(cost)
        if nearest is None:
            raise SolveError("No policy keeps to the controls' rates.", "infeasible")
        return *nearest, count < _MAX_TRIALS


def _joined(*lists: Ranked) -> Ranked:
    return Ranked(*map(np.concatenate, zip(*lists, strict=True)))


def _best(ranked: Ranked) -> Ranked:
    """The first few: those that may be feasible by cost, then the others by violation."""
    order = np.lexsort((ranked.costs, np.where(ranked.violations <= 2 * VIOLATION, 0, ranked.violations)))[:_MAX_TRIALS]
    return Ranked(*(array[order] for array in ranked))
