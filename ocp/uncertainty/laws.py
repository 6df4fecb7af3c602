"""What is not known, as a user states it: a law for each name, a file of draws, or a fit."""

from __future__ import annotations

import enum
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.data.draws import read_draws
from ...models.errors import InputError, listed, number, shown, table
from ..estimation.posterior import Posterior
from ..estimation.result import Fit

MAX_DRAWS = 100_000
FILE_OPTIONS = ("columns", "sheet", "decimal")


class Family(enum.StrEnum):
    NORMAL = "normal"
    LOGNORMAL = "lognormal"
    UNIFORM = "uniform"


@dataclass(frozen=True)
class Continuous:
    """A law for one name, by its two numbers, cut to the range from `low` to `high`."""

    name: str
    key: str
    family: Family
    first: float
    second: float
    low: float = -math.inf
    high: float = math.inf

    @property
    def kept(self) -> tuple[float, float]:
        """The shares of the uncut law that lie below the two ends of the range."""
        from scipy.special import ndtr

        if self.family is Family.UNIFORM:
            return 0.0, 1.0
        low, high = ndtr(self._standard_ends).tolist()
        return low, high

    @property
    def _standard_ends(self) -> Array:
        ends = np.array([self.low, self.high])
        if self.family is Family.LOGNORMAL:
            with np.errstate(divide="ignore"):
                ends = np.log(np.maximum(ends, 0))
        return (ends - self.first) / self.second

    @property
    def mean(self) -> float:
        from scipy.special import ndtr

        if self.family is Family.UNIFORM:
            return (self.first + self.second) / 2
        ends, mass = self._standard_ends, np.diff(self.kept)[0]
        if self.family is Family.NORMAL:
            return float(self.first - self.second * np.diff(np.exp(-(ends**2) / 2))[0] / math.sqrt(2 * math.pi) / mass)
        return float(np.exp(self.first + self.second**2 / 2) * np.diff(ndtr(ends - self.second))[0] / mass)

    def quantile(self, shares: Array) -> Array:
        from scipy.special import ndtri

        if self.family is Family.UNIFORM:
            return self.first + (self.second - self.first) * shares
        low, high = self.kept
        normal = self.first + self.second * ndtri(low + (high - low) * shares)
        return np.clip(np.exp(normal) if self.family is Family.LOGNORMAL else normal, self.low, self.high)


@dataclass(frozen=True, eq=False)
class Finite:
    """Listed `values` (rows, names), with `weights` that are positive and sum to 1. `source` names their file."""

    names: tuple[str, ...]
    key: str
    values: Array
    weights: Array
    source: str = ""

    @classmethod
    def of(cls, key: str, columns: Mapping[str, Any], weights: Array | None, source: str = "") -> Finite:
        values = np.column_stack(list(columns.values())).astype(float)
        weights = np.ones(len(values)) if weights is None else weights
        if not weights.any():
            raise InputError(key, "every weight is zero.")
        return cls(tuple(columns), key, values[weights > 0], weights[weights > 0] / weights.sum(), source)

    def quantile(self, shares: Array) -> Array:
        return self.values[np.searchsorted(np.cumsum(self.weights)[:-1], shares)]


