import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epiopt import models


@pytest.mark.parametrize(
    ("model", "peak", "day", "size"),
    [
        (models.signal_sir(beta=0.14, gamma=0.075, mu=0.75, tau=0.002), 0.025470, 33.11, 0.570540),
        (models.signal_sir(beta=0.7, gamma=0.3, w=0.8, tau=0.05), 0.172839, 13.96, 0.754255),
        (models.signal_seir(beta=0.7, gamma=0.3, tau=0.05), 0.082090, 39.85, 0.867787),
    ],
)
def test_peaks_and_sizes(model, peak, day, size):
    run = models.simulate(model, 3000)
    assert (run.peak["I"].value, run.final["R"]) == pytest.approx((peak, size), abs=1e-5)
    assert run.peak["I"].time == pytest.approx(day, abs=0.01)


def test_adherence_comes_back_from_almost_nothing():
    tau = {"t": [0, 60], "values": [0.5, 0.001], "interpolation": "hold"}
    run = models.simulate(models.signal_sir(beta=0.14, gamma=0.075, w=0.8, tau=tau), 240)
    assert run.sample("x", 60) < 1e-13
    assert run.final["S"] == pytest.approx(0.240395, abs=1e-5)


@settings(max_examples=15)
@given(st.floats(0.1, 0.9), st.floats(0.05, 0.95), st.floats(0.002, 1))
def test_the_payoffs_and_the_indifference_signal_agree_with_the_dynamics(beta, mu, tau):
    run, times = models.simulate(models.signal_sir(beta=beta, mu=mu, tau=tau), 20), np.arange(21)
    assert run.sample("payoff_adhere - payoff_ignore", times) == pytest.approx(run.sample("S*delta", times))
    assert run.sample("-mu*x + (1 - x)*(risk/tau_star - 1)", times) == pytest.approx(0, abs=1e-9)
