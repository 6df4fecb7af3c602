"""The search for the best basin: many starts on a few of the draws, and then the best of them on all."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ...models.bounds import Bounds
from ...models.compiled import Array
from ...models.progress import progress
from ..control.certificate import VIOLATION
from ..control.methods import Method
from ..control.search.guesses import random_designs, random_values
from .chances import Choice, keep, softened
from .descent import descend
from .sample import Draws
from .stepping import Stepping, can_step
from .task import Task
from .working_set import WorkingSet

_PILOT = 16  # up to so many draws, the starts are solved on them all; otherwise on half as many
_STARTS, _DEAR_STARTS = 12, 3  # the second where each draw needs the adaptive integrator
_GROWTH = 8  # of the sample, from the starts to the last solve
_ENOUGH = 2  # starts, if they agree
_PATIENCE = 4  # further starts that gain nothing, once a later start has beaten the first ones
_ALIKE = 1e-3  # of the objective: optima so close are one
_SCREENED = 32  # random policies that are simulated for each start, or for the first if they are designs
_SCREENING = 1e-3  # the accuracy that ranking them needs
_OWN = 3  # draws whose own optima are starts

# The choices that are best if a draw is known to be the truth, by the search for one draw; None if it finds none.
OwnOptimum = Callable[[Array], Array | None]


def search(
    task: Task,
    method: Method,
    levels: Mapping[int, float | None],
    finite: bool,
    first: Array,
    given: bool,
    own_optimum: OwnOptimum,
) -> tuple[Choice, int]:
    """The best choice that is found, and the number of starts. `first` are the choices to start from."""
    rng, pilot = np.random.default_rng(method.seed), task
    order = rng.choice(task.count, task.count, replace=False, p=task.draws.weights)
    if task.count > _PILOT:
        pilot = task.on(Draws.even(task.draws.values[order[: _PILOT // 2]]))
    chances, found = softened(levels), list[Choice]()
    most = method.starts or (1 if method.search == "local" else _STARTS if can_step(task.course) else _DEAR_STARTS)
    if (most == 1 and given) or None in levels.values():  # A search over levels makes its own starts.
        best = task.tried(first)
    else:
        for start, mode in itertools.islice(_starts(pilot, first, given, own_optimum, rng), most):
            progress(f"Start {len(found) + 1}, on {pilot.count} draws")
            if np.isfinite((attempt := pilot.tried(start)).cost):
                found.append(Choice(descend(attempt, chances, mode=mode, rough=True), chances))
            if not method.starts and _settled(found):
                break
        best = min(found, key=_rough_rank).attempt if found else pilot.tried(first)
        # Which draws bind is seen only near the optimum, so a large sample is approached through smaller ones.
        while best.converged and task.goals.rising.any() and task.count > _GROWTH * best.task.count + 4 * _PILOT:
            wider = task.on(Draws.even(task.draws.values[order[: _GROWTH * best.task.count]]))
            best = descend(wider.tried(best.mean, best.integrator), chances, mode="loose", rough=True)
        best = best if pilot is task else task.tried(best.mean, best.integrator)
    if not np.isfinite(best.cost):
        return Choice(best, {}), max(len(found), 1)
    if not levels:
        exact = best.converged and best.verdict.violation <= VIOLATION / 2
        if not (exact and abs(best.cost - best.claimed) <= task.tolerance / 2 * best.size):
            best = descend(best, mode="near" if pilot is task else "loose")
        return Choice(best, {}), max(len(found), 1)
    if pilot is not task and None not in levels.values():
        best = descend(best, chances, mode="loose", rough=True)
    return keep(best, levels, thorough=finite and method.search == "global"), max(len(found), 1)


def _rough_rank(choice: Choice) -> tuple[float, float]:
    attempt = choice.attempt
    violation = 0.0 if attempt.converged else WorkingSet(attempt.task, choice.chances).violation(attempt)
    return max(violation, VIOLATION), attempt.cost + _ALIKE * attempt.size * (not attempt.converged)


def _settled(found: list[Choice]) -> bool:
    """Whether the starts so far all agree, or are all infeasible, or have stopped gaining."""
    attempts = [choice.attempt for choice in found]
    if len(attempts) > _ENOUGH and min(map(_rough_rank, found))[0] > VIOLATION:
        return True
    costs = sorted(attempt.cost for attempt in attempts if attempt.converged)
    if len(costs) < _ENOUGH:
        return False
    if len(attempts) - _PATIENCE > int(np.argmin([_rough_rank(choice)[1] for choice in found])) >= _ENOUGH:
        return True
    # Where each solve is dear, it is enough that the best optimum has been met twice.
    last = -1 if isinstance(attempts[0].integrator, Stepping) else 1
    return costs[last] - costs[0] <= _ALIKE * attempts[0].size


def _starts(
    task: Task, first: Array, given: bool, own_optimum: OwnOptimum, rng: np.random.Generator
) -> Iterator[tuple[Array, str]]:
    """With each, how near to it the solver is to stay."""
    if given or not task.course.design:
        yield first, "near" if given else "cold"
    screened = _screened(task, first, rng)
    yield next(screened), "loose"
    if task.course.design:
        yield next(screened), "loose"
    ranked = np.argsort(np.nan_to_num(task.tried(first, tolerance=_SCREENING).values[:, :1]).sum(axis=1))
    for draw in dict.fromkeys(ranked[np.linspace(task.count - 1, 0, _OWN).astype(int)]):
        if (choices := own_optimum(task.draws.values[draw])) is not None:
            yield choices, "near"
    yield from ((choices, "loose") for choices in screened)


def _screened(task: Task, first: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Random policies, each the best of several. Half of them wait before they act, as the best under a cap may."""
    course = task.course
    ends = zip(course.design, *(part[course.timed :] for part in (course.low, course.high, first)), strict=True)
    design = {name: Bounds(low, high, guess) for name, low, high, guess in ends}
    integrator, pool = task.tried(first, tolerance=_SCREENING).integrator, list[tuple[float, Array]]()
    count = _SCREENED if isinstance(integrator, Stepping) else _SCREENED // 2
    for turn in itertools.count():
        if course.controls or not turn or not pool:
            values = random_values(task.controls, course.periods, count, rng)
            if turn % 2:
                values[:, : rng.integers(course.periods // 3 + 1)] = task.controls.span[0]
                pool.clear()
            designs = random_designs(design, count, rng)[1] if design else np.zeros((count, 0))
            policies = np.hstack([values.reshape(count, -1), designs])
            runs = integrator.run(
                np.repeat(policies, task.count, axis=0), np.tile(task.draws.values, (count, 1))
            ).values
            verdicts = [task.verdict(task.spread(p), v) for p, v in zip(policies, np.split(runs, count), strict=True)]
            size = np.median([verdict.sizes[0] for verdict in verdicts])
            merits = [verdict.cost / size + verdict.bare_excess.max(initial=0) for verdict in verdicts]
            pool += zip(np.nan_to_num(merits, nan=np.inf).tolist(), policies, strict=True)
        pool.sort(key=lambda pair: -pair[0])
        yield pool.pop()[1]
