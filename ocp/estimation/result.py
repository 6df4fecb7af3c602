"""`Fit`: the estimates, how sure they are, and the fitted model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...models.accepted import Formula
from ...models.compiled import Array
from ...models.errors import InputError, choice
from ...models.integration.trajectory import Trajectory
from ...models.model import Model
from ...models.results import Result, Table
from .handover import with_estimates
from .problem import Problem


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result):
    """The estimates, how sure they are, and the fitted model.

    In `estimates`, `standard_errors` and `intervals`, a curve has a value at each of the data's times. The tables are
    "fit", "trajectory" and, where there are any, "estimates", "curves" and "training".

    Attributes:
        problem: What was fitted.
        estimates: Of each unknown.
        objective: The minimised loss, with any priors and roughness.
        sum_of_squares: Unweighted, in the data's units, over the points that were fitted.
        points: Their number.
        standard_errors: Of each estimate.
        intervals: Each estimate's (low, high), at the problem's confidence.
        smoothing: The weight of each curve's roughness.
        dispersion: The k of each negative binomial column.
        holdout: For each column with held-out rows, the errors of the model's forecast and of naive ones.
        covariance: The `matrix` of the constants' and the curves' weights' covariance, by `names`.
    """

    task: ClassVar[str] = "fit"
    problem: Problem
    estimates: Mapping[str, Any]
    objective: float
    sum_of_squares: float
    points: int
    standard_errors: Mapping[str, Any] = field(default_factory=dict)
    intervals: Mapping[str, Any] = field(default_factory=dict)
    smoothing: Mapping[str, float] = field(default_factory=dict)
    dispersion: Mapping[str, float] = field(default_factory=dict)
    holdout: Mapping[str, Any] = field(default_factory=dict)
    trajectory: Trajectory | None = None
    # At the "beginning" and the "end" of the fitted rows: the time, the estimated parameters and the state.
    handover: Mapping[str, Any] = field(default_factory=dict)
    # The `matrix` of the constants' and the curves' weights' covariance, by `names`, with what it takes to draw them.
    covariance: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Table] = field(default_factory=dict)

    def model(self, start: str = "end") -> Model:
        """The fitted model, ready for another problem.

        Args:
            start: From the "end", its time 0 is the last fitted row, it starts in the fitted state there, and each
                curve holds its last value. From the "beginning", it replays the fit, with each curve as a schedule.

        Returns:
            The problem's model, with the estimates in it.

        Raises:
            InputError: If `start` is another word, or the fit has no trajectory.
        """
        self._require_trajectory()
        return with_estimates(self.problem.model, **self.handover[choice("model.start", "start", start, self.handover)])

    def sample(self, expression: Formula, times: ArrayLike) -> Array:
        """Any expression of the fitted model, at one time or many.

        Args:
            expression: A formula of states, outputs, parameters and `t`.
            times: From 0 to the end of the data, or of the forecast.

        Returns:
            Values in the shape of `times`.

        Raises:
            InputError: If a name is unknown, a time is out of range, or the fit has no trajectory.
        """
        return self._require_trajectory().sample(expression, times)

    def _require_trajectory(self) -> Trajectory:
        if self.trajectory is None:
            raise InputError("result", f"this fit ({self.status}) has no trajectory.")
        return self.trajectory

    def results(self) -> dict[str, Any]:
        names = ("estimates", "standard_errors", "intervals", "objective", "optimality", "sum_of_squares", "points")
        found = {name: getattr(self, name) for name in names}
        found |= {"confidence": self.problem.confidence, "times": self.problem.times}
        found |= {
            name: value
            for name in ("smoothing", "dispersion", "holdout", "handover", "covariance")
            if (value := getattr(self, name))
        }
        if self.trajectory and self.problem.model.events:
            found["events"] = self.trajectory.events()
        if self.problem.forecast and (table := self.details.get("fit")):
            ahead = {name: (table["series"] == name) & (table["part"] == "forecast") for name in self.problem.observe}
            keys = ("t", "predicted", "low", "high")
            found["forecast"] = {name: {key: table[key][rows] for key in keys} for name, rows in ahead.items()}
        return found

    def tables(self) -> dict[str, Table]:
        if self.trajectory is None or not self.intervals:
            return dict(self.details)
        tables = dict(self.details)
        if constants := [name for name, value in self.estimates.items() if np.ndim(value) == 0]:
            tables["estimates"] = {
                "name": constants,
                "estimate": [self.estimates[name] for name in constants],
                "standard_error": [self.standard_errors[name] for name in constants],
                "low": [self.intervals[name][0] for name in constants],
                "high": [self.intervals[name][1] for name in constants],
            }
        return tables | {"trajectory": self.trajectory.table()}
