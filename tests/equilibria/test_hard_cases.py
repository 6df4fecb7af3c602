"""Small quantities, kinks, seasons and all-or-nothing choices; and certificates that reject near misses in them."""

from math import inf, sqrt

import numpy as np
import pytest

from epiopt import InputError, SolveError
from epiopt.equilibria import meanfield
from epiopt.equilibria.continuation import bifurcation, cycle, steady_states
from epiopt.equilibria.continuation.field import Field
from epiopt.equilibria.continuation.seasons import Seasons, find_period
from epiopt.equilibria.meanfield.certificate import certify
from epiopt.equilibria.meanfield.system import System
from epiopt.equilibria.signaling.pooling import Balance
from epiopt.models import Model
from epiopt.models.integration.curves import Curve


def sis(rate, first=0.1, **parameters):
    return Model(rates={"S -> I": rate, "I -> S": 0.2}, parameters=parameters, initial={"S": 1 - first, "I": first})


@pytest.mark.parametrize(("N", "dose"), [(6e7, 1), (1, 1e9), (1e4, 1e-9)])
def test_water_in_a_unit_of_its_own(N, dose):
    rates = {"S -> I": "0.4*W/dose/N", "I -> S": 0.2}
    numbers, start = {"N": N, "dose": dose}, {"S": 0.99 * N, "I": 0.01 * N, "W": 0}
    model = Model({"W": "0.3*(dose*I - W)"}, rates=rates, ranges={"W": (0, inf)}, parameters=numbers, initial=start)
    found = {one["stability"]: one["state"]["W"] / N / dose for one in steady_states(model).equilibria}
    assert found == pytest.approx({"stable": 0.5, "unstable": 0})


def test_a_rare_disease_that_is_not_quite_steady_is_rejected():
    field = Field(Model({"I": "I*(1 - 1e9*I)"}, ranges={"I": (0, 1)}, initial={"I": 0.5}))
    assert [field.checks(np.array([x]), 1e-9)[0].passed for x in (1e-9, 1.01e-9)] == [True, False]


def test_a_fold_beyond_a_corner():
    model = Model({"I": "b*I*(1 - I) - 0.2*I - min(0.5*I, 0.01)"}, ranges={"I": (0, 1)}, parameters={"b": 0.2})
    found = bifurcation(model.with_initial(I=0), {"b": (0.1, 1)})
    points = {point["type"]: point["parameters"]["b"] for point in found.points}
    assert points == pytest.approx({"BP": 0.7, "corner": 0.7 / 0.98, "LP": (sqrt(0.21) + 0.1) ** 2})


@pytest.mark.parametrize(
    ("forcing", "period"),
    [("sin(2*pi*(t - 9)/T)", 30), ("cos(2*pi*t/T) + sin(2*pi*t/20)", 60), ("(mod(t, T) < 10)", 30)],
)
def test_the_period_is_read_from_the_formulas(forcing, period):
    assert find_period(sis(f"(0.4 + 0.1*({forcing}))*I", T=30)) == pytest.approx(period)


def test_a_seasonal_cycle_has_the_multiplier_of_its_mean_growth():
    found = cycle(sis("(0.3 + 0.2*(t - 10*floor(t/10) < 5))*I"), period=10)
    assert (found.period, found.multiplier) == (10, pytest.approx(np.exp(-2), rel=1e-4))


def test_seasons_that_give_no_cycle():
    with pytest.raises(SolveError, match="steady state"):
        cycle(sis("0.15*(1 + 0.5*cos(t/5))*I"))
    with pytest.raises(InputError, match="do not repeat"):
        cycle(sis("0.4*(1 + 0.5*cos(t))*I"), period=5)
    with pytest.raises(InputError, match="show no period"):
        cycle(sis("(0.4 + exp(-t))*I"))


def test_a_seasonal_orbit_that_nearly_closes_is_rejected():
    seasons = Seasons(sis("0.4*(1 + 0.5*cos(t))*I"), 2 * np.pi)
    season = seasons.settle()
    start = season.orbit.first[seasons.field.kept]
    missed = season._replace(orbit=seasons.run(start * (1 + 1e-5), 1))
    assert [seasons.checks(one, 1e-7)[0].passed for one in (season, missed)] == [True, False]


def test_a_game_rejects_a_near_miss_in_a_rare_share():
    model = sis("0.25*a*I", 1e-8)
    game = meanfield.Game(model, 40, controls={"a": (0, 1)}, running_cost={"S": "(1 - a)^2", "I": 1})
    path = meanfield.solve(game).path
    missed = Curve(path.breaks, path.coefficients * [1, 1.001, 1, 1])
    assert "shares" in [check.name for check in certify(System(game), missed, 1e-6)[0].failures]


def test_a_very_strong_cost_holds_the_disease_where_care_just_stops_it():
    game = meanfield.Game(sis("0.5*a*I", 1e-6), 300, controls={"a": (0, 1)}, running_cost={"S": "(1 - a)^2", "I": 1e6})
    assert meanfield.solve(game).sample("a", 150) == pytest.approx(0.4, abs=1e-4)


def test_indifferent_people_hold_the_disease_at_its_closed_form():
    game = meanfield.Game(sis("0.5*a*I", 0.02), 80, controls={"a": (0, 1)}, running_cost={"S": "1 - a", "I": 6})
    assert meanfield.solve(game, meanfield.Method(tolerance=1e-4)).sample("I", 20) == pytest.approx(0.08, rel=1e-2)


def test_a_regulator_over_an_all_or_nothing_choice():
    # People leave S at the full rate until the time 10 - price, so the cost is a closed form of that time.
    model = Model(rates={"S -> V": "v"}, initial={"S": 1, "V": 0})
    game = meanfield.Game(model, 10, controls={"v": (0, 0.1)}, running_cost={"S": "1 + price*v"}).with_parameters(
        price=5
    )
    found = meanfield.regulate(game, {"price": (1, 9)}, terminal_cost="1 + (V - 0.3)^2", knots=1, starts=1)
    assert found.design["price"][0] == pytest.approx(10 + 10 * np.log(0.7), abs=0.05)


def test_a_rare_lie_must_be_right_in_its_own_size():
    balance = Balance(lam1=1, U=1e-12, fading=0, pooled=1, p01=0, p10=0)
    assert [len(balance.certify(alpha, 1e-9).failures) for alpha in (1e-12, 1.001e-12, 0.0)] == [0, 2, 2]
