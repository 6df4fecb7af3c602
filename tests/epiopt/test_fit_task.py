import json

import numpy as np
import pytest

import epiopt
from epiopt import models
from epiopt.models.errors import InputError
from epiopt.studies import Claim, signal_sir


@pytest.fixture
def school(data):
    return {
        "task": "fit",
        "model": {"rates": {"S -> I": "beta*I/763", "I -> R": "gamma"}},
        "initial": {"S": 762, "I": 1, "R": 0},
        "data": {
            "file": str(data / "influenza_england_1978_school.csv"),
            "time": "date",
            "origin": "1978-01-21",
            "observe": {"in_bed": "I"},
        },
        "problem": {"estimate": {"beta": 1.5, "gamma": 0.5}},
    }


@pytest.mark.parametrize("solver", [None, "ipopt", "fatrop", "uno", "sqp", "scipy"])
def test_the_boarding_school_fit_through_each_solver(school, solver):
    record = epiopt.run(school, {"method.solver": solver})
    assert record.method["solver"] == solver
    assert record.results["estimates"] == pytest.approx({"beta": 1.669226, "gamma": 0.443450}, abs=5e-6)
    assert record.results["sum_of_squares"] == pytest.approx(4121.941, abs=0.01)


def test_solvers_agree_on_counts_with_an_unknown_start_and_dispersion():
    first, *others = (epiopt.run("fit-outbreak", {"method.solver": s}).results for s in (None, "ipopt", "uno"))
    for other in others:
        assert other["estimates"] == pytest.approx(first["estimates"], rel=1e-4)
    for name, truth in {"beta": 0.3, "reported": 0.4, "I": 40}.items():
        assert first["intervals"][name][0] < truth < first["intervals"][name][1]


def test_a_solver_is_never_swapped_or_ignored():
    with pytest.raises(InputError, match="needs the method single-shooting"):
        epiopt.run("fit-outbreak", {"method.name": "adam", "method.solver": "ipopt"})


def test_the_italian_and_german_files_fit_unedited(data):
    def run(file, section, problem, **initial):
        content = {"task": "fit", "model": {"name": "sir"}, "parameters": {"gamma": 0.2}, "initial": initial}
        return epiopt.run(content | {"data": {"file": str(data / file), **section}, "problem": problem}).results

    spline = {"form": "spline", "guess": 0.25}
    italy = run(
        "dpc-covid19-ita-andamento-nazionale.csv",
        {"time": "data", "since": "2020-03-01", "until": "2020-05-31", "observe": {"totale_positivi": "6e7*I"}},
        {"estimate": {"beta": spline}, "loss": "log", "holdout": 14},
        I=1577 / 6e7,
    )
    assert italy["points"] == 78 and (italy["objective"] / 78) ** 0.5 < 0.03
    assert italy["holdout"]["totale_positivi"]["mape"]["last value"] == pytest.approx(27.1, abs=0.05)
    germany = run(
        "COVID-SARI-Hospitalisierungsinzidenz.tsv",
        {"time": "date", "where": {"agegroup": "00+"}, "observe": {"sari_covid19_incidence": {"new": "2e4*beta*S*I"}}},
        {"estimate": {"beta": spline, "I": 1e-4}},
    )
    assert germany["points"] == 241 and germany["objective"] / 241 < 0.1


def test_a_fit_runs_again_from_its_result_and_draws_its_figures(cli, tmp_path):
    code, first, _ = cli("run", "learn-curves", "--out", "one", "--json")
    assert code == 0 and {"fit.png", "residuals.png", "curves.png"} <= {
        path.name for path in (tmp_path / "one").iterdir()
    }
    assert json.loads(epiopt.run("one/result.json").to_json())["results"] == first["results"]


def test_from_data_to_decision(root, tmp_path):
    fitted = epiopt.run(root / "examples" / "outbreak-fit.toml")
    (tmp_path / "result.json").write_text(fitted.to_json())
    control = root / "examples" / "outbreak-control.toml"
    course = fitted.tables["trajectory"]
    direct, saved = epiopt.run(control), epiopt.run(control, {"model.fit": str(tmp_path)})
    assert direct.results["objective"] == saved.results["objective"] > 0
    assert direct.scenario["parameters"]["beta"] == fitted.results["estimates"]["beta"]
    assert direct.tables["trajectory"]["I"][0] == pytest.approx(np.interp(35, course["t"], course["I"]), rel=1e-4)
    assert epiopt.run(direct.scenario).results["objective"] == pytest.approx(direct.results["objective"])


def test_learned_curves_replay_from_the_beginning():
    scenario = {"task": "simulate", "model": {"fit": "learn-curves", "start": "beginning"}, "problem": {"horizon": 70}}
    truth = models.signal_sir(beta="0.4 + 0.08*sin(2*pi*t/70)", gamma=0.12, tau="0.008 + 0.012*t/70")
    assert epiopt.run(scenario).results["final"]["R"] == pytest.approx(models.simulate(truth, 70).final["R"], rel=0.01)


def test_the_study_finds_the_direction_of_the_signal_and_the_misprints():
    claims = [
        found for part in (signal_sir.equations, signal_sir.courses) for found in part() if isinstance(found, Claim)
    ]
    wrong = {claim.where for claim in claims if claim.verdict != "reproduced"}
    assert len(claims) == 5 and wrong == {"Equation 2.12", "Equation 2.16", "Figure 3.2"}


def test_only_a_verified_fit_is_handed_on(tmp_path):
    (tmp_path / "result.json").write_text(
        epiopt.run("fit-outbreak", {"method.max_iterations": 1}, strict=False).to_json()
    )
    for source, message in ((str(tmp_path), "the fit is unsolved"), ("warning", "not 'fit'")):
        with pytest.raises(InputError, match=message):
            epiopt.run({"task": "simulate", "model": {"fit": source}, "problem": {"horizon": 1}})


@pytest.mark.parametrize(
    ("name", "cost"), [("warning", 0.888447), ("warning-levels", 0.890517), ("warning-levels-cap", 0.919475)]
)
def test_the_optimal_warnings(name, cost):
    assert epiopt.run(name).results["objective"] == pytest.approx(cost, abs=1e-5)


def test_the_capped_warning_holds_between_days():
    results = epiopt.run("warning-cap").results
    assert 0.904218 < results["objective"] < 0.9045 and results["peak"]["I"]["value"] <= 0.08 + 1e-7
