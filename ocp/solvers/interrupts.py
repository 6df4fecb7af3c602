"""Stopping a solver's run. Compiled solvers swallow a signal's exception and return a status, so it is raised anew."""

from __future__ import annotations

import contextlib
import os
import pickle
import select
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from ...models.errors import InputError


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    raised: list[BaseException] = []

    def handle(number: int, frame: Any) -> None:
        try:
            previous(number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if raised:
            raise raised[0] from None


class OutOfTime(BaseException):
    pass


@contextlib.contextmanager
def alarm(seconds: float | None) -> Iterator[None]:
    """Stop a solver that has no time limit of its own, the way Ctrl-C would, and raise `OutOfTime`."""
    if seconds is None:
        yield
        return
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "setitimer"):
        raise InputError("method.time_limit", "this solver can be timed only in the main thread on Unix; use ipopt.")
    rung = []

    def ring(number: int, frame: Any) -> None:
        rung.append(True)
        raise OutOfTime

    previous = signal.signal(signal.SIGALRM, ring)
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds, 0.05)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except GeneratorExit:  # It rang before the caller's block began, and has been heard there.
        rung.clear()
        raise
    finally:
        # The ring may have come just outside the inner block. A timer left running would end the process.
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
        if rung:
            raise OutOfTime from None


def in_a_child(work: Callable[[], Any], seconds: float | None = None) -> Any:
    """What `work` gives in a forked process, which Ctrl-C kills; None if it dies. Windows has no fork.

    After so many `seconds` it is killed too, and `OutOfTime` is raised.
    """
    if not hasattr(os, "fork"):
        return work()
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # The child needs none of the other threads.
        child = os.fork()
    if not child:
        try:
            try:
                outcome = work()
            except Exception as error:
                outcome = error
            with open(writing, "wb") as pipe:
                pickle.dump(outcome, pipe)
        finally:
            os._exit(0)
    try:
        os.close(writing)
        with open(reading, "rb") as source:
            if not select.select([source], [], [], seconds)[0]:
                raise OutOfTime
            content = source.read()
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    if isinstance(outcome := pickle.loads(content) if content else None, Exception):
        raise outcome
    return outcome
