"""The task `tolerance`: the most deception that control survives, at one vaccine coverage or at all."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..equilibria import signaling
from ..models.typesetting.lines import Line
from ..output.figures import line, panels
from ..output.terminal import columns, listed, number
from ..record import Record
from ..scenario.reading import Scenario
from . import Schema
from ._reports import method_keys, model_of, settings_of

SCHEMA = Schema(problem={"coverage": None}, method=method_keys("nlp", 1e-7))
_MEANING = {
    "deception": "deception, the silent included",
    "lv": "lv: chance of lying about the vaccine",
    "lm": "lm: chance of lying about masks",
    "eta": "eta: true mask use",
}


def run(scenario: Scenario, previous: Any = None) -> signaling.Frontier:
    return signaling.tolerance(model_of(scenario), **scenario.problem, **settings_of(scenario, "nlp"))


def asked(scenario: Scenario) -> Iterator[Line]:
    coverage = scenario.problem["coverage"]
    yield Line("maximise", ["silent + (1 - silent)*(lv*(1 - v) + lm*(1 - eta))/2"], _MEANING["deception"])
    yield Line("over", ["0", "<=", "lv", "<=", "1"], "the chance that an unvaccinated person claims a vaccine")
    yield Line("", ["0", "<=", "lm", "<=", "1"], "the chance that an unmasked person claims a mask")
    yield Line("", ["0", "<=", "eta", "<=", "eta_max"], "true mask use")
    yield Line("subject to", ["Rcov <= 1"], "at the true coverage and mask use: the epidemic is under control")
    reported = "at the reported ones: an authority that believes every report does not relax"
    yield Line("", ["Rcov >= R_target"], reported)
    yield Line("for each", ["v"], f"true vaccine coverage: {'from 0 to 1' if coverage is None else number(coverage)}")


def answer(record: Record) -> str:
    points = np.array([np.atleast_1d(record.results[name]) for name in ("coverage", "deception")], float)
    coverage, deception = points[:, np.isfinite(points[1])][:, [0, -1]].tolist()
    ends = {
        f"{number(most, 3)} at a vaccine coverage of {share:g}": None
        for share, most in zip(coverage, deception, strict=True)
    }
    return f"The largest share who can lie or keep silent without a loss of control is {listed(list(ends))}."


def summary(record: Record) -> list[str]:
    table = record.tables["frontier"]
    rows = np.round(np.array(list(table.values()), float).T, 7).tolist()
    if np.isnan(np.array(table["deception"], float)).all():
        return []
    stride = -(-len(rows) // 12)
    return columns(list(table), rows[::stride]) + [f"The table 'frontier' has all {len(rows)} points."] * (stride > 1)


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    table = {name: np.array(values, float) for name, values in record.tables["frontier"].items()}
    if np.isnan(table["deception"]).all():
        return
    if len(table["coverage"]) == 1:
        figure, (axes,) = panels()
        axes.bar_label(axes.barh(list(_MEANING.values()), [table[name][0] for name in _MEANING]), fmt=" %.3f")
        axes.set(xlim=(0, 1.1), xlabel="share", title=f"The limit of control at coverage {table['coverage'][0]:g}")
        axes.invert_yaxis()
    else:
        figure, grid = panels(2)
        table["lv"][table["coverage"] == 1] = np.nan  # Nobody is left to tell that lie.
        order = np.argsort(table["coverage"])
        for k, (name, meaning) in enumerate(_MEANING.items()):
            grid[k > 0].plot(table["coverage"][order], table[name][order], marker=".", label=meaning, **line(k))
        for axes, title in zip(grid, ("The most that control survives", "Behaviour at that limit"), strict=True):
            axes.set(title=title, xlabel="true vaccine coverage", ylabel="share")
        figure.legend(loc="outside upper center", ncols=2)
    yield "frontier", figure
