"""The planner's problem: everyone's controls chosen for the common good, as an optimal control problem."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ... import ocp
from ...models.errors import InputError, shown
from ...models.expressions import ZERO, Call, Expression, Name
from ...models.expressions.nodes import total
from ...models.flattening import spread
from ...models.integration.curves import Schedule
from ...models.parameters import UNBOUNDED
from ...models.progress import Stopwatch
from ...models.results import Certificate, Check, Result, Table
from .equilibrium import Equilibrium
from .game import Game
from .solve import solve

_NO_COST = 1e-12  # a social cost below this is the solvers' rounding
_NO_RATIO = "The price of anarchy is undefined, since a social cost is zero or negative; compare the two costs."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SocialOptimum(Result):
    """The planner's policy beside an equilibrium. Its tables are "trajectory", the planner's, and "equilibrium".

    Attributes:
        solution: The planner's optimal control, in names such as I[old].
        equilibrium: What people do alone.
    """

    task: ClassVar[str] = "planner"
    solution: ocp.Solution
    equilibrium: Equilibrium

    @property
    def social_cost(self) -> float:
        """The mean expected cost of a person under the planner's policy."""
        return self.solution.objective

    @property
    def price_of_anarchy(self) -> float:
        """The equilibrium's social cost over the planner's; NaN unless both are positive."""
        alone = self.equilibrium.social_cost
        return alone / self.social_cost if min(alone, self.social_cost) > _NO_COST else np.nan

    def results(self) -> dict[str, Any]:
        game = self.equilibrium.game
        return {
            "social_cost": self.social_cost,
            "optimality": self.optimality,
            "equilibrium_cost": self.equilibrium.social_cost,
            "price_of_anarchy": self.price_of_anarchy,
            "states": game.model.member.states,
            "controls": [name for name in game.choices if self._name(name, 0) in self.solution.problem.controls],
        } | ({"groups": game.model.groups, "shares": game.model.m} if game.model.groups else {})

    def tables(self) -> dict[str, Table]:
        alone, game = self.equilibrium.tables()["trajectory"], self.equilibrium.game
        if not np.isfinite(self.social_cost):
            return {"equilibrium": alone}
        times = alone["t"][: len(alone["t"]) // game.model.size]
        planned: Table = {name: alone[name] for name in ("t", "(group)") if name in alone}
        for name in (*game.model.member.states, *self.results()["controls"]):
            names = (self._name(name, k) for k in range(game.model.size))
            planned[name] = np.concatenate([self.solution.sample(each, times) for each in names])
        return {"trajectory": planned, "equilibrium": alone}

    def _name(self, name: str, k: int) -> str:
        return f"{name}[{self.equilibrium.groups[k]}]" if self.equilibrium.groups else name


def plan(game: Game, method: ocp.Method | None = None, *, isolate: bool = False, strict: bool = True) -> SocialOptimum:
    """The least social cost, and the price of anarchy.

    Args:
        game: A game whose model has no inflows.
        method: One of optimal control; by default, local collocation.
        isolate: Whether the planner also chooses the controls that enter the mixing terms, such as the contacts of the
            infected. If not, they keep the values that the model gives them.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The planner's policy, and an equilibrium to compare it with.

    Raises:
        InputError: If the model has inflows, a control that is held has no value, or nothing is left to choose.
        SolveError: If no answer is verified, unless `strict` is false.
    """
    watch = Stopwatch()
    if not isinstance(isolate, bool):
        raise InputError("problem.isolate", f"expected true or false, got {shown(isolate)}.")
    if any(not source for source, _ in game.model.member.rates):
        raise InputError("model.rates", "the planner counts the costs of those who are there at the start: no inflows.")
    game = _separated(game)
    model, passed_on = game.model, game.uses(game.model.mixing.values())
    held = [name for name in game.controls if name in passed_on and not isolate]
    for name in held:
        if name not in model.parameters:
            raise InputError(f"parameters.{name}", "missing: unless it may isolate, the planner holds this at a value.")
    free = [name for name in game.controls if name not in held]
    if not free:
        raise InputError("problem.isolate", "every control enters the mixing, so the planner has nothing to choose.")
    alone = solve(game, strict=False)
    varying, times = model.varying(free), np.linspace(0, game.horizon, 41)
    controls, guess, path = {}, {}, []
    for name in free:
        ends = [alone.sample(end, times).reshape(len(times), -1) for end in game.controls[name]]
        course = np.nan_to_num(alone.sample(name, times).reshape(len(times), -1))
        for k, each in enumerate([f"{name}[{group}]" for group in model.groups] or [name]):
            low, high = ends[0][:, k].min(), ends[1][:, k].max()
            controls[each] = (low if low > -UNBOUNDED else -np.inf, high if high < UNBOUNDED else np.inf)
            guess[each] = Schedule(tuple(times), tuple(np.clip(course[:, k], low, high)))
            for end, values, sense in zip(game.controls[name], ends, (">=", "<="), strict=True):
                if np.ptp(values[:, k]):
                    path.append(f"{each} {sense} {spread(model, end, varying, k).text}")

    def mean(costs: dict[str, Expression], key: str) -> Expression:
        mean = Call("mean", (total([Name(state) * cost.tree for state, cost in costs.items()]),))
        return Expression.of(mean if costs else ZERO, f"problem.{key}")

    costs: Any = {key: mean(getattr(game, key), key) for key in ("running_cost", "terminal_cost")}
    problem = ocp.Problem(model, controls, game.horizon, path=path, **costs)
    solution = ocp.solve(problem, method or ocp.Collocation(search="local"), guess=guess, strict=False)
    tolerance = (method or ocp.Method()).tolerance
    loss = (solution.objective - alone.social_cost) / (abs(alone.social_cost) or 1.0)
    checks = (
        *solution.certificate,
        Check("no worse than the equilibrium", float(np.maximum(loss, 0)), 10 * tolerance),
        *(replace(check, name=f"equilibrium: {check.name}") for check in alone.certificate),
    )
    return SocialOptimum(
        solution=solution,
        equilibrium=alone,
        certificate=Certificate(checks),
        optimality=solution.optimality,
        claim=f"The planner's policy beside one equilibrium. {solution.claim}",
        method=solution.method,
        warnings=(*solution.warnings, *[_NO_RATIO] * int(min(alone.social_cost, solution.objective) <= _NO_COST)),
        labels=model.member.labels,
        failure=solution.failure or alone.failure,
    ).conclude(watch, strict)


def _separated(game: Game) -> Game:
    """The same game, in which a control that several states use is one control for each: a[S], a[I]."""
    if all(name == control for name, (control, _) in game.choices.items()):
        return game
    member, several = game.model.member, {control for name, (control, _) in game.choices.items() if name != control}
    rates = {move: game.within(rate, move[0]) for move, rate in member.rates.items()}
    outputs = {name: formula for name, formula in member.outputs.items() if not several & game.uses([formula])}
    copies = {
        name: replace(member.spec(control), default=member.parameters.get(control))
        for name, (control, _) in game.choices.items()
    }
    model = game.model.with_member(member.replaced(rates=rates, outputs=outputs).with_parameters(copies))
    return Game(
        model,
        game.horizon,
        controls={name: game.controls[control] for name, (control, _) in game.choices.items()},
        running_cost={state: game.within(cost, state) for state, cost in game.running_cost.items()},
        terminal_cost=game.terminal_cost,
    )
