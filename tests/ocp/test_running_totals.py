import numpy as np

from epiopt import models
from epiopt.ocp import estimation


def test_a_running_total_is_warned_of_and_its_differences_are_not():
    model = models.Model(rates={"I -> R": "gamma"}, parameters={"gamma": 0.1}, initial={"I": 1e4, "R": 0})
    days = np.arange(1.0, 11)
    counts = np.random.default_rng(0).poisson(-1e4 * np.diff(np.exp(-0.2 * days), prepend=1))

    def warned(observe, data):
        problem = estimation.Problem(
            model, estimate={"gamma": 0.1}, observe={"y": observe}, times=days, data={"y": data}
        )
        return any("running total" in warning for warning in estimation.fit(problem).warnings)

    assert [warned("R", counts.cumsum()), warned({"change": "R"}, counts), warned("I", 1e4 - counts)] == [
        True,
        False,
        False,
    ]
