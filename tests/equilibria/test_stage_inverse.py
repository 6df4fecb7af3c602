"""Newton's method for games inverts the stage equations by halves where it can."""

import numpy as np
import pytest

from epiopt.equilibria.meanfield.structured import _stage_solver


@pytest.mark.parametrize("shares_reach_values", [0, 1])
def test_the_stage_inverse_is_the_inverse(shares_reach_values):
    random = np.random.default_rng(0)
    gain, by_y = random.normal(0, 0.2, (2, 3, 3)), random.normal(size=(2, 3, 4, 5, 5))
    by_y[..., 3:, :3] *= shares_reach_values
    matrix = np.eye(15) - np.einsum("nab,nbkij->nkaibj", gain, by_y).reshape(2, 4, 15, 15)
    assert np.abs(_stage_solver(gain, by_y, 3)(matrix) - np.eye(15)).max() < 1e-10
