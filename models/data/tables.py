"""The one reader of tables. `read_grid` turns a CSV, TSV or xlsx file into cells; the rest finds things in them."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, choice, counted, shown
from .delimited import UnreadableLine, delimiter_of, rows_of
from .ledger import note_warning
from .numerals import readings
from .text import decode, read_bytes
from .workbooks import read_sheet

MAX_BYTES = 64 * 2**20
MAX_CELLS = 5_000_000


@dataclass(frozen=True)
class Grid:
    """A file's cells in `rows` of one length, without empty rows and columns.

    A cell is trimmed text ("" if empty) or, from a workbook, a number or a date. `lines` numbers the rows as the file
    does, and `key` is the scenario's key that named the file. `decimal` is the decimal mark, if the user gave it.
    `notes` are warnings about how the file was read. In a grid that is `turned`, each row was a column of the file.
    """

    key: str
    path: Path
    rows: list[list[Any]]
    lines: list[int]
    delimiter: str = ""
    decimal: str | None = None
    sheet: str = ""
    notes: tuple[str, ...] = ()
    turned: bool = False

    def option(self, name: str) -> str:
        """The key of a setting for this file."""
        return _option(self.key, name)

    def position(self, row: int) -> str:
        return f"{'column' if self.turned else 'line'} {self.lines[row]}"

    def fault(self, reason: str, row: int | None = None, label: str = "") -> InputError:
        sheet = f", sheet '{self.sheet}'" if self.sheet else ""
        line = "" if row is None else f", {self.position(row)}"
        column = f", column '{label}'" if label and not self.turned else ""
        return InputError(self.key, f"{self.path.name}{sheet}{line}{column}: {reason}")

    def check_size(self, cells: int) -> None:
        _check_size(self.key, self.path, cells)

    def is_number(self, row: int, column: int) -> bool:
        cell = self.rows[row][column]
        if isinstance(cell, str):
            return bool(readings(cell))
        return isinstance(cell, int | float) and not isinstance(cell, bool)

    def number(self, row: int, column: int, label: str = "") -> float:
        """A cell as a finite number. Whether 1,234 has a decimal mark is settled by the rest of the file.

        `label` is the heading of a column of [data], for messages.
        """
        cell = self.rows[row][column]
        if not self.is_number(row, column):
            found = shown(cell) if cell != "" else "an empty cell"
            raise self.fault(
                f"expected a number{'' if label else f' in column {column + 1}'}, found {found}.", row, label
            )
        found_by_mark = readings(cell) if isinstance(cell, str) else {".": float(cell)}
        values = set(found_by_mark.values())
        if len(values) > 1 and self._decimal_mark is None:
            remedy = f'save the file without thousands separators, or set {self.option("decimal")} to "." or ","'
            raise self.fault(f"{shown(cell)} could be {min(values):g} or {max(values):g}; {remedy}.", row, label)
        value = found_by_mark[self._decimal_mark or "."] if len(values) > 1 else values.pop()
        if not math.isfinite(value):
            raise self.fault(f"{shown(cell)} is too large.", row, label)
        return value

    @functools.cached_property
    def _decimal_mark(self) -> str | None:
        if self.decimal:
            return self.decimal
        found = [readings(cell) for row in self.rows for cell in row if isinstance(cell, str)]
        marks = {mark for each in found if len(each) == 1 for mark in each}
        if marks:
            return marks.pop() if len(marks) == 1 else None
        if self.delimiter == ",":
            return "."
        commas = any("," in cell and readings(cell) for row in self.rows for cell in row if isinstance(cell, str))
        return None if commas or self.delimiter == ";" else "."


def read_grid(key: str, path: Path, sheet: str | None = None, decimal: str | None = None, heading: str = "") -> Grid:
    """The cells of a text table, whatever its encoding and delimiter, or of a workbook's `sheet`.

    By default that is the first sheet with the `heading` among its top rows, or else the first with numbers. The
    file and the grid's `notes` are entered in the run's ledger.
    """
    if decimal is not None:
        choice(_option(key, "decimal"), "decimal mark", decimal, (".", ","))
    content = read_bytes(key, path, MAX_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(key, f"{path.name} is an old or protected workbook; save it as .xlsx or CSV.")
    if content.startswith(b"PK\3\4"):
        delimiter, (title, rows, notes) = "", _from_workbook(key, path, content, sheet, heading)
    elif sheet is not None:
        raise InputError(_option(key, "sheet"), f"{path.name} is not a workbook, so it has no sheets.")
    else:
        title, (delimiter, rows, notes) = "", _from_text(key, path, content)
    trimmed = ((line, [cell.strip() if isinstance(cell, str) else cell for cell in row]) for line, row in rows.items())
    kept = {line: row for line, row in trimmed if any(cell != "" for cell in row)}
    if not kept:
        raise InputError(key, f"{path.name} is empty.")
    used = sorted({place for row in kept.values() for place, cell in enumerate(row) if cell != ""})
    _check_size(key, path, len(used) * len(kept))
    cells = [[row[place] if place < len(row) else "" for place in used] for row in kept.values()]
    for note in notes:
        note_warning(note)
    return Grid(key, path, cells, list(kept), delimiter, decimal, title, tuple(notes))


def _option(key: str, name: str) -> str:
    """data.sheet stands beside data.file, and model.contacts.sheet within model.contacts."""
    return f"{key.removesuffix('.file')}.{name}"


def _check_size(key: str, path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(key, f"{path.name} has more than the limit of {MAX_CELLS} cells.")


def _from_text(key: str, path: Path, content: bytes) -> tuple[str, dict[int, list[Any]], list[str]]:
    delimiter, text = delimiter_of(decode(key, content))
    _check_size(key, path, text.count(delimiter) + text.count("\n"))
    try:
        rows, strays = rows_of(text, delimiter)
    except UnreadableLine as error:
        raise InputError(key, f"{path.name}, line {error.args[0]}: {error.args[1]}") from None
    note = f"In {path.name}, {counted(len(strays), 'quote is', 'quotes are')} never closed and so passed over,"
    return delimiter, rows, [f"{note} the first on line {line}." for line in strays[:1]]


def _from_workbook(
    key: str, path: Path, content: bytes, name: str | None, heading: str
) -> tuple[str, dict[int, list[Any]], list[str]]:
    option = _option(key, "sheet")
    try:
        sheet = read_sheet(content, option, name, heading, functools.partial(_check_size, key, path))
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail in any of several libraries.
        raise InputError(key, f"{path.name} cannot be read as an xlsx workbook ({error}).") from None
    note = f"The sheet '{sheet.name}' of {path.name} is read; for another, such as '{sheet.rival}', set {option}."
    return sheet.name, dict(enumerate(sheet.rows, 1)), [note] * (sheet.rival is not None)
