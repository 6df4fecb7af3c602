"""The report of `bench`, with the profiles of Dolan and Moré, "Benchmarking optimization software with performance
profiles".
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..output.figures import Picture, line, log_axis, panels, style
from ..output.page import Page

_FACTORS = (1, 2, 4, 10)  # times the quickest, at which the table reads the profiles


def profiles(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[float]]:
    """For each competitor, its time over the quickest on each scenario; infinite where it did not reach the best."""
    by_method = len({(row["scenario"], row["method"]) for row in rows}) > len({row["scenario"] for row in rows})
    found: dict[str, list[float]] = {}
    for row in rows:
        times = [
            other["seconds"] for other in rows if other["scenario"] == row["scenario"] and other["status"] == "verified"
        ]
        ratio = row["seconds"] / min(times) if row["status"] == "verified" else np.inf
        found.setdefault(row["solver"] + f", {row['method']}" * by_method, []).append(ratio)
    return found


def profile_table(ratios: Mapping[str, Sequence[float]]) -> tuple[list[str], list[list[Any]]]:
    """A header, and for each competitor the scenarios that it solved, and those within each factor of the quickest."""
    header = ["solver", "solved", *(f"within {factor}x" if factor > 1 else "quickest" for factor in _FACTORS)]
    rows = []
    for name, some in ratios.items():
        within = [sum(ratio <= factor for ratio in some) for factor in _FACTORS]
        rows.append([name, f"{np.isfinite(some).sum()} of {len(some)}", *within])
    return header, rows


def _figure(ratios: Mapping[str, Sequence[float]]) -> Any:
    end = 1.5 * max([2.0, *(ratio for some in ratios.values() for ratio in some if ratio < np.inf)])
    figure, (axes,) = panels(size=(8, 4.2))
    for k, (name, some) in enumerate(ratios.items()):
        steps = np.array([1.0, *sorted(ratio for ratio in some if ratio < np.inf), end])
        axes.step(steps, (np.array(some) <= steps[:, None]).mean(axis=1), where="post", label=name, **line(k))
    log_axis(axes, "x")
    if end < 1000:
        axes.set_xticks([tick for tick in (1, 2, 5, 10, 20, 50, 100, 200, 500) if tick <= end])
    axes.set(xlim=(1, end), xlabel="time allowed, as a multiple of the quickest")
    axes.set(ylim=(-0.03, 1.03), ylabel="share of the scenarios solved")
    figure.legend(loc="outside right upper")
    return figure


def report_of(
    rows: Sequence[Mapping[str, Any]],
    header: Sequence[str],
    cells: Sequence[Sequence[Any]],
    repeats: int,
    time_limit: float,
) -> dict[str, str | bytes]:
    """The files by name. `cells` are the rows as they are shown under the `header`, with the scenario first."""
    ratios = profiles(rows)
    with style():
        image = Picture.of(_figure(ratios))
    page = Page("Solvers side by side")
    page.image(
        image,
        "profile",
        "Dolan-Moré performance profiles: higher is better. Only a verified answer at the best objective counts.",
    )
    page.table(*profile_table(ratios))
    page.paragraph(
        f"Each row is {f'the median of {repeats} runs' if repeats > 1 else 'one run'}, and a run has its own process "
        f"and {time_limit:g} s. Times are in seconds. The first is the whole task, with any comparisons that it asks "
        "for; build, solve and verify are of its main problem. The certificate is the largest check over its tolerance."
    )
    for scenario, reference in {row["scenario"]: row["reference"] for row in rows}.items():
        page.heading(scenario)
        if reference is not None:
            page.paragraph(f"The best objective is {reference:.7g}.")
        page.table(header[1:], [shown[1:] for shown in cells if shown[0] == scenario], 3)
    if noted := [[row[name] for name in ("scenario", "solver", "method", "message")] for row in rows if row["message"]]:
        page.heading("Failures and warnings")
        page.table(["scenario", "solver", "method", "message"], noted)
    return {"profile.png": image.png, "report.html": page.html()}
