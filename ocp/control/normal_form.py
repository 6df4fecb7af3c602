"""The one form of a control problem that every later stage reads. The short forms of a `Problem` become measures."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

from ...models.bounds import Bounds
from ...models.dynamics import coordinates_of, dynamics
from ...models.errors import InputError
from ...models.expressions import Call, Constraint, Expression, Name, Node
from ...models.integration.measures import is_measure, measures_in
from ...models.model import Model
from .by_group import each_group, means_of_measures
from .problem import Controls, Problem

_OFF_BOUNDARY = 1e-12  # of its guess: how near to zero a state that is followed in logarithms may start


@dataclass(frozen=True, eq=False)
class NormalForm:
    """Minimise the `objective` subject to the `constraints`, both formulas of measures, and to the `path` constraints.

    Each of the `design` is a constant of the model. The user's objective is `sign` times this one. A constraint's
    text is the name under which it is reported.
    """

    model: Model
    controls: Controls
    design: Mapping[str, Bounds]
    start: float
    horizon: float | Bounds
    windows: int | None
    objective: Expression
    sign: int
    path: tuple[Constraint, ...]
    constraints: tuple[Constraint, ...]

    @property
    def horizons(self) -> Bounds:
        """The horizon's bounds, which are equal unless it is free, and the one to start from."""
        return self.horizon if isinstance(self.horizon, Bounds) else Bounds(self.horizon, self.horizon, self.horizon)

    @property
    def goals(self) -> list[Expression]:
        """The objective, and the excess of each of the `constraints`."""
        return [self.objective, *(rule.excess for rule in self.constraints)]


def normalise(problem: Problem) -> NormalForm:
    model, design = _with_choices(problem)
    controls = Controls(problem.controls)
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

    def plainly(node: Node) -> Node:
        """`horizon` is a measure too, unless the model has something of that name."""
        if node == Name("horizon") and "horizon" not in (*model.parameters, *model.states, *model.output_names):
            return Call("final", (Name("t"),)) - problem.start
        return node

    if written := problem.minimize or problem.maximize:
        objective = Expression.of(-written.tree if problem.maximize else written.tree, written.key).rewritten(plainly)
    else:
        cost = measure("integral", problem.running_cost).tree + measure("final", problem.terminal_cost).tree
        objective = Expression.of(cost, problem.running_cost.key)
    short = [constraint(kind, rule) for kind in ("final", "integral") for rule in getattr(problem, kind)]
    asked = NormalForm(
        model=model,
        controls=controls,
        design=design,
        start=problem.start,
        horizon=problem.horizon,
        windows=problem.windows,
        objective=objective,
        sign=-1 if problem.maximize else 1,
        path=tuple(constraint("path", rule) for rule in problem.path),
        constraints=(*short, *(rule.rewritten(plainly) for rule in problem.constraints.own)),
    )
    symbols = dynamics(model.structure, tuple(controls), coordinates_of(model))
    for formula in problem.formulas:  # Names are checked here, where each still knows its key.
        for name in formula.rewritten(plainly).names:
            symbols.look_up(name, formula.key)
    for formula in asked.goals:
        _check_measures(asked, formula, varying)
    return asked


def written_out(asked: NormalForm) -> NormalForm:
    """The same problem with one value for each constraint and each measure, as the full-space methods need."""
    structure = asked.model.structure
    objective = asked.objective.rewritten(lambda node: means_of_measures(node, structure))
    path, constraints = (each_group(rules, structure) for rules in (asked.path, asked.constraints))
    return dataclasses.replace(asked, objective=objective, path=path, constraints=constraints)


def _with_choices(problem: Problem) -> tuple[Model, dict[str, Bounds]]:
    """The model with a constant for each design, and the designs by the names of those constants."""
    model, design, axis = problem.model, {}, problem.model.structure.axis
    states = set(model.states)
    for k, (name, bounds) in enumerate(problem.design.items()):
        if name not in states:
            design[name] = bounds
            continue
        if model.coordinates.get(name):
            guess = bounds.start or Bounds(bounds.min, min(bounds.max, 1.0)).start
            bounds = Bounds(max(bounds.min, _OFF_BOUNDARY * guess), bounds.max, guess)
        design[f"(initial {k})"] = bounds
    starts = {name: Expression.of(Name(own)) for name, own in zip(problem.design, design, strict=True) if name != own}
    # A parameter that single groups choose differs by group, and so does all that uses it.
    single = {name: control.start for name, control in problem.controls.items() if axis.split(name)[1] is not None}
    if single or design:
        model = model.assigned(single | {name: bounds.start for name, bounds in design.items()})
    return model.with_initial(starts) if starts else model, design


def _check_measures(asked: NormalForm, formula: Expression, varying: set[str]) -> None:
    for measure in measures_in([formula]):
        if any(is_measure(node) for argument in measure.arguments for node in argument.walk()):
            raise InputError(formula.key, f"{measure.function}(...) cannot hold another measure, or horizon.")
        if measure.function == "at":
            time = Expression.of(measure.arguments[1], formula.key)
            if not varying.isdisjoint(time.names):
                raise InputError(formula.key, f"the time of {measure} may use only constant parameters.")
            fixed = asked.model.structure.depending_on(asked.design).isdisjoint(time.names)
            stop = asked.start + asked.horizons.max
            if fixed and not asked.start <= time.value(asked.model.values_at_start()) <= stop:
                raise InputError(
                    formula.key, f"the time of {measure} is outside the run, from {asked.start:g} to {stop:g}."
                )
    bare = formula.tree.rewrite(lambda node: Name("(measure)") if is_measure(node) else node)
    for name in (name for name in bare.names if name in varying):
        examples = f"final({name}), peak({name}), integral({name}) or at({name}, 10)"
        raise InputError(formula.key, f"{name} changes with time, so say which value is meant: {examples}.")
