"""The times at which a model jumps or bends, so that integrators and meshes can stop there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..compiled import Array, Kernel, built_once, column
from ..dynamics import symbols_of
from ..errors import InputError
from ..expressions import Expression, Tree, evaluate, names_in
from ..model import Model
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
    """From `start` to `stop`: the points of every schedule, and the switches of formulas such as `(t > 50)`."""
    schedules = [v.t for name, v in model.parameters.items() if isinstance(v, Schedule) and name not in inputs]
    key = ("switches", model.structure, tuple(inputs), tuple(more))
    sides = built_once(key, lambda: _switch_sides(model, inputs, more))
    if sides is None:
        return merge(start, stop, *schedules)
    constants = symbols_of(model, inputs).values(model)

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


def _switch_sides(model: Model, inputs: Sequence[str], more: Sequence[Expression]) -> Kernel | None:
    """A function of time that is constant between the switches which depend on time alone."""
    definitions = {name: formula for name, formula in model.definitions.items() if name not in inputs}
    timed = {"t"} | {name for name, v in model.parameters.items() if isinstance(v, Schedule) and name not in inputs}
    known = timed | (set(model.constants) - set(inputs))
    for name, formula in definitions.items():
        if known.issuperset(formula.names):
            known.add(name)
            if timed.intersection(formula.names):
                timed.add(name)
    formulas = (*model.equations.values(), *definitions.values(), *more)
    found = dict.fromkeys(side for formula in formulas for side in _sides(formula.tree))
    trees = [tree for tree in found if known.issuperset(names_in(tree)) and timed.intersection(names_in(tree))]
    if not trees:
        return None
    symbols = symbols_of(model, inputs)
    return Kernel([symbols.t, symbols.p], [column(evaluate(tree, symbols.scope) for tree in trees)])


def _sides(tree: Tree) -> Iterator[Tree]:
    if tree[0] in ("sum", "product"):
        for _, part in tree[1]:
            yield from _sides(part)
    elif tree[0] == "call":
        name, arguments = tree[1], tree[2]
        if name in ("floor", "ceil"):
            yield tree
        elif name == "mod":
            yield ("call", "floor", (("product", ((1, arguments[0]), (-1, arguments[1]))),))
        elif name in ("abs", "sign", "step"):
            yield ("call", "step", arguments)
        elif name in ("<", "<=", ">", ">=", "min", "max", "clip"):
            yield from (("call", "<", (arguments[0], other)) for other in arguments[1:])
        for argument in arguments:
            yield from _sides(argument)
