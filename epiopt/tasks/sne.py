"""The task `sne`: every stationary Nash equilibrium of the persuasion game."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria import persuasion
from ..equilibria.complementarity.problem import SIGNS
from ..equilibria.persuasion.stationary import BALANCE
from ..models.errors import counted
from ..models.typesetting.lines import Line
from ..output.terminal import listed, number
from ..record import Record
from ..scenario.reading import Scenario
from ..scenario.sections import build_model
from . import Schema
from .complementarity import METHOD, bars, listing, method_of

SCHEMA = Schema(method=METHOD)
_ASSUMPTIONS = {
    "A1": "it asks for mu_I = 1, C_P < C_U and gamma < alpha*beta_P",
    "A2": "it asks for C_P > (1 - alpha)*L*(beta_U - gamma)",
}
_LIMITS = {
    "mu_min": "Nobody protects themselves if mu_S is below mu_min = {}.",
    "mu_max": 'All who are shown "I" protect themselves if mu_S is above mu_max = {}.',
}


def run(scenario: Scenario, previous: Any = None) -> persuasion.Equilibria:
    method = method_of(scenario.method)
    return persuasion.sne(build_model(scenario, default="sis-persuasion"), method, warm=previous, strict=False)


def assumed(record: Record) -> list[str]:
    return [
        f"The paper's Assumption {name[1]} {'holds' if holds else 'fails'}: {_ASSUMPTIONS[name]}."
        for name, holds in record.results["assumptions"].items()
    ]


def asked(scenario: Scenario) -> Iterator[Line]:
    yield from conditions("find")


def conditions(lead: str) -> Iterator[Line]:
    yield Line(lead, (), "a stationary Nash equilibrium: infection is at rest, and each choice is a best reply")
    for name, function in {"y": BALANCE, "zS": "dU_S", "zI": "dU_I"}.items():
        yield Line("", ["0", "<=", name, "<=", "1", "_|_", function])
    yield Line("", (), SIGNS)


def answer(record: Record) -> str:
    found = record.results["equilibria"]
    shares = listed([number(point["y"], 4) for point in found])
    where = "equilibrium" if len(found) == 1 else counted(len(found), "equilibrium", "equilibria")
    return f"The infected share is {shares} in {where}."


def summary(record: Record) -> list[str]:
    results = record.results
    limits = [words.format(number(results[name])) for name, words in _LIMITS.items() if results[name] is not None]
    return [*listing(results["equilibria"], "equilibrium"), "", *assumed(record), *limits]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    return bars(record.results["equilibria"], "equilibrium", record.labels)
