"""The objective and the constraints as functions of each draw's measures, and their exact values over the draws."""

from __future__ import annotations

import enum
import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, column, compiled
from ...models.dynamics import Dynamics
from ...models.errors import InputError
from ...models.expressions import ZERO, Call, Constraint, Expression, Name, Node, Number, evaluate
from ...models.integration.measures import is_measure
from ..control.certificate import VIOLATION
from ..control.normal_form import NormalForm
from .course import Course
from .risks import bare, bare_rule, is_chance, is_risk, oriented, sides_of

_ROUNDING = 1e-12  # of a sum of weights


class Kind(enum.StrEnum):
    EXPECTED = "expected"
    WORST = "worst"
    CVAR = "cvar"
    PROBABILITY = "probability"


class Risk(NamedTuple):
    """A measure of risk, and the output that it takes from each draw. `level` serves a cvar."""

    node: Call
    kind: Kind
    output: int
    level: float


@dataclass(frozen=True, eq=False)
class Goals:
    """Oriented formulas. Their outputs in a draw are the objective, what each of the `risks` is of, the excess of each
    of the `rules`, the excess of each rule made bare, and the parts of joined conditions. Their inputs are the
    measures, the design and the risks.
    """

    objective: Expression
    rules: tuple[Constraint, ...]
    risks: tuple[Risk, ...]
    measures: tuple[Call, ...]
    rising: Array  # for each measure, whether it is a peak that only ever hurts when it is high

    @classmethod
    def of(cls, asked: NormalForm, known: Mapping[str, float]) -> Goals:
        """`known` has the constants that are the same in every draw and for every choice."""

        def turned(formula: Expression, side: int) -> Expression:
            return Expression.of(oriented(formula.tree, side, known, formula.key), formula.key)

        rules = [
            Constraint(r.text, turned(r.left, 1 - r.equality), turned(r.right, r.equality - 1), r.equality)
            for r in (*_as_peaks(asked), *asked.constraints)
        ]
        return cls.joined(turned(asked.objective, 1), tuple(rules), known)

    @classmethod
    def joined(cls, objective: Expression, rules: tuple[Constraint, ...], known: Mapping[str, float]) -> Goals:
        sided = [(objective.tree, 1), *((rule.excess.tree, 1 - rule.equality) for rule in rules)]
        uses = [use for tree, side in sided for use in _uses(tree, side, known)]
        calls = [node for node in dict.fromkeys(node for node, _ in uses) if isinstance(node, Call)]
        measures = tuple(filter(is_measure, calls))
        risks = tuple(
            Risk(node, Kind(node.function), k, getattr(node.arguments[-1], "value", 0.0))
            for k, node in enumerate(filter(is_risk, calls), 1)
        )
        rising = [m.function == "peak" and all(side > 0 for node, side in uses if node == m) for m in measures]
        return cls(objective, rules, risks, measures, np.array(rising, bool))

    def stripped(self, known: Mapping[str, float]) -> Goals:
        """The goals of one who knows the draw."""
        if any(map(is_chance, self.objective.tree.walk())):
            raise InputError(self.objective.key, "a probability has no optimum in a single draw.")
        return Goals.joined(Expression.of(bare(self.objective.tree), self.objective.key), self.bare_rules, known)

    @property
    def bare_rules(self) -> tuple[Constraint, ...]:
        return tuple(map(bare_rule, self.rules))

    @property
    def ruled(self) -> range:
        """The outputs of the rules. Those of the bare rules follow them."""
        return range(1 + len(self.risks), 1 + len(self.risks) + len(self.rules))

    @property
    def pairs(self) -> tuple[tuple[Node, Node], ...]:
        """Each output as a left side less a right one."""
        inner = [risk.node.arguments[0] for risk in self.risks]
        risks = [
            e.children if risk.kind is Kind.PROBABILITY else (e, ZERO)
            for risk, e in zip(self.risks, inner, strict=True)
        ]
        rules = [(rule.left.tree, rule.right.tree) for rule in (*self.rules, *self.bare_rules)]
        parts = [(part, ZERO) for each in self.parts.values() for part in each.values()]
        return ((self.objective.tree, ZERO), *((left, right) for left, right in risks), *rules, *parts)

    @functools.cached_property
    def parts(self) -> dict[int, dict[int, Node]]:
        """For the output of a probability that several things hold: those things by their outputs. Each gets a row."""
        found, places = {}, itertools.count(self.ruled.stop + len(self.rules))
        for risk in (risk for risk in self.risks if risk.kind is Kind.PROBABILITY):
            left, right = risk.node.arguments[0].children
            if isinstance(left, Call) and left.function == "max":
                found[risk.output] = {next(places): part - right for part in left.arguments}
        return found


