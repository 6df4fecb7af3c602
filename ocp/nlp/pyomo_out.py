"""A `Program` with its numbers as a Pyomo model, by replaying its operations on Pyomo's variables."""

from __future__ import annotations

import math
import operator
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo import mpec

from ...models.compiled.tape import Tape
from ...models.errors import InputError
from ...models.expressions.atoms import GUARDS
from ..solvers.contract import Request

if TYPE_CHECKING:
    from .program import Program

# Pyomo's writers copy a shared part wherever it is used, so a part of more nodes than this becomes a variable.
_LARGEST = 40

_ALGEBRAIC: dict[str, Any] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(pyo, name) for name in ("exp", "log", "sqrt", "sin", "cos")},
    "div": operator.truediv,
    "constpow": operator.pow,
    "sq": lambda a: a**2,
    "twice": lambda a: 2 * a,
    "inv": lambda a: 1 / a,
    "fabs": lambda a: pyo.sqrt(a**2),
    "expm1": lambda a: pyo.exp(a) - 1,
    "log1p": lambda a: pyo.log(1 + a),
    "fmax": lambda a, b: (a + b + pyo.sqrt((a - b) ** 2)) / 2,
    "fmin": lambda a, b: (a + b - pyo.sqrt((a - b) ** 2)) / 2,
    "tan": lambda a: pyo.sin(a) / pyo.cos(a),
    "tanh": lambda a: 1 - 2 / (pyo.exp(2 * a) + 1),
    "sinh": lambda a: (pyo.exp(a) - pyo.exp(-a)) / 2,
    "cosh": lambda a: (pyo.exp(a) + pyo.exp(-a)) / 2,
}
_GENERAL = _ALGEBRAIC | {
    **{name: getattr(pyo, name) for name in "tan tanh sinh cosh asin acos atan asinh acosh atanh floor ceil".split()},  # noqa: SIM905
    "fabs": abs,
    "fmax": lambda a, b: (a + b + abs(a - b)) / 2,
    "fmin": lambda a, b: (a + b - abs(a - b)) / 2,
    "lt": lambda a, b: pyo.Expr_if(a < b, 1, 0),
    "le": lambda a, b: pyo.Expr_if(a <= b, 1, 0),
    "eq": lambda a, b: pyo.Expr_if(a == b, 1, 0),
    "not": lambda a: pyo.Expr_if(a == 0, 1, 0),
    "sign": lambda a: pyo.Expr_if(a <= 0, pyo.Expr_if(a == 0, 0, -1), 1),
    "if_else_zero": lambda a, b: (b if a else 0.0) if isinstance(a, float) else pyo.Expr_if(a == 0, 0, b),
}


class _Part(NamedTuple):
    formula: Any
    nodes: int


def to_pyomo(program: Program, request: Request, *, algebraic: bool = False) -> tuple[Any, list[Any]]:
    """The model, and its variables in the program's order. `algebraic` keeps to the functions that SCIP knows."""
    model, (variable_names, row_names) = pyo.ConcreteModel("epiopt"), program.names
    model.intermediate, model.intermediate_definition = pyo.VarList(), pyo.ConstraintList()
    model.objective = pyo.Objective(expr=0)
    function = program.function if program.function.is_a("SXFunction") else program.function.expand()
    operations, whole = _ALGEBRAIC if algebraic else _GENERAL, set(program.integers)

    largest = _LARGEST * (25 if function.n_instructions() < 500 else 1)

    def add(name: str, component: Any) -> Any:
        word = re.sub(r"\W+", "_", name.replace("<=", "le").replace(">=", "ge").replace("==", "eq"), flags=re.ASCII)
        word = word.strip("_")[:50] if re.match(r"[_]*[A-Za-z]", word) else f"v_{word.strip('_')[:48]}"
        free = next(w for k in range(10**9) if not hasattr(model, w := word + f"_{k + 1}" * bool(k)))
        model.add_component(free, component)
        return component

    def apply(name: str, *parts: Any) -> _Part:
        if name == "const":
            return _Part(float(parts[0]), 1)
        operands = [part.formula for part in parts]
        if all(isinstance(operand, float) for operand in operands):
            constants = [ca.DM(operand) for operand in operands]
            return _Part(
                float((ca.DM.unary, ca.DM.binary)[len(parts) - 1](getattr(ca, f"OP_{name.upper()}"), *constants)), 1
            )
        if name == "fmax" and isinstance(operands[1], float) and operands[1] in GUARDS:
            return parts[0]  # only a guard against overflow
        if name not in (_GENERAL if name == "if_else_zero" and isinstance(operands[0], float) else operations):
            raise InputError(
                "method.solver" if algebraic else "",
                f"the program uses the operation '{name}', which {'SCIP' if algebraic else 'Pyomo'} lacks.",
            )
        formula, nodes = (
            (_GENERAL if name == "if_else_zero" else operations)[name](*operands),
            1 + sum(part.nodes for part in parts),
        )
        if isinstance(formula, int | float):
            return _Part(float(formula), 1)
        if nodes <= largest:
            return _Part(formula, nodes)
        named = model.intermediate.add()
        named.set_value(_value(formula))
        model.intermediate_definition.add(named == formula)
        return _Part(named, 1)

    variables = [
        add(
            name,
            pyo.Var(
                bounds=(_end(low), _end(high)),
                initialize=float(round(x) if k in whole else x),
                domain=pyo.Integers if k in whole else pyo.Reals,
            ),
        )
        for k, (name, low, high, x) in enumerate(
            zip(variable_names, request.lower, request.upper, request.start, strict=True)
        )
    ]
    inputs = [
        [_Part(variable, 1) for variable in variables],
        [_Part(value, 1) for value in request.parameters.tolist()],
    ]
    ((objective,), rows), paired = Tape(function).replay(inputs, apply), {row: k for k, row in program.pairs}
    model.objective.set_value(objective.formula)
    for k, (name, row, low, high) in enumerate(zip(row_names, rows, request.row_lower, request.row_upper, strict=True)):
        body = row.formula + 0 * variables[0] if isinstance(row.formula, float) else row.formula
        if k in paired:
            add(name, _pair(variables[paired[k]], body)).paired = variables[paired[k]], body
        elif low == high:
            add(name, pyo.Constraint(expr=body == float(low)))
        elif np.isfinite([low, high]).any():
            add(name, pyo.Constraint(expr=(_end(low), body, _end(high))))
    return model, variables


def _pair(variable: Any, body: Any) -> Any:
    low, high = variable.bounds
    if low is None and high is None:
        return mpec.Complementarity(expr=mpec.complements(body == 0, variable))
    if low is None or high is None:
        sides = (variable >= low, body >= 0) if high is None else (variable <= high, body <= 0)
        return mpec.Complementarity(expr=mpec.complements(*sides))
    return mpec.Complementarity(expr=mpec.complements(pyo.inequality(low, variable, high), body))


def _end(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


def _value(formula: Any) -> float:
    try:
        value = formula()
    except (ArithmeticError, ValueError):
        return 0.0
    return value if isinstance(value, float) and math.isfinite(value) else 0.0
