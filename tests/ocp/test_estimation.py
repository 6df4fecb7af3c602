import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from epiopt import models
from epiopt.models.errors import InputError, SolveError
from epiopt.ocp.estimation import SGD, Adam, LevenbergMarquardt, Problem, SingleShooting, fit
from epiopt.ocp.estimation.solve import certify, pose
from epiopt.ocp.nlp.program import OBSERVER

SIR = models.Model(
    rates={"S -> I": "beta*I/N", "I -> R": "gamma"},
    parameters={"beta": 0.6, "gamma": 0.25, "N": 5000},
    initial={"S": 4990, "I": 10, "R": 0},
)
DAYS = np.arange(1.0, 41)
RUN = models.simulate(SIR, 60)
ILL, NEW = RUN.sample("I", DAYS), RUN.sample("S", DAYS - 1) - RUN.sample("S", DAYS)
NOISY = ILL + np.random.default_rng(0).normal(0, 20, 40)
GUESS, TRUE = {"beta": 0.4, "gamma": 0.2}, {"beta": 0.6, "gamma": 0.25}
CURVES = {"beta": "0.45 + 0.1*cos(2*pi*t/60)", "gamma": "0.1 + 0.04*t/60", "tau": "0.012 + 0.006*sin(2*pi*t/60)"}
SIGNAL, MONTHS = models.simulate(models.signal_sir(**CURVES), 60), np.arange(1.0, 61)
NOISE = {"S": 0.005, "I": 0.001, "R": 0.005, "x": 0.01}


def problem(values=NOISY, observe="I", estimate=GUESS, model=SIR, times=DAYS, **more):
    return Problem(model, estimate, {"y": observe}, times, {"y": values}, **more)


def signal(seed=None, form="spline", columns="SIRx", **more):
    draws = np.random.default_rng(seed).standard_normal((4, 60)) * (seed is not None)
    data = {name: SIGNAL.sample(name, MONTHS) + NOISE[name] * draw for name, draw in zip(NOISE, draws, strict=True)}
    estimate = {name: {"form": form, "guess": guess} for name, guess in zip(CURVES, (0.3, 0.1, 0.02), strict=True)}
    observe = {name: name if seed is None else {"level": name, "sd": NOISE[name]} for name in columns}
    return Problem(models.signal_sir(), estimate, observe, MONTHS, data, **more)


def warned(found, *words):
    return any(all(word in warning for word in words) for warning in found.warnings)


@settings(max_examples=15)
@given(st.floats(0.05, 5), st.floats(0.02, 3), st.sampled_from(["squares", "log", "poisson"]))
def test_clean_data_give_back_the_truth_from_any_guess(beta, gamma, loss):
    assert fit(problem(ILL, estimate={"beta": beta, "gamma": gamma}, loss=loss)).estimates == pytest.approx(TRUE, 1e-5)


@pytest.mark.parametrize("observe", [{"new": "beta*S*I/N"}, {"change": "-S"}])
def test_new_cases_with_empty_cells_missing_rows_and_an_unknown_start(observe):
    kept, values = np.r_[0:10, 13:40], np.where(DAYS == 20, np.nan, NEW)
    found = fit(problem(values[kept], observe, GUESS | {"I": 3}, times=DAYS[kept]))
    assert found.estimates == pytest.approx(TRUE | {"I": 10}, rel=1e-4)
    assert found.points == 36 and warned(found, "Rows are missing")


def test_each_series_counts_alike_whatever_its_unit():
    recovered = RUN.sample("R", DAYS) + np.random.default_rng(1).normal(0, 80, 40)
    one, other = (
        fit(Problem(SIR, GUESS, {"a": "I", "b": f"{unit}*R"}, DAYS, {"a": NOISY, "b": unit * recovered}))
        for unit in (1e-6, 1e6)
    )
    assert one.estimates == pytest.approx(other.estimates, rel=1e-6)


