"""The mesh is refined where that gains something, and no further."""

import math

import numpy as np
import pytest

from epiopt import SolveError, models, ocp
from epiopt.models.integration.stepper import Stepper

LOCAL = ocp.Method(search="local")


def test_the_jumps_of_a_control_are_placed_in_one_round():
    """mintOC's fishing problem, whose best control goes from bound to bound and then onto a singular arc."""
    model = models.Model({"x": "x - x*y - 0.4*x*w", "y": "-y + x*y - 0.2*y*w"}, initial={"x": 0.5, "y": 0.7})
    found = ocp.solve(ocp.Problem(model, {"w": (0, 1)}, 12, running_cost="(x - 1)**2 + (y - 1)**2"), LOCAL)
    assert found.objective == pytest.approx(1.34408, rel=1e-5)
    assert found.method["refinements"] == 1


def test_an_arc_along_a_cap_is_not_cut_finely():
    """The least total restraint holds the prevalence on its cap until herd immunity (Miclo, Spiro and Weibull)."""
    model = models.Model(rates={"S -> I": "(1 - u)*I", "I -> R": 0.4}, initial={"S": 0.95, "I": 0.05, "R": 0})
    found = ocp.solve(ocp.Problem(model, {"u": (0, 1)}, 40, running_cost="u", path="I <= 0.05"), LOCAL)
    assert found.objective == pytest.approx((0.95 - 0.4 - 0.4 * math.log(0.95 / 0.4)) / (0.4 * 0.05), rel=1e-5)
    assert found.method["intervals"] < 150


def test_errors_in_a_state_that_nothing_reads_call_for_no_finer_mesh():
    model = models.Model({"x": "u", "idle": "cos(9*t)*idle"}, initial={"x": 0, "idle": 1})
    found = ocp.solve(ocp.Problem(model, {"u": (0, 2)}, 5, running_cost="u**2", final="x >= 5"), LOCAL)
    assert found.objective == pytest.approx(5, rel=1e-6)
    assert found.method["refinements"] == 0


def test_errors_that_reach_a_constraint_do():
    model = models.Model({"x": "u + 3*cos(9*t)*x"}, initial={"x": 1})
    method = ocp.Collocation(search="local", intervals=5, degree=2, tolerance=0.1)
    found = ocp.solve(ocp.Problem(model, {"u": (0, 2)}, 2, 1, running_cost="u", final="x == 3"), method)
    times = np.linspace(0, 2, 20_001)
    growth = np.exp(np.sin(9 * times) / 3)
    assert found.objective == pytest.approx(2 * (3 / growth[-1] - 1) / np.trapezoid(1 / growth, times), rel=1e-5)


def test_a_simulation_stops_at_a_pole_long_before_it_overflows(monkeypatch):
    states, explain = [], Stepper._explain
    monkeypatch.setattr(Stepper, "_explain", lambda *given: states.append(given[2][0]) or explain(*given))
    with pytest.raises(SolveError, match=r"t = 1, .*blows up"):
        models.simulate(models.Model({"x": "x**2"}, initial={"x": 1}), 2)
    assert states[-1] < 1e30
