"""What stands where in a vector of variables, rows or parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array


class Layout:
    """Named blocks, one after another. `layout[name]` holds the places of a block, in its shape."""

    def __init__(self, **blocks: Sequence[str] | int) -> None:
        """Each block is a list of names for its entries, or their number."""
        self.size = 0
        self.names: list[str] = []
        self._places: dict[str, Array] = {}
        for block, entries in blocks.items():
            self.extend(block, [f"{block}_{k}" for k in range(entries)] if isinstance(entries, int) else entries)

    def extend(self, block: str, names: Sequence[str]) -> None:
        self.add(block, len(names))
        self.names += names

    def add(self, block: str, *shape: int) -> Array:
        start, self.size = self.size, self.size + math.prod(shape)
        self._places[block] = np.arange(start, self.size).reshape(shape)
        return self._places[block]

    def __getitem__(self, block: str) -> Array:
        return self._places[block]

    def pack(self, values: Mapping[str, Any]) -> Array:
        """The vector with these values, of which every block needs one."""
        vector = np.empty(self.size)
        for block, places in self._places.items():
            vector[places] = values[block]
        return vector

    def unpack(self, symbols: Any) -> dict[str, Any]:
        """A column of symbols for each block."""
        ends = np.cumsum([0, *(places.size for places in self._places.values())]).tolist()
        return dict(zip(self._places, ca.vertsplit(symbols, [*ends, symbols.numel()]), strict=False))
