"""One local solve: rounds of a program on a working set, until the exact values in all the draws bear it out."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping

import numpy as np

from ...models.compiled import Array
from ...models.errors import SolveError
from ...models.progress import progress
from ..control.certificate import VIOLATION
from ..nlp.curvature import solve_to_minimum
from ..nlp.program import Outcome, Program
from .course import Integrator
from .following import settled
from .program import Transcription
from .rounding import Rounding
from .stepping import Stepping, can_step
from .task import Attempt
from .working_set import Chance, WorkingSet

_ROUNDS = 25  # each adds draws or segments; few problems need more than four
_ITERATIONS, _QUASI_NEWTON_ITERATIONS = 150, 1000
_ADAPTIVE_ITERATIONS = 30  # and two for each choice: each is dear, and at a jump no number of them would do
_COARSE = 2e-5  # the error of half a program's steps; its correction takes up the rest
_SLIGHT = 3e-4  # a miss that the error of a program's steps explains
_FAR = 0.02  # a miss after which the solver needs room
_RESCALE = 30  # a factor by which the objective's size may move, since the solver's tolerances are in that size
_QUASI_NEWTON: dict[str, str | float] = {"hessian_approximation": "limited-memory", "limited_memory_max_history": 30}
_STEERING = 8  # draws on which a program's steps are chosen
_FIRST_WIDTH, _NARROWING = 0.05, 4  # of kinks, in their sizes


def descend(
    start: Attempt,
    chances: Mapping[int, Chance] | None = None,
    *,
    mode: str = "cold",
    fixed: Array | None = None,
    elastic: bool = False,
    rough: bool = False,
) -> Attempt:
    """A local optimum near an attempt, or where the solver stopped. `mode` says how near, as for a `Program`.

    The `fixed` choices stay. If `elastic`, a draw that cannot meet a rule breaks it as little as it can. A `rough`
    answer serves only to rank starts, and may miss the tolerances by the error of its steps.
    """
    fixed = np.zeros(len(start.task.own), bool) if fixed is None else fixed
    return _Descent(start, WorkingSet(start.task, chances or {}), fixed, elastic, rough).run(mode)


class _Descent:
    def __init__(self, start: Attempt, working: WorkingSet, fixed: Array, elastic: bool, rough: bool) -> None:
        self.task, self.attempt, self.working = start.task, start, working
        self.fixed, self.elastic, self.rough = fixed, elastic, rough
        self.rounding, self.width, self.steps = None, _FIRST_WIDTH, can_step(self.task.course)
        with contextlib.suppress(SolveError):  # Then the first solve says what is wrong.
            self.rounding = (
                self.steps and Rounding.of(self.task.course, start.choices[0], self.task.draws.values[0])
            ) or None

    def run(self, mode: str) -> Attempt:
        program, outcome, wider = self._transcribed(mode), None, list[float]()
        for count in range(_ROUNDS):
            outcome = _solve(program, mode, outcome)
            if failure := self._take(program, outcome):
                return failure
            miss, attempt = self._miss(program, outcome), self.attempt
            # Kinks are narrowed until that no longer moves the true objective.
            narrows = (
                self.rounding and not self.rough and _left([*wider, attempt.cost]) > self.task.tolerance * attempt.size
            )
            scaled = 1 / _RESCALE < attempt.size / program.output_sizes[0] < _RESCALE
            allowed = (_FAR if self.rounding else _SLIGHT) * self.rough
            if scaled and not narrows and (miss <= np.maximum([VIOLATION / 2, self.task.tolerance / 2], allowed)).all():
                # Wide kinks are no optimum of the problem as it was written, so nothing is claimed.
                return dataclasses.replace(attempt, claimed=np.nan) if self.rounding and self.rough else attempt
            if self.task.count > _STEERING and not self.elastic:
                progress(f"Round {count + 1} on {self.task.count} draws: objective {attempt.cost:.7g}")
            program.correct(attempt)
            if narrows and miss[0] < _FAR:
                wider, self.width = [*wider, attempt.cost], self.width / _NARROWING
            elif scaled and miss.max() <= min(3 * program.shift(outcome), _FAR):
                continue  # The program has every row that it needs; only its correction was out of date.
            mode = "near" if miss[0] < _FAR else "loose"
            program, outcome = self._transcribed(mode), None
        message = f"the draws that bind had not settled after {_ROUNDS} rounds"
        return dataclasses.replace(self.attempt, pulls=None, message=message)

    def _transcribed(self, mode: str) -> Transcription:
        self.working.grow(self.attempt)
        integrator = self._coarse()
        curved = isinstance(integrator, Stepping) and integrator.curves
        options = {"near": mode != "cold", "elastic": self.elastic, "curved": curved}
        return Transcription(self.working, self.attempt, integrator, self.fixed, **options)

    def _coarse(self) -> Integrator:
        """Steps that suit the draws with the most extreme measures and constants."""
        task, attempt = self.task, self.attempt
        if not self.steps:
            return attempt.integrator
        course = self.rounding.at(self.width) if self.rounding else task.course
        measures, draws = np.nan_to_num(attempt.values[:, : len(task.goals.measures)]), task.draws.values
        picks = np.unique([*measures.argmax(axis=0), *draws.argmax(axis=0), *draws.argmin(axis=0)])[:_STEERING]
        # A rounded kink must be resolved well, or the steps' own roughness stalls the solver.
        tolerance = _COARSE * (_FIRST_WIDTH if self.rounding else 1)
        found = settled(course, attempt.choices[picks], draws[picks], tolerance, sizes=task.sizes(attempt.values))[0]
        return Stepping(course, found.substeps // 2) if isinstance(found, Stepping) else attempt.integrator

    def _take(self, program: Transcription, outcome: Outcome) -> Attempt | None:
        """Move to where the solver ended. If it failed, give the better of that and the start, with the reason."""
        before, violation = self.attempt, self.working.violation
        self.attempt = after = self.task.tried(program.choices(outcome.x), before.integrator)
        size = program.output_sizes[0]
        if outcome.converged and (self.elastic or not program.paying(outcome.x).any()):
            claimed, pulls = after.cost if self.elastic else outcome.objective * size, program.pulls(outcome)
            self.attempt = dataclasses.replace(after, stationarity=outcome.stationarity, claimed=claimed, pulls=pulls)
            return None
        kept = min((before, after), key=lambda attempt: (max(violation(attempt), VIOLATION), attempt.cost))
        message = "no policy was found that holds in the draws kept" if outcome.converged else outcome.message
        infeasible = outcome.converged or outcome.status == "infeasible"
        return Attempt(self.task, kept.choices, kept.values, kept.integrator, message=message, infeasible=infeasible)

    def _miss(self, program: Transcription, outcome: Outcome) -> Array:
        """The true violation, but in draws that pay for theirs; and the error of the claimed objective."""
        attempt = self.attempt
        if self.elastic:
            return np.array([attempt.verdict.excess[~program.paying(outcome.x)].max(initial=0), 0])
        error = (attempt.cost - attempt.claimed) / attempt.size
        # A probability is higher than the program has it, if a draw that was dropped holds all the same.
        return np.array([self.working.violation(attempt), error if self.working.chances else abs(error)])


def _left(costs: list[float]) -> float:
    """What narrowing the kinks further may yet gain, if the gains go on shrinking as they have, or by its square."""
    if len(costs) < 3:
        return np.inf
    earlier, last = np.abs(np.diff(costs[-3:]))
    ratio = np.clip(last / earlier if earlier else 0, _NARROWING**-2, 0.5)
    return float(last * ratio / (1 - ratio))


def _solve(transcription: Transcription, mode: str, warm: Outcome | None) -> Outcome:
    solver, start, curved = transcription.task.solver, warm.x if warm else transcription.start, transcription.curved
    if not curved:
        solver = dataclasses.replace(solver, options=_QUASI_NEWTON | dict(solver.options))
    solve = solve_to_minimum if curved and not warm else Program.solve
    tolerance, iterations = (1e-8, _ITERATIONS) if curved else (1e-7, _QUASI_NEWTON_ITERATIONS)
    if not isinstance(transcription.integrator, Stepping):
        tolerance, iterations = 1e-6, _ADAPTIVE_ITERATIONS + 2 * len(transcription.task.own)
    return solve(transcription.program, solver, start, mode=mode, warm=warm, tolerance=tolerance, iterations=iterations)
