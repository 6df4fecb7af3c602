"""The augmented Lagrangian method. Each round is L-BFGS-B, whose iteration costs one adjoint whatever the rows."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....models.compiled import Array
from ....models.progress import count_iterations, progress
from .first_order import gap
from .shooting import Run, Shooting
from .stability import Stiff, is_unstable

ROUND = 100  # iterations between updates of the multipliers
_SHORT_ROUNDS = 8  # the first ones, of half the length: the multipliers are too far off for more to pay
_USUAL = 600  # iterations that a solve is expected to take, until its gap shows a trend
_MEMORY = 20  # pairs that L-BFGS-B keeps
_FIRST_PENALTY = 10.0  # at which breaking a constraint by a tenth costs 5% of the objective
_GROWTH = 5.0  # of the penalty, in a round that leaves the constraints' part of the gap the larger
HOPELESS = 1e9  # a penalty under which a constraint that is still broken cannot be met
_NEAR = 1e-2  # a violation below which the objective's value is its scale; further out it may pass through zero
_SHRUNK = 1e-4  # of its first size: the least size of an objective whose optimum is zero
_LOST = 0.1  # an error of the states at which the steps no longer follow the model
_LOOKS = (1, 2, 4, 8, 16, 32)  # iterations of the first round, which moves furthest, at which that is tested
_EVEN = 0.3  # the part of an unknown's weight that is its share of time and population; the rest is its slope


@dataclass
class Budget:
    """The iterations and the seconds that a solve may spend, and word of how long it has to go."""

    iterations: int
    seconds: float = math.inf
    began: float = field(default_factory=time.perf_counter)
    used: int = 0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def spent(self) -> bool:
        return self.used >= self.iterations or self.elapsed > self.seconds

    def report(self, stage: str, gaps: list[float], goal: float) -> None:
        """The time left is that in which the gap reaches the `goal`, if it goes on falling as it has."""
        pace, ahead = self.elapsed / max(self.used, 1), float(max(_USUAL - self.used, ROUND))
        if gaps[-1] <= goal:
            ahead = ROUND
        elif len(gaps) > 2 and gaps[-1] < gaps[0] < math.inf and (2 * gaps[-1] < gaps[0] or self.used > _USUAL):
            ahead = ROUND * (len(gaps) - 1) * math.log(gaps[-1] / goal) / math.log(gaps[0] / gaps[-1])
        left = min(pace * min(ahead, self.iterations - self.used), self.seconds - self.elapsed)
        progress(f"{stage}: {self.used} iterations, gap {gaps[-1]:.1g}, about {max(left, 1):.0f} s left")


class Descent:
    """The iterates from one start. The `multipliers` are those of the objective over its `size`."""

    def __init__(self, program: Shooting, run: Run) -> None:
        self.program, self.run = program, run
        self.multipliers, self.penalty = np.zeros_like(run.rows), _FIRST_PENALTY
        slopes = program.slopes(run, 1.0, self.multipliers).unknowns
        reach = float(np.abs(slopes) @ program.widths(run.x))
        self._least = _SHRUNK * min(program.cost_size(run) or math.inf, reach) or 1.0
        self.size = max(program.cost_size(run), self._least)
        self.gaps: list[float] = []
        self.moved = math.inf  # the objective in the last round, over its size

    @property
    def estimate(self) -> float:
        """The objective, with what it would cost to mend the constraints."""
        broken = np.maximum(self.program.excess(self.run.rows), 0)
        return self.run.cost + self.size * float((np.abs(self.multipliers) + self._penalties() * broken) @ broken)

    def halve_steps(self) -> None:
        self.multipliers, self.program = self.program.spread_over_halves(self.multipliers), self.program.halved()
        self.run = self.program.run(self.run.x)

    def resize(self) -> None:
        size = max(self.program.cost_size(self.run), self._least)
        self.multipliers, self.size = self.multipliers * self.size / size, size

    def round(self, budget: Budget) -> None:
        """Minimise for a while, and then update the multipliers and the penalty. Raises `Stiff`."""
        while (self._lost(run := self._minimised(budget)) or is_unstable(self.program, run)) and not budget.spent:
            if not self.program.may_halve:
                raise Stiff
            self.halve_steps()
        program, before = self.program, self.run
        floor = np.where(program.equality, -np.inf, 0.0)
        self.run = run = before if budget.spent and self._lost(run) else run
        self.multipliers = np.maximum(self.multipliers + self._penalties() * run.rows, floor)
        of_rows, of_slopes = gap(program, run, self.size, self.multipliers)
        if of_rows > of_slopes:
            self.penalty *= _GROWTH
        self.gaps.append(of_rows + of_slopes)
        self.moved = abs(run.cost - before.cost) / self.size
        if program.violation(run) < _NEAR:
            self.resize()

    def _lost(self, run: Run) -> bool:
        """Whether a policy drives the model faster than the steps can follow, as it may where the start did not."""
        return self.program.may_halve and self.program.error(run) > _LOST

    def _minimised(self, budget: Budget) -> Run:
        from scipy.optimize import Bounds, minimize

        program, before, first = self.program, self.run, budget.used
        penalties, scales = self._penalties(), self._scales()
        floor = np.where(program.equality, -np.inf, 0.0)
        best: list[Any] = [np.inf, before]

        def merit(y: Array) -> tuple[float, Array]:
            run = program.run(np.clip(y * scales, program.low, program.high))
            pulls = np.maximum(self.multipliers + penalties * run.rows, floor)
            value = run.cost / self.size + ((pulls - self.multipliers) / penalties) @ (pulls + self.multipliers) / 2
            slopes = program.slopes(run, 1 / self.size, pulls).unknowns * scales
            if not (np.isfinite(value) and np.isfinite(slopes).all()):  # Any higher value shortens the step.
                return best[0] + 1 + abs(best[0]), np.zeros_like(y)
            if value <= best[0]:
                best[:] = value, run
            return value, slopes

        def watch(_: Any) -> None:
            budget.used += 1
            count_iterations(1)
            if budget.spent or (not self.gaps and budget.used - first in _LOOKS and self._lost(best[1])):
                raise StopIteration

        length = ROUND // 2 if len(self.gaps) < _SHORT_ROUNDS else ROUND
        options = {"maxiter": length, "maxcor": _MEMORY, "ftol": 1e-14, "gtol": 0}
        bounds = Bounds(program.low / scales, program.high / scales)
        minimize(merit, before.x / scales, jac=True, method="L-BFGS-B", bounds=bounds, callback=watch, options=options)
        return best[1]

    def tighten(self) -> None:
        self.penalty *= _GROWTH

    def _penalties(self) -> Array:
        """A row that bears more than its share of a constraint, as where a path touches its cap, is held harder."""
        return self.penalty * (self.program.weights + np.minimum(np.abs(self.multipliers), 1))

    def _scales(self) -> Array:
        """Each unknown's width over the root of its weight, which evens out the curvature."""
        program, widths = self.program, self.program.widths(self.run.x)
        slopes = np.nan_to_num(np.abs(program.slopes(self.run, 1.0, 0 * self.multipliers).unknowns) * widths)
        weights = _EVEN * program.shares / program.shares.sum() + (1 - _EVEN) * slopes / (slopes.sum() or 1.0)
        return np.where(widths > 0, widths, 1.0) / np.sqrt(weights)
