"""CasADi functions as numpy calls them, built once for each structure, and replayed in other arithmetics."""

from .cache import compiled, forget_builds
from .kernel import Array, Buffered, Kernel, column
from .sweep import Sweep

__all__ = ["Array", "Buffered", "Kernel", "Sweep", "column", "compiled", "forget_builds"]
