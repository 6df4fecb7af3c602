"""Measures of a path, such as `integral(I)`, and formulas of them."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..compiled import Array, Kernel, column, compiled
from ..compiled.intervals import enclose
from ..compiled.tape import Tape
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


def is_final(formula: Expression) -> bool:
    """Whether it looks at the end of a run, and at no other time."""
    return {measure.function for measure in measures_in([formula])} == {"final"}


def integrands_in(formulas: Iterable[Expression]) -> list[Expression]:
    """What a simulation must integrate, if these formulas are to be `measured` on it."""
    return [inner for measure, inner in measures_in(formulas).items() if measure.function == "integral"]


def measured(trajectory: Trajectory, formulas: Sequence[Expression]) -> Array:
    """The value of each formula of measures and constants. A time outside the run stands for the nearer end."""
    outer, values = _outer(trajectory.symbols, tuple(formulas)), dict[Call, float]()
    integrals = dict(zip((integrand.tree for integrand in trajectory.integrands), trajectory.integrals, strict=True))
    ends = {"initial": (trajectory.start, None), "final": (trajectory.stop, trajectory.path.breaks[-2:].mean())}
    for name, (time, near) in ends.items():
        if chosen := {measure: inner for measure, inner in outer.measures.items() if measure.function == name}:
            values |= dict(zip(chosen, trajectory.evaluate(list(chosen.values()), time, near), strict=True))
    for measure, inner in outer.measures.items():
        if measure.function == "integral":
            values[measure] = integrals[inner.tree]
        elif measure.function == "peak":
            values[measure] = trajectory.peaks([inner])[0].value
        elif measure.function == "trough":
            values[measure] = -trajectory.peaks([Expression.of(-inner.tree)])[0].value
        elif measure.function == "at":
            time = trajectory.evaluate([Expression.of(measure.arguments[1], inner.key)], trajectory.start)[0]
            values[measure] = trajectory.after([inner], time)[0]
    return outer.kernel(np.array([values[measure] for measure in outer.measures]), trajectory.constants)[0]


def trends(
    symbols: Dynamics, formulas: Sequence[Expression], low: Array, high: Array, ranges: Any
) -> list[dict[Call, int]]:
    """For each formula and each of its measures: 1 if it surely rises with that, -1 if it surely falls, and else 0.

    The constants lie between `low` and `high`, and a measured name within its `ranges`.
    """
    outer = _outer(symbols, tuple(formulas))
    ends = [ranges.get(inner.text) if m.function != "integral" else None for m, inner in outer.measures.items()]
    least, most = np.reshape([end or (-np.inf, np.inf) for end in ends], (-1, 2)).T
    bottom, top = enclose(outer.slopes, np.append(least, low)[None], np.append(most, high)[None], np.zeros(0))[0]
    signs = np.where(bottom >= 0, 1, np.where(top <= 0, -1, 0)).reshape(len(outer.measures), len(formulas)).T
    return [
        {m: int(sign) for m, sign in zip(outer.measures, row, strict=True) if m in measures_in([f])}
        for f, row in zip(formulas, signs, strict=True)
    ]


class _Outer:
    """Formulas as functions of their measures and of the constants."""

    def __init__(self, symbols: Dynamics, formulas: tuple[Expression, ...]) -> None:
        self.measures = measures_in(formulas)
        names: dict[Node, Node] = {measure: Name(f"(measure {k})") for k, measure in enumerate(self.measures)}
        self._values, self._p = ca.SX.sym("measure", len(names)), symbols.p
        scope, found = dict(zip(map(str, names.values()), self._values.nonzeros(), strict=True)), []
        for formula in formulas:
            tree = formula.tree.rewrite(lambda node: names.get(node, node))
            known = {name: symbols.look_up(name, formula.key) for name in tree.names if name not in scope}
            found.append(evaluate(tree, symbols.scope | known | scope))
        self._formulas = column(found)
        self.kernel = Kernel([self._values, self._p], [self._formulas])

    @functools.cached_property
    def slopes(self) -> Tape:
        jacobian = ca.densify(ca.jacobian(self._formulas, self._values))
        return Tape(ca.Function("slopes", [ca.vertcat(self._values, self._p), ca.SX(0, 1)], [jacobian]))


_outer = compiled(_Outer)
