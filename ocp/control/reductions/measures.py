"""Measures become the terms of Bolza's form.

An integral is a quadrature, or a state if the goal is not linear in it. A value at a time is kept in a state by an
event. Where a lower peak is better, it is a designed ceiling over the path; where a higher one is, it is the value at a
designed moment; else it is both.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from ....models.bounds import Bounds
from ....models.dynamics import coordinates_of, dynamics
from ....models.events import Event
from ....models.expressions import ONE, ZERO, Call, Constraint, Expression, Name, Node, Number, Product, Sum
from ....models.frozen import Frozen
from ....models.integration.measures import is_measure, measures_in, trends
from ..bolza import Bolza
from ..normal_form import NormalForm
from ..system import Terms
from .design import with_design


class Measures:
    """`form` is the problem without measures. Its design ends with a moment for each of the `peaks`, then ceilings."""

    def __init__(self, asked: NormalForm) -> None:
        self.asked, self.peaks = asked, list[Expression]()
        self._states: dict[str, Node] = {}
        self._events: tuple[list[Event], list[Event]] = [], []  # before the model's own, and after
        self._ceilings: dict[str, Constraint] = {}
        self._names: dict[tuple[Node, int], Node] = {}
        self._ties: list[Constraint] = []
        caps = {rule: cap for rule in asked.constraints if (cap := as_path(rule))}
        rules = [part for rule in asked.constraints if rule not in caps for part in _apart(rule)]
        directions = self._trends([asked.objective, *(rule.excess for rule in rules)])

        key, (running, terminal) = asked.objective.key, separate(asked.objective.tree)
        costs = Expression.of(running, key), self._at_end(terminal, key, directions[0])
        final, integral, integrands = [], [], []
        for rule, direction in zip(rules, directions[1:], strict=True):
            key, direction = rule.left.key, {} if rule.equality else direction
            (gained, left), (lost, right) = separate(rule.left.tree), separate(rule.right.tree)
            ends = Constraint(
                rule.text, self._at_end(left, key, direction), self._at_end(right, key, direction), rule.equality
            )
            if gained == lost == ZERO:
                final.append(ends)
            else:
                integral.append(ends)
                integrands.append(Expression.of(gained - lost, key))
        path = (*self._ceilings.values(), *asked.path, *caps.values())
        terms = Terms(
            *costs, path, (*final, *self._ties), tuple(integral), tuple(integrands), ceilings=tuple(self._ceilings)
        )
        self.form = self._bolza(terms)

    def _bolza(self, terms: Terms) -> Bolza:
        asked, model = self.asked, self.asked.model
        if self._states:
            model = model.with_states(self._states, dict.fromkeys(self._states, 0.0))
            model = model.replaced(events=(*self._events[0], *model.events, *self._events[1]))
        form = with_design(
            Bolza(model, asked.controls, {}, asked.start, asked.horizons.start, asked.windows, terms), asked.design
        )
        run = Bounds(asked.start, asked.start + asked.horizons.max, asked.start + asked.horizons.start / 2)
        moments = {f"(moment {k})": run for k in range(len(self.peaks))}
        return form.with_design(moments | dict.fromkeys(self._ceilings, Bounds(-math.inf, math.inf, 0.0)))

    def _trends(self, formulas: list[Expression]) -> list[dict[Call, int]]:
        asked, model = self.asked, self.asked.model
        if not any(measure.function in ("peak", "trough") for measure in measures_in(formulas)):
            return [{}] * len(formulas)
        symbols = dynamics(model.structure, tuple(asked.controls), coordinates_of(model))
        boxes = [
            (b.min, b.max) if (b := asked.design.get(name)) else (model.constants[name],) * 2
            for name in symbols.constants
        ]
        ranges = dict(model.ranges) | {name: (control.min, control.max) for name, control in asked.controls.items()}
        low, high = np.reshape(boxes, (-1, 2)).T
        return trends(symbols, formulas, low, high, ranges)

    def _at_end(self, tree: Node, key: str, directions: dict[Any, int]) -> Expression:
        """The tree as a formula of the last state. `directions` has 1 for each measure that is better lower."""

        def rule(node: Node) -> Node:
            if not (isinstance(node, Call) and is_measure(node)):
                return node
            if (
                known := (node, directions.get(node, 0) if node.function in ("peak", "trough") else 0)
            ) not in self._names:
                self._names[known] = self._replace(node, known[1], key)
            return self._names[known]

        return Expression.of(tree.rewrite(rule), key)

    def _replace(self, measure: Call, direction: int, key: str) -> Node:
        inner, model = measure.arguments[0], self.asked.model
        match measure.function:
            case "integral":
                return self._state(inner)
            case "peak":
                return self._peak(inner, direction, key)
            case "trough":
                return -self._peak(-inner, -direction, key)
            case "at":
                return self._kept(inner, measure.arguments[1], key)
            case "initial" if isinstance(inner, Name) and inner.name in model.states and not self._timed(inner.name):
                return model.initial[inner.name].tree
            case "initial":
                return self._kept(inner, Number(self.asked.start), key, first=True)
        return inner

    def _timed(self, state: str) -> bool:
        model = self.asked.model
        return not model.structure.depending_on(["t", *model.schedules]).isdisjoint(model.initial[state].names)

    def _state(self, slope: Node = ZERO) -> Name:
        name = Name(f"(measure {len(self._states)})")
        self._states[name.name] = slope
        return name

    def _kept(self, inner: Node, time: Node, key: str, first: bool = False, moves: bool = False) -> Node:
        """The value at a time; the last value, if the run ends before that."""
        value, passed = self._state(), self._state()
        changes = Frozen({value.name: Expression.of(inner, key), passed.name: Expression.of(ONE)})
        if self.asked.model.structure.depending_on(self.asked.design).isdisjoint(time.names) and not moves:
            event = Event(set=changes, at=(Expression.of(time, key),), name=f"at({inner}, {time})")
        else:
            event = Event(
                set=changes, when=Expression.of(Call(">=", (Name("t"), time)), key), name=f"at({inner}, {time})"
            )
        self._events[not first].append(event)
        return value + (ONE - passed) * inner

    def _peak(self, inner: Node, direction: int, key: str) -> Node:
        formula, ceiling = Expression.of(inner, key), Name(f"(ceiling {len(self._ceilings)})")
        if direction >= 0:
            self._ceilings[ceiling.name] = Constraint(f"the peak of {inner}", formula, Expression.of(ceiling), False)
        if direction > 0:
            return ceiling
        self.peaks.append(formula)
        value = self._kept(inner, Name(f"(moment {len(self.peaks) - 1})"), key, moves=True)
        if direction == 0:
            self._ties.append(
                Constraint(f"the peak of {inner} is reached", Expression.of(ceiling), Expression.of(value), False)
            )
        return value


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
        measured = [k for k, factor in enumerate(tree.children) if _has_measure(factor)]
        if len(measured) == 1 and tree.parts[k := measured[0]][0] > 0:
            before, after = tree.children[:k], tree.children[k + 1 :]
            scaled = [
                ZERO if half == ZERO else tree.with_children((*before, half, *after))
                for half in separate(tree.children[k])
            ]
            return scaled[0], scaled[1]
    return ZERO, tree


def _has_measure(tree: Node) -> bool:
    return any(map(is_measure, tree.walk()))


def _apart(rule: Constraint) -> list[Constraint]:
    """A cap on a maximum, or a floor under a minimum, as one constraint on each of its parts. That has no kink."""
    left, right = rule.left, rule.right
    if isinstance(left.tree, Call) and left.tree.function == "max" and not rule.equality:
        parts = [dataclasses.replace(rule, left=Expression.of(part, left.key)) for part in left.tree.arguments]
    elif isinstance(right.tree, Call) and right.tree.function == "min" and not rule.equality:
        parts = [dataclasses.replace(rule, right=Expression.of(part, right.key)) for part in right.tree.arguments]
    else:
        return [rule]
    return [each for part in parts for each in _apart(part)]


def as_path(rule: Constraint) -> Constraint | None:
    """A constant cap on a peak, or floor under a trough, as the path constraint that it is."""
    for field, extreme, other in (("left", "peak", rule.right), ("right", "trough", rule.left)):
        side = getattr(rule, field)
        if (
            isinstance(side.tree, Call)
            and side.tree.function == extreme
            and not (rule.equality or _has_measure(other.tree))
        ):
            inner = Expression.of(side.tree.arguments[0], side.key)
            return Constraint(rule.text, *((inner, other) if field == "left" else (other, inner)), False)
    return None
