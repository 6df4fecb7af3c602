"""A problem under uncertainty on a given set of draws, and a policy for it with what it does there."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from ...models.compiled import Array
from ..control.problem import Controls
from ..solvers.catalogue import Solver
from .course import Course, Integrator
from .following import settled
from .goals import Goals, Verdict, judge
from .sample import Draws
from .stepping import Stepping

EXACT = 1e-7  # of each measure: a tenth of what the certificate allows a constraint
_FLOOR = 1e-6  # of its size under a middling policy: the least size of a measure


@dataclass(frozen=True, eq=False)
class Task:
    """`own` marks the choices that each draw makes for itself. `middling` has the measures' sizes under some policy."""

    course: Course
    goals: Goals
    draws: Draws
    controls: Controls
    own: Array
    middling: Array
    solver: Solver
    tolerance: float

    def on(self, draws: Draws) -> Task:
        return dataclasses.replace(self, draws=draws)

    @property
    def count(self) -> int:
        return len(self.draws.weights)

    @functools.cached_property
    def index(self) -> Array:
        """(draws, choices): which unknown each choice is. The shared ones come first."""
        shared, own = int((~self.own).sum()), int(self.own.sum())
        index = np.empty((self.count, len(self.own)), int)
        index[:, ~self.own] = np.arange(shared)
        index[:, self.own] = shared + np.arange(self.count * own).reshape(self.count, own)
        return index

    def spread(self, choices: Array) -> Array:
        """(draws, choices), from one row of choices for all or a row for each."""
        return np.clip(np.broadcast_to(choices, (self.count, len(self.own))), self.course.low, self.course.high)

    def verdict(self, choices: Array, values: Array, **options: float) -> Verdict:
        course, count = self.course, len(self.goals.measures)
        constants = course.constants(choices, self.draws.values)
        return judge(
            self.goals, course, values[:, :count], constants, self.draws.weights, self.sizes(values), **options
        )

    def sizes(self, values: Array, floor: float = _FLOOR) -> Array:
        """Of the measures."""
        sizes = np.maximum(self.course.sizes(values)[: len(self.middling)], floor * self.middling)
        return np.where(sizes > 0, sizes, 1.0)

    def tried(self, choices: Array, like: Integrator | None = None, tolerance: float = EXACT) -> Attempt:
        """What these choices really do. The steps start from those that served for choices `like` them."""
        choices = self.spread(choices)
        substeps = max(like.substeps // 2, 1) if isinstance(like, Stepping) else 1
        if like and not isinstance(like, Stepping):
            integrator, runs = like, like.run(choices, self.draws.values)
        else:
            integrator, runs = settled(
                self.course, choices, self.draws.values, tolerance, substeps, _FLOOR * self.middling
            )
        return Attempt(self, choices, runs.values, integrator)


@dataclass(frozen=True, eq=False)
class Attempt:
    """Each draw's `choices` and its `values` under them. The rest is set if a solver has converged there."""

    task: Task
    choices: Array
    values: Array
    integrator: Integrator
    stationarity: float = np.inf
    claimed: float = np.nan  # the objective, as the solver has it
    pulls: Array | None = None  # (draws, outputs): how fast the objective falls as each is loosened
    message: str = ""  # the solver's, if it failed
    infeasible: bool = False  # whether it failed for want of a feasible point

    @functools.cached_property
    def verdict(self) -> Verdict:
        return self.task.verdict(self.choices, self.values)

    @property
    def cost(self) -> float:
        return self.verdict.cost

    @property
    def size(self) -> float:
        """Of the objective."""
        return float(self.verdict.sizes[0])

    @property
    def converged(self) -> bool:
        return self.pulls is not None

    @property
    def mean(self) -> Array:
        """The choices' weighted mean; a shared one as it is."""
        return np.where(self.task.own, self.task.draws.weights @ self.choices, self.choices[0])
