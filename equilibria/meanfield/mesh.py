"""Meshes: the first one, the error of a path on each interval, and a finer one."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ...models.compiled import Array
from ...models.integration.breakpoints import merge
from ...models.integration.curves import Curve, spread, to_chebyshev
from ...ocp.nlp.collocation import scheme, split
from .system import System

MAX_NUMBERS = 12_000_000  # in any one array along the mesh


def even_mesh(system: System, intervals: int) -> Array:
    """About so many intervals, with a point at every break of a parameter."""
    breaks = system.breaks
    return split(breaks, np.ceil(np.diff(breaks) / breaks[-1] * intervals - 1e-6).clip(1))


def most_steps(system: System) -> int:
    """The most steps of a march that the limit on memory allows."""
    return min(200_000, MAX_NUMBERS // (3 * system.groups * (len(system.equations.numbers) + system.nx + system.nu)))


def sampled(system: System, path: Curve, places: Any) -> tuple[Array, Array]:
    """y and p at these places of [0, 1] on each of the path's own intervals."""
    y = chebyshev.chebvander(2 * np.asarray(places) - 1, path.degree) @ path.coefficients
    return y.reshape(*y.shape[:2], system.groups, -1), system.data_on(path.breaks, places)


@functools.cache
def _probe(degree: int) -> tuple[Array, Array, Array]:
    """Places that are not collocation points, and the matrices that give a polynomial's and a slope's rise to each."""
    places = scheme("radau", degree + 2).points
    places = np.append(0.0, places) if degree > 3 else np.linspace(0, 1, 4 + 1)
    at = 2 * places - 1
    rise = chebyshev.chebvander(at, degree) - chebyshev.chebvander(np.array([-1.0]), degree)
    integral = chebyshev.chebvander(at, len(at)) @ chebyshev.chebint(to_chebyshev(tuple(places)), lbnd=-1) / 2
    return places, rise, integral


def local_errors(system: System, path: Curve) -> Array:
    """The largest integral of the ODE residual within each interval, scaled: (intervals, groups, entries)."""
    places, rise, integral = _probe(path.degree)
    y, p = sampled(system, path, places)
    slopes = system.slope(y, p).reshape(*y.shape[:2], -1)
    faults = np.abs(rise @ path.coefficients - np.diff(path.breaks)[:, None, None] * (integral @ slopes))
    return faults.max(axis=1).reshape(len(y), system.groups, -1) / system.scale(y)


def kinks(system: System, path: Curve, wanted: Array) -> tuple[Array, Array]:
    """The times within the wanted intervals at which a control meets or leaves a bound, and those intervals."""
    places = np.linspace(1e-4, 1 - 1e-4, 9)
    signs = system.at("switches", *sampled(system, path, places)) > 0
    piece, cell, group, which = np.nonzero((signs[:, 1:] != signs[:, :-1]) & wanted[:, None, None, None])
    if not 0 < len(piece) <= 200:
        return np.zeros(0), np.zeros(0, int)
    times, each = spread(path.breaks, places), np.arange(len(piece))
    low, high, before = times[piece, cell], times[piece, cell + 1], signs[piece, cell, group, which]
    for _ in range(18):
        middle = (low + high) / 2
        y = path(middle).reshape(len(middle), system.groups, -1)
        same = (system.at("switches", y, system.data(middle))[each, group, which] > 0) == before
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high, piece


def refined(system: System, path: Curve, errors: Array, target: float) -> Array:
    """A mesh on which the errors should meet the target. An interval that holds a kink is cut there."""
    parts = np.ceil((np.nan_to_num(errors, nan=1e30) / target * 1.5) ** (1 / (path.degree + 1))).clip(2, 6)
    parts[errors <= target] = 1
    times, pieces = kinks(system, path, parts > 1)
    parts[pieces] = np.minimum(parts[pieces], 2)
    return merge(0.0, path.breaks[-1], split(path.breaks, parts), times)


def stable_parts(system: System, path: Curve, reach: float) -> Array:
    """Into how many steps to cut each interval, so that a step times the fastest rate is at most `reach`."""
    fastest = np.abs(system.at("exits", *sampled(system, path, (0.2, 0.8)))).max(axis=(1, 2, 3))
    return np.ceil(np.nan_to_num(fastest * np.diff(path.breaks) / reach).clip(1, 1e4))
