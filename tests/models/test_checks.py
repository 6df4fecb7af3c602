"""Each check of a path rejects a near miss in a small quantity, however large the others are."""

import casadi as ca
import pytest

from epiopt.models import Model, simulate
from epiopt.models.integration.checks import agreement
from epiopt.models.scales import gross

SIZES = pytest.mark.parametrize("N", [1e-9, 1, 6e7])


def beside_an_epidemic(N, equations, initial, **more):
    rates = {"S -> I": "0.3*I/N", "I -> R": 0.1}
    start = {"S": 0.99 * N, "I": 0.01 * N, "R": 0}
    return Model(equations, rates=rates, parameters={"N": N}, initial=start | initial, **more)


@SIZES
@pytest.mark.parametrize(("days", "status"), [(49.99, "verified"), (50.01, "unverified")])
def test_a_share_keeps_its_range_beside_any_population(N, days, status):
    model = beside_an_epidemic(N, {"care": "0.02"}, {"care": 0}, ranges={"care": (0, 1)})
    assert simulate(model, days, strict=False).status == status


@SIZES
def test_rounding_in_a_difference_is_no_breach(N):
    outputs, ranges = {"lost": "N - S - I - R"}, {"lost": (0, 1e99), "gone": (0, 1e99)}
    model = beside_an_epidemic(
        N, {"gone": "0.1*N - 0.1*S - 0.1*I - 0.1*R"}, {"gone": 0}, outputs=outputs, ranges=ranges
    )
    assert simulate(model, 1e-3).status == "verified"


@SIZES
def test_two_runs_must_agree_in_a_tiny_state(N):
    one, other = (simulate(beside_an_epidemic(N, {"x": f"-{k}*x"}, {"x": 1e-15}), 9) for k in (0.1, 0.1001))
    assert not agreement(one.trajectory, other.trajectory, 1e-6).passed


def test_a_leak_from_a_small_compartment_breaks_the_total():
    model = Model({"S": "0", "H": "-0.1*H"}, compartments=["S", "H"], initial={"S": 6e7, "H": 3})
    assert [check.name for check in simulate(model, 9, strict=False).certificate.failures] == ["total"]


def test_a_small_undeclared_compartment_that_turns_negative_is_named():
    (warning,) = simulate(Model({"S": "0.2", "H": "-0.2"}, initial={"S": 6e7, "H": 3}), 30).warnings
    assert "H turns negative" in warning


def test_the_gross_size_counts_terms_that_cancel():
    x = ca.SX.sym("x", 2)
    sizes = ca.Function("f", [x], [gross(ca.vertcat(x[0] - 3, ca.sqrt(x[1]), ca.fmin(x[0], 1e9)))])
    assert sizes([3, 0]).full().ravel().tolist() == [6, 0, 3]
