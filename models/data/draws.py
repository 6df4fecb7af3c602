"""Draws from elsewhere: a table with a column for each name, as people write it or as a sampler does."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..compiled import Array
from ..errors import InputError
from .columns import Columns
from .ledger import note_warning
from .tables import Grid, read_grid

WEIGHT = "weight"
# A row's number, and the diagnostics of Stan, R's posterior, PyMC and ArviZ.
_BOOKKEEPING = re.compile(r"(?i)|\.?(chain|draw|iteration|iter|sample)|.*__|unnamed: \d+")
_ARVIZ = re.compile(r"\('(\w+)', '([^']+)'.*\)")  # a group and a variable


def read_draws(
    key: str, path: Path, columns: Mapping[str, str] | None, sheet: str | None = None, decimal: str | None = None
) -> tuple[dict[str, Array], Array | None]:
    """The values by name, and the weights if the file has any. `columns` gives each name's column; by default, all."""
    grid = read_grid(key, path, sheet, decimal)
    header, rows = _layout(grid)
    headings = [_variable(str(cell)) for cell in grid.rows[header]]
    grid.rows[header][:] = headings
    if columns is None:
        columns = {name: name for name in headings if not _BOOKKEEPING.fullmatch(name)}
    wanted = {**columns, **({WEIGHT: WEIGHT} if WEIGHT in headings else {})}
    table = Columns(grid, dict.fromkeys(wanted.values(), key), header)
    values = {name: table.numbers(column, rows) for name, column in wanted.items()}
    for name, column in values.items():
        for k in np.flatnonzero(np.isnan(column)):
            raise table.fault(wanted[name], rows[k], "a draw needs a number in every column.")
    weights = values.pop(WEIGHT, None)
    if not values:
        raise InputError(key, f"{path.name} has no column of draws.")
    if weights is not None and (weights < 0).any():
        raise table.fault(WEIGHT, rows[int(np.argmin(weights))], "a weight may not be negative.")
    return values, weights


def _layout(grid: Grid) -> tuple[int, list[int]]:
    """The header and the rows of draws: without comments, repeated headers, and the warm-up that Stan may save."""
    remarks = [str(row[0]).startswith("#") for row in grid.rows]
    kept = [k for k, remark in enumerate(remarks) if not remark]
    if kept and not all(grid.is_number(kept[0], k) or cell == "" for k, cell in enumerate(grid.rows[kept[0]])):
        header = kept.pop(0)
    elif kept and kept[0] > 0:  # NumPy marks its header as a comment.
        header = kept[0] - 1
    else:
        raise InputError(grid.key, f"{grid.path.name} needs a first line that names its columns.")
    rows, chain, warm = list[int](), 0, 0
    for k in range(header + 1, len(grid.rows)):
        if grid.rows[k] == grid.rows[header]:
            chain = len(rows)
        elif not remarks[k]:
            rows.append(k)
        elif "Adaptation terminated" in " ".join(map(str, grid.rows[k])):
            warm += len(rows) - chain
            del rows[chain:]
    if warm:
        note_warning(f"{grid.path.name}: {warm} draws of the warm-up are left out.")
    if not rows:
        raise InputError(grid.key, f"{grid.path.name} has a header and no draws.")
    return header, rows


def _variable(heading: str) -> str:
    """A column's name without its marks; none if it is not of the posterior."""
    if match := _ARVIZ.fullmatch(heading):
        return match[2] if match[1] == "posterior" else ""
    return heading.lstrip("# ")
