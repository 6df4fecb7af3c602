"""The steps on which a bound rests. `with_bound` refuses a number above the policy in hand, so these call the steps."""

import itertools
import math

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from epiopt import models, ocp
from epiopt.ocp.control.bounds.boxes import examine, halves
from epiopt.ocp.control.bounds.curvature import is_convex
from epiopt.ocp.control.bounds.domain import Domain
from epiopt.ocp.control.bounds.hamilton_jacobi import rounds
from epiopt.ocp.control.bounds.persuasion import relax_persuasion
from epiopt.ocp.control.bounds.relaxation import Regime, flow_of, one_way, relax
from epiopt.ocp.control.bounds.residual import _cells, proven_bound
from epiopt.ocp.control.bounds.splines import Axis, Spline
from epiopt.ocp.control.bounds.statement import statement_of
from epiopt.ocp.control.normal_form import normalise

LOCAL = ocp.Method(search="local", tolerance=1e-4)


@pytest.fixture(autouse=True)
def infinite_intervals():
    with np.errstate(all="ignore"):
        yield


def relaxed(problem):
    solution = ocp.solve(problem, LOCAL)
    statement = statement_of(normalise(problem), solution.shadow_prices)
    return solution, relax(statement, solution._trajectory, abs(solution.objective))


def test_the_proof_rejects_a_value_function_that_is_slightly_too_high():
    # With x' = u and a cost x^2 + u^2, the value is tanh(T - t) x^2.
    model, best = models.Model({"x": "u"}, initial={"x": 1}), math.tanh(1)
    _, relaxation = relaxed(ocp.Problem(model, {"u": (-1, 0.2)}, 1, running_cost="x^2 + u^2"))
    *_, (bound, value, _) = rounds(relaxation, np.inf)
    assert 0.99 * best < bound <= best

    lift, c = 1.002 * best - value.at(relaxation.origin), value.coefficients
    at_start, fading = np.zeros(len(c)), 1 - value.axes[0].greville
    at_start[0] = 1
    scaled = c * lift / value.at(relaxation.origin)
    for change in (lift, lift * fading[:, None], lift * at_start[:, None], scaled):
        false = Spline(value.axes, c + change)
        assert false.at(relaxation.origin) == pytest.approx(1.002 * best)
        assert 0.98 * best < proven_bound(relaxation, false) <= best
        assert proven_bound(relaxation, false, deadline=0) <= best
    assert proven_bound(relaxation, Spline(value.axes, c * np.nan)) == -np.inf


FLOWS = {
    "smooth": lambda t, z, u: [u**2 + ca.exp(z) * ca.sin(3 * t), ca.tanh(5 * (u - z)), -1],
    "kinks": lambda t, z, u: [3 * ca.fmax(z - 0.33, 0) + ca.fabs(u - 0.4), ca.fmin(u, 2 * z) - ca.fabs(t - z), -1],
    "roots": lambda t, z, u: [u**1.5 - ca.sqrt(z), ca.sqrt(u * z), -1],
    "jumps": lambda t, z, u: [-3 * (z > 0.3) * (z < 0.32) + (u > 0.5), ca.if_else(t > 0.41, u, -z), -1],
    "poles": lambda t, z, u: [-1e-4 / (z - 0.3) ** 2, u, -1],
    "constraint": lambda t, z, u: [-3 * u, u - z, u * z + t**2 / 5 - 0.3],
}


