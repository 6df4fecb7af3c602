"""Measures of a path, such as `integral(I)`, and formulas of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np

from ..compiled import Array, Kernel, column, compiled
from ..dynamics import Dynamics
from ..expressions import ATOMS, Call, Expression, Name, Node, Over, evaluate
from .trajectory import Trajectory


def is_measure(node: Node) -> bool:
    return isinstance(node, Call) and ATOMS[node.function].over is Over.TIME


def measures_in(formulas: Iterable[Expression]) -> dict[Call, Expression]:
    """Each distinct measure, with what it measures."""
    return {
        node: Expression.of(node.arguments[0], formula.key)
        for formula in formulas
        for node in formula.tree.walk()
        if isinstance(node, Call) and is_measure(node)
    }


def integrands_in(formulas: Iterable[Expression]) -> list[Expression]:
    """What a simulation must integrate, if these formulas are to be `measured` on it."""
    return [inner for measure, inner in measures_in(formulas).items() if measure.function == "integral"]


def measured(trajectory: Trajectory, formulas: Sequence[Expression]) -> Array:
    """The value of each formula of measures and constants."""
    measures, kernel = _outer(trajectory.symbols, tuple(formulas))
    integrals = dict(zip((integrand.tree for integrand in trajectory.integrands), trajectory.integrals, strict=True))
    values = {measure: integrals[inner.tree] for measure, inner in measures.items() if measure.function == "integral"}
    finals = {measure: inner for measure, inner in measures.items() if measure.function == "final"}
    ends = trajectory.evaluate(list(finals.values()), trajectory.stop, trajectory.path.breaks[-2:].mean())
    values |= dict(zip(finals, ends, strict=True))
    return kernel(np.array([values[measure] for measure in measures]), trajectory.constants)[0]


@compiled
def _outer(symbols: Dynamics, formulas: tuple[Expression, ...]) -> tuple[dict[Call, Expression], Kernel]:
    measures = measures_in(formulas)
    values, names = ca.SX.sym("measure", len(measures)), {m: f"(measure {k})" for k, m in enumerate(measures)}
    scope, found = dict(zip(names.values(), values.nonzeros(), strict=True)), []
    for formula in formulas:
        tree = formula.tree.rewrite(lambda node: Name(names[node]) if node in names else node)  # type: ignore[index]
        known = {name: symbols.look_up(name, formula.key) for name in tree.names if name not in scope}
        found.append(evaluate(tree, symbols.scope | known | scope))
    return measures, Kernel([values, symbols.p], [column(found)])
