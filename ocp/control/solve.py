"""The verb `solve`: search, refine, verify, and say what the answer is."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ...models.errors import InputError, SolveError, shown
from ...models.progress import Stopwatch
from ...models.results import Certificate, Check
from . import dynamic_programming
from .certificate import VIOLATION, Trial, try_out
from .guesses import read_policy
from .job import Job
from .levels import Levels, relaxed
from .methods import Collocation, Method
from .plan import Iterate, Plan, Policy
from .problem import Problem
from .refinement import Refinement
from .search import Search
from .solution import Solution

_PERIODS = 100  # for controls with levels, if the problem has no windows


def solve(problem: Problem, method: Method | None = None, *, guess: Any = None, strict: bool = True) -> Solution:
    """The best policy that the method finds, verified by simulating it.

    `guess` is an earlier solution, or a table that gives controls a number, a list for equal periods, or a schedule.
    Without a verified answer this raises `SolveError`, which holds the last iterate; `strict=False` returns that.
    """
    watch = Stopwatch()
    for key, value, kind in (("problem", problem, Problem), ("method", method or Method(), Method)):
        if not isinstance(value, kind):
            raise InputError(key, f"expected an ocp.{kind.__name__}, got {shown(value)}.")
    job = Job(problem, method or Method())
    try:
        _check_start(job)
        discrete = any(control.levels for control in problem.controls.values())
        solution = _solve_levels(job, guess) if discrete else _solve_continuous(job, guess)
    except SolveError as error:
        solution = _solution(job, None, failure=(error.status, error.message))
    return solution.conclude(watch, strict)


def _solution(job: Job, trial: Trial | None, *checks: Check, iterate: Iterate | None = None, **fields: Any) -> Solution:
    method, policy = job.method, trial.plan.policy if trial else iterate.plan.policy if iterate else None
    ran: dict[str, Any] = {
        "name": method.name,
        "solver": job.solver.name,
        "tolerance": method.tolerance,
        "seed": method.seed,
    }
    if policy:
        ran |= {"intervals": policy.intervals, "control_degree": policy.degree}
    if iterate:
        ran |= (
            {"degree": method.degree, "points": method.points}
            if isinstance(method, Collocation)
            else {"substeps": iterate.plan.substeps}
        )
    warnings = (*fields.pop("warnings", ()), *(trial.trajectory.cautions() if trial else ()))
    return Solution(
        problem=job.problem,
        objective=trial.cost if trial else np.nan,
        certificate=Certificate((*checks, *trial.constraints, *trial.others) if trial else ()),
        method=ran | fields.pop("method", {}),
        warnings=warnings,
        labels=job.problem.model.labels,
        _settings=method,
        _policy=policy,
        _trajectory=trial.trajectory if trial else None,
        _iterate=iterate,
        **fields,
    )


def _check_start(job: Job) -> None:
    """A path constraint that the initial state breaks needs no solver."""
    problem, system = job.problem, job.system
    if system.paths:
        arguments = problem.start, job.first, problem.each("start"), job.p
        excess, sides = (
            system.values(*arguments)[1],
            system.sides(*arguments, np.zeros(system.states + system.controls))[0],
        )
        for k, rule in enumerate(problem.path):
            broken = abs(excess[k]) if rule.equality else excess[k]
            if not system.path_uses["u"][k] and broken > VIOLATION * (
                np.abs(sides[2 * k : 2 * k + 2]).max() if sides[2 * k : 2 * k + 2].all() else 1
            ):
                reason = (
                    f"the initial state breaks the path constraint {rule.text} by {broken:.6g} at t = {problem.start:g}"
                )
                raise SolveError(f"No policy is feasible: {reason}.", "infeasible")


def _read_guess(job: Job, guess: Any) -> Plan | None:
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


def _solve_continuous(job: Job, guess: Any) -> Solution:
    search = Search(job)
    search.run(_read_guess(job, guess))
    tolerance, warnings = job.method.tolerance, []
    method: dict[str, Any] = {"search": ", ".join(search.kinds), "starts": search.starts}
    if search.best is None:
        kinked = not job.system.smooth and not job.solver.limited
        return (kinked and _best_guess(job, search, np.inf, method)) or _failure(job, search)
    refined = Refinement(job, search.chatter and f"the optimal control chatters: {search.chatter}").run(search.best)
    iterate, trial = refined.iterate, refined.trial
    if trial.violation > 100 * VIOLATION and refined.shortfall.startswith("the solver") and search.guess is None:
        return _infeasible(job, trial, "No feasible policy was found, except on too coarse a mesh. In the nearest,")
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
    return _solution(job, trial, *checks, iterate=iterate, claim=claim, warnings=warnings, method=method)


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
    return _solution(job, trial, claim=claim, warnings=[why], method=method)


def _infeasible(job: Job, trial: Trial, opening: str, **fields: Any) -> Solution:
    worst = max((*trial.constraints, *trial.others), key=lambda check: np.nan_to_num(check.value, nan=np.inf))
    what = f"the constraint ({worst.name}) is" if worst in trial.constraints else "the policy fails:"
    return _solution(job, trial, failure=("infeasible", f"{opening} {what} {worst.detail}."), **fields)


def _failure(job: Job, search: Search) -> Solution:
    """Every start failed: say why, and attach the policy that came nearest."""
    statuses = [iterate.outcome.status for iterate, _ in search.failed]
    plans = [job.simulate(iterate.plan.policy) for iterate, _ in search.failed]
    ratings = [job.rate(plan, search.scales) for plan in plans]
    nearest = min(range(len(plans)), key=lambda k: (max(ratings[k].violation, VIOLATION), ratings[k].cost))
    iterate, start = search.failed[nearest]
    trial, stopped = None, ""
    try:
        trial = try_out(job, iterate.plan.policy)
    except SolveError as error:
        stopped = f" {error.message}"
    if trial and not trial.feasible and "infeasible" in statuses and search.guess is None:
        return _infeasible(job, trial, f"No feasible policy was found from {search.starts} starts. In the nearest,")
    reason = f"No optimum was found from {search.starts} starts: {job.explain(iterate, start)}.{stopped}"
    return _solution(job, trial, iterate=iterate, failure=("unsolved", reason))


def _solve_levels(job: Job, guess: Any) -> Solution:
    problem, warnings = job.problem, []
    periods = problem.windows or job.method.intervals or _PERIODS
    if not problem.windows:
        warnings.append(
            f"The problem has no windows, so levels may change only at the ends of {periods} equal periods."
        )
    method: dict[str, Any]
    levels, tolerance = Levels(job, periods), job.method.tolerance
    continuous = [name for name, control in problem.controls.items() if not control.levels]
    if not continuous and (ranked := levels.enumerate()):
        trial, cost, complete = levels.confirm(ranked)
        method = {"name": "enumeration", "solver": None, "substeps": levels.substeps, "proven": complete}
        if trial.feasible:
            claim = "The global optimum, proven by enumerating every policy."
            return _solution(
                job, trial, trial.agreement(cost, tolerance), claim=claim, warnings=warnings, method=method
            )
        if complete:
            return _infeasible(job, trial, "No policy is feasible: all were tried. In the nearest,", method=method)

    loose = solve(relaxed(job, periods), job.method, guess=guess, strict=False)
    held = [np.tile([c.values[k] if c.levels else c.start for c in levels.controls], (1, periods, 1)) for k in (0, -1)]
    starts = [*held, *([levels.round(loose._policy)] if loose._policy else [])]
    if not continuous and dynamic_programming.suits(job, priced=loose.status == "verified" and loose._has_multipliers):
        prices = loose._multiplied().weights[1:] if problem.integral else ()
        plans = dynamic_programming.Planner(job, periods, levels.scales, prices).plans()
        starts += [policy.coefficients[None, :, 0] for policy in plans]
    trial, cost, _ = levels.confirm(levels.repair(np.concatenate(starts)))
    if continuous:
        trial, cost = _with_levels_held(job, periods, trial, cost)
    method = {"name": "relax-round-repair", "relaxation": job.method.name, "proven": False}
    if loose.status == "verified":
        method["relaxed_objective"] = loose.objective
    if not trial.feasible:
        return _infeasible(
            job, trial, "No feasible policy was found by rounding and repair. In the nearest,", method=method
        )
    claim = "A feasible policy, from relaxing the levels, rounding and repair; not proven optimal."
    return _solution(job, trial, trial.agreement(cost, tolerance), claim=claim, warnings=warnings, method=method)


def _with_levels_held(job: Job, periods: int, trial: Trial, cost: float) -> tuple[Trial, float]:
    """Optimise the continuous controls again, with the discrete ones as schedules."""
    problem, policy = job.problem, trial.plan.policy
    names = list(problem.controls)
    free = [k for k, name in enumerate(names) if not problem.controls[name].levels]
    schedules = {
        name: {"t": policy.mesh[:-1], "values": policy.coefficients[:, 0, k], "interpolation": "hold"}
        for k, name in enumerate(names)
        if k not in free
    }
    rest = problem.changed(schedules, controls={names[k]: problem.controls[names[k]] for k in free}, windows=periods)
    local = dataclasses.replace(job.method, search="local")
    found = solve(rest, local, guess=Policy(policy.mesh, policy.coefficients[..., free]), strict=False)
    if found.status != "verified" or (trial.feasible and found.objective > trial.cost):
        return trial, cost
    values = policy.coefficients.copy()
    values[..., free] = found._need(found._policy).on(policy.mesh, 0).coefficients
    return try_out(job, Policy(policy.mesh, values)), found.objective
