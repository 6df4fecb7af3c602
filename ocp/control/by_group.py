"""Groups written out in a problem: a choice for each group, and for the full-space methods a constraint for each."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, listed, shown, table, unknown
from ...models.expressions import ATOMS, Call, Constraint, Expression, Name, Node, Number, Over
from ...models.expressions.nodes import total
from ...models.model import Model
from ...models.structure import Structure


def choices_by_group(key: str, given: Any, structure: Structure) -> dict[str, Any]:
    """The controls or designs with one entry for each group, as v[old], in place of each that is `by_group`.

    An entry for a single group takes the place of the one that `by_group` gives it.
    """
    found, given = {}, table(key, given or {})
    for name, source in given.items():
        if dataclasses.is_dataclass(source) and getattr(source, "by_group", False):
            source = {field: value for field, value in vars(source).items() if value != getattr(type(source), field)}
        if not (isinstance(source, Mapping) and "by_group" in source):
            found[name] = source
            continue
        own = dict(source)
        if not isinstance(wanted := own.pop("by_group"), bool):
            raise InputError(f"{key}.{name}.by_group", f"expected true or false, got {shown(wanted)}.")
        if wanted and (not structure.axis.groups or structure.axis.split(name)[1] is not None):
            reason = f"{name} is one group's already" if structure.axis.groups else "this model has no groups"
            raise InputError(f"{key}.{name}.by_group", f"{reason}.")
        found |= {each: given.get(each, own) for each in (structure.axis.each(name) if wanted else [name])}
    return found


def each_group(rules: tuple[Constraint, ...], structure: Structure) -> tuple[Constraint, ...]:
    """The constraints, with one for each group in place of each that names a group's own quantity outside a mean."""
    found = []
    for rule in rules:
        rule = rule.rewritten(lambda node: means_of_measures(node, structure))
        if _within(rule.excess.tree, structure, 0) == rule.excess.tree:
            found.append(rule)
            continue
        for k, group in enumerate(structure.axis.groups):
            left, right = (Expression.of(_within(s.tree, structure, k), s.key) for s in (rule.left, rule.right))
            found.append(Constraint(f"{rule.text} [{group}]", left, right, rule.equality))
    return tuple(found)


def means_of_measures(node: Node, structure: Structure) -> Node:
    """A mean or variance of measures as a sum over the groups, so that each measure has one value."""
    if not (_is_over(node, Over.GROUPS) and any(_is_over(part, Over.TIME) for part in node.walk())):
        return node
    assert isinstance(node, Call)
    parts = [(Number(share), _within(node.arguments[0], structure, k)) for k, share in enumerate(structure.axis.shares)]
    mean = total([share * part for share, part in parts])
    return mean if node.function == "mean" else total([share * part**2 for share, part in parts]) - mean**2


def _is_over(node: Node, over: Over) -> bool:
    return isinstance(node, Call) and ATOMS[node.function].over is over


def _within(node: Node, structure: Structure, k: int) -> Node:
    """A formula as group k has it. A mean is the same for all."""
    if isinstance(node, Name) and node.name in structure.varying:
        return Name(f"{node.name}[{structure.axis.groups[k]}]")
    if _is_over(node, Over.GROUPS):
        return node
    return node.with_children([_within(child, structure, k) for child in node.children])


def for_each_group(given: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """The values, with that of v given to each of the `names` v[young], v[old] that has none of its own."""
    stems = {name: name.partition("[")[0] for name in names}
    shared = set(stems.values()) - set(names)
    spread = {name: given[stem] for name, stem in stems.items() if stem in shared and stem in given}
    return spread | {name: value for name, value in given.items() if name not in shared}


def ranks_of(key: str, order: Any, model: Model, choices: Collection[str]) -> Array:
    """Each group's rank, from 0, under an order of priority. Groups that a list leaves out come last, together."""
    axis = model.structure.axis
    if all(axis.split(name)[1] is None for name in choices):
        raise InputError(key, "such a rule shares out a control or a design that is by_group, and there is none.")
    if isinstance(order, str):
        return np.unique(-_at_start(Expression.read(key, order), model), return_inverse=True)[1]
    places, ranks = {group: k for k, group in enumerate(axis.groups)}, np.full(axis.size, np.inf)
    for rank, tier in enumerate(listed(key, order)):
        for group in map(str, tier if isinstance(tier, list | tuple) else [tier]):
            if group not in places:
                raise unknown(key, "group", group, axis.groups)
            if ranks[places[group]] < np.inf:
                raise InputError(key, f"the group {shown(group)} is named twice.")
            ranks[places[group]] = rank
    return np.unique(ranks, return_inverse=True)[1]


def _at_start(formula: Expression, model: Model) -> Array:
    """A formula of parameters and states, in each group."""
    values = model.values_at_start() | dict(zip(model.states, model.first_state().tolist(), strict=True))
    axis, found = model.structure.axis, []
    for group in axis.groups:
        own = {name: values.get(f"{name}[{group}]", values.get(name, np.nan)) for name in formula.names}
        for name in (name for name, value in own.items() if np.isnan(value)):
            raise unknown(formula.key, "parameter or state", name, {axis.split(known)[0] for known in values})
        found.append(formula.value(own))
    return np.array(found)
