"""A policy in many draws: its measures, the spread of the states, and the best that each draw could do by itself.

The draws go to an executor in parts of a fixed size, so the numbers do not depend on the workers.
"""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ...models.compiled import Array
from ...models.expressions import Call, Name, Node
from ...models.progress import progress
from ...models.results import Check, Table
from .course import Course
from .descent import descend
from .following import settled
from .goals import Verdict, quantile
from .sample import Draws
from .stepping import can_step
from .task import Task

LEVELS = (0.05, 0.5, 0.95)
ACCURACY = 1e-5  # of each measure, in draws that only judge a policy
_PART, _ADAPTIVE_PART, _SOLVED_PART = 1024, 32, 32  # draws in a piece of work, of about a second each
_TIMES = 100  # at which bands are drawn, at least
_MEASURES = 64  # of a draw, for which those pieces are sized
_BATCHES, _STUDENT = 20, 2.093  # for the interval of an objective that is not a mean, and their 95% quantile

Piece = TypeVar("Piece")


def shared_out(
    work: Callable[..., Piece], parts: Sequence[tuple[Any, ...]], executor: Executor | None, what: str
) -> Iterator[Piece]:
    """The result of the work on each part's arguments, in order, with word of the time left."""
    began, futures = time.perf_counter(), [executor.submit(work, *part) for part in parts] if executor else []
    try:
        for k, part in enumerate(parts):
            yield futures[k].result() if futures else work(*part)
            left = (time.perf_counter() - began) / (k + 1) * (len(parts) - k - 1)
            progress(f"{what}: part {k + 1} of {len(parts)}, about {left:.0f} s left")
    finally:
        for future in futures:
            future.cancel()


def _measure(course: Course, choices: Array, draws: Array, banded: list[int], accuracy: float) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        runs = settled(course, choices, draws, accuracy)[1]
    return runs.values[:, : len(course.measures)], runs.paths[:, banded]


