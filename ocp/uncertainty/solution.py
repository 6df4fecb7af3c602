"""The result of a control problem under uncertainty."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...models.errors import SolveError
from ...models.results import Table
from ..control.solution import Solution


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RobustSolution(Solution):
    """One policy for many draws. `final`, `peak` and all samples show it at the mean parameters.

    Asking it for `costates` or `sensitivities` raises `SolveError`.

    Attributes:
        holds: For each constraint, the weight of the draws that the policy was chosen on in which it holds.
        validation: On fresh draws: their number, the `objective`, its `interval`, and `holds`. None for finite laws.
        nominal: The `objective` and `holds` of the policy that is best at the mean parameters, with that policy.
        value_of_information: How much better one would do on average if the truth were known at the start.
        quantiles: Of each state's and output's `final` value and `peak`, by "0.05", "0.5" and "0.95".
    """

    holds: Mapping[str, float] = field(default_factory=dict)
    validation: Mapping[str, Any] | None = None
    nominal: Mapping[str, Any] | None = None
    value_of_information: float | None = None
    quantiles: Mapping[str, Mapping[str, Mapping[str, float]]] = field(default_factory=dict)
    _prices: Mapping[str, float] | None = None
    _caps: Mapping[str, list[float]] = field(default_factory=dict)
    _details: Mapping[str, Table] = field(default_factory=dict)

    @property
    def shadow_prices(self) -> dict[str, float]:
        """How fast the optimum improves as each constraint is loosened in all the draws together."""
        if self._prices is None:
            raise SolveError("This result has no multipliers: they exist only at a converged optimum.")
        return dict(self._prices)

    def results(self) -> dict[str, Any]:
        found = super().results()
        if not self.quantiles:
            return found
        names = ("holds", "validation", "nominal", "value_of_information", "quantiles")
        found |= {name: getattr(self, name) for name in names}
        return found | ({} if self._prices is None else {"shadow_prices": self.shadow_prices})

    def tables(self) -> dict[str, Table]:
        return super().tables() | dict(self._details)

    def _limits(self) -> dict[str, list[float]]:
        return {name: np.unique(caps).tolist() for name, caps in self._caps.items()}

    def _multiplied(self) -> Any:
        raise SolveError("A policy under uncertainty has shadow prices, but no costates or sensitivities.")
