"""What the signaling tasks share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..equilibria.signaling.senders import STATUSES
from ..models.errors import choice, count
from ..models.library.sveair import GAME
from ..models.model import Model
from ..models.results import Table
from ..models.typesetting.lines import Line, headed
from ..output.figures import described, legend, line, panels
from ..output.terminal import columns, nested
from ..scenario.reading import Scenario
from ..scenario.sections import build_model
from . import SOLVER_KEYS, solver_of

BITS_NOTE = "Two bits, vaccine then mask; 0 is compliant."
PRIOR = "the shares of the statuses 00, 01, 10 and 11 (vaccine then mask; 0 is compliant)"


def method_keys(name: str, tolerance: float) -> dict[str, Any]:
    return {"name": name, **SOLVER_KEYS, "tolerance": tolerance, "seed": 0}


def settings_of(scenario: Scenario, name: str) -> dict[str, Any]:
    """The arguments that [method] gives to a task which has one method."""
    choice("method.name", "method", scenario.method["name"], [name])
    count("method.seed", scenario.method["seed"], 0, 2**53)
    return {"solver": solver_of(scenario.method), "tolerance": scenario.method["tolerance"], "strict": False}


def model_of(scenario: Scenario) -> Model:
    return build_model(scenario, used=GAME, default="sveair")


def given(scenario: Scenario, meanings: Mapping[str, str]) -> Iterator[Line]:
    """The keys of [problem] that have these `meanings`, with their values."""
    lines = (Line("", [key], f"{words}: {nested(scenario.problem[key])}") for key, words in meanings.items())
    return headed("given", lines)


def matrix_lines(corner: str, matrix: Sequence[Sequence[float]], names: Sequence[str] | None = None) -> list[str]:
    """A row for each type, and a column for each of the first messages."""
    width = len(matrix[0])
    header = [corner, *(f"message {names[m] if names else m}" for m in range(min(width, 6)))]
    rows = [[names[c] if names else c, *row[:6]] for c, row in enumerate(matrix)]
    return columns(header, rows) + [f"... and {width - 6} more messages"] * (width > 6)


def shade(axes: Any, matrix: Any, title: str, statuses: bool = True, top: float = 1.0) -> Any:
    """A matrix of probabilities, type by message, with its numbers written in if it is small."""
    from matplotlib.ticker import MaxNLocator

    values = np.array(matrix, float)
    image = axes.imshow(values, vmin=0, vmax=top, cmap="Blues", aspect="auto", interpolation="nearest")
    axes.grid(False)
    axes.set(title=title, xlabel="message", ylabel="true status" if statuses else "type")
    for axis in (axes.xaxis, axes.yaxis):
        if statuses:
            axis.set_ticks(range(4), STATUSES)
        else:
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for (c, m), value in np.ndenumerate(values) if max(values.shape) <= 8 else ():
        axes.text(m, c, f"{value:.2f}", ha="center", va="center", color="white" if value > 0.6 * top else "black")
    return image


def game_figure(strategy: Any, beliefs: Any, when: str = "") -> Any:
    figure, grid = panels(2, size=(4.2, 3.4))
    shade(grid[0], strategy, f"Strategy{when}: each row sums to 1")
    shade(grid[1], beliefs, f"Beliefs{when}: each column sums to 1")
    figure.supxlabel(BITS_NOTE, fontsize=9)
    return figure


def draw_bands(axes: Any, runs: Mapping[str, Table], name: str) -> list[Any]:
    """Each table's weekly mean of one measure, in its band."""
    handles = []
    for k, table in enumerate(runs.values()):
        handles += axes.plot(table["week"], table[name], zorder=3 - k / 100, **line(k))
        low, high = table[f"{name}_low"], table[f"{name}_high"]
        axes.fill_between(table["week"], low, high, color=line(k)["color"], alpha=0.16, linewidth=0)
    if name == "Rcov":
        axes.axhline(1, color="#555555", linewidth=0.9)
    low, high = axes.get_ylim()
    if high - low < 1e-5 * abs(high):
        axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    axes.set(xlabel="week", ylabel=name)
    return handles


def bands(runs: Mapping[str, Table], names: Sequence[str], labels: Mapping[str, str], across: int = 3) -> Any:
    """A panel for each measure, with a line for each table."""
    figure, grid = panels(len(names), across, size=(4.3, 2.6))
    for axes, name in zip(grid, names, strict=True):
        handles = draw_bands(axes, runs, name)
        axes.set_title(labels.get(name) or described(name, labels))
    legend(figure, handles, list(runs), loc="outside upper center", ncols=5)
    figure.supxlabel("Lines are means over the runs; bands hold the middle 90% of runs.", fontsize=9)
    return figure
