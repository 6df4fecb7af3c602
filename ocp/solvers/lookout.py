"""Watching a solver's iterates through CasADi, to stop it where the caller has seen enough."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from .contract import Arrival


class Lookout(ca.Callback):
    """An `iteration_callback` for a program of `size` variables. CasADi does not keep it alive."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size, self.sighted = size, False
        self.construct("lookout", {})

    def watch(self, arrived: Arrival) -> None:
        """Stop the next run at the first iterate of which this holds."""
        self._arrived, self.sighted = arrived, False

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, k: int) -> Any:
        size = {"x": self._size, "f": 1}.get(ca.nlpsol_out(k))
        return ca.Sparsity.dense(size) if size else ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        self.sighted = self._arrived(np.frombuffer(arguments[0]), np.frombuffer(arguments[1])[0])
        np.frombuffer(results[0])[0] = self.sighted
        return 0
