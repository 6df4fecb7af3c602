"""From the normal form to an answer: race the starts, descend, mend, verify, and say what is shown."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from ....models.compiled import Array
from ....models.errors import SolveError
from ....models.integration.breakpoints import timing_names
from ....models.progress import phase
from ....models.results import Check, Optimality
from ...solvers.catalogue import Solver
from ..answer import Answer, Marginals, infeasible
from ..certificate import VIOLATION, Trial
from ..methods import Method
from ..normal_form import NormalForm
from ..plan import Policy
from ..search.guesses import Guess, read_policy
from .certificate import examine, ranges_left
from .first_order import GAIN, Linearisation, TooLarge, gap
from .lagrangian import HOPELESS, Budget, Descent
from .newton import polished
from .scope import check_used
from .shooting import Run, Shooting
from .starts import first_program, other_starts

_ITERATIONS = 10_000  # unless the user sets a limit; no problem that converged has needed half as many
_STARTS = 2
_HEAT = 2  # rounds that each start gets, before the best goes on alone
_ROUNDS = 200  # since a round that cannot move spends no iterations
_SETTLED = 3e-3  # of the objective: a round that moves it less may have reached the optimum
_MENDABLE = 1e-2  # a violation that a few linear steps can remove
_AIM = GAIN / 2  # so that the answer does not scrape through its test
_FOLLOWED = 1e-3  # the states' error under which a correction of the constraints hardly moves the optimum
_CORRECTIONS = 4  # fresh simulations in one attempt to meet the constraints over continuous time
_PATIENCE = 4  # attempts in a row that gain nothing, after which the method has stalled
_PERIODS, _DOUBLINGS = 20, 2  # for controls without windows


def solve_reduced(asked: NormalForm, method: Method, guess: Any) -> Answer:
    """`guess` is None, a `Guess`, or a table of controls as a user writes it."""
    check_used(asked)
    solver = Solver.read(method.solver)
    budget = Budget(solver.max_iterations or _ITERATIONS * (method.starts or 1), solver.time_limit or math.inf)
    periods = (asked.windows or method.intervals or _PERIODS) if asked.controls else 1
    if guess is not None and not isinstance(guess, Guess):
        edges = asked.start + np.linspace(0, asked.horizons.max, periods + 1)
        policy = read_policy(asked.controls, "problem.guess", guess, edges, 0)
        guess = Guess(policy.with_design([bounds.start for bounds in asked.design.values()]))
    start = None
    if guess is not None:
        mesh = guess.policy.mesh
        start = dataclasses.replace(
            guess.policy, mesh=asked.start + (mesh - mesh[0]) * (asked.horizons.max / np.ptp(mesh))
        )
    with np.errstate(all="ignore"):  # A trial step may overflow, and is then refused for its value.
        try:
            answer = _solve(asked, method, periods, start, budget)
            # Ranges seldom bind, so each becomes a constraint only once an answer has left it.
            while answer.trial and (left := ranges_left(asked, answer.trial)):
                asked = dataclasses.replace(asked, path=(*asked.path, *left))
                answer = _solve(asked, method, periods, start, budget)
            if asked.windows or not asked.controls:
                return answer
            return _on_shorter_periods(asked, method, answer, budget)
        except SolveError as error:
            return Answer(None, failure=(error.status, error.message))


def _on_shorter_periods(asked: NormalForm, method: Method, answer: Answer, budget: Budget) -> Answer:
    """Controls without windows: halve their periods until that gains less than the tolerance."""
    error, local = math.inf, dataclasses.replace(method, search="local", starts=None)
    for _ in range(_DOUBLINGS * method.refine):
        if not (answer.verified and answer.trial) or 2 * answer.trial.policy.intervals > method.max_intervals:
            break
        coarse = answer.trial
        finer = _solve(asked, local, 2 * coarse.policy.intervals, coarse.policy, budget)
        if not (finer.verified and finer.trial and finer.optimality is Optimality.LOCAL):
            break
        error = abs(coarse.cost - finer.trial.cost) / coarse.scales.cost
        answer = dataclasses.replace(finer, method={**answer.method, "estimated_error": error})
        if error <= method.tolerance:
            return answer
    if not (answer.verified and answer.trial):
        return answer
    gained = f"the last halving of them gained {error:.1g} of the objective" if error < math.inf else "none were halved"
    warning = f"The controls hold still in {answer.trial.policy.intervals} periods, and {gained}."
    answer = dataclasses.replace(answer, warnings=(*answer.warnings, warning))
    if error <= GAIN:
        return answer
    claim = "A feasible policy; shorter periods may do better, so it is not shown to be a local optimum."
    return dataclasses.replace(answer, claim=claim, optimality=Optimality.FEASIBLE)


def _solve(asked: NormalForm, method: Method, periods: int, guess: Policy | None, budget: Budget) -> Answer:
    program, first = first_program(asked, periods, guess)
    count = method.starts or (1 if method.search == "local" else _STARTS)
    runs = [first, *itertools.islice(other_starts(program, first, method.seed, guess is not None), count - 1)]
    descents = [Descent(program, run) for run in runs if program.violation(run) < math.inf]
    if not descents:
        raise SolveError("No optimum was found: the objective or a constraint is undefined at every start.")
    for k, descent in enumerate(descents):
        while descent.program.halvings < descents[0].program.halvings:
            descent.halve_steps()
        for _ in range(_HEAT * (len(descents) > 1)):
            if not budget.spent:
                descent.round(budget)
                budget.report(f"start {k + 1} of {len(descents)}", descent.gaps, GAIN)
    finish = _Finish(min(descents, key=lambda descent: descent.estimate), method, budget)
    finish.descend()
    if not finish.optimal:
        finish.consider(Descent(program, first))
    return finish.answer(len(descents))


@dataclasses.dataclass(frozen=True, eq=False)
class _Candidate:
    """A run with its trial, and the least bound on its gain that is known, with the multipliers that give it."""

    program: Shooting
    run: Run
    trial: Trial
    gain: float = math.inf
    multipliers: Array | None = None

    @property
    def rank(self) -> tuple[bool, float, float]:
        return not self.gain <= GAIN, max(self.trial.violation, VIOLATION), self.trial.cost


class _Finish:
    """The descent of the best start, with attempts along the way to make an answer of it."""

    def __init__(self, descent: Descent, method: Method, budget: Budget) -> None:
        self.descent, self.method, self.budget = descent, method, budget
        self.best: _Candidate | None = None
        self.stopped = ""

    @property
    def optimal(self) -> bool:
        return bool(self.best and self.best.gain <= GAIN)

    def descend(self) -> None:
        descent, budget, idle, due = self.descent, self.budget, 0, 0
        for rounds in range(_ROUNDS):
            if budget.spent or descent.penalty > HOPELESS or idle >= _PATIENCE:
                break
            descent.round(budget)
            budget.report("descending", descent.gaps, GAIN)
            if descent.moved > _SETTLED and descent.gaps[-1] > GAIN:
                continue
            if descent.program.violation(descent.run) > _MENDABLE:
                descent.tighten()
            elif rounds >= due:
                before = self.best
                self.consider(descent)
                if self.best and (self.best.gain <= _AIM or ranges_left(descent.program.asked, self.best.trial)):
                    return
                idle = idle + 1 if self.best is before else 0
                due = rounds + 1 + rounds // 4  # An attempt costs about as much as a few rounds.
        if not self.optimal:
            self.consider(descent)

    def consider(self, descent: Descent) -> None:
        try:
            candidate = self._attempt(descent)
        except SolveError as error:
            self.stopped = f" {error.message}"
            return
        if self.best is None or candidate.rank < self.best.rank or candidate.gain <= _AIM:
            self.best = candidate

    def _attempt(self, descent: Descent) -> _Candidate:
        """Refine the steps, mend the constraints as a fresh simulation finds them, and test for an optimum."""
        tolerance = self.method.tolerance
        descent.resize()
        size, columns = descent.size, dict[int, Array]()
        self._polish(descent, columns)  # Most of the way is made on the coarse steps, where it is cheap.
        coarse = descent.program
        while self.method.refine and descent.program.may_halve and not _accurate(descent, tolerance):
            descent.halve_steps()
        if descent.program is not coarse:
            self._polish(descent, columns)
        program, run, linear = descent.program, descent.run, None
        for attempts_left in reversed(range(_CORRECTIONS)):
            trial, watched, measures = examine(program, run, size, tolerance)
            program.correct(run, watched, measures)
            run = program.tightened(run.x)
            if trial.violation <= VIOLATION / 2 or not attempts_left or program.violation(run) > 10 * _MENDABLE:
                break
            try:
                linear = linear or Linearisation(program, run, size)
                run = program.tightened(linear.mended(run).x)
            except TooLarge:
                break
        descent.run = program.run(descent.run.x)
        if not trial.violation <= VIOLATION:
            descent.tighten()
            return _Candidate(program, run, trial)
        with phase("verify"):
            multipliers = None
            with contextlib.suppress(TooLarge):
                multipliers = Linearisation(program, run, size).multipliers(run)
            gain = sum(gap(program, run, size, descent.multipliers if multipliers is None else multipliers))
        return _Candidate(program, run, trial, gain, multipliers)

    def _polish(self, descent: Descent, columns: dict[int, Array]) -> None:
        program, run = descent.program, descent.program.tightened(descent.run.x)
        if program.violation(run) <= _MENDABLE:
            with contextlib.suppress(TooLarge):
                run, descent.multipliers = polished(
                    program, run, descent.size, descent.multipliers, lambda: self.budget.spent, columns
                )
        descent.run = program.tightened(run.x)

    def answer(self, starts: int) -> Answer:
        if (best := self.best) is None:
            last = self.descent.program.policy(self.descent.run.x)
            return Answer(None, last=last, failure=("unsolved", f"No optimum was found.{self.stopped}"))
        trial, ran = best.trial, {"solver": "l-bfgs-b", "starts": starts, "steps": best.program.steps}
        if not trial.violation <= VIOLATION:
            if self.descent.penalty > HOPELESS and trial.violation > 100 * VIOLATION:
                return infeasible(
                    trial, f"No feasible policy was found from {starts} starts. In the nearest,", method=ran
                )
            reason = f"No feasible policy was reached in {self.budget.used} iterations and {self.budget.elapsed:.0f} s."
            return Answer(trial, method=ran, failure=("unsolved", reason))
        agreement = trial.agreement(best.run.cost, self.method.tolerance)
        if not self.optimal:
            why = (
                f"The descent stopped after {self.budget.used} iterations, where the linearised problem may still gain "
                f"{best.gain:.1g} of the objective. Sharp choices or kinks slow it, and may hide better optima."
            )
            if not math.isfinite(best.gain):
                why = "The descent stopped where a slope is infinite or undefined, as that of sqrt is at 0."
            claim = "A feasible policy, the best that was found; not shown to be a local optimum."
            return Answer(trial, claim=claim, warnings=(why,), method=ran)
        claim = (
            "A local optimum." if starts == 1 else f"A local optimum, the best of {starts} starts; not proven global."
        )
        checks = agreement, Check("first-order gain", best.gain, GAIN)
        warnings = ("So many constraints bind that no shadow prices are given.",) * (best.multipliers is None)
        ran["estimated_error"] = agreement.value
        return Answer(trial, checks, claim, Optimality.LOCAL, warnings=warnings, method=ran, marginals=_marginals(best))


def _accurate(descent: Descent, tolerance: float) -> bool:
    """Whether twice the steps would change neither the objective, nor the states and with them the constraints."""
    program, x = descent.program, descent.run.x
    plain = Shooting(program.asked, program.periods, program.longest, program.halvings)  # without the offsets
    run = plain.run(x)
    return plain.error(run) <= _FOLLOWED and abs(plain.halved().run(x).cost - run.cost) <= tolerance / 2 * descent.size


def _marginals(best: _Candidate) -> Marginals | None:
    """What the linear program's multipliers say of the constraints, the states and the constants."""
    if best.multipliers is None:
        return None
    program, multipliers = best.program, best.multipliers * best.trial.scales.cost
    asked, formulas = program.asked, program.formulas
    along = multipliers[program.along].reshape(program.shape).sum(axis=(0, 1)) / program.sizes[0][program.held]
    ends, prices = multipliers[program.ends] / program.sizes[1], {}
    each = [(rule, along[part]) for rule, part in zip(formulas.path, formulas.columns, strict=False)]
    each += [(rule, ends[part]) for rule, part in zip(formulas.ends, formulas.rows, strict=True)]
    for rule, values in each:
        prices[rule.text] = float(values.sum())
    for rule, values in each:
        groups = asked.model.structure.axis.groups if len(values) > 1 else ()
        prices |= {f"{rule.text} [{g}]": float(value) for g, value in zip(groups, values, strict=False) if value}
    slopes, symbols = program.slopes(best.run, 1.0, multipliers, constants=True), formulas.symbols
    x, kinds = symbols.decode(best.run.z), np.array(symbols.coordinates)
    costates = asked.sign * slopes.costates / np.where(kinds == "log", x, np.where(kinds == "logit", x * (1 - x), 1))
    structure = asked.model.structure
    timing = set(structure.flat(timing_names(structure, [*asked.goals, *formulas.watched])))
    by_constant = dict(zip(symbols.constants, (asked.sign * slopes.constants).tolist(), strict=True))
    return Marginals(
        prices,
        {"t": program.mesh} | dict(zip(symbols.states, costates.T, strict=True)),
        {name: slope for name, slope in by_constant.items() if name not in timing and name not in asked.design},
        [by_constant[name] for name in asked.design],
    )
