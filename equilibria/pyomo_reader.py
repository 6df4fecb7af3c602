"""A Pyomo model as expression trees, from which epiopt builds its own programs."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo import dae, mpec
from pyomo.common.collections import ComponentMap
from pyomo.core import expr as nodes

from ..models.bounds import Bounds
from ..models.errors import InputError, shown
from ..models.expressions import ATOMS, Call, Name, Node, Number, Over, Product, evaluate
from ..models.expressions.nodes import total

Sides = tuple[float, Node, float]
# A part of more nodes than this gets a name, so that no tree is deep and a part that is used twice is not copied.
_LARGEST = 40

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


@dataclass(frozen=True)
class Domain:
    """The values that a variable may take within its bounds: all, those `step` apart from an `origin`, or `members`."""

    origin: float = 0.0
    step: float = 0.0
    members: tuple[float, ...] = ()

    @classmethod
    def of(cls, variable: Any) -> Domain:
        domain = variable.domain
        if domain is pyo.Any or variable.is_continuous():
            return cls()
        low, high, step = domain.get_interval()
        if step:
            return cls(float(next((end for end in (low, high) if end is not None), 0)), abs(float(step)))
        if domain.isfinite() and len(domain) and all(isinstance(member, int | float) for member in domain):
            return cls(members=tuple(map(float, domain)))
        reason = "is neither an interval nor a discrete set of numbers; choose among its parts with binary variables"
        raise InputError(variable.name, f"its domain {domain} {reason}.")

    @property
    def is_discrete(self) -> bool:
        return bool(self.step or self.members)

    @property
    def is_whole(self) -> bool:
        return self.step == 1 and self.origin.is_integer()

    def place(self, value: float) -> float:
        return (value - self.origin) / self.step

    def nearest(self, value: float) -> float:
        if self.members:
            return min(self.members, key=lambda member: abs(member - value))
        return self.origin + self.step * round(self.place(value)) if self.step else value


class _Part(NamedTuple):
    tree: Node
    size: int
    source: Any  # kept alive, so that its id stays its own


class Reading:
    """The active parts of a model. Its free variables are named x0, x1, ..., and the `definitions` e0, e1, ..."""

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
        self.model, self.variables = model, ComponentMap()
        self._parts: dict[int, _Part] = {}
        self.definitions: dict[str, Node] = {}
        objectives = self.objectives = list(model.component_data_objects(pyo.Objective, active=True))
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
        self.domains = [Domain.of(variable) for variable in self.variables]

    def exported(self, name: str, parts: Iterable[Any]) -> list[float]:
        """Each part's value in an export suffix; 0 where it has none."""
        suffix = self.model.component(name)
        values = suffix if isinstance(suffix, pyo.Suffix) and suffix.export_enabled() else ComponentMap()
        return [float(values.get(part, 0)) for part in parts]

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

    def tree(self, root: Any, key: str) -> Node:
        """Without recursion, since an expression may be thousands of levels deep. `key` names it in errors."""
        waiting: list[tuple[Any, tuple[Any, ...] | None]] = [(root, None)]
        while waiting:
            node, arguments = waiting.pop()
            if id(node) in self._parts:
                continue
            if arguments is not None:
                self._parts[id(node)] = self._part(node, [self._parts[id(each)] for each in arguments], key)
            elif leaf := self._leaf(node, key):
                self._parts[id(node)] = _Part(leaf, 1, node)
            else:
                arguments = tuple(node.args)
                waiting += [(node, arguments), *((each, None) for each in reversed(arguments))]
        return self._parts[id(root)].tree

    def _leaf(self, node: Any, key: str) -> Node | None:
        if (
            not hasattr(node, "is_potentially_variable")
            or not node.is_potentially_variable()
            or (node.is_variable_type() and node.fixed)
        ):
            if (value := pyo.value(node, exception=False)) is None:
                raise InputError(key, f"{node} has no value.")
            return Number(float(value))
        return Name(self.variables.setdefault(node, f"x{len(self.variables)}")) if node.is_variable_type() else None

    def _part(self, node: Any, parts: list[_Part], key: str) -> _Part:
        named, trees = node.is_named_expression_type(), tuple(part.tree for part in parts)
        tree, size = trees[0] if named else self._operation(node, trees, key), 1 + sum(part.size for part in parts)
        if size == 1 + len(parts) and all(type(each) is Number for each in trees):
            return _Part(Number(float(evaluate(tree, {}))), 1, node)
        if named or size > _LARGEST:
            self.definitions[name := f"e{len(self.definitions)}"] = tree
            return _Part(Name(name), 1, node)
        return _Part(tree, size, node)

    def _operation(self, node: Any, parts: tuple[Node, ...], key: str) -> Node:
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
