"""The expression reader: text becomes a tree of allowed operations, and a tree becomes CasADi symbols.

No text ever reaches `eval`. A tree is made of nested tuples, so it pickles and hashes:
("number", 2.0), ("name", "S"), ("sum", ((sign, tree), ...)), ("product", ((power, tree), ...)) with powers of
1 or -1, and ("call", function or operator, (tree, ...)).
"""

from __future__ import annotations

import functools
import graphlib
import math
import numbers
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from ..errors import InputError, listed, number, shown, unknown
from .tracing import trace

MAX_LENGTH = 100_000
MAX_DEPTH = 60

Tree = tuple[Any, ...]
ONE: Tree = ("number", 1.0)


def logistic(z: Any) -> Any:
    """1/(1 + exp(-z)), held at 1e-87 far to the left so that neither it nor its derivatives overflow."""
    return 1 / (1 + ca.exp(-ca.fmax(z, -200)))


_UNARY = (
    "exp expm1 log log1p log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf sign floor ceil"
)

# name: (number of arguments, or None for two or more; implementation)
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    **{name: (1, getattr(ca, name)) for name in _UNARY.split()},
    "ln": (1, ca.log),
    "log2": (1, lambda x: ca.log(x) / math.log(2)),
    "abs": (1, ca.fabs),
    "logistic": (1, logistic),
    "logit": (1, lambda x: ca.log(x) - ca.log1p(-x)),
    "step": (1, lambda x: x >= 0),
    "pow": (2, operator.pow),
    "atan2": (2, ca.atan2),
    "mod": (2, lambda a, b: a - b * ca.floor(a / b)),
    "min": (None, lambda *terms: functools.reduce(ca.fmin, terms)),
    "max": (None, lambda *terms: functools.reduce(ca.fmax, terms)),
    "clip": (3, lambda x, low, high: ca.fmin(ca.fmax(x, low), high)),
    "if_else": (3, ca.if_else),
}
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq}

# A name may carry a group in brackets, as in I[old].
NAME = re.compile(r"[^\W\d]\w*(?:\[[^\[\]]+\])*")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|<=|>=|==|[-+*/^(),<>])|(?P<other>\S))"
)
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})


