"""The table of back ends, and `Solver`: a user's choice among them."""

from __future__ import annotations

import importlib
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ...models.errors import InputError, choice, count, positive, shown, table
from .contract import Run, Settings


@dataclass(frozen=True)
class Backend:
    module: str  # of this package; it has build(name, program, settings)
    summary: str
    plugin: str = ""  # the CasADi plugin that it needs
    package: str = ""  # the Python package that it needs
    remedy: str = "install the official casadi wheel: pip install --force-reinstall casadi"
    integers: bool = False
    restores: bool = False  # whether it minimises the violation before it calls a program infeasible
    most: int | None = None  # variables

    @property
    def available(self) -> bool:
        if self.package:
            return importlib.util.find_spec(self.package) is not None
        import casadi as ca

        return not self.plugin or bool(ca.has_nlpsol(self.plugin))

    def build(self, name: str, program: Any, settings: Settings) -> Run:
        if program.integers and not self.integers:
            raise InputError("method.solver", f"{name} cannot keep variables whole; use bonmin or scip.")
        if self.most and program.size > self.most and not (name == "fatrop" and program.stages):
            reason = f"{name} suits at most {self.most} variables here, and this program has {program.size}"
            raise InputError("method.solver", f"{reason}; use ipopt, or a smaller problem.")
        return importlib.import_module(f"{__package__}.{self.module}").build(name, program, settings)


BACKENDS = {
    "ipopt": Backend("plugins", "interior point; the default", plugin="ipopt", restores=True),
    "cyipopt": Backend(
        "through_cyipopt",
        "IPOPT through cyipopt",
        package="cyipopt",
        restores=True,
        remedy="install IPOPT (Debian: coinor-libipopt-dev pkg-config libblas-dev liblapack-dev), "
        "then pip install 'epiopt[cyipopt]'",
    ),
    "fatrop": Backend("plugins", "interior point that exploits a control problem's stages", plugin="fatrop", most=1000),
    "uno": Backend("plugins", "trust-region filter SQP; interior point for large programs", plugin="uno", most=20_000),
    "sqp": Backend("plugins", "line-search SQP", plugin="sqpmethod"),
    "scipy": Backend("through_scipy", "SLSQP, or trust-constr beyond 500 variables", package="scipy", most=20_000),
    "bonmin": Backend(
        "plugins", "branch and bound over IPOPT, for discrete levels", plugin="bonmin", integers=True, restores=True
    ),
    "scip": Backend(
        "through_scip",
        "proven global optima of small programs",
        package="pyscipopt",
        remedy="pip install 'epiopt[scip]'",
        integers=True,
        restores=True,
        most=100,
    ),
}


@dataclass(frozen=True)
class Solver:
    """A back end, with limits on each of its runs.

    Args:
        name: "ipopt", "cyipopt", "fatrop", "uno", "sqp", "scipy", "bonmin" or "scip"; for square systems, also
            "newton".
        options: The back end's own, passed on as they are.
        max_iterations: For each run; by default the method sets it.
        time_limit: Seconds for each run.

    Raises:
        InputError: If the name is unknown, or an option or a limit is bad.
    """

    name: str = "ipopt"
    options: Mapping[str, str | float | bool] = field(default_factory=dict, hash=False)
    max_iterations: int | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        choice("method.solver", "solver", self.name, [*BACKENDS, "newton"])
        object.__setattr__(self, "options", table("method.options", self.options))
        for name, value in self.options.items():
            if not isinstance(value, str | int | float):
                raise InputError(
                    f"method.options.{name}", f"expected a number, text or true/false, got {shown(value)}."
                )
        if self.max_iterations is not None:
            object.__setattr__(self, "max_iterations", count("method.max_iterations", self.max_iterations, 1, 10**7))
        if self.time_limit is not None:
            object.__setattr__(self, "time_limit", positive("method.time_limit", self.time_limit))

    @classmethod
    def read(cls, source: str | Solver, *, square: bool = False) -> Solver:
        """A solver that works here, from its name or itself. Only a `square` system of equations may use "newton"."""
        solver = source if isinstance(source, Solver) else cls(source)
        if solver.name == "newton":
            if not square:
                raise InputError(
                    "method.solver", "newton solves square systems, and this is an optimisation; use ipopt."
                )
        elif not BACKENDS[solver.name].available:
            raise InputError("method.solver", f"{solver.name} is not installed; {BACKENDS[solver.name].remedy}.")
        return solver

    @property
    def limited(self) -> bool:
        """Whether the user has set a limit."""
        return self.max_iterations is not None or self.time_limit is not None

    def settings(self, tolerance: float, iterations: int, start: str) -> Settings:
        options = tuple(sorted(self.options.items()))
        return Settings(tolerance, self.max_iterations or iterations, self.time_limit, start, options)
