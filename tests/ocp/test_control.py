import math
import pickle
import runpy

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import epiopt
from epiopt import models, ocp

METHODS = [ocp.MultipleShooting(), ocp.Collocation(), ocp.Collocation(points="gauss", degree=4)]
each_method = pytest.mark.parametrize("method", METHODS, ids=["shooting", "radau", "gauss"])
INTEGRATOR = models.Model({"x": "u"}, initial={"x": 0})


def sir(people=1.0, **more):
    rates = {"S -> I": "beta*(1 - v)*I/N", "I -> R": "gamma"}
    start = {"S": "N*(1 - seed)", "I": "N*seed", "R": 0}
    return models.Model(
        rates=rates, parameters={"beta": 0.5, "gamma": 0.2, "N": people, "seed": 0.01}, initial=start, **more
    )


@pytest.fixture(scope="module")
def published(root):
    return runpy.run_path(root / "benchmarks" / "problems.py")["PROBLEMS"]


@each_method
@pytest.mark.parametrize("name", ["bryson-denham", "van-der-pol", "goddard", "fishing", "lockdown"])
def test_published_values(published, name, method):
    case = published[name]
    solution = ocp.solve(
        ocp.Problem(models.Model(case["equations"], initial=case["initial"]), **case["problem"]), method
    )
    assert solution.objective == pytest.approx(case["published"], rel=2e-5)
    assert not solution.warnings
    if method is METHODS[1]:
        content = {
            "task": "control",
            "model": {"equations": case["equations"]},
            "initial": case["initial"],
            "problem": case["problem"],
        }
        assert epiopt.run(content).results["objective"] == solution.objective


@pytest.mark.parametrize(
    ("kind", "settings", "order"),
    [
        (ocp.MultipleShooting, {"substeps": 1}, 4),
        *((ocp.Collocation, {"degree": d}, 2 * d - 1) for d in (1, 2, 3)),
        *((ocp.Collocation, {"degree": d, "points": "gauss"}, 2 * d) for d in (1, 2, 3)),
    ],
)
def test_the_order_of_convergence(kind, settings, order):
    model = models.Model({"x": "x*(u - x)"}, initial={"x": 0.2})
    problem = ocp.Problem(model, {"u": (1, 2)}, 2, 1, terminal_cost="x")
    methods = [
        kind(**settings, intervals=n, refine=False, search="local", tolerance=1e-9)
        for n in ((4, 8) if order > 4 else (8, 16))
    ]
    coarse, fine = (ocp.solve(problem, m, strict=False).certificate["objective"].value for m in methods)
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.35)


@each_method
@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_the_tolerance_is_met(method, tolerance):
    problem = ocp.Problem(INTEGRATOR.with_initial(x=1), {"u": (-np.inf, np.inf)}, 6, running_cost="x^2 + u^2")
    found = ocp.solve(problem, type(method)(**(vars(method) | {"tolerance": tolerance})))
    assert found.objective == pytest.approx(math.tanh(6), rel=tolerance)


@each_method
def test_minimum_time_is_bang_bang(method):
    model = models.Model({"x": "v", "v": "u"}, initial={"x": 0, "v": 0})
    found = ocp.solve(ocp.Problem(model, {"u": (-2, 1)}, (0.1, 20), running_cost=1, final=["x == 1", "v == 0"]), method)
    assert found.horizon == pytest.approx(math.sqrt(3), rel=1e-5)


@each_method
@pytest.mark.parametrize("windows", [5, None])
def test_a_cap_holds_at_all_times_in_shares_and_in_head_counts(method, windows):
    shares, heads = (
        ocp.solve(ocp.Problem(sir(n), {"v": (0, 0.8)}, 100, windows, "v^2", path="I <= 0.05*N"), method)
        for n in (1, 6e7)
    )
    assert 0.0499 < shares.sample("I", np.linspace(0, 100, 50_001)).max() <= 0.05 * (1 + 1e-6)
    assert heads.objective == pytest.approx(shares.objective, rel=2e-5)
    assert not shares.warnings


@each_method
@pytest.mark.parametrize(("windows", "reached"), [(None, 1.5), (4, 1.75)])
def test_a_rate_limit(method, windows, reached):
    control = {"min": 0, "max": 1, "rate": 1, "previous": 0}
    assert ocp.solve(
        ocp.Problem(INTEGRATOR, {"u": control}, 2, windows, terminal_cost="-x"), method
    ).objective == pytest.approx(-reached, rel=1e-5)


