"""Measures become the terms of Bolza's form: an integral is a quadrature, and a final value is read at the end."""

from __future__ import annotations

from ....models.expressions import ZERO, Call, Constraint, Expression, Node, Product, Sum
from ....models.integration.measures import is_measure
from ..bolza import Bolza
from ..normal_form import NormalForm
from ..system import Terms


def without_measures(asked: NormalForm) -> Bolza:
    key = asked.objective.key
    running, terminal = separate(asked.objective.tree)
    final, integral, integrands = [], [], []
    for rule in asked.constraints:
        (gained, left), (lost, right) = separate(rule.left.tree), separate(rule.right.tree)
        ends = Constraint(rule.text, _at_end(left, rule.left.key), _at_end(right, rule.left.key), rule.equality)
        if gained == lost == ZERO:
            final.append(ends)
        else:
            integral.append(ends)
            integrands.append(Expression.of(gained - lost, rule.left.key))
    costs = Expression.of(running, key), _at_end(terminal, key)
    terms = Terms(*costs, asked.path, tuple(final), tuple(integral), tuple(integrands))
    return Bolza(asked.model, asked.controls, {}, asked.start, asked.horizons.start, asked.windows, terms)


def separate(tree: Node) -> tuple[Node, Node]:
    """The e and the r of integral(e) + r, where e gathers every integral in which the tree is linear."""
    if isinstance(tree, Call) and tree.function == "integral":
        return tree.arguments[0], ZERO
    if isinstance(tree, Sum):
        halves = zip(*map(separate, tree.children), strict=True)
        inner, outer = (
            [(sign, p) for (sign, _), p in zip(tree.parts, half, strict=True) if p != ZERO] for half in halves
        )
        return Sum(tuple(inner)) if inner else ZERO, Sum(tuple(outer)) if outer else ZERO
    if isinstance(tree, Product):
        measured = [k for k, factor in enumerate(tree.children) if any(map(is_measure, factor.walk()))]
        if len(measured) == 1 and tree.parts[k := measured[0]][0] > 0:
            before, after = tree.children[:k], tree.children[k + 1 :]
            inner_, outer_ = (
                ZERO if p == ZERO else tree.with_children((*before, p, *after)) for p in separate(tree.children[k])
            )
            return inner_, outer_
    return ZERO, tree


def _at_end(tree: Node, key: str) -> Expression:
    return Expression.of(tree.rewrite(lambda node: node.children[0] if is_measure(node) else node), key)
