"""What the stages hand to `solve`: a policy with its trial and what can be said of it, or the reason for none."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...models.results import Certificate, Check, Optimality, Table
from .certificate import Trial
from .plan import Iterate, Policy


class Marginals(NamedTuple):
    """What an optimum's multipliers say, with the user's sign: of constraints, states, constants and the design."""

    shadow_prices: dict[str, float]
    costates: Table
    constants: dict[str, float]
    design: list[float]


@dataclass(frozen=True, eq=False)
class Answer:
    """`checks` come before the trial's own. `last` is where a solver left off, if there is no trial."""

    trial: Trial | None
    checks: tuple[Check, ...] = ()
    claim: str = ""
    optimality: Optimality = Optimality.FEASIBLE
    iterate: Iterate | None = None
    last: Policy | None = None
    warnings: tuple[str, ...] = ()
    method: Mapping[str, Any] = field(default_factory=dict)
    failure: tuple[str, str] | None = None
    marginals: Marginals | None = None  # from a method that has no `iterate`
    bound: float | None = None  # proven to be below the cost of every feasible policy

    @property
    def policy(self) -> Policy | None:
        return self.trial.policy if self.trial else self.last

    @property
    def certificate(self) -> Certificate:
        return Certificate((*self.checks, *self.trial.constraints, *self.trial.others) if self.trial else ())

    @property
    def verified(self) -> bool:
        return not self.failure and self.certificate.passed


def infeasible(trial: Trial, opening: str, **fields: Any) -> Answer:
    worst = max((*trial.constraints, *trial.others), key=lambda check: np.nan_to_num(check.value, nan=np.inf))
    what = f"the constraint ({worst.name}) is" if worst in trial.constraints else "the policy fails:"
    return Answer(trial, failure=("infeasible", f"{opening} {what} {worst.detail}."), **fields)
