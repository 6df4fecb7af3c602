"""The two ways in which epiopt refuses, and the checks of plain values that every reader shares."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any


class EpioptError(Exception):
    """The base of every error that epiopt raises on purpose."""


class InputError(EpioptError, ValueError):
    """Bad input. It is a `ValueError` too, and keeps its arguments as attributes.

    Args:
        key: The dotted place of the fault, as a scenario file would name it.
        reason: What is wrong there.
    """

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(key, reason)
        self.key = key
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}" if self.key else self.reason


class SolveError(EpioptError, RuntimeError):
    """No verified answer. It is a `RuntimeError` too, and keeps its arguments as attributes.

    Args:
        message: Why.
        status: "infeasible", "unsolved" or "unverified".
        result: The last iterate as a `Result`, or from `run` as a `Record`; None if there is none.
    """

    def __init__(self, message: str, status: str = "unsolved", result: object = None) -> None:
        super().__init__(message, status, result)
        self.message = message
        self.status = status
        self.result: Any = result

    def __str__(self) -> str:
        return self.message


def shown(value: object) -> str:
    """A value as a message quotes it: never longer than a line."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):
        return f"a very large {type(value).__name__}"
    return text if len(text) <= 80 else text[:77] + "..."


def counted(count: int, one: str, many: str = "") -> str:
    """A number with its words, which are for `one` thing or for `many`; by default these differ by an s."""
    return f"{count or 'no'} {one if count <= 1 else many or one + 's'}"


def unknown(key: str, kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among the valid ones, with the nearest that is."""
    names = list(dict.fromkeys(valid))
    word = str(name)[:200]
    near = difflib.get_close_matches(word, names, n=1, cutoff=0.5)
    near = [other for other in names if other.lower() == word.lower()] or near
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    hint = f" Did you mean '{near[0]}'?" if near else ""
    return InputError(key, f"unknown {kind} {shown(name)}.{hint}" + (f" Known: {listed}." if names else ""))


def choice(key: str, kind: str, name: object, valid: Iterable[str]) -> str:
    names = list(valid)
    if not isinstance(name, str) or name not in names:
        raise unknown(key, kind, name, names)
    return name


def number(key: str, value: object, low: float = -math.inf, high: float = math.inf, *, infinite: bool = False) -> float:
    """`value` as a float within [low, high]. With `infinite`, also inf and the texts "inf" and "-inf"."""
    if type(value) is float and low <= value <= high and math.isfinite(value):
        return value
    if isinstance(value, str) and value.strip() in ("inf", "+inf", "-inf"):
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(key, f"expected a number, got {shown(value)}.")
    try:
        result = float(value)
    except OverflowError:
        raise InputError(key, "the number is too large.") from None
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(key, f"expected a finite number, got {result}.")
    if not low <= result <= high:
        raise InputError(key, f"{result:g} is outside its range [{low:g}, {high:g}].")
    return result


def positive(key: str, value: object) -> float:
    result = number(key, value)
    if result <= 0:
        raise InputError(key, f"expected a number above 0, got {result:g}.")
    return result


def count(key: str, value: object, low: int, high: int) -> int:
    result = number(key, value)
    if result != int(result) or not low <= result <= high:
        raise InputError(key, f"expected a whole number from {low} to {high}, got {result:g}.")
    return int(result)


def listed(key: str, value: Any) -> list[Any]:
    """A list, tuple or array as a list; text and tables are refused."""
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        raise InputError(key, f"expected a list, got {shown(value)}.")
    return list(value)


def table(key: str, value: Any, allowed: Iterable[str] | None = None) -> dict[str, Any]:
    """A mapping as a dictionary, whose keys must be among `allowed` if that is given."""
    if not isinstance(value, Mapping):
        raise InputError(key, f"expected a table of names and values, got {shown(value)}.")
    if allowed is not None:
        names = dict.fromkeys(allowed)
        for name in value:
            if name not in names:
                raise unknown(f"{key}.{name}", "key", name, list(names))
    return dict(value)
