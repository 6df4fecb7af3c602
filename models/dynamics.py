"""A model as CasADi symbols: the one place where its equations are compiled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .compiled import Array, built_once, column
from .errors import InputError, unknown
from .expressions import ONE, Expression, Tree, evaluate, logistic
from .integration.curves import Schedule
from .model import Model


def coordinates_of(model: Model, state: Array | None = None) -> tuple[str, ...]:
    """Each state's coordinate: "log", "logit" or "". One that starts on its boundary has no logarithm, so gets ""."""
    start = model.initial_state() if state is None else state
    kinds = [model.coordinates.get(name, "") for name in model.states]
    return tuple(kind if x > 0 and (kind == "log" or x < 1) else "" for kind, x in zip(kinds, start, strict=True))


def symbols_of(model: Model, inputs: Sequence[str] = (), coordinates: Sequence[str] = ()) -> Symbols:
    """The `Symbols` of a model, shared by all models of its structure."""
    kinds = tuple(coordinates) if any(coordinates) else ()
    return built_once(("symbols", model.structure, tuple(inputs), kinds), lambda: Symbols(model, tuple(inputs), kinds))


class Symbols:
    """dz/dt = rhs(t, z, u, p).

    `z` is the state in the given `coordinates` (by default plain), and `x` the natural state as a function of it.
    `u` holds the parameters named as `inputs`, whatever their values in the model; `p` the other constants. The
    remaining schedules and expressions are written into the equations as functions of `t`.
    """

    def __init__(self, model: Model, inputs: tuple[str, ...], coordinates: tuple[str, ...]) -> None:
        self.states, self.inputs = model.states, inputs
        self.coordinates = coordinates or ("",) * len(model.states)
        self.constants = tuple(name for name in model.constants if name not in inputs)
        self.t = ca.SX.sym("t")
        self.z, self.u, self.p = (column(map(ca.SX.sym, names)) for names in (model.states, inputs, self.constants))
        self.marks = [symbol.element_hash() for symbol in self.z.nonzeros()]
        decode = {"": lambda z: z, "log": ca.exp, "logit": logistic}
        self.x = column(decode[kind](self.z[k]) for k, kind in enumerate(self.coordinates))

        self.scope: dict[str, Any] = {"t": self.t}
        for names, symbols in ((model.states, self.x), (inputs, self.u), (self.constants, self.p)):
            self.scope |= {name: symbols[k] for k, name in enumerate(names)}
        for name, value in model.parameters.items():
            if isinstance(value, Schedule) and name not in inputs:
                self.scope[name] = value.symbolic(self.t)
        self._definitions = {name: formula for name, formula in model.definitions.items() if name not in inputs}
        for formula in (*model.rates.values(), *model.equations.values(), *self._definitions.values()):
            for name in formula.names:
                if name not in self.scope and name not in self._definitions:
                    error = unknown(formula.key, "name", name, [*self.scope, *self._definitions])
                    raise InputError(error.key, f"{error.reason} If it is a parameter, give it a value.")
        for name, formula in self._definitions.items():
            self.scope[name] = formula.evaluate(self.scope)
        self.rhs = column(self._derivative(k, model.equations[name]) for k, name in enumerate(model.states))

    @property
    def arguments(self) -> list[Any]:
        return [self.t, self.z, self.u, self.p]

    def of(self, formula: Expression) -> Any:
        """Any expression of the model's names."""
        return formula.evaluate(self.scope)

    def values(self, model: Model) -> Array:
        """The numbers for `p`."""
        constants = model.constants
        return np.array([constants[name] for name in self.constants], float)

    def slopes(self, formula: Expression, model: Model) -> dict[str, float]:
        """At time 0, the derivatives of a formula of the parameters with respect to the constants that it uses."""
        if not formula.names:
            return {}
        gradient = ca.Function("slopes", [self.t, self.p], [ca.gradient(self.of(formula), self.p)])
        found = gradient(0, self.values(model)).full().ravel()
        return {name: float(slope) for name, slope in zip(self.constants, found, strict=True) if slope}

    def encode(self, x: Any) -> Array:
        z = np.array(x, float)
        for k, kind in enumerate(self.coordinates):
            if kind:
                z[..., k] = np.log(z[..., k]) - (np.log1p(-z[..., k]) if kind == "logit" else 0)
        return z

    def decode(self, z: Any) -> Array:
        x = np.array(z, float)
        with np.errstate(over="ignore"):
            for k, kind in enumerate(self.coordinates):
                if kind:
                    x[..., k] = np.exp(x[..., k] if kind == "log" else -np.logaddexp(0, -x[..., k]))
        return x

    def _derivative(self, k: int, equation: Expression) -> Any:
        """x' over x, or over x(1 - x). The factors are cancelled in the formula, since they may round to zero."""
        kind, name, z = self.coordinates[k], ("name", self.states[k]), self.z[k]
        if not kind:
            return self.of(equation)
        factors: list[tuple[Tree, Any]] = [(name, logistic(z) if kind == "logit" else ca.exp(ca.fmax(z, -600)))]
        if kind == "logit":
            factors.append((("sum", ((1, ONE), (-1, name))), logistic(-z)))
        tree, divisor = equation.tree, 1
        for factor, value in factors:
            if quotient := cancel(tree, factor, self._definitions):
                tree = quotient
            else:
                divisor = divisor * value
        return evaluate(tree, self.scope) / divisor


def cancel(tree: Tree, factor: Tree, definitions: Mapping[str, Expression], depth: int = 0) -> Tree | None:
    """tree / factor, if the factor stands in every term of the tree; named `definitions` are looked into."""
    if tree == factor:
        return ONE
    if tree[0] == "name" and tree[1] in definitions and depth < 4:
        return cancel(definitions[tree[1]].tree, factor, definitions, depth + 1)
    if tree[0] == "sum":
        terms = tuple((sign, cancel(term, factor, definitions, depth)) for sign, term in tree[1])
        return ("sum", terms) if all(term for _, term in terms) else None
    if tree[0] == "product":
        for k, (power, part) in enumerate(tree[1]):
            if power > 0 and (quotient := cancel(part, factor, definitions, depth)):
                return ("product", (*tree[1][:k], (1, quotient), *tree[1][k + 1 :]))
    if tree[:2] == ("call", "pow") and tree[2][0] == factor and tree[2][1][0] == "number" and tree[2][1][1] >= 1:
        return ("call", "pow", (factor, ("number", tree[2][1][1] - 1)))
    return None