@each_method
def test_several_controls_under_a_shared_limit(method):
    model = models.Model({"x": "a + 2*b"}, initial={"x": 0})
    for rule in ("a + b <= 1", "a + b == 1"):
        found = ocp.solve(
            ocp.Problem(model, {"a": (0, 5), "b": (0, 5)}, 1, None, "b^2*t + b^2", "-x", path=rule), method
        )
        assert found.objective == pytest.approx(-1 - math.log(2) / 4, rel=1e-5)


@each_method
def test_a_short_pulse_in_a_schedule_is_seen(method):
    price = {"t": [0, 50, 50.5], "values": [0, 1, 0], "interpolation": "hold"}
    problem = ocp.Problem(INTEGRATOR, {"u": (-5, 5)}, 100, running_cost="u^2/2 - price*u", parameters={"price": price})
    assert ocp.solve(problem, method).objective == pytest.approx(-0.25, rel=1e-5)


@each_method
def test_a_guess_that_blows_up_does_not_loosen_the_tolerance(method):
    problem = ocp.Problem(
        models.Model({"x": "x + u"}, initial={"x": 1}), {"u": (-np.inf, np.inf)}, 15, None, "x^2 + u^2"
    )
    assert ocp.solve(problem, method).objective == pytest.approx(1 + math.sqrt(2), rel=1e-5)


def test_an_optimum_of_zero():
    found = ocp.solve(ocp.Problem(INTEGRATOR, {"u": (-2, 2)}, 3, running_cost="(x - sin(t))^2"))
    assert (found.objective, found.warnings) == (pytest.approx(0, abs=1e-12), ())


@pytest.mark.parametrize("interpolation", ["linear", "hold"])
def test_a_long_schedule(interpolation):
    times = np.linspace(0.5, 1.5, 501)
    price = {"t": times, "values": times**2, "interpolation": interpolation}
    problem = ocp.Problem(INTEGRATOR, {"u": (-5, 5)}, 2, None, "u^2/2 - price*u", parameters={"price": price})
    wanted = 1.001**2 if interpolation == "linear" else 1
    assert ocp.solve(problem, ocp.Method(search="local")).sample("u", [0.2, 1.001, 1.9]) == pytest.approx(
        [0.25, wanted, 2.25], abs=1e-5
    )


def test_a_stiff_model():
    model = models.Model({"x": "y", "y": "1e5*(u - y)"}, initial={"x": 1, "y": 0})
    found = ocp.solve(ocp.Problem(model, {"u": (-9, 9)}, 2, running_cost="x^2 + u^2"))
    assert found.objective == pytest.approx(math.tanh(2), rel=5e-5)


@pytest.mark.parametrize("coordinates", [{}, {"I": "log", "S": "logit"}])
@pytest.mark.parametrize("kind", [ocp.MultipleShooting, ocp.Collocation])
def test_derivatives_of_the_optimal_cost_match_finite_differences(kind, coordinates):
    numbers = {"cap": 0.12, "budget": 9.0, "goal": 0.32}
    problem = ocp.Problem(
        sir(coordinates=coordinates),
        {"v": (0, 0.8)},
        40,
        4,
        "v^2 + I",
        path="I <= cap",
        integral="v <= budget",
        final="S >= goal",
        parameters=numbers,
    )
    found = ocp.solve(problem, kind(tolerance=1e-8))

    def slope(name, value, where="parameters"):
        up, down = (found.resolve(**{where: {name: value * (1 + d)}}).objective for d in (1e-3, -1e-3))
        return (up - down) / (2e-3 * value)

    for name, value in (numbers | {"beta": 0.5, "gamma": 0.2, "seed": 0.01}).items():
        assert found.sensitivities[name] == pytest.approx(slope(name, value), rel=5e-3, abs=1e-3)
    prices = [-found.sensitivities["cap"], found.sensitivities["goal"], -found.sensitivities["budget"]]
    assert list(found.shadow_prices.values()) == pytest.approx(prices, abs=1e-8)
    assert max(prices) > 0.1


