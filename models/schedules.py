"""Schedules as users write them: with numbers, with formulas among their entries, or as a column of a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError, choice, listed, table
from .expressions import Call, Expression, Name, Node, Number
from .integration.curves import Schedule

MAX_FORMULA_POINTS = 200
_SELECTING = ("where", "origin", "since", "until", "unit", "dates", "decimal", "sheet", "year", "series")


@dataclass(frozen=True, eq=False)
class Timetable(Expression):
    """A schedule with formulas among its entries, as the formula of time that it amounts to."""

    times: tuple[Expression, ...] = ()
    values: tuple[Expression, ...] = ()
    interpolation: str = "linear"

    def check_order(self, known: Mapping[str, float]) -> None:
        """Refuse times that fall, under the parameters that are `known`."""
        timed = [(time.text, time.value(known)) for time in self.times if known.keys() >= set(time.names)]
        for (first, earlier), (second, later) in zip(timed, timed[1:], strict=False):  # noqa: RUF007
            if later < earlier:
                raise InputError(
                    f"{self.key}.t", f"times must rise, but {second} = {later:g} follows {first} = {earlier:g}."
                )


def read_schedule(key: str, source: Any) -> Schedule | Timetable:
    entries = vars(source) if isinstance(source, Schedule) else source
    if "file" in entries:
        return _from_table(key, entries)
    columns = [listed(f"{key}.{name}", entries.get(name, ())) for name in ("t", "values")]
    if not any(isinstance(entry, str | Expression) or callable(entry) for column in columns for entry in column):
        return Schedule.read(key, source)
    kind = Schedule.read(key, {**entries, "t": range(len(columns[0])), "values": [0] * len(columns[1])}).interpolation
    if len(columns[0]) > MAX_FORMULA_POINTS:
        raise InputError(key, f"a schedule with formulas in it may have up to {MAX_FORMULA_POINTS} points.")
    times, values = (
        tuple(Expression.read(f"{key}.{name}", entry) for entry in column)
        for name, column in zip(("t", "values"), columns, strict=True)
    )
    if any("t" in time.names for time in times):
        raise InputError(f"{key}.t", "a time may use parameters, but not t.")
    tree = piecewise([time.tree for time in times], [value.tree for value in values], kind)
    return Timetable(str(tree), tree, key, times, values, kind)


def piecewise(times: Sequence[Node], values: Sequence[Node], interpolation: str) -> Node:
    """The formula of a schedule. Where its times are out of order, the later entry counts."""
    tree, t = values[0], Name("t")
    for k, (time, value) in enumerate(zip(times, values, strict=True)):
        if interpolation == "linear" and k + 1 < len(times) and values[k + 1] != value:
            value = value + (values[k + 1] - value) * ((t - time) / (times[k + 1] - time))
        if value != tree:
            tree = Call("if_else", (Call(">=", (t, time)), value, tree))
    return tree


def as_formula(schedule: Schedule) -> Expression:
    times, values = ([Number(float(entry)) for entry in column] for column in (schedule.t, schedule.values))
    return Expression.of(piecewise(times, values, schedule.interpolation))


def _from_table(key: str, source: Any) -> Schedule:
    from .data.series import read_series

    entries = table(key, source, ("file", "column", "time", "interpolation", *_SELECTING))
    for name in ("column", "time"):
        if name not in entries:
            raise InputError(f"{key}.{name}", "missing: a schedule from a file needs its column and that of its times.")
    kind = choice(f"{key}.interpolation", "interpolation", entries.get("interpolation", "linear"), ("linear", "hold"))
    options = {name: entries[name] for name in _SELECTING if name in entries}

    def column(**changes: Any) -> Any:
        return read_series(entries["file"], entries["time"], [entries["column"]], **options | changes).iloc[:, 0]

    try:
        rows = column()
        if "origin" in options:  # Rows before the origin still say what holds at it.
            every = column(origin=None)
            rows = every.set_axis(every.index + (rows.index[-1] - every.index[-1]))
    except InputError as error:
        part = error.key.removeprefix("data.")
        raise InputError(f"{key}.{'column' if part.split('.')[0] == 'observe' else part}", error.reason) from None
    rows = rows.dropna()
    return Schedule.read(key, {"t": np.asarray(rows.index, float), "values": rows.to_numpy(), "interpolation": kind})
