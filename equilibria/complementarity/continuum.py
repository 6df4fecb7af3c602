"""Solutions that are not isolated: find out whether one lies on a continuum, and walk to that continuum's ends."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.compiled import Array
from ...ocp.nlp.newton import newton
from .system import System

_FAR = 1e6
_TIGHT = 1e-9


class Piece:
    """The solutions on one active set: the quantities (x, F) stay between `low` and `high`."""

    def __init__(self, system: System, sides: Any, x: Array) -> None:
        self.system, self.size = system, np.maximum(1, np.abs(x))
        steepness = system.steepness(x)
        self.scale = np.concatenate([self.size, np.where(steepness > 1e-300, steepness, 1)])
        self.low, self.high = (
            np.concatenate(ends) / self.scale for ends in zip(system.box(sides), system.signs(sides), strict=True)
        )

    def ends(self, x: Array, held: Array | None = None, budget: int = 64) -> list[Array]:
        """The corners of the continuum through x; just x if it has none; nothing if x is isolated on this set.

        `held` gives the value of each quantity that is kept fixed, and NaN for the others.
        """
        held = np.where(self.low == self.high, self.low, np.nan) if held is None else held
        found, moved = [], False
        for direction in self._directions(x, held)[: max(1, budget // 8)]:
            for sign in (1, -1):
                end, blocked, went = self._walk(x, sign * direction, held)
                moved |= went
                if blocked is not None:
                    found += (budget > 1 and self.ends(end, blocked, budget // 4)) or [end]
        return (found or [x]) if moved else []

    def _quantities(self, x: Array) -> Array:
        return np.concatenate([x, self.system.F(x)]) / self.scale

    def _slopes(self, x: Array) -> Array:
        return (
            np.nan_to_num(np.vstack([np.eye(len(x)), self.system.J(x)]), posinf=1e30, neginf=-1e30)
            / self.scale[:, None]
        )

    def _directions(self, x: Array, held: Array) -> Array:
        rows = self._slopes(x)[~np.isnan(held)] * self.size
        _, values, vectors = np.linalg.svd(np.vstack([rows, np.zeros((len(x), len(x)))]))
        return vectors[values < 1e-8] * self.size

    def _settle(self, x: Array, held: Array) -> Array | None:
        rows = ~np.isnan(held)
        root = newton(
            lambda x: (self._quantities(x) - held)[rows],
            lambda x: self._slopes(x)[rows],
            x,
            tolerance=1e-16,
            iterations=12,
            halvings=2,
            least_squares=True,
        )
        return root.x if root.residual <= 1e-13 * max(1, np.abs(x / self.size).max()) else None

    def _walk(self, start: Array, direction: Array, held: Array) -> tuple[Array, Array | None, bool]:
        """Where the walk ends; what is then held, if an inequality ended it; and whether it got anywhere."""
        x, step, blocked = start, 1e-2, None
        for _ in range(200):
            trial = self._settle(x + step * direction, held)
            if trial is None or ((trial - x) / self.size) @ (direction / self.size) < step / 2:
                if (step := step / 4) < 1e-3:
                    break
                continue
            before, after = self._quantities(x), self._quantities(trial)
            limit = np.clip(after, self.low, self.high)
            broken = np.flatnonzero((np.abs(after - limit) > _TIGHT) & np.isnan(held))
            if len(broken):
                shares = (limit - before)[broken] / (after - before)[broken]
                first, blocked = broken[np.argmin(shares)], held.copy()
                blocked[first] = limit[first]
                end = self._settle(x + shares.min() * (trial - x), blocked)
                x, blocked = (x, None) if end is None else (end, blocked)
                break
            direction, x, step = (trial - x) / np.linalg.norm((trial - x) / self.size), trial, 2 * step
            if np.abs(x / self.size).max() > _FAR:
                break
        return self.system.clip(x), blocked, bool(np.abs((x - start) / self.size).max() > 1e-4 or step > 1)
