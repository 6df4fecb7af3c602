"""Sweeps against cold solves, on two workers, and at ten times the points: python benchmarks/sweeps.py"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import in_own_process

import epiopt
from epiopt.batch.cell import peak_megabytes
from epiopt.equilibria.persuasion import sne
from epiopt.models.compiled import forget_builds


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def cold_solves() -> None:
    for mu in np.linspace(0.01, 0.96, 1000):
        forget_builds()
        sne(epiopt.models.sis_persuasion(C_P=25, C_U=32, mu_S=mu))


def main() -> None:
    epiopt.sweep("sne", {"parameters.mu_S": [0.5]})  # so that no import is timed
    cold = seconds(cold_solves)
    forget_builds()
    swept = seconds(lambda: epiopt.sweep("sne", {"parameters.mu_S": "0.01:0.96:1000"}))
    print(f"1000 equilibria: {swept:.2f} s swept, {cold:.1f} s cold: {cold / swept:.1f} times (target: 10)")
    one, two = (
        seconds(
            lambda n=n: epiopt.sweep("dynamic-signal", {"parameters.c": "0:0.8:48"}, {"problem.compare": None}, jobs=n)
        )
        for n in (1, 2)
    )
    print(f"48 control problems: {one:.1f} s on one worker, {two:.1f} s on two: {one / two:.2f} times (target: 1.6)")
    few, many = (in_own_process(__file__, points)["megabytes"] for points in (1000, 10_000))
    print(f"Peak memory: {few:.0f} MB for 1000 points, {many:.0f} MB for 10000 (target: flat)")


if __name__ == "__main__":
    if sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder:
            epiopt.sweep("sne", {"parameters.mu_S": f"0.01:0.96:{sys.argv[1]}"}, out=folder)
        print(json.dumps({"megabytes": peak_megabytes()}))
    else:
        main()
