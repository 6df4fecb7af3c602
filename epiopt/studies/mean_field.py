"""The six-group mean field game: Figures 2 to 10, and every number that the paper prints."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..equilibria.meanfield import Equilibrium, Game, group_disparity, peak_difference, peak_time_span, solve
from ..models.library.multigroup_sir import multigroup_sir
from ..output.figures import COLOURS, legend, panels
from . import Claim, Exhibit, Note

TITLE = "Authority, income and behaviour in a mean field game"
SOURCE = (
    "Liu, Yang, Larsen, Martinez and Dayanikli, "
    '"Incorporating Authority Perception, Economic Status, and Behavioral Response in Infectious Disease Control".'
)

_STRICT = dict.fromkeys(("lamS", "lamI", "lamR"), 0.6)
_SCENARIOS: dict[str, dict[str, Any]] = {
    "permissive": {},
    "adaptive": {"lamI": 0.6},
    "strict": _STRICT,
    "cheap vaccine": {"c_nu": 0.8},
    "all followers": {
        "groups": ["L", "M", "H"],
        "m": [0.322, 0.317, 0.361],
        "w": 0.925 + 0.075 * np.eye(3),
        "beta": [0.4, 0.35, 0.3],
        "c_I": [1.05, 1, 0.8],
        "c_nu": [1.5, 1.3, 0.9],
    },
    "xi = 0.9": {"xi": 0.9},
    "kappa = 0.1": {"kappa": 0.1},
    "c_I = 0.8": {"c_I": 0.8},
    "eta = 0.01": {"eta": 0.01},
    "SIRD permissive": {"rho": 0.005},
    "SIRD adaptive": {"rho": 0.005, "lamI": 0.6},
    "SIRD strict": {"rho": 0.005} | _STRICT,
    "SIRD, rho = 0.002": {"rho": 0.002},
    "SIRD, Dcost = 0": {"rho": 0.005, "Dcost": 0},
}
_FIGURES = {
    "2": "adaptive",
    "3": "strict",
    "5": "cheap vaccine",
    "6": "all followers",
    "7a": "xi = 0.9",
    "7b": "kappa = 0.1",
    "8a": "c_I = 0.8",
    "8b": "eta = 0.01",
    "9a": "SIRD adaptive",
    "9b": "SIRD strict",
    "10a": "SIRD, rho = 0.002",
    "10b": "SIRD, Dcost = 0",
}
# By scenario and quantity, as printed. One group is a peak difference from the permissive guideline, and two are a
# disparity. I is in percentage points.
_PRINTED = {
    "permissive": {"I": "LI-HF 3.859", "alpha": "HF-LF 0.0283, HI-LI 0.0259", "nu": "HF-LI 0.0139"},
    "adaptive": {
        "I": "LI-HF 2.835, LI 4.958, HF 4.128",
        "alpha": "LF 0.0236, HI 0.0155, HF-LF 0.0214, HI-LI 0.0201",
        "nu": "HF 0.0124, LI 0.0075, HF-LI 0.0091",
    },
    "strict": {
        "I": "LI-HF 3.853, LF 9.409, HI 6.874",
        "alpha": "LI 0.0340, MI 0.0322, HI 0.0251, HF-LF 0.0198, HI-LI 0.0161",
        "nu": "HF 0.0328, LI 0.0134, HI-LF 0.0086",
    },
    "cheap vaccine": {
        "I": "LI-HF 3.372, LF 0.791, LI 0.922, MF 0.644, MI 0.775, HF 0.375, HI 0.517",
        "nu": "LI 0.0489, HF 0.0012, LI-HF 0.0366",
    },
    "all followers": {
        "I": "LF 2.323, MF 2.179, HF 2.012, L-H 2.228",
        "alpha": "LF 0.0121, MF 0.0114, HF 0.0088, H-L 0.0247",
        "nu": "LF 0.0067, MF 0.0079, HF 0.0112, H-L 0.0048",
    },
}
_SPANS = {"permissive": "1.9", "adaptive": "2.4", "strict": "4.2"}
_ORDERS = [
    ("permissive", "I", "LI > LF ~ MI > MF ~ HI > HF"),
    ("adaptive", "I", "LI > LF ~ MI > MF ~ HI > HF"),
    ("permissive", "nu", "HF > MF > LF > HI > MI > LI"),
    ("adaptive", "nu", "HF > MF > LF > HI > MI > LI"),
    ("strict", "nu", "HI > MI ~ LI > HF > MF ~ LF"),
    ("cheap vaccine", "nu", "LI > LF > MI > MF > HI > HF"),
]
_WORDS = {"I": "infected (%)", "alpha": "socialisation of the susceptible", "nu": "vaccination effort", "D": "dead (%)"}
_COLOUR = dict(zip(("LF", "LI", "MF", "MI", "HF", "HI"), COLOURS, strict=False))


def findings() -> Iterator[Claim | Exhibit | Note]:
    found = equilibria()
    yield Note(
        "The paper gives neither its horizon nor its time step. We use 100 days, which fits its figures best, and "
        "solve to convergence. A printed number counts as reproduced within 0.03 points (infection), 0.0001 "
        "(controls) or 0.25 days (time spans): no percentage agrees in its third decimal, and the spans 2.4 and 4.2 "
        "come out as 2.2 and 4.3. With all followers we take the contact weight within a group as 1, which "
        "reproduces the paper, and not as the average 0.975 that it describes."
    )
    rows = list(printed_numbers(found))
    for scenario, what, printed, ours, within in rows:
        yield Claim.value(_where(scenario), f"{scenario}, {what}", printed, ours, within)
    yield from _statements(found)
    table = dict(
        zip(("scenario", "quantity", "paper", "ours", "allowed"), map(list, zip(*rows, strict=True)), strict=True)
    )
    yield Exhibit("printed-numbers", f"The paper's {len(rows)} printed numbers beside ours.", table=table)
    for figure, scenario in _FIGURES.items():
        if figure == "5":
            yield _peaks(found)
        base = "SIRD permissive" if scenario.startswith("SIRD") else "permissive"
        yield _comparison(figure, {name: found[name] for name in (base, scenario)})


def equilibria() -> dict[str, Equilibrium]:
    return {name: solve(Game(multigroup_sir(**changes), 100)) for name, changes in _SCENARIOS.items()}


def printed_numbers(found: Mapping[str, Equilibrium]) -> Iterator[tuple[str, str, str, float, float]]:
    """Scenario, quantity, the printed number, ours, and how far apart they may be."""
    for scenario, quantities in _PRINTED.items():
        here = found[scenario]
        for name, entries in quantities.items():
            unit, factor, within = (" (points)", 100, 0.03) if name == "I" else ("", 1, 1e-4)
            for who, printed in map(str.split, entries.split(",")):
                if "-" in who:
                    what, ours = "disparity", group_disparity(here, name, *who.split("-"))
                else:
                    pair = who, who if who in here.groups else who[0]
                    what = "peak difference"
                    ours = float(peak_difference(found["permissive"], here, name, pair, lowest=name == "alpha"))
                yield scenario, f"{what} of {name}, {who}{unit}", printed, factor * ours, within
        if scenario in _SPANS:
            yield scenario, "peak time span (days)", _SPANS[scenario], peak_time_span(here), 0.25


def _where(scenario: str) -> str:
    return "Figure " + {name: figure for figure, name in _FIGURES.items()}.get(scenario, "2")


def _statements(found: Mapping[str, Equilibrium]) -> Iterator[Claim]:
    def ranking(scenario: str, name: str) -> list[str]:
        return [found[scenario].groups[k] for k in np.argsort(-found[scenario].maximum(name).value)]

    for scenario, name, order in _ORDERS:
        rank = {group: k for k, tied in enumerate(order.split(" > ")) for group in tied.split(" ~ ")}
        ours = ranking(scenario, name)
        holds = ours == sorted(ours, key=rank.__getitem__)
        yield Claim.statement(_where(scenario), f"{scenario}, peak {name}: {order}", holds, " > ".join(ours))
    worst = ranking("xi = 0.9", "I")[0]
    yield Claim.statement(
        "Figure 7a", "Low-income followers fare worst", worst == "LF", f"{worst} has the highest peak"
    )
    for scenario, cause in (("SIRD, rho = 0.002", "A deadlier disease"), ("SIRD, Dcost = 0", "A higher cost of death")):
        mild, grave = (-np.array(found[name].maximum("-alpha").value) for name in (scenario, "SIRD permissive"))
        evidence = (
            f"least socialisation falls in {(grave < mild).sum()} of 6 groups (LF: {mild[0]:.4f} to {grave[0]:.4f})"
        )
        yield Claim.statement(_where(scenario), f"{cause} raises socialisation", (grave > mild).all(), evidence)


def _comparison(number: str, runs: Mapping[str, Equilibrium]) -> Exhibit:
    first, second = runs
    names, times = ["I", "alpha", "nu", *["D"] * first.startswith("SIRD")], np.linspace(0, 100, 201)
    figure, grid = panels(len(names), across=2 if len(names) > 3 else 3, size=(4.4, 3.3))
    table: dict[str, Any] = {"t": times}
    for axes, name in zip(grid, names, strict=True):
        for (scenario, run), dashes in zip(runs.items(), ("-", "--"), strict=True):
            for group, values in zip(run.groups, run.sample(name, times).T, strict=True):
                table[f"{scenario}: {name}[{group}]"] = values
                colour = _COLOUR.get(group) or _COLOUR[f"{group}F"]
                axes.plot(times, values * (100 if "%" in _WORDS[name] else 1), dashes, color=colour, linewidth=1.2)
        axes.set(xlabel="time (days)", ylabel=_WORDS[name])
    _key(figure, [{"linestyle": "-"}, {"linestyle": "--"}], list(runs))
    caption = f"Figure {number}. Solid: {first}; dashed: {second}. L, M, H: income; F: followers; I: indifferents."
    return Exhibit(f"figure-{number}", caption, figure, table)


def _peaks(found: Mapping[str, Equilibrium]) -> Exhibit:
    figure, (axes,) = panels(size=(8, 4))
    looks = [{"marker": marker, "linestyle": ""} for marker in "os^"]
    rows = []
    for scenario, look in zip(_SPANS, looks, strict=True):
        for group, value, time in zip(_COLOUR, *np.array(found[scenario].maximum("I")), strict=True):
            axes.plot(time, 100 * value, color=_COLOUR[group], **look)
            rows.append((scenario, group, time, value))
    axes.set(xlabel="day of the peak", ylabel="infected at the peak (%)")
    _key(figure, looks, list(_SPANS))
    table = dict(zip(("guideline", "group", "time", "peak"), map(list, zip(*rows, strict=True)), strict=True))
    return Exhibit(
        "figure-4", "Figure 4. Stricter guidelines lower the peaks, delay them and spread them.", figure, table
    )


def _key(figure: Any, looks: Sequence[dict[str, Any]], names: list[str]) -> None:
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], color=colour, linewidth=4) for colour in _COLOUR.values()]
    handles += [Line2D([], [], color="black", **look) for look in looks]
    legend(figure, handles, [*_COLOUR, *names], loc="outside upper center", ncols=len(handles), columnspacing=1)
