"""The solution of a problem under uncertainty: what was found, in words and tables, and beside the nominal policy."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ...models.errors import InputError, SolveError
from ...models.expressions import Call, Constraint, Expression, Name, Number, Sum
from ...models.progress import phase
from ...models.results import Certificate, Optimality, Table
from ...models.slips import instants
from ..control.methods import Method, ReducedSpace
from ..control.problem import Problem
from ..nlp.program import OBSERVER
from .certificate import shadow_prices
from .comparison import Judge, information, nominal
from .finding import Finding
from .following import Following, policy_of
from .goals import Verdict
from .posing import Posing, Solve
from .solution import RobustSolution

_NAMED = 6  # of a draw's values, in a message
_NOTABLE = 1e-3  # of its size: a miss of a constraint on a risk, in fresh draws, that is worth a warning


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
                return solution_of(problem, found, solve)
            ranges += tuple(left)


def solution_of(problem: Problem, found: Finding, solve: Solve) -> RobustSolution:
    posing, attempt, task = found.posing, found.attempt, found.attempt.task
    sign, warnings = posing.asked.sign, [*instants(problem.model.structure, problem.formulas), *posing.sampler.warnings]
    solution = RobustSolution(
        problem=problem,
        labels=problem.model.labels,
        method=_ran(found),
        _settings=found.method,
        _solve=solve,
        _policy=policy_of(task.course, attempt.mean),
        _caps=_caps(posing),
    )
    if not found.feasible:
        return dataclasses.replace(solution, warnings=tuple(warnings), failure=_failure(found))
    with phase("verify"):
        seen = None if posing.sampler.finite else found.judge.validate(attempt)
    fresh, shown = (seen.verdict, seen.spread) if seen else (None, found.in_sample)
    plan, nominal_tables = nominal(found.judge, warnings)
    warnings += [*_cautions(found), *(_surprises(fresh, task.count) if fresh else ())]
    try:
        trajectory = Following(task.course).trajectory(attempt.mean, posing.sampler.mean)
    except SolveError as error:
        trajectory = None
        warnings.append(f"The policy cannot be shown at the mean parameters. {error.message}")
    return dataclasses.replace(
        solution,
        objective=sign * attempt.cost,
        certificate=Certificate(found.checks(fresh)),
        claim=_claim(found),
        optimality=Optimality.LOCAL if found.optimal else Optimality.FEASIBLE,
        holds=attempt.verdict.holds,
        validation=seen.results(sign) if seen else None,
        nominal=plan,
        value_of_information=information(posing, attempt, found.executor),
        quantiles=shown.quantiles,
        warnings=tuple(warnings),
        _trajectory=trajectory,
        _prices=shadow_prices(attempt, found.choice.chances) if attempt.converged else None,
        _details={"bands": shown.bands} | nominal_tables | _tables(found),
        _judge=Judge(posing, task, None).rate,  # A result outlives its executor.
    )


def _claim(found: Finding) -> str:
    count = found.attempt.task.count
    draws = f"all {count} draws" if found.posing.sampler.finite else f"a sample of {count} draws"
    if not found.optimal:
        return f"A feasible policy for {draws}, the best that was found; not shown to be a local optimum."
    best = f", the best of {found.starts} starts; not proven global" * (found.starts > 1)
    return f"A local optimum for {draws}{best}."


def _failure(found: Finding) -> tuple[str, str]:
    attempt, verdict = found.attempt, found.attempt.verdict

    def named(draw: np.intp) -> str:
        pairs = zip(found.posing.sampler.names[:_NAMED], attempt.task.draws.values[draw], strict=False)
        return "the draw " + ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    lost = ~np.isfinite(verdict.outputs[:, 0] + attempt.values.sum(axis=1))
    if lost.any() or not verdict.goals.rules:
        return "unsolved", f"No policy was found: the model or the objective is undefined in {named(lost.argmax())}."
    rule = int(verdict.excess.max(axis=0).argmax())
    worst, text = named(verdict.bare_excess[:, rule].argmax()), verdict.goals.rules[rule].text
    nearest = f"In the nearest, ({text}) holds in {verdict.holds[text]:.1%} of the draws, and is worst in {worst}."
    if attempt.infeasible:
        return "infeasible", f"No feasible policy was found from {found.starts} starts. {nearest}"
    return "unsolved", f"No feasible policy was reached: {attempt.message}. {nearest}"


def _cautions(found: Finding) -> Iterator[str]:
    asked, attempt = found.posing.asked, found.attempt
    if attempt.message:
        yield f"The solver stopped short: {attempt.message}."
    if asked.controls and not asked.windows:
        gained = f", and the last halving of them gained {found.gain:.1g} of the objective"
        yield f"The controls hold still in {attempt.task.course.periods} periods{gained * math.isfinite(found.gain)}."
    if found.method.bound:
        yield "No bound is given: none can be proven under uncertainty."


def _surprises(fresh: Verdict, chosen_on: int) -> Iterator[str]:
    """What the fresh draws show that the sample did not."""
    if lost := int((~np.isfinite(fresh.outputs).all(axis=1)).sum()):
        yield f"The model or a goal is undefined in {lost} of the fresh draws; they count as breaking the constraints."
    for rule, bare, miss in zip(fresh.goals.rules, fresh.goals.bare_rules, fresh.excess.max(axis=0), strict=True):
        if rule.excess == bare.excess and miss > fresh.slack:
            yield (
                f"({rule.text}) holds in the {chosen_on} draws that the policy was chosen on, and in "
                f"{fresh.holds[rule.text]:.1%} of fresh ones. To set that share, use probability(...)."
            )
        elif miss > _NOTABLE:
            yield f"On fresh draws, ({rule.text}) is missed by {miss:.2%} of its size."


def _ran(found: Finding) -> dict[str, Any]:
    task, known = found.attempt.task, found.posing.known
    ran = {
        "name": ReducedSpace.name,
        "solver": task.solver.name,
        "tolerance": task.tolerance,
        "seed": found.method.seed,
    }
    ran |= {"intervals": task.course.periods, "control_degree": 0, "draws": task.count, "starts": found.starts}
    bounds = {}
    for risk in task.goals.risks:
        if (chance := found.choice.chances.get(risk.output)) and chance.shift:
            left, right = map(Expression.of, risk.node.arguments[0].children)
            for side, sign in ((left, 1), (right, -1)):
                if isinstance(side.tree, Number) or side.text in known:
                    bounds[f"{left.text} <= {right.text}"] = side.value(known) + sign * chance.shift
    return ran | ({"bounds_used": bounds} if bounds else {})


def _tables(found: Finding) -> dict[str, Table]:
    attempt, task, course = found.attempt, found.attempt.task, found.attempt.task.course
    draws: Table = {"draw": np.arange(1, task.count + 1), "weight": task.draws.weights}
    draws |= dict(zip(found.posing.sampler.names, task.draws.values.T, strict=True))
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
