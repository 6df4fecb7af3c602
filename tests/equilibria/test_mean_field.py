import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_bvp

from epiopt import models
from epiopt.equilibria import meanfield as mf
from epiopt.equilibria.meanfield import regulator
from epiopt.equilibria.meanfield.certificate import certify
from epiopt.equilibria.meanfield.solve import _Search
from epiopt.equilibria.meanfield.system import System
from epiopt.models.errors import InputError, SolveError
from epiopt.models.integration.curves import Curve

PAPER = mf.Game(models.multigroup_sir(), 100)
BETA, C_I = (np.array(PAPER.model.parameters[name]) for name in ("beta", "c_I"))
HARD = PAPER.with_parameters(beta=3 * BETA, c_I=10 * C_I)
HARD_PEAKS = [0.043308, 0.087335, 0.047186, 0.089716, 0.073111, 0.111745]
DISTANCING = {"S -> I": "0.4*a*I", "I -> R": "0.1"}


def own(cost="(1 - a)^2", rates=DISTANCING, controls=None, horizon=150, ill=2, **more):
    model = models.Model(rates=rates, initial={"S": 0.99, "I": 0.01, "R": 0})
    return mf.Game(model, horizon, controls=controls or {"a": [0, 1]}, running_cost={"S": cost, "I": ill}, **more)


@pytest.mark.parametrize("method", [mf.Method(), mf.Sweeps(), mf.Collocation(solver="ipopt", degree=4)])
def test_every_method_finds_the_published_equilibrium(method):
    found = mf.solve(PAPER, method)
    assert found.social_cost == pytest.approx(5.317291, abs=2e-6)
    assert found.peak["I"].value == pytest.approx(
        [0.145884, 0.157271, 0.134663, 0.145726, 0.122973, 0.133693], abs=2e-6
    )
    assert pickle.loads(pickle.dumps(found)).value["S"][0] == pytest.approx(6.08814, abs=1e-5)


@pytest.mark.parametrize("method", [mf.Collocation(), mf.Sweeps()])
def test_binding_bounds(method):
    found = mf.solve(HARD, method)
    assert found.peak["I"].value == pytest.approx(HARD_PEAKS, abs=2e-6)
    assert found.maximum("-alpha").value.max() == 0


def test_continuation_reaches_the_same_equilibrium(monkeypatch):
    def give_up(search):
        search.path = search.guess(1)
        return False

    monkeypatch.setattr(_Search, "begin", give_up)
    found = mf.solve(HARD)
    assert found.method["continuation"]
    assert found.peak["I"].value == pytest.approx(HARD_PEAKS, abs=2e-6)


def test_the_published_iteration_is_of_first_order_and_owns_up_to_cycling():
    euler = mf.solve(PAPER, mf.FixedPoint(), strict=False)
    assert euler.status == "unverified"
    assert 100 * mf.group_disparity(euler, "I", "LI", "HF") == pytest.approx(3.8604, abs=1e-4)
    with pytest.raises(SolveError, match="does not converge"):
        mf.solve(HARD, mf.FixedPoint(step=0.25, max_iterations=80))


def test_fifty_random_variants():
    random = np.random.default_rng(1)
    for _ in range(50):
        ranges = {"c_lam": (0.05, 2), "kappa": (0.01, 0.5), "eta": (0.002, 0.03)}
        changes = {name: random.uniform(*ends) for name, ends in ranges.items()}
        model = models.multigroup_sir(beta=BETA * random.uniform(1, 3), c_I=C_I * random.uniform(1, 50), **changes)
        assert mf.solve(mf.Game(model, random.choice([100, 200]))).exploitability < 1e-6


@settings(max_examples=6)
@given(st.floats(0.05, 0.95), st.floats(0.2, 0.8))
def test_cutting_a_group_in_two_changes_nothing(share, beta):
    whole = mf.solve(mf.Game(models.multigroup_sir(groups=["all"], beta=beta), 80))
    parts = mf.solve(mf.Game(models.multigroup_sir(population=[share, 1 - share], beta=beta), 80))
    assert parts.final["S"] == pytest.approx(whole.final["S"][0], abs=2e-6)
    assert parts.social_cost == pytest.approx(whole.social_cost, rel=1e-6)


def test_many_groups_go_to_sweeps():
    found = mf.solve(mf.Game(models.multigroup_sir(population=[5] * 40), 100))
    assert found.method["name"] == "sweeps"
    alone = mf.solve(mf.Game(models.multigroup_sir(population=[5]), 100))
    assert found.social_cost == pytest.approx(alone.social_cost, abs=1e-5)


