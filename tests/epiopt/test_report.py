import base64
import re

import pytest

import epiopt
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
