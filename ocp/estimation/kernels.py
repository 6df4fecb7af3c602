"""The compiled pieces of a fit. They depend on the model's structure alone: on no data, mesh or parameter value."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Buffered, Kernel, built_once, column
from ...models.dynamics import coordinates_of, symbols_of
from ...models.errors import InputError
from ...models.expressions import Tree, evaluate
from .problem import Observation
from .unknowns import Unknowns

_CHUNK = 32


def _without_numbers(tree: Tree, numbers: list[float]) -> Tree:
    """The tree with each number moved to the end of `numbers`, and named by its place there."""
    if tree[0] == "number":
        numbers.append(tree[1])
        return ("name", len(numbers) - 1)
    if tree[0] == "call":
        return (*tree[:2], tuple(_without_numbers(argument, numbers) for argument in tree[2]))
    return tree if tree[0] == "name" else (tree[0], tuple((s, _without_numbers(t, numbers)) for s, t in tree[1]))


def kernels_of(unknowns: Unknowns, observations: Sequence[Observation]) -> tuple[Kernels, Array]:
    """The kernels, and the numbers that stand in the initial values."""
    model, numbers = unknowns.model, list[float]()
    coordinates = coordinates_of(model)
    starts = tuple(_without_numbers(model.initial[name].tree, numbers) for name in model.states)
    inputs = (
        tuple(unknowns.parameter[name] for name in unknowns.constants),
        tuple(curve.name for curve in unknowns.curves),
        tuple(unknowns.schedules),
    )
    seen = tuple((one.kind == "new", one.formula) for one in observations)
    key = ("estimation", model.structure, coordinates, starts, inputs, seen)
    return built_once(key, lambda: Kernels(key, unknowns, observations, starts, len(numbers))), np.array(numbers)


class Rows:
    """A matrix of `inputs`, for many rows of them at once. It is built for one size, so new data build nothing."""

    def __init__(self, inputs: Sequence[Any], matrix: Any) -> None:
        self.function = ca.Function("rows", list(inputs), [ca.densify(matrix.T)])
        self._shape, self._call = matrix.shape, Buffered(self.function.map(_CHUNK))

    def __call__(self, *arguments: Array) -> Array:
        found = np.empty((len(arguments[0]), *self._shape))
        for k in range(0, len(found), _CHUNK):
            _run_chunk(self._call, self._call.inputs, arguments, found, k)
        return found


class Kernels:
    """The state `y` is the model's, followed by the running total of each series of new cases.

    `step(y, free, given)` is a classical Runge-Kutta step. `free` holds the unknown constants and the curves at the
    step's start, middle and end. `given` holds the time, the step's length, the schedules at those three times, the
    other constants, a flag to restart and the state to restart from. `look(y, free, given)` gives each series'
    running value, and `begin(free, given)` the first state; their `free` and `given` are for one time.
    """

    def __init__(
        self, key: Hashable, unknowns: Unknowns, observations: Sequence[Observation], starts: Sequence[Tree], count: int
    ) -> None:
        model, self.key = unknowns.model, key
        constants, curves, schedules = len(unknowns.constants), len(unknowns.curves), len(unknowns.schedules)
        names = [*map(unknowns.parameter.__getitem__, unknowns.constants), *(curve.name for curve in unknowns.curves)]
        symbols = self.symbols = symbols_of(model, [*names, *unknowns.schedules], coordinates_of(model))
        rates = [symbols.of(seen.formula) for seen in observations if seen.kind == "new"]
        totals = ca.SX.sym("total", len(rates))
        y, waiting = ca.vertcat(symbols.z, totals), iter(ca.vertsplit(totals))
        self.size, states = y.numel(), len(model.states)
        running = column(next(waiting) if seen.kind == "new" else symbols.of(seen.formula) for seen in observations)

        inputs = ca.vertsplit(symbols.u)
        free, given = column(inputs[: len(names)]), column([symbols.t, *inputs[len(names) :], symbols.p])
        self.look = Rows([y, free, given], running.T)
        self.look_slopes = Rows([y, free, given], ca.jacobian(running, ca.vertcat(y, free)))

        numbers = ca.SX.sym("number", count)
        scope: dict[Any, Any] = {**symbols.scope, **dict(enumerate(ca.vertsplit(numbers)))}
        encode = {"": lambda x: x, "log": ca.log, "logit": lambda x: ca.log(x) - ca.log1p(-x)}
        first = column(
            encode[kind](evaluate(tree, scope)) for kind, tree in zip(symbols.coordinates, starts, strict=True)
        )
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

        def slope(state: Any, stage: int) -> Any:
            # Time stays inside the step, so that a formula which jumps at an end is read on this side.
            time = symbols.t + h * (1e-9, 0.5, 1 - 1e-9)[stage]
            return rhs(state, time, ca.vertcat(fixed, learned[:, stage], planned[:, stage]), symbols.p)

        here = ca.vertcat(symbols.z + flag * (restart - symbols.z), totals)
        k1 = slope(here, 0)
        k2 = slope(here + h / 2 * k1, 1)
        k3 = slope(here + h / 2 * k2, 1)
        after = here + h / 6 * (k1 + 2 * (k2 + k3) + slope(here + h * k3, 2))
        free = ca.vertcat(fixed, ca.vec(learned))
        given = ca.vertcat(symbols.t, h, ca.vec(planned), symbols.p, flag, restart)
        self.step = ca.Function("step", [y, free, given], [ca.densify(after)])
        self.step_slopes = Rows([y, free, given], ca.jacobian(after, ca.vertcat(y, free)))
        self._steps = Buffered(self.step.mapaccum("steps", _CHUNK, 1, {"base": -1}))

    def march(self, first: Array, free: Array, given: Array) -> Array:
        """The state at the start and after each step. `free` and `given` have a row for each step."""
        path, steps = np.empty((len(given) + 1, self.size)), self._steps
        path[0] = first
        for k in range(0, len(given), _CHUNK):
            steps.inputs[0][:] = path[k]
            _run_chunk(steps, steps.inputs[1:], (free, given), path[1:], k)
        return path

    @functools.cached_property
    def band(self) -> tuple[Any, Any]:
        """Where the entries of a step's derivative stand in LAPACK's storage of a banded lower triangle."""
        row, col = np.indices((self.size, self.size))
        return col, self.size + row - col


def _run_chunk(call: Buffered, targets: Sequence[Array], sources: Sequence[Array], results: Array, start: int) -> None:
    """A last chunk that is not full runs on with stale numbers, whose results are not read."""
    for target, source in zip(targets, sources, strict=True):
        rows = source[start : start + _CHUNK]
        target[: rows.size] = rows.ravel()
    call.run()
    place = results[start : start + _CHUNK]
    place[...] = call.outputs[0][: place.size].reshape(place.shape)
