"""What a table's time columns mean. Each column is read as a whole, since one cell seldom shows its form."""

from __future__ import annotations

import datetime as dt
import enum
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import choice, count, counted, shown
from .columns import Columns, heading
from .dates import EPOCH, ORDERS, is_serial, month_end, month_of, read_code, read_date, read_day, read_week
from .weeks import Weeks

_YEAR = re.compile(r"(iso|mmwr|epi|calendar|melde)? ?(year|yr|jahr|année|annee|anno|año|ano)")
_MONTH = re.compile(r"month|monat|mois|mese|\bmes\b|yyyymm")
_WEEK = re.compile(r"week|woche|semaine|settimana|semana|\b[kc]w\b|\bwk\b|yyyyww")
_DAY = re.compile(r"day|tag|jour|giorno|d[ií]a")
_DATE = re.compile(r"date|datum|fecha")
_CDC = re.compile(r"mmwr|epi ?week|region type|ilitotal")  # in the headers of tables that count as the CDC does


class Form(enum.StrEnum):
    """The values of `dates` besides the `ORDERS`."""

    WEEK = "year-week"
    MONTH = "year-month"
    NUMBER = "numbers"


@dataclass(frozen=True)
class Hints:
    """What the user has said of the times."""

    dates: str | None
    weeks: str | None
    year: int | None
    origin: Any

    def __post_init__(self) -> None:
        if self.dates is not None:
            choice("data.dates", "form", self.dates, [*ORDERS, *Form])
        if self.weeks is not None:
            choice("data.weeks", "calendar", self.weeks, Weeks)
        if self.year is not None:
            vars(self)["year"] = count("data.year", self.year, 1000, 9000)

    @property
    def orders(self) -> set[str]:
        return {self.dates} if self.dates in ORDERS else set(ORDERS)


@dataclass(frozen=True)
class Times:
    """Each row's time: all numbers, or all moments. `code` is what 2020-12 means in a table of such codes."""

    values: list[Any]
    code: Form | None = None
    weeks: Weeks = Weeks.ISO


def read_times(table: Columns, names: Sequence[str], body: list[int], rows: list[int], hints: Hints) -> Times:
    """The times of the `rows`, from the columns of these `names`. The whole `body` may show how they are written."""
    if len(names) > 1:
        return _spread(table, names, rows, hints)
    (name,) = names
    if hints.dates == Form.NUMBER:
        return Times([table.number(row, name) for row in rows])
    if form := _coded_form(table, name, body, hints):
        return _coded(table, name, body, rows, form, hints)
    if _is_without_year(table, name, rows, hints):
        return Times(_without_year(table, name, rows, hints))
    first = table.cell(rows[0], name)
    # Among dates as text, a spreadsheet's numbers for days are dates too.
    dated = read_date(first) or (is_serial(first) and any(map(read_date, _cells(table, name, body))))
    if table.is_number(rows[0], name) and not dated:
        return _numbered(table, name, rows, hints)
    moments = _dated(table, name, body, hints)
    return Times([moments[row] for row in rows])


def _cells(table: Columns, name: str, rows: list[int]) -> list[Any]:
    """The distinct cells, in the file's order."""
    return list(dict.fromkeys(table.cell(row, name) for row in rows))


# Codes of a year and a week or month


def _coded_form(table: Columns, name: str, rows: list[int], hints: Hints) -> Form | None:
    """Whether a column holds codes such as 202012 and 2020-12, and of what."""
    if hints.dates in (Form.WEEK, Form.MONTH):
        return None if hints.year and not read_code(table.cell(rows[0], name)) else Form(hints.dates)
    cells = _cells(table, name, rows)
    if all(map(read_week, cells)):
        return Form.WEEK
    # A spreadsheet takes the weeks up to 2020-12 for months, and makes dates of them.
    written = [cell for cell in cells if not (isinstance(cell, dt.date) and cell.day == 1)]
    if not written or not all(map(read_code, written)):
        return None
    codes = sorted(filter(None, map(read_code, written)))
    digits = all(table.is_number(row, name) for row in rows)
    if _period_of(name, hints) is None and any(str(cell)[4:5] == "." for cell in written):
        return None  # 2020.25 is a decimal year, unless the name says otherwise.
    if digits and isinstance(hints.origin, int | float) and codes[0][0] == codes[-1][0]:
        table.notes.append(f"'{name}' is read as plain numbers, as the origin is; if they are codes, set data.dates.")
        return None
    if _WEEK.search(heading(name)):
        return Form.WEEK
    if _MONTH.search(heading(name)):
        return Form.MONTH
    form = Form.WEEK if max(part for _, part in codes) > 12 else Form.MONTH
    if form is Form.MONTH and digits and codes[0][0] == codes[-1][0]:
        remedy = 'set data.dates to "year-week", "year-month" or "numbers"'
        raise table.fault(name, rows[0], f"{shown(cells[0])} could be a week, a month or a plain number; {remedy}.")
    periods = "weeks" if form is Form.WEEK else "months"
    table.notes.append(f"'{name}' is read as {periods}; data.dates can say otherwise.")
    return form


