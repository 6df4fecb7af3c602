"""The one place where a quantity gets the size against which its errors are judged.

A size comes from the quantity itself: from the values that it takes, or from the terms of its formula. So it changes
with the quantity's unit, and never with that of another.
"""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from .compiled import Array, column
from .compiled.tape import Tape

_STEEPEST = 1e150  # stands for the infinite slope of a root at zero, so that times a size of 0 it gives 0


def gross(formulas: Any) -> Any:
    """For a column of SX formulas, how large each would be if none of its terms cancelled.

    If every number in a formula moves by a share e of itself, the formula moves by at most about e times this. It is
    the scale of a residual, and times the machine's precision it is the rounding error.
    """
    symbols = ca.symvar(formulas)
    function = ca.Function("formulas", [column(symbols)], [ca.densify(formulas)])
    if function.get_function():  # A call, as of an interpolant, cannot be replayed.
        return ca.fabs(formulas) + ca.fabs(ca.jacobian(formulas, column(symbols))) @ ca.fabs(column(symbols))
    pairs = Tape(function).replay([[(symbol, ca.fabs(symbol)) for symbol in symbols]], _with_size)[0]
    return column(size for _, size in pairs)


def relative(error: Any, size: Any) -> Array:
    """|error| / size. No error is 0 even where the size is, and any other error is then infinite."""
    with np.errstate(all="ignore"):
        return np.where(np.asarray(error) == 0, 0.0, np.abs(error) / size)


def power_of_two(sizes: Any) -> Array:
    """The nearest powers of two, by which numbers scale without rounding; 1 for what is no size."""
    with np.errstate(all="ignore"):
        exponents = np.round(np.log2(sizes))
    return 2.0 ** np.where(np.isfinite(exponents), exponents, 0)


def _with_size(name: str, *operands: Any) -> tuple[Any, Any]:
    if name == "const":
        return ca.SX(operands[0]), ca.SX(abs(operands[0]))
    return tuple(_operation(name, len(operands))(*(part for operand in operands for part in operand)))


@functools.cache
def _operation(name: str, arity: int) -> Any:
    """One elementary operation, as a function from each operand's value and size to its own."""
    values, sizes = ([ca.SX.sym(letter) for _ in range(arity)] for letter in "vs")
    code = getattr(ca, f"OP_{name.upper()}")
    value = (ca.SX.unary if arity == 1 else ca.SX.binary)(code, *values)
    moved = ca.SX(0)
    for operand, size in list(zip(values, sizes, strict=True))[: 1 if name in ("pow", "constpow") else 2]:
        slope = ca.fabs(ca.gradient(value, operand))
        moved += size * (slope if name in ("add", "sub", "neg", "mul") else ca.fmin(slope, _STEEPEST))
    size = moved if name in ("add", "sub", "neg", "mul") else ca.fmax(ca.fabs(value), moved)
    return ca.Function("sized", [part for pair in zip(values, sizes, strict=True) for part in pair], [value, size])
