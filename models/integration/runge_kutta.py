"""The classical Runge-Kutta step, in symbols, for whoever needs fixed steps inside a program."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..compiled.arithmetic import divided, plus, times

_MARGIN = 1e-9  # of a step: far above the rounding of a time, and far below any tolerance


def inside(place: Any) -> Any:
    """A place of [0, 1] moved just off the ends, so that a formula which jumps there is read from within."""
    return np.minimum(np.maximum(place, _MARGIN), 1 - _MARGIN)


def rk4_step(slope: Callable[[float, Any], Any], state: Any, step: Any) -> tuple[Any, list[Any]]:
    """The increment over one step, and the four slopes behind it.

    `slope(place, state)` is the derivative at the place 0, 0.5 or 1 of the step. Rows that it has beyond those of the
    state are quadratures.
    """
    slopes = [slope(0.0, state)]
    for place in (0.5, 0.5, 1.0):
        last = slopes[-1] if slopes[-1].shape == state.shape else slopes[-1][: state.size1(), :]
        slopes.append(slope(place, plus(state, times(times(step, place), last))))
    middle = times(2, plus(slopes[1], slopes[2]))
    return times(divided(step, 6), plus(plus(slopes[0], middle), slopes[3])), slopes
