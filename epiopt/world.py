"""From a scenario's [model], [parameters] and [initial] to a `Model`."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from typing import Any

from .models.curves import Schedule
from .models.errors import InputError, choice, table
from .models.expressions import Expression
from .models.library import BUILT_IN
from .models.model import Model
from .scenario import Scenario

_NOTES = ("outputs", "coordinates", "ranges", "labels")


def build_model(scenario: Scenario, used: Iterable[str] = (), default: str | None = None) -> Model:
    """The scenario's model, whose defaults are then written into the scenario.

    [parameters] may add the names that the problem has `used`. `default` is the built-in model if none is given.
    """
    section = scenario.model
    if default and not section.keys() & {"name", "equations", "rates"}:
        section["name"] = default
    notes = {key: section.get(key) for key in _NOTES}
    if "name" in section:
        if section.keys() & {"equations", "rates"}:
            raise InputError("model.name", "give either the name of a built-in model or your own equations, not both.")
        make = BUILT_IN[choice("model.name", "model", section["name"], BUILT_IN)]
        options = {n: p.default for n, p in inspect.signature(make).parameters.items() if p.kind is p.KEYWORD_ONLY}
        table("model", section, ["name", *options, *_NOTES])
        section |= {name: value for name, value in options.items() if name not in section}
        model = make(**{name: section[name] for name in options}).annotated(**notes)
    else:
        table("model", section, ["name", "equations", "rates", "compartments", *_NOTES])
        if not section.keys() & {"equations", "rates"}:
            raise InputError("model", "missing: give a name, [model.equations] or [model.rates].")
        model = Model(**section)
    model = model.adding_parameters(scenario.parameters, used).with_initial(scenario.initial)
    scenario.parameters = {name: written(value) for name, value in model.parameters.items()}
    start = model.initial
    scenario.initial = {name: written(start[name]) for name in model.states if name in start}
    return model


def written(value: Any) -> Any:
    """A parameter's or a state's value as a scenario would give it."""
    if isinstance(value, Schedule):
        return {"t": list(value.t), "values": list(value.values), "interpolation": value.interpolation}
    if isinstance(value, Expression):
        return value.text if value.names else value.value({})
    return value
