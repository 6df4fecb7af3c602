import base64
import re

import pytest

import epiopt
from epiopt.models.typesetting.lines import Line, mathml
from epiopt.output.terminal import answer

HOSTILE = "<script>alert(1)</script> $x$ {{ 7*7 }}"


def outbreak(**more):
    return {
        "task": "control",
        "title": HOSTILE,
        "model": {"rates": {"S -> I": "beta*(1 - v)*I", "I -> R": 0.2}, "labels": {"I": HOSTILE, "beta": HOSTILE}},
        "parameters": {"beta": 0.4},
        "initial": {"S": 0.99, "I": 0.01, "R": 0},
        "problem": {
            "horizon": 60,
            "windows": 3,
            "controls": {"v": [0, 0.8]},
            "running_cost": "v^2",
            "path": ["I <= 0.08"],
        },
    } | more


def test_a_report_opens_with_the_answer_states_the_problem_and_keeps_text_as_text(tmp_path):
    question = outbreak()
    question["problem"]["compare"] = {HOSTILE: {"v": 0.5}}
    record = epiopt.run(question, out=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[:3] == ["The model", "The problem", "Results"]
    assert page.index(f"costs {record.results['objective']:.5g}") < page.index("verified") < page.index("<math")
    assert "<th>shadow price</th>" in page and "Flow diagram" in page
    assert "<script" not in page and "http" not in page.replace("http-equiv", "")
    assert "<script" not in record._repr_html_() and "<th>shadow price</th>" in record._repr_html_()
    epiopt.save(epiopt.load(tmp_path / "out"), tmp_path / "again")
    assert (tmp_path / "again" / "report.html").read_text(encoding="utf-8") == page


def test_a_fit_to_dated_data_and_what_follows_it_are_drawn_against_dates(tmp_path):
    fit = epiopt.run("fit-outbreak", out=tmp_path / "fit")
    source = re.search(r"svg\+xml;base64,([^\"]+)", (tmp_path / "fit" / "report.html").read_text(encoding="utf-8"))
    assert ">01 Feb<" in base64.b64decode(source[1]).decode()
    later = epiopt.run({"task": "simulate", "model": {"fit": str(tmp_path / "fit")}, "problem": {"horizon": 10}})
    assert (fit.calendar["origin"], later.calendar["origin"]) == ("2023-12-31", "2024-02-18")
    assert "ends on 2024-02-28" in answer(later)


@pytest.mark.parametrize("task", epiopt.tasks.names())
def test_every_task_says_its_answer_even_from_a_file_of_the_first_format(task, root):
    sentence = answer(epiopt.load(root / "tests" / "released" / f"{task}.json"))
    assert re.fullmatch(r"[A-Z].*\d.*\.", sentence)


def described(record, kind):
    return {row[0]: row[1:] for row in record.statement["model"][kind]}


@pytest.mark.parametrize("name", ["sne", "mixing", "receiver", "signaling", "sir-outbreak"])
def test_a_task_without_a_problem_object_states_its_problem_in_formulas_that_can_be_set(name):
    lines = [Line(*line) for line in epiopt.run(name).statement["problem"]]
    assert lines and not any(f"<mtext>{part}<" in mathml([part]) for line in lines for part in line.parts)


def test_a_run_that_ends_without_any_result_still_states_its_model():
    question = {
        "task": "simulate",
        "model": {"equations": {"x": "x^2"}},
        "initial": {"x": 1},
        "problem": {"horizon": 3},
    }
    record = epiopt.run(question, strict=False)
    assert record.status == "unsolved" and described(record, "initial")["x"][0] == "1"


@pytest.mark.parametrize("method", ["multiple-shooting", "reduced-space"])
def test_a_broken_constraint_on_the_whole_run_is_given_no_time(method):
    changes = {"problem.path": [], "problem.constraints": ["integral(I) <= 0.1"], "problem.controls.v": [0, 0.1]}
    record = epiopt.run(outbreak(method={"name": method, "starts": 1}), changes, strict=False)
    (failed,) = (check for check in record.certificate["checks"] if check["name"] == "integral(I) <= 0.1")
    assert re.fullmatch(r"off by [\d.]+", failed["detail"])


def test_meanings_and_units_reach_the_report_even_of_a_name_that_only_the_problem_has():
    changes = {"model.labels.c": "price", "model.units.c": "EUR", "model.units.beta": "1/day", "parameters.c": 2}
    record = epiopt.run(outbreak(), changes | {"problem.running_cost": "c*v^2"})
    rows = described(record, "parameters")
    assert (rows["c"], rows["beta"]) == (["2", "EUR", "price"], ["0.4", "1/day", HOSTILE])
    assert rows["v"][0] == "see the problem"
    for key in ("model.labels.betta", "model.units.betta"):
        with pytest.raises(epiopt.InputError, match="beta") as caught:
            epiopt.run(outbreak(), {key: "x"})
        assert caught.value.key == key


def test_a_report_on_groups_has_their_contacts_and_no_value_for_what_each_chooses():
    model = {"groups": ["a", "b"], "population": [1, 3], "contacts": [[2, 3], [1, 4]], "mixing": {"Z": "I"}}
    model |= {"rates": {"S -> I": "0.08*(1 - v)*Z", "I -> R": 0.2}, "labels": {"Z": "met"}}
    problem = {"horizon": 20, "windows": 1, "controls": {"v": {"min": 0, "max": 1, "by_group": True}}}
    problem |= {"minimize": "integral(mean(c*v^2 + I))"}
    record = epiopt.run(outbreak(model=model, problem=problem, parameters={"v": 0.3, "c": [10, 0.1]}))
    assert record.statement["model"]["contacts"] == [["a", "0.25", "2", "3"], ["b", "0.75", "1", "4"]]
    assert described(record, "parameters")["v"][0] == "see the problem"
    assert answer(record).endswith("At the start v is highest in b, and on average too.")


def test_a_fit_shows_no_stale_start_for_the_compartment_that_takes_the_remainder():
    record = epiopt.run("fit-outbreak")
    assert [row[0] for row in described(record, "initial").values()] == ["the remainder", "see the problem", "0"]
    assert "84 (2024-03-24)" in repr(record)


def test_a_state_that_only_levels_off_is_not_said_to_peak():
    sentence = answer(epiopt.run({"task": "simulate", "model": {"name": "sis"}, "problem": {"horizon": 5000}}))
    assert "peaks" not in sentence


def test_an_override_that_removes_a_name_takes_its_label_and_unit_too():
    changes = {"parameters.beta": None, "model.rates.S -> I": "0.4*(1 - distancing)*I", "model.outputs": None}
    record = epiopt.run("sir-outbreak", changes)
    assert record.scenario["model"]["units"] == {"gamma": "1/day"} and "incidence" not in record.labels


def test_a_bifurcation_at_zero_is_not_shown_with_its_rounding():
    question = {"task": "bifurcation", "model": {"equations": {"x": "y", "y": "a + b*x + x^2 - x*y"}}}
    question |= {"parameters": {"a": 0, "b": 1}, "initial": {"x": -1, "y": 0}}
    record = epiopt.run(question | {"problem": {"vary": {"a": [-1, 1]}, "second": {"b": [-1.5, 1.5]}}})
    assert answer(record).endswith("fold at (0.25, 1) and Bogdanov-Takens at (0, 0).")


@pytest.mark.parametrize(("rule", "panel"), [("mean(I) <= 0.03", "I"), ("beds <= 0.03", "beds")])
def test_a_cap_on_the_whole_population_is_drawn_on_its_totals(rule, panel):
    model = {"groups": ["a", "b"], "mixing": {"Z": "I"}, "totals": {"beds": "mean(I)"}}
    model |= {"rates": {"S -> I": "beta*(1 - v)*Z", "I -> R": 0.2}}
    problem = {"horizon": 20, "windows": 1, "controls": {"v": {"min": 0, "max": 1, "by_group": True}}}
    problem |= {"minimize": "integral(mean(v^2))", "path": [rule], "compare": {"none": {"v": 0}}}
    axes = epiopt.plot(epiopt.run(outbreak(model=model, problem=problem)), figure="totals").axes[0]
    assert axes.get_ylabel() == panel and [0.03, 0.03] in [list(line.get_ydata()) for line in axes.lines]
