"""Measures of risk in formulas: which side of each hurts, and the formula without them."""

from __future__ import annotations

import math
from collections.abc import Mapping

from ...models.errors import InputError
from ...models.expressions import ATOMS, ONE, ZERO, Call, Constraint, Expression, Node, Number, Over, Product, Sum

_RISING = {"exp", "expm1", "log", "ln", "log1p", "log2", "log10", "sqrt", "max", "min", "tanh", "logistic", "atan"}
_OVER_DRAWS = {"expected", "worst", "cvar", "probability"}


def is_risk(node: Node) -> bool:
    return isinstance(node, Call) and ATOMS[node.function].over is Over.DRAWS


def sides_of(node: Node, side: int, known: Mapping[str, float]) -> list[int]:
    """For each child: 1 if it hurts when it is high, -1 if when low, and 0 if that is not plain. `side` is the node's.

    `known` has the constants that are the same in every draw and for every choice.
    """
    if isinstance(node, Sum):
        return [side * sign for sign, _ in node.parts]
    if isinstance(node, Product):
        signs = [_sign(factor, known) for factor in node.children]
        others = [math.prod(signs[:k] + signs[k + 1 :]) for k in range(len(signs))]
        return [side * other * (power > 0) for other, (power, _) in zip(others, node.parts, strict=True)]
    if isinstance(node, Call) and node.function == "probability":
        return [1]
    rising = isinstance(node, Call) and node.function in _RISING | _OVER_DRAWS
    return [side * rising] * len(node.children)


def _sign(node: Node, known: Mapping[str, float]) -> int:
    """Of a constant; 0 for anything else."""
    plain = all(ATOMS[part.function].over is Over.POINT for part in node.walk() if isinstance(part, Call))
    if not (plain and known.keys() >= set(node.names)):
        return 0
    return 1 if Expression.of(node).value({name: known[name] for name in node.names}) >= 0 else -1


def oriented(node: Node, side: int, known: Mapping[str, float], key: str) -> Node:
    """The same formula with troughs as peaks, high values as those that hurt in each `worst` and `cvar`, and each
    `probability` as that of a wanted outcome: one comparison `left <= right`.
    """
    if isinstance(node, Call) and ATOMS[node.function].over is Over.TIME:
        if any(map(is_risk, node.walk())):
            raise InputError(key, f"a measure of risk stands around {node.function}(...), and not within it.")
        return -Call("peak", (-node.arguments[0],)) if node.function == "trough" else node
    if not (isinstance(node, Call) and is_risk(node)) or node.function == "expected":
        pairs = zip(node.children, sides_of(node, side, known), strict=True)
        return node.with_children([oriented(child, each, known, key) for child, each in pairs])
    if not side:
        raise InputError(
            key, f"it is not plain whether a high or a low {node} hurts; use it in a sum or an inequality."
        )
    if node.function == "probability":
        left, right = _comparison(node.arguments[0], side > 0, key)
        wanted = Call("probability", (Call("<=", (oriented(left, 1, known, key), oriented(right, -1, known, key))),))
        return ONE - wanted if side > 0 else wanted
    inner = oriented(node.arguments[0], side, known, key)
    level = [_level(node, known, key)] if node.function == "cvar" else []
    risk = Call(node.function, (inner if side > 0 else -inner, *level))
    return risk if side > 0 else -risk


def _level(node: Call, known: Mapping[str, float], key: str) -> Number:
    level = Expression.of(node.arguments[1], key)
    if not (_sign(level.tree, known) and 0 <= level.value(known) < 1):
        raise InputError(key, f"the level of {node} must be a constant from 0 up to, and not including, 1.")
    return Number(level.value(known))


def _comparison(node: Node, negated: bool, key: str) -> tuple[Node, Node]:
    """A condition as left <= right. Each part of a joined one is measured against its bound, if that is a number."""
    word = node.function if isinstance(node, Call) else "and" if isinstance(node, Product) else ""
    if word in ("<", "<=", ">", ">="):
        left, right = node.children
        return (right, left) if (">" in word) != negated else (left, right)
    if word == "not":
        return _comparison(node.children[0], not negated, key)
    if word not in ("and", "or"):
        raise InputError(key, f"probability takes an inequality, as in probability(peak(I) <= 0.05), not {node}.")
    excesses = []
    for left, right in (_comparison(part, negated, key) for part in node.children):
        bounds = [abs(side.value) for side in (left, right) if isinstance(side, Number) and side.value]
        excesses.append((left - right) / bounds[0] if bounds else left - right)
    return Call("max" if (word == "and") != negated else "min", tuple(excesses)), ZERO


def bare(node: Node) -> Node:
    """An oriented formula without its `expected`, `worst` and `cvar`."""
    return node.rewrite(lambda part: part.children[0] if is_risk(part) and not is_chance(part) else part)


def is_chance(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "probability"


def bare_rule(rule: Constraint) -> Constraint:
    """What an oriented constraint asks of one draw: of a chance constraint, that its comparison holds."""
    chances = [node for node in rule.excess.tree.walk() if is_chance(node)]
    sides = chances[0].children[0].children if chances else (rule.left.tree, rule.right.tree)
    left, right = (Expression.of(bare(side), rule.left.key) for side in sides)
    return Constraint(rule.text, left, right, rule.equality and not chances)


def separately(rule: Constraint) -> list[Constraint]:
    """A bare rule as the comparisons that were joined in it, if they must all hold."""
    joined = rule.left.tree
    if not (isinstance(joined, Call) and joined.function == "max" and rule.right.tree == ZERO) or rule.equality:
        return [rule]
    rules = []
    for k, part in enumerate(joined.arguments, 1):
        match part:
            case Product(((1, Sum(((1, left), (-1, right)))), (-1, Number(size)))) if size > 0:
                sides = left, right
            case Sum(((1, left), (-1, right))):
                sides = left, right
            case _:
                sides = part, ZERO
        low, high = (Expression.of(side, rule.left.key) for side in sides)
        rules += separately(Constraint(f"{rule.text} ({k})", low, high, False))
    return rules
