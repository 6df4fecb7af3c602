"""A formula along a path, in every group at once: its values, and its maxima over continuous time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from ..compiled import Array
from .curves import lobatto, to_chebyshev

_DEGREE = 20  # of the polynomial that stands for a formula on a piece; the states' own is 12
_RESOLVED = 1e-9  # of a formula's size: last coefficients below this show that the polynomial follows it
_SAMPLES = 513  # on a piece where no polynomial follows the formula, as at a kink
_COARSE = np.linspace(-1, 1, 65)
_ZOOMS = 3  # Newton steps from the best coarse point, which reach the rounding error

Sampler = Callable[[Array, float], Array]


def maxima(sample: Sampler, left: float, right: float) -> tuple[Array, Array]:
    """The maximum of each column between two times, and when it is reached. NaN if it is ever undefined.

    `sample(times, near)` gives (times, columns), and must not jump between the two times.
    """
    nodes, middle = lobatto(_DEGREE), (left + right) / 2
    values = sample(left + (right - left) * nodes, middle)
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        series = to_chebyshev(tuple(nodes)) @ values
        place = _COARSE[(chebyshev.chebvander(_COARSE, _DEGREE) @ series).argmax(axis=0)]
        slope, bend = chebyshev.chebder(series), chebyshev.chebder(series, 2)
        reach = _COARSE[1] - _COARSE[0]
        for _ in range(_ZOOMS):
            first, second = (chebyshev.chebval(place, part, tensor=False) for part in (slope, bend))
            place = np.clip(place + np.clip(np.where(second < 0, -first / second, 0), -reach, reach), -1, 1)
        top, when = chebyshev.chebval(place, series, tensor=False), middle + (right - left) / 2 * place
        sizes = np.abs(values).max(axis=0)
        rough = ~(np.abs(series[-2:]).max(axis=0) <= _RESOLVED * sizes)
    # An end is known exactly, where the polynomial has its rounding.
    higher = np.abs(place) == 1
    top = np.where(higher, np.where(place < 0, values[0], values[-1]), top)
    if rough.any():
        times = np.linspace(left, right, _SAMPLES)
        dense = np.concatenate([sample(part, middle)[:, rough] for part in np.array_split(times, 8)])
        top[rough], when[rough] = dense.max(axis=0), times[dense.argmax(axis=0)]
    return top, when
