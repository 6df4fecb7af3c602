"""How a control problem becomes a finite program. A method is a small value object that knows no model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

from ...models.errors import InputError, choice, count, number, shown
from ..nlp.collocation import scheme
from ..solvers.catalogue import Solver
from ..uncertainty.laws import MAX_DRAWS
from .problem import MAX_INTERVALS


@dataclass(frozen=True, kw_only=True)
class Method:
    """The settings that all methods share. Used by itself, it leaves the choice of a method to epiopt.

    Args:
        tolerance: The bound on the estimated discretisation error, relative to the objective.
        solver: A back end's name, or a `Solver`.
        intervals: Of the first mesh; by default epiopt chooses.
        refine: Whether the mesh is refined until it meets the tolerance.
        max_intervals: The most that refinement may reach.
        control_degree: Without windows, a control is a polynomial of this degree on each interval.
        search: "global", or "local" to stop at the first optimum found.
        starts: Asks for that many starts.
        seed: Of the starts and the draws.
        bound: Asks for a proof of how much better any policy could be: true, or the seconds to spend on it.
        draws: The size of the sample, under continuous laws.

    Raises:
        InputError: If a setting is out of range, or the solver is unknown or not installed.
    """

    name: ClassVar[str] = "auto"

    tolerance: float = 1e-5
    solver: str | Solver = "ipopt"
    intervals: int | None = None
    refine: bool = True
    max_intervals: int = 2000
    control_degree: int | None = None
    search: str = "global"
    starts: int | None = None
    seed: int = 0
    bound: bool | float = False
    draws: int | None = None

    def __post_init__(self) -> None:
        vars(self)["tolerance"] = number("method.tolerance", self.tolerance, 1e-10, 0.5)
        vars(self)["solver"] = Solver.read(self.solver)
        choice("method.search", "search", self.search, ("global", "local"))
        if not isinstance(self.refine, bool):
            raise InputError("method.refine", f"expected true or false, got {shown(self.refine)}.")
        if not isinstance(self.bound, bool):
            if not (isinstance(self.bound, Real) and 0 < self.bound < math.inf):
                reason = f"expected true, false or a positive number of seconds, got {shown(self.bound)}."
                raise InputError("method.bound", reason)
            vars(self)["bound"] = float(self.bound)
        self._whole(intervals=(1, MAX_INTERVALS), max_intervals=(1, MAX_INTERVALS), control_degree=(0, 10))
        self._whole(starts=(1, 1000), seed=(0, 2**53), draws=(1, MAX_DRAWS))

    def _whole(self, **ranges: tuple[int, int]) -> None:
        for name, ends in ranges.items():
            if getattr(self, name) is not None:
                vars(self)[name] = count(f"method.{name}", getattr(self, name), *ends)


@dataclass(frozen=True, kw_only=True)
class MultipleShooting(Method):
    """Direct multiple shooting.

    Args:
        substeps: Runge-Kutta steps in each interval; by default, as many as needed.

    Raises:
        InputError: If a setting is bad.
    """

    name: ClassVar[str] = "multiple-shooting"

    substeps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole(substeps=(1, 200))


@dataclass(frozen=True, kw_only=True)
class Collocation(Method):
    """Direct collocation.

    Args:
        degree: The number of points in each interval. It must be above `control_degree`.
        points: "radau", which suits stiff models, or "gauss".

    Raises:
        InputError: If a setting is bad.
    """

    name: ClassVar[str] = "collocation"

    degree: int = 3
    points: str = "radau"

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["degree"] = scheme(self.points, self.degree).degree
        if (self.control_degree or 0) >= self.degree:
            raise InputError("method.control_degree", f"must be below the degree, {self.degree}.")


@dataclass(frozen=True, kw_only=True)
class ReducedSpace(Method):
    """Single shooting with adjoint gradients, in which only the controls and the design are unknowns.

    It suits many groups. `intervals` is the first number of periods in which controls without windows hold still.
    """

    name: ClassVar[str] = "reduced-space"


METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Method, MultipleShooting, Collocation, ReducedSpace)}
