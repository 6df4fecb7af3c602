"""Mixed complementarity problems, and programs with complementarity constraints (MPECs)."""

from .many import Batch, solve_many
from .problem import Method, Problem
from .solve import Solutions, solve

__all__ = ["Batch", "Method", "Problem", "Solutions", "solve", "solve_many"]