def _as_peaks(asked: NormalForm) -> Iterator[Constraint]:
    """Each path constraint as a cap on a peak; a constant side stays outside it, as the constraint's size."""
    structure = asked.model.structure
    varying = structure.depending_on(
        ["t", *structure.equations, *asked.model.schedules, *asked.controls], asked.controls
    )
    for rule in asked.path:
        ways = [(rule.left.tree, rule.right.tree), *[(rule.right.tree, rule.left.tree)] * rule.equality]
        for low, high in ways:
            sides: tuple[Node, Node]
            if varying.isdisjoint(high.names):
                sides = Call("peak", (low,)), high
            elif varying.isdisjoint(low.names):
                sides = low, Call("trough", (high,))
            else:
                sides = Call("peak", (low - high,)), ZERO
            left, right = (Expression.of(side, rule.left.key) for side in sides)
            yield Constraint(rule.text, left, right, False)


def _uses(node: Node, side: int, known: Mapping[str, float]) -> Iterator[tuple[Node, int]]:
    """Each measure and each risk, inner ones first, with the side on which it hurts there."""
    sides = sides_of(node, side, known)
    if isinstance(node, Call) and node.function == "<=":
        sides = [side, -side]
    elif isinstance(node, Call) and node.function == ("min" if side > 0 else "max"):
        sides = [0] * len(sides)  # Nothing would hold down the ceiling of the part that does not count.
    elif isinstance(node, Call) and node.function == "pow" and isinstance(power := node.arguments[1], Number):
        # A wrong guess at the base's sign shows as an objective that the simulation does not bear out.
        sides = [side * (power.value > 0 and is_measure(node.arguments[0])), 0]
    if not is_measure(node):
        for child, each in zip(node.children, sides, strict=True):
            yield from _uses(child, each, known)
    if is_measure(node) or is_risk(node):
        yield node, side


class Outputs:
    """The outputs of one draw, of (measures, constants, risks), with their derivatives by the inputs."""

    def __init__(
        self,
        symbols: Dynamics,
        pairs: tuple[tuple[Node, Node], ...],
        calls: tuple[Call, ...],
        measures: int,
        design: tuple[int, ...],
    ) -> None:
        names: dict[Node, Node] = {call: Name(f"(value {k})") for k, call in enumerate(calls)}
        values = ca.SX.sym("values", len(calls))
        scope = dict(zip(map(str, names.values()), values.nonzeros(), strict=True))

        def symbolic(node: Node) -> ca.SX:
            tree = _replaced(node, names)
            return evaluate(
                tree, symbols.scope | {n: symbols.look_up(n, "") for n in tree.names if n not in scope} | scope
            )

        left, right = (column(map(symbolic, sides)) for sides in zip(*pairs, strict=True))
        inputs = ca.vertcat(values[:measures, :], ca.vec(symbols.p[list(design)]), values[measures:, :])
        arguments = [values[:measures, :], symbols.p, values[measures:, :]]
        jacobian, seeds = ca.jacobian(left - right, inputs), ca.SX.sym("seeds", len(pairs))
        hessian = ca.hessian(ca.dot(seeds, left - right), inputs)[0]
        bounds = (
            ca.fmax(*(0 if ca.depends_on(side[k], inputs) else ca.fabs(side[k]) for side in (left, right)))
            for k in range(len(pairs))
        )
        self.values = Kernel(arguments, [left - right, column(bounds)])
        self.slopes, self.bends = Kernel(arguments, [jacobian], [0]), Kernel([*arguments, seeds], [hessian], [0])
        self.uses, self.bent = (np.array(ca.DM.ones(m.sparsity()).full(), bool) for m in (jacobian, hessian))


_outputs = compiled(Outputs)


