"""Results for many groups, as a person can read them: heat maps, totals, and who gets most."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..models.results import Table
from ..models.structure import FEW_GROUPS
from ..record import Record
from .calendar import dated
from .figures import COLOURS, described, panels
from .terminal import columns

_NAMED = 30  # groups, up to which each has its name on an axis and its place from the model
_MAPS = 6
_BEGUN = 0.01  # of the way from the lowest value of any group to the highest: a group has then begun to get some


def many(record: Record) -> bool:
    return len(record.results.get("groups", ())) > FEW_GROUPS


def by_stem(values: Mapping[str, Any], groups: Sequence[str]) -> dict[str, Any]:
    """Of names such as v[old], those that each of several groups has: their values as one array, under v."""
    stems = dict.fromkeys(name.partition("[")[0] for name in values if name.endswith("]") and len(groups) > 1)
    whole = (stem for stem in stems if all(f"{stem}[{group}]" in values for group in groups))
    return {stem: np.array([values[f"{stem}[{group}]"] for group in groups], float) for stem in whole}


def others(names: Iterable[str], stems: Mapping[str, Any]) -> list[str]:
    """The names that are not a group's own among the `stems`."""
    return [name for name in names if name.partition("[")[0] not in stems]


def total_lines(record: Record) -> list[str]:
    """Each state's mean over the population, and the group in which it peaks highest."""
    results, rows = record.results, []
    totals, groups = results["totals"], results["groups"]
    peaks = by_stem({name: peak["value"] for name, peak in results["peak"].items()}, groups)
    for stem in state_stems(record):
        top = [groups[int(np.argmax(peaks[stem]))], float(peaks[stem].max())] if stem in peaks else [None, None]
        peak = totals["peak"][stem]
        rows.append([stem, totals["final"][stem], peak["value"], dated(record.calendar, peak["time"]), *top])
    return columns(
        [f"mean of {len(groups)} groups", "final", "peak", "at t", "highest in", "its peak"], rows, named=True
    )


def state_stems(record: Record) -> list[str]:
    return list(dict.fromkeys(name.partition("[")[0] for name in record.results["states"]))


def control_lines(stem: str, values: Any, record: Record) -> list[str]:
    """Who gets some first, and how much on average. `values` are (groups, times)."""
    times, groups = np.array(record.results["times"]), record.results["groups"]
    lengths = np.diff(times, append=times[0] + record.results["horizon"])
    begun = values > values.min() + _BEGUN * np.ptp(values) if np.ptp(values) else values != 0
    first, means = np.where(begun.any(axis=1), times[begun.argmax(axis=1)], np.inf), values @ lengths / lengths.sum()
    rounded = np.round(np.array([means, values.max(axis=1)]), decimals(values))
    rows = [
        [groups[k], dated(record.calendar, float(first[k]), 4) if begun[k].any() else "never", *rounded[:, k].tolist()]
        for k in np.lexsort((-means, first))
    ]
    return columns([f"{stem} in", "from t", "mean", "highest"], rows, 4, most=_NAMED if len(rows) <= _NAMED else 10)


def design_lines(stem: str, values: Any, record: Record) -> list[str]:
    rounded = np.round(values, decimals(values)).tolist()
    rows = [[record.results["groups"][k], rounded[k]] for k in np.argsort(-values, kind="stable")]
    return columns([f"{stem} in", "value"], rows, most=_NAMED if len(rows) <= _NAMED else 10)


def decimals(values: Any) -> int:
    """So many that what a solver leaves of a zero shows as 0."""
    return 4 - int(np.log10(np.abs(values).max() or 1))


def state_maps(record: Record, table: Table) -> Any:
    """A heat map for each of the first states."""
    values = by_stem(table, record.results["groups"])
    stems = [stem for stem in state_stems(record) if stem in values][:_MAPS]
    figure, grid = panels(len(stems), size=(4.8, 3.6))
    times = np.array(table["t"])
    edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    for axes, stem in zip(grid, stems, strict=True):
        _heat_map(axes, stem, edges, values[stem], record)
    return figure


def choice_maps(record: Record) -> Any:
    """A heat map for each control by group, and a chart for each design by group."""
    results = record.results
    controls, design = (by_stem(results.get(kind, {}), results["groups"]) for kind in ("controls", "design"))
    figure, grid = panels(len(controls) + len(design), size=(5.6, 4.2))
    edges = np.append(results["times"], results["times"][0] + results["horizon"])
    for axes, (stem, values) in zip(grid, controls.items(), strict=False):
        _heat_map(axes, stem, edges, values, record, by_time=True)
    for axes, (stem, values) in zip(grid[len(controls) :], design.items(), strict=True):
        if len(values) <= _NAMED:
            axes.barh(np.arange(len(values)) + 0.5, values, color=COLOURS[0])
            _name_groups(axes, results["groups"])
            axes.set(title=described(stem, record.labels), xlabel=stem)
        else:
            axes.stairs(np.sort(values)[::-1], fill=True, color=COLOURS[0])
            axes.set(title=described(stem, record.labels), xlabel="groups, from the highest down", ylabel=stem)
    return figure


def _heat_map(axes: Any, stem: str, edges: Any, values: Any, record: Record, by_time: bool = False) -> None:
    """Groups that are too many to name are sorted: by their mean value, or by the mean time at which they get some."""
    groups, amounts = record.results["groups"], values * np.diff(edges)
    if len(groups) > _NAMED and by_time:
        amounts = (values - values.min()) * np.diff(edges)
        with np.errstate(invalid="ignore"):  # A group that gets none has no such time, and comes last.
            values = values[np.argsort(amounts @ edges[1:] / amounts.sum(axis=1), kind="stable")]
    elif len(groups) > _NAMED:
        values = values[np.argsort(-amounts.sum(axis=1), kind="stable")]
    image = axes.pcolorfast(edges, np.arange(len(groups) + 1), values, cmap="viridis")
    axes.figure.colorbar(image, ax=axes, label=stem)
    axes.set(title=described(stem, record.labels), xlabel=record.labels.get("t", "time"))
    axes.grid(False)
    if len(groups) > _NAMED:
        axes.set(ylabel=f"groups, from the {'earliest' if by_time else 'highest'} down", ylim=(len(groups), 0))
    else:
        _name_groups(axes, groups)


def _name_groups(axes: Any, groups: Sequence[str]) -> None:
    axes.set_yticks(np.arange(len(groups)) + 0.5, [group[:20] for group in groups], fontsize=8)
    axes.set(ylabel="group", ylim=(len(groups), 0))


def total_labels(record: Record, stems: Iterable[str]) -> dict[str, str]:
    """The record's labels, with each of these names marked as a mean."""
    marked = {stem: ", ".join(filter(None, [record.labels.get(stem), "population mean"])) for stem in stems}
    return {**record.labels, **marked}
