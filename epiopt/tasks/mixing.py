"""The task `mixing`: how often the partly compliant claim full compliance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria import signaling
from ..equilibria.complementarity.problem import SIGNS
from ..models.typesetting.lines import Line
from ..output.figures import line, panels
from ..output.terminal import number
from ..record import Record
from ..scenario.reading import Scenario
from . import REQUIRED, Schema
from ._reports import PRIOR, given, model_of
from .complementarity import METHOD, method_of

SCHEMA = Schema(problem=dict.fromkeys(("prior", "Rc0", "slope"), REQUIRED), method=METHOD)


def run(scenario: Scenario, previous: Any = None) -> signaling.Mixing:
    return signaling.mixing(model_of(scenario), **scenario.problem, method=method_of(scenario.method), strict=False)


def asked(scenario: Scenario) -> Iterator[Line]:
    meaning = "the chance that a person of status 01 or 10 claims 00"
    yield Line("find", ["0", "<=", "alpha", "<=", "1", "_|_", "F"], meaning)
    yield Line("", (), SIGNS)
    misread = "lam1*alpha*(1 - alpha*p_01/(p_00 + p_11 + alpha*(p_01 + p_10)))"
    reward = "Im*exp(-a*(Rc0 + slope*alpha))"
    yield Line("where", ["F", "=", f"{misread} - {reward}"], "the cost of being misread less the reward for lying")
    R = {"Rc0": "the reproduction number at alpha = 0", "slope": "how fast it rises with alpha"}
    yield from given(scenario, {"prior": f"p, {PRIOR}"} | R)


def answer(record: Record) -> str:
    results = record.results
    return f"In equilibrium, the partly compliant claim full compliance with probability {number(results['alpha'], 4)}."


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
