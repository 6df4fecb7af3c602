"""An expression tree in a notation, as a paper would print it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from ..expressions import ONE, Call, Name, Node, Number, Product, Sum
from ..expressions.nodes import COMPARISONS
from .notation import GREEK, Notation

LAST = "t_f"  # and not T, which many a model has for the treated
_FENCED = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
_EXTREMES = {"peak": "max", "trough": "min"}
_OVER_DRAWS = {"expected": "E", "probability": "P"}
_CONDITIONS = (*COMPARISONS, "and", "or", "not")
_SCRIPTED = re.compile(r"([^\W\d_]+?)(\d+)")


def split_name(name: str) -> tuple[str, list[str]]:
    """A name's letter or word, and its subscripts: beta_P, R0 and I[old] have one each."""
    stem, *groups = (part.rstrip("]") for part in name.split("["))
    word, *scripts = stem.split("_") if stem.strip("_") == stem and "__" not in stem else [stem]
    if (match := _SCRIPTED.fullmatch(word)) and (len(match[1]) == 1 or match[1] in GREEK):
        word, scripts = match[1], [match[2], *scripts]
    return GREEK.get(word, word), [*(GREEK.get(script, script) for script in scripts), *groups]


class Typesetter:
    """`start` is the first time, and `LAST` names the last."""

    def __init__(self, notation: Notation, start: float = 0.0) -> None:
        self.n, self.start = notation, start

    def statement(self, node: Node) -> str:
        """A formula, or a condition without the brackets that make it a number."""
        n = self.n
        if isinstance(node, Product) and all(_is_condition(part) and power > 0 for power, part in node.parts):
            return self._between("and", map(self.statement, node.children))
        if not (isinstance(node, Call) and _is_condition(node)):
            return self.formula(node)
        if node.function in COMPARISONS:
            return self._between(node.function, map(self.formula, node.arguments))
        parts = [
            n.fenced(self.statement(part)) if node.function == "not" or _is_joined(part) else self.statement(part)
            for part in node.arguments
        ]
        return n.row(n.sign("not"), *parts) if node.function == "not" else self._between(node.function, iter(parts))

    def formula(self, node: Node) -> str:
        match node:
            case Name(name):
                return self.name(name)
            case Number(value):
                return self.number(value)
            case Sum():
                return self._sum(node)
            case Product():
                return (
                    self._sum(Sum(((1, node),)))
                    if _is_negated(node.children[0]) and node.parts[0][0] > 0
                    else self._product(node)
                )
        assert isinstance(node, Call)
        return (
            self._call(node.function, node.arguments)
            if not _is_condition(node)
            else self.n.fenced(self.statement(node), "[]")
        )

    def name(self, name: str) -> str:
        n, (word, scripts) = self.n, split_name(name)
        parts = (
            n.digits(s) if s.isdecimal() and s.isascii() else n.letters(s) if len(s) == 1 else n.text(s)
            for s in scripts
        )
        return n.scripts(n.letters(word), self._between(",", parts)) if scripts else n.letters(word)

    def number(self, value: float) -> str:
        n = self.n
        if value < 0:
            return n.row(n.sign("-"), self.number(-value))
        if value in (math.inf, math.pi):
            return n.letters("∞" if value == math.inf else GREEK["pi"])
        digits, _, exponent = f"{value:.10g}".partition("e")
        if not exponent:
            return n.digits(digits)
        power = n.scripts(n.digits("10"), above=self.number(int(exponent)))
        return power if digits == "1" else n.row(n.digits(digits), n.sign("x"), power)

    def derivative(self, name: str) -> str:
        n = self.n
        return n.fraction(n.row(n.upright("d"), self.name(name)), n.row(n.upright("d"), n.letters("t")))

    def _between(self, sign: str, parts: Iterator[str]) -> str:
        return self.n.row(*[each for part in parts for each in (self.n.sign(sign), part)][1:])

    def _factor(self, node: Node) -> str:
        loose = isinstance(node, Sum) or (isinstance(node, Number) and node.value < 0)
        return self.n.fenced(self.formula(node)) if loose else self.formula(node)

    def _sum(self, node: Sum) -> str:
        parts = [
            each for sign, term in _terms(node) for each in (self.n.sign("+" if sign > 0 else "-"), self._factor(term))
        ]
        return self.n.row(*parts[next(_terms(node))[0] > 0 :])

    def _product(self, node: Product) -> str:
        top, bottom = ([part for power, part in _factors(node) if power == side] for side in (1, -1))
        if not bottom:
            return self._side_by_side(top)
        top = [part for part in top if part != ONE] or [ONE]
        return self.n.fraction(*(self.formula(s[0]) if len(s) == 1 else self._side_by_side(s) for s in (top, bottom)))

    def _side_by_side(self, factors: list[Node]) -> str:
        """A dot stands where two factors could be read as one word or one number."""
        parts = [self._factor(factors[0])]
        for before, factor in zip(factors, factors[1:], strict=False):  # noqa: RUF007
            dotted = _is_word(before) or _is_word(factor) or isinstance(_base(factor), Number) or _is_open(before)
            parts += [self.n.sign("*" if dotted else " "), self._factor(factor)]
        return self.n.row(*parts)

    def _call(self, function: str, arguments: tuple[Node, ...]) -> str:
        n, first = self.n, arguments[0]
        if function == "pow":
            plain = isinstance(first, Name) or (isinstance(first, Number) and 1e-4 <= first.value < 1e10)
            base = self.formula(first) if plain else n.fenced(self.formula(first))
            return n.scripts(base, above=self.formula(arguments[1]))
        if function == "sqrt":
            return n.root(self.formula(first))
        if function in _FENCED:
            return n.fenced(self.formula(first), _FENCED[function])
        if function == "integral":
            sign = n.scripts(n.sign("integral"), self.number(self.start), self.name(LAST))
            return n.row(sign, self._factor(first), n.sign(" "), n.upright("d"), n.letters("t"))
        if function in _EXTREMES:
            return n.row(n.scripts(n.upright(_EXTREMES[function]), n.letters("t")), n.sign(" "), self._factor(first))
        if function in ("initial", "final", "at"):
            time = {"initial": self.number(self.start), "final": self.name(LAST)}.get(function) or self.formula(
                arguments[1]
            )
            return n.row(
                self.name(first.name) if isinstance(first, Name) else n.fenced(self.formula(first), "[]"),
                n.fenced(time),
            )
        if function in _OVER_DRAWS:
            return n.row(n.upright(_OVER_DRAWS[function]), n.fenced(self.statement(first), "[]"))
        if function == "cvar":
            return n.row(n.scripts(n.upright("CVaR"), self.formula(arguments[1])), n.fenced(self.formula(first), "[]"))
        listed = self._between(",", map(self.statement if function == "if_else" else self.formula, arguments))
        return n.row(n.upright("if" if function == "if_else" else function.strip("()")), n.fenced(listed))


