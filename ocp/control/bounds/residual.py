"""The proof step: from any spline V, a number below the cost of every path of a relaxation.

Along a path, the cost is V(0, x0) - V(T, x(T)) plus the integral of the residual r = V_t + l + V_x f. Branch and bound
finds a floor under r for each cell of time.
"""

from __future__ import annotations

import time

import numpy as np

from ....models.progress import progress
from .boxes import Boxes, examine, halves
from .relaxation import Regime, Relaxation
from .splines import Spline

INSTANT = 1e-11  # of a cell: how far inside its ends a formula is read, so that a switch there has a side
_TOLERANCE = 2e-4  # of the cost: what the floors may give away, together
_BATCH = 4000  # boxes at a time, which fit a processor's cache
_MOST_BOXES = 60_000  # that are halved at once, for memory's sake; the others keep the floors that they have
_MOST_WORK = 150  # boxes for each cell, twice what smooth problems take, after which the floors are taken as they are
_DEEPEST = 60  # halvings of a box


def proven_bound(
    relaxation: Relaxation, value: Spline, fineness: float = 1.0, deadline: float = np.inf, depth: int = _DEEPEST
) -> float:
    """A number below the cost of every path of the `relaxation`, whatever the `value` function is.

    A greater `fineness` gives less away. The number is lower if the `deadline` or the `depth` cuts the search short,
    and minus infinity if the residual has no floor.
    """
    clock = value.axes[0]
    tolerance = _TOLERANCE / fineness**3 * relaxation.size / clock.widths.sum()
    least, floors = np.full((2, clock.cells), np.inf)  # of the residual at corners, and of the closed boxes' floors
    open_ = {regime: _cells(regime, value) for regime in relaxation.regimes}
    work, most = 0, _MOST_WORK * sum(len(boxes.cell) for boxes in open_.values())
    for halvings_left in reversed(range(depth + 1)):
        found = {}
        for regime, boxes in open_.items():
            work += len(boxes.cell)
            batches = [boxes.picked(slice(k, k + _BATCH)) for k in range(0, len(boxes.cell), _BATCH)]
            floor, corner, axis = map(np.concatenate, zip(*(examine(regime, b) for b in batches), strict=True))
            np.fmin.at(least, boxes.cell, corner)
            found[regime] = boxes, floor, axis
        progress(f"Bound: checking the value function, {work} boxes")
        last = not halvings_left or work > most or time.perf_counter() > deadline
        open_ = {}
        for regime, (boxes, floor, axis) in found.items():
            doubt = np.where(floor == np.inf, 0, least[boxes.cell] - floor)
            halved = (doubt > tolerance) & (not last)
            halved[np.argsort(-doubt)[_MOST_BOXES:]] = False
            np.minimum.at(floors, boxes.cell[~halved], floor[~halved])
            if halved.any():
                open_[regime] = halves(boxes, halved, axis)
        if not open_:
            break
    highest_end = value.coefficients[-1].max()  # B-splines are at least zero, and sum to one.
    bound = relaxation.offset + value.at(relaxation.origin) - highest_end + floors @ clock.widths
    return -np.inf if np.isnan(bound) else float(min(bound, relaxation.ceiling))


def _cells(regime: Regime, value: Spline) -> Boxes:
    """Every cell of the spline, with every box of the controls."""
    index = np.indices([*(axis.cells for axis in value.axes), regime.boxes.shape[1]]).reshape(len(value.axes) + 1, -1)
    low, high = (
        np.vstack(
            [*(axis.knots[index[k] + side] for k, axis in enumerate(value.axes)), regime.boxes[side, index[-1]].T]
        )
        for side in (0, 1)
    )
    gradient = np.repeat(value.gradient(), regime.boxes.shape[1], axis=-1)
    margin = np.maximum(INSTANT * (high[0] - low[0]), 4 * np.spacing(np.abs(high[0]) + np.abs(low[0])))
    low[0] += margin
    high[0] -= margin
    return Boxes(low, high, index[0], gradient, np.zeros(low.shape, np.int8))
