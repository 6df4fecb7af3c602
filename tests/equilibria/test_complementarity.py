from math import inf, sqrt

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiopt import InputError, SolveError
from epiopt.equilibria.complementarity import Method, Problem, solve, solve_many
from epiopt.equilibria.complementarity.solve import mpec_checks
from epiopt.equilibria.complementarity.system import System
from epiopt.models.compiled import forget_builds
from epiopt.models.compiled.intervals import enclose
from epiopt.models.compiled.tape import Tape
from epiopt.models.expressions import Expression

UP, FREE = (0, inf), (-inf, inf)


def ncp(conditions, **more):
    return Problem(dict.fromkeys(conditions, UP), conditions, **more)


def points(found):
    return np.array([list(point.values()) for point in found.solutions])


KOJIMA_SHINDO = ncp(
    {
        "a": "3*a^2 + 2*a*b + 2*b^2 + c + 3*d - 6",
        "b": "2*a^2 + a + b^2 + 10*c + 2*d - 2",
        "c": "3*a^2 + a*b + 2*b^2 + 2*c + 9*d - 9",
        "d": "a^2 + 3*b^2 + 2*c + 3*d - 3",
    }
)
BILLUPS = ncp({"x": "(x - 1)^2 - 1.01"})
FIRMS = zip((10, 8, 6, 4, 2), (1.2, 1.1, 1.0, 0.9, 0.8), strict=True)
COURNOT = ncp(
    {f"q{k}": f"{c} + (q{k}/5)^(1/{b}) - P*(1 - q{k}/(1.1*Q))" for k, (c, b) in enumerate(FIRMS)},
    definitions={"P": "(5000/Q)^(1/1.1)", "Q": "q0 + q1 + q2 + q3 + q4"},
    initial={f"q{k}": 10 for k in range(5)},
)
BIMATRIX = ncp({"a": "30*c + 20*d - 1", "b": "10*c + 25*d - 1", "c": "30*a + 20*b - 1", "d": "10*a + 25*b - 1"})
PUBLISHED = [
    (KOJIMA_SHINDO, [[1, 0, 3, 0], [sqrt(6) / 2, 0, 0, 0.5]]),
    (BILLUPS, [[1 + sqrt(1.01)]]),
    (COURNOT, [[36.932511, 41.818142, 43.706579, 42.659240, 39.178953]]),
    (BIMATRIX, [[0, 1 / 20, 1 / 10, 0], [1 / 110, 4 / 110, 1 / 110, 4 / 110], [1 / 10, 0, 0, 1 / 20]]),
]


@pytest.mark.parametrize(
    "method", [Method("penalty"), Method("scholtes"), Method("fischer-burmeister"), Method(solver="newton")]
)
@pytest.mark.parametrize(("problem", "expected"), PUBLISHED)
def test_each_method_solves_each_published_problem(problem, expected, method):
    assert np.abs(points(solve(problem, method)) - expected).max(axis=1).min() < 1e-6


@pytest.mark.parametrize(("problem", "expected"), PUBLISHED)
def test_all_solutions(problem, expected):
    found = solve(problem, all=True)
    assert points(found) == pytest.approx(np.array(expected), abs=1e-6)
    assert found.complete or problem is COURNOT


def test_the_interval_search_finds_close_roots_and_proves_that_they_are_all():
    found = solve(Problem({"x": (-5, 5)}, {"x": "(x - 1)*(x - 1.001)*(x + 3)"}), all=True)
    assert (points(found).ravel().tolist(), found.complete) == (pytest.approx([-3, 1, 1.001]), True)


def test_endless_roots_are_not_called_complete():
    found = solve(Problem({"x": FREE}, {"x": "sin(x)"}), all=True)
    assert len(found.solutions) > 3
    assert not found.complete


def test_deflation_serves_where_active_sets_are_too_many():
    conditions = {f"x{k}": f"x{k} - 1" for k in range(20)} | {"y": "(y - 1)*(y - 2)*(y - 3)"}
    found = solve(ncp(conditions), all=True)
    assert ([p["y"] for p in found.solutions], found.complete) == (pytest.approx([1, 2, 3]), False)


