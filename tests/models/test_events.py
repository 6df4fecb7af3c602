import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiopt
from epiopt import InputError, SolveError, models
from epiopt.equilibria import continuation, meanfield, signaling
from epiopt.models.expressions import Expression
from epiopt.ocp import estimation


def run(equations, initial, horizon, events=(), **parameters):
    return models.simulate(models.Model(equations, initial=initial, events=events, parameters=parameters), horizon)


@given(st.lists(st.floats(0, 9.9), min_size=1, max_size=5, unique_by=lambda time: round(time, 2)))
@settings(max_examples=15)
def test_doses_at_given_times_decay_as_they_should(times):
    found = run({"x": "-0.3*x"}, {"x": 0}, 10, [{"at": times, "set": {"x": "x + 1"}}])
    assert found.final["x"] == pytest.approx(sum(math.exp(-0.3 * (10 - time)) for time in times), rel=1e-8)
    assert [event["time"] for event in found.events] == pytest.approx(sorted(times), abs=1e-9)


def test_right_sides_see_the_state_before_and_events_keep_their_order():
    swap, double = {"at": 1, "set": {"x": "y", "y": "x"}}, {"at": "day", "set": {"x": "2*x"}}
    assert run({"x": 0, "y": 0}, {"x": 1, "y": 5}, 2, [swap, double], day=1).final == pytest.approx({"x": 10, "y": 1})


@pytest.mark.parametrize("unit", [1e-12, 1, 6e7])
def test_a_condition_fires_each_time_that_it_turns_true_in_any_unit(unit):
    found = run({"x": "x"}, {"x": unit}, 3, [models.Event(when="x > 2*unit", set={"x": "unit"})], unit=unit)
    assert [event["time"] for event in found.events] == pytest.approx(math.log(2) * np.arange(1, 5), abs=1e-8)


def test_a_threshold_that_is_barely_touched_is_found():
    found = run({"x": "1 - t", "n": 0}, {"x": 0, "n": 0}, 50, [{"when": "x > 0.4999999", "set": {"n": 1}}])
    assert found.events[0]["time"] == pytest.approx(1 - math.sqrt(2e-7), abs=1e-5)


def test_a_condition_that_holds_at_the_start_fires_unless_told_not_to():
    for at_start, expected in ((True, 1), (False, 0)):
        event = {"when": "x > 0", "set": {"n": "n + 1"}, "at_start": at_start}
        assert run({"x": 1, "n": 0}, {"x": 1, "n": 0}, 1, [event]).final["n"] == pytest.approx(expected)


def test_a_rule_slides_along_its_threshold_and_leaves_it():
    found = run({"x": "t - 3*(x > 0) + 1", "on": "(x > 0)"}, {"x": -0.5, "on": 0}, 3)
    reached = math.sqrt(2) - 1
    assert found.sample("x", 1.5) == pytest.approx(0, abs=1e-9)
    assert found.final["x"] == pytest.approx(0.5, abs=1e-8)
    assert found.final["on"] == pytest.approx((4.5 - (reached + 1) ** 2 / 2) / 3 + 1, abs=1e-8)


def test_a_branch_that_is_undefined_beyond_its_switch_does_no_harm():
    found = run({"x": -1, "y": "if_else(x > 0, x^1.5, 0)"}, {"x": 1, "y": 0}, 2)
    assert found.final["y"] == pytest.approx(0.4, abs=1e-7)


@pytest.mark.parametrize(
    ("equations", "events"),
    [
        ({"x": "1 - 2*v", "v": 0}, [("up", "x > 2", {"v": 1}), ("down", "x < 2", {"v": 0})]),
        ({"x": "v", "v": -1}, [("down", "x < 0", {"v": "-0.5*v"})]),
    ],
)
def test_events_without_end_are_stopped_by_name(equations, events):
    with pytest.raises(SolveError, match=r"'down'.* without end"):
        run(equations, {"x": 1, "v": 0}, 10, [{"name": n, "when": when, "set": new} for n, when, new in events])


