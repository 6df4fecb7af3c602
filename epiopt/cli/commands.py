"""What each command does. Results go to standard output; progress and errors to standard error."""

from __future__ import annotations

import contextlib
import inspect
import io
import logging
import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..models.compiled import forget_builds
from ..models.data.ledger import fingerprint
from ..models.errors import InputError, SolveError, choice
from ..models.progress import LOG
from ..output import files
from ..output.folder import Folder, check_writable, new_folder
from ..output.manifest import Command
from ..output.terminal import columns, summary
from ..output.writing import write_one
from ..record import EXIT_CODES
from ..scenario import reading as scenario
from .failure import fail


def execute(options: Namespace) -> int:
    as_json = getattr(options, "json", False)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _showing_progress(not getattr(options, "quiet", False)), _stdout_to_stderr():
            code, text = globals()[f"_{options.command}"](options)
    except InputError as error:
        source = getattr(options, "scenario", "")
        place = f"{source}: " if source and not error.key.startswith("--") and source not in str(error) else ""
        return fail("invalid", f"{place}{error}", as_json)
    except SolveError as error:
        return fail(error.status, error.message, as_json)
    except Exception as error:
        if os.environ.get("EPIOPT_DEBUG"):
            raise
        reason = "Out of memory." if isinstance(error, MemoryError) else f"A fault in epiopt: {error!r}."
        return fail("unsolved", f"{reason[:2000]} Set EPIOPT_DEBUG=1 to see where.", as_json)
    print(text.rstrip("\n"))
    return code


def _list(options: Namespace) -> tuple[int, str]:
    from ..models.library import BUILT_IN

    contents = {name: scenario.parse(path) for name, path in scenario.built_in().items()}
    rows = [[name, content["task"], content["title"]] for name, content in contents.items()]
    models = [[name, (inspect.getdoc(make) or "").split("\n")[0].rstrip(".")] for name, make in BUILT_IN.items()]
    return 0, "\n".join(
        [*columns(["scenario", "task", ""], rows, most=1000), "", *columns(["model", ""], models, most=1000)]
    )


def _init(options: Namespace) -> tuple[int, str]:
    known = scenario.built_in()
    source, target = (
        known[choice("", "built-in scenario", options.scenario, known)],
        Path(options.file or f"{options.scenario}.toml"),
    )
    # A scenario's data files, named after it, go along. Other data under such a name are the user's.
    data = {target.parent / path.name: path for path in source.parent.glob(f"{source.stem}.*") if path != source}
    others = [to for to, path in data.items() if os.path.lexists(to) and fingerprint(to) != fingerprint(path)]
    if others and not options.overwrite:
        raise InputError("", f"{others[0]} exists, with other data; add --overwrite to use them, or move them.")
    copies = {target: source} | {to: path for to, path in data.items() if not os.path.lexists(to)}
    for to, path in copies.items():
        write_one(to, path.read_bytes(), options.overwrite)
    kept = "".join(f" Your {to} is kept, and the scenario reads it." for to in others)
    return 0, f"Wrote {', '.join(map(str, copies))}.{kept} Edit it, then: epiopt run {target}"


def _run(options: Namespace) -> tuple[int, str]:
    from ..scenario.running import run

    if options.out:
        Folder(options.out, Command.RUN, options.overwrite)
    else:
        check_writable()
    with contextlib.ExitStack() as stack:
        pool = None
        if options.jobs != 1 or options.scheduler:
            from ..batch.workers import executor

            pool = stack.enter_context(executor(options.jobs, options.scheduler))
        record = run(options.scenario, _overrides(options), strict=False, executor=pool)
    forget_builds()  # Their memory then serves the figures.
    folder = files.save(record, options.out or new_folder(_name(options.scenario)), overwrite=options.overwrite)
    text = record.to_json() if options.json else f"{summary(record)}\nreport: {folder / 'report.html'}"
    return EXIT_CODES[record.status], text


def _reproduce(options: Namespace) -> tuple[int, str]:
    from ..studies.reproduction import reproduce

    found = reproduce(options.studies, out=options.out, overwrite=options.overwrite)
    return 0, found.summary()


