"""`Record`: a result as plain data, the same whether it was just computed or loaded from result.json."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import importlib
import json
import math
import numbers
import os
import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from . import __version__
from .models.errors import InputError, choice
from .models.results import Result, Table, frame_of
from .output.terminal import summary
from .scenario.reading import FORMAT, check_format, find, parse
from .statement import statement_of, subject_of

if TYPE_CHECKING:
    from pandas import DataFrame

EXIT_CODES = {"verified": 0, "unverified": 1, "infeasible": 1, "unsolved": 1, "invalid": 2, "interrupted": 130}
_SIMPLE = {str, float, int, bool, type(None)}
_SHOWN = {"global": "global optimum", "local": "local optimum", "feasible": "feasible only"}


@functools.cache
def _versions() -> dict[str, str]:
    others = {name: importlib.import_module(name).__version__ for name in ("casadi", "numpy", "scipy")}
    return {"epiopt": __version__, "python": platform.python_version()} | others


@dataclass(frozen=True, repr=False)
class Record:
    """The content of result.json. Here infinities are numbers, and an undefined number is NaN or None.

    Args:
        task: The scenario's task.
        status: "verified", "unverified", "infeasible" or "unsolved"; from the command line, also "invalid" or
            "interrupted".
        message: What is claimed, or why nothing is.
        results: The task's numbers, and its `warnings`.
        certificate: Whether it `passed`, and its `checks`.
        method: The `name`, the `solver`, and whatever else really ran.
        scenario: What was asked, from which `run` can repeat it. None if the result came from no scenario.
        timing: The seconds spent to `build`, `solve` and `verify`.
        versions: Of epiopt, Python and the main libraries.
        labels: What the columns of the tables mean.
        tables: By name, the main one first. Each maps its columns' names to their values.
        inputs: The SHA-256 of each file that was read.
        statement: The model and the problem, for a report.
        calendar: The `origin` and the `unit` of time, if dates are known.
    """

    task: str | None
    status: str
    message: str
    results: dict[str, Any] = field(default_factory=lambda: {"warnings": []})
    certificate: dict[str, Any] = field(default_factory=lambda: {"passed": False, "checks": []})
    method: dict[str, Any] = field(default_factory=lambda: {"name": None, "solver": None})
    scenario: dict[str, Any] | None = None
    timing: dict[str, float] = field(default_factory=lambda: dict.fromkeys(("build", "solve", "verify"), 0.0))
    versions: dict[str, str] = field(default_factory=lambda: dict(_versions()))
    labels: dict[str, str] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict, kw_only=True)  # the SHA-256 of each file that was read
    statement: dict[str, Any] = field(default_factory=dict, kw_only=True)  # the model and the problem, for a report
    calendar: dict[str, str] = field(default_factory=dict, kw_only=True)  # the `origin` and the `unit` of time

    @classmethod
    def of(
        cls,
        result: Result | Record,
        scenario: Mapping[str, Any] | None = None,
        statement: Mapping[str, Any] | None = None,
    ) -> Record:
        if isinstance(result, Record):
            return result
        if not isinstance(result, Result):
            raise InputError("result", f"expected a result of epiopt, got a {type(result).__name__}.")
        checks = [vars(check) | {"passed": check.passed} for check in result.certificate]
        return cls(
            task=result.task,
            status=result.status,
            message=result.message,
            results=plain(result.results() | {"warnings": result.warnings}),
            certificate=plain({"passed": result.status == "verified", "checks": checks}),
            method=plain({"name": None, "solver": None, **result.method}),
            scenario=plain(scenario),
            timing=dict(result.timing),
            labels=dict(result.labels),
            tables=plain(result.tables()),
            statement=plain(statement_of(subject_of(result)) if statement is None else statement),
        )

    @property
    def verdict(self) -> str:
        """The status, and beside it how much is shown about an optimum."""
        optimality = self.results.get("optimality")
        return f"{self.status} ({_SHOWN[optimality]})" if optimality in _SHOWN else self.status

    @property
    def headline(self) -> str:
        """The title, which for an answer that is only feasible says so."""
        return self.title + f" ({_SHOWN['feasible']})" * (self.results.get("optimality") == "feasible")

    @property
    def title(self) -> str:
        """The scenario's title, or else the task's name."""
        return (self.scenario or {}).get("title") or f"epiopt {self.task}"

    def to_frame(self, table: str | None = None) -> DataFrame:
        """One table as a pandas DataFrame.

        Args:
            table: Its name; by default the main one.

        Returns:
            A new frame.

        Raises:
            InputError: If there is no such table.
        """
        return frame_of(self.tables, table, self.status)

    def to_json(self) -> str:
        """Strict JSON, with a line for each key down to the second level."""
        entries = []
        for key, value in ({"format": FORMAT} | strict(vars(self))).items():
            if key in ("inputs", "statement", "calendar") and not value:
                continue
            parts = (
                [f"    {_dump(name)}: {_dump(entry)}" for name, entry in value.items()]
                if isinstance(value, dict)
                else []
            )
            entries.append(f"  {_dump(key)}: " + ("{\n" + ",\n".join(parts) + "\n  }" if parts else _dump(value)))
        return "{\n" + ",\n".join(entries) + "\n}\n"

    def __repr__(self) -> str:
        return summary(self)

    def _repr_html_(self) -> str:
        from .output.notebook import html_of_record

        return html_of_record(self)


def load(path: str | os.PathLike[str]) -> Record:
    """Read a saved result.

    Args:
        path: Its result.json, or the folder that holds that.

    Returns:
        The record. Nothing is computed or checked again.

    Raises:
        InputError: If the file is missing, is no result of epiopt, or has a format that this version does not know.
    """
    content = parse(find(path))
    if not {"format", "status", "results"} <= content.keys():
        raise InputError("", f"{path} is not a result of epiopt.")
    check_format(content["format"])
    choice("status", "status", content["status"], EXIT_CODES)
    known = {item.name: content[item.name] for item in dataclasses.fields(Record) if item.name in content}
    for key in ("results", "certificate", "method", "scenario"):
        if key in known:
            known[key] = _restore(known[key])
    known["tables"] = {
        name: {c: _column(v) for c, v in table.items()} for name, table in known.get("tables", {}).items()
    }
    return Record(known.pop("task", None), message=known.pop("message", ""), **known)


def plain(value: Any) -> Any:
    """Only dictionaries, lists, text, numbers and None."""
    if type(value) in _SIMPLE:
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.dtype.kind in "biufU" else plain(value.tolist())
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= _SIMPLE:
            return list(value)
        return [plain(entry) for entry in value]
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    if callable(value):
        from .models.expressions import text_of

        return text_of("scenario", value)
    return float(value) if isinstance(value, numbers.Real) else str(value)


def strict(value: Any) -> Any:
    """Plain data with "inf" and "-inf" for the infinities and None for NaN."""
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list):
        if set(map(type, value)) == {float} and math.isfinite(sum(value)):
            return list(value)
        return [strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _restore(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _restore(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_restore(entry) for entry in value]
    return float(value) if value in ("inf", "-inf") else value


def _column(values: list[Any]) -> list[Any]:
    if any(isinstance(value, str) and value not in ("inf", "-inf") for value in values):
        return values
    return [math.nan if value is None else _restore(value) for value in values]


def _dump(value: Any) -> str:
    return json.dumps(value, allow_nan=False)
