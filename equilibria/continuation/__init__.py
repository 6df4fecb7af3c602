"""The long run of any model: steady states, their bifurcations, cycles, and the cheapest change that gives calm."""

from .cycles import Cycle, cycle
from .diagram import Diagram, bifurcation
from .stabilization import Stabilization, stabilize
from .steady import SteadyStates, steady_states

__all__ = ["Cycle", "Diagram", "Stabilization", "SteadyStates", "bifurcation", "cycle", "stabilize", "steady_states"]
