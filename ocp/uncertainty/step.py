"""One Runge-Kutta step with its measures, and sweeps of it over a block of lanes.

Within a step, what a peak is of follows Hermite's cubic, so that its maximum is as accurate as the step, and moves
smoothly from one step to the next.
"""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, column, compiled
from ...models.compiled.tape import widened
from ...models.dynamics import Dynamics
from ...models.expressions import Call, Expression
from ...models.integration.runge_kutta import inside, rk4_step

WIDTH = 64  # lanes in a block, for all of which each operation is done before the next
NARROW = 24  # up to so many lanes are quicker one after another
_STRETCH = 20  # steps in one call, so that one build serves every mesh
_WIDEST = 100_000  # operations, beyond which widening a step takes longer than it saves


class Step:
    """One step, and its adjoint. The clock holds its start, its length, and a 1 for each event and each measure at one
    time that is due. Such a measure is a quadrature that gains only in that step.

    The `results` are the next state, the quadratures' gains, and the height of each peak's cubic at its `place`.
    """

    def __init__(self, symbols: Dynamics, measures: tuple[Call, ...]) -> None:
        events, (t, z, u, p) = symbols.structure.events, symbols.arguments
        inner = {measure: symbols.of(Expression.of(measure.arguments[0])) for measure in measures}
        sums = [measure for measure in measures if measure.function != "peak"]
        clock = ca.SX.sym("clock", 2 + len(events) + len(sums))

        def at(value: Any, place: float, state: Any, controls: Any = u) -> Any:
            now = ca.vertcat(clock[0] + clock[1] * float(inside(place)), state, controls)
            return ca.substitute(value, ca.vertcat(t, z, u), now)

        first = z
        for k, event in enumerate(events):
            first = at(symbols.reset(event, clock[2 + k]), 0.0, first)
        integrands = column(inner[measure] if measure.function == "integral" else 0 for measure in sums)
        gain = rk4_step(lambda place, state: at(ca.vertcat(symbols.rhs, integrands), place, state), first, clock[1])[0]
        last, gains = first + gain[: z.numel()], gain[z.numel() :, :]
        for k, measure in enumerate(sums):
            if measure.function != "integral":  # Its inputs are masked too, lest it be undefined when it is not due.
                due = clock[2 + len(events) + k]
                gains[k] = ca.if_else(due, at(inner[measure], 0.0, ca.if_else(due, first, 0), ca.if_else(due, u, 0)), 0)
        watched = column(inner[measure] for measure in measures if measure.function == "peak")
        rise = clock[1] * ca.jtimes(watched, ca.vertcat(t, z), ca.vertcat(1, symbols.rhs))
        left, right, rise0, rise1 = (at(e, *end) for e in (watched, rise) for end in ((0.0, first), (1.0, last)))
        rise0, rise1 = (ca.if_else(ca.fabs(rise) < np.inf, rise, right - left) for rise in (rise0, rise1))
        square, cube = 3 * (right - left) - 2 * rise0 - rise1, 2 * (left - right) + rise0 + rise1

        def height(place: Any) -> Any:
            return left + place * (rise0 + place * (square + place * cube))

        crest = ca.fmin(ca.fmax(rise0 / (ca.sqrt(square**2 - 3 * cube * rise0) - square), 0), 1)
        place = ca.if_else(height(crest) > ca.fmax(left, right), crest, right > left)
        self.inputs, self.moving = [z, u, p, clock], ca.vertcat(z, u)
        self.forward = _function(self.inputs, [last, gains, height(place), place, right])
        self.place = ca.SX.sym("place", watched.numel())
        self.results = ca.vertcat(last, gains, height(self.place))

    @functools.cached_property
    def backward(self) -> Any:
        """From the next costate, the inputs, the places and the other results' seeds, to the slopes by z and u."""
        states, seeds = self.inputs[0].numel(), ca.SX.sym("seeds", self.results.numel())
        gradient = ca.gradient(ca.dot(seeds, self.results), self.moving)
        inputs = [seeds[:states], *self.inputs, self.place, seeds[states:, :]]
        return _function(inputs, [gradient[:states], gradient[states:, :]])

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
def _stretch(function: Any, width: int) -> tuple[Any, ...]:
    """So many steps in a row, a buffer for their arguments, and what runs it."""
    stretch = _wide(function, width).mapaccum(_STRETCH)
    return stretch, *stretch.buffer()


def swept(function: Any, steps: int, first: Array, *inputs: Array) -> list[Array]:
    """Run a step over a block. The first state is (entries, lanes); the rest is, or broadcasts to, (steps, ...)."""
    width, count = first.shape[1], -(-steps // _STRETCH)
    _, buffer, run = _stretch(function, width)
    given = [np.zeros((count * _STRETCH, function.numel_in(k), width)) for k in range(1, function.n_in())]
    found = [np.empty((count * _STRETCH, function.numel_out(k), width)) for k in range(function.n_out())]
    for target, source in zip(given, inputs, strict=True):
        target[:steps] = source
    state = np.ascontiguousarray(first)
    for part in (slice(k * _STRETCH, (k + 1) * _STRETCH) for k in range(count)):
        for k, array in enumerate([state, *(array[part] for array in given)]):
            buffer.set_arg(k, array.reshape(-1).data)
        for k, array in enumerate(found):
            buffer.set_res(k, array[part].reshape(-1).data)
        run()
        state = found[0][part.stop - 1]
    return [array[:steps] for array in found]
