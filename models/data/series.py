"""Time series from a table's cells: the header, the rows that are wanted, their times and their numbers."""

from __future__ import annotations

import datetime as dt
import math
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, choice, listed, number, shown, table, unknown
from .dates import ORDERS, read_date
from .tables import Grid, read_grid

DAYS = {"days": 1.0, "weeks": 7.0, "years": 365.25, "hours": 1 / 24}
_GAP = re.compile(r"(?i)|nan|#?n[/.]?a\.?|null|none|missing|[-–—?.:…]+")
_SUMMARY = re.compile(r"(?i)(grand )?(totale?s?|sum(me)?|gesamt|insgesamt|all|mean|average):?")
_EPOCH = dt.datetime(1899, 12, 30)  # day 0 of a spreadsheet


def read_series(
    file: str | os.PathLike[str],
    time: str,
    columns: Sequence[str],
    *,
    where: Mapping[str, Any] | None = None,
    origin: Any = None,
    since: Any = None,
    until: Any = None,
    unit: str = "days",
    dates: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Any:
    """The `columns` of a CSV, TSV or xlsx file as a pandas DataFrame, in order of its index, the time since `origin`.

    Rows are kept from `since` to `until`, both included, `where` each named column has its value. A gap is NaN.
    `dates` ("day-first" or "month-first") and `decimal` ("." or ",") settle what the file leaves open. The frame's
    `attrs` hold the `origin`, and `warnings` about whatever was passed over.
    """
    import pandas as pd

    columns = [columns] if isinstance(columns, str) else listed("data.observe", columns)
    where = table("data.where", where or {})
    days = DAYS[choice("data.unit", "unit", unit, DAYS)]
    keys = {str(time): "data.time"} | {n: f"data.observe.{n}" for n in columns} | {n: f"data.where.{n}" for n in where}
    reader = _Reader(read_grid("data.file", Path(file), sheet, decimal, str(time)), keys)
    times = reader.times(str(time), reader.body(str(time), columns), dates, origin)
    rows = reader.select(list(times), where)
    clock = _Clock([times[row] for row in rows], dates)
    stamps = pd.Series(clock.numbers, index=rows)
    first, last = clock.read("data.since", since, -math.inf), clock.read("data.until", until, math.inf, end=True)
    zero = clock.read("data.origin", origin, math.nan)
    if (kept := stamps[stamps.between(first, last)]).empty:
        extent = f"{clock.written(stamps.min())} to {clock.written(stamps.max())}"
        raise InputError("data.since", f"no rows lie between since and until; the file runs from {extent}.")
    if math.isnan(zero):
        zero = kept.min() if clock.dated else 0.0
        if not clock.dated and kept.min() > 5 * (kept.max() - kept.min()):
            reader.notes.append("The model starts at time 0, long before the first row; set data.origin to move it.")
    if (kept < zero).all():
        raise InputError("data.origin", f"every row lies before it; the last is at {clock.written(kept.max())}.")
    if early := int((kept < zero).sum()):
        reader.notes.append(f"{early} row(s) before the origin are left out.")
    kept = kept[kept >= zero].sort_values(kind="stable")
    frame = pd.DataFrame({name: reader.numbers(name, kept.index.tolist()) for name in columns}, index=kept.index)
    frame = frame.drop(reader.repeats(kept, clock))
    frame.index = pd.Index((kept[frame.index].to_numpy() - zero) / (days if clock.dated else 1), name="t")
    frame.attrs = {"origin": clock.written(zero), "warnings": reader.notes}
    return frame


def _plain(cell: Any) -> str:
    """A name or label without the differences of case, spacing and Unicode form."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    text = re.sub("[\u200b-\u200d\ufeff]", "", unicodedata.normalize("NFKC", text)).replace("–", "-")
    return " ".join(text.casefold().replace("_", " ").split())


class _Reader:
    """Finds the header, in which each of the names in `keys` must stand once."""

    def __init__(self, grid: Grid, keys: Mapping[str, str]) -> None:
        self.grid, self.keys, self.notes = grid, keys, list[str]()
        wanted = set(map(_plain, keys))

        def likeness(row: int) -> tuple[int, int]:
            cells = [_plain(cell).lstrip("# ") for cell in grid.rows[row] if cell != ""]
            return len(wanted.intersection(cells)), len(cells)

        top = range(min(len(grid.rows), 200))
        self.header = max(top, key=likeness)
        self.names = [str(cell) for cell in grid.rows[self.header]]
        self.place = {name: self._find(name) for name in keys}

    def _find(self, name: str) -> int:
        places = [k for k, found in enumerate(self.names) if found == name]
        places = places or [k for k, found in enumerate(self.names) if _plain(found).lstrip("# ") == _plain(name)]
        if not places:
            error = unknown(self.keys[name], "column", name, filter(None, self.names))
            hint = "" if self.grid.delimiter else " If the table is on another sheet, set data.sheet."
            raise InputError(error.key, f"{self.grid.path.name}: {error.reason}{hint}")
        if len(places) > 1:
            raise self.fault(name, self.header, f"{len(places)} columns have this name; rename all but one.")
        return places[0]

    def fault(self, name: str, row: int, reason: str) -> InputError:
        return InputError(
            self.keys[name], f"{self.grid.path.name}, line {self.grid.lines[row]}, column '{name}': {reason}"
        )

    def cell(self, row: int, name: str) -> Any:
        return self.grid.rows[row][self.place[name]]

    def body(self, time: str, columns: Sequence[str]) -> list[int]:
        """The rows of data. Notes, units, totals and repeats of the header are passed over, with a warning."""
        grid, rows, passed = self.grid, list[int](), list[int]()
        beyond = range(max(k for k, name in enumerate(self.names) if name) + 1, len(self.names))
        for row in range(self.header + 1, len(grid.rows)):
            cell = self.cell(row, time)
            timed = grid.is_number(row, self.place[time]) or read_date(cell)
            numbered = any(grid.is_number(row, self.place[name]) for name in columns)
            label = cell if cell != "" else next(other for other in grid.rows[row] if other != "")
            (rows if timed or (numbered and not _SUMMARY.fullmatch(str(label))) else passed).append(row)
            if timed and grid.delimiter and any(grid.is_number(row, place) for place in beyond):
                raise grid.fault(
                    "more cells than the header names; is there a comma in a number, or a name missing?", row
                )
        if not rows:
            raise grid.fault("found no rows of data under the header.", self.header)
        if passed:
            lines = ", ".join(
                f"{grid.lines[r]} ({shown(next(c for c in grid.rows[r] if c != ''))})" for r in passed[:3]
            )
            self.notes.append(f"{len(passed)} line(s) of {grid.path.name} are not data and are passed over: {lines}.")
        return rows

    def times(self, name: str, rows: list[int], order: str | None, origin: Any) -> dict[int, Any]:
        """Each row's time: all numbers, or all moments."""
        orders = set(ORDERS) if order is None else {choice("data.dates", "order", order, ORDERS)}
        known = {cell: read_date(cell) for cell in {self.cell(row, name) for row in rows}}
        if not known[self.cell(rows[0], name)] and self.grid.is_number(rows[0], self.place[name]):
            numbers = {row: self.number(row, name) for row in rows}
            if not ((origin is None or read_date(origin)) and all(20_000 < n < 60_000 for n in numbers.values())):
                return numbers
            self.notes.append(f"The numbers in '{name}' are read as a spreadsheet's dates, counted from 1899-12-30.")
            return {row: _EPOCH + dt.timedelta(value) for row, value in numbers.items()}
        for row in rows:
            cell = self.cell(row, name)
            if not known[cell]:
                found = shown(cell) if cell != "" else "an empty cell"
                raise self.fault(name, row, f"expected a date such as 2020-03-01 or 2020-W10, found {found}.")
            if not orders & known[cell].keys():
                raise self.fault(
                    name, row, f"{shown(cell)} is not {orders.pop()}, as the other dates or data.dates are."
                )
            orders &= known[cell].keys()
        for row in rows if len(orders) > 1 else ():
            if len(set(known[cell := self.cell(row, name)].values())) > 1:
                remedy = 'set data.dates to "day-first" or "month-first"'
                raise self.fault(name, row, f"{shown(cell)} could have the day or the month first; {remedy}.")
        if re.fullmatch(r"\d{4}-\d\d", str(self.cell(rows[0], name))):
            self.notes.append(f"'{name}' is read as months; weeks must be written as 2020-W10.")
        if re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d\b", str(cell := self.cell(rows[0], name))):
            self.notes.append(f"The year has two digits: {shown(cell)} is read as {known[cell][min(orders)]:%Y-%m-%d}.")
        return {row: known[self.cell(row, name)][min(orders)] for row in rows}

    def select(self, rows: list[int], where: Mapping[str, Any]) -> list[int]:
        for name, wanted in where.items():
            if not isinstance(wanted, str | int | float):
                raise InputError(self.keys[name], f"expected text or a number, got {shown(wanted)}.")
            labels = {row: self.cell(row, name) for row in rows}
            rows = [row for row, label in labels.items() if label == wanted]
            others = [row for row, label in labels.items() if label != wanted and self._alike(row, name, wanted)]
            if rows and others:
                self.notes.append(f"In '{name}', {shown(labels[others[0]])} is taken to be {shown(wanted)}.")
            if not (rows := sorted(rows + others)):
                raise unknown(self.keys[name], "value", wanted, map(str, labels.values()))
            if wanted != "" and (empty := sum(label == "" for label in labels.values())):
                self.notes.append(f"{empty} row(s) with nothing in '{name}' are left out.")
        return rows

    def _alike(self, row: int, name: str, wanted: Any) -> bool:
        if not isinstance(wanted, str) and self.grid.is_number(row, self.place[name]):
            return self.number(row, name) == wanted
        return _plain(self.cell(row, name)) == _plain(wanted)

    def number(self, row: int, name: str) -> float:
        try:
            return self.grid.number(row, self.place[name], name)
        except InputError as error:
            raise InputError(self.keys[name], error.reason) from None

    def numbers(self, name: str, rows: list[int]) -> Any:
        cells = [self.cell(row, name) for row in rows]
        values = np.array(
            [np.nan if _GAP.fullmatch(str(c)) else self.number(r, name) for r, c in zip(rows, cells, strict=True)]
        )
        # Whole hundreds beside 1.234, and no other decimals: the point may well part thousands.
        broken = np.flatnonzero(values % 1 > 0)
        if len(broken) and not self.grid.decimal and (values[values % 1 == 0] > 10 * values[broken].min()).any():
            texts = [cells[k] for k in broken]
            if all(isinstance(text, str) and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text) for text in texts):
                reason = f'{shown(texts[0])} could be in thousands; set data.decimal to "." or ",".'
                raise self.fault(name, rows[broken[0]], reason)
        if gaps := int(np.isnan(values).sum()):
            line = self.grid.lines[rows[int(np.argmax(np.isnan(values)))]]
            self.notes.append(f"'{name}' has {gaps} gap(s), the first on line {line}.")
        return values

    def repeats(self, stamps: Any, clock: _Clock) -> list[int]:
        """Rows that only repeat another. Different rows for one time are refused."""
        grid, first, again = self.grid, dict[float, int](), []
        for row, stamp in stamps[stamps.duplicated(keep=False)].items():
            if (other := first.setdefault(stamp, row)) == row:
                continue
            if differ := [k for k, cell in enumerate(grid.rows[row]) if cell != grid.rows[other][k]]:
                apart = [k for k in differ if self.names[k] and k not in self.place.values()]
                apart.sort(key=lambda k: grid.is_number(row, k))
                hint = (
                    f" Choose with [data.where], as in {self.names[apart[0]]} = {shown(grid.rows[other][apart[0]])}."
                    if apart
                    else ""
                )
                lines = f"lines {grid.lines[other]} and {grid.lines[row]}"
                raise InputError("data.time", f"{grid.path.name}: {lines} are both for {clock.written(stamp)}.{hint}")
            again.append(row)
        if again:
            self.notes.append(
                f"{len(again)} row(s) repeat another and count once, as line {grid.lines[again[0]]} does."
            )
        return again


