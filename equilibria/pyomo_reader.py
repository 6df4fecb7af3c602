"""A Pyomo model as expression trees, from which epiopt builds its own programs."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo
from pyomo import dae, mpec
from pyomo.common.collections import ComponentMap
from pyomo.core import expr as nodes

from ..models.bounds import Bounds
from ..models.errors import InputError, shown
from ..models.expressions import ATOMS, Call, Name, Node, Number, Over, Product
from ..models.expressions.nodes import total

Sides = tuple[float, Node, float]

_UNDERSTOOD: tuple[str, ...] = (
    "Block",
    "Var",
    "DerivativeVar",
    "Param",
    "Set",
    "RangeSet",
    "SetOf",
    "ContinuousSet",
    "Constraint",
    "Objective",
)
_UNDERSTOOD += (
    "Expression",
    "Integral",
    "Suffix",
    "Complementarity",
    "BuildAction",
    "BuildCheck",
    "Port",
    "ExternalFunction",
)


class Reading:
    """The active parts of a model. Its free variables are named x0, x1, ..., and its named expressions e0, e1, ..."""

    def __init__(self, model: Any) -> None:
        if not hasattr(model, "component_data_objects") or not model.is_constructed():
            raise InputError("model", f"expected a concrete Pyomo model, got {shown(model)}; create an instance first.")
        for kind in model.collect_ctypes(active=True):
            if kind.__name__ not in _UNDERSTOOD:
                raise InputError("model", f"its {kind.__name__} components must be transformed away first.")
        for times in model.component_objects(dae.ContinuousSet, active=True):
            if not times.get_discretization_info():
                raise InputError(
                    times.name, "discretise this set first, with dae.collocation or dae.finite_difference."
                )
        self.variables, self._named = ComponentMap(), ComponentMap()
        self.definitions: dict[str, Node] = {}
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            raise InputError("model", f"it has {len(objectives)} active objectives; deactivate all but one.")
        self.objective = self.tree(objectives[0].expr, objectives[0].name) if objectives else None
        self.sign = int(objectives[0].sense) if objectives else 1
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        self.rows = [
            (*_ends(c.lb, c.ub)[:1], self.tree(c.body, c.name), _ends(c.lb, c.ub)[1]) for c in self.constraints
        ]
        self.pairs = [self._pair(pair) for pair in model.component_data_objects(mpec.Complementarity, active=True)]
        if not self.variables:
            raise InputError("model", "no active objective or constraint uses a free variable.")

    def bounds(self) -> dict[str, Bounds]:
        found = {}
        for variable, name in self.variables.items():
            ends = Bounds.read(variable.name, _ends(variable.lb, variable.ub))
            found[name] = Bounds(
                ends.min,
                ends.max,
                None if variable.value is None else min(max(float(variable.value), ends.min), ends.max),
            )
        return found

    def tree(self, node: Any, key: str) -> Node:
        if (
            not hasattr(node, "is_potentially_variable")
            or not node.is_potentially_variable()
            or (node.is_variable_type() and node.fixed)
        ):
            if (value := pyo.value(node, exception=False)) is None:
                raise InputError(key, f"{node} has no value.")
            return Number(float(value))
        if node.is_variable_type():
            return Name(self.variables.setdefault(node, f"x{len(self.variables)}"))
        if node.is_named_expression_type():
            if node not in self._named:
                inner = self.tree(node.expr, node.name)
                self.definitions[self._named.setdefault(node, f"e{len(self._named)}")] = inner
            return Name(self._named[node])
        parts = tuple(self.tree(part, key) for part in node.args)
        if isinstance(node, nodes.SumExpression):
            return total(parts)
        if isinstance(node, nodes.NegationExpression):
            return -parts[0]
        if isinstance(node, nodes.ProductExpression | nodes.DivisionExpression):
            return parts[0] * parts[1] if isinstance(node, nodes.ProductExpression) else parts[0] / parts[1]
        if isinstance(node, nodes.InequalityExpression | nodes.EqualityExpression | nodes.RangedExpression):
            strict = getattr(node, "strict", None)
            senses = [
                {None: "==", True: "<", False: "<="}[s] for s in (strict if isinstance(strict, tuple) else [strict])
            ]
            return Product(tuple((1, Call(sense, parts[k : k + 2])) for k, sense in enumerate(senses)))
        name = {"Expr_if": "if_else"}.get(node.getname(), node.getname())
        if (
            name not in ATOMS
            or ATOMS[name].over is not Over.POINT
            or isinstance(node, nodes.ExternalFunctionExpression)
        ):
            raise InputError(key, f"epiopt cannot differentiate '{name}'.")
        return Call(name, parts)

    def _sides(self, side: Any, key: str) -> Sides:
        """One side of a complementarity condition as low <= body <= high."""
        if isinstance(side, tuple):
            side = side[0] == side[1] if len(side) == 2 else pyo.inequality(*side)
        if isinstance(side, nodes.RangedExpression):
            low, high = _ends(*(pyo.value(end) for end in side.args[::2]))
            return low, self.tree(side.args[1], key), high
        if not isinstance(side, nodes.InequalityExpression | nodes.EqualityExpression):
            return -math.inf, self.tree(side, key), math.inf
        left, right = (self.tree(part, key) for part in side.args)
        if isinstance(side, nodes.EqualityExpression):
            return 0.0, left - right, 0.0
        if isinstance(left, Number):
            return left.value, right, math.inf
        return (-math.inf, left, right.value) if isinstance(right, Number) else (0.0, right - left, math.inf)

    def _pair(self, pair: Any) -> tuple[Sides, Node]:
        """A bounded quantity, and the function that is >= 0 at its lower bound and <= 0 at its upper."""
        one, other = sorted(
            (self._sides(side, pair.name) for side in pair._args), key=lambda s: not isinstance(s[1], Name)
        )
        counts = [math.isfinite(side[0]) + math.isfinite(side[2]) for side in (one, other)]
        if sum(counts) != 2:
            raise InputError(pair.name, "a complementarity condition needs exactly two finite bounds.")
        if counts == [1, 1]:
            slack = other[1] - other[0] if other[2] == math.inf else Number(other[2]) - other[1]
            return one, slack if one[2] == math.inf else -slack
        bounded, free = (one, other) if counts[0] else (other, one)
        return (free, bounded[1] - bounded[0]) if bounded[0] == bounded[2] else (bounded, free[1])


def _ends(low: Any, high: Any) -> tuple[float, float]:
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)
