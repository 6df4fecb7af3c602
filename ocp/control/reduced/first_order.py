"""The problem linearised at a run: a test of optimality that has no units, its multipliers, and a step to feasibility.

The gain of the linearised problem over the whole of the bounds, relative to the objective, is zero just at a
first-order point. Any multipliers bound it from above, by weak duality, and the linear program's give the least bound.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ....models.compiled import Array
from .shooting import Run, Shooting

GAIN = 1e-3  # the most that the linearised problem may gain, of the objective, at a point that is called an optimum
_ENTRIES = 8_000_000  # of the Jacobian, which is dense: 64 MB
_CUTS = 12  # rounds in which rows that the linear program's step breaks are added
_CLOSE = 1e-4  # of its size: a row so near to its limit is in the linear program from the start
_DIFFERENCE = 1e-6  # of the widths: a step along which the rows are linear to this accuracy
_MENDED = 1e-8  # the violation at which mending stops, well within the certificate's
_MENDINGS = 8
_REACH = 5.0  # times the violation: the first trust region of a step that mends it


class TooLarge(Exception):
    """The rows that bind make too large a Jacobian."""


def gap(program: Shooting, run: Run, size: float, multipliers: Array) -> tuple[float, float]:
    """A bound on the gain, in two parts: complementarity, and each slope of the Lagrangian times its room downhill."""
    slopes = program.slopes(run, 1 / size, multipliers).unknowns
    return float(np.abs(multipliers) @ np.abs(run.rows)), float(gains_by_unknown(program, run, slopes).sum())


def gains_by_unknown(program: Shooting, run: Run, slopes: Array) -> Array:
    room = np.where(slopes > 0, run.x - program.low, program.high - run.x)
    return np.abs(slopes) * np.minimum(room, program.widths(run.x))


class Linearisation:
    """The slopes at a run by unknowns that are measured in their widths. Rows are differentiated as they are needed."""

    def __init__(self, program: Shooting, run: Run, size: float) -> None:
        self.program, self.size, self.origin = program, size, run
        self.widths = program.widths(run.x)
        self.gradient = program.slopes(run, 1 / size, np.zeros_like(run.rows)).unknowns * self.widths
        self.jacobian: dict[int, Array] = {}
        self.add(program.excess(run.rows), -_CLOSE)

    def rows(self, unknowns: Any) -> tuple[Array, Array]:
        """The rows that have been differentiated, and their slopes by these unknowns."""
        matrix = np.reshape([*self.jacobian.values()], (-1, len(self.widths)))
        return np.array(list(self.jacobian), int), matrix[:, unknowns]

    def multipliers(self, run: Run) -> Array | None:
        """Those with the least gap. None if the linear program fails."""
        found = self._solve(run, np.where(self.program.equality, 0, np.minimum(run.rows, 0)), 1.0)
        return None if found is None else found[1]

    def mended(self, run: Run) -> Run:
        """A feasible run nearby, by steps of sequential linear programming; the nearest to one, if they fail."""
        program, reach = self.program, _REACH
        for _ in range(_MENDINGS):
            if (violation := program.violation(run)) <= _MENDED:
                break
            radius = min(reach * violation, 1.0)
            if (found := self._solve(run, run.rows, radius)) is None:
                reach *= 10
                continue
            trial = program.run(np.clip(run.x + found[0] * self.widths, program.low, program.high))
            if not program.violation(trial) < violation:
                break
            run = trial
        return run

    def _solve(self, run: Run, rows: Array, radius: float) -> tuple[Array, Array] | None:
        """The best step within a radius and its multipliers, by cutting planes."""
        program = self.program
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.nan_to_num(np.array([program.low - run.x, program.high - run.x]) / (self.widths * radius))
        for _ in range(_CUTS):
            chosen, matrix = self.rows(slice(None))
            if not (np.isfinite(self.gradient).all() and np.isfinite(matrix).all()):
                return None
            if (result := self._linprog(chosen, matrix, rows / radius, np.clip(room, -1, 1).T)).status != 0:
                return None
            step, multipliers = radius * result.x, np.zeros_like(rows)
            multipliers[chosen[~program.equality[chosen]]] = np.maximum(-result.ineqlin.marginals, 0)
            multipliers[chosen[program.equality[chosen]]] = -result.eqlin.marginals
            nudged = program.run(run.x + _DIFFERENCE * result.x * self.widths)
            foreseen = rows + (nudged.rows - run.rows) * (radius / _DIFFERENCE)
            if not self.add(program.excess(foreseen), _CLOSE * radius):
                break
        return step, multipliers

    def _linprog(self, chosen: Array, matrix: Array, rows: Array, bounds: Array) -> Any:
        from scipy.optimize import linprog

        equal, limits = self.program.equality[chosen], -rows[chosen]
        return linprog(self.gradient, matrix[~equal], limits[~equal], matrix[equal], limits[equal], bounds)

    def add(self, excess: Array, threshold: float) -> bool:
        """Differentiate the worst row of each family, if its excess is above the threshold. Whether any was new."""
        program = self.program
        rows = np.flatnonzero(excess > threshold)
        rows = rows[np.argsort(-excess[rows], kind="stable")]
        new = [k for k in rows[np.unique(program.family[rows], return_index=True)[1]] if k not in self.jacobian]
        if (len(self.jacobian) + len(new)) * max(len(self.widths), self.origin.z.shape[1]) > _ENTRIES:
            raise TooLarge
        for row in new:
            seeds = np.zeros_like(excess)
            seeds[row] = 1
            self.jacobian[int(row)] = program.slopes(self.origin, 0.0, seeds).unknowns * self.widths
        return bool(new)
