"""The task `reporting-loop`: weeks of reports and policy, over many seeded runs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria import signaling
from ..equilibria.signaling.senders import REGIMES
from ..models.errors import listed
from ..models.typesetting.lines import Line, headed
from ..output.terminal import columns, number
from ..record import Record
from ..scenario.reading import Scenario
from . import Schema
from ._reports import bands, game_figure, given, method_keys, model_of, settings_of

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
_AUTHORITIES = {
    "adaptive": "takes reports as they come, corrects them by the hospital count, and pushes while Rcov seems too high",
    "receiver": "knows how people lie, allows for it, and pushes while Rcov seems too high",
    "mpc": "fits behaviour and lying to all the data so far, and plans eight weeks ahead",
    "random": "pushes at random, by 0 on average",
    "none": "never pushes",
}
_SCORES = (
    "The control week is the first with a mean Rcov below 1, and the peak is the largest share in hospital. "
    "Burden sums the share with symptoms over the weeks, and effort the squares of psi and eta as shares of their caps."
)


def run(scenario: Scenario, previous: Any = None) -> signaling.Runs:
    settings = settings_of(scenario, "monte-carlo")
    return signaling.reporting_loop(model_of(scenario), **scenario.problem, seed=scenario.method["seed"], **settings)


def asked(scenario: Scenario) -> Iterator[Line]:
    problem, senders = scenario.problem, scenario.problem["senders"]
    loop = "people report their vaccination and mask use, and an authority sees that and the hospital count, and pushes"
    yield Line("each week", (), f"{loop} the vaccination rate psi and mask use eta")
    if senders == "softmax":
        yield Line("senders", (), "play that week's equilibrium of the signaling game")
    else:
        lv, lm = REGIMES[senders] if isinstance(senders, str) else (senders["lv"], senders["lm"])
        lies = f"the unvaccinated claim a vaccine with chance {number(lv)}, and the unmasked a mask with {number(lm)}"
        yield Line("senders", (), lies)
    names = dict.fromkeys([problem["authority"], *listed("problem.compare", problem["compare"])])
    yield from headed("authority", (Line("", (), f"'{name}' {_AUTHORITIES[name]}") for name in names))
    meanings = {
        "weeks": "the length of a run",
        "runs": "their number",
        "noise": "whether reports and transmission are random",
    }
    optional = {"hospital_noise": "that of the logarithm of a count", "assumed": "what the authority wrongly believes"}
    yield from given(scenario, meanings | {key: words for key, words in optional.items() if problem[key]})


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
    lines += ["", _SCORES]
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
