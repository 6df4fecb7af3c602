"""What many runs of the reporting loop cost beside one, and the memory of a large receiver problem."""

import json
import statistics
import sys
import time

import numpy as np
from harness import in_own_process, show

from epiopt import models
from epiopt.equilibria import signaling
from epiopt.models.compiled import forget_builds


def seconds(runs: int, fresh: bool) -> float:
    if fresh:
        forget_builds()
    start = time.perf_counter()
    signaling.reporting_loop(models.sveair(chi=1), "partial", "adaptive", runs=runs)
    return time.perf_counter() - start


def large_receiver(size: int) -> dict[str, object]:
    random = np.random.default_rng(0)
    prior, strategy = random.dirichlet(np.ones(size)), random.dirichlet(np.ones(size), size)
    result = signaling.receiver(prior, strategy, random.random(size), 0.3, strict=False)
    return {"status": result.status, "start": result.method["start"], "seconds": sum(result.timing.values())}


def main() -> None:
    rows = []
    for name, fresh in (("built afresh", True), ("built before", False)):
        pairs = [(seconds(1, fresh), seconds(50, fresh)) for _ in range(25)]
        one, fifty = map(statistics.median, zip(*pairs, strict=True))
        rows.append([name, one, fifty, fifty / one, "at most 5"])
    show(["adaptive loop", "1 run, s", "50 runs, s", "ratio", "target"], rows)
    large = in_own_process(__file__, 200)
    print(f"\nReceiver, 200 by 200: {large['status']}, from the {large['start']}, in {large['seconds']:.2f} s")
    print(f"and {large['megabytes']:.0f} MB (target: under 1000)")


if __name__ == "__main__":
    print(json.dumps(large_receiver(int(sys.argv[1])))) if sys.argv[1:] else main()
