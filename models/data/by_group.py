"""Tables with a number for each group, or for each pair of groups: populations and contact matrices."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..compiled import Array
from ..errors import listed, shown, table
from .columns import Columns, heading
from .labels import are_placeholders, label_of, order_of, plain
from .ledger import note_warning
from .networks import edges_in
from .tables import Grid, read_grid

_MISSING = re.compile(r"(?i)nan|n/?a|null|none|-?inf(inity)?|#.*[!?a]|[-?.]+")
_CORNER = re.compile(r"(?i)(ages?)?[ _]?(groups?|bands?|class)?")  # what heads a column of labels
_TOTAL = re.compile(
    r"(grand |sub)?(tota(le?s?|al|ux)|sum(me|ma)?|(ins)?gesamt|zusammen|ensemble|overall|everyone"
    r"|alle?|tous|todos|tutti)"
    r"(,? \(?(of )?(all )?(the )?(ages?|age groups|groups|persons|people|population|âges|edades)\)?)?:?"
)
_NO_COUNT = re.compile(r"|year|jahr|année|anno|año|time|date|index|id|no\.?|nr\.?|row|unnamed: \d+|(.* )?code")
_COUNT = re.compile(r"(total )?(pop(ulation)?|people|persons|counts?|n)( ?total)?|total|both( sexes)?")
# The columns of a matrix in long format: who has the contacts, with whom, and how many. Prem's table has a misprint.
_LONG = tuple(map(re.compile, ("from|age contactor", "to|age con?tactee", "weight|mean number of contacts")))
_ROUNDING = 1e-3  # by which a published total may differ from the sum of its rounded parts


def read_matrix(
    key: str,
    path: Path,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    where: Mapping[str, Any] | None = None,
    groups: Sequence[str] | None = None,
) -> tuple[list[str], Any]:
    """A square matrix and its labels, if any. A header, a column of labels, titles and footnotes may surround it.

    An edge list gives a sparse matrix, and may name only the `groups`, if those are known.
    """
    grid = _selected(read_grid(key, path, sheet, decimal), where)
    columns = Columns(grid, {})
    if all(names := [columns.search(pattern, key) for pattern in _LONG]):
        return edges_in(columns, list(filter(None, names)), groups)
    grid = _labels_first(_without_margins(grid))
    width = len(grid.rows[0])
    rows = _body(grid, min(2, width))
    header = _header(grid, rows)
    first, top = [grid.rows[row][0] for row in rows], grid.rows[rows[0]]
    labelled = not any(grid.is_number(row, 0) for row in rows[1:] or rows)
    labelled = labelled or (len(rows) == width - 1 and _counts_up(first))
    # Labels that are numbers, such as ages, look like data.
    if header is None and len(rows) == width + 1 and _counts_up(top):
        header, rows = rows[0], rows[1:]
    elif header is None and len(rows) == width > 1 and _counts_up(top[1:]):
        mirrored = list(map(label_of, top[1:])) == list(map(label_of, first[1:]))
        if labelled or (mirrored and (width > 3 or not grid.is_number(rows[0], 0))):
            header, rows, labelled = rows[0], rows[1:], True
    if len(rows) != width - labelled:
        raise grid.fault(f"expected a square matrix, found {len(rows)} rows of {width - labelled} numbers.")
    values = np.array([[grid.number(row, place) for place in range(labelled, width)] for row in rows])
    across = [] if header is None else [label_of(cell) for cell in grid.rows[header] if cell != ""][-len(rows) :]
    down = [label_of(grid.rows[row][0]) for row in rows] if labelled else []
    if down and are_placeholders(down) and len(across) == len(down) and not order_of(across, down):
        down = []  # only the rows' index
    if down and across:
        values = values[:, matched(f"the columns of {grid.path.name}", across, down) or slice(None)]
    return _distinct(grid, down or across), values


def read_counts(
    key: str,
    path: Path,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    where: Mapping[str, Any] | None = None,
    column: str | Sequence[str] | None = None,
) -> tuple[list[str], Array]:
    """One number for each group, down a column or along a row, and the labels, if any.

    A total, a year and an index are left out. `column` names the counts; several columns are added up.
    """
    grid = _selected(read_grid(key, path, sheet, decimal), where)
    rows = _body(grid, 1)
    if column is None and _runs_across(grid, rows):
        labels, values = _along_a_row(grid, rows[-1])
    else:
        labels, values = _down_a_column(grid, rows, column)
    if labels:
        labels, values = _without_total(grid, labels, values)
    return _distinct(grid, labels), np.array(values)


def matched(what: str, labels: Sequence[str], groups: Sequence[str]) -> list[int] | None:
    """Where each group stands among a file's labels; None if they go by position. Warns unless that is plain."""
    if list(labels) == list(groups):
        return list(range(len(groups)))
    order = order_of(labels, groups)
    if order and order != sorted(order) and sorted(labels) != sorted(groups):
        label, group = next((labels[k], name) for k, name in zip(order, groups, strict=True) if labels[k] != name)
        note_warning(
            f"The labels in {what} are in another order, and matched by name: {label!r} is taken as {group!r}."
        )
    elif not order and len(labels) == len(groups) and not (are_placeholders(labels) or are_placeholders(groups)):
        label, group = next(pair for pair in zip(labels, groups, strict=True) if pair[0] != pair[1])
        note_warning(f"The labels in {what} are not the groups' names, so they go by position: {label!r} is {group!r}.")
    return order


