"""Finite-state mean field games in continuous time: equilibria, the best regulation, and the social optimum."""

from .certificate import exploitability
from .equilibrium import Equilibrium
from .game import Game
from .methods import Collocation, FixedPoint, Method, Sweeps
from .metrics import group_disparity, peak_difference, peak_time_span
from .planner import SocialOptimum, plan
from .regulator import Regulation, regulate
from .solve import solve

__all__ = [
    "Collocation",
    "Equilibrium",
    "FixedPoint",
    "Game",
    "Method",
    "Regulation",
    "SocialOptimum",
    "Sweeps",
    "exploitability",
    "group_disparity",
    "peak_difference",
    "peak_time_span",
    "plan",
    "regulate",
    "solve",
]