@pytest.mark.parametrize(
    ("problem", "ends"),
    [
        (ncp({"x": "x + y - 1", "y": "x + y - 1"}), [[0, 1], [1, 0]]),
        (ncp({"x": "x^2 + y^2 - 1", "y": "2*(x^2 + y^2 - 1)"}), [[0, 1], [1, 0]]),
        (Problem({"x": (0, 2), "y": UP}, {"x": "0", "y": "1 + y"}), [[0, 0], [2, 0]]),
        (ncp(dict.fromkeys("xyz", "x + y + z - 1")), [[0, 0, 1], [0, 1, 0], [1, 0, 0]]),
        (ncp({"x": "y", "y": "1 - x"}), [[0, 0], [1, 0]]),
    ],
)
def test_a_continuum_is_listed_by_its_ends(problem, ends):
    found = solve(problem, all=True)
    assert points(found) == pytest.approx(np.array(ends), abs=1e-9)
    assert all(point["continuum"] for point in found.results()["solutions"])


def test_a_double_root_is_no_continuum():
    found = solve(Problem({"x": FREE}, {"x": "(x - 1)^2"}), all=True)
    assert (points(found).ravel().tolist(), found.continuum) == (pytest.approx([1], abs=1e-6), (False,))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_the_scale_of_a_function_does_not_matter(scale):
    assert solve(ncp({"x": f"{scale}*(x^2 - 2)"})).solutions[0]["x"] == pytest.approx(sqrt(2), abs=1e-12)


@pytest.mark.parametrize("condition", ["-1 - x", "-1/(1 + x)", "-exp(-x)", "-1e-12"])
def test_no_solution_is_said(condition):
    with pytest.raises(SolveError, match=r"[Nn]o solution") as caught:
        solve(ncp({"x": condition}), Method(starts=4))
    assert caught.value.status == "unsolved"


@pytest.mark.parametrize("x", [0.0, 2.005, -1e-7, np.nan])
def test_the_certificate_rejects_a_near_miss(x):
    assert not all(check.passed for check in System(BILLUPS).checks(np.array([[x]]), 1e-9))


MPECS = [
    (
        Problem(
            dict.fromkeys(["x", "y", "l1", "l2", "l3"], UP),
            {"l1": "3*x - y - 3", "l2": "-x + 0.5*y + 4", "l3": "-x - y + 7"},
            "(x - 5)^2 + (2*y + 1)^2",
            "2*(y - 1) - 1.5*x + l1 - 0.5*l2 + l3 == 0",
        ),
        17,
    ),
    (Problem({"x": UP, "y": UP}, {"x": "y"}, "((x - 1)^2 + (y - 1)^2)/2", initial={"x": 1e-4, "y": 1e-4}), 0.5),
    (Problem({"x": UP, "y": UP}, {"x": "y"}, "x^2 + y^2 - 4*x*y", initial={"x": 1, "y": 1}), 0),
    (Problem({"x": FREE, "y": UP}, {"y": "y - x"}, "(x - 1)^2 + y^2"), 0.5),
    (
        Problem(
            {"x": (-1, 2), "y": UP}, {"y": "y - x^2 + 1"}, "(x - 1 - y)^2", ["x^2 <= 2", "(x - 1)^2 + (y - 1)^2 <= 3"]
        ),
        0,
    ),
]


@pytest.mark.parametrize("name", ["auto", "scholtes", "penalty", "fischer-burmeister"])
@pytest.mark.parametrize(("problem", "published"), MPECS)
def test_published_mpecs(problem, published, name):
    assert solve(problem, Method(name)).objective == pytest.approx(published, abs=1e-8)


def test_only_convex_branches_prove_an_optimum_global():
    assert [solve(problem).method["proven"] for problem, _ in MPECS] == [True, True, False, True, False]


def test_an_mpec_with_many_pairs_is_relaxed():
    variables = {f"{side}{k}": UP for k in range(12) for side in "xy"}
    cost = " + ".join(f"(x{k} - 1)^2 + (y{k} - 2)^2" for k in range(12))
    found = solve(Problem(variables, {f"x{k}": f"y{k}" for k in range(12)}, cost))
    assert (found.objective, found.method["name"]) == (pytest.approx(12), "scholtes")


