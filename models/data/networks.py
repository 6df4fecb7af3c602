"""Tables that stay long: an edge list, which is kept sparse, and a row of values for each group."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, shown, unknown
from .columns import Columns, heading
from .labels import label_of, order_of
from .tables import read_grid

POPULATION = "population"


def edges_in(columns: Columns, names: Sequence[str], groups: Sequence[str] | None) -> tuple[list[str], Any]:
    """The nodes and the sparse matrix of an edge list, in which a pair without a row has no contacts.

    Args:
        columns: The table.
        names: Its columns for who has the contacts, with whom, and how many.
        groups: The model's groups, if something else names them. They are then the nodes.
    """
    from scipy.sparse import csr_array

    (source, target, weight), grid = names, columns.grid
    pairs, weights = dict[tuple[str, str], int](), []
    for row in range(columns.header + 1, len(grid.rows)):
        pair = label_of(columns.cell(row, source)), label_of(columns.cell(row, target))
        if "" in pair:
            raise columns.fault(names[pair.index("")], row, "a label is missing.")
        if (other := pairs.setdefault(pair, row)) != row:
            both = f"lines {grid.lines[other]} and {grid.lines[row]} are both for {pair[0]} with {pair[1]}"
            raise grid.fault(f"{both}.{columns.how_to_choose(other, row)}")
        weights.append(columns.number(row, weight))
        if weights[-1] < 0:
            raise columns.fault(weight, row, f"the weight is negative ({weights[-1]:g}).")
    if not pairs:
        raise grid.fault("found no rows of numbers.")
    nodes = list(dict.fromkeys(label for side in zip(*pairs, strict=True) for label in side))
    if groups is not None and not _renamed(nodes, groups):
        nodes = list(groups)
    places = {node: k for k, node in enumerate(nodes)}
    for pair, row in pairs.items():
        for name, node in zip(names, pair, strict=False):
            if node not in places:
                raise columns.fault(name, row, unknown("", "group", node, nodes).reason)
    ends = tuple([places[pair[side]] for pair in pairs] for side in (0, 1))
    return nodes, csr_array((weights, ends), shape=(len(nodes), len(nodes)))


def _renamed(nodes: Sequence[str], groups: Sequence[str]) -> bool:
    """Whether the nodes are all the groups under other labels, which are matched as a matrix's are."""
    if len(nodes) != len(groups) or set(nodes) == set(groups):
        return False
    return set(nodes).isdisjoint(groups) or bool(order_of(nodes, groups))


@dataclass(frozen=True)
class GroupTable:
    """The `groups` that a table names, and its other columns as `values` in that order. `rows` are in `columns`."""

    groups: list[str]
    values: dict[str, list[float]]
    columns: Columns
    rows: list[int]

    @classmethod
    def read(
        cls, key: str, path: Path, groups: Sequence[str] | None, sheet: str | None = None, decimal: str | None = None
    ) -> GroupTable:
        """From a file whose first column names the groups. If the model has its `groups`, each needs one row."""
        grid = read_grid(key, path, sheet, decimal)
        top = Columns(grid, {})
        if "" in top.names[1:]:
            raise grid.fault(f"column {top.names.index('', 1) + 1} has no name.", top.header)
        columns, rows = Columns(grid, dict.fromkeys(top.names[1:], key), top.header), dict[str, int]()
        known = None if groups is None else set(groups)
        for row in range(columns.header + 1, len(grid.rows)):
            if not (name := label_of(grid.rows[row][0])):
                raise grid.fault("the group's name is missing.", row)
            if rows.setdefault(name, row) != row:
                raise grid.fault(f"{shown(name)} has a row already, on {grid.position(rows[name])}.", row)
            if known is not None and name not in known:
                raise grid.fault(unknown("", "group", name, groups or ()).reason, row)
        if not rows:
            raise grid.fault("expected a header, and then a row for each group.")
        groups = list(rows if groups is None else groups)
        if missing := [name for name in groups if name not in rows]:
            raise grid.fault(f"the table ends here without a row for the group {shown(missing[0])}.", -1)
        order, values = [rows[name] for name in groups], {}
        for name in columns.keys:
            numbers = values[POPULATION if heading(name) == POPULATION else name] = [
                columns.number(row, name) for row in order
            ]
            if heading(name) == POPULATION and (least := min(numbers)) <= 0:
                raise columns.fault(name, order[numbers.index(least)], f"expected a positive size, found {least:g}.")
        return cls(groups, values, columns, order)

    def among(self, names: Collection[str]) -> dict[str, list[float]]:
        return {name: values for name, values in self.values.items() if name in names}

    def check(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Refuse a column that is not among the names in `ranges`, or a value outside its range."""
        for name, values in self.values.items():
            if name == POPULATION:
                continue
            if name not in ranges:
                error: InputError = unknown("", "parameter or state", name, [*ranges, POPULATION])
                raise self.columns.fault(name, self.columns.header, error.reason)
            low, high = ranges[name]
            for row, value in zip(self.rows, values, strict=True):
                if not low <= value <= high:
                    raise self.columns.fault(name, row, f"{value:g} is outside its range [{low:g}, {high:g}].")
