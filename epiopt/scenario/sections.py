"""From a scenario's [model], [parameters] and [initial] to a `Model`."""

from __future__ import annotations

import inspect
import os
from collections.abc import Iterable, Mapping
from typing import Any

from ..models.data.by_group import matched, read_counts, read_matrix
from ..models.errors import InputError, choice, listed, shown, table
from ..models.expressions import Expression
from ..models.groups import GroupedModel
from ..models.integration.curves import Schedule
from ..models.library import BUILT_IN
from ..models.model import Model
from ..models.schedules import Timetable
from .reading import Scenario, built_in, find, parse

_NOTES = ("outputs", "coordinates", "ranges", "labels")
_GROUPING = ("groups", "contacts", "population", "mixing", "totals")
_TABLE_OPTIONS = {"population": ("sheet", "decimal", "where", "column"), "contacts": ("sheet", "decimal", "where")}


def build_model(scenario: Scenario, used: Iterable[str] = (), default: str | None = None) -> Model:
    """The scenario's model, whose defaults are then written into the scenario.

    [parameters] may add the names that the problem has `used`. `default` is the built-in model if none is given.
    """
    section = scenario.model
    if default and not section.keys() & {"name", "equations", "rates", "fit"}:
        section["name"] = default
    notes = {key: section.get(key) for key in _NOTES}
    if "fit" in section:
        table("model", section, ["fit", "start", "events", *_NOTES])
        model = _fitted(scenario).annotated(**notes)
    elif "name" in section:
        if section.keys() & {"equations", "rates"}:
            raise InputError("model.name", "give either the name of a built-in model or your own equations, not both.")
        make = BUILT_IN[choice("model.name", "model", section["name"], BUILT_IN)]
        options = {n: p.default for n, p in inspect.signature(make).parameters.items() if p.kind is p.KEYWORD_ONLY}
        table("model", section, ["name", *options, "events", *_NOTES])
        section |= {name: value for name, value in options.items() if name not in section}
        model = make(**{name: section[name] for name in options} | _from_files(scenario)).annotated(**notes)
    else:
        table("model", section, ["name", "fit", "equations", "rates", "compartments", "events", *_NOTES, *_GROUPING])
        if not section.keys() & {"equations", "rates"}:
            raise InputError("model", "missing: give a name, [model.equations] or [model.rates].")
        model = Model(**{key: value for key, value in section.items() if key not in (*_GROUPING, "events")})
        if grouping := {key: section[key] for key in _GROUPING if key in section}:
            model = GroupedModel(model, **grouping | _from_files(scenario))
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
    model = model.adding_parameters(scenario.parameters | tabled, used).with_initial(scenario.initial)
    scenario.parameters = {name: written(value) for name, value in model.parameters.items()} | tabled
    if isinstance(model, GroupedModel):
        scenario.parameters |= {name: getattr(model, name).tolist() for name in ("m", "w") if name not in model.derived}
        section |= {"groups": list(model.groups)} if model.groups else {}
    else:
        start = model.initial
        scenario.initial = {name: written(start[name]) for name in model.states if name in start}
    return model


def _is_tabled(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("file"), str | os.PathLike)


def _located(scenario: Scenario, schedule: dict[str, Any]) -> dict[str, Any]:
    return schedule | {"file": os.path.abspath(scenario.folder / os.path.expanduser(schedule["file"]))}


def _fitted(scenario: Scenario) -> Model:
    """The model that `model.fit` names: a fit's result, or a scenario for a fit, which is then run."""
    from ..ocp.estimation.handover import with_estimates
    from ..record import load
    from .running import run

    start = choice("model.start", "start", scenario.model.setdefault("start", "end"), ("end", "beginning"))
    source = scenario.model["fit"]
    if not (isinstance(source, str) and source in built_in() and not (scenario.folder / source).exists()):
        source = scenario.locate("model", "fit")
    try:
        content = parse(path := find(source))
        if content.get("task") != "fit":
            raise InputError("", f"its task is {shown(content.get('task'))}, not 'fit'.")
        saved = "status" in content
        if "fit" in table("model", table("scenario", content.get("scenario") or content).get("model", {})):
            raise InputError("model.fit", "a fit of a fitted model cannot be handed on; name the model itself there.")
        record = load(path) if saved else run(path, strict=False)
        if record.status != "verified":
            raise InputError("", f"the fit is {record.status}, so it is no basis for a decision. {record.message}")
        if not record.scenario or start not in record.results.get("handover", {}):
            raise InputError("", "this result does not hold its model; in Python, use Fit.model().")
        fitted = Scenario.of(record.scenario, path.absolute().parent)
        return with_estimates(build_model(fitted, fitted.parameters), **record.results["handover"][start])
    except InputError as error:
        raise InputError("model.fit", f"{os.path.basename(source)}: {error}") from None


def _from_files(scenario: Scenario) -> dict[str, Any]:
    """The `contacts` and `population` that files hold, and the names of the `groups` if only the files give them."""
    section, found, labels = scenario.model, dict[str, Any](), dict[str, list[str]]()
    files = {}
    for key, read in (("population", read_counts), ("contacts", read_matrix)):
        if isinstance(section.get(key), str | os.PathLike | Mapping):
            files[key], options = scenario.table_file("model", key, _TABLE_OPTIONS[key])
            labels[key], found[key] = read(f"model.{key}", files[key], **options)
    if "contacts" in found and section.get("population") is None and "m" not in scenario.parameters:
        raise InputError("model.population", "missing: a contact matrix needs the sizes of its groups.")
    groups = section.get("groups")
    if groups is None and any(labels.values()):
        groups = found["groups"] = next(filter(None, labels.values()))
    for key, names in labels.items():
        if names and (order := matched(files[key].name, names, list(map(str, listed("model.groups", groups))))):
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
