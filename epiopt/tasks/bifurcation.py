"""The task `bifurcation`: how steady states and cycles change with one parameter or two."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria.continuation import Diagram, bifurcation
from ..models.bounds import Bounds
from ..models.errors import counted
from ..models.typesetting.lines import Line, bounded
from ..output.figures import described, panels
from ..output.terminal import listed, number
from ..record import Record
from ..scenario.reading import Scenario
from ..scenario.sections import build_model
from . import REQUIRED, Schema
from ._diagrams import MEANINGS, add_legend, branches_figure, draw_plane, place_of, point_lines, settings

SCHEMA = Schema(
    problem={"vary": REQUIRED, "second": None, "cycles": False},
    method={"name": "pseudo-arclength", "solver": "newton", "tolerance": 1e-8, "seed": 0}
    | {"step": 0.04, "steps": 2000, "switch": True},
)


def run(scenario: Scenario, previous: Any = None) -> Diagram:
    return bifurcation(build_model(scenario), **scenario.problem, **settings(scenario.method, "pseudo-arclength"))


def asked(scenario: Scenario) -> Iterator[Line]:
    problem = scenario.problem | {"second": scenario.problem["second"] or {}}
    for k, (name, source) in enumerate(problem["vary"].items()):
        bounds = Bounds.read("problem.vary", source)
        yield Line(
            "follow" * (k == 0),
            bounded(name, bounds.min, bounds.max),
            "the steady states and their stability, as this varies",
        )
    for k, (name, source) in enumerate(problem["second"].items()):
        bounds = Bounds.read("problem.second", source)
        yield Line("and" * (k == 0), bounded(name, bounds.min, bounds.max), "the bifurcations, as this varies too")


def answer(record: Record) -> str:
    varied, found = listed(record.results["parameters"]), counted(len(record.results["points"]), "bifurcation")
    places = [f"{MEANINGS[p['type']]} at {_place(p, record)}" for p in record.results["points"]]
    return f"The curves that were followed in {varied} have {found}{': ' * bool(places)}{listed(places, 5)}."


def _place(point: dict[str, Any], record: Record) -> str:
    names = record.results["parameters"]
    values = number(place_of(point, names, record), 4)
    return f"({values})" if names[1:] else f"{names[0]} = {values}"


def summary(record: Record) -> list[str]:
    results = record.results
    lines = point_lines(record, results["parameters"])
    return lines + [f"{total} is conserved." for total in results["conserved"]]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    first, *second = record.results["parameters"]
    if "curves" in record.tables:
        figure, (axes,) = panels(size=(7, 4.8))
        entries = draw_plane(axes, record.tables["curves"], first, second[0])
        axes.set(xlabel=described(first, record.labels), ylabel=described(second[0], record.labels))
        yield "plane", add_legend(figure, entries)
    states = record.results["states"]
    yield "branches", branches_figure(record, first, states)
    others = [name for name in record.tables["branches"] if name[0] != "(" and name not in (first, *second, *states)]
    if others:
        yield "outputs", branches_figure(record, first, others)
