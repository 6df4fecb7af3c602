"""All solutions: by interval search over every active set where these are few, else by deflation from many starts."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.compiled.intervals import enclose
from ...models.progress import progress
from ...ocp.nlp.newton import solve_linear
from .continuum import Piece
from .problem import Method
from .semismooth import on_active_sets, semismooth
from .system import BETWEEN, System

MAX_ACTIVE_SETS = 20_000
MAX_SOLUTIONS = 1000
_BOXES = 150_000
_ROUNDS = 400
_SAME = 1e-6


@dataclass
class Found:
    """Distinct solutions, and for each whether it is an end of a continuum."""

    system: System
    tolerance: float
    points: list[Array] = field(default_factory=list)
    continuum: list[bool] = field(default_factory=list)
    complete: bool = False
    name: str = "active-sets"

    def add(self, candidates: Array) -> int:
        """Keep those that are solutions and new; return how many they are."""
        candidates, before = self.system.clip(candidates), len(self.points)
        candidates = candidates[np.isfinite(candidates).all(axis=1)]
        for x in candidates[self.system.solves(candidates, self.tolerance)] if len(candidates) else ():
            if self._place(x) is None and len(self.points) < MAX_SOLUTIONS:
                self.points.append(x)
                self.continuum.append(False)
        return len(self.points) - before

    def _place(self, x: Array) -> int | None:
        if not self.points:
            return None
        points = np.array(self.points)
        gaps = (np.abs(points - x) / np.maximum(np.maximum(np.abs(points), np.abs(x)), 1e-3)).max(axis=1)
        return int(gaps.argmin()) if gaps.min() < _SAME else None

    def _singular(self, x: Array) -> bool:
        inside = np.flatnonzero((x > self.system.low) & (x < self.system.high))
        return bool(len(inside)) and not np.linalg.cond(np.nan_to_num(self.system.J(x))[np.ix_(inside, inside)]) < 1e8

    def trace(self) -> None:
        """Replace the points of each continuum by its ends. Once many ends are known, inner points are just dropped."""
        system, ends, isolated = self.system, list[Array](), list[Array]()
        for x in self.points:
            # Every function that vanishes here may stay zero while its variable leaves its bound.
            weak = system.paired & (np.abs(system.F(x)) <= 1e-9 * system.steepness(x) + 1e-15)
            sides, inside = np.where(weak, BETWEEN, system.sides_at(x)), (x > system.low) & (x < system.high)
            sets = [sides]
            for k in np.flatnonzero(weak & ~inside)[:4]:
                sets += [
                    np.where(np.arange(system.size) == k, 1 if x[k] == system.high[k] else -1, other) for other in sets
                ]
            reached = (
                [end for other in sets for end in Piece(system, other, x).ends(x)]
                if len(ends) < 60 or not self._singular(x)
                else [ends[0]]
            )
            ends += reached
            isolated += [x] * (not reached)
        self.points, self.continuum = [], []
        if ends:
            self.add(np.array(ends))
            self.continuum = [True] * len(self.points)
        if isolated:
            self.add(np.array(isolated))


def find_all(system: System, method: Method, known: Array) -> Found:
    found = Found(system, method.tolerance)
    found.add(known)
    sets = system.active_sets(min(MAX_ACTIVE_SETS, 2**22 // system.size**2))
    affine = system.compiled.affine
    if sets is not None:
        found.complete = _linear(system, sets, found) if affine else _by_intervals(system, sets, found, _BOXES // 30)
    if not found.complete:
        found.name = "deflation" if sets is None else "active-sets and deflation"
        _deflate(system, method, found)
        # No number of boxes covers a continuum, so the long search waits until none has turned up.
        if sets is not None and not affine and not any(found.continuum):
            found.complete = _by_intervals(system, sets, found, _BOXES)
    found.complete &= len(found.points) < MAX_SOLUTIONS
    return found


def _deflate(system: System, method: Method, found: Found) -> None:
    starts = system.random_starts(min(5 * method.starts, max(4, 2**20 // system.size**2)), method.seed)
    for _ in range(6):
        progress(f"{len(found.points)} solutions so far")
        new = found.add(semismooth(system, starts, np.array(found.points[:50]).reshape(-1, system.size)))
        if system.size <= 200:
            found.trace()
        if not new or any(found.continuum):
            break


def _linear(system: System, sets: Any, found: Found) -> bool:
    """Each active set has one root if its matrix is regular. A singular one is harmless if no point fits it."""
    matrix, offset, between = system.J(system.start), system.F(0 * system.start), sets == BETWEEN
    scale = np.abs(matrix).max(axis=1) + 1e-300
    reduced = np.where(between[:, :, None] & between[:, None], matrix / scale[:, None], np.eye(system.size))
    singular = ~(np.linalg.cond(reduced) < 1e10)
    found.add(on_active_sets(system, sets[~singular], system.start, 3))
    if singular.sum() > 500:
        found.add(on_active_sets(system, sets[singular], system.start, 3, least_squares=True))
        return False
    complete = True
    for sides in sets[singular]:
        from scipy.optimize import Bounds, LinearConstraint, milp

        low, high = system.signs(sides)
        rows = LinearConstraint(matrix / scale[:, None], (low - offset) / scale, (high - offset) / scale)
        fit = milp(np.zeros(system.size), constraints=rows, bounds=Bounds(*system.box(sides)))
        if fit.status != 2:  # 2 is infeasible
            complete = False
            if fit.x is not None:
                found.add(np.vstack([fit.x, on_active_sets(system, sides, fit.x, 3, least_squares=True)]))
    return complete


def _by_intervals(system: System, sides: Any, found: Found, boxes: int) -> bool:
    """Branch and prune. A box goes if a function has the wrong sign all over it, or if Krawczyk's test shows that it
    holds no root or exactly one. The search is complete when no box is left.
    """
    (low, high), seen, complete = system.box(sides), 0, True
    for _ in range(_ROUNDS):
        (bottom, top), (least, most) = enclose(system.compiled.tapes[0], low, high, system.p)[0], system.signs(sides)
        keep: Any = ((top >= least) & (bottom <= most)).all(axis=1)
        sides, low, high = sides[keep], low[keep], high[keep]
        finite = np.isfinite(high - low).all(axis=1) & system.compiled.continuous
        if finite.any():
            low[finite], high[finite], single = _krawczyk(system, sides[finite], low[finite], high[finite])
            keep = (low <= high).all(axis=1)
            if single.any():
                which = np.flatnonzero(finite)[single]
                keep[which] = False
                found.add(on_active_sets(system, sides[which], (low[which] + high[which]) / 2))
            sides, low, high = sides[keep], low[keep], high[keep]
        if not len(sides):
            return complete
        with np.errstate(invalid="ignore", over="ignore"):
            width = np.where(
                np.isfinite(high - low), (high - low) / np.maximum(1, np.minimum(np.abs(low), np.abs(high))), 1.0
            )
            cut = np.where(
                np.isfinite(low),
                np.where(np.isfinite(high), 0.53 * low + 0.47 * high, low + 3 * np.abs(low) + 1.1),
                np.where(np.isfinite(high), high - 3 * np.abs(high) - 1.1, 0.1),
            )
        seen += len(sides)
        # Boxes that have shrunk to a point or run off to infinity cannot be decided.
        stuck = (
            (width.max(axis=1) < 1e-9)
            | (np.abs(cut).max(axis=1) > 1e15)
            | (seen > boxes / system.size)
            | (len(sides) > 2**21 / system.size**2)
        )
        if stuck.any():
            complete, sample = False, np.flatnonzero(stuck)[:: -(-stuck.sum() // 64)]
            found.add(on_active_sets(system, sides[sample], cut[sample], least_squares=True))
        sides, low, high, cut = sides[~stuck], low[~stuck], high[~stuck], cut[~stuck]
        widest = np.arange(system.size) == width[~stuck].argmax(axis=1)[:, None]
        sides, low, high = (
            np.vstack([sides, sides]),
            np.vstack([low, np.where(widest, cut, low)]),
            np.vstack([np.where(widest, cut, high), high]),
        )
        if not len(sides):
            return complete
    return False


def _krawczyk(system: System, sides: Any, low: Array, high: Array) -> tuple[Array, Array, Any]:
    """The boxes cut down to where roots can be, and which hold exactly one root when slightly widened."""
    between, tapes, size = sides == BETWEEN, system.compiled.tapes, system.size
    middle = (low + high) / 2
    radius = np.where(between, 0.6 * (high - low) + 1e-11 * np.maximum(np.abs(middle), 1e-3), 0)
    values = enclose(tapes[0], middle, middle, system.p)[0]
    rows, columns = system.compiled.J.sparsity().get_triplet()
    slopes = np.zeros((2, len(low), size, size))
    slopes[:, :, rows, columns] = enclose(tapes[1], middle - radius, middle + radius, system.p)[0]
    slopes = np.where(between[:, :, None] & between[:, None], slopes, np.eye(size))
    with np.errstate(all="ignore"):
        centre, spread = (slopes[0] + slopes[1]) / 2, (slopes[1] - slopes[0]) / 2
        inverse = np.stack([solve_linear(centre, np.broadcast_to(unit, middle.shape)) for unit in np.eye(size)], axis=2)
        value, noise = (
            np.where(between, part, 0)[..., None] / 2 for part in (values[1] + values[0], values[1] - values[0])
        )
        root = middle - (inverse @ value)[..., 0]
        growth = np.abs(np.eye(size) - inverse @ centre) + np.abs(inverse) @ (spread + 1e-14 * np.abs(centre))
        reach = (growth @ radius[..., None] + np.abs(inverse) @ (noise + 1e-14 * np.abs(value)))[
            ..., 0
        ] + 4e-16 * np.abs(root)
        single = ((np.abs(root - middle) + reach < radius) & (reach < radius / 2) | ~between).all(axis=1)
        cut_low, cut_high = (
            np.where(between, np.fmax(low, root - reach), low),
            np.where(between, np.fmin(high, root + reach), high),
        )
    return cut_low, cut_high, single & (cut_low <= cut_high).all(axis=1)