def test_mpecs_without_an_answer():
    assert solve(Problem({"x": UP, "y": UP}, {"x": "y"}, "x", "x*y >= 1"), strict=False).status == "infeasible"
    assert solve(Problem({"x": UP, "y": UP}, {"x": "y"}, "-x"), strict=False).status == "unsolved"
    assert not all(check.passed for check in mpec_checks(System(MPECS[1][0]), np.array([1.0, 1.0]), 1e-8))


def test_many_points_at_once_and_those_without_a_solution():
    problem, a = ncp({"x": "a*x - 1"}, parameters={"a": 1}), np.linspace(0.1, 9, 500)
    assert solve_many(problem, {"a": a}).values["x"] == pytest.approx(1 / a)
    found = solve_many(problem, {"a": [2, -1]}, Method(starts=2), strict=False)
    assert (found.status, np.isnan(found.values["x"]).tolist()) == ("unsolved", [False, True])


def test_a_warm_start_needs_no_nlp():
    problem = ncp({"x": "x^3 - a"}, parameters={"a": 8})
    again = solve(problem.with_parameters(a=27), warm=solve(problem))
    assert (again.solutions[0]["x"], again.method["solver"]) == (pytest.approx(3), "newton")


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: Problem({"x": UP, "y": UP}, {"x": "y"}), "problem.conditions.y"),
        (lambda: Problem({"x": UP}, {"z": "x"}), "problem.conditions.z"),
        (lambda: solve(ncp({"x": "y"})), "problem.conditions.x"),
        (lambda: ncp({"x": "x"}, parameters={"a": 1}), "parameters.a"),
        (lambda: solve(MPECS[0][0], Method(solver="newton")), "method.solver"),
    ],
)
def test_bad_problems_name_their_key(make, key):
    with pytest.raises(InputError) as caught:
        make()
    assert caught.value.key == key


