"""Stationary Nash equilibria as a complementarity problem in (y, zS, zI)."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...models.compiled import compiled
from ...models.errors import InputError, choice
from ...models.frozen import Frozen
from ...models.model import Model
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check
from .. import complementarity
from ..complementarity import Batch, Method, Solutions
from .theorem import NAMES, assumptions, constants, mu_max, mu_min, theorem_1

SHARES = dict.fromkeys(("y", "zS", "zI"), (0, 1))

# At y = 0 this says that the infection cannot invade; above, that it is endemic.
BALANCE = "1 - (1 - y)*a*b/gamma"

# A signal that only the infected get is believed even when there are none. One never sent means what it says.
_BELIEFS = {
    "qS": "((1 - mu_I)*y + (mu_S == 0)*(mu_I < 1))/((1 - mu_I)*y + mu_S*(1 - y) + (mu_S == 0))",
    "qI": "1 - (1 - mu_S)*(1 - y)/(mu_I*y + (1 - mu_S)*(1 - y) + (mu_S == 1))",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Equilibria(Solutions):
    """The stationary equilibria, by rising y. Its table is "equilibria".

    Attributes:
        case: That of Theorem 1; None where Assumption 1 fails.
        assumptions: Whether the paper's "A1" and "A2" hold.
        mu_min: As the function of that name gives it, where both assumptions hold; otherwise None.
        mu_max: Likewise, where Assumption 1 holds.
    """

    task: ClassVar[str] = "sne"

    case: int | None = None
    assumptions: dict[str, bool] = field(default_factory=dict)
    mu_min: float | None = None
    mu_max: float | None = None

    @property
    def equilibria(self) -> list[dict[str, Any]]:
        """Each one's y, zS and zI, with `continuum` if it ends one."""
        return self.listed()

    def results(self) -> dict[str, Any]:
        theory = {"case": self.case, "assumptions": self.assumptions, "mu_min": self.mu_min, "mu_max": self.mu_max}
        return {"equilibria": self.equilibria, "count": len(self.solutions), "complete": self.complete} | theory

    def tables(self) -> dict[str, Any]:
        return {"equilibria": super().tables()["solutions"]} if self.solutions else {}


def game(model: Model) -> complementarity.Problem:
    values = constants(model)
    definitions = {name: model.outputs[name] for name in ("a", "b", "risk", "dU_S", "dU_I")} | _BELIEFS
    return _game(tuple(values), Frozen(definitions)).with_parameters(values)


@compiled
def _game(parameters: tuple[str, ...], definitions: Frozen[str, Any]) -> complementarity.Problem:
    conditions = {"y": BALANCE, "zS": "dU_S/C_P", "zI": "dU_I/C_P"}
    return complementarity.Problem(SHARES, conditions, parameters=dict.fromkeys(parameters, 1), definitions=definitions)


def sne(
    model: Model, method: Method | None = None, *, warm: Equilibria | None = None, strict: bool = True
) -> Equilibria:
    """Every stationary Nash equilibrium of `sis_persuasion`; the disease-free one if the infection cannot persist.

    Args:
        model: `sis_persuasion` without groups, with numbers for its parameters.
        method: A method of `complementarity`.
        warm: The answer for nearby parameters, from which Newton's method is tried first.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The equilibria, checked against Theorem 1 where that applies.

    Raises:
        InputError: If the model is another, has groups or events, or a parameter is not a plain number.
        SolveError: If no answer is verified, unless `strict` is false.
    """
    watch, holds = Stopwatch(), assumptions(model)
    found = complementarity.solve(game(model), method, all=not holds["A1"], warm=warm, strict=False)
    fields: dict[str, Any] = vars(found) | {"assumptions": holds, "labels": model.labels}
    if holds["A1"] and found.solutions:
        with phase("verify"):
            case, *predicted = theorem_1(model)
            gap = max(abs(ours - theirs) for ours, theirs in zip(found.solutions[0].values(), predicted, strict=True))
            check = Check("theorem 1", gap, max(1e-7, (method or Method()).tolerance), f"case {case}")
        fields |= {
            "certificate": Certificate((*found.certificate, check)),
            "case": case,
            "complete": True,
            "mu_max": mu_max(model),
        }
        fields |= {
            "mu_min": mu_min(model) if holds["A2"] else None,
            "claim": f"The only equilibrium: case {case} of Theorem 1.",
        }
    elif found.solutions:
        fields["claim"] = found.claim.replace("solutions", "equilibria").replace("solution", "equilibrium")
        if any(point["y"] == 0 for point in found.solutions):
            fields["warnings"] = (
                *found.warnings,
                "At y = 0 the infection cannot persist: that equilibrium is disease-free.",
            )
    return Equilibria(**fields).conclude(watch, strict)


def sne_grid(model: Model, method: Method | None = None, *, strict: bool = True, **arrays: ArrayLike) -> Batch:
    """One equilibrium at each point of some arrays of parameter values, which are broadcast together.

    Args:
        model: As for `sne`.
        method: A method of `complementarity`.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.
        **arrays: The values of each parameter that varies.

    Returns:
        The y, zS and zI at each point.

    Raises:
        InputError: If `sne` would refuse the model, a name or a value is bad, or the shapes do not fit together.
        SolveError: If any point is not solved, unless `strict` is false.
    """
    for name, values in arrays.items():
        key, given = f"parameters.{name}", np.asarray(values)
        if given.dtype.kind not in "iuf" or not given.size:
            raise InputError(key, "expected an array of numbers.")
        model.check_range(key, choice(key, "parameter", name, NAMES), given.min(), given.max())
    found = complementarity.solve_many(game(model), arrays, method, strict=strict)
    return dataclasses.replace(found, labels=model.labels)
