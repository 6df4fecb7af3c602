"""Programs with complementarity constraints: each active set is a branch, and each branch is an ordinary NLP."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError
from ...models.progress import progress
from ...ocp.nlp.curvature import solve_to_minimum
from ...ocp.nlp.multistart import multistart
from ...ocp.nlp.program import Outcome
from ...ocp.solvers.catalogue import Solver
from .formulations import relaxations
from .linear import nearest_fit
from .problem import Method
from .system import BETWEEN, LOWER, ROUNDING, UPPER, System

FEW_BRANCHES = 256
MAX_BRANCHES = 20_000
_FEASIBLE = 1e-8  # the most by which an optimum may miss a row, in that row's scale


@dataclass
class Branches:
    """The outcome of every solve on a branch."""

    system: System
    solver: Solver
    name: str = "branches"
    outcomes: list[Outcome] = field(default_factory=list)
    proven: bool = False

    @property
    def optima(self) -> list[Outcome]:
        """The local optima of the branches, best first."""
        return sorted((o for o in self.outcomes if o.converged and o.violation <= _FEASIBLE), key=lambda o: o.objective)

    def solve(self, sides: Any, start: Array, mode: str = "cold") -> Outcome:
        system = self.system
        bounds = dict(
            zip(("lower", "upper", "row_lower", "row_upper"), (*system.box(sides), *_rows(system, sides)), strict=True)
        )
        given = np.concatenate([system.p, [system.weight], system.weights])
        options: dict[str, Any] = {"mode": mode, "tolerance": 1e-12, "iterations": 200, **bounds}
        outcome = solve_to_minimum(system.compiled.program, self.solver, start, given, flat=True, **options)
        # A solver scales its tolerances by the slopes at its start, so one that came from afar goes on from its answer.
        if outcome.status == "optimal" and not outcome.proven and not _sharp(outcome.stationarity, outcome.objective):
            again = system.compiled.program.solve(self.solver, outcome.x, given, **options)
            outcome = again if again.converged and again.stationarity < outcome.stationarity else outcome
        outcome = replace(outcome, objective=outcome.objective / system.weight)
        self.outcomes.append(outcome)
        return outcome


def unscaled(system: System, outcome: Outcome) -> Outcome:
    """The outcome on a branch, with its point and multipliers in the user's units."""
    return replace(
        outcome,
        x=outcome.x * system.units,
        rows=outcome.rows / system.weights,
        row_multipliers=outcome.row_multipliers * system.weights / system.weight,
        bound_multipliers=outcome.bound_multipliers / system.units / system.weight,
    )


def _rows(system: System, sides: Any) -> tuple[Array, Array]:
    """The bounds of the functions and the constraints on a branch."""
    least, most = system.signs(sides)
    return np.append(least, np.where(system.equality, 0, -np.inf)), np.append(most, np.zeros(len(system.equality)))


def minimise(system: System, method: Method) -> Branches:
    branches = Branches(system, Solver.read(method.solver))
    sets = system.active_sets(MAX_BRANCHES if method.name == "branches" else FEW_BRANCHES)
    if sets is None and method.name == "branches":
        raise InputError("method.name", f"there are more than {MAX_BRANCHES} branches; use scholtes.")
    if sets is not None and method.name in ("auto", "branches"):
        _every_branch(branches, sets, method)
    else:
        _relax(branches, method)
    return branches


def _every_branch(branches: Branches, sets: Any, method: Method) -> None:
    system, convex, branches.proven = branches.system, _convex(branches.system), True
    starts = [system.start, *system.random_starts(min(method.starts - 1, max(1, 64 // len(sets))), method.seed)]
    for count, sides in enumerate(sets):
        progress(f"Branch {count + 1} of {len(sets)}")
        for _, outcome in multistart(functools.partial(branches.solve, sides), starts):
            sharp = convex and _sharp(outcome.stationarity, outcome.objective * system.weight)
            if (outcome.proven or sharp) and outcome.converged and outcome.violation <= _FEASIBLE:
                break
            if _empty(system, sides) if convex else outcome.proven and outcome.status == "infeasible":
                break
        else:
            branches.proven = False


def _sharp(stationarity: float, objective: float) -> bool:
    """Whether the slope that is left could lower a weighted objective by no share that counts, or is rounding."""
    return stationarity <= max(1e-7 * abs(objective), 1e-11)


def _empty(system: System, sides: Any) -> bool:
    """Whether a branch with linear rows is proven to hold no point. A local solver's word for that is no proof."""
    offset, _, matrix = system.compiled.linearised(0 * system.start, system.p)
    return nearest_fit(matrix, offset, _rows(system, sides), system.box(sides))[1]


def _convex(system: System) -> bool:
    """Whether every branch is a convex quadratic program, so that a local optimum of one is its global optimum."""
    compiled = system.compiled
    hessian = ca.hessian(compiled.objective, compiled.x)[0]
    if not compiled.affine or ca.depends_on(ca.vertcat(hessian, ca.jacobian(compiled.excess, compiled.x)), compiled.x):
        return False
    matrix = ca.Function("hessian", [compiled.p], [hessian])(system.p).full()
    own = np.sqrt(np.abs(matrix.diagonal()))
    if matrix[own == 0].any() or not compiled.smooth_goal:
        return False
    # Each variable's own curvature counts as 1, so that a large one hides no small, negative one.
    own[own == 0] = 1
    return bool(np.linalg.eigvalsh(matrix / own / own[:, None]).min() >= -ROUNDING * 4 * len(own))


def _relax(branches: Branches, method: Method) -> None:
    """Tighten a relaxation, solve on the branch where it ends, and try the branches that meet there."""
    system = branches.system
    branches.name = "scholtes" if method.name == "auto" else method.name
    starts = [system.start, *system.random_starts(method.starts - 1, method.seed)]
    for count, _ in enumerate(multistart(functools.partial(_descend, branches), starts)):
        if count >= 3 and len(branches.optima) >= 3:
            break


def _descend(branches: Branches, start: Array) -> None:
    system = branches.system
    outcomes = list(relaxations(system, branches.name, branches.solver, start))
    x = next((o for o in reversed(outcomes) if o.status == "optimal"), outcomes[-1]).x[: system.size]
    sides = system.sides_at(x)
    best = branches.solve(sides, x, "near")
    best = best if best.converged else branches.solve(sides, x)
    for _ in range(4 * system.size):
        if not best.converged:
            break
        for other in _neighbours(system, sides, best):
            trial = branches.solve(other, best.x)
            margin = 1e-9 * max(1 / system.weight, abs(best.objective))
            if trial.converged and trial.objective < best.objective - margin:
                sides, best = other, trial
                break
        else:
            break


def _neighbours(system: System, sides: Any, outcome: Outcome) -> list[Any]:
    """The branches through this point on which the multipliers promise a descent."""
    x, values = outcome.x, outcome.rows[: system.size]
    size, found = np.maximum(1, np.abs(x)), []
    for k in np.flatnonzero(
        system.paired & (np.abs(values) <= 1e-5 * np.maximum(1, system.steepness(x) * system.weights[: system.size]))
    ):
        side = (
            LOWER
            if x[k] - system.low[k] <= 1e-5 * size[k]
            else UPPER
            if system.high[k] - x[k] <= 1e-5 * size[k]
            else BETWEEN
        )
        pull = -side * (outcome.row_multipliers[k] if sides[k] == BETWEEN else outcome.bound_multipliers[k])
        if pull > 1e-9:
            found.append(np.where(np.arange(system.size) == k, side if sides[k] == BETWEEN else BETWEEN, sides))
    return found
