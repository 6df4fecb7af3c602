"""Dynamic programming on a grid: a good guess for the polish where states and controls are few.

It uses nothing but the problem's functions. Its result is a guess, never an answer: the grid is far too coarse.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....models.compiled import Array
from ..bolza import Bolza
from ..plan import Policy, Scales
from ..simulation import is_stiff, simulate, steps_needed, survey
from ..stepping import advance
from .guesses import random_values

MAX_STATES = 4
MAX_CONTROLS = 2
MAX_STAGES = 1000
_STEPS = 120_000  # Runge-Kutta steps that one grid may take
_PENALTY = 100.0  # for each unit of scaled violation, in units of the objective
_TIMES = 6  # the times at which a model that varies in time is sampled
_BEAM = 8


def suits(form: Bolza) -> bool:
    """One integral constraint is priced into the cost. Limits on rates bind the roll-out, though not the grid."""
    system, controls = form.system, form.controls
    plain = not (form.design or form.model.events or system.integrals > 1 or system.equality.any())
    few = 1 <= len(system.relevant) <= MAX_STATES and system.controls <= MAX_CONTROLS
    bounded = np.isfinite(controls.high - controls.low).all()
    return bool(plain and few and (form.windows or 0) <= MAX_STAGES and bounded and not is_stiff(form))


@dataclass(frozen=True, eq=False)
class Grid:
    """Even points along the `states` that matter, each on a linear, "log" or "logit" axis; others stay at `rest`.

    A logit is of the state's share of its `whole`.
    """

    states: Any
    kinds: tuple[str, ...]
    whole: Array
    low: Array
    high: Array
    shape: tuple[int, ...]
    rest: Array

    @classmethod
    def around(cls, samples: Array, states: Any, shape: tuple[int, ...], grows: Any, whole: Array) -> Grid:
        """The box around the samples. Only a state that `grows` from itself, as an infection does, gets a log axis."""
        kinds, shares = [], samples[:, states] / whole[states]
        for values, growing in zip(shares.T, grows[states], strict=True):
            spans_decades = growing and values.min() > 0 and values.max() > 10 * values.min()
            kinds.append("" if not spans_decades else "logit" if values.max() < 1 else "log")
        placed = _warp(shares, kinds)
        low, high = placed.min(axis=0), placed.max(axis=0)
        low = np.where(np.array(kinds) != "", np.maximum(low, high - 25), low)
        high = np.maximum(high, low + 1e-9 * (1 + np.abs(low)))
        return cls(states, tuple(kinds), whole[states], low, high, shape, samples[0])

    def nodes(self) -> Array:
        axes = [np.linspace(*ends) for ends in zip(self.low, self.high, self.shape, strict=True)]
        undo: dict[str, Any] = {"": lambda v: v, "log": np.exp, "logit": lambda v: 1 / (1 + np.exp(-v))}
        nodes = np.tile(self.rest, (int(np.prod(self.shape)), 1))
        for state, kind, values in zip(self.states, self.kinds, np.meshgrid(*axes, indexing="ij"), strict=True):
            nodes[:, state] = undo[kind](values.ravel())
        nodes[:, self.states] *= self.whole
        return nodes

    def corners(self, z: Array) -> tuple[Any, Array]:
        """The nodes around each point and their multilinear weights. Beyond the box, the nearest face serves."""
        shape = np.array(self.shape)
        place = (np.nan_to_num(_warp(z[..., self.states] / self.whole, self.kinds)) - self.low) / (self.high - self.low)
        place = np.clip(place, 0, 1) * (shape - 1)
        cell = np.minimum(place.astype(int), shape - 2)
        index, weight = np.zeros((1, *z.shape[:-1]), int), np.ones((1, *z.shape[:-1]))
        for axis, points in enumerate(shape):
            index = index * points + cell[..., axis]
            upper = weight * (place[..., axis] - cell[..., axis])
            index, weight = np.concatenate([index, index + 1]), np.concatenate([weight - upper, upper])
        return index, weight

    def read(self, values: Array, z: Array) -> Array:
        index, weight = self.corners(z)
        return (values[index] * weight).sum(axis=0)


def _warp(values: Array, kinds: Any) -> Array:
    placed = np.array(values)
    for k, kind in enumerate(kinds):
        if kind:
            x = np.clip(placed[..., k], 1e-300, 1 - 1e-12 if kind == "logit" else np.inf)
            placed[..., k] = np.log(x / (1 - x) if kind == "logit" else x)
    return placed


class Planner:
    """Plans over equal `stages`. `plans()` gives the policies that grids of two sizes suggest."""

    def __init__(self, form: Bolza, stages: int, scales: Scales, seed: int) -> None:
        self.weights = np.append(1.0, np.zeros(form.system.integrals))  # of the running cost and the integrand
        self.form, self.system, self.scales, self.seed = form, form.system, scales, seed
        self.edges = form.start + np.linspace(0, form.horizon, stages + 1)
        self.substeps = int(np.ceil(steps_needed(form) / stages))
        self.samples = self._reach()
        self.sampled = np.zeros(1, int)
        if self.system.timed:
            self.sampled = np.unique(((np.arange(_TIMES) + 0.5) / _TIMES * stages).astype(int))

    def plans(self) -> list[Policy]:
        states = self.system.relevant
        form = self.form
        at_zero = self.system.values(self.edges[0], 0 * form.first(), form.controls.each("start"), form.p)[0]
        grows = np.nan_to_num(at_zero) == 0
        kin = np.isin(form.model.states, form.model.compartments) & ~form.logarithmic
        whole = np.where(kin, form.first()[kin].sum() or 1.0, 1.0)
        pilot = Grid.around(self.samples, states, (5 if len(states) < 4 else 4,) * len(states), grows, whole)
        bends = self._bends(pilot, self._values(pilot, self._levels(32)))
        levels = self._levels(96)
        affordable = max(_STEPS / (len(levels) * self.substeps * len(self.sampled)), 3.0 ** len(states))
        grids = [
            replace(pilot, shape=shape)
            for shape in dict.fromkeys(_share(bends, n) for n in (affordable / 3, affordable))
        ]
        if self.system.integrals:
            return self._within_budget(grids[0], levels)
        return [self._roll_out(grid, self._values(grid, levels), levels) for grid in grids]

    def _within_budget(self, grid: Grid, levels: Array) -> list[Policy]:
        """Bisect the price of the integral: the nearest policies that keep to its budget and that do not."""
        prices, found = {True: np.inf, False: 0.0}, {}
        for _ in range(8):
            policy = self._roll_out(grid, self._values(grid, levels), levels)
            seen = survey(simulate(self.form, policy))
            kept = bool(seen.gains[:, 1].sum() + seen.ending[-1] <= 0)
            prices[kept], found[kept] = self.weights[1], policy
            if prices[True] == 0:
                break
            low, high = prices[False], prices[True]
            first = 0.05 * self.scales.cost / self.scales.constraints[-1]
            self.weights[1] = (5 * low or first) if high == np.inf else np.sqrt(low * high) or high / 5
        return list(found.values())

    def _levels(self, count: int) -> Array:
        """Combinations of the controls' levels. They crowd toward the bounds, where narrow basins tend to lie."""
        count = round(count ** (1 / self.system.controls) * (1 if self.system.controls == 1 else 1.2))
        if self.system.affine:
            fractions = np.linspace(0, 1, max(5, count // 4) | 1)
        else:
            fractions = np.concatenate([[0], 1 / (1 + np.exp(-np.linspace(-1, 1, count) * min(8, count / 3))), [1]])
        axes = [c.values or c.min + (c.max - c.min) * fractions for c in self.form.controls.values()]
        self.axes = [
            np.array(axis)[np.unique(np.linspace(0, len(axis) - 1, count + 2).round().astype(int))] for axis in axes
        ]
        return np.array(list(itertools.product(*self.axes)))

    def _step(self, stage: int, z: Array, u: Array) -> tuple[Array, Array]:
        """Where each state and control lead, and the cost of the stage with its penalties."""
        reached, gains, excess = advance(self.system, self.edges[stage : stage + 2], self.substeps, z, u, self.form.p)
        with np.errstate(invalid="ignore", over="ignore"):
            broken = (np.maximum(excess, 0) / self.scales.constraints[: self.system.paths]).sum(axis=-1)
            cost = gains @ self.weights + broken * _PENALTY * self.scales.cost / (len(self.edges) - 1)
        usable = np.isfinite(cost) & np.isfinite(reached).all(axis=-1)
        return np.where(usable[..., None], reached, z), np.where(usable, cost, 1e3 * self.scales.cost)

    def _ending(self, z: Array, u: Array) -> Array:
        ending = self.system.end(self.edges[-1], z, u, self.form.p)[0]
        paths, finals = self.system.paths, self.system.finals
        broken = (np.maximum(ending[..., 1 : 1 + finals], 0) / self.scales.constraints[paths : paths + finals]).sum(
            axis=-1
        )
        worst = 1e3 * self.scales.cost
        return np.nan_to_num(
            ending[..., 0] + broken * _PENALTY * self.scales.cost, nan=worst, posinf=worst, neginf=worst
        )

    def _reach(self) -> Array:
        """States that constant and random policies pass through."""
        form, stages = self.form, len(self.edges) - 1
        held = self._levels(24)
        values = random_values(form.controls, stages, 64 - min(len(held), 48), np.random.default_rng(self.seed))
        values = np.concatenate([np.repeat(held[:48, None], stages, axis=1), values])
        samples = [np.tile(form.first(), (len(values), 1))]
        for stage in range(stages):
            samples.append(self._step(stage, samples[-1], values[:, stage])[0])
        return np.concatenate(samples)

    def _values(self, grid: Grid, levels: Array) -> list[Array]:
        """The cost to go at every node, for each stage and the end."""
        from scipy.sparse import csr_array

        nodes, moves = grid.nodes(), []
        for stage in self.sampled:
            reached, cost = self._step(stage, nodes[:, None], levels)
            index, weight = (array.reshape(len(array), -1).T for array in grid.corners(reached))
            starts = np.arange(0, index.size + 1, index.shape[1])
            moves.append((cost, csr_array((weight.ravel(), index.ravel(), starts), shape=(len(index), len(nodes)))))
        values = [self._ending(nodes[:, None], levels).min(axis=1)]
        for stage in reversed(range(len(self.edges) - 1)):
            cost, onward = moves[np.argmin(np.abs(self.sampled - stage))]
            values.append((cost + (onward @ values[-1]).reshape(cost.shape)).min(axis=1))
        return values[::-1]

    @staticmethod
    def _bends(grid: Grid, values: list[Array]) -> Array:
        """How much the cost to go curves along each axis."""
        stacked = np.reshape(values, (-1, *grid.shape))
        return np.array([np.abs(np.diff(stacked, 2, axis=k + 1)).mean() for k in range(len(grid.shape))])

    def _roll_out(self, grid: Grid, values: list[Array], levels: Array) -> Policy:
        """Follow the few most promising policies from the true start, with the true dynamics and finer levels."""
        z, spent, chosen = self.form.first()[None], np.zeros(1), np.zeros((1, 0, levels.shape[1]))
        stages, reach = len(self.edges) - 1, self.form.controls.each("rate") * (self.edges[1] - self.edges[0])
        for stage in range(stages):

            def look(z: Array, u: Array, spent: Array, stage: int = stage) -> tuple[Array, Array, Array]:
                reached, cost = self._step(stage, z, u)
                ahead = grid.read(values[stage + 1], reached) if stage < stages - 1 else self._ending(reached, u)
                return reached, spent + cost, spent + cost + ahead

            last = chosen[:, -1:] if stage else self.form.controls.each("previous")[None, None]
            low, high = np.fmax(last - reach, self.form.controls.low), np.fmin(last + reach, self.form.controls.high)
            promise = look(z[:, None], np.clip(levels, low, high), spent[:, None])[2]
            origin, level = np.nonzero(_dips(promise.reshape(len(z), *map(len, self.axes))).reshape(promise.shape))
            best = np.argsort(promise[origin, level], kind="stable")[: 2 * _BEAM]
            origin, finer = origin[best], self._around(level[best])
            finer = np.clip(finer, low[origin], high[origin])
            reached, cost, promise = look(z[origin, None], finer, spent[origin, None])
            pick = np.arange(len(origin)), promise.argmin(axis=1)
            keep = np.argsort(promise[pick], kind="stable")[:_BEAM]
            z, spent = reached[pick][keep], cost[pick][keep]
            chosen = np.concatenate([chosen[origin[keep]], finer[pick][keep][:, None]], axis=1)
        return Policy.steps(self.edges, chosen[0])

    def _around(self, levels: Any) -> Array:
        """Finer combinations between the neighbours of each of these levels: (levels, combinations, controls)."""
        offsets = np.linspace(-1, 1, 15 if len(self.axes) == 1 else 5)
        controls = self.form.controls.values()
        shifts = np.array(list(itertools.product(*([0.0] if control.levels else offsets for control in controls))))
        places = np.transpose(np.unravel_index(levels, [len(axis) for axis in self.axes]))[:, None] + shifts
        return np.stack(
            [np.interp(places[..., k], np.arange(len(axis)), axis) for k, axis in enumerate(self.axes)], axis=-1
        )


def _dips(values: Array) -> Any:
    """The local minima along all axes but the first; of a flat stretch, its first point."""
    found = np.ones(values.shape, bool)
    for axis in range(1, values.ndim):
        found &= (np.diff(values, axis=axis, prepend=np.inf) < 0) & (np.diff(values, axis=axis, append=np.inf) >= 0)
    return found


def _share(bends: Array, nodes: float) -> tuple[int, ...]:
    """Points for each axis, about `nodes` in all, given one by one to the axis with the largest interpolation error."""
    shape = np.full(len(bends), 2)
    while shape.max() < 400:
        more = shape + (
            np.arange(len(shape))
            == np.argmax((bends + 1e-9 * bends.max()) / (shape - 1) ** 2 * (1 - ((shape - 1) / shape) ** 2) * shape)
        )
        if more.prod() > nodes:
            break
        shape = more
    return tuple(shape.tolist())
