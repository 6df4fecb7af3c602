import dataclasses
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from statistics import NormalDist

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar

import epiopt
from epiopt import InputError, models, ocp
from epiopt.ocp.uncertainty.certificate import certify
from epiopt.ocp.uncertainty.finding import Finding
from epiopt.ocp.uncertainty.following import Following
from epiopt.ocp.uncertainty.goals import cvar, quantile
from epiopt.ocp.uncertainty.posing import Posing
from epiopt.ocp.uncertainty.stepping import Stepping

BETAS, WEIGHTS = np.array([0.3, 0.36, 0.45, 0.6]), np.array([0.1, 0.4, 0.3, 0.2])
FOUR = {"beta": {"values": BETAS, "weights": WEIGHTS}}
LOCAL = ocp.Method(search="local")


def sir(people=1.0, day=1.0):
    rates = {"S -> I": f"beta*(1 - v)*I/{people}", "I -> R": 0.2 * day}
    return models.Model(rates=rates, parameters={"v": 0}, initial={"S": 0.99 * people, "I": 0.01 * people, "R": 0})


def peak(beta):
    """Of the SIR model above, in closed form."""
    return 1 - 0.2 / beta * (1 + math.log(0.99 * beta / 0.2)) if 0.99 * beta > 0.2 else 0.01


def least_cut(constraint, laws=FOUR, **method):
    problem = ocp.Problem(
        sir(), design={"v": (0, 0.8)}, horizon=150, minimize="v", constraints=constraint, uncertainty=laws
    )
    return ocp.solve(problem, ocp.Method(search="local", **method))


def drift(objective, **fields):
    """x' = u - a, for which every optimum can be worked out by hand."""
    model = models.Model(equations={"x": "u - a"}, initial={"x": 0})
    laws = {"a": {"values": [0, 1, 3], "weights": [1, 2, 1]}}
    return ocp.Problem(model, {"u": (-5, 5)}, 2, 2, **{"minimize": objective, "uncertainty": laws} | fields)


@pytest.mark.parametrize(
    ("constraint", "risk"),
    [
        ("peak(I) <= 0.08", max),
        ("worst(peak(I)) <= 0.08", max),
        ("worst(-peak(I)) >= -0.08", max),
        ("expected(peak(I)) <= 0.08", lambda x: WEIGHTS @ x),
        ("cvar(peak(I), 0.6) <= 0.08", lambda x: (x[3] + x[2]) / 2),
        ("probability(peak(I) <= 0.08) >= 0.8", lambda x: x[2]),
        ("probability(peak(I) > 0.08 or trough(S) < 0) <= 0.5", lambda x: x[1]),
    ],
)
def test_each_measure_of_risk_gives_the_closed_form(constraint, risk):
    exact = brentq(lambda v: risk(np.array([peak(beta * (1 - v)) for beta in BETAS])) - 0.08, 0, 0.8)
    assert least_cut(constraint).design["v"] == pytest.approx(exact, abs=2e-6)


def test_the_nominal_policy_and_the_value_of_information_are_those_of_the_closed_form():
    found, safe = least_cut("peak(I) <= 0.08"), brentq(lambda beta: peak(beta) - 0.08, 0.21, 1)
    assert found.nominal["objective"] == pytest.approx(1 - safe / (WEIGHTS @ BETAS), abs=1e-5)
    assert list(found.nominal["holds"].values()) == [0.5] and list(found.holds.values()) == [1]
    assert found.value_of_information == pytest.approx(
        found.objective - WEIGHTS @ np.maximum(1 - safe / BETAS, 0), abs=1e-5
    )
    assert found.quantiles["peak"]["I"]["0.5"] == pytest.approx(peak(0.36 * (1 - found.objective)), rel=1e-5)
    assert found.validation is None


def test_a_chance_constraint_holds_under_the_law_and_not_only_in_the_sample():
    found = least_cut("probability(peak(I) <= 0.08) >= 0.8", {"beta": {"lognormal": [-0.8, 0.2]}}, draws=16)
    safe = brentq(lambda beta: peak(beta) - 0.08, 0.21, 1)
    truth = NormalDist(-0.8, 0.2).cdf(math.log(safe / (1 - found.design["v"])))
    assert 0.8 <= truth <= 0.83
    assert list(found.validation["holds"].values()) == pytest.approx([truth], abs=0.015)
    assert found.value_of_information is None


