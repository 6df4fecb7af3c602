"""Solving a user's Pyomo model with epiopt's back ends: as an NLP, or as a complementarity problem if it has pairs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from ..models.bounds import Bounds
from ..models.compiled import column
from ..models.errors import InputError
from ..models.expressions import ZERO, Constraint, Expression, Name, Node, Number, evaluate
from ..models.progress import Stopwatch, phase
from ..models.results import Certificate, Check, Optimality, Result, Table
from ..ocp.nlp.program import Program
from ..ocp.solvers.catalogue import Solver
from . import complementarity
from .complementarity.solve import best_of
from .complementarity.system import System
from .pyomo_reader import Reading


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PyomoSolution(Result):
    """By Pyomo's names. A dual is the derivative of the optimal objective with respect to the constraint's bound."""

    task: ClassVar[str] = "complementarity"

    objective: float | None = None
    values: dict[str, float] = field(default_factory=dict)
    duals: dict[str, float] = field(default_factory=dict)
    reduced_costs: dict[str, float] = field(default_factory=dict)

    def results(self) -> dict[str, Any]:
        found = {"solutions": [self.values], "complete": False, "objective": self.objective, "duals": self.duals}
        return found | {"optimality": self.optimality}

    def tables(self) -> dict[str, Table]:
        return {"values": {"variable": list(self.values), "value": list(self.values.values())}}


def solve(model: Any, solver: str | Solver = "ipopt", *, load: bool = True, strict: bool = True) -> PyomoSolution:
    """Solve a concrete Pyomo model. With `load`, a verified answer's values go into it, and its multipliers into the
    import suffixes `dual`, `rc`, `ipopt_zL_out` and `ipopt_zU_out` where it has them; a failure leaves it as it was.
    """
    watch = Stopwatch()
    with phase("build"):
        reading = Reading(model)
    fields, x, rows, bounds = (_with_pairs if reading.pairs else _plain)(reading, solver)
    variables, sign = list(reading.variables), reading.sign
    solution = PyomoSolution(
        values={variable.name: float(value) for variable, value in zip(variables, x, strict=False)},
        duals={rule.name: float(-sign * value) for rule, value in zip(reading.constraints, rows, strict=False)},
        reduced_costs={variable.name: float(-sign * value) for variable, value in zip(variables, bounds, strict=False)},
        **fields,
    )
    if load and solution.status == "verified":
        for variable, value in zip(variables, x, strict=False):
            variable.set_value(round(value) if variable.is_integer() else float(value), skip_validation=True)
        multipliers = {"dual": (reading.constraints, rows), "rc": (variables, bounds)}
        multipliers |= {
            "ipopt_zL_out": (variables, np.minimum(bounds, 0)),
            "ipopt_zU_out": (variables, np.maximum(bounds, 0)),
        }
        for name, (parts, values) in multipliers.items():
            if getattr(suffix := model.component(name), "import_enabled", lambda: False)():
                suffix.clear_all_values()
                suffix.update(zip(parts, (-sign * np.asarray(values)).tolist(), strict=False))
    return solution.conclude(watch, strict)


def _plain(reading: Reading, solver: str | Solver) -> tuple[dict[str, Any], Any, Any, Any]:
    solver, bounds = Solver.read(solver), reading.bounds()
    with phase("build"):
        x = ca.SX.sym("x", len(bounds))
        scope = dict(zip(bounds, x.nonzeros(), strict=True))
        for name, tree in reading.definitions.items():
            scope[name] = evaluate(tree, scope)
        program = Program(
            x,
            reading.sign * evaluate(reading.objective or ZERO, scope),
            column(evaluate(body, scope) for _, body, _ in reading.rows),
            lower=[ends.min for ends in bounds.values()],
            upper=[ends.max for ends in bounds.values()],
            row_lower=[low for low, _, _ in reading.rows],
            row_upper=[high for _, _, high in reading.rows],
            names=lambda: (
                [variable.name for variable in reading.variables],
                [rule.name for rule in reading.constraints],
            ),
            integers=[k for k, variable in enumerate(reading.variables) if variable.is_integer()],
        )
    start = [ends.start for ends in bounds.values()]
    outcome = program.solve(solver, start, tolerance=1e-9, iterations=3000)
    failure = None
    if outcome.status != "optimal":
        request = program.request(start)
        excess = np.maximum(request.row_lower - outcome.rows, outcome.rows - request.row_upper)
        worst = (
            f" The constraint {reading.constraints[excess.argmax()].name} is off by {excess.max():.3g}."
            if outcome.violation > 1e-6
            else ""
        )
        failure = "infeasible" if outcome.status == "infeasible" else "unsolved", f"{outcome.message}.{worst}"
    checks = Check("constraints", outcome.violation, 1e-6), Check("stationarity", outcome.stationarity, 1e-5)
    fields = {
        "objective": reading.sign * outcome.objective if reading.objective else None,
        "certificate": Certificate(checks),
        "claim": "The global optimum, proven."
        if outcome.proven
        else "A point that meets the first-order conditions for an optimum.",
        "optimality": (Optimality.GLOBAL if outcome.proven else Optimality.LOCAL) if reading.objective else None,
        "method": {"name": "nlp", "solver": solver.name, "ending": outcome.status},
        "failure": failure,
    }
    return fields, outcome.x, outcome.row_multipliers, outcome.bound_multipliers


def _with_pairs(reading: Reading, solver: str | Solver) -> tuple[dict[str, Any], Any, Any, Any]:
    def formula(tree: Node) -> Expression:
        return Expression.of(tree, "model")

    for variable in reading.variables:
        if variable.is_integer():
            raise InputError(variable.name, "a model with complementarity conditions cannot have integer variables.")
    variables, conditions = reading.bounds(), dict[str, Expression]()
    rules, owners = [], []
    for k, (rule, (low, body, high)) in enumerate(zip(reading.constraints, reading.rows, strict=True)):
        for sign, end in [(1, high)] if low == high else [(1, high), (-1, low)]:
            if math.isfinite(end):
                left, right = (formula(body), formula(Number(end)))[::sign]
                rules.append(Constraint(rule.name, left, right, low == high))
                owners.append((k, sign))
    for (low, body, high), function in reading.pairs:
        # A variable whose own bounds add nothing is paired as it is; anything else gets a variable that equals it.
        name = body.name if isinstance(body, Name) else ""
        own = variables.get(name) if name not in conditions else None
        if own is None or own.min > low or own.max < high:
            name, own = f"pair{len(conditions)}", Bounds()
            rules.append(Constraint(f"the body of {name}", formula(Name(name)), formula(body), True))
        variables[name] = Bounds(low, high, None if own.guess is None else min(max(own.guess, low), high))
        conditions[name] = formula(function)
    square = not (reading.objective or rules) and len(conditions) == len(variables)
    goal = None if square else formula((reading.objective or ZERO) * reading.sign)
    definitions = {name: formula(tree) for name, tree in reading.definitions.items()}
    problem = complementarity.Problem(variables, conditions, goal, rules, definitions=definitions)
    method, rows, bounds = complementarity.Method(solver=solver), np.zeros(len(reading.rows)), np.zeros(0)
    if square:
        found = complementarity.solve(problem, method, strict=False)
    else:
        found, outcome = best_of(System(problem), method)
        bounds = outcome.bound_multipliers
        for (k, sign), multiplier in zip(owners, outcome.row_multipliers[len(variables) :], strict=False):
            rows[k] += sign * multiplier
    fields: dict[str, Any] = {
        name: getattr(found, name) for name in ("certificate", "claim", "optimality", "warnings", "failure")
    }
    fields["method"] = {
        **found.method,
        "ending": {"verified": "optimal", "infeasible": "infeasible"}.get(found.status, "failed"),
    }
    fields["objective"] = reading.sign * found.objective if reading.objective and found.objective is not None else None
    return fields, [*found.solutions[0].values()] if found.solutions else [], rows, bounds
