"""Figures 3 to 6 and A1 to A6 and Table 1 of the signaling paper, and our comparison of five authorities."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..equilibria import signaling
from ..equilibria.signaling.loop import AUTHORITIES, LABELS
from ..models.library.sveair import sveair
from ..output.figures import COLOURS, legend, panels
from ..tasks._reports import BITS_NOTE, bands, draw_bands, shade
from . import Claim, Exhibit, Note

TITLE = "Policy when people misreport"
SOURCE = (
    'Su, Thomas, Saad, Mishra and Ramakrishnan, "Modeling Epidemiological Dynamics under Adversarial Data and User '
    'Deception".'
)

REGIMES = ("separating", "partial", "pooling")
STARTS = {"low": {"psi": 0.005, "eta": 0.01}, "high": {"psi": 0.05, "eta": 0.1}}
# Each stress, and the paper's changes of score and ratios of peaks for the three regimes.
STRESSES: dict[str, tuple[dict[str, float], str, str]] = {
    "hospital share doubled": ({"xi": 0.1}, "0.000 0.000 0.115", "2.000 2.002 2.005"),
    "rewards doubled": ({"Iv": 2, "Im": 1}, "0.000 -0.077 0.000", "0.998 1.003 1.002"),
    "silent share 0.5": ({"silent": 0.5}, "0.000 -0.038 0.000", "1.002 1.004 1.002"),
    "efficacy 0.7": ({"delta": 0.7}, "0.077 0.423 0.000", "0.551 0.572 0.616"),
}
MISTAKES: dict[str, dict[str, Any]] = {
    "no mistake": {},
    "counts off by 20%": {"hospital_noise": 0.2},
    "beta0 taken as 0.28": {"assumed": {"beta0": 0.28}},
    "beta0 taken as 0.42": {"assumed": {"beta0": 0.42}},
    "efficacy taken as 0.7": {"assumed": {"delta": 0.7}},
}
Findings = Iterator[Claim | Exhibit | Note]
Run = Callable[..., signaling.Runs]


def findings() -> Findings:
    @functools.cache
    def run(regime: str, start: str, authority: str, **changes: float) -> signaling.Runs:
        return signaling.reporting_loop(sveair(chi=1, **STARTS[start], **changes), regime, authority)

    yield Note(
        "The paper leaves its weekly loop open in many places, and the details here are ours: masks also protect the "
        "vaccinated (chi = 1), control is judged by the reproduction number at the present coverage (Rcov), and "
        "nothing is smoothed. Two constants, kappa and rho, were fitted to the weeks of control from the low start, "
        "so agreement there is no evidence. Nothing else is fitted. Each line is the mean of 50 runs."
    )
    yield from theory()
    yield from control(run)
    yield from beliefs(run)
    yield from against_random(run)
    yield from deception(run)
    yield from stresses(run)
    yield from authorities()


def _week(week: int | None) -> str:
    return "never" if week is None else str(week)


def _long(runs: dict[Any, signaling.Runs], keys: tuple[str, ...], names: list[str]) -> dict[str, Any]:
    """A tidy table of the weekly means, with a column for each part of the runs' keys."""
    weeks = np.arange(27)
    table = {key: np.repeat([label[k] for label in runs], len(weeks)) for k, key in enumerate(keys)}
    table["week"] = np.tile(weeks, len(runs))
    return table | {n: np.concatenate([one.series[n].mean(axis=0) for one in runs.values()]) for n in names}


def theory() -> Findings:
    printed = signaling.thresholds(sveair())
    exists = np.isfinite(printed.herd_immunity_rate)
    yield Claim.statement("Equation 16", "Some rate of vaccination gives herd immunity", exists, printed.note)
    best = signaling.reporting_loop(sveair(), "separating").series["Rcov"].min()
    yield Claim.statement(
        "Equation 22", "The printed equations allow control", best < 1, f"with honest senders, least Rcov {best:.3f}"
    )
    cases = {lam1: signaling.mixing(sveair(lam1=lam1), [0.2, 0.3, 0.2, 0.3], 1.5, 0.4) for lam1 in (0.25, 0.5)}
    low, high = cases[0.5].paper_interval
    yield Claim.statement(
        "Equation 17",
        f"0 < alpha < 1 exactly if lam1 is within an interval, in our example ({low:.3f}, {high:.3f})",
        all((low < lam1 < high) == (0 < case.alpha < 1) for lam1, case in cases.items()),
        "; ".join(f"lam1 = {lam1} gives alpha = {case.alpha:.3f}" for lam1, case in cases.items()),
    )


