"""Continuous controls: search, refine, verify, and say what the answer is or why there is none."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import numpy as np

from ...models.errors import InputError, SolveError
from ...models.results import Check
from .answers import infeasible, solution_of
from .certificate import VIOLATION, try_out
from .job import Job
from .plan import Plan, Policy
from .refinement import Refinement
from .search.basins import Search
from .search.guesses import read_policy
from .solution import Solution


def solve_continuous(job: Job, guess: Any, executor: Executor | None = None) -> Solution:
    search = Search(job, executor)
    search.run(read_guess(job, guess))
    tolerance, warnings = job.method.tolerance, []
    method: dict[str, Any] = {"search": ", ".join(search.kinds), "starts": search.starts}
    if search.best is None:
        kinked = not job.system.smooth and not job.solver.limited
        return (kinked and _best_guess(job, search, np.inf, method)) or _failure(job, search)
    refined = Refinement(job, search.chatter and f"the optimal control chatters: {search.chatter}").run(search.best)
    iterate, trial = refined.iterate, refined.trial
    if trial.violation > 100 * VIOLATION and refined.shortfall.startswith("the solver") and search.guess is None:
        return infeasible(job, trial, "No feasible policy was found, except on too coarse a mesh. In the nearest,")
    if better := _best_guess(job, search, trial.cost - tolerance * trial.scales.cost, method):
        return better
    if refined.shortfall and refined.error > tolerance:
        missed = (
            f"The tolerance {tolerance:g} was not reached (estimated error {refined.error:.1g}): {refined.shortfall}."
        )
        warnings.append(missed + " With windows you get a policy that can be carried out." * ("chatters" in missed))
    checks = trial.agreement(iterate.objective, tolerance), Check("stationarity", iterate.outcome.stationarity, 1e-5)
    claim = "A local optimum."
    if job.method.search == "global":
        claim = f"A local optimum, the best of a global search ({method['search']}); not proven global."
    method |= {"refinements": refined.rounds, "estimated_error": refined.error}
    return solution_of(job, trial, *checks, iterate=iterate, claim=claim, warnings=warnings, method=method)


def _best_guess(job: Job, search: Search, ceiling: float, method: dict[str, Any]) -> Solution | None:
    """The best policy that the search met, if it is feasible and costs less than `ceiling`."""
    if search.guess is None or search.guess[0] >= ceiling:
        return None
    try:
        trial = try_out(job, search.guess[1].policy)
    except SolveError:
        return None
    if not trial.feasible or trial.cost >= ceiling:
        return None
    why = "The solver left the basin of the best guess, so that guess is returned."
    if not job.system.smooth:
        why = "The solver stalls on the model's kinks (min, max, abs, comparisons); smoothing them may lower the cost."
    claim = "A feasible policy, the best that was found; not shown to be a local optimum."
    return solution_of(job, trial, claim=claim, warnings=[why], method=method)


def _failure(job: Job, search: Search) -> Solution:
    """Every start failed: say why, and attach the policy that came nearest."""
    statuses = [iterate.outcome.status for iterate, _ in search.failed]
    # Where the solver left off may be further from feasible than where it began.
    plans = [job.simulate(plan.policy) for iterate, start in search.failed for plan in (iterate.plan, start)]
    ratings = [job.rate(plan, search.scales) for plan in plans]
    nearest = min(range(len(plans)), key=lambda k: (max(ratings[k].violation, VIOLATION), ratings[k].cost))
    iterate, start = search.failed[nearest // 2]
    trial, stopped = None, ""
    try:
        trial = try_out(job, plans[nearest].policy if "infeasible" in statuses else iterate.plan.policy)
    except SolveError as error:
        stopped = f" {error.message}"
    if trial and not trial.feasible and "infeasible" in statuses and search.guess is None:
        return infeasible(job, trial, f"No feasible policy was found from {search.starts} starts. In the nearest,")
    reason = f"No optimum was found from {search.starts} starts: {job.explain(iterate, start)}.{stopped}"
    return solution_of(job, trial, iterate=iterate, failure=("unsolved", reason))


def read_guess(job: Job, guess: Any) -> Plan | None:
    if guess is None:
        return None
    problem = job.problem
    if not isinstance(guess, Solution | Policy):
        mesh, substeps = job.first_mesh()
        periods = np.linspace(mesh[0], mesh[-1], problem.windows + 1) if problem.windows else mesh
        return job.simulate(
            read_policy(job, "problem.guess", guess, periods, job.degree).on(mesh, job.degree), substeps
        )
    policy = guess if isinstance(guess, Policy) else guess._need(guess._policy)
    if isinstance(guess, Solution) and list(guess.problem.controls) != list(problem.controls):
        raise InputError(
            "guess", f"it has the controls {', '.join(guess.problem.controls)}, and the problem has others."
        )
    horizon = np.clip(policy.horizon, problem.horizon.min, problem.horizon.max) if problem.free else job.horizon
    policy = Policy(problem.start + (policy.mesh - policy.mesh[0]) * (horizon / policy.horizon), policy.coefficients)
    mesh, substeps = job.first_mesh(horizon=horizon)
    needed = job.mesh(problem.windows or 1, horizon)
    if (
        isinstance(guess, Solution)
        and guess._iterate
        and np.abs(policy.mesh[np.searchsorted(policy.mesh[:-1], needed - 1e-10 * horizon)] - needed).max()
        < 1e-10 * horizon
    ):
        mesh, substeps = policy.mesh, job.substeps(guess._iterate.plan.substeps)
    if problem.windows:
        policy = policy.on(np.linspace(mesh[0], mesh[-1], problem.windows + 1), 0)
    return job.simulate(policy.on(mesh, job.degree), substeps)
