"""The quick layout of panels leaves nothing cut off and nothing in another's way."""

import io
import itertools

import numpy as np
import pytest
from PIL import Image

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


def test_a_png_file_holds_the_very_pixels_that_were_drawn():
    with style():
        figure = course({"run": {"t": [0, 1, 2], "x": [1, 3, 2]}}, ["x"], {})
        image = Image.open(io.BytesIO(png(figure)))
    np.testing.assert_array_equal(np.asarray(image), np.asarray(figure.canvas.buffer_rgba()))
    assert image.info["dpi"] == pytest.approx((120, 120), abs=0.02)  # The format counts whole pixels in a metre.


@pytest.mark.parametrize("size", [1e-9, 1.0, -300.0, 1e9])
def test_one_tick_for_all_draws_what_matplotlib_draws(size):
    with style():
        figure = course({"run": {"t": [0, 1, 2], "x": [0, 3 * size, size], "y": [1, 1, 1]}}, ["x", "y"], {})
        quick = png(figure)
        figure.set_layout_engine("none")
        for axes in figure.axes:
            del axes.xaxis.draw, axes.yaxis.draw
        assert png(figure) == quick
