"""One Runge-Kutta step with its measures, and sweeps of it over a block of lanes.

Within a step, what a peak is of follows Hermite's cubic, so that its maximum is as accurate as the step, and moves
smoothly from one step to the next.
"""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Sweep, column, compiled
from ...models.compiled.tape import widened
from ...models.dynamics import Dynamics
from ...models.expressions import Call, Expression
from ...models.integration.fixed_steps import FixedStep, adjoint

WIDTH = 64  # lanes in a block, for all of which each operation is done before the next
NARROW = 24  # up to so many lanes are quicker one after another
_STRETCH = 20  # steps in one call, so that one build serves every mesh
_WIDEST = 100_000  # operations, beyond which widening a step takes longer than it saves


class Step:
    """A `FixedStep` with its measures, and its adjoint. The clock marks each measure at one time that is due. Such a
    measure is a quadrature that gains only in that step.

    The `results` are the next state, the quadratures' gains, and the height of each peak's cubic at its `place`.
    """

    def __init__(self, symbols: Dynamics, measures: tuple[Call, ...]) -> None:
        t, z, u, _ = symbols.arguments
        inner = {measure: symbols.of(Expression.of(measure.arguments[0])) for measure in measures}
        sums = [measure for measure in measures if measure.function != "peak"]
        integrands = column(inner[measure] if measure.function == "integral" else 0 for measure in sums)
        step = FixedStep(symbols, integrands, marks=len(sums))
        at, first, last, gains = step.at, step.first, step.last, step.quadratures
        for k, measure in enumerate(sums):
            if measure.function != "integral":  # Its inputs are masked too, lest it be undefined when it is not due.
                due = step.marks[k]
                gains[k] = ca.if_else(due, at(inner[measure], 0.0, ca.if_else(due, first, 0), ca.if_else(due, u, 0)), 0)
        watched = column(inner[measure] for measure in measures if measure.function == "peak")
        rise = step.clock[1] * ca.jtimes(watched, ca.vertcat(t, z), ca.vertcat(1, symbols.rhs))
        left, right, rise0, rise1 = (at(e, *end) for e in (watched, rise) for end in ((0.0, first), (1.0, last)))
        rise0, rise1 = (ca.if_else(ca.fabs(rise) < np.inf, rise, right - left) for rise in (rise0, rise1))
        square, cube = 3 * (right - left) - 2 * rise0 - rise1, 2 * (left - right) + rise0 + rise1

        def height(place: Any) -> Any:
            return left + place * (rise0 + place * (square + place * cube))

        crest = ca.fmin(ca.fmax(rise0 / (ca.sqrt(square**2 - 3 * cube * rise0) - square), 0), 1)
        place = ca.if_else(height(crest) > ca.fmax(left, right), crest, right > left)
        self.inputs, self.moving = step.inputs, ca.vertcat(z, u)
        self.forward = _function(self.inputs, [last, gains, height(place), place, right])
        self.place = ca.SX.sym("place", watched.numel())
        self.results = ca.vertcat(last, gains, height(self.place))

    @functools.cached_property
    def backward(self) -> Any:
        """From the next costate, the inputs, the places and the other results' seeds, to the slopes by z and u."""
        states, seeds = self.inputs[0].numel(), ca.SX.sym("seeds", self.results.numel())
        inputs = [seeds[:states], *self.inputs, self.place, seeds[states:, :]]
        return _function(inputs, adjoint(self.results, self.inputs[:2], seeds))

    def width(self, lanes: int) -> int:
        """Of the blocks for so many lanes."""
        widens = self.forward.n_instructions() <= _WIDEST and not self.forward.get_function()
        return WIDTH if widens and lanes > NARROW else min(lanes, NARROW)


def _function(inputs: list[Any], outputs: list[Any]) -> Any:
    return ca.Function("step", inputs, [ca.densify(output) for output in ca.cse(outputs)])


step_of = compiled(Step)


def _wide(function: Any, width: int) -> Any:
    """The function for a block, with each entry's lanes in a row."""
    if width == WIDTH:
        return widened(function, width)
    inputs = [ca.MX.sym("x", function.numel_in(k) * width) for k in range(function.n_in())]
    outputs = function.map(width).call([ca.reshape(x, width, x.numel() // width).T for x in inputs])
    return ca.Function("narrow", inputs, [ca.vec(output.T) for output in outputs])


@compiled
def _sweep(function: Any, width: int) -> Sweep:
    return Sweep(_wide(function, width), _STRETCH)


def swept(function: Any, steps: int, first: Array, *inputs: Array) -> list[Array]:
    """Run a step over a block. The first state is (entries, lanes); the rest is, or broadcasts to, (steps, ...)."""
    width = first.shape[1]
    given = (np.broadcast_to(part, (steps, part.shape[1], width)) for part in inputs)
    return [found.reshape(steps, found.shape[1] // width, width) for found in _sweep(function, width)(first, *given)]
