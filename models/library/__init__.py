"""The built-in models, one file for each paper. Each is a function that returns a model with the paper's defaults."""

from collections.abc import Callable
from typing import Any

from .classic import seir, sir, sis
from .sis_persuasion import sis_persuasion

# The first line of a function's docstring is its line in `epiopt list`. Its keyword-only arguments are the
# options that a scenario may give under [model].
BUILT_IN: dict[str, Callable[..., Any]] = {
    "sis-persuasion": sis_persuasion,
    "sir": sir,
    "sis": sis,
    "seir": seir,
}
