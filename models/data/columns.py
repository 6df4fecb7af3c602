"""A table's columns by the names in its header: their cells and numbers, and the rows that hold a value."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..compiled import Array
from ..errors import InputError, counted, shown, unknown
from .labels import plain
from .tables import Grid
from .workbooks import TOP

GAP = re.compile(r"(?i)|nan|#?n[/.]?a\.?|null|none|missing|x|[-–—?.:…]+")


def heading(cell: Any) -> str:
    """A header's cell as names are compared. The header may be marked as a comment."""
    return plain(cell).lstrip("# ")


def header_of(grid: Grid, names: Iterable[str]) -> int:
    """The row with most of these names, and among those the fullest."""
    wanted = set(map(plain, names))

    def likeness(row: int) -> tuple[int, int]:
        cells = [heading(cell) for cell in grid.rows[row] if cell != ""]
        return len(wanted.intersection(cells)), len(cells)

    return max(range(min(len(grid.rows), TOP)), key=likeness)


class Columns:
    """`keys` gives the scenario's key for each name that must stand once in the header. `notes` gathers warnings."""

    def __init__(self, grid: Grid, keys: Mapping[str, str], header: int | None = None) -> None:
        self.grid, self.keys, self.notes = grid, dict(keys), list(grid.notes)
        self.header = header_of(grid, keys) if header is None else header
        self.names = [str(cell) for cell in grid.rows[self.header]]
        self.place = {name: self._find(name) for name in keys}

    def _find(self, name: str) -> int:
        places = [k for k, found in enumerate(self.names) if found == name]
        places = places or [k for k, found in enumerate(self.names) if heading(found) == plain(name)]
        if not places:
            error = unknown(self.keys[name], "column", name, filter(None, self.names))
            hint = f" If the table is on another sheet, set {self.grid.option('sheet')}." * bool(self.grid.sheet)
            raise InputError(error.key, f"{self.grid.path.name}: {error.reason}{hint}")
        if len(places) > 1:
            raise self.fault(name, self.header, f"{len(places)} columns have this name; rename all but one.")
        return places[0]

    def search(self, pattern: re.Pattern[str], key: str) -> str | None:
        """The one column whose name fits a pattern. It is then known by that name, and faults in it by `key`."""
        places = [k for k, name in enumerate(self.names) if pattern.fullmatch(heading(name))]
        if len(places) != 1:
            return None
        name = self.names[places[0]]
        self.place.setdefault(name, places[0])
        self.keys.setdefault(name, key)
        return name

    def fault(self, name: str, row: int, reason: str) -> InputError:
        return InputError(self.keys[name], self.grid.fault(reason, row, name).reason)

    def cell(self, row: int, name: str) -> Any:
        return self.grid.rows[row][self.place[name]]

    def is_number(self, row: int, name: str) -> bool:
        return self.grid.is_number(row, self.place[name])

    def select(self, rows: list[int], where: Mapping[str, Any]) -> list[int]:
        """Those of the rows in which each named column has its value."""
        for name, wanted in where.items():
            labels = {row: self.cell(row, name) for row in rows}
            if not (rows := self.matching(rows, name, wanted)):
                raise unknown(self.keys[name], "value", wanted, map(str, labels.values()))
            others = [labels[row] for row in rows if labels[row] != wanted]
            if 0 < len(others) < len(rows):
                self.notes.append(f"In '{name}', {shown(others[0])} is taken to be {shown(wanted)}.")
            if wanted != "" and (empty := sum(label == "" for label in labels.values())):
                self.notes.append(f"{counted(empty, 'row is', 'rows are')} left out, with nothing in '{name}'.")
        return rows

    def matching(self, rows: list[int], name: str, wanted: Any) -> list[int]:
        if not isinstance(wanted, str | int | float):
            raise InputError(self.keys[name], f"expected text or a number, got {shown(wanted)}.")

        def alike(row: int) -> bool:
            if not isinstance(wanted, str) and self.is_number(row, name):
                return self.number(row, name) == wanted
            return plain(self.cell(row, name)) == plain(wanted)

        verdicts = {cell: alike(row) for cell, row in {self.cell(row, name): row for row in rows}.items()}
        return [row for row in rows if verdicts[self.cell(row, name)]]

    def number(self, row: int, name: str) -> float:
        try:
            return self.grid.number(row, self.place[name], name)
        except InputError as error:
            raise InputError(self.keys[name], error.reason) from None

    def numbers(self, name: str, rows: list[int]) -> Array:
        """A gap is NaN."""
        cells = [self.cell(row, name) for row in rows]
        values = np.array(
            [np.nan if GAP.fullmatch(str(c)) else self.number(r, name) for r, c in zip(rows, cells, strict=True)]
        )
        # Whole hundreds beside 1.234, and no other decimals: the point may well part thousands.
        broken = np.flatnonzero(values % 1 > 0)
        if len(broken) and not self.grid.decimal and (values[values % 1 == 0] > 10 * values[broken].min()).any():
            texts = [cells[k] for k in broken]
            if all(isinstance(text, str) and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text) for text in texts):
                reason = f'{shown(texts[0])} could be in thousands; set {self.grid.option("decimal")} to "." or ",".'
                raise self.fault(name, rows[broken[0]], reason)
        if gaps := int(np.isnan(values).sum()):
            first = self.grid.position(rows[int(np.argmax(np.isnan(values)))])
            self.notes.append(f"'{name}' has {counted(gaps, 'gap')}, the first on {first}.")
        return values

    def how_to_choose(self, row: int, other: int) -> str:
        """A hint at the column, not one of those that are read, that tells two rows apart."""
        grid = self.grid
        apart = [k for k, cell in enumerate(grid.rows[row]) if cell != grid.rows[other][k]]
        apart = [k for k in apart if self.names[k] and k not in self.place.values()]
        if not apart:
            return ""
        k = min(apart, key=lambda k: grid.is_number(row, k))
        return f" Choose with [{grid.option('where')}], as in {self.names[k]} = {shown(grid.rows[row][k])}."
