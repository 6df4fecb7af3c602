"""The task `regulator`: the best guideline or price, given that people answer it in equilibrium."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria import meanfield
from ..models.bounds import Bounds
from ..models.errors import InputError, choice, table
from ..models.expressions import Expression
from ..models.groups import ACROSS
from ..models.typesetting.lines import Line, bounded, text_of
from ..output.figures import described, panels
from ..output.terminal import columns, number
from ..record import Record
from ..scenario.reading import Scenario
from . import REQUIRED, SOLVER_KEYS, Schema, mean_field, solver_of
from ._games import PEOPLE, game_of, overview

_COSTS = ("running_cost", "terminal_cost")

SCHEMA = Schema(
    problem={"horizon": REQUIRED, "design": REQUIRED, "knots": 11} | dict.fromkeys(_COSTS, 0) | {"people": {}},
    method={"name": "collocation", "tolerance": 1e-6, "starts": 2, "seed": 0} | SOLVER_KEYS,
)


def run(scenario: Scenario, previous: Any = None) -> meanfield.Regulation:
    problem, method = scenario.problem, scenario.method
    choice("method.name", "method", method["name"], ("collocation", "auto"))
    costs: dict[str, Any] = {key: Expression.read(f"problem.{key}", problem[key], ACROSS) for key in _COSTS}
    people = table("problem.people", problem["people"], PEOPLE)
    settings = {key: method[key] for key in ("tolerance", "starts", "seed")} | {"solver": solver_of(method)}
    try:
        game = game_of(scenario, people, [name for cost in costs.values() for name in cost.names])
        return meanfield.regulate(game, problem["design"], knots=problem["knots"], strict=False, **costs, **settings)
    except InputError as error:
        if error.key.startswith(("problem.controls", *(f"problem.{key}." for key in _COSTS))):
            raise InputError(error.key.replace("problem.", "problem.people.", 1), error.reason) from None
        raise


def asked(scenario: Scenario) -> Iterator[Line]:
    problem = scenario.problem
    costs = [
        f"{measure}({text_of(problem[key])})"
        for key, measure in zip(_COSTS, ("integral", "final"), strict=True)
        if problem[key]
    ]
    yield Line("the regulator minimises", [" + ".join(costs)])
    for k, (name, source) in enumerate(problem["design"].items()):
        bounds = Bounds.read("problem.design", source)
        knots, own = problem["knots"], scenario.parameters.get(name)
        note = f"at t = {number(knots)}" if isinstance(knots, list) else f"at {knots} evenly spaced times"
        note = "the same at all times" if knots == 1 else f"{note}, linear between"
        note += f"; the model's own value is {number(own)}" * isinstance(own, int | float)
        yield Line("over" * (k == 0), bounded(name, bounds.min, bounds.max), note)


def answer(record: Record) -> str:
    best, plain = (number(record.results[name], 5) for name in ("objective", "baseline"))
    return f"Once people answer it, the best design found costs {best}, against {plain} for the model's own values."


def summary(record: Record) -> list[str]:
    results = record.results
    rows = list(zip(results["knots"], *results["design"].values(), strict=True))
    return [
        f"objective {number(results['objective'], 8)}; with the model's own values {number(results['baseline'], 8)}",
        "",
        *columns(["t", *results["design"]], rows, 4),
        "",
        *overview(results),
    ]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    design, knots = record.results["design"], record.results["knots"]
    ends = [record.tables["trajectory"]["t"][-1]] * (len(knots) == 1)
    figure, grid = panels(len(design))
    for axes, (name, values) in zip(grid, design.items(), strict=True):
        axes.plot([*knots, *ends], [*values, *values[: len(ends)]], marker="o")
        axes.set(title=described(name, record.labels), xlabel=record.labels.get("t", "time"), ylabel=name[:30])
    yield "design", figure
    yield from mean_field.figures(record)
