"""Where behaviour settles: complementarity, persuasion, mean field games, signaling and continuation.

Each subject is a subpackage, imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import complementarity, continuation, meanfield, persuasion, signaling

__all__ = ["complementarity", "continuation", "meanfield", "persuasion", "signaling"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
