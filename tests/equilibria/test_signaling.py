import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from epiopt import models, ocp
from epiopt.equilibria import signaling
from epiopt.equilibria.signaling import beliefs, epidemic, frontier, inputs, joint
from epiopt.models.errors import InputError, SolveError
from epiopt.ocp.solvers.catalogue import BACKENDS

PRIOR, COSTS = np.array([0.2, 0.3, 0.2, 0.3]), np.array([9.0, 4, 1, 0])
PARTIAL, MODEL = signaling.strategy("partial"), models.sveair(chi=1)
seeds = st.integers(0, 10**6)


def failed(certificate):
    return {check.name for check in certificate.failures}


def test_types_strategies_and_deception():
    pairs = " ".join(f"{status}>{message}" for status, message in signaling.TYPES.values())
    assert pairs == "00>00 01>00 01>01 10>00 10>10 11>00 11>01 11>10 11>11"
    assert PARTIAL[3] == pytest.approx([0.06, 0.04, 0.54, 0.36])
    assert signaling.deception(PRIOR, PARTIAL) == pytest.approx({"vaccine": 0.335, "mask": 0.552, "overall": 0.4435})
    pooled = signaling.bayes(PRIOR, signaling.strategy("pooling"))
    assert pooled[:, 0] == pytest.approx(PRIOR) and (pooled[:, 1:] == np.eye(4)[:, 1:]).all()


@pytest.mark.parametrize("solver", ["ipopt", "cyipopt", "fatrop", "uno", "sqp", "scipy", "bonmin"])
def test_the_published_receiver_through_each_back_end(solver):
    if not BACKENDS[solver].available:
        pytest.skip(f"{solver} is not installed")
    found = signaling.receiver(PRIOR, PARTIAL, COSTS, 2.8, solver=solver)
    assert (found.method["solver"], found.method["start"]) == (solver, "reference")
    assert [found.multiplier, found.objective] == pytest.approx([0.0987894, 0.0199045], abs=1e-7)
    assert found.beliefs[:, 0] == pytest.approx([0.343139, 0.506094, 0.075631, 0.075136], abs=1e-6)


@given(seeds, st.integers(2, 7), st.integers(1, 7), st.floats(0.02, 0.98), st.integers(-12, 12), st.booleans())
def test_ipopt_meets_the_gibbs_form(seed, types, messages, place, exponent, uniform):
    random = np.random.default_rng(seed)
    prior, g, d = random.dirichlet(np.ones(types)), random.dirichlet(np.ones(messages), types), random.random(types)
    sent = prior @ g
    reference = np.full(g.shape, 1 / types) if uniform else prior[:, None] * g / sent

    def tilted(multiplier):
        weights = reference * np.exp(-multiplier * (d - d.min()))[:, None]
        return weights / weights.sum(axis=0)

    budget, unit = d.min() + place * (d @ reference @ sent - d.min()), 10.0**exponent
    root = brentq(lambda multiplier: d @ tilted(multiplier) @ sent - budget, 0, 1e8, xtol=1e-14)
    found = signaling.receiver(prior, g, d * unit, budget * unit, reference="uniform" if uniform else "bayes")
    assert found.method["start"] == "reference"
    assert found.beliefs == pytest.approx(tilted(root), abs=1e-7)
    assert found.multiplier * unit == pytest.approx(root, rel=1e-6)


def test_budgets_that_need_no_solver():
    slack, boundary = (signaling.receiver(PRIOR, PARTIAL, COSTS, budget) for budget in (3.2, 0))
    assert (slack.case, slack.multiplier, slack.method["solver"]) == ("slack", 0, None)
    assert slack.beliefs == pytest.approx(signaling.bayes(PRIOR, PARTIAL))
    assert (boundary.case, boundary.multiplier) == ("boundary", math.inf) and (boundary.beliefs[3] == 1).all()
    assert signaling.receiver(PRIOR, PARTIAL, [0] * 4, 0).case == "slack"
    assert signaling.receiver(PRIOR, PARTIAL, COSTS, math.inf).case == "slack"
    with pytest.raises(SolveError, match=r"least distortion is 3\.2") as error:
        signaling.receiver(PRIOR, np.eye(4), COSTS, 1)
    assert error.value.status == "infeasible"


def test_unsent_messages_and_distortions_far_apart():
    pooled = signaling.receiver(PRIOR, signaling.strategy("pooling"), COSTS, 2)
    assert pooled.distortion == pytest.approx(2) and (pooled.beliefs[:, 1:] == np.eye(4)[:, 1:]).all()
    huge, large = (signaling.receiver(PRIOR, PARTIAL, [first, 4, 1, 0], 0.5) for first in (1e14, 1e3))
    assert huge.case == "active" and huge.multiplier == pytest.approx(large.multiplier)


