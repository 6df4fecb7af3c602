"""Moves between compartments, and the equations that they amount to."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from .errors import InputError, shown
from .expressions import Expression, Name, Node, Sum
from .parameters import check_name
from .structure import Move


def read_flow(key: str, arrow: Any) -> tuple[str, str]:
    """The two ends of "S -> I". An empty end is the outside world."""
    ends = [end.strip() for end in re.split("->|→", str(arrow))]
    if len(ends) != 2 or ends[0] == ends[1]:
        raise InputError(key, f'expected a move such as "S -> I", "-> S" or "I ->", got {shown(arrow)}.')
    return ends[0], ends[1]


def flow_equations(rates: Mapping[Move, Expression]) -> dict[str, Expression]:
    terms: dict[str, list[tuple[int, Node]]] = {}
    keys: dict[str, str] = {}
    for (source, target), rate in rates.items():
        flow = rate.tree * Name(source) if source else rate.tree
        for state, sign in ((source, -1), (target, 1)):
            if state:
                terms.setdefault(check_name(rate.key, state), []).append((sign, flow))
                keys.setdefault(state, rate.key)
    return {state: Expression.of(Sum(tuple(parts)), keys[state]) for state, parts in terms.items()}
