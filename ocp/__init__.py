"""Choosing over time: the program and its solvers, transcriptions, search, verification, feedback, estimation."""

from . import estimation
from .control.comparison import compare
from .control.methods import Collocation, Method, MultipleShooting, ReducedSpace
from .control.problem import Control, Problem
from .control.receding import ClosedLoop, RecedingHorizon
from .control.solution import Solution
from .control.solve import solve
from .solvers.catalogue import Solver
from .uncertainty.laws import Uncertainty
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
