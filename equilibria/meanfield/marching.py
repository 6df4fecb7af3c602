"""Explicit steps through time for all groups at once, in compiled loops."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Buffered
from ...models.integration.curves import Curve
from .system import Equations, System

PLACES = (0.0, 0.5, 1.0)  # where in a step the classical Runge-Kutta method looks
_CHUNK = 10
_UNROLLED = 50_000  # operations, up to which the loop over the groups is written out, which runs faster


def _parts(e: Equations, kind: str) -> tuple[Any, list[Any], Any, Any]:
    """The state of a march, what it is given, its slope, and what groups pass on if it recomputes the mixing."""
    if kind == "shares":  # people respond to the present shares, with the costs-to-go given
        return e.x, [e.u], e.slope[: e.x.numel()], e.respond(e.passed)
    if kind == "shares under":  # the controls are given
        return e.x, [e.a], e.drift, e.passed
    if kind == "shares by rule":
        rule = ca.vertcat(*(e.scope.name(f"(policy {k})", "problem.policy") for k in range(e.a.numel())))
        return e.x, [], ca.substitute(e.drift, e.a, rule), ca.substitute(e.passed, e.a, rule)
    if kind == "values":  # one person's best response to a given population
        return e.u, [e.x, e.z], e.slope[e.x.numel() :], None
    if kind == "frozen shares":
        return e.x, [e.z, e.a], e.drift, None
    return e.u, [e.x, e.z, e.a], -e.hamiltonian, None


def _build(e: Equations, kind: str, groups: int) -> Buffered:
    state, given, slope, passed = _parts(e, kind)
    data = ca.vertcat(ca.SX(0, 1), *given)
    mixes = passed is not None and e.z.numel() > 0
    each = ca.Function("each", [state, data, e.p, e.z if mixes else ca.SX(0, 1)], [ca.densify(slope)]).map(groups)
    emit = ca.Function("emit", [state, data, e.p], [ca.densify(passed)]).map(groups) if mixes else None
    if groups * ca.n_nodes(slope) <= _UNROLLED:
        each, emit = each.expand(), emit.expand() if emit is not None else None
    now, step = ca.MX.sym("now", state.numel(), groups), ca.MX.sym("step")
    weights = ca.MX.sym("weights", groups * mixes, groups)
    known, numbers = (ca.MX.sym("known", part.numel(), 3 * groups) for part in (data, e.p))
    at = list(zip(ca.horzsplit(known, groups), ca.horzsplit(numbers, groups), strict=True))

    def f(y: Any, place: int) -> Any:
        return each(y, *at[place], emit(y, *at[place]) @ weights if emit is not None else ca.MX(0, groups))

    first = f(now, 0)
    if kind.startswith("frozen"):
        after, middle = now + step * first, now + step / 2 * first
    else:
        second = f(now + step / 2 * first, 1)
        third = f(now + step / 2 * second, 1)
        last = f(now + step * third, 2)
        after = now + step / 6 * (first + 2 * (second + third) + last)
        middle = (now + after) / 2 + step / 8 * (first - last)
    one = ca.Function("one", [now, step, known, numbers, weights], [after, middle])
    steps, many, more = (ca.MX.sym("many", part.size1(), part.size2() * _CHUNK) for part in (step, known, numbers))
    loop = one.mapaccum(_CHUNK)(now, steps, many, more, weights)
    return Buffered(ca.Function("march", [now, steps, many, more, weights], loop))


def march(system: System, kind: str, mesh: Array, start: Array, given: Array, p: Array) -> Array:
    """The state at the `PLACES` of every step, where `given` and `p` are known too. Values march backwards."""
    run = system.equations.once((kind, system.groups), lambda: _build(system.equations, kind, system.groups))
    steps, path = np.diff(mesh), np.empty((len(mesh) - 1, 3, *start.shape))
    out = path
    if "values" in kind:
        steps, given, p, out = -steps[::-1], given[::-1, ::-1], p[::-1, ::-1], path[::-1, ::-1]
    now, lengths, known, numbers, weights = run.inputs
    now[:], weights[:] = start.ravel(), system.weights.ravel()[: len(weights)]
    targets = lengths, known.reshape(_CHUNK, *given.shape[1:]), numbers.reshape(_CHUNK, *p.shape[1:])
    after, middle = (output.reshape(_CHUNK, *start.shape) for output in run.outputs)
    for first in range(0, len(steps), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        size = len(steps[chunk])
        for target, source in zip(targets, (steps, given, p), strict=True):
            target[:size] = source[chunk]
        run.run()
        out[chunk, 2], out[chunk, 1], now[:] = after[:size], middle[:size], after[size - 1].ravel()
    out[0, 0], out[1:, 0] = start, out[:-1, 2]
    return path


def curve_of(system: System, mesh: Array, y: Array, p: Array) -> Curve:
    """The cubic on each step with the values and slopes of y at its ends."""
    ends = y[:, ::2]
    slopes = system.slope(ends, p[:, ::2]) * np.diff(mesh)[:, None, None, None]
    known = np.concatenate([ends, slopes], axis=1).reshape(len(y), 4, -1)
    thirds = np.array([[27, 0, 0, 0], [20, 7, 4, -2], [7, 20, 2, -4], [0, 27, 0, 0]]) / 27
    return Curve.through(mesh, (0, 1 / 3, 2 / 3, 1), thirds @ known)
