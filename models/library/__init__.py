"""The built-in models, one file for each paper. Each is a function that returns a model with the paper's defaults.

A file lists its models in `__all__`, and a scenario names one with - for _. The first line of the function's docstring
is its line in `epiopt list`. Its keyword-only arguments are the options that a scenario may give under [model].
"""

import importlib
import pkgutil
from collections.abc import Callable
from typing import Any

BUILT_IN: dict[str, Callable[..., Any]] = {
    name.replace("_", "-"): getattr(module, name)
    for module in (importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__))
    for name in module.__all__
}
