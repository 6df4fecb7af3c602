"""Rows of cells from delimited text, whatever its delimiter, and in spite of a stray quote."""

from __future__ import annotations

import contextlib
import csv
import re
from collections.abc import Iterator
from typing import Any

from .numerals import readings

_SAMPLE = 200  # lines from which the delimiter is told; titles and notes are far fewer


class UnreadableLine(Exception):
    """Its arguments are the line's number and the reason."""


def delimiter_of(text: str) -> tuple[str, str]:
    """The delimiter, and the text less the words that declare it."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1], text[declared.end() - 1 :]
    sample = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in text.split("\n", _SAMPLE)[:_SAMPLE] if line.strip()]
    sample = [line for line in sample if not line.startswith("# ")] or sample
    # A comma may be a decimal mark and a space may part thousands, so the other delimiters come first.
    common = [sign for sign in "\t;|," if 2 * sum(sign in line for line in sample) > len(sample)]
    spaced = 2 * sum(" " in line and not readings(line) for line in sample) > len(sample)
    return common[0] if common else " " if spaced else ",", text


def rows_of(text: str, delimiter: str) -> tuple[dict[int, list[str]], list[int]]:
    """Each row by the number of its first line, and the lines with a quote that opens and is never closed."""
    lines = (re.sub(r"(?m)^ +", "", text) if delimiter == " " else text).split("\n")
    rows, strays, start = dict[int, list[str]](), list[int](), 0
    while start < len(lines):
        offset, reader = start, _reader((lines[k] + "\n" for k in range(start, len(lines))), delimiter)
        with contextlib.suppress(csv.Error):  # A cell has run on past the size that the reader allows.
            for row in reader:
                end = offset + reader.line_num
                if end > start + 1 and not _is_one_row(lines[start:end], row, delimiter):
                    break
                rows[start + 1], start = row, end
        if start < len(lines):
            strays.append(start + 1)
            rows[start + 1], start = _without_stray(lines[start], start + 1, delimiter), start + 1
    widest = max((len(rows[line]) for line in rows.keys() - strays), default=0)
    for line in strays:
        if len(rows[line]) > widest:
            raise UnreadableLine(line, "a quote opens and is never closed, so its cell has no clear end; close it.")
    return rows, strays


def _reader(lines: Iterator[str] | list[str], delimiter: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _is_one_row(lines: list[str], row: list[str], delimiter: str) -> bool:
    """Whether a quoted cell really spans these lines: it is closed as a cell is, and has swallowed no rows."""
    try:
        list(_reader([line.rstrip(" ") + "\n" for line in lines], delimiter, strict=True))
    except csv.Error:
        return False

    def is_like_the_row(cells: list[str]) -> bool:
        numbered = [k for k, cell in enumerate(row) if "\n" not in cell and readings(cell.strip())]
        alike = all(readings(cells[k].strip()) for k in numbered if k < len(cells))
        return len(cells) >= len(row) and alike and (bool(numbered) or sum(map(bool, map(readings, cells))) > 0)

    return not any(is_like_the_row(line.split(delimiter)) for line in lines[1:])


def _without_stray(line: str, number: int, delimiter: str) -> list[str]:
    """The line's cells, without the quote that leaves the last of them open."""
    try:
        for quote in re.finditer(rf'(?:^|(?<={re.escape(delimiter)})) *"(?!(?:[^"]|"")*"(?!"))', line):
            return list(next(_reader([line[: quote.start()] + line[quote.end() :]], delimiter), []))
        return list(next(_reader([line], delimiter), []))
    except csv.Error as error:
        raise UnreadableLine(number, f"it cannot be read as a row of a table: {error}.") from None
