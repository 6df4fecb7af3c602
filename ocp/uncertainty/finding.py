"""The best policy that is found for a posed problem: search, shorten its periods, tune its chances, and check it."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.expressions import Constraint, Expression, Name, Number
from ...models.progress import phase
from ...models.results import Check
from ..control.certificate import VIOLATION
from ..control.search.guesses import Guess, read_policy
from .assessment import Spread, spread
from .certificate import certify
from .chances import Choice, levels_of, tuned
from .comparison import Judge
from .course import Course
from .goals import Verdict
from .posing import Posing, choices_of
from .search import search
from .stepping import can_step
from .task import EXACT, Attempt

_PERIODS, _DOUBLINGS = 24, 2  # for controls without windows
_DEAR_PERIODS = 12  # never halved, where each draw needs the adaptive integrator: the time grows with their cube
_FINE = 1e-3  # of the objective: if halving their periods gains less, the controls' shape is settled
_STATIONARY = 1e-5  # as for any program


class Finding:
    """`guess` is None, a `Guess` or a table of controls. `gain` is what the last halving of the periods gave."""

    def __init__(self, posing: Posing, guess: Any, executor: Executor | None) -> None:
        self.posing, self.method, self.executor = posing, posing.method, executor
        asked, finite = posing.asked, posing.sampler.finite
        task = posing.task((asked.windows or self.method.intervals or _PERIODS) if asked.controls else 1)
        self._dear = not can_step(task.course)
        if self._dear and asked.controls and not (asked.windows or self.method.intervals):
            task = posing.task(_DEAR_PERIODS)
        levels = levels_of(task)
        first = self._first(task.course, guess)
        own_optimum = functools.partial(posing.own_choices, task.course)
        self.choice, self.starts = search(task, self.method, levels, finite, first, guess is not None, own_optimum)
        self.gain = 0.0 if asked.windows or not asked.controls else self._shorten_periods()
        self.judge = Judge(posing, self.attempt.task, executor)
        bounded = {output: level for output, level in levels.items() if level}
        if bounded and self.feasible and not (finite or task.own.any()):
            self.choice = tuned(self.choice, bounded, self.judge.count, self.judge.tuning)

    @property
    def attempt(self) -> Attempt:
        return self.choice.attempt

    @property
    def feasible(self) -> bool:
        return self.choice.rank[0] <= VIOLATION

    @property
    def optimal(self) -> bool:
        return self.attempt.converged and self.gain <= _FINE

    def _first(self, course: Course, guess: Any) -> Array:
        usual = self.posing.first(course.periods)
        if guess is None:
            return usual
        if isinstance(guess, Guess):
            return choices_of(course, guess.policy)
        edges = np.linspace(course.start, course.stop, course.periods + 1)
        policy = read_policy(self.posing.asked.controls, "problem.guess", guess, edges, 0)
        return choices_of(course, policy.with_design(usual[course.timed :]))

    def _shorten_periods(self) -> float:
        """Halve them until that gains little. The last gain, relative to the objective."""
        gain = np.inf
        for _ in range(_DOUBLINGS * (self.method.refine and not self._dear)):
            coarse, course = self.attempt, self.attempt.task.course
            if gain <= _FINE or not coarse.converged or 2 * course.periods > self.method.max_intervals:
                break
            controls, design = np.hsplit(coarse.choices, [course.timed])
            doubled = controls.reshape(len(controls), course.periods, -1).repeat(2, axis=1).reshape(len(controls), -1)
            start = self.posing.task(2 * course.periods).tried(np.hstack([doubled, design]))
            finer = Choice(start, self.choice.chances).again({}, "near")
            if not finer.attempt.converged:
                break
            self.choice, gain = finer, (coarse.cost - finer.attempt.cost) / coarse.size
        return max(gain, 0.0)

    @functools.cached_property
    def in_sample(self) -> Spread:
        task = self.attempt.task
        with phase("verify"):
            return spread(task.course, self.attempt.choices, task.draws, self.executor, EXACT, ranged=True)

    def ranges_left(self) -> Iterator[Constraint]:
        """As path constraints, the ends of the model's ranges that some draw passes."""
        for name, upper in self.in_sample.left if self.feasible else ():
            limit = self.posing.asked.model.ranges[name][upper]
            value, end = Expression.of(Name(name)), Expression.of(Number(limit))
            sides = (value, end) if upper else (end, value)
            yield Constraint(f"range {name} {'<=' if upper else '>='} {limit:g}", *sides, False)

    def checks(self, fresh: Verdict | None = None) -> tuple[Check, ...]:
        attempt = self.attempt
        with phase("verify"):
            found = (*certify(self.posing.asked, attempt, fresh), self.in_sample.ranges)
        if not attempt.converged:
            return found
        error = abs(attempt.cost - attempt.claimed) / attempt.size
        detail = f"{attempt.cost:.9g} simulated, {attempt.claimed:.9g} claimed"
        objective = Check("objective", error, self.method.tolerance, detail)
        return objective, Check("stationarity", attempt.stationarity, _STATIONARY), *found
