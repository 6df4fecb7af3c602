"""Designs, measures and events in control. The references are closed forms, or SciPy on a plain simulation."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

from epiopt import InputError, models, ocp
from epiopt.ocp.control.certificate import try_out
from epiopt.ocp.control.normal_form import normalise
from epiopt.ocp.control.plan import Policy
from epiopt.ocp.control.reductions import Reduction

LOCAL = ocp.Method(search="local")
CART = models.Model({"x": "u"}, initial={"x": 0})


def sir_peak(r0, s, i):
    return i + s - (1 + math.log(r0 * s)) / r0


@pytest.mark.parametrize("people", [1, 6e7])
def test_the_least_immunity_that_caps_the_peak_in_any_unit(people):
    start = {"S": 0.998 * people, "I": 0.002 * people, "R": 0}
    model = models.Model(
        rates={"S -> I": "beta*I/N", "I -> R": 0.25}, initial=start, parameters={"beta": 0.6, "N": people}
    )
    problem = ocp.Problem(
        model, horizon=200, design={"R": (0, 0.9 * people)}, minimize="initial(R)/N", constraints="peak(I) <= 0.05*N"
    )
    found = ocp.solve(problem, LOCAL)

    def least(beta=0.6, cap=0.05):
        return brentq(lambda r: sir_peak(beta / 0.25, 0.998 - r, 0.002) - cap, 0, 0.55)

    assert found.design["R"] / people == pytest.approx(least(), abs=1e-5)
    assert found.shadow_prices["peak(I) <= 0.05*N"] * people == pytest.approx(
        (least(cap=0.0499) - least(cap=0.0501)) / 2e-4, rel=5e-3
    )
    assert found.sensitivities["beta"] == pytest.approx((least(0.601) - least(0.599)) / 2e-3, rel=5e-3)


@pytest.mark.parametrize(
    ("goal", "expected"),
    [
        ({"minimize": "integral(u^2)", "constraints": "at(x, 0.5) == 1"}, 2),
        ({"minimize": "integral(u^2)", "constraints": ["peak(x) >= 1", "final(x) == 0"]}, 4),
        ({"minimize": "integral(u^2)", "constraints": ["trough(x) == -1", "final(x) == 0"]}, 4),
        ({"maximize": "2*final(x) - integral(u^2)"}, 1),
        ({"maximize": "trough(x + 1 - t) - integral(u^2)"}, 0.25),
        ({"minimize": "(integral(u) - 1)^2 + integral(u^2)"}, 0.5),
        ({"minimize": "integral(u^2) + (final(x) - 2*initial(exp(x)))^2"}, 2),
        ({"minimize": "horizon + integral(u^2)", "constraints": "final(x) == 2", "horizon": (0.1, 9)}, 4),
        ({"minimize": "integral(u^2) + day", "constraints": "at(x, day) == 0.5", "design": {"day": (0.1, 0.9)}}, 1),
    ],
)
def test_each_measure_against_a_closed_form(goal, expected):
    found = ocp.solve(ocp.Problem(CART, {"u": (-5, 5)}, **{"horizon": 1} | goal))
    assert (found.objective, found.optimality) == (pytest.approx(expected, rel=5e-5), "local")


def test_the_short_forms_are_the_same_problem():
    asked = {"model": CART, "controls": {"u": (-5, 5)}, "horizon": 1, "windows": 4}
    short = ocp.Problem(**asked, running_cost="u^2", terminal_cost="-x", integral="u <= 0.2")
    long = ocp.Problem(**asked, minimize="integral(u^2) - final(x)", constraints="integral(u) <= 0.2")
    one, other = ocp.solve(short), ocp.solve(long)
    assert one.objective == pytest.approx(other.objective, abs=1e-9)
    assert list(one.shadow_prices.values()) == pytest.approx(list(other.shadow_prices.values()))
    both = dataclasses.replace(pickle.loads(pickle.dumps(long.changed(path="x <= 1"))), windows=2)
    assert [rule.text for rule in both.constraints] == ["x <= 1", "integral(u) <= 0.2"]


def test_a_design_on_its_bound_has_a_slope_with_the_sign_that_was_written():
    found = ocp.solve(ocp.Problem(CART, horizon=3, design={"u": (0, 2)}, maximize="final(x)^2"))
    assert (found.objective, found.sensitivities["u"]) == pytest.approx((36, 36), rel=1e-5)


def test_the_best_day_is_found_where_most_of_the_range_is_flat():
    model = models.sir().with_parameters(
        beta={"t": [0, "day", "day + 15"], "values": [0.6, 0.2, 0.6], "interpolation": "hold"}, day=300
    )
    found = ocp.solve(ocp.Problem(model, horizon=400, design={"day": (0, 350)}, minimize="final(R)"))
    best = minimize_scalar(lambda day: models.simulate(model.with_parameters(day=day), 400).final["R"], bounds=(5, 25))
    assert (found.objective, found.design["day"]) == (
        pytest.approx(best.fun, rel=1e-6),
        pytest.approx(best.x, abs=0.02),
    )


@pytest.mark.parametrize("method", [ocp.MultipleShooting(), ocp.Collocation()])
def test_a_trigger_moves_across_windows(method):
    """Once x passes 1 it gains 2 a unit of time for nothing, so it pays to get there sooner."""
    model = models.Model(
        {"x": "u + 2*on", "on": 0}, initial={"x": 0, "on": 0}, events=[{"when": "x > 1", "set": {"on": 1}}]
    )
    found = ocp.solve(ocp.Problem(model, {"u": (0.1, 4)}, 2, 4, minimize="integral(u^2) - final(x)"), method)

    def cost(u):
        reached = np.interp(1, np.cumsum([0, *u]) / 2, np.linspace(0, 2, 5))
        return (u @ u - u.sum()) / 2 - 2 * (2 - reached)

    assert found.objective == pytest.approx(cost(found.controls["u"]), abs=1e-6)
    trials = np.random.default_rng(0).uniform(0.4, 2, (20_000, 4))
    assert found.objective <= min(map(cost, trials)) + 1e-5


def test_a_path_stays_just_under_a_level_at_which_a_fee_begins():
    model = models.Model({"x": "1 - u"}, initial={"x": 0})
    found = ocp.solve(ocp.Problem(model, {"u": (0, 2)}, 2, 4, running_cost="u^2 + 10*(x > 1)"))
    assert (found.objective, found.optimality) == (pytest.approx(0.5, rel=1e-4), "local")


def test_timed_events_are_honoured_by_levels_a_free_horizon_and_feedback():
    model = CART.with_events({"name": "loss", "at": 1, "set": {"x": "x/2"}})
    levels = ocp.solve(ocp.Problem(model, {"u": {"levels": [0, 1]}}, 2, 2, running_cost="0.7*u", terminal_cost="-x"))
    assert (levels.controls["u"].tolist(), levels.optimality) == ([0, 1], "global")
    soonest = ocp.solve(ocp.Problem(model, {"u": (0, 1)}, (0.5, 5), running_cost=1, final="x >= 2"))
    assert soonest.horizon == pytest.approx(2.5, rel=1e-5)
    counted = models.Model(
        {"x": "u", "n": 0}, initial={"x": 0, "n": 0}, events=[{"when": "x > 0.7", "set": {"n": "n + 1"}}]
    )
    loop = ocp.RecedingHorizon(ocp.Problem(counted, {"u": (0, 1)}, 2, 2, running_cost="(u - 0.5)^2 + 0.01*n")).run(4)
    assert loop.outcome.final["n"] == pytest.approx(1)
    assert [event["time"] for event in loop.outcome.events] == pytest.approx([1.4], abs=0.5)


def test_a_range_of_the_model_binds_the_policy():
    found = ocp.solve(
        ocp.Problem(
            CART.annotated(ranges={"x": (-1, 0.3)}), {"u": (-5, 5)}, 1, running_cost="u^2", terminal_cost="-2*x"
        )
    )
    assert found.objective == pytest.approx(0.09 - 0.6, rel=1e-4)
    assert found.shadow_prices["range x <= 0.3"] == pytest.approx(1.4, rel=1e-2)


@pytest.mark.parametrize(
    "rule",
    [
        "peak(x) <= 0.49999",
        "trough(-x) >= -0.49999",
        "at(x, 0.25) <= 0.24999",
        "final(x) == initial(x) + 1e-5",
        "k >= 1.0001",
    ],
)
def test_the_certificate_rejects_a_near_miss(rule):
    problem = ocp.Problem(CART, {"u": (-1, 1)}, 1, minimize="k*integral(u^2)", constraints=rule, design={"k": (0, 2)})
    policy = Policy.steps(np.array([0, 0.5, 1]), [1, -1]).with_design([1])
    assert not try_out(Reduction(normalise(problem)), 1e-5, policy).feasible
    assert try_out(Reduction(normalise(problem.changed(constraints=()))), 1e-5, policy).feasible


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"minimize": "x"}, r"final\(x\)"),
        ({"minimize": "peak(integral(x))"}, "another measure"),
        ({"minimize": "at(x, 2)"}, "outside the run"),
        ({"minimize": "at(x, x)"}, "only constant"),
        ({"minimize": "final(x)", "running_cost": "u"}, "one objective"),
        ({"running_cost": "peak(x)"}, "unknown function"),
        ({"minimize": "final(x)", "design": {"u": (0, 1)}}, "a control already"),
        ({"minimize": "final(x)", "design": {"w": (0, 1)}}, "unknown parameter"),
        ({"minimize": "final(x)", "controls": {}}, "nothing to choose"),
    ],
)
def test_bad_questions_are_refused(fields, words):
    with pytest.raises(InputError, match=words):
        ocp.solve(ocp.Problem(**{"model": CART, "controls": {"u": (0, 1)}, "horizon": 1} | fields))


def test_the_best_trigger_is_the_one_that_a_second_wave_just_fails_to_reach():
    events = [{"when": "I > high", "set": {"closed": 1}}, {"when": "I < 0.005", "set": {"closed": 0}}]
    model = models.Model(
        {"closed": 0},
        rates={"S -> I": "0.55*(1 - 0.6*closed)*I", "I -> R": 0.2},
        events=events,
        initial={"S": 0.99, "I": 0.01, "R": 0, "closed": 0},
    )
    design, goal = {"high": (0.012, 0.2)}, "peak(I) + 0.002*integral(closed)"
    found = ocp.solve(ocp.Problem(model, horizon=120, design=design, minimize=goal))

    def susceptible_at(i, r0, s0, i0, *bracket):
        return brentq(lambda s: i0 + s0 - s + math.log(s / s0) / r0 - i, *bracket)

    def second_peak(high):
        closing = susceptible_at(high, 2.75, 0.99, 0.01, 0.4, 0.99)
        return sir_peak(2.75, susceptible_at(0.005, 1.1, closing, high, 0.3, closing), 0.005)

    assert found.optimality == "local"
    assert found.design["high"] == pytest.approx(brentq(lambda high: second_peak(high) - high, 0.05, 0.1), rel=2e-5)
