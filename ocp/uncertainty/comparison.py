"""What stands beside an answer: its validation, the nominal policy, and the value of information."""

from __future__ import annotations

import functools
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.integration.trajectory import Trajectory
from ...models.results import Table
from ..control.following import follow
from ..control.plan import Policy
from .assessment import ACCURACY, Spread, alone, interval, judged, measure, spread
from .goals import Kind, Verdict
from .posing import Posing, check_starts, choices_of
from .stepping import can_step
from .task import Attempt, Task

_FRESH, _COSTLY, _SECOND_STAGES = 10_000, 2000, 200  # draws in a validation
_COSTLY_STATES = 30
_TUNING = 8192
_TUNING_STREAM, _FRESH_STREAM = 1, 2
_SEARCHED = 8  # up to so many draws, each one's own optimum gets the whole search
_FINE_PERIODS = 400  # in which a policy without windows is judged


@dataclass(frozen=True, eq=False)
class Validation:
    verdict: Verdict
    spread: Spread
    interval: list[float] | None

    def results(self, sign: int) -> dict[str, Any]:
        ends = self.interval and sorted(sign * end for end in self.interval)
        verdict = self.verdict
        return {
            "draws": len(verdict.weights),
            "objective": sign * verdict.cost,
            "interval": ends,
            "holds": verdict.holds,
        }


class Judge:
    """Policies on the draws that judge them: all of a finite law's, or else fresh ones that decide nothing."""

    def __init__(self, posing: Posing, task: Task, executor: Executor | None) -> None:
        self.posing, self.chosen_on, self.executor = posing, task, executor
        costly = len(task.course.model.states) > _COSTLY_STATES or not can_step(task.course)
        self.count = _SECOND_STAGES if task.own.any() else _COSTLY if costly else _FRESH

    @functools.cached_property
    def task(self) -> Task:
        sampler, task = self.posing.sampler, self.chosen_on
        if sampler.finite:
            return task
        draws = sampler.fresh(self.count, self.posing.method.seed, _FRESH_STREAM)
        check_starts(task.course, self.posing.first(task.course.periods), draws.values, sampler)
        return task.on(draws)

    @functools.cached_property
    def _tuning(self) -> Task:
        count = _TUNING if self.count == _FRESH else _TUNING // 8
        return self.chosen_on.on(self.posing.sampler.draws(count, self.posing.method.seed, _TUNING_STREAM))

    def tuning(self, attempt: Attempt) -> Verdict:
        """On draws that may move a bound, and so cannot confirm it."""
        task = self._tuning
        return judged(
            task, attempt.mean, measure(task.course, attempt.mean, task.draws.values, self.executor, "Tuning")[0]
        )

    def validate(self, attempt: Attempt) -> Validation:
        task, choices = self.task, attempt.mean
        if task.own.any() and self.posing.has_optima:
            knowing = self.posing.knowing(task, task.draws)
            choices = alone(knowing, choices, ~task.own, self.executor, "Second stages of the fresh draws")[0]
        seen = spread(task.course, choices, task.draws, self.executor)
        return Validation(judged(task, choices, seen.measures), seen, interval(task, choices, seen.measures))

    def of(self, policy: Policy) -> tuple[Verdict, Spread]:
        """Any one policy for all the draws."""
        task, periods = self.task, self.chosen_on.course.periods
        changes = (policy.joined().mesh - policy.mesh[0]) / policy.horizon * periods
        if task.course.controls and (policy.degree or not np.allclose(changes, changes.round(), 0, 1e-9)):
            task = self.posing.task(periods * -(-_FINE_PERIODS // periods)).on(task.draws)
        choices = choices_of(task.course, policy)
        seen = spread(task.course, choices, task.draws, self.executor)
        return judged(task, choices, seen.measures), seen

    def rate(self, policy: Policy) -> tuple[float, bool, Trajectory]:
        """A policy's objective, with the user's sign; whether it meets the constraints; and its course at the mean."""
        asked = self.posing.asked
        with np.errstate(all="ignore"):
            verdict = self.of(policy)[0]
        return asked.sign * verdict.cost, verdict.violation <= ACCURACY, follow(asked, policy)


def nominal(judge: Judge, warnings: list[str]) -> tuple[dict[str, Any] | None, dict[str, Table]]:
    """The results and the tables of the policy that is best at the mean parameters."""
    posing = judge.posing
    if (found := posing.optimum(posing.sampler.mean)) is None:
        why = "none was found" if posing.has_optima else "a probability means nothing in one draw"
        warnings.append(f"There is no nominal policy, the best at the mean parameters, to compare with: {why}.")
        return None, {}
    verdict, seen = judge.of(found._need(found._policy))
    results = {"objective": posing.asked.sign * verdict.cost, "holds": verdict.holds, "quantiles": seen.quantiles}
    results |= {"design": found.design} if found.design else {}
    tables = {"nominal_bands": seen.bands}
    return results, tables | ({"nominal_controls": found.tables()["controls"]} if found.controls else {})


def information(posing: Posing, attempt: Attempt, executor: Executor | None) -> float | None:
    """The objective less the mean of each draw's own optimum; None where a measure of risk ties the draws together."""
    task, goals = attempt.task, posing.goals
    in_objective = set(goals.objective.tree.walk())
    in_rules = {node for rule in goals.rules for node in rule.excess.tree.walk()}
    for risk in goals.risks:
        if (risk.node in in_objective and risk.kind is not Kind.EXPECTED) or (
            risk.node in in_rules and risk.kind is not Kind.WORST
        ):
            return None
    knowing = posing.knowing(task, task.draws)
    places = [goals.measures.index(measure) for measure in knowing.goals.measures]
    costs, waiting = (
        judged(knowing, attempt.choices, attempt.values[:, places]).outputs[:, 0],
        np.ones(task.count, bool),
    )
    for k, draw in enumerate(task.draws.values if task.count <= _SEARCHED and posing.method.search == "global" else ()):
        if (found := posing.optimum(draw)) and found.objective <= costs[k] + task.tolerance * attempt.size:
            costs[k], waiting[k] = min(found.objective, costs[k]), False
    if waiting.any():
        knowing, free = knowing.on(task.draws.part(waiting)), np.zeros(len(task.own), bool)
        choices, measures = alone(knowing, attempt.choices[waiting], free, executor, "Each draw's own optimum")
        costs[waiting] = np.minimum(costs[waiting], judged(knowing, choices, measures).outputs[:, 0])
    return attempt.cost - float(task.draws.weights @ costs)
