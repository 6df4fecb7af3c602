"""What the benchmarks share: running a job in a process of its own, and printing a table."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any


def in_own_process(script: str, *arguments: Any, python: str | None = None) -> dict[str, Any]:
    """The JSON on the last line that the script prints, with the whole process's seconds and peak megabytes."""
    words = [python or sys.executable, script, *map(str, arguments)]
    threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    start = time.perf_counter()
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=os.environ | threads
    ) as process:
        assert process.stdout
        lines = process.stdout.read().splitlines()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(words)} failed; run it alone to see why")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    answer = json.loads(next(line for line in reversed(lines) if line.startswith("{")))
    return {"process_seconds": time.perf_counter() - start, "megabytes": megabytes} | answer


def timed(job: Callable[[], Any], repeats: int, pick: Callable[[list[float]], float] = min) -> tuple[float, Any]:
    """The least seconds of so many runs, or what else `pick` takes of them; and the last answer."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = job()
        seconds.append(time.perf_counter() - start)
    return pick(seconds), answer


def median_of(runs: Sequence[dict[str, Any]], key: str) -> dict[str, Any]:
    return sorted(runs, key=lambda run: run[key])[len(runs) // 2]


def show(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """A Markdown table."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
