"""The task `stabilize`: the cheapest change of parameters that gives a stable steady state."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..equilibria.continuation import Stabilization, stabilize
from ..models.bounds import Bounds
from ..models.expressions import Constraint, Expression
from ..models.typesetting.lines import Line, bounded
from ..output.figures import panels
from ..output.terminal import assignments, columns, number
from ..record import Record
from ..scenario.reading import Scenario
from ..scenario.sections import build_model
from . import REQUIRED, SOLVER_KEYS, Schema, solver_of
from ._diagrams import RED, add_legend, draw_eigenvalues, settings

SCHEMA = Schema(
    problem={"design": REQUIRED, "minimize": REQUIRED, "constraints": [], "margin": 1e-6},
    method={"name": "multistart", "starts": 16, "tolerance": 1e-9, "seed": 0} | SOLVER_KEYS,
)


def run(scenario: Scenario, previous: Any = None) -> Stabilization:
    problem, method = scenario.problem, scenario.method
    formulas = [Expression.read("problem.minimize", problem["minimize"])]
    formulas += [rule.excess for rule in Constraint.read_all("problem.constraints", problem["constraints"])]
    model = build_model(scenario, [name for formula in formulas for name in formula.names])
    own = {key: value for key, value in settings(method, "multistart").items() if key not in SOLVER_KEYS}
    return stabilize(model, **problem, **own, solver=solver_of(method))


def asked(scenario: Scenario) -> Iterator[Line]:
    problem = scenario.problem
    yield Line("minimise", [Expression.read("problem.minimize", problem["minimize"]).text], "at a steady state")
    for k, (name, source) in enumerate(problem["design"].items()):
        bounds = Bounds.read("problem.design", source)
        yield Line("over" * (k == 0), bounded(name, bounds.min, bounds.max), "")
    yield Line("subject to", (), f"every eigenvalue's real part being at most {-problem['margin']:g}")
    yield from (Line("", [rule.text]) for rule in Constraint.read_all("problem.constraints", problem["constraints"]))


def answer(record: Record) -> str:
    design, cost = assignments(record.results["design"]), number(record.results["objective"], 5)
    return f"The cheapest stable design found has {design}, and costs {cost}."


def summary(record: Record) -> list[str]:
    results = record.results
    steady = results["equilibrium"]
    lines = [f"cost {number(results['objective'], 8)}; growth rate {number(steady['eigenvalues'][0]['real'])}", ""]
    lines += [*columns(["parameter", "value"], list(results["design"].items()), digits=8, named=True), ""]
    lines += columns(["steady state", "value"], list((steady["state"] | steady["outputs"]).items()), named=True)
    if others := results["optima"][1:]:
        lines += ["", f"Other local optima cost {number([other['objective'] for other in others])}."]
    return lines


def figures(record: Record) -> Iterator[tuple[str, Any]]:
    eigenvalues, margin = record.results["equilibrium"]["eigenvalues"], record.results["margin"]
    figure, grid = panels(2)
    for axes, title in zip(grid, ("All eigenvalues at the design", "Close to the margin"), strict=True):
        entries = {"eigenvalue": draw_eigenvalues(axes, eigenvalues)}
        entries["margin"] = axes.axvline(-margin, color=RED, linestyle="--")
        axes.set_title(title)
    width = max(margin, abs(eigenvalues[0]["real"] or 0)) or 1e-6
    grid[1].set_xlim(-3 * width, 1.2 * width)
    grid[1].locator_params(axis="x", nbins=5)
    yield "eigenvalues", add_legend(figure, entries)