def test_the_negative_binomial_fit_maximises_scipys_likelihood():
    counts = np.random.default_rng(2).negative_binomial(8, 8 / (8 + ILL))
    found = fit(problem(counts, loss="negative-binomial"))

    def loss(p):
        mean = models.simulate(SIR.with_parameters(beta=p[0], gamma=p[1]), 40).sample("I", DAYS)
        return -stats.nbinom.logpmf(counts, p[2], p[2] / (p[2] + mean)).sum()

    best = np.array([*found.estimates.values(), found.dispersion["y"]])
    assert all(loss(best * (1 + step)) > loss(best) for step in np.vstack([np.eye(3), -np.eye(3)]) * 1e-3)


def test_standard_errors_are_those_of_curve_fit():
    def curve(times, beta, gamma):
        return models.simulate(SIR.with_parameters(beta=beta, gamma=gamma), 40).sample("I", times)

    values, covariance = optimize.curve_fit(curve, DAYS, NOISY, [0.6, 0.25], epsfcn=1e-10)
    found = fit(problem())
    assert list(found.estimates.values()) == pytest.approx(values, rel=1e-5)
    assert list(found.standard_errors.values()) == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-3)
    assert not found.warnings


@pytest.mark.parametrize("loss", ["squares", "log", "poisson", "negative-binomial"])
def test_intervals_cover_the_truth_and_held_out_values_as_often_as_they_say(loss):
    random, inside, held = np.random.default_rng(5), [], []
    for _ in range(150):
        values = {
            "squares": ILL + random.normal(0, 20, 40),
            "log": ILL * random.lognormal(0, 0.1, 40),
            "poisson": random.poisson(ILL),
            "negative-binomial": random.negative_binomial(20, 20 / (20 + ILL)),
        }[loss]
        found = fit(problem(values, estimate=TRUE, loss=loss, holdout=10, confidence=0.9), LevenbergMarquardt(starts=1))
        inside += [low <= TRUE[name] <= high for name, (low, high) in found.intervals.items()]
        held.append(found.holdout["y"]["covered"])
    assert 0.84 <= np.mean(inside) <= 0.96
    assert 0.86 <= np.mean(held) <= 0.95


def test_automatic_smoothing_recovers_noisy_curves_inside_their_bands():
    errors, inside = [], []
    for seed in range(1, 11):
        found = fit(signal(seed))
        truth = {name: SIGNAL.sample(name, MONTHS) for name in CURVES}
        errors.append([np.sqrt(np.mean((found.estimates[name] / truth[name] - 1) ** 2)) for name in CURVES])
        inside += [(low <= truth[name]) & (truth[name] <= high) for name, (low, high) in found.intervals.items()]
        assert not warned(found, "hardly determine")
    assert np.median(errors, axis=0).max() < 0.05
    assert np.mean(inside) > 0.88


@pytest.mark.parametrize(("form", "prediction"), [("network", "rollout"), ("spline", "one-step")])
def test_clean_curves_are_learned(form, prediction):
    found = fit(signal(form=form, prediction=prediction))
    for name in CURVES:
        assert found.estimates[name] == pytest.approx(SIGNAL.sample(name, MONTHS), rel=0.02)


def test_curves_that_the_data_leave_open_are_named():
    assert warned(fit(signal(columns="SIR")), "hardly determine", "beta", "tau")


def test_confounded_idle_and_bounded_parameters_are_named():
    found = fit(problem(estimate=GUESS | {"N": 4000}))
    assert warned(found, "cannot tell beta and N apart") and found.standard_errors["N"] == np.inf
    assert found.standard_errors["gamma"] == pytest.approx(fit(problem()).standard_errors["gamma"], rel=1e-3)
    assert np.isfinite(found.details["fit"]["high"]).all()
    assert warned(fit(problem(observe="I + 0*q", estimate=GUESS | {"q": 1})), "nothing about q")
    found = fit(problem(estimate={"beta": [0.1, 0.55], "gamma": 0.2}))
    assert found.estimates["beta"] == pytest.approx(0.55) and warned(found, "beta sits on its upper bound")


