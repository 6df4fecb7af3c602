import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiopt
from epiopt.scenario import reading as scenario

SIR = 'task = "simulate"\ntitle = "Café β"\n[model]\nname = "sir"\n[problem]\nhorizon = 30\n'


def test_the_main_job(cli):
    code, out, _ = cli("run", "dynamic-signal")
    record = epiopt.load("results/dynamic-signal")
    assert (code, record.status) == (0, "verified")
    assert record.results["objective"] <= 4.7264
    assert record.results["comparison"]["truth-telling"]["objective"] == pytest.approx(5.59166805, abs=1e-7)
    assert "best constant" in out
    assert {"report.html", "policy.png", "trajectory.csv"} <= {
        path.name for path in Path("results/dynamic-signal").iterdir()
    }
    assert {"t", "y", "mu_S"} <= set(record.to_frame())
    assert len(epiopt.plot(record, "again.png").axes) == 4
    assert epiopt.run("results/dynamic-signal/result.json").results == record.results


def test_init_list_and_set(cli):
    assert "dynamic-signal" in cli("list")[1]
    assert cli("init", "sir-outbreak", "mine.toml")[0] == 0
    assert cli("init", "sir-outbreak", "mine.toml")[0] == 2
    _, out, _ = cli(
        "run", "mine.toml", "--json", "--set", "parameters.beta=0", "--set", "parameters.distancing.values.1=.3"
    )
    assert out["results"]["final"]["S"] == 0.999
    assert out["scenario"]["parameters"]["distancing"]["values"] == [0, 0.3, 0]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["--set", "parameters.gama=1"], "parameters.gama: unknown parameter 'gama'. Did you mean 'gamma'"),
        (["--set", "problem.horizn=1"], "Did you mean 'horizon'"),
        (["--set", "task=simulat"], "Did you mean 'simulate'"),
        (["--set", "format=2"], "format"),
        (["--set", "initial.I=-1"], "initial.I"),
        (["--set", "nonsense"], "KEY=VALUE"),
        (["--bogus"], "--bogus"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, words, expected):
    Path("a.toml").write_text(SIR, encoding="utf-8")
    code, out, err = cli("run", "a.toml", "--json", *words)
    assert (code, out["status"]) == (2, "invalid")
    assert expected in out["message"]
    assert expected in err
    assert [path.name for path in Path().iterdir()] == ["a.toml"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_as_people_save_them(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes(SIR.replace("\n", "\r\n").encode(encoding))
    assert epiopt.run(tmp_path / "a.toml").title == "Café β"


def test_earlier_results_are_kept_unless_the_user_says_so(cli):
    cli("run", "sir-outbreak", "--out", "o")
    before = Path("o/result.json").read_text()
    assert cli("run", "sir-outbreak", "--out", "o")[0] == 2
    assert Path("o/result.json").read_text() == before
    Path("a.toml").write_text(SIR, encoding="utf-8")
    assert cli("run", "a.toml", "--out", "o", "--overwrite")[0] == 0
    assert sorted(path.name for path in Path("o").iterdir()) == [
        ".epiopt.json",
        "report.html",
        "result.json",
        "states.png",
        "trajectory.csv",
    ]


def test_users_text_stays_text(tmp_path):
    nasty = r"=1+<script>$\frac{_$"
    epiopt.run("sir-outbreak", {"title": nasty, "model.labels.I": nasty}, out=tmp_path)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in report
    assert "&lt;script&gt;" in report
    assert "http:" not in report.replace("http-equiv", "")
    from epiopt.output.writing import csv_of

    assert list(csv.reader(csv_of({nasty: ["@a", -1.5]}).splitlines())) == [[f"'{nasty}"], ["'@a"], ["-1.5"]]


def test_infinities_are_strict_json_and_come_back(cli):
    content = {
        "task": "control",
        "model": {"equations": {"x": "u"}},
        "initial": {"x": 1},
        "problem": {"horizon": 1, "running_cost": "x^2 + u^2", "controls": {"u": ["-inf", float("inf")]}},
    }
    epiopt.run(content, out="o")
    code, out, _ = cli("run", "o", "--json", "--set", "method.options.print_level=5")
    assert (code, out["scenario"]["problem"]["controls"]["u"]) == (0, ["-inf", "inf"])
    assert out["results"]["objective"] == pytest.approx(0.76159416, rel=1e-5)


def test_failure_exits_1_with_json(cli):
    code, out, _ = cli("run", "dynamic-signal", "--json", "--set", 'problem.path=["y <= 0.001"]')
    assert (code, out["status"]) == (1, "infeasible")


def test_ctrl_c_stops_a_solver(tmp_path):
    settings = ["problem.windows=3000", "method.search=local", "method.options.print_level=5"]
    words = [sys.executable, "-m", "epiopt", "run", "dynamic-signal", "--json", *(f"--set={s}" for s in settings)]
    with subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("iter"))
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    assert (process.returncode, json.loads(out)["status"]) == (130, "interrupted")
    assert "Traceback" not in err
    assert not list(tmp_path.iterdir())


def test_help_imports_no_numerical_library():
    program = "import sys, epiopt.cli; epiopt.cli.main([]); assert not {'numpy', 'casadi', 'scipy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0


junk = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 3)
    | st.sampled_from([0.5, float("nan"), float("inf"), "", "x", "I", "I <= 1"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["t", "values", "min", "I", "x"]), inner, max_size=2)
    ),
    max_leaves=4,
)
KEYS = (
    "task title format model model.rates model.outputs model.ranges model.labels model.coordinates model.compartments"
)
KEYS += " model.equations parameters parameters.beta initial initial.I problem problem.horizon method.tolerance"


@given(st.dictionaries(st.sampled_from(KEYS.split()), junk, min_size=1, max_size=2))
def test_any_value_gives_a_result_or_a_clear_error(overrides):
    try:
        assert epiopt.run("sir-outbreak", overrides, strict=False).status in ("verified", "unverified", "unsolved")
    except epiopt.InputError as error:
        assert error.reason


@pytest.mark.parametrize("name", scenario.built_in())
def test_built_in_scenarios_are_well_formed_and_explained(name):
    assert scenario.Scenario.of(*scenario.read(name)).title
    assert scenario.built_in()[name].read_text(encoding="utf-8").startswith("# ")
