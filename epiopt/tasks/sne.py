"""The task `sne`: every stationary Nash equilibrium of the persuasion game."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria import persuasion
from ..output.terminal import counted, listed, number
from ..record import Record
from ..scenario.reading import Scenario
from ..scenario.sections import build_model
from . import Schema
from .complementarity import METHOD, bars, listing, method_of

SCHEMA = Schema(method=METHOD)


def run(scenario: Scenario, previous: Any = None) -> persuasion.Equilibria:
    method = method_of(scenario.method)
    return persuasion.sne(build_model(scenario, default="sis-persuasion"), method, warm=previous, strict=False)


def assumed(record: Record) -> str:
    return "; ".join(
        f"Assumption {name[1]} {'holds' if holds else 'fails'}" for name, holds in record.results["assumptions"].items()
    )


def answer(record: Record) -> str:
    found = record.results["equilibria"]
    shares = listed([number(point["y"], 4) for point in found])
    return f"The infected share is {shares}, in {counted(len(found), 'equilibrium', 'equilibria')}."


def summary(record: Record) -> list[str]:
    results = record.results
    limits = "".join(
        f"; {name} = {number(results[name])}" for name in ("mu_min", "mu_max") if results[name] is not None
    )
    return [*listing(results["equilibria"], "equilibrium"), "", assumed(record) + limits]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    return bars(record.results["equilibria"], "equilibrium", record.labels)
