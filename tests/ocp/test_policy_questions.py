"""Everyday questions of policy whose answers are known in closed form, or from SciPy alone."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize

from epiopt import InputError, models, ocp
from epiopt.ocp.control.refinement import Refinement


def sir(beta, gamma, first=0.01, people=1.0):
    rates = {"S -> I": f"{beta}*(1 - v)*I/{people}", "I -> R": gamma}
    return models.Model(rates=rates, initial={"S": (1 - first) * people, "I": first * people, "R": 0})


@pytest.mark.parametrize("rule", ["peak(I) <= 0.9", "trough(S) >= 0.001", "0.9 >= peak(I)"])
def test_a_cap_that_no_policy_reaches_costs_nothing(rule):
    problem = ocp.Problem(sir(0.5, 0.2), {"v": (0, 0.8)}, 60, 6, minimize="integral(v)", constraints=[rule])
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(0, abs=1e-7)
    assert solution.optimality == "local"
    assert solution.shadow_prices == {rule: 0}


def test_an_overflow_that_never_comes_needs_no_finer_mesh():
    cost = "70*max(I - 0.4, 0) + v^2"
    solution = ocp.solve(ocp.Problem(sir(0.4, 0.2), {"v": (0, 0.7)}, 150, None, cost))
    assert solution.objective == pytest.approx(0, abs=1e-9)
    assert (solution.optimality, solution.warnings, solution.method["refinements"]) == ("local", (), 0)


@pytest.mark.parametrize("windows", [None, 8])
def test_a_quick_suppression_is_found_from_a_far_longer_horizon(windows):
    def ends(_, y):
        return y[1] - 0.001

    def slope(_, y):
        return [-0.04 * y[0] * y[1], 0.04 * y[0] * y[1] - 0.11 * y[1]]

    days = solve_ivp(slope, (0, 99), [0.99, 0.01], events=ends, rtol=1e-11, atol=1e-14).t_events[0][0]
    horizon = {"min": 1, "max": 1000, "guess": 250}
    problem = ocp.Problem(sir(0.4, 0.11), {"v": (0, 0.9)}, horizon, windows, "0.5 + v^2", final="I <= 0.001")
    assert ocp.solve(problem).objective == pytest.approx(days * (0.5 + 0.9**2), rel=1e-5)


@pytest.mark.parametrize("people", [1.0, 6.7e7])
def test_switches_under_a_concave_cost_leave_the_mesh_for_their_best_days(people):
    def cost(days, first):
        y = [0.999, 0.001, 0]
        for k, (start, stop) in enumerate(itertools.pairwise([0, *days, 57])):

            def slope(_, y, v=0.6 * ((first + k) % 2)):
                new = 0.8 * (1 - v) * y[0] * y[1]
                return [-new, new - 0.25 * y[1], 170 * y[1] ** 2 + v * (2 - v)]

            y = solve_ivp(slope, (start, stop), y, "DOP853", rtol=1e-10, atol=1e-13).y[:, -1]
        return y[2]

    running = f"170*(I/{people})^2 + v*(2 - v)"
    solution = ocp.solve(ocp.Problem(sir(0.8, 0.25, 0.001, people), {"v": (0, 0.6)}, 57, None, running))
    closed = np.round(solution.sample("v", times := np.linspace(0, 57, 571)) / 0.6)
    days = times[1:][np.diff(closed) != 0]
    assert solution.objective == pytest.approx(minimize(cost, days, closed[0]).fun, rel=1e-5)
    assert not solution.warnings


def test_a_tiny_infection_is_searched_alike_in_shares_and_in_head_counts():
    def solved(people):
        model = sir(0.5, 0.15, 1e-5, people)
        return ocp.solve(ocp.Problem(model, {"v": (0, 0.9)}, 120, 8, "v", path=f"I <= {0.06 * people}"))

    shares, counts = solved(1.0), solved(6.7e7)
    assert counts.objective == pytest.approx(shares.objective, rel=1e-7)
    assert counts.method["intervals"] == shares.method["intervals"]


def test_an_overflow_between_the_points_of_the_mesh_is_estimated():
    """The parabola is above the line for a fiftieth of the run, and the area between them is 4/3 of 0.01 cubed."""
    model = models.Model({"x": "1 + 0*u"}, initial={"x": 0})
    problem = ocp.Problem(model, {"u": (-1, 1)}, 1, 1, "u^2 + 1 + 1e4*max(1e-4 - (x - 0.43)^2, 0)")
    solution = ocp.solve(problem, ocp.Collocation(intervals=1, refine=False), strict=False)
    assert solution.method["estimated_error"] == pytest.approx(4 / 3 * 1e-2, rel=0.3)


def test_a_margin_keeps_to_a_cap_when_no_finer_mesh_can_be_had(monkeypatch):
    problem = ocp.Problem(sir(0.5, 0.2), {"v": (0, 0.8)}, 60, 6, "v^2", path="I <= 0.1")
    best = ocp.solve(problem).objective
    monkeypatch.setattr(Refinement, "_finer", lambda *_: None)
    solution = ocp.solve(problem)
    assert solution.peak["I"].value <= 0.1 * (1 + 1e-6)
    assert 1e-5 < solution.objective / best - 1 <= 2 * solution.method["estimated_error"]
    assert "was not reached" in solution.warnings[0]


def test_the_lowest_peak_of_a_few_groups_has_costates():
    member = models.Model(rates={"S -> I": "0.5*(1 - v)*Z", "I -> R": 0.2}, initial={"S": 0.99, "I": 0.01, "R": 0})
    model = models.GroupedModel(member, ["a", "b"], contacts=[[0.5, 0.5], [0.5, 0.5]], mixing={"Z": "I"})
    goals = {"constraints": ["integral(v) <= 10"]}
    grouped = ocp.solve(ocp.Problem(model, {"v": (0, 0.8)}, 60, 4, minimize="peak(mean(I))", **goals))
    plain = ocp.solve(ocp.Problem(sir(0.5, 0.2), {"v": (0, 0.8)}, 60, 4, minimize="peak(I)", **goals))
    assert grouped.objective == pytest.approx(plain.objective, rel=1e-4)
    assert 2 * grouped.costates["S[a]"][0] == pytest.approx(plain.costates["S"][0], rel=1e-2)
    assert np.isfinite(grouped.tables()["costates"]["I[b]"]).all()


@pytest.mark.parametrize("laws", [None, ocp.Uncertainty({"a": {"values": [0.9, 1.1]}})], ids=["known", "uncertain"])
def test_a_policy_to_compare_with_that_blows_up_is_left_out(laws):
    model = models.Model({"x": "a*(1 - v)*x^2"}, parameters={"a": 1}, initial={"x": 1})
    solution = ocp.solve(ocp.Problem(model, {"v": (0, 1)}, 1.5, 2, "x + v^2", uncertainty=laws))
    compared = ocp.compare(solution, {"nothing": {"v": 0}, "all": {"v": 1}})
    assert list(compared.results()["comparison"]) == ["all"]
    assert compared.warnings[-1].startswith("'nothing' is left out")


def test_the_immunity_to_begin_with_is_designed_for_each_group():
    member = models.Model(rates={"S -> I": "0.5*Z", "I -> R": 0.2}, initial={"S": 0.999, "I": 0.001, "R": 0})
    model = models.GroupedModel(member, ["a", "b"], contacts=[[1, 0], [0, 1]], mixing={"Z": "I"})
    goals = {"horizon": 200, "minimize": "initial(mean(R))", "constraints": ["peak(I) <= 0.05"]}
    with pytest.raises(InputError, match=r"each group has its own R: add by_group = true, or name one, as R\[a\]"):
        ocp.Problem(model, design={"R": (0, 0.6)}, **goals)
    solution = ocp.solve(ocp.Problem(model, design={"R": {"min": 0, "max": 0.6, "by_group": True}}, **goals))
    susceptible = brentq(lambda S: 0.001 + S - 0.4 * (1 + np.log(S / 0.4)) - 0.05, 0.4, 1)
    assert solution.objective == pytest.approx(0.999 - susceptible, rel=1e-4)
