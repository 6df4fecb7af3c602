import signal
import threading
import time
from math import inf

import casadi as ca
import numpy as np
import pytest

from epiopt import InputError, models, ocp
from epiopt.equilibria import complementarity, persuasion
from epiopt.ocp.nlp.blocks import Element, assemble
from epiopt.ocp.nlp.newton import newton
from epiopt.ocp.nlp.program import Program
from epiopt.ocp.solvers import catalogue, through_scipy
from epiopt.ocp.solvers.contract import Answer
from epiopt.ocp.solvers.interrupts import OutOfTime, alarm

each_solver = pytest.mark.parametrize("name", catalogue.BACKENDS)
GENERAL = [name for name in catalogue.BACKENDS if name != "scip"]
VAN_DER_POL = models.Model({"x1": "(1 - x2^2)*x1 - x2 + u", "x2": "x1"}, initial={"x1": 0, "x2": 1})


def small():
    """Its optimum (1, 2, 0, 0.5) has a row at an upper bound, one at a lower, an equality and a bound."""
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p")
    f = (x[0] - p) ** 2 + x[1] ** 2 + (x[2] + 1) ** 2 + x[3] ** 2
    rows = {"row_lower": [-inf, 2, 1], "row_upper": [1, inf, 1]}
    return Program(x, f, ca.vertcat(x[0] ** 3, x[1], 2 * x[3]), p, lower=[-9, -9, 0, -9], upper=9, **rows)


def slow():
    x = ca.SX.sym("x", 90)
    return Program(
        x,
        1e4 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.sumsqr(1 - x),
        ca.sum1(ca.sin(x)),
        row_lower=-inf,
        row_upper=70,
        lower=-5,
        upper=5,
    )


@each_solver
def test_one_answer_and_one_sign_for_the_multipliers(name):
    program = small()
    cold = program.solve(ocp.Solver(name), np.full(4, 0.5), [4])
    for outcome in (cold, program.solve(ocp.Solver(name), cold.x, [4], warm=cold)):
        assert outcome.converged
        assert outcome.x == pytest.approx([1, 2, 0, 0.5], abs=1e-6)
        assert outcome.row_multipliers == pytest.approx([2, -4, -0.5], abs=1e-5)
        assert outcome.bound_multipliers == pytest.approx([0, 0, -2, 0], abs=1e-5)
    assert cold.proven == (name == "scip")


@each_solver
def test_infeasible_means_the_same(name):
    assert small().solve(ocp.Solver(name), np.ones(4), [4], upper=[9, 1, 9, 9]).status == "infeasible"


@pytest.mark.parametrize("name", [name for name in GENERAL if name != "bonmin"])
def test_the_iteration_limit_means_the_same(name):
    assert slow().solve(ocp.Solver(name, max_iterations=2), np.linspace(-2, 2, 90)).status == "limit"


@each_solver
def test_the_time_limit_means_the_same(name):
    assert slow().solve(ocp.Solver(name, time_limit=1e-4), np.linspace(-2, 2, 90)).status == "limit"