@pytest.mark.parametrize("kind", FLOWS)
def test_no_point_of_a_box_has_a_residual_below_its_floor(kind):
    rng, point, u = np.random.default_rng(1), ca.SX.sym("point", 2), ca.SX.sym("u")
    cost, rate, excess = FLOWS[kind](point[0], point[1], u)
    box, none = np.array([0.0, 1.0]).reshape(2, 1, 1), np.zeros(1)
    regime = Regime(point, u, ca.vertcat(cost, rate), box, (), (), u, ca.SX(excess), none)
    axes = Axis(np.array([0, 0.2, 0.7, 1])), Axis(np.array([0, 0.1, 0.5, 1]))
    value = Spline(axes, rng.normal(size=(5, 5)) / 10)
    formulas, boxes = (
        ca.Function("formulas", [ca.vertcat(point, u)], [cost, rate, ca.SX(excess)]),
        _cells(regime, value),
    )
    for _ in range(8):
        floor, _, axis = examine(regime, boxes)
        points = boxes.low[:, None] + (boxes.high - boxes.low)[:, None] * rng.beta(0.5, 0.5, (3, 30, len(floor)))
        t, z, _ = points = points.reshape(3, -1)
        running, speed, broken = (np.array(each).ravel() for each in formulas(points))
        slopes = [((axes[0].basis(t, 1 - k) @ value.coefficients) * axes[1].basis(z, k)).sum(axis=1) for k in (0, 1)]
        residual = np.where(broken > 0, np.inf, slopes[0] + running + slopes[1] * speed).reshape(30, -1).min(axis=0)
        assert (floor <= residual + 1e-9).all()
        boxes = halves(boxes, np.ones(len(floor), bool), axis)
    assert np.median((residual - floor)[np.isfinite(residual)]) < 0.1


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 6, 7])
def test_no_feasible_policy_beats_the_bound_of_a_random_problem(seed):
    rng = np.random.default_rng(seed)
    people, day, price = 10 ** rng.uniform([0, -3, -3], [8, 1, 6])
    beta, gamma, waning, worth = rng.uniform([0.3, 0.1, 0, 1], [0.7, 0.25, 0.05, 30]).tolist()
    first, horizon, windows = 10 ** rng.uniform(-3, -1.5), rng.uniform(30, 60), 5
    cap, budget = (0.06, np.inf) if seed % 4 == 1 else (np.inf, horizon / 5) if seed % 4 == 2 else (np.inf, np.inf)
    endemic, sign = seed >= 4, -1 if seed % 4 > 1 else 1
    rates = {"S -> I": f"{beta / day / people}*(1 - v)*I", "I -> S" if endemic else "I -> R": gamma / day}
    initial = {"S": (1 - first) * people, "I": first * people}
    if not endemic:
        rates["R -> S"], initial["R"] = waning / day, 0
    model = models.Model(rates=rates, initial=initial)
    cost = f"{sign * price}*(integral(v^2 + {worth / people}*I)/{day} + {worth / people}*final(I))"
    rules = [f"peak(I) <= {cap * people}"] * (cap < np.inf) + [f"integral(v) <= {budget * day}"] * (budget < np.inf)
    goal = {"minimize" if sign > 0 else "maximize": cost}
    problem = ocp.Problem(model, {"v": (0, 0.9)}, horizon * day, windows, constraints=rules, **goal)
    solution, relaxation = relaxed(problem)
    bounds = [each.bound for each in itertools.islice(rounds(relaxation, np.inf), 3)]

    # All policies at once, by SciPy and in shares and days: the solver's, some near it, and some anywhere.
    found = np.array(solution.controls["v"])
    policies = np.clip(
        [found, *rng.normal(found, 0.02, (100, windows)), *rng.uniform(-0.3, 1.2, (100, windows))], 0, 0.9
    )

    def slopes(_, x, v):
        S, I, _ = x.reshape(3, -1)
        new, back = beta * (1 - v) * S * I, gamma * I if endemic else waning * (1 - S - I)
        return np.concatenate([back - new, new - gamma * I, v**2 + worth * I])

    x, peaks = np.repeat([1 - first, first, 0], len(policies)), 0
    for v in policies.T:
        path = solve_ivp(slopes, (0, horizon / windows), x, args=(v,), rtol=1e-9, atol=1e-14, max_step=0.5).y
        x, peaks = path[:, -1], np.maximum(peaks, path.reshape(3, len(v), -1)[1].max(axis=1))
    _, last, total = x.reshape(3, -1)
    costs = price * (total + worth * last)
    feasible = (peaks <= cap * (1 + 1e-5)) & (policies.mean(axis=1) * horizon <= budget * (1 + 1e-5))
    assert feasible[0] and costs[0] == pytest.approx(sign * solution.objective, rel=1e-5)
    assert 0.5 * costs[0] < max(bounds) <= costs[feasible].min()


@pytest.mark.parametrize(
    ("equations", "initial"),
    [
        ({"S": "-0.5*(1 - v)*S*I", "I": "0.5*(1 - v)*S*I - 0.2*I"}, {"S": 0.99, "I": 0.01}),
        ({"S": "20 - 0.02*S - 5e-4*S*I - 0.1*v*S", "I": "5e-4*S*I - 0.22*I"}, {"S": 900, "I": 30}),
        ({"S": "0.5 - S - 3*v", "I": "S - 0.1*I"}, {"S": 0.2, "I": 0}),
        ({"S": "S*(1 - S) - v*S", "I": "1e-3 + 0.1*I*(S - 0.5)"}, {"S": 2, "I": 1e-4}),
    ],
)
def test_every_path_stays_in_the_domain(equations, initial):
    problem = ocp.Problem(models.Model(equations, initial=initial), {"v": (0, 1)}, 30, running_cost="I")
    low, high = Domain(statement_of(normalise(problem), {}), [0, 1], np.ones(2)).box[:, 1:3]
    assert np.isfinite([low, high]).all()
    code = compile(", ".join(equations.values()), "rates", "eval")
    for first, switch in itertools.product((0, 1), (5, 15, 30)):

        def rates(t, x, first=first, switch=switch):
            return eval(code, {"S": x[0], "I": x[1], "v": first if t < switch else 1 - first})

        path = solve_ivp(rates, (0, 30), list(initial.values()), rtol=1e-9, atol=1e-14).y.T
        assert (path >= low - 1e-7 * np.abs(low)).all() and (path <= high + 1e-7 * np.abs(high)).all()


