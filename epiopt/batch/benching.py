"""The verb `bench`: scenarios by solvers by methods, each run in its own process."""

from __future__ import annotations

import json
import os
import pickle
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..models.errors import InputError, count, positive
from ..models.progress import progress
from ..ocp.solvers.catalogue import BACKENDS, Solver
from ..output.figures import line, log_axis, panels, png, style
from ..output.folder import Folder
from ..output.manifest import Command
from ..output.report import Page
from ..output.terminal import columns
from ..output.writing import csv_of
from ..scenario.reading import Scenario, read

# The default suite has a problem from each family.
SUITE = ("dynamic-signal", "static-signal", "six-groups", "warning", "fit-outbreak", "receiver", "infodemic-stabilize")
_SOLVERS = ("ipopt", "cyipopt", "fatrop", "uno", "sqp", "scipy")
_WORSE = 1e-4
_COLUMNS = ["scenario", "solver", "method", "status", "seconds", "build", "solve", "verify", "iterations", "megabytes"]
_COLUMNS += ["objective", "gap", "certificate", "ran", "message"]
_SHOWN = [name for name in _COLUMNS if name not in ("gap", "ran", "message")]


@dataclass(frozen=True)
class Bench:
    """A row for each cell: the run of median time among its repeats, or the first that failed.

    `certificate` is the largest check over its tolerance. A verified run whose objective is more than a relative
    1e-4 above the best has the status "worse optimum".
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
        return "\n".join(columns(_SHOWN, self.cells(), 3, len(self.rows)))


def bench(
    scenarios: Sequence[Any] = (),
    overrides: Mapping[str, Any] | None = None,
    *,
    solvers: Sequence[str] = (),
    methods: Sequence[str] = (),
    repeats: int = 3,
    time_limit: float = 30.0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Bench:
    """Time each scenario with each solver and method. A run is killed after `time_limit` seconds.

    The defaults are a suite from every model family, the installed general solvers, and each scenario's own method.
    """
    repeats, time_limit = count("--repeats", repeats, 1, 1000), positive("--time-limit", time_limit)
    solvers = [Solver.read(name, square=True).name for name in solvers] or [
        n for n in _SOLVERS if BACKENDS[n].available
    ]
    folder = None if out is None else Folder(out, Command.BENCH, overwrite)
    cells = []
    for place, source in enumerate(
        [scenarios] if isinstance(scenarios, str | os.PathLike | Mapping) else scenarios or SUITE, 1
    ):
        name = source.get("title", f"scenario {place}") if isinstance(source, Mapping) else str(source)
        try:
            own = Scenario.of(*read(source, overrides)).method["name"]
        except InputError as error:
            raise InputError("", f"{name}: {error}") from None
        for solver in solvers:
            for method in methods or [own]:
                chosen = {**(overrides or {}), "method.solver": solver, "method.name": method}
                cells.append(
                    ({"scenario": name, "solver": solver, "method": method}, Scenario.of(*read(source, chosen)))
                )
    rows: list[dict[str, Any]] = []
    try:
        for cell, scenario in cells:
            progress(f"{len(rows) + 1} of {len(cells)}: {cell['scenario']} with {cell['solver']}")
            runs = [_run(scenario, time_limit)]
            while len(runs) < repeats and runs[-1]["status"] == "verified":
                runs.append(_run(scenario, time_limit))
            if runs[-1]["status"] == "invalid":
                raise InputError("", f"{cell['scenario']}: {runs[-1]['message']}")
            typical = (
                sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
                if runs[-1]["status"] == "verified"
                else runs[-1]
            )
            inputs = typical.pop("inputs", ())
            if folder:
                folder.protect(inputs)
            rows.append(dict.fromkeys(_COLUMNS) | cell | typical)
    finally:
        _rank(rows)
        if folder and rows:
            folder.write({"bench.csv": csv_of({n: [row[n] for row in rows] for n in _COLUMNS})})
    found = Bench(rows, folder.path if folder else None)
    if folder:
        folder.write(_report(found, repeats, time_limit, len(methods) > 1), clear=True)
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


def _rank(rows: list[dict[str, Any]]) -> None:
    scored = [row for row in rows if row["status"] == "verified" and row["objective"] is not None]
    for row in scored:
        best = min(other["objective"] for other in scored if other["scenario"] == row["scenario"])
        row["gap"] = (row["objective"] - best) / max(abs(best), 1e-4)
        row["status"] = "worse optimum" if row["gap"] > _WORSE else "verified"


def profiles(rows: Sequence[Mapping[str, Any]], by_method: bool) -> dict[str, list[float]]:
    """For each competitor, its time over the quickest on each scenario; infinite where it did not reach the best."""
    found: dict[str, list[float]] = {}
    for row in rows:
        times = [
            other["seconds"] for other in rows if other["scenario"] == row["scenario"] and other["status"] == "verified"
        ]
        ratio = row["seconds"] / min(times) if row["status"] == "verified" else np.inf
        found.setdefault(row["solver"] + f", {row['method']}" * by_method, []).append(ratio)
    return found


def _report(found: Bench, repeats: int, time_limit: float, by_method: bool) -> dict[str, str | bytes]:
    ratios = profiles(found.rows, by_method)
    end = 1.5 * max([2.0, *(ratio for some in ratios.values() for ratio in some if ratio < np.inf)])
    with style():
        figure, (axes,) = panels(size=(8, 4.2))
        for k, (name, some) in enumerate(ratios.items()):
            steps = np.array([1.0, *sorted(ratio for ratio in some if ratio < np.inf), end])
            axes.step(steps, (np.array(some) <= steps[:, None]).mean(axis=1), where="post", label=name, **line(k))
        log_axis(axes, "x")
        axes.set(
            xlim=(1, end),
            ylim=(-0.03, 1.03),
            xlabel="time allowed, as a multiple of the quickest",
            ylabel="share of the scenarios solved",
        )
        figure.legend(loc="outside right upper")
        image = png(figure)
    page = Page("Solvers side by side")
    page.image(
        image,
        "profile",
        "Dolan-Moré performance profiles: higher is better. Only a verified answer at the best objective counts.",
    )
    page.paragraph(
        f"Each row is {f'the median of {repeats} runs' if repeats > 1 else 'one run'}, and a run has its own process "
        f"and {time_limit:g} s. Times are in seconds. The first is the whole task, with any comparisons that it asks "
        "for; build, solve and verify are of its main problem. The certificate is the largest check over its tolerance."
    )
    for scenario in dict.fromkeys(row["scenario"] for row in found.rows):
        page.heading(scenario)
        page.table(_SHOWN[1:], [cells[1:] for cells in found.cells() if cells[0] == scenario], 3)
    if noted := [
        [row[name] for name in ("scenario", "solver", "method", "message")] for row in found.rows if row["message"]
    ]:
        page.heading("Failures and warnings")
        page.table(["scenario", "solver", "method", "message"], noted)
    return {"profile.png": image, "report.html": page.html()}
