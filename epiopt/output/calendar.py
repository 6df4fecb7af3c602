"""Times as dates, where a record knows its `calendar`: the origin and the unit of time."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from typing import Any

from ..models.data.series import DAYS
from .terminal import number


def moment_of(calendar: Mapping[str, str], time: float) -> dt.datetime:
    return dt.datetime.fromisoformat(calendar["origin"]) + dt.timedelta(float(time) * DAYS[calendar["unit"]])


def when(calendar: Mapping[str, str], time: float) -> str:
    """For a sentence: "on 2020-03-28", or "at t = 27"."""
    try:
        return f"on {moment_of(calendar, time):%Y-%m-%d}"
    except (KeyError, ValueError, OverflowError):  # There is no calendar, or the time is beyond it.
        return f"at t = {number(float(time), 4)}"


def dated(calendar: Mapping[str, str], time: float, digits: int = 6) -> str:
    """For a table: "27 (2020-03-28)", or "27"."""
    try:
        return f"{number(time, digits)} ({moment_of(calendar, time):%Y-%m-%d})"
    except (KeyError, TypeError, ValueError, OverflowError):  # There is no calendar or no time, or it is too far.
        return number(time, digits)


def date_axis(axes: Any, calendar: Mapping[str, str]) -> None:
    """Mark an axis of times with round dates."""
    from matplotlib import dates

    try:
        ends = [moment_of(calendar, time) for time in axes.get_xlim()]
    except (ValueError, OverflowError):
        return
    locator, limits = dates.AutoDateLocator(minticks=3, maxticks=6), axes.get_xlim()
    ticks = locator.tick_values(*ends)
    times = (ticks - dates.date2num(moment_of(calendar, 0))) / DAYS[calendar["unit"]]
    inside = (times >= limits[0]) & (times <= limits[1])
    formatter = dates.ConciseDateFormatter(locator, formats=["%Y", "%d %b", "%d %b", "%H:%M", "%H:%M", "%S"])
    years = dict.fromkeys(f"{dates.num2date(tick):%Y}" for tick in ticks[inside][[0, -1]])
    formatter.zero_formats = ["", "%Y" if len(years) > 1 else "%d %b", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    axes.set_xticks(times[inside], formatter.format_ticks(ticks[inside]))
    axes.set(xlim=limits, xlabel=f"date, {' to '.join(years)}")
