"""The times at which a model jumps or bends, so that integrators and meshes can stop there."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..compiled import Array, Kernel, column, compiled
from ..dynamics import Dynamics, dynamics
from ..errors import InputError
from ..expressions import ATOMS, Call, Expression, Smoothness, reach
from ..model import Model
from ..structure import Structure
from .curves import Schedule

MAX_BREAKPOINTS = 50_000
_SCAN = 20_001


def merge(start: float, stop: float, *groups: Sequence[float] | Array) -> Array:
    """`start`, the times between, and `stop`: sorted, and without times that differ only by rounding."""
    gap = 1e-11 * max(abs(start), abs(stop))
    times = np.sort(np.concatenate([[], *groups]))
    times = times[(times > start + gap) & (times < stop - gap)]
    return np.concatenate([[start], times[np.diff(times, prepend=-np.inf) > gap], [stop]])


def breakpoints(
    model: Model, start: float, stop: float, inputs: Sequence[str] = (), more: Sequence[Expression] = ()
) -> Array:
    """From `start` to `stop`: the times of events and schedules, and the switches of formulas such as `(t > 50)`."""
    schedules: list[Any] = event_times(model, inputs)
    if model.structure.clock:  # Whoever sets a clock knows where its switches lie.
        return merge(start, stop, *schedules)
    schedules += [schedule.t for name, schedule in model.schedules.items() if name not in inputs]
    roots, sides = _switches(model.structure, tuple(inputs), tuple(more))
    if not (roots or sides):
        return merge(start, stop, *schedules)
    constants = dynamics(model.structure, inputs).values(model)
    schedules += roots(constants) if roots else []
    if sides is None:
        return merge(start, stop, *schedules)

    def side(times: Array) -> Array:
        return np.nan_to_num(sides(times[:, None], constants)[0])

    grid = np.linspace(start, stop, _SCAN)
    values = side(grid)
    cell, which = np.nonzero(values[1:] != values[:-1])
    if len(cell) > MAX_BREAKPOINTS:
        raise InputError("model", f"the formulas switch more than {MAX_BREAKPOINTS} times within the horizon.")
    low, high = grid[cell], grid[cell + 1]
    for _ in range(48):
        middle = (low + high) / 2
        before = side(middle)[np.arange(len(cell)), which] == values[cell, which]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return merge(start, stop, high, *schedules)


def timing_names(structure: Structure, more: Sequence[Expression] = ()) -> set[str]:
    """The names that set the time of an event, of a measure, or of a jump that depends on time alone."""
    moving, timed = structure.depending_on(structure.equations), structure.depending_on(["t"])
    times = [time for event in structure.events for time in event.at or ()]
    for node in (node for formula in (*structure.formulas, *more) for node in formula.tree.walk()):
        if isinstance(node, Call) and node.function == "at":
            times.append(Expression.of(node.arguments[1]))
        elif isinstance(node, Call) and ATOMS[node.function].smoothness is Smoothness.JUMP:
            switches = map(Expression.of, ATOMS[node.function].switches(*node.arguments))
            times += [s for s in switches if moving.isdisjoint(s.names) and not timed.isdisjoint(s.names)]
    return reach(times, structure.definitions)


def event_times(model: Model, inputs: Sequence[str] = ()) -> list[Array]:
    """The times of each event; none for one with a condition."""
    if not model.events:
        return []
    symbols = dynamics(model.structure, inputs)
    return _event_times(symbols)(symbols.values(model))


@compiled
def _event_times(symbols: Dynamics) -> Kernel:
    return Kernel(
        [symbols.p], [symbols.times_of(event) if event.at else column([]) for event in symbols.structure.events]
    )


@compiled
def _switches(
    structure: Structure, inputs: tuple[str, ...], more: tuple[Expression, ...]
) -> tuple[Kernel | None, Kernel | None]:
    """Of the switches that depend on time alone: the roots of those that are linear in it, and the others' signs."""
    scheduled = [name for name, form in structure.forms.items() if isinstance(form, Schedule)]
    timed = structure.depending_on(["t", *scheduled], inputs)
    moving = structure.depending_on([*structure.equations, *inputs], inputs)
    defined = [formula for name, each in structure.definitions.items() if name not in inputs for formula in each]
    switches = {
        switch: formula.key
        for formula in (*structure.equations.values(), *defined, *(e.when for e in structure.events if e.when), *more)
        if not timed.isdisjoint(formula.names)
        for node in formula.tree.walk()
        if isinstance(node, Call)
        for switch in ATOMS[node.function].switches(*node.arguments)
        if moving.isdisjoint(switch.names) and not timed.isdisjoint(switch.names)
    }
    if not switches:
        return None, None
    symbols, roots, sides = dynamics(structure, inputs), [], []
    for value in (entry for pair in switches.items() for entry in symbols.each(Expression.of(*pair)).nonzeros()):
        slope = ca.gradient(value, symbols.t)
        if _is_linear(value, symbols.t) and not slope.is_zero():
            roots.append(-ca.substitute(value, symbols.t, ca.SX(0)) / slope)
        else:
            sides.append(value >= 0)
    linear = Kernel([symbols.p], [column(roots)]) if roots else None
    return linear, Kernel([symbols.t, symbols.p], [column(sides)]) if sides else None


def _is_linear(value: Any, time: Any) -> bool:
    """By its operations, since a derivative would not show a floor or a comparison."""
    if value.is_symbolic() or not ca.depends_on(value, time):
        return True
    parts = [value.dep(k) for k in range(value.n_dep())]
    timed = [bool(ca.depends_on(part, time)) for part in parts]
    scaled = (value.is_op(ca.OP_MUL) and not all(timed)) or (value.is_op(ca.OP_DIV) and not timed[1])
    summed = any(map(value.is_op, (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)))
    return (scaled or summed) and all(_is_linear(part, time) for part in parts)
