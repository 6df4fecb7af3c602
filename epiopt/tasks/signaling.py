"""The task `signaling`: softmax senders and their receiver in equilibrium."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria import signaling
from ..equilibria.signaling.senders import STATUSES
from ..output.terminal import number
from ..record import Record
from ..scenario.reading import Scenario
from . import REQUIRED, Schema
from ._reports import BITS_NOTE, game_figure, matrix_lines, method_keys, model_of, settings_of

SCHEMA = Schema(
    problem={"prior": REQUIRED, "distortion": [0, 0, 0, 0], "R": REQUIRED}, method=method_keys("damped-replies", 1e-9)
)


def run(scenario: Scenario, previous: Any = None) -> signaling.Equilibrium:
    return signaling.equilibrium(model_of(scenario), **scenario.problem, **settings_of(scenario, "damped-replies"))


def answer(record: Record) -> str:
    results = record.results
    return f"In the equilibrium reached, the overall deception is {number(results['deception']['overall'], 4)}."


def summary(record: Record) -> list[str]:
    results = record.results
    return [
        *matrix_lines("strategy of status", results["strategy"], STATUSES),
        "",
        *matrix_lines("belief in status  ", results["beliefs"], STATUSES),
        "",
        BITS_NOTE,
        "deception: " + ", ".join(f"{name} {number(value)}" for name, value in results["deception"].items()),
    ]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    yield "equilibrium", game_figure(record.results["strategy"], record.results["beliefs"])
