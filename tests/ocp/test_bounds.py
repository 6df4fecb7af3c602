"""`method.bound`, as a user meets it."""

import json
import logging
import math
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from epiopt import InputError, models, ocp
from epiopt.ocp.control.bounds import hamilton_jacobi

BOUND = ocp.Method(search="local", bound=True)
SIR = models.Model(rates={"S -> I": "0.5*(1 - v)*I", "I -> R": 0.2}, initial={"S": 0.99, "I": 0.01, "R": 0})
CHAIN = models.Model({"a": "b - a", "b": "c - b", "c": "0.2*c + u"}, initial={"a": 1, "b": 1, "c": 1})
SQUARES = "a^2 + b^2 + c^2 + u^2"


@pytest.fixture
def quick(monkeypatch):
    """Only the two coarsest rounds."""
    monkeypatch.setattr(hamilton_jacobi, "_FINENESS", hamilton_jacobi._FINENESS[:2])


def test_a_poor_local_optimum_gives_way_to_the_policy_that_the_proof_suggests(quick):
    problem = ocp.Problem(SIR, {"v": {"min": 0, "max": 0.8, "guess": 0}}, 80, 20, "v^2 + 20*(1 - v)*S*I")
    assert ocp.solve(problem, ocp.Method(search="local")).objective > 32.5
    solution = ocp.solve(problem, BOUND)
    assert solution.objective == pytest.approx(30.01, abs=0.03)
    assert 27 < solution.bound < 30.0107 and solution.optimality == "local"


def test_units_change_no_bound_and_a_maximum_is_bounded_from_above():
    found = []
    for people, day in ((1, 1), (6e7, 1 / 365)):
        rates = {"S -> I": f"{0.4 / day}*(1 - v)*I/(S + I)", "I -> S": 0.15 / day}
        model = models.Model(rates=rates, initial={"S": 0.98 * people, "I": 0.02 * people})
        rules = [f"integral(v^2) <= {10 * day}"]
        solution = ocp.solve(
            ocp.Problem(model, {"v": (0, 0.9)}, 60 * day, maximize="integral(S)", constraints=rules), BOUND
        )
        assert solution.objective < solution.bound
        assert solution.gap == pytest.approx(solution.bound / solution.objective - 1)
        found.append(solution.bound / people / day)
    assert found[0] == pytest.approx(found[1], rel=1e-4)


@pytest.mark.parametrize(
    "fields",
    [
        {"parameters": {"beta": {"t": [0, 20, 40], "values": [0.5, 0.2, 0.6], "interpolation": "hold"}}},
        {"path": "v*I <= 0.03"},
        {"running_cost": "v^2 + 5*max(I - 0.2, 0)"},
        {"running_cost": "v^2 + I + 0.02*(v > 0)"},
    ],
)
def test_schedules_mixed_constraints_kinks_and_fees_keep_the_gap_narrow(fields):
    model = models.Model({"I": "beta*(1 - v)*I*(1 - I) - 0.2*I"}, initial={"I": 0.02}, parameters={"beta": 0.5})
    solution = ocp.solve(ocp.Problem(model, {"v": (0, 0.9)}, 60, 60, **({"running_cost": "v^2 + I"} | fields)), BOUND)
    assert 0 < solution.gap < 0.03


def test_a_convex_problem_is_global_at_the_riccati_value():
    a, b = np.array([[-1, 1, 0], [0, -1, 1], [0, 0, 0.2]]), np.diag([0, 0, 1.0])

    def riccati(_, flat):
        p = flat.reshape(3, 3)
        return (a.T @ p + p @ a - p @ b @ p + np.eye(3)).ravel()

    best = solve_ivp(riccati, (0, 5), np.zeros(9), rtol=1e-11, atol=1e-13).y[:, -1].sum()
    solution = ocp.solve(ocp.Problem(CHAIN, {"u": (-math.inf, math.inf)}, 5, running_cost=SQUARES), BOUND)
    assert (solution.optimality, solution.method["proof"]) == ("global", "convexity")
    assert best * (1 - 1e-5) < solution.bound <= best


@pytest.mark.parametrize(
    "fields", [{"path": "c >= 0.3"}, {"windows": 10, "integral": "u^2 <= 0.8"}, {"final": "a == 0"}]
)
def test_convex_constraints_keep_it_global(fields):
    solution = ocp.solve(ocp.Problem(CHAIN, {"u": (-3, 3)}, 5, running_cost=SQUARES, **fields), BOUND)
    assert solution.optimality == "global" and solution.gap <= 1e-5


def test_a_limit_on_the_rate_is_dropped_and_shows_in_the_gap():
    free, slow = (
        ocp.solve(ocp.Problem(CHAIN, {"u": {"min": -3, "max": 3, **limit}}, 5, 10, SQUARES), BOUND)
        for limit in ({}, {"rate": 0.3, "previous": 0})
    )
    assert slow.bound == pytest.approx(free.objective, rel=1e-5) and slow.optimality == "local"


