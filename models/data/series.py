"""Time series from a table: the rows that are wanted, their times and their numbers."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, choice, counted, listed, shown, table
from . import wide
from .clock import Clock, Edge
from .columns import Columns
from .dates import looks_like_time
from .tables import read_grid
from .times import Hints, read_times

if TYPE_CHECKING:
    from pandas import DataFrame

    from ..accepted import Moment

DAYS = {"days": 1.0, "weeks": 7.0, "years": 365.25, "hours": 1 / 24}
_SUMMARY = re.compile(r"(?i)(grand )?(totale?s?|sum(me)?|gesamt|insgesamt|all|mean|average):?")


def read_series(
    file: str | os.PathLike[str],
    time: str | Sequence[str] | None,
    columns: Sequence[str],
    *,
    where: Mapping[str, object] | None = None,
    origin: Moment | None = None,
    since: Moment | None = None,
    until: Moment | None = None,
    unit: str = "days",
    dates: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    year: int | None = None,
    weeks: str | None = None,
    series: str | None = None,
    add_rows: bool = False,
) -> DataFrame:
    """Columns of a table as a pandas DataFrame, in order of its index, the time since `origin`. A gap is NaN.

    Args:
        file: A CSV, TSV or xlsx file.
        time: The column of times, or a list: year and week, year and month, or year, month and day.
        columns: The columns to read.
        where: The value that each named column must have in a row that is kept.
        origin: The date or number that is time 0.
        since: The first time to keep. A week or month counts from its first day.
        until: The last time to keep.
        unit: Of the index, for dates: "days", "weeks", "years" or "hours".
        dates: "day-first", "month-first", "year-week", "year-month" or "numbers", if the file leaves that open.
        decimal: "." or ",", likewise.
        sheet: Of a workbook.
        year: The year of the first row, for dates that have none.
        weeks: The calendar of numbered weeks: "iso", or the CDC's "mmwr".
        series: Where the dates are the columns, the column that names the rows. `columns` are then names in it,
            and `time` may be None.
        add_rows: Whether rows for one time, such as a country's provinces, are added up.

    Returns:
        The frame. Its `attrs` hold the `origin`, and `warnings` about whatever was passed over or inferred.

    Raises:
        InputError: If the file cannot be read, a column is missing, its times are unclear, or no row is left.
    """
    import pandas as pd

    columns = [columns] if isinstance(columns, str) else listed("data.observe", columns)
    where, names = table("data.where", where or {}), _time_columns(time, series)
    days, hints = DAYS[choice("data.unit", "unit", unit, DAYS)], Hints(dates, weeks, year, origin)
    if not isinstance(add_rows, bool):
        raise InputError("data.add_rows", f"expected true or false, got {shown(add_rows)}.")
    grid = read_grid("data.file", Path(file), sheet, decimal, str(series or names[0]))
    if (series := wide.naming_column(grid, names, columns) if series is None else str(series)) is not None:
        grid, names, where = wide.turned(grid, series, names[0], columns, where, add_rows), names[:1], {}
    keys = dict.fromkeys(names, "data.time") | {name: f"data.observe.{name}" for name in columns}
    reader = Columns(grid, keys | {name: f"data.where.{name}" for name in where})
    body = _body(reader, names[0], columns)
    rows = reader.select(body, where)
    clock = Clock(read_times(reader, names, body, rows, hints), hints)
    kept, zero = _window(pd.Series(clock.numbers, index=rows), clock, since, until, origin, reader.notes)
    frame = pd.DataFrame({name: reader.numbers(name, kept.index.tolist()) for name in columns}, index=kept.index)
    frame = frame.drop(_repeats(reader, kept, clock, add_rows))
    frame.index = pd.Index((kept[frame.index].to_numpy() - zero) / (days if clock.dated else 1), name="t")
    if add_rows:
        frame = frame.groupby("t").sum().mask(frame.isna().groupby("t").any())
        if (sizes := kept.value_counts()).nunique() > 1:
            reader.notes.append(f"The sums are of {sizes.min()} to {sizes.max()} rows, so some may lack a part.")
    frame.attrs = {"origin": clock.written(zero), "warnings": reader.notes}
    return frame


def _time_columns(time: Any, series: Any) -> list[str]:
    if time is None and series is None:
        raise InputError("data.time", "missing: name the column of times, or set data.series if they run across.")
    names = [str(name) for name in time] if isinstance(time, list | tuple) else ["time" if time is None else str(time)]
    if not 1 <= len(set(names)) == len(names) <= 3:
        reason = "expected one column, or those of year and week, year and month, or year, month and day"
        raise InputError("data.time", f"{reason}; got {shown(time)}.")
    return names


def _body(reader: Columns, time: str, columns: Sequence[str]) -> list[int]:
    """The rows of data. Notes, units, totals and repeats of the header are passed over, with a warning."""
    grid, rows, passed = reader.grid, list[int](), list[int]()
    beyond = range(max(k for k, name in enumerate(reader.names) if name) + 1, len(reader.names))
    below = range(reader.header + 1, len(grid.rows))
    examples = {reader.cell(row, time): row for row in below}
    timed = {cell: reader.is_number(row, time) or looks_like_time(cell) for cell, row in examples.items()}
    for row in below:
        cell = reader.cell(row, time)
        label = cell if cell != "" else next(other for other in grid.rows[row] if other != "")
        wanted = timed[cell] or (any(reader.is_number(row, n) for n in columns) and not _SUMMARY.fullmatch(str(label)))
        (rows if wanted else passed).append(row)
        if timed[cell] and grid.delimiter and any(grid.is_number(row, place) for place in beyond):
            raise grid.fault("more cells than the header names; is there a comma in a number, or a name missing?", row)
    if not rows:
        raise grid.fault("found no rows of data under the header.", reader.header)
    if passed:
        lines = ", ".join(f"{grid.lines[r]} ({shown(next(c for c in grid.rows[r] if c != ''))})" for r in passed[:3])
        reader.notes.append(
            f"In {grid.path.name}, {counted(len(passed), 'line is', 'lines are')} not data and so passed over: {lines}."
        )
    return rows


def _window(stamps: Any, clock: Clock, since: Any, until: Any, origin: Any, notes: list[str]) -> tuple[Any, float]:
    """The stamps of the rows that are kept, in order, and the stamp of time 0."""
    first = -math.inf if since is None else clock.read("data.since", since, Edge.START)
    last = math.inf if until is None else clock.read("data.until", until, Edge.END)
    if (kept := stamps[stamps.between(first, last)]).empty:
        extent = f"{clock.written(stamps.min())} to {clock.written(stamps.max())}"
        raise InputError("data.since", f"no rows lie between since and until; the file runs from {extent}.")
    if origin is None:
        zero = kept.min() if clock.dated else 0.0
        if not clock.dated and kept.min() > 5 * (kept.max() - kept.min()):
            notes.append("The model starts at time 0, long before the first row; set data.origin to move it.")
    else:
        zero = clock.read("data.origin", origin, Edge.LAST_DAY)
        if kept.between(clock.read("data.origin", origin, Edge.START), zero, "left").any():
            notes.append(f"The origin {origin} stands for its last day, {clock.written(zero)}.")
    if (kept < zero).all():
        raise InputError("data.origin", f"every row lies before it; the last is at {clock.written(kept.max())}.")
    if early := int((kept < zero).sum()):
        notes.append(f"{counted(early, 'row is', 'rows are')} before the origin and so left out.")
    return kept[kept >= zero].sort_values(kind="stable"), zero


def _repeats(reader: Columns, stamps: Any, clock: Clock, add_rows: bool) -> list[int]:
    """Rows that only repeat another. Different rows for one time are refused, unless they are to be added."""
    grid, first, seen, again = reader.grid, dict[float, int](), set[tuple[Any, ...]](), []
    for row, stamp in stamps[stamps.duplicated(keep=False)].items():
        if (cells := (stamp, *grid.rows[row])) in seen:
            again.append(row)
        elif (other := first.setdefault(stamp, row)) != row and not add_rows:
            both = f"{'columns' if grid.turned else 'lines'} {grid.lines[other]} and {grid.lines[row]}"
            hint = reader.how_to_choose(other, row)
            hint += " With data.add_rows = true they are added up." * bool(hint)
            raise InputError("data.time", f"{grid.path.name}: {both} are both for {clock.written(stamp)}.{hint}")
        seen.add(cells)
    if again:
        rows = counted(len(again), "row repeats another and counts", "rows repeat another and count")
        reader.notes.append(f"{rows} once, as {grid.position(again[0])} does.")
    return again