def _selected(grid: Grid, where: Mapping[str, Any] | None) -> Grid:
    """The header and the rows that have these values, less the columns that hold them."""
    if not (where := table(grid.option("where"), where or {})):
        return grid
    columns = Columns(grid, {name: f"{grid.option('where')}.{name}" for name in where})
    rows = [columns.header, *columns.select(list(range(columns.header + 1, len(grid.rows))), where)]
    for note in columns.notes:
        note_warning(note)
    return _part(grid, rows, [k for k in range(len(columns.names)) if k not in columns.place.values()])


def _part(grid: Grid, rows: Sequence[int], places: Sequence[int]) -> Grid:
    if not (rows and places):
        raise grid.fault("found no rows of numbers.")
    cells = [[grid.rows[row][k] for k in places] for row in rows]
    return dataclasses.replace(grid, rows=cells, lines=[grid.lines[row] for row in rows])


def _without_margins(grid: Grid) -> Grid:
    """A pivot table's row and column of totals are no groups."""
    header = grid.rows[max(_body(grid, 1)[0] - 1, 0)]
    rows = [row for row, cells in enumerate(grid.rows) if not _TOTAL.fullmatch(plain(cells[0]))]
    places = [k for k, cell in enumerate(header) if not (k and _TOTAL.fullmatch(plain(cell)))]
    if (len(rows), len(places)) == (len(grid.rows), len(header)) or min(len(rows), len(places)) < 3:
        return grid
    note_warning(f"The totals in {grid.path.name} are left out.")
    return _part(grid, rows, places)


def _labels_first(grid: Grid) -> Grid:
    """Columns of words may stand anywhere, and be several. The first that tells the rows apart holds the labels."""
    places = range(len(grid.rows[0]))
    rows = _body(grid, min(2, len(places)))
    words = [k for k in places if not any(grid.is_number(row, k) for row in rows)]
    if words in ([], [0]) or len(places) - len(words) != len(rows):
        return grid
    labels = [k for k in words if len({grid.rows[row][k] for row in rows} - {""}) == len(rows)]
    return _part(grid, range(len(grid.rows)), labels[:1] + [k for k in places if k not in words])


def _runs_across(grid: Grid, rows: list[int]) -> bool:
    """Whether the counts are one row. Above it may stand labels that are numbers too, such as ages."""
    width = len(grid.rows[0])
    if len(rows) == 1:
        return width > 2 or grid.is_number(rows[0], 0)
    if len(rows) > 2 or width <= 2 or _header(grid, rows) is not None:
        return False
    return not any(_is_year([grid.rows[row][k] for row in rows]) for k in range(width))


