"""Which draws, and which segments of their peaks, a program holds. The rest enter once they matter."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...models.compiled import Array
from .goals import Kind, cvar, outputs_of, quantile
from .task import Attempt, Task

_ALL_DRAWS = 8  # up to so many, every draw is held from the start
_SPREAD = 200  # rows for segments that are far from their peaks
_OFFENDERS = 4  # of each constraint, in each round
_NEAR = 0.2  # of its size: a segment so close to its peak may soon be the peak
_TAIL = 1.3  # times the weight of a cvar's tail, which is held since its members change


@dataclass(frozen=True, eq=False)
class Chance:
    """How a program treats one probability: the draws that are `kept` must hold, by a margin of `shift`.

    Without them, the cvar at the `soft` level must: a smooth stand-in that shows which draws to keep.
    """

    kept: Array | None = None
    shift: float = 0.0
    soft: float = 0.0


@dataclass(eq=False)
class WorkingSet:
    """`held` is (draws, outputs) and `segments` is (draws, peaks, segments). `chances` are by their outputs."""

    task: Task
    chances: Mapping[int, Chance] = field(default_factory=dict)

    def __post_init__(self) -> None:
        task, goals = self.task, self.task.goals
        self.uses = outputs_of(goals, task.course).uses[: goals.ruled.stop]
        self.held = np.zeros((task.count, len(self.uses)), bool)
        self.segments = np.zeros((task.count, len(task.course.peaks), task.course.segments), bool)
        first = self.uses.shape[1] - len(goals.risks)
        unsteered = [first + k for k, risk in enumerate(goals.risks) if risk.kind is Kind.PROBABILITY]
        steered: Array = np.asarray(
            np.delete(self.uses, unsteered, axis=1).any(axis=1) | ~self.uses[:, unsteered].any(axis=1)
        )
        # A rule about probabilities alone is met by the choice of the draws to keep.
        self.rules = [output for output in goals.ruled if steered[output]]
        self.tails = {risk.output: risk.level for risk in goals.risks if risk.kind is Kind.CVAR}
        self.tails |= {output: chance.soft for output, chance in self.chances.items() if chance.kept is None}
        self.held[:, [0, *(risk.output for risk in goals.risks if risk.kind is Kind.EXPECTED)]] = True

    @property
    def needed(self) -> Array:
        """(draws, measures): those that a held output takes."""
        return (self.held.astype(float) @ self.uses[:, : len(self.task.goals.measures)]) > 0

    def violation(self, attempt: Attempt) -> float:
        """Of the rules and of the kept draws, in all the draws."""
        verdict, first = attempt.verdict, self.task.goals.ruled.start
        worst = [verdict.excess[:, output - first].max() for output in self.rules]
        for output, chance in self.chances.items():
            if chance.kept is not None:
                excess = np.nan_to_num(verdict.outputs[chance.kept, output] + chance.shift, nan=np.inf)
                worst.append(excess.max(initial=0) / verdict.sizes[output])
            else:
                worst.append(cvar(verdict.outputs[:, output], verdict.weights, chance.soft) / verdict.sizes[output])
        return max([0.0, *worst]) if np.isfinite(verdict.cost) else np.inf

    def grow(self, attempt: Attempt) -> None:
        task, course, count = self.task, self.task.course, len(self.task.goals.measures)
        maxima = np.nan_to_num(attempt.values[:, count:], nan=-np.inf).reshape(self.segments.shape)
        for output in (*(risk.output for risk in task.goals.risks if risk.kind is not Kind.EXPECTED), *self.rules):
            self.held[self._offenders(attempt, output, maxima), output] = True
        wanted = (self.needed & task.goals.rising)[:, course.peaks, None]
        gaps = (attempt.values[:, course.peaks, None] - maxima) / task.sizes(attempt.values)[course.peaks, None]
        # An even spread of the other segments keeps the solver from buying a second wave where nothing is held.
        stride = -(-int(wanted.sum()) * course.segments // _SPREAD) or 1
        spread = (np.arange(course.segments) + np.arange(task.count)[:, None, None]) % stride == 0
        self.segments |= wanted & ((gaps <= _NEAR) | (spread & ~self.segments.any(axis=2, keepdims=True)))

    def _offenders(self, attempt: Attempt, output: int, maxima: Array) -> Array:
        task, verdict, chance = self.task, attempt.verdict, self.chances.get(output)
        values, weights = np.nan_to_num(verdict.outputs[:, output], nan=np.inf), task.draws.weights
        if output in self.tails:
            level = 1 - _TAIL * (1 - self.tails[output]) - _OFFENDERS / task.count
            return np.flatnonzero(values >= quantile(values, weights, level))
        eligible = np.flatnonzero(chance.kept if chance and chance.kept is not None else weights)
        if task.own.any() or not len(eligible):
            return eligible
        # Draws in which an output is the same to the last digit ask the same of the policy.
        first = task.goals.ruled.start
        equality = output >= first and task.goals.rules[output - first].equality
        ranked = eligible[np.unique(-(np.abs(values) if equality else values)[eligible], return_index=True)[1]]
        peaks = self.uses[output, task.course.peaks]
        if equality or not (peaks.any() or len(ranked) > 1):
            return ranked[:1]
        if len(eligible) <= _ALL_DRAWS:
            return eligible
        # Fast epidemics bind early and slow ones late, so each segment names its own worst.
        leaders = eligible[maxima[eligible][:, peaks].argmax(axis=0)].ravel()
        close = values[leaders] >= min(values[ranked[0]], 0) - _NEAR * verdict.sizes[output]
        return np.append(ranked[:_OFFENDERS], leaders[close])
