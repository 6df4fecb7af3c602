"""Files that appear whole or not at all, and tables as CSV."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import math
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ..models.errors import InputError
from ..models.results import Table

Content = str | bytes | Iterator[bytes]


def write_all(folder: Path, files: Mapping[str, Content]) -> None:
    """Write every file under a hidden name, then give each its own, in order. Whatever had that name is replaced."""
    staged: dict[Path, Path] = {}
    try:
        for name, content in files.items():
            target = folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            staged[target] = target.with_name(f".{secrets.token_hex(6)}.part")
            content = content.encode(errors="replace") if isinstance(content, str) else content
            with staged[target].open("wb") as file:
                file.writelines([content] if isinstance(content, bytes) else content)
        for target, hidden in staged.items():
            hidden.replace(target)
    except OSError as error:
        raise InputError("--out", f"cannot write in {folder}: {error.strerror}.") from None
    finally:
        for hidden in staged.values():
            with contextlib.suppress(OSError):
                hidden.unlink()


def write_one(path: Path, content: str | bytes, overwrite: bool) -> None:
    """Write the one file that the user has named."""
    if os.path.lexists(path) and not overwrite:
        raise InputError("", f"{path} exists; choose another name or add --overwrite.")
    write_all(path.parent, {path.name: content})


def numbered(name: str) -> Iterator[str]:
    """fit.csv, fit-2.csv, fit-3.csv, ..."""
    stem, suffix = os.path.splitext(name)
    yield name
    yield from (f"{stem}-{count}{suffix}" for count in itertools.count(2))


def cell(value: Any) -> Any:
    """A value for a CSV file. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r") else value
    return "" if value is None or value != value else value


def csv_of(table: Table) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(cell, table))
    writer.writerows(zip(*map(_cells, table.values()), strict=True))
    return stream.getvalue()


def _cells(column: Any) -> Iterable[Any]:
    """A column of finite numbers, as most are, needs no look at each."""
    return column if set(map(type, column)) == {float} and math.isfinite(sum(column)) else map(cell, column)
