"""The verb `solve`: the pipeline from a problem to its solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...models.errors import InputError, SolveError, shown
from ...models.expressions import Constraint
from ...models.integration.checks import cautions
from ...models.integration.curves import Schedule
from ...models.progress import Stopwatch
from ...models.slips import instants
from ..solvers.catalogue import BACKENDS, Solver
from .answer import Answer
from .bolza import Bolza
from .by_group import for_each_group
from .certificate import VIOLATION, ranges_left
from .continuous import solve_continuous
from .discrete import solve_levels
from .methods import Collocation, Method, ReducedSpace
from .normal_form import NormalForm, normalise, written_out
from .problem import Problem
from .reduced.scope import is_reduced, settles
from .reduced.solve import solve_reduced
from .reductions import Reduction
from .search.guesses import Guess
from .solution import Solution
from .transcriptions.mesh import chosen


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    guess: Solution | Guess | Mapping[str, ArrayLike | Schedule | Mapping[str, object]] | None = None,
    executor: Executor | None = None,
    strict: bool = True,
) -> Solution:
    """The best policy that the method finds, verified by simulating it.

    Args:
        problem: The problem.
        method: By default epiopt chooses.
        guess: An earlier solution, or a table that gives controls a number, a list for equal periods, or a schedule.
        executor: One of `concurrent.futures`, to share out the starts or the draws. The answer does not depend on it.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The policy and what it does; under uncertainty, a `RobustSolution`.

    Raises:
        InputError: If a formula has an unknown name, nothing depends on a control, or the guess or the method does not
            fit.
        SolveError: If no answer is verified, unless `strict` is false. It holds the last iterate.
    """
    watch = Stopwatch()
    for key, value, kind in (("problem", problem, Problem), ("method", method or Method(), Method)):
        if not isinstance(value, kind):
            raise InputError(key, f"expected an ocp.{kind.__name__}, got {shown(value)}.")
    method = method or Method()
    if isinstance(guess, Solution):
        if list(guess.problem.controls) != list(problem.controls):
            names = ", ".join(guess.problem.controls)
            raise InputError("guess", f"it has the controls {names}, and the problem has others.")
        policy = guess._need(guess._policy)
        before = guess.design
        design = [np.clip(before.get(name, b.start), b.min, b.max) for name, b in problem.design.items()]
        guess = Guess(policy.with_design(design), guess._iterate.plan.substeps if guess._iterate else None)
    if isinstance(guess, Mapping):
        guess = for_each_group(guess, problem.controls)
    if problem.uncertainty is not None:
        from ..uncertainty.solve import solve_uncertain

        return solve_uncertain(problem, method, guess, executor, solve).conclude(watch, strict)
    asked = normalise(problem)
    method, answer = _solved(asked, method, guess, executor)
    if method.bound:
        from .bounds.proofs import with_bound

        answer = with_bound(asked, method, answer, lambda *again: _solved(*again)[1], sum(watch.timing().values()))
    return solution_of(problem, method, answer).conclude(watch, strict)


def _solved(asked: NormalForm, method: Method, guess: Any, executor: Executor | None = None) -> tuple[Method, Answer]:
    """The method that ran, and its answer."""
    if is_reduced(asked, method):
        reduced = ReducedSpace(**vars(method))
        if settles(answer := solve_reduced(asked, reduced, guess), asked, method):
            return reduced, answer
    reduction = Reduction(written_out(asked))
    for name in reduction.unused:
        raise InputError(f"problem.controls.{name}", f"no equation, cost or constraint depends on {name}.")
    method = chosen(method, reduction.usual)
    try:
        answer = _answer(reduction, method, guess, executor)
        # Ranges and dormant bounds seldom bind, so each enters the program only once an answer has broken it.
        awake: list[Constraint] = []
        while answer.trial:
            broken = {check.name for check in answer.trial.constraints if not check.passed}
            left = ranges_left(reduction.asked, answer.trial)
            if not (woken := [*left, *(rule for rule in reduction.dormant if rule.text in broken)]):
                break
            awake += woken
            reduction = Reduction(dataclasses.replace(reduction.asked, path=(*reduction.asked.path, *left)), awake)
            answer = _answer(reduction, method, Guess(answer.trial.policy), executor)
    except SolveError as error:
        return method, Answer(None, failure=(error.status, error.message))
    return method, _with_second_opinion(reduction, method, answer, executor)


def _with_second_opinion(reduction: Reduction, method: Method, answer: Answer, executor: Executor | None) -> Answer:
    """Most solvers cannot tell an infeasible problem from their own failure, so IPOPT must bear that verdict out."""
    name = Solver.read(method.solver).name
    if not answer.failure or answer.failure[0] != "infeasible" or BACKENDS[name].restores:
        return answer
    try:
        trial = _answer(reduction, dataclasses.replace(method, solver=Solver(), search="local"), None, executor).trial
    except SolveError:
        return answer
    if not (trial and trial.feasible):
        return answer
    reason = f"{name} found no feasible policy, but there is one: the solver ipopt finds it."
    return dataclasses.replace(answer, failure=("unsolved", reason))


def _answer(reduction: Reduction, method: Method, guess: Any, executor: Executor | None) -> Answer:
    form = reduction.usual
    _check_start(form)
    if not any(control.levels for control in form.controls.values()):
        return solve_continuous(reduction, method, guess, executor)
    if form.design or any(event.when for event in form.model.events):
        reason = "controls with levels cannot be had with events on conditions, or with a peak that is not a plain cap"
        raise InputError("problem.controls", f"{reason}; give the controls bounds.")
    return solve_levels(reduction, method, guess)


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
        objective=(-1 if problem.maximize else 1) * trial.cost if trial else np.nan,
        bound=None if answer.bound is None else (-1 if problem.maximize else 1) * answer.bound,
        certificate=answer.certificate,
        claim=answer.claim,
        optimality=answer.optimality,
        method={**ran, **answer.method},
        warnings=(
            *instants(problem.model.structure, problem.formulas),
            *answer.warnings,
            *(cautions(trial.trajectory) if trial else ()),
        ),
        labels=problem.model.labels,
        failure=answer.failure,
        _settings=method,
        _solve=solve,
        _policy=policy,
        _trajectory=trial.trajectory if trial else None,
        _iterate=answer.iterate,
        _marginals=answer.marginals,
    )


def _check_start(form: Bolza) -> None:
    """A path constraint that the initial state breaks, whatever is chosen, needs no solver."""
    system = form.system
    if not system.paths or form.model.events:
        return
    arguments = form.start, form.first(), form.controls.each("start"), form.p
    excess = system.values(*arguments)[1]
    sides = system.sides(*arguments, np.zeros(system.states + system.controls))[0].reshape(-1, 2)
    for rule, value, pair, open_ in zip(
        form.terms.path, excess, sides, system.path_uses["u"] | system.path_uses["design"], strict=False
    ):
        broken = abs(value) if rule.equality else value
        if not open_ and broken > VIOLATION * (np.abs(pair).max() if pair.all() else 1):
            reason = f"the initial state breaks the constraint ({rule.text}) by {broken:.6g} at t = {form.start:g}"
            raise SolveError(f"No policy is feasible: {reason}.", "infeasible")
