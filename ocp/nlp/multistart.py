"""The one loop over starting points. Each caller draws its own starts, and stops reading when it has seen enough."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Executor
from typing import TypeVar

from ...models.progress import progress

Start = TypeVar("Start")
Found = TypeVar("Found")


def multistart(
    solve: Callable[[Start], Found], starts: Iterable[Start], executor: Executor | None = None
) -> Iterator[tuple[Start, Found]]:
    """Each start with what `solve` finds from it, in order. An `executor` works ahead, and changes no answer."""
    total = f" of {len(starts)}" if isinstance(starts, Sized) else ""
    ahead = [(start, executor.submit(solve, start)) for start in starts] if executor else []
    try:
        for count, (start, future) in enumerate(ahead or ((start, None) for start in starts), 1):
            progress(f"Start {count}{total}")
            yield start, future.result() if future else solve(start)
    finally:
        for _, waiting in ahead:
            waiting.cancel()