def _along_a_row(grid: Grid, row: int) -> tuple[list[str], list[float]]:
    cells = grid.rows[row]
    above = grid.rows[row - 1] if row else [""] * len(cells)
    places = list(itertools.dropwhile(lambda k: not grid.is_number(row, k), range(len(cells))))
    if any(grid.is_number(row, k) or cells[k] == "" or _MISSING.fullmatch(str(cells[k])) for k in range(1, places[0])):
        places = list(range(1, len(cells)))  # A count is spoilt, which `number` will say.
    if any(cell != "" for cell in above[1:]):
        if above[-1] == "" and "" not in above[:-1] and str(cells[0]) in ("0", "1"):
            above = ["", *above[:-1]]  # R's write.table gives the index no heading.
        # Under a heading of its own kind, or none, a number is no count.
        aside = [k for k in places if _NO_COUNT.fullmatch(heading(above[k])) and (above[k] != "" or k == 0)]
        if named := [k for k in aside if above[k] != ""]:
            note_warning(f"The column {shown(above[named[0]])} of {grid.path.name} is no group, and is left out.")
        places = [k for k in places if k not in aside and (cells[k] != "" or above[k] != "")]
    labels = [label_of(above[k]) for k in places]
    return labels if all(labels) else [], [grid.number(row, k) for k in places]


def _down_a_column(grid: Grid, rows: list[int], column: Any) -> tuple[list[str], list[float]]:
    header = _header(grid, rows)
    places = [k for k in range(len(grid.rows[0])) if any(grid.rows[row][k] != "" for row in rows)]
    if header is None and len(places) > 1 and len(rows) > 1 and _CORNER.fullmatch(str(grid.rows[rows[0]][places[0]])):
        header, rows = rows[0], rows[1:]  # The header of the counts is a number, such as a year.
    titles = {k: "" if header is None else heading(grid.rows[header][k]) for k in places}
    cells = {k: [grid.rows[row][k] for row in rows] for k in places}
    numeric = [k for k in places if any(grid.is_number(row, k) for row in rows)]
    if column is not None:
        key = grid.option("column")
        names = map(str, listed(key, column) if isinstance(column, list | tuple) else [column])
        columns = Columns(grid, dict.fromkeys(names, key))
        counts, rows = list(columns.place.values()), [row for row in rows if row > columns.header]
    else:
        counts = [_counts_among(grid, numeric, titles, cells)]
    others = [k for k in places if k not in counts and not _is_year(cells[k])]
    words = [k for k in others if not all(grid.is_number(row, k) for row in rows)]
    # Of several columns of words, such as a country and an age, the one that tells the rows apart has the labels.
    choices = words or [k for k in others if len(others) == 1 or _counts_up(cells[k])][::-1]
    choices += [k for k in others if k not in words and _counts_up(cells[k])][::-1]
    best = max(choices, key=lambda k: len(set(cells[k])), default=None)
    labels = [] if best is None else [label_of(grid.rows[row][best]) for row in rows]
    firsts = {label: k for k, label in reversed(list(enumerate(labels)))}
    if header is not None and (twice := [k for k, label in enumerate(labels) if label and firsts[label] < k]):
        other = rows[labels.index(labels[twice[0]])]
        known = {str(grid.rows[header][k]): grid.key for k in counts if grid.rows[header][k] != ""}
        hint = Columns(grid, known, header).how_to_choose(other, rows[twice[0]])
        raise grid.fault(f"the label {shown(labels[twice[0]])} stands more than once.{hint}", rows[twice[0]])
    return labels, [sum(grid.number(row, k) for k in counts) for row in rows]


