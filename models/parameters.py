"""Names, and the values that a parameter may have."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError, number, shown
from .expressions import NAME, Expression
from .integration.curves import Schedule
from .schedules import read_schedule

Value = float | Expression | Schedule

UNBOUNDED = 1e20  # A parameter with this default is a limit that may be given as inf.


@dataclass(frozen=True)
class Parameter:
    """A parameter's default with its meaning, unit and range.

    Args:
        default: A number, a formula or a schedule; None leaves the parameter without a value.
        meaning: For figures and reports.
        unit: For reports. Nothing is converted.
        range: The least and the most that it may be. A model refuses other values.
        positive: Whether it must be above zero.
    """

    default: str | Value | Callable[..., object] | Mapping[str, object] | None
    meaning: str = ""
    unit: str = ""
    range: tuple[float, float] = (-math.inf, math.inf)
    positive: bool = False


def read_value(key: str, source: Any) -> Value:
    """A parameter's value: a number, an expression of `t` and other parameters, or a schedule."""
    if isinstance(source, Mapping | Schedule):
        return read_schedule(key, source)
    if isinstance(source, list | tuple | np.ndarray):
        raise InputError(key, "a list needs a model with groups; a schedule is { t = [...], values = [...] }.")
    if isinstance(source, str | Expression) or callable(source):
        expression = Expression.read(key, source)
        return expression if expression.names else number(key, expression.value({}))
    return number(key, source)


def check_name(key: str, name: Any) -> str:
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise InputError(key, f"{shown(name)} is not a name: use letters, digits and _, and start with a letter.")
    if name in ("t", "pi"):
        raise InputError(key, f"'{name}' is reserved (t is time, pi is 3.14...); choose another name.")
    return name
