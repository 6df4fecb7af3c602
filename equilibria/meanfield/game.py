"""`Game`: what each person may choose, and what it costs them. Plain data."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...models.accepted import BoundsLike, Formula, ParameterLike
from ...models.bounds import Bounds
from ...models.dynamics import plain_definitions
from ...models.errors import InputError, choice, positive, table
from ...models.expressions import Expression, Name, Node, reach
from ...models.groups import GroupedModel
from ...models.model import Model
from ...models.parameters import UNBOUNDED, check_name
from ...models.stated import Stated
from ...models.typesetting.formulas import LAST
from ...models.typesetting.lines import Line, bounded, by_key, text_of

MAX_CONTROLS = 50
MAX_GROUPS = 500


class Game(Stated):
    """People move between the states of the model's rates, and each minimises their own cost up to `horizon`.

    A built-in game brings its own controls and costs, and those given here add to them or replace them by name.

    Args:
        model: A model with rates and no events, in shares that sum to 1. It may have up to 500 groups.
        horizon: The last time.
        controls: The bounds of each, which may be expressions of parameters. A control is a person's own choice, made
            anew in each state whose rates or cost use it.
        running_cost: By state, the cost of each unit of time there. In it a state's name is its share of the person's
            group.
        terminal_cost: By state, the cost of being there at the horizon.

    Raises:
        InputError: If the model does not suit, there is no control, nothing uses a control, or a formula is bad.
    """

    def __init__(
        self,
        model: Model,
        horizon: float,
        *,
        controls: Mapping[str, BoundsLike | Sequence[Formula]] | None = None,
        running_cost: Mapping[str, Formula] | None = None,
        terminal_cost: Mapping[str, Formula] | None = None,
    ) -> None:
        self.model, self.horizon = GroupedModel.of(model), positive("problem.horizon", horizon)
        model.refuse_events("a mean field game")
        if self.model.size > MAX_GROUPS:
            raise InputError("model.groups", f"a game takes up to {MAX_GROUPS} groups, not {self.model.size}.")
        member = self.model.member
        self.places = tuple(state for state in member.states if any(state in move for move in member.rates))
        if not self.places:
            raise InputError("model.rates", "missing: a game needs the rates at which one person moves.")

        def entries(key: str, given: Any) -> dict[str, Any]:
            return {**self.model.behaviour.get(key, {}), **table(f"problem.{key}", {} if given is None else given)}

        self.controls = {name: read_limits(name, ends) for name, ends in entries("controls", controls).items()}
        if not 1 <= len(self.controls) <= MAX_CONTROLS:
            raise InputError("problem.controls", f"a game needs from 1 to {MAX_CONTROLS} controls with their bounds.")
        self.running_cost, self.terminal_cost = (
            {
                choice(f"problem.{key}.{s}", "state", s, self.places): Expression.read(f"problem.{key}.{s}", source)
                for s, source in entries(key, given).items()
            }
            for key, given in (("running_cost", running_cost), ("terminal_cost", terminal_cost))
        )
        self.choices = self._choices()
        self._start()

    def with_parameters(self, values: Mapping[str, ParameterLike] | None = None, /, **more: ParameterLike) -> Game:
        """The same game with other values for some parameters.

        Args:
            values: The new values by name, which may be names that only the costs or bounds use.
            **more: The same, as keywords.

        Returns:
            A copy.

        Raises:
            InputError: If nothing uses a name, or a value is out of its range.
        """
        return self.adding_parameters({**(values or {}), **more}, ())

    def adding_parameters(self, values: Mapping[str, Any], used: Iterable[str]) -> Game:
        """As `with_parameters`, and new names are welcome if they are among those that a problem has `used`."""
        game = copy.copy(self)
        used = [*used, *(name for formula in self.formulas for name in formula.names)]
        game.model = self.model.adding_parameters(values, used)
        game.choices = game._choices()
        game._start()
        return game

    @property
    def formulas(self) -> tuple[Expression, ...]:
        limits = (end for ends in self.controls.values() for end in ends)
        return (*self.running_cost.values(), *self.terminal_cost.values(), *limits)

    def uses(self, formulas: Iterable[Expression]) -> set[str]:
        """Every name on which the formulas depend, directly or through definitions."""
        return reach(formulas, self._definitions)

    def within(self, formula: Expression, state: str) -> Expression:
        """A formula as a person in a state reads it: a control that several states use is their own, as in a[S]."""
        own = {
            control: Name(name) for name, (control, where) in self.choices.items() if where == state and name != control
        }
        definitions = plain_definitions(self.model.structure, self.controls) if own else {}

        def rule(node: Node) -> Node:
            if isinstance(node, Name) and node.name in definitions and own.keys() & self.uses([Expression.of(node)]):
                return definitions[node.name].rewrite(rule)
            return own.get(node.name, node) if isinstance(node, Name) else node

        return formula.rewritten(rule) if own else formula

    @property
    def _definitions(self) -> dict[str, tuple[Expression, ...]]:
        structure = self.model.structure
        apart = {*self.controls, *structure.axis.mixing, *structure.axis.totals}
        return {name: formulas for name, formulas in structure.definitions.items() if name not in apart}

    def _choices(self) -> dict[str, tuple[str, str]]:
        """Each (control, state) that is chosen, by the name under which it is reported: a, or a[S] and a[I]."""
        member, choices = self.model.member, dict[str, tuple[str, str]]()
        used = {
            state: self.uses(
                [rate for move, rate in member.rates.items() if move[0] == state]
                + [cost for place, cost in self.running_cost.items() if place == state]
            )
            for state in self.places
        }
        for name in self.controls:
            key = f"problem.controls.{name}"
            if name in (*member.states, *member.outputs, *self.model.mixing, *self.model.totals):
                raise InputError(key, f"the model computes {name}, so nobody can choose it.")
            if not (states := [state for state in self.places if name in used[state]]):
                raise InputError(key, f"no rate and no running cost uses {name}.")
            choices |= {name if len(states) == 1 else f"{name}[{state}]": (name, state) for state in states}
        return choices

    def _start(self) -> None:
        self.start = self.model.initial_state()
        totals = self.start[:, : len(self.places)].sum(axis=1)
        if abs((total := totals[np.abs(totals - 1).argmax()]) - 1) > 1e-6:
            advice = " Divide head counts by their total, and write the rates for shares." * int(total >= 2)
            places = " + ".join(self.places)
            raise InputError("initial", f"a game is in shares, but {places} starts at {total:.8g}, not 1.{advice}")

    def _lines(self) -> Iterator[Line]:
        def end(formula: Expression, side: float) -> object:
            return side if not formula.names and abs(formula.value({})) >= UNBOUNDED else formula

        yield from by_key("each person minimises", self.running_cost, "for each unit of time in {}")
        yield from by_key("plus", self.terminal_cost, "on ending in {}")
        for k, (name, (low, high)) in enumerate(self.controls.items()):
            ends = end(low, -float("inf")), end(high, float("inf"))
            yield Line("by choosing" * (k == 0), bounded(name, *ends), "at every time, given what all others do")
        yield Line("until", [LAST, "=", text_of(self.horizon)])

    @property
    def _free_names(self) -> Collection[str]:
        return self.controls


def read_limits(name: str, source: Any) -> tuple[Expression, Expression]:
    """A control's bounds as expressions; an infinite one is a very large number."""
    key = f"problem.controls.{name}"
    check_name(key, name)
    if isinstance(source, Mapping):
        source = [table(key, source, ("min", "max")).get("min", "-inf"), source.get("max", "inf")]
    ends = list(source) if isinstance(source, list | tuple) else []
    worded = [isinstance(end, str | Expression) and end not in ("inf", "+inf", "-inf") for end in ends]
    if len(ends) == 2 and any(worded):
        source = [side if word else end for end, word, side in zip(ends, worded, ("-inf", "inf"), strict=True)]
    bounds = Bounds.read(key, source)
    numbers = max(bounds.min, -UNBOUNDED), min(bounds.max, UNBOUNDED)
    low, high = (Expression.read(key, ends[k] if any(worded) and worded[k] else numbers[k]) for k in range(2))
    return low, high