def test_a_convex_cost_and_a_crowded_end_against_equations_derived_by_hand():
    found = mf.solve(own("a - 1 - log(a)", horizon=60, terminal_cost={"I": "5 + 40*I"}))

    def slope(_, y):
        S, I, uS, uI = y
        a = 1 / (1 + 0.4 * I * (uI - uS))
        risk = 0.4 * a * I
        return [-risk * S, risk * S - 0.1 * I, -(a - 1 - np.log(a)) - risk * (uI - uS), 0.1 * uI - 2]

    def ends(first, last):
        return [first[0] - 0.99, first[1] - 0.01, last[2], last[3] - 5 - 40 * last[1]]

    times = np.linspace(0, 60, 61)
    other = solve_bvp(slope, ends, times, 1.02 * found.path(times)[:, [0, 1, 3, 4]].T, tol=1e-7)
    assert other.success
    assert found.sample("I", times) == pytest.approx(other.sol(times)[1], abs=1e-6)
    assert found.value["S"] == pytest.approx(other.y[2, 0], abs=1e-5)


def test_a_linear_cost_is_all_or_nothing():
    found = mf.solve(own("3*u", {"S -> I": "0.35*I", "S -> R": "u", "I -> R": "0.1"}, {"u": [0, 0.02]}, ill=1))
    assert found.social_cost == pytest.approx(6.96490507, abs=1e-6)
    assert found.sample("u", [0, 41.59, 41.61, 150]).tolist() == [0.02, 0.02, 0, 0]


def test_a_kinked_cost_and_controls_that_interact():
    assert mf.solve(own("abs(0.9 - a)")).sample("a", 10) == pytest.approx(0.9)
    both = mf.solve(own("(1 - a)^2 + (1 - b)^2", {"S -> I": "0.4*a*b*I", "I -> R": "0.1"}, {"a": [0, 1], "b": [0, 1]}))
    assert both.sample("a", 25) == pytest.approx(both.sample("b", 25), abs=1e-7)
    assert both.sample("a", 25) < 0.9


def test_guidelines_by_time_and_group():
    step = {"t": [0, 33.3], "values": [0.9, 0.5], "interpolation": "hold"}
    one, other = (
        mf.solve(PAPER.with_parameters(lamI=[course, 1, 0.7, 1, 0.9, 1])) for course in (step, "0.9 - 0.4*(t > 33.3)")
    )
    assert one.social_cost == pytest.approx(other.social_cost, abs=1e-7)
    assert other.sample("alpha_I", 40) == pytest.approx([0.5, 0.97, 0.7, 0.97, 0.9, 0.97])


def test_exploitability_of_a_policy():
    gains = mf.exploitability(PAPER, {"alpha": "aS", "nu": 0})
    assert gains == pytest.approx([0.20692, 0.17863, 0.19757, 0.17210, 0.15129, 0.12978], abs=1e-5)
    found, times = mf.solve(own()), np.linspace(0, 150, 151)
    assert mf.exploitability(own(), {"a": {"t": times, "values": found.sample("a", times)}}) < 1e-4
    with pytest.raises(InputError, match="outside the control's bounds"):
        mf.exploitability(own(), {"a": "1.5 - I"})


def failures(game, path):
    return {check.name for check in certify(System(game), path, 1e-6)[0].failures}


def test_the_certificate_rejects_wrong_answers():
    right = mf.solve(PAPER).path
    assert not failures(PAPER, right)
    assert failures(PAPER.with_parameters(c_I=1.2), right) >= {"exploitability", "ode residual", "values"}
    assert "shares" in failures(PAPER.with_parameters(I0=0.0101), right)
    # This wave vanishes at every mesh point.
    coefficients = right.coefficients.copy()
    coefficients[5, [0, 2], 1] += 1e-5, -1e-5
    assert "ode residual" in failures(PAPER, Curve(right.breaks, coefficients))


def test_the_certificate_rejects_a_local_best_response_and_negative_rates():
    trapped = mf.solve(own("0.3*cos(16*a) + (a - 0.2)^2", ill=0.01, horizon=20), strict=False)
    assert not trapped.certificate["best response"].passed
    rates = {"S -> I": "0.4*a*I", "I -> R": "-0.01"}
    assert not mf.solve(own(rates=rates, horizon=10), strict=False).certificate["no negative share"].passed


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: own(controls={"a": [0, 1], "b": [0, 1]}), "no rate and no running cost uses b"),
        (lambda: own("1 - a", controls={"a": [0, "inf"]}), "needs finite bounds"),
        (lambda: own("(1 - a)^2*cc"), "unknown name 'cc'"),
        (lambda: own(controls={"a": [0, "S"]}), "only parameters"),
        (lambda: own(terminal_cost={"X": 1}), "unknown state 'X'"),
        (lambda: mf.Game(own().model.with_initial(S=5), 9, controls={"a": [0, 1]}), "a game is in shares"),
    ],
)
def test_bad_games_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        mf.solve(make())


