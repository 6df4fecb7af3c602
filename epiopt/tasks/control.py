"""The task `control`: the best policy over time."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from .. import ocp
from ..models.errors import InputError, choice, table
from ..ocp.control.comparison import read_comparison
from ..ocp.control.methods import METHODS
from ..ocp.control.problem import formulas_of, read_goals
from ..output.figures import course
from ..output.terminal import columns, number
from ..record import Record
from ..scenario.reading import Scenario
from ..scenario.sections import build_model
from . import REQUIRED, SOLVER_KEYS, Schema, solver_of
from .simulate import summary as states_summary

_COSTS, _CONSTRAINTS = ("running_cost", "terminal_cost"), ("path", "final", "integral")
_SHARED = {field.name: field.default for field in dataclasses.fields(ocp.Method)}
_OWN = ("substeps", "degree", "points")

SCHEMA = Schema(
    problem={"controls": {}, "design": {}, "horizon": REQUIRED, "windows": None, "start": 0}
    | dict.fromkeys(_COSTS, 0)
    | dict.fromkeys(("minimize", "maximize"))
    | {key: [] for key in (*_CONSTRAINTS, "constraints")}
    | {"guess": None, "compare": {}},
    method={"name": "auto"} | _SHARED | dict.fromkeys(_OWN) | SOLVER_KEYS,
)


def run(scenario: Scenario, previous: Any = None) -> ocp.Solution:
    method, asked = _method(scenario.method), dict(scenario.problem)
    guess, others = asked.pop("guess"), table("problem.compare", asked.pop("compare"))
    used = [name for formula in formulas_of(read_goals(asked)) for name in formula.names]
    problem = ocp.Problem(build_model(scenario, used), **asked)
    for name, source in others.items():
        read_comparison(problem, name, source)
    if guess is None and previous and method.search == "local" and list(previous.controls) == list(problem.controls):
        guess = previous
    solution = ocp.solve(problem, method, guess=guess, strict=False)
    return ocp.compare(solution, others) if others and solution.status == "verified" else solution


def _method(section: dict[str, Any]) -> ocp.Method:
    own = {key: section[key] for key in _OWN if section[key] is not None}
    name = choice("method.name", "method", section["name"], METHODS)
    if name == "auto" and own:
        name = ocp.MultipleShooting.name if "substeps" in own else ocp.Collocation.name
    for key in own:
        if not hasattr(METHODS[name], key):
            raise InputError(f"method.{key}", f"{name} has no such setting.")
    method = METHODS[name](**({key: section[key] for key in _SHARED} | own | {"solver": solver_of(section)}))
    section |= {key: getattr(method, key, None) for key in _OWN}
    return method


def _named(name: str, other: dict[str, Any]) -> str:
    notes = [f"{control} = {number(value, 4)}" for control, value in list(other["constant"].items())[:2]]
    notes += ["infeasible"] * (not other["feasible"])
    return f"{name} ({', '.join(notes)})" if notes else name


def _word(record: Record) -> str:
    return "maximum" if record.results.get("sense") == "maximize" else "cost"


def _bound_in_words(results: dict[str, Any]) -> str:
    """The bound and the gap are rounded outward, so that the sentence stays true."""
    maximum = results.get("sense") == "maximize"
    bound = Context(6, ROUND_CEILING if maximum else ROUND_FLOOR).create_decimal_from_float(results["bound"])
    words = f"proven: no policy {'reaches more' if maximum else 'costs less'} than {number(float(bound), 6)}"
    if results["gap"] is None:
        return words
    percent = Context(2, ROUND_CEILING).create_decimal_from_float(100 * results["gap"])
    return f"{words}, so none does more than {float(percent):g}% better"


def summary(record: Record) -> list[str]:
    results = record.results
    word = _word(record)
    lines = [f"{word} {number(results['objective'], 7)} over a horizon of {number(results['horizon'])}"]
    if results.get("bound") is not None:
        lines.append(_bound_in_words(results))
    if design := results.get("design"):
        lines += ["", *columns(["design", "value"], list(design.items()))]
    if others := results.get("comparison"):
        rows = [[_named(name, other), other["objective"]] for name, other in others.items()]
        lines += ["", *columns(["policy", word], [["optimal", results["objective"]], *rows], digits=7)]
    lines += [""] * bool(results["controls"])
    for name, values in results["controls"].items():
        digits = 5 - int(np.log10(max(map(abs, values)) or 1))
        shown = results.get("levels", {}).get(name) or [number(round(value, digits), 4) for value in values]
        least, most = (number(round(pick(values), digits), 4) for pick in (min, max))
        spread = f"from {least} to {most}; starts at {shown[0]}"
        lines.append(f"{name}: {', '.join(shown) if len(values) <= 12 else spread}")
    if "final" in results:
        lines += ["", *states_summary(record)]
    if prices := results.get("shadow_prices"):
        lines += ["", *columns(["constraint", "shadow price"], [[name, price] for name, price in prices.items()])]
    return lines


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    results, tables = record.results, record.tables
    if "trajectory" not in tables:
        return
    first = "optimal" if record.status == "verified" else f"last iterate ({record.status})"
    first = "feedback" if record.method["name"] == "receding-horizon" else first
    runs = {f"{first}, {_word(record)} {number(results['objective'], 4)}": tables["trajectory"]}
    for name, other in results.get("comparison", {}).items():
        mine = np.array(tables["comparison"]["(policy)"]) == name
        label = f"{_named(name, other)}, {_word(record)} {number(other['objective'], 4)}"
        runs[label] = {column: np.array(values)[mine] for column, values in tables["comparison"].items()}
    controls, limits = list(results["controls"]), results["limits"]
    held = controls if not record.method.get("control_degree") else []
    scheduled = [name for name in tables["trajectory"] if name != "t" and name not in (*results["final"], *controls)]
    states = list(dict.fromkeys([*limits, *results["states"], *scheduled]))
    shown = [name for name in states if name not in controls][: max(3, 9 - len(controls))] + controls
    yield "policy", course(runs, shown, record.labels, held=held, limits=limits, events=results.get("events", ()))
    if outputs := [name for name in results["final"] if name not in shown and name not in results["states"]]:
        yield "outputs", course(runs, outputs, record.labels)
