"""Formulas that are legal but can have no effect."""

from __future__ import annotations

from collections.abc import Sequence

from .expressions import ATOMS, Call, Expression, Name, Node, Smoothness
from .structure import Structure


def instants(structure: Structure, more: Sequence[Expression] = ()) -> tuple[str, ...]:
    """A warning for each equality with time, in the model's equations or in `more` formulas."""

    def runs_with_time(node: Node, seen: tuple[str, ...] = ()) -> bool:
        if isinstance(node, Name):
            formulas = () if node.name in seen else structure.definitions.get(node.name, ())
            return node.name == "t" or any(runs_with_time(formula.tree, (*seen, node.name)) for formula in formulas)
        if isinstance(node, Call) and ATOMS[node.function].smoothness is Smoothness.JUMP and node.function != "mod":
            return False
        return any(runs_with_time(child, seen) for child in node.children)

    defined = [formula for formulas in structure.definitions.values() for formula in formulas]
    found = {
        node: formula.key
        for formula in (*structure.equations.values(), *structure.rates.values(), *defined, *more)
        for node in formula.tree.walk()
        if isinstance(node, Call) and node.function == "==" and any(map(runs_with_time, node.arguments))
    }
    return tuple(
        f"{node} in {key} holds for an instant only, so it has no effect. For a dose, use an event ([[model.events]]); "
        "for a limit on one day, a constraint with at(expression, time)."
        for node, key in found.items()
    )
