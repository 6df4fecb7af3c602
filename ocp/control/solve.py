"""The verb `solve`."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import numpy as np

from ...models.errors import InputError, SolveError, shown
from ...models.progress import Stopwatch
from .answers import solution_of
from .certificate import VIOLATION
from .continuous import solve_continuous
from .discrete import solve_levels
from .job import Job
from .methods import Method
from .problem import Problem
from .solution import Solution


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    guess: Any = None,
    executor: Executor | None = None,
    strict: bool = True,
) -> Solution:
    """The best policy that the method finds, verified by simulating it.

    `guess` is an earlier solution, or a table that gives controls a number, a list for equal periods, or a schedule.
    An `executor` of `concurrent.futures` shares out the starts; the answer does not depend on it.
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
        solution = solve_levels(job, guess) if discrete else solve_continuous(job, guess, executor)
    except SolveError as error:
        solution = solution_of(job, None, failure=(error.status, error.message))
    return solution.conclude(watch, strict)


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
