import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiopt import InputError, SolveError, models
from epiopt.models import Model, simulate
from epiopt.models.expressions import Expression
from epiopt.models.integration.adaptive import integrate
from epiopt.models.integration.checks import agreement


@given(st.floats(0.3, 2), st.floats(0.05, 0.25))
def test_the_sir_peak_has_its_closed_form(beta, gamma):
    ratio = gamma / beta
    peak = simulate(models.sir(beta=beta, gamma=gamma), 300).peak["I"].value
    assert peak == pytest.approx(1 - ratio + ratio * math.log(ratio / 0.99), abs=1e-8)


def test_rates_equations_and_functions_are_one_model():
    shared = {"parameters": {"beta": 0.5, "gamma": 0.25}, "initial": {"S": 0.99, "I": 0.01, "R": 0}}
    written = Model(
        {"S": "-beta*S*I", "I": lambda beta, gamma, S, I: beta * S * I - gamma * I, "R": "gamma*I"}, **shared
    )
    assert simulate(written, 50).final == pytest.approx(simulate(models.sir(), 50).final, abs=1e-9)


@pytest.mark.parametrize(
    "pulse", [{"t": [0, 500, 500.01], "values": [0, 100, 0], "interpolation": "hold"}, "100*(500 < t < 501)/100"]
)
def test_a_short_pulse_is_not_stepped_over(pulse):
    assert simulate(Model({"x": "u"}, parameters={"u": pulse}, initial={"x": 0}), 1000).final["x"] == pytest.approx(
        1, abs=1e-8
    )


def test_a_share_comes_back_from_1e_minus_100_in_logit_coordinates():
    model = Model({"x": "x*(1 - x)*(t - 22)"}, initial={"x": 0.5}, coordinates={"x": "logit"})
    run = simulate(model, 44)
    assert run.sample("x", 22) < 1e-80
    assert run.final["x"] == pytest.approx(0.5, abs=1e-7)


@pytest.mark.parametrize(("dynamics", "cost"), [("logit", 7.17366999), ("smith", 7.55216716)])
def test_the_cost_of_the_static_signal(dynamics, cost):
    run = simulate(models.sis_persuasion(dynamics=dynamics, mu_S=0.5478575616), 23)
    times = np.linspace(0, 23, 20001)
    assert np.trapezoid(run.sample("y", times), times) == pytest.approx(cost, abs=1e-6)


def test_the_first_compartment_takes_the_remainder():
    assert models.seir().with_initial(E=0.2).initial_state() == pytest.approx([0.79, 0.2, 0.01, 0])


def test_a_negative_compartment_fails_the_certificate():
    model = Model(rates={"S -> V": "0.1/S"}, initial={"S": 1, "V": 0})
    with pytest.raises(SolveError, match="S = -"):
        simulate(model, 20)


def test_two_runs_that_differ_fail_the_certificate():
    one, other = (simulate(models.sir(beta=beta), 50).trajectory for beta in (0.5, 0.50001))
    assert not agreement(one, other, 1e-6).passed


def test_nan_names_the_equation_and_the_time():
    with pytest.raises(SolveError, match=r"equation for y .* t = 1"):
        simulate(Model({"x": "-1", "y": "sqrt(x)"}, initial={"x": 1, "y": 0}), 2)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: models.sir(gama=1), "Did you mean 'gamma'"),
        (lambda: models.sis_persuasion(mu_S=2), r"range \[0, 1\]"),
        (lambda: simulate(Model({"x": "k"}, initial={"x": 0}), 1), "unknown name 'k'"),
        (lambda: simulate(Model({"x": "1"}), 1), r"initial\.x"),
        (lambda: Model({"x": "a"}, outputs={"a": "b", "b": "a"}), "circle"),
    ],
)
def test_bad_models_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_a_simulation_pickles():
    run = simulate(models.sir(), 10)
    assert pickle.loads(pickle.dumps(run)).sample("S*I", 5) == run.sample("S*I", 5)


def test_a_state_that_rests_at_every_break_keeps_the_size_of_its_swings():
    goal = {"t": [0, 0.5, 1], "values": [1, 2, 3], "interpolation": "hold"}
    spring = Model({"y": "v", "v": "40000*(u - y) - 100*v"}, parameters={"u": goal}, initial={"y": 0, "v": 0})
    path = integrate(spring, 1.5, tolerance=1e-10, steps=30_000)
    assert path.evaluate([Expression.read("y", "y")], 1.5) == pytest.approx(3, rel=1e-8)
