"""The command line. It imports no numerical library until a command runs."""

from .main import main, parser

__all__ = ["main", "parser"]