def _coded(table: Columns, name: str, body: list[int], rows: list[int], form: Form, hints: Hints) -> Times:
    known = {}
    for cell in _cells(table, name, body):
        converted = (cell.year, cell.month) if isinstance(cell, dt.date) and cell.day == 1 else None
        known[cell] = converted or read_code(cell) or (read_week(cell) if form is Form.WEEK else None)
    codes = {}
    for row in rows:
        if not (code := known[cell := table.cell(row, name)]):
            raise table.fault(name, row, f"expected a {form} code such as 202012 or 2020-12, found {_found(cell)}.")
        codes[row] = code
    lettered = all(map(read_week, known))
    times = _periods(table, name, codes, form, hints, lettered)
    return Times(times.values, None if lettered else form, times.weeks)


def _periods(
    table: Columns, name: str, codes: Mapping[int, tuple[int, int]], form: Form, hints: Hints, lettered: bool = False
) -> Times:
    """The last day of each row's week or month."""
    weeks = _calendar(table, name, set(codes.values()), hints, lettered) if form is Form.WEEK else Weeks.ISO
    days = []
    for row, (year, part) in codes.items():
        try:
            days.append(dt.datetime.combine((weeks.end if form is Form.WEEK else month_end)(year, part), dt.time()))
        except (ValueError, OverflowError):
            lacks = f"week {part} among {weeks.described}; see data.weeks" if form is Form.WEEK else f"month {part}"
            raise table.fault(name, row, f"{year} has no {lacks}.") from None
    return Times(days, form, weeks)


def _calendar(table: Columns, name: str, codes: set[tuple[int, int]], hints: Hints, lettered: bool) -> Weeks:
    """The calendar that has all these weeks. Failing that, the one that the table's form or header points to, or
    the one that leaves fewer weeks out. Weeks `lettered` as 2020-W10 are ISO's notation."""
    if hints.weeks:
        return Weeks(hints.weeks)

    def rank(weeks: Weeks) -> tuple[int, bool, int]:
        lacking = sum(week > weeks.per_year(year) for year, week in codes)
        skipped = sum(
            week == 52 and weeks.per_year(year) == 53 and (year, 53) not in codes and (year + 1, 1) in codes
            for year, week in codes
        )
        return lacking, pointed not in (None, weeks), skipped

    pointed = Weeks.ISO if lettered or "iso" in heading(name) else None
    pointed = pointed or (Weeks.MMWR if any(_CDC.search(heading(other)) for other in table.names) else None)
    weeks = min(Weeks, key=rank)
    if weeks is Weeks.MMWR:
        table.notes.append(f"The weeks are read as {weeks.described}; data.weeks can say otherwise.")
    return weeks


# A time spread over columns


def _spread(table: Columns, names: Sequence[str], rows: list[int], hints: Hints) -> Times:
    """The year and the week, the year and the month, or the year, month and day. Names may give another order."""

    def rank(name: str) -> int:
        return 0 if _YEAR.fullmatch(heading(name)) else 2 if _DAY.fullmatch(heading(name)) else 1

    def part(row: int, name: str, most: int) -> int:
        cell = table.cell(row, name)
        digits = re.fullmatch(r"(?i)(?:k?w|week) ?(\d\d?)", str(cell))
        value = int(digits[1]) if digits else month_of(str(cell)) or table.number(row, name)
        if value != int(value) or not (1000 if name == year else 1) <= value <= most:
            wanted = "a year of four digits" if name == year else f"a whole number from 1 to {most}"
            raise table.fault(name, row, f"expected {wanted}, found {shown(cell)}.")
        return int(value)

    year, second, *third = sorted(names, key=rank)
    codes = {row: (part(row, year, 9000), part(row, second, 53)) for row in rows}
    if third:
        days = []
        for row, code in codes.items():
            day = part(row, third[0], 31)
            try:
                days.append(dt.datetime(*code, day))
            except ValueError:
                raise table.fault(third[0], row, f"there is no day {day} in month {code[1]} of {code[0]}.") from None
        return Times(days)
    named = any(month_of(str(cell)) for cell in _cells(table, second, rows))
    form = _period_of(second, hints) or (Form.MONTH if named else None)
    if form is None and max(part for _, part in codes.values()) <= 12:
        raise table.fault(
            second, rows[0], 'these could be weeks or months; set data.dates to "year-week" or "year-month".'
        )
    return _periods(table, second, codes, form or Form.WEEK, hints)


