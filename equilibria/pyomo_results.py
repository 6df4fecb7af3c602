"""An answer as Pyomo's `SolverResults`, which is also how it gets into the model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from ..models.results import Optimality
from ..ocp.solvers.contract import Limit
from .pyomo_reader import Reading

if TYPE_CHECKING:
    from .pyomo_in import PyomoSolution

_CONDITIONS = {
    "infeasible": TerminationCondition.infeasible,
    "unbounded": TerminationCondition.unbounded,
    "limit": TerminationCondition.maxIterations,
}


def results_of(found: PyomoSolution, reading: Reading) -> Any:
    """With the last point as its solution, whatever the status."""
    results, verified = SolverResults(), found.status == "verified"
    solver, problem = results.solver, results.problem
    solver.name, solver.message, solver.iterations = "epiopt", found.message, found.method["iterations"]
    solver.status = SolverStatus.ok if verified else SolverStatus.warning
    solver.termination_condition = _condition(found)
    solver.time = solver.wallclock_time = sum(found.timing.values())
    solver.error_rc = 0
    problem.number_of_variables, problem.number_of_constraints = len(reading.variables), len(reading.constraints)
    problem.number_of_objectives = len(reading.objectives)
    if verified and found.objective is not None:
        if reading.sign > 0 or found.optimality is Optimality.GLOBAL:
            problem.upper_bound = found.objective
        if reading.sign < 0 or found.optimality is Optimality.GLOBAL:
            problem.lower_bound = found.objective
    solution, symbols = Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal if verified else SolutionStatus.other
    for k, variable in enumerate(reading.variables):
        if (name := variable.name) in found.values:
            symbols.addSymbol(variable, f"v{k}")
            value = found.values[name]
            entry = solution.variable[f"v{k}"] = {"Value": round(value) if variable.is_integer() else value}
            if (cost := found.reduced_costs.get(name)) is not None:
                at_lower = reading.sign * cost > 0
                entry |= {"rc": cost, "ipopt_zL_out": cost * at_lower, "ipopt_zU_out": cost * (not at_lower)}
    for k, rule in enumerate(reading.constraints):
        symbols.addSymbol(rule, f"c{k}")
        solution.constraint[f"c{k}"] = {"Dual": found.duals[rule.name]}
    for objective in reading.objectives:
        symbols.addSymbol(objective, "o")
        solution.objective["o"] = {"Value": found.objective}
    results.solution.insert(solution)
    results._smap = symbols
    return results


def load_into(model: Any, results: Any) -> None:
    """A block keeps no solutions of its own."""
    kept = getattr(model, "solutions", None)
    (kept if isinstance(kept, ModelSolutions) else ModelSolutions(model)).load_from(results)


def _condition(found: PyomoSolution) -> Any:
    if found.status == "verified":
        return TerminationCondition.optimal
    if found.method.get("limit") == Limit.TIME:
        return TerminationCondition.maxTimeLimit
    return _CONDITIONS.get(found.method["ending"], TerminationCondition.error)
