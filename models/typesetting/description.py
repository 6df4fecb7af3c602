"""What a reader needs to know of a model: its equations, its moves, and its numbers with their meanings."""

from __future__ import annotations

import html
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from ..expressions import Expression
from ..integration.curves import Schedule
from ..schedules import Timetable
from .diagram import diagram
from .lines import Line, headed, html_of, mathml, text_of

if TYPE_CHECKING:
    from ..model import Model

_LISTED = 8  # entries of a list or a schedule that are written out


def equations(model: Model, free: Collection[str] = ()) -> Iterator[Line]:
    """Of one group, if there are groups. A parameter that is `free` has lost its formula."""
    structure, labels = model.structure, model.labels
    yield from (Line("", [f"{x}'", "=", f.text], labels.get(x, "")) for x, f in structure.equations.items())
    formulas = {n: f for n, f in structure.parameters.items() if type(f) is Expression and n not in free} | dict(
        structure.outputs
    )
    lines = [Line("", [name, "=", formula.text], labels.get(name, "")) for name, formula in formulas.items()]
    for name, formula in structure.axis.mixing.items():
        lines.append(
            Line("", [name, "=", "∑", f"M_kl*({formula.text})"], "over the groups l, whom one of group k meets M times")
        )
    lines += [
        Line("", [name, "=", formula.text], labels.get(name, "")) for name, formula in structure.axis.totals.items()
    ]
    yield from headed("where", lines)
    for event in structure.events:
        if event.when:
            yield Line(f"{event.name}: when", [event.when.text])
        else:
            yield Line(
                f"{event.name}: at",
                ["t", "=", *(part for time in event.at[:_LISTED] for part in (time.text, ","))][:-1],
                "and later" * (len(event.at) > _LISTED),
            )
        yield from headed("set", (Line("", [state, "<-", formula.text]) for state, formula in event.set.items()))


def _written(value: Any) -> str:
    if isinstance(value, tuple | list):
        return _written(value[0]) if len(set(value)) == 1 else _few(list(map(_written, value)))
    if isinstance(value, Schedule | Timetable):
        times = value.t if isinstance(value, Schedule) else value.times
        word = "from" if value.interpolation == "hold" else "at"
        return _few([f"{_written(v)} {word} t = {_written(t)}" for t, v in zip(times, value.values, strict=True)])
    if isinstance(value, Expression) and not value.names:
        value = value.value({})
    return f"{value:.6g}" if isinstance(value, float) else text_of(value)


def _few(entries: list[str]) -> str:
    return ", ".join(entries[:_LISTED]) + f", and {len(entries) - _LISTED} more" * (len(entries) > _LISTED)


def description(model: Model, free: Collection[str] = ()) -> dict[str, Any]:
    """As plain data. The `free` names are those whose values a problem chooses, estimates or draws."""
    structure, labels, axis = model.structure, model.labels, model.structure.axis
    stems = {axis.split(name)[0] for name in free if axis.split(name)[1] is None}

    def row(name: str, value: Any, unit: str = "") -> list[str]:
        return [name, "see the problem" if name in stems else _written(value), unit, labels.get(name, "")]

    initial = model.initial
    starts = {x: [initial[each] for each in structure.flat([x]) if each in initial] for x in structure.equations}
    return {
        "name": model.name,
        "groups": [len(axis.groups), _few(list(axis.groups))] if axis.groups else None,
        "moves": [[*move, rate.text] for move, rate in structure.rates.items()],
        "equations": list(equations(model, stems)),
        "parameters": [row(name, value, model.spec(name).unit) for name, value in model.parameters.items()],
        "initial": [row(state, values) for state, values in starts.items() if values],
    }


def html_table(header: list[str], rows: list[list[str]]) -> str:
    """Of names, which are typeset, and text. A column without entries is left out."""
    kept = [k for k in range(1, len(header)) if any(row[k] for row in rows)]
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    lines = ["".join(cell("th", header[k]) for k in (0, *kept))]
    lines += [cell("td", mathml(row[:1])) + "".join(cell("td", html.escape(row[k])) for k in kept) for row in rows]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>" if rows else ""


def model_html(found: dict[str, Any], most: int = 60) -> str:
    """A `description` for a page, with the `most` rows of each kind."""
    parts = [diagram(found["moves"])]
    if found["groups"]:
        parts.append(
            f"<p>Each of {found['groups'][0]} groups has these equations: {html.escape(found['groups'][1])}.</p>"
        )
    for kind in ("equations", "parameters", "initial"):
        rows = found[kind][:most]
        header = (
            ["parameter", "value", "unit", "meaning"]
            if kind == "parameters"
            else ["state", "at the start", "", "meaning"]
        )
        table = html_of(Line(*row) for row in rows) if kind == "equations" else html_table(header, rows)
        parts.append(
            f'<div class="scroll">{table}</div>'
            + f"<p>And {len(found[kind]) - most} more.</p>" * (len(found[kind]) > most)
        )
    return "".join(parts)
