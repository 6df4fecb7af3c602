"""Plain text for the terminal."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .. import tasks

if TYPE_CHECKING:
    from ..record import Record

_ROWS, _ENTRIES = 16, 80
_WRITTEN_OUT = 1e7  # below this, 37030 is no longer than 3.703e+04


class Row(str):
    """An aligned line that remembers its `cells`, and its `table`, so that a report can show a real one."""

    cells: Sequence[str]
    named: bool  # whether its first cell is a name of the model
    table: object


def number(value: Any, digits: int = 6) -> str:
    """A value as a table shows it."""
    if value is None or value != value:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, dict):
        return "; ".join(f"{key}: {number(entry, digits)}" for key, entry in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(number(entry, digits) for entry in value[:8]) + ", ..." * (len(value) > 8)
    if not isinstance(value, float):
        return str(value)
    text = f"{value + 0:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < _WRITTEN_OUT else text


def nested(value: object) -> str:
    """A scenario's value, which may be a table or a matrix, on one line."""
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {nested(entry)}" for key, entry in list(value.items())[:_ENTRIES])
    if isinstance(value, list) and any(isinstance(entry, list) for entry in value):
        return number([f"({number(entry)})" for entry in value[:_ENTRIES]])
    return number(value)


def columns(
    header: Sequence[str], rows: Sequence[Sequence[Any]], digits: int = 6, most: int = _ROWS, named: bool = False
) -> list[str]:
    """Aligned lines; of a long table, the first `most` rows. If `named`, a report adds what each row's name means."""
    cells = [list(header), *([number(value, digits) for value in row] for row in rows[:most])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines, table = [Row("  ".join(map(str.ljust, row, widths)).rstrip()) for row in cells], object()
    for line, row in zip(lines, cells, strict=True):
        line.cells, line.table, line.named = row, table, named
    return [*lines, *[f"... and {len(rows) - most} more"] * (len(rows) > most)]


def listed(words: Sequence[str], most: int = 4) -> str:
    """As a sentence has them: a, b and c."""
    words = [*words[:most], *[f"{len(words) - most} more"] * (len(words) > most)]
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def assignments(named: Mapping[str, float]) -> str:
    return listed([f"{name} = {number(value, 4)}" for name, value in named.items()])


def answer(record: Record) -> str:
    """A verified result in a sentence or two."""
    return tasks.module(record.task).answer(record) if record.status == "verified" else ""


def body(record: Record) -> list[str]:
    """The task's own summary, if there are results to sum up."""
    return tasks.module(record.task).summary(record) if record.results.keys() - {"warnings"} else []


def summary(record: Record) -> str:
    lines = [record.headline, f"{record.verdict}: {record.message}"]
    if own := body(record):
        lines += ["", *([] if record.status == "verified" else ["The last iterate, which is NOT an answer:"]), *own]
    if checks := record.certificate["checks"]:
        rows = [[c["name"], c["value"], c["tolerance"], "ok" if c["passed"] else "FAILED"] for c in checks]
        lines += ["", *columns(["check", "value", "tolerance", ""], sorted(rows, key=lambda row: row[-1] == "ok"), 2)]
    if record.method["name"]:
        solver = f" with {record.method['solver']}" if record.method["solver"] else ""
        lines += ["", f"{record.method['name']}{solver}, {sum(record.timing.values()):.2f} s"]
    return "\n".join(lines + [f"warning: {warning}" for warning in record.results["warnings"]])
