"""Kinks as complementarity, for a program.

Each max(a, b) becomes a + s, with s >= 0, r >= 0, s - r = b - a and s r <= (width/2)^2. Where a lower maximum is
better, the last row is idle, and this is the exact epigraph. Elsewhere it is Scholtes's relaxation, whose stationary
points tend to Clarke's as the width shrinks. `min` and `abs` are maxima too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

from ...models.compiled import column
from ...models.compiled.tape import Tape
from ...models.expressions.atoms import GUARDS

_KINKS = {"fmax": ca.OP_FMAX, "fmin": ca.OP_FMIN, "fabs": ca.OP_FABS}


class Kinked:
    """A function of (..., z, u, p), with a `count` of kinks in z and u.

    `opened` takes one more argument, each kink's s, and gives each kink's b - a too. `gaps` gives those as they are.
    `rounded` takes each kink's width. Kinks with one gap count as one, and those marked `far` are left as they are.
    """

    def __init__(self, function: Any, far: tuple[bool, ...] = ()) -> None:
        self.count, self.opened = 0, function
        codes = {function.instruction_id(k) for k in range(function.n_instructions())}
        if codes.isdisjoint(_KINKS.values()) or function.get_function():  # A call, as of a long schedule, has no tape.
            return
        arguments, tape = function.sx_in(), Tape(function)
        moving, slacks, gaps = ca.vertcat(*arguments[-3:-1]), list[Any](), list[Any]()

        seen: list[tuple[Any, Any]] = []

        def larger(a: Any, b: Any) -> Any:
            gap = b - a
            for other, slack in seen:
                for sign, end in ((1, a), (-1, b)):
                    if ca.is_equal(gap, other if sign > 0 else -other, 3) or (
                        sign < 0 and ca.is_equal(a - b, other, 3)
                    ):
                        return end + slack
            if far and far[len(seen)]:
                seen.append((gap, ca.fmax(gap, 0)))
            else:
                slacks.append(ca.SX.sym("slack"))
                gaps.append(gap)
                seen.append((gap, slacks[-1]))
            return a + seen[-1][1]

        def apply(name: str, *operands: Any) -> Any:
            if name == "const":
                return ca.SX(operands[0])
            guard = any(operand.is_constant() and float(operand) in GUARDS for operand in operands)
            if name in _KINKS and not guard and ca.depends_on(ca.vertcat(*operands), ca.vertcat(moving, *slacks)):
                a, b = (*operands, -operands[0])[:2]
                return -larger(-a, -b) if name == "fmin" else larger(a, b)
            return (ca.SX.unary, ca.SX.binary)[len(operands) - 1](getattr(ca, f"OP_{name.upper()}"), *operands)

        (values,) = tape.replay([argument.nonzeros() for argument in arguments], apply)
        if not slacks:
            return
        self.count = len(slacks)
        self.opened = ca.Function("opened", [*arguments, column(slacks)], [column(values), column(gaps)], {"cse": True})
        widths, closed = ca.SX.sym("width", self.count), [*gaps, column(values)]
        for k, slack in enumerate(slacks):
            closed = ca.substitute(closed, [slack], [(closed[k] + ca.sqrt(closed[k] ** 2 + widths[k] ** 2)) / 2])
        self.rounded = ca.Function("rounded", [*arguments, widths], closed[-1:], {"cse": True})
        self.gaps = ca.Function("gaps", arguments, [ca.substitute(column(closed[:-1]), widths, 0 * widths)])


class Opening:
    """Collects the `variables` (s and r in turn) and the `rows` that the kinks of one element need.

    If they are `rounded`, they need none: s is then the one that makes s r equal to its bound.
    """

    def __init__(self, width: Any, rounded: bool) -> None:
        self._width, self._rounded = width, rounded
        self.variables: list[Any] = []
        self.rows: list[Any] = []
        self.gaps: list[Any] = []

    def of(self, kinked: Kinked, sizes: Any) -> Callable[..., Any]:
        """The function, such that each call of it opens its kinks anew, each in units of its one of the `sizes`."""

        def call(*arguments: Any) -> Any:
            s, r = ca.SX.sym("s", kinked.count), ca.SX.sym("r", kinked.count)
            value, gaps = kinked.opened(*arguments, s * sizes)
            self.variables.append(ca.vec(ca.horzcat(s, r).T))
            self.rows.append(ca.vec(ca.horzcat(s - r - gaps / sizes, s * r / self._width - self._width / 4).T))
            self.gaps.append(gaps / sizes)
            return value

        def round_off(*arguments: Any) -> Any:
            return kinked.rounded(*arguments, self._width * sizes)

        return (round_off if self._rounded else call) if kinked.count else kinked.opened
