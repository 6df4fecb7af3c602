"""A sweep's points, and the work on some of them that one worker does."""

from __future__ import annotations

import decimal
import math
import numbers
import re
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..models.data.ledger import recording
from ..models.errors import InputError, SolveError, count, listed, number, shown, table
from ..models.results import Result
from ..record import plain
from ..scenario.reading import Scenario, assign, copied, read_value
from ..scenario.running import answer

MAX_POINTS = 1_000_000
_SECONDS = 0.5  # after which a worker hands in what it has
_COLUMNS = 120
_LIST = 12
_NOT_NUMBERS = ("times", "states", "limits", "sensitivities")

Row = dict[str, Any]


@dataclass(frozen=True)
class Grid:
    """Every combination of the `axes`; the last changes fastest."""

    content: dict[str, Any]
    folder: Path
    axes: dict[str, list[Any]]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def chain(self) -> int:
        """How many points in a row each start from the last. It depends on the grid alone, and so do the numbers."""
        return min(max(self.size // 16, 1), 100)

    def point(self, index: int) -> Row:
        places = np.unravel_index(index, [len(values) for values in self.axes.values()])
        return {key: values[place] for (key, values), place in zip(self.axes.items(), places, strict=True)}

    def scenario(self, index: int) -> Scenario:
        content = copied(self.content)
        for key, value in self.point(index).items():
            assign(content, key, value)
        return Scenario.of(content, self.folder)


def read_axes(vary: Any) -> dict[str, list[Any]]:
    """Each key's values: a list, or text such as "0:1:11" (from, to, count), "1e-3:1:4:log" or "1,2,5"."""
    axes, size = {}, 1
    for key, source in table("--vary", vary).items():
        where = f"--vary {key}"
        if not isinstance(source, str) and hasattr(source, "__len__"):
            count(where, len(source), 1, MAX_POINTS)
        axes[key] = values = _read_text(where, source) if isinstance(source, str) else plain(listed(where, source))
        if not 1 <= (size := size * len(values)) <= MAX_POINTS:
            raise InputError(where, f"the grid has {size} points; it needs from 1 to {MAX_POINTS}.")
    if not axes:
        raise InputError("--vary", "give at least one key to vary, as in parameters.beta=0.1:0.9:9.")
    return axes


def _read_text(where: str, text: str) -> list[Any]:
    parts = [read_value(part) for part in text.split(":")]
    if len(parts) > 1 and isinstance(parts[0], numbers.Real):
        if len(parts) < 3 or parts[3:] not in ([], ["log"]):
            raise InputError(where, f"expected FROM:TO:COUNT or FROM:TO:COUNT:log, got {shown(text)}.")
        first, last, points = number(where, parts[0]), number(where, parts[1]), count(where, parts[2], 1, MAX_POINTS)
        if parts[3:] and min(first, last) <= 0:
            raise InputError(where, "a logarithmic range needs ends above 0.")
        if parts[3:]:
            return [float(f"{value:.14g}") for value in np.geomspace(first, last, points)]
        start, span = decimal.Decimal(repr(first)), decimal.Decimal(repr(last)) - decimal.Decimal(repr(first))
        return [float(start + span * k / max(1, points - 1)) for k in range(points)]
    for candidate in (read_value(text), read_value(f"[{text}]")):
        if isinstance(candidate, list):
            return candidate
    return [read_value(part) for part in re.split(r",(?![^(]*\))", text.strip("[] "))]


def work(grid: Grid, indices: list[int], previous: Result | None) -> tuple[list[Row], Result | None]:
    """Rows for the first of these points, as many as a short while allows, and the result to go on from."""
    rows, deadline = [], time.monotonic() + _SECONDS
    for index in indices:
        with recording() as ledger:
            row, previous = _row(grid, index, previous)
        rows.append({"point": index} | row | ({"inputs": ledger.files} if ledger.files else {}))
        if time.monotonic() > deadline:
            break
    return rows, previous if len(rows) < len(indices) else None


def _row(grid: Grid, index: int, previous: Result | None) -> tuple[Row, Result | None]:
    try:
        result = answer(grid.scenario(index), previous)
        if result.status != "verified" and previous is not None:
            result = answer(grid.scenario(index))
        previous = result if result.status == "verified" else None
        row = {"status": result.status, "message": " ".join([result.message] * (not previous) + list(result.warnings))}
        row |= {"optimality": str(result.optimality)} if result.optimality else {}
        row |= dict(_first(_COLUMNS, _flat(result.results() if previous else {}, "")))
    except InputError as error:
        row = {"status": "invalid", "message": str(error)}
    except SolveError as error:
        row = {"status": error.status, "message": error.message}
    except Exception as error:
        row = {"status": "unsolved", "message": f"A fault in epiopt: {error!r}."[:500]}
    return row, previous


def _first(most: int, entries: Iterator[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return [entry for _, entry in zip(range(most), entries, strict=False)]


def _flat(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    """Dotted names and single values. Long lists, such as a control in each window, are left out."""
    if type(value) in (float, int, bool, str):
        yield key, value
    elif isinstance(value, Mapping):
        for name, entry in value.items():
            if key or name not in _NOT_NUMBERS:
                yield from _flat(entry, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list | tuple) or np.ndim(value):
        for place, entry in enumerate(value if len(value) <= _LIST else ()):
            yield from _flat(entry, f"{key}.{place}")
    elif value is not None:
        yield key, plain(value)
