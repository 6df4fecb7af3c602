"""The program of a working set. The states are not among its unknowns: the integrator gives their measures.

Its unknowns are the choices; each needed measure of each draw, or a ceiling for a peak that only hurts; each risk; and
Rockafellar and Uryasev's edge and slacks for each cvar. Links tie the measures to the choices, and those that are
equalities are eliminated. Every other row adds up outputs of draws and unknowns. All are in their own sizes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.compiled import Array
from ..control.certificate import VIOLATION
from ..nlp.elimination import Eliminated
from ..nlp.numeric import NumericProgram
from ..nlp.program import Outcome
from .course import Integrator
from .goals import Kind, cvar, judge, outputs_of, quantile
from .stepping import Stepping
from .task import Attempt
from .working_set import WorkingSet

_BENT_DRAWS = 24  # whose Hessians stand for all, beside those that press on a ceiling
_PRESSES = 1e-2  # of the largest pull on a ceiling
_ELASTIC = 1e3  # the price of breaking a rule by its size, in the objective's; far above any shadow price
_FAINT = 1e-2  # of its size under a middling policy: the least size of a measure far from an optimum


class Transcription:
    """`integrator` may be coarse: its values are corrected by what it misses at the `start`.

    The `fixed` choices stay as they start. If `elastic`, a draw may break a rule at a price. Unless `curved`, the
    solver must do without a Hessian.
    """

    def __init__(
        self,
        working: WorkingSet,
        start: Attempt,
        integrator: Integrator,
        fixed: Array,
        *,
        near: bool,
        elastic: bool,
        curved: bool,
    ) -> None:
        self.task = task = working.task
        self.integrator, self._outputs, self.curved = integrator, outputs_of(task.goals, task.course), curved
        self._measures = len(task.goals.measures)
        self._sizes = task.sizes(start.values) if near else task.sizes(start.values, _FAINT)
        constants = task.course.constants(start.choices, task.draws.values)
        verdict = judge(
            task.goals, task.course, start.values[:, : self._measures], constants, task.draws.weights, self._sizes
        )
        self.output_sizes = verdict.sizes
        self._unknowns: list[Array] = []  # of each: its start, its bounds and its size
        self._limits: list[Array] = [np.array([[-np.inf], [np.inf]])]  # of each row
        self._linear: list[Array] = []  # row, unknown, factor
        self._terms: list[Array] = []  # row, draw, output, factor
        self._defined: list[Array] = [np.zeros((2, 0))]  # row, unknown
        self._slacks: list[Array] = [np.zeros((2, 0))]  # draw, unknown
        self._lay_choices(start.choices, fixed)
        measures = self._lay_measures(working, start.values)
        risks = self._lay_risks(working, verdict.outputs, verdict.risks)
        self._lay_rules(working, verdict.outputs, elastic)
        self._inputs = np.hstack([measures, task.index[:, task.course.timed :], np.tile(risks, (task.count, 1))])
        first, lower, upper, self.scales = np.hstack(self._unknowns)
        self._lay_patterns()
        self._last: tuple[bytes, Array] = b"", np.zeros(0)
        self._reduced = reduced = Eliminated(self, *np.hstack(self._defined).astype(int))
        row_lower, row_upper = np.hstack(self._limits)[:, reduced.kept_rows[1:]]
        self.start, lower, upper = (part[reduced.kept] for part in (first, lower, upper))
        self.program = NumericProgram(reduced, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
        self.correct(start)

    @property
    def size(self) -> int:
        return sum(part.shape[1] for part in self._unknowns)

    @property
    def row_count(self) -> int:
        return sum(part.shape[1] for part in self._limits)

    def _add_unknowns(self, start: Any, size: Any, low: Any = -np.inf, high: Any = np.inf) -> Array:
        start, low, high, size = np.broadcast_arrays(np.atleast_1d(np.nan_to_num(start)), low, high, size)
        first = self.size
        self._unknowns.append(np.array([start / size, low / size, high / size, size]))
        return first + np.arange(len(start))

    def _add_rows(self, count: int, low: Any = -np.inf, high: Any = 0.0) -> Array:
        first = self.row_count
        self._limits.append(np.array([np.full(count, low), np.full(count, high)], float))
        return first + np.arange(count)

    def _add(self, parts: list[Array], *columns: Any) -> None:
        parts.append(np.array([np.ravel(column) for column in np.broadcast_arrays(*columns)], float))

    def _lay_choices(self, choices: Array, fixed: Array) -> None:
        task, course = self.task, self.task.course
        draw, place = np.unravel_index(np.unique(task.index, return_index=True)[1], task.index.shape)
        values = choices[draw, place]
        low, high = (np.where(fixed[place], values, end[place]) for end in (course.low, course.high))
        self._add_unknowns(values, course.widths[place], low, high)
        self._add(self._linear, [], [], [])
        count, length = len(course.controls), (course.stop - course.start) / course.periods
        for k, control in enumerate(task.controls.values()):
            if np.isfinite(control.rate):
                unknowns, width = task.index[:, k : course.timed : count], course.widths[k]
                free = ~fixed[k : course.timed : count]
                pairs = np.unique(np.stack([unknowns[:, :-1], unknowns[:, 1:]], -1)[:, free[1:]].reshape(-1, 2), axis=0)
                reach = control.rate * length / width
                self._add(self._linear, self._add_rows(len(pairs), -reach, reach)[:, None], pairs, [-1, 1])
                if control.previous is not None and free[0]:
                    firsts, before = np.unique(unknowns[:, 0]), control.previous / width
                    self._add(self._linear, self._add_rows(len(firsts), before - reach, before + reach), firsts, 1)

    def _lay_measures(self, working: WorkingSet, values: Array) -> Array:
        """The unknown of each draw's measures, or -1. One that is the same in all draws has one unknown."""
        task, course, needed = self.task, self.task.course, working.needed
        structure = course.model.structure
        differing = structure.depending_on([*structure.equations, *course.drawn])
        unknowns, links = np.full(needed.shape, -1), [np.zeros((3, 0), int)]
        for k, measure in enumerate(task.goals.measures):
            draws = owners = np.flatnonzero(needed[:, k])
            if not task.own.any() and differing.isdisjoint(measure.names):
                owners = draws[:1]
            unknowns[draws, k] = self._add_unknowns(values[owners, k], self._sizes[k])
            columns = np.full(len(owners), k)
            if task.goals.rising[k]:
                peak = course.peaks.index(k)
                which, segments = np.nonzero(working.segments[owners, peak])
                owners, columns = owners[which], self._measures + peak * course.segments + segments
            rows = self._add_rows(len(owners), -np.inf if task.goals.rising[k] else 0.0)
            self._add(self._linear, rows, unknowns[owners, k], -1)
            if not task.goals.rising[k]:
                self._add(self._defined, rows, unknowns[owners, k])
            links.append(np.array([rows, owners, columns]))
        self._link_rows, draws, self._columns = np.hstack(links)
        self._draws, self._lanes = np.unique(draws, return_inverse=True)
        self._link_sizes = self._sizes[course.owners[self._columns]]
        return unknowns

    def _lay_risks(self, working: WorkingSet, outputs: Array, values: Array) -> Array:
        weights, unknowns = self.task.draws.weights, []
        self._add(self._terms, 0, np.arange(len(weights)), 0, weights)
        for risk, value in zip(self.task.goals.risks, values, strict=True):
            output, size, chance = risk.output, self.output_sizes[risk.output], working.chances.get(risk.output)
            draws = np.flatnonzero(working.held[:, output])
            if chance:
                share = chance.soft if chance.kept is None else weights[chance.kept].sum()
                (unknown,) = self._add_unknowns(share, 1.0, share, share)
            else:
                (unknown,) = self._add_unknowns(value, size)
            unknowns.append(unknown)
            if output in working.tails:
                rows = self._lay_tail(outputs[:, output], draws, output, working.tails[output])
            elif risk.kind is Kind.EXPECTED:
                self._add(self._terms, rows := self._add_rows(1, 0.0), draws, output, weights)
            else:
                rows = self._lay_each(draws, output, -chance.shift / size if chance else 0.0).ravel()
            if chance:  # Which draws can be saved together is not known beforehand.
                slack = self._add_unknowns(max(outputs[draws, output].max(initial=0) + chance.shift, 0), size, 0)
                self._add(self._linear, rows, slack, -1)
                self._add(self._linear, 0, slack, _ELASTIC)
                self._add(self._slacks, draws, slack)
            else:
                self._add(self._linear, rows, unknown, -1)
        return np.array(unknowns, int)

    def _lay_each(self, draws: Array, output: int, high: float) -> Array:
        """(parts, draws): rows that bound an output from above in each of these draws."""
        parts = np.array(list(self.task.goals.parts.get(output, [output])))
        rows = self._add_rows(len(parts) * len(draws), high=high).reshape(len(parts), len(draws))
        self._add(self._terms, rows, draws, parts[:, None], 1)
        return rows

    def _lay_tail(self, values: Array, draws: Array, output: int, level: float) -> Array:
        """The row that holds a cvar."""
        weights, size = self.task.draws.weights, self.output_sizes[output]
        start = quantile(values, weights, level) if level else cvar(values, weights, level) - size
        (edge,), slacks = (
            self._add_unknowns(start, size),
            self._add_unknowns(np.maximum(values[draws] - start, 0), size, 0),
        )
        self._add(
            self._linear,
            self._lay_each(draws, output, 0.0)[..., None],
            np.column_stack([0 * slacks + edge, slacks]),
            -1,
        )
        self._add(self._linear, row := self._add_rows(1), [edge, *slacks], [1, *weights[draws] / (1 - level)])
        return row

    def _lay_rules(self, working: WorkingSet, outputs: Array, elastic: bool) -> None:
        goals, weights = self.task.goals, self.task.draws.weights
        for output in working.rules:
            draws, equality = np.flatnonzero(working.held[:, output]), goals.rules[output - goals.ruled.start].equality
            self._add(self._terms, rows := self._add_rows(len(draws), 0.0 if equality else -np.inf), draws, output, 1)
            for sign in (1, -1)[: elastic * (1 + equality)]:
                slacks = self._add_unknowns(np.maximum(sign * outputs[draws, output], 0), self.output_sizes[output], 0)
                self._add(self._linear, rows, slacks, -sign)
                self._add(self._slacks, draws, slacks)
                self._add(self._linear, 0, slacks, _ELASTIC * weights[draws])

    def _lay_patterns(self) -> None:
        index, inputs = self.task.index, self._inputs
        *places, self._factors = np.hstack(self._linear)
        self._linear_rows, self._linear_unknowns = np.array(places, int)
        *places, factors = np.hstack(self._terms)
        self._term_rows, self._term_draws, self._term_outputs = np.array(places, int)
        self._term_factors = factors / self.output_sizes[self._term_outputs]
        self._sloped = term, entry = np.nonzero(self._outputs.uses[self._term_outputs])
        linked = index[self._draws[self._lanes]]
        self.jacobian_pattern = (
            np.concatenate([self._linear_rows, self._term_rows[term], np.repeat(self._link_rows, index.shape[1])]),
            np.concatenate([self._linear_unknowns, inputs[self._term_draws[term], entry], linked.ravel()]),
        )
        present = (inputs >= 0) & self.curved
        self._bent = draw, one, other = np.nonzero(self._outputs.bent & present[:, None] & present[..., None])
        blocks = index[self._draws[: None if self.task.own.any() else 1]][: None if self.curved else 0]
        left, right = np.broadcast_arrays(blocks[..., None], blocks[:, None])
        self.hessian_pattern = np.append(inputs[draw, one], left), np.append(inputs[draw, other], right)

    def correct(self, attempt: Attempt) -> None:
        """Take from an attempt what the integrator misses near it."""
        rough = attempt.values[self._draws]
        if self.integrator is not attempt.integrator and len(rough):
            rough = self.integrator.run(attempt.choices[self._draws], self.task.draws.values[self._draws]).values
        self._offsets = np.nan_to_num(attempt.values[self._draws] - rough)[self._lanes, self._columns]
        self._reduced.forget()
        self.program.forget()

    def choices(self, x: Array) -> Array:
        return self.task.spread(x[self.task.index] * self.task.course.widths)

    def shift(self, outcome: Outcome) -> float:
        """How far a correction has moved the objective of an outcome, or broken its rows."""
        values, bounds = self._reduced.values(outcome.x), self.program.bounds
        broken = np.abs(values[1:] - np.clip(values[1:], bounds["row_lower"], bounds["row_upper"]))
        return float(broken.max(initial=abs(values[0] - outcome.objective)))

    def paying(self, x: Array) -> Array:
        """Whether each draw pays for breaking a rule."""
        draws, slacks = np.hstack(self._slacks).astype(int)
        return np.bincount(draws, self._reduced.completed(x)[slacks], self.task.count) > VIOLATION

    def pulls(self, outcome: Outcome) -> Array:
        """(draws, outputs): how fast the objective falls as each output is loosened."""
        multipliers = self._reduced.multipliers(outcome.x, np.append(1.0, outcome.row_multipliers))
        pulls = self.output_sizes[0] * self._pulls(multipliers)
        for output, parts in self.task.goals.parts.items():
            pulls[:, output] = pulls[:, list(parts)].sum(axis=1)
        return pulls

    def _pulls(self, multipliers: Array) -> Array:
        pulls = np.zeros((self.task.count, len(self.output_sizes)))
        np.add.at(pulls, (self._term_draws, self._term_outputs), multipliers[self._term_rows] * self._term_factors)
        return pulls

    def _arguments(self, x: Array) -> tuple[Array, Array, Array]:
        course, inputs = self.task.course, (x * self.scales)[self._inputs]
        measures = np.where(self._inputs[:, : self._measures] < 0, self._sizes, inputs[:, : self._measures])
        constants = course.constants(self.choices(x), self.task.draws.values)
        return measures, constants, inputs[:, self._measures + len(course.design) :]

    def values(self, x: Array) -> Array:
        outputs = self._outputs.values(*self._arguments(x))[0][self._term_draws, self._term_outputs]
        rows = np.bincount(self._term_rows, self._term_factors * outputs, self.row_count)
        rows += np.bincount(self._linear_rows, self._factors * x[self._linear_unknowns], self.row_count)
        if len(self._draws):
            rows[self._link_rows] += (self._linked(self.choices(x)[self._draws]) + self._offsets) / self._link_sizes
        return rows

    def _linked(self, choices: Array) -> Array:
        if self._last[0] != choices.tobytes():
            values = self.integrator.run(choices, self.task.draws.values[self._draws]).values
            self._last = choices.tobytes(), values[self._lanes, self._columns]
        return self._last[1]

    def jacobian(self, x: Array) -> Array:
        task, (term, entry) = self.task, self._sloped
        slopes = self._outputs.slopes(*self._arguments(x))[0][self._term_draws[term], self._term_outputs[term], entry]
        linked = np.zeros(0)
        if len(self._draws):
            seeds = np.zeros((len(self._lanes), len(task.course.owners)))
            seeds[np.arange(len(seeds)), self._columns] = 1 / self._link_sizes
            linked = self.integrator.slopes(
                self.choices(x)[self._draws], task.draws.values[self._draws], self._lanes, seeds
            )
        entries = np.append(self._term_factors[term] * slopes, linked)
        return np.append(self._factors, entries * self.scales[self.jacobian_pattern[1][len(self._factors) :]])

    def hessian(self, x: Array, multipliers: Array) -> Array:
        outer = self._outputs.bends(*self._arguments(x), self._pulls(multipliers))[0][self._bent]
        entries = np.append(
            outer, self._bends(self.choices(x), multipliers) if len(self._draws) and self.curved else []
        )
        return np.nan_to_num(entries * np.prod(self.scales[np.array(self.hessian_pattern)], axis=0))

    def _bends(self, choices: Array, multipliers: Array) -> Array:
        """The links' Hessians by the choices. Shared choices need only their sum."""
        task, course = self.task, self.task.course
        seeds = np.zeros((len(self._draws), len(course.owners)))
        seeds[self._lanes, self._columns] = multipliers[self._link_rows] / self._link_sizes
        picks = np.arange(len(seeds))
        if not task.own.any():
            pulls = np.abs(multipliers[self._link_rows])
            capped = np.bincount(self._lanes, pulls * (self._columns >= self._measures))
            picks, factors = _resampled(np.bincount(self._lanes, pulls), capped > _PRESSES * capped.max())
            seeds = seeds[picks] * factors[:, None]
        assert isinstance(self.integrator, Stepping)
        bends = self.integrator.bends(choices[self._draws[picks]], task.draws.values[self._draws[picks]], seeds)
        return bends if task.own.any() else bends.sum(axis=0)


def _resampled(weights: Array, whole: Array) -> tuple[Array, Array]:
    """A few terms and their factors, to stand for a sum whose terms have these sizes. Those marked `whole` stay as they
    are, and the rest are sampled. The optimum does not depend on the Hessian; only the way there does.
    """
    factors, light = np.where(whole | (len(weights) <= _BENT_DRAWS), 1.0, 0.0), np.where(whole, 0, weights)
    if not factors.all() and light.any():
        count = int(np.ceil(_BENT_DRAWS * light.sum() / weights.sum()))
        picks = np.searchsorted(np.cumsum(light), (np.arange(count) + 0.5) / count * light.sum())
        np.add.at(factors, picks, light.sum() / count / light[picks])
    picks = np.flatnonzero(factors) if factors.any() else np.arange(1)
    return picks, factors[picks]
