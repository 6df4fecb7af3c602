"""Single shooting: the objective and the constraints as functions of the choices alone, with adjoint gradients."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....models.compiled import Array
from ....models.dynamics import dynamics
from ....models.integration.curves import spread
from ....models.integration.fixed_steps import MAX_STEPS, clocks, cuts, step_at, time_of
from ...nlp.collocation import split
from ..normal_form import NormalForm
from ..plan import CHECKS, Policy, window_of
from .formulas import formulas_of
from .scope import groups_of
from .sweeps import backward_sweep, first_state, forward_sweep, step_of

# From the start, middle and end of a step to the CHECKS, by the parabola through them.
_PARABOLA = np.vander(CHECKS, 3) @ np.linalg.inv(np.vander([0, 0.5, 1], 3))
_MAX_NUMBERS = 20_000_000  # states times steps, of which a few copies are held: 160 MB each
_FLOOR = 1e-3  # of its terms: the size of an objective in which these cancel


@dataclass(frozen=True, eq=False)
class Run:
    """One forward sweep. `rows` are the scaled constraints, and `watched` is (steps, CHECKS, entries)."""

    x: Array
    cost: float
    rows: Array
    z: Array
    u: Array
    p: Array
    watched: Array
    measures: Array


class Slopes(NamedTuple):
    """Derivatives by the unknowns, by the state at each node, and by the constants."""

    unknowns: Array
    costates: Array
    constants: Array


class Shooting:
    """The program for controls that hold still in equal `periods`, each cut into steps no longer than `longest`.

    Its unknowns are the controls by period, the design, and a ceiling for each peak that is better low. Its rows are
    the path constraints and the ceilings at the CHECKS of each step, the other constraints, and the limits on rates.
    The `offsets` are what a fresh simulation has shown the steps to miss.
    """

    def __init__(self, asked: NormalForm, periods: int, longest: float, halvings: int = 0) -> None:
        self.asked, self.periods, self.longest, self.halvings = asked, periods, longest, halvings
        self.formulas = formulas = formulas_of(asked)
        self._step, model, symbols = step_of(formulas), asked.model, formulas.symbols
        self.edges = asked.start + np.linspace(0, asked.horizons.max, periods + 1)
        self._lay_mesh()
        self._p, self._given = symbols.values(model), model.first_state()
        place = {name: k for k, name in enumerate(symbols.constants)}
        self._designed = np.array([place[name] for name in asked.design], int)
        named = tuple((k, model.initial[s]) for k, s in enumerate(model.states) if model.initial[s].names)
        self._first = symbols.encode(self._given)
        self._start = (
            first_state(dynamics(model.structure, symbols.inputs, symbols.coordinates), named) if named else None
        )
        self._lay_unknowns()
        self._lay_rows()
        self._stretch = self.steps >> halvings  # so that one build serves all halvings
        self._forward = forward_sweep(self._step, self._stretch)

    def _lay_mesh(self) -> None:
        asked, formulas, (start, stop) = self.asked, self.formulas, self.edges[[0, -1]]
        model, controls = asked.model, tuple(asked.controls)
        times = [time_of(measure, model, start, stop) for measure in formulas.points]
        ends = cuts(model, self.edges, controls, (*formulas.measures.values(), *formulas.watched), times)
        self.mesh = split(ends, np.ceil(np.diff(ends) / self.longest - 1e-9).astype(int) * 2**self.halvings)
        self.steps, self.period = len(self.mesh) - 1, window_of(self.mesh, self.periods)
        self._openings = np.searchsorted(self.period, np.arange(self.periods))
        self._clock = clocks(model, self.mesh, controls)
        self._points = []
        for measure, time in zip(formulas.points, times, strict=True):
            node = int(step_at(self.mesh, time))
            clock = self._clock[min(node, self.steps - 1)].copy()
            if node == self.steps:  # The end is read from before it.
                clock[:2] = stop, -clock[1]
            if node == self.steps or measure.function == "initial":
                clock[2:] = 0
            self._points.append((formulas.places[measure], node, min(node, self.steps - 1), clock))

    def _lay_unknowns(self) -> None:
        asked, formulas, axis = self.asked, self.formulas, self.asked.model.structure.axis
        self._integrals = formulas.indices(formulas.integrals)
        self._peaks = formulas.indices(formulas.extremes)
        self._signs = np.array([sign for m, sign in formulas.extremes.items() for _ in formulas.indices([m])], float)
        capped = [formulas.cappable(m, self._p) for m in formulas.extremes]
        self._capped = np.repeat(capped, [len(formulas.indices([m])) for m in formulas.extremes]).astype(bool)
        self.width = formulas.columns[-1].stop if formulas.columns else 0
        self._extreme = np.arange(self.width - len(self._peaks), self.width)
        count, design = self.periods * len(asked.controls), asked.design.values()
        self.controls, self.design = slice(0, count), slice(count, count + len(design))
        self.ceilings, free = slice(self.design.stop, None), np.full(self._capped.sum(), np.inf)
        self.low = np.concatenate([np.tile(asked.controls.low, self.periods), [b.min for b in design], -free])
        self.high = np.concatenate([np.tile(asked.controls.high, self.periods), [b.max for b in design], free])

        controls, designs = ([1.0 if k is None else axis.shares[k] for k in part] for part in groups_of(asked))
        by_period = np.tile(controls, self.periods) / self.periods
        self._shares = np.concatenate([np.zeros(0), *map(self._group_shares, formulas.columns)])
        self.shares = np.concatenate([by_period, designs, self._shares[self._extreme[self._capped]]])

    def _group_shares(self, part: slice) -> Array:
        return np.array(self.asked.model.structure.axis.shares if part.stop - part.start > 1 else [1.0])

    def _lay_rows(self) -> None:
        formulas, controls = self.formulas, self.asked.controls
        self.held = np.append(np.arange(self.width - len(self._peaks)), self._extreme[self._capped])
        self.shape = self.steps, len(CHECKS), len(self.held)
        ends = formulas.rows[-1].stop if formulas.rows else 0
        self.along = slice(0, int(np.prod(self.shape)))
        self.ends = slice(self.along.stop, self.along.stop + ends)
        self._limited = np.flatnonzero(np.isfinite(controls.each("rate")))
        self._previous = controls.each("previous")[self._limited]
        self._allowed = controls.each("rate")[self._limited] * (self.edges[1] - self.edges[0])
        low, high = controls.span
        self.control_sizes = np.maximum(np.abs(low), np.abs(high)) + (low == 0) * (high == 0)
        rates = 2 * self.periods * len(self._limited)

        equal, equal_ends = np.zeros(self.width, bool), np.zeros(ends, bool)
        for flags, parts, rules in (
            (equal, formulas.columns, formulas.path),
            (equal_ends, formulas.rows, formulas.ends),
        ):
            for part, rule in zip(parts, rules, strict=False):
                flags[part] = rule.equality
        self.equal_columns = equal
        self.equality = np.concatenate(
            [np.resize(equal[self.held], self.along.stop), equal_ends, np.zeros(rates, bool)]
        )
        # Each constraint has a weight of 1, shared out over time and population.
        time = np.diff(self.mesh)[:, None, None] / (self.mesh[-1] - self.mesh[0]) / len(CHECKS)
        along = np.broadcast_to(time * self._shares[self.held], self.shape).ravel()
        self.weights = np.concatenate([along, *map(self._group_shares, formulas.rows), np.ones(rates) / self.periods])
        # Rows of one family are one constraint in one period, and much alike.
        family = np.broadcast_to(self.period[:, None, None] * len(self.held) + np.arange(len(self.held)), self.shape)
        self.family = np.append(family, self.periods * len(self.held) + np.arange(ends + rates))
        self.sizes = np.ones(self.width), np.ones(ends)
        self.offsets = np.zeros((self.steps, len(CHECKS), self.width)), np.zeros(ends)

    def halved(self) -> Shooting:
        """The same program on twice the steps."""
        finer = Shooting(self.asked, self.periods, self.longest, self.halvings + 1)
        finer.sizes = self.sizes
        return finer

    @property
    def may_halve(self) -> bool:
        return 2 * self.steps <= min(MAX_STEPS, _MAX_NUMBERS // len(self._first))

    def error(self, run: Run) -> float:
        """How far the states are from those on twice the steps, each by the size of its largest group."""
        fine = self._finer.run(run.x)
        sizes = np.abs(fine.z).max(axis=0)
        for places in self.asked.model.structure.places.values():
            sizes[places] = sizes[places].max()
        worst = (np.abs(fine.z[::2] - run.z).max(axis=0) / np.where(sizes > 0, sizes, 1)).max()
        return float(worst) if np.isfinite(worst) and np.isfinite(fine.cost) else np.inf

    @functools.cached_property
    def _finer(self) -> Shooting:
        return self.halved()

    def spread_over_halves(self, multipliers: Array) -> Array:
        """Multipliers for the `halved` program, at the same times."""
        coarse, fine = multipliers[self.along].reshape(self.shape), np.zeros((self.steps, 2, *self.shape[1:]))
        fine[:, 0, [0, 2]], fine[:, 1, [0, 2, 4]] = coarse[:, :2], coarse[:, 2:]
        return np.append(fine, multipliers[self.along.stop :])

    def policy(self, x: Array) -> Policy:
        return Policy.steps(self.edges, x[self.controls]).with_design(x[self.design])

    def unknowns(self, policy: Policy) -> Array:
        """A policy's values in each period. Its ceilings have yet to be `tightened`."""
        values = policy.curve.on(self.edges, [0.5]).ravel() if self.asked.controls else np.zeros(0)
        return np.clip(np.concatenate([values, policy.design, np.zeros(self._capped.sum())]), self.low, self.high)

    def tightened(self, x: Array) -> Run:
        """The run with each ceiling on its peak."""
        run = self.run(x)
        if not self._capped.any():
            return run
        peaks = run.watched[..., self._extreme[self._capped]].max(axis=(0, 1))
        return self.run(np.append(x[: self.design.stop], peaks))

    def run(self, x: Array) -> Run:
        formulas, p = self.formulas, self._p.copy()
        p[self._designed] = x[self.design]
        values = x[self.controls].reshape(self.periods, len(self.asked.controls))
        first, u = self._start[0](self._given, p)[0] if self._start else self._first, values[self.period]
        later, integrals, seen = self._forward(first, u, p, self._clock)
        z, measures = np.concatenate([first[None], later]), np.empty(formulas.size)
        watched = _PARABOLA @ seen.reshape(self.steps, 3, self.width) + self.offsets[0]
        measures[self._integrals] = integrals
        for (value, _), (place, node, step, clock) in zip(self._step.points, self._points, strict=True):
            measures[place] = value(z[node], u[step], p, clock)[0]
        along = watched
        if len(self._peaks):
            peaks, along = watched[..., self._extreme].max(axis=(0, 1)), watched[..., self.held]
            peaks[self._capped] = x[self.ceilings]
            along[..., self.width - len(self._peaks) :] -= x[self.ceilings]
            measures[self._peaks] = self._signs * peaks
        goals = formulas.goals(measures, p)[0]
        rows = [(along / self.sizes[0][self.held]).ravel(), (goals[1:] + self.offsets[1]) / self.sizes[1]]
        if len(self._limited):
            moves = np.nan_to_num(np.diff(values[:, self._limited], axis=0, prepend=self._previous[None]))
            rows.append(((np.array([moves, -moves]) - self._allowed) / self.control_sizes[self._limited]).ravel())
        return Run(x, float(goals[0]), np.concatenate(rows), z, u, p, watched, measures)

    def slopes(self, run: Run, weight: float, multipliers: Array, constants: bool = False) -> Slopes:
        """The derivatives of weight*cost + multipliers'rows. Those by the constants are whole only if asked for."""
        seeds = np.append(weight, multipliers[self.ends] / self.sizes[1])
        by_measure, by_constant = self.formulas.goal_slopes(run.measures, run.p, seeds)
        seen = along = multipliers[self.along].reshape(self.shape) / self.sizes[0][self.held]
        by_peak = self._signs * by_measure[self._peaks]
        by_ceiling = by_peak[self._capped] - along[..., self.width - len(self._peaks) :].sum(axis=(0, 1))
        if not self._capped.all():
            seen, free = np.zeros_like(run.watched), self._extreme[~self._capped]
            seen[..., self.held] = along
            highest = run.watched[..., free].reshape(-1, len(free)).argmax(axis=0)
            seen.reshape(-1, self.width)[highest, free] = by_peak[~self._capped]
        kicks, by_step = np.zeros_like(run.z), np.zeros_like(run.u)
        for (_, pull), (place, node, step, clock) in zip(self._step.points, self._points, strict=True):
            by_z, by_u, by_p = pull(run.z[node], run.u[step], run.p, clock, by_measure[place])
            kicks[node] += by_z
            by_step[step] += by_u
            by_constant += by_p
        constants = constants or bool(len(self._designed))
        z, u, clock, seen, kicked = (a[::-1] for a in (run.z[:-1], run.u, self._clock, _PARABOLA.T @ seen, kicks[:-1]))
        backward = backward_sweep(self._step, self._stretch, constants)
        earlier, by_u, by_p = backward(kicks[-1], z, u, run.p, clock, by_measure[self._integrals], seen, kicked)
        costates = kicks  # Their memory is free now, and the last is in its place.
        costates[:-1] = earlier[::-1]
        if constants:
            by_constant += by_p + (self._start[1](self._given, run.p, costates[0])[0] if self._start else 0)
        by_control = np.add.reduceat(by_step + by_u[::-1], self._openings)
        if len(self._limited):
            up, down = multipliers[self.ends.stop :].reshape(2, self.periods, -1) / self.control_sizes[self._limited]
            pushes = up - down
            pushes[0, np.isnan(self._previous)] = 0
            by_control[:, self._limited] -= np.diff(pushes, axis=0, append=0)
        gradient = np.concatenate([by_control.ravel(), by_constant[self._designed], by_ceiling])
        return Slopes(gradient, costates, by_constant)

    def rescaled(self, run: Run) -> Run:
        """Take the constraints' sizes from this run, and give it again in those."""
        self.sizes = self.sizes_along(run.z[:-1], run.z[1:], run)
        return self.run(run.x)

    def sizes_along(self, starts: Array, ends: Array, run: Run) -> tuple[Array, Array]:
        """The constraints' sizes, from the states at the start and at the end of each step."""
        times = spread(self.mesh, [1e-9, 1 - 1e-9]).T.ravel()
        return self.formulas.sizes(times, np.vstack([starts, ends]), np.vstack([run.u, run.u]), run.p, run.measures)

    def correct(self, run: Run, watched: Array, measures: Array) -> Run:
        """Set the offsets, so that the rows of this run are those that a fresh simulation has found."""
        measures = measures.copy()
        measures[self._peaks[self._capped]] = run.measures[self._peaks[self._capped]]
        self.offsets = self.offsets[0] + watched - run.watched, np.zeros_like(self.offsets[1])
        own, true = (self.formulas.goals(values, run.p)[0] for values in (self.run(run.x).measures, measures))
        self.offsets = self.offsets[0], (true - own)[1:]
        return self.run(run.x)

    def excess(self, rows: Array) -> Array:
        """By how much each row is broken; negative where there is room."""
        return np.where(self.equality, np.abs(rows), rows)

    def violation(self, run: Run) -> float:
        worst = self.excess(run.rows).max(initial=0)
        return float(worst) if np.isfinite(worst) and np.isfinite(run.cost) else np.inf

    def cost_size(self, run: Run) -> float:
        """The objective's own size, unless its terms cancel."""
        by_measure = self.formulas.goal_slopes(run.measures, run.p, np.append(1.0, 0 * self.sizes[1]))[0]
        return max(abs(run.cost), _FLOOR * float(np.nan_to_num(np.abs(by_measure * run.measures).sum())))

    def widths(self, x: Array) -> Array:
        """How far each unknown may move: across its bounds or, lacking one, by its own size."""
        values = np.abs(x[self.controls]).reshape(self.periods, len(self.asked.controls)).max(axis=0)
        own = np.concatenate(
            [np.tile(values, self.periods), np.abs(x[self.design]), self.sizes[0][self._extreme[self._capped]]]
        )
        return np.where(np.isfinite(self.high - self.low), self.high - self.low, np.where(own > 0, own, 1.0))
