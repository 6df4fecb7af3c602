"""Dates as people write them: ISO dates, weeks and timestamps, month names, and day and month in either order."""

from __future__ import annotations

import calendar
import datetime as dt
import re
import unicodedata
from typing import Any

ORDERS = ("day-first", "month-first")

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
_NUMERIC = re.compile(r"(\d{1,4}) ?[-/.年] ?(\d{1,2}) ?[-/.月] ?(\d{1,4})[.日]?")


def read_date(cell: Any) -> dict[str, dt.datetime]:
    """The moment that a cell means under each of the `ORDERS` that fits it; nothing if it is no date.

    A week without a weekday, and a month without a day, stand for their last day.
    """
    if isinstance(cell, dt.date):
        return dict.fromkeys(ORDERS, cell if isinstance(cell, dt.datetime) else dt.datetime(*cell.timetuple()[:3]))
    text = " ".join(unicodedata.normalize("NFKC", str(cell)[:80]).casefold().split())
    text = _WEEKDAY.sub("", re.sub("[‐‑–−]", "-", text).lstrip("'"))
    clock = _CLOCK.search(text)
    found = {}
    for order in ORDERS:
        try:
            found[order] = _at(_day(text[: clock.start()] if clock else text, order), clock)
        except (ValueError, OverflowError):
            continue
    return found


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
    if match := re.fullmatch(r"(\d{4})-(\d\d)", text):
        return _month_end(int(match[1]), int(match[2]))
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b", " ", text)
    words, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or len(words[0]) < 3:
        raise ValueError(text)
    (place,) = (k for k, names in enumerate(_MONTHS, 1) if any(name.startswith(words[0]) for name in names.split()))
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return _month_end(int(numbers[0]), place)
    day, year = reversed(numbers) if numbers and len(numbers[0]) == 4 else numbers
    return dt.date(_year(year), place, int(day))


def _month_end(year: int, month: int) -> dt.date:
    return dt.date(year, month, calendar.monthrange(year, month)[1])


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