def test_enumeration_bounds_only_the_policies_that_it_tried():
    model = models.Model({"I": "0.5*(1 - v)*I*(1 - I) - 0.2*I"}, initial={"I": 0.02})
    fields = {"controls": {"v": {"levels": [0, 0.9]}}, "horizon": 40, "running_cost": "v + 4*I"}
    tried = ocp.solve(ocp.Problem(model, windows=3, **fields), BOUND)
    assert tried.optimality == "global" and 0 <= tried.gap < 1e-4
    free = ocp.solve(ocp.Problem(model, **fields), ocp.Method(intervals=3, bound=True))
    assert free.objective == pytest.approx(tried.objective)
    assert free.optimality == "feasible" and free.bound < 0.99 * tried.bound


SEIR = models.Model(
    rates={"S -> E": "0.5*(1 - v)*I", "E -> I": 0.3, "I -> R": 0.2}, initial={"S": 0.99, "E": 0, "I": 0.01, "R": 0}
)
PULSED = models.Model({"I": "-v*I"}, initial={"I": 1}, events=[{"at": 5, "set": {"I": "2*I"}}])
SIGNAL = {"controls": {"mu_S": (0, 1)}, "running_cost": "y"}


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"model": SEIR}, "3 states matter (S, E, I)"),
        ({"model": PULSED}, "events"),
        ({"horizon": (5, 10)}, "horizon is free"),
        ({"design": {"I": (0.01, 0.02)}}, "design"),
        ({"running_cost": 0, "minimize": "peak(I) + integral(v^2)"}, "a peak"),
        ({"controls": {"v": (0, math.inf)}}, "v has an open bound"),
        ({"running_cost": "v^2 + atan2(I, S)"}, "no interval rule for atan2"),
        ({"model": models.Model({"I": "I^2*(1 - v)"}, initial={"I": 0.01})}, "no upper limit could be proven for I"),
        ({"model": models.sis_persuasion(mu_I=0.9), **SIGNAL}, "mu_I = 1"),
        ({"model": models.sis_persuasion(L=400), **SIGNAL}, "hardly protect"),
        ({"model": models.sis_persuasion(), **SIGNAL, "running_cost": "y - 0.1*mu_S"}, "at least zero"),
    ],
)
def test_elsewhere_the_policy_comes_with_no_bound_and_the_cause(fields, cause):
    usual = {"model": SIR, "controls": {"v": (0, 0.8)}, "horizon": 10, "windows": 2, "running_cost": "v^2 + I"}
    solution = ocp.solve(ocp.Problem(**(usual | fields)), BOUND)
    assert solution.bound is None and solution.gap is None and solution.optimality != "global"
    assert any(warning.startswith("No bound") and cause in warning for warning in solution.warnings)


def test_seconds_that_run_out_leave_a_true_bound_and_progress_is_logged(caplog):
    problem = ocp.Problem(SIR, {"v": (0, 0.8)}, 100, 10, "v^2", path="I <= 0.05")
    with caplog.at_level(logging.INFO, "epiopt.progress"):
        solution = ocp.solve(problem, ocp.Method(search="local", bound=1e-3))
    assert 0 <= solution.bound < 7.7549
    assert "Bound:" in caplog.text


@pytest.mark.parametrize("value", [0, -1, math.inf, math.nan, "soon"])
def test_bad_seconds_are_refused(value):
    with pytest.raises(InputError, match="positive number of seconds"):
        ocp.Method(bound=value)


def test_the_summary_and_the_report_say_it_in_words(cli, tmp_path):
    (tmp_path / "sis.toml").write_text(
        """
        task = "control"
        model.rates = { "S -> I" = "0.4*(1 - v)*I", "I -> S" = 0.15 }
        initial = { S = 0.98, I = 0.02 }
        problem = { horizon = 60, windows = 6, controls.v = [0, 0.9], maximize = "integral(S - v^2)" }
        method.bound = true
        """
    )
    code, out, _ = cli("run", "sis.toml", "--out", "out")
    results = json.loads((tmp_path / "out" / "result.json").read_text())["results"]
    line = re.search(r"proven: no policy reaches more than (\S+), so none does more than (\S+)% better", out)
    assert code == 0 and line[0] in next((tmp_path / "out").glob("report.*")).read_text()
    assert results["bound"] <= float(line[1]) <= results["bound"] + 1e-4
    assert results["gap"] <= float(line[2]) / 100 <= 1.1 * results["gap"]


@pytest.mark.parametrize(("final", "gap"), [("R <= 0.55", 0.05), ("spent <= 10", 0.2)])
def test_a_final_limit_cuts_the_box_or_else_gets_the_best_price(final, gap, quick):
    # Neither best cost is convex in its limit. At the shadow price, the budget's gap is 30%.
    rates, initial = {"S -> I": "0.5*(1 - v)*I", "I -> R": 0.2}, {"S": 0.99, "I": 0.01, "R": 0, "spent": 0}
    model = models.Model({"spent": "v"}, rates=rates, initial=initial)
    cost = "v^2" if final.startswith("R") else "I"
    assert 0 < ocp.solve(ocp.Problem(model, {"v": (0, 0.8)}, 60, 30, cost, final=final), BOUND).gap < gap