formulas = st.recursive(
    st.sampled_from(["x", "y", "0", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from([*"+-*/^<", "=="]), inner)
        | st.builds(
            "{}({})".format,
            st.sampled_from(["-", "exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "floor", "cosh"]),
            inner,
        )
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("if_else({}, {}, {})".format, inner, inner, inner)
    ),
    max_leaves=6,
)


@given(st.lists(formulas, min_size=10, max_size=10))
def test_intervals_enclose_every_value(texts):
    x, rng = ca.SX.sym("x", 2), np.random.default_rng(0)
    outputs = ca.densify(ca.vertcat(*(Expression.read("k", text).evaluate({"x": x[0], "y": x[1]}) for text in texts)))
    function = ca.Function("f", [x, ca.SX.sym("p", 0)], [outputs])
    low, high = np.sort(rng.choice([-3, -0.5, 0, 0.3, 1, 2], (2, 50, 2)), axis=0)
    bottom, top = enclose(Tape(function), low, high, np.zeros(0))[0]
    values = function((low + (high - low) * rng.uniform(0.01, 0.99, low.shape)).T, []).full().T
    # Where a part of a formula is undefined, what becomes of it is not promised.
    inner = np.array(
        [not any(word in text for word in ("log", "sqrt", "/", "^")) or text.count("(") < 2 for text in texts]
    )
    assert ((bottom <= values) & (values <= top))[np.isfinite(values) & inner].all()


@pytest.mark.parametrize("name", ["branches", "scholtes"])
def test_the_units_of_an_objective_do_not_move_its_optimum(name):
    problem = Problem({"x": (0, 1), "f": UP}, {"f": "f - x"}, minimize="1e-10*(1 + (x - 0.7)^2)")
    found = solve(problem, Method(name=name))
    assert found.solutions[0]["x"] == pytest.approx(0.7, abs=1e-7)
    assert found.objective / 1e-10 == pytest.approx(1)


def test_the_interval_of_a_power_reaches_zero_with_its_base():
    x = ca.SX.sym("x")
    tape = Tape(ca.Function("f", [x, ca.SX.sym("p", 0)], [x**0.7]))
    bottom, top = enclose(tape, np.zeros((1, 1)), np.ones((1, 1)), np.zeros(0))[0]
    assert bottom[0, 0] == 0 and top[0, 0] == pytest.approx(1)


@pytest.mark.parametrize("N", [1e-12, 1, 8e9])
@pytest.mark.parametrize(
    ("condition", "top", "roots"),
    [
        ("(z/N - 0.2)*(z/N - 0.5)*(z/N - 0.8)", 1, [0.2, 0.5, 0.8]),
        ("N*log(1 - z/N/2) + 4*log(4/3)*z", 1, [0]),
        ("z*(z - 3*N)", inf, [0, 3]),
        ("z*(z - 1e-10*N)", 1, [0, 1e-10]),
        ("-0.5*N - z", inf, []),
    ],
)
def test_every_root_is_listed_once_in_any_unit(N, condition, top, roots):
    problem = Problem({"z": (0, top * N)}, {"z": condition}, parameters={"N": N})
    found = solve(problem, Method(starts=2), all=True, strict=False)
    assert ([one["z"] / N for one in found.solutions], found.complete) == (pytest.approx(roots, 1e-9, 0), True)


def test_the_certificate_rejects_a_near_miss_in_a_small_variable():
    system = System(ncp({"x": "x - 6e7", "y": "y - 1e-12"}))
    assert system.solves(np.array([6e7, 1e-12]) / system.units, 1e-9)
    assert not system.solves(np.array([6e7, 1.0001e-12]) / system.units, 1e-9)
    assert not system.solves(np.array([6e7, 0]) / system.units, 1e-9)


def test_nearly_parallel_lines_are_not_said_never_to_meet():
    variables = {"x": FREE, "y": FREE}
    near, never = (Problem(variables, {"x": "x + y - 1", "y": f"x + {a}*y - 2"}) for a in (1 + 1e-12, 1))
    found = solve(near, Method(starts=2), all=True, strict=False)
    assert found.solutions or not found.complete
    assert solve(never, Method(starts=2), all=True, strict=False).complete


@pytest.mark.parametrize(("N", "cost"), [(3.3e8, 1), (1e-9, 1e9), (1e4, 1e-12)])
def test_an_mpec_in_any_units(N, cost):
    conditions = {"v": "N*(0.5 - s) - 0.9*(0.8*N - v)"}
    goal = f"{cost}*(s^2 + (1 - v/N)^2)"
    found = solve(Problem({"s": (0, 1), "v": (0, N)}, conditions, goal, "v <= 0.9*N", parameters={"N": N}))
    assert (found.objective / cost, found.optimality) == (pytest.approx(0.68**2 / 1.81), "global")


def test_a_slight_concavity_beside_a_steep_bowl_is_no_proof():
    problem = Problem({"x": (-1, 1), "y": (-1, 2), "f": UP}, {"f": "f + 1"}, "1e13*x^2 - y^2")
    assert not solve(problem, strict=False).method["proven"]


def test_an_mpec_rejects_a_small_broken_constraint():
    system = System(Problem({"x": UP, "y": UP}, {"y": "y - 6e7"}, "-x", "x <= 1e-9"))
    passed = [
        all(c.passed for c in mpec_checks(system, np.array([x, 6e7]) / system.units, 1e-8)) for x in (1e-9, 1.01e-9)
    ]
    assert passed == [True, False]


@pytest.mark.parametrize("ends", [(0, 1e6), (0, 1e12), (0, 1e18)])
def test_bounds_far_wider_than_the_problem_move_no_optimum(ends):
    found = solve(Problem({"x": ends, "y": ends}, {"y": "y - x"}, "(x - 1)^2 + y^2"))
    assert found.objective == pytest.approx(0.5)


def test_units_do_not_depend_on_what_was_solved_before():
    problem = Problem(
        {"x": [0, "inf"], "y": [0, 1e6], "z": ["-inf", "inf"]},
        {"x": "x*(x - a)", "y": "b*y - x", "z": "z^3 + a*z - b*y"},
        parameters={"a": 1, "b": 1},
    )
    # Small steps, on which the last search mostly holds, and leaps, on which it must not.
    values = [*np.geomspace(1, 40, 30), 0, 1e-9, 6e7, 6.1e7, -1]
    problems = [problem.with_parameters(a=value, b=1 + abs(value)) for value in values]
    swept = [tuple(System(one).units) for one in problems]
    for one, units in zip(problems, swept, strict=True):
        forget_builds()
        assert tuple(System(one).units) == units
    assert 5 < len(set(swept)) < 25