def test_each_group_fires_for_itself():
    member = models.Model(
        {"x": "r", "n": 0}, initial={"x": 0, "n": 0}, events=[{"when": "x > 1", "set": {"x": 0, "n": "n + 1"}}]
    )
    model = models.GroupedModel(member, ["slow", "fast"]).with_parameters(r=[0.7, 2])
    found = models.simulate(model, 2.2)
    assert (found.final["n[slow]"], found.final["n[fast]"]) == pytest.approx((1, 4))
    assert found.events[0]["groups"] == ["fast"]
    assert models.simulate(model.flatten(), 2.2).final == pytest.approx(found.final)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(not a > 1 and a > 2)", 0),
        ("(a < 1 or a < 1 and a > 1)", 1),
        ("(not (a < 1 or a > 1))", 0),
        ("and*or - not", 5),
    ],
)
def test_words_join_comparisons_and_stay_legal_names(text, value):
    formula, names = Expression.read("k", text), {"a": 0.5, "and": 2, "or": 3, "not": 1}
    assert formula.value(names) == Expression.read("k", str(formula.tree)).value(names) == value


def test_a_schedule_may_hold_formulas():
    ramp = {"t": [0, "start", "start + 2"], "values": [0, 0, "2*height"]}
    assert run({"x": "r"}, {"x": 0}, 5, r=ramp, start=1, height=3).final["x"] == pytest.approx(18)
    with pytest.raises(InputError, match="times must rise"):
        run({"x": "r"}, {"x": 0}, 5, r=ramp, start=-1, height=3)


def test_a_schedule_from_a_table_keeps_the_rows_before_its_origin(tmp_path):
    (tmp_path / "r.csv").write_text("day;r\n2021-01-01;1,5\n2021-01-11;2\n")
    schedule = {"file": "r.csv", "column": "r", "time": "day", "origin": "2021-01-05", "interpolation": "hold"}
    scenario = {"task": "simulate", "model": {"equations": {"x": "r"}}, "initial": {"x": 0}, "problem": {"horizon": 10}}
    located = schedule | {"file": str(tmp_path / "r.csv")}
    assert epiopt.run(scenario | {"parameters": {"r": located}}).results["final"]["x"] == pytest.approx(17)
    with pytest.raises(InputError, match=r"parameters\.r\.column"):
        epiopt.run(scenario | {"parameters": {"r": located | {"column": "R0"}}})


@pytest.mark.parametrize(
    ("rate", "warned"), [("(t == 3)", True), ("(mod(t, 7) == 0)", True), ("(floor(t) == 3)", False)]
)
def test_an_equality_with_time_is_pointed_out(rate, warned):
    assert any("event" in warning for warning in run({"x": rate}, {"x": 0}, 5).warnings) == warned


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"set": {"S": 0}}, "either at"),
        ({"at": 1, "when": "I > 0", "set": {"S": 0}}, "either at"),
        ({"at": 1}, "say what changes"),
        ({"at": 1, "set": {"beta": 0}}, "state with derivative 0"),
        ({"at": "I", "set": {"S": 0}}, "only constant parameters"),
        ({"when": "I + 1", "set": {"S": 0}}, "expected a comparison"),
        ({"when": "J > 1", "set": {"S": 0}}, "unknown name 'J'"),
    ],
)
def test_bad_events_are_refused(event, words):
    with pytest.raises(InputError, match=words):
        models.simulate(models.sir().with_events(event), 5)


def test_tasks_that_cannot_honour_events_refuse_them_by_name():
    event = {"name": "pulse", "at": 1, "set": {"S": "S/2"}}
    for task in (
        lambda: continuation.steady_states(models.sis().with_events(event)),
        lambda: meanfield.Game(models.multigroup_sir().with_events(event), 10),
        lambda: signaling.reporting_loop(models.sveair().with_events(event)),
    ):
        with pytest.raises(InputError, match="'pulse'"):
            task()


def test_a_fit_finds_the_day_and_size_of_a_pulse_and_hands_on_those_to_come():
    model = models.sir().with_events({"at": ["day", 30], "set": {"S": "(1 - share)*S", "R": "R + share*S"}})
    truth, times = models.simulate(model.with_parameters(day=7.3, share=0.2), 40), np.arange(1.0, 25)
    unknown = {"day": (1, 20), "share": (0, 0.9)}
    fit = estimation.fit(estimation.Problem(model, unknown, {"y": "I"}, times, {"y": truth.sample("I", times)}))
    assert fit.estimates == pytest.approx({"day": 7.3, "share": 0.2}, rel=1e-4)
    later = models.simulate(fit.model(), 16)
    assert [event["time"] for event in later.events] == pytest.approx([6])
    assert later.final == pytest.approx(truth.final, rel=1e-4)