@pytest.mark.parametrize(("reveal", "cost"), [(None, 4.75), (1, 0), (0, 0)])
def test_the_truth_is_worth_the_variance_once_it_is_revealed(reveal, cost):
    found = ocp.solve(drift("final(x)^2", reveal=reveal), LOCAL)
    assert found.objective == pytest.approx(cost, abs=1e-5)
    assert found.value_of_information == pytest.approx(cost, abs=1e-5)
    assert len(found.tables()["controls"]["u"]) == (2 if reveal is None else 6)


def test_worst_is_the_side_that_hurts_and_a_kink_is_solved_as_written():
    assert ocp.solve(drift("worst(final(x)^2)"), LOCAL).objective == pytest.approx(9, rel=1e-5)
    highest = ocp.solve(drift(None, maximize="worst(final(x)) - integral(u^2)"), LOCAL)
    assert highest.objective == pytest.approx(-5.5, rel=1e-5)
    kinked = ocp.solve(dataclasses.replace(drift("integral(abs(x))"), windows=1), LOCAL)
    assert (kinked.objective, kinked.optimality) == (pytest.approx(1.5, rel=1e-4), "local")


def test_a_range_binds_in_every_draw_and_other_policies_are_judged_over_the_draws():
    problem = drift("integral(u^2)")
    ranged = ocp.solve(problem.changed(model=problem.model.annotated(ranges={"x": (-2, 9)})), LOCAL)
    assert ranged.controls["u"] == pytest.approx([2, 2], abs=1e-4)
    others = {"idle": {"u": 0}, "constant": "best-constant"}
    compared = ocp.compare(ocp.solve(drift("final(x)^2"), LOCAL), others).results()["comparison"]
    assert [other["objective"] for other in compared.values()] == pytest.approx([11, 4.75], rel=1e-5)


def test_a_rate_limits_each_draw_s_own_controls_too():
    limited = {"u": {"min": -5, "max": 5, "rate": 0.5, "previous": 0}}
    found = ocp.solve(drift("-final(x)", reveal=1).changed(controls=limited), LOCAL)
    assert found.tables()["controls"]["u"] == pytest.approx([0.5, 1] * 3, abs=1e-5)


def test_a_probability_may_be_the_objective():
    found = ocp.solve(drift(None, maximize="probability(-1.5 <= final(x) <= 1.5)"))
    assert (found.objective, found.optimality) == (0.75, "feasible")


def test_units_change_neither_the_policy_nor_the_verdict():
    def solved(people, day, price):
        laws = {"beta": {"values": BETAS[1:] * day}}
        goals = {"running_cost": f"{price * day}*v^2", "path": f"I <= {0.06 * people}"}
        return ocp.solve(ocp.Problem(sir(people, day), {"v": (0, 0.8)}, 100 / day, 5, uncertainty=laws, **goals), LOCAL)

    shares, heads = solved(1, 1, 1), solved(6e7, 365, 1e9)
    assert heads.controls["v"] == pytest.approx(shares.controls["v"], abs=1e-4)
    assert heads.objective == pytest.approx(1e9 * shares.objective, rel=1e-5)


def test_a_designed_day_and_an_uncertain_event_agree_with_plain_simulations():
    model = sir().with_parameters(
        beta=0.4, v={"t": [0, "day", "day + 30"], "values": [0, 0.5, 0], "interpolation": "hold"}
    )
    model = model.with_events({"at": "T", "set": {"S": "0.9*S", "R": "R + 0.1*S"}})
    problem = ocp.Problem(
        model, design={"day": (0, 40)}, horizon=90, minimize="final(R)", uncertainty={"T": {"values": [5, 30]}}
    )
    found = ocp.solve(problem, LOCAL)

    def mean(day):
        return np.mean([models.simulate(model.with_parameters(day=day, T=T), 90).final["R"] for T in (5, 30)])

    assert found.objective == pytest.approx(
        minimize_scalar(mean, bounds=(0, 40), options={"xatol": 1e-2}).fun, rel=1e-5
    )


