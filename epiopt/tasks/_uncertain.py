"""What `simulate` and `control` show of a result under uncertainty."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..output.figures import COLOURS, described, legend, line, panels
from ..output.terminal import columns, number
from ..record import Record

_PANELS, _ROWS = 9, 12
_BAND = "{}: median, and 5% to 95% of the draws"


def quantile_lines(record: Record) -> list[str]:
    results = record.results
    quantiles, states = results["quantiles"], results["states"]
    header = ["state", *(f"{kind} {level}" for kind in ("final", "peak") for level in ("5%", "median", "95%"))]
    rows = [[name, *quantiles["final"][name].values(), *quantiles["peak"][name].values()] for name in states[:_ROWS]]
    return [*columns(header, rows, digits=4), *[f"The result has all {len(states)}."] * (len(states) > _ROWS)]


def policy_lines(record: Record, word: str) -> list[str]:
    """The answer beside its validation and the nominal policy. `word` is what the objective is called."""
    results, count = record.results, record.method["draws"]
    validation, nominal = results["validation"], results["nominal"]
    judged = f"{validation['draws']} fresh draws" if validation else f"its {count} draws"
    cases = [("robust", f"its {count} draws", results), *[("robust", judged, validation)] * bool(validation)]
    cases += [("nominal", judged, nominal)] * bool(nominal)
    lines = columns(
        ["policy", "judged on", word], [[name, on, case["objective"]] for name, on, case in cases], digits=7
    )
    if results["holds"]:
        header = [
            "share of draws that meet",
            *(f"{name}{', fresh' * (case is not results and bool(validation))}" for name, _, case in cases),
        ]
        rows = [[text, *(f"{case['holds'][text]:.1%}" for *_, case in cases)] for text in results["holds"]]
        lines += ["", *columns(header, rows)]
    notes = ["The nominal policy is the best one at the mean parameters."] * bool(nominal)
    if validation and validation["interval"]:
        low, high = (number(end, 5) for end in validation["interval"])
        sure = f"The true {word} of the robust policy is between {low} and {high}, with 95% confidence."
        notes += [sure] * (low != high)
    if results["value_of_information"] is not None:
        notes.append(
            f"Knowing the truth at the start would gain {number(results['value_of_information'], 4)} on average."
        )
    return [*lines, *[""] * bool(notes), *notes]


def bands_figure(record: Record) -> Any:
    """Each state's band, with its cap and beside the nominal policy's; and the controls of both."""
    results, tables, labels = record.results, record.tables, record.labels
    limits, controls = results.get("limits", {}), list(results.get("controls", ()))
    bands = {"robust policy" if record.task == "control" else "": tables["bands"]}
    bands |= {"nominal policy": tables["nominal_bands"]} if "nominal_bands" in tables else {}
    banded = [column.removesuffix(" 0.5") for column in tables["bands"] if column.endswith(" 0.5")]
    stems = list(dict.fromkeys(name.partition("[")[0] for name in controls))
    names = [name for name in dict.fromkeys([*limits, *banded]) if name in banded][: max(3, _PANELS - len(stems))]
    figure, grid = panels(len(names) + len(stems), size=(4.8, 2.7))
    entries: dict[str, Any] = {}
    for axes, name in zip(grid, names, strict=False):
        for k, (label, table) in enumerate(bands.items()):
            drawn = _band(axes, k, table["t"], *(table[f"{name} {level}"] for level in (0.05, 0.5, 0.95)))
            entries[_BAND.format(label).lstrip(": ")] = drawn
        for limit in limits.get(name, ()):
            entries["constraint"] = axes.axhline(limit, color="#222222", linestyle=":", linewidth=1.4)
    for axes, stem in zip(grid[len(names) :], stems, strict=True):
        for k, key in enumerate(key for key in ("controls", "nominal_controls") if key in tables):
            _control(axes, k, tables[key], stem, tables["bands"]["t"][-1])
    for axes, name in zip(grid, [*names, *stems], strict=True):
        mean = "groups" in results and name not in (*results["final"], *controls)
        title = described(name, labels) + (", mean over the groups" if mean else "")
        axes.set(title=title, xlabel=labels.get("t", "time"), ylabel=name[:30])
    legend(figure, list(entries.values()), list(entries), loc="outside upper center", ncols=2)
    return figure


def _band(axes: Any, k: int, times: Any, low: Any, middle: Any, high: Any, step: str | None = None) -> Any:
    fill = axes.fill_between(times, low, high, color=COLOURS[k], alpha=0.22 - 0.08 * k, linewidth=0, step=step)
    return fill, axes.plot(
        times, middle, drawstyle=f"steps-{step}" if step else "default", zorder=3 - k / 9, **line(k)
    )[0]


def _control(axes: Any, k: int, table: Mapping[str, Any], stem: str, stop: float) -> None:
    """A control that differs by draw is drawn as its mean within its whole range."""
    values = np.mean([column for name, column in table.items() if name.partition("[")[0] == stem], axis=0)
    times = np.unique(table["t"])
    values = values.reshape(-1, len(times)) if "draw" in table else values[None, : len(times)]
    values = np.column_stack([values, values[:, -1]])
    _band(axes, k, [*times, stop], values.min(axis=0), np.median(values, axis=0), values.max(axis=0), "post")
