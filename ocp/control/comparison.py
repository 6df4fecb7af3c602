"""Other policies beside an optimal one: those that a user names, and the best constant one."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...models.bounds import Bounds
from ...models.errors import InputError, SolveError, number, shown, table
from ...models.integration.breakpoints import merge
from .certificate import VIOLATION, try_out
from .methods import Method
from .normal_form import normalise, written_out
from .plan import Policy
from .problem import Problem
from .reductions import Reduction
from .search.guesses import Guess, read_policy
from .search.levels import Levels
from .solution import Solution
from .solve import solve

BEST_CONSTANT = "best-constant"


def compare(solution: Solution, policies: Mapping[str, Any]) -> Solution:
    """The solution with other policies simulated beside it, for its results, tables and figure.

    Each name gives "best-constant", or a table with a number, a list or a schedule for each control.
    """
    design = {name: Bounds(b.min, b.max, solution.design[name]) for name, b in solution.problem.design.items()}
    problem = (
        dataclasses.replace(solution.problem, horizon=solution.horizon, design=design)
        if design or solution.problem.controls
        else solution.problem
    )
    reduction, method, others = Reduction(written_out(normalise(problem))), solution._settings, {}
    for name, source in table("problem.compare", policies).items():
        policy = read_comparison(problem, name, source) or _best_constant(problem, method)
        try:
            trial = try_out(reduction, method.tolerance, policy)
        except SolveError as error:
            solution = dataclasses.replace(
                solution, warnings=(*solution.warnings, f"'{name}' is left out. {error.message}")
            )
        else:
            others[name] = reduction.asked.sign * trial.cost, trial.violation <= VIOLATION, trial.trajectory
    return dataclasses.replace(solution, _others=others)


def read_comparison(problem: Problem, name: str, source: Any) -> Policy | None:
    """The policy that a user wrote, with the guess of each design left out; None for the best constant one."""
    key, mesh = (
        f"problem.compare.{name}",
        problem.start + np.array([0, problem.horizon.start if problem.free else problem.horizon]),
    )
    if isinstance(source, str):
        if source != BEST_CONSTANT:
            raise InputError(key, f'expected "{BEST_CONSTANT}" or a table of controls, got {shown(source)}.')
        return None
    given = table(key, source, [*problem.controls, *problem.design])
    design = [number(f"{key}.{n}", given.pop(n, b.start), b.min, b.max) for n, b in problem.design.items()]
    if missing := [control for control in problem.controls if control not in given]:
        raise InputError(key, f"give a value for {missing[0]} too.")
    read_policy(problem.controls, key, source := given, mesh, 1)
    for value in source.values():
        times = value.get("t") if isinstance(value, Mapping) else getattr(value, "t", None)
        mesh = merge(
            mesh[0], mesh[-1], mesh, np.linspace(mesh[0], mesh[-1], np.size(value) + 1) if times is None else times
        )
    return read_policy(problem.controls, key, source, mesh, 1).with_design(design)


def _best_constant(problem: Problem, method: Method) -> Policy:
    """The best of a grid of constant policies, polished if its controls are continuous."""
    problem = dataclasses.replace(problem, windows=1)
    form = Reduction(written_out(normalise(problem))).usual
    if form.design or form.hybrid:
        found = solve(problem, Method(solver=method.solver, tolerance=1e-4), strict=False)
        return found._need(found._policy)
    count = max(2, int(128 ** (1 / len(problem.controls))))
    axes = [
        c.values or np.linspace(low, high, count)
        for c, low, high in zip(problem.controls.values(), *form.controls.span, strict=True)
    ]
    levels = Levels(form, 1, method.seed)
    ranked = levels.rate(np.array(list(itertools.islice(itertools.product(*axes), 4096)))[:, None])
    best = levels.policy(ranked.values[np.lexsort((ranked.costs, np.maximum(ranked.violations, VIOLATION)))[0]])
    if any(control.levels for control in problem.controls.values()):
        return best
    polished = solve(
        problem, Method(search="local", solver=method.solver, tolerance=1e-4), guess=Guess(best), strict=False
    )
    return polished._need(polished._policy) if polished.status == "verified" else best
