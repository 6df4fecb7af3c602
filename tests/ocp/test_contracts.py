"""The back ends are believed as far as they can be, and heard only when asked."""

import logging
import sys
import threading
import time

import casadi as ca
import numpy as np
import pytest

import epiopt
from epiopt import InputError
from epiopt.ocp import Solver
from epiopt.ocp.nlp.program import Program
from epiopt.ocp.solvers import output
from epiopt.ocp.solvers.contract import Answer, Limit
from epiopt.ocp.solvers.interrupts import OutOfTime, in_a_child


def valley(size=2, **details):
    x = ca.SX.sym("x", size)
    return Program(x, ca.sumsqr(1 - x) + 100 * ca.sumsqr(x[1:] - x[:-1] ** 2), **{"lower": -3, "upper": 3} | details)


@pytest.mark.parametrize("name", ["ipopt", "cyipopt"])
def test_a_missing_linear_solver_is_named(name):
    try:
        found = valley().solve(Solver(name, {"tol": 1e-9, "linear_solver": "ma57"}), [0, 0])
    except InputError as error:
        assert error.key == "method.options.linear_solver"
    else:
        assert found.converged


def test_a_failure_before_the_first_iteration_is_no_limit():
    for size in range(2, 12):
        x = ca.SX.sym("x", size)
        found = Program(x, x[0], ca.vertcat(x - 1, x[0] * x[1] - 1)).solve(Solver(max_iterations=1), np.zeros(size))
        assert found.converged or (found.status, found.iterations) == ("failed", 0)


@pytest.mark.parametrize("name", ["ipopt", "cyipopt", "uno", "sqp", "fatrop", "scipy"])
def test_each_says_which_limit_it_reached(name):
    assert valley().solve(Solver(name, max_iterations=2), [-2, 2]).limit is Limit.ITERATIONS
    if name not in ("sqp", "fatrop"):  # These are stopped by a signal, which so short a solve may outrun.
        assert valley().solve(Solver(name, time_limit=1e-9), [-2, 2]).limit is Limit.TIME


def test_an_answer_is_judged_with_its_integers_whole():
    x = ca.SX.sym("x")
    program = Program(x, -x, 5 * x, row_lower=-np.inf, row_upper=38, integers=[0])
    assert not program.judge(program.request([0]), Answer("optimal", "", np.array([7.6]), 0), "any").converged


def test_uno_solves_a_long_program_and_keeps_quiet(capfd):
    x = ca.SX.sym("x", 1501)
    lower = np.append(1, np.full(1500, -np.inf))
    steps = x[1:] - x[:-1] + x[1:] * x[:-1] / 1500
    found = Program(x, 0, steps, lower=lower, upper=np.abs(lower)).solve(Solver("uno"), np.ones(1501))
    assert found.converged and found.x[-1] == pytest.approx(0.5)
    assert capfd.readouterr() == ("", "")


def test_a_failed_subproblem_is_quiet_and_blames_no_option(capfd):
    x = ca.SX.sym("x")
    program = Program(x, x, x**2 + 1, lower=-1, upper=1)
    assert program.solve(Solver("sqp", {"print_header": False}), [0]).status == "infeasible"
    assert capfd.readouterr() == ("", "")


def test_only_the_solvers_thread_is_hushed(capsys):
    before = sys.stdout
    with output.hushed():
        print("solver")
        thread = threading.Thread(target=print, args=("user",))
        thread.start()
        thread.join()
    assert capsys.readouterr().out == "user\n" and sys.stdout is before


def heard(caplog):
    """An event that is set by the next warning."""
    event = threading.Event()
    caplog.handler.addFilter(lambda record: record.levelno < logging.WARNING or event.set() or True)
    return event


def test_a_long_run_is_heard(monkeypatch, caplog):
    monkeypatch.setattr(output, "_BEAT", 0.01)
    monkeypatch.setattr(output, "_PATIENCE", 0.01)
    event = heard(caplog)
    with output._Watch().over("uno"):
        assert event.wait(60)


def test_a_scheduler_without_workers_is_named(caplog):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, processes=False, **local) as cluster:
        event = heard(caplog)
        with epiopt.executor(scheduler=cluster.scheduler_address):
            assert event.wait(60)
    assert "no workers" in caplog.text


def test_a_program_past_the_limit_is_refused_before_any_search(monkeypatch):
    monkeypatch.setattr("epiopt.ocp.control.continuous.Search", None)
    model = {"equations": {f"x{k}": f"u - x{k}" for k in range(40)}}
    problem = {"horizon": 9, "windows": 20_000, "controls": {"u": [0, 1]}, "running_cost": "x0^2"}
    with pytest.raises(InputError, match="the limit is 2000000"):
        epiopt.run(
            {"task": "control", "model": model, "initial": dict.fromkeys(model["equations"], 1), "problem": problem}
        )


def test_a_child_that_never_ends_is_killed():
    with pytest.raises(OutOfTime):
        in_a_child(lambda: time.sleep(1e6), 0.01)
