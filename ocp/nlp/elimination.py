"""Unknowns that rows define outright, taken out of a program by the chain rule.

A solver may leave an equality far behind on its way, which a strongly nonlinear definition makes dear.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.compiled import Array
from .numeric import Functions


class Eliminated:
    """The `functions` without the `unknowns` y and their `rows`, each of which is h(the other unknowns) - y."""

    _completed: tuple[bytes, Array]  # the last point, and the eliminated unknowns there
    _last: tuple[bytes, Any, Any]  # the last point that was linearised, and its matrices

    def __init__(self, functions: Functions, rows: Array, unknowns: Array) -> None:
        self._whole, self._rows, self._unknowns = functions, rows, unknowns
        self.kept = np.delete(np.arange(functions.size), unknowns)
        self.kept_rows = np.delete(np.arange(functions.row_count), rows)
        self.size, self.row_count = len(self.kept), len(self.kept_rows)
        self.forget()
        jacobian, chain = self._chained(np.ones(len(functions.jacobian_pattern[0])))
        self.jacobian_pattern = (jacobian[self.kept_rows] @ chain).nonzero()
        self.hessian_pattern = self._bent(np.ones(len(functions.hessian_pattern[0])), chain).nonzero()

    def completed(self, x: Array) -> Array:
        """All the unknowns."""
        whole = np.zeros(self._whole.size)
        whole[self.kept] = x
        if self._completed[0] != x.tobytes():
            self._completed = x.tobytes(), self._whole.values(whole)[self._rows]
        whole[self._unknowns] = self._completed[1]
        return whole

    def forget(self) -> None:
        """To be called when the functions' values have shifted."""
        self._completed = b"(none)", np.zeros(0)
        self._last = b"(none)", None, None

    def multipliers(self, x: Array, multipliers: Array) -> Array:
        """Those of all the rows."""
        whole = np.zeros(self._whole.row_count)
        whole[self.kept_rows] = multipliers
        whole[self._rows] = (whole @ self._linearised(x)[0])[self._unknowns]
        return whole

    def values(self, x: Array) -> Array:
        return self._whole.values(self.completed(x))[self.kept_rows]

    def jacobian(self, x: Array) -> Array:
        jacobian, chain = self._linearised(x)
        return _entries(jacobian[self.kept_rows] @ chain, self.jacobian_pattern)

    def hessian(self, x: Array, multipliers: Array) -> Array:
        entries = self._whole.hessian(self.completed(x), self.multipliers(x, multipliers))
        return _entries(self._bent(entries, self._linearised(x)[1]), self.hessian_pattern)

    def _linearised(self, x: Array) -> tuple[Any, Any]:
        if self._last[0] != x.tobytes():
            self._last = x.tobytes(), *self._chained(self._whole.jacobian(self.completed(x)))
        return self._last[1:]

    def _chained(self, entries: Array) -> tuple[Any, Any]:
        """The whole Jacobian, and the derivatives of all the unknowns by those that are kept."""
        from scipy.sparse import csr_array

        (row, column), size = self._whole.jacobian_pattern, self._whole.size
        defined, place = np.full(self._whole.row_count, -1), np.full(size, -1)
        defined[self._rows], place[self.kept] = self._unknowns, np.arange(self.size)
        own = (defined[row] >= 0) & (place[column] >= 0)
        places = np.append(self.kept, defined[row[own]]), np.append(place[self.kept], place[column[own]])
        chain = csr_array((np.append(np.ones(self.size), entries[own]), places), (size, self.size))
        return csr_array((entries, (row, column)), (self._whole.row_count, size)), chain

    def _bent(self, entries: Array, chain: Any) -> Any:
        from scipy.sparse import csr_array

        return chain.T.tocsr() @ csr_array((entries, self._whole.hessian_pattern), (self._whole.size,) * 2) @ chain


def _entries(matrix: Any, pattern: tuple[Array, Array]) -> Array:
    return matrix[pattern] if len(pattern[0]) else np.zeros(0)
