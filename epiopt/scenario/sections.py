"""From a scenario's [model], [parameters] and [initial] to a `Model`."""

from __future__ import annotations

import datetime
import inspect
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

from ..models.data.by_group import matched, read_counts, read_matrix
from ..models.data.networks import POPULATION, GroupTable
from ..models.errors import InputError, choice, listed, table
from ..models.expressions import Expression
from ..models.groups import GroupedModel
from ..models.integration.curves import Schedule
from ..models.labelling import labelled
from ..models.library import BUILT_IN
from ..models.model import Model
from ..models.schedules import Timetable
from ..ocp.uncertainty.laws import FILE_OPTIONS, Uncertainty
from .reading import Scenario

_NOTES = ("outputs", "coordinates", "ranges")
_LATER = ("events", "labels", "units")  # keys of [model] that are added to any model once it is made
_GROUPING = ("groups", "contacts", "population", "mixing", "totals", "table")
_TABLE_OPTIONS = {"population": ("sheet", "decimal", "where", "column"), "contacts": ("sheet", "decimal", "where")}
_WRITTEN_OUT = 50  # groups, up to which a result spells out weights that nobody gave


def build_model(scenario: Scenario, used: Iterable[str] = (), default: str | None = None) -> Model:
    """The scenario's model, whose defaults are then written into the scenario.

    [parameters] may add the names that the problem has `used`. `default` is the built-in model if none is given.
    """
    section = scenario.model
    if default and not section.keys() & {"name", "equations", "rates", "fit"}:
        section["name"] = default
    notes = {key: section.get(key) for key in _NOTES}
    by_group = _group_table(scenario)
    if "fit" in section:
        table("model", section, ["fit", "start", *_NOTES, *_LATER])
        from .fits import handed_over

        model = handed_over(scenario, build_model).annotated(**notes)
    elif "name" in section:
        if section.keys() & {"equations", "rates"}:
            raise InputError("model.name", "give either the name of a built-in model or your own equations, not both.")
        make = BUILT_IN[choice("model.name", "model", section["name"], BUILT_IN)]
        options = {n: p.default for n, p in inspect.signature(make).parameters.items() if p.kind is p.KEYWORD_ONLY}
        table("model", section, ["name", *options, *["table"] * ("groups" in options), *_NOTES, *_LATER])
        section |= {name: value for name, value in options.items() if name not in section}
        model = make(**{name: section[name] for name in options} | _from_files(scenario, by_group)).annotated(**notes)
    else:
        table("model", section, ["name", "fit", "equations", "rates", "compartments", *_NOTES, *_LATER, *_GROUPING])
        if not section.keys() & {"equations", "rates"}:
            raise InputError("model", "missing: give a name, [model.equations] or [model.rates].")
        model = Model(**{key: value for key, value in section.items() if key not in (*_GROUPING, *_LATER)})
        if section.keys() & set(_GROUPING):
            grouping = {key: section[key] for key in _GROUPING if key in section and key != "table"}
            model = GroupedModel(model, **grouping | _from_files(scenario, by_group))
    model = model.with_events(*listed("model.events", section.get("events", ())))
    tabled = {name: _located(scenario, value) for name, value in scenario.parameters.items() if _is_tabled(value)}
    starts = [
        (f"initial.{name}", start)
        for name, v in scenario.initial.items()
        for start in (v if isinstance(v, list) else [v])
    ]
    used = [
        *used,
        *(
            name
            for key, start in starts
            if isinstance(start, str) or callable(start)
            for name in Expression.read(key, start).names
        ),
    ]
    listed_parameters, listed_starts = _columns(scenario, by_group, model, used)
    model = model.adding_parameters(listed_parameters | scenario.parameters | tabled, used)
    model = model.with_initial(listed_starts | scenario.initial)
    model = labelled(model, section.get("labels"), section.get("units"), used)
    # What the table gives stays in its file, and only single groups' exceptions to it in the scenario.
    kept = {name: v for name, v in scenario.parameters.items() if name.partition("[")[0] in listed_parameters}
    values = {name: written(value) for name, value in model.parameters.items() if name not in listed_parameters}
    scenario.parameters = values | kept | tabled
    if isinstance(model, GroupedModel):
        implied = {*model.derived, *model.parameters, *["w"] * (model.mixes_evenly and model.size > _WRITTEN_OUT)}
        scenario.parameters |= {name: getattr(model, name).tolist() for name in ("m", "w") if name not in implied}
        section |= {"groups": list(model.groups)} if model.groups else {}
    else:
        start = model.initial
        scenario.initial = {name: written(start[name]) for name in model.states if name in start}
    scenario.subject = model
    for schedule in tabled.values():
        if isinstance(origin := schedule.get("origin"), datetime.date | str) and not scenario.calendar:
            scenario.calendar = {"origin": str(origin), "unit": schedule.get("unit", "days")}
    return model


