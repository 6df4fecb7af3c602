"""The verb `solve`: the pipeline from a problem to its solution."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import numpy as np

from ...models.errors import InputError, SolveError, shown
from ...models.integration.checks import cautions
from ...models.progress import Stopwatch
from ..solvers.catalogue import Solver
from .answer import Answer
from .bolza import Bolza
from .certificate import VIOLATION
from .continuous import solve_continuous
from .discrete import solve_levels
from .methods import Collocation, Method
from .normal_form import normalise
from .problem import Problem
from .reductions import Reduction
from .search.guesses import Guess
from .solution import Solution
from .transcriptions.mesh import chosen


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
    reduction = Reduction(normalise(problem))
    method = chosen(method or Method(), reduction.usual)
    if isinstance(guess, Solution):
        if list(guess.problem.controls) != list(problem.controls):
            names = ", ".join(guess.problem.controls)
            raise InputError("guess", f"it has the controls {names}, and the problem has others.")
        guess = Guess(guess._need(guess._policy), guess._iterate.plan.substeps if guess._iterate else None)
    try:
        _check_start(reduction.usual)
        if any(control.levels for control in problem.controls.values()):
            answer = solve_levels(reduction, method, guess)
        else:
            answer = solve_continuous(reduction, method, guess, executor)
    except SolveError as error:
        answer = Answer(None, failure=(error.status, error.message))
    return solution_of(problem, method, answer).conclude(watch, strict)


def solution_of(problem: Problem, method: Method, answer: Answer) -> Solution:
    trial, policy, solver = answer.trial, answer.policy, Solver.read(method.solver).name
    ran: dict[str, Any] = {"name": method.name, "solver": solver, "tolerance": method.tolerance, "seed": method.seed}
    if policy:
        ran |= {"intervals": policy.intervals, "control_degree": policy.degree}
    if answer.iterate and isinstance(method, Collocation):
        ran |= {"degree": method.degree, "points": method.points}
    elif answer.iterate:
        ran["substeps"] = answer.iterate.plan.substeps
    return Solution(
        problem=problem,
        objective=trial.cost if trial else np.nan,
        certificate=answer.certificate,
        claim=answer.claim,
        optimality=answer.optimality,
        method={**ran, **answer.method},
        warnings=(*answer.warnings, *(cautions(trial.trajectory) if trial else ())),
        labels=problem.model.labels,
        failure=answer.failure,
        _settings=method,
        _solve=solve,
        _policy=policy,
        _trajectory=trial.trajectory if trial else None,
        _iterate=answer.iterate,
    )


def _check_start(form: Bolza) -> None:
    """A path constraint that the initial state breaks, whatever is chosen, needs no solver."""
    system = form.system
    if not system.paths:
        return
    arguments = form.start, form.first(), form.controls.each("start"), form.p
    excess = system.values(*arguments)[1]
    sides = system.sides(*arguments, np.zeros(system.states + system.controls))[0].reshape(-1, 2)
    for rule, value, pair, chosen_ in zip(form.terms.path, excess, sides, system.path_uses["u"], strict=False):
        broken = abs(value) if rule.equality else value
        if not chosen_ and broken > VIOLATION * (np.abs(pair).max() if pair.all() else 1):
            reason = f"the initial state breaks the constraint ({rule.text}) by {broken:.6g} at t = {form.start:g}"
            raise SolveError(f"No policy is feasible: {reason}.", "infeasible")
