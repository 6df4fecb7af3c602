"""A sweep's figure and report: lines against one key, or heat maps over two."""

from __future__ import annotations

import itertools
import numbers
from typing import Any

import numpy as np

from ..output.figures import Picture, legend, line, log_axis, panels, style
from ..output.page import Page
from .journal import Journal

_PANELS = 4
_LINES = 6
_FIRST = (
    "objective",
    "social_cost",
    "sum_of_squares",
    "equilibria.0",
    "solutions.0",
    "design",
    "estimates",
    "peak.I",
    "final",
)


def report(kept: Journal) -> dict[str, str | bytes]:
    grid = kept.grid
    page = Page(f"Sweep: {grid.content.get('title') or grid.content.get('task')}")
    verified = kept.counts.get("verified", 0) == grid.size
    page.paragraph(
        ", ".join(f"{count} {status}" for status, count in kept.counts.items()) + ". sweep.csv has every point.",
        "good" if verified else "bad",
    )
    written: dict[str, str | bytes] = {}
    with style():
        if drawn := _draw(kept):
            image = Picture.of(drawn[0])
            written["sweep.png"] = image.png
            page.image(image, "sweep", drawn[1])
    if failed := list(itertools.islice((row for row in kept.rows() if row["status"] != "verified"), 20)):
        page.heading("The first points that failed")
        header = [*grid.axes, "status", "message"]
        page.table(header, [[row[name] for name in header] for row in failed])
    return written | {"report.html": page.html()}


def _draw(kept: Journal) -> tuple[Any, str] | None:
    axes = kept.grid.axes
    ranked = sorted(
        kept.columns,
        key=lambda name: next((k for k, start in enumerate(_FIRST) if name.startswith(start)), len(_FIRST)),
    )
    keys = sorted(axes, key=lambda key: -len(axes[key]))[:2]
    shown = [(key, len(values) if key in keys else 1) for key, values in axes.items()]
    values = {name: np.full([size for _, size in shown], np.nan) for name in ranked[:12]}
    for row in kept.rows():
        place = np.unravel_index(row["point"], [len(v) for v in axes.values()])
        if all(k < size for k, (_, size) in zip(place, shown, strict=True)):
            for name, array in values.items():
                array[place] = row[name] if isinstance(row.get(name), numbers.Real) else np.nan
    known = [name for name, array in values.items() if np.isfinite(array).any()]
    names = ([name for name in known if np.nanmax(values[name]) > np.nanmin(values[name])] or known)[:_PANELS]
    if not names:
        return None
    figure, grid = panels(len(names))
    order = [list(axes).index(key) for key in keys]
    for panel, name in zip(grid, names, strict=True):
        array = np.moveaxis(values[name], order, range(len(keys))).reshape(len(axes[keys[0]]), -1)
        x = _positions(panel, "x", keys[0], axes[keys[0]])
        array = array[np.argsort(x)]
        if array.shape[1] > _LINES:
            y = _positions(panel, "y", keys[1], axes[keys[1]])
            panel.grid(False)
            figure.colorbar(
                panel.pcolormesh(np.sort(x), np.sort(y), array[:, np.argsort(y)].T, shading="nearest"), label=name[:40]
            )
        else:
            handles = [
                panel.plot(np.sort(x), column, marker="o" if len(x) <= 30 else "", markersize=4, **line(k))[0]
                for k, column in enumerate(array.T)
            ]
            panel.set_ylabel(name[:40])
            if len(keys) > 1 and panel is grid[0]:
                legend(
                    figure,
                    handles,
                    [f"{keys[1]} = {value}" for value in axes[keys[1]]],
                    loc="outside upper center",
                    ncols=3,
                )
    held = "".join(f" {key} is held at {v[0]}." for key, v in axes.items() if key not in keys)
    return figure, f"Verified points only; a gap is a point that failed.{held}"


def _positions(panel: Any, which: str, key: str, values: list[Any]) -> Any:
    panel.set(**{f"{which}label": key[:50]})
    if not all(isinstance(value, numbers.Real) and np.isfinite(float(value)) for value in values):
        getattr(panel, f"set_{which}ticks")(range(min(len(values), 30)), [str(value)[:20] for value in values[:30]])
        return np.arange(len(values))
    positions = np.array(values, float)
    if (
        len(values) > 2
        and positions.min() > 0
        and positions.max() > 20 * np.median(positions) / 4
        and np.median(positions) > 0
    ):
        log_axis(panel, which)
    return positions
