"""The one reader of tables. `read_grid` turns a CSV, TSV or xlsx file into cells; the rest finds things in them."""

from __future__ import annotations

import collections
import csv
import functools
import io
import itertools
import math
import re
import unicodedata
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..compiled import Array
from ..errors import InputError, choice, shown
from .text import decode, read_bytes

MAX_BYTES = 64 * 2**20
MAX_CELLS = 5_000_000

_SPACING = re.compile(r"(?<=\d)[\s'’_](?=\d{3}(?!\d))")
_MISSING = re.compile(r"(?i)nan|n/?a|null|none|-?inf(inity)?|#.*[!?a]|[-?.]+")
_CORNER = re.compile(r"(?i)(ages?)?[ _]?(groups?|bands?|class)?")  # what heads a column of labels
# By decimal mark: a number, whose thousands may be set apart by the other mark.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Grid:
    """A file's cells in `rows` of one length, without empty rows and columns.

    A cell is trimmed text ("" if empty) or, from a workbook, a number or a date. `lines` numbers the rows as the file
    does, and `key` is the scenario's key that named the file. `decimal` is the decimal mark, if the user gave it.
    """

    key: str
    path: Path
    rows: list[list[Any]]
    lines: list[int]
    delimiter: str = ""
    decimal: str | None = None

    def fault(self, reason: str, row: int | None = None, label: str = "") -> InputError:
        line = "" if row is None else f", line {self.lines[row]}"
        column = f", column '{label}'" if label else ""
        return InputError(self.key, f"{self.path.name}{line}{column}: {reason}")

    def is_number(self, row: int, column: int) -> bool:
        cell = self.rows[row][column]
        if isinstance(cell, str):
            return bool(_readings(cell))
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
        readings = _readings(cell) if isinstance(cell, str) else {".": float(cell)}
        values = set(readings.values())
        if len(values) > 1 and self._decimal_mark is None:
            raise self.fault(
                f"{shown(cell)} could be {min(values):g} or {max(values):g}; save the file without thousands "
                "separators, and with commas between the columns."
                + ' Or set data.decimal to "." or ",".'
                * bool(label),
                row,
                label,
            )
        value = readings[self._decimal_mark or "."] if len(values) > 1 else values.pop()
        if not math.isfinite(value):
            raise self.fault(f"{shown(cell)} is too large.", row, label)
        return value

    @functools.cached_property
    def _decimal_mark(self) -> str | None:
        if self.decimal:
            return self.decimal
        found = [_readings(cell) for row in self.rows for cell in row if isinstance(cell, str)]
        marks = {mark for readings in found if len(readings) == 1 for mark in readings}
        if marks:
            return marks.pop() if len(marks) == 1 else None
        if self.delimiter == ",":
            return "."
        commas = any("," in cell and _readings(cell) for row in self.rows for cell in row if isinstance(cell, str))
        return None if commas or self.delimiter == ";" else "."


