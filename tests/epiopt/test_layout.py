"""The quick layout of panels leaves nothing cut off and nothing in another's way."""

import itertools

import numpy as np
import pytest

from epiopt.output.figures import course, png, style


@pytest.mark.parametrize("count", [1, 5])
def test_panels_keep_clear_of_each_other_the_legend_and_the_edges(count):
    times = np.linspace(0, 1e5, 20)
    table = {"t": times} | {f"x{k}": np.sin(times / 9000) * 10.0 ** (3 * k - 7) for k in range(count)}
    with style():
        figure = course({f"run {k}": table for k in range(5)}, list(table)[1:], {"x0": "a long label " * 6})
        png(figure)
        boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends)]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