@pytest.mark.parametrize("lying", [0, 0.8])
def test_the_relaxation_of_persuasion_holds_every_true_velocity(lying):
    cost = f"y + {lying}*(1 - mu_S)^2"
    statement = statement_of(
        normalise(ocp.Problem(models.sis_persuasion(), {"mu_S": (0, 1)}, 23, running_cost=cost)), {}
    )
    relaxation, rng = relax_persuasion(statement, 4.8), np.random.default_rng(0)
    assert np.exp(relaxation.knots[1][[0, -1]]) == pytest.approx([0.01, 0.662], abs=1e-3)
    true = ca.Function("true", [statement.variables], [statement.running, statement.rates])
    met = set()
    for t, y, zI, mu in rng.uniform([0, 0.01, 0, 0], [23, 0.66, 1, 1], (200, 4)):
        running, rates = (np.array(each).ravel() for each in true([t, y, 1 - math.exp(-t) / 2, zI, mu]))
        q = y / (y + (1 - mu) * (1 - y))
        d = (1 - q) * 44 * (0.5 + 0.15 * zI) * y + 25 * q - 20
        regime, u = (relaxation.regimes[0], [d]) if d >= -0.4 else (relaxation.regimes[1], [mu, rates[2] + zI])
        assert (regime.boxes[0, 0] <= u).all() and (u <= regime.boxes[1, 0] + 1e-12).all()
        flow = flow_of(regime)(np.array([t, math.log(y), zI]), np.array(u))[0]
        assert flow == pytest.approx([running[0], rates[0] / y, rates[2]], abs=1e-9)
        met.add(regime)
    assert len(met) == 2


@pytest.mark.parametrize(
    ("cost", "convex"),
    [
        ("exp(x) + abs(u - x) + max(x, 0)^2", True),
        ("x^2 + x*u + u^2", True),
        ("-sqrt(u) + u^2.5*exp(-t)", True),
        ("x^2 + 3*x*u + u^2", False),
        ("x^3 + u", False),
        ("(x^2 - 1)^2 + u", False),
        ("sqrt(u) + x^2", False),
        ("(t - 0.5)*x^2 + u", False),
        ("min(x, u)", False),
        ("x^2 + (u > 0.5)", False),
    ],
)
def test_convexity_is_shown_only_where_it_holds(cost, convex):
    problem = ocp.Problem(models.Model({"x": "u"}, initial={"x": 1}), {"u": (0, 1)}, 1, running_cost=cost)
    statement = statement_of(normalise(problem), {})
    assert is_convex(statement, statement.running) is convex


@pytest.mark.parametrize(("waning", "lasting"), [(0, ["final S >= 0.4", "final R <= 0.6"]), (0.01, [])])
def test_a_final_limit_holds_throughout_only_if_there_is_no_way_back(waning, lasting):
    rates = {"S -> I": "0.5*(1 - v)*I", "I -> R": 0.2, "R -> S": waning}
    model = models.Model(rates=rates, initial={"S": 0.99, "I": 0.01, "R": 0})
    final = ["S >= 0.4", "S <= 0.9", "I <= 0.01", "R <= 0.6", "S >= 0.8 - t/100"]
    problem = ocp.Problem(model, {"v": (0, 0.8)}, 60, running_cost="v^2", final=final)
    assert one_way(statement_of(normalise(problem), {})) == lasting


def test_no_price_of_a_budget_gives_a_false_bound():
    # The best is u = -1/2 throughout.
    model = models.Model({"x": "u"}, initial={"x": 1})
    _, relaxation = relaxed(ocp.Problem(model, {"u": (-1, 0)}, 1, terminal_cost="x", integral="u^2 <= 0.25"))
    *_, (bound, value, priced) = rounds(relaxation, np.inf)
    assert 0.495 < bound <= 0.5
    for rise in (-100, -0.5, 0.5, 100):
        other = priced.repriced(np.array([rise]))
        assert other.rooms[0] >= 0 and proven_bound(other, value) < bound