def _period_of(name: str, hints: Hints) -> Form | None:
    if hints.dates in (Form.WEEK, Form.MONTH):
        return Form(hints.dates)
    return Form.WEEK if _WEEK.search(heading(name)) else Form.MONTH if _MONTH.search(heading(name)) else None


# Plain numbers, and those that only look so


def _numbered(table: Columns, name: str, rows: list[int], hints: Hints) -> Times:
    numbers = [table.number(row, name) for row in rows]
    if (hints.origin is None or read_date(hints.origin)) and all(map(is_serial, numbers)):
        table.notes.append(f"The numbers in '{name}' are read as a spreadsheet's dates, counted from 1899-12-30.")
        return Times([EPOCH + dt.timedelta(value) for value in numbers])
    form = _period_of(name, hints)
    most = {Form.WEEK: 53, Form.MONTH: 12, None: 31}[form]
    if not (form or _DAY.fullmatch(heading(name))) or not set(numbers) <= set(range(1, most + 1)):
        return Times(numbers)
    # These count within a year or a month. Where they start again, they are no times by themselves.
    above = [table.search(_YEAR, "data.time"), *([] if form else [table.search(_MONTH, "data.time")])]
    if all(above) and _starts_again(table, [*filter(None, above)], rows, numbers):
        names = [*filter(None, above), name]
        table.notes.append(f"'{name}' starts again, so it is read as a date, as with data.time = {names}.")
        return _spread(table, names, rows, hints)
    steps = [later - earlier for earlier, later in itertools.pairwise(numbers)]
    if form and hints.year:
        backwards = sum(0 < step <= most / 2 for step in steps) < sum(0 > step >= -most / 2 for step in steps)
        turns = (-(step > 0) if backwards else step < 0 for step in steps)
        years = itertools.accumulate(turns, initial=hints.year)
        codes = {row: (year, int(part)) for row, year, part in zip(rows, years, numbers, strict=True)}
        return _periods(table, name, codes, form, hints)
    drops = [row for row, step in zip(rows[1:], steps, strict=True) if step < -most / 2]
    rising = all(step > 0 or step < -most / 2 for step in steps)
    if form and drops and rising and len(set(numbers)) == len(numbers):
        remedy = 'set data.year to the year of the first row, or data.dates to "numbers"'
        raise table.fault(name, drops[0], f"the count starts again here, as at a new year; {remedy}.")
    return Times(numbers)


def _starts_again(table: Columns, above: list[str], rows: list[int], numbers: list[float]) -> bool:
    """Whether the numbers of two years, or two months, fail to follow one another as a running count does."""
    spans: dict[tuple[float, ...], list[float]] = {}
    for row, value in zip(rows, numbers, strict=True):
        parts = [table.number(row, n) if table.is_number(row, n) else month_of(str(table.cell(row, n))) for n in above]
        spans.setdefault(tuple(part or 0 for part in parts), []).append(value)
    return any(max(spans[earlier]) >= min(spans[later]) for earlier, later in itertools.pairwise(sorted(spans)))


# Dates without a year


def _is_without_year(table: Columns, name: str, rows: list[int], hints: Hints) -> bool:
    """28.03 may be a decimal. It is a day if anything else points to that: a key, the name, a zero, or the order."""
    cells = _cells(table, name, rows)
    orders = set(ORDERS)
    if not all(orders := orders & read_day(cell).keys() for cell in cells):
        return False
    if hints.year or hints.dates or _DATE.search(heading(name)) or not all(table.is_number(r, name) for r in rows):
        return True
    if any(isinstance(cell, str) and (cell.startswith("0") or cell.endswith(".")) for cell in cells):
        return True
    numbers = list(dict.fromkeys(table.number(row, name) for row in rows))
    runs = (_nearest_year([read_day(cell)[order] for cell in cells]) for order in orders)
    if not _is_monotone(numbers) and any(map(_is_monotone, runs)):
        return True
    table.notes.append(f"'{name}' is read as decimal numbers; if {shown(cells[0])} is a date, set data.year.")
    return False


