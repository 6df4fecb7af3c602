"""A quick layout for a plain grid of panels. matplotlib's own layouts measure every part of every panel twice."""

from __future__ import annotations

from typing import Any

from matplotlib.layout_engine import LayoutEngine
from matplotlib.transforms import ScaledTranslation

# Lengths in points, for text of ten points.
_LINE = 13
_GAP = 9  # between panels and at the edges; enough for a tick label to gain a digit as its panel is resized
_TICKS = 21  # from a panel down to its label


class GridLayout(LayoutEngine):
    """For panels with a title and a label on each axis, under at most a legend. Only the upright axes are measured."""

    _adjust_compatible, _colorbar_gridspec = True, True

    def execute(self, fig: Any) -> None:
        point, (width, height) = fig.dpi / 72, fig.get_size_inches() * 72
        left = above = 0.0
        for axes in fig.axes:
            under = axes.transAxes + ScaledTranslation(0, -_TICKS / 72, fig.dpi_scale_trans)
            axes.xaxis.set_label_coords(0.5, 0, transform=under)
            box = axes.yaxis.get_tightbbox(for_layout_only=True) or axes.bbox
            left = max(left, (axes.bbox.x0 - box.x0) / point + _GAP)
            lines = len(axes.get_title("left").splitlines()) + bool(axes.yaxis.get_offset_text().get_text())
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
