"""From a problem under uncertainty to a task on its draws, and to the plain problem of one draw."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError
from ...models.expressions import Constraint
from ..control.methods import Method, ReducedSpace
from ..control.normal_form import NormalForm, normalise, written_out
from ..control.plan import Policy
from ..control.problem import Problem
from ..control.solution import Solution
from ..solvers.catalogue import Solver
from .course import Course
from .following import settled
from .goals import Goals
from .risks import is_chance, separately
from .sample import Draws, Sampler
from .stepping import can_step, first_states
from .task import Task

DRAWS, ADAPTIVE_DRAWS = 256, 32  # by default; the second where each draw needs the adaptive integrator
MAX_CHOICES = 200_000  # in all, with those of each draw counted
_SEGMENTS = 24  # at least, and two in a period: a path that sags within a period is then highest at a segment's end
_FINE_PERIODS = 60  # so short that one segment in each will do

Solve = Callable[..., Solution]


def check_starts(course: Course, choices: Array, draws: Array, sampler: Sampler) -> None:
    """Refuse draws whose initial state is outside the model's ranges, as when a remainder turns negative."""
    states = first_states(course, course.constants(np.tile(choices, (len(draws), 1)), draws))[0]
    for name, values in zip(course.model.states, states.T, strict=True):
        low, high = course.model.ranges.get(name, (-np.inf, np.inf))
        margin = 1e-12 * np.nanmax(np.abs(values))
        for k in np.flatnonzero(~((values >= low - margin) & (values <= high + margin))):
            drawn = ", ".join(f"{n} = {x:.6g}" for n, x in list(zip(sampler.names, draws[k], strict=True))[:6])
            raise InputError(
                "uncertainty", f"in the draw {drawn}, {name} starts at {values[k]:.6g}, outside its range."
            )


