"""epiopt: optimal policies and equilibria for epidemics in which people choose, with checked answers.

This package is the front door: scenarios, results, figures and reports. The mathematics is in `epiopt.models`,
`epiopt.ocp` and `epiopt.equilibria`. Everything is imported on first use, so that `import epiopt` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import equilibria, models, ocp
    from .models.errors import EpioptError, InputError, SolveError
    from .output.figures import plot
    from .output.files import save
    from .record import Record, load
    from .running import run

__version__ = "0.1.0"
__all__ = [
    "EpioptError",
    "InputError",
    "Record",
    "SolveError",
    "equilibria",
    "load",
    "models",
    "ocp",
    "plot",
    "run",
    "save",
]

_HOMES = {
    "EpioptError": "models.errors",
    "InputError": "models.errors",
    "SolveError": "models.errors",
    "Record": "record",
    "load": "record",
    "plot": "output.figures",
    "run": "running",
    "save": "output.files",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
