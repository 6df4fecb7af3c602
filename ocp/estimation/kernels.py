"""The compiled pieces of a fit. They depend on the model's structure alone: on no data, mesh or parameter value."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, Sweep, column, compiled
from ...models.dynamics import Dynamics, coordinates_of, dynamics
from ...models.errors import InputError
from ...models.expressions import Expression, Name, Node, Number, evaluate
from ...models.integration.runge_kutta import inside, rk4_step
from .problem import Observation
from .unknowns import Unknowns

_STRETCH = 32  # steps in one call


def kernels_of(unknowns: Unknowns, observations: Sequence[Observation]) -> tuple[Kernels, Array]:
    """The kernels, and the numbers that stand in the initial values."""
    model, numbers = unknowns.model, list[float]()

    def lifted(node: Node) -> Node:
        if not isinstance(node, Number):
            return node
        numbers.append(node.value)
        return Name(f"(number {len(numbers) - 1})")

    coordinates = coordinates_of(model)
    starts = tuple(model.initial[name].tree.rewrite(lifted) for name in model.states)
    constants = [unknowns.parameter[name] for name in unknowns.constants]
    inputs = [*constants, *(curve.name for curve in unknowns.curves), *unknowns.schedules]
    symbols = dynamics(model.structure, inputs, coordinates)
    series = tuple((seen.kind == "new", seen.formula) for seen in observations)
    return _kernels(symbols, len(constants), len(unknowns.curves), series, starts, len(numbers)), np.array(numbers)


class Kernels:
    """The state `y` is the model's, followed by the running total of each series of new cases.

    `step(y, free, given)` is a classical Runge-Kutta step. `free` holds the unknown constants and the curves at the
    step's start, middle and end. `given` holds the time, the step's length, the schedules at those three times, the
    other constants, a flag to restart and the state to restart from. `look(y, free, given)` gives each series'
    running value, and `begin(free, given)` the first state; their `free` and `given` are for one time.
    """

    def __init__(
        self,
        symbols: Dynamics,
        constants: int,
        curves: int,
        series: tuple[tuple[bool, Expression], ...],
        starts: tuple[Node, ...],
        count: int,
    ) -> None:
        """The inputs are the unknown `constants`, the `curves` and then the schedules. Each of the `series` says
        whether it counts new cases, and of what. The `starts` name `count` numbers by their places.
        """
        self.symbols, unknown = symbols, constants + curves
        schedules = len(symbols.inputs) - unknown
        rates = [symbols.of(formula) for new, formula in series if new]
        totals = ca.SX.sym("total", len(rates))
        y, waiting = ca.vertcat(symbols.z, totals), iter(ca.vertsplit(totals))
        self.size, states = y.numel(), len(symbols.states)
        running = column(next(waiting) if new else symbols.of(formula) for new, formula in series)

        inputs = ca.vertsplit(symbols.u)
        free, given = column(inputs[:unknown]), column([symbols.t, *inputs[unknown:], symbols.p])
        self.look = Kernel([y, free, given], [running])
        self.look_slopes = Kernel([y, free, given], [ca.jacobian(running, ca.vertcat(y, free))], matrices=[0])

        numbers = ca.SX.sym("number", count)
        scope = {f"(number {k})": number for k, number in enumerate(ca.vertsplit(numbers))}
        scope |= {name: symbols.look_up(name, "initial") for tree in starts for name in tree.names if name not in scope}
        first = symbols.encoded(column(evaluate(tree, scope) for tree in starts))
        if ca.depends_on(first, symbols.z):
            raise InputError("initial", "an initial value may not depend on a state.")
        first = ca.vertcat(first, ca.SX.zeros(len(rates)))
        self.begin = Kernel([free, given, numbers], [first, ca.jacobian(first, free)], matrices=[1])

        rhs = ca.Function(
            "rhs", [y, *symbols.arguments[:1], symbols.u, symbols.p], [ca.cse(column([symbols.rhs, *rates]))]
        )
        fixed, h, flag, restart = (
            ca.SX.sym(n, size) for n, size in zip("chfr", (constants, 1, 1, states), strict=True)
        )
        learned, planned = ca.SX.sym("curve", curves, 3), ca.SX.sym("schedule", schedules, 3)

        def slope(place: float, state: Any) -> Any:
            inputs = ca.vertcat(fixed, learned[:, round(2 * place)], planned[:, round(2 * place)])
            return rhs(state, symbols.t + h * float(inside(place)), inputs, symbols.p)

        here = ca.vertcat(symbols.z + flag * (restart - symbols.z), totals)
        after = here + rk4_step(slope, here, h)[0]
        free = ca.vertcat(fixed, ca.vec(learned))
        given = ca.vertcat(symbols.t, h, ca.vec(planned), symbols.p, flag, restart)
        self.step = ca.Function("step", [y, free, given], [ca.densify(after)])
        self.step_slopes = Kernel([y, free, given], [ca.jacobian(after, ca.vertcat(y, free))], matrices=[0])
        self._steps = Sweep(self.step, _STRETCH)

    def march(self, first: Array, free: Array, given: Array) -> Array:
        """The state at the start and after each step. `free` and `given` have a row for each step."""
        return np.concatenate([first[None], *self._steps(first, free, given)])

    @functools.cached_property
    def band(self) -> tuple[Any, Any]:
        """Where the entries of a step's derivative stand in LAPACK's storage of a banded lower triangle."""
        row, col = np.indices((self.size, self.size))
        return col, self.size + row - col


_kernels = compiled(Kernels)
