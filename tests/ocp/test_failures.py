import dataclasses
import pickle

import casadi as ca
import numpy as np
import pytest

from epiopt import InputError, SolveError, models, ocp
from epiopt.ocp.control.certificate import try_out
from epiopt.ocp.control.normal_form import normalise
from epiopt.ocp.control.plan import Policy
from epiopt.ocp.control.reductions import Reduction
from epiopt.ocp.nlp.program import Program
from epiopt.ocp.solvers.contract import Answer

SIR = models.Model(rates={"S -> I": "0.5*(1 - v)*I", "I -> R": "0.2"}, initial={"S": 0.99, "I": 0.01, "R": 0})


def lockdown(**fields):
    return ocp.Problem(
        **({"model": SIR, "controls": {"v": (0, 0.8)}, "horizon": 100, "windows": 5, "running_cost": "v^2"} | fields)
    )


def trial(problem, values):
    return try_out(Reduction(normalise(problem)), 1e-5, Policy.steps(np.linspace(0, 100, len(values) + 1), values))


def test_the_certificate_rejects_a_cap_broken_between_nodes():
    found = trial(lockdown(windows=1, path="I <= 0.05"), [0.0])
    assert found.trajectory.sample("I", [0, 100]).max() < 0.05
    assert not found.feasible


@pytest.mark.parametrize(
    "fields",
    [
        {"final": "I == 0.3"},
        {"integral": "v <= 10"},
        {"controls": {"v": (0, 0.4)}},
        {"controls": {"v": {"levels": [0, 0.4]}}},
        {"controls": {"v": {"min": 0, "max": 1, "rate": 0.001}}},
        {"windows": 1},
    ],
)
def test_the_certificate_rejects_a_policy_that_breaks_a_rule(fields):
    values = [0, 0.5, 0.5, 0, 0]
    assert trial(lockdown(), values).feasible
    assert not trial(lockdown(**fields), values).feasible


def test_the_certificate_rejects_the_cost_of_too_coarse_a_mesh():
    method = ocp.MultipleShooting(intervals=5, substeps=4, refine=False)
    with pytest.raises(SolveError) as caught:
        ocp.solve(lockdown(running_cost="I + v^2"), method)
    assert caught.value.status == "unverified"
    assert not caught.value.result.certificate["objective"].passed


def test_a_solver_is_not_believed():
    x = ca.SX.sym("x")
    program = Program(x, (x - 2) ** 2, x, row_lower=-np.inf, row_upper=1)
    claim = Answer("optimal", "done", np.array([1.0]), 1, np.array([2.0]))
    assert program.judge(program.request([0]), claim, "liar").converged
    for wrong in (
        {"x": np.array([0.5]), "row_multipliers": np.array([3.0])},
        {"x": np.array([2.0]), "row_multipliers": np.zeros(1)},
    ):
        assert not program.judge(program.request([0]), dataclasses.replace(claim, **wrong), "liar").converged


def test_a_solver_that_stops_early_raises_with_the_last_iterate():
    with pytest.raises(SolveError, match="limit") as caught:
        ocp.solve(lockdown(running_cost="I + v^2"), ocp.Method(solver=ocp.Solver(max_iterations=1)))
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.status, len(error.result.controls["v"])) == ("unsolved", 5)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"path": "I <= 0.005"}, r"I <= 0\.005.* t = 0"),
        ({"path": "I <= 0.02", "controls": {"v": (0, 0.3)}}, r"I <= 0\.02.* t = \d\d"),
        ({"final": "R >= 0.99", "windows": None}, r"R >= 0\.99.* t = 100"),
        ({"path": "I <= 0.02", "controls": {"v": {"levels": [0, 0.3]}}}, r"all were tried.*I <= 0\.02"),
    ],
)
def test_an_infeasible_problem_names_the_constraint_and_the_time(fields, words):
    with pytest.raises(SolveError, match=words) as caught:
        ocp.solve(lockdown(**fields))
    assert caught.value.status == "infeasible"


def test_a_square_root_at_zero_names_the_formula_the_variable_and_the_time():
    with pytest.raises(SolveError, match="running cost has no derivative with respect to R at t = 0"):
        ocp.solve(lockdown(running_cost="sqrt(R) + v^2"), ocp.MultipleShooting())


def test_an_unbounded_problem_is_no_answer():
    problem = ocp.Problem(models.Model({"x": "u"}, initial={"x": 0}), {"u": (0, np.inf)}, 1, 2, terminal_cost="-x")
    assert ocp.solve(problem, strict=False).status == "unsolved"


@pytest.mark.parametrize(
    ("fields", "key"),
    [
        ({"controls": {"w": (0, 1)}}, "problem.controls.w"),
        ({"controls": {"I": (0, 1)}}, "problem.controls.I"),
        ({"controls": {"v": (1, 0)}}, "problem.controls.v"),
        ({"windows": 10**9}, "problem.windows"),
        ({"horizon": -1}, "problem.horizon"),
        ({"running_cost": "J"}, "problem.running_cost"),
        ({"running_cost": 0}, "problem.running_cost"),
        ({"path": "I"}, "problem.path"),
        ({"integral": "1 <= 2"}, "problem.integral"),
        ({"parameters": {"unused": 1}}, "parameters.unused"),
    ],
)
def test_bad_problems_name_their_key(fields, key):
    with pytest.raises(InputError) as caught:
        ocp.solve(lockdown(**fields))
    assert caught.value.key == key
