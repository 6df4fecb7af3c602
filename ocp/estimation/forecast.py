"""The fitted model at every row and beyond, with intervals, and its score on held-out rows beside naive forecasts."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError
from ...models.results import Table
from .points import Points
from .problem import MAX_ROWS, Problem
from .uncertainty import Uncertainty

# The naive trends go through the last fitted value and the one so many rows before it.
_LOOKBACK = 7


def all_points(problem: Problem) -> Points:
    """Every row of every series, with a value or without, and the rows of the forecast."""
    ahead = int(np.ceil(problem.forecast / problem.spacing - 1e-9))
    if ahead > MAX_ROWS:
        raise InputError("problem.forecast", f"this is {ahead} rows; the limit is {MAX_ROWS}.")
    times = np.append(problem.times, problem.times[-1] + problem.spacing * np.arange(1, ahead + 1))
    values = {name: np.append(column, np.full(ahead, np.nan)) for name, column in problem.data.items()}
    return Points(problem, times, dict.fromkeys(values, np.ones(len(times), bool)), values)


def tabulate(problem: Problem, points: Points, predicted: Array, slopes: Array, uncertainty: Uncertainty) -> Table:
    """A row for each point. `low` and `high` bound a new observation: they allow for noise and for the estimates."""
    loss, errors = uncertainty.objective.loss, uncertainty.deviation(slopes)
    ends, scaled = np.empty((2, len(points))), np.empty(len(points))
    for k, (seen, part) in enumerate(zip(points.observations, points.parts, strict=True)):
        mean, value = predicted[part], points.value[part]
        noise = loss.variance(k, mean) * uncertainty.noise[k] / loss.weights[k]
        reach = uncertainty.quantile * np.sqrt(noise + errors[part] ** 2) * np.array([[-1], [1]])
        ends[:, part], scaled[part] = mean + reach, (value - mean) / np.sqrt(noise)
        if seen.loss == "log":
            base = mean + (seen.offset or 0)
            ends[:, part] = base * np.exp(reach / base) - (seen.offset or 0)
            scaled[part] = base * np.log((value + (seen.offset or 0)) / base) / np.sqrt(noise)
        elif seen.counts:
            ends[:, part] = _count_interval(mean, (reach[1] / _normal(problem.confidence)) ** 2, problem.confidence)
    fitted = np.append(np.where(problem.fitted, "fitted", "held out"), "forecast")
    return {
        "series": points.each(points.names),
        "t": points.time,
        "part": fitted[np.minimum(points.row, len(problem.times))],
        "observed": points.value,
        "predicted": predicted,
        "low": ends[0],
        "high": ends[1],
        "residual": points.value - predicted,
        "standardised": scaled,
    }


def _normal(confidence: float) -> float:
    from scipy.special import ndtri

    return float(ndtri((1 + confidence) / 2))


def _count_interval(mean: Array, variance: Array, confidence: float) -> Array:
    """From the gamma distribution of this mean and variance, which is skewed as counts are."""
    from scipy.special import gammaincinv

    mean = np.maximum(mean, 1e-9)
    low, high = gammaincinv(mean**2 / variance, np.array([[1 - confidence], [1 + confidence]]) / 2) * variance / mean
    return np.where(np.isinf(variance), np.array([[0], [np.inf]]), [np.floor(low), np.ceil(high)])


def scores(table: Table) -> dict[str, Any]:
    """For each series with held-out values: the mean absolute error and percentage error of each forecast."""
    found = {}
    for name in dict.fromkeys(table["series"].tolist()):
        mine = (table["series"] == name) & ~np.isnan(table["observed"])
        past, held = (mine & (table["part"] == part) for part in ("fitted", "held out"))
        if not held.any():
            continue
        times, values, truth = (
            table["t"][past][-_LOOKBACK - 1 :],
            table["observed"][past][-_LOOKBACK - 1 :],
            table["observed"][held],
        )
        ahead = (table["t"][held] - times[-1]) / ((times[-1] - times[0]) or np.inf)
        forecasts = {
            "model": table["predicted"][held],
            "last value": values[-1],
            "straight line": values[-1] + (values[-1] - values[0]) * ahead,
        }
        if min(values[0], values[-1]) > 0:
            forecasts["exponential"] = values[-1] * (values[-1] / values[0]) ** ahead
        misses = {method: np.abs(guess - truth) for method, guess in forecasts.items()}
        found[name] = {
            "points": int(held.sum()),
            "covered": float(np.mean((table["low"][held] <= truth) & (truth <= table["high"][held]))),
            "mae": {method: float(miss.mean()) for method, miss in misses.items()},
            "mape": {
                m: float(100 * np.mean(miss / np.abs(truth))) if truth.all() else np.nan for m, miss in misses.items()
            },
        }
    return found
