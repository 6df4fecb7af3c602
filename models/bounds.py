"""Bounds on a quantity that a problem chooses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .errors import InputError, listed, number, shown, table


@dataclass(frozen=True)
class Bounds:
    """A closed interval, and optionally where in it to start.

    Args:
        min: The lower end.
        max: The upper end.
        guess: Where to start, between the two.
    """

    min: float = -math.inf
    max: float = math.inf
    guess: float | None = None

    @classmethod
    def read(cls, key: str, value: Any) -> Bounds:
        """From `[low, high]`, `{min, max, guess}` or another `Bounds`."""
        if isinstance(value, Bounds):
            value = vars(value)
        elif not isinstance(value, Mapping):
            ends = listed(key, value) if hasattr(value, "__len__") and not isinstance(value, str) else []
            if len(ends) != 2:
                raise InputError(key, f"expected [low, high] or {{ min, max, guess }}, got {shown(value)}.")
            value = {"min": ends[0], "max": ends[1]}
        entries = table(key, value, ("min", "max", "guess"))
        low = number(key, entries.get("min", -math.inf), infinite=True)
        high = number(key, entries.get("max", math.inf), infinite=True)
        if low > high or low == math.inf or high == -math.inf:
            raise InputError(key, f"the bounds [{low:g}, {high:g}] leave no room: write the lower one first.")
        guess = entries.get("guess")
        return cls(low, high, None if guess is None else number(f"{key}.guess", guess, low, high))

    @property
    def finite(self) -> bool:
        return math.isfinite(self.min) and math.isfinite(self.max)

    @property
    def start(self) -> float:
        """The guess; else the middle; else the point nearest to zero."""
        if self.guess is not None:
            return self.guess
        return (self.min + self.max) / 2 if self.finite else min(max(0.0, self.min), self.max)
