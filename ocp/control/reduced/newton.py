"""The end game: sequential quadratic programming on the few unknowns that are off their bounds, or want to be.

A quasi-Newton descent finds those unknowns quickly and then crawls. Their Hessian takes one gradient each, by
differences, and a few Newton steps then reach the optimum and its multipliers.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ....models.compiled import Array
from ....models.progress import count_iterations
from .first_order import GAIN, Linearisation, gains_by_unknown, gap
from .shooting import Run, Shooting

_MOST = 400  # unknowns in a Newton step, which costs their cube
_STEPS = 25
_AIM = GAIN / 20  # the gap at which to stop
_NEGLIGIBLE = 1e-7  # of the objective: an unknown whose whole range is worth less is left where it is
_DIFFERENCE = 1e-6  # of an unknown's width
_FIRST_DAMPING, _LEAST_DAMPING, _TRIALS = 1e-2, 1e-5, 6  # Levenberg and Marquardt's, in units of each slope
_CORRECTIONS = 4  # of second order, for the curvature of the constraints and for rows that a step meets
_MET = 1e-7  # a violation that needs no correction
_AUGMENTED = 10.0  # times its multiplier: the curvature lent to a row that binds, so that little must be clipped
_STALE = 0.5  # a step that leaves more of the gap than this calls for a new Hessian


def polished(
    program: Shooting,
    run: Run,
    size: float,
    multipliers: Array,
    deadline: Callable[[], bool],
    columns: dict[int, Array] | None = None,
) -> tuple[Run, Array]:
    """A run nearer to the optimum, and its multipliers; the same ones if too many unknowns are free.

    It stops early once `deadline()` is true. `columns` keeps those of the Hessian for the next call.
    Raises `TooLarge` as a `Linearisation` does.
    """
    columns, damping, last = {} if columns is None else columns, _FIRST_DAMPING, np.inf
    for _ in range(_STEPS):
        left = sum(gap(program, run, size, multipliers))
        if (left <= _AIM and program.violation(run) <= _AIM) or not np.isfinite(left) or deadline():
            break
        if left > _STALE * last and damping > _LEAST_DAMPING:
            columns.clear()
        model = _Quadratic(program, run, size, multipliers, columns)
        if not 0 < len(model.free) <= _MOST:
            break
        for _ in range(_TRIALS):
            if found := model.improvement(damping):
                break
            damping *= 10
        else:
            break
        count_iterations(1)
        (run, multipliers), damping, last = found, max(damping / 10, _LEAST_DAMPING), left
    return run, multipliers


class _Quadratic:
    """The quadratic program at a run, in the `free` unknowns. `columns` keeps the Hessian's from step to step."""

    def __init__(self, program: Shooting, run: Run, size: float, multipliers: Array, columns: dict[int, Array]) -> None:
        self.program, self.run, self.size, self.multipliers = program, run, size, multipliers
        self.linear = linear = Linearisation(program, run, size)
        slopes = program.slopes(run, 1 / size, multipliers).unknowns
        self._worth = np.abs(linear.gradient) + np.abs(slopes * linear.widths - linear.gradient)
        inside = (run.x > program.low) & (run.x < program.high)
        wanted = gains_by_unknown(program, run, slopes) > _NEGLIGIBLE
        self.free = free = np.flatnonzero(wanted | (inside & (self._worth > _NEGLIGIBLE)))
        if not 0 < len(free) <= _MOST:
            return
        for k in set(free.tolist()) - columns.keys():
            x, nudge = (
                run.x.copy(),
                _DIFFERENCE * (1 if run.x[k] + _DIFFERENCE * linear.widths[k] < program.high[k] else -1),
            )
            x[k] += nudge * linear.widths[k]
            columns[k] = (
                (program.slopes(program.run(x), 1 / size, multipliers).unknowns - slopes) * linear.widths / nudge
            )
        hessian = np.nan_to_num([columns[k][free] for k in free.tolist()])
        # Each family's multiplier goes to the row that stands for it.
        chosen, matrix = linear.rows(free)
        pulls = _AUGMENTED * np.bincount(program.family, np.abs(multipliers))[program.family[chosen]]
        self._units = units = 1 / np.sqrt(np.maximum(self._worth[free], _NEGLIGIBLE))
        curved = ((hessian + hessian.T) / 2 + matrix.T @ (pulls[:, None] * matrix)) * units * units[:, None]
        self._gradient = (linear.gradient[free] + matrix.T @ (pulls * run.rows[chosen])) * units
        if not np.isfinite(curved).all():
            self.free = free[:0]
            return
        self._values, self._vectors = np.linalg.eigh(curved)
        self._lent = chosen, pulls

    def improvement(self, damping: float) -> tuple[Run, Array] | None:
        """A step that lowers the exact penalty function, if this damping gives one."""
        program, linear, run, free = self.program, self.linear, self.run, self.free
        hessian = (self._vectors * (np.maximum(self._values, 0) + damping)) @ self._vectors.T
        scales, step, trial, best = self._units * linear.widths[free], np.zeros(len(free)), run, None
        ends = (program.low - run.x)[free] / scales, (program.high - run.x)[free] / scales
        for _ in range(_CORRECTIONS):
            chosen, matrix = linear.rows(free)
            matrix = matrix * self._units
            limits = matrix @ step - trial.rows[chosen]
            if (
                found := _quadratic_program(hessian, self._gradient, matrix, limits, program.equality[chosen], ends)
            ) is None:
                break
            step, x, multipliers = found[0], run.x.copy(), np.zeros_like(run.rows)
            x[free] += step * scales
            for end in (program.low, program.high):  # A bound is met exactly, and not but for rounding.
                x = np.where(np.abs(x - end) <= 1e-10 * linear.widths, end, x)
            trial, multipliers[chosen] = program.run(np.clip(x, program.low, program.high)), found[1]
            if program.violation(trial) == np.inf:
                break
            multipliers[self._lent[0]] += self._lent[1] * trial.rows[self._lent[0]]
            multipliers = np.where(program.equality, multipliers, np.maximum(multipliers, 0))
            if self._merit(trial, multipliers) < self._merit(best[0] if best else run, multipliers):
                best = trial, multipliers
            if program.violation(trial) <= _MET:
                break
            linear.add(program.excess(trial.rows), 0.0)
        return best

    def _merit(self, run: Run, multipliers: Array) -> float:
        weight = 2 * max(np.abs(multipliers).sum(), np.abs(self.multipliers).sum())
        return run.cost / self.size + weight * self.program.violation(run)


