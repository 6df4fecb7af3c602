"""The task `steady-states`: where a model can rest, and whether it stays there."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..equilibria.continuation import SteadyStates, steady_states
from ..models.errors import counted
from ..models.typesetting.lines import Line
from ..output.figures import described, panels
from ..output.terminal import columns
from ..record import Record
from ..scenario.reading import Scenario
from ..scenario.sections import build_model
from . import Schema
from ._diagrams import BLUE, add_legend, draw_flow, settings

SCHEMA = Schema(method={"name": "multistart", "solver": "newton", "starts": 800, "tolerance": 1e-9, "seed": 0})


def run(scenario: Scenario, previous: Any = None) -> SteadyStates:
    return steady_states(build_model(scenario), **settings(scenario.method, "multistart"))


def asked(scenario: Scenario) -> Iterator[Line]:
    yield Line(
        "find", (), "the states within the model's ranges at which every derivative is zero, and their stability"
    )


def answer(record: Record) -> str:
    found = record.results["equilibria"]
    stable = counted(sum(entry["stability"] == "stable" for entry in found), "stable one")
    sentence = f"The search found {counted(len(found), 'steady state')}, with {stable} among them."
    if not (continua := record.results["continua"]):
        return sentence
    count = sum(continuum["attracting"] for continuum in continua)
    pull = f"{count} attract{'s' * (count == 1)}, at least in part" if count else "none attracts"
    whole = counted(len(continua), "continuum", "continua")
    return f"{sentence} Some are the ends of {whole} of steady states, of which {pull}."


def summary(record: Record) -> list[str]:
    results = record.results
    if not (found := results["equilibria"]):
        return []
    names = list(found[0]["state"])[:8]
    verdicts = ["end of a continuum" if e["continuum"] else e["stability"] for e in found]
    rows = [
        [k, *(round(e["state"][name], 10) for name in names), e["eigenvalues"][0]["real"], verdicts[k]]
        for k, e in enumerate(found)
    ]
    lines = columns(["", *names, "growth rate", ""], rows, most=30)
    lines += ["", "The growth rate is the largest real part of an eigenvalue; below 0, small disturbances fade."]
    for continuum in results["continua"]:
        pull = "attracts, at least in part" if continuum["attracting"] else "does not attract"
        lines.append(f"The continuum between {' and '.join(map(str, continuum['ends']))} {pull}.")
    return lines + [f"{total} is conserved." for total in results["conserved"]]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    found, flow = record.results["equilibria"], record.tables.get("portrait")
    if not found:
        return
    names = list(flow or found[0]["state"])[:2]
    figure, (axes,) = panels(size=(7, 4.6))
    entries = draw_flow(axes, flow) if flow else {}
    places = np.array([[e["state"][names[0]], e["state"][names[1]] if names[1:] else 0] for e in found])
    for continuum in record.results["continua"]:
        entries["continuum, end to end"] = axes.plot(*places[continuum["ends"]].T, color=BLUE, linewidth=3, alpha=0.5)[
            0
        ]
    numbers: dict[tuple[float, ...], list[str]] = {}
    for k, (entry, place) in enumerate(zip(found, places, strict=True)):
        label = "end of a continuum" if entry["continuum"] else entry["stability"]
        face = {"stable": "black", "unstable": "white"}.get(label, "#999999")
        marker = "s" if entry["continuum"] else "o"
        entries[label] = axes.plot(*place, marker, color="black", markerfacecolor=face, clip_on=False, zorder=5)[0]
        numbers.setdefault(tuple(np.round(place / (np.ptp(places, axis=0) + 1e-300) * 40)), []).append(str(k))
    for group in numbers.values():
        axes.annotate(", ".join(group), places[int(group[0])], xytext=(6, 6), textcoords="offset points")
    axes.set(xlabel=described(names[0], record.labels), ylabel=described(names[1], record.labels) if names[1:] else "")
    axes.set_title("Numbered as in the table of steady states")
    yield "steady-states", add_legend(figure, entries)
