"""The one collocation scheme, for optimal control, boundary value problems and periodic orbits alike."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ...models.compiled import Array
from ...models.errors import choice, count
from ...models.integration.curves import Curve, to_chebyshev

MAX_DEGREE = 20


@dataclass(frozen=True, eq=False)
class Scheme:
    """A polynomial on [0, 1] through its start and the collocation `points`, where it obeys the equations.

    `weights` is the quadrature at the points, and `slopes` maps the values at the `nodes` to derivatives at the
    points. The error at mesh points is of the given `order`.
    """

    points: Array
    weights: Array
    slopes: Array
    order: int

    @property
    def degree(self) -> int:
        return len(self.points)

    @property
    def nodes(self) -> Array:
        return np.append(0.0, self.points)

    def basis(self, places: Any) -> Array:
        """The matrix from values at the nodes to values at these places of [0, 1]."""
        return chebyshev.chebvander(2 * np.asarray(places, float) - 1, self.degree) @ to_chebyshev(tuple(self.nodes))

    def defects(self, values: Any, step: Any, slope: Callable[[int, Any], Any]) -> Any:
        """The residuals (states, points) of symbolic `values` (states, nodes); `slope(j, state)` is x' at point j."""
        import casadi as ca

        wanted = ca.horzcat(*(slope(j, values[:, j + 1]) for j in range(self.degree)))
        return values @ ca.DM(self.slopes.T) - step * wanted

    def curve(self, mesh: Array, values: Array) -> Curve:
        """The piecewise polynomial through `values` (intervals, nodes, columns)."""
        return Curve.through(mesh, self.nodes, values)


@functools.lru_cache(maxsize=64)
def scheme(family: str, degree: int) -> Scheme:
    """Radau (order 2 degree - 1; damps stiff modes) or Gauss (order 2 degree; symmetric in time)."""
    choice("method.points", "family of points", family, ("radau", "gauss"))
    degree = count("method.degree", degree, 1, MAX_DEGREE)
    series = np.zeros(degree + 1)
    series[-2:] = -(family == "radau"), 1
    points = (np.sort(legendre.legroots(series).real) + 1) / 2
    if family == "radau":
        points[-1] = 1.0
    weights = np.linalg.solve(legendre.legvander(2 * points - 1, degree - 1).T, np.eye(degree)[0])
    derivative = 2 * chebyshev.chebder(to_chebyshev((0.0, *points)))
    slopes = chebyshev.chebvander(2 * points - 1, degree - 1) @ derivative
    return Scheme(points, weights, slopes, 2 * degree - (family == "radau"))


def split(mesh: Array, parts: Any) -> Array:
    """The mesh with each interval cut into its number of equal `parts`."""
    parts = np.full(len(mesh) - 1, parts, int)
    within = np.arange(parts.sum()) - (parts.cumsum() - parts).repeat(parts)
    return np.concatenate(
        [mesh[:-1].repeat(parts) + ((mesh[1:] - mesh[:-1]) / parts).repeat(parts) * within, mesh[-1:]]
    )


def parts_for(errors: Array, target: float, order: float, most: int = 4) -> Any:
    """The fewest parts for each interval that bring the sum of `errors`, which fall as parts^-order, to `target`."""
    errors = np.nan_to_num(errors, nan=1e30, posinf=1e30)
    if errors.sum() <= target:
        return np.ones(len(errors), int)
    share = errors ** (1 / (order + 1))
    parts = np.clip(np.ceil(share * (share.sum() / target) ** (1 / order) - 0.15), 1, most).astype(int)
    parts[np.argmax(errors)] = max(2, parts[np.argmax(errors)])
    return parts
