import numpy as np
import pytest

from epiopt import models, ocp
from epiopt.ocp.control.search import levels
from epiopt.ocp.control.search.beam import thinned


def test_thinning_keeps_the_cheapest_and_ignores_units():
    places, costs = np.random.default_rng(0).lognormal(size=(900, 3)), np.random.default_rng(1).random(900)
    kept = thinned(places, costs, 100)
    assert 30 < len(kept) <= 100 and costs.argmin() in kept
    assert set(thinned(places * [6e7, 1, 1e-9], 1e3 * costs, 100)) == set(kept)


def test_a_narrow_beam_finds_what_enumeration_proves(monkeypatch):
    rates = {"S -> E": "0.6*(1 - v)*I", "E -> I": 0.2, "E -> A": 0.1, "I -> R": 0.15, "A -> R": 0.2, "R -> S": 0.01}
    model = models.Model(rates=rates, initial={"S": 0.99, "E": 0.005, "I": 0.004, "A": 0.001, "R": 0})
    controls = {"v": {"levels": [0, 0.8]}}
    problem = ocp.Problem(
        model, controls=controls, horizon=84, windows=12, running_cost="2*I + v^2", path=["I <= 0.03"]
    )
    proven = ocp.solve(problem)
    monkeypatch.setattr(levels.Levels, "enumerate", lambda self: None)
    monkeypatch.setattr(levels.Levels, "repair", lambda self, starts: levels._best(self.rate(starts)))
    monkeypatch.setattr(levels, "_WIDEST_BEAM", 200)
    assert proven.optimality == "global"
    assert ocp.solve(problem).objective == pytest.approx(proven.objective, rel=0.01)