class Posing:
    """`solve` is the verb for a problem without uncertainty. `ranges` are path constraints beside the problem's."""

    def __init__(self, problem: Problem, method: Method, solve: Solve, ranges: tuple[Constraint, ...] = ()) -> None:
        _refuse_obstacles(problem, method)
        used = [name for formula in problem.formulas for name in formula.names]
        self.method, self._solve = method, solve
        self.sampler = Sampler(problem.uncertainty, problem.model, used, [*problem.controls, *problem.design])
        self.problem = dataclasses.replace(problem, model=self.sampler.model)
        asked = written_out(normalise(self.problem))
        self.asked: NormalForm = dataclasses.replace(asked, path=(*asked.path, *ranges))
        structure = asked.model.structure
        moving = structure.depending_on(
            ["t", *asked.model.schedules, *asked.controls, *asked.design, *self.sampler.constants]
        )
        self.known = {name: value for name, value in asked.model.values_at_start().items() if name not in moving}
        self.goals = Goals.of(self.asked, self.known)
        self._optima: dict[bytes, Solution | None] = {}

    def first(self, periods: int) -> Array:
        """The choices to start from."""
        return np.append(
            np.tile(self.asked.controls.each("start"), periods), [b.start for b in self.asked.design.values()]
        )

    def task(self, periods: int) -> Task:
        asked, first, design = self.asked, self.first(periods), self.asked.design.values()
        low, high = (
            np.append(np.tile(asked.controls.each(end), periods), [getattr(bounds, end) for bounds in design])
            for end in ("min", "max")
        )
        widths = np.where(np.isfinite(high - low) & (high > low), high - low, np.where(first != 0, np.abs(first), 1.0))
        segments = periods * max(-(-_SEGMENTS // periods), 1 + (periods < _FINE_PERIODS))
        span = asked.start, asked.start + asked.horizons.max
        names = tuple(asked.controls), tuple(asked.design)
        course = Course(
            asked.model,
            self.sampler.constants,
            self.goals.measures,
            *span,
            segments,
            periods,
            *names,
            low,
            high,
            widths,
        )
        draws = self.sampler.draws(
            self.method.draws or (DRAWS if can_step(course) else ADAPTIVE_DRAWS), self.method.seed
        )
        check_starts(course, first, draws.values, self.sampler)
        own, reveal = np.zeros(len(first), bool), self.problem.reveal
        if reveal is not None:
            openings = np.linspace(*span, periods + 1)[:-1]
            own[: course.timed] = np.repeat(openings >= reveal - 1e-9 * asked.horizons.max, len(asked.controls))
        if own.sum() * len(draws.weights) > MAX_CHOICES:
            raise InputError(
                "problem.reveal", f"the draws would make more than {MAX_CHOICES} choices; use fewer draws."
            )
        middle = np.where(np.isfinite(high - low), np.nan_to_num(low) / 2 + np.nan_to_num(high) / 2, first)
        middling = course.sizes(settled(course, middle[None], self.sampler.mean[None], 1e-3)[1].values)
        return Task(
            course,
            self.goals,
            draws,
            asked.controls,
            own,
            middling,
            Solver.read(self.method.solver),
            self.method.tolerance,
        )

    @functools.cached_property
    def has_optima(self) -> bool:
        """Whether the objective means anything in a single draw."""
        return not any(map(is_chance, self.goals.objective.tree.walk()))

    def knowing(self, task: Task, draws: Draws) -> Task:
        """The task of one who will know each draw."""
        goals = self.goals.stripped(self.known)
        places = [self.goals.measures.index(measure) for measure in goals.measures]
        course = dataclasses.replace(task.course, measures=goals.measures)
        return dataclasses.replace(task, course=course, goals=goals, draws=draws, middling=task.middling[places])

    def optimum(self, draw: Array) -> Solution | None:
        """The verified optimum if a draw is known to be the truth, by the search that any problem gets."""
        if self.has_optima and draw.tobytes() not in self._optima:
            goals = self.goals.stripped(self.known)
            model = self.problem.model.assigned(dict(zip(self.sampler.constants, draw.tolist(), strict=True)))
            rules = [rule for rule in goals.rules if rule.text not in {path.text for path in self.asked.path}]
            rules = [part for rule in rules for part in separately(rule)]
            plain: dict[str, Any] = {"running_cost": 0.0, "terminal_cost": 0.0, "final": (), "integral": ()}
            problem = self.problem.changed(
                model=model,
                minimize=goals.objective,
                maximize=None,
                constraints=rules,
                uncertainty=None,
                reveal=None,
                **plain,
            )
            shared = {name: getattr(self.method, name) for name in ("tolerance", "solver", "search", "seed")}
            found = self._solve(problem, Method(**shared), strict=False)
            self._optima[draw.tobytes()] = found if found.status == "verified" else None
        return self._optima.get(draw.tobytes())

    def own_choices(self, course: Course, draw: Array) -> Array | None:
        found = self.optimum(draw)
        return choices_of(course, found._need(found._policy)) if found else None


def choices_of(course: Course, policy: Policy) -> Array:
    """The nearest choices to any policy, stretched over the course's horizon."""
    mesh = np.linspace(policy.mesh[0], policy.mesh[-1], course.periods + 1)
    controls = policy.on(mesh, 0).coefficients.ravel() if course.controls else np.zeros(0)
    return np.clip(np.append(controls, policy.design), course.low, course.high)


def _refuse_obstacles(problem: Problem, method: Method) -> None:
    def refuse(key: str, what: str) -> None:
        raise InputError(key, f"{what} cannot be had under uncertainty.")

    if problem.free:
        refuse("problem.horizon", "a free horizon")
    for name in (name for name, control in problem.controls.items() if control.levels):
        refuse(f"problem.controls.{name}", "a control with levels")
    if type(method) not in (Method, ReducedSpace):
        refuse("method.name", f"{method.name}, whose unknowns include the states,")
    if Solver.read(method.solver).name != Solver().name:
        refuse("method.solver", "a solver other than ipopt")
    if method.control_degree:
        refuse("method.control_degree", "controls that are polynomials")
