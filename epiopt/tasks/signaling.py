"""The task `signaling`: softmax senders and their receiver in equilibrium."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria import signaling
from ..equilibria.signaling.senders import STATUSES
from ..models.typesetting.lines import Line
from ..output.terminal import number
from ..record import Record
from ..scenario.reading import Scenario
from . import REQUIRED, Schema
from ._reports import BITS_NOTE, PRIOR, game_figure, given, matrix_lines, method_keys, model_of, settings_of

SCHEMA = Schema(
    problem={"prior": REQUIRED, "distortion": [0, 0, 0, 0], "R": REQUIRED}, method=method_keys("damped-replies", 1e-9)
)


def run(scenario: Scenario, previous: Any = None) -> signaling.Equilibrium:
    return signaling.equilibrium(model_of(scenario), **scenario.problem, **settings_of(scenario, "damped-replies"))


def asked(scenario: Scenario) -> Iterator[Line]:
    softmax = "a sender of status c sends message m with a chance in proportion to this; only a 1 can be misreported"
    yield Line("find", (), "a strategy and beliefs, each of which is the reply to the other")
    yield Line("senders", ["exp(rationality*(reward*exp(-a*R) + lam1*q_c_m))"], softmax)
    yield Line("", ["reward"], "Iv for a false claim of vaccination, plus Im for a false claim of mask use")
    gibbs = "the belief q in status c after message m is in proportion to this, where B is that of Bayes' rule"
    yield Line("receiver", ["B_c_m*exp(-lam2*distortion_c)"], gibbs)
    meanings = {"prior": PRIOR, "distortion": "the cost of believing in each status", "R": "the reproduction number"}
    yield from given(scenario, meanings)


def answer(record: Record) -> str:
    results = record.results
    return (
        f"In the equilibrium reached, the share who lie or keep silent is {number(results['deception']['overall'], 4)}."
    )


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
