import casadi as ca
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from epiopt.models.compiled import Kernel
from epiopt.models.compiled.tape import widened


def long_formula(x, p):
    y = x[0]
    for k in range(8):
        y = ca.tanh(y * x[1] + k) + ca.fmax(y, p) ** 2 / (1 + ca.exp(-y)) - ca.if_else(y > 0, ca.sqrt(y), 2 * y)
        y = ca.sin(y) + ca.log(ca.fabs(x[1])) * 0.1 + x[0] ** 1.5 - 1 / (3 + p)
    return y


@pytest.mark.parametrize("shape", [(1,), (15,), (50,), (64,), (3, 70), (9000,), (0,)])
def test_a_kernel_gives_the_same_numbers_however_much_it_has_been_used(shape):
    x, p, nothing = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.SX.sym("nothing", 0)
    y = long_formula(x, p)
    kernel = Kernel([x, nothing, p], [ca.vertcat(y, 3, x[1]), ca.jacobian(ca.vertcat(y, x[0]), x), ca.SX(0, 1)])
    points = np.random.default_rng(0).uniform(-0.2, 2, (*shape, 2))
    singly = [kernel(point, [], [0.3]) for point in points.reshape(-1, 2)]
    kernel(np.ones((10_000, 2)), [], [0.3])
    assert len(kernel._forms) == 2
    for k, (found, tail) in enumerate(zip(kernel(points, [], [0.3]), [(3,), (2, 2), (0,)], strict=True)):
        np.testing.assert_array_equal(found, np.reshape([one[k] for one in singly], shape + tail), strict=True)


def test_a_wide_function_holds_each_entry_for_all_points_in_a_row():
    x = ca.SX.sym("x", 2)
    wide = widened(ca.Function("f", [x], [ca.vertcat(x[0] * x[1], 7)]), 3)
    assert wide([1, 2, 3, 10, 20, 30]).nonzeros() == [10, 40, 90, 7, 7, 7]


def test_a_kernel_that_calls_an_interpolant_serves_many_points():
    x, table = ca.SX.sym("x", 2), ca.interpolant("table", "linear", [[0, 1, 2]], [1, 3, 2])
    kernel = Kernel([x], [table(x[0]), long_formula(x, 0.3)])
    points = np.random.default_rng(0).uniform(0, 2, (10_000, 2))
    assert kernel(points)[0][:, 0] == pytest.approx(np.interp(points[:, 0], [0, 1, 2], [1, 3, 2]))


OPERATIONS = {
    "add": ca.plus,
    "subtract": ca.minus,
    "multiply": ca.times,
    "divide": ca.rdivide,
    "power": ca.power,
    "least": ca.fmin,
    "choose": lambda a, b: ca.if_else(a > 0, b, a),
    "invert": lambda a, _: -1 / a,
    "acos": lambda a, _: ca.acos(a),
    "exp": lambda a, _: ca.exp(a),
    "log": lambda a, _: ca.log(a),
    "root": lambda a, _: ca.sqrt(a),
}


@given(st.lists(st.tuples(st.sampled_from(list(OPERATIONS)), st.integers(0, 20), st.integers(0, 20)), max_size=12))
@example([("invert", 2, 0), ("multiply", 4, 3)])
def test_widening_changes_no_bit_of_a_formula_or_its_derivatives(steps):
    x = ca.SX.sym("x", 2)
    terms = [ca.SX(-1), ca.SX(2.5), x[0], x[1]]
    for name, a, b in steps:
        terms.append(OPERATIONS[name](terms[a % len(terms)], terms[b % len(terms)]))
    y = ca.vertcat(*terms)
    function = ca.Function("f", [x], [ca.densify(ca.vertcat(y, ca.vec(ca.jacobian(y, x))))])
    points = np.hstack([np.random.default_rng(0).normal(size=(2, 28)), [[0, 1, np.inf, 2], [0, 1, 2, np.nan]]])
    np.testing.assert_array_equal(widened(function, 32)(points.ravel()).full().reshape(-1, 32), function(points).full())
