"""Tables with a column for each date, turned so that each date is a row."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import InputError, shown, unknown
from .columns import GAP, Columns, header_of, heading
from .dates import looks_like_time, read_date
from .labels import plain
from .tables import Grid

_FEWEST = 3  # dates in a header, to take it for a series without being told


def naming_column(grid: Grid, time: Sequence[str], columns: Sequence[str]) -> str | None:
    """If there is no column of times but the header holds dates: the column in which the wanted names stand."""
    header = header_of(grid, time)
    cells = grid.rows[header]
    if set(map(plain, time)) & set(map(heading, cells)) and set(map(plain, columns)) & set(map(heading, cells)):
        return None
    header = header_of(grid, ())
    cells = grid.rows[header]
    others = [k for k, cell in enumerate(cells) if not read_date(_time(cell))]
    if len(cells) - len(others) < _FEWEST:
        return None
    wanted, body = set(map(plain, columns)), grid.rows[header + 1 :]
    holding = [k for k in others if wanted & {plain(row[k]) for row in body}]
    if len(holding) != 1:
        known = ", ".join(str(cells[k]) for k in holding or others)
        reason = f"the dates run across, so say which column names the rows, and observe names in it. Known: {known}."
        raise InputError("data.series", f"{grid.path.name}: {reason}")
    return str(cells[holding[0]])


def turned(grid: Grid, series: str, time: str, columns: Sequence[str], where: Mapping[str, Any], add: bool) -> Grid:
    """A table of the column `time` and the `columns`: the rows that have these names under `series`."""
    keys = {series: "data.series"} | {name: f"data.where.{name}" for name in where}
    table = Columns(grid, keys, header_of(grid, filter(None, keys)))
    cells = [_time(cell) for cell in grid.rows[table.header]]
    places = [k for k, cell in enumerate(cells) if k not in table.place.values() and looks_like_time(cell)]
    places = places or [
        k for k in range(len(cells)) if k not in table.place.values() and grid.is_number(table.header, k)
    ]
    if not places:
        raise InputError("data.series", grid.fault("found no dates or times in the header.", table.header).reason)
    rows = [[time], *([cells[k]] for k in places)]
    for name in columns:
        chosen = _rows_of(table, series, name, where, add)
        rows[0].append(name)
        for row, k in zip(rows[1:], places, strict=True):
            missing = any(GAP.fullmatch(str(grid.rows[each][k])) for each in chosen)
            row.append("" if missing else sum(grid.number(each, k, str(cells[k])) for each in chosen))
    lines = [table.place[series] + 1, *(k + 1 for k in places)]
    return dataclasses.replace(grid, rows=rows, lines=lines, notes=tuple(table.notes), turned=True)


def _rows_of(table: Columns, series: str, name: str, where: Mapping[str, Any], add: bool) -> list[int]:
    grid, key = table.grid, f"data.observe.{name}"
    body = list(range(table.header + 1, len(grid.rows)))
    if not (rows := table.matching(body, series, name)):
        raise unknown(key, f"name in '{series}':", name, (str(table.cell(row, series)) for row in body))
    for column, wanted in where.items():
        # A country that is not divided has no province to choose.
        if len(rows) > 1 or table.cell(rows[0], column) != "":
            labels = [str(table.cell(row, column)) for row in rows]
            if not (rows := table.matching(rows, column, wanted)):
                raise unknown(table.keys[column], f"value for {name}:", wanted, labels)
    if len(rows) > 1 and not add:
        hint = table.how_to_choose(rows[0], rows[1])
        reason = f"{len(rows)} rows are called {shown(name)}.{hint} With data.add_rows = true they are added up."
        raise InputError(key, f"{grid.path.name}: {reason}")
    return rows


def _time(cell: Any) -> Any:
    """R writes the heading 1/22/20 as X1.22.20."""
    return re.sub(r"^X(?=\d+\.\d+\.\d+$)", "", cell) if isinstance(cell, str) else cell