@pytest.mark.parametrize("name", GENERAL)
def test_ctrl_c_means_the_same(name):
    program, solver = slow(), ocp.Solver(name, max_iterations=30)
    program.solve(solver, np.linspace(-2, 2, 90))
    timer = threading.Timer(0.02, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        for _ in range(2000):
            program.solve(solver, np.linspace(-2, 2, 90))


@pytest.mark.parametrize("name", GENERAL)
def test_nan_is_a_failure_and_is_named(name):
    x = ca.SX.sym("x", 2)
    program = Program(x, ca.sumsqr(x), ca.log(x[0]) + x[1], names=lambda: (["a", "b"], ["balance"]))
    outcome = program.solve(ocp.Solver(name, time_limit=2), [-1, 0])
    assert outcome.status == "undefined"
    assert "balance is nan at a = -1" in outcome.message


@each_solver
def test_an_unknown_option_is_refused(name):
    with pytest.raises(InputError, match=r"method\.options"):
        small().solve(ocp.Solver(name, {"no_such_option": 1}), np.ones(4), [4])


@pytest.mark.parametrize("kind", [ocp.MultipleShooting, ocp.Collocation])
@pytest.mark.parametrize("name", GENERAL)
def test_a_control_problem_through_each(name, kind):
    found = ocp.solve(
        ocp.Problem(VAN_DER_POL, {"u": (-0.3, 1)}, 5, 20, "x1^2 + x2^2 + u^2"), kind(solver=name, search="local")
    )
    assert (found.objective, found.method["solver"]) == (pytest.approx(2.881522, abs=1e-5), name)


@each_solver
def test_an_equilibrium_through_each(name):
    found = persuasion.sne(models.sis_persuasion(C_P=25, C_U=32, mu_S=0.3), complementarity.Method(solver=name))
    assert (found.solutions[0]["y"], found.method["solver"]) == (pytest.approx(0.5389111847), name)


@pytest.mark.parametrize("name", ["cyipopt", "fatrop"])
def test_the_main_job_through_others(name):
    problem = ocp.Problem(models.sis_persuasion(), {"mu_S": (0, 1)}, 23, 46, "y")
    assert ocp.solve(problem, ocp.Method(solver=name)).objective <= 4.7264


def test_scip_proves_the_static_signal():
    found = persuasion.static_signal(
        models.sis_persuasion(C_P=25, C_U=32), method=complementarity.Method(solver="scip")
    )
    assert (found.objective, found.method["proven"]) == (pytest.approx(0.4745274191, abs=1e-8), True)


def test_scip_takes_kinks():
    x = ca.SX.sym("x")
    outcome = Program(x, (x - 1) ** 2 - ca.fabs(x) - ca.fmax(x, 0), lower=-3, upper=3).solve(ocp.Solver("scip"), [-2])
    assert (outcome.x[0], outcome.proven) == (pytest.approx(2), True)


def test_bonmin_agrees_with_enumeration():
    problem = ocp.Problem(VAN_DER_POL, {"u": {"levels": [-0.3, 0, 1]}}, 5, 6, "x1^2 + x2^2 + u^2")
    found = ocp.solve(problem, ocp.Method(solver="bonmin"))
    assert (found.objective, found.method["solver"]) == (pytest.approx(ocp.solve(problem).objective), "bonmin")


def test_a_missing_or_unfit_solver_is_refused_with_the_remedy(monkeypatch):
    with pytest.raises(InputError, match=r"at most 100 variables.*use ipopt"):
        ocp.solve(ocp.Problem(VAN_DER_POL, {"u": (-1, 1)}, 5, 200, "x1^2"), ocp.Method(solver="scip"))
    monkeypatch.setattr(catalogue.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install 'epiopt\[scip\]'"):
        ocp.Method(solver="scip")


def test_assembled_derivatives_are_those_of_the_whole():
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p")
    element = Element(x, p, p * x[0] * ca.sin(x[1]), ca.vertcat(x[0] * x[2] ** 2, ca.exp(x[1] * x[2])))
    program = assemble(
        [(element, [[0, 1, 2], [3, 2, 1], [1, 1, 3]], [[0], [1], [0]], [[0, 1], [1, 2], [3, 2]])], 4, 2, 4
    )
    whole, rng = Program(program.x, program.f, program.g, program.p), np.random.default_rng(0)
    point = [rng.random(4), rng.random(2), 0.7, rng.random(4)]
    for name, function in program.derivatives.items():
        ours, theirs = (f.call(point[: f.n_in()])[-1].full() for f in (function, whole.derivatives[name]))
        assert ours == pytest.approx(theirs)


def test_newton_solves_many_systems_and_says_which_it_could_not():
    target = np.array([[4.0], [9.0], [-1.0]])
    root = newton(lambda x: x**2 - target, lambda x: 2 * x[..., None], np.ones((3, 1)))
    assert (root.x[:2, 0], root.converged.tolist()) == (pytest.approx([2, 3]), [True, True, False])


@pytest.mark.parametrize(("most", "status"), [(0.6, "unsolved"), (0.1, "infeasible")])
def test_a_solver_that_only_stalls_does_not_call_a_feasible_problem_infeasible(most, status, monkeypatch):
    def stalls(name, program, settings):
        return lambda request: Answer("stalled", "no step", request.start, 1)

    monkeypatch.setattr(through_scipy, "build", stalls)
    problem = ocp.Problem(models.Model({"x": "u"}, initial={"x": 0}), {"u": (0, most)}, 1, 4, "u^2", final=["x == 0.5"])
    assert ocp.solve(problem, ocp.Method(solver="scipy"), strict=False).status == status


def test_an_alarm_that_rings_at_once_leaves_no_timer_running():
    for seconds in np.geomspace(1e-6, 1e-4, 300):
        with pytest.raises(OutOfTime), alarm(seconds):
            time.sleep(1)
        left = signal.setitimer(signal.ITIMER_REAL, 0)
        assert left == (0, 0)
