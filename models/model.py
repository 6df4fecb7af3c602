"""`Model`: states, parameters, equations and named outputs, as plain data. It knows of no problem."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

from .accepted import BoundsLike, Formula, InitialLike, ParameterLike, ValueLike
from .bounds import Bounds
from .contents import Contents
from .errors import InputError, choice, listed, table, unknown
from .events import MAX_EVENTS, Event
from .expressions import Expression, Node, Sum
from .flows import flow_equations, read_flow
from .integration.curves import Schedule
from .parameters import Parameter, check_name, read_value
from .schedules import Timetable

MAX_STATES = 50_000
MAX_NAMES = 50_000


class Model(Contents):
    """A system of ordinary differential equations. Once made it never changes: `with_...` gives a changed copy.

    Any name in its formulas that is no state, no output and not the time `t` is a parameter. It may stay without a
    value if a problem is to choose or estimate it.

    Args:
        equations: The derivative of each state that `rates` does not have.
        rates: For "S -> I", the rate at which one person moves; "I ->" is a rate of leaving, and "-> S" a total inflow.
        parameters: Their values.
        initial: Each state's value at time 0: a number, or a formula of parameters.
        outputs: Named expressions, which other formulas may use and results report.
        coordinates: "log" or "logit", for a state that is best computed so.
        ranges: The bounds of states and outputs, within which the model makes sense.
        compartments: The states that may not turn negative, and keep their total unless people enter or leave. By
            default, those of `rates`.
        labels: What each name means, for figures and reports.
        name: The model's own.
        events: Each an `Event`, or a table of its arguments.

    Raises:
        InputError: If a formula cannot be read, a name is given twice or never used, or a value is out of its range.
    """

    def __init__(
        self,
        equations: Mapping[str, Formula] | None = None,
        *,
        rates: Mapping[str, Formula] | None = None,
        parameters: Mapping[str, ValueLike | Parameter] | None = None,
        initial: Mapping[str, Formula] | None = None,
        outputs: Mapping[str, Formula] | None = None,
        coordinates: Mapping[str, str] | None = None,
        ranges: Mapping[str, BoundsLike] | None = None,
        compartments: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        name: str = "",
        events: Sequence[Event | Mapping[str, object]] | None = None,
    ) -> None:
        self.name = name
        self._clock = None
        self._rates = {}
        for arrow, rate in table("model.rates", rates or {}).items():
            key = f"model.rates.{arrow}"
            if (flow := read_flow(key, arrow)) in self._rates:
                raise InputError(key, "this move is given twice; add the two rates in one expression.")
            self._rates[flow] = Expression.read(key, rate)
        self._equations = flow_equations(self._rates)
        moved = tuple(self._equations)
        for state, source in table("model.equations", equations or {}).items():
            key = f"model.equations.{state}"
            if check_name(key, state) in self._equations:
                raise InputError(key, f"{state} already gets its equation from the rates.")
            self._equations[state] = Expression.read(key, source)
        if not 1 <= len(self.states) <= MAX_STATES:
            raise InputError("model", f"a model needs from 1 to {MAX_STATES} states, not {len(self.states)}.")

        named = moved if compartments is None else listed("model.compartments", compartments)
        self._compartments = tuple(choice("model.compartments", "state", state, self._equations) for state in named)
        self._outputs = {}
        self._coordinates = {}
        self._ranges = dict.fromkeys(self.compartments, (0.0, math.inf))
        self._labels = {}
        self._specs = {}
        self._parameters = {}
        self._initial = {}
        self._events = ()
        self._add_events(events or ())
        self._annotate(outputs, coordinates, ranges, labels)
        self._set_initial(initial or {})
        self._set_parameters(parameters or {}, None)

    def with_parameters(self, values: Mapping[str, ParameterLike] | None = None, /, **more: ParameterLike) -> Self:
        """A copy with other values for some parameters.

        Args:
            values: The new values, by name.
            **more: The same, as keywords.

        Returns:
            The copy.

        Raises:
            InputError: If nothing uses a name, or a value is out of its range.
        """
        return self.adding_parameters({**(values or {}), **more}, ())

    def adding_parameters(self, values: Mapping[str, Any], used: Iterable[str]) -> Self:
        """As `with_parameters`, and new names are welcome if they are among those that a problem has `used`."""
        model = self._copy()
        model._set_parameters(values, used)
        return model

    def with_initial(self, values: Mapping[str, InitialLike] | None = None, /, **more: InitialLike) -> Self:
        """A copy that starts elsewhere. If other compartments change and the first does not, it takes the remainder.

        Args:
            values: The new initial values, by state. With groups, a name may be one group's, as in `I[old]`.
            **more: The same, as keywords.

        Returns:
            The copy.

        Raises:
            InputError: If a state is unknown, or a value or the remainder is out of its range.
        """
        given = {**(values or {}), **more}
        model = self._copy()
        model._set_initial(given)
        changed = [name for name in self.compartments if name in given]
        if changed and self.compartments[0] not in given and all(name in self._initial for name in self.compartments):
            first = self.compartments[0]
            before = [(1, self._initial[name].tree) for name in (first, *changed)]
            remainder = Sum((*before, *((-1, model._initial[name].tree) for name in changed)))
            model._set_initial({first: Expression.of(remainder, f"initial.{first}")}, " (the remainder)")
        return model

    def with_outputs(self, outputs: Mapping[str, Formula] | None = None, /, **more: Formula) -> Self:
        """A copy with more named expressions.

        Args:
            outputs: The new ones, by name.
            **more: The same, as keywords.

        Returns:
            The copy.

        Raises:
            InputError: If a name is taken, or a formula cannot be read.
        """
        return self.annotated(outputs={**(outputs or {}), **more})

    def annotated(
        self,
        outputs: Mapping[str, Formula] | None = None,
        coordinates: Mapping[str, str] | None = None,
        ranges: Mapping[str, BoundsLike] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Self:
        """A copy with more outputs, coordinates, ranges or labels. With groups, they are for every group.

        Args:
            outputs: New named expressions.
            coordinates: "log" or "logit", by state.
            ranges: The bounds of states and outputs.
            labels: What each name means.

        Returns:
            The copy.

        Raises:
            InputError: If an output's name is taken, or another name is unknown.
        """
        model = self._copy()
        model._annotate(outputs, coordinates, ranges, labels)
        return model

    def with_events(self, *events: Event | Mapping[str, object]) -> Self:
        """A copy with more events.

        Args:
            *events: Each an `Event`, or a table of its arguments.

        Returns:
            The copy.

        Raises:
            InputError: If an event sets no known state, or has not exactly one of `at` and `when`.
        """
        model = self._copy()
        model._add_events(events)
        return model

    def resumed(self) -> Self:
        """The model in the midst of a run, where a condition that holds already fires no event."""
        return self.replaced(events=tuple(dataclasses.replace(event, at_start=False) for event in self.events))

    def refuse_events(self, task: str) -> None:
        if self.events:
            raise InputError(
                "model.events", f"{task} cannot honour events, and this model has '{self.events[0].name}'."
            )

    def assigned(self, values: Mapping[str, Any]) -> Self:
        """A copy with these numbers or formulas as parameters, unchecked. Their names may be ones no user can write."""
        return self.replaced(parameters=self._parameters | dict(values))

    def with_states(self, equations: Mapping[str, Node], initial: Mapping[str, float]) -> Self:
        """A copy with more states, of which groups share one copy."""
        return self.replaced(
            equations=self._equations | {name: Expression.of(tree) for name, tree in equations.items()},
            initial=self._initial | {name: Expression.read("initial", x) for name, x in initial.items()},
        )

    def rewritten(self, rule: Callable[[Node], Node]) -> Self:
        """A copy in which `rule` has rewritten every formula, as `Node.rewrite` does."""

        def each(formulas: Mapping[Any, Any]) -> dict[Any, Any]:
            return {name: f.rewritten(rule) if isinstance(f, Expression) else f for name, f in formulas.items()}

        fields = ("equations", "rates", "outputs", "parameters", "initial")
        events = tuple(event.rewritten(rule) for event in self._events)
        return self.replaced(**{field: each(getattr(self, f"_{field}")) for field in fields}, events=events)

    def replaced(self, **fields: Any) -> Self:
        """A copy with whole fields replaced, unchecked, and all others kept. The rates' states get their equations."""
        model = self._copy()
        for field, value in fields.items():
            getattr(self, f"_{field}")
            setattr(model, f"_{field}", value)
        if "rates" in fields:
            model._equations = model._equations | flow_equations(model._rates)
        return model

    def to_latex(self) -> str:
        """The equations, the named expressions and the events, as an `align*` environment. It needs amsmath.

        Returns:
            The LaTeX source. With groups, the equations are those of one group.
        """
        from .typesetting import description, lines

        return lines.latex(description.equations(self))

    def _repr_html_(self) -> str:
        from .typesetting.description import description, model_html

        return model_html(description(self))

    def __repr__(self) -> str:
        lines = [f"{state}' = {formula.text}" for state, formula in self._equations.items()]
        lines += [f"{name} = {formula.text}" for name, formula in self._outputs.items()]
        lines += [", ".join(f"{name} = {getattr(value, 'text', value)}" for name, value in self._parameters.items())]
        return "\n  ".join([f"Model {self.name}".strip(), *lines]).rstrip()

    def _copy(self) -> Self:
        """The one way to copy a model. What was derived from its fields is forgotten."""
        model = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(model, name)
            elif type(value) is dict:
                setattr(model, name, dict(value))
        return model

    def _add_events(self, events: Any) -> None:
        given = listed("model.events", events)
        if len(self._events) + len(given) > MAX_EVENTS:
            raise InputError("model.events", f"the limit is {MAX_EVENTS} events; one event may have many times.")
        self._events += tuple(Event.read(k, event, self._equations) for k, event in enumerate(given, len(self._events)))

    def _annotate(self, outputs: Any, coordinates: Any, ranges: Any, labels: Any) -> None:
        for name, source in table("model.outputs", outputs or {}).items():
            key = f"model.outputs.{name}"
            if check_name(key, name) in self._equations or name in self._parameters or name in self._outputs:
                raise InputError(key, f"the model already has something called {name}.")
            self._outputs[name] = Expression.read(key, source)
        if len(self.definitions) > MAX_NAMES:
            raise InputError("model.outputs", f"the limit is {MAX_NAMES} outputs.")
        for name, kind in table("model.coordinates", coordinates or {}).items():
            key = f"model.coordinates.{name}"
            choice(key, "state", name, self.states)
            self._coordinates[name] = choice(key, "coordinate", kind, ("log", "logit"))
            self._ranges[name] = (0.0, 1.0) if kind == "logit" else self._ranges.get(name, (0.0, math.inf))
        for name, ends in table("model.ranges", ranges or {}).items():
            key = f"model.ranges.{name}"
            bounds = Bounds.read(key, ends)
            self._ranges[choice(key, "state or output", name, [*self.states, *self._outputs])] = bounds.min, bounds.max
        known = ["t", *self.states, *self._outputs, *self.parameter_names] if labels else []
        for name, label in table("model.labels", labels or {}).items():
            self._labels[choice(f"model.labels.{name}", "name", name, known)] = str(label)

    def _set_initial(self, values: Mapping[str, Any], note: str = "") -> None:
        for name, source in table("initial", values).items():
            key = f"initial.{name}"
            choice(key, "state", name, self._equations)
            formula = Expression.read(key, source)
            if not formula.names:
                formula = Expression.read(key, self._checked_start(name, formula.value({}), note))
            elif states := [other for other in formula.names if other in self._equations or other in self._outputs]:
                raise InputError(key, f"an initial value may use parameters, but not {states[0]}.")
            self._initial[name] = formula

    def _set_parameters(self, values: Mapping[str, Any], used: Iterable[str] | None) -> None:
        if not (given := table("parameters", values)):
            return
        if len(given) > MAX_NAMES:
            raise InputError("parameters", f"the limit is {MAX_NAMES} parameters.")
        known = dict.fromkeys([*self.parameter_names, *(used or ())])
        for name, source in given.items():
            key = f"parameters.{name}"
            if check_name(key, name) in self._equations or name in self._outputs:
                kind = "a state; its start belongs under [initial]" if name in self._equations else "an output"
                raise InputError(key, f"{name} is {kind}.")
            if isinstance(source, Parameter):
                self._specs[name], known[name], source = source, None, source.default
                if source is None:
                    continue
            value = self._parameters[name] = read_value(key, source)
            if isinstance(value, Expression):
                known |= dict.fromkeys(value.names)
            else:
                self.check_range(key, name, *(value.values if isinstance(value, Schedule) else [value]))
        for name in given:
            if name not in known:
                error = unknown(f"parameters.{name}", "parameter", name, [n for n in known if n not in self._equations])
                raise InputError(error.key, f"{error.reason} Nothing uses this name.")
        if any(isinstance(value, Expression) for value in self._parameters.values()):
            starts = self.values_at_start()
            for value in self._parameters.values():
                if isinstance(value, Timetable):
                    value.check_order(starts)
            for name, start in starts.items():
                if name in self._specs:
                    self.check_range(f"parameters.{name}", name, start)
