"""What many runs of the reporting loop cost beside one, and the memory of a large receiver problem."""

import json
import statistics
import sys
import time

import numpy as np
from harness import in_own_process, show

from epiopt import models
from epiopt.equilibria import signaling


def seconds(runs: int) -> float:
    start = time.perf_counter()
    signaling.reporting_loop(models.sveair(chi=1), "partial", "adaptive", runs=runs)
    return time.perf_counter() - start


def large_receiver(size: int) -> dict[str, object]:
    random = np.random.default_rng(0)
    prior, strategy = random.dirichlet(np.ones(size)), random.dirichlet(np.ones(size), size)
    result = signaling.receiver(prior, strategy, random.random(size), 0.3, strict=False)
    return {"status": result.status, "start": result.method["start"], "seconds": sum(result.timing.values())}


def main() -> None:
    seconds(1), seconds(50)  # Building is left out, since it would flatter the ratio.
    one, fifty = map(statistics.median, zip(*((seconds(1), seconds(50)) for _ in range(25)), strict=True))
    large = in_own_process(__file__, 200)
    receiver = f"receiver, 200 by 200 ({large['status']}, from the {large['start']})"
    ratio, megabytes = fifty / one, large["megabytes"]
    small = megabytes < 1000 and large["status"] == "verified"
    show(
        ["job", "seconds", "measure", "target", "met"],
        [
            ["adaptive loop, 1 run", one, "", "", ""],
            ["adaptive loop, 50 runs", fifty, f"{ratio:.2f} times one run", "at most 5", "yes" if ratio <= 5 else "no"],
            [receiver, large["seconds"], f"{megabytes:.0f} MB", "under 1000 MB", "yes" if small else "no"],
        ],
    )


if __name__ == "__main__":
    print(json.dumps(large_receiver(int(sys.argv[1])))) if sys.argv[1:] else main()