def _terms(node: Sum, outer: int = 1) -> Iterator[tuple[int, Node]]:
    """With the signs of inner sums and leading factors brought out, where that changes no grouping that matters."""
    for sign, term in node.parts:
        if isinstance(term, Sum) and (sign * outer > 0 or len(term.parts) == 1):
            yield from _terms(term, sign * outer)
        elif isinstance(term, Product) and term.parts[0][0] > 0 and _is_negated(term.children[0]):
            yield -sign * outer, term.with_children([term.children[0].children[0], *term.children[1:]])
        else:
            yield sign * outer, term


def _factors(node: Product, outer: int = 1) -> Iterator[tuple[int, Node]]:
    for power, factor in node.parts:
        yield from _factors(factor, power * outer) if isinstance(factor, Product) else [(power * outer, factor)]


def _is_negated(node: Node) -> bool:
    return isinstance(node, Sum) and len(node.parts) == 1 and node.parts[0][0] < 0


def _is_condition(node: Node) -> bool:
    return isinstance(node, Call) and node.function in _CONDITIONS


def _is_joined(node: Node) -> bool:
    return isinstance(node, Call) and node.function in ("and", "or")


def _is_open(node: Node) -> bool:
    """Whether the next factor could be read as part of it."""
    return isinstance(node, Call) and node.function in _EXTREMES


def _base(node: Node) -> Node:
    return node.arguments[0] if isinstance(node, Call) and node.function == "pow" else node


def _is_word(node: Node) -> bool:
    return isinstance(base := _base(node), Name) and len(split_name(base.name)[0]) > 1
