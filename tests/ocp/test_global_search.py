import numpy as np
import pytest

from epiopt import models, ocp
from epiopt.ocp.control.transcriptions.direct import Transcription


def signal(windows, c=0.0, model=None):
    return ocp.Problem(
        model or models.sis_persuasion(), {"mu_S": (0, 1)}, 23, windows, "y + c*(1 - mu_S)^2", parameters={"c": c}
    )


@pytest.mark.parametrize(("windows", "c", "best"), [(46, 0, 4.7264), (92, 0, 4.677), (46, 0.8, 5.3046)])
@pytest.mark.parametrize("method", [ocp.MultipleShooting(), ocp.Collocation()], ids=lambda method: method.name)
def test_the_best_known_signal_is_found_with_no_guess(windows, c, best, method):
    solution = ocp.solve(signal(windows, c), method)
    assert best - 1e-3 < solution.objective <= best
    assert len(solution.controls["mu_S"]) == windows


def test_it_works_as_well_on_the_same_equations_typed_in():
    gain = {"S": "risk - 20", "I": "((1 - m)*(1 - y)*risk + 25*y)/(y + (1 - m)*(1 - y)) - 20"}
    equations = {f"z{x}": f"(1 - z{x})/(1 + exp(20*({u}))) - z{x}/(1 + exp(-20*({u})))" for x, u in gain.items()}
    equations["y"] = "((1 - y)*(0.45 + 0.55*(zS*m + zI*(1 - m)))*b - 0.2)*y"
    model = models.Model(
        equations, outputs={"b": "0.5 + 0.15*zI", "risk": "44*b*y"}, initial={"y": 0.01, "zS": 0.5, "zI": 0.5}
    )
    assert ocp.solve(ocp.Problem(model, {"m": (0, 1)}, 23, 46, "y")).objective <= 4.7264


@pytest.mark.parametrize(
    ("fields", "bound"),
    [
        ({"integral": "1 - mu_S <= 2"}, 5.06),
        ({"controls": {"mu_S": ocp.Control(0, 1, rate=0.1)}}, 4.98),
        ({"path": "y <= 0.46"}, 4.75),
    ],
)
def test_the_grid_serves_under_a_budget_a_rate_limit_or_a_cap(fields, bound):
    assert 4.726 < ocp.solve(signal(46).changed(**fields)).objective < bound


def test_a_local_solve_ends_worse_than_the_truth_and_says_that_it_is_local():
    solution = ocp.solve(signal(46), ocp.MultipleShooting(search="local"), guess={"mu_S": 0.548})
    assert solution.objective > 5.6
    assert solution.claim == "A local optimum."


def test_the_answer_is_never_worse_than_the_guess():
    best = ocp.solve(signal(46))
    again = ocp.solve(signal(46), ocp.MultipleShooting(search="local"), guess={"mu_S": best.controls["mu_S"]})
    assert again.objective <= best.objective + 1e-6


def test_multistart_finds_the_deeper_well_and_repeats_itself():
    model = models.Model({"x": "u"}, initial={"x": 0})
    problem = ocp.Problem(
        model,
        {"u": (-2, 2)},
        1,
        3,
        "0.01*u^2",
        "(x^2 - 1)^2 + 0.3*x^3 - 0.3*x*exp(-9*x^2)",
        integral=["u^2 <= 9", "u <= 9"],
    )
    one, other = ocp.solve(problem), ocp.solve(problem)
    assert one.method["search"] == "multistart"
    assert one.final["x"] < -1
    assert np.array_equal(one.controls["u"], other.controls["u"])


def test_chattering_ends_with_a_warning_and_a_verified_policy():
    solution = ocp.solve(signal(None))
    assert solution.objective < 4.67
    assert "not reached" in solution.warnings[0]
    assert "adds switches" in solution.warnings[0]


def test_the_smith_dynamic_is_solved_through_its_kinks():
    solution = ocp.solve(signal(46, model=models.sis_persuasion(dynamics="smith")))
    assert solution.objective < 5.0512  # The truth costs 5.74.
    assert solution.optimality == "local"


def _regulator():
    model = models.Model({"x": "(1 - y^2)*x - y + u", "y": "x"}, initial={"x": 0, "y": 1})
    return ocp.Problem(model, {"u": (-0.3, 1)}, 5, None, "x^2 + y^2 + u^2")


def test_starts_that_are_bound_for_a_known_optimum_are_stopped_and_change_no_answer(monkeypatch):
    quick = ocp.solve(_regulator())
    monkeypatch.setattr(Transcription, "arrival_at", lambda *_: lambda *_: False)
    thorough = ocp.solve(_regulator())
    assert quick.objective == pytest.approx(thorough.objective, rel=1e-8)
    assert quick.method["starts"] == thorough.method["starts"]
    assert quick.method["iterations"] < 0.8 * thorough.method["iterations"]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_start_is_not_stopped_on_its_way_to_a_better_optimum_close_by(unit):
    """The wells of this cost are a tenth of the control's range apart, and the state hardly tells them apart."""
    model = models.Model({"x": "-x + 0.01*u"}, initial={"x": 1})
    cost = "(u - 0.62)^2 + 0.02*sin(60*u) + 0.05"
    solution = ocp.solve(ocp.Problem(model, {"u": (0, 1)}, 1, 1, f"{unit}*({cost})"), ocp.Method(starts=12))
    u = np.linspace(0, 1, 100_001)
    assert solution.objective / unit == pytest.approx(((u - 0.62) ** 2 + 0.02 * np.sin(60 * u) + 0.05).min(), rel=1e-5)
