"""`GroupedModel`: one model that several groups follow, each with its own parameters, coupled by their contacts."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from .accepted import BoundsLike, Formula, InitialLike, MatrixLike, ParameterLike
from .compiled import Array
from .errors import InputError, choice, listed, shown
from .events import Event
from .expressions import Expression, Node, Over, influenced
from .flattening import flatten, spread
from .frozen import Frozen
from .group_inputs import (
    as_lists,
    checked_shares,
    entries_by_group,
    is_sparse,
    read_array,
    read_contacts,
    read_names,
    read_shared,
)
from .integration.curves import Schedule
from .model import MAX_STATES, Model
from .parameters import UNBOUNDED, Parameter, Value, read_value
from .start_values import values_at_start
from .structure import Axis, Move, Structure

ACROSS = (Over.GROUPS,)


class GroupedModel(Model):
    """One model that several groups follow, each with its own parameters, coupled by their contacts.

    A parameter or initial value may be a list with an entry for each group. The parameters `m` and `w` are the groups'
    shares of the population and their contact weights. Every verb takes such a model, and knows one group's state,
    output or parameter by a name such as I[old].

    Args:
        member: The model of one group, whose states are shares within the group.
        groups: Their names; by default their numbers, from 1.
        population: Each group's head count or share, in place of `m`. By default the groups are of one size.
        contacts: The contacts of one person of group k with group l, in place of `w`. By default all mix evenly.
        mixing: What people pass on: with `Z = "I"`, group k meets Z = sum over l of w[k,l] m[l] I[l].
        totals: Expressions of the whole population, in which `mean(...)` and `variance(...)` run over the groups.
        behaviour: The `controls`, `running_cost` and `terminal_cost` that a game takes unless it is given others.

    Raises:
        InputError: If the sizes do not match, an entry is negative, a group is empty, or a name is taken.
    """

    def __init__(
        self,
        member: Model,
        groups: Sequence[str] | None = None,
        *,
        population: ArrayLike | None = None,
        contacts: MatrixLike | None = None,
        mixing: Mapping[str, Formula] | None = None,
        totals: Mapping[str, Formula] | None = None,
        behaviour: Mapping[str, Mapping[str, object]] | None = None,
    ) -> None:
        self.member, self.behaviour, self.name = member, dict(behaviour or {}), member.name
        if groups is None and (given := population if population is not None else contacts) is not None:
            count = cast(Array, given).shape[0] if is_sparse(given) else len(listed("model.population", given))
            groups = [str(k + 1) for k in range(count)]
        self.groups = () if groups is None else read_names(groups)
        self.size = len(self.groups) or 1
        if (states := self.size * len(member.states)) > MAX_STATES:
            raise InputError("model.groups", f"all groups together may have {MAX_STATES} states, not {states}.")
        self.m = np.full(self.size, 1 / self.size)
        self._w: Array | None = None
        self.derived = ("m",) * (population is not None) + ("w",) * (contacts is not None)
        if population is not None:
            counts = read_array("model.population", population, self.groups, 1)
            shares = counts / (counts.sum() if counts.max() >= 1 else 1)
            self.m = checked_shares("model.population", shares, self.groups, 1e-3)
        self._contacts = None if contacts is None else read_contacts("model.contacts", contacts, self.groups)
        self.mixing = read_shared("model.mixing", mixing, (), member)
        self.totals = read_shared("model.totals", totals, ACROSS, member)
        self.lists: dict[str, tuple[Value, ...]] = {}
        self._starts: tuple[Mapping[str, Expression], ...] = (dict(member.initial),) * self.size
        self._shared: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Model) -> GroupedModel:
        """The model itself, or a plain one as a single, nameless group."""
        if not isinstance(model, Model):
            raise InputError("model", f"expected a model, got {shown(model)}.")
        return model if isinstance(model, GroupedModel) else cls(model)

    @functools.cached_property
    def w(self) -> Array:
        """The contact weights of every pair of groups, as a dense matrix."""
        if self._contacts is not None:
            return (self._contacts.toarray() if is_sparse(self._contacts) else self._contacts) / self.m
        return np.ones((self.size, self.size)) if self._w is None else self._w

    @property
    def mixes_evenly(self) -> bool:
        """Whether neither contacts nor weights were given."""
        return self._contacts is None and self._w is None

    @functools.cached_property
    def structure(self) -> Structure:
        edges: tuple[Any, ...] = ((), (), None)
        if not self.mixes_evenly:
            weights = self.w * self.m if self._contacts is None else self._contacts
            rows, columns = weights.nonzero()
            entries = weights[rows, columns] if len(rows) else np.zeros(0)
            edges = tuple(tuple(array.tolist()) for array in (rows, columns, entries))
        shares = tuple(self.m.tolist())
        axis = Axis(self.groups, shares, *edges, Frozen(self.mixing), Frozen(self.totals), self._shared)  # type: ignore[call-arg]
        lists = {
            name: tuple(None if isinstance(v, float) else v for v in values) for name, values in self.lists.items()
        }
        own = self.member.structure
        return dataclasses.replace(own, parameters=Frozen(own.parameters | lists), axis=axis)

    @property
    def states(self) -> tuple[str, ...]:
        return self.structure.states

    @functools.cached_property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self.structure.flat(self.member.compartments))

    @property
    def parameters(self) -> dict[str, Value | tuple[Value, ...]]:
        """Each parameter but `m` and `w`: one value, or a tuple of them by group."""
        return {**self.member.parameters, **self.lists}

    @functools.cached_property
    def constants(self) -> dict[str, float]:
        found = {name: value for name, value in self.member.parameters.items() if name not in self.lists}
        for name, values in self.lists.items():
            found |= dict(zip(self.structure.axis.each(name), values, strict=True))
        return {name: value for name, value in found.items() if isinstance(value, float)}

    @functools.cached_property
    def parameter_names(self) -> tuple[str, ...]:
        structure = self.structure
        formulas = [
            f for each in (*structure.definitions.values(), *(s.values() for s in self._distinct)) for f in each
        ]
        names = dict.fromkeys([*self.member.parameter_names, *(name for f in formulas for name in f.names)])
        computed = {"t", *structure.equations, *structure.outputs, *self.mixing, *self.totals}
        return tuple(structure.flat(name for name in names if structure.axis.split(name)[0] not in computed))

    @functools.cached_property
    def initial(self) -> Mapping[str, Expression]:
        structure = self.structure

        @functools.cache
        def written(start: Expression, k: int) -> Expression:
            return spread(self, start, structure.varying, k) if start.names else start

        return {
            name: written(start[state], 0 if structure.varying.isdisjoint(start[state].names) else k)
            for state in structure.equations
            for k, (name, start) in enumerate(zip(structure.flat([state]), self._starts, strict=False))
            if state in start
        }

    @functools.cached_property
    def coordinates(self) -> Mapping[str, str]:
        return self._for_each(self.member.coordinates)

    @functools.cached_property
    def ranges(self) -> Mapping[str, tuple[float, float]]:
        return self._for_each(self.member.ranges)

    @property
    def labels(self) -> dict[str, str]:
        return self.member.labels | self._for_each(self.member.labels)

    @property
    def equations(self) -> Mapping[str, Expression]:
        return self._flat.equations

    @property
    def rates(self) -> Mapping[Move, Expression]:
        return self._flat.rates

    @property
    def outputs(self) -> Mapping[str, Expression]:
        return self._flat.outputs

    @property
    def definitions(self) -> dict[str, Expression]:
        return self._flat.definitions

    def values_at_start(self) -> dict[str, float]:
        return values_at_start(self.structure, self.parameters)

    def spec(self, name: str) -> Parameter:
        return self.member.spec(self.structure.axis.split(name)[0])

    def with_parameters(self, values: Mapping[str, ParameterLike] | None = None, /, **more: ParameterLike) -> Self:
        """A copy with other values for some parameters: one for all groups, a list, or one group's as `beta[old]`.

        Args:
            values: The new values, by name.
            **more: The same, as keywords.

        Returns:
            The copy.

        Raises:
            InputError: If nothing uses a name, a list has the wrong length, or a value is out of its range.
        """
        return self.adding_parameters({**(values or {}), **more}, ())

    def adding_parameters(self, values: Mapping[str, Any], used: Iterable[str]) -> Self:
        model, shared = self._copy(), {}
        formulas = [*self.mixing.values(), *self.totals.values(), *(f for s in self._distinct for f in s.values())]
        known = [self._split(name)[0] for name in (*used, *(name for formula in formulas for name in formula.names))]
        for name, source in as_lists("parameters", values, self.parameters, self._split, self.groups).items():
            key = f"parameters.{name}"
            if name in self.mixing or name in self.totals:
                raise InputError(key, f"{name} is computed by the model, so it takes no value.")
            grouping = self.groups and name not in self.member.parameters
            if name in self.derived and name not in self.member.parameters:
                origin = "population" if name == "m" else "contacts"
                raise InputError(
                    key, f"{name} already comes from model.{origin}; give your own parameter another name."
                )
            if grouping and name == "m":
                model.m = checked_shares(key, read_array(key, source, self.groups, 1), self.groups, 1e-6)
            elif grouping and name == "w":
                model._w = read_array(key, source, self.groups, 2)
            elif self.groups and isinstance(source, list | tuple | np.ndarray):
                if any(entry is None for entry in source):
                    raise InputError(key, f"some groups would have no value for {name}; give it one for all first.")
                entries = tuple(read_value(key, self._plain(name, entry)) for entry in self.by_group(key, source))
                for entry in entries:
                    if isinstance(entry, Expression):
                        known += entry.names
                    else:
                        self.member.check_range(key, name, *(entry.values if isinstance(entry, Schedule) else [entry]))
                model.lists[name], shared[name] = entries, entries[0]
            else:
                model.lists.pop(name, None)
                shared[name] = self._plain(name, source)
        model.member = self.member.adding_parameters(shared, known)
        return model

    def with_initial(self, values: Mapping[str, InitialLike] | None = None, /, **more: InitialLike) -> Self:
        columns = {}
        for name, source in as_lists("initial", {**(values or {}), **more}, {}, self._split, self.groups).items():
            choice(f"initial.{name}", "state", name, self.member.states)
            many = self.groups and isinstance(source, list | tuple | np.ndarray)
            columns[name] = self.by_group(f"initial.{name}", source) if many else [source] * self.size
        made: dict[Any, Mapping[str, Expression]] = {}
        starts = []
        for k, start in enumerate(self._starts):
            own = {name: entries[k] for name, entries in columns.items() if entries[k] is not None}
            if (key := (id(start), repr(own))) not in made:
                made[key] = dict(self.member.replaced(initial=start).with_initial(own).initial)
            starts.append(made[key])
        model = self._copy()
        model._starts = tuple(starts)
        return model

    def annotated(
        self,
        outputs: Mapping[str, Formula] | None = None,
        coordinates: Mapping[str, str] | None = None,
        ranges: Mapping[str, BoundsLike] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Self:
        return self.with_member(self.member.annotated(outputs, coordinates, ranges, labels))

    def with_member(self, member: Model) -> Self:
        """The same groups, following another model with the same states and parameters."""
        model = self._copy()
        model.member = member
        return model

    def with_events(self, *events: Event | Mapping[str, object]) -> Self:
        return self.with_member(self.member.with_events(*events))

    def assigned(self, values: Mapping[str, Any]) -> Self:
        given = as_lists("parameters", values, self.parameters, self._split, self.groups)
        lists = {name: tuple(value) for name, value in given.items() if isinstance(value, list | tuple)}
        model = self.with_member(self.member.assigned(given | {name: each[0] for name, each in lists.items()}))
        model.lists = {name: each for name, each in self.lists.items() if name not in given} | lists
        return model

    def with_states(self, equations: Mapping[str, Node], initial: Mapping[str, float]) -> Self:
        model = self.with_member(self.member.with_states(equations, initial))
        added = {name: model.member.initial[name] for name in initial}
        starts = {id(start): {**start, **added} for start in self._distinct}
        model._starts = tuple(starts[id(start)] for start in self._starts)
        model._shared = (*self._shared, *equations)
        return model

    def rewritten(self, rule: Callable[[Node], Node]) -> Self:
        def each(values: Iterable[Any]) -> tuple[Any, ...]:
            return tuple(value.rewritten(rule) if isinstance(value, Expression) else value for value in values)

        def named(formulas: Mapping[str, Expression]) -> dict[str, Expression]:
            return dict(zip(formulas, each(formulas.values()), strict=True))

        model = self.with_member(self.member.rewritten(rule))
        model.mixing, model.totals = named(self.mixing), named(self.totals)
        model.lists = {name: each(values) for name, values in self.lists.items()}
        starts = {id(start): named(start) for start in self._distinct}
        model._starts = tuple(starts[id(start)] for start in self._starts)
        return model

    def replaced(self, **fields: Any) -> Self:
        return self.with_member(self.member.replaced(**fields))

    def member_of(self, k: int) -> Model:
        """The model as group k has it."""
        own = {name: entries[k] for name, entries in self.lists.items()}
        return self.member.replaced(parameters={**self.member.parameters, **own}, initial=self._starts[k])

    def initial_state(self) -> Array:
        """The value of each state at time 0: (groups, states)."""
        return self._initial_state.copy()

    @functools.cached_property
    def _initial_state(self) -> Array:
        made: dict[Any, Array] = {}
        names = {name for start in self._distinct for formula in start.values() for name in formula.names}
        alike = not (names and names & self.varying())
        keys = [id(start) if alike else k for k, start in enumerate(self._starts)]
        for k, key in enumerate(keys):
            if key not in made:
                made[key] = self.member_of(k).first_state()
        return np.array([made[key] for key in keys])

    def first_state(self) -> Array:
        state = np.empty(len(self.states))
        for values, places in zip(self.initial_state().T, self.structure.places.values(), strict=True):
            state[places] = values[: len(places)]
        return state

    def varying(self, own: Iterable[str] = ()) -> set[str]:
        """The names whose value may differ between groups, if those in `own` do."""
        definitions = {name: (formula,) for name, formula in self.member.definitions.items()}
        states = [state for state in self.member.states if state not in self._shared]
        return influenced([*states, *self.mixing, *self.lists, *own], definitions)

    def flatten(self, own: Iterable[str] = ()) -> Model:
        """One plain model, with a term for every pair of groups.

        Args:
            own: Parameters of which each group gets its own copy, even if their values agree.

        Returns:
            A model without groups, in names such as I[old].
        """
        return flatten(self, self.varying(own))

    @functools.cached_property
    def _flat(self) -> Model:
        return self.flatten()

    @property
    def _distinct(self) -> list[Mapping[str, Expression]]:
        return list({id(start): start for start in self._starts}.values())

    def _split(self, name: str) -> tuple[str, int | None]:
        return self.structure.axis.split(name) if str(name).endswith("]") else (name, None)

    def _for_each(self, notes: Mapping[str, Any]) -> dict[str, Any]:
        return {each: note for name, note in notes.items() for each in self.structure.flat([name])}

    def __repr__(self) -> str:
        lines = [repr(self.member), f"groups: {', '.join(self.groups)}"]
        lines += [f"{name} = sum of w*m*({formula.text})" for name, formula in self.mixing.items()]
        lines += [f"{name} by group = {shown([getattr(v, 'text', v) for v in vs])}" for name, vs in self.lists.items()]
        return "\n  ".join(lines)

    def _plain(self, name: str, source: Any) -> Any:
        if isinstance(source, bool | np.bool_):
            return float(source)
        limit = self.member.spec(name).default == UNBOUNDED
        return UNBOUNDED if limit and isinstance(source, str | float) and source in ("inf", math.inf) else source

    def by_group(self, key: str, source: Any) -> list[Any]:
        return entries_by_group(key, source, self.groups)