def uncertainty_of(scenario: Scenario) -> Uncertainty | None:
    """The scenario's [uncertainty], once its model is built."""
    section = scenario.uncertainty
    if not isinstance(section.get("fit", False), bool):
        raise InputError("uncertainty.fit", "expected true or false; a parameter called fit is uncertainty.names.fit.")
    if section.get("fit") and not scenario.posterior:
        raise InputError("uncertainty.fit", "there is no fit to draw from; name one as model.fit.")
    given = section | {"fit": scenario.posterior}
    if section.get("file") is not None:
        path, options = scenario.table_file("uncertainty", "file", FILE_OPTIONS)
        given["file"] = {"file": path, **options}
    return Uncertainty.read(given) if any(value is not None for value in given.values()) else None


def _group_table(scenario: Scenario) -> GroupTable | None:
    if scenario.model.get("table") is None:
        return None
    path, options = scenario.table_file("model", "table", ("sheet", "decimal"))
    return GroupTable.read("model.table", path, _given_groups(scenario), **options)


def _given_groups(scenario: Scenario) -> list[str] | None:
    groups = scenario.model.get("groups")
    return None if groups is None else list(map(str, listed("model.groups", groups)))


def _columns(
    scenario: Scenario, by_group: GroupTable | None, model: Model, used: Iterable[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters and the initial values that `model.table` gives."""
    if by_group is None or not isinstance(model, GroupedModel):
        return {}, {}
    member = model.member
    formulas = [Expression.read(f"parameters.{n}", v) for n, v in scenario.parameters.items() if isinstance(v, str)]
    formulas += [*model.mixing.values(), *model.totals.values()]
    names = [*member.parameter_names, *used, *(name for formula in formulas for name in formula.names)]
    parameters = {name: member.spec(name).range for name in names if name not in member.states}
    states = {name: member.ranges.get(name, (-math.inf, math.inf)) for name in member.states}
    by_group.check(parameters | states)
    for section in ("parameters", "initial"):
        for name in by_group.among(getattr(scenario, section)):
            raise InputError(f"{section}.{name}", f"{name} already comes from model.table; give it in one place.")
    return by_group.among(parameters), by_group.among(states)


def _is_tabled(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("file"), str | os.PathLike)


def _located(scenario: Scenario, schedule: dict[str, Any]) -> dict[str, Any]:
    return schedule | {"file": os.path.abspath(scenario.folder / os.path.expanduser(schedule["file"]))}


def _from_files(scenario: Scenario, by_group: GroupTable | None) -> dict[str, Any]:
    """The `contacts` and `population` that files hold, and the names of the `groups` if only the files give them."""
    section, found, labels = scenario.model, dict[str, Any](), dict[str, list[str]]()
    files, groups = {}, by_group.groups if by_group else _given_groups(scenario)
    if by_group and POPULATION in by_group.values:
        if section.get("population") is not None:
            raise InputError("model.population", "it already comes from model.table; give it in one place.")
        found["population"] = by_group.values[POPULATION]
    for key in ("population", "contacts"):
        if isinstance(section.get(key), str | os.PathLike | Mapping):
            files[key], options = scenario.table_file("model", key, _TABLE_OPTIONS[key])
            if key == "population":
                labels[key], found[key] = read_counts("model.population", files[key], **options)
            else:
                labels[key], found[key] = read_matrix("model.contacts", files[key], groups=groups, **options)
            groups = groups or labels[key] or None
    sized = "population" in found or section.get("population") is not None or "m" in scenario.parameters
    if "contacts" in found and not sized:
        raise InputError("model.population", "missing: a contact matrix needs the sizes of its groups.")
    if groups and section.get("groups") is None:
        found["groups"] = groups
    for key, names in labels.items():
        if names and groups and (order := matched(files[key].name, names, groups)):
            found[key] = found[key][order] if key == "population" else found[key][order][:, order]
    return found


def written(value: Any) -> Any:
    """A parameter's or a state's value as a scenario would give it."""
    if isinstance(value, tuple):
        return [written(entry) for entry in value]
    if isinstance(value, Schedule):
        return {"t": list(value.t), "values": list(value.values), "interpolation": value.interpolation}
    if isinstance(value, Timetable):
        return {"t": written(value.times), "values": written(value.values), "interpolation": value.interpolation}
    if isinstance(value, Expression):
        return value.text if value.names else value.value({})
    return value
