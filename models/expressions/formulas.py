"""Formulas and constraints as users write them, and what can be read off their trees."""

from __future__ import annotations

import functools
import graphlib
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from ..errors import InputError, listed, number, shown, unknown
from .atoms import ATOMS, Over, Smoothness, evaluate, surface_of
from .nodes import COMPARISONS, Call, Name, Node, Number
from .parse import MAX_LENGTH, parse
from .tracing import trace


@dataclass(frozen=True)
class Expression:
    """A checked formula. `key` says where it was written, for messages."""

    text: str
    tree: Node = field(repr=False)
    key: str = field(default="", repr=False)

    def __hash__(self) -> int:
        return hash(self.text)

    @classmethod
    def of(cls, tree: Node, key: str = "") -> Expression:
        return cls(str(tree), tree, key)

    @classmethod
    def read(cls, key: str, source: Any, over: tuple[Over, ...] = ()) -> Expression:
        """From text, a number or a Python function of named symbols. `over` allows functions of whole axes."""
        if isinstance(source, Expression):
            return source
        if isinstance(source, numbers.Real):
            value = number(key, source)
            return cls(repr(value), Number(value), key)
        text = text_of(key, source)
        tree, senses = parse(text, key, over)
        if senses:
            raise InputError(key, f"expected a formula, got the comparison {shown(text)}; in parentheses it is 1 or 0.")
        return cls(text, tree, key)

    @classmethod
    def condition(cls, key: str, source: Any, over: tuple[Over, ...] = ()) -> Expression:
        """From a comparison, or several joined by and, or and not."""
        if isinstance(source, Expression):
            return source
        tree = parse(text := text_of(key, source), key, over)[0]
        if not any(map(surface_of, tree.walk())) and not isinstance(tree, Name | Call):
            raise InputError(key, f"expected a comparison such as I > 0.1, got {shown(text)}.")
        return cls(text, tree, key)

    @property
    def names(self) -> tuple[str, ...]:
        return self.tree.names

    def rewritten(self, rule: Callable[[Node], Node]) -> Expression:
        tree = self.tree.rewrite(rule)
        return self if tree is self.tree else Expression.of(tree, self.key)

    def evaluate(self, scope: Mapping[Any, Any]) -> Any:
        for name in self.names:
            if name not in scope:
                raise unknown(self.key, "name", name, scope)
        return evaluate(self.tree, scope)

    def value(self, values: Mapping[str, float]) -> float:
        """The number that the formula gives for these values of its names."""
        if isinstance(self.tree, Number):
            return self.tree.value
        return float(self.evaluate({name: ca.SX(values[name]) if name in self.names else None for name in values}))


@dataclass(frozen=True)
class Constraint:
    """`left <= right` or `left == right`. A `>=` is stored turned round; `text` stays as it was written."""

    text: str
    left: Expression
    right: Expression
    equality: bool

    @classmethod
    def read_all(cls, key: str, sources: Any, over: tuple[Over, ...] = ()) -> tuple[Constraint, ...]:
        """From one comparison or a list of them. A chain such as `0 <= x <= 1` gives one for each sign."""
        found: list[Constraint] = []
        for source in [sources] if isinstance(sources, str) or callable(sources) else listed(key, sources):
            if isinstance(source, Constraint):
                found.append(source)
                continue
            text = text_of(key, source)
            tree, senses = parse(text, key, over)
            if not senses or senses[0] not in COMPARISONS:
                hint = " List constraints one by one." * bool(senses)
                raise InputError(key, f"expected a comparison with <=, >= or ==, got {shown(text)}.{hint}")
            for test, sense in zip(tree.children if len(senses) > 1 else [tree], senses, strict=True):
                pair = [Expression.of(side, key) for side in test.children]
                label = text if len(senses) == 1 else f"{pair[0].text} {sense} {pair[1].text}"
                left, right = reversed(pair) if ">" in sense else pair
                found.append(cls(label, left, right, sense == "=="))
        return tuple(found)

    def rewritten(self, rule: Callable[[Node], Node]) -> Constraint:
        return Constraint(self.text, self.left.rewritten(rule), self.right.rewritten(rule), self.equality)

    @functools.cached_property
    def excess(self) -> Expression:
        """left - right: positive where an inequality is broken."""
        return Expression.of(self.left.tree - self.right.tree, self.left.key)


# What each defined name stands for: one formula, or several if it differs by group.
Definitions = Mapping[str, Sequence[Expression]]


def in_order(formulas: Mapping[str, Expression]) -> dict[str, Expression]:
    """Named formulas, each after those that it uses."""
    try:
        return {name: formulas[name] for name in _order(tuple((name, f.names) for name, f in formulas.items()))}
    except graphlib.CycleError as error:
        circle = error.args[1]
        raise InputError(formulas[circle[0]].key, f"defined in a circle: {' -> '.join(circle)}.") from None


@functools.lru_cache(maxsize=64)
def _order(uses: tuple[tuple[str, tuple[str, ...]], ...]) -> list[str]:
    known = dict(uses)
    return list(
        graphlib.TopologicalSorter({name: [n for n in names if n in known] for name, names in uses}).static_order()
    )


def reach(formulas: Iterable[Expression], definitions: Definitions) -> set[str]:
    """Every name on which the formulas depend, at once or through definitions."""
    found, waiting = set[str](), [name for formula in formulas for name in formula.names]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += (other for formula in definitions.get(name, ()) for other in formula.names)
    return found


def influenced(names: Iterable[str], definitions: Definitions) -> set[str]:
    """These names, and every definition that depends on one of them."""
    found = set(names)
    while more := [
        name
        for name, formulas in definitions.items()
        if name not in found and any(not found.isdisjoint(formula.names) for formula in formulas)
    ]:
        found.update(more)
    return found


def smoothness(formulas: Sequence[Expression], definitions: Definitions, names: Iterable[str]) -> Smoothness:
    """How smooth the formulas are, at worst, as functions of these names."""
    moving, worst = influenced(names, definitions), Smoothness.SMOOTH
    used = [formula for name in reach(formulas, definitions) for formula in definitions.get(name, ())]
    for node in (node for formula in (*formulas, *used) for node in formula.tree.walk()):
        if isinstance(node, Call) and ATOMS[node.function].smoothness < worst:
            deciding = node.arguments[:1] if node.function == "if_else" else node.arguments
            if any(not moving.isdisjoint(argument.names) for argument in deciding):
                worst = ATOMS[node.function].smoothness
    return worst


def text_of(key: str, source: Any) -> str:
    if callable(source):
        return trace(key, source, MAX_LENGTH)
    if not isinstance(source, str):
        raise InputError(key, f"expected an expression as text, got {shown(source)}.")
    return source
