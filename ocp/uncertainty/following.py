"""The adaptive integrator, one lane at a time: for any model, and as the check of fixed steps."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, SolveError
from ...models.expressions import Expression
from ...models.integration.adaptive import integrate
from ...models.integration.breakpoints import merge
from ...models.integration.columns import maxima
from ...models.integration.fixed_steps import MAX_STEPS
from ...models.integration.measures import measured
from ...models.integration.trajectory import Trajectory
from ..control.plan import Policy
from .course import Course, Integrator, Runs
from .stepping import Stepping, can_step

_ORDER = 8  # by which halving is trusted to cut the error; it is 16 for a smooth model


def policy_of(course: Course, choices: Array) -> Policy:
    mesh = np.linspace(course.start, course.stop, course.periods + 1)
    return Policy.steps(mesh, choices[: course.timed]).with_design(choices[course.timed :])


@dataclass(frozen=True, eq=False)
class Following(Integrator):
    tolerance: float = 1e-10

    @property
    def difference(self) -> float:
        return 1e-4

    def trajectory(self, choices: Array, draw: Array) -> Trajectory:
        """Raises `SolveError` if the lane cannot be followed."""
        course = self.course
        kinds = [measure.function for measure in course.measures]
        return integrate(
            course.model_of(choices, draw),
            course.stop,
            start=course.start,
            inputs={course.controls: policy_of(course, choices).joined().curve},
            integrands=[inner for inner, kind in zip(course.measured, kinds, strict=True) if kind == "integral"],
            watched=[course.measured[k] for k in course.peaks],
            tolerance=self.tolerance,
        )

    def run(self, choices: Array, draws: Array) -> Runs:
        course, edges = self.course, self.course.edges
        values = np.full((len(draws), len(course.owners)), np.nan)
        paths = np.full((len(draws), len(course.peaks), len(edges)), np.nan)
        others = [k for k in range(len(course.measures)) if k not in course.peaks]
        watched = [course.measured[k] for k in course.peaks]
        for lane, pair in enumerate(zip(choices, draws, strict=True)):
            with contextlib.suppress(SolveError, InputError):
                path = self.trajectory(*pair)
                values[lane, others] = measured(path, [Expression.of(course.measures[k]) for k in others])
                if watched:
                    tops, paths[lane] = _segment_maxima(path, watched, edges), path.evaluate(watched, edges).T
                    tops[:, 0] = np.maximum(tops[:, 0], paths[lane, :, 0])
                    values[lane, course.peaks], values[lane, len(course.measures) :] = tops.max(axis=1), tops.ravel()
        return Runs(values, paths)


def _segment_maxima(path: Trajectory, watched: list[Expression], edges: Array) -> Array:
    """(formulas, segments). Each piece of the path is a column of its own, so that all are searched at once."""
    ends = merge(path.start, path.stop, path.path.breaks, edges)
    middles = (ends[1:] + ends[:-1]) / 2

    def sample(places: Array, _: float) -> Array:
        times = ends[:-1] + places[:, None] * np.diff(ends)
        return path.evaluate(watched, times, np.broadcast_to(middles, times.shape)).reshape(len(places), -1)

    tops = maxima(sample, 0.0, 1.0)[0].reshape(len(middles), -1)
    return np.maximum.reduceat(tops, np.searchsorted(middles, edges[:-1])).T


def settled(
    course: Course, choices: Array, draws: Array, tolerance: float, substeps: int = 1, sizes: Array | None = None
) -> tuple[Integrator, Runs]:
    """The quickest integrator whose measures of these lanes are within a tolerance of their `sizes`, and its runs.

    Steps are halved from so many `substeps` until that changes little enough.
    """
    if can_step(course):
        stepping = Stepping(course, substeps)
        runs, count = stepping.run(choices, draws), len(course.measures)
        while stepping.steps < MAX_STEPS:
            stepping, before = stepping.halved(), runs.values[:, :count]
            runs = stepping.run(choices, draws)
            scales = np.maximum(course.sizes(runs.values) if sizes is None else sizes, np.abs(runs.values[:, :count]))
            if (np.abs(runs.values[:, :count] - before) <= _ORDER * tolerance * scales).all():
                return stepping, runs
    following = Following(course, min(1e-3 * tolerance, 1e-7))
    return following, following.run(choices, draws)
