"""Figures in one style: colours that the colour-blind can tell apart, dashes too, and users' text kept as text."""

from __future__ import annotations

import contextlib
import contextvars
import io
import itertools
import os
import struct
import textwrap
import threading
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import tasks
from ..models.errors import InputError, unknown
from ..models.results import Result, Table
from ..record import Record
from .calendar import date_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, less the yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
_PANELS = 12
_PLAIN = 1e-4, 1e6  # between these sizes, an axis has no power of ten written above it
_DPI = 120
_COMPRESSION = 3  # zlib's level; harder compression takes twice as long and gains a tenth
_RGBA, _UNFILTERED = 6, b"\0"  # in the PNG format, a type of colour and the first byte of a row
_for_pyplot = contextvars.ContextVar("for_pyplot", default=False)
# matplotlib has one set of settings for the whole process, so one thread draws at a time.
_drawing = threading.RLock()


def line(k: int) -> dict[str, Any]:
    """The look of the k-th line of a panel."""
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}


@contextlib.contextmanager
def style() -> Iterator[None]:
    """Make and render figures inside this."""
    import matplotlib

    settings: Any = {
        "text.parse_math": False,
        "axes.prop_cycle": f"cycler(color={[colour[1:] for colour in COLOURS]})",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.titlesize": 10,
        "axes.titlelocation": "left",
        "axes.formatter.useoffset": False,
        "grid.color": "#e6e6e6",
        "font.size": 10,
        "legend.frameon": False,
        "legend.fontsize": 9,
        "svg.fonttype": "none",
        "svg.hashsalt": "epiopt",
        "image.cmap": "viridis",
    }
    with _drawing, matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(
    count: int = 1, across: int | None = None, size: tuple[float, float] = (4.8, 3.0), **options: Any
) -> tuple[Any, list[Any]]:
    """A figure and its `count` axes, each of about `size` inches. `options` go to `subplots`."""
    across = across or (1 if count == 1 else 2 if count <= 4 else 3)
    down = -(-count // across)
    shape: Any = {"figsize": (max(7.0, size[0] * across), max(3.8, size[1] * down + 0.4)), "layout": "constrained"}
    if _for_pyplot.get():
        from matplotlib import pyplot

        figure = pyplot.figure(**shape)
    else:
        from matplotlib.figure import Figure

        figure = Figure(**shape)
    axes = list(figure.subplots(down, across, squeeze=False, **options).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def log_axis(axes: Any, which: str = "y") -> None:
    """A logarithmic axis. Use this, since matplotlib's own tick labels there are formulas, which stay unparsed."""
    from matplotlib.ticker import FuncFormatter, NullFormatter

    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")

    def minor(value: float, _: Any) -> str:
        low, high = sorted(axis.get_view_interval())
        return f"{value:g}" if high < 30 * low and f"{value:.0e}"[0] in "25" else ""

    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(FuncFormatter(minor) if np.isfinite(axis.get_view_interval()).all() else NullFormatter())


def legend(target: Any, handles: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    """A legend that also shows names which start with _, as matplotlib's would not."""
    made = target.legend(handles, [f" {name}" if name.startswith("_") else name for name in names], **options)
    for text, name in zip(made.get_texts(), names, strict=True):
        text.set_text(textwrap.shorten(name, 70, placeholder="...") if " " in name else name[:70])


def described(name: str, labels: Mapping[str, str]) -> str:
    return textwrap.fill(f"{name}: {labels[name]}" if labels.get(name) else name, 52, max_lines=2)


def course(
    runs: Mapping[str, Table],
    names: Sequence[str],
    labels: Mapping[str, str],
    *,
    together: bool = False,
    held: Sequence[str] = (),
    limits: Mapping[str, Sequence[float]] | None = None,
    events: Sequence[Mapping[str, Any]] = (),
) -> Any:
    """Columns over time `t`, a panel for each, with a line for each run and a mark for each of the `events`.

    Those `held` are drawn as steps. With `together`, the columns of a single run share a panel if they are few and of
    like size.
    """
    first = next(iter(runs.values()))
    sizes = [np.nanmax(np.abs(np.nan_to_num(np.array(first[name], float)))) for name in names]
    if together and len(names) <= len(COLOURS) and max(sizes) <= 30 * min(sizes):
        figure, (axes,) = panels()
        handles = [axes.plot(first["t"], first[name], **line(k))[0] for k, name in enumerate(names)]
        axes.set(xlabel=labels.get("t", "time"), ylabel="state" if len(names) > 1 else names[0])
        marks = _marked(axes, events)
        legend(
            figure,
            [*handles, *marks.values()],
            [*(described(name, labels) for name in names), *marks],
            loc="outside upper center",
            ncols=2,
        )
        return figure
    from .layout import GridLayout

    figure, grid = panels(min(len(names), _PANELS), size=(4.8, 2.7))
    figure.set_layout_engine(GridLayout())
    entries: dict[str, Any] = {}
    for axes, name in zip(grid, names, strict=False):
        for k, (label, table) in enumerate(runs.items()):
            drawn = "steps-post" if name in held else "default"
            entries[label] = axes.plot(table["t"], table[name], drawstyle=drawn, zorder=3 - k / 100, **line(k))[0]
        for limit in (limits or {}).get(name, ()):
            entries["constraint"] = axes.axhline(limit, color="#555555", linestyle=":", linewidth=1.2)
        entries |= _marked(axes, events)
        low, high = axes.get_ylim()
        if high - low < 1e-5 * max(abs(low), abs(high)):
            axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
        # A title at a given height spares matplotlib a look for a power of ten that is in its way.
        axes.set_title(described(name, labels), y=1 if _PLAIN[0] < max(abs(low), abs(high)) < _PLAIN[1] else None)
        axes.set(xlabel=labels.get("t", "time"), ylabel=name[:30])
    if any(entries):
        legend(
            figure,
            list(entries.values()),
            list(entries),
            loc="outside upper center",
            ncols=2 if max(map(len, entries)) > 30 else 3,
        )
    if len(names) > _PANELS:
        figure.supxlabel(f"The first {_PANELS} of {len(names)}; the table has them all.", fontsize=9)
    return figure


def _marked(axes: Any, events: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A faint upright line at each firing, with a sign at its top for each name; the signs, for a legend."""
    signs = {}
    for name, sign in zip(dict.fromkeys(event["name"] for event in events), itertools.cycle("v^sDo"), strict=False):
        times, place = [event["time"] for event in events if event["name"] == name], axes.get_xaxis_transform()
        axes.vlines(times, 0, 1, transform=place, color="#999999", linewidth=0.6, zorder=1)
        drawn = axes.plot(times, [1] * len(times), sign, transform=place, color="#555555", markersize=4, clip_on=False)
        signs[f"event: {name}"] = drawn[0]
    return signs


def png(figure: Any) -> bytes:
    """The figure, drawn once, where `savefig` would draw it twice.

    Rows are compressed as they are. Pillow tries five filters on each, which takes four times as long and gains nothing
    on flat colours.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    def chunk(kind: bytes, content: bytes) -> bytes:
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels, packer = np.asarray(canvas.buffer_rgba()), zlib.compressobj(_COMPRESSION)
    (height, width, _), per_metre = pixels.shape, round(_DPI / 0.0254)
    packed = b"".join([*(packer.compress(_UNFILTERED + row.tobytes()) for row in pixels), packer.flush()])
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, _RGBA, 0, 0, 0),
        b"pHYs": struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT": packed,
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(itertools.starmap(chunk, chunks.items()))


def svg(figure: Any) -> bytes:
    """A figure that `png` has laid out. Its text stays text."""
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    stream = io.BytesIO()
    figure.set_layout_engine("none")
    FigureCanvasSVG(figure).print_svg(stream, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return stream.getvalue()


class Picture(NamedTuple):
    """A figure for a file, and for a page, where it stays sharp at any size."""

    png: bytes
    svg: bytes

    @classmethod
    def of(cls, figure: Any) -> Picture:
        return cls(png(figure), svg(figure))


def figures_of(record: Record) -> Iterator[tuple[str, Any]]:
    for name, figure in tasks.module(record.task).figures(record) if record.results.keys() - {"warnings"} else ():
        for axes in figure.axes if record.calendar else ():
            if axes.get_xlabel() == record.labels.get("t", "time"):
                date_axis(axes, record.calendar)
        yield name, figure


def plot(result: Result | Record, path: str | os.PathLike[str] | None = None, *, figure: str | None = None) -> Figure:
    """Draw a result with matplotlib.

    Args:
        result: A result or a record.
        path: A file to save it to, whose ending sets the format. Without a path the figure belongs to pyplot, so a
            notebook shows it and `pyplot.show()` opens it.
        figure: The name of a figure, as `save` names its files; by default the main one.

    Returns:
        The figure.

    Raises:
        InputError: If the result has nothing to draw, or no such figure.
    """
    record, seen = Record.of(result), []
    if path is None:  # A notebook's back end sets itself up on first use, which leaving the style would undo.
        from matplotlib import pyplot

        pyplot.close(pyplot.figure())
    with style():
        for name, _ in figures_of(record) if figure else ():
            if name == figure:
                break
            seen.append(name)
        else:
            if figure:
                raise unknown("figure", "figure", figure, seen)
        drawn = figures_of(record)
        list(itertools.islice(drawn, len(seen)))
        token = _for_pyplot.set(path is None)
        try:
            _, made = next(drawn, (None, None))
        finally:
            _for_pyplot.reset(token)
        if made is None:
            raise InputError("result", f"this result ({record.status}) has nothing to draw.")
        if path is not None:
            made.savefig(path, dpi=150)
    return made
