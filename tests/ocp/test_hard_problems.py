"""Kinks, fees, tiny prevalence and instability, against closed forms."""

import itertools
import math

import numpy as np
import pytest

from epiopt import SolveError, models, ocp

CART = models.Model({"x": "u"}, initial={"x": 0})


@pytest.mark.parametrize("unit", [1e-6, 1, 6e7])
def test_a_path_rides_a_convex_kink_in_any_unit(unit):
    """Left alone x grows at the rate 1. Past 1 it costs 100 a unit, which is dearer than to be held there."""
    model = models.Model({"x": "unit*(1 - u)"}, initial={"x": 0}, parameters={"unit": unit})
    found = ocp.solve(ocp.Problem(model, {"u": (0, 2)}, 2, running_cost="u + 100*max(x/unit - 1, 0) + 0.1*(2 - t)*u"))
    # It waits until t = 1, holds, and lets go for the last s, where 100 s = 1 + 0.1 s.
    s = 1 / 99.9
    assert found.objective == pytest.approx(1.05 - s - 0.05 * s**2 + 50 * s**2, rel=3e-5)
    assert found.optimality == "local"


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ({"running_cost": "u^2", "terminal_cost": "abs(x - 0.3)"}, 0.09),
        ({"running_cost": "u^2", "terminal_cost": "-max(x, -2*x)"}, -1),
        ({"running_cost": "u^2", "terminal_cost": "-4*x", "path": "max(u, x + 0.5) <= 1"}, -1.75),
        ({"running_cost": "u^2 - 3*clip(u, 0, 0.5)"}, -1.25),
    ],
)
def test_kinks_anywhere_are_solved_as_written(asked, expected):
    found = ocp.solve(ocp.Problem(CART, {"u": (-2, 2)}, 1, **asked))
    assert (found.objective, found.optimality) == (pytest.approx(expected, rel=3e-5), "local")


@pytest.mark.parametrize("windows", [4, None])
def test_a_fee_is_paid_only_while_it_is_worth_it(windows):
    """A unit of u gains 2 - 2t, so acting gains (1 - t)^2 and pays the fee until t = 0.5."""
    found = ocp.solve(ocp.Problem(CART, {"u": (0, 2)}, 1, windows, running_cost="u^2 - 2*x + 0.25*(u > 0)"))
    gains = sum((1 - (a + b) / 2) ** 2 * 0.25 for a, b in itertools.pairwise([0, 0.25, 0.5])) if windows else 7 / 24
    assert (found.objective, found.optimality) == (pytest.approx(0.125 - gains, rel=3e-5), "local")
    assert found.sample("u", 0.8) == 0


def test_suppression_from_one_case_in_a_billion_keeps_its_digits_and_its_costates():
    model = models.Model({"I": "(0.3 - v)*I"}, initial={"I": 1e-9})
    found = ocp.solve(ocp.Problem(model, {"v": (0, 1)}, 100, running_cost="v^2", final="I <= 1e-5"))
    cut = 0.3 - math.log(1e4) / 100
    assert found.objective == pytest.approx(100 * cut**2, rel=1e-5)
    assert found.costates["I"][0] == pytest.approx(2 * cut / 1e-9, rel=1e-3)


def test_an_exponential_of_a_quotient_is_smooth_where_the_epidemic_starts():
    model = models.seir(beta="0.7*(1 - v)*(1 - 0.4*exp(-0.01/I))").with_initial(E=0.002, I=0)
    found = ocp.solve(
        ocp.Problem(model, {"v": (0, 0.5)}, 60, 3, running_cost="50*I^2 + v^2"), ocp.Method(search="local")
    )
    assert found.optimality == "local"


def test_a_bound_that_never_binds_is_checked_and_has_no_price():
    found = ocp.solve(ocp.Problem(CART, {"u": (0, 1)}, 1, running_cost="(u - 0.5)^2 + 1", path="x <= 5"))
    assert found.certificate["path x <= 5"].passed and found.shadow_prices == {"path x <= 5": 0}


def test_a_bound_that_only_the_answer_breaks_is_woken():
    model = models.Model({"x": "u*cos(2*pi*t)"}, initial={"x": 0})
    found = ocp.solve(ocp.Problem(model, {"u": (-1, 1)}, 1, running_cost="u^2", terminal_cost="-2*x", path="x <= 0.25"))
    assert found.objective == pytest.approx(0.125 - 0.5, rel=1e-4)


def test_a_guess_in_the_wrong_units_does_no_harm():
    model = models.Model({"x": "-u*x"}, initial={"x": 1})
    found = ocp.solve(ocp.Problem(model, {"u": {"min": 0, "guess": 1e12}}, 1, running_cost="u^2", final="x <= 0.5"))
    assert found.objective == pytest.approx(np.log(2) ** 2, rel=3e-5)


def test_an_instability_that_no_open_loop_can_follow_is_named():
    model = models.Model({"x": "3*x + u"}, initial={"x": 1})
    with pytest.raises(SolveError, match="unstable"):
        ocp.solve(ocp.Problem(model, {"u": (-50, 50)}, 15, running_cost="x^2 + u^2", final="x == 1"))


@pytest.mark.parametrize("latent", [False, True])
def test_a_disease_that_is_absent_cannot_spoil_a_plan_to_keep_it_out(latent):
    """Pulses of vaccine as in Shulgin, Stone and Agur, "Pulse vaccination strategy in the SIR epidemic model"."""
    course = {"S -> E": "1800*I", "E -> I": 45} if latent else {"S -> I": "1800*I"}
    rates = course | {"-> S": 0.02, "S ->": 0.02, "I ->": 100}
    pulse = {"at": 0, "set": {"S": "(1 - p)*S"}}
    model = models.Model(rates=rates, initial={"S": 0.06, "I": 0} | ({"E": 0} if latent else {}), events=[pulse])
    rules = ["final(S) == initial(S)", "integral(S) <= 2/18"]
    found = ocp.solve(ocp.Problem(model, design={"p": (0, 1), "S": (0, 1)}, horizon=2, minimize="p", constraints=rules))
    after = 1 - (1 - 1 / 18) * 0.04 / -np.expm1(-0.04)
    assert found.objective == pytest.approx(1 - after / (1 - (1 - after) * np.exp(-0.04)), rel=1e-5)
    assert np.isnan(found.costates["I"]).all()


def test_a_state_that_only_some_policies_fill_is_not_taken_to_stay_empty():
    model = models.Model(equations={"x": "u*(u - 0.5)*(u - 1)"}, parameters={"u": 0}, initial={"x": 0})
    assert ocp.solve(ocp.Problem(model, {"u": (0, 1)}, 1, 1, terminal_cost="x")).objective < -0.048


@pytest.mark.parametrize("rule", ["max(peak(x) - 1, peak(-x) - 5) <= 0", "min(trough(-x), 7 + final(x)) >= -1"])
def test_a_limit_on_the_larger_of_two_measures_is_a_limit_on_each(rule):
    found = ocp.solve(ocp.Problem(CART, design={"u": (0, 3)}, horizon=2, maximize="u", constraints=rule))
    assert (found.objective, found.optimality) == (pytest.approx(0.5, rel=1e-5), "local")
    assert found.shadow_prices[rule] == pytest.approx(0.5, rel=1e-3)
