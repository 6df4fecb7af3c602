"""Convexity shown from a formula, by the composition rules of disciplined convex programming. Nothing is sampled."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....models.compiled.intervals import Interval, apply_rule
from .statement import Statement, tape_of

_ROUNDING = 1e-13  # of a Hessian with unit diagonal: an eigenvalue so little below zero is zero


class Shape(NamedTuple):
    """What is shown of a formula as a function of (x, u), at each time. It is `fixed` if it holds neither."""

    ends: Interval
    convex: bool
    concave: bool
    fixed: bool = False


def is_affine(statement: Statement, formulas: Any) -> bool:
    """Whether the `formulas` of a `statement` are shown to be affine in (x, u)."""
    return all(shape.convex and shape.concave for shape in _shapes(statement, formulas))


def is_convex(statement: Statement, formula: Any) -> bool:
    """Whether a `formula` is shown to be convex in (x, u), within the `statement`'s box."""
    return bool(_shapes(statement, formula)[0].convex) or _is_convex_quadratic(statement, formula)


def _shapes(statement: Statement, formulas: Any) -> list[Shape]:
    inputs = [Shape((low, high), True, True, k == 0) for k, (low, high) in enumerate(statement.box.T)]
    return tape_of(statement.variables, formulas).replay([inputs], _apply)[0]


def _is_convex_quadratic(statement: Statement, formula: Any) -> bool:
    """The rules miss products such as x*u, which a constant Hessian settles."""
    if not tape_of(statement.variables, formula).operations <= {"add", "sub", "neg", "twice", "mul", "sq", "div"}:
        return False
    hessian = ca.hessian(formula, statement.variables[1:])[0]
    if ca.symvar(hessian):
        return False
    matrix = ca.evalf(hessian).full()
    used = matrix.any(axis=0)
    if not (np.isfinite(matrix).all() and (matrix.diagonal()[used] > 0).all()):
        return False
    roots = np.sqrt(matrix.diagonal()[used])
    return bool((np.linalg.eigvalsh(matrix[np.ix_(used, used)] / np.outer(roots, roots)) > -_ROUNDING).all())


def _apply(name: str, *operands: Any) -> Shape:
    if name == "const":
        return Shape(apply_rule(name, *operands), True, True, True)
    ends, a, b = apply_rule(name, *(operand.ends for operand in operands)), operands[0], operands[-1]
    if a.fixed and b.fixed:
        return Shape(ends, True, True, True)
    return Shape(ends, *_curvature(name, a, b))


def _curvature(name: str, a: Shape, b: Shape) -> tuple[bool, bool]:
    """Whether an operation on `a`, or on `a` and `b`, is convex, and whether it is concave."""
    low, high = a.ends
    match name:
        case "add":
            return a.convex and b.convex, a.concave and b.concave
        case "sub":
            return a.convex and b.concave, a.concave and b.convex
        case "neg":
            return a.concave, a.convex
        case "twice":
            return a.convex, a.concave
        case "mul" | "div" if b.fixed:
            return _scaled(a, b)
        case "mul" if a.fixed:
            return _scaled(b, a)
        case "if_else_zero" if a.fixed:
            return b.convex, b.concave
        case "div" if a.fixed:
            return _scaled(_apply("inv", b), a)
        case "inv":
            return low > 0 and a.concave, high < 0 and a.convex
        case "sq" | "fabs" | "cosh":
            return (a.convex and a.concave) or (a.convex and low >= 0) or (a.concave and high <= 0), False
        case "exp" | "expm1":
            return a.convex, False
        case "log" | "sqrt" | "log1p":
            return False, a.concave and low >= (-1 if name == "log1p" else 0)
        case "fmax":
            return a.convex and b.convex, False
        case "fmin":
            return False, a.concave and b.concave
        case "pow" | "constpow" if b.fixed and low >= 0:
            least, most = b.ends
            falling = most <= 0 < low and a.concave
            return (least >= 1 and a.convex) or falling, least >= 0 and most <= 1 and a.concave
    return False, False


def _scaled(shape: Shape, factor: Shape) -> tuple[bool, bool]:
    if factor.ends[0] >= 0 or (shape.convex and shape.concave):
        return shape.convex, shape.concave
    return (shape.concave, shape.convex) if factor.ends[1] <= 0 else (False, False)