def test_the_receivers_certificate_rejects_wrong_answers():
    found = signaling.receiver(PRIOR, PARTIAL, COSTS, 2.8)
    problem = beliefs.Budgeted(found.reference, found.message_shares, COSTS, 2.8)
    assert failed(problem.certify(found.beliefs, 0.1, 1e-7)) == {"multiplier", "KKT residual"}
    assert failed(problem.certify(problem.tilted(0.2), 0.2, 1e-7)) == {"budget", "Gibbs form", "multiplier"}
    assert "beliefs sum to one" in failed(problem.certify(1.01 * found.beliefs, found.multiplier, 1e-7))
    stopped = signaling.receiver(PRIOR, PARTIAL, COSTS, 2.8, solver=ocp.Solver(max_iterations=1), strict=False)
    assert stopped.status == "unsolved"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"prior": [0.2, 0.3, 0.2, 0.2]}, "problem.prior.*sum to 0.9"),
        ({"strategy": PARTIAL.T}, "problem.strategy.0.*sum to"),
        ({"strategy": [[1], [1], [1], [0.5, 0.5]]}, "problem.strategy.3"),
        ({"strategy": [[0] * 70_000] * 4}, "limit"),
        ({"distortion": [1, 2, 3, -1]}, "problem.distortion"),
        ({"budget": math.nan}, "problem.budget"),
        ({"solver": "newton"}, "method.solver"),
    ],
)
def test_the_receiver_refuses(change, words):
    with pytest.raises(InputError, match=words):
        signaling.receiver(**{"prior": PRIOR, "strategy": PARTIAL, "distortion": COSTS, "budget": 2.8} | change)


@pytest.mark.parametrize("solver", ["ipopt", "newton", "scipy"])
def test_the_joint_equilibrium(solver):
    found = pickle.loads(pickle.dumps(signaling.equilibrium(MODEL, PRIOR, 1.5, solver=solver)))
    assert found.strategy[:, 0] == pytest.approx([1, 0.541405, 0.599393, 0.326539], abs=1e-6) and not found.others
    game = inputs.game_of(MODEL)
    assert len(joint.certify(game, PRIOR, np.zeros(4), 1.5, PARTIAL, found.beliefs, 1e-9).failures) == 1
    assert not joint.certify(game, PRIOR, COSTS, 1.5, found.strategy, found.beliefs, 1e-9).passed


@given(seeds, st.floats(0, 50), st.floats(0, 3))
def test_any_joint_equilibrium_has_gibbs_beliefs(seed, rationality, lam1):
    random = np.random.default_rng(seed)
    prior, d = random.dirichlet(np.ones(4)), 3 * random.random(4)
    found = signaling.equilibrium(MODEL.with_parameters(rationality=rationality, lam1=lam1), prior, 1.5, d)
    weights = (prior * np.exp(-d))[:, None] * found.strategy
    assert found.beliefs == pytest.approx(weights / weights.sum(axis=0), abs=1e-8)


def test_several_equilibria_are_reported():
    found = signaling.equilibrium(MODEL.with_parameters(rationality=5, lam1=2), PRIOR, 1.5)
    assert found.others and "equilibria" in found.warnings[0]


def test_mixing_beside_the_paper():
    inside, corner = (signaling.mixing(MODEL.with_parameters(lam1=lam1), PRIOR, 1.5, 0.4) for lam1 in (0.5, 0.25))
    assert [inside.alpha, inside.approximation, corner.alpha] == pytest.approx([0.536776, 0.431593, 1], abs=1e-6)
    assert "denies" in inside.warnings[0] and "promises" in corner.warnings[0]
    assert signaling.mixing(MODEL.with_parameters(Im=0), PRIOR, 1.5, 0.4).alpha == 0
    assert len(inside.balance.certify(inside.approximation, 1e-9).failures) == 2


@given(seeds, st.floats(0.01, 3), st.floats(0, 5), st.integers(-12, 6))
def test_mixing_is_interior_exactly_on_its_interval(seed, lam1, slope, exponent):
    prior, unit = np.random.default_rng(seed).dirichlet(np.ones(4)), 10.0**exponent
    found = signaling.mixing(MODEL.with_parameters(lam1=lam1 * unit, Im=0.5 * unit), prior, 1.5, slope)
    assert (0 < found.alpha < 1) == (lam1 * unit > found.exact_interval[0])


@given(st.floats(0, 0.99), st.floats(0.2, 0.6), st.floats(0.3, 1))
def test_the_frontier_has_its_closed_form(v, delta, target):
    model = MODEL.with_parameters(delta=delta, R_target=target)
    R0, C = signaling.thresholds(model).R0, 1 - delta * v
    eta, x = 1 - 1 / (R0 * C), np.clip((C - math.sqrt(target * delta / R0)) / delta, 0, None)
    x = min(x, 1 - v, C * (1 - target) / delta)
    deception = 0.3 + 0.35 * (x + (1 - target * C / (C - delta * x)) * (1 - eta))
    found = signaling.tolerance(model, v)
    assert [found.deception, found.eta] == pytest.approx([deception, eta], abs=1e-6)


def test_where_no_deception_is_tolerable():
    found = signaling.tolerance(models.sveair(), [0.3, 0.9])
    assert np.isfinite(found.deception).tolist() == [True, False] and "1 of 2" in found.warnings[0]
    for model, words in ((models.sveair(), "eta_max"), (MODEL.with_parameters(R_target=1.2), "R_target")):
        with pytest.raises(SolveError, match=words):
            signaling.tolerance(model, 0.9)
    limits = frontier.Limits(epidemic.Epidemic(MODEL), inputs.game_of(MODEL), 0.3)
    assert limits.faults(np.array([0.7, 0, 0.61]))[0] > 0.01 and limits.faults(np.array([0.3, 0, 0.61]))[1] > 0.01
