"""The verb `solve` for complementarity problems and MPECs, and its result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, number, table
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Optimality, Result, Table
from ...models.scales import relative
from ...ocp.nlp.program import OBSERVER, Outcome, Program
from ...ocp.solvers.catalogue import Solver
from .exhaustive import find_all
from .mpec import minimise, unscaled
from .problem import Method, Problem
from .single import NEWTON, find_one
from .system import System

_SOLVED_TO = 1e-3  # an NLP's errors are absolute, so in an MPEC a variable counts as at least this share of its unit


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solutions(Result):
    """The solutions of a complementarity problem, or the one best point of an MPEC. Its table is "solutions".

    Attributes:
        solutions: Each one's variables by name.
        continuum: For each solution, whether it is an end of a continuum.
        complete: True only if it is proven that there are no others.
        objective: That of an MPEC; otherwise None.
    """

    task: ClassVar[str] = "complementarity"

    solutions: tuple[dict[str, float], ...] = ()
    continuum: tuple[bool, ...] = ()
    complete: bool = False
    objective: float | None = None

    def listed(self) -> list[dict[str, Any]]:
        return [
            point | ({"continuum": True} if end else {})
            for point, end in zip(self.solutions, self.continuum, strict=True)
        ]

    def results(self) -> dict[str, Any]:
        found = {"solutions": self.listed(), "complete": self.complete, "objective": self.objective}
        return found if self.objective is None else found | {"optimality": self.optimality}

    def tables(self) -> dict[str, Table]:
        if not self.solutions:
            return {}
        columns: Table = {name: [point[name] for point in self.solutions] for name in self.solutions[0]}
        return {"solutions": columns | ({"continuum": list(self.continuum)} if any(self.continuum) else {})}


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    all: bool = False,
    warm: Solutions | Mapping[str, float] | None = None,
    strict: bool = True,
) -> Solutions:
    """One solution, all of them, or the best of an MPEC.

    Args:
        problem: The problem.
        method: By default the formulations are tried in turn.
        all: Whether to search for every solution. Not for an MPEC.
        warm: A solution of a nearby problem, or values of some variables, to start from.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The solutions, and whether the list is proven complete.

    Raises:
        InputError: If a formula has an unknown name, or `all` or the method does not suit the problem.
        SolveError: If no answer is verified, unless `strict` is false. It holds the nearest point.
    """
    watch, method, system = Stopwatch(), method or Method(), System(problem)
    if not isinstance(all, bool) or (all and problem.minimize):
        raise InputError("problem.all", "expected true or false, and false if there is something to minimize.")
    if method.name == "branches" and not problem.minimize:
        raise InputError("method.name", "branches is for problems with minimize; for every solution, set problem.all.")
    announce(system)
    start = None
    if warm is not None and (given := warm.solutions[:1] if isinstance(warm, Solutions) else [warm]):
        values = dict(zip(problem.variables, system.start * system.units, strict=True))
        values |= table("warm", given[0], problem.variables)
        start = system.clip(np.array([number(f"warm.{name}", value) for name, value in values.items()]) / system.units)
    if problem.minimize:
        system.start = system.start if start is None else start
        return best_of(system, method)[0].conclude(watch, strict)
    return _equilibria(system, method, all, start).conclude(watch, strict)


def announce(system: System) -> None:
    """Show an observer the problem with its complementarity intact."""
    if observer := OBSERVER.get():
        system = System(system.problem, units=np.ones(system.size))
        compiled, size = system.compiled, system.size
        pairs = [(k, k) for k in np.flatnonzero(system.paired).tolist()]
        rows: dict[str, Any] = {
            "row_lower": np.append(np.full(size, -np.inf), np.where(system.equality, 0, -np.inf)),
            "row_upper": np.append(np.full(size, np.inf), np.zeros(len(system.equality))),
        }
        program = Program(
            compiled.x, compiled.objective, compiled.rows, compiled.p, names=lambda: compiled.names, pairs=pairs
        )
        observer(program, program.request(system.start, system.p, lower=system.low, upper=system.high, **rows))


def _named(system: System, points: Any) -> tuple[dict[str, float], ...]:
    return tuple(dict(zip(system.problem.variables, (x * system.units + 0.0).tolist(), strict=True)) for x in points)


def _equilibria(system: System, method: Method, every: bool, warm: Array | None) -> Solutions:
    attempt = find_one(system, method, warm)
    solver = "newton" if attempt.name == NEWTON else Solver.read(method.solver).name
    ran = {
        "name": attempt.name,
        "solver": solver,
        "starts": attempt.starts,
        "tolerance": method.tolerance,
        "seed": method.seed,
    }
    points, continuum, complete, warnings = [attempt.x] * attempt.solved, [False], False, []
    if every or (not attempt.solved and method.name == "auto" and not Solver.read(method.solver, square=True).limited):
        found = find_all(system, method, attempt.x[None])
        order = sorted(range(len(found.points)), key=lambda k: [float(f"{x:.9g}") for x in found.points[k]])[
            : None if every else 1
        ]
        points, continuum = [found.points[k] for k in order], [found.continuum[k] for k in order]
        complete, ran["search"] = found.complete and len(points) == len(found.points), found.name
    if not points:
        check = system.checks(attempt.x[None], method.tolerance)
        where = ", ".join(f"{name} = {value:.6g}" for name, value in list(_named(system, [attempt.x])[0].items())[:8])
        why = (
            "There is no solution: every active set was ruled out."
            if complete
            else f"No solution was found from {attempt.starts} starts."
        )
        why += f" The nearest point, {where}, has {next((c for c in check if not c.passed), check[0])}."
        why += f" The solver: {attempt.message}." if attempt.message and not complete else ""
        return Solutions(complete=complete, certificate=Certificate(check), method=ran, failure=("unsolved", why))
    if any(continuum):
        warnings.append("The solutions include a continuum, which is listed by its end points.")
    elif every and not complete:
        warnings.append("The search could not prove that there are no other solutions.")
    with phase("verify"):
        certificate = Certificate(system.checks(np.array(points), method.tolerance))
    count = "One solution" if len(points) == 1 else f"{len(points)} solutions"
    claim = f"{count}, and it is proven that there is no other." if complete else f"{count}; there may be others."
    return Solutions(
        solutions=_named(system, points),
        continuum=tuple(continuum),
        complete=complete,
        certificate=certificate,
        claim=claim,
        method=ran,
        warnings=tuple(warnings),
    )


def best_of(system: System, method: Method) -> tuple[Solutions, Outcome]:
    """The answer to an MPEC, and the outcome on its branch in the user's units."""
    branches = minimise(system, method)
    ran = {
        "name": branches.name,
        "solver": branches.solver.name,
        "solves": len(branches.outcomes),
        "proven": branches.proven,
    }
    optima, statuses = branches.optima, {outcome.status for outcome in branches.outcomes}
    best = optima[0] if optima else min(branches.outcomes, key=lambda o: np.nan_to_num(o.violation, nan=np.inf))
    failure, margin = None, 1e-6 * max(1 / system.weight, abs(best.objective))
    beyond = [
        o
        for o in branches.outcomes
        if not o.converged and o.violation <= 1e-8 and o.objective < best.objective - margin
    ]
    if "unbounded" in statuses and (beyond or not optima):
        failure = "unsolved", "On one branch the objective falls without bound."
    elif not optima:
        failure = (
            "infeasible" if "infeasible" in statuses and best.violation > 1e-6 else "unsolved",
            f"No branch gave an optimum: {best.message}.",
        )
    with phase("verify"):
        certificate = Certificate(
            (*mpec_checks(system, best.x, max(method.tolerance, 1e-8)), Check("stationarity", best.stationarity, 1e-5))
        )
    if failure and certificate.failures:
        failure = failure[0], f"{failure[1]} The nearest point has {certificate.failures[0]}."
    claim = (
        "The best local optimum over every branch; not proven global."
        if branches.name == "branches"
        else "A local optimum."
    )
    return Solutions(
        solutions=_named(system, [best.x]),
        continuum=(False,),
        objective=best.objective,
        certificate=certificate,
        optimality=Optimality.GLOBAL if branches.proven else Optimality.LOCAL,
        claim="The global optimum, proven on every branch." if branches.proven else claim,
        method=ran,
        failure=failure,
        warnings=tuple(
            f"On another branch the solver failed at a feasible point of lower cost, {o.objective:.7g}."
            for o in beyond[:1]
        ),
    ), unscaled(system, best)


def mpec_checks(system: System, x: Array, tolerance: float) -> list[Check]:
    values, terms, slopes = (part[system.size :] for part in system.compiled.linearised(x, system.p))
    sizes = terms + _SOLVED_TO * np.nan_to_num(np.abs(slopes), posinf=0).sum(axis=1)
    broken = relative(np.where(system.equality, values, np.maximum(values, 0)), sizes)
    rules = [
        Check(rule.text, float(value), 1e-6) for rule, value in zip(system.problem.constraints, broken, strict=True)
    ]
    return [Check("natural residual", float(system.residual(x, _SOLVED_TO).max()), tolerance), *rules]
