"""What a simulated path must satisfy. Each state and output is judged against its own size, never another's."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..compiled import Array, Kernel, column, compiled
from ..dynamics import Dynamics
from ..expressions import Expression, Name
from ..results import Check
from ..scales import gross, relative
from .curves import spread
from .trajectory import Trajectory

# What is left when large terms cancel carries their errors, so it is never judged against less than this share of them.
_CANCELLED = 1e-4
# A drift of the total is judged against the smallest compartment, but against no less than this share of the total.
_SMALLEST_PART = 1e-3
_MOST_CAUTIONS = 5  # since what happens in one group may happen in thousands


def sanity(trajectory: Trajectory, tolerance: float = 1e-7) -> list[Check]:
    """Whether each state and output keeps to its range, and a closed population to its total."""
    model = trajectory.model
    if not model.ranges:
        return []
    names = list(model.ranges)
    times, values = _scanned(trajectory, names)
    low, high = np.array(list(model.ranges.values())).T
    excess = _scaled(trajectory, names, values, np.maximum(np.maximum(low - values, values - high), 0), tolerance)
    row, k = np.unravel_index(np.argmax(excess), excess.shape)
    detail = f"{names[k]} = {values[row, k]:.6g} at t = {times[row]:.6g}, outside [{low[k]:g}, {high[k]:g}]"
    checks = [Check("ranges", float(excess[row, k]), tolerance, "" if excess[row, k] <= tolerance else detail)]
    if model.closed and model.compartments:
        checks.append(_total(trajectory, values[:, [names.index(name) for name in model.compartments]], tolerance))
    return checks


def cautions(trajectory: Trajectory, tolerance: float = 1e-7) -> tuple[str, ...]:
    """Warnings about states that look like compartments, though the model does not say so, and turn negative."""
    model = trajectory.model
    grouped = bool(model.structure.axis.groups)  # Their states are shares.
    if model.compartments or len(model.states) < 2:
        return ()
    times, values = _scanned(trajectory, model.states, 5)
    total = values.sum(axis=1)
    if values[0].min() < 0 or not (grouped or np.ptp(total) <= tolerance * total[0]):
        return ()
    why = "The states of a group are shares of it" if grouped else "The states keep their total like compartments"
    negative = _scaled(trajectory, model.states, values, np.minimum(values, 0), tolerance) > tolerance
    return tuple(
        f"{why}, but {name} turns negative at t = {times[negative[:, k]][0]:.4g}. "
        f"Nothing asks for {model.structure.axis.split(name)[0]} >= 0."
        for k, name in enumerate(model.states)
        if negative[:, k].any()
    )[:_MOST_CAUTIONS]


def agreement(one: Trajectory, other: Trajectory, tolerance: float) -> Check:
    """The largest difference between two runs of a model, relative to each state's largest size."""
    times, states = spread(one.path.breaks, [0.3, 0.7, 1.0]).ravel(), one.model.states
    if one.log.moments:  # Two runs may put a jump a rounding apart.
        switches = np.array([moment.time for moment in one.log.moments])
        nearest = np.searchsorted((switches[1:] + switches[:-1]) / 2, times)
        times = times[(np.abs(times - switches[nearest]) > tolerance * (one.stop - one.start)) | (times == times[-1])]
    first, second = (run.symbols.decode(run.arguments(times)[1]) for run in (one, other))
    gap = _scaled(one, states, first, first - second, tolerance)
    row, k = np.unravel_index(np.argmax(gap), gap.shape)
    return Check("integration", float(gap[row, k]), tolerance, f"largest in {states[k]} at t = {times[row]:.4g}")


def _total(trajectory: Trajectory, parts: Array, tolerance: float) -> Check:
    total, peaks = parts.sum(axis=1), np.abs(parts).max(axis=0)
    size = abs(total[0]) or peaks.max()
    if not any(trajectory.coordinates):  # In plain coordinates an integrator keeps a sum, but for rounding.
        size = max(peaks[peaks > 0].min(initial=size), _SMALLEST_PART * size)
    last = np.argmax(np.abs(total - total[0]))
    drift = float(relative(total[last] - total[0], size))
    detail = f"{' + '.join(trajectory.model.compartments)} moves from {total[0]:.12g} to {total[last]:.12g}"
    return Check("total", drift, tolerance, "" if drift <= tolerance else detail)


def _scanned(trajectory: Trajectory, names: Sequence[str], points: int = 17) -> tuple[Array, Array]:
    times, values = trajectory.scan([Expression(name, Name(name)) for name in names], points)
    return times.ravel(), values.reshape(-1, len(names))


def _scaled(trajectory: Trajectory, names: Sequence[str], values: Array, errors: Array, tolerance: float) -> Array:
    """Errors (times, names) over each quantity's largest size, or over the size of its terms if these cancel."""
    sizes = np.abs(values).max(axis=0)
    doubtful = np.flatnonzero((relative(errors, sizes) > tolerance).any(axis=0))
    if len(doubtful):
        times = spread(trajectory.path.breaks, [0.5]).ravel()
        chosen = tuple(names[k] for k in doubtful.tolist())
        terms, flows = map(np.nan_to_num, _terms(trajectory.symbols, chosen)(*trajectory.arguments(times)))
        passed = np.diff(trajectory.path.breaks) @ flows
        sizes[doubtful] = np.maximum(sizes[doubtful], _CANCELLED * np.maximum(terms.max(axis=0), passed))
    return relative(errors, sizes)


@compiled
def _terms(symbols: Dynamics, names: tuple[str, ...]) -> Kernel:
    """The gross size of each quantity's formula, and of its derivative if it is a state in plain coordinates."""
    plain = {name: k for k, name in enumerate(symbols.states) if not symbols.coordinates[k]}
    formulas = column(symbols.of(Expression(name, Name(name))) for name in names)
    slopes = column(symbols.rhs[plain[name]] if name in plain else ca.SX(0) for name in names)
    return Kernel(symbols.arguments, [gross(formulas), gross(slopes)])
