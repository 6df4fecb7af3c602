import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiopt
from epiopt import models, ocp
from epiopt.models.errors import InputError
from epiopt.ocp.control.normal_form import normalise
from epiopt.ocp.control.plan import Policy
from epiopt.ocp.control.reduced.certificate import try_policy
from epiopt.ocp.control.reduced.first_order import GAIN, Linearisation, gap
from epiopt.ocp.control.reduced.shooting import Shooting

REDUCED = ocp.ReducedSpace()
SUPPLY = "mean(v*S) <= supply"
RATES = {"S -> I": "beta*Z/people", "I -> R": "gamma", "S -> V": "v"}


def country(count=3, people=1, day=1, member=None, events=()):
    place = np.linspace(0, 1, count)
    contacts = np.outer(2 - place, 2 - place) / count + np.eye(count) * (2 - place)
    model = models.GroupedModel(member or models.Model(rates=RATES), contacts=contacts, mixing={"Z": "I"})
    values = {"beta": 0.09 / day, "gamma": 0.2 / day, "people": people, "severe": 0.01 * 10**place, "v": 0}
    model = model.with_events(*events).adding_parameters(values, values)
    return model.with_initial(S=0.99 * people, I=0.01 * people, R=0, V=0)


def vaccination(count=3, people=1, day=1, supply=0.006, **changes):
    fields = {"horizon": 60 * day, "windows": 4, "minimize": "final(mean(severe*R))", "path": [SUPPLY]}
    fields["controls"] = {"v": ocp.Control(0, 0.05 / day, by_group=True)}
    return ocp.Problem(country(count, people, day), parameters={"supply": supply * people / day}, **fields | changes)


def doses(path, ranges=None):
    equations = {"S": "-beta*Z*S - v", "I": "beta*Z*S - gamma*I", "R": "gamma*I", "V": "v"}
    model = country(member=models.Model(equations, ranges=ranges))
    controls = {"v": {"min": 0, "max": 0.05, "by_group": True}}
    return ocp.Problem(model, controls=controls, horizon=60, windows=4, terminal_cost="mean(severe*R)", path=path)


@pytest.fixture(scope="module")
def best():
    return ocp.solve(vaccination(), REDUCED)


def test_the_reduced_and_the_full_space_agree(best):
    full = ocp.solve(vaccination(), ocp.Collocation(search="local"))
    assert (best.optimality, list(best.controls)) == ("local", ["v[1]", "v[2]", "v[3]"])
    assert best.objective == pytest.approx(full.objective, rel=2e-5)
    assert best.shadow_prices[f"path {SUPPLY}"] == pytest.approx(full.shadow_prices[f"path {SUPPLY}"], rel=5e-3)
    assert best.sensitivities["beta"] == pytest.approx(full.sensitivities["beta"], rel=1e-3)
    assert best.costates["I[1]"][0] == pytest.approx(full.costates["I[1]"][0], rel=1e-3)


def test_a_start_that_leaves_a_compartment_empty_does_not_make_it_tiny():
    from epiopt.ocp.control.reductions import Reduction
    from epiopt.ocp.control.simulation import constant_plans
    from epiopt.ocp.control.transcriptions.scaling import scales_of

    form = Reduction(normalise(vaccination(people=1e6))).usual
    sizes = dict(zip(form.model.states, scales_of(constant_plans(form)[-1]).states, strict=True))
    assert sizes["V[1]"] == pytest.approx(0.99e6)


def test_auto_picks_it_and_its_price_is_the_slope_of_the_optimum_in_any_units():
    low, middle, high = (ocp.solve(vaccination(10, supply=supply)) for supply in (0.0059, 0.006, 0.0061))
    other = ocp.solve(vaccination(10, people=1e6, day=1 / 365))
    assert middle.method["name"] == "reduced-space"
    assert middle.shadow_prices[f"path {SUPPLY}"] == pytest.approx((low.objective - high.objective) / 2e-4, rel=5e-3)
    assert (other.objective, other.optimality) == (pytest.approx(1e6 * middle.objective, rel=1e-5), "local")


def test_a_cap_holds_in_every_group_between_the_steps():
    found = ocp.solve(vaccination(10, minimize="integral(mean(v^2))", path=["I <= 0.05", "v*S <= supply"], supply=1))
    highest = max(found.sample(f"I[{k}]", np.linspace(0, 60, 3001)).max() for k in range(1, 11))
    assert highest == pytest.approx(0.05, rel=1e-5)
    assert highest <= 0.05 * (1 + 1e-6)
    by_group = [price for name, price in found.shadow_prices.items() if name.startswith("path I <= 0.05 [")]
    assert sum(by_group) == pytest.approx(found.shadow_prices["path I <= 0.05"])


