"""Interval arithmetic on many boxes at once. Each result encloses every value that the formula takes on its box."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .kernel import Array
from .tape import Tape

Interval = tuple[Any, Any]

_ROUNDING = 2.0**-51
_RISING = {name: getattr(np, name) for name in ("expm1", "tanh", "sinh", "atan", "asinh")}
_RISING_FROM = {"sqrt": 0.0, "log": 0.0, "log1p": -1.0}
_EXACT = {
    "neg",
    "fabs",
    "fmin",
    "fmax",
    "sign",
    "floor",
    "ceil",
    "lt",
    "le",
    "eq",
    "ne",
    "not",
    "if_else_zero",
    "twice",
}
JUMPS = {"sign", "floor", "ceil", "lt", "le", "eq", "not"}
KINKS = {"fabs", "fmin", "fmax"}
_OTHERS = {"add", "sub", "mul", "div", "inv", "sq", "cosh", "pow", "constpow", "sin", "cos", "exp"}


def without_rule(tape: Tape) -> list[str]:
    """The operations of a `tape` that are enclosed only by the whole line."""
    return sorted(tape.operations - {*_RISING, *_RISING_FROM, *_EXACT - {"ne"}, *_OTHERS})


def enclose(tape: Tape, low: Array, high: Array, parameters: Array) -> list[tuple[Array, Array]]:
    """For boxes (boxes, variables) and a function of (x, p): the bounds (boxes, nonzeros) of each output."""
    return _replay(tape, low, high, parameters, apply_rule)


def regularity(tape: Tape, low: Array, high: Array) -> tuple[Array, Array]:
    """For a `tape` of x alone and each box from `low` to `high`: that it has no jump there, and that it has no kink."""
    unbroken, unbent = np.ones((2, len(low)), bool)

    def apply(name: str, *operands: Any) -> Interval:
        result = apply_rule(name, *operands)
        if name in JUMPS:
            unbroken[:] &= result[0] == result[1]
        elif name in KINKS or name == "if_else_zero":
            a, b = operands[0], operands[1] if name in ("fmin", "fmax") else (0, 0)
            flags = unbent if name in KINKS else unbroken
            flags[:] &= (a[1] < b[0]) | (b[1] < a[0]) | ((a[0] == a[1]) & (b[0] == b[1]))
        return result

    if tape.operations & {*JUMPS, *KINKS, "if_else_zero"}:
        _replay(tape, low, high, np.zeros(0), apply)
    return unbroken, unbent


def _replay(tape: Tape, low: Array, high: Array, parameters: Array, apply: Any) -> list[tuple[Array, Array]]:
    with np.errstate(all="ignore"):
        outputs = tape.replay(
            [list(zip(low.T, high.T, strict=True)), [(p, p) for p in np.moveaxis(parameters, -1, 0)]], apply
        )
    found = []
    for output in outputs:
        bounds = np.empty((2, len(low), len(output)))
        for k, (bottom, top) in enumerate(output):
            bounds[0, :, k], bounds[1, :, k] = bottom, top
        found.append((bounds[0], bounds[1]))
    return found


def apply_rule(name: str, *operands: Any) -> Interval:
    """The operation of this `name` on the intervals `operands`, widened by its rounding."""
    if name == "const":
        return np.float64(operands[0]), np.float64(operands[0])
    low, high = _bounds(name, *operands)
    if name not in _EXACT:
        low, high = low - np.abs(low) * _ROUNDING, high + np.abs(high) * _ROUNDING
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def product(a: Interval, b: Interval) -> Interval:
    """The interval of `a` times `b`, without allowance for rounding."""
    # NaN is 0 times an unbounded end; the other products then cover that case, unless all are NaN.
    w, x, y, z = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    low, high = np.minimum(np.minimum(w, x), np.minimum(y, z)), np.maximum(np.maximum(w, x), np.maximum(y, z))
    if not np.isnan(low).any():
        return low, high
    zero = np.where(np.isnan(w + x + y + z) & (np.isnan(w) | np.isnan(x) | np.isnan(y) | np.isnan(z)), 0, w)
    return np.fmin(np.fmin(zero, x), np.fmin(y, np.fmin(z, w))), np.fmax(np.fmax(zero, x), np.fmax(y, np.fmax(z, w)))


def _inverse(low: Any, high: Any) -> Interval:
    return np.where((low < 0) & (high >= 0), -np.inf, 1 / high), np.where((low <= 0) & (high > 0), np.inf, 1 / low)


def _bounds(name: str, a: Interval, b: Interval = (0.0, 0.0)) -> Interval:
    low, high = a
    match name:
        case "add":
            return low + b[0], high + b[1]
        case "sub":
            return low - b[1], high - b[0]
        case "mul":
            return product(a, b)
        case "div":
            return product(a, apply_rule("inv", b))
        case "inv":
            bottom, top = _inverse(low, high)
            nothing = (low == 0) & (high == 0)
            return np.where(nothing, -np.inf, bottom), np.where(nothing, np.inf, top)
        case "neg":
            return -high, -low
        case "twice":
            return 2 * low, 2 * high
        case "fabs" | "sq" | "cosh":
            nearest, farthest = np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
            even: Any = {"fabs": np.abs, "sq": np.square, "cosh": np.cosh}[name]
            return even(nearest), even(farthest)
        case "pow" | "constpow":
            bottom, top = apply_rule("exp", apply_rule("mul", b, apply_rule("log", a)))
            bottom = np.where(bottom < 1e-250, 0, bottom)
            whole = (low < 0) & (np.floor(b[1]) >= b[0])  # A negative base has powers only at whole exponents.
            return np.where(whole, -np.inf, bottom), np.where(whole, np.inf, top)
        case "sin" | "cos":
            middle, radius = getattr(np, name)((low + high) / 2), (high - low) / 2 + np.abs(high) * _ROUNDING
            return np.fmax(middle - radius, -1), np.fmin(middle + radius, 1)
        case "fmin" | "fmax":
            return getattr(np, name)(low, b[0]), getattr(np, name)(high, b[1])
        case "sign" | "floor" | "ceil":
            return getattr(np, name)(low), getattr(np, name)(high)
        case "lt":
            return 1.0 * (high < b[0]), 1.0 * (low < b[1])
        case "le":
            return 1.0 * (high <= b[0]), 1.0 * (low <= b[1])
        case "eq" | "not":
            return 1.0 * ((low == b[1]) & (high == b[0])), 1.0 * ((low <= b[1]) & (b[0] <= high))
        case "if_else_zero":
            never, always = _bounds("not", a)[0] > 0, _bounds("not", a)[1] == 0
            return np.where(never, 0, np.where(always, b[0], np.minimum(b[0], 0))), np.where(
                never, 0, np.where(always, b[1], np.maximum(b[1], 0))
            )
        case "exp":  # It never underflows here, so that a function which only fades is not taken for zero.
            return np.exp(np.maximum(low, -600)), np.exp(np.maximum(high, -600))
    if name in _RISING:
        return _RISING[name](low), _RISING[name](high)
    if name in _RISING_FROM:
        return getattr(np, name)(np.maximum(low, _RISING_FROM[name])), getattr(np, name)(high)
    return np.float64(-math.inf), np.float64(math.inf)