def _sweep(options: Namespace) -> tuple[int, str]:
    from ..batch.grid import Grid, read_axes
    from ..batch.sweeping import run_grid, unfinished

    vary = {key.strip(): values for key, _, values in (text.partition("=") for text in options.vary)}
    if len(vary) < len(options.vary):
        raise InputError("--vary", "a key is given twice; list its values once, with commas.")
    grid = Grid(*scenario.read(options.scenario, _overrides(options)), read_axes(vary))
    out = Path(options.out) if options.out else unfinished(grid) or f"{_name(options.scenario)}-sweep"
    try:
        found = run_grid(grid, out, options.jobs, options.scheduler, options.overwrite)
    except KeyboardInterrupt:
        print("The finished points are kept; the same command goes on from them.", file=sys.stderr)
        raise
    counts = ", ".join(f"{count} {status}" for status, count in found.counts.items())
    lines = [f"{grid.size} points: {counts}" + f" ({found.resumed} from an earlier run)" * bool(found.resumed)]
    lines += [f"table: {found.folder}/sweep.csv", f"report: {found.folder}/report.html"]
    return int(list(found.counts) != ["verified"]), "\n".join(lines)


def _bench(options: Namespace) -> tuple[int, str]:
    from ..batch.benching import bench

    solvers, methods = (
        [name.strip() for text in given for name in text.split(",")] for given in (options.solver, options.method)
    )
    out = Path(options.out) if options.out else new_folder("bench")
    settings = {"solvers": solvers, "methods": methods, "repeats": options.repeats, "time_limit": options.time_limit}
    try:
        found = bench(
            options.scenarios,
            dict(map(scenario.read_setting, options.set)),
            suite=options.suite,
            **settings,
            out=out,
            overwrite=options.overwrite,
        )
    finally:
        if not options.out and not os.listdir(out):
            os.removedirs(out)
    solved = {row["scenario"] for row in found.rows if row["status"] == "verified"}
    return int(solved != {row["scenario"] for row in found.rows}), f"{found.summary()}\nreport: {out / 'report.html'}"


def _solvers(options: Namespace) -> tuple[int, str]:
    from ..ocp.solvers.catalogue import BACKENDS

    rows = [
        [name, "ready" if b.available else "missing", b.summary + ("" if b.available else f"; {b.remedy}")]
        for name, b in BACKENDS.items()
    ]
    return 0, "\n".join(
        columns(["solver", "here", ""], [*rows, ["newton", "ready", "Newton's method, for square systems only"]])
    )


def _export(options: Namespace) -> tuple[int, str]:
    from ..pyomo import export

    written = export(options.scenario, options.file, _overrides(options), overwrite=options.overwrite)
    return 0, f"Wrote {', '.join(map(str, written))}."


def _overrides(options: Namespace) -> dict[str, Any]:
    solver = getattr(options, "solver", None)
    return dict(map(scenario.read_setting, options.set)) | ({"method.solver": solver} if solver else {})


def _name(source: str) -> str:
    path = Path(source)
    return path.absolute().parent.name if path.name == "result.json" else path.stem


class _Throttled(logging.Handler):
    """Nothing for the first second, and then at most a line a second. Warnings are always shown."""

    def __init__(self) -> None:
        super().__init__()
        self.start = self.last = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            print(f"epiopt: {record.getMessage()}", file=sys.stderr, flush=True)
        elif (now := time.monotonic()) - self.last >= 1:
            self.last = now
            print(f"[{now - self.start:5.1f} s] {record.getMessage()}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _showing_progress(wanted: bool) -> Iterator[None]:
    handler, level = _Throttled(), LOG.level
    LOG.addHandler(handler)
    LOG.setLevel(logging.INFO if wanted else logging.WARNING)
    try:
        yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(level)


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Whatever a solver prints, even from compiled code, stays out of standard output."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        with contextlib.suppress(OSError, TypeError, AttributeError):
            import ctypes

            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
