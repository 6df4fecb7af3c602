"""The sender's static problem: the signal whose equilibrium has the least infection, as an MPEC."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...models.accepted import BoundsLike
from ...models.bounds import Bounds
from ...models.errors import InputError, SolveError, table
from ...models.model import Model
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Optimality, Result, Table
from .. import complementarity
from ..complementarity import Method
from ..complementarity.mpec import minimise
from ..complementarity.solve import announce
from ..complementarity.system import System
from .stationary import BALANCE, SHARES, Equilibria, sne, sne_grid
from .theorem import assumptions, constants, mu_max, theorem_1

# The gains from protecting, times the chance of each signal: polynomials, with no 0/0 where a signal is never sent.
_CONDITIONS = {
    "y": BALANCE,
    "zS": "((1 - mu_I)*y*(C_U - C_P) + mu_S*(1 - y)*(risk - C_P))/C_P",
    "zI": "(mu_I*y*(C_U - C_P) + (1 - mu_S)*(1 - y)*(risk - C_P))/C_P",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StaticSignal(Result):
    """The signal whose equilibrium has the least infection.

    Attributes:
        design: The best mu_S, mu_I or both.
        objective: The infected share y of its equilibrium.
        equilibrium: Its y, zS and zI.
        assumptions: Whether the paper's "A1" and "A2" hold under the design.
        scan: The table "scan": an equilibrium at each design of a grid.
    """

    task: ClassVar[str] = "static-signal"

    design: dict[str, float]
    objective: float
    equilibrium: dict[str, float]
    assumptions: dict[str, bool]
    scan: Table = field(default_factory=dict)

    def results(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("design", "objective", "optimality", "equilibrium", "assumptions")
        }

    def tables(self) -> dict[str, Table]:
        return {"scan": self.scan}


def static_signal(
    model: Model, design: Mapping[str, BoundsLike] | None = None, method: Method | None = None, *, strict: bool = True
) -> StaticSignal:
    """Minimise the equilibrium y over mu_S, mu_I or both.

    Where a signal has several equilibria the sender is taken to get the best, and a warning says so.

    Args:
        model: `sis_persuasion` without groups, with numbers for its parameters.
        design: The bounds of mu_S, mu_I or both; by default mu_S in [0, 1].
        method: A method of `complementarity`, for the MPEC.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The best signal and its equilibrium.

    Raises:
        InputError: If the model is another, or the design is empty or has other names.
        SolveError: If no branch gives an optimum; or if a check fails, unless `strict` is false.
    """
    watch, method = Stopwatch(), method or Method()
    given = table("problem.design", {"mu_S": (0, 1)} if design is None else design, ("mu_S", "mu_I"))
    bounds = {name: Bounds.read(f"problem.design.{name}", source) for name, source in given.items()}
    if not bounds:
        raise InputError("problem.design", "give bounds for mu_S, mu_I or both.")
    for name, ends in bounds.items():
        model.check_range(f"problem.design.{name}", name, ends.min, ends.max)
    problem = complementarity.Problem(
        {**bounds, **SHARES},
        _CONDITIONS,
        minimize="y",
        parameters={name: value for name, value in constants(model).items() if name not in bounds},
        definitions={name: model.outputs[name] for name in ("a", "b", "risk")},
    )
    announce(System(problem))
    branches = minimise(System(problem), method)
    if not branches.optima:
        raise SolveError(f"No branch gave an optimum: {branches.outcomes[-1].message}.")

    # The game is solved afresh under each branch's design, since a branch may allow more than the game does.
    best: tuple[float, dict[str, float], Equilibria, Any] | None = None
    for outcome in branches.optima:
        if best and outcome.objective > best[0] - 1e-9:
            break
        chosen = _tidy(dict(zip(bounds, (outcome.x * branches.system.units).tolist(), strict=False)), bounds)
        with phase("verify"):
            found = sne(model.with_parameters(chosen))
        if not best or found.solutions[0]["y"] < best[0]:
            best = found.solutions[0]["y"], chosen, found, outcome
    assert best
    objective, chosen, found, outcome = best
    with phase("verify"):
        scan = _scan(model, bounds)
        checks = [
            *found.certificate,
            Check("objective", abs(objective - outcome.objective), 1e-6, "the game solved afresh, against the MPEC"),
            Check(
                "scan",
                max(0.0, objective - float(np.nanmin(scan["y"]))),
                1e-6,
                f"none of {len(scan['y'])} designs on a grid does better",
            ),
            *_theorem_2(model, bounds, chosen),
        ]
    worst = found.solutions[-1]["y"]
    proven = branches.proven and objective <= branches.optima[0].objective + 1e-6
    return StaticSignal(
        design=chosen,
        objective=objective,
        equilibrium=found.solutions[0],
        assumptions=assumptions(model.with_parameters(chosen)),
        scan=scan,
        certificate=Certificate(tuple(checks)),
        optimality=Optimality.GLOBAL if proven else Optimality.LOCAL,
        claim="The global optimum, proven on every branch."
        if proven
        else "The best local optimum found; no design on a grid does better.",
        method={
            "name": branches.name,
            "solver": branches.solver.name,
            "solves": len(branches.outcomes),
            "proven": proven,
        },
        warnings=(f"This signal has other equilibria too; in the worst, y = {worst:.6g}.",)
        * (worst > objective + 1e-6),
        labels=model.labels,
    ).conclude(watch, strict)


def _tidy(design: dict[str, float], bounds: Mapping[str, Bounds]) -> dict[str, float]:
    """Snap to a bound that is only rounding away. Of two mirror images, take the more truthful."""
    mirror = {name: 1 - value for name, value in design.items()}
    if (
        len(design) == 2
        and sum(design.values()) < 1
        and all(b.min - 1e-9 <= mirror[n] <= b.max + 1e-9 for n, b in bounds.items())
    ):
        design = mirror
    return {
        n: next((end for end in (b.min, b.max) if abs(design[n] - end) < 2e-9), design[n]) for n, b in bounds.items()
    }


def _scan(model: Model, bounds: Mapping[str, Bounds]) -> Table:
    axes = [np.linspace(ends.min, ends.max, 201 if len(bounds) == 1 else 41) for ends in bounds.values()]
    arrays: dict[str, Any] = dict(zip(bounds, np.meshgrid(*axes, indexing="ij"), strict=True))
    return sne_grid(model, strict=False, **arrays).tables()["solutions"]


def _theorem_2(model: Model, bounds: Mapping[str, Bounds], chosen: Mapping[str, float]) -> list[Check]:
    if (
        list(bounds) != ["mu_S"]
        or not all(assumptions(model).values())
        or not bounds["mu_S"].min <= mu_max(model) <= bounds["mu_S"].max
    ):
        return []
    ys = [theorem_1(model.with_parameters(mu_S=mu)).y for mu in (chosen["mu_S"], mu_max(model))]
    return [Check("theorem 2", abs(ys[0] - ys[1]), 1e-6, f"mu_max = {mu_max(model):.8g}")]