@pytest.mark.parametrize("tau", [0.01, 0.3, 0.9])
def test_a_signal_too_mild_to_matter_is_named_even_in_clean_data(tau):
    run = models.simulate(models.signal_sir(beta=0.45, gamma=0.1, tau=tau), 60)
    data, estimate = {name: run.sample(name, MONTHS) for name in NOISE}, {"beta": 0.3, "gamma": 0.2, "tau": tau / 2}
    found = fit(Problem(models.signal_sir(), estimate, {name: name for name in NOISE}, MONTHS, data))
    assert found.estimates["tau"] == pytest.approx(tau, rel=1e-2)
    assert warned(found, "hardly depends on tau") == (tau > 0.01)


def test_a_wrong_model_and_an_understated_noise_are_reported():
    assert warned(fit(problem(estimate={"beta": 0.5}, model=SIR.with_parameters(gamma=0.2))), "streaks")
    found = fit(problem(observe={"level": "I", "sd": 2}))
    assert warned(found, "scatters")
    assert found.standard_errors == pytest.approx(fit(problem()).standard_errors, rel=1e-3)


def test_a_prior_combines_with_the_data_as_bayes_says():
    line = models.Model({"x": "a"}, initial={"x": 0})
    found = fit(problem([2, 4], {"level": "x", "sd": 1}, {"a": {"guess": 1, "prior": {"sd": 0.5}}}, line, [1, 2]))
    assert (found.estimates["a"], found.standard_errors["a"]) == pytest.approx((14 / 9, 1 / 3), rel=1e-4)


def test_other_starts_escape_a_local_minimum():
    wave, times = models.Model({"x": "v", "v": "-k^2*x"}, initial={"x": 1, "v": 0}), np.arange(1, 21) / 4
    asked = problem(np.cos(3 * times), "x", {"k": {"min": 0.5, "max": 6, "guess": 1}}, wave, times)
    assert fit(asked, LevenbergMarquardt(starts=1)).objective > 1
    assert fit(asked).estimates["k"] == pytest.approx(3)


def test_a_hopeless_guess_is_rescued_or_owned_up_to():
    asked = problem(ILL, estimate={"beta": 0.5, "gamma": 100})
    assert warned(fit(asked, LevenbergMarquardt(starts=1)), "worse than its mean")
    assert fit(asked).estimates == pytest.approx(TRUE, rel=1e-5)


def test_the_forecast_continues_the_model_and_never_sees_held_out_values():
    found = fit(problem(np.where(DAYS > 30, 1000, ILL), holdout=10, forecast=5))
    assert found.estimates == pytest.approx(TRUE, rel=1e-5) and found.points == 30
    assert found.results()["forecast"]["y"]["predicted"] == pytest.approx(RUN.sample("I", np.arange(41, 46)), rel=1e-4)
    errors = found.holdout["y"]["mae"]
    assert errors["last value"] == pytest.approx(1000 - ILL[29])
    assert errors["straight line"] == pytest.approx(1000 - ILL[29] - (ILL[29] - ILL[22]) * 5.5 / 7)
    assert warned(found, "beats the model")


def test_the_fitted_model_carries_on_where_the_data_end():
    world = SIR.with_parameters(
        beta="b*(1 + 0.3*sin(t/5))",
        b=0.6,
        gamma={"t": [0, 10.5, 45], "values": [0.25, 0.3, 0.1], "interpolation": "hold"},
    )
    run = models.simulate(world, 60)
    found = pickle.loads(pickle.dumps(fit(problem(run.sample("I", DAYS), estimate={"b": 0.5, "I": 5}, model=world))))
    assert models.simulate(found.model(), 20).final == pytest.approx(run.final, rel=1e-5)
    assert models.simulate(found.model("beginning"), 60).final == pytest.approx(run.final, rel=1e-5)


