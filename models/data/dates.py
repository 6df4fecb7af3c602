"""Dates as people write them: ISO dates, weeks and timestamps, month names, and day and month in either order."""

from __future__ import annotations

import calendar
import datetime as dt
import re
import unicodedata
from typing import Any

ORDERS = ("day-first", "month-first")
EPOCH = dt.datetime(1899, 12, 30)  # day 0 of a spreadsheet
_LEAP_YEAR = 2000  # in which every day and month exist

# English, German, French, Italian and Spanish names. Any start of three letters or more will do, if it is unique.
_MONTHS = [
    "january januar janvier gennaio enero",
    "february februar février febbraio febrero",
    "march märz mrz mars marzo",
    "april avril aprile abril",
    "may mai maggio mayo",
    "june juni juin giugno junio",
    "july juli juillet luglio julio",
    "august août agosto",
    "september septembre settembre septiembre",
    "october oktober octobre ottobre octubre",
    "november novembre noviembre",
    "december dezember décembre dicembre diciembre",
]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:(?<=\d)t|,? )(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(am|pm)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_WEEK = re.compile(r"(\d{4})[- /]?k?w ?(\d{1,2})(?:-?([1-7]))?")
_WEEK_FIRST = re.compile(r"(?:k?w|week) ?(\d{1,2})[-/., ]+(\d{4})")
_CODE = re.compile(r"((?:19|20)\d\d)(?:[-/_ ](\d\d?)|\.?(\d\d)(?:\.0+)?)")
_NUMERIC = re.compile(r"(\d{1,4}) ?[-/.年] ?(\d{1,2}) ?[-/.月] ?(\d{1,4})[.日]?")
_WITHOUT_YEAR = re.compile(r"(\d\d?)(?:[-/]|\.(?=\d\d|\d\.))(\d\d?)\.?")


def is_serial(cell: Any) -> bool:
    """Whether a cell could be a spreadsheet's number for a day from 1954 to 2064."""
    if isinstance(cell, str):
        return bool(re.fullmatch(r"[2-5]\d{4}(\.\d+)?", cell))
    return isinstance(cell, int | float) and 20_000 < cell < 60_000


def looks_like_time(cell: Any) -> bool:
    """Whether a cell is a date, a code of one, or a date without its year."""
    return bool(read_date(cell) or read_code(cell) or read_week(cell) or read_day(cell))


def read_code(cell: Any) -> tuple[int, int] | None:
    """The year and the week or month of 202012, 2020-12 or 2020.12."""
    match = _CODE.fullmatch(_as_typed(cell))
    return (int(match[1]), part) if match and 1 <= (part := int(match[2] or match[3])) <= 53 else None


def read_week(cell: Any) -> tuple[int, int] | None:
    """The year and the week of 2020-W12 or KW 12/2020."""
    if (match := _WEEK.fullmatch(text := _text(cell))) and not match[3]:
        return int(match[1]), int(match[2])
    return (int(match[2]), int(match[1])) if (match := _WEEK_FIRST.fullmatch(text)) else None


def read_month(cell: Any) -> tuple[int, int] | None:
    """The year and the month of 2020-03, 2020M03, 03/2020 or March 2020."""
    if match := re.fullmatch(r"(\d{4})[-m](\d\d)", text := _text(cell)):
        return int(match[1]), int(match[2])
    if match := re.fullmatch(r"(\d\d?)/(\d{4})", text):
        return int(match[2]), int(match[1])
    months, numbers = _words_and_numbers(text)
    return (int(numbers[0]), months[0]) if len(months) == 1 and months[0] and list(map(len, numbers)) == [4] else None


def read_day(cell: Any) -> dict[str, tuple[int, int]]:
    """The month and the day of a date without a year, under each of the `ORDERS` that fits it."""
    text = _WEEKDAY.sub("", _as_typed(cell))
    months, numbers = _words_and_numbers(text)
    if match := _WITHOUT_YEAR.fullmatch(text):
        found = read_date(f"{match[1]}/{match[2]}/{_LEAP_YEAR}")
    elif len(months) == len(numbers) == 1 and len(numbers[0]) <= 2:
        found = read_date(f"{text} {_LEAP_YEAR}")
    else:
        found = {}
    return {order: (moment.month, moment.day) for order, moment in found.items()}


def month_of(word: str) -> int | None:
    """The number of the month with this name."""
    word = word.casefold().rstrip(".")
    found = [k for k, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(word) >= 3 and len(found) == 1 else None


def month_end(year: int, month: int) -> dt.date:
    return dt.date(year, month, calendar.monthrange(year, month)[1])


def read_date(cell: Any, *, serial: bool = False) -> dict[str, dt.datetime]:
    """The moment that a cell means under each of the `ORDERS` that fits it; nothing if it is no date.

    A week without a weekday, and a month without a day, stand for their last day. With `serial`, a spreadsheet's
    number for a day is a date too.
    """
    if isinstance(cell, dt.date):
        return dict.fromkeys(ORDERS, cell if isinstance(cell, dt.datetime) else dt.datetime(*cell.timetuple()[:3]))
    if serial and is_serial(cell):
        return dict.fromkeys(ORDERS, EPOCH + dt.timedelta(float(cell)))
    text = _WEEKDAY.sub("", _text(cell))
    clock = _CLOCK.search(text)
    found = {}
    for order in ORDERS:
        try:
            found[order] = _at(_day(text[: clock.start()] if clock else text, order), clock)
        except (ValueError, OverflowError):
            continue
    return found


def _text(cell: Any) -> str:
    text = " ".join(unicodedata.normalize("NFKC", str(cell)[:80]).casefold().split())
    return re.sub("[‐‑–−]", "-", text).lstrip("'")


def _as_typed(cell: Any) -> str:
    """A spreadsheet that takes 28.10 for a number drops the zero."""
    return f"{cell:.2f}" if isinstance(cell, float) and round(cell, 2) == cell else _text(cell)


def _words_and_numbers(text: str) -> tuple[list[int | None], list[str]]:
    """Each word as the month that it names, and the numbers."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b", " ", text)
    return [month_of(word) for word in re.findall(r"[^\W\d_]+", text)], re.findall(r"\d+", text)


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) + (0 if len(digits) == 4 else 1900 if int(digits) >= 69 else 2000)


def _day(text: str, order: str) -> dt.date:
    if match := _WEEK.fullmatch(text):
        return dt.date.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 7))
    if match := _NUMERIC.fullmatch(text) or re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        first, second, third = match.groups()
        if len(first) == 4:
            return dt.date(int(first), int(second), int(third))
        day, month = (first, second) if order == "day-first" else (second, first)
        return dt.date(_year(third), int(month), int(day))
    if whole_month := read_month(text):
        return month_end(*whole_month)
    (place,), numbers = _words_and_numbers(text)
    day, year = reversed(numbers) if numbers and len(numbers[0]) == 4 else numbers
    return dt.date(_year(year), place or 0, int(day))


def _at(day: dt.date, clock: re.Match[str] | None) -> dt.datetime:
    if clock is None:
        return dt.datetime.combine(day, dt.time())
    hour, minute, second, half, zone = clock.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    offset = (
        dt.datetime.strptime(zone.replace(":", "").ljust(5, "0"), "%z").tzinfo if zone and zone[0] in "+-" else None
    )
    moment = dt.datetime.combine(day, dt.time(hours, int(minute)), offset or (dt.UTC if zone else None))
    return moment + dt.timedelta(seconds=float((second or "0").replace(",", ".")))
