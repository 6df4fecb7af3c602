"""The numbers behind a phase portrait: the flow on a grid in the plane of two states."""

from __future__ import annotations

import numpy as np

from ...models.compiled import Array
from ...models.results import Table
from .field import Field

_SIDE = 41


def portrait(field: Field, points: Array) -> Table | None:
    """The two states and their derivatives on a grid that covers `points`; None unless the field is planar."""
    if field.n != 2:
        return None
    return flow_on_grid(field, np.vstack([points, field.start]), (0, 1), field.start)


def flow_on_grid(field: Field, points: Array, pair: tuple[int, int], through: Array) -> Table:
    """As `portrait`, for any two kept states, while the others are held as in the point `through`."""
    sides, places = [], [field.kept[k] for k in pair]
    for k, place in zip(pair, places, strict=True):
        low, high = points[:, k].min(), points[:, k].max()
        pad = 0.3 * (high - low) or 0.3 * abs(high) or field.scale[k]
        sides.append(np.linspace(max(low - pad, field.low[place]), min(high + pad, field.high[place]), _SIDE))
    grid = np.tile(through, (_SIDE**2, 1))
    grid[:, list(pair)] = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    slopes = field.whole(field.values(grid)[:, : len(field.sizes)], grid[:, field.n :], field.constants)[0]
    slopes[field.margin(grid) < -1e-9] = np.nan
    names = [field.names[place] for place in places]
    return {name: grid[:, k] for name, k in zip(names, pair, strict=True)} | {
        f"{name}'": slopes[:, place] for name, place in zip(names, places, strict=True)
    }
