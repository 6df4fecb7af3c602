"""The task `fit`: estimate a model's parameters from a table of data."""

from __future__ import annotations

import dataclasses
import datetime as dt
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..models.data.series import DAYS, read_series
from ..models.errors import InputError, choice, table
from ..models.results import Table
from ..ocp import estimation
from ..ocp.estimation.methods import METHODS, Method
from ..ocp.nlp.program import OBSERVER
from ..output.calendar import dated
from ..output.figures import COLOURS, course, described, legend, log_axis, panels
from ..output.terminal import columns, listed, number
from ..record import Record
from ..scenario.reading import Scenario
from ..scenario.sections import build_model
from . import REQUIRED, SOLVER_KEYS, Schema, solver_of

_READING = {"where": {}, "unit": "days", "add_rows": False}
_READING |= dict.fromkeys(("origin", "since", "until", "dates", "decimal", "sheet", "year", "weeks", "series"))
_SHARED = {field.name: field.default for field in dataclasses.fields(Method)}
_OWN = ("steps", "rate", "batch")
_PANELS = 12

SCHEMA = Schema(
    data={"file": REQUIRED, "time": None, "observe": REQUIRED} | _READING,
    problem={
        "estimate": REQUIRED,
        "loss": "squares",
        "prediction": "rollout",
        "holdout": 0,
        "forecast": 0,
        "confidence": 0.95,
    },
    method={"name": "auto"} | _SHARED | dict.fromkeys(_OWN) | SOLVER_KEYS | {"solver": None},
)


