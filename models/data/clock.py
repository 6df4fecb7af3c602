"""A table's times as numbers, and a scenario's times on the same scale."""

from __future__ import annotations

import datetime as dt
import enum
from typing import Any

from ..errors import InputError, number, shown
from .dates import EPOCH, month_end, read_code, read_date, read_month, read_week
from .times import Form, Hints, Times

_INSTANT = 1e-9  # of a day; so much short of midnight, a day is not yet over


class Edge(enum.Enum):
    """Which moment a day, a week or a month stands for."""

    START = enum.auto()
    LAST_DAY = enum.auto()
    END = enum.auto()


class Clock:
    """Times as `numbers`; moments are in days. With at most one moment on each day, the time of day is dropped."""

    def __init__(self, times: Times, hints: Hints) -> None:
        values, self.times, self.hints = times.values, times, hints
        self.dated = isinstance(values[0], dt.datetime)
        self.daily = self.dated and len({moment.date() for moment in values}) == len(set(values))
        self.zone = values[0].tzinfo if self.dated else None
        self.numbers = [self._days(moment) for moment in values] if self.dated else values

    def _days(self, moment: dt.datetime) -> float:
        if self.daily:
            return float((moment.date() - EPOCH.date()).days)
        if moment.tzinfo and self.zone:
            moment = moment.astimezone(self.zone)
        return (moment.replace(tzinfo=None) - EPOCH) / dt.timedelta(1)

    def read(self, key: str, value: Any, edge: Edge) -> float:
        """A scenario's time."""
        found = read_date(value)
        if not self.dated:
            if found and not isinstance(value, int):
                raise InputError(key, f"the time column holds numbers, so give a number and not the date {value}.")
            return number(key, value)
        try:
            period = self._period(value)
        except ValueError:
            raise InputError(key, f"there is no such week or month as {shown(value)}.") from None
        if period:
            days = float((period[edge is not Edge.START] - EPOCH.date()).days)
        elif len(moments := {moment for order, moment in found.items() if order in self.hints.orders}) == 1:
            days = self._days(moments.pop())
        else:
            raise InputError(key, f"expected a date such as 2020-03-01 or 2020-W10, got {shown(value)}.")
        return days + (1 - _INSTANT) * (edge is Edge.END and ":" not in str(value))

    def _period(self, value: Any) -> tuple[dt.date, dt.date] | None:
        """The first and last day, if the value is a week or a month. A code means what it does in the table."""
        code = read_code(value) if self.times.code else None
        if week := read_week(value) or (code if self.times.code is Form.WEEK else None):
            last = self.times.weeks.end(*week)
            return last - dt.timedelta(6), last
        if month := code or read_month(value):
            return dt.date(*month, 1), month_end(*month)
        return None

    def written(self, days: float) -> Any:
        if not self.dated:
            return float(days)
        moment = EPOCH + dt.timedelta(seconds=round(days * 86400))
        return moment.isoformat() if days % 1 else moment.date().isoformat()
