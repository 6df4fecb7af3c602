"""What the shared mechanisms promise to every task."""

import csv
import dataclasses
import json
import pickle
import subprocess
import sys

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

import epiopt
from epiopt import models, ocp
from epiopt.equilibria import complementarity, continuation, meanfield
from epiopt.models.compiled import compiled
from epiopt.models.dynamics import Dynamics, dynamics
from epiopt.models.expressions import Expression, Name, Smoothness, smoothness
from epiopt.ocp import estimation
from epiopt.ocp.nlp.program import Program
from epiopt.ocp.nlp.pyomo_out import to_pyomo


def game(rates):
    model = models.Model(rates=rates, initial={"S": 0.99, "I": 0.01, "R": 0})
    return meanfield.Game(model, 40, controls={"a": (0, 1)}, running_cost={"S": "(1 - a)^2", "I": 2, "R": 1})


def test_a_game_with_the_same_equations_and_other_rates_gets_its_own_answer():
    moving = game({"S -> I": "0.5*a*I", "I -> R": "0.2"})
    leaving = game({"S -> I": "0.5*a*I", "I ->": "0.2", "-> R": "0.2*I"})
    assert moving.model.structure != leaving.model.structure
    first, second = (meanfield.solve(one).social_cost for one in (moving, leaving))
    assert second < first - 1


def test_a_builder_may_not_see_more_than_its_key():
    with pytest.raises(TypeError, match="key"):
        compiled(lambda: 0)


def test_a_structure_is_told_apart_by_every_field():
    structure = models.multigroup_sir().annotated(coordinates={"I": "log"}).structure
    assert structure == pickle.loads(pickle.dumps(structure))
    for field in dataclasses.fields(structure):
        assert dataclasses.replace(structure, **{field.name: "other"}) != structure


def test_a_tree_from_another_process_is_found_in_a_table():
    code = "import pickle, sys; from epiopt.models.expressions import Name; hash(n := Name('a') + 1); "
    other = subprocess.run(
        [sys.executable, "-c", code + "sys.stdout.buffer.write(pickle.dumps(n))"], capture_output=True
    )
    assert pickle.loads(other.stdout) in {Name("a") + 1}


@pytest.mark.parametrize(
    "model", [models.infodemic(), models.sveair(), models.multigroup_sir(lamI=["t/99", 1, 1, 1, 1, 1])]
)
def test_rewriting_a_model_loses_no_field(model):
    same = model.rewritten(lambda node: node)
    for field in ("structure", "ranges", "labels", "constants", "initial", "name", "compartments"):
        assert getattr(same, field) == getattr(model, field)
    doubled = model.rewritten(lambda node: node * 2 if node == Name("gamma") else node)
    faster = model.with_parameters(gamma=2 * model.constants["gamma"])
    assert models.simulate(doubled, 20).final == pytest.approx(models.simulate(faster, 20).final, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("max(x, -200)", Smoothness.KINK),
        ("logistic(x) + 1/(1 + exp(x))", Smoothness.SMOOTH),
        ("x*max(a, 1) + if_else(a > 0, x, 2*x)", Smoothness.SMOOTH),
        ("a*y", Smoothness.JUMP),
    ],
)
def test_functions_say_where_they_are_smooth(text, expected):
    definitions = {"y": (Expression.read("y", "(x > 1)"),)}
    assert smoothness([Expression.read("k", text)], definitions, ["x"]) is expected


def test_an_export_keeps_a_users_bound_that_looks_like_a_guard():
    x = ca.SX.sym("x")
    program = Program(x, Expression.read("k", "max(x, -200) + logistic(x)").evaluate({"x": x}))
    model, _ = to_pyomo(program, program.request([-300]))
    assert pyo.value(model.objective) == pytest.approx(-200)


def grouped(count=3):
    member = models.Model(
        rates={"S -> I": "beta*(1 - u)*Z", "I -> S": "gamma"},
        parameters={"beta": 0.5, "u": 0, "gamma": 0.2},
        initial={"S": 0.99, "I": 0.01},
        outputs={"odds": "I/S"},
        coordinates={"I": "logit"},
    )
    random = np.random.default_rng(0)
    contacts, population = random.uniform(0, 2 / count, (count, count)), random.uniform(10, 20, count)
    return models.GroupedModel(
        member, contacts=contacts, population=population, mixing={"Z": "I"}, totals={"sick": "mean(I)"}
    )


