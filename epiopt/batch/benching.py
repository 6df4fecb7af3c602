"""The verb `bench`: scenarios by solvers by methods, each run in its own process."""

from __future__ import annotations

import json
import os
import pickle
import subprocess
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..models.accepted import ScenarioLike
from ..models.errors import InputError, count, positive
from ..models.progress import progress
from ..ocp.solvers.catalogue import BACKENDS, Solver
from ..output.folder import Folder
from ..output.manifest import Command
from ..output.terminal import columns
from ..output.writing import csv_of
from ..scenario.reading import Scenario, read
from .profiles import profile_table, profiles, report_of
from .suites import cases_of

_SOLVERS = ("ipopt", "cyipopt", "fatrop", "uno", "sqp", "scipy")
_WORSE = 1e-4
_COLUMNS = ["scenario", "solver", "method", "status", "seconds", "build", "solve", "verify", "iterations", "megabytes"]
_COLUMNS += ["objective", "gap", "certificate", "ran", "message", "reference"]
_SHOWN = [name for name in _COLUMNS if name not in ("gap", "ran", "message", "reference")]


@dataclass(frozen=True)
class Bench:
    """A row for each cell: the run of median time among its repeats, or the first that failed.

    `certificate` is the largest check over its tolerance. A verified run whose objective is more than a relative
    1e-4 worse than the suite's `reference`, or else than the best run, has the status "worse optimum". One that beats
    the reference by as much "differs".
    """

    rows: list[dict[str, Any]]
    folder: Path | None = None

    def to_frame(self) -> Any:
        import pandas as pd

        return pd.DataFrame(self.rows, columns=_COLUMNS)

    def cells(self) -> list[list[Any]]:
        return [
            [f"{row[n]:.7g}" if n == "objective" and row[n] is not None else row[n] for n in _SHOWN]
            for row in self.rows
        ]

    def summary(self) -> str:
        lines = columns(_SHOWN, self.cells(), 3, len(self.rows))
        if len({row["scenario"] for row in self.rows}) > 1:
            lines += ["", *columns(*profile_table(profiles(self.rows)), 3, len(self.rows))]
        return "\n".join(lines)


def bench(
    scenarios: ScenarioLike | Sequence[ScenarioLike] = (),
    overrides: Mapping[str, object] | None = None,
    *,
    suite: str | None = None,
    solvers: Sequence[str] = (),
    methods: Sequence[str] = (),
    repeats: int = 3,
    time_limit: float = 30.0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Bench:
    """Time each scenario with each solver and method. A run is killed after `time_limit` seconds.

    Args:
        scenarios: Whatever `run` takes, one or many.
        overrides: Dotted keys to set in each.
        suite: "control", twenty control problems with known optima; or "families", a scenario from each family of
            models, which is the default if no scenario is given.
        solvers: By default, the general ones that are installed.
        methods: By default, each scenario's own.
        repeats: Runs of each cell.
        time_limit: Seconds for a run's whole process.
        out: A folder for bench.csv, profile.png and report.html.
        overwrite: Whether earlier results there are replaced.

    Returns:
        Its `rows`, also as `to_frame()` and as text in `summary()`, and the `folder`. A run that fails is a row.

    Raises:
        InputError: If a scenario, a solver or the suite is bad, or `out` may not be written.
    """
    repeats, time_limit = count("--repeats", repeats, 1, 1000), positive("--time-limit", time_limit)
    solvers = [Solver.read(name, square=True).name for name in solvers] or [
        n for n in _SOLVERS if BACKENDS[n].available
    ]
    folder = None if out is None else Folder(out, Command.BENCH, overwrite)
    cells = []
    for name, source, reference in cases_of(scenarios, suite):
        if not _keeps_the_problem(overrides):
            reference = None
        try:
            own = Scenario.of(*read(source, overrides)).method["name"]
        except InputError as error:
            raise InputError("", f"{name}: {error}") from None
        for solver in solvers:
            for method in methods or [own]:
                chosen = {**(overrides or {}), "method.solver": solver, "method.name": method}
                cell = {"scenario": name, "solver": solver, "method": method, "reference": reference}
                cells.append((cell, Scenario.of(*read(source, chosen))))
    rows: list[dict[str, Any]] = []
    signs: dict[str, float] = {}
    refusing: dict[Any, set[Any]] = defaultdict(set)
    try:
        for cell, scenario in cells:
            progress(f"{len(rows) + 1} of {len(cells)}: {cell['scenario']} with {cell['solver']}")
            runs = [_run(scenario, time_limit)]
            while len(runs) < repeats and runs[-1]["status"] == "verified":
                runs.append(_run(scenario, time_limit))
            if runs[-1]["status"] == "invalid":
                # What only some methods refuse is no fault of the scenario's.
                refusing[cell["scenario"]].add(cell["method"])
                if refusing[cell["scenario"]] >= set(methods):
                    raise InputError("", f"{cell['scenario']}: {runs[-1]['message']}")
                runs[-1]["status"] = "unfit"
            typical = (
                sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
                if runs[-1]["status"] == "verified"
                else runs[-1]
            )
            inputs = typical.pop("inputs", ())
            if typical.pop("maximum", False):
                signs[str(cell["scenario"])] = -1.0
            if folder:
                folder.protect(inputs)
            rows.append(dict.fromkeys(_COLUMNS) | cell | typical)
    finally:
        _rank(rows, signs)
        if folder and rows:
            folder.write({"bench.csv": csv_of({n: [row[n] for row in rows] for n in _COLUMNS})})
    found = Bench(rows, folder.path if folder else None)
    if folder:
        folder.write(report_of(rows, _SHOWN, found.cells(), repeats, time_limit), clear=True)
    return found


def _run(scenario: Scenario, time_limit: float) -> dict[str, Any]:
    words = [sys.executable, "-P", "-m", f"{__package__}.cell"]
    environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"} | dict(os.environ)
    try:
        process = subprocess.run(
            words, input=pickle.dumps(scenario), capture_output=True, timeout=time_limit, env=environment
        )
        return json.loads(process.stdout)
    except subprocess.TimeoutExpired:
        return {"status": "timeout", "message": f"Killed after {time_limit:g} s."}
    except ValueError:
        last = process.stderr.decode(errors="replace").strip().splitlines()[-1:]
        return {"status": "crashed", "message": " ".join([f"Exit code {process.returncode}.", *last])[:300]}


def _keeps_the_problem(overrides: Mapping[str, Any] | None) -> bool:
    return all(str(key).partition(".")[0] in ("method", "title") for key in overrides or {})


def _rank(rows: list[dict[str, Any]], signs: Mapping[str, float]) -> None:
    """Judge each verified objective. `signs` has -1 for the scenarios that ask for a maximum."""
    scored = [row for row in rows if row["status"] == "verified" and row["objective"] is not None]
    for row in scored:
        sign, best = signs.get(row["scenario"], 1.0), row["reference"]
        if best is None:
            best = sign * min(sign * other["objective"] for other in scored if other["scenario"] == row["scenario"])
        row["gap"] = sign * (row["objective"] - best) / max(abs(best), 1e-4)
        if abs(row["gap"]) > _WORSE:
            row["status"] = "worse optimum" if row["gap"] > 0 else "differs"