def outputs_of(goals: Goals, course: Course) -> Outputs:
    calls, design = (*goals.measures, *(risk.node for risk in goals.risks)), course.places[: len(course.design)]
    return _outputs(course.symbols, goals.pairs, calls, len(goals.measures), tuple(design))


def _replaced(node: Node, names: Mapping[Node, Node]) -> Node:
    """From the root down, so that a risk is replaced whole."""
    return names.get(node) or node.with_children([_replaced(child, names) for child in node.children])


def quantile(values: Array, weights: Array, level: float) -> Array:
    """Along the first axis, the least value at which the cumulative weight reaches the level."""
    order = np.argsort(values, axis=0, kind="stable")
    reached = (np.cumsum(weights[order], axis=0) < level - _ROUNDING).sum(axis=0).clip(max=len(weights) - 1)
    return np.take_along_axis(values, np.take_along_axis(order, reached[None], 0), 0)[0]


def cvar(values: Array, weights: Array, level: float) -> float:
    edge = quantile(values, weights, level)
    return float(edge + weights @ np.maximum(values - edge, 0) / (1 - level))


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a policy does in some draws. `outputs` is (draws, outputs), and `sizes` has the scale of each output."""

    goals: Goals
    weights: Array
    outputs: Array
    risks: Array
    sizes: Array
    slack: float  # by which a comparison may miss and still hold, in its size

    @property
    def cost(self) -> float:
        return float(self.weights @ self.outputs[:, 0])

    @property
    def excess(self) -> Array:
        """(draws, rules), in their sizes; infinite where a draw cannot be followed."""
        return self._excess(self.goals.ruled, self.goals.rules)

    @property
    def bare_excess(self) -> Array:
        return self._excess(
            range(self.goals.ruled.stop, self.goals.ruled.stop + len(self.goals.rules)), self.goals.bare_rules
        )

    @property
    def violation(self) -> float:
        return float(self.excess.max(initial=0)) if np.isfinite(self.cost) else np.inf

    @property
    def holds(self) -> dict[str, float]:
        """The weight of the draws that meet each constraint without its measure of risk."""
        met, found = self.bare_excess <= self.slack, {}
        for text, group in itertools.groupby(enumerate(self.goals.rules), lambda pair: pair[1].text):
            found[text] = round(float(self.weights @ met[:, [k for k, _ in group]].all(axis=1)), 12)
        return found

    def _excess(self, outputs: range, rules: tuple[Constraint, ...]) -> Array:
        scaled = self.outputs[:, outputs] / self.sizes[outputs]
        return np.nan_to_num(
            np.where([rule.equality for rule in rules], np.abs(scaled), scaled), nan=np.inf, posinf=np.inf
        )


def judge(
    goals: Goals,
    course: Course,
    measures: Array,
    constants: Array,
    weights: Array,
    sizes: Array,
    slack: float = VIOLATION,
) -> Verdict:
    """The exact risks and outputs, from each draw's measures and constants. `sizes` are those of the measures."""
    outputs, risks = outputs_of(goals, course), np.zeros(len(goals.risks))
    inputs = np.concatenate([sizes, np.abs(constants[:, course.places[: len(course.design)]]).max(axis=0), risks])

    def current() -> tuple[Array, Array]:
        """An output is measured against its bound, or else against its terms."""
        values, bounds = outputs.values(measures, constants, risks)
        terms = np.nan_to_num(np.abs(outputs.slopes(measures, constants, risks)[0]), posinf=0) @ inputs
        bounds, terms = np.median(bounds, axis=0), np.median(terms, axis=0)
        return values, np.where(bounds > 0, bounds, np.where(terms > 0, terms, 1.0))

    for k, risk in enumerate(goals.risks):
        values, scales = (part[..., risk.output] for part in current())
        inputs[len(inputs) - len(risks) + k] = 1.0 if risk.kind is Kind.PROBABILITY else scales
        if risk.kind is Kind.PROBABILITY:
            risks[k] = round(float(weights @ (values <= slack * scales)), 12)
        elif risk.kind is Kind.CVAR:
            risks[k] = cvar(values, weights, risk.level)
        else:
            risks[k] = values.max() if risk.kind is Kind.WORST else weights @ values
    values, scales = current()
    for output, parts in goals.parts.items():
        scales[list(parts)] = scales[output]
    return Verdict(goals, weights, values, risks, scales, slack)
