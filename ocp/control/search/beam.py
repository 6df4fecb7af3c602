"""Thinning a beam of part-made policies: of those that have reached about the same state, the cheapest goes on."""

from __future__ import annotations

import numpy as np

from ....models.compiled import Array

_BISECTIONS = 7  # on the logarithm of the number of cells along an axis


def thinned(places: Array, costs: Array, width: int) -> Array:
    """Which rows to keep, at most `width`: the cheapest in each cell of the finest grid that leaves no more.

    The grid spans the `places` (policies, coordinates) themselves, so no unit matters. A positive coordinate counts
    by its logarithm, since an epidemic a tenth the size has another future, however small both are.
    """
    order = np.argsort(costs, kind="stable")
    order = order[np.isfinite(places[order]).all(axis=1)]
    if len(order) <= width:
        return order
    places = places[order]
    positive = (places > 0).all(axis=0)
    places[:, positive] = np.log(places[:, positive])
    spans = np.ptp(places, axis=0)
    shares = (places - places.min(axis=0))[:, spans > 0] / spans[spans > 0]
    # A cell's number is a hash of its indices; a collision only drops a policy.
    mix = np.random.default_rng(0).integers(2**62, size=shares.shape[1])
    kept, coarse, fine = np.zeros(1, int), 0.0, np.log(4.0 * width)
    for _ in range(_BISECTIONS):
        middle = (coarse + fine) / 2
        firsts = np.unique((shares * np.exp(middle)).astype(np.int64) @ mix, return_index=True)[1]
        kept, coarse, fine = (firsts, middle, fine) if len(firsts) <= width else (kept, coarse, middle)
    return order[kept]