def control(run: Run) -> Findings:
    figure, grid = panels(2, sharey=True)
    kept: dict[Any, signaling.Runs] = {}
    for axes, start, weeks in zip(grid, STARTS, ((11, 22, None), (6, 8, 13)), strict=True):
        runs = {regime: run(regime, start, "adaptive") for regime in REGIMES}
        for regime, printed in zip(REGIMES, weeks, strict=True):
            ours = runs[regime].control_week
            paper = f"Week of control, {regime}, {start} start: {_week(printed)}"
            claim = Claim.statement("Figure 3", paper, ours == printed, _week(ours))
            yield claim.fitted() if start == "low" else claim
        runs["no policy"] = idle = run("partial", start, "none")
        least = f"least Rcov {idle.band('Rcov')[0].min():.2f}"
        yield Claim.statement("Figure 3", f"No policy, no control ({start} start)", idle.control_week is None, least)
        peaks = [runs[regime].peak for regime in REGIMES]
        order = f"Separating does best and pooling worst ({start} start)"
        yield Claim.statement(
            "Figure 3", order, peaks == sorted(peaks), "peaks " + ", ".join(f"{p:.4f}" for p in peaks)
        )
        handles = draw_bands(axes, {name: one.tables()["weeks"] for name, one in runs.items()}, "Rcov")
        axes.set_title("{} start: psi = {psi}, eta = {eta}".format(start, **STARTS[start]))
        kept |= {(start, name): one for name, one in runs.items()}
    legend(figure, handles, list(runs), loc="outside upper center", ncols=4)
    caption = "Figure 3. The reproduction number under the adaptive authority; bands hold the middle 90% of runs."
    yield Exhibit("figure-3", caption, figure, _long(kept, ("start", "senders"), ["Rcov"]))


def beliefs(run: Run) -> Findings:
    runs = {regime: run(regime, "low", "adaptive") for regime in REGIMES}
    off = np.abs(runs["separating"].beliefs - np.eye(4)).max()
    yield Claim.statement("Figure 4", "Honest reports reveal each status", off < 1e-12, f"to within {off:.0g}")
    bits = {regime: one.series["information"][:, -1].mean() for regime, one in runs.items()}
    yield Claim.statement(
        "Figure 4",
        "Pooled reports tell nothing, and partly pooled ones something",
        bits["pooling"] < 1e-9 < bits["partial"],
        f"{bits['pooling']:.2f} and {bits['partial']:.2f} bits",
    )
    figure, grid = panels(6, 3, size=(3.6, 3.0))
    for k, (regime, one) in enumerate(runs.items()):
        shade(grid[k], one.strategy, f"{regime}: strategy")
        shade(grid[3 + k], one.beliefs, f"{regime}: beliefs")
    figure.supxlabel(BITS_NOTE, fontsize=9)
    caption = "Figure 4. Strategies and Bayes beliefs in week 26. A message that nobody sends is taken at its word."
    yield Exhibit("figure-4", caption, figure)