def test_new_data_starts_schedules_and_values_build_nothing():
    def again(rows, start, level):
        world = SIR.with_parameters(N=5000 + rows, gamma={"t": list(range(rows)), "values": [level] * rows})
        world = world.with_initial(S=start)
        return fit(problem(NEW[:rows], {"new": "beta*S*I/N"}, {"beta": level, "I": 5}, world, DAYS[:rows]))

    assert again(12, 4990, 0.25).timing["build"] > 0
    found = again(37, 4900, 0.3)
    assert found.timing["build"] == 0


@pytest.mark.parametrize(
    "asked",
    [signal(1), signal(1, "network"), problem(NEW, {"new": "beta*S*I/N"}, GUESS | {"I": 3}, loss="negative-binomial")],
)
def test_the_chain_rule_along_the_mesh_agrees_with_casadis_derivatives(asked):
    class Seen(Exception):
        pass

    def observer(*arguments):
        raise Seen(*arguments)

    objective, theta = pose(asked, LevenbergMarquardt())
    objective.smoothing += 2
    theta = theta + np.random.default_rng(0).normal(0, 0.05, len(theta))
    token = OBSERVER.set(observer)
    with pytest.raises(Seen) as caught:
        SingleShooting().minimise(objective, theta, 0)
    OBSERVER.reset(token)
    program, request = caught.value.args
    value, gradient = program.calls["grad_f"](theta, request.parameters)
    local = objective.local(objective.shooting.run(theta))
    assert gradient / value == pytest.approx(2 * local.gradient / local.value, rel=1e-7, abs=1e-10)


def test_the_certificate_rejects_a_point_off_the_minimum_and_a_coarse_mesh():
    found = fit(problem())
    objective, theta = pose(problem(), LevenbergMarquardt(), found)
    assert not certify(objective, theta)[0]["re-simulation"].passed
    objective.shooting = type(objective.shooting)(objective.shooting.course, 0.05)
    assert certify(objective, theta)[0].passed
    assert [check.name for check in certify(objective, theta + 1e-3)[0].failures] == ["stationarity"]


@pytest.mark.parametrize("method", [SGD(steps=30, batch=10), Adam(steps=30), LevenbergMarquardt(max_iterations=1)])
def test_a_descent_that_stops_early_is_no_answer(method):
    with pytest.raises(SolveError) as caught:
        fit(signal(prediction="one-step"), method)
    assert not caught.value.result.certificate["stationarity"].passed
    if history := caught.value.result.details.get("training"):
        assert history["objective"][-1] < history["objective"][0]


def test_an_undefined_model_or_loss_is_named():
    with pytest.raises(SolveError, match="equation for x"):
        fit(problem(observe="x", estimate={"a": 1}, model=models.Model({"x": "sqrt(x - 2*a)"}, initial={"x": 1})))
    with pytest.raises(SolveError, match="for y at t = 1, where the loss 'log'"):
        fit(problem(ILL, "I - 100", loss="log"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimate": {"betta": 1}}, "Did you mean 'beta'"),
        ({"estimate": {"I": {"form": "spline"}}}, "only its initial value"),
        ({"estimate": {"beta": {"knots": 4}}}, "a constant has no such setting"),
        ({"estimate": {"beta": {"prior": {"sd": 1}}}}, "give each column its sd"),
        ({"observe": "J"}, "data.observe.y: unknown name 'J'"),
        ({"observe": {"level": "I", "new": "I"}}, "exactly one"),
        ({"values": ILL * (DAYS > 1), "loss": "log"}, "cannot take 0 at t = 1"),
        ({"values": ILL * np.nan}, "no values"),
        ({"values": ILL[1:]}, "39 values for 40 times"),
        ({"times": DAYS[::-1]}, "must rise"),
        ({"holdout": 40}, "nothing to fit"),
        ({"forecast": 1e9}, "the limit"),
        ({"prediction": "one-step"}, "needs a column for S, R"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        fit(problem(**change))