def _without_year(table: Columns, name: str, rows: list[int], hints: Hints) -> list[dt.datetime]:
    if hints.year is None:
        remedy = "set data.year to the year of the first row" + ', or data.dates to "numbers"' * table.is_number(
            rows[0], name
        )
        raise table.fault(name, rows[0], f"{shown(table.cell(rows[0], name))} is a date without a year; {remedy}.")
    known = {cell: read_day(cell) for cell in _cells(table, name, rows)}
    order = _order(table, name, rows, known, hints)
    days = [known[table.cell(row, name)][order] for row in rows]
    run = _nearest_year(days)
    if not _is_monotone(run) and _is_monotone(days):
        run = [(0, *day) for day in days]
    elif not _is_monotone(run) and any(years for years, _, _ in run):
        raise table.fault(name, rows[0], "dates without a year must come in order to show where the year turns.")
    moments = []
    for row, (years, month, day) in zip(rows, run, strict=True):
        try:
            moments.append(dt.datetime(hints.year + years, month, day))
        except ValueError:
            raise table.fault(name, row, f"{hints.year + years} has no 29 February; see data.year.") from None
    return moments


def _nearest_year(days: list[tuple[int, int]]) -> list[tuple[int, int, int]]:
    """Each month and day after the years since the first, such that it lies within six months of the one before."""
    run: list[tuple[int, int, int]] = []
    for month, day in days:
        years, last, _ = run[-1] if run else (0, month, day)
        run.append((years + (last - month > 6) - (month - last > 6), month, day))
    return run


def _is_monotone(values: list[Any]) -> bool:
    return values in (sorted(values), sorted(values, reverse=True))


# Whole dates


def _dated(table: Columns, name: str, rows: list[int], hints: Hints) -> dict[int, dt.datetime]:
    known = {cell: read_date(cell, serial=True) for cell in _cells(table, name, rows)}
    for row in rows:
        if not known[cell := table.cell(row, name)]:
            raise table.fault(name, row, f"expected a date such as 2020-03-01 or 2020-W10, found {_found(cell)}.")
    order = _order(table, name, rows, known, hints)
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d\b", str(cell := table.cell(rows[0], name))):
        table.notes.append(f"The year has two digits: {shown(cell)} is read as {known[cell][order]:%Y-%m-%d}.")
    moments = {cell: found[order] for cell, found in known.items()}
    moments |= _unswapped(table, name, rows, known, moments)
    return {row: moments[table.cell(row, name)] for row in rows}


def _order(table: Columns, name: str, rows: list[int], known: Mapping[Any, Mapping[str, Any]], hints: Hints) -> str:
    """Whether the day or the month comes first."""
    orders = hints.orders
    for row in rows:
        if not orders & known[cell := table.cell(row, name)].keys():
            raise table.fault(name, row, f"{shown(cell)} is not {orders.pop()}, as the other dates or data.dates are.")
        orders &= known[cell].keys()
    for row in rows if len(orders) > 1 else ():
        if len(set(known[cell := table.cell(row, name)].values())) > 1:
            remedy = 'set data.dates to "day-first" or "month-first"'
            raise table.fault(name, row, f"{shown(cell)} could have the day or the month first; {remedy}.")
    return min(orders)


def _unswapped(
    table: Columns, name: str, rows: list[int], known: Mapping[Any, Mapping[str, Any]], moments: Mapping[Any, Any]
) -> dict[Any, dt.datetime]:
    """The true dates of cells that a spreadsheet converted in the wrong order.

    It converts a day up to the 12th, with day and month swapped, and leaves later days as text. So a column with just
    that mixture is read in both ways, and the way that keeps its rows far closer together is the right one.
    """
    converted = {cell: moments[cell] for cell, found in known.items() if len(found) > 1}
    if len(converted) == len(known) or any(
        moment.day > 12 or len(set(known[cell].values())) > 1 for cell, moment in converted.items()
    ):
        return {}
    swapped = {cell: moment.replace(month=moment.day, day=moment.month) for cell, moment in converted.items()}
    if swapped == converted or all(re.match(r"\d\d?[-/.]", str(cell)) for cell in converted):
        return {}

    def travel(reading: Mapping[Any, dt.datetime]) -> int:
        return sum(abs(a.toordinal() - b.toordinal()) for a, b in itertools.pairwise(reading.values()))

    as_it_is, mended = travel(moments), travel({**moments, **swapped})
    if as_it_is <= mended:
        return {}
    cell = next(cell for cell in swapped if swapped[cell] != converted[cell])
    example = f"{converted[cell]:%Y-%m-%d} for {swapped[cell]:%Y-%m-%d}"
    cause = "mixes dates and text, as when a spreadsheet converts some dates with day and month swapped"
    if _is_monotone([m.toordinal() for m in moments.values()]) and 2 * mended > as_it_is:
        row = next(row for row in rows if table.cell(row, name) == cell)
        raise table.fault(name, row, f"the column {cause} ({example}?); write all its dates in one way.")
    table.notes.append(f"'{name}' {cause} ({example}); {counted(len(swapped), 'date is', 'dates are')} swapped back.")
    return swapped


def _found(cell: Any) -> str:
    return shown(cell) if cell != "" else "an empty cell"