def test_the_certificate_rejects_a_broken_cap_and_a_policy_that_is_no_optimum(best):
    peak = ocp.compare(best, {"none": {"v": 0}})._others["none"][2].peak()["I[1]"].value
    asked, nothing = normalise(vaccination(path=[SUPPLY, f"I <= {peak * (1 - 1e-5)}"])), np.zeros(3)
    check = try_policy(asked, Policy.constant(np.array([0, 60.0]), nothing), 1e-5).constraints[1]
    assert not check.passed
    assert " in 1 at t" in check.detail
    program = Shooting(normalise(vaccination()), 4, 1.0)
    run = program.rescaled(program.run(np.full(12, 0.006)))
    multipliers = Linearisation(program, run, run.cost).multipliers(run)
    assert sum(gap(program, run, run.cost, multipliers)) > max(10 * GAIN, 1 - best.objective / run.cost)


def with_campaign():
    model = country(events=[{"at": [0, 20], "set": {"S": "(1 - dose)*S", "V": "V + dose*S"}}])
    return ocp.Problem(
        model,
        controls={"v": ocp.Control(0, 0.02, rate=1e-4)},
        design={"dose": {"min": 0, "max": 0.5, "by_group": True}},
        horizon=60,
        windows=3,
        minimize="peak(mean(severe*I)) + 0.01*integral(v^2) + 0.1*at(mean(severe*I), 30)",
        constraints=["final(mean(V)) <= 0.25", "final(V) <= 0.4"],
    )


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_adjoint_is_the_derivative(seed):
    rng, program = np.random.default_rng(seed), Shooting(normalise(with_campaign()), 3, 2.0)
    run = program.tightened(rng.uniform(0, 0.02, len(program.low)))
    way, weights = rng.normal(size=len(run.x)), rng.random(len(run.rows))
    ahead, behind = (program.run(run.x + step * way) for step in (1e-7, -1e-7))
    difference = (ahead.cost - behind.cost + weights @ (ahead.rows - behind.rows)) / 2e-7
    assert program.slopes(run, 1.0, weights).unknowns @ way == pytest.approx(difference, rel=1e-5)


def test_designs_by_group_go_with_events_and_measures():
    reduced, full = (ocp.solve(with_campaign(), method) for method in (REDUCED, ocp.Method(search="local")))
    assert reduced.objective == pytest.approx(full.objective, rel=1e-4)
    assert list(reduced.design) == ["dose[1]", "dose[2]", "dose[3]"]


def test_rules_fill_the_supply_in_their_order(best):
    rules = {"even": "pro-rata", "list": {"priority": ["3", "2"]}, "formula": {"priority": "severe"}}
    others = ocp.compare(best, rules)._others
    assert others["list"][0] == others["formula"][0]
    assert all(cost > best.objective and feasible for cost, feasible, _ in others.values())
    even, ordered = others["even"][2], others["list"][2]
    assert even.sample("v[1] - v[3]", [1, 20, 50]).tolist() == [0, 0, 0]
    assert even.sample("mean(v*S)", np.array([0, 15, 30, 45]) + 1e-7) == pytest.approx(0.006, rel=1e-4)
    assert [ordered.sample(f"v[{k}]", 1) for k in (1, 2, 3)] == pytest.approx([0, 0, 3 * 0.006 / 0.99], abs=1e-7)


def test_a_rule_passes_on_what_a_group_cannot_take_and_ignores_a_cap_that_it_cannot_meet():
    problem = doses(["mean(v) <= 0.01", "S >= 0"])
    solution = ocp.solve(problem, REDUCED)
    _, feasible, path = ocp.compare(solution, {"old": {"priority": "severe"}})._others["old"]
    assert feasible
    assert path.final()["S[3]"] == pytest.approx(0, abs=1e-4)
    assert path.sample("mean(v)", [1, 16, 31]) == pytest.approx(0.01, rel=1e-4)
    capped = dataclasses.replace(solution, problem=doses(["mean(v) <= 0.01", "S >= 0", "I <= 0.011"]))
    assert ocp.compare(capped, {"old": {"priority": "severe"}})._others["old"][:2] == (
        pytest.approx(path.sample("mean(severe*R)", 60), rel=1e-3),
        False,
    )