def test_groups_have_their_own_laws_and_constraints():
    member = models.Model(equations={"x": "u - a"}, parameters={"a": 1, "u": 0}, initial={"x": 0})
    model = models.GroupedModel(member, groups=["young", "old"], population=[3, 1])
    choices, laws = {"u": {"min": 0, "max": 5, "by_group": True}}, {"a[old]": {"values": [2, 3]}}
    found = ocp.solve(ocp.Problem(model, choices, 1, 1, "mean(u^2)", final="x >= 0", uncertainty=laws), LOCAL)
    assert (found.controls["u[young]"], found.controls["u[old]"]) == pytest.approx((1, 3), abs=1e-5)


def test_the_numbers_do_not_depend_on_the_workers():
    problem = dataclasses.replace(drift("final(x)^2 + integral(u^2)"), uncertainty={"a": {"normal": [1, 0.5]}})
    method = ocp.Method(search="local", draws=40)
    with ThreadPoolExecutor(3) as pool:
        alone, shared = ocp.solve(problem, method), ocp.solve(problem, method, executor=pool)
    assert (alone.validation, alone.value_of_information) == (shared.validation, shared.value_of_information)
    assert pickle.loads(pickle.dumps(shared)).nominal == alone.nominal
    low, high = alone.validation["interval"]
    assert low < 1 + 4 / 3 < high


@pytest.fixture(scope="module")
def capped():
    goals = {"minimize": "integral(v^2) + at(R, 33)", "constraints": "probability(peak(I) <= 0.06) >= 0.8"}
    problem = ocp.Problem(sir(), {"v": (0, 0.8)}, 80, 4, uncertainty=FOUR, path="I <= 0.15", **goals)
    with np.errstate(all="ignore"):
        return Finding(Posing(problem, LOCAL, ocp.solve), None, None)


def test_the_certificate_rejects_wrong_answers(capped):
    def failures(attempt, fresh=None):
        return {check.name for check in certify(capped.posing.asked, attempt, fresh) if not check.passed}

    attempt, chance = capped.attempt, "probability(peak(I) <= 0.06) >= 0.8"
    assert not failures(attempt)
    assert chance in failures(laxer := attempt.task.tried(attempt.choices * 0.999))
    assert failures(attempt, laxer.verdict) == {chance}
    assert "path I <= 0.15" in failures(attempt.task.tried(attempt.choices / 2))
    assert failures(dataclasses.replace(attempt, values=attempt.values * (1 - 1e-5))) == {"re-simulation"}
    assert "controls" in failures(dataclasses.replace(attempt, choices=attempt.choices + 1))


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([1, 40]))
def test_steps_agree_with_the_adaptive_integrator_and_their_derivatives_with_differences(capped, seed, rows):
    rng, course = np.random.default_rng(seed), capped.attempt.task.course
    choices, draws, steps = rng.uniform(0.1, 0.7, (2, 4)), rng.uniform(0.3, 0.6, (2, 1)), Stepping(course, 16)
    assert steps.run(choices, draws).values == pytest.approx(Following(course).run(choices, draws).values, rel=1e-6)
    lanes, seeds = rng.integers(2, size=rows), rng.normal(size=(rows, len(course.owners)))
    differences = steps.differenced(choices, draws, lanes, seeds, np.arange(4))
    assert steps.slopes(choices, draws, lanes, seeds) == pytest.approx(differences, rel=1e-4, abs=1e-6)
    lane, way = (choices[:1], draws[:1]), 1e-5 * rng.normal(size=4)
    ends = [steps.slopes(lane[0] + sign * way, lane[1], np.zeros(1, int), seeds[:1])[0] for sign in (1, -1)]
    assert steps.bends(*lane, seeds[:1])[0] @ way == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-2, abs=1e-7)


