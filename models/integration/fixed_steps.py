"""Fixed Runge-Kutta steps of a model under controls that hold still: where they are cut, one step, and its adjoint.

A step reads its `clock`: its start, its length, and a 1 for each event that is due at its start.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..compiled import Array
from ..dynamics import Dynamics
from ..expressions import Call, Expression, Smoothness, smoothness
from ..model import Model
from ..structure import Structure
from .breakpoints import breakpoints, event_times, merge
from .runge_kutta import inside, rk4_step

MAX_STEPS = 8192  # Steps are halved up to so many. A model that needs more is stiff or rough.
_ROUNDING = 1e-11  # of the span: an event so little before the start is at the start


def jumps(structure: Structure, formulas: Iterable[Expression], choices: Iterable[str]) -> bool:
    """Whether the model, or one of these formulas, jumps with a state or a choice. Fixed steps cannot follow that."""
    resets = (formula for event in structure.events for formula in event.set.values())
    moving = structure.depending_on([*structure.equations, *choices])
    every = [*structure.equations.values(), *resets, *formulas]
    return smoothness(every, structure.definitions, moving) is Smoothness.JUMP


def time_of(measure: Call, model: Model, start: float, stop: float) -> float:
    """When a measure at one time is read."""
    if measure.function == "at":
        return Expression.of(measure.arguments[1]).value(model.values_at_start())
    return start if measure.function == "initial" else stop


def cuts(
    model: Model, edges: Array, controls: Sequence[str], formulas: Sequence[Expression], times: Sequence[float]
) -> Array:
    """Where steps must end: at the `edges`, at these `times`, and where the model or a formula switches."""
    start, stop = edges[0], edges[-1]
    return merge(start, stop, edges, breakpoints(model, start, stop, controls, formulas), times)


def step_at(mesh: Array, times: Any) -> Any:
    """The step that starts at each of these points of the mesh; one more than the last for its end."""
    return np.searchsorted((mesh[1:] + mesh[:-1]) / 2, times)


def clocks(model: Model, mesh: Array, controls: Sequence[str]) -> Array:
    """The clock of each step."""
    found = np.zeros((len(mesh) - 1, 2 + len(model.events)))
    found[:, 0], found[:, 1] = mesh[:-1], np.diff(mesh)
    for k, times in enumerate(event_times(model, controls)):
        due = step_at(mesh, times[times >= mesh[0] - _ROUNDING * (mesh[-1] - mesh[0])])
        found[due[due < len(found)], 2 + k] = 1
    return found


class FixedStep:
    """One step from its `inputs` (z, u, p, clock), as symbols. The clock has `marks` more entries, for the caller.

    `first` is the state after the events, `last` that at the end, and `quadratures` are what the `integrands` gain.
    """

    def __init__(self, symbols: Dynamics, integrands: Any, marks: int = 0) -> None:
        self.symbols, events = symbols, symbols.structure.events
        self.clock = clock = symbols.kind.sym("clock", 2 + len(events) + marks)
        self.inputs, self.marks = [*symbols.arguments[1:], clock], clock[2 + len(events) :, :]
        self.first = symbols.z
        for k, event in enumerate(events):
            self.first = self.at(symbols.reset(event, clock[2 + k]), 0.0, self.first)
        slope = ca.densify(ca.vertcat(symbols.rhs, integrands))
        gain, self._stages = rk4_step(lambda place, state: self.at(slope, place, state), self.first, clock[1])
        gain, self.quadratures = ca.vertsplit(gain, [0, symbols.z.numel(), gain.numel()])
        self.last = self.first + gain

    def at(self, value: Any, place: float, state: Any, controls: Any = None) -> Any:
        """A formula of the model's symbols at a place of [0, 1] in the step, and in this state."""
        symbols, clock = self.symbols, self.clock
        function = ca.Function("at", [*symbols.arguments, clock], [value])
        time = clock[0] + clock[1] * float(inside(place))
        arguments = [time, state, symbols.u if controls is None else controls, symbols.p, clock]
        return function.call(arguments, symbols.kind is ca.MX, False)[0]

    @property
    def middle(self) -> Any:
        """The state halfway, by the method's continuous extension, which is of third order."""
        one, two, three, four = self._stages
        return self.first + self.clock[1] / 24 * (5 * one + 4 * (two + three) - four)[: self.first.numel()]


def adjoint(values: Any, symbols: Sequence[Any], seeds: Any) -> list[Any]:
    """The gradient of seeds'values by each of the symbols, from one reverse pass."""
    gradient = ca.densify(ca.gradient(ca.dot(seeds, values), ca.vertcat(*symbols)))
    return ca.vertsplit(gradient, np.cumsum([0, *(symbol.numel() for symbol in symbols)]).tolist())
