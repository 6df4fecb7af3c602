"""The rows of one sheet of an xlsx workbook."""

from __future__ import annotations

import io
import itertools
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..errors import choice
from .labels import plain
from .numerals import readings

TOP = 200  # rows within which a table's header stands
_BYTES_A_CELL = 100  # in the workbook's XML, generously; so a workbook far past the limit is never unpacked


class Sheet(NamedTuple):
    name: str
    rows: list[list[Any]]
    rival: str | None  # a later sheet that would do as well


def read_sheet(content: bytes, key: str, name: str | None, heading: str, check_size: Callable[[int], None]) -> Sheet:
    """The sheet of this `name`, which is the value of `key`.

    Without a name it is the first with the `heading` near its top, or else the first with a table of numbers, or else
    the first with any cells. `check_size` is told how many cells there are so far.
    """
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(item.file_size for item in archive.infolist()) // _BYTES_A_CELL)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)

    def rows(title: str) -> Iterator[list[Any]]:
        book[title].reset_dimensions()
        cells = 0
        for row in book[title].iter_rows(values_only=True):
            check_size(cells := cells + len(row) + 1)
            yield ["" if cell is None else cell for cell in row]

    titles = [sheet.title for sheet in book.worksheets]
    if name is not None:
        alike = [title for title in titles if plain(title) == plain(name) and str(name) not in titles]
        title = choice(key, "sheet", alike[0] if alike else str(name), titles)
        return Sheet(title, list(rows(title)), None)
    tests: list[Callable[[list[list[Any]]], bool]] = [_has_numbers, _has_cells]
    if heading:
        tests.insert(0, lambda top: any(plain(cell) == plain(heading) for row in top for cell in row))
    for test in tests:
        fitting = (title for title in titles if test(list(itertools.islice(rows(title), TOP))))
        if (first := next(fitting, None)) is not None:
            return Sheet(first, list(rows(first)), None if test is _has_cells else next(fitting, None))
    return Sheet("", [], None)


def _has_numbers(rows: list[list[Any]]) -> bool:
    """One number alone may be the year on a sheet of notes."""
    cells = (cell for row in rows for cell in row)
    numbers = (cell for cell in cells if (readings(cell) if isinstance(cell, str) else isinstance(cell, int | float)))
    return len(list(itertools.islice(numbers, 2))) == 2


def _has_cells(rows: list[list[Any]]) -> bool:
    return any(cell != "" for row in rows for cell in row)
