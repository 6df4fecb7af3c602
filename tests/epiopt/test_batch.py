import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

import epiopt
from epiopt import models, ocp
from epiopt.batch import benching, grid, profiles, suites

GRID = {"parameters.mu_S": "0:1:11", "parameters.C_P": [20, 25, -1]}


def test_a_sweep_gives_each_point_its_own_answer_or_reason(cli):
    code, out, _ = cli(
        "sweep", "sne", "--vary", "parameters.mu_S=0:1:11", "--vary", "parameters.C_P=20,25,-1", "--out", "o"
    )
    table = pd.read_csv("o/sweep.csv")
    assert (code, out.splitlines()[0]) == (1, "33 points: 22 verified, 11 invalid")
    assert table["equilibria.0.y"][10] == pytest.approx(0.5389111847)
    assert "parameters.C_P" in table["message"][2]
    assert Path("o/sweep.png").exists()
    assert cli("sweep", "sne", "--vary", "parameters.mu_S=0:1:3", "--out", "o")[0] == 2


@pytest.mark.parametrize(
    "vary", ["parameters.mu_s=0:1:99", "problem.x=1,2", "parameters.mu_S=0:1", "parameters.mu_S=0:1:1e9"]
)
def test_a_slip_is_one_error_and_writes_nothing(cli, vary):
    assert cli("sweep", "sne", "--vary", vary)[0] == 2
    assert not list(Path().iterdir())


def test_ranges_and_lists():
    axes = grid.read_axes(
        {"a": "0.01:0.96:96", "b": "1:100:3:log", "c": "ipopt,uno", "d": "[0,1],[0,2]", "e": "min(x,1),y"}
    )
    assert axes["a"][54] == 0.55
    assert list(axes.values())[1:] == [[1, 10, 100], ["ipopt", "uno"], [[0, 1], [0, 2]], ["min(x,1)", "y"]]


def test_the_numbers_do_not_depend_on_the_workers():
    from distributed import LocalCluster

    alone = epiopt.sweep("sne", GRID).to_frame()
    pd.testing.assert_frame_equal(alone, epiopt.sweep("sne", GRID, jobs=2).to_frame(), check_exact=True)
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        pd.testing.assert_frame_equal(
            alone, epiopt.sweep("sne", GRID, scheduler=cluster.scheduler_address).to_frame(), check_exact=True
        )


def test_multistart_through_an_executor():
    problem = ocp.Problem(models.sir(), {"beta": (0.1, 0.5)}, 40, 4, "I + (0.5 - beta)^2")
    with epiopt.executor(2) as pool:
        shared = ocp.solve(problem, ocp.Method(starts=6), executor=pool)
    assert (shared.objective, shared.method["starts"]) == (ocp.solve(problem, ocp.Method(starts=6)).objective, 6)


def started(folder, *more):
    """A sweep in its own process, once it has finished some points."""
    words = ["sweep", "sne", "--vary", "parameters.mu_S=0:1:1200", *more]
    process = subprocess.Popen([sys.executable, "-m", "epiopt", *words], cwd=folder, start_new_session=True)
    while not any(path.read_text().count("\n") > 1 for path in folder.glob("results/*/sweep.jsonl")):
        assert process.poll() is None
        time.sleep(0.02)
    return process, words


def test_ctrl_c_keeps_the_finished_points_and_a_second_run_resumes(cli, tmp_path):
    process, words = started(tmp_path, "--jobs", "2")
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(30) == 130
    kept = len(pd.read_csv("results/sne-sweep/sweep.csv"))
    assert 0 < kept < 1200
    with open("results/sne-sweep/sweep.jsonl", "a") as file:
        file.write('{"point": 1199, "sta')
    code, out, _ = cli(*words)
    assert (code, out.splitlines()[0]) == (0, f"1200 points: 1200 verified ({kept} from an earlier run)")


def test_a_killed_worker_costs_nothing(tmp_path):
    process, _ = started(tmp_path, "--jobs", "2")
    next(child for child in psutil.Process(process.pid).children() if "spawn_main" in " ".join(child.cmdline())).kill()
    assert process.wait(120) == 0
    assert pd.read_csv(tmp_path / "results/sne-sweep/sweep.csv")["parameters.mu_S"].nunique() == 1200


