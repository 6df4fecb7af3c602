"""Stationary Nash equilibria of the SIS persuasion game, the paper's theorem on them, and the best static signal."""

from .design import StaticSignal, static_signal
from .stationary import Equilibria, sne, sne_grid
from .theorem import assumptions, mu_max, mu_min, theorem_1

__all__ = [
    "Equilibria",
    "StaticSignal",
    "assumptions",
    "mu_max",
    "mu_min",
    "sne",
    "sne_grid",
    "static_signal",
    "theorem_1",
]