def test_groups_as_an_axis_give_what_the_written_out_model_gives():
    beta = [0.6, "0.5 + t/100", {"t": [0, 10], "values": [0.7, 0.2], "interpolation": "hold"}]
    model = grouped().with_parameters(beta=beta).with_initial({"I[2]": 0, "I[3]": 0.2})
    ours, flat = (models.simulate(one, 30) for one in (model, model.flatten()))
    assert list(ours.final) == list(flat.final)
    assert ours.final == pytest.approx(flat.final, rel=1e-8)
    assert ours.sample("S[3]", 0) == pytest.approx(0.8)


def test_many_groups_add_no_operations_to_the_graph():
    def operations(count):
        built = Dynamics(grouped(count).structure, kind=ca.MX)
        return ca.Function("f", built.arguments, [built.rhs]).n_instructions()

    assert operations(200) == operations(20)
    assert dynamics(grouped().structure) is dynamics(grouped().with_parameters(beta=0.4).structure)


def test_every_verb_takes_groups():
    model = grouped()
    flat = model.flatten(["u"])
    stable = [[e["state"] for e in continuation.steady_states(m).equilibria if e["stable"]] for m in (model, flat)]
    assert stable[0][0] == pytest.approx(stable[1][0])
    assert continuation.bifurcation(model, {"beta": (0.1, 1)}).points
    asked = {"controls": {"u[1]": (0, 1), "u[3]": (0, 1)}, "horizon": 30, "windows": 3}
    ours, written = (ocp.Problem(m, running_cost="3*sick + u[1]^2 + u[3]^2", **asked) for m in (model, flat))
    assert ocp.solve(ours).objective == pytest.approx(ocp.solve(written).objective, rel=1e-6)
    times = np.arange(1.0, 20)
    truth = models.simulate(model.with_parameters({"beta[2]": 0.8}).with_initial({"I[1]": 0.05}), 20)
    listed, data = model.with_parameters(beta=[0.5] * 3), {f"y{k}": truth.sample(f"I[{k}]", times) for k in (1, 2)}
    problem = estimation.Problem(listed, {"beta[2]": 0.5, "I[1]": 0.02}, {"y1": "I[1]", "y2": "I[2]"}, times, data)
    fit = estimation.fit(problem)
    assert fit.estimates == pytest.approx({"beta[2]": 0.8, "I[1]": 0.05}, rel=1e-4)
    assert models.simulate(fit.model(), 1).final["sick"] == pytest.approx(truth.final["sick"], rel=1e-4)


def test_one_verb_solves_every_family():
    control = ocp.Problem(models.sir(), {"beta": (0.1, 0.5)}, 20, 2, running_cost="I + (0.5 - beta)^2")
    fit = estimation.Problem(models.sir(), {"beta": 0.4}, {"y": "I"}, [1, 2, 3], {"y": [0.013, 0.016, 0.021]})
    pyomo = pyo.ConcreteModel()
    pyomo.x = pyo.Var()
    pyomo.goal = pyo.Objective(expr=(pyomo.x - 2) ** 2)
    mpec = complementarity.Problem({"x": (0, 5), "y": (0, 1)}, {"x": "x - y"}, "(x - 2)^2")
    for problem, optimality in ((control, "local"), (fit, "local"), (pyomo, "local"), (mpec, "global")):
        found = epiopt.solve(problem)
        assert isinstance(found, epiopt.Result) and isinstance(found.certificate, epiopt.Certificate)
        assert (found.status, found.results()["optimality"]) == ("verified", optimality)
    assert epiopt.solve(game({"S -> I": "0.5*a*I", "I -> R": "0.2"})).optimality is None
    assert epiopt.solve(control, ocp.Collocation()).method["name"] == "collocation"
    with pytest.raises(epiopt.InputError, match="expected a problem"):
        epiopt.solve(models.sir())


def test_an_answer_that_is_only_feasible_says_so_first(cli, tmp_path):
    levels = ["--set", "problem.windows=30"]
    code, out, _ = cli("run", "warning-levels", *levels, "--out", "one")
    assert code == 0 and "feasible only" in out.splitlines()[0]
    saved = json.loads((tmp_path / "one/result.json").read_text())
    assert (saved["status"], saved["results"]["optimality"]) == ("verified", "feasible")
    assert "(feasible only)</h1>" in (tmp_path / "one/report.html").read_text()
    cli("sweep", "warning-levels", "--vary", "problem.windows=3,30", "--out", "many")
    with open(tmp_path / "many/sweep.csv", encoding="utf-8-sig") as table:
        assert [row["optimality"] for row in csv.DictReader(table)] == ["global", "feasible"]
