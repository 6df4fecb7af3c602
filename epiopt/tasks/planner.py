"""The task `planner`: the social optimum of a game, and the price of anarchy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..equilibria import meanfield
from ..models.errors import choice
from ..models.typesetting.lines import Line
from ..ocp.control.methods import METHODS
from ..output.figures import course
from ..output.terminal import columns, listed, number
from ..record import Record
from ..scenario.reading import Scenario
from . import REQUIRED, SOLVER_KEYS, Schema, solver_of
from ._games import PEOPLE, by_group, game_of, group_figure, moving

_SETTINGS = {"tolerance": 1e-5, "intervals": None, "search": "local", "starts": None, "seed": 0}

SCHEMA = Schema(
    problem={"horizon": REQUIRED, "isolate": False} | PEOPLE, method={"name": "collocation"} | _SETTINGS | SOLVER_KEYS
)


def run(scenario: Scenario, previous: Any = None) -> meanfield.SocialOptimum:
    section = scenario.method
    kind = METHODS[choice("method.name", "method", section["name"], METHODS)]
    method = kind(**{key: section[key] for key in _SETTINGS}, solver=solver_of(section))
    game = game_of(scenario, scenario.problem)
    return meanfield.plan(game, method, isolate=scenario.problem["isolate"], strict=False)


def asked(scenario: Scenario) -> Iterator[Line]:
    game = scenario.subject
    held = [name for name in game.controls if name in game.uses(game.model.mixing.values())]
    but = f", but for {listed(held)} where it enters the mixing" if held and not scenario.problem["isolate"] else ""
    yield Line("a planner minimises", (), f"the average person's cost, by making everybody's choices in this game{but}")


def answer(record: Record) -> str:
    results = record.results
    costs = (number(results[name], 5) for name in ("social_cost", "equilibrium_cost", "price_of_anarchy"))
    return "A planner brings the average cost to {}, from {} when people choose: a price of anarchy of {}.".format(
        *costs
    )


def summary(record: Record) -> list[str]:
    results = record.results
    rows = [["planner", results["social_cost"]], ["equilibrium", results["equilibrium_cost"]]]
    return [*columns(["", "social cost"], rows, 7), "", f"price of anarchy {number(results['price_of_anarchy'])}"]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    results, tables = record.results, record.tables
    if "trajectory" not in tables:
        return
    groups, runs = results.get("groups", []), {}
    names = moving(tables["trajectory"], [*results["states"], *results["controls"]], groups)
    for label, table in (("planner", "trajectory"), ("equilibrium", "equilibrium")):
        parts = by_group(tables[table], groups).values()
        runs[label + ", mean over the groups" * bool(groups)] = {
            name: np.average([part[name] for part in parts], 0, results.get("shares")) for name in ("t", *names)
        }
    yield "planner", course(runs, names, record.labels)
    if groups:
        yield "groups", group_figure(tables["trajectory"], names, groups, record.labels)
