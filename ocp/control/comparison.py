"""Other policies beside an optimal one: those that a user names, and the best constant one."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...models.bounds import Bounds
from ...models.compiled import Array
from ...models.errors import InputError, SolveError, number, shown, table
from ...models.integration.breakpoints import merge
from ...models.integration.trajectory import Trajectory
from .by_group import for_each_group, ranks_of
from .certificate import VIOLATION, try_out
from .methods import Method, ReducedSpace
from .normal_form import normalise, written_out
from .plan import Policy
from .problem import Problem
from .reduced.certificate import try_policy
from .reduced.rationing import ration
from .reductions import Reduction
from .search.guesses import Guess, read_policy
from .search.levels import Levels, Ranked
from .solution import Solution
from .solve import solve

BEST_CONSTANT, PRO_RATA, PRIORITY = "best-constant", "pro-rata", "priority"
_ZOOMS = 8  # each narrows the bracket 16 times, so these reach rounding error
_FLAT = 1e-7  # the relative difference of costs within a bracket at which it is narrow enough

# From what `read_comparison` gives: a policy's objective, whether it is feasible, and its trajectory.
Rated = Callable[[Any], tuple[float, bool, Trajectory]]


def compare(solution: Solution, policies: Mapping[str, str | Mapping[str, object]]) -> Solution:
    """The solution with other policies simulated beside it, for its results, tables and figure.

    Args:
        solution: A solved problem.
        policies: Each name gives "best-constant", or a table with a number, a list or a schedule for each control.
            Where groups have choices of their own, also "pro-rata", or `{"priority": ...}` with a list of groups or of
            lists of them, or a formula whose highest value goes first.

    Returns:
        A copy with a "comparison" in its results and its tables.

    Raises:
        InputError: If a policy is of no such kind, or lacks a control.
    """
    design = {
        name: Bounds(b.min, b.max, value)
        for (name, b), value in zip(solution.problem.design.items(), solution.design.values(), strict=True)
    }
    problem = (
        dataclasses.replace(solution.problem, horizon=solution.horizon, design=design)
        if design or solution.problem.controls
        else solution.problem
    )
    rated = _rating_over_draws(solution, problem) if solution._judge else _rating(solution, problem)
    others, warnings = dict(solution._others), list(solution.warnings)
    for name, source in table("problem.compare", policies).items():
        try:
            others[name] = rated(read_comparison(problem, name, source))
        except SolveError as error:
            warnings.append(f"'{name}' is left out. {error.message}")
    return dataclasses.replace(solution, _others=others, warnings=tuple(warnings))


def _rating(solution: Solution, problem: Problem) -> Rated:
    asked, method = normalise(problem), solution._settings
    reduction = None if isinstance(method, ReducedSpace) else Reduction(written_out(asked))

    def rated(read: Policy | Array | None) -> tuple[float, bool, Trajectory]:
        if isinstance(read, np.ndarray):
            trial = ration(asked, solution._need(solution._policy), read, method.tolerance).trial
            return asked.sign * trial.cost, trial.feasible, trial.trajectory
        policy, tolerance = read or _best_constant(problem, method), method.tolerance
        trial = try_out(reduction, tolerance, policy) if reduction else try_policy(asked, policy, tolerance)
        return asked.sign * trial.cost, trial.violation <= VIOLATION, trial.trajectory

    return rated


def _rating_over_draws(solution: Solution, problem: Problem) -> Rated:
    def rated(policy: Policy | None) -> tuple[float, bool, Trajectory]:
        if policy is None:
            constant = solve(dataclasses.replace(problem, windows=1, reveal=None), solution._settings, strict=False)
            policy = constant._need(constant._policy)
        return solution._need(solution._judge)(policy)

    return rated


def with_pro_rata(solution: Solution) -> Solution:
    """The solution with pro rata beside it, if its groups compete for a supply."""
    asked, policy = normalise(solution.problem), solution._need(solution._policy)
    try:
        trial, scarce = ration(asked, policy, np.zeros(asked.model.structure.axis.size), solution._settings.tolerance)
    except SolveError:  # Nobody asked for it.
        return solution
    shown = {"pro rata": (asked.sign * trial.cost, trial.feasible, trial.trajectory)} if scarce else {}
    return dataclasses.replace(solution, _others={**shown, **solution._others})


def read_comparison(problem: Problem, name: str, source: Any) -> Policy | Array | None:
    """The policy that a user wrote, with the guess of each design left out; or each group's rank under a rule; or
    None for the best constant policy.
    """
    key, mesh = (
        f"problem.compare.{name}",
        problem.start + np.array([0, problem.horizon.start if problem.free else problem.horizon]),
    )
    choices = dict.fromkeys([*problem.controls, *problem.design])
    ruled = source == PRO_RATA or (isinstance(source, Mapping) and PRIORITY in source and PRIORITY not in choices)
    if ruled and problem.uncertainty is not None:
        raise InputError(key, "a rule for sharing out follows the state, so it is not one policy for all the draws.")
    if isinstance(source, str):
        if source not in (BEST_CONSTANT, PRO_RATA):
            expected = f'"{BEST_CONSTANT}", "{PRO_RATA}" or a table of controls'
            raise InputError(key, f"expected {expected}, got {shown(source)}.")
        return None if source == BEST_CONSTANT else ranks_of(key, [], problem.model, choices)
    source = for_each_group(table(key, source), choices)
    if PRIORITY in source and PRIORITY not in choices:
        return ranks_of(f"{key}.{PRIORITY}", table(key, source, [PRIORITY])[PRIORITY], problem.model, choices)
    given = table(key, source, choices)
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
    if isinstance(method, ReducedSpace):
        found = solve(problem, ReducedSpace(tolerance=1e-4), strict=False)
        return found._need(found._policy)
    reduction = Reduction(written_out(normalise(problem)))
    form = reduction.usual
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
    best = levels.policy(ranked.values[_best_of(ranked)])
    if any(control.levels for control in problem.controls.values()):
        return best
    if len(problem.controls) == 1 and (narrowed := _narrowed(reduction, levels, ranked)):
        return narrowed
    polished = solve(
        problem, Method(search="local", solver=method.solver, tolerance=1e-4), guess=Guess(best), strict=False
    )
    return polished._need(polished._policy) if polished.status == "verified" else best


def _best_of(ranked: Ranked) -> int:
    return int(np.lexsort((ranked.costs, np.maximum(ranked.violations, VIOLATION)))[0])


def _narrowed(reduction: Reduction, levels: Levels, ranked: Ranked) -> Policy | None:
    """The best constant of a single control, by ever finer grids between the neighbours of a grid's best point.

    This is far quicker than a solver. It gives None unless the grid spans the control's whole range, and a fresh
    simulation confirms the cost and the constraints.
    """
    controls = levels.form.controls
    if not np.array_equal(controls.span, (controls.low, controls.high)):
        return None
    for _ in range(_ZOOMS):
        best = _best_of(ranked)
        if ranked.violations[best] > VIOLATION:
            return None
        bracket = [max(best - 1, 0), min(best + 1, len(ranked.costs) - 1)]
        if np.abs(ranked.costs[bracket] - ranked.costs[best]).max() <= _FLAT * abs(ranked.costs[best]):
            break
        low, high = ranked.values[bracket]
        ranked = levels.rate(np.linspace(low, high, 33))
    best = _best_of(ranked)
    policy = levels.policy(ranked.values[best])
    with contextlib.suppress(SolveError):
        trial = try_out(reduction, Method.tolerance, policy)
        if trial.feasible and abs(trial.cost - ranked.costs[best]) <= Method.tolerance * abs(trial.cost):
            return policy
    return None
