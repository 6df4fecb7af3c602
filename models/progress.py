"""Where the time goes, and word of long work. The command line shows the log "epiopt.progress" on standard error."""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

LOG = logging.getLogger("epiopt.progress")


class _Totals(threading.local):
    def __init__(self) -> None:
        self.seconds = {"build": 0.0, "verify": 0.0}
        self.iterations = 0
        self.inside = False


_totals = _Totals()


def progress(message: str) -> None:
    LOG.info(message)


@contextlib.contextmanager
def phase(name: str) -> Iterator[None]:
    """Count the time inside as "build" or "verify". The outermost phase wins; all other time is "solve"."""
    if _totals.inside:
        yield
        return
    _totals.inside, start = True, time.perf_counter()
    try:
        yield
    finally:
        _totals.inside = False
        _totals.seconds[name] += time.perf_counter() - start


def count_iterations(iterations: int) -> None:
    _totals.iterations += iterations


class Stopwatch:
    """The seconds in each phase, and the solver iterations, since it was made."""

    def __init__(self) -> None:
        self._start, self._seconds, self._iterations = time.perf_counter(), dict(_totals.seconds), _totals.iterations

    @property
    def iterations(self) -> int:
        return _totals.iterations - self._iterations

    def timing(self) -> dict[str, float]:
        build, verify = (_totals.seconds[name] - self._seconds[name] for name in ("build", "verify"))
        return {"build": build, "solve": max(0.0, time.perf_counter() - self._start - build - verify), "verify": verify}
