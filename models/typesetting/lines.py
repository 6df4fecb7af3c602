"""A model or a problem as lines of mathematics. They are plain text, so that a result can be saved with them."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ..errors import InputError
from ..expressions import Over
from ..expressions.parse import parse
from .formulas import Typesetter
from .notation import SIGNS, Latex, MathML, Notation, escaped

_LONGEST = 2000  # characters of a formula that a page can show


class Line(NamedTuple):
    """Words, mathematics, and more words. Each of the `parts` is a sign, a formula, or x' for a derivative."""

    lead: str
    parts: Sequence[str] = ()
    note: str = ""


def text_of(value: object) -> str:
    """A number or a formula as a part of a line."""
    if isinstance(value, int | float):
        return f"{value:.10g}"
    return str(getattr(value, "text", value))


def bounded(name: str, low: object, high: object) -> list[str]:
    """low <= name <= high, without an end that is infinite."""
    return [*[text_of(low), "<="] * (low != -math.inf), name, *["<=", text_of(high)] * (high != math.inf)]


def headed(lead: str, lines: Iterable[Line]) -> Iterator[Line]:
    """The lines, with the words before the first."""
    for k, line in enumerate(lines):
        yield line._replace(lead=line.lead or lead * (k == 0))


def typeset(parts: Sequence[str], notation: Notation, start: float = 0.0) -> str:
    setter = Typesetter(notation, start)

    def each(part: str) -> str:
        if part in SIGNS and not part.isidentifier():
            return notation.sign(part)
        if part.endswith("'"):
            return setter.derivative(part[:-1])
        try:
            if len(part) <= _LONGEST or isinstance(notation, Latex):
                return setter.statement(parse(part, "", tuple(Over))[0])
        except InputError:  # It is not of the language, and is shown as it stands.
            pass
        return notation.text(part[:_LONGEST] + " ..." * (len(part) > _LONGEST))

    return notation.row(*map(each, parts))


def latex(lines: Iterable[Line], start: float = 0.0) -> str:
    """An `align*` environment, for amsmath."""
    rows = []
    for lead, parts, note in lines:
        row = rf"\text{{{escaped(lead)}}}\quad " * bool(lead) + f"& {typeset(parts, Latex(), start)}"
        rows.append(row + rf" && \text{{{escaped(note)}}}" * bool(note))
    return "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}"


def mathml(parts: Sequence[str], start: float = 0.0) -> str:
    return f'<math displaystyle="true">{typeset(parts, MathML(), start)}</math>'


def html_of(lines: Iterable[Line], start: float = 0.0) -> str:
    """A table with a row for each line."""
    cell, rows = '<td class="{}" style="text-align:left">{}</td>'.format, []
    for lead, parts, note in lines:
        words = f' <span class="note">{html.escape(note)}</span>' * bool(note)
        formula = mathml(parts, start) + words if parts else html.escape(note)
        rows.append(f"<tr>{cell('lead', html.escape(lead))}{cell('formula', formula)}</tr>")
    return f'<table class="lines">{"".join(rows)}</table>'


def by_key(lead: str, formulas: Mapping[str, object], note: str = "{}") -> Iterator[Line]:
    """A line for each formula, with its key in the note."""
    return headed(lead, (Line("", [text_of(formula)], note.format(key)) for key, formula in formulas.items()))
