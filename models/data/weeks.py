"""Numbered weeks. Both calendars give a week to the year that has most of its days, but start it on different days."""

from __future__ import annotations

import datetime as dt
import enum


class Weeks(enum.StrEnum):
    ISO = "iso"  # Monday to Sunday
    MMWR = "mmwr"  # Sunday to Saturday, as the CDC counts

    def start(self, year: int) -> dt.date:
        """The first day of week 1, which always holds 4 January."""
        fourth = dt.date(year, 1, 4)
        return fourth - dt.timedelta(fourth.weekday() if self is Weeks.ISO else fourth.isoweekday() % 7)

    def per_year(self, year: int) -> int:
        return (self.start(year + 1) - self.start(year)).days // 7

    def end(self, year: int, week: int) -> dt.date:
        """The last day of a week. Raises `ValueError` if the year has no such week."""
        if not 1 <= week <= self.per_year(year):
            raise ValueError(week)
        return self.start(year) + dt.timedelta(7 * week - 1)

    @property
    def described(self) -> str:
        return "ISO weeks, which end on Sunday" if self is Weeks.ISO else "the CDC's MMWR weeks, which end on Saturday"
