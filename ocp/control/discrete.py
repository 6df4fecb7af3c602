"""Controls with levels: every policy where they are few enough; else relax, round and repair; or branch and bound."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ...models.errors import SolveError
from ..nlp.collocation import split
from ..solvers.catalogue import BACKENDS
from .answers import infeasible, solution_of
from .certificate import Trial, try_out
from .continuous import solve_continuous
from .job import Job
from .plan import Policy
from .search import dynamic_programming
from .search.guesses import constant
from .search.levels import Levels, relaxed
from .solution import Solution
from .transcriptions.mixed_integer import branch_and_bound

_PERIODS = 100  # for controls with levels, if the problem has no windows


def solve_levels(job: Job, guess: Any) -> Solution:
    problem, warnings = job.problem, []
    periods = problem.windows or job.method.intervals or _PERIODS
    if not problem.windows:
        warnings.append(
            f"The problem has no windows, so levels may change only at the ends of {periods} equal periods."
        )
    method: dict[str, Any]
    levels, tolerance = Levels(job, periods), job.method.tolerance
    continuous = [name for name, control in problem.controls.items() if not control.levels]
    if BACKENDS[job.solver.name].integers:
        return _solve_mixed_integer(job, levels, warnings)
    if not continuous and (ranked := levels.enumerate()):
        warnings += [f"Every policy was tried, so {job.solver.name} was not needed."] * (job.solver.name != "ipopt")
        trial, cost, complete = levels.confirm(ranked)
        method = {"name": "enumeration", "solver": None, "substeps": levels.substeps, "proven": complete}
        if trial.feasible:
            claim = "The global optimum, proven by enumerating every policy."
            return solution_of(
                job, trial, trial.agreement(cost, tolerance), claim=claim, warnings=warnings, method=method
            )
        if complete:
            return infeasible(job, trial, "No policy is feasible: all were tried. In the nearest,", method=method)

    loose = solve_continuous(Job(relaxed(job, periods), job.method), guess)
    held = [np.tile([c.values[k] if c.levels else c.start for c in levels.controls], (1, periods, 1)) for k in (0, -1)]
    starts = [*held, *([levels.round(loose._policy)] if loose._policy else [])]
    if not continuous and dynamic_programming.suits(job) and np.isinf(levels.reach).all():
        plans = dynamic_programming.Planner(job, periods, levels.scales).plans()
        starts += [policy.coefficients[None, :, 0] for policy in plans]
    trial, cost, _ = levels.confirm(levels.repair(np.concatenate(starts)))
    if continuous:
        trial, cost = _with_levels_held(job, periods, trial, cost)
    method = {"name": "relax-round-repair", "relaxation": job.method.name, "proven": False}
    if loose.status == "verified":
        method["relaxed_objective"] = loose.objective
    if not trial.feasible:
        return infeasible(
            job, trial, "No feasible policy was found by rounding and repair. In the nearest,", method=method
        )
    claim = "A feasible policy, from relaxing the levels, rounding and repair; not proven optimal."
    return solution_of(job, trial, trial.agreement(cost, tolerance), claim=claim, warnings=warnings, method=method)


def _solve_mixed_integer(job: Job, levels: Levels, warnings: list[str]) -> Solution:
    """Branch and bound on the mesh that the relaxed problem needs, with more points until the constraints hold."""
    method = {"name": "branch-and-bound", "relaxation": job.method.name, "proven": False}
    fine = Job(relaxed(job, levels.periods), job.method)
    mesh, substeps = fine.first_mesh()
    for parts in (1, 2, 4):
        plan = fine.simulate(constant(split(mesh, parts), job.problem.each("start")), substeps)
        values, outcome = branch_and_bound(fine, levels.controls, plan)
        if outcome.status != "optimal":
            raise SolveError(f"{outcome.message}.", "infeasible" if outcome.status == "infeasible" else "unsolved")
        trial = try_out(job, levels.policy(values))
        if trial.feasible:
            break
    check = trial.agreement(float(levels.rate(values[None]).costs[0]), job.method.tolerance)
    claim = "The best policy that branch and bound found on a mesh; not proven optimal."
    return solution_of(job, trial, check, claim=claim, warnings=warnings, method=method)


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
    found = solve_continuous(Job(rest, local), Policy(policy.mesh, policy.coefficients[..., free]))
    if found.status != "verified" or (trial.feasible and found.objective > trial.cost):
        return trial, cost
    values = policy.coefficients.copy()
    values[..., free] = found._need(found._policy).on(policy.mesh, 0).coefficients
    return try_out(job, Policy(policy.mesh, values)), found.objective
