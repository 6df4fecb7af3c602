"""The expression tree. It is frozen plain data; `str` gives text that reads back as it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from ..frozen import Hashed

COMPARISONS = ("<", "<=", ">", ">=", "==")


class Node(Hashed):
    @property
    def children(self) -> tuple[Node, ...]:
        return ()

    def with_children(self, children: Sequence[Node]) -> Node:
        return self

    def walk(self) -> Iterator[Node]:
        """This node and all below it, from left to right."""
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += reversed(node.children)

    def rewrite(self, rule: Callable[[Node], Node]) -> Node:
        """The tree with `rule` applied to each node, from the leaves up. What the rule returns is left as it is."""
        children = tuple(child.rewrite(rule) for child in self.children)
        return rule(self if children == self.children else self.with_children(children))

    def substitute(self, names: Mapping[str, Node]) -> Node:
        return self.rewrite(lambda node: names.get(node.name, node) if isinstance(node, Name) else node)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple({node.name: None for node in self.walk() if isinstance(node, Name)})

    def __add__(self, other: Node | float) -> Node:
        return Sum(((1, self), (1, _node(other))))

    def __sub__(self, other: Node | float) -> Node:
        return Sum(((1, self), (-1, _node(other))))

    def __mul__(self, other: Node | float) -> Node:
        return Product(((1, self), (1, _node(other))))

    def __truediv__(self, other: Node | float) -> Node:
        return Product(((1, self), (-1, _node(other))))

    def __pow__(self, other: Node | float) -> Node:
        return Call("pow", (self, _node(other)))

    def __neg__(self) -> Node:
        return Sum(((-1, self),))


@dataclass(frozen=True, eq=False)
class Number(Node):
    value: float

    def __str__(self) -> str:
        text = repr(self.value).removesuffix(".0")
        return f"({text})" if self.value < 0 else text


@dataclass(frozen=True, eq=False)
class Name(Node):
    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)
class _Chain(Node):
    parts: tuple[tuple[int, Node], ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return tuple(part for _, part in self.parts)

    def with_children(self, children: Sequence[Node]) -> Node:
        return type(self)(tuple((sign, child) for (sign, _), child in zip(self.parts, children, strict=True)))


class Sum(_Chain):
    """Terms, each with its sign: 1 or -1."""

    def __str__(self) -> str:
        text = "".join((" + " if sign > 0 else " - ") + _grouped(term, Sum) for sign, term in self.parts)
        return text[3:] if text[1] == "+" else "-" + text[3:]


class Product(_Chain):
    """Factors, each with its power: 1 or -1."""

    def __str__(self) -> str:
        text = "".join(("*" if power > 0 else "/") + _grouped(factor, _Chain) for power, factor in self.parts)
        return text[1:] if text[0] == "*" else "1" + text


@dataclass(frozen=True, eq=False)
class Call(Node):
    """One of the `ATOMS`, by its name."""

    function: str
    arguments: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.arguments

    def with_children(self, children: Sequence[Node]) -> Node:
        return Call(self.function, tuple(children))

    def __str__(self) -> str:
        if self.function in (*COMPARISONS, "and", "or"):
            return "(" + f" {self.function} ".join(map(str, self.arguments)) + ")"
        if self.function == "not":
            return f"(not ({self.arguments[0]}))"
        return f"{self.function}({', '.join(map(str, self.arguments))})"


ZERO, ONE = Number(0.0), Number(1.0)


def total(terms: Iterator[Node] | Sequence[Node]) -> Node:
    """The sum of any number of terms."""
    parts = tuple((1, term) for term in terms)
    return Sum(parts) if len(parts) > 1 else parts[0][1] if parts else ZERO


def _node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else Number(float(value))


def _grouped(node: Node, loose: type) -> str:
    return f"({node})" if isinstance(node, loose) else str(node)
