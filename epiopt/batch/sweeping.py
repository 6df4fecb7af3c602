"""The verb `sweep`: one scenario over a grid of values for any of its keys."""

from __future__ import annotations

import concurrent.futures as futures
import itertools
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..models.accepted import ScenarioLike
from ..models.errors import InputError, SolveError
from ..models.progress import progress
from ..output.folder import Folder, check_writable, new_folder
from ..output.manifest import JOURNAL, REPORT, Command
from ..scenario.reading import read
from . import journal
from .grid import Grid, Row, read_axes, work
from .journal import Journal
from .sweep_report import report
from .workers import executor

_DOUBTS = 20  # points refused in a row, for one reason, before the sweep itself is
_LOST = ("BrokenProcessPool", "KilledWorker")


@dataclass(frozen=True)
class Sweep:
    """How many points ended with each status, and the folder that holds sweep.csv if one was written."""

    counts: dict[str, int]
    folder: Path | None
    resumed: int = 0
    _frame: Any = field(default=None, repr=False)

    def to_frame(self) -> Any:
        """A row for each point: the values varied, `status`, the results under dotted names, and `message`."""
        import pandas as pd

        if self.folder is None:
            return self._frame
        exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)  # Since then it reads every digit unasked.
        return pd.read_csv(self.folder / "sweep.csv", **({} if exact else {"float_precision": "round_trip"}))


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, str | Iterable[object]],
    overrides: Mapping[str, object] | None = None,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Sweep:
    """Run a scenario at every combination of the values in `vary`. A point that fails is a row with its reason.

    Args:
        scenario: Whatever `run` takes.
        vary: For each dotted key a list of values, or text: "0:1:11" (from, to, count), "1e-3:1:4:log" or "1,2,5".
        overrides: Dotted keys to set at every point.
        jobs: As for `executor`. The numbers do not depend on it.
        scheduler: Likewise.
        out: A folder in which rows are saved as they finish, with a figure and a report at the end. The same sweep into
            the same folder resumes.
        overwrite: Whether earlier results there are replaced, and not resumed.

    Returns:
        Its `to_frame()` has a row for each point, `counts` tallies the statuses, and `folder` is `out`.

    Raises:
        InputError: If the grid is bad, the scenario is refused at every point, or `out` may not be written.
        SolveError: If the workers cannot start.
    """
    grid = Grid(*read(scenario, overrides), read_axes(vary))
    if out is not None:
        return run_grid(grid, Path(out), jobs, scheduler, overwrite)
    import pandas as pd

    with tempfile.TemporaryDirectory() as folder:
        kept = Journal(grid, Folder(folder, Command.SWEEP, False), False)
        _gather(grid, kept.offsets, jobs, scheduler, lambda rows: kept)
        return Sweep(kept.counts, None, 0, pd.DataFrame(kept.rows(), columns=kept.header))


def unfinished(grid: Grid) -> Path | None:
    """The folder under results/ in which this very sweep was cut short."""
    for path in sorted(Path("results").glob(f"*/{JOURNAL}")):
        folder = path.parent
        if not (folder / REPORT).exists() and journal.is_of(grid, folder) and not journal.changed_input(grid, folder):
            return folder
    return None


def run_grid(grid: Grid, out: Path | str, jobs: int, scheduler: str | None, overwrite: bool) -> Sweep:
    """`out` is the folder, or the name for a new one under results/. It is made when the first row is ready."""
    kept: list[Journal] = []
    if isinstance(out, Path):
        resume = not overwrite and journal.is_of(grid, out)
        if resume and (changed := journal.changed_input(grid, out)):
            reason = f"{changed} has changed since the earlier rows in {out} were made"
            raise InputError("--out", f"{reason}; choose another folder or add --overwrite.")
        folder = Folder(out, Command.SWEEP, overwrite or resume)
        kept = [Journal(grid, folder, True)] if resume else []
    else:
        check_writable()
    resumed = sum(kept[0].counts.values()) if kept else 0

    def opened(rows: list[Row]) -> Journal:
        if not kept:
            place = folder if isinstance(out, Path) else Folder(new_folder(out), Command.SWEEP, False)
            kept.append(Journal(grid, place, False, [name for row in rows for name in row.get("inputs", ())]))
        return kept[0]

    try:
        _gather(grid, kept[0].offsets if kept else np.zeros(grid.size, bool), jobs, scheduler, opened)
    finally:
        if kept:
            kept[0].folder.write({"sweep.csv": kept[0].csv_lines()})
    kept[0].folder.write(report(kept[0]))
    return Sweep(kept[0].counts, kept[0].folder.path, resumed)


def _gather(grid: Grid, done: Any, jobs: int, scheduler: str | None, opened: Callable[[list[Row]], Journal]) -> None:
    """Rows that are all refusals are held back, so that a slip in the scenario is one error and writes nothing."""
    held: list[Row] = []
    trusted = bool(done.any())
    for rows in _rows(grid, done, jobs, scheduler):
        held += rows
        trusted = trusted or any(row["status"] != "invalid" for row in rows)
        if trusted:
            kept = opened(held)
            kept.add(held)
            held = []
            progress(f"{sum(kept.counts.values())} of {grid.size} points")
        elif len(held) >= _DOUBTS and len({row["message"] for row in held}) == 1:
            last = work(grid, [grid.size - 1], None)[0][0]
            if not (trusted := last["message"] != held[0]["message"]):
                break
    if held and not trusted:
        raise InputError("", held[0]["message"])
    if held:
        opened(held).add(held)


def _rows(grid: Grid, done: Any, jobs: int, scheduler: str | None) -> Iterator[list[Row]]:
    """Finished rows as they come. When a worker dies, the points then under way are tried again one at a time."""
    starts = range(0, grid.size, grid.chain)
    chains = filter(
        None, ((start + np.flatnonzero(done[start : start + grid.chain] == 0)).tolist() for start in starts)
    )
    suspects: list[list[int]] = []
    while True:
        with executor(jobs, scheduler) as pool:
            running: dict[Any, list[int]] = {}
            try:
                pool.submit(os.getpid).result()
            except futures.BrokenExecutor:
                raise SolveError(
                    'The workers could not start. Does your script have `if __name__ == "__main__":`?'
                ) from None
            try:
                while suspects:
                    point = suspects[0].pop(0)
                    suspects = list(filter(None, suspects))
                    try:
                        yield pool.submit(work, grid, [point], None).result()[0]
                    except Exception:
                        yield [
                            {"point": point, "status": "unsolved", "message": "Its worker died twice.", "retry": True}
                        ]
                        raise
                while True:
                    width = 2 * getattr(pool, "width", jobs) if jobs > 1 or scheduler else 1
                    for chain in itertools.islice(chains, max(0, width - len(running))):
                        suspects = [chain]
                        running[pool.submit(work, grid, chain, None)], suspects = chain, []
                    if not running:
                        return
                    for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                        rows, previous = future.result()
                        suspects = list(filter(None, [running.pop(future)[len(rows) :]]))
                        yield rows
                        if suspects:
                            running[pool.submit(work, grid, suspects[0], previous)], suspects = suspects[0], []
            except Exception as error:
                if type(error).__name__ not in _LOST:
                    raise
                suspects += running.values()
