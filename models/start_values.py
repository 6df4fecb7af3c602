"""The parameters of a model with groups at time 0, each computed as one column over the groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from .compiled import Array
from .expressions import Expression, evaluate
from .structure import Structure


def values_at_start(structure: Structure, parameters: Mapping[str, Any]) -> dict[str, float]:
    """Each of the `parameters` that has a value without the state, under names such as beta[old] if it differs."""
    axis = structure.axis
    columns: dict[str, Array | None] = {"t": np.zeros(axis.size)}

    def column(name: str) -> Array | None:
        stem, group = axis.split(name)
        if stem not in columns:
            columns[stem] = None  # A circle of definitions is refused where it is compiled.
            if stem in parameters:
                columns[stem] = _gathered(parameters[stem], computed, axis.size)
        found = columns[stem]
        return found if found is None or group is None else np.full(axis.size, found[group])

    def computed(value: Any) -> Array | None:
        if not isinstance(value, Expression):
            return np.full(axis.size, value if isinstance(value, float) else value.curve()(0.0)[0])
        scope = {name: column(name) for name in value.names}
        if any(known is None for known in scope.values()):
            return None
        result = evaluate(value.tree, {name: ca.DM(known) for name, known in scope.items()}, ca.DM)
        return np.broadcast_to(ca.DM(result).full().ravel(), axis.size)

    values = {"t": 0.0}
    for name in parameters:
        if (found := column(name)) is not None:
            values |= dict(zip(structure.flat([name]), found.tolist(), strict=False))
    return values


def _gathered(value: Any, computed: Any, size: int) -> Array | None:
    if not isinstance(value, tuple):
        return computed(value)
    formed = {entry: computed(entry) for entry in set(value) if not isinstance(entry, float)}
    if any(found is None for found in formed.values()):
        return None
    return np.array([formed[value[k]][k] if value[k] in formed else value[k] for k in range(size)])
