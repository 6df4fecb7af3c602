"""The task `static-signal`: the signal whose stationary equilibrium has the least infection."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..equilibria import persuasion
from ..models.bounds import Bounds
from ..models.typesetting.lines import Line, bounded
from ..output.figures import COLOURS, described, panels
from ..output.terminal import assignments, columns, number
from ..record import Record
from ..scenario.reading import Scenario
from ..scenario.sections import build_model
from . import Schema
from .complementarity import METHOD, method_of
from .sne import assumed, conditions

SCHEMA = Schema(problem={"design": {"mu_S": [0, 1]}}, method=METHOD)


def run(scenario: Scenario, previous: Any = None) -> persuasion.StaticSignal:
    model, method = build_model(scenario, default="sis-persuasion"), method_of(scenario.method)
    return persuasion.static_signal(model, scenario.problem["design"], method, strict=False)


def asked(scenario: Scenario) -> Iterator[Line]:
    problem = scenario.problem
    yield Line("minimise", ["y"], "the infected share")
    for k, (name, source) in enumerate(problem["design"].items()):
        bounds = Bounds.read("problem.design", source)
        yield Line("over" * (k == 0), bounded(name, bounds.min, bounds.max), "")
    yield from conditions("in")


def answer(record: Record) -> str:
    design, share = assignments(record.results["design"]), number(record.results["objective"], 4)
    return f"The best fixed signal, {design}, leaves an infected share of {share}."


def summary(record: Record) -> list[str]:
    values = record.results["design"] | record.results["equilibrium"]
    return [
        *columns(["", "value"], list(values.items()), 10, named=True),
        "",
        *assumed(record),
    ]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    design, scan, labels = record.results["design"], record.tables["scan"], record.labels
    names, prevalence = list(design), "infected share y in equilibrium"
    figure, (axes,) = panels(size=(7, 4.2))
    if len(names) == 1:
        axes.plot(scan[names[0]], scan["y"], label="equilibrium")
        best, height = (design[names[0]], record.results["objective"]), prevalence
    else:
        grids = [np.reshape(scan[name], (round(len(scan["y"]) ** 0.5), -1)) for name in (*names, "y")]
        figure.colorbar(axes.pcolormesh(*grids, shading="nearest"), label=prevalence)
        best, height = (design[names[0]], design[names[1]]), described(names[1], labels)
    axes.plot(*best, "o", color=COLOURS[1], markeredgecolor="white", markersize=9, clip_on=False, label="best signal")
    axes.set(xlabel=described(names[0], labels), ylabel=height)
    figure.legend(loc="outside upper center", ncols=2)
    yield "design", figure
