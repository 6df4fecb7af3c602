"""Predictions of a model whose switches move with the unknowns: by the adaptive integrator, which locates each one."""

from __future__ import annotations

import numpy as np

from ...models.compiled import Array
from ...models.errors import SolveError
from .shooting import Course, Pass, Shooting

_TOLERANCE = 1e-11
_STEP = 1e-5  # in theta: about the cube root of the integrator's error, which is best for central differences


class Adaptive(Shooting):
    """It has no mesh to refine. Its derivatives are central differences, and one-sided ones at a bound."""

    def __init__(self, course: Course) -> None:
        self.course, self.unknowns, self.steps = course, course.unknowns, 0
        self._known = None

    def run(self, theta: Array) -> Pass:
        if self._known and self._known[0].theta is theta:
            return self._known[0]
        try:
            predicted = self.course.simulate(theta, _TOLERANCE)[1]
        except SolveError:
            predicted = np.full(len(self.course.points), np.nan)
        return Pass(theta, predicted, *np.zeros((3, 0)))

    def jacobian(self, run: Pass) -> Array:
        if not (self._known and self._known[0] is run):
            steps, columns = _STEP * np.eye(len(run.theta)), []
            for below, above in zip(run.theta - steps, run.theta + steps, strict=True):
                ends = [self.run(np.clip(end, self.unknowns.lower, self.unknowns.upper)) for end in (below, above)]
                low, high = (end if np.isfinite(end.predicted).all() else run for end in ends)
                columns.append((high.predicted - low.predicted) / (high.theta - low.theta).sum())
            self._known = run, np.transpose(columns)
        return self._known[1]

    def error(self, run: Pass) -> float:
        return 0.0 if np.isfinite(run.predicted).all() else np.inf

    def refined(self, error: float, target: float) -> Shooting:
        return self
