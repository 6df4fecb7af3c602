"""The one form of a control problem that every later stage reads. The short forms of a `Problem` become measures."""

from __future__ import annotations

from dataclasses import dataclass

from ...models.bounds import Bounds
from ...models.dynamics import coordinates_of, dynamics
from ...models.errors import InputError
from ...models.expressions import Call, Constraint, Expression
from ...models.model import Model
from .problem import Controls, Problem


@dataclass(frozen=True, eq=False)
class NormalForm:
    """Minimise the `objective` subject to the `constraints`, both formulas of measures, and to the `path` constraints.

    A constraint's text is the name under which it is reported.
    """

    model: Model
    controls: Controls
    start: float
    horizon: float | Bounds
    windows: int | None
    objective: Expression
    path: tuple[Constraint, ...]
    constraints: tuple[Constraint, ...]

    @property
    def horizons(self) -> Bounds:
        """The horizon's bounds, which are equal unless it is free, and the one to start from."""
        return self.horizon if isinstance(self.horizon, Bounds) else Bounds(self.horizon, self.horizon, self.horizon)


def normalise(problem: Problem) -> NormalForm:
    model, controls = problem.model, Controls(problem.controls)
    # A parameter that single groups choose differs by group, and so does all that uses it.
    axis = model.structure.axis
    if single := {name: control.start for name, control in controls.items() if axis.split(name)[1] is not None}:
        model = model.adding_parameters(single, single)
    varying = model.structure.depending_on(["t", *model.structure.equations, *model.schedules, *controls], controls)

    def measure(name: str, formula: Expression) -> Expression:
        return Expression.of(Call(name, (formula.tree,)), formula.key)

    def constraint(kind: str, rule: Constraint) -> Constraint:
        sides = [rule.left, rule.right]
        moving = [not varying.isdisjoint(side.names) for side in sides]
        if kind == "integral" and not any(moving):
            raise InputError(rule.left.key, f"neither side of '{rule.text}' varies, so there is nothing to integrate.")
        left, right = (measure(kind, s) if m and kind != "path" else s for s, m in zip(sides, moving, strict=True))
        return Constraint(f"{kind} {rule.text}", left, right, rule.equality)

    for formula in problem.formulas:  # Names are checked here, where each still knows its key.
        _check_names(model, controls, formula)
    cost = measure("integral", problem.running_cost).tree + measure("final", problem.terminal_cost).tree
    return NormalForm(
        model=model,
        controls=controls,
        start=problem.start,
        horizon=problem.horizon,
        windows=problem.windows,
        objective=Expression.of(cost, problem.running_cost.key),
        path=tuple(constraint("path", rule) for rule in problem.path),
        constraints=tuple(constraint(kind, rule) for kind in ("final", "integral") for rule in getattr(problem, kind)),
    )


def _check_names(model: Model, controls: Controls, formula: Expression) -> None:
    symbols = dynamics(model.structure, tuple(controls), coordinates_of(model))
    for name in formula.names:
        symbols.look_up(name, formula.key)
