"""`GroupedModel`: one model that several groups follow, each with its own parameters, coupled by their contacts."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .compiled import Array
from .errors import InputError, listed, number, shown, table
from .expressions import Expression, Tree, write
from .integration.curves import Schedule
from .model import MAX_STATES, Model, Value, check_name, read_value

MAX_GROUPS = 500
UNBOUNDED = 1e20  # A parameter with this default is a limit that may be given as inf.
ACROSS = ("mean", "variance")


class GroupedModel:
    """Each of the `groups` follows `member`, whose states are shares within the group.

    A parameter or initial value may be a list with an entry for each group. The parameters `m` and `w` are the
    groups' shares of the population and their contact weights; `population` (counts) and `contacts` (the contacts of
    one person of group k with group l) give them instead. `mixing` maps a name to what people pass on: with
    `Z = "I"`, group k meets Z = sum over l of w[k,l] m[l] I[l]. `totals` names expressions of the whole population,
    in which `mean(...)` and `variance(...)` run over the groups. `behaviour` holds the `controls`, `running_cost` and
    `terminal_cost` that a game takes unless it is given others.
    """

    def __init__(
        self,
        member: Model,
        groups: Sequence[str] | None = None,
        *,
        population: Any = None,
        contacts: Any = None,
        mixing: Mapping[str, Any] | None = None,
        totals: Mapping[str, Any] | None = None,
        behaviour: Mapping[str, Any] | None = None,
    ) -> None:
        self.member, self.behaviour = member, dict(behaviour or {})
        if groups is None and (given := population if population is not None else contacts) is not None:
            groups = [str(k + 1) for k in range(len(listed("model.population", given)))]
        self.groups = () if groups is None else _names(groups)
        self.size = len(self.groups) or 1
        self.m, self.w = np.full(self.size, 1 / self.size), np.ones((self.size, self.size))
        self.derived = ("m",) * (population is not None) + ("w",) * (contacts is not None)
        if population is not None:
            counts = self._array("model.population", population, 1)
            self.m = self._shares("model.population", counts / (counts.sum() if counts.max() > 1 else 1), 1e-3)
        self._contacts = None if contacts is None else self._array("model.contacts", contacts, 2)
        if self._contacts is not None:
            self.w = self._contacts / self.m
        self.mixing = self._formulas("model.mixing", mixing, ())
        self.totals = self._formulas("model.totals", totals, ACROSS)
        self.lists: dict[str, tuple[Value, ...]] = {}
        self.starts: dict[str, tuple[Any, ...]] = {}

    @classmethod
    def of(cls, model: Model | GroupedModel) -> GroupedModel:
        """The model itself, or a plain one as a single, nameless group."""
        if not isinstance(model, Model | GroupedModel):
            raise InputError("model", f"expected a model, got {shown(model)}.")
        return model if isinstance(model, GroupedModel) else cls(model)

    @property
    def parameters(self) -> dict[str, Value | tuple[Value, ...]]:
        """Each parameter but `m` and `w`: one value, or a tuple of them by group."""
        return {**self.member.parameters, **self.lists}

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> GroupedModel:
        """A copy with other values for some parameters."""
        return self.adding_parameters({**(values or {}), **more}, ())

    def adding_parameters(self, values: Mapping[str, Any], used: Iterable[str]) -> GroupedModel:
        """As `with_parameters`, and new names are welcome if they are among those that a problem has `used`."""
        model, shared = copy.copy(self), {}
        model.lists = dict(self.lists)
        known = [*used, *(n for formula in (*self.mixing.values(), *self.totals.values()) for n in formula.names)]
        for name, source in table("parameters", values).items():
            key = f"parameters.{name}"
            if name in self.mixing or name in self.totals:
                raise InputError(key, f"{name} is computed by the model, so it takes no value.")
            if name in self.derived:
                raise InputError(key, f"{name} already comes from model.{'population' if name == 'm' else 'contacts'}.")
            if self.groups and name == "m":
                model.m = self._shares(key, self._array(key, source, 1), 1e-6)
            elif self.groups and name == "w":
                model.w = self._array(key, source, 2)
            elif self.groups and isinstance(source, list | tuple | np.ndarray):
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
        if self._contacts is not None:
            model.w = self._contacts / model.m
        model.member = self.member.adding_parameters(shared, known)
        return model

    def with_initial(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> GroupedModel:
        """A copy that starts elsewhere. If other compartments change and the first does not, it takes the remainder."""
        model, given = copy.copy(self), table("initial", {**(values or {}), **more})
        model.starts = dict(self.starts)
        for name, source in given.items():
            many = self.groups and isinstance(source, list | tuple | np.ndarray)
            model.starts[name] = tuple(self.by_group(f"initial.{name}", source) if many else [source] * self.size)
        model.initial_state()
        return model

    def annotated(self, **notes: Any) -> GroupedModel:
        """A copy with more outputs, coordinates, ranges or labels for every group."""
        return self.with_member(self.member.annotated(**notes))

    def with_member(self, member: Model) -> GroupedModel:
        """The same groups, following another model with the same states and parameters."""
        model = copy.copy(self)
        model.member = member
        return model

    def member_of(self, k: int) -> Model:
        """The model as group k has it."""
        own = {name: entries[k] for name, entries in self.lists.items()}
        return self.member.with_parameters(own).with_initial({name: v[k] for name, v in self.starts.items()})

    def initial_state(self) -> Array:
        """(groups, states)."""
        start = self.member.with_initial({name: values[0] for name, values in self.starts.items()})
        uses = {name for formula in start.initial.values() for name in formula.names}
        alike = all(len(set(map(repr, values))) == 1 for values in self.starts.values())
        if alike and not uses & self.varying():
            return np.tile(start.initial_state(), (self.size, 1))
        return np.array([self.member_of(k).initial_state() for k in range(self.size)])

    def varying(self, own: Iterable[str] = ()) -> set[str]:
        """The names whose value may differ between groups, if those in `own` do."""
        names = {*self.member.states, *self.mixing, *self.lists, *own}
        for name, formula in self.member.definitions.items():
            if names.intersection(formula.names):
                names.add(name)
        return names

    def spread(self, formula: Expression, varying: set[str], k: int | None = None) -> Expression:
        """A formula of group k, or of the whole population, in names such as I[old]."""

        def mean(parts: Iterable[Tree]) -> Tree:
            return _weighted(self.m, parts)

        def walk(tree: Tree, k: int | None) -> Tree:
            if tree[0] == "name" and tree[1] in varying and self.groups:
                if k is None:
                    name = tree[1]
                    raise InputError(
                        formula.key, f"{name} differs by group: write mean({name}) or {name}[{self.groups[0]}]."
                    )
                return ("name", f"{tree[1]}[{self.groups[k]}]")
            if tree[0] in ("name", "number"):
                return tree
            if tree[0] != "call":
                return (tree[0], tuple((sign, walk(part, k)) for sign, part in tree[1]))
            if tree[1] not in ACROSS:
                return ("call", tree[1], tuple(walk(part, k) for part in tree[2]))
            parts = [walk(tree[2][0], other) for other in range(self.size)]
            if tree[1] == "mean":
                return mean(parts)
            return ("sum", ((1, mean(map(_squared, parts))), (-1, _squared(mean(parts)))))

        tree = walk(formula.tree, k)
        return Expression(write(tree), tree, formula.key)

    def flatten(self, own: Iterable[str] = ()) -> Model:
        """One plain model, with names such as I[old]. Each group gets its own copy of the parameters in `own`."""
        if not self.groups:
            return self.member_of(0)
        member, varying, everyone = self.member, self.varying(own), list(enumerate(self.groups))
        if self.size * len(member.states) > MAX_STATES:
            raise InputError("model.groups", f"written out, this model would have more than {MAX_STATES} states.")

        def each(source: Mapping[str, Any]) -> dict[str, Any]:
            made = {name: value for name, value in source.items() if name not in varying}
            return made | {
                f"{name}[{group}]": own_copy(self.lists[name][k] if name in self.lists else value, k)
                for name, value in source.items()
                if name in varying
                for k, group in everyone
            }

        def own_copy(value: Any, k: int) -> Any:
            return self.spread(value, varying, k) if isinstance(value, Expression) else value

        outputs = each(member.outputs)
        for name, formula in self.mixing.items():
            passed = [self.spread(formula, varying, k).tree for k in range(self.size)]
            for k, group in everyone:
                tree = _weighted(self.w[k] * self.m, passed)
                outputs[f"{name}[{group}]"] = Expression(write(tree), tree, formula.key)
        outputs |= {name: self.spread(formula, varying) for name, formula in self.totals.items()}
        moved = {state for move in member.rates for state in move}
        members = [self.member_of(k) for k in range(self.size)]
        labels = {name: text for name, text in member.labels.items() if name in (*member.states, *member.outputs, "t")}
        return Model(
            each({state: formula for state, formula in member.equations.items() if state not in moved}),
            rates={
                " -> ".join(state and f"{state}[{group}]" for state in move): own_copy(rate, k)
                for move, rate in member.rates.items()
                for k, group in everyone
            },
            parameters={
                name: replace(member.spec(name.partition("[")[0]), default=value)
                for name, value in each(member.parameters).items()
            },
            initial={f"{s}[{g}]": own_copy(start, k) for k, g in everyone for s, start in members[k].initial.items()},
            outputs=outputs,
            coordinates=each(member.coordinates),
            ranges=each(member.ranges),
            compartments=list(each(dict.fromkeys(member.compartments))),
            labels=each(labels),
            name=member.name,
        )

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
        entries = listed(key, source)
        if len(entries) != self.size:
            raise InputError(
                key,
                f"expected an entry for each of the {self.size} groups {shown(list(self.groups))}, got {len(entries)}.",
            )
        return entries

    def _array(self, key: str, source: Any, axes: int) -> Array:
        rows = [listed(key, row) for row in listed(key, source)] if axes == 2 else [self.by_group(key, source)]
        if axes == 2 and {len(rows), *map(len, rows)} != {self.size}:
            widths = " or ".join(map(str, sorted(set(map(len, rows)))))
            raise InputError(
                key, f"{self.size} groups need {self.size} rows of {self.size} entries, not {len(rows)} of {widths}."
            )
        array = np.array([[number(key, entry) for entry in row] for row in rows])
        for row, place in np.argwhere(array < 0):
            where = f"row {row + 1}, column {place + 1}" if axes == 2 else f"entry {place + 1}"
            raise InputError(key, f"{where} is negative ({array[row, place]:g}).")
        return array if axes == 2 else array[0]

    def _shares(self, key: str, shares: Array, slack: float) -> Array:
        if abs(shares.sum() - 1) > slack:
            raise InputError(key, f"the groups' shares must sum to 1, and these sum to {shares.sum():.8g}.")
        if not shares.all():
            raise InputError(key, f"the group {self.groups[int(shares.argmin())]} has nobody in it; leave it out.")
        return shares / shares.sum() if abs(shares.sum() - 1) > 1e-13 else shares

    def _formulas(self, section: str, sources: Any, functions: tuple[str, ...]) -> dict[str, Expression]:
        found = {}
        for name, source in table(section, sources or {}).items():
            key = f"{section}.{name}"
            if check_name(key, name) in (*self.member.states, *self.member.outputs, *self.member.parameters):
                raise InputError(key, f"the model already has something called {name}.")
            found[name] = Expression.read(key, source, functions)
        return found


def _names(groups: Any) -> tuple[str, ...]:
    names = tuple(listed("model.groups", groups))
    if not 1 <= len(names) <= MAX_GROUPS:
        raise InputError("model.groups", f"expected from 1 to {MAX_GROUPS} groups, got {len(names)}.")
    for name in names:
        if not isinstance(name, str) or not name or any(sign in name for sign in ("[", "]", "->", "→")):
            raise InputError("model.groups", f"a group's name is text without [, ] or ->, not {shown(name)}.")
        if names.count(name) > 1:
            raise InputError("model.groups", f"two groups are called {shown(name)}.")
    return names


def _weighted(weights: Array, parts: Iterable[Tree]) -> Tree:
    pairs = zip(weights.tolist(), parts, strict=True)
    return ("sum", tuple((1, ("product", ((1, ("number", weight)), (1, part)))) for weight, part in pairs))


def _squared(tree: Tree) -> Tree:
    return ("call", "pow", (tree, ("number", 2.0)))