def _quadratic_program(
    hessian: Array, gradient: Array, matrix: Array, limits: Array, equal: Array, ends: tuple[Array, Array]
) -> tuple[Array, Array] | None:
    """The solution and the rows' multipliers, by the dual active set method of DAQP."""
    norms = np.linalg.norm(matrix, axis=1)
    kept = norms > _NEGLIGIBLE * norms.max(initial=0)  # The others do not depend on these unknowns.
    rows, limits, multipliers = matrix[kept] / norms[kept, None], limits[kept] / norms[kept], np.zeros(len(kept))
    shapes = {"h": ca.Sparsity.dense(*hessian.shape), "a": ca.Sparsity.dense(*rows.shape)}
    solver = ca.conic("newton", "daqp", shapes, {"error_on_fail": False, "daqp": {"primal_tol": 1e-11}})
    bounds = {"lba": np.where(equal[kept], limits, -np.inf), "uba": limits, "lbx": ends[0], "ubx": ends[1]}
    found = solver(h=hessian, g=gradient, a=ca.DM(rows) if len(rows) else ca.DM(*rows.shape), **bounds)
    if not solver.stats()["success"]:
        return None
    multipliers[kept] = found["lam_a"].full().ravel() / norms[kept]
    return found["x"].full().ravel(), multipliers