def run(scenario: Scenario, previous: Any = None) -> estimation.Fit:
    method, data = _method(scenario.method), scenario.data
    loss = choice("problem.loss", "loss", scenario.problem["loss"], estimation.problem.LOSSES)
    observe = {
        name: estimation.Observation.read(f"data.observe.{name}", source, loss)
        for name, source in table("data.observe", data["observe"]).items()
    }
    if not observe:
        raise InputError("data.observe", 'missing: say what a column measures, as in cases = "I".')
    model = build_model(scenario, [name for seen in observe.values() for name in seen.formula.names])
    frame = read_series(scenario.locate("data", "file"), data["time"], list(observe), **{k: data[k] for k in _READING})
    times, origin = frame.index.to_numpy(), frame.attrs["origin"]
    periodic = [seen.period for seen in observe.values() if seen.kind != "level"]
    if data["origin"] is None and isinstance(origin, str) and periodic and len(times) > 1:
        # The model starts when the first reporting period does.
        lead = max(period or np.sort(np.diff(times))[(len(times) - 2) // 2] for period in periodic)
        start = dt.datetime.fromisoformat(origin) - dt.timedelta(float(lead) * DAYS[data["unit"]])
        times, origin = times + lead, start.isoformat().removesuffix("T00:00:00")
    problem = estimation.Problem(model, observe=observe, times=times, data=frame, **scenario.problem)
    scenario.subject = problem
    scenario.calendar = {"origin": origin, "unit": data["unit"]} if isinstance(origin, str) else {}
    result = estimation.fit(problem, method, strict=False)
    clock = {"t": f"{data['unit']} since {origin}"} if isinstance(origin, str) else {}
    return dataclasses.replace(
        result, warnings=(*frame.attrs["warnings"], *result.warnings), labels={**result.labels, **clock}
    )


def _method(section: dict[str, Any]) -> Method:
    name = choice("method.name", "method", section["name"], ["auto", *METHODS])
    if name == "auto":
        # Only the general form is a program that can be exported.
        general = section["solver"] or section["options"] or OBSERVER.get()
        name = estimation.SingleShooting.name if general else estimation.LevenbergMarquardt.name
    given = {key: section[key] for key in (*_OWN, *SOLVER_KEYS) if section[key] not in (None, {})}
    if name == estimation.SingleShooting.name:
        given = {key: given[key] for key in _OWN if key in given}
        given["solver"] = solver_of(section | {"solver": section["solver"] or "ipopt"})
    for key in given:
        if not hasattr(METHODS[name], key):
            hint = "; a solver needs the method single-shooting" if key in ("solver", "options") else ""
            raise InputError(f"method.{key}", f"{name} has no such setting{hint}.")
    return METHODS[name](**{key: section[key] for key in _SHARED}, **given)


def answer(record: Record) -> str:
    results = record.results
    found, states = [], results.get("handover", {}).get("end", {}).get("state", {})
    for name, value in results["estimates"].items():
        if isinstance(value, list):
            found.append(f"{name} from {number(value[0], 3)} at first to {number(value[-1], 3)} at last")
        else:
            low, high = (number(end, 3) for end in results["intervals"].get(name, (None, None)))
            found.append(f"{'an initial ' * (name in states)}{name} = {number(value, 4)} ({low} to {high})")
    return f"The {results['points']} values give {listed(found)}. Intervals are at {_percent(record)}."


def summary(record: Record) -> list[str]:
    results = record.results
    loss, squares = number(results["objective"], 7), number(results["sum_of_squares"], 7)
    lines, constants, curves = [f"loss {loss}, sum of squares {squares}, over {results['points']} points"], [], []
    for name, value in results["estimates"].items():
        if isinstance(value, list):
            curves.append([name, value[0], value[-1], min(value), max(value), results["smoothing"][name]])
        else:
            low, high = results["intervals"].get(name, (None, None))
            error = number(results["standard_errors"].get(name), 3)
            constants.append([name, value, error, f"{number(low, 4)} to {number(high, 4)}".replace("- to -", "-")])
    if constants:
        lines += [
            "",
            *columns(["", "estimate", "standard error", f"{_percent(record)} interval"], constants, named=True),
        ]
    if curves:
        lines += ["", *columns(["curve", "first", "last", "least", "most", "smoothing"], curves, 4, named=True)]
    lines += [f"dispersion of {name}: k = {number(k, 4)}" for name, k in results.get("dispersion", {}).items()]
    for name, score in results.get("holdout", {}).items():
        rows = [[method, error, score["mape"][method]] for method, error in score["mae"].items()]
        lines += ["", f"{name}: {score['points']} values held out, {score['covered']:.0%} within their intervals"]
        lines += columns(["forecast", "mean absolute error", "in %"], rows, 3)
    if ahead := results.get("forecast"):
        rows = [
            [name, dated(record.calendar, series["t"][-1]), *(series[key][-1] for key in ("predicted", "low", "high"))]
            for name, series in ahead.items()
        ]
        lines += ["", *columns(["forecast", "at t", "value", "low", "high"], rows, 4)]
    return lines


def _percent(record: Record) -> str:
    return f"{100 * record.results['confidence']:g}%"


def _groups(tidy: Table, key: str) -> dict[str, Table]:
    arrays = {name: np.array(column) for name, column in tidy.items()}
    names = list(dict.fromkeys(tidy[key]))[:_PANELS]
    return {name: {column: values[arrays[key] == name] for column, values in arrays.items()} for name in names}


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    tables, labels = record.tables, record.labels
    if "fit" in tables:
        yield "fit", _fit_figure(record)
        yield "residuals", _residuals_figure(record)
    if "curves" in tables:
        curves = _groups(tables["curves"], "name")
        figure, grid = panels(len(curves))
        for axes, (name, rows) in zip(grid, curves.items(), strict=True):
            handles = _banded(axes, rows["t"], rows["estimate"], rows["low"], rows["high"])
            axes.set(title=described(name, labels), xlabel=labels.get("t", "time"), ylabel=name[:30])
        legend(figure, handles, ["estimate", f"{_percent(record)} interval"], loc="outside upper center", ncols=2)
        yield "curves", figure
    if "trajectory" in tables:
        states = list(record.results["handover"]["end"]["state"])
        yield (
            "states",
            course({"": tables["trajectory"]}, states, labels, together=True, events=record.results.get("events", ())),
        )
    if "training" in tables:
        figure, grid = panels(2)
        for axes, name in zip(grid, ("objective", "rmse"), strict=True):
            axes.plot(tables["training"]["step"], tables["training"][name])
            log_axis(axes)
            axes.set(xlabel="training step", ylabel=name)
        yield "training", figure


def _banded(axes: Any, t: Any, middle: Any, low: Any, high: Any) -> list[Any]:
    """A line in its band. A very wide band runs off the panel, so that the line stays readable."""
    reach = 3 * (np.abs(np.nan_to_num(middle)).max() or 1.0)
    ends = np.clip([low, high], -2 * reach, 2 * reach)
    band = axes.fill_between(t, *ends, color=COLOURS[0], alpha=0.2, linewidth=0)
    if (np.abs(ends) > reach).any():
        axes.set_ylim(np.clip(axes.get_ylim(), -reach, reach))
    return [axes.plot(t, middle, color=COLOURS[0])[0], band]


def _dots(axes: Any, rows: Table, column: str) -> dict[str, Any]:
    size, entries = 4.5 if len(rows["t"]) < 100 else 2.5, {}
    for part, label, marker, colour in (
        ("fitted", "data", "o", "#222222"),
        ("held out", "held-out data", "s", COLOURS[1]),
    ):
        if (mine := rows["part"] == part).any():
            entries[label] = axes.plot(rows["t"][mine], rows[column][mine], marker, color=colour, markersize=size)[0]
    return entries


def _fit_figure(record: Record) -> Any:
    series, labels, entries = _groups(record.tables["fit"], "series"), record.labels, dict[str, Any]()
    figure, grid = panels(len(series))
    model = "model" if record.status == "verified" else f"last iterate ({record.status})"
    for axes, (name, rows) in zip(grid, series.items(), strict=True):
        drawn = _banded(axes, rows["t"], rows["predicted"], rows["low"], rows["high"])
        entries |= _dots(axes, rows, "observed")
        entries |= {model: drawn[0], f"{_percent(record)} interval for an observation": drawn[1]}
        if (rows["part"] != "fitted").any():
            end = rows["t"][rows["part"] == "fitted"].max()
            entries["end of the fit"] = axes.axvline(end, color="#555555", linestyle=":", linewidth=1.2)
        axes.set(title=described(name, labels), xlabel=labels.get("t", "time"), ylabel=name[:30])
    legend(figure, list(entries.values()), list(entries), loc="outside upper center", ncols=3)
    return figure


def _residuals_figure(record: Record) -> Any:
    series, labels = _groups(record.tables["fit"], "series"), record.labels
    figure, grid = panels(len(series))
    entries: dict[str, Any] = {}
    for axes, (name, rows) in zip(grid, series.items(), strict=True):
        axes.axhline(0, color="#555555", linewidth=1)
        entries |= _dots(axes, rows, "standardised")
        entries["two standard deviations"] = axes.axhspan(-2, 2, color=COLOURS[0], alpha=0.1, linewidth=0)
        axes.set(title=described(name, labels), xlabel=labels.get("t", "time"), ylabel="(data - model) / noise")
    legend(figure, list(entries.values()), list(entries), loc="outside upper center", ncols=3)
    return figure
