"""The four operations on CasADi's symbols, for code that builds many expressions.

An operator such as `a * b` tries every kind of matrix in turn, which takes five to ten times as long as the operation.
These go straight to the kind that they are given, and make the same expression.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca

Operation = Callable[[Any, Any], Any]


def _direct(code: int, general: Operation) -> Operation:
    def operation(left: Any, right: Any) -> Any:
        for kind in (ca.SX, ca.MX):
            if {type(left), type(right)} - {int, float} == {kind}:
                return kind.binary(code, *(one if type(one) is kind else kind(float(one)) for one in (left, right)))
        return general(left, right)

    return operation


plus = _direct(ca.OP_ADD, operator.add)
minus = _direct(ca.OP_SUB, operator.sub)
times = _direct(ca.OP_MUL, operator.mul)
divided = _direct(ca.OP_DIV, operator.truediv)
