"""Text becomes a tree of allowed operations. No text ever reaches `eval`."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable

from ..errors import InputError, counted, number, shown, unknown
from .atoms import ATOMS, Over
from .nodes import COMPARISONS, Call, Name, Node, Number, Product, Sum

MAX_LENGTH = 100_000
MAX_DEPTH = 60

# A name may carry a group in brackets, as in I[old].
NAME = re.compile(r"[^\W\d]\w*(?:\[[^\[\]]+\])*")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|<=|>=|==|[-+*/^(),<>])|(?P<other>\S))"
)
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})


class _Parser:
    def __init__(self, text: str, key: str, over: tuple[Over, ...]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(key, f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}.")
        self.text, self.key, self.over = text.translate(_TYPESET).strip(), key, (Over.POINT, *over)
        self.tokens = [(str(m.lastgroup), m.group().strip(), m.end()) for m in _TOKEN.finditer(self.text)]
        self.tokens.append(("end", "", len(self.text)))
        self.place = self.depth = 0
        self.outermost: list[str] = []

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

    def word(self, word: str) -> bool:
        """Take a joining word. It is one only where a name could not stand, so a model may use it as a name too."""
        (kind, token, _), (after, sign, _) = (
            self.tokens[self.place],
            self.tokens[min(self.place + 1, len(self.tokens) - 1)],
        )
        operand = sign == "(" or after == "number" or (after == "name" and sign not in ("and", "or"))
        if kind == "name" and token == word and (word != "not" or operand):
            self.place += 1
            return True
        return False

    def whole(self) -> tuple[Node, list[str]]:
        """The tree; and the signs of its comparisons or its joining word, if they stand outside parentheses."""
        tree = self.inner()
        if self.tokens[self.place][0] != "end":
            raise self.fault("an operator such as *")
        return tree, self.outermost

    def chain(self) -> tuple[list[Node], list[str]]:
        sides, senses = [self.sum()], []
        while sense := self.take(*COMPARISONS):
            senses.append(sense)
            sides.append(self.sum())
        return sides, senses

    def inner(self) -> Node:
        """A sum, or a condition, which is worth 1 where it holds and 0 elsewhere."""
        return self.joined("or", lambda: self.joined("and", self.negated))

    def joined(self, word: str, part: Callable[[], Node]) -> Node:
        parts = [part()]
        while self.word(word):
            parts.append(part())
        if len(parts) == 1:
            return parts[0]
        self.outermost = [word]
        return Call(word, tuple(parts))

    def negated(self) -> Node:
        negations = 0
        while self.word("not"):
            negations += 1
        sides, senses = self.chain()
        tests = tuple((1, Call(sense, (sides[k], sides[k + 1]))) for k, sense in enumerate(senses))
        tree = Product(tests) if len(tests) > 1 else tests[0][1] if tests else sides[0]
        self.outermost = ["not"] if negations else senses
        return Call("not", (tree,)) if negations % 2 else tree

    def sum(self) -> Node:
        terms = [(1, self.product())]
        while sign := self.take("+", "-"):
            terms.append((1 if sign == "+" else -1, self.product()))
        return terms[0][1] if len(terms) == 1 else Sum(tuple(terms))

    def product(self) -> Node:
        factors = [(1, self.signed())]
        while sign := self.take("*", "/"):
            factors.append((1 if sign == "*" else -1, self.signed()))
        return factors[0][1] if len(factors) == 1 else Product(tuple(factors))

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(self.key, f"the expression is nested more than {MAX_DEPTH} deep; name its parts.")
        if sign := self.take("+", "-"):
            tree = self.signed() if sign == "+" else -self.signed()
        else:
            tree = self.atom()
            if self.take("^", "**"):
                tree = tree ** self.signed()
        self.depth -= 1
        return tree

    def atom(self) -> Node:
        kind, token, _ = self.tokens[self.place]
        if self.take("("):
            return self.closed(self.inner())
        if kind not in ("number", "name"):
            raise self.fault("a number, a name or '('")
        self.place += 1
        if kind == "number":
            return Number(number(self.key, float(token)))
        if self.take("("):
            return self.call(token)
        return Number(math.pi) if token == "pi" else Name(token)

    def call(self, name: str) -> Node:
        if name not in ATOMS or ATOMS[name].over not in self.over:
            allowed = [other for other, atom in ATOMS.items() if atom.over in self.over and other.isidentifier()]
            raise unknown(self.key, "function", name, allowed)
        arguments = [self.inner()]
        while self.take(","):
            arguments.append(self.inner())
        wanted = ATOMS[name].arity
        if len(arguments) != (wanted or max(len(arguments), 2)):
            takes = counted(wanted, "argument") if wanted else "two or more arguments"
            raise InputError(self.key, f"{name} takes {takes}, not {len(arguments)}.")
        return self.closed(Call(name, tuple(arguments)))

    def closed(self, tree: Node) -> Node:
        if not self.take(")"):
            raise self.fault("')' or an operator")
        return tree


@functools.lru_cache(maxsize=2048)
def parse(text: str, key: str, over: tuple[Over, ...]) -> tuple[Node, list[str]]:
    """The tree, and what makes it a condition: nothing, the signs of a chain of comparisons, or a joining word."""
    return _Parser(text, key, over).whole()
