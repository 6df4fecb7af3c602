"""The one shape that every answer has: numbers, the method that ran, and a certificate that decides success."""

from __future__ import annotations

import dataclasses
import enum
import importlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

from .errors import InputError, SolveError, choice
from .progress import Stopwatch

if TYPE_CHECKING:
    from pandas import DataFrame

# A table is its columns by name, all of one length.
Table = dict[str, Any]


def frame_of(tables: Mapping[str, Table], name: str | None, status: str) -> Any:
    import pandas as pd

    if not tables:
        raise InputError("table", f"this result ({status}) has no tables.")
    return pd.DataFrame(tables[choice("table", "table", name or next(iter(tables)), tables)])


class Optimality(enum.StrEnum):
    """How much is shown about the answer of a task that optimises."""

    GLOBAL = "global"  # proven
    LOCAL = "local"  # the conditions for an optimum of the problem as it was written hold
    FEASIBLE = "feasible"  # the constraints hold, and nothing more is shown


@dataclass(frozen=True)
class Check:
    """One test of an answer. It passes when `value <= tolerance`, so never when the value is NaN.

    Args:
        name: What is tested.
        value: The error that was measured.
        tolerance: The most that is allowed.
        detail: Where the error is largest, or how it was measured.
    """

    name: str
    value: float
    tolerance: float
    detail: str = ""

    @property
    def passed(self) -> bool:
        """Whether the value is within the tolerance."""
        return bool(self.value <= self.tolerance)

    def __str__(self) -> str:
        verdict = "within" if self.passed else "NOT within"
        return f"{self.name}: {self.value:.2g}, {verdict} {self.tolerance:.2g}" + (
            f" ({self.detail})" if self.detail else ""
        )


@dataclass(frozen=True)
class Certificate:
    """Checks made without trusting the solver. One with no checks does not pass.

    Args:
        checks: The checks. Iterating gives them in order, and `certificate[name]` gives one.
    """

    checks: tuple[Check, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether there are checks, and all of them pass."""
        return bool(self.checks) and not self.failures

    @property
    def failures(self) -> tuple[Check, ...]:
        """The checks that do not pass."""
        return tuple(check for check in self.checks if not check.passed)

    def __iter__(self) -> Iterator[Check]:
        return iter(self.checks)

    def __getitem__(self, name: str) -> Check:
        return {check.name: check for check in self.checks}[name]

    def __str__(self) -> str:
        return "\n".join(map(str, self.checks))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """An answer. Subclasses add their numbers and say, in `results` and `tables`, how these are saved.

    Attributes:
        task: The scenario task that gives such an answer.
        certificate: The checks that decide the status.
        claim: What the answer is, if it is verified: a local optimum, all equilibria, and so on.
        optimality: "global" if proven, "local" if the conditions for an optimum hold, or "feasible" if only the
            constraints do. None unless the task optimises and the answer is verified.
        method: The `name`, the `solver`, and whatever else really ran.
        warnings: What the reader of the answer should know.
        labels: What the columns of the tables mean, for figures.
        timing: The seconds spent to `build`, `solve` and `verify`.
    """

    task: ClassVar[str] = ""

    certificate: Certificate = Certificate()
    claim: str = ""  # what the answer is, if it is verified: "local optimum", "all equilibria", ...
    optimality: Optimality | None = None  # None unless the task optimises and the answer is verified
    method: Mapping[str, Any] = field(default_factory=dict)  # "name", "solver", and whatever else really ran
    warnings: tuple[str, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)  # what the columns of the tables mean, for figures
    timing: Mapping[str, float] = field(default_factory=dict)
    failure: tuple[str, str] | None = None  # ("infeasible" or "unsolved", why)

    @property
    def status(self) -> str:
        """One of "verified", "unverified", "infeasible" and "unsolved"."""
        if self.failure:
            return self.failure[0]
        return "verified" if self.certificate.passed else "unverified"

    @property
    def message(self) -> str:
        """The claim if the answer is verified, and otherwise why it is not."""
        if self.failure:
            return self.failure[1]
        if self.certificate.passed:
            return self.claim
        return "The answer fails its certificate. " + "; ".join(map(str, self.certificate.failures)) + "."

    def results(self) -> dict[str, Any]:
        """The headline numbers: the "results" of result.json, less the warnings."""
        return {}

    def tables(self) -> dict[str, Table]:
        """The tidy tables by name, the main one first. Each maps its columns' names to their values."""
        return {}

    def to_frame(self, table: str | None = None) -> DataFrame:
        """One table as a pandas DataFrame.

        Args:
            table: Its name; by default the main one.

        Returns:
            A new frame.

        Raises:
            InputError: If there is no such table.
        """
        return frame_of(self.tables(), table, self.status)

    def conclude(self, watch: Stopwatch, strict: bool = True) -> Self:
        """The last step of every solve: stamp the timing, and raise unless verified or the caller wants a status."""
        method = {**self.method, "iterations": watch.iterations}
        optimality = self.optimality if self.status == "verified" else None
        result = dataclasses.replace(self, timing=watch.timing(), method=method, optimality=optimality)
        if strict and result.status != "verified":
            raise SolveError(result.message, result.status, result)
        return result

    def _headline(self) -> dict[str, str]:
        plain = {name: value for name, value in self.results().items() if isinstance(value, float | int | str)}
        return {name: f"{value:.8g}" if isinstance(value, float) else str(value) for name, value in plain.items()}

    def __repr__(self) -> str:
        numbers = "".join(f", {name}={value}" for name, value in self._headline().items())
        return f"<{type(self).__name__}: {self.status}{numbers}>"

    def _repr_html_(self) -> str:
        # The tasks' summaries lie in a higher layer, which only a notebook calls on from here.
        return str(importlib.import_module("epiopt.record").Record.of(self)._repr_html_())
