"""Compute the references of `epiopt bench --suite control` afresh, and fail if one differs from the suite's.

Thirteen come from closed forms or from SciPy. The others come from shooting and from collocation, which must agree.
"""

from collections.abc import Callable, Sequence
from math import cosh, exp, log, sinh, sqrt
from typing import Any

import numpy as np
from harness import show
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import epiopt
from epiopt.batch.suites import cases_of

AGREEMENT = 5e-6  # relative; a twentieth of the gap at which `bench` calls an optimum worse
EXACT: dict[str, Any] = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-14}


def regulator() -> float:
    rate = sqrt(0.5**2 + 1)
    return sinh(4 * rate) / (rate * cosh(4 * rate) - 0.5 * sinh(4 * rate))


def stiff_regulator() -> float:
    """Riccati's equation, in the time that is left."""
    A, B, Q = np.array([[-0.2, 1], [0, -500]]), np.array([[0], [500]]), np.diag([1, 0])

    def slope(_: float, flat: Any) -> Any:
        P = flat.reshape(2, 2)
        return (A.T @ P + P @ A - P @ B @ B.T @ P + Q).ravel()

    return solve_ivp(slope, (0, 5), np.zeros(4), **EXACT).y[0, -1]


def sir_peak(S: float, I: float) -> float:
    """Where the basic reproduction number is 3."""
    return I + S - (1 + log(3 * S)) / 3


def hold_the_cap() -> float:
    """Do nothing until the cap is met, then stay on it: Miclo, Spiro and Weibull, "Optimal epidemic suppression under
    an ICU constraint".
    """
    S = brentq(lambda S: sir_peak(S, 0.1) - sir_peak(0.99, 0.01), 1 / 3, 0.99)
    return (sir_peak(S, 0.1) - 0.1) / (0.2 * 0.1)


def sir(phases: Sequence[tuple[float, float, float]]) -> Any:
    """S, I and the integral of I, after phases that each have a length, a transmission and a vaccination rate."""
    y = np.array([0.99, 0.01, 0])
    for length, *rates in phases:
        y = solve_ivp(sir_slope, (0, length), y, args=rates, **EXACT).y[:, -1]
    return y


def sir_slope(_: float, y: Any, beta: float, v: float) -> list[float]:
    return [-beta * y[0] * y[1] - v * y[0], beta * y[0] * y[1] - 0.2 * y[1], y[1]]


def least(cost: Callable[[float], float], low: float, high: float) -> float:
    grid = np.linspace(low, high, 41)
    best = int(np.argmin([cost(point) for point in grid]))
    return minimize_scalar(cost, bounds=grid[[max(best - 1, 0), min(best + 1, 40)]], options={"xatol": 1e-8}).fun


def alarm_level() -> float:
    """A level stands for the day on which the free epidemic reaches it."""
    days = [brentq(lambda day, level=level: sir([(day, 0.6, 0)])[1] - level, 0.1, 13) for level in (0.02, 0.28)]
    return least(lambda day: 1 - sir([(day, 0.6, 0), (60 - day, 0.3, 0)])[0] + 0.015 * (60 - day), *days)


INDEPENDENT: dict[str, Callable[[], float]] = {
    "regulator": regulator,
    "stiff-regulator": stiff_regulator,
    "quickest-trip": lambda: sqrt(2 * 6 * (1 / 2 + 1)),
    "speed-limit": lambda: 10 / 2 + 2,
    "harvest": lambda: (8 - log(4)) / 4,  # wait until x = 1/2, and stay there
    "eradication": lambda: log(100) * (10 + sqrt(200)),  # the best constant u solves 25 u^2 - 10 u = 1
    "friction": lambda: -(5**3) / 6,  # u = min(t - 5, 0), and the Hamiltonian's part in u is -u^2/2
    "spending": lambda: sqrt(5 * (1 - exp(-2)) / 0.2),  # by the Cauchy-Schwarz inequality
    "prior-immunity": lambda: brentq(lambda R: sir_peak(0.999 - R, 0.001) - 0.06, 0, 0.6),
    "hold-the-cap": hold_the_cap,
    "vaccinate-then-stop": lambda: least(lambda d: sir([(d, 0.4, 0.03), (80 - d, 0.4, 0)])[2] + 0.06 * d, 1, 79),
    "closure-day": lambda: least(lambda d: 0.2 * sir([(d, 0.6, 0), (21, 0.25, 0), (99 - d, 0.6, 0)])[2], 0.1, 60),
    "alarm-level": alarm_level,
}


def main() -> int:
    rows, wrong = [], 0
    for name, source, reference in cases_of((), "control"):
        if name in INDEPENDENT:
            values = [INDEPENDENT[name]()]
        else:
            settings = [{"method.name": way, "method.tolerance": 1e-6} for way in ("multiple-shooting", "collocation")]
            values = [epiopt.run(source, setting).results["objective"] for setting in settings]
        agrees = np.allclose(values, reference, rtol=AGREEMENT, atol=0)
        wrong += not agrees
        rows.append([name, str(reference), ", ".join(f"{value:.9g}" for value in values), "yes" if agrees else "NO"])
    show(["problem", "reference", "computed", "agrees"], rows)
    return int(wrong > 0)


if __name__ == "__main__":
    raise SystemExit(main())
