"""Give an answer its bound: try the proofs from the cheapest on, and use what they learn about better policies."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ....models.progress import progress
from ....models.results import Optimality
from ..answer import Answer
from ..certificate import Trial
from ..methods import Method
from ..normal_form import NormalForm
from ..problem import Controls
from ..search.guesses import Guess
from .convex import convex_bound
from .hamilton_jacobi import feedback_policy, rounds
from .persuasion import is_persuasion, relax_persuasion
from .relaxation import relax
from .statement import NoBound, Statement, statement_of

Solve = Callable[[NormalForm, Method, Any], Answer]

_RANKING_ERROR = 2e-6  # of the cost: the accuracy to which an enumeration integrates every policy
_NARROW = 1e-3  # of the cost: a gap that no value function would improve on
_WIDE = 0.02  # of the cost: a gap that a better policy may explain
_OVERLAP = 1e-4  # of the cost: what a policy may gain by keeping its constraints only to their tolerance


def with_bound(asked: NormalForm, method: Method, answer: Answer, solve: Solve) -> Answer:
    """The `answer` to what was `asked`, or a better one, with a proven bound or a warning that says why it has none.

    `method.bound` gives the seconds to spend. `solve(asked, method, guess)` polishes a policy.
    """
    if not (answer.trial and answer.verified):
        return _without(answer, "there is no verified policy to compare it with")
    proofs = _Proofs(asked, method, answer, solve)
    try:
        with np.errstate(all="ignore"):  # Intervals may be infinite, and every proof allows for that.
            proofs.run()
    except NoBound as cause:
        proofs.causes.append(str(cause))
    answer, trial = proofs.answer, proofs.trial
    if not proofs.kind:
        return _without(answer, ", and ".join(proofs.causes))
    if proofs.gap < -_OVERLAP:
        return _without(answer, "the policy in hand beats the number that was found, so rounding has spoilt the proof")
    bound = min(proofs.bound, trial.cost)
    answer = dataclasses.replace(answer, bound=bound, method={**answer.method, "bound": proofs.kind})
    if answer.optimality is Optimality.GLOBAL or proofs.gap > method.tolerance:
        return answer
    claim = f"The global optimum, to within the tolerance; proven by {proofs.kind}."
    return dataclasses.replace(answer, optimality=Optimality.GLOBAL, claim=claim)


def _without(answer: Answer, cause: str) -> Answer:
    return dataclasses.replace(answer, warnings=(*answer.warnings, f"No bound was proven: {cause}."))


class _Proofs:
    """After `run`: the best `answer`, the highest `bound` and its `kind` if any, and why other proofs did not apply."""

    def __init__(self, asked: NormalForm, method: Method, answer: Answer, solve: Solve) -> None:
        self.asked, self.answer, self.solve = asked, answer, solve
        self.method = dataclasses.replace(method, search="local", starts=None)
        self.deadline = time.perf_counter() + (np.inf if method.bound is True else method.bound)
        self.bound, self.kind, self.causes = -np.inf, "", list[str]()

    @property
    def trial(self) -> Trial:
        assert self.answer.trial
        return self.answer.trial

    @property
    def gap(self) -> float:
        return (self.trial.cost - self.bound) / self.trial.scales.cost

    def run(self) -> None:
        # Without windows, an enumeration has tried only the policies that change at the ends of its own periods.
        if self.answer.optimality is Optimality.GLOBAL and self.asked.windows:
            error = self.answer.certificate["objective"].value + _RANKING_ERROR
            self._record(self.trial.cost - error * self.trial.scales.cost, "enumeration")
            return
        priced = self._priced()
        statement = statement_of(self.asked, _prices(priced))
        try:
            self._record(convex_bound(statement, priced), "convexity")
        except NoBound as cause:
            self.causes.append(str(cause))
        if self.gap > _NARROW:
            self._hamilton_jacobi(statement)

    def _record(self, bound: float, kind: str) -> None:
        if self.bound < bound < np.inf:
            self.bound, self.kind = bound, kind
            progress(f"Bound: {self.asked.sign * bound:.6g} is proven")

    def _priced(self) -> Answer:
        """An answer with multipliers, if they are needed and can be had. With levels, it is that without them."""
        asked = self.asked
        if any(control.levels for control in asked.controls.values()) and (asked.constraints or asked.path):
            controls = Controls({name: dataclasses.replace(c, levels=None) for name, c in asked.controls.items()})
            return self._solved(dataclasses.replace(asked, controls=controls), Guess(self.trial.policy)) or self.answer
        return self.answer

    def _solved(self, asked: NormalForm, guess: Guess) -> Answer | None:
        answer = self.solve(asked, self.method, guess)
        return answer if answer.verified else None

    def _hamilton_jacobi(self, statement: Statement) -> None:
        if is_persuasion(statement.form.model):
            relaxation = relax_persuasion(statement, self.trial.cost)
        else:
            relaxation = relax(statement, self.trial.trajectory, self.trial.scales.cost)
        polishing = 0.0  # the seconds that it took last time
        for bound, value in rounds(relaxation, self.deadline):
            self._record(bound, "a Hamilton-Jacobi inequality")
            if self.gap <= self.method.tolerance:
                return
            if self.gap > _WIDE and (began := time.perf_counter()) + 2 * polishing < self.deadline:
                progress("Bound: polishing the policy that the value function suggests")
                self._offer(self._solved(self.asked, Guess(feedback_policy(relaxation, value, statement.form))))
                polishing = time.perf_counter() - began
        if not self.kind:
            raise NoBound("intervals put no floor under the costs or the rates in the box that holds the paths")

    def _offer(self, other: Answer | None) -> None:
        margin = self.method.tolerance * self.trial.scales.cost
        if other and other.trial and other.trial.cost < self.trial.cost - margin:
            ran = {**other.method, "search": "the feedback policy of the bound's value function"}
            self.answer = dataclasses.replace(other, method=ran)


def _prices(answer: Answer) -> dict[str, float]:
    """The multipliers of the final and integral constraints, by their texts."""
    if not answer.iterate:
        return answer.marginals.shadow_prices if answer.marginals else {}
    terms = answer.iterate.plan.form.terms
    texts = [rule.text for rule in (*terms.final, *terms.integral)]
    return dict(zip(texts, answer.iterate.end_multipliers.tolist(), strict=True))