@given(st.lists(st.tuples(st.floats(-9, 9), st.integers(1, 5)), min_size=1, max_size=8), st.integers(0, 19))
def test_a_cvar_is_the_mean_of_the_worst_weight(pairs, twentieths):
    values, counts = map(np.array, zip(*pairs, strict=True))
    each, weights = np.sort(np.repeat(values, 20 * counts)), counts / counts.sum()
    assert cvar(values, weights, twentieths / 20) == pytest.approx(each[twentieths * counts.sum() :].mean(), abs=1e-9)
    assert quantile(values, weights, 0.5) == each[len(each) // 2 - 1]


def test_no_policy_for_every_draw_is_infeasible_and_names_the_draw():
    found = ocp.solve(drift("integral(u^2)", final="-1 <= x <= 1"), LOCAL, strict=False)
    assert found.status == "infeasible" and "the draw a = " in found.message


@pytest.mark.parametrize(
    ("fields", "key", "words"),
    [
        ({"uncertainty": {"a": {"values": [1, 2], "weights": [1]}}}, "uncertainty.a.weights", "2 values"),
        ({"uncertainty": {"a": {"values": [1, 2], "weights": [1, -1]}}}, "uncertainty.a.weights", "-1"),
        ({"uncertainty": {"a": {"normal": [1, 0]}}}, "uncertainty.a.normal", "positive sd"),
        ({"uncertainty": {"a": {"uniform": [2, 1]}}}, "uncertainty.a.uniform", "low below high"),
        ({"uncertainty": {"a": {"normall": [2, 1]}}}, "uncertainty.a", "normal"),
        ({"uncertainty": {"aa": {"values": [1]}}}, "uncertainty.aa", "'a'"),
        ({"uncertainty": {"u": {"values": [1]}}}, "uncertainty.u", "chosen"),
        ({"uncertainty": None, "minimize": "worst(final(x))"}, "problem.minimize", "[uncertainty]"),
        ({"minimize": "worst(final(x))^2"}, "problem.minimize", "not plain"),
        ({"minimize": "cvar(final(x), 1)"}, "problem.minimize", "level"),
        ({"minimize": "integral(worst(x))"}, "problem.minimize", "around"),
        ({"constraints": "probability(final(x) <= 1) >= 95"}, "problem.constraints", "share"),
        ({"horizon": (1, 2)}, "problem.horizon", "free"),
    ],
)
def test_bad_input_is_refused_by_its_key(fields, key, words):
    with pytest.raises(InputError) as caught:
        ocp.solve(dataclasses.replace(drift("final(x)^2"), **fields))
    assert caught.value.key.startswith(key) and words in caught.value.reason


def test_a_remainder_that_turns_negative_is_refused():
    with pytest.raises(InputError, match="S starts at"):
        ocp.simulate(sir().with_parameters(beta=0.4), 10, {"I": {"values": [0.1, 1.5]}})


STAN = """# model = sir_model
# method = sample (Default)
#     save_warmup = 1
lp__,accept_stat__,beta,gamma
-9,0.9,5,5
# Adaptation terminated
# Diagonal elements of inverse mass matrix:
# 0.01, 0.02
-7,0.9,0.4,0.2
-7,0.8,0.6,0.2
#
#  Elapsed Time: 0.1 seconds (Warm-up)
"""
FILES = {
    "stan": STAN,
    "pandas": ",chain,draw,beta,gamma\n0,0,0,0.4,0.2\n1,0,1,0.6,0.2\n",
    "arviz": "chain,draw,\"('posterior', 'beta')\",\"('posterior', 'gamma')\",\"('sample_stats', 'lp')\"\n"
    "0,0,0.4,0.2,1\n0,1,0.6,0.2,1\n",
    "numpy": "# beta,gamma\n4e-1,2e-1\n6e-1,2e-1\n",
    "spreadsheet": "\ufeffbeta;gamma;weight\r\n0,4;0,2;3\r\n0,6;0,2;3\r\n0,9;0,2;0\r\n",
}


@pytest.mark.parametrize("kind", FILES)
def test_a_file_of_draws_is_read_as_its_sampler_wrote_it(kind, tmp_path):
    (path := tmp_path / "draws.csv").write_bytes(FILES[kind].encode())
    model = models.Model(rates={"S -> I": "beta*I", "I -> R": "gamma"}, initial={"S": 0.99, "I": 0.01, "R": 0})
    found = ocp.simulate(model, 60, ocp.Uncertainty(file=path)).quantiles["peak"]["I"]
    assert (found["0.05"], found["0.95"]) == pytest.approx((peak(0.4), peak(0.6)), rel=1e-6)


def test_a_stray_column_is_refused_unless_the_columns_are_chosen(tmp_path):
    (path := tmp_path / "draws.csv").write_text("b,phi\n0.4,7\n")
    with pytest.raises(InputError, match=r"draws\.csv.*uncertainty\.file\.columns"):
        ocp.simulate(sir(), 60, {"file": path})
    chosen = ocp.simulate(sir(), 60, {"file": {"file": path, "columns": {"beta": "b"}}})
    assert chosen.peak["I"].value == pytest.approx(peak(0.4), rel=1e-6)


def spread_of(fit, **sections):
    question = {"task": "simulate", "model": {"fit": fit}, "uncertainty": {"fit": True}, "problem": {"horizon": 1e-3}}
    return epiopt.run(question | sections).results["quantiles"]["final"]


def test_a_fit_hands_on_its_covariance_and_an_old_one_is_run_again(root):
    old = root / "tests" / "released" / "fit.json"
    assert "covariance" not in epiopt.load(old).results
    fresh, again = spread_of("fit-outbreak"), spread_of(str(old))
    assert again["I"] == pytest.approx(fresh["I"], rel=1e-4)
    assert 1.1 < fresh["I"]["0.95"] / fresh["I"]["0.05"] < 1.4
    overridden = spread_of("fit-outbreak", initial={"I": 500})
    assert list(overridden["I"].values()) == pytest.approx([500] * 3, rel=1e-3)
    assert overridden["R"] == pytest.approx(fresh["R"], rel=1e-3)


def test_an_old_fit_without_its_data_says_why_it_cannot_be_drawn(root, tmp_path):
    (path := tmp_path / "fit.json").write_bytes((root / "tests" / "released" / "fit.json").read_bytes())
    with pytest.raises(InputError, match=r"uncertainty\.fit.*no covariance.*fit-outbreak\.csv"):
        spread_of(str(path))


@pytest.mark.parametrize("form", ["constant", "spline"])
def test_the_drawn_state_has_the_fit_s_own_interval(form):
    times = np.arange(1.0, 21)
    seen = np.exp(-0.1 * times) + np.random.default_rng(1).normal(0, 0.01, 20)
    model = models.Model(equations={"x": "-k*x"}, parameters={"k": 0.2}, initial={"x": 1})
    estimate = {"k": {"min": 0, "guess": 0.2, "form": form}, "x": 1}
    fit = epiopt.solve(ocp.estimation.Problem(model, estimate, {"y": "x"}, times, {"y": seen}))
    found = ocp.simulate(fit.model(), 1e-6, ocp.Uncertainty(fit=fit), draws=512)
    row = {name: column[-1] for name, column in fit.tables()["fit"].items()}
    assert not found.warnings
    assert found.quantiles["final"]["x"]["0.5"] == pytest.approx(row["predicted"], rel=0.01)
    assert 0.002 < found.quantiles["final"]["x"]["0.95"] - row["predicted"] < row["high"] - row["predicted"]


def test_a_result_is_summarised_drawn_and_read_back(cli, tmp_path):
    settings = ["uncertainty.beta={values=[0.4,0.5]}", "method.search=local", "method.bound=true", "problem.windows=4"]
    code, text, _ = cli("run", "lowest-peak", "--out", "out", *(f"--set={s}" for s in settings))
    assert code == 0 and "nominal" in text and (tmp_path / "out" / "bands.png").exists()
    record = epiopt.load(tmp_path / "out" / "result.json")
    assert record.results["bound"] is None and len(record.tables["draws"]["beta"]) == 2
    assert epiopt.run(tmp_path / "out" / "result.json").results["objective"] == record.results["objective"]
