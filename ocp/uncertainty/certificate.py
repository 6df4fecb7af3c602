"""The check of a policy in every draw that it was chosen on, and of its chances in fresh ones."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np

from ...models.compiled import Array
from ...models.results import Check
from ..control.certificate import VIOLATION, admissible
from ..control.normal_form import NormalForm
from .following import Following, policy_of
from .goals import Verdict
from .risks import is_chance
from .task import Attempt

_DECISIVE = 4  # draws that the adaptive integrator follows too


def certify(asked: NormalForm, attempt: Attempt, fresh: Verdict | None = None) -> list[Check]:
    """Every draw has been integrated with ever shorter steps; the decisive ones are also followed adaptively.

    A chance constraint is judged on the `fresh` draws, if there are any.
    """
    task, verdict = attempt.task, attempt.verdict
    decisive = _decisive(attempt)
    checks = [_agreement(attempt, decisive)]
    for text, group in itertools.groupby(enumerate(task.goals.rules), lambda pair: pair[1].text):
        places, rules = zip(*group, strict=True)
        chance = any(map(is_chance, rules[0].excess.tree.walk()))
        judge = fresh if chance and fresh else verdict
        excess = judge.excess[:, places].max(axis=1)
        detail = f"off by {excess.max():.3g} of its size in draw {excess.argmax() + 1}" * bool(excess.max() > 0)
        if chance:
            detail = f"holds in {judge.holds[text]:.2%} of {len(excess)} {'fresh ' * (judge is fresh)}draws"
        checks.append(Check(text, float(excess.max(initial=0)), 1e-12 if chance else VIOLATION, detail))
    course, windowed = task.course, dataclasses.replace(asked, windows=task.course.periods)
    widths = course.widths[: len(course.controls)]
    policies = (policy_of(course, choices) for choices in np.unique(attempt.choices, axis=0))
    checks.append(max((admissible(windowed, policy, widths) for policy in policies), key=lambda check: check.value))
    return checks


def _decisive(attempt: Attempt) -> Array:
    """The draws in which the constraints are tightest, and the objective highest and lowest."""
    verdict = attempt.verdict
    costs = np.nan_to_num(verdict.outputs[:, : 1 + len(verdict.risks)], nan=np.inf)
    tightest = verdict.bare_excess.max(axis=0).argsort()[::-1]
    picks = [
        *verdict.bare_excess.argmax(axis=0)[tightest[: _DECISIVE // 2]],
        *costs.argmax(axis=0),
        *costs.argmin(axis=0),
    ]
    return np.array(list(dict.fromkeys([*picks, *range(len(costs))]))[:_DECISIVE])


def _agreement(attempt: Attempt, draws: Array) -> Check:
    task, count = attempt.task, len(attempt.task.goals.measures)
    course = dataclasses.replace(task.course, segments=task.course.periods)
    own = attempt.values[draws, :count]
    other = Following(course, 1e-11).run(attempt.choices[draws], task.draws.values[draws]).values[:, :count]
    gaps = np.nan_to_num(np.abs(other - own) / np.fmax(task.sizes(attempt.values), np.abs(own)), nan=np.inf)
    return Check("re-simulation", float(gaps.max(initial=0)), VIOLATION, f"in {len(draws)} decisive draws")


def shadow_prices(attempt: Attempt, chances: Mapping[int, object]) -> dict[str, float]:
    """Over all the draws together. A chance constraint's is that of the bound in its comparison."""
    goals, prices = attempt.task.goals, dict[str, float]()
    assert attempt.pulls is not None
    for rule, output in zip(goals.rules, goals.ruled, strict=True):
        nodes = set(rule.excess.tree.walk())
        outputs = [output, *(risk.output for risk in goals.risks if risk.output in chances and risk.node in nodes)]
        prices[rule.text] = prices.get(rule.text, 0.0) + float(attempt.pulls[:, outputs].sum())
    return prices
