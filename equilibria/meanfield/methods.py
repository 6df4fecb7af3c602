"""How a game is solved: small value objects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from ...models.errors import InputError, count, number, positive
from ...ocp.solvers.catalogue import Solver

MAX_INTERVALS = 20_000


@dataclass(frozen=True, kw_only=True)
class Method:
    """Collocation for a few groups, and sweeps for many.

    Args:
        tolerance: The bound on the estimated error in each share, relative to its peak.
        intervals: Of the first mesh; by default 12 for collocation and 50 for sweeps.
        max_iterations: The limit on each mesh; by default the method's own.

    Raises:
        InputError: If a setting is out of range.
    """

    name: ClassVar[str] = "auto"
    tolerance: float = 1e-6
    intervals: int | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tolerance", number("method.tolerance", self.tolerance, 1e-11, 0.1))
        for key, most in (("intervals", MAX_INTERVALS), ("max_iterations", 10**6)):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, count(f"method.{key}", getattr(self, key), 1, most))


@dataclass(frozen=True, kw_only=True)
class Collocation(Method):
    """Gauss collocation, solved by a structured Newton method ("newton") or as a program by any NLP solver.

    Args:
        degree: The number of points in each interval, from 2 to 10.
        solver: "newton", which takes no options or time limit; a back end's name; or a `Solver`.

    Raises:
        InputError: If a setting is out of range, or the solver is unknown or not installed.
    """

    name: ClassVar[str] = "collocation"
    degree: int = 6
    solver: str | Solver = "newton"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "degree", count("method.degree", self.degree, 2, 10))
        solver = Solver.read(self.solver, square=True)
        if solver.name == "newton" and (solver.options or solver.time_limit):
            raise InputError("method.options", "newton takes no options and no time limit.")
        object.__setattr__(self, "solver", solver)


@dataclass(frozen=True, kw_only=True)
class Sweeps(Method):
    """Runge-Kutta sweeps back and forth, with Anderson acceleration. Their cost grows slowly with the groups."""

    name: ClassVar[str] = "sweeps"


@dataclass(frozen=True, kw_only=True)
class FixedPoint(Method):
    """Algorithm 1 of Liu and others, for comparison. It is of first order in `step`, and is never refined.

    Args:
        step: Euler's step, in units of time. It sets the mesh, in place of `intervals`.
        damping: The share of each update that is taken, from 0.001 to 1.

    Raises:
        InputError: If a setting is out of range.
    """

    name: ClassVar[str] = "fixed-point"
    step: float = 0.1
    damping: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "step", positive("method.step", self.step))
        object.__setattr__(self, "damping", number("method.damping", self.damping, 1e-3, 1))


METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Method, Collocation, Sweeps, FixedPoint)}
