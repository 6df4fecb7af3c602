"""What is true of the world: `Model`, the expression reader, the simulator and the published models.

This is the lowest layer, so the errors and the shape of a result, which all layers share, live here too.
"""

from typing import Any

from .bounds import Bounds
from .events import Event
from .groups import GroupedModel
from .integration.curves import Schedule
from .library import BUILT_IN
from .library.classic import seir, sir, sis
from .library.infodemic import infodemic
from .library.multigroup_sir import multigroup_sir
from .library.signal_sir import signal_seir, signal_sir
from .library.sis_persuasion import sis_persuasion
from .library.sveair import sveair
from .model import Model
from .parameters import Parameter
from .reproduction import reproduction_number
from .simulation import Simulation, simulate

__all__ = [
    "Bounds",
    "Event",
    "GroupedModel",
    "Model",
    "Parameter",
    "Schedule",
    "Simulation",
    "infodemic",
    "multigroup_sir",
    "reproduction_number",
    "seir",
    "signal_seir",
    "signal_sir",
    "simulate",
    "sir",
    "sis",
    "sis_persuasion",
    "sveair",
]


def __getattr__(name: str) -> Any:
    """A model that has been added to the library is found here by its name."""
    if name.replace("_", "-") in BUILT_IN:
        return BUILT_IN[name.replace("_", "-")]
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
