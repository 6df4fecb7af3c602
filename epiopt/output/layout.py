"""A quick layout for a plain grid of panels. matplotlib's own layouts measure every part of every panel twice."""

from __future__ import annotations

from typing import Any

from matplotlib.layout_engine import LayoutEngine
from matplotlib.transforms import ScaledTranslation

# Lengths in points, for text of ten points.
_LINE = 13
_GAP = 9  # between panels and at the edges
_MARKS = 15  # for the marks of upright ticks, and for a number to gain a digit as its panel is resized
_TICKS = 21  # from a panel down to its label


class GridLayout(LayoutEngine):
    """For panels with a title and a label on each axis, under at most a legend. Only the upright ticks are measured."""

    _adjust_compatible, _colorbar_gridspec = True, True

    def execute(self, fig: Any) -> None:
        point, (width, height) = fig.dpi / 72, fig.get_size_inches() * 72
        left = above = 0.0
        for axes in fig.axes:
            ticks = max((label.get_window_extent().width for label in axes.get_yticklabels()), default=0) / point
            for axis, place, shift in (
                (axes.xaxis, (0.5, 0), (0, -_TICKS)),
                (axes.yaxis, (0, 0.5), (-ticks - _MARKS, 0)),
            ):
                away = ScaledTranslation(shift[0] / 72, shift[1] / 72, fig.dpi_scale_trans)
                axis.set_label_coords(*place, transform=axes.transAxes + away)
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
