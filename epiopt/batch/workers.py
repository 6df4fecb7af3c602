"""Executors: local processes or a Dask cluster, behind the `concurrent.futures` interface."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any

from ..models.errors import InputError, count


class _Here(futures.Executor):
    """Does each piece of work at once, in this process."""

    def submit(self, function: Any, /, *arguments: Any, **keywords: Any) -> futures.Future[Any]:
        future: futures.Future[Any] = futures.Future()
        future.set_result(function(*arguments, **keywords))
        return future


@contextlib.contextmanager
def executor(jobs: int = 1, scheduler: str | None = None) -> Iterator[futures.Executor]:
    """`jobs` local processes, or the workers of the Dask `scheduler` at that address. One job runs in this process.

    Local processes are spawned, so a script that uses them needs `if __name__ == "__main__":`. On leaving, work
    that is still running is stopped.
    """
    jobs = count("--jobs", jobs, 1, 512)
    if scheduler is not None:
        with _client(scheduler) as client:
            pool = client.get_executor(pure=False)
            pool.width = max(1, sum(client.nthreads().values()))
            try:
                yield pool
            finally:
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


def _settle_in() -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