def measure(
    course: Course,
    choices: Array,
    draws: Array,
    executor: Executor | None,
    what: str,
    banded: Sequence[int] = (),
    accuracy: float = ACCURACY,
) -> tuple[Array, Array]:
    """Each draw's measures, and the paths of the peaks that are `banded`."""
    # The more measures a draw has, the fewer draws fit in a piece of work.
    size = max((_PART if can_step(course) else _ADAPTIVE_PART) // (1 + len(course.measures) // _MEASURES), 1)
    choices = np.broadcast_to(choices, (len(draws), choices.shape[-1]))
    pieces = [slice(k, k + size) for k in range(0, len(draws), size)]
    parts = [(course, choices[piece], draws[piece], list(banded), accuracy) for piece in pieces]
    measures, paths = zip(*shared_out(_measure, parts, executor, what), strict=True)
    return np.concatenate(measures), np.concatenate(paths)


def judged(task: Task, choices: Array, measures: Array) -> Verdict:
    """From the measures alone, as `measure` gives them."""
    values = measures[:, task.course.owners]
    return task.verdict(task.spread(choices), values, slack=ACCURACY)


def interval(task: Task, choices: Array, measures: Array) -> list[float] | None:
    """The 95% interval of the true objective, from independent draws; None where the worst of them decides."""
    kinds = {node.function for node in task.goals.objective.tree.walk() if isinstance(node, Call)}
    verdict = judged(task, choices, measures)
    if "worst" in kinds:
        return None
    samples, factor = verdict.outputs[:, 0], 1.96
    if kinds & {"expected", "cvar", "probability"}:
        choices, batches = task.spread(choices), np.array_split(np.arange(task.count), _BATCHES)
        samples = np.array([judged(task.on(task.draws.part(b)), choices[b], measures[b]).cost for b in batches])
        factor = _STUDENT
    reach = factor * float(np.std(samples, ddof=1) / np.sqrt(len(samples)))
    return [verdict.cost - reach, verdict.cost + reach]


@dataclass(frozen=True, eq=False)
class Spread:
    """The `quantiles` of each name's `final` value and `peak`, their `bands` over time, and the ranges left."""

    measures: Array  # the course's own
    quantiles: dict[str, dict[str, dict[str, float]]]
    bands: Table
    ranges: Check
    left: list[tuple[str, int]]  # a name, and 0 for the lower end of its range or 1 for the upper


def spread(
    course: Course,
    choices: Array,
    draws: Draws,
    executor: Executor | None,
    accuracy: float = ACCURACY,
    ranged: bool = False,
) -> Spread:
    """The ranges are checked only if it is to be `ranged`."""
    model, structure = course.model, course.model.structure
    names = [*model.states, *model.output_names]
    shown: list[tuple[str, Node]] = [(name, Name(name)) for name in names]
    if structure.axis.groups:  # A band is drawn for the population, and not for each group.
        shown = [(stem, Call("mean", (Name(stem),))) for stem in (*structure.equations, *structure.outputs)]
    ends = [(name, k) for name, pair in model.ranges.items() for k in (0, 1) if ranged and np.isfinite(pair[k])]
    lists = [
        [Call("final", (Name(name),)) for name in names],
        [Call("peak", (Name(name),)) for name in names],
        [Call("peak", (Name(name) if k else -Name(name),)) for name, k in ends],
        [Call("peak", (tree,)) for _, tree in shown],
    ]
    place = {call: k for k, call in enumerate(dict.fromkeys([*course.measures, *(c for part in lists for c in part)]))}
    segments = course.periods * -(-_TIMES // course.periods)
    wide = dataclasses.replace(course, measures=tuple(place), segments=segments)
    banded = [wide.peaks.index(place[call]) for call in lists[3]]
    measures, paths = measure(wide, choices, draws.values, executor, "Simulating the draws", banded, accuracy)
    finals, peaks, extremes, _ = (measures[:, [place[call] for call in part]] for part in lists)
    quantiles = {}
    for kind, values in (("final", finals), ("peak", peaks)):
        found = {str(level): quantile(values, draws.weights, level).tolist() for level in LEVELS}
        quantiles[kind] = {name: {level: each[k] for level, each in found.items()} for k, name in enumerate(names)}
    bands: Table = {"t": wide.edges}
    for k, (name, _) in enumerate(shown):
        bands |= {f"{name} {level}": quantile(paths[:, k], draws.weights, level) for level in LEVELS}
    limits = np.array([model.ranges[name][k] * (2 * k - 1) for name, k in ends])
    sizes = np.nanmax(np.abs(peaks[:, [names.index(name) for name, _ in ends]]), axis=0, initial=0)
    sizes = np.fmax(sizes, np.abs(extremes).max(axis=0))
    excess = np.nan_to_num(extremes - limits, nan=np.inf).max(axis=0) / np.where(sizes > 0, sizes, 1)
    left = [end for end, off in zip(ends, excess, strict=True) if off > 10 * accuracy]
    detail = f"{left[0][0]} leaves its range in some draw" if left else ""
    check = Check("ranges in every draw", float(excess.max(initial=0)), 10 * accuracy, detail)
    return Spread(measures[:, : len(course.measures)], quantiles, bands, check, left)


def _solve_alone(task: Task, choices: Array, fixed: Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        start = task.tried(choices)
        found = descend(start, mode="loose", fixed=fixed, elastic=True)
    if not found.converged and task.count > 1:  # One hard draw must not spoil the others.
        halves = [slice(task.count // 2), slice(task.count // 2, None)]
        parts = [_solve_alone(task.on(task.draws.part(half)), start.choices[half], fixed) for half in halves]
        return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])
    merits = [
        (np.maximum(a.verdict.excess.max(axis=1, initial=0), ACCURACY), a.verdict.outputs[:, 0]) for a in (found, start)
    ]
    (new_excess, new_cost), (old_excess, old_cost) = merits
    better = ((new_excess < old_excess) | ((new_excess == old_excess) & (new_cost < old_cost)))[:, None]
    count = len(task.goals.measures)
    return np.where(better, found.choices, start.choices), np.where(better, found.values, start.values)[:, :count]


def alone(task: Task, choices: Array, fixed: Array, executor: Executor | None, what: str) -> tuple[Array, Array]:
    """The best choices of each draw by itself, near the given ones and with the `fixed` among them; and its measures.

    The task's goals have no risks. No draw ends worse than it began.
    """
    task = dataclasses.replace(task, own=~fixed)
    size, choices = _SOLVED_PART if can_step(task.course) else 1, task.spread(choices)
    pieces = [slice(k, k + size) for k in range(0, task.count, size)]
    parts = [(task.on(task.draws.part(piece)), choices[piece]) for piece in pieces]
    found = list(shared_out(functools.partial(_solve_alone, fixed=fixed), parts, executor, what))
    return np.vstack([part[0] for part in found]), np.vstack([part[1] for part in found])
