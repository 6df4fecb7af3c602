"""The best response in one state, as symbols: the controls that minimise a person's Hamiltonian within bounds."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca

from ...models.compiled import column, compiled
from ...models.parameters import UNBOUNDED

_BISECTIONS = 36
_ROUNDS = {True: 30, False: 10}  # over controls that interact, by whether all have closed forms
_KINKS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_LT, ca.OP_LE}


class Response(NamedTuple):
    """`switches` change sign where a control meets a bound; `flat` is 1 where the choice is all or nothing."""

    choice: Any
    switches: Any
    flat: Any


def best_response(hamiltonian: Any, controls: Any, low: Any, high: Any, smoothing: Any, rounding: Any) -> Response:
    """Minimise over each control in turn. One round is exact unless the controls interact.

    `rounding`, unless it is None, is the width over which a closed form's corners at the bounds are rounded.
    """
    count = controls.numel()
    slopes = ca.gradient(hamiltonian, controls)
    kinked = ca.which_depends(_kinks(hamiltonian), controls, 1, False)
    quadratic = [not kinked[j] and bool(ca.is_linear(slopes[j], controls[j])) for j in range(count)]
    each = [
        _clipped(slopes[j], controls[j], low[j], high[j], smoothing, rounding)
        if quadratic[j]
        else _bisected(slopes[j], controls[j], low[j], high[j], smoothing if kinked[j] else 0)
        for j in range(count)
    ]
    choice, switches, flat = (column(parts) for parts in zip(*each, strict=True))
    if not ca.depends_on(choice, controls):
        return Response(choice, switches, flat)
    current = ca.fmin(ca.fmax(ca.SX.zeros(count), low), high)
    for _ in range(_ROUNDS[all(quadratic)]):
        for j in range(count):
            current[j] = ca.substitute(choice[j], controls, current)
    return Response(current, ca.substitute(switches, controls, current), ca.substitute(flat, controls, current))


def _kinks(expression: Any) -> Any:
    """What passes through abs, min, max or a jump, which second derivatives do not show."""
    function = ca.Function("whole", ca.symvar(expression), [expression])
    if _KINKS.isdisjoint(map(function.instruction_id, range(function.n_instructions()))):
        return column([])
    waiting, seen, found = [expression], set(), []
    while waiting:
        if (identity := (node := waiting.pop()).element_hash()) not in seen:
            seen.add(identity)
            if node.op() in _KINKS:
                found.append(node)
            waiting += [node.dep(k) for k in range(node.n_dep())]
    return column(found)


def _clipped(slope: Any, control: Any, low: Any, high: Any, smoothing: Any, rounding: Any) -> Response:
    """The closed form for a quadratic. One that is linear or concave jumps between the bounds along a steep ramp."""
    curvature, at_zero = ca.jacobian(slope, control), ca.substitute(slope, control, ca.SX(0))
    rounded = rounding is not None
    return Response(*_closed_form(rounded).call([at_zero, curvature, low, high, smoothing, rounding if rounded else 0]))


@compiled
def _closed_form(rounded: bool) -> Any:
    """The parts of a `Response`, from the slope at zero, the curvature, the bounds, the smoothing and the rounding."""
    at_zero, curvature, low, high, smoothing, rounding = given = [ca.SX.sym("given") for _ in range(6)]
    middle, convex = (low + high) / 2, curvature > 0
    ramp = middle - (at_zero + curvature * middle) * (high - low) ** 2 / (2 * smoothing)
    free = ca.if_else(convex, -at_zero / ca.fmax(curvature, 1e-100), ramp)
    choice = ca.fmin(ca.fmax(free, low), high)
    for sign, bound in ((1, low), (-1, high)) if rounded else ():
        choice += sign * rounding * ca.log1p(ca.exp(-ca.fabs(free - bound) / rounding))
    return ca.Function("closed_form", given, [choice, column([free - low, high - free]), 1 - convex])


def _bisected(slope: Any, control: Any, low: Any, high: Any, smoothing: Any) -> Response:
    """Bisection on the slope of a convex function, and a last Newton step, which also carries the derivatives.

    A function with kinks may have straight stretches, which `smoothing` bends a little.
    """
    straight = ca.SX(0) if ca.SX(smoothing).is_zero() else ca.jacobian(slope, control) <= 0
    slope = slope + smoothing * (2 * control - low - high) / ca.fmax((high - low) ** 2, 1e-30)
    start, stop = ca.asinh(low), ca.asinh(high)  # In this coordinate an infinite bound is only 47 away.
    left, width = start, stop - start
    for _ in range(_BISECTIONS):
        width = width / 2
        left = left + width * (ca.substitute(slope, control, ca.sinh(left + width)) < 0)
    near = ca.sinh(left + width / 2)
    value, curvature = ca.substitute([slope, ca.jacobian(slope, control)], [control], [near])
    polished = near - value / ca.fmax(curvature, 1e-30)
    floor, ceiling = ca.fmax(low, ca.sinh(left - width)), ca.fmin(high, ca.sinh(left + 2 * width))
    inside = [ca.sinh(start + width), ca.fmin(ca.sinh(stop - width), UNBOUNDED)]
    switches = column(ca.substitute(slope, control, end) for end in inside)
    return Response(ca.fmin(ca.fmax(polished, floor), ceiling), switches, ca.substitute(straight, control, near))