def test_an_undefined_cost_is_named():
    with pytest.raises(SolveError, match="the value of S is undefined near t ="):
        mf.solve(own("(1 - a)^2 + sqrt(I - 0.009)"))


GUIDELINE = {"design": {"lamS": [0.3, 1], "lamI": [0.3, 1]}, "starts": 1}
COST = "5*prevalence + (0.9 - lamS)^2 + (0.9 - lamI)^2"


def test_the_regulator():
    best = mf.regulate(PAPER, running_cost=COST, **GUIDELINE)
    assert (best.objective, best.baseline) == pytest.approx((26.086937, 27.156025), abs=2e-5)
    assert (best.design["lamS"][4], best.design["lamI"][4]) == pytest.approx((0.7572, 0.8026), abs=1e-4)
    with pytest.raises(InputError, match=r"write mean\(I\)"):
        mf.regulate(PAPER, running_cost="I", **GUIDELINE)


SMALL = mf.Game(models.multigroup_sir(groups=["all"], V=0.03), 60)


def test_rounded_corners_lead_to_the_same_design(monkeypatch):
    plain = mf.regulate(SMALL, running_cost=COST, knots=3, **GUIDELINE)
    monkeypatch.setattr(regulator, "_PLAIN_ITERATIONS", 1)
    rounded = mf.regulate(SMALL, running_cost=COST, knots=3, **GUIDELINE)
    assert rounded.method["rounding"] > 0
    assert rounded.objective == pytest.approx(plain.objective, rel=1e-6)


def test_the_regulator_rejects_a_design_that_is_not_optimal(monkeypatch):
    optimise = regulator._Task.optimise
    monkeypatch.setattr(
        regulator._Task, "optimise", lambda *given: (found := optimise(*given))._replace(design=found.design - 0.05)
    )
    monkeypatch.setattr(regulator, "refined", lambda system, path, *_: path.breaks)
    wrong = mf.regulate(SMALL, running_cost=COST, knots=2, strict=False, **GUIDELINE)
    assert {check.name for check in wrong.certificate.failures} == {"objective", "neighbours"}


def test_the_planner():
    assert mf.plan(PAPER).price_of_anarchy == pytest.approx(1.01972, abs=1e-5)
    isolated = 0.01 * (1 + 0.9**2) * (1 - np.exp(-0.143 * 60)) / 0.143
    assert mf.plan(SMALL, isolate=True).social_cost == pytest.approx(isolated, rel=1e-3)


def test_without_contagion_anarchy_costs_nothing():
    game = own(rates={"S -> I": "0.05*a", "I -> R": "0.1 + 0.05*a"}, ill="1 + a^2", horizon=30)
    best = mf.plan(game)
    assert best.results()["controls"] == ["a[S]", "a[I]"]
    assert best.price_of_anarchy == pytest.approx(1, abs=2e-5)


def leaving(cost):
    model = models.Model(rates={"A -> B": "a"}, initial={"A": 1, "B": 0})
    return mf.Game(model, 2, controls={"a": [0, 5]}, running_cost={"A": cost})


def test_a_game_that_costs_nothing_is_verified_and_has_no_price_of_anarchy():
    assert mf.solve(leaving("a^2/4")).social_cost == pytest.approx(0, abs=1e-30)
    model = models.Model(rates=DISTANCING, initial={"S": 0.99, "I": 0.01, "R": 0})
    best = mf.plan(mf.Game(model, 50, controls={"a": [0, 1]}, running_cost={"S": "(1 - a)^2"}))
    assert np.isnan(best.price_of_anarchy) and "undefined" in best.warnings[-1]


def test_the_units_of_the_regulators_cost_do_not_move_its_design():
    model = models.Model(rates={"A -> B": "s + a"}, initial={"A": 1, "B": 0}, parameters={"s": 1})
    game = mf.Game(model, 2, controls={"a": [0, 5]}, running_cost={"A": "a^2/4 + 1"})
    cost = "1e-9*(1 + (s - 0.5 - 0.2*t)^2)"
    best = mf.regulate(game, {"s": (0, 2)}, running_cost=cost, knots=2, starts=1)
    assert best.design["s"] == pytest.approx([0.5, 0.9], abs=1e-5)
    assert best.objective / 1e-9 == pytest.approx(2)
