"""What the tasks on the long run share: their [method], and bifurcation diagrams, planes and phase portraits."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..models.errors import choice
from ..models.results import Table
from ..output.figures import COLOURS, described, legend, log_axis, panels
from ..output.terminal import columns
from ..record import Record

BLUE, RED, GREEN, PINK = COLOURS[:4]
MEANINGS = {
    "LP": "fold",
    "BP": "branch point",
    "corner": "kink in the equations",
    "H": "Hopf point",
    "BT": "Bogdanov-Takens",
    "GH": "generalised Hopf",
    "CP": "cusp",
    "ZH": "zero-Hopf",
    "HH": "double Hopf",
    "LPC": "fold of cycles",
    "PD": "period doubling",
    "TR": "torus",
}
_MARKERS = dict(zip(MEANINGS, "sDpo^*vPXd<>", strict=True))
_ROUNDING = 1e-14  # of a parameter's largest value
_CORNERS = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])


def settings(method: Mapping[str, Any], name: str) -> dict[str, Any]:
    """[method] as the keyword arguments of a verb whose one method has this name."""
    choice("method.name", "method", method["name"], [name])
    return {key: value for key, value in method.items() if key != "name"} | {"strict": False}


def place_of(point: Mapping[str, Any], names: Sequence[str], record: Record) -> list[float]:
    """A special point's parameters, with 0 for what is only rounding beside the values along the curves."""
    place = []
    for name in names:
        value = point["parameters"][name]
        size = max(np.nanmax(np.abs(table[name])) for table in record.tables.values() if len(table.get(name, ())))
        place.append(0.0 if abs(value) < _ROUNDING * size else value)
    return place


def point_lines(record: Record, names: Sequence[str]) -> list[str]:
    def remark(point: Mapping[str, Any]) -> str:
        words = MEANINGS[point["type"]]
        if coefficient := point.get("lyapunov"):
            kind = ", subcritical" if coefficient > 0 else ", supercritical" if coefficient < 0 else ""
            return f"{words}{kind} (l1 = {coefficient:.4g}, frequency {point['frequency']:.4g})"
        return f"{words} (period {point['period']:.6g})" if "period" in point else words

    rows = [[point["type"], *place_of(point, names, record), remark(point)] for point in record.results["points"]]
    return columns(["point", *names, ""], rows, digits=9, most=40) if rows else ["No bifurcation in this range."]


def _runs(table: Table, classes: Any) -> Iterator[tuple[Any, slice]]:
    """The stretches of each curve whose steps are of one class. A special point takes the class of its neighbour."""
    curve, special = table["(curve)"], table["(point)"]
    steps = [
        (curve[k], classes[k + 1 if special[k] else k]) if curve[k] == curve[k + 1] else None
        for k in range(len(curve) - 1)
    ]
    for key, group in itertools.groupby(range(len(steps)), steps.__getitem__):
        if key is not None:
            places = list(group)
            yield key[1], slice(places[0], places[-1] + 2)


def _mark(axes: Any, table: Table, x: str, y: str, entries: dict[str, Any], words: bool = True) -> None:
    (left, right), (low, high) = axes.get_xlim(), axes.get_ylim()
    to_axes = (axes.transScale + axes.transLimits).transform
    shares = np.linspace(0, 1, 6)[:, None, None]
    lines = [to_axes(drawn.get_xydata()) for drawn in axes.lines]
    ink = np.vstack([np.zeros((0, 2)), *((a[:-1] + shares * np.diff(a, axis=0)).reshape(-1, 2) for a in lines)])
    written: list[tuple[str, Any]] = []
    for kind, across, up in zip(table["(point)"], table[x], table[y], strict=True):
        if not kind:
            continue
        look = {"color": "black", "markersize": 9 if kind == "GH" else 5 if words else 3, "zorder": 5}
        entries[f"{kind}: {MEANINGS[kind]}"] = axes.plot(across, up, _MARKERS[kind], **look)[0]
        place = to_axes((across, up))
        if words and not any(other == kind and np.abs(at - place).max() < 0.04 for other, at in written):
            # The label goes to the emptiest corner.
            taken = np.vstack([ink, *(np.tile(at, (100, 1)) for _, at in written)])
            side = min(_CORNERS, key=lambda c: (np.abs(taken - place - 0.035 * c) < 0.028).all(axis=1).sum())
            align = {"ha": "left" if side[0] > 0 else "right", "va": "bottom" if side[1] > 0 else "top"}
            axes.annotate(kind, (across, up), xytext=4 * side, textcoords="offset points", fontsize=9, **align)
            written.append((kind, place + 0.035 * side))
    axes.set(xlim=(left, right), ylim=(low, high))


