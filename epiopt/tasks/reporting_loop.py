"""The task `reporting-loop`: weeks of reports and policy, over many seeded runs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria import signaling
from ..output.terminal import columns, number
from ..record import Record
from ..scenario.reading import Scenario
from . import Schema
from ._reports import bands, game_figure, method_keys, model_of, settings_of

SCHEMA = Schema(
    problem={
        "senders": "partial",
        "authority": "adaptive",
        "weeks": 26,
        "runs": 50,
        "noise": True,
        "hospital_noise": 0.0,
        "assumed": {},
        "compare": [],
    },
    method=method_keys("monte-carlo", 1e-4),
)


def run(scenario: Scenario, previous: Any = None) -> signaling.Runs:
    settings = settings_of(scenario, "monte-carlo")
    return signaling.reporting_loop(model_of(scenario), **scenario.problem, seed=scenario.method["seed"], **settings)


def answer(record: Record) -> str:
    week, authority = record.results["control_week"], record.results["authority"]
    reached = "never falls below 1" if week is None else f"falls below 1 in week {week}"
    return f"Under the authority '{authority}', the mean reproduction number {reached}."


def summary(record: Record) -> list[str]:
    results, names = record.results, ("peak", "burden", "effort")
    rows = [
        [authority, "never" if scores["control_week"] is None else scores["control_week"], *(scores[n] for n in names)]
        for authority, scores in ({results["authority"]: results} | results["comparison"]).items()
    ]
    lines = columns(["authority", "control week", *names], rows, 4)
    if results["runs"] > 1:
        ranges = (f"{name} {number(low, 4)} to {number(high, 4)}" for name, (low, high) in results["bands"].items())
        share = f"{results['controlled_share']:.0%} of {results['runs']} runs reach Rcov < 1"
        lines += ["", f"{results['authority']}: {share}. The middle 90% of runs:", ", ".join(ranges)]
    return lines


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    results = record.results
    runs = {results["authority"]: record.tables["weeks"]}
    runs |= {name: record.tables[f"weeks-{name}"] for name in results["comparison"]}
    yield "weeks", bands(runs, ["Rcov", "H", "deception", "psi", "v", "eta"], record.labels)
    names = ["v_estimate", "eta_estimate", "Reff", "information", "sender_utility", "receiver_utility"]
    yield "signals", bands(runs, names, record.labels)
    yield "last-week", game_figure(results["strategy"], results["beliefs"], " in the last week")
