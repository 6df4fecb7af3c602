"""Explicit steps through time for all groups at once, in compiled loops."""

from __future__ import annotations

import enum
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Sweep, compiled
from ...models.compiled.arithmetic import divided, minus, plus, times
from ...models.integration.curves import Curve
from ...models.integration.runge_kutta import rk4_step
from .system import Equations, System

PLACES = (0.0, 0.5, 1.0)  # where in a step the classical Runge-Kutta method looks
_CHUNK = 10
_UNROLLED = 50_000  # operations, up to which the loop over the groups is written out, which runs faster


class March(enum.Enum):
    SHARES = enum.auto()  # people respond to the present shares, with the costs-to-go given
    SHARES_UNDER = enum.auto()  # the controls are given
    SHARES_BY_RULE = enum.auto()
    VALUES = enum.auto()  # one person's best response to a given population
    FROZEN_SHARES = enum.auto()  # Euler steps, with the mixing and the controls given
    FROZEN_VALUES = enum.auto()


_MIXING = (March.SHARES, March.SHARES_UNDER, March.SHARES_BY_RULE)  # which recompute the mixing terms


def _parts(e: Equations, kind: March) -> tuple[Any, list[Any], Any, Any]:
    """The state of a march, what it is given, its slope, and what groups pass on if it recomputes the mixing."""
    match kind:
        case March.SHARES:
            return e.x, [e.u], e.slope[: e.x.numel()], e.respond(e.passed)
        case March.SHARES_UNDER:
            return e.x, [e.a], e.drift, e.passed
        case March.SHARES_BY_RULE:
            return e.x, [], ca.substitute(e.drift, e.a, e.rule), ca.substitute(e.passed, e.a, e.rule)
        case March.VALUES:
            return e.u, [e.x, e.z], e.slope[e.x.numel() :], None
        case March.FROZEN_SHARES:
            return e.x, [e.z, e.a], e.drift, None
    return e.u, [e.x, e.z, e.a], -e.hamiltonian, None


@compiled
def _build(e: Equations, kind: March, groups: int) -> Sweep:
    state, given, slope, passed = _parts(e, kind)
    data = ca.vertcat(ca.SX(0, 1), *given)
    mixes = kind in _MIXING and e.z.numel() > 0
    each = ca.Function("each", [state, data, e.p, e.z if mixes else ca.SX(0, 1)], [ca.densify(slope)]).map(groups)
    emit = ca.Function("emit", [state, data, e.p], [ca.densify(passed)]).map(groups) if mixes else None
    if groups * ca.n_nodes(slope) <= _UNROLLED:
        each, emit = each.expand(), emit.expand() if emit is not None else None
    now, step = ca.MX.sym("now", state.numel(), groups), ca.MX.sym("step")
    weights = ca.MX.sym("weights", groups * mixes, groups)
    known, numbers = (ca.MX.sym("known", part.numel(), 3 * groups) for part in (data, e.p))
    at = list(zip(ca.horzsplit(known, groups), ca.horzsplit(numbers, groups), strict=True))

    def f(place: float, y: Any) -> Any:
        there = at[PLACES.index(place)]
        return each(y, *there, emit(y, *there) @ weights if emit is not None else ca.MX(0, groups))

    if kind in (March.FROZEN_SHARES, March.FROZEN_VALUES):
        increment = step * f(0.0, now)
        middle = plus(now, times(increment, 0.5))
    else:
        increment, slopes = rk4_step(f, now, step)
        bulge = times(divided(step, 8), minus(slopes[0], slopes[-1]))
        middle = plus(plus(now, times(increment, 0.5)), bulge)
    one = ca.Function("one", [now, step, known, numbers, weights], [plus(now, increment), middle])
    return Sweep(one, _CHUNK, shared=[4])


def march(system: System, kind: March, mesh: Array, start: Array, given: Array, p: Array) -> Array:
    """The state at the `PLACES` of every step, where `given` and `p` are known too. Values march backwards."""
    run = _build(system.equations, kind, system.groups)
    steps, path = np.diff(mesh), np.empty((len(mesh) - 1, 3, *start.shape))
    out = path
    if kind in (March.VALUES, March.FROZEN_VALUES):
        steps, given, p, out = -steps[::-1], given[::-1, ::-1], p[::-1, ::-1], path[::-1, ::-1]
    after, middle = run(start, steps, given, p, system.weights if kind in _MIXING and system.nz else np.zeros(0))
    out[:, 2], out[:, 1] = (found.reshape(len(steps), *start.shape) for found in (after, middle))
    out[0, 0], out[1:, 0] = start, out[:-1, 2]
    return path


def curve_of(system: System, mesh: Array, y: Array, p: Array) -> Curve:
    """The cubic on each step with the values and slopes of y at its ends."""
    ends = y[:, ::2]
    slopes = system.slope(ends, p[:, ::2]) * np.diff(mesh)[:, None, None, None]
    known = np.concatenate([ends, slopes], axis=1).reshape(len(y), 4, -1)
    thirds = np.array([[27, 0, 0, 0], [20, 7, 4, -2], [7, 20, 2, -4], [0, 27, 0, 0]]) / 27
    return Curve.through(mesh, (0, 1 / 3, 2 / 3, 1), thirds @ known)
