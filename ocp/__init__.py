"""Choosing over time: the program and its solvers, transcriptions, search, verification, feedback, estimation."""

import importlib
from typing import TYPE_CHECKING, Any

from .control.comparison import compare
from .control.methods import Collocation, Method, MultipleShooting, ReducedSpace
from .control.problem import Control, Problem
from .control.receding import ClosedLoop, RecedingHorizon
from .control.solution import Solution
from .control.solve import solve
from .solvers.catalogue import Solver
from .uncertainty.laws import Uncertainty

if TYPE_CHECKING:
    from . import estimation
    from .uncertainty.simulation import Ensemble, simulate
    from .uncertainty.solution import RobustSolution

__all__ = [
    "ClosedLoop",
    "Collocation",
    "Control",
    "Ensemble",
    "Method",
    "MultipleShooting",
    "Problem",
    "RecedingHorizon",
    "ReducedSpace",
    "RobustSolution",
    "Solution",
    "Solver",
    "Uncertainty",
    "compare",
    "estimation",
    "simulate",
    "solve",
]

# What a plain control problem does not need is imported on first use.
_HOMES = {
    "Ensemble": "uncertainty.simulation",
    "simulate": "uncertainty.simulation",
    "RobustSolution": "uncertainty.solution",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name == "estimation":
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
