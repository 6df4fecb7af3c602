"""The task `complementarity`: a mixed complementarity problem, or a program with such constraints."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ..equilibria import complementarity
from ..models.errors import counted
from ..output.figures import COLOURS, legend, panels
from ..output.terminal import assignments, columns, number
from ..record import Record
from ..scenario.reading import Scenario
from . import REQUIRED, SOLVER_KEYS, Schema, solver_of

METHOD = {"name": "auto", "tolerance": 1e-9, "starts": 20, "seed": 0} | SOLVER_KEYS
SCHEMA = Schema(
    problem={
        "variables": REQUIRED,
        "conditions": REQUIRED,
        "definitions": {},
        "all": False,
        "minimize": None,
        "constraints": [],
    },
    method=METHOD,
    model=False,
)


def method_of(section: Mapping[str, Any]) -> complementarity.Method:
    return complementarity.Method(
        section["name"], solver_of(section), section["tolerance"], section["starts"], section["seed"]
    )


def run(scenario: Scenario, previous: Any = None) -> complementarity.Solutions:
    asked = dict(scenario.problem)
    every = asked.pop("all")
    problem = scenario.subject = complementarity.Problem(
        **asked, parameters=scenario.parameters, initial=scenario.initial
    )
    return complementarity.solve(problem, method_of(scenario.method), all=every, warm=previous, strict=False)


def listing(points: list[dict[str, Any]], word: str) -> list[str]:
    """A column for each of the first few points."""
    shown = points[:6]
    header = ["", *(f"{word} {k}" + " (end of a continuum)" * bool(p.get("continuum")) for k, p in enumerate(shown, 1))]
    rows = [[name, *(point[name] for point in shown)] for name in (shown[0] if shown else ()) if name != "continuum"]
    return (columns(header, rows, 10, named=True) if shown else []) + [f"... and {len(points) - 6} more"] * (
        len(points) > 6
    )


def bars(points: list[dict[str, Any]], word: str, labels: Mapping[str, str]) -> Iterator[tuple[str, Any]]:
    if not points:
        return
    shown, names = points[: len(COLOURS)], [name for name in points[0] if name != "continuum"][:30]
    figure, (axes,) = panels(size=(7, 0.12 * len(names) * (1 + len(shown))))
    height = 0.8 / len(shown)
    groups = [
        axes.barh([j + (k + 0.5) * height - 0.4 for j in range(len(names))], [point[n] for n in names], 0.9 * height)
        for k, point in enumerate(shown)
    ]
    for group in groups:
        axes.bar_label(group, fmt="%.4g", padding=3, fontsize=8)
    axes.set_yticks(range(len(names)), [f"{labels[n]}, {n}" if n in labels else n[:40] for n in names])
    axes.set(xlabel="value", ylim=(len(names) - 0.5, -0.5))
    axes.margins(x=0.12)
    axes.grid(False, axis="y")
    legend(figure, groups, [f"{word} {k + 1}" for k in range(len(shown))], loc="outside upper center", ncols=4)
    yield "solutions", figure


def answer(record: Record) -> str:
    results = record.results
    if not (found := results["solutions"]):
        return "There is no solution."
    first = assignments({name: x for name, x in found[0].items() if name != "continuum"})
    if results.get("objective") is not None:
        return f"The least objective found is {number(results['objective'], 5)}, at {first}."
    return f"The search found {counted(len(found), 'solution')}, {'the first ' * (len(found) > 1)}with {first}."


def summary(record: Record) -> list[str]:
    objective = record.results["objective"]
    return [f"objective {number(objective, 10)}", ""] * (objective is not None) + listing(
        record.results["solutions"], "solution"
    )


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    return bars(record.results["solutions"], "solution", record.labels)
