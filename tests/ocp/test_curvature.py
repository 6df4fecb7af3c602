import casadi as ca
import numpy as np
import pytest

from epiopt import models, ocp
from epiopt.equilibria import complementarity
from epiopt.ocp.nlp.curvature import solve_to_minimum, way_down
from epiopt.ocp.nlp.program import Program
from epiopt.ocp.solvers.catalogue import Solver

x, IPOPT = ca.SX.sym("x", 3), Solver.read("ipopt")


@pytest.mark.parametrize(
    ("objective", "rows", "least"),
    [
        (-(x[0] ** 2), None, -1),
        (x[0] * x[1] + x[2] ** 2, None, -1),
        (1e6 * x[0] ** 2 - x[1] ** 2 + x[2] ** 2, None, -1),
        (x[0] ** 3 + x[1] ** 2 + x[2] ** 2, None, -1),
        (-(x[0] ** 4) + x[1] ** 2 + x[2] ** 2, None, -1),
        (x[0] ** 2 - 2 * x[1] ** 2 + x[2] ** 2, x[0] - x[1], -1),
        (x[1] + x[2] ** 2, x[1] + x[0] ** 2 / 2, -0.5),
    ],
    ids=["maximum", "saddle", "beside a bowl", "cubic", "quartic", "on a line", "on a curve"],
)
def test_a_stationary_start_that_is_no_minimum_is_left(objective, rows, least):
    found = solve_to_minimum(Program(x, objective, rows, lower=-1, upper=1), IPOPT, np.zeros(3), flat=True)
    assert found.converged and found.objective == pytest.approx(least, abs=1e-6)


def test_curvature_that_a_constraint_blocks_is_no_way_down():
    program = Program(x, 2 * x[0] ** 2 - x[1] ** 2 - x[2] ** 2 - 3 * x[2], x[0] - x[1], lower=-1, upper=1)
    assert way_down(program, program.request(np.zeros(3)), program.solve(IPOPT, np.zeros(3)), flat=True) is None


def test_a_maximum_with_no_minimum_beyond_it_is_no_success():
    assert not solve_to_minimum(Program(x, -ca.sumsqr(x)), IPOPT, np.zeros(3)).converged


def test_an_mpec_leaves_a_maximum():
    problem = complementarity.Problem({"x": (-1, 1), "y": (0, 1)}, {"y": "y + 1"}, "-x^2", initial={"x": 0})
    assert complementarity.solve(problem, complementarity.Method(starts=1)).objective == pytest.approx(-1)


def test_a_control_leaves_a_saddle():
    model = models.Model({"x": "u"}, initial={"x": 0})
    problem = ocp.Problem(model, controls={"u": (-1, 1)}, horizon=1, running_cost="u^2", terminal_cost="-2*x^2")
    found = ocp.solve(problem, ocp.MultipleShooting(search="local"))
    assert found.objective == pytest.approx(-1, abs=1e-5)


def test_a_pyomo_model_leaves_the_minimum_of_what_it_maximises():
    import pyomo.environ as pyo

    from epiopt.pyomo import solve

    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-1, 1), initialize=0)
    model.goal = pyo.Objective(expr=model.x**2, sense=pyo.maximize)
    assert solve(model).objective == pytest.approx(1)