class _Parser:
    def __init__(self, text: str, key: str, extra: tuple[str, ...]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(key, f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}.")
        self.text, self.key, self.extra = text.translate(_TYPESET).strip(), key, extra
        self.tokens = [(str(m.lastgroup), m.group().strip(), m.end()) for m in _TOKEN.finditer(self.text)]
        self.tokens.append(("end", "", len(self.text)))
        self.place = self.depth = 0

    def fault(self, expected: str) -> InputError:
        kind, token, end = self.tokens[self.place]
        found = "the end" if kind == "end" else f"{shown(token)} at character {end - len(token) + 1}"
        hint = " Write == for an equality." if token == "=" else ""
        return InputError(self.key, f"expected {expected} but found {found} of {shown(self.text)}.{hint}")

    def take(self, *signs: str) -> str:
        kind, token, _ = self.tokens[self.place]
        if kind == "sign" and token in signs:
            self.place += 1
            return token
        return ""

    def whole(self) -> tuple[list[Tree], list[str]]:
        found = self.chain()
        if self.tokens[self.place][0] != "end":
            raise self.fault("an operator such as *")
        return found

    def chain(self) -> tuple[list[Tree], list[str]]:
        sides, senses = [self.sum()], []
        while sense := self.take(*_COMPARISONS):
            senses.append(sense)
            sides.append(self.sum())
        return sides, senses

    def inner(self) -> Tree:
        """A sum, or comparisons, which are worth 1 where they all hold and 0 elsewhere."""
        sides, senses = self.chain()
        tests = tuple((1, ("call", sense, (sides[k], sides[k + 1]))) for k, sense in enumerate(senses))
        return ("product", tests) if tests else sides[0]

    def sum(self) -> Tree:
        terms = [(1, self.product())]
        while sign := self.take("+", "-"):
            terms.append((1 if sign == "+" else -1, self.product()))
        return terms[0][1] if len(terms) == 1 else ("sum", tuple(terms))

    def product(self) -> Tree:
        factors = [(1, self.signed())]
        while sign := self.take("*", "/"):
            factors.append((1 if sign == "*" else -1, self.signed()))
        return factors[0][1] if len(factors) == 1 else ("product", tuple(factors))

    def signed(self) -> Tree:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(self.key, f"the expression is nested more than {MAX_DEPTH} deep; name its parts.")
        if sign := self.take("+", "-"):
            tree = self.signed() if sign == "+" else ("sum", ((-1, self.signed()),))
        else:
            tree = self.atom()
            if self.take("^", "**"):
                tree = ("call", "pow", (tree, self.signed()))
        self.depth -= 1
        return tree

    def atom(self) -> Tree:
        kind, token, _ = self.tokens[self.place]
        if self.take("("):
            return self.closed(self.inner())
        if kind not in ("number", "name"):
            raise self.fault("a number, a name or '('")
        self.place += 1
        if kind == "number":
            return ("number", number(self.key, float(token)))
        if self.take("("):
            return self.call(token)
        return ("number", math.pi) if token == "pi" else ("name", token)

    def call(self, name: str) -> Tree:
        if name not in FUNCTIONS and name not in self.extra:
            raise unknown(self.key, "function", name, [*self.extra, *FUNCTIONS])
        arguments = [self.inner()]
        while self.take(","):
            arguments.append(self.inner())
        wanted = FUNCTIONS[name][0] if name in FUNCTIONS else 1
        if len(arguments) != (wanted or max(len(arguments), 2)):
            raise InputError(self.key, f"{name} takes {wanted or 'two or more'} argument(s), not {len(arguments)}.")
        return self.closed(("call", name, tuple(arguments)))

    def closed(self, tree: Tree) -> Tree:
        if not self.take(")"):
            raise self.fault("')' or an operator")
        return tree


def names_in(tree: Tree) -> Iterator[str]:
    if tree[0] == "name":
        yield tree[1]
    elif tree[0] == "call":
        for argument in tree[2]:
            yield from names_in(argument)
    elif tree[0] != "number":
        for _, part in tree[1]:
            yield from names_in(part)


def _exponent_of_logistic(tree: Tree) -> Tree | None:
    """The a of 1 + exp(a)."""
    if tree[0] == "sum" and len(tree[1]) == 2 and (1, ONE) in tree[1]:
        for sign, term in tree[1]:
            if sign == 1 and term[:2] == ("call", "exp"):
                return term[2][0]
    return None


def evaluate(tree: Tree, scope: Mapping[Any, Any]) -> Any:
    """The tree as CasADi symbols. `scope` holds each name, and each extra function under ("call", its name)."""
    kind = tree[0]
    if kind == "number":
        return ca.SX(tree[1])
    if kind == "name":
        return scope[tree[1]]
    if kind == "call":
        name = tree[1]
        function = FUNCTIONS[name][1] if name in FUNCTIONS else _COMPARISONS.get(name) or scope["call", name]
        return function(*(evaluate(argument, scope) for argument in tree[2]))
    total = None
    for sign, part in tree[1]:
        # Dividing by 1 + exp(a) overflows in its derivatives long before the quotient does.
        if kind == "product" and sign < 0 and (exponent := _exponent_of_logistic(part)):
            sign, value = 1, logistic(-evaluate(exponent, scope))
        else:
            value = evaluate(part, scope)
        if kind == "sum":
            total = (value if sign > 0 else -value) if total is None else total + value if sign > 0 else total - value
        else:
            total = (
                (value if sign > 0 else 1 / value) if total is None else total * value if sign > 0 else total / value
            )
    return total


@dataclass(frozen=True)
class Expression:
    """A checked formula. `key` says where it was written, for messages."""

    text: str
    tree: Tree = field(repr=False, compare=False)
    key: str = field(default="", repr=False, compare=False)

    @classmethod
    def read(cls, key: str, source: Any, functions: tuple[str, ...] = ()) -> Expression:
        """From text, a number or a Python function of named symbols. `functions` allows more one-argument calls."""
        if isinstance(source, Expression):
            return source
        if isinstance(source, numbers.Real):
            value = number(key, source)
            return cls(repr(value), ("number", value), key)
        text = text_of(key, source)
        sides, senses = _parse(text, key, functions)
        if senses:
            raise InputError(key, f"expected a formula, got the comparison {shown(text)}; in parentheses it is 1 or 0.")
        return cls(text, sides[0], key)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(names_in(self.tree)))

    def evaluate(self, scope: Mapping[Any, Any]) -> Any:
        for name in self.names:
            if name not in scope:
                raise unknown(self.key, "name", name, (known for known in scope if isinstance(known, str)))
        return evaluate(self.tree, scope)

    def value(self, values: Mapping[str, float]) -> float:
        """The number that the formula gives for these values of its names."""
        if self.tree[0] == "number":
            return self.tree[1]
        return float(self.evaluate({name: ca.SX(value) for name, value in values.items()}))


