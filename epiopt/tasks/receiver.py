"""The task `receiver`: the beliefs nearest to Bayes' that keep distortion within a budget."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..equilibria import signaling
from ..output.figures import panels
from ..output.terminal import columns, number
from ..record import Record
from ..scenario.reading import Scenario
from . import REQUIRED, Schema
from ._reports import matrix_lines, method_keys, settings_of, shade

SCHEMA = Schema(
    problem=dict.fromkeys(("prior", "strategy", "distortion", "budget"), REQUIRED) | {"reference": "bayes"},
    method=method_keys("nlp", 1e-7),
    model=False,
    parameters=False,
    initial=False,
)


def run(scenario: Scenario, previous: Any = None) -> signaling.Beliefs:
    return signaling.receiver(**scenario.problem, **settings_of(scenario, "nlp"))


def answer(record: Record) -> str:
    results = record.results
    far, distortion = (number(results[name], 4) for name in ("objective", "distortion"))
    return (
        f"The nearest beliefs within the budget diverge by {far} from the reference, with a distortion of {distortion}."
    )


def summary(record: Record) -> list[str]:
    names = "case", "multiplier", "objective", "distortion", "least_distortion"
    headline = columns(names, [[record.results[name] for name in names]])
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