def test_doses_for_people_who_do_not_exist_are_never_silent():
    loose = ocp.solve(doses(["mean(v) <= 0.015"]), REDUCED)
    assert any("S[" in warning and "S >= 0" in warning for warning in loose.warnings)
    ranged = ocp.solve(doses(["mean(v) <= 0.015"], {"S": (0, 1)}), REDUCED)
    assert min(ranged.final[f"S[{k}]"] for k in (1, 2, 3)) > -1e-6
    assert ranged.objective > loose.objective


def test_an_unfinished_descent_claims_no_optimum():
    model = models.sis_persuasion(population=[1, 2], contacts=[[0.7, 0.5], [0.25, 0.7]])
    problem = ocp.Problem(
        model, controls={"mu_S": ocp.Control(0, 1, by_group=True)}, horizon=23, windows=12, running_cost="mean(y)"
    )
    found = ocp.solve(problem, ocp.ReducedSpace(solver=ocp.Solver(max_iterations=3)))
    assert found.optimality == "feasible"
    assert "may still gain" in found.warnings[0]


def test_no_feasible_policy_and_a_stiff_model_are_told():
    assert ocp.solve(vaccination(final=["mean(R) <= 0.001"]), REDUCED, strict=False).status == "infeasible"
    model = models.Model({"x": "1e6*(u - x)"}, initial={"x": 1})
    problem = ocp.Problem(model, controls={"u": (0, 1)}, horizon=10, windows=2, running_cost="x^2")
    assert "stiff" in ocp.solve(problem, REDUCED, strict=False).message


def actuator(rate, **more):
    """The start u = 0 leaves the fast state y at rest."""
    model = models.Model({"x": "y - 0.2*x", "y": f"({rate})*(u - y)"}, initial={"x": 1, "y": 0})
    return ocp.Problem(
        model, **{"controls": {"u": (-10, 10)}, "running_cost": "x^2 + u^2"} | more, horizon=5, windows=5
    )


@pytest.mark.parametrize("rate", ["200", "1 + 200*(t > 2)", "1 + 300*(t > 1)*(t < 1.3)"])
def test_a_fast_mode_at_rest_does_not_spoil_the_slopes(rate):
    found = ocp.solve(actuator(rate), REDUCED)
    assert found.optimality == "local"
    assert found.objective == pytest.approx(
        ocp.solve(actuator(rate), ocp.Collocation(search="local")).objective, rel=1e-4
    )


def test_a_model_that_turns_stiff_later_is_told_so():
    found = ocp.solve(actuator("1 + 1e5*(t > 2)"), REDUCED, strict=False)
    assert found.status == "unsolved"
    assert "stiff" in found.message


def test_the_steps_shorten_when_a_policy_outruns_them():
    model = models.Model({"x": "1 - u*x"}, initial={"x": 0})
    problem = ocp.Problem(model, controls={"u": (0, 30)}, horizon=10, windows=2, running_cost="x")
    found = ocp.solve(problem, ocp.ReducedSpace(search="local"), guess={"u": 0.1})
    assert found.objective == pytest.approx(10 / 30 - 1 / 900, rel=1e-6)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: ocp.solve(vaccination(80), ocp.Collocation()), "takes up to 300 states"),
        (lambda: ocp.solve(vaccination(80, horizon=(10, 60))), "cannot honour a free horizon"),
        (lambda: ocp.solve(vaccination(minimize="final(R)"), REDUCED), "R differs by group"),
        (
            lambda: ocp.Problem(models.sir(), design={"beta": {"by_group": True}}, horizon=1, running_cost="I"),
            "has no groups",
        ),
    ],
)
def test_what_cannot_be_solved_is_refused(ask, words):
    with pytest.raises(InputError, match=words):
        ask()


@pytest.mark.parametrize(
    ("order", "words"), [(["4"], "group '4'"), (["1", ["2", "1"]], "named twice"), ("sever", "'severe'")]
)
def test_a_bad_order_is_refused(best, order, words):
    with pytest.raises(InputError, match=words):
        ocp.compare(best, {"rule": {"priority": order}})


def test_the_scenario_shows_a_heat_map_totals_and_pro_rata(tmp_path):
    from epiopt.output.terminal import summary

    record = epiopt.run("vaccination-by-age")
    costs = {name: other["objective"] for name, other in record.results["comparison"].items()}
    assert list(costs) == ["pro rata", "oldest first", "most contacts first"]
    assert record.results["objective"] < 0.95 * min(costs.values())
    assert 1e5 * record.results["totals"]["final"]["D"] == pytest.approx(record.results["objective"])
    assert "v[" not in summary(record)
    image = epiopt.plot(record, tmp_path / "map.png").axes[0].images[0].get_array()
    assert np.array(image)[-1] == pytest.approx(record.results["controls"]["v[75+]"])
