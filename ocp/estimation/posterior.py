"""The normal law of a fit's estimates, from which a decision draws them together."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, choice
from ...models.expressions import Expression, Name
from ...models.model import Model
from .uncertainty import Uncertainty
from .unknowns import Varying

_KEY = "uncertainty.fit"


def covariance_of(uncertainty: Uncertainty) -> dict[str, Any]:
    """For a fit's results: the constants in their own units and then each curve's weights, with their covariance."""
    unknowns, theta = uncertainty.unknowns, uncertainty.theta
    values, stretch = unknowns.decode(theta)
    free = np.full(unknowns.size - len(values), np.inf)
    stretch = np.append(stretch, np.ones_like(free))
    return {
        "names": unknowns.names(),
        "estimates": np.append(values, theta[len(values) :]),
        "matrix": uncertainty.covariance * stretch * stretch[:, None],
        "low": np.append(unknowns.low, -free),
        "high": np.append(unknowns.high, free),
        "curves": [dataclasses.asdict(curve) for curve in unknowns.curves],
    }


@dataclass(frozen=True, eq=False)
class Posterior:
    """`model` is the one that was fitted, and `handover` its time, parameters and state where a decision takes over."""

    model: Model
    handover: Mapping[str, Any]
    names: tuple[str, ...]
    estimates: Array
    covariance: Array
    low: Array
    high: Array
    curves: tuple[Varying, ...]

    @classmethod
    def of(cls, model: Model, results: Mapping[str, Any], start: str) -> Posterior:
        """From a fit's results, fresh or saved."""
        if "covariance" not in results:
            raise InputError(_KEY, "this fit has no covariance.")
        for name, error in results["standard_errors"].items():
            if not np.isfinite(np.array(error, float)).all():
                raise InputError(
                    _KEY, f"the data do not determine {name}, so it cannot be drawn; fix it, or give it a prior."
                )
        handover, found = results["handover"], results["covariance"]
        estimates, matrix, low, high = (np.array(found[part], float) for part in ("estimates", "matrix", "low", "high"))
        curves = tuple(Varying(**curve) for curve in found["curves"])
        handover = handover[choice("model.start", "start", start, handover)]
        return cls(model, handover, tuple(found["names"]), estimates, matrix, low, high, curves)

    @property
    def constants(self) -> tuple[str, ...]:
        return self.names[: len(self.names) - sum(curve.size for curve in self.curves)]

    @property
    def drawn(self) -> tuple[str, ...]:
        """The constant that takes each estimate in the `replayed` model."""
        own = set(self.constants) - set(self.model.states)
        return tuple(name if name in own else f"(estimate {k})" for k, name in enumerate(self.names))

    @property
    def formulas(self) -> dict[str, Expression]:
        """Each curve as a formula of time and of its weights."""
        return {curve.name: Expression.of(curve.formula(self.drawn[curve.place])) for curve in self.curves}

    def replayed(self) -> Model:
        """The model from the fit's beginning, with a constant for each estimate."""
        model = self.model.assigned(dict(zip(self.drawn, self.estimates.tolist(), strict=True)) | self.formulas)
        pairs = zip(self.constants, self.drawn, strict=False)
        return model.with_initial({name: Expression.of(Name(own)) for name, own in pairs if name != own})

    def quantile(self, shares: Array) -> Array:
        """Estimates (draws, names), from independent uniform numbers.

        They are normal in the logarithm of the distance to one bound, or in the logit between two. One within a
        standard error of its bound has no such scale, so it is normal as it stands, and clipped.
        """
        from scipy.special import expit, ndtri

        errors = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        units = np.where(errors > 0, errors, 1.0)
        heights, directions = np.linalg.eigh(self.covariance / units / units[:, None])
        moves = ndtri(shares) @ (directions * np.sqrt(np.maximum(heights, 0)))[:, ::-1].T * errors
        above, below = self.estimates - self.low, self.high - self.estimates
        with np.errstate(all="ignore"):
            between = self.low + (above + below) * expit(np.log(above / below) + moves * (1 / above + 1 / below))
            over, under = self.low + above * np.exp(moves / above), self.high - below * np.exp(-moves / below)
        cases = [np.minimum(above, below) <= errors, np.isfinite(above + below), np.isfinite(above), np.isfinite(below)]
        plain = np.clip(self.estimates + moves, self.low, self.high)
        return np.select([np.broadcast_to(case, moves.shape) for case in cases], [plain, between, over, under], plain)
