"""Groups written out, with a term for every pair: for those who want the formulas, and as a check on the compiler."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .compiled import Array
from .errors import InputError
from .expressions import ATOMS, Call, Expression, Name, Node, Number, Over
from .expressions.nodes import total
from .model import Model

if TYPE_CHECKING:
    from .groups import GroupedModel

MAX_GROUPS = 500  # since each pair of groups gets a term


def spread(model: GroupedModel, formula: Expression, varying: set[str], k: int | None = None) -> Expression:
    """A formula of group k, or of the whole population, in names such as I[old]."""
    differing = varying.intersection(formula.names) if model.groups else set()

    def within(tree: Node, k: int) -> Node:
        return tree.substitute({name: Name(f"{name}[{model.groups[k]}]") for name in differing})

    def across(node: Node) -> Node:
        if not (isinstance(node, Call) and ATOMS[node.function].over is Over.GROUPS):
            return node
        parts = [within(node.arguments[0], k) for k in range(model.size)]
        mean = _weighted(model.m, parts)
        return mean if node.function == "mean" else _weighted(model.m, [part**2 for part in parts]) - mean**2

    tree = formula.tree.rewrite(across)
    if k is None and (left := sorted(differing.intersection(tree.names))):
        raise InputError(
            formula.key, f"{left[0]} differs by group: write mean({left[0]}) or {left[0]}[{model.groups[0]}]."
        )
    return Expression.of(within(tree, k or 0), formula.key)


def flatten(model: GroupedModel, varying: set[str]) -> Model:
    """One plain model, in which each group has its own copy of the names that are `varying`."""
    member, named, groups = model.member, model.structure.axis.each, range(model.size)
    if model.size > MAX_GROUPS:
        raise InputError("model.groups", f"up to {MAX_GROUPS} groups can be written out, not {model.size}.")

    def own(value: Any, k: int | None) -> Any:
        return spread(model, value, varying, k) if isinstance(value, Expression) else value

    def each(source: Mapping[str, Any]) -> dict[str, Any]:
        return {name: own(value, None) for name, value in source.items() if name not in varying} | {
            copy: own(value[k] if name in model.lists else value, k)
            for name, value in source.items()
            if name in varying
            for k, copy in enumerate(named(name))
        }

    outputs = each(member.outputs)
    for name, formula in model.mixing.items():
        passed = [own(formula, k).tree for k in groups]
        for k, copy in enumerate(named(name)):
            outputs[copy] = Expression.of(_weighted(model.w[k] * model.m, passed), formula.key)
    outputs |= each(model.totals)
    moved = {state for move in member.rates for state in move}
    return Model(
        each({state: formula for state, formula in member.equations.items() if state not in moved}),
        rates={
            " -> ".join(state and named(state)[k] for state in move): own(rate, k)
            for move, rate in member.rates.items()
            for k in groups
        },
        parameters={name: replace(model.spec(name), default=value) for name, value in each(model.parameters).items()},
        initial={name: own(start, k) for k in groups for name, start in _starts(model, k, varying).items()},
        outputs=outputs,
        coordinates=model.coordinates,
        ranges=each(member.ranges),
        compartments=model.compartments,
        labels=each(
            {name: text for name, text in member.labels.items() if name in (*member.states, *member.outputs, "t")}
        ),
        name=member.name,
        events=[
            replace(
                event,
                set={
                    named(s)[k] if s in varying else s: own(new, k)
                    for s, new in event.set.items()
                    if k == 0 or s in varying
                },
                when=own(event.when, k),
            )
            for event in model.events
            for k in groups
            if k == 0 or not varying.isdisjoint(event.set)
        ],
    )


def _starts(model: GroupedModel, k: int, varying: set[str]) -> dict[str, Expression]:
    named = model.structure.axis.each
    return {
        named(state)[k] if state in varying else state: start for state, start in model.member_of(k).initial.items()
    }


def _weighted(weights: Array, parts: list[Node]) -> Node:
    return total([Number(weight) * part for weight, part in zip(weights.tolist(), parts, strict=True)])
