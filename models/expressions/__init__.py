"""The language of formulas."""

from .formulas import *  # noqa: F403
