"""epiopt: optimal policies and equilibria for epidemics in which people choose, with checked answers.

This package is the front door: scenarios, results, figures and reports. The mathematics is in `epiopt.models`,
`epiopt.ocp` and `epiopt.equilibria`. Everything is imported on first use, so that `import epiopt` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import equilibria, models, ocp, pyomo
    from .batch.benching import bench
    from .batch.sweeping import sweep
    from .batch.workers import executor
    from .models.data.series import read_series
    from .models.errors import EpioptError, InputError, SolveError
    from .models.results import Certificate, Check, Result
    from .output.figures import plot
    from .output.files import save
    from .record import Record, load
    from .scenario.running import run
    from .solving import solve
    from .studies.reproduction import reproduce

__version__ = "0.1.0"
__all__ = [
    "Certificate",
    "Check",
    "EpioptError",
    "InputError",
    "Record",
    "Result",
    "SolveError",
    "bench",
    "equilibria",
    "executor",
    "load",
    "models",
    "ocp",
    "plot",
    "pyomo",
    "read_series",
    "reproduce",
    "run",
    "save",
    "solve",
    "sweep",
]

_HOMES = {
    "Certificate": "models.results",
    "Check": "models.results",
    "Result": "models.results",
    "solve": "solving",
    "EpioptError": "models.errors",
    "InputError": "models.errors",
    "SolveError": "models.errors",
    "Record": "record",
    "bench": "batch.benching",
    "executor": "batch.workers",
    "sweep": "batch.sweeping",
    "reproduce": "studies.reproduction",
    "load": "record",
    "plot": "output.figures",
    "read_series": "models.data.series",
    "run": "scenario.running",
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