class _Clock:
    """Times as `numbers`; moments are in days. With at most one moment on each day, the time of day is dropped."""

    def __init__(self, times: list[Any], order: str | None) -> None:
        self.dated, self.order = isinstance(times[0], dt.datetime), order
        self.daily = self.dated and len({moment.date() for moment in times}) == len(set(times))
        self.zone = times[0].tzinfo if self.dated else None
        self.numbers = [self._days(moment) for moment in times] if self.dated else times

    def _days(self, moment: dt.datetime) -> float:
        if self.daily:
            return float((moment.date() - _EPOCH.date()).days)
        if moment.tzinfo and self.zone:
            moment = moment.astimezone(self.zone)
        return (moment.replace(tzinfo=None) - _EPOCH) / dt.timedelta(1)

    def read(self, key: str, value: Any, default: float, end: bool = False) -> float:
        """A scenario's time. As an `end`, a date lasts until midnight."""
        if value is None:
            return default
        found = read_date(value)
        if not self.dated:
            if found and not isinstance(value, int):
                raise InputError(key, f"the time column holds numbers, so give a number and not the date {value}.")
            return number(key, value)
        moments = {moment for order, moment in found.items() if self.order in (None, order)}
        if len(moments) != 1:
            raise InputError(key, f"expected a date such as 2020-03-01 or 2020-W10, got {shown(value)}.")
        days = self._days(moments.pop())
        return days + (1 - 1e-9) * (end and ":" not in str(value))

    def written(self, days: float) -> Any:
        if not self.dated:
            return float(days)
        moment = _EPOCH + dt.timedelta(seconds=round(days * 86400))
        return moment.isoformat() if days % 1 else moment.date().isoformat()
