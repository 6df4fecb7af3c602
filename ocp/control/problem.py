"""What is asked, in continuous mathematics: frozen plain data that knows no mesh and no solver."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np

from ...models.bounds import Bounds
from ...models.errors import InputError, count, listed, number, positive, shown, table, unknown
from ...models.expressions import Constraint, Expression
from ...models.groups import ACROSS
from ...models.model import Model, check_name

MAX_STATES = 300
MAX_CONTROLS = 200
MAX_INTERVALS = 20_000
MAX_LEVELS = 1000


@dataclass(frozen=True)
class Control:
    """The values that a control may take: an interval, or only its `levels` (a list, or a table of names and values).

    `rate` limits its change for each unit of time. `previous` is its value just before the start, to which that
    limit then applies too.
    """

    min: float = -math.inf
    max: float = math.inf
    guess: float | None = None
    levels: Any = None
    rate: float = math.inf
    previous: float | None = None

    @classmethod
    def read(cls, key: str, source: Any) -> Control:
        if isinstance(source, Control):
            source = {name: value for name, value in vars(source).items() if value != getattr(cls, name)}
            if "levels" in source:
                source = {name: value for name, value in source.items() if name not in ("min", "max")}
        elif not isinstance(source, Mapping):
            source = vars(Bounds.read(key, source))
        entries = table(key, source, [field.name for field in dataclasses.fields(cls)])
        rate = number(f"{key}.rate", entries.pop("rate", math.inf), 0, infinite=True)
        previous, levels = entries.pop("previous", None), entries.pop("levels", None)
        if levels is not None:
            if "min" in entries or "max" in entries:
                raise InputError(key, "give either levels or bounds, not both.")
            named = isinstance(levels, Mapping)
            values = [
                number(f"{key}.levels", v) for v in (levels.values() if named else listed(f"{key}.levels", levels))
            ]
            if not 1 <= len(values) <= MAX_LEVELS or len(set(values)) < len(values):
                raise InputError(f"{key}.levels", f"expected from 1 to {MAX_LEVELS} different numbers.")
            levels = dict(zip(map(str, levels), values, strict=True)) if named else tuple(values)
            entries |= {"min": min(values), "max": max(values)}
        bounds = Bounds.read(key, entries)
        if previous is not None:
            previous = number(f"{key}.previous", previous, bounds.min, bounds.max)
        return cls(bounds.min, bounds.max, bounds.guess, levels, rate, previous)

    @property
    def values(self) -> tuple[float, ...]:
        """The levels in rising order; none for a continuous control."""
        return tuple(sorted(self.levels.values() if isinstance(self.levels, Mapping) else self.levels or ()))

    @property
    def start(self) -> float:
        return Bounds(self.min, self.max, self.guess).start


class Controls(dict[str, Control]):
    def each(self, field: str) -> Any:
        """One field of every control, as an array; NaN where it is not set."""
        return np.array([getattr(control, field) for control in self.values()], float)

    @functools.cached_property
    def low(self) -> Any:
        return self.each("min")

    @functools.cached_property
    def high(self) -> Any:
        return self.each("max")


@dataclass(frozen=True, eq=False)
class Problem:
    """Choose the `controls`, which are parameters of the model, to minimise ∫ running_cost dt + terminal_cost.

    `horizon` is the length of time from `start`, or its bounds if it is free. With `windows`, each control holds
    still in each of that many equal periods. `path` constraints hold at all times and `final` ones at the end. In
    an `integral` constraint such as "v <= 10", each side that varies is integrated over the horizon. `parameters`
    sets parameters of the model and adds names that only the costs and constraints use.
    """

    model: Model
    controls: Mapping[str, Any]
    horizon: Any
    windows: int | None = None
    running_cost: Any = 0.0
    terminal_cost: Any = 0.0
    path: Any = ()
    final: Any = ()
    integral: Any = ()
    start: float = 0.0
    parameters: InitVar[Mapping[str, Any] | None] = None

    def __post_init__(self, parameters: Mapping[str, Any] | None) -> None:
        if not isinstance(self.model, Model):
            raise InputError("model", f"expected a Model, got {shown(self.model)}.")
        if len(self.model.states) > MAX_STATES:
            raise InputError("model", f"optimal control takes up to {MAX_STATES} states, not {len(self.model.states)}.")
        fields = vars(self)
        for name in ("running_cost", "terminal_cost"):
            fields[name] = Expression.read(f"problem.{name}", fields[name], ACROSS)
        for name in ("path", "final", "integral"):
            fields[name] = Constraint.read_all(f"problem.{name}", fields[name], ACROSS)
        fields["start"] = number("problem.start", self.start)
        fields["horizon"] = _read_horizon(self.horizon)
        if self.windows is not None:
            fields["windows"] = count("problem.windows", self.windows, 1, MAX_INTERVALS)
        if not (self.running_cost.names or self.terminal_cost.names or (self.free and self.running_cost.value({}))):
            raise InputError("problem.running_cost", "there is nothing to minimise: give a running or a terminal cost.")
        used = [name for formula in self.formulas for name in formula.names]
        if parameters:
            fields["model"] = self.model.adding_parameters(parameters, used)
        fields["controls"] = self._read_controls(used)

    @property
    def free(self) -> bool:
        """Whether the horizon is chosen too."""
        return isinstance(self.horizon, Bounds)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return (*self.path, *self.final, *self.integral)

    @property
    def formulas(self) -> list[Expression]:
        sides = [side for rule in self.constraints for side in (rule.left, rule.right)]
        return [self.running_cost, self.terminal_cost, *sides]

    def changed(self, parameters: Any = None, initial: Any = None, **fields: Any) -> Problem:
        """A copy with other parameters, another initial state, or other fields."""
        model = self.model.with_initial(initial) if initial else self.model
        return dataclasses.replace(self, **({"model": model, "parameters": parameters} | fields))

    def _read_controls(self, used: list[str]) -> Controls:
        model, controls, axis = self.model, Controls(), self.model.structure.axis
        given = table("problem.controls", self.controls)
        if not 1 <= len(given) <= MAX_CONTROLS:
            raise InputError("problem.controls", f"expected from 1 to {MAX_CONTROLS} controls, got {len(given)}.")
        computed = {"t", *model.structure.equations, *(axis.split(name)[0] for name in model.output_names)}
        known = [name for name in (*model.parameter_names, *used) if axis.split(name)[0] not in computed]
        stems = {axis.split(name)[0] for name in known}
        for name, source in given.items():
            key = f"problem.controls.{name}"
            if (stem := axis.split(check_name(key, name))[0]) in computed:
                raise InputError(key, f"{name} follows from the equations; a control must be a parameter.")
            if stem not in stems:
                raise unknown(key, "parameter", name, known)
            if any(name in formula.names for formula in model.initial.values()):
                raise InputError(key, f"an initial value uses {name}, so it cannot vary in time.")
            control = controls[name] = Control.read(key, source)
            model.check_range(key, name, control.min, control.max)
            if control.levels is not None and self.free:
                raise InputError(key, "a control with levels needs a fixed horizon.")
        return controls


def _read_horizon(source: Any) -> float | Bounds:
    key = "problem.horizon"
    if not isinstance(source, Mapping | Bounds | list | tuple):
        return positive(key, source)
    bounds = Bounds.read(key, source)
    low = 0.0 if bounds.min == -math.inf else bounds.min
    if low < 0 or bounds.max <= 0 or (bounds.max == math.inf and bounds.guess is None and low == 0):
        raise InputError(key, "a free horizon needs bounds from 0 up, with a finite max or a guess.")
    if low == bounds.max:
        return low
    guess = bounds.guess or (2 * low if bounds.max == math.inf else (low + bounds.max) / 2)
    return Bounds(low or 1e-6 * guess, bounds.max, positive(f"{key}.guess", guess))
