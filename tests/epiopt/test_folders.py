"""Nothing of the user's is lost, and no row outlives its inputs."""

import json
import math
import shutil
import threading
from pathlib import Path

import matplotlib
import pytest

import epiopt
from epiopt.output import files

FIT = """
task = "fit"
model.equations.x = "-k*x"
initial.x = 10
parameters.k = 0.4
data = {{ file = "{}", time = "t", observe.x = "x" }}
problem.estimate.k = 0.4
"""
ROOT = {"task": "complementarity", "problem": {"variables": {"x": [0, 5]}, "conditions": {"x": "x - 2"}}}
DECAY = {"task": "simulate", "model": {"equations": {"x": "-x/4"}}, "initial": {"x": 10}, "problem": {"horizon": 5}}
ONWARD = 'task = "simulate"\nmodel = { fit = "fit.toml", start = "beginning" }\nproblem.horizon = 1'


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(files, "figures_of", lambda record: ())


def counts(name, rate):
    Path(name).write_text("t,x\n" + "".join(f"{t},{10 * math.exp(-rate * t) + (-1) ** t / 1e4}\n" for t in range(1, 7)))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_data_called_like_a_table_stay(no_figures):
    counts("fit.csv", 0.3)
    Path("fit.toml").write_text(FIT.format("fit.csv"))
    before = Path("fit.csv").read_bytes()
    for _ in range(2):
        record = epiopt.run("fit.toml", out=".", overwrite=True)
    assert Path("fit.csv").read_bytes() == before
    assert sorted(path.name for path in Path().glob("fit*.csv")) == ["fit-2.csv", "fit.csv"]
    assert [Path(name).name for name in epiopt.load(".").inputs] == ["fit.csv"] and record.inputs


def test_an_earlier_table_that_is_read_becomes_the_users(no_figures):
    epiopt.run(DECAY, out="out")
    before = Path("out/trajectory.csv").read_bytes()
    Path("fit.toml").write_text(FIT.format("out/trajectory.csv"))
    epiopt.save(epiopt.run("fit.toml"), "out", overwrite=True)
    with pytest.raises(epiopt.InputError, match=r"result\.json is an input"):
        epiopt.run(DECAY | {"model": {"fit": "out"}}, out="out", overwrite=True)
    assert epiopt.load("out").task == "fit"
    epiopt.run(ROOT, out="out", overwrite=True)
    assert Path("out/trajectory.csv").read_bytes() == before and not Path("out/fit.csv").exists()


def test_edited_files_stay(no_figures):
    epiopt.run(DECAY, out="out")
    for name in ("trajectory.csv", "report.html"):
        Path("out", name).write_text("my notes")
    epiopt.run(DECAY, out="out", overwrite=True)
    assert contents("out")["trajectory.csv"] == contents("out")["edited-report.html"] == b"my notes"
    assert {"trajectory-2.csv", "report.html"} <= contents("out").keys()


@pytest.mark.parametrize("name", ["result.json", "report.html", "sweep.csv", "bench.csv"])
def test_a_strangers_file_under_a_fixed_name_is_refused(cli, name):
    Path(name).write_text("{}")
    words = {"sweep.csv": ["sweep", "--vary", "parameters.mu_S=0.2"], "bench.csv": ["bench"]}.get(name, ["run"])
    code, _, error = cli(*words, "sne", "--out", ".", "--overwrite")
    assert code == 2 and name in error and contents(".") == {name: b"{}"}


def test_a_folder_without_a_manifest_is_known_by_its_files():
    Path("out").mkdir()
    Path("out/trajectory.csv").write_text("mine")
    epiopt.run(DECAY, out="out")
    Path("out/.epiopt.json").unlink()
    shutil.copy("out/states.png", "out/for-the-talk.png")
    epiopt.run(ROOT, out="out", overwrite=True)
    assert {"trajectory.csv", "for-the-talk.png"} <= contents("out").keys()
    assert not {"trajectory-2.csv", "states.png"} & contents("out").keys()


def test_init_keeps_data_of_the_same_name(cli):
    Path("fit-outbreak.csv").write_text("mine")
    assert cli("init", "fit-outbreak")[0] == 2
    assert cli("init", "fit-outbreak", "--overwrite")[0] == 0
    assert Path("fit-outbreak.csv").read_text() == "mine"


def test_a_sweep_resumes_only_while_every_file_is_unchanged():
    Path("a").mkdir()
    counts("a/counts.csv", 0.3)
    Path("a/fit.toml").write_text(FIT.format("counts.csv"))
    Path("a/onward.toml").write_text(ONWARD)
    vary = {"problem.horizon": [1, 2]}
    assert "inputs" not in epiopt.sweep("a/onward.toml", vary, out="out").to_frame()
    Path("a").rename("b")
    assert epiopt.sweep("b/onward.toml", vary, out="out").resumed == 2
    assert ["inputs" in json.loads(line) for line in Path("out/sweep.jsonl").read_text().splitlines()] == [0, 1, 0]
    counts("b/counts.csv", 0.5)
    with pytest.raises(epiopt.InputError, match=r"counts\.csv has changed"):
        epiopt.sweep("b/onward.toml", vary, out="out")
    table = epiopt.sweep("b/onward.toml", vary, out="out", overwrite=True).to_frame()
    assert table["final.x"].tolist() == pytest.approx([10 * math.exp(-0.5), 10 * math.exp(-1)], rel=1e-3)


def test_plots_from_threads_leave_the_settings_alone():
    record, before = epiopt.run(DECAY), dict(matplotlib.rcParams.copy())
    threads = [threading.Thread(target=epiopt.plot, args=(record, f"{k}.png")) for k in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert dict(matplotlib.rcParams.copy()) == before
    assert len({Path(f"{k}.png").read_bytes() for k in range(3)}) == 1
