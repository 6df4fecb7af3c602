"""CasADi functions as numpy calls them, built once for each structure, and replayed in other arithmetics."""

from .kernel import Array, Buffered, Kernel, built_once, column, forget_builds

__all__ = ["Array", "Buffered", "Kernel", "built_once", "column", "forget_builds"]
