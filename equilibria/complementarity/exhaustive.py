"""All solutions: by interval search over every active set where these are few, else by deflation from many starts."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.compiled.intervals import enclose
from ...models.progress import progress
from ...models.scales import relative
from ...ocp.nlp.newton import solve_linear
from .continuum import Piece
from .linear import nearest_fit
from .problem import Method
from .semismooth import on_active_sets, semismooth, tidied
from .system import BETWEEN, System

MAX_ACTIVE_SETS = 20_000
MAX_SOLUTIONS = 1000
_BOXES = 150_000
_ROUNDS = 400
_MARGIN = 8  # times its blur, within which a point surely has its root; a root of this multiplicity is still one
_SAME_END = 1e-7  # in units: how well the end of a continuum is known
_FINEST = 1e-9  # the narrowest box, relative to its place
_NEAR_ZERO = 1e-5  # in units: the least that a place counts for


@dataclass
class Found:
    """Distinct solutions, and for each whether it is an end of a continuum."""

    system: System
    tolerance: float
    points: list[Array] = field(default_factory=list)
    blurs: list[Array] = field(default_factory=list)
    continuum: list[bool] = field(default_factory=list)
    complete: bool = False
    name: str = "active-sets"

    def add(self, candidates: Array, least: float = 0.0) -> int:
        """Keep those that are solutions and new; return how many they are.

        Two are the same if their own errors, which are at `least` so large, could account for the difference.
        """
        system, before = self.system, len(self.points)
        candidates = system.clip(candidates[np.isfinite(candidates).all(axis=1)])
        if not len(candidates) or not len(candidates := candidates[system.solves(candidates, self.tolerance)]):
            return 0
        blurs = _MARGIN * system.blur(candidates, (candidates > system.low) & (candidates < system.high)) + least
        points, errors = np.vstack([*self.points, candidates]), np.vstack([*self.blurs, blurs])
        kept = np.arange(len(points)) < before
        for k in range(before, len(points)):
            if len(self.points) == MAX_SOLUTIONS:
                break
            if not (np.abs(points[kept] - points[k]) <= errors[kept] + errors[k]).all(axis=1).any():
                kept[k] = True
                self.points.append(points[k])
                self.blurs.append(errors[k])
                self.continuum.append(False)
        return len(self.points) - before

    def decide(self, sides: Any, roots: Array) -> Any:
        """Keep the roots of these active sets that are solutions. Return which are decided: kept, or shown by interval
        arithmetic to break a bound or a sign wherever within their error they lie.
        """
        system, between = self.system, sides == BETWEEN
        with np.errstate(all="ignore"):
            sharp = np.where(between, relative(*system.compiled.terms(roots, system.p)), 0).max(axis=1) < _FINEST
            blur = _MARGIN * np.where(between, system.blur(roots, between), 0)
            low, high = np.maximum(roots - blur, system.low), np.minimum(roots + blur, system.high)
            (bottom, top), (least, most) = (
                enclose(system.compiled.tapes[0], low, high, system.p)[0],
                system.signs(sides),
            )
            excluded = sharp & ((low > high) | (~between & ((top < least) | (bottom > most)))).any(axis=1)
        if not len(rest := np.flatnonzero(~excluded)):
            return excluded
        self.add(roots[rest])
        excluded[rest] = sharp[rest] & system.solves(system.clip(roots[rest]), self.tolerance)
        return excluded

    def _singular(self, x: Array) -> bool:
        inside = np.flatnonzero((x > self.system.low) & (x < self.system.high))
        return bool(len(inside)) and not np.linalg.cond(np.nan_to_num(self.system.J(x))[np.ix_(inside, inside)]) < 1e8

    def trace(self) -> None:
        """Replace the points of each continuum by its ends. Once many ends are known, inner points are just dropped."""
        system, ends, isolated = self.system, list[Array](), list[Array]()
        for x in self.points:
            # Every function that vanishes here may stay zero while its variable leaves its bound.
            weak = system.paired & (np.abs(system.F(x)) <= _FINEST * system.steepness(x))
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
        self.points, self.blurs, self.continuum = [], [], []
        if ends:
            self.add(tidied(system, np.array(ends)), _SAME_END)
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
    complete, regular = True, sets[~singular]
    if len(regular):
        complete = bool(found.decide(regular, on_active_sets(system, regular, system.start, 3)).all())
    if singular.sum() > 500:
        found.add(on_active_sets(system, sets[singular], system.start, 3, least_squares=True))
        return False
    for sides in sets[singular]:
        x, impossible = nearest_fit(matrix, offset, system.signs(sides), system.box(sides))
        if not impossible:
            complete = False
            found.add(np.vstack([x, on_active_sets(system, sides, x, 3, least_squares=True)]))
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
            middle, radius = _widened(sides[finite], low[finite], high[finite])
            low[finite], high[finite], single = _krawczyk(system, sides[finite], low[finite], high[finite])
            keep = (low <= high).all(axis=1)
            if single.any():
                which = np.flatnonzero(finite)[single]
                roots = on_active_sets(system, sides[which], (low[which] + high[which]) / 2)
                inside = (np.abs(roots - middle[single]) <= radius[single]).all(axis=1)
                keep[which] = ~(found.decide(sides[which], roots) & inside)
            sides, low, high = sides[keep], low[keep], high[keep]
        if not len(sides):
            return complete
        with np.errstate(invalid="ignore", over="ignore"):
            width = np.where(
                np.isfinite(high - low), (high - low) / np.maximum(1, np.minimum(np.abs(low), np.abs(high))), 1.0
            )
            fine = (high - low) / np.maximum(_NEAR_ZERO, np.minimum(np.abs(low), np.abs(high)))
            cut = np.where(
                np.isfinite(low),
                np.where(np.isfinite(high), 0.53 * low + 0.47 * high, low + 3 * np.abs(low) + 1.1),
                np.where(np.isfinite(high), high - 3 * np.abs(high) - 1.1, 0.1),
            )
        seen += len(sides)
        # Boxes that have shrunk to a point or run off to infinity cannot be decided.
        stuck = (
            (np.where(np.isfinite(high - low), fine, 1.0).max(axis=1) < _FINEST)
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


def _widened(sides: Any, low: Array, high: Array) -> tuple[Array, Array]:
    """The middle and radius of boxes a little wider than these, so that a root on an edge lies inside."""
    middle = (low + high) / 2
    return middle, np.where(sides == BETWEEN, 0.6 * (high - low) + 1e-11 * np.maximum(np.abs(middle), 1e-3), 0)


def _krawczyk(system: System, sides: Any, low: Array, high: Array) -> tuple[Array, Array, Any]:
    """The boxes cut down to where roots can be, and which hold exactly one root when slightly widened."""
    between, tapes, size = sides == BETWEEN, system.compiled.tapes, system.size
    middle, radius = _widened(sides, low, high)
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
