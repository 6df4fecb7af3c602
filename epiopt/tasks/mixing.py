"""The task `mixing`: how often the partly compliant claim full compliance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria import signaling
from ..output.figures import line, panels
from ..output.terminal import number
from ..record import Record
from ..scenario.reading import Scenario
from . import REQUIRED, Schema
from ._reports import model_of
from .complementarity import METHOD, method_of

SCHEMA = Schema(problem=dict.fromkeys(("prior", "Rc0", "slope"), REQUIRED), method=METHOD)


def run(scenario: Scenario, previous: Any = None) -> signaling.Mixing:
    return signaling.mixing(model_of(scenario), **scenario.problem, method=method_of(scenario.method), strict=False)


def answer(record: Record) -> str:
    results = record.results
    return f"In equilibrium, senders mix with probability {number(results['alpha'], 4)}."


def summary(record: Record) -> list[str]:
    results = record.results
    return [
        f"alpha = {number(results['alpha'])}; the paper's approximation gives {number(results['approximation'])}",
        f"0 < alpha < 1 for lam1 in ({number(results['exact_interval'])}); "
        f"the paper says ({number(results['paper_interval'])})",
    ]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    figure, (axes,) = panels()
    table = record.tables["balance"]
    axes.axhline(0, color="#555555", linewidth=0.9)
    axes.plot(table["alpha"], table["F"], label="F", **line(0))
    for k, (key, name) in enumerate({"alpha": "equilibrium", "approximation": "the paper's approximation"}.items(), 1):
        if (value := record.results[key]) is not None and value <= 1.5:
            axes.axvline(value, label=f"{name}, {value:.4f}", **line(k))
    axes.set(xlabel="alpha: chance of claiming full compliance", ylabel="F: cost of being misread less reward")
    axes.legend()
    yield "balance", figure
