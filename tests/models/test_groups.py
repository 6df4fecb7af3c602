import numpy as np
import pytest

from epiopt import models
from epiopt.equilibria import meanfield
from epiopt.models.errors import InputError


def test_the_flat_model_is_the_game_in_which_nobody_minds_being_ill():
    model = models.multigroup_sir(c_I=0, Dcost=0, rho=0.1, lamI=[0.5, 1, "0.9 - t/200", 1, 0.8, 1])
    model = model.with_initial(I=[0.01, 0, 0.02, 0, 0, 0.1])
    flat, game = models.simulate(model.flatten(), 60), meanfield.solve(meanfield.Game(model, 60))
    dead = np.array([flat.final[f"D[{group}]"] for group in model.groups])
    assert dead == pytest.approx(game.final["D"], abs=1e-6)
    assert flat.final["deaths"] == pytest.approx(model.m @ dead)
    assert flat.sample("S[HI]", 0) == pytest.approx(0.9)


def test_weights_come_from_contacts_and_counts():
    model = models.multigroup_sir(contacts=[[4, 3], [1, 6]], population=[100, 300])
    assert model.w.tolist() == [[16, 4], [4, 8]]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"m": [0.2] * 6}, "sum to 1.2"),
        ({"w": [[1, 1], [1, 1]]}, "6 rows of 6 entries, not 2 of 2"),
        ({"beta": [0.3, 0.4]}, "each of the 6 groups"),
        ({"beta": [0.3] * 5 + [-1]}, "outside its range"),
        ({"groups": ["a", "b"], "w": [[1, -1], [1, 1]]}, "row 1, column 2 is negative"),
        ({"groups": ["a", "a"]}, "two groups are called"),
        ({"population": [0.3, 0.3]}, "sum to 0.6"),
        ({"population": [30, 0]}, "nobody in it"),
        ({"population": [3, 3], "m": [0.5, 0.5]}, "already comes from"),
        ({"population": [3] * 10_001}, "10000 groups"),
        ({"betta": 1}, "Did you mean 'beta'"),
    ],
)
def test_bad_groups_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        models.multigroup_sir(**changes)