def test_costates_and_an_integral_price_have_their_closed_forms():
    found = ocp.solve(ocp.Problem(INTEGRATOR.with_initial(x=1), {"u": (-9, 9)}, 2, running_cost="x^2 + u^2"))
    t = found.costates["t"]
    assert found.costates["x"] == pytest.approx(2 * np.sinh(2 - t) / np.cosh(2), abs=1e-5)
    assert found.sample(lambda x, u: u / x, 1.0) == pytest.approx(-math.tanh(1), abs=1e-3)
    spent = ocp.solve(ocp.Problem(INTEGRATOR, {"u": (0, 9)}, 1, terminal_cost="-x", integral="u^2 <= 4"))
    assert spent.shadow_prices == {"integral u^2 <= 4": pytest.approx(0.25, abs=1e-6)}


def test_a_solution_pickles_and_a_re_solve_builds_nothing():
    first = pickle.loads(pickle.dumps(ocp.solve(ocp.Problem(sir(), {"v": (0, 0.8)}, 40, 10, "v^2 + 5*I"))))
    first.resolve({"beta": 0.49})
    again = first.resolve({"beta": 0.48}, {"I": 0.02})
    assert again.timing["build"] == 0
    assert again.objective == pytest.approx(ocp.solve(again.problem).objective, rel=1e-5)


def test_feedback_holds_a_cap_and_reports_a_plant_that_breaks_it():
    controller = ocp.RecedingHorizon(ocp.Problem(sir(), {"v": (0, 0.9)}, 20, 4, "v^2", path="I <= 0.1"))
    run = controller.run(6)
    assert 0.09 < run.outcome.peak["I"].value <= 0.1 + 1e-7
    assert len(run.outcome.controls["v"]) == 6
    assert controller.run(6, sir().with_parameters(beta=0.6), strict=False).status != "verified"


def by_hand(problem, values):
    model = problem.model.with_parameters(
        v={"t": np.arange(len(values)) * 10.0, "values": values, "interpolation": "hold"}
    )
    run = models.simulate(model, 10 * len(values))
    return run.final["R"] + 0.2 * np.sum(np.square(values)) if run.peak["I"].value <= 0.15 else np.inf


def test_enumeration_is_exact():
    import itertools

    problem = ocp.Problem(
        sir(), {"v": {"levels": {"open": 0, "careful": 0.3, "shut": 0.7}}}, 30, 3, "0.02*v^2", "R", path="I <= 0.15"
    )
    best = min(itertools.product([0, 0.3, 0.7], repeat=3), key=lambda values: by_hand(problem, values))
    found = ocp.solve(problem)
    assert (tuple(found.controls["v"]), found.method["proven"]) == (best, True)
    assert set(found.results()["levels"]["v"]) <= {"open", "careful", "shut"}


def test_many_windows_are_relaxed_rounded_and_repaired(published):
    case = published["fishing"]
    fields = case["problem"] | {"controls": {"w": {"levels": [0, 1]}}, "windows": 60}
    found = ocp.solve(ocp.Problem(models.Model(case["equations"], initial=case["initial"]), **fields))
    assert set(found.controls["w"]) == {0, 1}
    assert found.method["relaxed_objective"] < found.objective < 1.352
    assert not found.method["proven"]


def test_rounding_is_repaired_to_keep_a_cap():
    found = ocp.solve(
        ocp.Problem(sir(), {"v": {"levels": [0, 0.3, 0.7]}}, 120, 40, "v", path="I <= 0.06", integral="v^2 <= 30")
    )
    assert found.method["name"] == "relax-round-repair"
    assert found.peak["I"].value <= 0.06 * (1 + 1e-6)
    assert found.method["relaxed_objective"] < found.objective < 18.31  # Rounding up alone costs over 19.


def test_levels_beside_a_continuous_control():
    model = models.Model({"x": "a + b"}, initial={"x": 0})
    found = ocp.solve(ocp.Problem(model, {"a": {"levels": [0, 1]}, "b": (-1, 1)}, 4, 4, "b^2", final="x == 2.2"))
    assert (found.objective, found.controls["a"].sum()) == (pytest.approx(0.01), 2)


@settings(max_examples=10)
@example(0, 10, 3)
@given(st.floats(-1, 1), st.floats(0.1, 10), st.floats(0.5, 3))
def test_scalar_linear_quadratic_problems_match_riccati(a, q, horizon):
    model, root = models.Model({"x": "a*x + u"}, parameters={"a": a}, initial={"x": 1}), math.sqrt(a * a + q)
    found = ocp.solve(
        ocp.Problem(model, {"u": (-np.inf, np.inf)}, horizon, running_cost="q*x^2 + u^2", parameters={"q": q})
    )
    assert found.objective == pytest.approx(q / (root / math.tanh(root * horizon) - a), rel=1e-5)
