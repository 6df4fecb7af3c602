"""`epiopt run` as a whole process, with its report, against another installation of epiopt.

    python benchmarks/whole_run.py OTHER/bin/epiopt [SCENARIO]

The two take turns, and each figure is the median of its runs. A run of each beforehand fills matplotlib's font cache.
Both should have their bytecode compiled, as pip leaves it.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import show

RUNS = 7


def run(program: str, scenario: str) -> tuple[float, float, float]:
    """Seconds on the clock, CPU seconds and peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        process = subprocess.Popen([program, "run", scenario, "--quiet", "--out", folder], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status or not Path(folder, "report.html").exists():
            raise RuntimeError(f"{program} run {scenario} failed")
    return seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main(other: str, scenario: str = "dynamic-signal") -> None:
    programs = other, str(Path(sys.executable).with_name("epiopt"))
    rounds = [[run(program, scenario) for program in programs] for _ in range(1 + RUNS)][1:]
    theirs, ours = ([*map(statistics.median, zip(*runs, strict=True))] for runs in zip(*rounds, strict=True))
    ratios = [one / another for one, another in zip(theirs, ours, strict=True)]
    show(["epiopt", "seconds", "CPU seconds", "megabytes"], [["other", *theirs], ["this", *ours], ["ratio", *ratios]])


if __name__ == "__main__":
    if not sys.argv[1:]:
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
