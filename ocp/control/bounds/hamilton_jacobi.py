"""The Hamilton-Jacobi bound: fit a value function, prove what it is worth, and go finer while there is time."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from ....models.compiled import Array, Kernel, compiled
from ..bolza import Bolza
from ..plan import Policy
from .relaxation import Regime, Relaxation, flow_of
from .residual import proven_bound
from .splines import Axis, Spline, refined
from .statement import NoBound
from .subsolution import numbers_held, subsolution

_PILOT = 0.55  # of the usual cells on each axis: a first round, which shows how fast the machine is
_LEAST_GAIN = 1.1  # times the cells of the last round: a smaller step is not worth a round
_WHOLE_STEP = 2.0  # times those cells: the furthest that the time of a round is foretold
_PLANNED = 0.8  # of the time left: what a round is planned to take, since its iterations vary
_FITTING = 0.85  # of the time left: when the fit stops, so that the proof has the rest
_EXTRA_POWER = 1.5  # a round's time grows as the cells on an axis, to the number of axes plus this
_MOST_NUMBERS = 8e7  # that a round may hold: 640 MB
_STEPS = 400  # of the feedback policy


def rounds(relaxation: Relaxation, deadline: float) -> Iterator[tuple[float, Spline]]:
    """Proven bounds on a `relaxation`, each with its value function, on ever finer splines up to the `deadline`.

    With an infinite one, the last round has the relaxation's own knots.
    """
    fineness = _PILOT
    if numbers_held(relaxation, axes_of(relaxation, fineness)) > _MOST_NUMBERS:
        raise NoBound("the value function would need too much memory for so many controls and changes of schedule")
    while True:
        began = time.perf_counter()
        axes = axes_of(relaxation, fineness)
        value = subsolution(relaxation, axes, fineness, began + _FITTING * (deadline - began))
        bound = proven_bound(relaxation, value, deadline)
        took = time.perf_counter() - began
        yield bound, value
        left = max(deadline - time.perf_counter(), 0)
        step = 1 / fineness if np.isinf(left) else (_PLANNED * left / took) ** (1 / (len(axes) + _EXTRA_POWER))
        if step > _WHOLE_STEP * _LEAST_GAIN:
            step = min(_WHOLE_STEP, step / _WHOLE_STEP**0.5)  # Leave room for a last round that is clearly finer.
        while step >= _LEAST_GAIN and numbers_held(relaxation, axes_of(relaxation, fineness * step)) > _MOST_NUMBERS:
            step /= _LEAST_GAIN**0.5
        if step < _LEAST_GAIN:
            return
        fineness *= step


def axes_of(relaxation: Relaxation, fineness: float) -> tuple[Axis, ...]:
    """Axes with `fineness` times the `relaxation`'s cells. A break takes the place of a knot that is near it."""
    times, *states = (refined(knots, fineness) for knots in relaxation.knots)
    breaks, widths = relaxation.breaks, np.diff(times)
    distances = np.abs(times[1:-1, None] - breaks).min(axis=1, initial=np.inf)
    apart = distances > np.minimum(widths[1:], widths[:-1]) / 3
    times = np.unique(np.concatenate([times[[0, -1]], times[1:-1][apart], breaks]))
    return Axis(times, breaks), *map(Axis, states)


def feedback_policy(relaxation: Relaxation, value: Spline, form: Bolza) -> Policy:
    """The policy for a `form` that at each moment takes the level of the `relaxation` which is best by `value`."""
    windows = form.windows or _STEPS
    parts = -(-_STEPS // windows)
    step = form.horizon / (windows * parts)
    low, high = np.array([axis.knots[[0, -1]] for axis in value.axes]).T
    point, chosen = relaxation.origin.copy(), []
    for _ in range(windows * parts):
        weights = np.array([1, *(value.at(point, k) for k in range(1, len(point)))])
        flows = np.vstack([flow_of(regime)(point, regime.levels)[0] for regime in relaxation.regimes])
        controls = np.vstack([_controls(regime)(point, regime.levels)[0] for regime in relaxation.regimes])
        best = np.nan_to_num(flows @ weights, nan=np.inf).argmin()
        chosen.append(controls[best])
        point = np.clip(point + step * np.append(1, flows[best, 1:]), low, high)
    values: Array = np.clip(chosen, form.controls.low, form.controls.high).reshape(windows, parts, -1).mean(axis=1)
    return Policy.steps(np.linspace(low[0], high[0], windows + 1), values)


@compiled
def _controls(regime: Regime) -> Kernel:
    return Kernel([regime.point, regime.u], [regime.controls])
