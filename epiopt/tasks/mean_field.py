"""The task `mean-field`: the Nash equilibrium of people who each choose for themselves."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

from ..equilibria import meanfield
from ..equilibria.meanfield.methods import METHODS
from ..models.errors import InputError, choice
from ..output.terminal import assignments, number
from ..record import Record
from ..scenario.reading import Scenario
from . import REQUIRED, SOLVER_KEYS, Schema, solver_of
from ._games import PEOPLE, game_of, group_figure, moving, overview

_OWN = ("degree", "step", "damping")

SCHEMA = Schema(
    problem={"horizon": REQUIRED} | PEOPLE | {"policy": None},
    method={"name": "auto", "tolerance": 1e-6, "intervals": None, "seed": None}
    | dict.fromkeys(_OWN)
    | SOLVER_KEYS
    | {"solver": None},
)


def run(scenario: Scenario, previous: Any = None) -> meanfield.Equilibrium:
    method, game = _method(scenario.method), game_of(scenario, scenario.problem)
    policy = scenario.problem["policy"]
    gains = None if policy is None else meanfield.exploitability(game, policy)
    guess = previous if previous and previous.game.start.shape == game.start.shape else None
    return dataclasses.replace(meanfield.solve(game, method, guess=guess, strict=False), policy_gains=gains)


def _method(section: dict[str, Any]) -> meanfield.Method:
    own = {key: section[key] for key in _OWN if section[key] is not None}
    if section["solver"] is not None or section["options"] or section["time_limit"] is not None:
        own["solver"] = solver_of(section | {"solver": section["solver"] or "newton"})
    name = choice("method.name", "method", section["name"], METHODS)
    if name == "auto" and own:
        name = "fixed-point" if own.keys() & {"step", "damping"} else "collocation"
    for key in own:
        if not hasattr(METHODS[name], key):
            raise InputError(f"method.{key}", f"the method {name} has no {key}; leave it out.")
    return METHODS[name](**{key: section[key] for key in ("tolerance", "intervals", "max_iterations")}, **own)


def answer(record: Record) -> str:
    results = record.results
    cost = f"When all do what is best for themselves, the average person's cost is {number(results['social_cost'], 5)}."
    gain = results.get("policy_exploitability")
    if gain is None:
        return cost
    policy = (record.scenario or {}).get("problem", {}).get("policy") or {}
    plain = policy and all(isinstance(value, int | float | str) for value in policy.values())
    given = assignments(policy) if plain else "the given policy"
    return f"{cost} If all kept to {given}, one could gain {number(gain, 3)} by acting otherwise."


def summary(record: Record) -> list[str]:
    results = record.results
    lines = [f"social cost {number(results['social_cost'], 7)}, exploitability {number(results['exploitability'], 2)}"]
    if "policy_exploitability" in results:
        lines.append(f"exploitability of the given policy: {number(results['policy_exploitability'])}")
    lines.append("Exploitability is the most that one person could gain by acting otherwise.")
    return [*lines, "", *overview(results)]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    results, table = record.results, record.tables["trajectory"]
    groups, values = results.get("groups", []), [f"value.{state}" for state in results["value"]]
    names = moving(table, [*results["states"], *results["controls"]], groups)
    yield "equilibrium", group_figure(table, names, groups, record.labels)
    labels = record.labels | dict.fromkeys(values, "expected cost from here on")
    yield "values", group_figure(table, moving(table, values, groups), groups, labels)
