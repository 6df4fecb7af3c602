"""What a reader needs to know of a model: its equations, its moves, and its numbers with their meanings."""

from __future__ import annotations

import html
import re
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from ..expressions import Expression
from ..integration.curves import Schedule
from ..parameters import UNBOUNDED
from ..schedules import Timetable
from ..structure import Axis
from .diagram import diagram
from .lines import Line, headed, html_of, mathml, text_of

if TYPE_CHECKING:
    from ..model import Model

_TABULATED = 20  # groups, up to which their shares and contacts are shown
_CHOSEN = "see the problem"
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
        note = "; ".join(filter(None, [labels.get(name), "for group k, summed over the groups l that it meets"]))
        lines.append(Line("", [name, "=", "∑", f"M_kl*({formula.text})"], note))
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
    if value == UNBOUNDED:
        return "no limit"
    return f"{value:.6g}" if isinstance(value, float) else text_of(value)


def _few(entries: list[str]) -> str:
    return ", ".join(entries[:_LISTED]) + f", and {len(entries) - _LISTED} more" * (len(entries) > _LISTED)


def description(model: Model, free: Collection[str] = ()) -> dict[str, Any]:
    """As plain data. The `free` names are those whose values a problem chooses, estimates or draws."""
    structure, labels, axis = model.structure, model.labels, model.structure.axis
    free = set(free)
    stems = {stem for stem in {axis.split(name)[0] for name in free} if stem in free or free >= set(axis.each(stem))}
    partly = {axis.split(name)[0] for name in free} - stems

    def row(name: str, value: Any, unit: str = "") -> list[str]:
        words = _CHOSEN if name in stems else _written(value) + f"; for some groups, {_CHOSEN}" * (name in partly)
        return [name, words, unit, labels.get(name, "")]

    initial = model.initial
    starts: dict[str, Any] = {
        x: [initial[each] for each in structure.flat([x]) if each in initial] for x in structure.equations
    }
    if not stems.isdisjoint(structure.compartments[1:]):
        starts[structure.compartments[0]] = "the remainder"
    values = dict(model.parameters)
    values |= dict.fromkeys(sorted(stems - values.keys() - starts.keys()))
    return {
        "name": model.name,
        "groups": [len(axis.groups), _few(list(axis.groups))] if axis.groups else None,
        "contacts": _contacts(axis) if 0 < len(axis.groups) <= _TABULATED else [],
        "moves": [[*move, rate.text] for move, rate in structure.rates.items()],
        "equations": [*equations(model, stems), *([Line("and", ["t"], labels["t"])] if "t" in labels else [])],
        "parameters": [row(name, value, model.spec(name).unit) for name, value in values.items()],
        "initial": [row(state, start) for state, start in starts.items() if start or state in stems],
    }


def _contacts(axis: Axis) -> list[list[str]]:
    """A row for each group: its name, its share of the population, and if groups mix, its contacts with each."""
    matrix = [axis.shares] * axis.size if axis.weights is None else axis.matrix.full().tolist()
    return [
        [group, *(f"{value:.4g}" for value in [share, *(contacts if axis.mixing else ())])]
        for group, share, contacts in zip(axis.groups, axis.shares, matrix, strict=True)
    ]


def html_table(header: list[str], rows: list[list[str]], named: bool = True) -> str:
    """Of text. If `named`, a row begins with a name, which is typeset, and ends with its meaning.

    A column without entries is left out.
    """
    kept = [k for k in range(1, len(header)) if any(row[k] for row in rows)]

    def line(tag: str, first: str, row: list[str]) -> str:
        cells = [first, *(_unbroken(html.escape(row[k])) for k in kept)]
        return "".join(f'<{tag} style="text-align:left">{text}</{tag}>' for text in cells)

    lines = [line("th", header[0], header)]
    lines += [line("td", mathml(row[:1]) if named else html.escape(row[0]), row) for row in rows]
    look = f' class="noted" style="--columns:{len(kept)}"' * (named and len(header) - 1 in kept)
    return f"<table{look}>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>" if rows else ""


def _unbroken(text: str) -> str:
    """A browser would break a line at the minus of an exponent."""
    return re.sub(r"[\d.]+e-\d+", r'<span style="white-space:nowrap">\g<0></span>', text)


def _groups_html(rows: list[list[str]]) -> str:
    mixing = len(rows[0]) > 2
    header = ["group", "share", *(row[0] for row in rows if mixing)]
    words = "Each group's share of the population"
    words += f", and {mathml(['M_kl'])}: the contacts of one person of the row's group with the column's" * mixing
    return f'<p>{words}.</p><div class="scroll">{html_table(header, rows, named=False)}</div>'


def model_html(found: dict[str, Any], most: int = 60) -> str:
    """A `description` for a page, with the `most` rows of each kind."""
    parts = [diagram(found["moves"])]
    if found["groups"]:
        count, names = found["groups"]
        parts.append(f"<p>Each of {count} groups ({html.escape(names)}) has these equations.</p>")
    headers = {
        "parameters": ["parameter", "value", "unit", "meaning"],
        "initial": ["state", "at the start", "", "meaning"],
    }
    for kind in ("equations", *headers):
        rows, more = found[kind][:most], len(found[kind]) - most
        table = html_table(headers[kind], rows) if kind in headers else html_of(Line(*row) for row in rows)
        parts.append(f'<div class="scroll">{table}</div>' + f"<p>And {more} more.</p>" * (more > 0))
    if found.get("contacts"):
        parts.append(_groups_html(found["contacts"]))
    return "".join(parts)