def against_random(run: Run) -> Findings:
    adaptive, random = run("partial", "low", "adaptive"), run("partial", "low", "random")

    def mean(one: signaling.Runs, name: str, week: int) -> float:
        return float(one.series[name][:, week].mean())

    where = "Figure 5"
    yield Claim.statement(where, "A random policy never gains control", not random.score, _week(random.control_week))
    yield Claim.value(where, "peak hospital share, adaptive", "0.0037", adaptive.peak)
    yield Claim.value(where, "peak hospital share, random", "0.0058", random.peak)
    yield Claim.value(where, "vaccine coverage in week 10, adaptive, about", "0.6", mean(adaptive, "v", 10))
    low = mean(random, "v", 10)
    yield Claim.statement(where, "Under a random policy it is below 0.2 then", low < 0.2, f"{low:.3f}")
    level = mean(adaptive, "psi", 10) / 0.1
    yield Claim.statement(where, "Vaccination nears its cap by week 10", level > 0.8, f"{level:.0%} of our cap")
    yield Claim.value(where, "last deception, random, about", "0.5", mean(random, "deception", 26))
    for what, printed, one, week in (
        ("first", "0.24", adaptive, 0),
        ("last, adaptive", "0.34", adaptive, 26),
        ("last, random", "0.31", random, 26),
    ):
        yield Claim.value(where, f"sender utility, {what}", printed, mean(one, "sender_utility", week))
    ours = [one.series["receiver_utility"].mean() for one in (adaptive, random)]
    evidence = "a mean of {:.2f} against {:.2f}".format(*ours)
    yield Claim.statement(where, "The adaptive authority has the higher utility", ours[0] > ours[1], evidence)
    yield Note(
        "The paper does not define the scale of its receiver utility, so ours cannot be set beside its values. "
        "Our vaccine coverage is V/(S + V), the share among those never infected; the paper's may be another."
    )

    names = ["Rcov", "H", "psi", "eta", "v", "deception", "information", "sender_utility", "receiver_utility"]
    pairs = itertools.product(("partial", "separating", "pooling"), STARTS)
    for number, (regime, start) in zip(("5", "A2", "A3", "A4", "A5", "A6"), pairs, strict=True):
        runs = {authority: run(regime, start, authority) for authority in ("adaptive", "random")}
        yield Exhibit(
            f"figure-{number}",
            f"Figure {number}. The adaptive authority against a random one: {regime} senders, {start} start.",
            bands({name: one.tables()["weeks"] for name, one in runs.items()}, names, LABELS),
            _long({(name,): one for name, one in runs.items()}, ("authority",), names),
        )


def deception(run: Run) -> Findings:
    runs = {(start, regime): run(regime, start, "adaptive") for start in STARTS for regime in REGIMES}
    for regime, printed in zip(REGIMES, (("0.30", "0.30"), ("0.55", "0.42"), ("1.0", "0.7")), strict=True):
        for week, value in zip((0, 26), printed, strict=True):
            ours = runs["low", regime].band("deception")[0, week]
            yield Claim.value("Figure 6", f"deception in week {week}, {regime}", value, ours)
    yield Claim.value(
        "Figure 6",
        "deception about masks in week 26, partial, high start, about",
        "0.35",
        runs["high", "partial"].band("deception_mask")[0, -1],
    )
    names = {"deception": "overall", "deception_vaccine": "about the vaccine", "deception_mask": "about masks"}
    figure, grid = panels(2, size=(4.8, 3.6), sharey=True)
    handles = {}
    for axes, start in zip(grid, STARTS, strict=True):
        for (k, regime), (name, dash) in itertools.product(
            enumerate(REGIMES), zip(names, ("-", "--", ":"), strict=True)
        ):
            (handles[f"{regime}, {names[name]}"],) = axes.plot(
                runs[start, regime].band(name)[0], dash, color=COLOURS[k]
            )
        axes.set(title=f"{start} start", xlabel="week", ylabel=LABELS["deception"])
    legend(figure, list(handles.values()), list(handles), loc="outside upper center", ncols=3)
    caption = "Figure 6. Deception. We chose two readings of the paper with its values here in view."
    yield Exhibit("figure-6", caption, figure, _long(runs, ("start", "senders"), list(names)))


