"""Executors: local processes or a Dask cluster, behind the `concurrent.futures` interface."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any

from ..models.errors import InputError, count
from ..models.progress import LOG

_LOOK = 2.0  # seconds between looks at a cluster's workers
_REMIND = 30  # looks between warnings that it has none


class _Here(futures.Executor):
    """Does each piece of work at once, in this process."""

    def submit(self, function: Any, /, *arguments: Any, **keywords: Any) -> futures.Future[Any]:
        future: futures.Future[Any] = futures.Future()
        future.set_result(function(*arguments, **keywords))
        return future


@contextlib.contextmanager
def executor(jobs: int = 1, scheduler: str | None = None) -> Iterator[futures.Executor]:
    """A context manager that gives an executor of `concurrent.futures`, for the verbs that take one.

    Local processes are spawned, so a script that uses them needs `if __name__ == "__main__":`. On leaving, work that is
    still running is stopped.

    Args:
        jobs: The number of local processes. One job runs in this process.
        scheduler: The address of a Dask scheduler, whose workers are then used instead.

    Returns:
        The context manager.

    Raises:
        InputError: If `jobs` is not from 1 to 512, Dask is not installed, or no scheduler answers.
    """
    jobs = count("--jobs", jobs, 1, 512)
    if scheduler is not None:
        with _client(scheduler) as client:
            pool = client.get_executor(pure=False)
            pool.width, done = max(1, sum(client.nthreads().values())), threading.Event()
            watcher = threading.Thread(target=_watch_workers, args=(client, pool, done), daemon=True)
            watcher.start()
            try:
                yield pool
            finally:
                done.set()
                watcher.join(_LOOK)
                pool.shutdown(wait=False)
    elif jobs == 1:
        yield _Here()
    else:
        pool = futures.ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=_settle_in)
        try:
            yield pool
        finally:
            for process in list((pool._processes or {}).values()):
                process.kill()
            pool.shutdown(cancel_futures=True)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler", "Dask is not installed; pip install 'epiopt[cluster]'.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError("--scheduler", f"no Dask scheduler answers at {address}: {error}.") from None


def _watch_workers(client: Any, pool: Any, done: threading.Event) -> None:
    """Keep the pool's `width` up to date, and say when there are no workers. A queue may yet supply some."""
    idle = itertools.count()
    with contextlib.suppress(
        OSError, RuntimeError, futures.CancelledError
    ):  # The work itself reports a lost scheduler.
        while not done.is_set():
            threads = sum(client.nthreads().values())
            pool.width = max(1, threads)
            if threads:
                idle = itertools.count()
            elif next(idle) % _REMIND == 0:
                address = client.scheduler.address
                LOG.warning("The Dask scheduler has no workers; waiting. Start one with `dask worker %s`.", address)
            done.wait(_LOOK)


def _settle_in() -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
