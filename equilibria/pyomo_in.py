"""Solving a user's Pyomo model with epiopt's back ends: as an NLP, or as a complementarity problem if it has pairs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..models.bounds import Bounds
from ..models.errors import InputError, SolveError
from ..models.expressions import ZERO, Constraint, Expression, Name, Node, Number
from ..models.progress import Stopwatch, phase
from ..models.results import Certificate, Check, Optimality, Result, Table
from ..ocp.solvers.catalogue import Solver
from ..ocp.solvers.contract import Limit, Multipliers
from . import complementarity
from .complementarity.solve import best_of
from .complementarity.system import System
from .pyomo_program import FEASIBILITY, STATIONARITY, PyomoProgram, is_met
from .pyomo_reader import Reading
from .pyomo_results import load_into, results_of

if TYPE_CHECKING:
    from pyomo.core.base.block import BlockData


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PyomoSolution(Result):
    """The answer to a Pyomo model, by Pyomo's names. Its table is "values".

    Attributes:
        objective: None if the model has none.
        values: Of each variable.
        duals: For each constraint, the derivative of the optimal objective with respect to its bound.
        reduced_costs: The same for each variable's bound.
    """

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


def solve(model: BlockData, solver: str | Solver = "ipopt", *, load: bool = True, strict: bool = True) -> PyomoSolution:
    """Solve a concrete Pyomo model.

    Args:
        model: A model or a block.
        solver: A back end's name, or a `Solver`.
        load: Whether a verified answer's values go into the model, and its multipliers into the import suffixes `dual`,
            `rc`, `ipopt_zL_out` and `ipopt_zU_out` where it has them. A failure leaves it as it was.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The values and the multipliers.

    Raises:
        InputError: If the model has a part that epiopt cannot read, or the solver does not suit it.
        SolveError: If no answer is verified, unless `strict` is false.
    """
    found, reading = answer(model, solver)
    if found.status != "verified" and strict:
        raise SolveError(found.message, found.status, found)
    if found.status == "verified" and load:
        load_into(model, results_of(found, reading))
    return found


def answer(model: Any, solver: str | Solver) -> tuple[PyomoSolution, Reading]:
    """The solution, whatever its status, and the parts of the model that it speaks of."""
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
    return solution.conclude(watch, False), reading


def _warm_start(reading: Reading, solver: Solver) -> Multipliers | None:
    """The multipliers in the model's export suffixes, if IPOPT is told to start from them."""
    if solver.options.get("warm_start_init_point") != "yes":
        return None
    bounds = sum(np.array(reading.exported(name, reading.variables)) for name in ("ipopt_zL_in", "ipopt_zU_in"))
    rows = np.array(reading.exported("dual", reading.constraints))
    return Multipliers(-reading.sign * rows, -reading.sign * np.asarray(bounds))


def _plain(reading: Reading, solver: str | Solver) -> tuple[dict[str, Any], Any, Any, Any]:
    solver = Solver.read(solver)
    with phase("build"):
        program = PyomoProgram(reading)
    outcome, failure = program.solve(solver, _warm_start(reading, solver)), None
    if outcome.status != "optimal":
        reason = f"{outcome.message}."
        if outcome.violation > FEASIBILITY:
            reason += " The constraint {} is off by {:.3g}.".format(*program.worst_row(outcome))
        failure = "infeasible" if outcome.status == "infeasible" else "unsolved", reason
    checks = (
        Check("constraints", outcome.violation, FEASIBILITY),
        Check("stationarity", outcome.stationarity, STATIONARITY),
    )
    fields = {
        "objective": reading.sign * outcome.objective if reading.objective else None,
        "certificate": Certificate(checks),
        "claim": "The global optimum, proven."
        if outcome.proven
        else "A point that meets the first-order conditions for an optimum.",
        "optimality": (Optimality.GLOBAL if outcome.proven else Optimality.LOCAL) if reading.objective else None,
        "method": {"name": "nlp", "solver": solver.name, "ending": outcome.status} | _limit(outcome.limit),
        "failure": failure,
    }
    x = [domain.nearest(value) for domain, value in zip(reading.domains, outcome.x, strict=False)]
    return fields, x, outcome.row_multipliers, outcome.bound_multipliers


def _limit(limit: Limit | None) -> dict[str, str]:
    return {"limit": str(limit)} if limit else {}


def _with_pairs(reading: Reading, solver: str | Solver) -> tuple[dict[str, Any], Any, Any, Any]:
    def formula(tree: Node) -> Expression:
        return Expression.of(tree, "model")

    for variable, domain in zip(reading.variables, reading.domains, strict=True):
        if domain.is_discrete:
            raise InputError(variable.name, "a model with complementarity conditions cannot have integer variables.")
    variables, conditions = reading.bounds(), dict[str, Expression]()
    rules, owners = [], []
    for k, (rule, (low, body, high)) in enumerate(zip(reading.constraints, reading.rows, strict=True)):
        if isinstance(body, Number) and is_met(low, body.value, high):
            continue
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
    limit = None
    if square:
        found = complementarity.solve(problem, method, strict=False)
    else:
        found, outcome = best_of(System(problem), method)
        bounds, limit = outcome.bound_multipliers, outcome.limit
        for (k, sign), multiplier in zip(owners, outcome.row_multipliers[len(variables) :], strict=False):
            rows[k] += sign * multiplier
    fields: dict[str, Any] = {
        name: getattr(found, name) for name in ("certificate", "claim", "optimality", "warnings", "failure")
    }
    fields["method"] = {
        **found.method,
        "ending": {"verified": "optimal", "infeasible": "infeasible"}.get(found.status, "limit" if limit else "failed"),
        **_limit(limit),
    }
    fields["objective"] = reading.sign * found.objective if reading.objective and found.objective is not None else None
    return fields, [*found.solutions[0].values()] if found.solutions else [], rows, bounds
