"""The task `control`: the best policy over time."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from .. import ocp
from ..models.errors import InputError, choice, table
from ..models.expressions import Expression
from ..ocp.control.comparison import PRIORITY, PRO_RATA, read_comparison, with_pro_rata
from ..ocp.control.methods import METHODS
from ..ocp.control.problem import formulas_of, read_goals
from ..output.calendar import dated
from ..output.figures import course
from ..output.groups import (
    by_stem,
    choice_maps,
    control_lines,
    decimals,
    design_lines,
    many,
    others,
    state_maps,
    state_stems,
    total_labels,
)
from ..output.terminal import assignments, columns, listed, number
from ..record import Record
from ..scenario.reading import Scenario
from ..scenario.sections import build_model, uncertainty_of
from . import REQUIRED, SOLVER_KEYS, Schema, solver_of
from ._uncertain import bands_figure, policy_lines
from .simulate import summary as states_summary

_COSTS, _CONSTRAINTS = ("running_cost", "terminal_cost"), ("path", "final", "integral")
_SHARED = {field.name: field.default for field in dataclasses.fields(ocp.Method)}
_OWN = ("substeps", "degree", "points")
_ROUNDING = 1e-9  # of a percent: weights that sum to 1 may fall short by so much
_TIED = 0.01  # of a choice's largest size: groups that differ by less are served alike
_PERIODS, _ACROSS = 16, 6  # the most rows and controls of a policy that is written out

SCHEMA = Schema(
    problem={"controls": {}, "design": {}, "horizon": REQUIRED, "windows": None, "start": 0, "reveal": None}
    | dict.fromkeys(_COSTS, 0)
    | dict.fromkeys(("minimize", "maximize"))
    | {key: [] for key in (*_CONSTRAINTS, "constraints")}
    | {"guess": None, "compare": {}},
    method={"name": "auto"} | _SHARED | dict.fromkeys(_OWN) | SOLVER_KEYS,
    uncertainty=True,
)


def run(scenario: Scenario, previous: Any = None) -> ocp.Solution:
    method, asked = _method(scenario.method), dict(scenario.problem)
    guess, compared = asked.pop("guess"), table("problem.compare", asked.pop("compare"))
    used = [name for formula in formulas_of(read_goals(asked)) for name in formula.names]
    for name, source in compared.items():
        if isinstance(source, dict) and isinstance(source.get(PRIORITY), str):
            used += Expression.read(f"problem.compare.{name}.{PRIORITY}", source[PRIORITY]).names
    problem = ocp.Problem(build_model(scenario, used), **asked, uncertainty=uncertainty_of(scenario))
    scenario.subject = problem
    for name, source in compared.items():
        read_comparison(problem, name, source)
    if guess is None and previous and method.search == "local" and list(previous.controls) == list(problem.controls):
        guess = previous
    solution = ocp.solve(problem, method, guess=guess, executor=problem.uncertainty and scenario.executor, strict=False)
    if solution.status != "verified":
        return solution
    solution = ocp.compare(solution, compared) if compared else solution
    shared_out = problem.uncertainty is None and by_stem(
        solution.controls | solution.design, problem.model.structure.axis.groups
    )
    return with_pro_rata(solution) if shared_out and PRO_RATA not in compared.values() else solution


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
    common = [(control, value) for control, value in other["constant"].items() if not control.endswith("]")]
    notes = [f"{control} = {number(value, 4)}" for control, value in common[:2]]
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


def answer(record: Record) -> str:
    results = record.results
    word = "reaches" if results.get("sense") == "maximize" else "costs"
    found = "The policy under feedback" if record.method["name"] == "receding-horizon" else "The best policy found"
    design = f", with {assignments(results['design'])}," if results.get("design") else ""
    sentence = f"{found}{design} {word} {number(results['objective'], 5)}"
    others = {name: other for name, other in results.get("comparison", {}).items() if other["feasible"]}
    if others:
        sentence += ", against " + listed(
            [f"{number(other['objective'], 5)} for '{name}'" for name, other in others.items()], 3
        )
    sentences = [f"{sentence}.", *_most_served(results)]
    if results.get("bound") is not None:
        sentences.append(f"It is {_bound_in_words(results).replace(':', ' that', 1)}.")
    if judged := (results.get("validation") or results).get("holds"):
        draws = "fresh draws" if results["validation"] else "the draws"
        nominal = (
            f"; the policy for the mean parameters, in {min(results['nominal']['holds'].values()):.0%}"
            if results["nominal"]
            else ""
        )
        percent = math.floor(100 * min(judged.values()) + _ROUNDING)
        sentences.append(f"It keeps each constraint in {'at least ' * (percent < 100)}{percent}% of {draws}{nominal}.")
    return " ".join(sentences)


def summary(record: Record) -> list[str]:
    results = record.results
    word = _word(record)
    lines = [f"{word} {number(results['objective'], 7)} over a horizon of {number(results['horizon'])}"]
    if results.get("bound") is not None:
        lines.append(_bound_in_words(results))
    design, controls = results.get("design", {}), results["controls"]
    own_design, own_controls = (by_stem(part, results.get("groups", ())) for part in (design, controls))
    if common := others(design, own_design):
        lines += ["", *columns(["design", "value"], [[name, design[name]] for name in common], named=True)]
    if "quantiles" in results:
        lines += ["", *policy_lines(record, word)]
    if compared := results.get("comparison"):
        rows = [[_named(name, other), other["objective"]] for name, other in compared.items()]
        lines += ["", *columns(["policy", word], [["optimal", results["objective"]], *rows], digits=7)]
    for stem, each in own_design.items():
        lines += ["", *design_lines(stem, each, record)]
    for stem, each in own_controls.items():
        lines += ["", *control_lines(stem, each, record)]
    if common := others(controls, own_controls):
        lines += ["", *_policy_lines(record, common)]
    if "final" in results:
        lines += ["", *states_summary(record)]
    if prices := results.get("shadow_prices"):
        lines += ["", *columns(["constraint", "shadow price"], [[name, price] for name, price in prices.items()])]
    return lines


def _policy_lines(record: Record, names: Sequence[str]) -> list[str]:
    """A few periods in which the controls hold still are a table. Of anything longer, each control's range."""
    results, shown, spreads = record.results, {}, []
    for name in names:
        values = results["controls"][name]
        digits = decimals(values)
        shown[name] = results.get("levels", {}).get(name) or [number(round(value, digits), 4) for value in values]
        least, most = (number(round(pick(values), digits), 4) for pick in (min, max))
        spreads.append([name, shown[name][0], least, most])
    if record.method.get("control_degree") or len(results["times"]) > _PERIODS or len(names) > _ACROSS:
        return columns(["control", "at the start", "least", "most"], spreads, named=True)
    starts = [dated(record.calendar, time) for time in results["times"]]
    return columns(["from t", *names], list(zip(starts, *shown.values(), strict=True)), most=_PERIODS)