class Uncertainty:
    """The parameters and initial values that are not known. Laws, the file and the fit are independent of each other.

    Args:
        names: A law for each parameter, or for a state's initial value: `{"normal": [mean, sd]}`,
            `{"lognormal": [mean, sd]}` of the logarithm, `{"uniform": [low, high]}`, or
            `{"values": [...], "weights": [...]}`.
        file: A table with a column for each name and a row for each draw. A mapping may give, beside `file`, the
            `columns` to use (a list, or each name's column), a `sheet` and a `decimal` mark.
        fit: A fit, whose estimates are drawn together. The problem's model is then `fit.model(start)`.
        start: Where that model takes over from the fit: "end" or "beginning".

    Raises:
        InputError: If a law, a weight or the file is bad.
    """

    def __init__(
        self,
        names: Mapping[str, Mapping[str, Sequence[float]]] | None = None,
        *,
        file: str | os.PathLike[str] | Mapping[str, object] | None = None,
        fit: Fit | Posterior | None = None,
        start: str = "end",
    ) -> None:
        laws = [_read_law(str(name), source) for name, source in table("uncertainty.names", names or {}).items()]
        self._laws: tuple[Continuous | Finite, ...] = (*laws, *([] if file is None else [_read_file(file)]))
        if isinstance(fit, Fit):
            fit = Posterior.of(fit.problem.model, fit.results(), start)
        if not isinstance(fit, Posterior | None):
            raise InputError("uncertainty.fit", f"expected a fit, got {shown(fit)}.")
        self._posterior = fit
        if not (self._laws or fit):
            raise InputError("uncertainty", "missing: give a law for a name, a file of draws, or a fit.")

    @classmethod
    def read(cls, source: Uncertainty | Mapping[str, object]) -> Uncertainty:
        """From itself, or from a table as a scenario has it: laws by name, beside `names`, `file` and `fit`."""
        if isinstance(source, Uncertainty):
            return source
        given = table("uncertainty", source)
        file, fit, names = given.pop("file", None), given.pop("fit", None), given.pop("names", {})
        for name in given.keys() & table("uncertainty.names", names).keys():
            raise InputError(f"uncertainty.{name}", "it has a law under uncertainty.names too.")
        return cls(given | dict(names), file=file, fit=fit or None)

    @property
    def _names(self) -> list[str]:
        """Those that have a law or a column of the file."""
        return [name for law in self._laws for name in names_of(law)]

    def __repr__(self) -> str:
        names = self._names + ["a fit's estimates"] * bool(self._posterior)
        return f"<Uncertainty in {', '.join(names)}>"


def names_of(law: Continuous | Finite) -> tuple[str, ...]:
    return law.names if isinstance(law, Finite) else (law.name,)


def _read_law(name: str, source: Any) -> Continuous | Finite:
    key = f"uncertainty.{name}"
    if not isinstance(source, Mapping):
        raise InputError(key, f"expected a law, such as {{ normal = [0.4, 0.05] }}, got {shown(source)}.")
    given = table(key, source, [*Family, "values", "weights"])
    weights = given.pop("weights", None)
    if len(given) != 1 or (weights is not None and "values" not in given):
        raise InputError(key, f"give one of {', '.join(Family)} or values; only values take weights.")
    ((kind, entries),) = given.items()
    numbers = [number(f"{key}.{kind}", entry) for entry in listed(f"{key}.{kind}", entries)]
    if kind == "values":
        if not numbers:
            raise InputError(f"{key}.values", "the list is empty.")
        if weights is not None:
            weights = np.array([number(f"{key}.weights", w, 0) for w in listed(f"{key}.weights", weights)])
            if len(weights) != len(numbers):
                raise InputError(f"{key}.weights", f"{len(numbers)} values need as many weights, not {len(weights)}.")
        return Finite.of(key, {name: numbers}, weights)
    family = Family(kind)
    form = "[low, high], with low below high" if family is Family.UNIFORM else "[mean, sd], with a positive sd"
    if len(numbers) != 2 or not numbers[1] > (numbers[0] if family is Family.UNIFORM else 0):
        raise InputError(f"{key}.{kind}", f"expected {form}; got {shown(entries)}.")
    return Continuous(name, key, family, numbers[0], numbers[1])


def _read_file(source: Any) -> Finite:
    key = "uncertainty.file"
    options = table(key, source, ["file", *FILE_OPTIONS]) if isinstance(source, Mapping) else {"file": source}
    if not isinstance(path := options.pop("file", None), str | os.PathLike):
        raise InputError(key, f"expected the name of a file, got {shown(path)}.")
    columns = options.pop("columns", None)
    if isinstance(columns, Mapping):
        columns = {str(name): str(column) for name, column in columns.items()}
    elif columns is not None:
        columns = {str(name): str(name) for name in listed(f"{key}.columns", columns)}
    return Finite.of(key, *read_draws(key, Path(path), columns, **options), Path(path).name)
