"""The command line. It imports no numerical library until a command runs."""

from .grammar import parser
from .main import main

__all__ = ["main", "parser"]