@dataclass(frozen=True)
class Constraint:
    """`left <= right` or `left == right`. A `>=` is stored turned round; `text` stays as it was written."""

    text: str
    left: Expression
    right: Expression
    equality: bool

    @classmethod
    def read_all(cls, key: str, sources: Any, functions: tuple[str, ...] = ()) -> tuple[Constraint, ...]:
        """From one comparison or a list of them. A chain such as `0 <= x <= 1` gives one for each sign."""
        found: list[Constraint] = []
        for source in [sources] if isinstance(sources, str) or callable(sources) else listed(key, sources):
            if isinstance(source, Constraint):
                found.append(source)
                continue
            text = text_of(key, source)
            sides, senses = _parse(text, key, functions)
            if not senses:
                raise InputError(key, f"expected a comparison with <=, >= or ==, got {shown(text)}.")
            for k, sense in enumerate(senses):
                pair = [Expression(write(side), side, key) for side in sides[k : k + 2]]
                label = text if len(senses) == 1 else f"{pair[0].text} {sense} {pair[1].text}"
                left, right = reversed(pair) if ">" in sense else pair
                found.append(cls(label, left, right, sense == "=="))
        return tuple(found)

    @property
    def excess(self) -> Expression:
        """left - right: positive where an inequality is broken."""
        tree = ("sum", ((1, self.left.tree), (-1, self.right.tree)))
        return Expression(write(tree), tree, self.left.key)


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


def write(tree: Tree) -> str:
    """Text that reads back as the tree."""

    def part(inner: Tree, bare: tuple[str, ...]) -> str:
        return write(inner) if inner[0] in ("name", "call", "number", *bare) else f"({write(inner)})"

    if tree[0] == "number":
        text = repr(tree[1]).removesuffix(".0")
        return f"({text})" if tree[1] < 0 else text
    if tree[0] == "name":
        return tree[1]
    if tree[0] == "call":
        arguments = [write(argument) for argument in tree[2]]
        if tree[1] in _COMPARISONS:
            return f"({arguments[0]} {tree[1]} {arguments[1]})"
        return f"{tree[1]}({', '.join(arguments)})"
    if tree[0] == "sum":
        text = "".join((" + " if sign > 0 else " - ") + part(term, ("product",)) for sign, term in tree[1])
        return text[3:] if text[1] == "+" else "-" + text[3:]
    text = "".join(("*" if power > 0 else "/") + part(factor, ()) for power, factor in tree[1])
    return text[1:] if text[0] == "*" else "1" + text


def text_of(key: str, source: Any) -> str:
    if callable(source):
        return trace(key, source, MAX_LENGTH)
    if not isinstance(source, str):
        raise InputError(key, f"expected an expression as text, got {shown(source)}.")
    return source


@functools.lru_cache(maxsize=2048)
def _parse(text: str, key: str, functions: tuple[str, ...]) -> tuple[list[Tree], list[str]]:
    return _Parser(text, key, functions).whole()
