"""The task `receiver`: the beliefs nearest to Bayes' that keep distortion within a budget."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..equilibria import signaling
from ..models.typesetting.lines import Line
from ..output.figures import panels
from ..output.terminal import columns, number
from ..record import Record
from ..scenario.reading import Scenario
from . import REQUIRED, Schema
from ._reports import given, matrix_lines, method_keys, settings_of, shade

SCHEMA = Schema(
    problem=dict.fromkeys(("prior", "strategy", "distortion", "budget"), REQUIRED) | {"reference": "bayes"},
    method=method_keys("nlp", 1e-7),
    model=False,
    parameters=False,
    initial=False,
)


def run(scenario: Scenario, previous: Any = None) -> signaling.Beliefs:
    return signaling.receiver(**scenario.problem, **settings_of(scenario, "nlp"))


def asked(scenario: Scenario) -> Iterator[Line]:
    divergence = "over the types c and messages m: the expected Kullback-Leibler divergence from the reference r"
    yield Line("minimise", ["∑", "s_m*q_c_m*log(q_c_m/r_c_m)"], divergence)
    yield Line("over", ["q_c_m >= 0"], "the belief in type c after message m; each message's beliefs sum to 1")
    yield Line("subject to", ["∑", "s_m*q_c_m*distortion_c", "<=", "budget"])
    yield Line("where", ["s_m"], "the share of people who send message m")
    meanings = {
        "prior": "the share of each type",
        "strategy": "for each type, the chance of each message",
        "distortion": "the cost of believing in each type",
        "budget": "the most expected distortion",
        "reference": "where r comes from",
    }
    yield from given(scenario, meanings)


def answer(record: Record) -> str:
    results = record.results
    far, distortion = (number(results[name], 4) for name in ("objective", "distortion"))
    return (
        f"The nearest beliefs within the budget diverge by {far} from the reference, with a distortion of {distortion}."
    )


def summary(record: Record) -> list[str]:
    names = "case", "multiplier", "objective", "distortion", "least_distortion"
    headline = columns([name.replace("_", " ") for name in names], [[record.results[name] for name in names]])
    return [*headline, "", *matrix_lines("belief in type", record.results["beliefs"])]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    beliefs = np.array(record.results["beliefs"], float)
    reference = np.reshape(record.tables["beliefs"]["reference"], beliefs.shape)
    figure, grid = panels(2, size=(4.4, 3.4))
    top = np.nanmax([reference, beliefs])
    shade(grid[0], reference, "Reference beliefs", False, top)
    title = "Beliefs of least distortion" if record.status == "infeasible" else "Beliefs within the budget"
    figure.colorbar(shade(grid[1], beliefs, title, False, top), ax=grid, label="chance of the type, given the message")
    yield "beliefs", figure
