"""Give an answer its bound: try the proofs from the cheapest on, and use what they learn about better policies."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Callable
from enum import StrEnum
from typing import Any

import casadi as ca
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
from .hamilton_jacobi import Round, feedback_policy, rounds
from .persuasion import is_persuasion, relax_persuasion
from .relaxation import Relaxation, one_way, relax
from .statement import NoBound, Statement, check_scope, statement_of

Solve = Callable[[NormalForm, Method, Any], Answer]

_RANKING_ERROR = 2e-6  # of the cost: the accuracy to which an enumeration integrates every policy
_NARROW = 1e-3  # of the cost: a gap that no value function would improve on
_SHARPER, _FINEST = 0.1, 1e-10  # times the tolerance, for a convex problem's second solve; the least that is allowed
_WIDE = 0.01  # of the cost: a gap that a better policy may explain
_FIRST_POLISH = 2  # the first round whose knots have been moved to where the best paths go
_POLISHING = 0.2  # of the seconds given: the most that is spent on a polish
_OVERLAP = 1e-4  # of the cost: what a policy may gain by keeping its constraints only to their tolerance


class Proof(StrEnum):
    """The kinds of proof, as `method.proof` reports them."""

    ENUMERATION = "enumeration"
    CONVEXITY = "convexity"
    HAMILTON_JACOBI = "Hamilton-Jacobi inequality"


def with_bound(asked: NormalForm, method: Method, answer: Answer, solve: Solve, solving: float) -> Answer:
    """The `answer` to what was `asked`, or a better one, with a proven bound or a warning that says why it has none.

    `method.bound` gives the seconds to spend. `solve(asked, method, guess)` polishes a policy, which may take
    as long as the seconds that were spent `solving`.
    """
    if not (answer.trial and answer.verified):
        return _without(answer, "there is no verified policy to compare it with")
    proofs = _Proofs(asked, method, answer, solve, solving)
    try:
        with np.errstate(all="ignore"):  # Intervals may be infinite, and every proof allows for that.
            proofs.run()
    except NoBound as cause:
        proofs.causes.append(str(cause))
    answer, trial = proofs.answer, proofs.trial
    if not proofs.kind:
        return _without(answer, "; and ".join(dict.fromkeys(proofs.causes)))
    if proofs.gap < -_OVERLAP:
        return _without(answer, "the policy in hand beats the number that was found, so rounding has spoilt the proof")
    bound = min(proofs.bound, trial.cost)
    answer = dataclasses.replace(answer, bound=bound, method={**answer.method, "proof": proofs.kind.value})
    if proofs.kind is Proof.ENUMERATION:
        return answer
    if proofs.gap <= method.tolerance:
        claim = f"The global optimum, to within the tolerance; proven by a bound ({proofs.kind})."
        return dataclasses.replace(answer, optimality=Optimality.GLOBAL, claim=claim)
    if answer.optimality is Optimality.GLOBAL:
        claim = "The best of all policies that change only at the ends of equal periods; others may do better."
        return dataclasses.replace(answer, optimality=Optimality.FEASIBLE, claim=claim)
    return answer


def _without(answer: Answer, cause: str) -> Answer:
    return dataclasses.replace(answer, warnings=(*answer.warnings, f"No bound was proven: {cause}."))


class _Proofs:
    """After `run`: the best `answer`, the highest `bound` and its `kind` if any, and why other proofs did not apply."""

    def __init__(self, asked: NormalForm, method: Method, answer: Answer, solve: Solve, solving: float) -> None:
        self.asked, self.answer, self.solve, self.solving = asked, answer, solve, solving
        self.method = dataclasses.replace(method, search="local", starts=None, bound=False)
        self.deadline = time.perf_counter() + (np.inf if method.bound is True else method.bound)
        self.bound, self.causes = -np.inf, list[str]()
        self.kind: Proof | None = None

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
            self._record(self.trial.cost - error * self.trial.scales.cost, Proof.ENUMERATION)
            return
        check_scope(self.asked)
        priced = self._loosened()
        statement = statement_of(self.asked, _prices(priced))
        try:
            self._record(convex_bound(statement, priced), Proof.CONVEXITY)
            if priced is self.answer and self.method.tolerance < self.gap <= _NARROW:
                self._sharpen()
        except NoBound as cause:
            self.causes.append(str(cause))
        if self.gap > _NARROW:
            self._hamilton_jacobi(statement, self._relaxation(statement, _prices(priced)))

    def _record(self, bound: float, kind: Proof) -> None:
        if self.bound < bound < np.inf:
            self.bound, self.kind = bound, kind
            progress(f"Bound: {self.asked.sign * bound:.6g} is proven")

    def _loosened(self) -> Answer:
        """The optimum without levels and rates, which the proofs drop. Its multipliers and its path suit them."""
        asked = self.asked
        if not any(control.levels or control.rate < np.inf for control in asked.controls.values()):
            return self.answer
        free = {name: dataclasses.replace(c, levels=None, rate=np.inf) for name, c in asked.controls.items()}
        return (
            self._solved(dataclasses.replace(asked, controls=Controls(free)), Guess(self.trial.policy)) or self.answer
        )

    def _solved(self, asked: NormalForm, guess: Guess) -> Answer | None:
        answer = self.solve(asked, self.method, guess)
        return answer if answer.verified else None

    def _sharpen(self) -> None:
        """The gap of a convex problem is the error of its mesh, once in the policy and once in the multipliers."""
        method = dataclasses.replace(self.method, tolerance=max(self.method.tolerance * _SHARPER, _FINEST), bound=True)
        finer = self.solve(self.asked, method, Guess(self.trial.policy))
        if finer.verified and finer.trial:
            self._record(convex_bound(statement_of(self.asked, _prices(finer)), finer), Proof.CONVEXITY)
            if finer.trial.cost < self.trial.cost:
                self.answer = dataclasses.replace(finer, method={**self.answer.method, **finer.method})

    def _relaxation(self, statement: Statement, prices: dict[str, float]) -> Relaxation:
        if is_persuasion(statement.form.model):
            return relax_persuasion(statement, self.trial.cost)
        if lasting := one_way(statement):
            unpriced = statement_of(self.asked, prices | dict.fromkeys(lasting, 0.0))
            path = ca.vertcat(unpriced.path, *(unpriced.finals[text] for text in lasting))
            with contextlib.suppress(NoBound):  # The limited state may be one too many, and a price drops it.
                return relax(dataclasses.replace(unpriced, path=path), self.trial.trajectory, self.trial.scales.cost)
        return relax(statement, self.trial.trajectory, self.trial.scales.cost)

    def _hamilton_jacobi(self, statement: Statement, relaxation: Relaxation) -> None:
        # Half of a last polish comes out of the time given, and half may follow it.
        left = self.deadline - time.perf_counter()
        proofs = rounds(relaxation, self.deadline - min(self.solving, _POLISHING * left) / 2)
        for done, found in enumerate(proofs):
            self._record(found.bound, Proof.HAMILTON_JACOBI)
            if self.gap <= self.method.tolerance:
                return
            if done == _FIRST_POLISH and self.solving <= _POLISHING * left:
                self._polish(found, statement)
        if time.perf_counter() + self.solving < self.deadline + _POLISHING * left / 2:
            self._polish(found, statement)
        if not self.kind:
            raise NoBound("intervals put no floor under the costs or the rates in the box that holds the paths")

    def _polish(self, found: Round, statement: Statement) -> None:
        """Where the gap is wide, take the optimum near the feedback policy of the round `found`, if it is better."""
        if self.gap <= _WIDE:
            return
        progress("Bound: polishing the policy that the value function suggests")
        began = time.perf_counter()
        other = self._solved(self.asked, Guess(feedback_policy(found.relaxation, found.value, statement.form)))
        self.solving = time.perf_counter() - began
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
