"""What a model holds, and all that can be read off it. `Model` adds the ways to make and to change it."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from .compiled import Array
from .errors import InputError, number
from .events import Event
from .expressions import Expression, in_order
from .frozen import Frozen
from .integration.curves import Schedule
from .parameters import Parameter, Value
from .structure import Move, Structure


class Contents:
    _equations: dict[str, Expression]
    _rates: dict[Move, Expression]
    _outputs: dict[str, Expression]
    _parameters: dict[str, Value]
    _specs: dict[str, Parameter]
    _initial: dict[str, Expression]
    _compartments: tuple[str, ...]
    _coordinates: dict[str, str]
    _ranges: dict[str, tuple[float, float]]
    _labels: dict[str, str]
    _events: tuple[Event, ...]
    _clock: Expression | None

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names: those of the rates, then those of the equations."""
        return tuple(self._equations)

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.structure.output_names

    @property
    def equations(self) -> Mapping[str, Expression]:
        """Each state's derivative, including what the rates give."""
        return MappingProxyType(self._equations)

    @property
    def compartments(self) -> tuple[str, ...]:
        """The states that may not turn negative, and keep their total unless people enter or leave."""
        return self._compartments

    @property
    def closed(self) -> bool:
        """Whether nobody enters or leaves. An event that sets a compartment may bring people or take them."""
        return all(map(all, self.structure.rates)) and self.structure.jumping.isdisjoint(self.structure.compartments)

    @property
    def events(self) -> tuple[Event, ...]:
        """The events, in the order in which they fire if they fall together."""
        return self.structure.events

    @property
    def rates(self) -> Mapping[Move, Expression]:
        """The rate of each move, by (from, to). An empty end is the outside world."""
        return MappingProxyType(self._rates)

    @property
    def outputs(self) -> Mapping[str, Expression]:
        """The named expressions."""
        return MappingProxyType(self._outputs)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """Each parameter that has a value: a number, an expression or a schedule."""
        return MappingProxyType(self._parameters)

    @property
    def initial(self) -> Mapping[str, Expression]:
        """The initial value of each state that has one, as an expression."""
        return MappingProxyType(self._initial)

    @property
    def coordinates(self) -> Mapping[str, str]:
        """The states that are computed in other coordinates, each with "log" or "logit"."""
        return MappingProxyType(self._coordinates)

    @property
    def ranges(self) -> Mapping[str, tuple[float, float]]:
        """Where each state and output that has a range must stay."""
        return MappingProxyType(self._ranges)

    @property
    def labels(self) -> dict[str, str]:
        """What each name means, as far as the model says."""
        return {name: spec.meaning for name, spec in self._specs.items() if spec.meaning} | self._labels

    @property
    def constants(self) -> dict[str, float]:
        """The parameters that are plain numbers."""
        return {name: value for name, value in self._parameters.items() if isinstance(value, float)}

    @property
    def schedules(self) -> dict[str, Schedule]:
        return {name: form for name, form in self.structure.forms.items() if isinstance(form, Schedule)}

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """Every parameter, with a value or without."""
        formulas = [*self._equations.values(), *self.definitions.values(), *self._initial.values()]
        formulas += [formula for event in self._events for formula in event.formulas]
        names = dict.fromkeys([*self._parameters, *(name for formula in formulas for name in formula.names)])
        return tuple(n for n in names if n != "t" and n not in self._equations and n not in self._outputs)

    @property
    def definitions(self) -> dict[str, Expression]:
        """Outputs, and parameters given by expressions, each after those that it uses."""
        found = {name: value for name, value in self._parameters.items() if isinstance(value, Expression)}
        return in_order(found | self._outputs)

    @functools.cached_property
    def structure(self) -> Structure:
        forms = {name: None if isinstance(value, float) else value for name, value in self._parameters.items()}
        fields = (self._equations, self._rates, self._outputs, forms, self._coordinates)
        return Structure(*map(Frozen, fields), self._compartments, self._events, self._clock)  # type: ignore[call-arg, arg-type]

    def spec(self, name: str) -> Parameter:
        """A parameter's meaning, unit and range."""
        return self._specs.get(name) or Parameter(self._parameters.get(name))

    def check_range(self, key: str, name: str, *values: float) -> None:
        """Refuse values that the parameter `name` may not take."""
        spec = self.spec(name)
        for value in values:
            number(key, value, *spec.range, infinite=True)
            if spec.positive and value <= 0:
                raise InputError(key, f"{value:g} is outside its range (0, {spec.range[1]:g}].")

    def values_at_start(self) -> dict[str, float]:
        """The value at time 0 of each parameter that has one without knowing the state."""
        values = {"t": 0.0} | self.constants
        values |= {n: float(v.curve()(0.0)[0]) for n, v in self._parameters.items() if isinstance(v, Schedule)}
        for name, formula in self.definitions.items():
            if name in self._parameters and all(other in values for other in formula.names):
                values[name] = formula.value(values)
        return values

    def initial_state(self) -> Array:
        """The value of each state at time 0.

        Returns:
            An array in the order of `states`.

        Raises:
            InputError: If a state has no initial value, or one outside its range.
        """
        return self.first_state()

    def first_state(self) -> Array:
        """The initial state as one vector, in the order of `states`."""
        values = self.values_at_start() if any(formula.names for formula in self._initial.values()) else {}
        state = []
        for name in self.states:
            if name not in self._initial:
                raise InputError(f"initial.{name}", "missing: every state needs an initial value.")
            state.append(self._checked_start(name, self._initial[name].value(values)))
        return np.array(state)

    def _checked_start(self, name: str, value: float, note: str = "") -> float:
        low, high = self._ranges.get(name, (-math.inf, math.inf))
        if low - 1e-14 <= value <= high + 1e-14:  # A remainder may miss its bound by rounding.
            value = min(max(value, low), high)
        return number(f"initial.{name}{note}", value, low, high)
