"""The verb `simulate`, and its result."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from .accepted import Formula
from .compiled import Array
from .errors import number, positive
from .integration.adaptive import integrate
from .integration.checks import agreement, cautions, sanity
from .integration.trajectory import Peak, Trajectory
from .model import Model
from .progress import Stopwatch, phase
from .results import Certificate, Result, Table
from .slips import instants


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation(Result):
    """A model's course over time. Its tables are "trajectory" and, with groups, "totals"."""

    task: ClassVar[str] = "simulate"
    trajectory: Trajectory

    @functools.cached_property
    def final(self) -> dict[str, float]:
        """Each state and output at the end."""
        return self.trajectory.final()

    @functools.cached_property
    def peak(self) -> dict[str, Peak]:
        """The `value` and `time` of each state's and output's maximum over continuous time."""
        return self.trajectory.peak()

    @property
    def events(self) -> list[dict[str, Any]]:
        """The `name` and `time` of each firing of an event, in order."""
        return self.trajectory.events()

    def sample(self, expression: Formula, times: ArrayLike) -> Array:
        """Any expression of the model's names, at one time or many.

        Args:
            expression: A formula of states, outputs, parameters and `t`.
            times: From 0 to the horizon.

        Returns:
            Values in the shape of `times`.

        Raises:
            InputError: If a name is unknown or a time is out of range.
        """
        return self.trajectory.sample(expression, times)

    def results(self) -> dict[str, Any]:
        peaks = {name: peak._asdict() for name, peak in self.peak.items()}
        found = {"states": self.trajectory.model.states, "final": self.final, "peak": peaks}
        found |= self.trajectory.population()
        return found | {"events": self.events} if self.trajectory.model.events else found

    def tables(self) -> dict[str, Table]:
        return self.trajectory.tables()


def simulate(model: Model, horizon: float, *, tolerance: float = 1e-6, strict: bool = True) -> Simulation:
    """Follow the model from time 0 to `horizon`.

    Args:
        model: A model in which every parameter and every initial state has a value.
        horizon: The last time.
        tolerance: To which a second, looser integration must agree, relative to each state's largest size.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The course, known at all times.

    Raises:
        InputError: If a value is missing, or the horizon is not positive.
        SolveError: If the model cannot be followed; or if a check fails, unless `strict` is false.
    """
    watch = Stopwatch()
    horizon, tolerance = positive("problem.horizon", horizon), number("method.tolerance", tolerance, 1e-10, 0.1)
    trajectory = integrate(model, horizon, tolerance=1e-12)
    with phase("verify"):
        other = integrate(model, horizon, tolerance=1e-11)
        certificate = Certificate((agreement(trajectory, other, tolerance), *sanity(trajectory)))
    return Simulation(
        trajectory=trajectory,
        certificate=certificate,
        claim="A simulation that a second integration confirms.",
        method={"name": "lsoda", "solver": None, "tolerance": tolerance},
        warnings=(*instants(model.structure), *cautions(trajectory)),
        labels=model.labels,
    ).conclude(watch, strict)
