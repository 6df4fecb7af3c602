"""Steady states, cycles and stabilize."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epiopt.equilibria.continuation import cycle, stabilize, steady_states
from epiopt.equilibria.continuation.cycles import orbit_checks
from epiopt.equilibria.continuation.field import Field, read_parameters
from epiopt.equilibria.continuation.flow import Flow
from epiopt.equilibria.continuation.orbits import Orbits
from epiopt.equilibria.continuation.stabilization import Search
from epiopt.equilibria.continuation.steady import spectrum_check
from epiopt.models.errors import InputError, SolveError
from epiopt.models.expressions import Constraint, Expression
from epiopt.models.library.infodemic import infodemic
from epiopt.models.model import Model
from epiopt.ocp.solvers.catalogue import Solver

CIRCLE = {"x": "(a - x^2 - y^2)*x - y", "y": "x + (a - x^2 - y^2)*y"}


def system(equations, start, **parameters):
    return Model(equations, initial=dict(zip(equations, start, strict=True)), parameters=parameters)


def sirs(**parameters):
    return Model(
        rates={"S -> I": "beta*I/N", "I -> R": "gamma", "R -> S": "waning"},
        parameters={"beta": 0.5, "gamma": 0.2, "waning": 0.05, "N": 1} | parameters,
        initial={"S": "0.9*N", "I": "0.1*N", "R": 0},
    )


@settings(max_examples=15)
@given(st.floats(0.25, 3), st.floats(1e-4, 1), st.sampled_from([1, 6e7]))
def test_sirs_has_its_two_steady_states(beta, waning, people):
    endemic, free = steady_states(sirs(beta=beta, waning=waning, N=people), starts=200).equilibria
    assert endemic["stable"] and not free["stable"] and free["state"]["I"] == 0
    assert endemic["state"]["I"] == pytest.approx(people * (1 - 0.2 / beta) * waning / (waning + 0.2), rel=1e-8)
    assert endemic["elasticities"]["S"] == pytest.approx({"beta": -1, "gamma": 1, "waning": 0, "N": 1}, abs=1e-8)


def test_a_continuum_is_listed_by_its_ends():
    found = steady_states(sirs(waning=0))
    assert sorted(e["state"]["S"] for e in found.equilibria) == pytest.approx([0, 1], abs=1e-12)
    assert all(e["continuum"] for e in found.equilibria)
    assert found.continua == ({"dimension": 1, "ends": [0, 1], "attracting": True},)


@pytest.mark.parametrize("equation", ["(x - 0.3)^2", "(0.3 - x)^3"])
def test_a_degenerate_point_is_no_continuum(equation):
    (point,) = steady_states(system({"x": equation}, [1])).equilibria
    assert not point["continuum"] and point["stability"] == "undecided"


@pytest.mark.parametrize("equation", ["1 + x^2", "exp(-x)", "1/(1 + x^2)"])
def test_no_steady_state_is_unsolved(equation):
    assert steady_states(system({"x": equation}, [0]), strict=False).status == "unsolved"


@pytest.mark.parametrize("seed", range(3))
def test_the_infodemic_steady_states(seed):
    found = pickle.loads(pickle.dumps(steady_states(infodemic(), seed=seed)))
    isolated = [e for e in found.equilibria if not e["continuum"]]
    assert (len(isolated), len(found.continua), sum(c["attracting"] for c in found.continua)) == (5, 4, 1)
    interior = isolated[0]
    expected = [0.16525094, 0.46080191, 0.09068296, 0.14191543, 3.738115e-4]
    assert list(interior["state"].values()) == pytest.approx(expected, abs=1e-8)
    assert interior["outputs"]["Re"] == pytest.approx(1) and not interior["stable"]
    slopes = {"chihat": 0.2138, "mu": 0.4199, "eps": -0.422, "gamma": -0.2255, "r": -0.8298, "m": 0}
    assert interior["elasticities"]["V"] == pytest.approx(slopes | {"delta": -0.0333, "chi": 0.0137}, abs=6e-5)


def test_wrong_steady_states_and_eigenvalues_are_rejected():
    field = Field(sirs())
    right = np.array([0.4, 0.12])
    assert all(check.passed for check in field.checks(right, 1e-9))
    assert not field.checks(right + 1e-6, 1e-9)[0].passed
    assert not field.checks(np.array([1.1, 0]), 1e-9)[1].passed
    assert spectrum_check(field, [right], [field.spectrum(right)]).passed
    assert not spectrum_check(field, [right], [field.spectrum(right) + 1e-6]).passed


@settings(max_examples=8)
@given(st.floats(0.05, 1))
def test_a_circle_has_its_period_and_multiplier(a):
    found = cycle(system(CIRCLE, (0.1, 0), a=a))
    assert (found.period, found.multiplier) == pytest.approx((2 * np.pi, np.exp(-4 * np.pi * a)), abs=1e-8)


@pytest.mark.parametrize(
    "parameters, period, multiplier",
    [({"r": 0.34}, 2830.7730, 0.212182), ({"r": 0.374, "mu": 0.24}, 590.8607, 0.923354), ({}, 1423.4610, 0.934307)],
)
def test_the_infodemic_cycles(parameters, period, multiplier):
    found = cycle(infodemic(**parameters))
    assert found.period == pytest.approx(period, abs=2e-4) and found.multiplier == pytest.approx(multiplier, abs=1e-6)


def test_a_cycle_on_which_one_share_dies_away():
    found = cycle(system(CIRCLE | {"z": "z*(x - 0.1)"}, (0.1, 0, 0.5), a=1))
    assert found.maximum["z"] == 0 and found.multiplier == pytest.approx(np.exp(-0.2 * np.pi))


def test_rossler_doubles_its_period():
    model = system({"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"}, (1, 1, 0), c=2.5)
    (point,) = cycle(model, {"c": (2, 4)}).points
    assert point["type"] == "PD" and point["multipliers"][0] == pytest.approx(-1, abs=1e-6)
    assert cycle(model.with_parameters(c=3)).period == pytest.approx(2 * point["period"], rel=0.01)


@pytest.mark.parametrize(
    "model, words",
    [
        (infodemic(r=0.09), "settles on a steady state.*phi = 1"),
        (infodemic().with_initial(SG=0.02, SB=0.1, V=0.86), "settles on a steady state.*IB = 0,"),
        (sirs(waning=1e-4), "settles on a steady state.*S = 0.4"),
        (system({"x": "x*(1 - y)", "y": "y*(x - 1)"}, (2, 1)), "one of a family"),
        (system({"x": "x^2 + 1", "y": "-y"}, (0, 1)), "blows up"),
    ],
)
def test_no_cycle_is_explained(model, words):
    with pytest.raises(SolveError, match=words):
        cycle(model)


def test_a_start_outside_the_ranges_is_refused():
    with pytest.raises(InputError, match=r"IG = -0\.36"):
        cycle(infodemic().with_initial(V=0.5))


def test_a_wrong_cycle_is_rejected():
    field = Field(system(CIRCLE, (1, 0), a=1))
    path = Orbits(Flow(field, field.start), 1e-6)
    node = path.through(field.start, np.zeros(0), 6.28)
    assert all(check.passed for check in orbit_checks(path, node, 1e-7))
    node.v[:-2] *= 1.0001
    path.inspect(node)
    assert [check.passed for check in orbit_checks(path, node, 1e-7)] == [False, False, True]


@settings(max_examples=6)
@given(st.floats(1e-3, 0.2))
def test_stabilize_stops_at_the_margin(margin):
    # The Brusselator's eigenvalues have the real part (b - 2)/2.
    model = system({"x": "1 - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"}, (1, 3), b=3)
    found = stabilize(model, {"b": (0.5, 4)}, "(b - 3)^2", margin=margin, starts=4)
    assert found.design["b"] == pytest.approx(2 - 2 * margin, abs=1e-6)


def test_stabilize_can_end_the_disease():
    found = stabilize(sirs(N=6e7), {"beta": (0, 1)}, "-beta", ["I <= 0"], 0.01)
    assert found.design["beta"] == pytest.approx(0.19, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_stabilize_finds_the_infodemic_reference(seed):
    design = {"mu": (0.01, 0.5), "eps": (0.1, 1), "r": (0.05, 5)}
    cost = "log(mu/0.1)^2 + log(eps/0.33)^2 + log(r/1.635)^2"
    found = stabilize(infodemic(), design, cost, ["I <= 0.15", "IB >= 1e-6"], 2e-5, seed=seed)
    assert found.objective == pytest.approx(0.6254798, abs=1e-7)
    assert [z.real for z in found.equilibrium["eigenvalues"][:4]] == pytest.approx([-2e-5] * 4, abs=1e-9)


def test_an_impossible_margin_is_infeasible():
    found = stabilize(sirs(), {"beta": (0, 1)}, "beta", margin=5, starts=4, strict=False)
    assert found.status == "infeasible" and "margin" in found.message


def test_wrong_designs_are_rejected():
    field = Field(sirs(), read_parameters("design", sirs(), {"beta": (0, 1)}))
    search = Search(field, Expression.read("", "beta"), Constraint.read_all("", "I >= 1e-6"), 0.01)
    w, outcome = search.descend(np.array([0.4, 0.12, 0.5]), np.zeros(2), Solver(), 1e-9)

    def failures(point):
        return [check.name for check in search.checks(np.array(point), outcome) if not check.passed]

    assert failures(w) == []
    assert failures([1, 0, 0.1]) == ["I >= 1e-6"]
    assert failures([0.2 / 0.201, 0.2 * (1 - 0.2 / 0.201), 0.201]) == ["margin"]


@pytest.mark.parametrize("name", ["steady-states", "plane", "cycle", "stabilize"])
def test_the_scenarios_run_and_draw(cli, tmp_path, name):
    code, record, _ = cli("run", f"infodemic-{name}", "--json", "--out", "out")
    assert (code, record["status"]) == (0, "verified") and list((tmp_path / "out").glob("*.png"))


def test_a_scenario_without_a_cycle_exits_with_1(cli):
    code, record, _ = cli("run", "infodemic-cycle", "--set", "parameters.r=0.09", "--json")
    assert code == 1 and record["results"]["steady_state"]["V"] == pytest.approx(0.6043308, abs=1e-7)


def test_a_plane_of_steady_states_is_one_continuum():
    model = Model(
        rates={"S -> I": "I", "V -> I": "0.1*I", "I -> R": 0.2}, initial={"S": 0.5, "V": 0.4, "I": 0.1, "R": 0}
    )
    assert [continuum["dimension"] for continuum in steady_states(model).continua] == [2]


def test_a_steady_state_far_beyond_the_start_is_found():
    found = steady_states(Model({"x": "x*(x/2e4 - 1)*(1 - x/1e6)"}, initial={"x": 10}))
    assert sorted(each["state"]["x"] for each in found.equilibria) == pytest.approx([0, 2e4, 1e6])