def test_bench(cli):
    code, out, _ = cli("bench", "static-signal", "--solver", "fatrop,newton", "--repeats", "1", "--out", "o")
    table = pd.read_csv("o/bench.csv")
    assert (code, table["status"].tolist()) == (0, ["verified", "unfit"])
    assert table["objective"][0] == pytest.approx(0.4745274191)
    assert table["megabytes"][0] > 10
    assert Path("o/profile.png").exists()
    assert "0.4745274" in out


def test_a_hang_or_a_crash_costs_one_cell(monkeypatch):
    assert [row["status"] for row in epiopt.bench(["sne"], solvers=["ipopt"], time_limit=0.01).rows] == ["timeout"]
    monkeypatch.setattr(benching.pickle, "dumps", lambda scenario: b"")
    assert [row["status"] for row in epiopt.bench(["sne"], solvers=["ipopt"]).rows] == ["crashed"]


def test_a_worse_optimum_shows_as_one_and_is_not_solved():
    runs = [
        ("a", "verified", 1.0, 2.0),
        ("b", "verified", 1.1, 1.0),
        ("c", "unverified", 0.5, 1.0),
        ("d", "verified", 1.0, 6.0),
    ]
    rows = [
        dict(
            zip(("solver", "status", "objective", "seconds"), run, strict=True),
            scenario="s",
            method="m",
            reference=None,
        )
        for run in runs
    ]
    benching._rank(rows, {})
    assert rows[1]["status"] == "worse optimum"
    assert profiles.profiles(rows) == {"a": [1], "b": [float("inf")], "c": [float("inf")], "d": [3]}
    assert profiles.profile_table(profiles.profiles(rows))[1][3] == ["d", "1 of 1", 0, 0, 1, 1]


@pytest.mark.parametrize(
    ("sign", "reference", "statuses"),
    [
        (-1, None, ["worse optimum", "verified"]),
        (1, 0.5, ["worse optimum", "worse optimum"]),
        (1, 2.0, ["differs", "verified"]),
        (-1, 1.0, ["verified", "differs"]),
    ],
)
def test_objectives_are_judged_by_their_sense_and_the_reference(sign, reference, statuses):
    rows = [{"scenario": "s", "status": "verified", "objective": value, "reference": reference} for value in (1.0, 2.0)]
    benching._rank(rows, {"s": sign})
    assert [row["status"] for row in rows] == statuses


def test_a_suite_brings_references_that_hold_for_its_own_problems_only(cli, monkeypatch):
    cases = {case.name: case for case in suites.cases_of((), "control")}
    assert len(cases) == 20
    monkeypatch.setitem(suites._SUITES, "control", lambda: [cases["harvest"]._replace(reference=1.7)])
    code, out, _ = cli("bench", "--suite", "control", "--solver", "ipopt", "--repeats", "1", "--out", "o")
    assert (code, "worse optimum" in out) == (1, True)
    assert pd.read_csv("o/bench.csv")["objective"][0] == pytest.approx(cases["harvest"].reference, rel=1e-5)
    (row,) = epiopt.bench(overrides={"problem.horizon": 9}, suite="control", solvers=["ipopt"], repeats=1).rows
    assert (row["status"], row["reference"]) == ("verified", None)
    with pytest.raises(epiopt.InputError, match="control"):
        epiopt.bench(suite="controls")


def test_a_problem_that_one_method_refuses_costs_one_cell_and_one_that_all_refuse_is_bad_input():
    trip = next(case.source for case in suites.cases_of((), "control") if case.name == "quickest-trip")
    settings = {"solvers": ["ipopt"], "methods": ["reduced-space", "collocation"], "repeats": 1}
    assert [row["status"] for row in epiopt.bench(trip, **settings).rows] == ["unfit", "verified"]
    with pytest.raises(epiopt.InputError, match="nothing"):
        epiopt.bench(trip, {"problem.minimize": "nothing"}, **settings)