def _counts_among(grid: Grid, numeric: list[int], titles: Mapping[int, str], cells: Mapping[int, list[Any]]) -> int:
    """The one column of numbers that is neither a year, an index nor labels."""
    left = [k for k in numeric if not (titles[k] and _NO_COUNT.fullmatch(titles[k]))]
    if not left:
        raise grid.fault(f"found no column of counts, only {shown([titles[k] for k in numeric])}.")
    if len(cells) == 2 or len(left) == 1:
        return left[-1]
    left = [k for k in left if not are_placeholders(list(map(label_of, cells[k])))] or left
    left = [k for k in left if not _is_year(cells[k])] or left
    left = [k for k in left if not (titles[k] and _CORNER.fullmatch(titles[k]))] or left
    if len(left) > 1 and len(named := [k for k in left if _COUNT.fullmatch(titles[k])]) == 1:
        note_warning(f"The counts in {grid.path.name} are taken from its column {titles[named[0]]!r}.")
        return named[0]
    if len(left) > 1:
        names = shown([titles[k] or k + 1 for k in left])
        remedy = (
            f"name one, or several to add up, in {grid.option('column')}; or choose a row in {grid.option('where')}"
        )
        raise grid.fault(f"expected one column of counts, found {len(left)} columns, {names}; {remedy}.")
    return left[0]


def _without_total(grid: Grid, labels: list[str], values: list[float]) -> tuple[list[str], list[float]]:
    """A total goes by its name, or by its value if it has no name, or if all the others are bands of age."""

    def is_sum(k: int) -> bool:
        return len(labels) > 2 and abs(sum(values) - 2 * values[k]) <= _ROUNDING * values[k]

    bands = [bool(re.search(r"\d", label)) and not re.fullmatch(r"0+ ?\+", label) for label in labels]
    totals = [k for k, label in enumerate(labels) if _TOTAL.fullmatch(plain(label)) and len(labels) > 1]
    if not totals:
        odd = [k for k in (0, len(labels) - 1) if is_sum(k) and not bands[k]]
        totals = [k for k in odd if sum(bands) == len(labels) - 1 or not labels[k]]
        for k in set(odd) - set(totals):
            note_warning(
                f"In {grid.path.name}, {labels[k]!r} is the sum of the others. If it is their total, delete it."
            )
    for k in totals:
        note_warning(f"In {grid.path.name}, {labels[k] or 'the row without a label'!r} is a total, and is left out.")
    kept = [k for k in range(len(labels)) if k not in totals]
    return [labels[k] for k in kept], [values[k] for k in kept]


def _header(grid: Grid, rows: list[int]) -> int | None:
    """The row above the body, unless it is a title."""
    filled = sum(cell != "" for cell in grid.rows[rows[0] - 1]) if rows[0] else 0
    return rows[0] - 1 if filled >= max(2, len(grid.rows[0]) - 1) else None


def _body(grid: Grid, least: int) -> list[int]:
    """The rows of data: from the first to the last with so many numbers, and neighbours whose numbers are spoilt."""
    rows, places = range(len(grid.rows)), range(len(grid.rows[0]))
    data = [row for row in rows if sum(grid.is_number(row, place) for place in places) >= least]
    if not data:
        raise grid.fault("found no rows of numbers.")
    data += [row for row in rows if _MISSING.fullmatch(str(grid.rows[row][-1]))]
    if full := [row for row in rows if len(places) > 1 and "" not in grid.rows[row]]:
        # Whatever follows a header is data.
        data += [min(full[0] + 1, max(data)), *full[1:]]
    return list(range(min(data), max(data) + 1))


def _counts_up(cells: list[Any]) -> bool:
    """Whether these are whole numbers that rise, as an index or a list of ages does."""
    labels = [label_of(cell) for cell in cells]
    return all(label.isdecimal() for label in labels) and all(int(a) < int(b) for a, b in itertools.pairwise(labels))


def _is_year(cells: list[Any]) -> bool:
    """Whether several cells all hold one year."""
    labels = set(map(label_of, cells))
    return len(cells) > 1 and len(labels) == 1 and bool(re.fullmatch(r"(19|20)\d\d", labels.pop()))


def _distinct(grid: Grid, labels: list[str]) -> list[str]:
    for label, times in collections.Counter(labels).items():
        if times > 1 or not label:
            raise grid.fault(f"the label {shown(label)} stands {times} times." if label else "a label is missing.")
    return labels
