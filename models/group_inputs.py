"""What describes groups, read and checked: their names, shares, contacts, values and shared formulas."""

from __future__ import annotations

import collections
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .compiled import Array
from .errors import InputError, listed, number, shown, table
from .expressions import Expression, Over
from .model import Model
from .parameters import check_name

MAX_GROUPS = 10_000


def entries_by_group(key: str, source: Any, groups: Sequence[str]) -> list[Any]:
    entries, size = listed(key, source), len(groups) or 1
    if len(entries) != size:
        reason = f"expected an entry for each of the {size} groups {shown(list(groups))}, got {len(entries)}."
        raise InputError(key, reason)
    return entries


def read_contacts(key: str, source: Any, groups: Sequence[str]) -> Any:
    """A square matrix without negative entries; a sparse one stays sparse."""
    size = len(groups) or 1
    if not is_sparse(source):
        return read_array(key, source, groups, 2)
    from scipy.sparse import coo_array

    if source.shape != (size, size):
        raise InputError(key, f"{size} groups need {size} rows of {size}, not {source.shape}.")
    edges = coo_array(source, dtype=float)
    for k in np.flatnonzero(~(np.isfinite(edges.data) & (edges.data >= 0))):
        where = f"row {edges.row[k] + 1}, column {edges.col[k] + 1}"
        raise InputError(key, f"{where} is negative or no number ({edges.data[k]:g}).")
    return edges.tocsr()


def read_array(key: str, source: Any, groups: Sequence[str], axes: int) -> Array:
    """A list or a square matrix by group, without negative entries."""
    size = len(groups) or 1
    rows = [listed(key, row) for row in listed(key, source)] if axes == 2 else [entries_by_group(key, source, groups)]
    if axes == 2 and {len(rows), *map(len, rows)} != {size}:
        widths = " or ".join(map(str, sorted(set(map(len, rows)))))
        raise InputError(key, f"{size} groups need {size} rows of {size} entries, not {len(rows)} of {widths}.")
    array = np.array([[number(key, entry) for entry in row] for row in rows])
    for row, place in np.argwhere(array < 0):
        where = f"row {row + 1}, column {place + 1}" if axes == 2 else f"entry {place + 1}"
        raise InputError(key, f"{where} is negative ({array[row, place]:g}).")
    return array if axes == 2 else array[0]


def checked_shares(key: str, shares: Array, groups: Sequence[str], slack: float) -> Array:
    """Positive shares that sum to 1, if these do so within the `slack`."""
    if abs(shares.sum() - 1) > slack:
        raise InputError(key, f"the groups' shares must sum to 1, and these sum to {shares.sum():.8g}.")
    if not shares.all():
        raise InputError(key, f"the group {groups[int(shares.argmin())]} has nobody in it; leave it out.")
    return shares / shares.sum() if abs(shares.sum() - 1) > 1e-13 else shares


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocsr")


def read_names(groups: Any) -> tuple[str, ...]:
    names = tuple(listed("model.groups", groups))
    if not 1 <= len(names) <= MAX_GROUPS:
        raise InputError("model.groups", f"expected from 1 to {MAX_GROUPS} groups, got {len(names)}.")
    for name in names:
        if not isinstance(name, str) or not name or any(sign in name for sign in ("[", "]", "->", "→")):
            raise InputError("model.groups", f"a group's name is text without [, ] or ->, not {shown(name)}.")
    for name, times in collections.Counter(names).items():
        if times > 1:
            raise InputError("model.groups", f"two groups are called {shown(name)}.")
    return names


def as_lists(
    section: str,
    values: Any,
    present: Mapping[str, Any],
    split: Callable[[str], tuple[str, int | None]],
    groups: Sequence[str],
) -> dict[str, Any]:
    """The values, with those of single groups put into lists. The other groups have the `present` value or None."""
    given = table(section, values)
    found = {name: source for name, source in given.items() if split(name)[1] is None}
    opened: set[str] = set()
    for name, source in given.items():
        stem, k = split(name)
        if k is not None:
            if stem not in opened:
                old = found.get(stem, present.get(stem))
                many = isinstance(old, list | tuple | np.ndarray)
                found[stem] = entries_by_group(f"{section}.{stem}", old, groups) if many else [old] * (len(groups) or 1)
                opened.add(stem)
            found[stem][k] = source
    return found


def read_shared(section: str, sources: Any, over: tuple[Over, ...], member: Model) -> dict[str, Expression]:
    """Formulas that join the groups, under names that the `member` does not have."""
    found = {}
    for name, source in table(section, sources or {}).items():
        key = f"{section}.{name}"
        if check_name(key, name) in (*member.states, *member.outputs, *member.parameters):
            raise InputError(key, f"the model already has something called {name}.")
        found[name] = Expression.read(key, source, over)
    return found
