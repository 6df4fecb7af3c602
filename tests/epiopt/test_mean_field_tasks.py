import pytest

import epiopt
from epiopt.studies import mean_field as study


def test_the_fifty_printed_numbers():
    rows = list(study.printed_numbers(study.equilibria()))
    assert len(rows) == 50
    assert [row for row in rows if abs(float(row[2]) - row[3]) > row[4]] == []


def test_a_result_runs_again(cli):
    code, first, _ = cli("run", "six-groups", "--set", "parameters.V=inf", "--json", "--out", "one")
    assert code == 0
    assert first["results"]["social_cost"] == pytest.approx(4.546892, abs=2e-6)
    assert epiopt.run("one/result.json").results == first["results"]


def test_a_solver_is_never_ignored(cli):
    code, _, error = cli("run", "six-groups", "--set", "method.name=sweeps", "--solver", "ipopt")
    assert code == 2
    assert "sweeps has no solver" in error


def test_own_groups_from_files_are_matched_by_label(tmp_path):
    (tmp_path / "contacts.csv").write_text(",old,young\nold,2,1\nyoung,3,8\n")
    (tmp_path / "people.csv").write_text("young,100\nold,300\n")
    model = {"rates": {"S -> I": "0.05*a*Z", "I -> R": "0.1"}, "mixing": {"Z": "I"}}
    problem = {"horizon": 80, "controls": {"a": [0, 1]}, "running_cost": {"S": "(1 - a)^2", "I": "harm"}}
    base = {"task": "mean-field", "initial": {"S": 0.99, "I": 0.01, "R": 0}, "problem": problem}
    files = {"contacts": str(tmp_path / "contacts.csv"), "population": str(tmp_path / "people.csv")}
    read = epiopt.run(base | {"model": model | files, "parameters": {"harm": [1, 3]}})
    typed = {"harm": [1, 3], "m": [0.25, 0.75], "w": [[32, 4], [4, 8 / 3]]}
    given = epiopt.run(base | {"model": model | {"groups": ["young", "old"]}, "parameters": typed})
    assert read.results["groups"] == ["young", "old"]
    assert read.results["value"]["S"] == pytest.approx(given.results["value"]["S"])
    assert epiopt.run(read.scenario).results == read.results


def test_italy(data):
    files = {
        "contacts": str(data / "Italy_country_level_M_overall_contact_matrix_18.csv"),
        "population": str(data / "Italy_country_level_age_distribution_18.csv"),
    }
    scenario = {"model": {"name": "multigroup-sir"} | files, "parameters": {"beta": 0.0256, "lamI": 0.6}}
    found = epiopt.run(scenario | {"task": "mean-field", "problem": {"horizon": 100}})
    assert found.results["social_cost"] == pytest.approx(2.15487151, abs=1e-5)


def test_a_grouped_model_serves_optimal_control():
    model = {"name": "multigroup-sir", "groups": ["a", "b"]}
    problem = {"horizon": 40, "windows": 2, "controls": {"lamI": [0, 1]}, "running_cost": "prevalence + (1 - lamI)^2"}
    scenario = {"model": model, "parameters": {"beta": [0.3, 0.5]}, "problem": problem, "method": {"search": "local"}}
    found = epiopt.run(scenario | {"task": "control"}).results
    assert found["controls"]["lamI"][0] < 1
    assert found["peak"]["I[b]"]["value"] > found["peak"]["I[a]"]["value"]
