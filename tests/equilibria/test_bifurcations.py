"""Textbook systems whose special points are known exactly, and the infodemic's reference values."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epiopt.equilibria.continuation import bifurcation
from epiopt.equilibria.continuation.arclength import Steps
from epiopt.equilibria.continuation.branches import trace_branches
from epiopt.equilibria.continuation.diagram import count_check, point_check
from epiopt.equilibria.continuation.field import Field, read_range
from epiopt.models.errors import InputError, SolveError
from epiopt.models.library.infodemic import infodemic
from epiopt.models.model import Model

INFODEMIC = infodemic().with_initial(SG=0.165, SB=0.461, IB=0.091, V=0.142, phi=0.0004)


def system(equations, start, **parameters):
    return Model(equations, initial=dict(zip(equations, start, strict=True)), parameters=parameters)


def rotation(growth, **parameters):
    return system({"x": f"({growth})*x - y", "y": f"x + ({growth})*y"}, (0, 0), **parameters)


def places(diagram, kind):
    return np.array(sorted(list(p["parameters"].values()) for p in diagram.points if p["type"] == kind))


def kinds(diagram):
    return sorted(point["type"] for point in diagram.points)


@settings(max_examples=15)
@given(st.floats(-0.9, 0.9), st.integers(-4, 4), st.integers(0, 7))
def test_a_fold_is_found_in_any_units(where, speed, size):
    model = system({"x": "k*N*(a - c - (x/N)^2)"}, [10.0**size], a=where + 1, c=where, k=10.0**speed, N=10.0**size)
    diagram = bifurcation(model, {"a": (-1, 2)})
    assert kinds(diagram) == ["LP"]
    assert places(diagram, "LP") == pytest.approx(where, abs=1e-9)


@pytest.mark.parametrize("a, start", [(-1, 0), (1, 1), (0, 0)])
@pytest.mark.parametrize("equation", ["a*x - x^3", "a*y - x^3"])
def test_a_pitchfork_is_one_branch_point_from_any_side(equation, a, start):
    diagram = bifurcation(system({"x": equation, "y": "x - y"}, (start, start), a=a), {"a": (-1, 2)})
    assert kinds(diagram) == ["BP"]
    assert places(diagram, "BP") == pytest.approx(0, abs=1e-9)
    x = diagram.to_frame()["x"]
    assert (x.min(), x.max()) == pytest.approx((-(2**0.5), 2**0.5))


def test_an_imperfect_pitchfork_is_not_jumped():
    diagram = bifurcation(system({"x": "1e-6 + a*x - x^3"}, [0], a=-1), {"a": (-1, 2)})
    assert kinds(diagram) == []
    assert diagram.to_frame()["x"].max() == pytest.approx(2**0.5, abs=1e-5)


def test_an_isola_closes():
    diagram = bifurcation(system({"x": "1 - a^2 - x^2"}, [1], a=0), {"a": (-2, 2)})
    assert places(diagram, "LP").ravel() == pytest.approx([-1, 1], abs=1e-9)
    assert diagram.curves[0]["ends"] == ["closed", "closed"]


@settings(max_examples=10)
@given(st.floats(0.3, 2))
def test_the_brusselator_has_its_hopf_point(a):
    model = system({"x": "a - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"}, (a, 0.5 / a), a=a, b=0.5)
    (point,) = bifurcation(model, {"b": (0.1, 6)}).points
    assert (point["parameters"]["b"], point["frequency"]) == pytest.approx((1 + a**2, a), abs=1e-9)
    assert point["lyapunov"] < 0


def test_a_neutral_saddle_is_no_hopf_point():
    assert kinds(bifurcation(system({"x": "y", "y": "x + a*y"}, (0, 0), a=-0.5), {"a": (-1, 1)})) == []


def test_two_hopf_points_within_one_step_are_both_found():
    diagram = bifurcation(rotation("1e-6 - (a - 0.3)^2 - x^2 - y^2", a=-1), {"a": (-1, 1)})
    assert places(diagram, "H").ravel() == pytest.approx([0.299, 0.301], abs=1e-9)


def test_eigenvalues_that_cross_together_are_reported():
    diagram = bifurcation(system({"x": "a*x + y^2", "y": "a*y + x^2"}, (0, 0), a=-0.7), {"a": (-1, 1)})
    assert places(diagram, "BP") == pytest.approx(0, abs=1e-8)
    assert "Several eigenvalues" in diagram.warnings[0]


@pytest.mark.parametrize("people", [1, 6e7])
def test_the_threshold_of_a_model_that_keeps_its_total(people):
    rates = {"S -> E": "beta*I/N", "E -> I": 0.125, "I -> R": 0.2, "R -> S": 1e-4}
    start = {"S": "0.99*N", "E": 0, "I": "0.01*N", "R": 0}
    diagram = bifurcation(Model(rates=rates, parameters={"beta": 0.5, "N": people}, initial=start), {"beta": (0.01, 3)})
    assert places(diagram, "BP") == pytest.approx(0.2, abs=1e-9)
    assert diagram.conserved == ("S + E + I + R",)
    assert len(diagram.curves) == 2


def test_bogdanov_takens_leads_from_the_fold_to_the_hopf_curve():
    model = system({"x": "y", "y": "a + b*x + x^2 - x*y"}, (-1, 0), a=0, b=1)
    diagram = bifurcation(model, {"a": (-1, 1)}, {"b": (-1.5, 1.5)})
    assert kinds(diagram) == ["BT", "LP"]
    assert places(diagram, "BT") == pytest.approx(0, abs=1e-9)
    curves = dict(list(diagram.to_frame("curves").groupby("(type)")))
    assert np.abs(4 * curves["LP"]["a"] - curves["LP"]["b"] ** 2).max() < 1e-9
    assert np.abs(curves["H"]["a"]).max() < 1e-9 and curves["H"]["b"].min() == pytest.approx(-1.5)


def test_cusp():
    diagram = bifurcation(system({"x": "a + b*x - x^3"}, [1], a=0, b=1), {"a": (-2, 2)}, {"b": (-1, 2)})
    assert kinds(diagram) == ["CP", "LP", "LP"]
    assert places(diagram, "CP") == pytest.approx(0, abs=1e-9)


def test_zero_hopf_is_not_called_generalised_hopf():
    equations = {"z": "a + z^2 + x^2 + y^2", "x": "(b + z)*x - y", "y": "x + (b + z)*y"}
    diagram = bifurcation(system(equations, (-1, 0, 0), a=-1, b=0.5), {"a": (-2, 1)}, {"b": (-1, 1)})
    assert kinds(diagram) == ["H", "LP", "ZH"]
    assert places(diagram, "ZH") == pytest.approx(0, abs=1e-9)


def test_bautin_and_its_fold_of_cycles():
    model = rotation("a + b*(x^2 + y^2) - (x^2 + y^2)^2", a=-0.5, b=1)
    diagram = bifurcation(model, {"a": (-1, 1)}, {"b": (-1, 2)}, cycles=True)
    assert diagram.points[0]["lyapunov"] == pytest.approx(2)
    assert places(diagram, "GH") == pytest.approx(0, abs=1e-9)
    assert places(diagram, "LPC") == pytest.approx(-0.25, abs=1e-9)
    assert pickle.loads(pickle.dumps(diagram)).points == diagram.points


def test_cycles_end_at_a_homoclinic_orbit():
    model = system({"x": "y", "y": "a - 0.1*x + x^2 - x*y"}, (0, 0), a=0)
    diagram = bifurcation(model, {"a": (-0.01, 0.01)}, cycles=True)
    assert diagram.curves[-1]["ends"] == ["Hopf point", "period grows without bound"]
    assert diagram.tables()["cycles"]["a"][-1] == pytest.approx(-6 / 25 * 0.1**2, rel=0.03)


def test_a_curve_that_stalls_says_so():
    diagram = bifurcation(system({"x": "a - x + 0.5*(a > 0.5)"}, [0], a=0), {"a": (-1, 1)})
    assert "stalled at a = 0.5" in diagram.warnings[0] and "see the warnings" in diagram.message


@pytest.mark.parametrize(
    "name, ends, expected",
    [
        ("r", (0.05, 3), {"H": [1.635295787], "LP": [0.129529302], "BP": [0.340219853]}),
        ("mu", (0, 1), {"H": [0.065990009, 0.100098136], "BP": []}),
        ("eps", (0.02, 0.95), {"H": [0.117553063, 0.330183314, 0.443839387], "LP": [0.077436797]}),
        ("delta", (0, 1), {"H": [0.900859627]}),
    ],
)
def test_the_infodemic_branches(name, ends, expected):
    diagram = bifurcation(INFODEMIC, {name: ends})
    for kind, values in expected.items():
        assert places(diagram, kind).ravel() == pytest.approx(values, abs=2e-9)


@pytest.mark.parametrize(
    "name, expected",
    [
        ("mu", {"BT": [0.1352578, 0.1055639], "GH": [0.374238, 0.247660]}),
        (
            "eps",
            {"BT": [0.1380892, 0.3142277], "HH": [1.4566071, 0.449882], "GH": [1.604912, 0.349047, 1.7072, 0.120814]},
        ),
        ("delta", {"GH": [1.621132, 0.941505]}),
    ],
)
def test_the_infodemic_planes(name, expected):
    diagram = bifurcation(INFODEMIC, {"r": (0.03, 6)}, {name: (0.01, 1)})
    assert set(kinds(diagram)) == {"H", "LP", "BP", *expected} and not diagram.warnings
    for kind, values in expected.items():
        assert places(diagram, kind).ravel() == pytest.approx(values, abs=1e-6)


def test_the_certificate_rejects_wrong_answers():
    model = rotation("a - x^2 - y^2", a=-0.5)
    field = Field(model, read_range("vary", model, {"a": (-1, 1)}))
    assert point_check(field, [("H", np.zeros(3))], 1e-8).passed
    assert not point_check(field, [("H", np.array([0, 0, 1e-6]))], 1e-8).passed
    for kind in ("LP", "BP", "BT", "GH", "CP", "ZH", "HH"):
        assert not point_check(field, [(kind, np.zeros(3))], 1e-8).passed
    assert not field.checks(np.array([1e-6, 0, 0]), 1e-8)[0].passed
    (branch,), _ = trace_branches(field, field.start, np.zeros(2), Steps(), False)
    assert count_check(field, [branch]).passed
    assert not count_check(field, [dataclasses.replace(branch, nodes=[n for n in branch.nodes if not n.kind])]).passed


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({"vary": {"rr": (0, 1)}}, "Did you mean 'r'"),
        ({"vary": {"r": (0, 1), "mu": (0, 1)}}, "one parameter"),
        ({"vary": {"r": (0, "inf")}}, "finite"),
        ({"vary": {"delta": (0, 2)}}, "outside its range"),
        ({"vary": {"r": (0, 2)}, "second": {"r": (0, 2)}}, "must differ"),
        ({"vary": {"r": (0, 2)}, "solver": "ipopt"}, "cannot use ipopt"),
        ({"vary": {"r": (0, 2)}, "cycles": "yes"}, "true or false"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(InputError, match=words):
        bifurcation(INFODEMIC, **arguments)


def test_a_model_without_a_branch_is_told_so():
    with pytest.raises(InputError, match="change with time"):
        bifurcation(INFODEMIC.with_parameters(mu="0.1 + t"), {"r": (0, 2)})
    with pytest.raises(SolveError, match="No isolated steady state"):
        bifurcation(system({"x": "a + x^2"}, [0], a=1), {"a": (0.5, 2)})


def test_a_branch_that_runs_off_to_infinity_is_cut():
    diagram = bifurcation(system({"x": "1 - a*x"}, [1], a=1), {"a": (-1, 2)})
    assert sorted(diagram.curves[0]["ends"]) == ["end of range", "unbounded"]


def test_the_threshold_of_a_model_with_many_groups():
    groups = range(8)
    mixing = np.diag([1 + g / 10 for g in groups]) + 0.1
    rates = {f"S{g} -> I{g}": " + ".join(f"b*{mixing[g, h]}*I{h}" for h in groups) for g in groups}
    rates |= {f"I{g} -> R{g}": 0.2 for g in groups} | {f"R{g} -> S{g}": 0.001 for g in groups}
    start = {f"{state}{g}": share for g in groups for state, share in zip("SIR", (0.9, 0.1, 0), strict=True)}
    diagram = bifurcation(Model(rates=rates, parameters={"b": 0.5}, initial=start), {"b": (0.01, 1)})
    assert places(diagram, "BP").ravel() == pytest.approx(0.2 / np.linalg.eigvalsh(mixing)[::-1], abs=1e-9)
    assert len(diagram.conserved) == 8 and len(diagram.curves) == 2


def test_slow_births_do_not_make_the_endemic_branch_a_continuum():
    rates = {"-> S": "40", "S -> E": "beta*I/1e6", "E -> I": "0.125", "I ->": "0.2", "S ->": "4e-5"}
    model = Model(rates=rates, parameters={"beta": 3}, initial={"S": 999_999, "E": 0, "I": 1})
    found = bifurcation(model, {"beta": (0.1, 4)})
    assert len(found.curves) == 2 and not found.warnings
    assert [point["parameters"]["beta"] for point in found.points] == pytest.approx([0.2])