def draw_branches(axes: Any, tables: Mapping[str, Table], parameter: str, name: str) -> dict[str, Any]:
    """One state or output against the parameter. Returns the entries of the legend."""
    entries: dict[str, Any] = {}
    if steady := tables.get("branches"):
        for stable, run in _runs(steady, np.array(steady["(unstable)"]) == 0):
            look = {"color": BLUE, "linestyle": "-" if stable else "--", "linewidth": 2 if stable else 1.2}
            label = f"{'stable' if stable else 'unstable'} steady state"
            entries[label] = axes.plot(steady[parameter][run], steady[name][run], **look)[0]
        if np.ptp(steady[name]) < 1e-9 and "cycles" not in tables:  # constant but for rounding
            axes.set_ylim(steady[name][0] - 0.05, steady[name][0] + 0.05)
    if cycles := tables.get("cycles"):
        for stable, run in _runs(cycles, cycles["(stable)"]):
            look = {"color": RED, "linestyle": "-" if stable else ":", "linewidth": 1.6 if stable else 1.2}
            for end in ("min", "max"):
                label = f"{'stable' if stable else 'unstable'} cycle, least and greatest"
                entries[label] = axes.plot(cycles[parameter][run], cycles[f"{end} {name}"][run], **look)[0]
        _mark(axes, cycles, parameter, f"max {name}", entries, words=False)
    if steady:
        _mark(axes, steady, parameter, name, entries)
    return entries


def draw_plane(axes: Any, table: Table, first: str, second: str) -> dict[str, Any]:
    """Fold and Hopf curves. Returns the entries of the legend."""
    looks = {
        "fold curve": {"color": GREEN, "linestyle": "-."},
        "Hopf curve, supercritical": {"color": BLUE, "linestyle": "-"},
        "Hopf curve, subcritical": {"color": RED, "linestyle": "--"},
    }
    pairs = zip(table["(type)"], table["(lyapunov)"], strict=True)
    classes = [list(looks)[0 if kind == "LP" else 2 if coefficient > 0 else 1] for kind, coefficient in pairs]
    entries = {c: axes.plot(table[first][run], table[second][run], **looks[c])[0] for c, run in _runs(table, classes)}
    if 0 < 30 * min(table[first]) < max(table[first]):
        log_axis(axes, "x")
    _mark(axes, table, first, second, entries)
    return entries


def add_legend(figure: Any, entries: Mapping[str, Any]) -> Any:
    names = sorted(entries, key=lambda name: (":" in name, name))
    legend(figure, [entries[name] for name in names], names, loc="outside upper center", ncols=3)
    return figure


def branches_figure(record: Record, parameter: str, names: Sequence[str]) -> Any:
    figure, grid = panels(min(len(names), 9))
    entries: dict[str, Any] = {}
    for axes, name in zip(grid, names, strict=False):
        entries |= draw_branches(axes, record.tables, parameter, name)
        axes.set(title=described(name, record.labels), xlabel=described(parameter, record.labels), ylabel=name[:30])
    return add_legend(figure, entries)


def draw_flow(axes: Any, table: Table, arrows: bool = True) -> dict[str, Any]:
    """Streamlines and the two nullclines of a "portrait" table. Returns the entries of the legend."""
    side = round(len(next(iter(table.values()))) ** 0.5)
    x, y, *slopes = (np.ma.masked_invalid(np.array(column, float).reshape(side, side)) for column in table.values())
    across, up = (np.linspace(values.min(), values.max(), side) for values in (x, y))
    if arrows:
        axes.streamplot(across, up, *slopes, color="#bbbbbb", linewidth=0.7, density=0.9, arrowsize=0.8)
    entries = {}
    for name, slope, colour, dash in zip(list(table)[2:], slopes, (GREEN, PINK), ("--", "-."), strict=True):
        if slope.count() and slope.min() < 0 < slope.max():
            axes.contour(across, up, slope, [0], colors=colour, linestyles=dash, linewidths=1.5)
            entries[f"nullcline {name} = 0"] = axes.plot([], [], color=colour, linestyle=dash)[0]
    return entries


def draw_eigenvalues(axes: Any, eigenvalues: Sequence[Mapping[str, float]]) -> Any:
    axes.axvline(0, color="#555555", linewidth=0.8)
    axes.set(xlabel="real part", ylabel="imaginary part")
    return axes.plot([z["real"] for z in eigenvalues], [z["imag"] for z in eigenvalues], "x", color=BLUE, markersize=8)[
        0
    ]
