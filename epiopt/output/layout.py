"""A quick layout for a plain grid of panels.

matplotlib's own layouts measure every part of every panel twice, and its axes make five artists for every tick.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

from matplotlib.layout_engine import LayoutEngine
from matplotlib.ticker import NullLocator
from matplotlib.transforms import ScaledTranslation

# Lengths in points, for text of ten points.
_LINE = 13
_GAP = 9  # between panels and at the edges
_MARKS = 15  # for the marks of upright ticks, and for a number to gain a digit as its panel is resized
_TICKS = 21  # from a panel down to its label
_ROUNDING = 1e-10  # of an axis: a tick that is so far beyond an end is on it


def _ticks(axis: Any) -> Iterator[Any]:
    """The first tick of a linear axis, moved to each place in turn."""
    places, tick = axis.get_majorticklocs(), axis.majorTicks[0]
    low, high = sorted(axis.get_view_interval())
    margin = _ROUNDING * (high - low)
    for place, label in zip(places, axis.get_major_formatter().format_ticks(places), strict=True):
        if low - margin <= place <= high + margin:
            tick.update_position(place)
            tick.label1.set_text(label)
            yield tick


def _is_plain(axis: Any) -> bool:
    """Whether one tick can stand for all: nobody has asked for the others, and no power of ten needs a place."""
    if len(axis.majorTicks) > 1 or axis.get_scale() != "linear" or type(axis.get_minor_locator()) is not NullLocator:
        return False
    formatter = axis.get_major_formatter()
    formatter.set_locs(axis.get_majorticklocs())
    return axis.get_visible() and not (formatter.get_offset() or axis.majorTicks[0].label2.get_visible())


def _draw(axis: Any, renderer: Any) -> None:
    """As matplotlib draws an axis whose label has its place."""
    if not _is_plain(axis):
        type(axis).draw(axis, renderer)
        return
    for tick in _ticks(axis):
        tick.draw(renderer)
    axis.label.draw(renderer)


class GridLayout(LayoutEngine):
    """For panels with a title and a label on each axis, under at most a legend. Only the upright ticks are measured."""

    _adjust_compatible, _colorbar_gridspec = True, True

    def execute(self, fig: Any) -> None:
        point, (width, height) = fig.dpi / 72, fig.get_size_inches() * 72
        left = above = 0.0
        for axes in fig.axes:
            labels = (tick.label1 for tick in _ticks(axes.yaxis)) if _is_plain(axes.yaxis) else axes.get_yticklabels()
            ticks = max((label.get_window_extent().width for label in labels), default=0) / point
            for axis, place, shift in (
                (axes.xaxis, (0.5, 0), (0, -_TICKS)),
                (axes.yaxis, (0, 0.5), (-ticks - _MARKS, 0)),
            ):
                away = ScaledTranslation(shift[0] / 72, shift[1] / 72, fig.dpi_scale_trans)
                axis.set_label_coords(*place, transform=axes.transAxes + away)
                axis.draw = functools.partial(_draw, axis)
            left = max(left, ticks + _MARKS + _LINE + _GAP)
            lines = len(axes.get_title("left").splitlines()) + bool(axes.yaxis.get_major_formatter().get_offset())
            above = max(above, lines * _LINE + _GAP)
        below = _TICKS + _LINE + _GAP / 2
        top = min((legend.get_window_extent().y0 / point for legend in fig.legends), default=height)
        bottom = 2 * _LINE * bool(fig.get_supxlabel())
        down, across = fig.axes[0].get_gridspec().get_geometry()
        wide, high = (width - 2 * _GAP) / across - left, (top - bottom) / down - above - below
        if min(wide, high) > 0:
            fig.subplots_adjust(
                left=left / width,
                right=1 - 2 * _GAP / width,
                bottom=(bottom + below) / height,
                top=(top - above) / height,
                wspace=left / wide,
                hspace=(above + below) / high,
            )
