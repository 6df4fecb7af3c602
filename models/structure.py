"""All of a model but its numbers. Models that share a structure share whatever was compiled for one of them."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from .compiled import Array
from .events import Event
from .expressions import Expression, Name, Product, influenced
from .frozen import Frozen, Hashed

Move = tuple[str, str]
OWN_TIME, SPEED = "(own time)", "(speed)"
FEW_GROUPS = 7  # as many as a figure has colours


@dataclass(frozen=True, eq=False)
class Axis(Hashed):
    """The groups, their `shares` of the population, and the nonzero `weights` with which row meets column.

    Without names there is one group, and without `weights` all meet all alike. `mixing` is what people pass on,
    and `totals` belong to the whole population, as do the `shared` states.
    """

    groups: tuple[str, ...] = ()
    shares: tuple[float, ...] = (1.0,)
    rows: tuple[int, ...] = (0,)
    columns: tuple[int, ...] = (0,)
    weights: tuple[float, ...] | None = (1.0,)
    mixing: Frozen[str, Expression] = Frozen()  # noqa: RUF009
    totals: Frozen[str, Expression] = Frozen()  # noqa: RUF009
    shared: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.shares)

    @property
    def many(self) -> bool:
        """Whether there are too many groups to treat, or to show, one by one."""
        return self.size > FEW_GROUPS

    @functools.cached_property
    def matrix(self) -> Any:
        return ca.DM.triplet(list(self.rows), list(self.columns), ca.DM(self.weights), self.size, self.size)

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {f"{group}]": k for k, group in enumerate(self.groups)}

    def each(self, name: str) -> list[str]:
        """The name in every group: I[young], I[old]."""
        return [f"{name}[{group}]" for group in self.groups] or [name]

    def split(self, name: str) -> tuple[str, int | None]:
        """The stem and the group of I[old]; any other name is its own stem, with no group."""
        stem, _, group = name.rpartition("[")
        return (stem, self._places[group]) if stem and group in self._places else (name, None)


@dataclass(frozen=True, eq=False)
class Structure(Hashed):
    """The formulas are those of one group. `equations` has every state's, those that the `rates` give too.

    A parameter is None if it is a number, or an expression, a schedule, or a tuple of these by group. With a `clock`,
    the equations run in a time of their own, `OWN_TIME`, and the clock gives t as a formula of that.
    """

    equations: Frozen[str, Expression]
    rates: Frozen[Move, Expression]
    outputs: Frozen[str, Expression]
    parameters: Frozen[str, Any]
    coordinates: Frozen[str, str]
    compartments: tuple[str, ...]
    events: tuple[Event, ...] = ()
    clock: Expression | None = None
    axis: Axis = Axis()

    @functools.cached_property
    def definitions(self) -> dict[str, tuple[Expression, ...]]:
        """The formulas behind each name that has any."""
        found = {}
        for name, form in (self.parameters | self.outputs | self.axis.mixing | self.axis.totals).items():
            entries = form if isinstance(form, tuple) else (form,)
            if formulas := tuple({entry: None for entry in entries if isinstance(entry, Expression)}):
                found[name] = formulas
        return found

    @functools.cached_property
    def formulas(self) -> list[Expression]:
        """Every formula of one group."""
        defined = [formula for formulas in self.definitions.values() for formula in formulas]
        return [*self.equations.values(), *defined, *(formula for event in self.events for formula in event.formulas)]

    @functools.cached_property
    def jumping(self) -> set[str]:
        """The states that events set."""
        return {self.axis.split(state)[0] for event in self.events for state in event.set}

    @functools.cached_property
    def varying(self) -> set[str]:
        """The names whose value may differ between groups."""
        listed = [name for name, form in self.parameters.items() if isinstance(form, tuple)]
        own = [state for state in self.equations if state not in self.axis.shared]
        within = {name: formulas for name, formulas in self.definitions.items() if name not in self.axis.totals}
        return influenced([*own, *listed, *self.axis.mixing], within) if self.axis.groups else set()

    def is_rate(self, name: str) -> bool:
        """Whether a parameter is a rate of moving, or a factor of one."""
        trees = [rate.tree for rate in self.rates.values()]
        trees += [part for tree in trees if isinstance(tree, Product) for part in tree.children]
        return Name(self.axis.split(name)[0]) in trees

    def flat(self, names: Iterable[str]) -> list[str]:
        """The names, with one for each group in place of those that differ by group."""
        return [each for name in names for each in (self.axis.each(name) if name in self.varying else [name])]

    @functools.cached_property
    def states(self) -> tuple[str, ...]:
        """Every state of every group: in the order of the moves and, within a move, of the groups."""
        moved = (
            end
            for move in self.rates
            for ends in zip(*(self.flat([s]) for s in move if s), strict=True)
            for end in ends
        )
        return tuple(dict.fromkeys([*moved, *self.flat(self.equations)]))

    @functools.cached_property
    def places(self) -> dict[str, Array]:
        """Where the groups' copies of each state stand among the `states`."""
        place = {name: k for k, name in enumerate(self.states)}
        return {state: np.array([place[name] for name in self.flat([state])]) for state in self.equations}

    @functools.cached_property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.flat([*self.outputs, *self.axis.mixing, *self.axis.totals]))

    @functools.cached_property
    def forms(self) -> dict[str, Any]:
        """Each parameter as one group has it, under names such as beta[old]."""
        found: dict[str, Any] = {}
        for name, form in self.parameters.items():
            found |= dict(zip(self.axis.each(name), form, strict=True)) if isinstance(form, tuple) else {name: form}
        return found

    def depending_on(self, names: Iterable[str], given: Iterable[str] = ()) -> set[str]:
        """Every name that changes with these, in any group or in one. The definitions of those `given` do not count."""
        stems, given = {self.axis.split(name)[0] for name in names}, set(given)
        definitions = {name: formulas for name, formulas in self.definitions.items() if name not in given}
        single = {n: self.axis.split(n)[0] for f in self.formulas for n in f.names} if self.axis.groups else {}
        links = {name: (Expression.read("", stem),) for name, stem in single.items() if name != stem}
        found = influenced(stems, definitions | links)
        return found | {each for name in found for each in self.axis.each(name)}
