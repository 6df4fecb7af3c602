"""The data as one list of points, and the loss at each."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, counted
from .problem import Observation, Problem

# Added to the mean of a count, so that a model which predicts none has a finite loss.
_FLOOR = 1e-9
POISSON_LIKE = 1e7


def period_starts(problem: Problem, name: str, times: Array) -> Array:
    """When each row's reporting period begins: at the row before, unless rows are missing between them."""
    if period := problem.observe[name].period:
        return times - period
    gaps = np.diff(times, prepend=-np.inf)
    return times - np.where(gaps <= 1.25 * problem.spacing, gaps, problem.spacing)


class Points:
    """One entry for each cell that is wanted: its `series`, its `row` of `times`, and its `value`.

    A prediction is a series' running value at `time`, less that at `since` if it is `periodic`.
    """

    def __init__(self, problem: Problem, times: Array, wanted: dict[str, Any], values: dict[str, Array]) -> None:
        self.names, self.observations = list(problem.observe), list(problem.observe.values())
        self.notes: list[str] = []
        rows, starts = [], []
        for name, seen in problem.observe.items():
            start = times if seen.kind == "level" else period_starts(problem, name, times)
            early = wanted[name] & (start < -1e-9 * times[-1])
            if early.any():
                self.notes.append(
                    f"{counted(early.sum(), 'value')} of {name} left out: the reporting period begins before time 0."
                )
            if seen.kind != "level" and not seen.period and (np.diff(times) > 1.25 * problem.spacing).any():
                self.notes.append(
                    f"Rows are missing, and a value of {name} after a gap is taken to cover only the usual period "
                    f"of {problem.spacing:g}."
                )
            rows.append(np.flatnonzero(wanted[name] & ~early))
            starts.append(np.maximum(start[rows[-1]], 0))
            if not len(rows[-1]):
                raise InputError(f"data.observe.{name}", "this column has no values to fit.")
        self.row, self.since = np.concatenate(rows), np.concatenate(starts)
        self.series = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        self.time = times[self.row]
        self.value = np.concatenate([values[name][row] for name, row in zip(self.names, rows, strict=True)])
        self.periodic = self.each([seen.kind != "level" for seen in self.observations])
        self.parts = [
            slice(stop - len(row), stop)
            for row, stop in zip(rows, np.cumsum(list(map(len, rows))).tolist(), strict=True)
        ]

    @classmethod
    def fitted(cls, problem: Problem) -> Points:
        wanted = {name: problem.fitted & ~np.isnan(values) for name, values in problem.data.items()}
        return cls(problem, problem.times, wanted, problem.data)

    def __len__(self) -> int:
        return len(self.row)

    def each(self, values: Any) -> Array:
        """One value for each series, as one for each point."""
        return np.asarray(values)[self.series]

    def sizes(self, predicted: Array) -> Array:
        """What an error in each prediction is relative to."""
        size = np.fmax(np.abs(predicted), np.abs(self.value))
        largest = self.each([size[part].max() or 1.0 for part in self.parts])
        plain = self.each([seen.loss == "squares" for seen in self.observations])
        return np.where(plain, largest, np.maximum(size, 1e-2 * largest))


def terms(seen: Observation, mean: Any, value: Any, dispersion: Any, library: Any = np) -> Any:
    """The terms of a series' loss, in numpy or in CasADi."""
    if seen.loss == "squares":
        return (mean - value) ** 2
    if seen.loss == "log":
        return library.log((mean + (seen.offset or 0)) / (value + (seen.offset or 0))) ** 2
    mean = mean + _FLOOR
    own = value * library.log((value + (value == 0)) / mean)
    if seen.loss == "poisson":
        return 2 * (own + mean - value)
    return 2 * (own - (value + dispersion) * library.log1p((value - mean) / (mean + dispersion)))


class Loss:
    """The sum over the points of weight * term: a squared error, of values or of logarithms, or a deviance.

    `dispersion` holds the negative binomial k of each series, which `learn_dispersion` moves unless it was given.
    """

    def __init__(self, points: Points) -> None:
        self.points = points
        weights = []
        for seen, part in zip(points.observations, points.parts, strict=True):
            values = points.value[part]
            spread = values.std() if np.ptp(values) > 1e-9 * np.abs(values).max() else np.abs(values).max() or 1.0
            weights.append((seen.weight or 1.0) / (seen.sd or (spread if seen.loss == "squares" else 1.0)) ** 2)
        self.weights = np.array(weights)
        self.weight = points.each(self.weights)
        self.dispersion = np.array([seen.dispersion or 10.0 for seen in points.observations])
        self.noise_known = all(seen.noise_known for seen in points.observations)

    def __call__(self, predicted: Array) -> float:
        value = self.points.value
        total = sum(
            self.weights[k] * terms(self.points.observations[k], predicted[part], value[part], self.dispersion[k]).sum()
            for k, part in enumerate(self.points.parts)
        )
        return max(float(total), 0.0) if np.isfinite(total) else np.inf

    def variance(self, k: int, mean: Array) -> Array:
        """The variance of series `k` around this mean, but for a constant factor."""
        seen = self.points.observations[k]
        if seen.loss == "squares":
            return np.ones(len(mean))
        if seen.loss == "log":
            return (mean + (seen.offset or 0)) ** 2
        mean = np.maximum(mean, 0) + _FLOOR
        return mean if seen.loss == "poisson" else mean + mean**2 / self.dispersion[k]

    def linearised(self, predicted: Array) -> tuple[Array, Array]:
        """Residuals r and factors f: the loss has the gradient 2 f r and the expected curvature 2 f^2."""
        residual, factor = predicted - self.points.value, np.empty(len(predicted))
        for k, (seen, part) in enumerate(zip(self.points.observations, self.points.parts, strict=True)):
            factor[part] = np.sqrt(self.weights[k] / self.variance(k, predicted[part]))
            if seen.loss == "log":
                mean, value = (side[part] + (seen.offset or 0) for side in (predicted, self.points.value))
                residual[part] = mean * np.log(mean / value)
            elif seen.counts:
                residual[part] += _FLOOR
        return residual * factor, factor

    def unknown_dispersions(self) -> list[int]:
        observations = self.points.observations
        return [k for k, seen in enumerate(observations) if seen.loss == "negative-binomial" and not seen.dispersion]

    def learn_dispersion(self, predicted: Array) -> float:
        """Set each unknown k to its likeliest value at these means. Returns the largest change of log variance."""
        change = 0.0
        for k in self.unknown_dispersions():
            part = self.points.parts[k]
            before = self.variance(k, predicted[part])
            self.dispersion[k] = _likeliest(self.points.value[part], np.maximum(predicted[part], 0) + _FLOOR)
            change = max(change, np.abs(np.log(self.variance(k, predicted[part]) / before)).max())
        return change


def _likeliest(value: Array, mean: Array) -> float:
    from scipy.optimize import brentq
    from scipy.special import digamma

    def score(logarithm: float) -> float:
        k = np.exp(logarithm)
        return np.sum(digamma(value + k) - digamma(k) - np.log1p(mean / k) + (mean - value) / (mean + k))

    low = np.log(1e-3)
    if score(low) <= 0:
        return 1e-3
    for high in np.log(np.geomspace(1, POISSON_LIKE, 8)):
        if score(high) < 0:
            return float(np.exp(brentq(score, low, high, xtol=1e-8)))
        low = high
    return POISSON_LIKE
