"""From a problem under uncertainty to its solution: search, confirm, and set the answer beside the nominal one."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ...models.errors import InputError, SolveError
from ...models.expressions import Call, Constraint, Expression, Name, Number, Sum
from ...models.progress import phase
from ...models.results import Certificate, Check, Optimality, Table
from ...models.slips import instants
from ..control.certificate import VIOLATION
from ..control.methods import Method, ReducedSpace
from ..control.problem import Problem
from ..control.search.guesses import Guess, read_policy
from ..nlp.program import OBSERVER
from .assessment import spread
from .certificate import certify, shadow_prices
from .chances import Choice, levels_of, tuned
from .comparison import Judge, information, nominal
from .following import Following, policy_of
from .goals import Verdict
from .posing import Posing, Solve, choices_of
from .search import search
from .solution import RobustSolution
from .task import Attempt

_PERIODS, _DOUBLINGS = 24, 2  # for controls without windows
_FINE = 1e-3  # of the objective: if halving their periods gains less, the controls' shape is settled
_STATIONARY = 1e-5
_EXACT = 1e-7


def solve_uncertain(
    problem: Problem, method: Method, guess: Any, executor: Executor | None, solve: Solve
) -> RobustSolution:
    """`guess` is None, a `Guess` or a table of controls. `solve` is the verb for a problem without uncertainty."""
    if OBSERVER.get():
        raise InputError("uncertainty", "a problem under uncertainty has no program in formulas to export.")
    ranges: tuple[Constraint, ...] = ()
    with np.errstate(all="ignore"):  # A trial step may overflow, and is then refused for its value.
        while True:
            found = Finding(Posing(problem, method, solve, ranges), guess, executor)
            # Ranges seldom bind, so each becomes a constraint only once an answer has left it.
            if not (left := [rule for rule in found.ranges_left() if rule not in ranges]):
                return found.solution(problem, solve)
            ranges += tuple(left)


class Finding:
    """The best policy that is found, with its chances tuned if the draws are a sample."""

    def __init__(self, posing: Posing, guess: Any, executor: Executor | None) -> None:
        self.posing, self.method, self.executor = posing, posing.method, executor
        asked, finite = posing.asked, posing.sampler.finite
        periods = (asked.windows or self.method.intervals or _PERIODS) if asked.controls else 1
        task, first = posing.task(periods), posing.first(periods)
        if guess is not None:
            edges = np.linspace(task.course.start, task.course.stop, periods + 1)
            policy = (
                guess.policy
                if isinstance(guess, Guess)
                else read_policy(asked.controls, "problem.guess", guess, edges, 0)
            )
            first = choices_of(
                task.course, policy if isinstance(guess, Guess) else policy.with_design(first[task.course.timed :])
            )
        self.levels, own = levels_of(task), functools.partial(posing.own_choices, task.course)
        self.choice, self.starts = search(task, self.method, self.levels, finite, first, guess is not None, own)
        self.gain = 0.0 if asked.windows or not asked.controls else self._shorten_periods()
        self.judge = Judge(posing, self.attempt.task, executor)
        bounded = {output: level for output, level in self.levels.items() if level}
        if bounded and self.feasible and not (finite or self.attempt.task.own.any()):
            self.choice = tuned(self.choice, bounded, self.judge.count, self.judge.tuning)

    @property
    def attempt(self) -> Attempt:
        return self.choice.attempt

    @property
    def feasible(self) -> bool:
        return self.choice.rank[0] <= VIOLATION

    def _shorten_periods(self) -> float:
        """Halve them until that gains little. The last gain, relative to the objective."""
        gain = np.inf
        for _ in range(_DOUBLINGS * self.method.refine):
            coarse, course = self.attempt, self.attempt.task.course
            if gain <= _FINE or not coarse.converged or 2 * course.periods > self.method.max_intervals:
                break
            controls = coarse.choices[:, : course.timed].reshape(len(coarse.choices), course.periods, -1)
            choices = np.hstack(
                [np.repeat(controls, 2, axis=1).reshape(len(controls), -1), coarse.choices[:, course.timed :]]
            )
            finer = Choice(self.posing.task(2 * course.periods).tried(choices), self.choice.chances).again({}, "near")
            if not finer.attempt.converged:
                break
            self.choice, gain = finer, (coarse.cost - finer.attempt.cost) / coarse.size
        return max(gain, 0.0)

    @functools.cached_property
    def in_sample(self) -> Any:
        with phase("verify"):
            return spread(
                self.attempt.task.course,
                self.attempt.choices,
                self.attempt.task.draws,
                self.executor,
                _EXACT,
                ranged=True,
            )

    def ranges_left(self) -> Iterator[Constraint]:
        for name, upper in self.in_sample.left if self.feasible else ():
            value, end = Expression.of(Name(name)), Expression.of(Number(self.posing.asked.model.ranges[name][upper]))
            text = f"range {name} {'<=' if upper else '>='} {end.tree.value:g}"  # type: ignore[attr-defined]
            yield Constraint(text, *((value, end) if upper else (end, value)), False)

    def checks(self, fresh: Verdict | None = None) -> tuple[Check, ...]:
        attempt = self.attempt
        with phase("verify"):
            found = (*certify(self.posing.asked, attempt, fresh), self.in_sample.ranges)
        if not attempt.converged:
            return found
        error, detail = (
            abs(attempt.cost - attempt.claimed) / attempt.size,
            f"{attempt.cost:.9g} simulated, {attempt.claimed:.9g} claimed",
        )
        return (
            Check("objective", error, self.method.tolerance, detail),
            Check("stationarity", attempt.stationarity, _STATIONARY),
            *found,
        )

    def solution(self, problem: Problem, solve: Solve) -> RobustSolution:
        posing, attempt, task, sign = self.posing, self.attempt, self.attempt.task, self.posing.asked.sign
        fields: dict[str, Any] = {
            "problem": problem,
            "labels": problem.model.labels,
            "_settings": self.method,
            "_solve": solve,
        }
        fields |= {"method": self._ran(), "_policy": policy_of(task.course, attempt.mean), "_caps": _caps(posing)}
        warnings = [*instants(problem.model.structure, problem.formulas), *posing.sampler.warnings]
        if not self.feasible:
            return RobustSolution(**fields, warnings=tuple(warnings), failure=self._failure())
        with phase("verify"):
            seen = self.judge.validate(attempt) if not posing.sampler.finite else None
        fresh, shown = (seen.verdict, seen.spread) if seen else (None, self.in_sample)
        plan, bands = nominal(self.judge, warnings)
        warnings += self._cautions(fresh)
        try:
            trajectory = Following(task.course).trajectory(attempt.mean, posing.sampler.mean)
        except SolveError as error:
            trajectory = None
            warnings.append(f"The policy cannot be shown at the mean parameters. {error.message}")
        return RobustSolution(
            **fields,
            objective=sign * attempt.cost,
            certificate=Certificate(self.checks(fresh)),
            claim=self._claim(),
            optimality=Optimality.LOCAL if self._optimal else Optimality.FEASIBLE,
            holds=attempt.verdict.holds,
            validation=seen.results(sign) if seen else None,
            nominal=plan,
            value_of_information=information(posing, attempt, self.executor),
            quantiles=shown.quantiles,
            warnings=tuple(warnings),
            _trajectory=trajectory,
            _prices=shadow_prices(attempt, self.choice.chances) if attempt.converged else None,
            _details={"bands": shown.bands} | bands | self._tables(),
            _judge=self.judge.rate,
        )

    @property
    def _optimal(self) -> bool:
        return self.attempt.converged and self.gain <= _FINE

    def _claim(self) -> str:
        count = self.attempt.task.count
        draws = f"all {count} draws" if self.posing.sampler.finite else f"a sample of {count} draws"
        if not self._optimal:
            return f"A feasible policy for {draws}, the best that was found; not shown to be a local optimum."
        best = f", the best of {self.starts} starts; not proven global" * (self.starts > 1)
        return f"A local optimum for {draws}{best}."

    def _failure(self) -> tuple[str, str]:
        attempt, verdict = self.attempt, self.attempt.verdict
        lost = ~np.isfinite(verdict.outputs[:, 0] + attempt.values.sum(axis=1))
        if lost.any() or not verdict.goals.rules:
            return (
                "unsolved",
                f"No policy was found: the model or the objective is undefined in {self._named(lost.argmax())}.",
            )
        rule = int(verdict.excess.max(axis=0).argmax())
        draw, text = int(verdict.bare_excess[:, rule].argmax()), verdict.goals.rules[rule].text
        nearest = f"In the nearest, ({text}) holds in {verdict.holds[text]:.1%} of the draws, "
        nearest += f"and is worst in {self._named(draw)}."
        if attempt.infeasible:
            return "infeasible", f"No feasible policy was found from {self.starts} starts. {nearest}"
        return "unsolved", f"No feasible policy was reached: {attempt.message}. {nearest}"

    def _named(self, draw: Any) -> str:
        pairs = zip(self.posing.sampler.names[:6], self.attempt.task.draws.values[draw], strict=False)
        return "the draw " + ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    def _cautions(self, fresh: Verdict | None) -> Iterator[str]:
        asked, attempt = self.posing.asked, self.attempt
        if attempt.message:
            yield f"The solver stopped short: {attempt.message}."
        if asked.controls and not asked.windows:
            gained = f", and the last halving of them gained {self.gain:.1g} of the objective" * bool(
                np.isfinite(self.gain)
            )
            yield f"The controls hold still in {attempt.task.course.periods} periods{gained}."
        if self.method.bound:
            yield "No bound is given: none can be proven under uncertainty."
        for k, rule in enumerate(fresh.goals.rules if fresh else ()):
            if fresh and fresh.excess[:, k].max() > fresh.slack and rule.excess == fresh.goals.bare_rules[k].excess:
                yield (
                    f"({rule.text}) holds in the {attempt.task.count} draws that the policy was chosen on, and in "
                    f"{fresh.holds[rule.text]:.1%} of fresh ones. To set that share, use probability(...)."
                )
            elif fresh and fresh.excess[:, k].max() > 100 * fresh.slack:
                yield f"On fresh draws, ({rule.text}) is missed by {fresh.excess[:, k].max():.2%} of its size."

    def _ran(self) -> dict[str, Any]:
        task = self.attempt.task
        ran = {
            "name": ReducedSpace.name,
            "solver": task.solver.name,
            "tolerance": task.tolerance,
            "seed": self.method.seed,
        }
        ran |= {"intervals": task.course.periods, "control_degree": 0, "draws": task.count, "starts": self.starts}
        bounds = {}
        for risk in task.goals.risks:
            if (chance := self.choice.chances.get(risk.output)) and chance.shift:
                left, right = (Expression.of(side) for side in risk.node.arguments[0].children)
                for side, sign in ((left, 1), (right, -1)):
                    if isinstance(side.tree, Number) or (
                        isinstance(side.tree, Name) and side.text in self.posing.known
                    ):
                        bounds[f"{left.text} <= {right.text}"] = side.value(self.posing.known) + sign * chance.shift
        return ran | ({"bounds_used": bounds} if bounds else {})

    def _tables(self) -> dict[str, Table]:
        attempt, task, course = self.attempt, self.attempt.task, self.attempt.task.course
        draws: Table = {"draw": np.arange(1, task.count + 1), "weight": task.draws.weights}
        draws |= dict(zip(self.posing.sampler.names, task.draws.values.T, strict=True))
        draws |= {str(measure): values for measure, values in zip(course.measures, attempt.values.T, strict=False)}
        if not task.own.any():
            return {"draws": draws}
        times = np.linspace(course.start, course.stop, course.periods + 1)[:-1]
        controls: Table = {"t": np.tile(times, task.count), "draw": np.repeat(draws["draw"], course.periods)}
        values = attempt.choices[:, : course.timed].reshape(-1, len(course.controls))
        return {"draws": draws, "controls": controls | dict(zip(course.controls, values.T, strict=True))}


def _caps(posing: Posing) -> dict[str, list[float]]:
    """The constant bounds on the peaks and troughs of single names, for figures."""
    caps = dict[str, list[float]]()
    for rule in posing.goals.bare_rules:
        for side, other in ((rule.left, rule.right), (rule.right, rule.left)):
            nodes = list(side.tree.walk())
            calls, names = [n.function for n in nodes if isinstance(n, Call)], [n for n in nodes if isinstance(n, Name)]
            plain = all(isinstance(n, Call | Name) or (isinstance(n, Sum) and len(n.parts) == 1) for n in nodes)
            fixed = posing.known.keys() >= set(other.names) and not any(isinstance(n, Call) for n in other.tree.walk())
            if plain and fixed and calls in (["peak"], ["peak", "mean"]):
                caps.setdefault(names[0].name, []).append(other.value(posing.known))
    return caps
