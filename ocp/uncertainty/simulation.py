"""A simulation under uncertainty, and its result."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...models import simulation as plain
from ...models.errors import count as whole
from ...models.errors import number, positive
from ...models.expressions import Call, Name
from ...models.model import Model
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Table
from .assessment import spread
from .course import Course
from .following import Following
from .laws import MAX_DRAWS, Uncertainty
from .posing import DRAWS, check_starts
from .sample import Sampler


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Ensemble(plain.Simulation):
    """A model's course at the mean parameters, and its spread over the draws.

    Attributes:
        quantiles: Of each state's and output's `final` value and `peak`, by "0.05", "0.5" and "0.95".
        bands: The same quantiles over time, in columns such as "I 0.95".
    """

    quantiles: Mapping[str, Mapping[str, Mapping[str, float]]] = field(default_factory=dict)
    bands: Table = field(default_factory=dict)

    def results(self) -> dict[str, Any]:
        return super().results() | {"quantiles": self.quantiles}

    def tables(self) -> dict[str, Table]:
        return super().tables() | {"bands": self.bands}


def simulate(
    model: Model,
    horizon: float,
    uncertainty: Uncertainty | Mapping[str, object],
    *,
    draws: int | None = None,
    seed: int = 0,
    tolerance: float = 1e-6,
    executor: Executor | None = None,
    strict: bool = True,
) -> Ensemble:
    """Follow a model from time 0 in many draws of what is not known.

    Args:
        model: The model.
        horizon: The last time.
        uncertainty: An `Uncertainty`, or a table of its laws.
        draws: How many Sobol points to take; 256 by default. Finite laws are taken whole.
        seed: Of the points' scrambling.
        tolerance: For each draw's integration, relative to each quantity's size.
        executor: Shares out the draws. The answer does not depend on it.
        strict: Whether to raise, and not to return, an answer that is not verified.

    Returns:
        The course at the mean parameters, with quantiles over the draws.

    Raises:
        InputError: If a law or a name is bad.
        SolveError: If a draw cannot be followed, or a second integration disagrees.
    """
    watch, sampler = Stopwatch(), Sampler(Uncertainty.read(uncertainty), model)
    horizon, tolerance = positive("problem.horizon", horizon), number("method.tolerance", tolerance, 1e-10, 0.1)
    seed = whole("method.seed", seed, 0, 2**53)
    sample = sampler.draws(DRAWS if draws is None else whole("method.draws", draws, 1, MAX_DRAWS), seed)
    central = plain.simulate(sampler.model, horizon, tolerance=tolerance, strict=False)
    measures = tuple(Call(kind, (Name(state),)) for kind in ("final", "peak") for state in model.states)
    course, nothing = Course(sampler.model, sampler.constants, measures, 0.0, horizon, 1), np.zeros(0)
    check_starts(course, nothing, sample.values, sampler)
    seen = spread(course, nothing, sample, executor, tolerance / 10, ranged=True)
    with phase("verify"):
        # The draws at the ends of each constant's range are followed again, adaptively.
        ends = np.unique([sample.values[:, :2].argmin(axis=0), sample.values[:, :2].argmax(axis=0)])
        again = Following(course, 1e-11).run(np.zeros((len(ends), 0)), sample.values[ends]).values[:, : len(measures)]
        sizes = np.tile(np.abs(again).reshape(len(ends), 2, -1).max(axis=1), 2)
        gap = float(np.max(np.abs(again - seen.measures[ends]) / np.where(sizes > 0, sizes, 1)))
    lost = int((~np.isfinite(seen.measures).all(axis=1)).sum())
    checks = (
        Check("draws", gap, tolerance, "the extreme ones, integrated again"),
        Check("draws lost", lost, 0),
        seen.ranges,
    )
    fields = {entry.name: getattr(central, entry.name) for entry in dataclasses.fields(central)}
    fields["certificate"] = Certificate((*central.certificate, *checks))
    fields["claim"] = f"A simulation of {len(sample.weights)} draws that a second integration confirms."
    fields["method"] = {**central.method, "draws": len(sample.weights), "seed": seed}
    fields["warnings"] = (*central.warnings, *sampler.warnings)
    return Ensemble(**fields, quantiles=seen.quantiles, bands=seen.bands).conclude(watch, strict)
