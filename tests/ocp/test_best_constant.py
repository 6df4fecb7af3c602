"""The best constant policy, against closed forms: x' = u from 0 for two units of time."""

import pytest

from epiopt import models, ocp


@pytest.mark.parametrize(
    ("asked", "best"),
    [
        ({"running_cost": "u^2", "terminal_cost": "(x - 1)^2"}, 1 / 3),
        ({"running_cost": "u^2", "terminal_cost": "(x - 1)^2", "controls": {"u": (-1e4, 1e4)}}, 1 / 3),
        ({"running_cost": "u^2", "terminal_cost": "(x - 100)^2", "controls": {"u": (0, float("inf"))}}, 1e4 / 3),
        ({"running_cost": "u^2", "terminal_cost": "(x - 1)^2", "path": "x <= 0.4"}, 0.44),
        ({"running_cost": "u^2", "final": "x == 0.777"}, 0.777**2 / 2),
        ({"maximize": "final(x) - integral(3*u^2)"}, 1 / 6),
    ],
)
def test_the_best_constant_of_one_control(asked, best):
    model = models.Model({"x": "u"}, initial={"x": 0})
    problem = ocp.Problem(model, **{"controls": {"u": (0, 1)}} | asked, horizon=2, windows=2)
    found = ocp.compare(ocp.solve(problem, ocp.Method(search="local")), {"constant": "best-constant"})
    other = found.results()["comparison"]["constant"]
    assert other["feasible"]
    assert other["objective"] == pytest.approx(best, rel=1e-5)
