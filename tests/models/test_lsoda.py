"""LSODA called directly is LSODA called through SciPy's `odeint`."""

import subprocess
import sys

import numpy as np
import pytest

from epiopt.models.integration import lsoda as module

TIMES = np.linspace(0, 5, 11)


def chain(y, t):
    return np.array([-y[0], 1e4 * (y[0] - y[1]), y[1] * np.cos(t)])


@pytest.mark.parametrize("options", [{}, {"band": 1, "longest_step": 0.01, "overshoot": False}, {"most_steps": 3}])
def test_both_ways_give_the_same_bits_and_the_same_failures(options, monkeypatch):
    options = {"rtol": 1e-9, "atol": np.full(3, 1e-12), "most_steps": 10_000} | options
    direct = module.lsoda(chain, np.ones(3), TIMES, **options)
    monkeypatch.setattr(module, "_compiled", lambda: None)
    public = module.lsoda(chain, np.ones(3), TIMES, **options)
    np.testing.assert_equal(direct, public)
    assert (direct is None) == (options["most_steps"] == 3)
    assert direct is None or direct[0][:, 0] == pytest.approx(np.exp(-TIMES), rel=1e-6)


def test_scipy_still_works_after_a_simulation_which_did_not_import_it():
    program = """
import sys, epiopt
from epiopt.models.integration.lsoda import _compiled
epiopt.models.simulate(epiopt.models.sir(), 10)
assert _compiled() is None or "scipy.integrate" not in sys.modules
from scipy.integrate import odeint
assert abs(odeint(lambda y, t: -y, 1, [0, 1])[1, 0] - 0.3678794) < 1e-6
"""
    subprocess.run([sys.executable, "-c", program], check=True)
