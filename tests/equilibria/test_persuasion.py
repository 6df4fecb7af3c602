import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from epiopt import InputError, models
from epiopt.equilibria import persuasion
from epiopt.equilibria.persuasion import design, mu_max, mu_min, sne, sne_grid, static_signal, stationary, theorem_1

A = models.sis_persuasion(C_P=25, C_U=32)
B = models.sis_persuasion(beta_P=0.7, beta_U=0.9, C_P=19, C_U=20)


@st.composite
def games(draw, case):
    """A game in a given case of Theorem 1, and the same moved to within 1e-7 of where that case ends."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    for _ in range(500):
        alpha, beta, cost = rng.uniform(0.2, 0.9), rng.uniform(0.3, 0.8), 10 ** rng.uniform(0, 1.8)
        values = {
            "alpha": alpha,
            "beta_P": beta,
            "beta_U": beta + rng.uniform(0.02, 0.19),
            "gamma": alpha * beta * rng.uniform(0.1, 0.95),
        }
        model = A.with_parameters(
            values, C_P=cost, C_U=cost * (1 + 10 ** rng.uniform(-2, 0)), mu_S=rng.uniform(0.01, 1)
        )
        if theorem_1(model).case == case:
            break
    assume(theorem_1(model).case == case)
    name, far = draw(st.sampled_from([("mu_S", 0), ("mu_S", 1), ("L", 1), ("L", 1e4)]))
    inside = model.constants[name]
    while abs(far - inside) > 1e-7 * max(inside, 1):
        middle = (inside + far) / 2
        inside, far = (
            (middle, far) if theorem_1(model.with_parameters({name: middle})).case == case else (inside, middle)
        )
    return model, model.with_parameters({name: inside}), model.with_parameters({name: far})


@pytest.mark.parametrize("case", [1, 2, 3, 4, 5])
@settings(max_examples=15)
@given(data=st.data())
def test_the_general_solver_agrees_with_theorem_1(case, data):
    for model in data.draw(games(case)):
        (found,) = sne(model).solutions
        assert list(found.values()) == pytest.approx(theorem_1(model)[1:], abs=1e-9)


def test_the_thresholds():
    assert (mu_max(A), mu_max(B), mu_min(A)) == pytest.approx((0.5658537218, 0.3486025279, -2.028846), abs=1e-6)
    assert persuasion.assumptions(B) == {"A1": True, "A2": False}
    with pytest.raises(InputError, match="Assumption 1"):
        theorem_1(A.with_parameters(mu_I=0.5))


def test_a_noisy_signal_has_one_equilibrium_and_that_is_proven():
    found = sne(A.with_parameters(mu_S=0.3, mu_I=0.8))
    assert found.equilibria == [pytest.approx({"y": 0.5662340361, "zS": 1, "zI": 0.4523162611}, abs=1e-9)]
    assert (found.complete, found.case) == (True, None)


def count_on_the_edges(m):
    """The equilibria on the corners and edges of the (zS, zI) square, by scanning: nothing of the solver."""
    line, count = np.linspace(0, 1, 4001), 0

    def gains(zS, zI):
        b = m.beta_P + (m.beta_U - m.beta_P) * (zI * m.mu_I + zS * (1 - m.mu_I))
        y = 1 - m.gamma / (b * (m.alpha + (1 - m.alpha) * (zS * m.mu_S + zI * (1 - m.mu_S))))
        beliefs = [
            sick * y / (sick * y + well * (1 - y)) for sick, well in ((1 - m.mu_I, m.mu_S), (m.mu_I, 1 - m.mu_S))
        ]
        return [(1 - q) * (1 - m.alpha) * m.L * b * y + q * m.C_U - m.C_P for q in beliefs]

    for end in (0, 1):
        for free, held in (gains(line, end), gains(end, line)[::-1]):
            obeyed = (held > 0) == (end == 0)
            count += (np.diff(free > 0) & obeyed[1:]).sum() + (
                int(obeyed[0] & (free[0] > 0)) + int(obeyed[-1] & (free[-1] < 0))
            ) / 2
    return count


def test_every_equilibrium_is_found_where_protection_costs_more_than_illness():
    rng, tried = np.random.default_rng(3), {1: 0, 3: 0}
    while min(tried.values()) < 4:
        values = {
            "C_P": rng.uniform(2, 30),
            "C_U": 1,
            "mu_S": rng.random(),
            "mu_I": rng.random(),
            "gamma": rng.uniform(0.01, 0.2),
        }
        model = A.with_parameters(values)
        count = count_on_the_edges(SimpleNamespace(**model.constants))
        if tried.get(count, 4) < 4:
            tried[count] += 1
            found = sne(model)
            assert (len(found.solutions), found.complete) == (count, True)
            assert np.all(np.diff([point["y"] for point in found.solutions]) > 0)


def test_an_uninformative_signal_gives_a_continuum_with_one_y():
    first, last = sne(B.with_parameters(mu_S=0.4, mu_I=0.6)).equilibria
    assert first["continuum"]
    assert last["continuum"]
    assert first["y"] == pytest.approx(last["y"], abs=1e-10)
    assert abs(first["zS"] - last["zS"]) > 0.1


@pytest.mark.parametrize(("mu_S", "mu_I"), [(0, 0), (0, 0.5), (0, 1), (0.5, 0), (0.5, 1), (1, 0), (1, 0.5), (1, 1)])
def test_extreme_signals_and_no_endemic_state(mu_S, mu_I):
    signal = {"mu_S": mu_S, "mu_I": mu_I}
    assert [point["y"] for point in sne(A.with_parameters(signal, gamma=0.9)).solutions] == [0]
    y, mirrored = (sne(A.with_parameters(s)).solutions[0]["y"] for s in (signal, {k: 1 - v for k, v in signal.items()}))
    assert y == pytest.approx(mirrored, abs=1e-9)


def test_the_grid_agrees_with_single_solves():
    mu = np.linspace(0, 1, 30)
    y = sne_grid(A, mu_S=mu).values["y"]
    assert y == pytest.approx([theorem_1(A.with_parameters(mu_S=value)).y for value in mu], abs=1e-10)


@pytest.mark.parametrize(
    ("model", "bounds", "expected", "y"),
    [
        (A, {"mu_S": (0, 1)}, [0.5658537218], 0.4745274191),
        (B, {"mu_S": (0, 1)}, [0], 0.5412683337),
        (A.with_parameters(mu_I=0.8), {"mu_S": (0, 1)}, [0.5679240616], 0.5050115893),
        (A, {"mu_S": (0.8, 1)}, [0.8], 0.5505617978),
        (A, {"mu_S": (0, 1), "mu_I": (0, 1)}, [0.5658537218, 1], 0.4745274191),
    ],
)
def test_the_best_static_signal(model, bounds, expected, y):
    found = static_signal(model, bounds)
    assert list(found.design.values()) == pytest.approx(expected, abs=1e-7)
    assert found.objective == pytest.approx(y, abs=1e-9)


def test_the_theorem_rejects_the_equilibrium_of_another_game(monkeypatch):
    game = stationary.game
    monkeypatch.setattr(stationary, "game", lambda model: game(model.with_parameters(gamma=0.2001)))
    assert [check.name for check in sne(A, strict=False).certificate.failures] == ["theorem 1"]


def test_the_scan_and_theorem_2_reject_a_worse_signal(monkeypatch):
    minimise = design.minimise

    def worst(system, method):
        found = minimise(system, method)
        return dataclasses.replace(
            found, outcomes=[o for o in found.optima if o.objective > found.optima[0].objective + 0.01]
        )

    monkeypatch.setattr(design, "minimise", worst)
    assert {check.name for check in static_signal(A, strict=False).certificate.failures} == {"scan", "theorem 2"}
