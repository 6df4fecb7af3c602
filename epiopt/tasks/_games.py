"""What the tasks about mean field games share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..equilibria.meanfield import Game
from ..equilibria.meanfield.game import read_limits
from ..models.errors import table
from ..models.expressions import Expression
from ..models.results import Table
from ..output.figures import COLOURS, described, legend, line, panels
from ..output.terminal import columns
from ..scenario.reading import Scenario
from ..scenario.sections import build_model

PEOPLE: dict[str, Any] = {"controls": {}, "running_cost": {}, "terminal_cost": {}}
_VALUE = "The value of a state is the whole cost that a person expects who is in it at the start."


def game_of(scenario: Scenario, people: Mapping[str, Any], used: Iterable[str] = ()) -> Game:
    """The scenario's game. `people` has the keys of `PEOPLE`, and `used` names what else may be a parameter."""
    parts = {key: table(f"problem.{key}", people.get(key, {})) for key in PEOPLE}
    formulas = [end for name, ends in parts["controls"].items() for end in read_limits(name, ends)]
    for key in ("running_cost", "terminal_cost"):
        formulas += [Expression.read(f"problem.{key}.{state}", cost) for state, cost in parts[key].items()]
    model = build_model(scenario, [*used, *(name for formula in formulas for name in formula.names)])
    game = scenario.subject = Game(model, scenario.problem["horizon"], **parts)
    return game


def overview(results: Mapping[str, Any]) -> list[str]:
    """A row for each state and control, or for each group."""
    states, peak = results["states"], results["peak"]
    if "groups" not in results:
        rows = [
            [name, results["value"].get(name), results["final"][name], *peak[name].values()]
            for name in (*states, *results["controls"])
        ]
        return [*columns(["", "value at 0", "final", "peak", "at t"], rows, named=True), "", _VALUE]
    first, second = states[0], states[min(1, len(states) - 1)]
    parts = results["groups"], results["shares"], results["value"][first], *peak[second].values()
    header = ["group", "share", f"value of {first}", f"peak {second}", "at t"]
    return [*columns(header, list(zip(*parts, strict=True)), most=20), "", _VALUE]


def by_group(table: Table, groups: Sequence[str]) -> dict[str, Table]:
    """A tidy table cut into one for each group."""
    parts = {name: np.reshape(values, (len(groups) or 1, -1)) for name, values in table.items()}
    return {group: {name: rows[k] for name, rows in parts.items()} for k, group in enumerate(groups or [""])}


def moving(table: Table, names: Sequence[str], groups: Sequence[str]) -> list[str]:
    """The names that change visibly over time, or all if none does."""
    runs = by_group(table, groups).values()
    return [
        name for name in names if any(np.ptp(run[name]) > 1e-12 + 5e-3 * np.abs(run[name]).max() for run in runs)
    ] or list(names)


def group_figure(table: Table, names: Sequence[str], groups: Sequence[str], labels: Mapping[str, str]) -> Any:
    """A panel for each name, with a line for each group. Many groups run through a scale of colours."""
    from matplotlib import colormaps

    figure, grid = panels(min(len(names), 12), size=(4.8, 2.7))
    for axes, name in zip(grid, names, strict=False):
        handles = []
        for k, run in enumerate(by_group(table, groups).values()):
            look = line(k) if len(groups) <= len(COLOURS) else {"color": colormaps["viridis"](0.95 * k / len(groups))}
            handles += axes.plot(run["t"], run[name], **look)
        axes.set(title=described(name, labels), xlabel=labels.get("t", "time"), ylabel=name[:30])
    if groups:
        every = -(-len(groups) // 18)
        legend(figure, handles[::every], groups[::every], loc="outside upper center", ncols=6, title="group")
    return figure
