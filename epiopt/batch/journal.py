"""A sweep's finished rows on disk, a line each as they come, so that nothing is lost and memory stays flat."""

from __future__ import annotations

import csv
import hashlib
import io
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..models.data import ledger
from ..models.errors import InputError
from ..output.folder import Folder
from ..output.manifest import JOURNAL
from ..output.writing import cell
from ..record import plain
from .grid import Grid, Row

_FORMAT = 2  # Since this format, a row lists as "inputs" each file that no row before it has read.
_NOT_RESULTS = ("point", "status", "message", "retry", "inputs")


def _fingerprint(grid: Grid) -> Any:
    """Of all that the rows depend on besides files: the scenario, the grid, and epiopt's version."""
    return hashlib.sha256(json.dumps(plain([__version__, grid.content, grid.axes])).encode())


def _first_fingerprint(grid: Grid) -> str | None:
    """The first format's, which took in the files that the scenario names. It cannot vouch for the data of a fit."""
    sections = [section for name in ("model", "data") if isinstance(section := grid.content.get(name), dict)]
    if "model.fit" in grid.axes or any("fit" in section for section in sections):
        return None
    digest = _fingerprint(grid)
    for value in itertools.chain(*(section.values() for section in sections), *grid.axes.values()):
        if isinstance(value, str) and os.path.isfile(grid.folder / value):
            digest.update(hashlib.sha256((grid.folder / value).read_bytes()).digest())
    return str(digest.hexdigest())


def is_of(grid: Grid, folder: Path) -> bool:
    """Whether the folder holds a journal of this scenario and grid."""
    try:
        with (folder / JOURNAL).open("rb") as file:
            heading = json.loads(file.readline())
        wanted = _fingerprint(grid).hexdigest() if heading["format"] == _FORMAT else _first_fingerprint(grid)
        return bool(heading["fingerprint"] == wanted)
    except (OSError, ValueError, TypeError, KeyError):
        return False


def changed_input(grid: Grid, folder: Path) -> Path | None:
    """A file that rows of the folder's journal have read, and that is no longer what it was."""
    with (folder / JOURNAL).open("rb") as file:
        for line in file:
            if b'"inputs"' in line and (row := _parsed(line)):
                for name, mark in row.get("inputs", {}).items():
                    if ledger.fingerprint(grid.folder / name) != mark:
                        return grid.folder / name
    return None


def _parsed(line: bytes) -> Row | None:
    """None if the run was killed while it wrote this line."""
    try:
        return json.loads(line) if line.endswith(b"\n") else None
    except ValueError:
        return None


class Journal:
    def __init__(self, grid: Grid, folder: Folder, resume: bool, inputs: Iterable[str] = ()) -> None:
        """Go on with the folder's journal, or start one. `inputs` are the files that are known to have been read."""
        self.grid, self.folder, self.path = grid, folder, folder.path / JOURNAL
        self.offsets = np.zeros(grid.size, np.int64)  # of each point's line; 0 until it has one
        self.counts: dict[str, int] = {}
        self.columns: dict[str, None] = {}
        self._inputs: set[tuple[str, str]] = set()
        folder.protect(inputs)
        if not resume:
            first = {
                "format": _FORMAT,
                "fingerprint": _fingerprint(grid).hexdigest(),
                "points": grid.size,
                "scenario": plain(grid.content),
            }
            folder.write({JOURNAL: json.dumps(first) + "\n"}, clear=True)
        with self.path.open("rb+") as file:
            end = len(file.readline())
            for line in iter(file.readline, b""):
                if (row := _parsed(line)) is None:
                    break
                if not row.get("retry"):
                    self._note(row, end)
                end += len(line)
            file.truncate(end)

    def _note(self, row: Row, offset: int) -> None:
        self.offsets[row["point"]] = offset
        self.counts[row["status"]] = self.counts.get(row["status"], 0) + 1
        self.columns |= dict.fromkeys(key for key in row if key not in _NOT_RESULTS)
        self._inputs.update(row.get("inputs", {}).items())

    def _with_new_inputs(self, row: Row) -> Row:
        """Files beside the scenario are named relative to it, as it names them, so that both can be moved."""
        if "inputs" not in row:
            return row
        base, new = Path(os.path.abspath(self.grid.folder)), {}
        for full, mark in row["inputs"].items():
            name = str(Path(full).relative_to(base)) if Path(full).is_relative_to(base) else full
            if (name, mark) not in self._inputs:
                self.folder.protect([full])
                new[name] = mark
        return {key: value for key, value in row.items() if key != "inputs"} | ({"inputs": new} if new else {})

    def add(self, rows: list[Row]) -> None:
        try:
            with self.path.open("ab") as file:
                for row in map(self._with_new_inputs, rows):
                    offset = file.tell()
                    file.write(json.dumps(row).encode() + b"\n")
                    self._note(row, offset)
        except OSError as error:
            raise InputError("--out", f"cannot write in {self.folder.path}: {error.strerror}.") from None

    @property
    def header(self) -> list[str]:
        return [*self.grid.axes, "status", *self.columns, "message"]

    def rows(self) -> Iterator[Row]:
        """The finished points in the grid's order, with the values that were varied."""
        with self.path.open("rb") as file:
            for index in np.flatnonzero(self.offsets):
                file.seek(self.offsets[index])
                point = {
                    key: json.dumps(v) if isinstance(v, list | dict) else v
                    for key, v in self.grid.point(int(index)).items()
                }
                yield json.loads(file.readline()) | point

    def csv_lines(self) -> Iterator[bytes]:
        stream, header = io.StringIO(), self.header
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(cell, header))
        for row in self.rows():
            writer.writerow(cell(row.get(name)) for name in header)
            yield stream.getvalue().encode(errors="replace")
            stream.seek(0)
            stream.truncate()
        yield stream.getvalue().encode(errors="replace")
