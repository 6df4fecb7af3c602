import re
from pathlib import Path

import casadi as ca
import pyomo.environ as pyo
import pytest
from pyomo import dae, mpec

import epiopt
from epiopt import pyomo as bridge

CONTROL = {
    "task": "control",
    "model": {"equations": {"x": "-x^3 + u"}},
    "initial": {"x": 1},
    "problem": {
        "horizon": 2,
        "windows": 8,
        "running_cost": "x^2 + u^2",
        "controls": {"u": [-0.3, 1]},
        "path": ["x >= 0.4"],
    },
}


def profit(limit=4.0):
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = pyo.Var(bounds=(0.1, 1), initialize=0.5), pyo.Var(initialize=1), pyo.Var(initialize=3)
    model.z.fix()
    model.limit = pyo.Param(initialize=limit, mutable=True)
    model.gain = pyo.Expression(expr=model.z * pyo.log(model.x) + pyo.sqrt(model.y))
    model.cap = pyo.Constraint(expr=model.x + model.y <= model.limit)
    model.goal = pyo.Objective(expr=model.gain + pyo.Expr_if(model.z >= 1, 0, -model.y), sense=pyo.maximize)
    model.dual, model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


@pytest.mark.parametrize("solver", ["ipopt", "cyipopt", "uno"])
def test_a_maximum_with_its_values_and_duals(solver):
    model = profit(5)
    results = pyo.SolverFactory("epiopt").solve(model, solver=solver)
    assert pyo.check_optimal_termination(results)
    assert (model.x.value, model.y.value, model.goal()) == pytest.approx((1, 4, 2))
    assert (model.dual[model.cap], model.rc[model.x]) == pytest.approx((0.25, 2.75))


def test_a_failure_leaves_the_model_as_it_was():
    model = profit(-1)
    model.y.setlb(0.5)
    assert pyo.SolverFactory("epiopt").solve(model).solver.termination_condition == pyo.TerminationCondition.infeasible
    assert model.x.value == 0.5
    with pytest.raises(epiopt.SolveError, match="constraint cap"):
        bridge.solve(model)


def test_integers_need_a_solver_that_keeps_them():
    model = profit(5.5)
    model.y.domain = pyo.PositiveIntegers
    with pytest.raises(epiopt.InputError, match="bonmin"):
        bridge.solve(model)
    assert bridge.solve(model, "bonmin").values == pytest.approx({"x": 1, "y": 4})


def test_a_discretised_dae():
    model = pyo.ConcreteModel()
    model.t = dae.ContinuousSet(bounds=(0, 1))
    model.x, model.u = pyo.Var(model.t), pyo.Var(model.t)
    model.dx = dae.DerivativeVar(model.x)
    model.x[0].fix(1)
    model.ode = pyo.Constraint(model.t, rule=lambda m, t: m.dx[t] == m.u[t])
    model.cost = dae.Integral(model.t, wrt=model.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    model.goal = pyo.Objective(rule=lambda m: m.cost)
    with pytest.raises(epiopt.InputError, match="discretise"):
        bridge.solve(model)
    pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=400)
    assert bridge.solve(model).objective == pytest.approx(0.7616, abs=2e-3)


def test_an_mpec_in_each_way_of_writing_a_pair():
    for pair in (
        lambda m: (m.y >= 0, m.y - m.x >= 0),
        lambda m: (m.x <= m.y, -m.y <= 0),
        lambda m: (pyo.inequality(0, m.y, 9), m.y - m.x),
    ):
        model = pyo.ConcreteModel()
        model.x, model.y = pyo.Var(), pyo.Var()
        model.goal = pyo.Objective(expr=-((model.x - 1) ** 2) - model.y**2, sense=pyo.maximize)
        model.pair = mpec.Complementarity(expr=mpec.complements(*pair(model)))
        assert (bridge.solve(model).objective, model.x.value) == pytest.approx((-0.5, 0.5))


def test_round_trips_agree():
    direct = epiopt.run(CONTROL).results["controls"]["u"]
    model = bridge.to_model(CONTROL)
    bridge.solve(model)
    assert [model.component(f"u_{k}").value for k in range(8)] == pytest.approx(direct, abs=2e-3)
    assert bridge.solve(bridge.to_model("sne")).values == pytest.approx(
        {"y": 0.5389111847, "zS": 1, "zI": 0.4093996389}
    )
    design = bridge.to_model("static-signal")
    assert len(list(design.component_objects(mpec.Complementarity))) == 3
    assert bridge.solve(design).values["mu_S"] == pytest.approx(0.5658537218)


def test_an_exported_file_is_solved_by_another_reader(tmp_path):
    bridge.export(CONTROL, tmp_path / "a.nl")
    (tmp_path / "a.nl").write_text(re.sub(r"\t*#.*", "", (tmp_path / "a.nl").read_text()))  # It cannot skip comments.
    read = ca.NlpBuilder()
    read.import_nl(str(tmp_path / "a.nl"))
    solver = ca.nlpsol("s", "ipopt", read, {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False})
    found = solver(x0=read.x_init, lbx=read.x_lb, ubx=read.x_ub, lbg=read.g_lb, ubg=read.g_ub)
    assert float(found["f"]) == pytest.approx(bridge.solve(bridge.to_model(CONTROL)).objective, rel=1e-6)


def test_export_keeps_pairs_and_names_and_earlier_files(cli):
    assert cli("export", "sne", "a.nl")[0] == cli("export", "static-signal", "a.gms")[0] == 0
    assert Path("a.nl").read_text().count("\n5 3 ") == 3
    assert "zS" in Path("a.col").read_text().split()
    assert "mu_S" in Path("a.gms").read_text()
    for words in (("sne", "a.nl"), ("sne", "a.lp"), ("sir-outbreak", "b.nl")):
        assert cli("export", *words)[0] == 2
