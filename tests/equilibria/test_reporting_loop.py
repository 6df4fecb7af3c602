import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import epiopt
from epiopt import models, ocp
from epiopt.equilibria.signaling import reporting_loop, tolerance
from epiopt.models.errors import InputError

MODEL = models.sveair(chi=1)


@pytest.mark.parametrize(
    ("senders", "authority", "week", "peak", "burden", "effort"),
    [
        ("separating", "adaptive", 11, 0.002050, 0.4200, 11.23),
        ("partial", "adaptive", 21, 0.004735, 0.7372, 6.26),
        ("pooling", "adaptive", None, 0.005837, 0.8487, 1.91),
        ("separating", "receiver", 10, 0.002044, 0.4161, 11.59),
        ("pooling", "receiver", 12, 0.004147, 0.6521, 16.47),
    ],
)
def test_without_noise(senders, authority, week, peak, burden, effort):
    found = reporting_loop(MODEL, senders, authority, noise=False)
    assert found.control_week == week
    assert [found.peak * 1e4, found.burden * 100, found.effort] == pytest.approx(
        [peak * 1e4, burden * 100, effort], abs=0.01
    )


def test_the_runs_follow_the_model_under_their_policy():
    model = MODEL.with_parameters(beta0={"t": [0, 30], "values": [0.35, 0.5], "interpolation": "hold"})
    found, times = reporting_loop(model, "softmax", runs=1, noise=False), 7 * np.arange(27)
    policy = {n: {"t": times[:-1], "values": found.series[n][0, 1:], "interpolation": "hold"} for n in ("psi", "eta")}
    again = models.simulate(model.with_parameters(policy), 182)
    assert found.series["H"][0] == pytest.approx(again.sample("H", times), rel=1e-4)
    assert found.series["Reff"][0, -1] == pytest.approx(again.final["Reff"], rel=1e-4)


def test_the_same_numbers_with_any_workers():
    asked = {"authority": "random", "runs": 70, "weeks": 6, "hospital_noise": 0.1}
    alone = pickle.loads(pickle.dumps(reporting_loop(MODEL, **asked)))
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))):
        with pool:
            shared = reporting_loop(MODEL, **asked, executor=pool)
        assert all((shared.series[name] == values).all() for name, values in alone.series.items())
    assert reporting_loop(MODEL, **asked, seed=1).peak != alone.peak


def test_monte_carlo():
    found = reporting_loop(MODEL, compare=["random", "none"])
    assert [one.control_week for one in (found, *found.comparison.values())] == [22, None, None]
    mean, low, high = found.band("H")[:, 1:]
    assert (low < mean).all() and (mean < high).all()
    assert reporting_loop(MODEL, runs=3).series["H"] == pytest.approx(found.series["H"][:3])


def test_mistakes_reach_the_authority_and_not_the_epidemic():
    def run(**mistake):
        return reporting_loop(MODEL, "pooling", "receiver", runs=1, noise=False, compare=["none"], **mistake)

    exact = run()
    for mistaken in (run(assumed={"beta0": 0.28}), run(hospital_noise=0.3)):
        assert mistaken.burden > exact.burden + 0.005
        assert mistaken.comparison["none"].burden == exact.comparison["none"].burden


def test_mpc_sees_through_lies_on_programs_built_once():
    found = reporting_loop(MODEL, "pooling", "mpc", weeks=8, runs=1, noise=False)
    assert found.control_week == 6 and found.peak == pytest.approx(0.00174, abs=1e-5)
    assert found.series["eta_estimate"][0, -1] == pytest.approx(found.series["eta"][0, -1], abs=0.02)
    assert reporting_loop(MODEL, "partial", "mpc", weeks=4, runs=1, noise=False).timing["build"] == 0


def test_the_certificate_refuses_unverified_plans_and_long_steps():
    stopped = reporting_loop(
        MODEL, "pooling", "mpc", weeks=1, runs=1, solver=ocp.Solver(max_iterations=1), strict=False
    )
    assert stopped.status == "unverified" and "week 0" in stopped.message
    assert reporting_loop(MODEL.with_parameters(k=3), runs=1, weeks=3).method["steps_per_day"] > 1
    stiff = reporting_loop(MODEL.with_parameters(k=500), runs=1, weeks=3, strict=False)
    assert not stiff.certificate["weekly steps"].passed


def test_a_users_own_model():
    model = models.Model(
        rates={"S -> V": "psi", "S -> I": "f", "V -> I": "0.3*f", "I -> R": 0.15, "R -> S": 0.002},
        outputs={"f": "0.4*(1 - eta)*I/(S + V + I + R)", "H": "0.03*I"},
        parameters={"psi": 0.002, "eta": 0},
        initial={"S": 19_900, "V": 0, "I": 100, "R": 0},
    )
    found = reporting_loop(model, "partial", "none", weeks=8, runs=1, compare=["adaptive", "receiver", "mpc"])
    assert found.series["Rcov"][0, 0] == pytest.approx(0.4 / 0.15)
    assert all(other.burden < found.burden for other in found.comparison.values())
    assert tolerance(model, 0).eta == pytest.approx(1 - 0.15 / 0.4)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("problem.senders", "poling", "Did you mean 'pooling'"),
        ("problem.senders", {"lv": 0.2}, "problem.senders.lm"),
        ("problem.compare", ["oracle"], "problem.compare"),
        ("problem.runs", 10**7, "problem.runs"),
        ("problem.noise", 0.1, "true or false"),
        ("problem.assumed.psi", 0.1, "problem.assumed.psi"),
        ("problem.assumed.delta", 2, "problem.assumed.delta"),
        ("parameters.rho", "0.01*t", "parameters.rho"),
        ("parameters.silent", 1, "0 reports"),
        ("parameters.xi", 0, "nobody is in hospital"),
    ],
)
def test_refusals(key, value, words):
    with pytest.raises(InputError, match=words):
        epiopt.run("reporting-loop", {key: value})


def test_models_that_do_not_suit():
    with pytest.raises(InputError, match="no state V"):
        reporting_loop(models.sir())
    with pytest.raises(InputError, match=r"parameters\.sigma.*rename"):
        reporting_loop(models.seir())


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("receiver", {}),
        ("receiver", {"problem.budget": 0}),
        ("signaling", {}),
        ("mixing", {}),
        ("tolerance", {"problem.coverage": 0.3}),
        ("tolerance", {"problem.coverage": [0.2, 1], "parameters.chi": 0}),
        ("reporting-loop", {"problem.runs": 2, "problem.weeks": 3}),
    ],
)
def test_a_saved_result_runs_again_and_reads_back(name, overrides, tmp_path):
    first = epiopt.run(name, overrides, out=tmp_path / "out")
    assert list((tmp_path / "out").glob("*.png")) and "verified" in repr(epiopt.load(tmp_path / "out"))
    np.testing.assert_equal(epiopt.run(tmp_path / "out").results, first.results)
