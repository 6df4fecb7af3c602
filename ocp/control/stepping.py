"""Fixed-step integration of a `System`: one Runge-Kutta step, a march along a policy, and many states at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Buffered, Kernel, column, compiled
from ...models.integration.curves import Curve, spread
from ...models.integration.runge_kutta import inside, rk4_step
from ..nlp.collocation import split
from .plan import Policy
from .system import System

_CHUNK = 64
_UNROLLED = 12
# From (value, slope) at the start and the end of [0, 1] to the Chebyshev coefficients of the cubic.
_HERMITE = np.array([[16, 2, 16, -2], [-18, -1, 18, -1], [0, -2, 0, 2], [2, 1, -2, 1]]) / 32


def runge_kutta(system: System, t: Any, step: Any, z: Any, control: Callable[[float], Any], p: Any) -> Any:
    """A step's increments of the state, the cost and the integrals. `control` takes a place in the step."""
    flow = system.functions["flow"]
    return rk4_step(lambda place, state: flow(t + step * float(inside(place)), state, control(place), p), z, step)[0]


def march(system: System, policy: Policy, substeps: Any, starts: Array, p: Array) -> tuple[Curve, Array]:
    """The path, and the increments over each interval. `starts` is the first state, or the state in every interval."""
    marcher = _marcher(system)
    size, counts = system.states, np.full(policy.intervals, substeps)
    times, first = split(policy.mesh, counts), np.cumsum(counts) - counts
    steps = len(times) - 1
    rows = np.zeros((-(-steps // _CHUNK) * _CHUNK, 3 + size + 3 * system.controls))
    rows[:steps, 0], rows[:steps, 1] = times[:-1], np.diff(times)
    given = first[: len(np.atleast_2d(starts))]
    rows[given, 2], rows[given, 3 : 3 + size] = 1, starts
    controls = policy.curve.on(times, [0, 0.5, 1]) if policy.degree else policy.at([0, 0.5, 1]).repeat(counts, axis=0)
    rows[:steps, 3 + size :] = controls.reshape(steps, 3 * system.controls)
    marcher.inputs[2].reshape(_CHUNK, len(p))[:] = p
    found = []
    for chunk in rows.reshape(-1, _CHUNK * rows.shape[1]):
        marcher.inputs[0][:], marcher.inputs[1][:] = marcher.outputs[0][-size:], chunk
        marcher.run()
        found.append(marcher.outputs[1].reshape(_CHUNK, -1).copy())
    values = np.concatenate(found)[:steps]
    with np.errstate(invalid="ignore", over="ignore"):
        path = Curve(times, _HERMITE @ values[:, : 4 * size].reshape(steps, 4, size))
        return path, np.add.reduceat(values[:, 4 * size :], first)


@compiled
def _marcher(system: System) -> Buffered:
    s, size = system.symbols, system.states
    step, reset, given = ca.SX.sym("step"), ca.SX.sym("reset"), ca.SX.sym("given", size)
    u = ca.SX.sym("u", system.controls, 3)
    z = system.functions["jump"](step, s.t, ca.if_else(reset, given, s.z), u[:, 0], s.p)
    increment = runge_kutta(system, s.t, step, z, lambda place: u[:, round(2 * place)], s.p)
    end = z + increment[:size]
    slopes = [
        step * system.functions["flow"](s.t + step * float(inside(k)), state, u[:, 2 * k], s.p)[:size]
        for k, state in enumerate((z, end))
    ]
    outputs = [end, ca.vertcat(z, slopes[0], end, slopes[1], increment)]
    row = ca.vertcat(s.t, step, reset, given, ca.vec(u))
    return Buffered(
        ca.Function("step", [s.z, row, s.p], list(map(ca.densify, outputs)), {"cse": True}).mapaccum(_CHUNK)
    )


def advance(system: System, times: Array, substeps: int, z: Array, u: Array, p: Array) -> tuple[Array, Array, Array]:
    """Hold each of many controls from many states through `times`, with `substeps` between each two.

    Returns the states reached, the cost and integrals on the way, and the largest excess of each path constraint.
    """
    rounds = -(-substeps // _UNROLLED)
    unrolled = -(-substeps // rounds)
    kernel = _advancer(system, unrolled)
    total: Any = 0.0
    worst: Any = -np.inf
    with np.errstate(invalid="ignore", over="ignore"):
        for ends in spread(split(times, rounds), [0, 1]):
            z, gained, excess = kernel(ends, z, u, p)
            total, worst = total + gained, np.maximum(worst, excess)
    return z, total, worst


@compiled
def _advancer(system: System, substeps: int) -> Kernel:
    s, size = system.symbols, system.states
    ends = ca.SX.sym("ends", 2)
    step = (ends[1] - ends[0]) / substeps

    def excess(place: float, z: Any) -> Any:
        values = system.functions["excess"](ends[0] + (ends[1] - ends[0]) * float(inside(place)), z, s.u, s.p)
        return column(ca.fabs(values[k]) if system.equality[k] else values[k] for k in range(system.paths))

    z = system.functions["jump"](step, ends[0], s.z, s.u, s.p)
    total, worst = 0, excess(0, z)
    for k in range(substeps):
        increment = runge_kutta(system, ends[0] + k * step, step, z, lambda _: s.u, s.p)
        z, total = z + increment[:size], total + increment[size:]
        worst = ca.fmax(worst, excess((k + 1) / substeps, z))
    return Kernel([ends, s.z, s.u, s.p], ca.cse([z, total, ca.vec(worst)]))
