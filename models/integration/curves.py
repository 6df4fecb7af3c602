"""Functions of time as plain data: piecewise polynomials, and the schedules that users write."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from ..compiled import Array
from ..errors import InputError, choice, listed, number, table

MAX_SCHEDULE_POINTS = 20_000
_WRITTEN_OUT = 400
# A copy of the coefficients for each time costs more than a loop over the pieces beyond so many, or so many a piece.
_GATHERED, _GATHERED_EACH = 2**20, 2**13


@functools.cache
def lobatto(degree: int) -> Array:
    """Chebyshev-Lobatto points of [0, 1], through which polynomials are well conditioned."""
    return (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2 if degree else np.array([0.5])


@functools.lru_cache(maxsize=256)
def to_chebyshev(nodes: tuple[float, ...]) -> Array:
    """The matrix from values at these points of [0, 1] to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(2 * np.array(nodes) - 1, len(nodes) - 1))


def spread(breaks: Array, nodes: Any) -> Array:
    """The times of the given points of [0, 1] on every piece: (pieces, nodes)."""
    return breaks[:-1, None] + (breaks[1:, None] - breaks[:-1, None]) * np.asarray(nodes)


def _basis(places: Array, degree: int) -> Array:
    """Chebyshev's polynomials on [0, 1], along a new last axis. A place outside counts as the nearer end."""
    return np.cos(np.arccos(np.minimum(np.maximum(2 * places - 1, -1), 1))[..., None] * np.arange(degree + 1))


@dataclass(frozen=True, eq=False)
class Curve:
    """A polynomial on each piece between `breaks`, free to jump. `coefficients` is (pieces, degree + 1, columns)."""

    breaks: Array
    coefficients: Array

    @classmethod
    def through(cls, breaks: Any, nodes: Any, values: Array) -> Curve:
        """The curve with `values` (pieces, nodes, columns) at the points `nodes` of [0, 1] on each piece."""
        return cls(np.asarray(breaks, float), to_chebyshev(tuple(nodes)) @ values)

    @classmethod
    def steps(cls, breaks: Any, values: Any) -> Curve:
        """The curve that holds one row of `values` on each piece."""
        return cls(np.asarray(breaks, float), np.asarray(values, float).reshape(len(breaks) - 1, 1, -1))

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - 1

    def piece(self, times: Any) -> Any:
        """The piece that holds each time; a break belongs to the piece that it starts."""
        return self.breaks[1:-1].searchsorted(times, side="right")

    def __call__(self, times: Any, near: Any = None) -> Array:
        """Values, with one more axis than `times`; constant beyond the ends. `near` names the side of a jump."""
        times = np.asarray(times, float)
        piece = self.piece(times if near is None else near)
        if piece.shape != times.shape:
            piece = np.broadcast_to(piece, times.shape)
        start, stop = self.breaks[piece], self.breaks[piece + 1]
        basis = _basis((times - start) / (stop - start), self.degree)
        if piece.size * self.coefficients[0].size > min(_GATHERED, _GATHERED_EACH * len(self.coefficients)):
            values = np.empty((*times.shape, self.coefficients.shape[2]))
            for k in np.unique(piece):
                here = piece == k
                values[here] = basis[here] @ self.coefficients[k]
            return values
        return np.einsum("...d,...dc->...c", basis, self.coefficients.take(piece, axis=0))

    def on(self, breaks: Array, nodes: Any) -> Array:
        """Values at `nodes` on each piece of another mesh, each seen from its inside: (pieces, nodes, columns)."""
        if breaks is self.breaks:
            return _basis(np.asarray(nodes, float), self.degree) @ self.coefficients
        inside = spread(breaks, np.minimum(np.maximum(nodes, 1e-6), 1 - 1e-6))
        return self(spread(breaks, nodes), near=inside)

    def derivative(self) -> Curve:
        return Curve(
            self.breaks, chebyshev.chebder(self.coefficients, axis=1) * 2 / np.diff(self.breaks)[:, None, None]
        )


@dataclass(frozen=True)
class Schedule:
    """A parameter's course in time. It is constant before the first time and after the last.

    Args:
        t: Rising times.
        values: The value at each.
        interpolation: "linear" joins the values by straight lines, and "hold" keeps each until the next.
    """

    t: Sequence[float]
    values: Sequence[float]
    interpolation: str = "linear"

    @classmethod
    def read(cls, key: str, source: Any) -> Schedule:
        entries = table(key, vars(source) if isinstance(source, Schedule) else source, ("t", "values", "interpolation"))
        if "t" not in entries or "values" not in entries:
            raise InputError(key, "a schedule needs both t = [...] and values = [...].")
        times, values = (listed(f"{key}.{name}", entries[name]) for name in ("t", "values"))
        if len(times) != len(values) or not 1 <= len(times) <= MAX_SCHEDULE_POINTS:
            raise InputError(
                key,
                f"t has {len(times)} entries and values has {len(values)}; "
                f"they need the same number, from 1 to {MAX_SCHEDULE_POINTS}.",
            )
        times = [number(f"{key}.t", time) for time in times]
        for earlier, later in itertools.pairwise(times):
            if later <= earlier:
                raise InputError(f"{key}.t", f"times must rise, but {later:g} follows {earlier:g}.")
        kind = choice(
            f"{key}.interpolation", "interpolation", entries.get("interpolation", "linear"), ("linear", "hold")
        )
        return cls(tuple(times), tuple(number(f"{key}.values", value) for value in values), kind)

    def curve(self) -> Curve:
        first, last = self.t[0], self.t[-1]
        breaks = np.array([first - 1 - abs(first), *self.t, last + 1 + abs(last)])
        values = np.array([self.values[0], *self.values, self.values[-1]])
        if self.interpolation == "hold":
            return Curve.steps(breaks, values[:-1])
        return Curve.through(breaks, (0.0, 1.0), np.stack([values[:-1], values[1:]], axis=1)[..., None])

    def symbolic(self, t: Any) -> Any:
        if len(self.t) == 1:
            return type(t)(self.values[0])
        if len(self.t) > _WRITTEN_OUT or isinstance(t, ca.MX):
            # A look-up costs the logarithm of the length, where the formula costs the length.
            time, times, values = ca.MX.sym("t"), ca.MX(ca.DM(self.t)), np.array(self.values)
            slopes = np.append(np.diff(values) / np.diff(self.t), 0) * (self.interpolation == "linear")
            since = ca.fmax(time, self.t[0])
            piece = ca.low(ca.vertcat(times, 2 * abs(self.t[-1]) + 1), since)
            value = ca.MX(ca.DM(values))[piece] + ca.MX(ca.DM(slopes))[piece] * (since - times[piece])
            return ca.Function("schedule", [time], [value], {"never_inline": True})(t)
        if self.interpolation == "hold":
            return ca.pw_const(t, ca.SX(ca.DM(self.t[1:])), ca.SX(ca.DM(self.values)))
        return ca.pw_lin(ca.fmin(ca.fmax(t, self.t[0]), self.t[-1]), ca.SX(ca.DM(self.t)), ca.SX(ca.DM(self.values)))
