"""Counts how often a verified answer is right, on random problems in random units: python benchmarks/trials.py 2000

An answer is wrong if it is verified and differs from its reference, and failed if it is not verified, or is a list not
proven complete where one was asked for. The exit code is 1 if any is wrong or more than 2% fail.
"""

from __future__ import annotations

import enum
import sys
from collections import Counter
from collections.abc import Callable

import numpy as np
from families import FAMILIES, Pair, Writing

from epiopt import SolveError

AGREEMENT = 1e-4  # relative, in every number of an answer
MOST_FAILED = 0.02


class Verdict(enum.StrEnum):
    RIGHT = "right"
    WRONG = "wrong"
    FAILED = "failed"


def trial(family: Callable[[np.random.Generator, Writing], Pair], seed: int, way: Writing) -> tuple[Verdict, str]:
    """The verdict on the family's instance of this `seed`, put in this `way`, and what was seen."""
    try:
        got, want = family(np.random.default_rng(seed), way)
    except SolveError as error:
        return Verdict.FAILED, str(error)
    if got is None:
        return Verdict.FAILED, "not verified, or not complete"
    right = np.shape(got) == np.shape(want) and np.allclose(got, want, rtol=AGREEMENT, atol=0)
    return Verdict.RIGHT if right else Verdict.WRONG, f"{got}, against {want}"


def main(count: int = 2000, first: int = 0) -> int:
    """Run `count` instances, with seeds from `first`."""
    turns = [family for family, share in FAMILIES.items() for _ in range(share)]
    counts = {family.__name__: Counter[Verdict]() for family in FAMILIES}
    for seed in range(first, first + count):
        family, way = turns[seed % len(turns)], Writing.drawn(np.random.default_rng([seed, 1]))
        verdict, seen = trial(family, seed, way)
        counts[family.__name__][verdict] += 1
        if verdict is not Verdict.RIGHT:
            print(f"{verdict}: {family.__name__}, seed {seed}, {way}: {seen}", flush=True)
    total = counts["all"] = sum(counts.values(), Counter[Verdict]())
    print(f"{'':24}" + "".join(f"{verdict:>8}" for verdict in Verdict))
    for name, row in counts.items():
        print(f"{name:24}" + "".join(f"{row[verdict]:8}" for verdict in Verdict))
    return int(total[Verdict.WRONG] > 0 or total[Verdict.FAILED] > MOST_FAILED * count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