def _most_served(results: dict[str, Any]) -> list[str]:
    """A sentence on who gets most, of the first choice that differs by group."""
    groups = results.get("groups", ())

    def highest(values: Any, size: float) -> str:
        most = list(itertools.compress(groups, values >= values.max() - _TIED * size))
        return f"highest in {listed(most)}" if len(most) < len(groups) else "alike in all groups"

    for stem, values in by_stem(results["controls"], groups).items():
        size, lengths = np.abs(values).max(), np.diff(results["times"], append=results["times"][0] + results["horizon"])
        first, mean = highest(values[:, 0], size), highest(values @ lengths / lengths.sum(), size)
        return [f"At the start {stem} is {first}, and on average {'too' if mean == first else mean}."]
    designs = by_stem(results.get("design", {}), groups).items()
    return [f"The design {stem} is {highest(values, np.abs(values).max())}." for stem, values in designs][:1]


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    results, tables = record.results, record.tables
    if "trajectory" not in tables:
        return
    if "bands" in tables:
        yield "bands", bands_figure(record)
    first = "optimal" if record.status == "verified" else f"last iterate ({record.status})"
    first = "feedback" if record.method["name"] == "receding-horizon" else first
    shared_out = by_stem(
        dict.fromkeys([*results["controls"], *results.get("design", ())], 0), results.get("groups", ())
    )
    own = tables["totals" if shared_out or many(record) else "trajectory"]
    runs = {f"{first}, {_word(record)} {number(results['objective'], 4)}": own}
    for name, other in results.get("comparison", {}).items():
        mine = np.array(tables["comparison"]["(policy)"]) == name
        label = f"{_named(name, other)}, {_word(record)} {number(other['objective'], 4)}"
        runs[label] = {column: np.array(values)[mine] for column, values in tables["comparison"].items()}
    if shared_out or many(record):
        yield from _group_figures(record, runs, shared_out)
        return
    controls, limits = (
        list(results["controls"]),
        {name: ends for name, ends in results["limits"].items() if name in own},
    )
    held = controls if not record.method.get("control_degree") else []
    scheduled = [name for name in tables["trajectory"] if name != "t" and name not in (*results["final"], *controls)]
    states = list(dict.fromkeys([*limits, *results["states"], *scheduled]))
    shown = [name for name in states if name not in controls][: max(3, 9 - len(controls))] + controls
    yield "policy", course(runs, shown, record.labels, held=held, limits=limits, events=results.get("events", ()))
    if outputs := [name for name in results["final"] if name not in shown and name not in results["states"]]:
        yield "outputs", course(runs, outputs, record.labels)


def _group_figures(record: Record, runs: dict[str, Any], shared_out: Collection[str]) -> Iterator[tuple[str, Any]]:
    """Who gets what and when; the population's totals under each policy; and the states by group."""
    results = record.results
    if shared_out:
        yield "policy", choice_maps(record)
    controls = list(dict.fromkeys(name.partition("[")[0] for name in results["controls"]))
    labels = total_labels(record, [*state_stems(record), *shared_out])
    common = [name for name in record.tables["totals"] if name in results["final"]]  # of the whole population
    keys = {f"mean({name})": name for name in record.tables["totals"]} | {name: name for name in common}
    limits = {keys[key]: ends for key, ends in results["limits"].items() if key in keys}
    states = [name for name in dict.fromkeys([*limits, *state_stems(record)]) if name not in controls]
    shown = states[: max(3, 9 - len(controls))] + controls
    totals = course(runs, shown, labels, limits=limits, events=results.get("events", ()))
    yield "totals" if shared_out else "policy", totals
    yield "groups", state_maps(record, record.tables["trajectory"])
