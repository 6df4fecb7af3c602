"""Other units, another order, other names, rates as equations and earlier solves change no answer and no verdict."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

from epiopt.models.compiled import forget_builds

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
families, trials = map(importlib.import_module, ("families", "trials"))
Writing = families.Writing

WAYS = [
    Writing(people=6e7, time=1 / 365, cost=1e-7),
    Writing(people=1e-9, time=24, cost=1e7),
    Writing(reordered=True, renamed=True, as_equations=True),
]


@pytest.mark.parametrize("family", families.FAMILIES, ids=lambda family: family.__name__)
def test_no_way_of_putting_a_problem_changes_its_answer(family):
    forget_builds()
    first, want = family(np.random.default_rng(1), Writing())
    np.testing.assert_allclose(first, want, rtol=trials.AGREEMENT)
    for way in WAYS:
        np.testing.assert_allclose(family(np.random.default_rng(1), way)[0], first, rtol=1e-5, err_msg=str(way))
    family(np.random.default_rng(2), WAYS[0])
    np.testing.assert_array_equal(family(np.random.default_rng(1), Writing())[0], first)


@pytest.mark.parametrize(
    ("got", "verdict"), [([1, 1e-9], "right"), ([1, 1.001e-9], "wrong"), ([1], "wrong"), (None, "failed")]
)
def test_a_trial_tells_a_near_miss_in_a_small_number(got, verdict):
    assert trials.trial(lambda *_: (got, [1, 1e-9]), 0, Writing())[0] == verdict
