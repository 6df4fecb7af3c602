"""Standard errors and intervals from the linearised fit, and warnings where they or the estimates mislead."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from ...models.compiled import Array
from .objective import Local, Objective
from .problem import Problem
from .smoothing import inverse

# A direction is flat if its curvature is below this, with each unknown's own curvature scaled to 1.
_FLAT = 1e-11
# An estimate is loose if its standard error is more than this share of it.
_LOOSE = 1 / 6
# Fewer values than this may all rise by chance.
_FEW = 4
# The share of its steps at which a running total may fall, since agencies revise theirs.
_REVISED = 0.1


def together(names: Sequence[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


class Uncertainty:
    """`covariance` is that of `theta`, but for the `undetermined` unknowns, whose variance is infinite.

    Each series has its own `noise`: the variance of its weighted residuals, as stated or as found. The covariance is
    a sandwich, so it holds whatever weights the fit used.
    """

    def __init__(self, problem: Problem, objective: Objective, local: Local) -> None:
        from scipy.special import ndtri, stdtrit

        self.problem, self.objective, self.local = problem, objective, local
        self.unknowns, self.points, self.theta = objective.unknowns, objective.points, local.run.theta
        size = np.sqrt(local.curvature.diagonal())
        self.idle = size <= 1e-12 * np.sqrt(local.noise)
        size = np.where(self.idle, np.inf, size)
        heights, directions = np.linalg.eigh(local.curvature / size / size[:, None])
        flat = heights < _FLAT
        self.undetermined = np.sum(directions[:, flat] ** 2, axis=1) > 1e-6
        self._flat = directions[:, flat] / np.where(self.idle, 1.0, size)[:, None]
        kept = directions[:, ~flat] / size[:, None]
        bread = kept / heights[~flat] @ kept.T

        leverage = np.sum(local.jacobian @ bread * local.jacobian, axis=1)
        self.left = np.array([part.stop - part.start - leverage[part].sum() for part in self.points.parts])
        self.notes: list[str] = []
        self.noise, found = np.array([self._noise(k) for k in range(len(self.left))]).T
        noise = self.points.each(self.noise)
        prior = objective.penalty(self.theta)[1] * (1.0 if objective.loss.noise_known else noise.mean())
        self.covariance = bread @ (local.jacobian.T * noise @ local.jacobian + prior) @ bread
        tail, freedom = (1 + problem.confidence) / 2, self.left[found > 0].min(initial=np.inf)
        self.quantile = float(stdtrit(max(freedom, 0.5), tail) if np.isfinite(freedom) else ndtri(tail))

    def _noise(self, k: int) -> tuple[float, bool]:
        """The variance of a series' residuals, and whether it comes from them."""
        from scipy.special import chdtrc

        seen, name, left = self.points.observations[k], self.points.names[k], self.left[k]
        squares, stated = np.sum(self.local.residuals[self.points.parts[k]] ** 2), seen.weight or 1.0
        if left < 0.5:
            if seen.noise_known:
                return stated, False
            self.notes.append(
                f"The fit has as many unknowns as {name} has values, so its noise and the errors are unknown."
            )
            return np.nan, True
        if not seen.noise_known or k in self.objective.loss.unknown_dispersions():
            return squares / left, True
        if chdtrc(left, squares / stated) > 0.01:
            return stated, False
        remedy = ' Consider the loss "negative-binomial".' * (seen.loss == "poisson")
        self.notes.append(
            f"{name} scatters {np.sqrt(squares / left / stated):.3g} times as much as its "
            f"{'sd' if seen.sd else 'likelihood'} allows, and the intervals are widened to match.{remedy}"
        )
        return squares / left, True

    def deviation(self, slopes: Array) -> Array:
        """The standard error of each quantity whose derivatives by `theta` are a row of `slopes`."""
        variance = np.maximum(np.sum(slopes @ self.covariance * slopes, axis=1), 0)
        along, scale = np.abs(slopes @ self._flat), np.abs(slopes) @ np.abs(self._flat)
        floor = 1e-6 * np.abs(slopes) @ (1 / np.sqrt(np.where(self.idle, np.inf, self.local.curvature.diagonal())))
        return np.where((along > 1e-3 * scale + floor[:, None]).any(axis=1), np.inf, np.sqrt(variance))

    def constants(self) -> tuple[Array, ...]:
        """Estimates, standard errors, and the ends of the intervals. A clearly positive one's is on a log scale."""
        values, stretch = self.unknowns.decode(self.theta)
        count, low, high = len(values), self.unknowns.low, self.unknowns.high
        errors = np.sqrt(np.maximum(self.covariance.diagonal()[:count], 0)) * stretch
        errors[self.undetermined[:count]] = np.inf
        reach = self.quantile * errors * np.array([[-1], [1]])
        ends = np.where((low >= 0) & (errors < values / 2), values * np.exp(reach / values), values + reach)
        return values, errors, *np.clip(ends, low, high)

    def curve(self, k: int, times: Array) -> tuple[Array, ...]:
        """As `constants`, for a curve at these times."""
        curve = self.unknowns.curves[k]
        raw, own = curve.raw(curve.design(times), self.theta, slopes=True)
        slopes = np.zeros((len(times), len(self.theta)))
        slopes[:, curve.place] = own
        errors = self.deviation(slopes)
        values, stretch = curve.link(raw)
        return values, errors * stretch, *(curve.link(raw + side * self.quantile * errors)[0] for side in (-1, 1))

    def warnings(self) -> Iterator[str]:
        yield from self.notes
        yield from self._about_constants()
        yield from self._about_curves()
        yield from self._about_totals()
        for name, part, noise in zip(self.points.names, self.points.parts, self.noise, strict=True):
            residuals, values = self.local.residuals[part], self.points.value[part]
            if np.mean((self.local.run.predicted[part] - values) ** 2) > 1.1 * values.var() > 0:
                yield f"The fit follows {name} worse than its mean does: check the model, the units and the guesses."
            if len(residuals) >= 8 and noise > self.local.noise - self.local.value / len(self.points):
                likeness = residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)
                if likeness > max(0.3, 2.33 / np.sqrt(len(residuals))):
                    yield (
                        f"The residuals of {name} run in streaks (correlation {likeness:.2f} from one to the next): "
                        "the model misses something, and the intervals are too narrow."
                        + " More knots or units may help."
                        * bool(self.unknowns.curves)
                    )

    def _about_totals(self) -> Iterator[str]:
        """In a running total each value carries the errors of all before it, which a fit hides from its residuals."""
        for name, seen, part in zip(self.points.names, self.points.observations, self.points.parts, strict=True):
            values, predicted = self.points.value[part], self.local.run.predicted[part]
            slack = self.objective.tolerance * np.abs(values).max()
            if seen.kind != "level" or len(values) < _FEW or np.abs(predicted - values).max() <= 10 * slack:
                continue
            rises = values[-1] > values[0] and (np.diff(predicted) >= -slack).all()
            if rises and np.mean(np.diff(values) < 0) <= _REVISED:
                yield (
                    f"{name} only rises, as a running total does. If it is one, its errors add up and the intervals "
                    "are too narrow: fit its differences, observed as `change` or `new`."
                )

    def _about_constants(self) -> Iterator[str]:
        unknowns, (values, errors, low, high) = self.unknowns, self.constants()
        names, count = unknowns.constants, len(values)
        owners = [*names, *(curve.name for curve in unknowns.curves for _ in range(curve.size))]
        for k in np.flatnonzero(self.idle[:count]).tolist():
            yield f"The data say nothing about {names[k]}: near {values[k]:.4g} it does not change the fit."
        if (self.undetermined & ~self.idle)[:count].any():
            tied = list(dict.fromkeys(owners[k] for k in np.flatnonzero(self.undetermined & ~self.idle)))
            yield f"The data cannot tell {together(tied)} apart: other values fit as well. Fix one, or observe more."
        spread = np.sqrt(np.abs(self.covariance.diagonal()[:count]))
        likeness = np.abs(self.covariance[:count, :count]) / np.outer(spread, spread)
        fragile = np.sqrt(np.abs(self._wary.diagonal()[:count])) * unknowns.decode(self.theta)[1]
        for k, name in enumerate(names):
            ends = {"lower": (unknowns.lower[k], unknowns.low[k]), "upper": (unknowns.upper[k], unknowns.high[k])}
            sides = [side for side, (end, _) in ends.items() if abs(self.theta[k] - end) < 1e-4]
            if sides:
                yield f"{name} sits on its {sides[0]} bound, {ends[sides[0]][1]:.6g}, so its interval is rough."
            elif np.isfinite(errors[k]) and errors[k] > _LOOSE * abs(values[k]):
                partners = [names[j] for j in np.flatnonzero(likeness[k] > 0.98) if j != k]
                cause = f" The data can hardly tell it from {together(partners)}." if partners else ""
                yield f"{name} is poorly determined: its interval runs from {low[k]:.3g} to {high[k]:.3g}.{cause}"
            elif np.isfinite(errors[k]) and not unknowns.curves and fragile[k] > _LOOSE * abs(values[k]):
                yield f"The fit hardly depends on {name}: 2% of noise in the data would leave it poorly determined."
            if values[k] < 0 < unknowns.guess[k]:
                yield f"{name} came out negative from a positive guess; give min = 0 if it cannot be."

    @functools.cached_property
    def _wary(self) -> Array:
        """The covariance with little smoothing and some noise: smoothing and clean data both hide what is left open."""
        local, points = self.local, self.points
        factor = self.objective.loss.linearised(local.run.predicted)[1]
        share = 0.002 if self.unknowns.curves else 0.02
        least = [(share * np.abs(points.value[part] * factor[part]).max()) ** 2 for part in points.parts]
        noise = points.each(np.fmax(self.noise, least)) + 1e-300
        gentle = [100.0 if curve.form == "spline" else 1.0 for curve in self.unknowns.curves]
        penalty = self.objective.penalty(self.theta, np.array(gentle))[1] + 1e-6 * np.eye(len(self.theta))
        return inverse(local.jacobian.T / noise @ local.jacobian + penalty)

    def _about_curves(self) -> Iterator[str]:
        if not self.unknowns.curves:
            return
        covariance, loose = self._wary, {}
        for curve in self.unknowns.curves:
            raw, slopes = curve.raw(curve.design(np.linspace(0, curve.span, 41)), self.theta, slopes=True)
            values, stretch = curve.link(raw)
            errors = stretch * np.sqrt(np.abs(np.sum(slopes @ covariance[curve.place, curve.place] * slopes, axis=1)))
            loose[curve.name] = np.median(errors / np.abs(values).clip(1e-300))
        if max(loose.values()) > _LOOSE:
            names = [name for name, share in loose.items() if share > _LOOSE / 3]
            yield (
                f"The data hardly determine the course of {together(names)}: quite different curves fit about as "
                "well. Fix a parameter, or observe more."
            )
