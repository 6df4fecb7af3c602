"""Scripts written for Pyomo's own IPOPT solver."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo import mpec

import epiopt
from epiopt import pyomo as bridge
from epiopt.ocp import Solver


def box(scale=1.0, row=1.0):
    """The largest xy with x + 2y <= 8 is 8, at (4, 2). It grows by 2 with the bound."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 9), initialize=1), pyo.Var(bounds=(0, 9), initialize=1)
    model.fence = pyo.Constraint(expr=row * model.x + 2 * row * model.y <= 8 * row)
    model.area = pyo.Objective(expr=scale * model.x * model.y, sense=pyo.maximize)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    return model


def nearest(target, **variable):
    model = pyo.ConcreteModel()
    if "domain" in variable:
        model.allowed = variable["domain"]
    model.x = pyo.Var(**variable)
    model.goal = pyo.Objective(expr=(model.x - target) ** 2)
    return model


def ending(model, **keywords):
    return str(pyo.SolverFactory("epiopt").solve(model, **keywords).solver.termination_condition)


@settings(max_examples=15)
@given(st.integers(-14, 14), st.integers(-12, 3))
def test_units_change_neither_the_answer_nor_the_verdict(objective, constraint):
    model = box(10.0**objective, 10.0**constraint)
    assert ending(model) == "optimal"
    assert (model.x.value, model.y.value) == pytest.approx((4, 2), rel=1e-5)
    assert model.dual[model.fence] == pytest.approx(2 * 10.0 ** (objective - constraint), rel=1e-5)


def test_the_answer_is_judged_by_the_slopes_around_it(monkeypatch):
    def steep():
        model = nearest(0, initialize=60)
        model.goal.set_value(pyo.exp(model.x) - 2 * model.x)
        return model

    assert bridge.solve(steep()).values["x"] == pytest.approx(np.log(2))
    monkeypatch.setattr("epiopt.equilibria.pyomo_program._ROUNDS", 1)
    assert bridge.solve(steep(), strict=False).status == "unverified"


def test_the_usual_keywords_and_options(capfd, tmp_path):
    solver, model = pyo.SolverFactory("epiopt", executable="ipopt"), box()
    solver.options.tol, solver.options["print_level"], solver.options["halt_on_ampl_error"] = "1e-9", 5, "yes"
    results = solver.solve(model, keepfiles=True, symbolic_solver_labels=True, logfile=tmp_path / "log")
    assert pyo.check_optimal_termination(results) and results.problem.lower_bound == pytest.approx(8)
    assert "Optimal Solution Found" in (tmp_path / "log").read_text() and capfd.readouterr() == ("", "")
    solver.solve(model, tee=True)
    assert "Optimal Solution Found" in capfd.readouterr().out
    assert (
        ending(box(), options={"max_iter": np.int64(1)}) == ending(box(), options_string="maxit=1") == "maxIterations"
    )
    assert ending(box(), options={"max_cpu_time": 1e-9}) == ending(box(), timelimit=1e-9) == "maxTimeLimit"
    with pytest.raises(epiopt.InputError, match="keepfiles"):
        solver.solve(model, keepfile=True)


def test_loading_later_and_starting_warm():
    model, solver = box(), pyo.SolverFactory("epiopt")
    model.x.setub(3)
    model.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.ipopt_zU_in = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    cold = solver.solve(model, load_solutions=False)
    assert model.x.value == 1
    model.solutions.load_from(cold)
    assert (model.y.value, model.dual[model.fence], model.ipopt_zU_out[model.x]) == pytest.approx((2.5, 1.5, 1))
    model.ipopt_zU_in.update(model.ipopt_zU_out)
    warm = solver.solve(model, options={"warm_start_init_point": "yes"})
    assert pyo.check_optimal_termination(warm) and warm.solver.iterations <= 2 < cold.solver.iterations


@pytest.mark.parametrize("solver", ["bonmin", "scip"])
def test_any_discrete_domain(solver):
    for target, wanted, variable in (
        (9, 7, {"domain": pyo.RangeSet(0, 20), "bounds": (0, 7.6)}),
        (9, 3, {"domain": pyo.RangeSet(0, 20), "bounds": (0, 0.3 / 0.1)}),
        (9, 5, {"domain": pyo.RangeSet(0, 10, 5), "bounds": (1, 9.5)}),
        (2.2, 2.5, {"domain": pyo.Set(initialize=[0.5, 1.5, 2.5])}),
        (0.5, 0.7, {"domain": pyo.Set(initialize=[0.7, 0, 0.25])}),
    ):
        assert bridge.solve(nearest(target, **variable), solver).values == {"x": wanted}
    assert ending(nearest(0, domain=pyo.RangeSet(0, 5), bounds=(0.2, 0.8)), solver=solver) == "infeasible"


def test_a_domain_in_pieces_is_refused():
    model = nearest(1.5)
    model.low, model.high = pyo.RangeSet(0, 1, 0), pyo.RangeSet(2, 3, 0)
    model.x.domain = model.low | model.high
    with pytest.raises(epiopt.InputError, match="domain"):
        bridge.solve(model)


@pytest.mark.parametrize("pairs", [False, True])
def test_a_deep_recurrence_with_shared_parts_and_a_fixed_past(pairs):
    model = nearest(0, bounds=(0, 1), initialize=0.5)
    level = 0
    for _ in range(1500):
        level = (level + level + model.x) / 3
    model.goal.set_value((level - 0.25) ** 2)
    model.past = pyo.Var(range(4), initialize=2)
    model.past.fix()
    model.steady = pyo.Constraint(range(3), rule=lambda m, k: m.past[k] == m.past[k + 1])
    if pairs:
        model.y = pyo.Var()
        model.pair = mpec.Complementarity(expr=mpec.complements(model.y >= 0, model.y - model.x >= 0))
    assert bridge.solve(model).values["x"] == pytest.approx(0.25, abs=1e-6)
    model.past[3].fix(5)
    assert ending(model) != "optimal"


def test_a_gap_is_no_proof():
    def wavy(options):
        model = nearest(0, bounds=(0, 6), initialize=0.9)
        model.goal.set_value(30 + pyo.cos(4 * model.x) + (model.x - 4) ** 2 / 10)
        return bridge.solve(model, Solver("scip", options))

    assert [wavy(options).optimality for options in ({}, {"limits/gap": 0.5})] == ["global", "local"]


def test_an_option_file_and_loose_tolerances(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    model = box()
    assert ending(model, options={"tol": 0.1, "compl_inf_tol": 0.1, "nlp_scaling_method": "user-scaling"}) == "optimal"
    assert model.x.value == pytest.approx(4)
    (tmp_path / "ipopt.opt").write_text("# mine\nmax_iter 1\ntol 1d-7\n")
    assert (ending(box()), ending(box(), options={"max_iter": 99})) == ("maxIterations", "optimal")
    assert bridge.solve(box()).status == "verified" and capfd.readouterr() == ("", "")
