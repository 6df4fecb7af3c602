"""What is heard of a solver: nothing unless the user asks, but a word when it has run for long."""

from __future__ import annotations

import contextlib
import io
import re
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ...models.progress import LOG, progress
from .contract import Settings

# The options by which the back ends are told to print.
_PRINTING = re.compile(r"print_|log_level|logger|verb|^disp|iprint")
_BEAT = 10.0  # seconds between lines of progress
_PATIENCE = 60.0  # seconds until the first warning, which a library's user sees too; each later one waits twice as long

_lock = threading.Lock()
_hushed: dict[int, io.StringIO] = {}


def asks_for_output(settings: Settings) -> bool:
    return any(_PRINTING.search(name) and value not in (0, "no", "SILENT") for name, value in settings.options)


class _Gate:
    """Stands in for a standard stream, and lets through what threads that are not hushed write."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, text: str) -> Any:
        return _hushed.get(threading.get_ident(), self.stream).write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextlib.contextmanager
def hushed(wanted: bool = True) -> Iterator[None]:
    """Drop what this thread prints through Python's streams, as CasADi and the solvers inside it do."""
    thread = threading.get_ident()
    if not wanted or thread in _hushed:
        yield
        return
    with _lock:
        if not _hushed:
            sys.stdout, sys.stderr = _Gate(sys.stdout), _Gate(sys.stderr)
        _hushed[thread] = io.StringIO()
    try:
        yield
    finally:
        with _lock:
            del _hushed[thread]
            if not _hushed:
                sys.stdout, sys.stderr = (s.stream if isinstance(s, _Gate) else s for s in (sys.stdout, sys.stderr))


@dataclass
class _Run:
    what: str
    start: float
    patience: float


class _Watch:
    """One thread looks after all runs, since a thread for each would slow the many small ones. It ends when idle."""

    def __init__(self) -> None:
        self.runs: dict[int, _Run] = {}
        self.thread: threading.Thread | None = None
        self.lock = threading.Lock()

    @contextlib.contextmanager
    def over(self, what: str) -> Iterator[None]:
        """Say from time to time that `what` is still running."""
        run = _Run(what, time.monotonic(), _PATIENCE)
        with self.lock:
            self.runs[id(run)] = run
            if self.thread is None or not self.thread.is_alive():
                self.thread = threading.Thread(target=self._look, daemon=True)
                self.thread.start()
        try:
            yield
        finally:
            del self.runs[id(run)]

    def _look(self) -> None:
        while True:
            time.sleep(_BEAT)
            with self.lock:
                if not (runs := list(self.runs.values())):
                    self.thread = None
                    return
            for run in runs:
                if (seconds := time.monotonic() - run.start) >= run.patience:
                    run.patience *= 2
                    LOG.warning("%s has run for %.0f s; method.time_limit would stop it.", run.what, seconds)
                elif seconds >= _BEAT:
                    progress(f"{run.what} has run for {seconds:.0f} s")


WATCH = _Watch()
