"""The task `simulate`: follow a model over time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from .. import ocp
from ..models.errors import InputError, choice
from ..models.simulation import Simulation, simulate
from ..models.typesetting.lines import Line
from ..ocp.control.wording import law_lines
from ..output.calendar import dated, when
from ..output.figures import course
from ..output.groups import many, state_maps, state_stems, total_labels, total_lines
from ..output.terminal import assignments, columns, listed, number
from ..record import Record
from ..scenario.reading import Scenario
from ..scenario.sections import build_model, uncertainty_of
from . import REQUIRED, SOLVER_KEYS, Schema, solver_of
from ._uncertain import bands_figure, quantile_lines

_LEVEL = 1e-6  # what ends so near its peak has only levelled off
_LISTED = 16  # states, beyond which only their totals are

SCHEMA = Schema(
    problem={"horizon": REQUIRED},
    method={"name": "lsoda", "solver": None, "tolerance": 1e-6, "seed": None, "draws": None},
    uncertainty=True,
)


def run(scenario: Scenario, previous: Any = None) -> Simulation:
    choice("method.name", "method", scenario.method["name"], ["lsoda"])
    if scenario.method["solver"] is not None:
        solver_of(SOLVER_KEYS | {"solver": scenario.method["solver"]})  # A misspelt name is the likelier slip.
        raise InputError(
            "method.solver",
            f"a simulation uses no solver, so {scenario.method['solver']!r} has no effect; leave it out.",
        )
    model, method, horizon = build_model(scenario), scenario.method, scenario.problem["horizon"]
    if (uncertainty := uncertainty_of(scenario)) is None:
        return simulate(model, horizon, tolerance=method["tolerance"], strict=False)
    scenario.laws = uncertainty
    options = {"draws": method["draws"], "seed": method["seed"] or 0, "tolerance": method["tolerance"]}
    return ocp.simulate(model, horizon, uncertainty, **options, executor=scenario.executor, strict=False)


def asked(scenario: Scenario) -> Iterator[Line]:
    yield Line("simulate", ["0", "<=", "t", "<=", str(scenario.problem["horizon"])])
    if scenario.laws is not None:
        yield from law_lines(scenario.laws)


def answer(record: Record) -> str:
    results, times = record.results, record.tables["trajectory"]["t"]
    shown = results["totals"] if len(results.get("groups", ())) > 1 else results
    inner = {
        name: peak
        for name, peak in shown["peak"].items()
        if times[0] < peak["time"] and not math.isclose(peak["value"], shown["final"][name], rel_tol=_LEVEL)
    }
    peaks = [f"{name} peaks at {number(p['value'], 4)} {when(record.calendar, p['time'])}" for name, p in inner.items()]
    opening = "At the mean parameters, " if "quantiles" in results else "In this run, "
    end = f"ends {when(record.calendar, times[-1])} with {assignments(shown['final'])}."
    return f"{opening}{listed(peaks[:2])}. It {end}" if peaks else f"{opening}the model {end}"


def summary(record: Record) -> list[str]:
    results = record.results
    peaks = {name: results["peak"][name] for name in results["states"]}
    rows = [[n, results["final"][n], peak["value"], dated(record.calendar, peak["time"])] for n, peak in peaks.items()]
    lines = [] if many(record) else columns(["state", "final", "peak", "at t"], rows, named=True)
    if len(results.get("groups", ())) > 1:
        lines = total_lines(record) if len(rows) > _LISTED or not lines else [*lines, "", *total_lines(record)]
    if "quantiles" in results:
        lines = ["At the mean parameters:", *lines, "", "Over the draws:", *quantile_lines(record)]
    if "events" not in results:
        return lines
    fired = [[event["name"], dated(record.calendar, event["time"])] for event in results["events"]]
    return [*lines, "", *(columns(["event", "at t"], fired) if fired else ["No event fired."])]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    table, states = record.tables["trajectory"], record.results["states"]
    events = record.results.get("events", ())
    if "bands" in record.tables:
        yield "bands", bands_figure(record)
    if not many(record):
        yield "states", course({"": table}, states, record.labels, together=True, events=events)
        if outputs := [name for name in record.results["final"] if name not in states]:
            yield "outputs", course({"": table}, outputs, record.labels)
    if len(record.results.get("groups", ())) > 1:
        stems, totals = state_stems(record), {"": record.tables["totals"]}
        labels = total_labels(record, record.results["totals"]["final"])
        yield "states" if many(record) else "totals", course(totals, stems, labels, together=True, events=events)
        yield "groups", state_maps(record, table)
        if many(record) and (outputs := [name for name in record.results["totals"]["final"] if name not in stems]):
            yield "outputs", course(totals, outputs, labels)