def read_grid(key: str, path: Path, sheet: str | None = None, decimal: str | None = None, heading: str = "") -> Grid:
    """The cells of a text table, whatever its encoding and delimiter, or of a workbook's `sheet`.

    By default that is the first sheet with the `heading` among its top rows, or else the first with any cells.
    """
    if decimal is not None:
        choice("data.decimal", "decimal mark", decimal, (".", ","))
    content = read_bytes(key, path, MAX_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(key, f"{path.name} is an old or protected workbook; save it as .xlsx or CSV.")
    workbook = content.startswith(b"PK\3\4")
    if sheet is not None and not workbook:
        raise InputError("data.sheet", f"{path.name} is not a workbook, so it has no sheets.")
    delimiter, rows = ("", _sheet(key, path, content, sheet, heading)) if workbook else _text(key, path, content)
    trimmed = ([cell.strip() if isinstance(cell, str) else cell for cell in row] for row in rows)
    kept = {line: row for line, row in enumerate(trimmed, 1) if any(cell != "" for cell in row)}
    if not kept:
        raise InputError(key, f"{path.name} is empty.")
    used = sorted({place for row in kept.values() for place, cell in enumerate(row) if cell != ""})
    _check_size(key, path, len(used) * len(kept))
    cells = [[row[place] if place < len(row) else "" for place in used] for row in kept.values()]
    return Grid(key, path, cells, list(kept), delimiter, decimal)


def read_matrix(key: str, path: Path) -> tuple[list[str], Array]:
    """A square matrix and its labels, if any. A header, a column of labels, titles and footnotes may surround it."""
    grid = read_grid(key, path)
    width = len(grid.rows[0])
    rows = _body(grid, min(2, width))
    header = (
        rows[0] - 1 if rows[0] and sum(cell != "" for cell in grid.rows[rows[0] - 1]) >= max(2, width - 1) else None
    )
    first, top = [grid.rows[row][0] for row in rows], grid.rows[rows[0]]
    labelled = not any(grid.is_number(row, 0) for row in rows[1:] or rows)
    labelled = labelled or (len(rows) == width - 1 and _counts_up(first))
    # Labels that are numbers, such as ages, look like data.
    if header is None and len(rows) == width + 1 and _counts_up(top):
        header, rows = rows[0], rows[1:]
    elif header is None and len(rows) == width > 1 and _counts_up(top[1:]):
        mirrored = list(map(_label, top[1:])) == list(map(_label, first[1:]))
        if labelled or (mirrored and (width > 3 or not grid.is_number(rows[0], 0))):
            header, rows, labelled = rows[0], rows[1:], True
    if len(rows) != width - labelled:
        raise grid.fault(f"expected a square matrix, found {len(rows)} rows of {width - labelled} numbers.")
    values = np.array([[grid.number(row, place) for place in range(labelled, width)] for row in rows])
    across = [] if header is None else [_label(cell) for cell in grid.rows[header] if cell != ""][-len(rows) :]
    down = [_label(grid.rows[row][0]) for row in rows] if labelled else []
    if down and sorted(down) == sorted(across):
        values = values[:, [across.index(name) for name in down]]
    return _distinct(grid, down or across), values


def read_counts(key: str, path: Path) -> tuple[list[str], Array]:
    """One number for each group, down a column or along a row, and the labels, if any. A total is left out."""
    grid = read_grid(key, path)
    width, rows = len(grid.rows[0]), _body(grid, 1)
    if (width > 2 and len(rows) <= 2) or (len(rows) == 1 and grid.is_number(rows[0], 0)):
        places = [place for place in range(width) if place or grid.is_number(rows[-1], 0)]
        labels = [_label(grid.rows[rows[-1] - 1][place]) for place in places] if rows[-1] else []
        values = [grid.number(rows[-1], place) for place in places]
        labels = labels if all(labels) else []
    else:
        places = [place for place in range(width) if any(grid.rows[row][place] != "" for row in rows)]
        if len(places) > 2:
            raise grid.fault(f"expected a column of counts, with or without labels, found {len(places)} columns.")
        if len(places) == 2 and not any(grid.is_number(row, places[1]) for row in rows):
            places.reverse()
        if len(places) == 2 and len(rows) > 1 and _CORNER.fullmatch(str(grid.rows[rows[0]][places[0]])):
            rows = rows[1:]  # The header of the counts is a number, such as a year.
        labels = [_label(grid.rows[row][places[0]]) for row in rows] if len(places) == 2 else []
        values = [grid.number(row, places[-1]) for row in rows]
    if labels and labels[-1].lower() in ("total", "sum", "all"):
        labels, values = labels[:-1], values[:-1]
    return _distinct(grid, labels), np.array(values)


def _body(grid: Grid, least: int) -> list[int]:
    """The rows of data: from the first to the last with so many numbers, and neighbours whose numbers are spoilt."""
    rows, places = range(len(grid.rows)), range(len(grid.rows[0]))
    data = [row for row in rows if sum(grid.is_number(row, place) for place in places) >= least]
    if not data:
        raise grid.fault("found no rows of numbers.")
    data += [row for row in rows if _MISSING.fullmatch(str(grid.rows[row][-1]))]
    if full := [row for row in rows if len(places) > 1 and "" not in grid.rows[row]]:
        # Whatever follows a header is data.
        data += [min(full[0] + 1, max(data)), *full[1:]]
    return list(range(min(data), max(data) + 1))


def _counts_up(cells: list[Any]) -> bool:
    """Whether these are whole numbers that rise, as an index or a list of ages does."""
    labels = [_label(cell) for cell in cells]
    return all(label.isdecimal() for label in labels) and all(int(a) < int(b) for a, b in itertools.pairwise(labels))


def _label(cell: Any) -> str:
    """A cell as a group's name, in which square brackets cannot stand."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", str(cell)).replace("[", "(").replace("]", ")")


def _distinct(grid: Grid, labels: list[str]) -> list[str]:
    for label, times in collections.Counter(labels).items():
        if times > 1 or not label:
            raise grid.fault(f"the label {shown(label)} stands {times} times." if label else "a label is missing.")
    return labels


def _readings(cell: str) -> dict[str, float]:
    """The number that a text is under each decimal mark that fits it."""
    text = _SPACING.sub("", unicodedata.normalize("NFKC", cell).replace("−", "-"))
    return {
        mark: float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def _check_size(key: str, path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(key, f"{path.name} has more than the limit of {MAX_CELLS} cells.")


def _text(key: str, path: Path, content: bytes) -> tuple[str, list[list[Any]]]:
    text = decode(key, content)
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    sample = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in text.split("\n", 200)[:200] if line.strip()]
    # A comma may be a decimal mark and a space may part thousands, so the other delimiters come first.
    common = [sign for sign in "\t;|," if 2 * sum(sign in line for line in sample) > len(sample)]
    spaced = 2 * sum(" " in line and not _readings(line) for line in sample) > len(sample)
    delimiter = declared[1] if declared else common[0] if common else " " if spaced else ","
    _check_size(key, path, text.count(delimiter) + text.count("\n"))
    if delimiter == " ":
        text = re.sub(r"(?m)^ +", "", text)
    try:
        return delimiter, list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(key, f"{path.name} cannot be read as a table: {error}.") from None


def _sheet(key: str, path: Path, content: bytes, name: str | None, heading: str) -> list[list[Any]]:
    import openpyxl

    first: list[list[Any]] = []
    cells = 0
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(key, path, sum(item.file_size for item in archive.infolist()) // 100)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in (
            book.worksheets if name is None else [book[choice("data.sheet", "sheet", str(name), book.sheetnames)]]
        ):
            sheet.reset_dimensions()
            rows = []
            for row in sheet.iter_rows(values_only=True):
                _check_size(key, path, cells := cells + len(row) + 1)
                rows.append(["" if cell is None else cell for cell in row])
            if any(cell != "" for row in rows for cell in row):
                top = {str(cell).strip().casefold() for row in rows[:200] for cell in row}
                if not heading or heading.casefold() in top:
                    return rows
                first = first or rows
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail in any of several libraries.
        raise InputError(key, f"{path.name} cannot be read as an xlsx workbook ({error}).") from None
    return first
