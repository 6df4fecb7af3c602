"""A sweep's finished rows on disk, a line each as they come, so that nothing is lost and memory stays flat."""

from __future__ import annotations

import csv
import hashlib
import io
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..models.errors import InputError
from ..output.files import cell, write_all
from ..record import plain
from .grid import Grid, Row

NAME = "sweep.jsonl"


def fingerprint(grid: Grid) -> str:
    """Of all that the rows depend on: the scenario, the files that it names, the grid, and epiopt's version."""
    digest = hashlib.sha256(json.dumps(plain([__version__, grid.content, grid.axes])).encode())
    named = [
        value
        for section in ("model", "data")
        if isinstance(grid.content.get(section), dict)
        for value in grid.content[section].values()
    ]
    for value in named + [value for values in grid.axes.values() for value in values]:
        if isinstance(value, str) and os.path.isfile(grid.folder / value):
            with (grid.folder / value).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def heading(folder: Path) -> dict[str, Any]:
    """The first line of the journal in a folder; empty if there is none."""
    try:
        with (folder / NAME).open("rb") as file:
            return dict(json.loads(file.readline()))
    except (OSError, ValueError, TypeError):
        return {}


class Journal:
    def __init__(self, grid: Grid, folder: Path, resume: bool) -> None:
        self.grid, self.folder, self.path = grid, folder, folder / NAME
        self.offsets = np.zeros(grid.size, np.int64)  # of each point's line; 0 until it has one
        self.counts: dict[str, int] = {}
        self.columns: dict[str, None] = {}
        if not resume:
            first = {
                "format": 1,
                "fingerprint": fingerprint(grid),
                "points": grid.size,
                "scenario": plain(grid.content),
            }
            write_all(folder, {NAME: json.dumps(first) + "\n"}, True)
        with self.path.open("rb+") as file:
            end = len(file.readline())
            for line in iter(file.readline, b""):
                try:
                    row = json.loads(line) if line.endswith(b"\n") else None
                except ValueError:
                    row = None
                if row is None:  # The last run was killed while it wrote this line.
                    break
                if not row.get("retry"):
                    self._note(row, end)
                end += len(line)
            file.truncate(end)

    def _note(self, row: Row, offset: int) -> None:
        self.offsets[row["point"]] = offset
        self.counts[row["status"]] = self.counts.get(row["status"], 0) + 1
        self.columns |= dict.fromkeys(key for key in row if key not in ("point", "status", "message", "retry"))

    def add(self, rows: list[Row]) -> None:
        try:
            with self.path.open("ab") as file:
                for row in rows:
                    offset = file.tell()
                    file.write(json.dumps(row).encode() + b"\n")
                    self._note(row, offset)
        except OSError as error:
            raise InputError("--out", f"cannot write in {self.folder}: {error.strerror}.") from None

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
