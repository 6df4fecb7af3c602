"""What is true of the world: `Model`, the expression reader, the simulator and the published models.

This is the lowest layer, so the errors and the shape of a result, which all layers share, live here too.
"""

from .bounds import Bounds
from .curves import Schedule
from .library.classic import seir, sir, sis
from .library.sis_persuasion import sis_persuasion
from .model import Model, Parameter
from .simulation import Simulation, simulate

__all__ = [
    "Bounds",
    "Model",
    "Parameter",
    "Schedule",
    "Simulation",
    "seir",
    "simulate",
    "sir",
    "sis",
    "sis_persuasion",
]
