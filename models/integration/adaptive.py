"""Adaptive integration, restarted at every breakpoint and switch, into a trajectory that is known at all times."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ..compiled import Array, compiled
from ..dynamics import Dynamics, coordinates_of, dynamics
from ..expressions import Expression
from ..model import Model
from .breakpoints import breakpoints, event_times, merge
from .curves import Curve, lobatto, to_chebyshev
from .stepper import FIT, MAX_STEPS, Stepper
from .surfaces import Hybrid, Log, is_hybrid
from .switching import Switching
from .trajectory import Trajectory


def integrate(
    model: Model,
    stop: float,
    *,
    start: float = 0.0,
    state: Array | None = None,
    inputs: Mapping[tuple[str, ...], Curve] | None = None,
    integrands: Sequence[Expression] = (),
    watched: Sequence[Expression] = (),
    resets: tuple[Array, Array] | None = None,
    tolerance: float = 1e-11,
    steps: int = MAX_STEPS,
) -> Trajectory:
    """Integrate from `state` (by default the initial one). Raises `SolveError` if the equations cannot be followed.

    `inputs` maps names of parameters to a curve with a column for each. `integrands` are integrated alongside.
    The switches of the `watched` formulas are logged too.
    `resets` is (times, states in the model's coordinates): the state is set anew at each of these times.
    """
    curves = dict(inputs or {})
    driven = [name for names in curves for name in names]
    times = breakpoints(model, start, stop, driven, (*integrands, *watched))
    times = merge(start, stop, times, *(curve.breaks for curve in curves.values()), resets[0] if resets else [])
    if not model.structure.clock:
        curves |= {(name,): schedule.curve() for name, schedule in model.schedules.items() if name not in driven}
    state = model.first_state() if state is None else np.asarray(state, float)
    symbols = dynamics(model.structure, [name for names in curves for name in names], coordinates_of(model, state))

    degree = max((curve.degree for curve in curves.values()), default=0)
    hybrid = _hybrid(symbols, tuple(integrands), tuple(watched), degree)
    stepper = hybrid.stepper if hybrid else _stepper(symbols, tuple(integrands), degree)
    nodes = lobatto(degree)
    samples = np.concatenate(
        [np.zeros((len(times) - 1, degree + 1, 0)), *(c.on(times, nodes) for c in curves.values())], 2
    )
    drive = to_chebyshev(tuple(nodes)) @ samples
    reset_at = {}
    if resets:
        reset_at = dict(zip(np.searchsorted((times[1:] + times[:-1]) / 2, resets[0]).tolist(), resets[1], strict=True))

    stepper.begin(symbols.values(model), tolerance, stop - start, steps)
    current = np.concatenate([symbols.encode(state), np.zeros(stepper.quadratures)])
    switching = Switching(hybrid, _due(model, driven, times)) if hybrid else None
    breaks, pieces = [times[:1]], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of overflows on the way to a failure, which gets a message of its own
        for k, (left, right) in enumerate(itertools.pairwise(times)):
            if k in reset_at:
                current[: len(state)] = reset_at[k]
            stepper.enter(left, right, drive[k])
            cuts, values = switching.cross(k, current) if switching else stepper.run(0.0, right - left, current)
            breaks.append(np.append(left + cuts[1:-1], right))
            pieces.append(values)
            current = values[-1, -1].copy()
            # A state may come to rest at the end of every segment, and what is left of it there is not its size.
            stepper.size = np.maximum(stepper.size, np.abs(values).max(axis=(0, 1)))
    path = Curve(np.concatenate(breaks), FIT @ np.concatenate(pieces))
    log = switching.log if switching else Log()
    return Trajectory(model, symbols.coordinates, path, curves, symbols.encode(state), current, tuple(integrands), log)


def _due(model: Model, inputs: Sequence[str], times: Array) -> dict[int, list[int]]:
    """The events that fire at the start of each segment."""
    found: dict[int, list[int]] = {}
    middles, gap = (times[1:] + times[:-1]) / 2, 2e-11 * np.abs(times).max()
    for event, moments in enumerate(event_times(model, inputs)):
        for k in np.searchsorted(middles, moments[moments >= times[0] - gap]).tolist():
            found.setdefault(k, []).append(event)
    return found


_stepper = compiled(Stepper)


@compiled
def _hybrid(
    symbols: Dynamics, integrands: tuple[Expression, ...], watched: tuple[Expression, ...], degree: int
) -> Hybrid | None:
    return Hybrid(symbols, integrands, watched, degree) if is_hybrid(symbols, (*integrands, *watched)) else None