def stresses(run: Run) -> Findings:
    rows = []
    for stress, (changes, scores, ratios) in STRESSES.items():
        for regime, score, ratio in zip(REGIMES, scores.split(), ratios.split(), strict=True):
            base, stressed = run(regime, "low", "adaptive"), run(regime, "low", "adaptive", **changes)
            gain, factor = stressed.score - base.score, stressed.peak / base.peak
            yield Claim.value("Table 1", f"change of score, {stress}, {regime}", score, gain)
            claim = Claim.value("Table 1", f"ratio of peaks, {stress}, {regime}", ratio, factor, 0.01 * float(ratio))
            yield dataclasses.replace(claim, ours=f"{factor:.3f}")
            rows.append((stress, regime, float(score), round(gain, 3), float(ratio), round(factor, 3)))
    header = "stress", "senders", "score change, paper", "score change, ours", "peak ratio, paper", "peak ratio, ours"
    table = dict(zip(header, zip(*rows, strict=True), strict=True))
    caption = "Table 1. Stress tests from the low start. The sizes are ours, but for the hospital share. "
    caption += "Ratios count as reproduced within 1%. Imposed strategies ignore rewards, so doubling them does nothing."
    yield Exhibit("table-1", caption, table=table)

    figure, grid = panels(2, size=(5.2, 3.6), sharey=True)
    places = np.arange(len(rows)) + np.arange(len(rows)) // 3 * 0.6
    titles = "change in the score of control", "peak over the peak without stress"
    for axes, columns, title, neutral in zip(grid, (header[2:4], header[4:]), titles, (0, 1), strict=True):
        axes.axvline(neutral, color="#555555", linewidth=0.9)
        handles = axes.plot(table[columns[0]], places, "o", color=COLOURS[1], fillstyle="none", markersize=9)
        handles += axes.plot(table[columns[1]], places, "D", color=COLOURS[0], markersize=4.5)
        axes.set(xlabel=title)
    grid[0].set_yticks(places, [f"{stress}, {regime}" for stress, regime, *_ in rows])
    grid[0].invert_yaxis()
    legend(figure, handles, ["the paper", "ours"], loc="outside upper center", ncols=2)
    yield Exhibit("figure-A1", "Figure A1. The stress tests of Table 1.", figure)


def authorities() -> Findings:
    def compared(regime: str, **mistake: Any) -> dict[str, signaling.Runs]:
        runs = 3 if "hospital_noise" in mistake else 1
        first = signaling.reporting_loop(sveair(chi=1), regime, compare=AUTHORITIES, runs=runs, noise=False, **mistake)
        return {first.authority: first} | first.comparison

    def scored(key: str, cases: dict[str, dict[str, signaling.Runs]]) -> dict[str, Any]:
        rows = [
            (case, name, _week(one.control_week), round(one.peak, 5), round(one.burden, 3), round(one.effort, 2))
            for case, runs in cases.items()
            for name, one in runs.items()
        ]
        header = key, "authority", "control week", "peak", "burden", "effort"
        return dict(zip(header, zip(*rows, strict=True), strict=True))

    exact = {regime: compared(regime) for regime in REGIMES}
    figure, grid = panels(6, 3, size=(4.0, 2.7), sharey="row")
    for k, (regime, runs) in enumerate(exact.items()):
        tables = {name: one.tables()["weeks"] for name, one in runs.items()}
        handles = draw_bands(grid[k], tables, "Rcov")
        draw_bands(grid[3 + k], tables, "H")
        grid[k].set_title(f"{regime} senders")
        grid[3 + k].set_ylabel(LABELS["H"])
    legend(figure, handles, AUTHORITIES, loc="outside upper center", ncols=5)
    caption = "Not in the paper: five authorities from the low start, with an exact model and no noise. "
    caption += "mpc weighs cases against effort, so it lets Rcov rise again once infections are few."
    yield Exhibit("authorities", caption, figure)
    yield Exhibit("authorities-scores", "Their scores. Lower is better throughout.", table=scored("senders", exact))

    cases = {
        name: compared("pooling", **mistake) if mistake else exact["pooling"] for name, mistake in MISTAKES.items()
    }
    figure, grid = panels(2, size=(5.0, 3.2), sharey=True)
    meanings = {"burden": "share with symptoms", "effort": "squared levels"}
    for axes, (score, meaning) in zip(grid, meanings.items(), strict=True):
        handles = []
        for k, name in enumerate(AUTHORITIES):
            values = [getattr(runs[name], score) for runs in cases.values()]
            handles += axes.plot(values, np.arange(len(cases)) + 0.12 * (k - 2), "osD^v"[k], color=COLOURS[k])
        for row in range(0, len(cases), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="#f0f0f0", zorder=0)
        axes.grid(False, axis="y")
        axes.set(xlabel=f"{score}: {meaning}, summed over the weeks")
    grid[0].set_yticks(range(len(cases)), list(cases))
    grid[0].invert_yaxis()
    legend(figure, handles, AUTHORITIES, loc="outside upper center", ncols=5)
    caption = "Not in the paper: pooling senders, and an authority that is mistaken. In truth beta0 is 0.35 and the "
    caption += "efficacy 0.45. Noisy counts are the mean of three runs; the other cases draw nothing but random pushes."
    yield Exhibit("mistakes", caption, figure)
    yield Exhibit("mistakes-scores", "Their scores.", table=scored("mistake", cases))
