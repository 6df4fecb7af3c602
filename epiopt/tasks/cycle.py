"""The task `cycle`: the oscillation on which a model settles."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria.continuation import Cycle, cycle
from ..models.bounds import Bounds
from ..models.typesetting.lines import Line, bounded
from ..output.figures import course, described, panels
from ..output.terminal import columns, number
from ..record import Record
from ..scenario.reading import Scenario
from ..scenario.sections import build_model
from . import Schema
from ._diagrams import BLUE, add_legend, branches_figure, draw_flow, point_lines, settings

SCHEMA = Schema(
    problem={"vary": None, "period": None},
    method={"name": "collocation", "solver": "newton", "tolerance": 1e-7, "seed": 0, "step": 0.04, "steps": 2000},
)


def run(scenario: Scenario, previous: Any = None) -> Cycle:
    return cycle(build_model(scenario), **scenario.problem, **settings(scenario.method, "collocation"))


def asked(scenario: Scenario) -> Iterator[Line]:
    yield Line("find", (), "the stable periodic orbit that the model approaches from its initial state")
    for name, source in (scenario.problem["vary"] or {}).items():
        bounds = Bounds.read("problem.vary", source)
        own = f", from {number(scenario.parameters.get(name))}"
        yield Line("follow", bounded(name, bounds.min, bounds.max), f"that orbit, as this varies{own}")


def answer(record: Record) -> str:
    results = record.results
    return f"The model settles on a cycle with a period of {number(results['period'], 5)}."


def summary(record: Record) -> list[str]:
    results = record.results
    if "period" not in results:
        return []
    rows = [[name, least, results["maximum"][name]] for name, least in results["minimum"].items()]
    lines = [f"period {number(results['period'], 8)}, largest multiplier {number(results['multiplier'])}"]
    lines += ["That Floquet multiplier is the factor by which a small disturbance shrinks in each period.", ""]
    lines += columns(["over a cycle", "least", "greatest"], rows, named=True)
    if "cycles" in record.tables:
        lines += ["", *point_lines(record, list(record.tables["cycles"])[1:2])]
    return lines


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    if "orbit" not in record.tables:
        return
    orbit, states, flow = record.tables["orbit"], record.results["states"], record.tables.get("portrait")
    yield "cycle", course({"": orbit}, states, record.labels)
    if len(states) < 2:
        return
    x, y = list(flow or states)[:2]
    figure, (axes,) = panels(size=(7, 4.6))
    entries = draw_flow(axes, flow) if flow else {}
    entries["cycle"] = axes.plot(orbit[x], orbit[y], color=BLUE, linewidth=2)[0]
    axes.set(xlabel=described(x, record.labels), ylabel=described(y, record.labels))
    yield "portrait", add_legend(figure, entries)
    if "cycles" in record.tables:
        yield "branch", branches_figure(record, list(record.tables["cycles"])[1], states)
