"""Fitting: speed beside SciPy's least_squares around solve_ivp, growth with the data, and accuracy on noisy data.

Usage: python benchmarks/fit.py [SCHOOL.csv]. The file is the 1978 boarding-school series, with a column `in_bed`
(the R package `outbreaks` has it). Without it, a simulated outbreak of the same shape stands in.
"""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import show, timed
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline
from scipy.optimize import least_squares

from epiopt import models, read_series
from epiopt.models.compiled import forget_builds
from epiopt.ocp import estimation

SCHOOL = models.Model(rates={"S -> I": "beta*I/763", "I -> R": "gamma"}, initial={"S": 762, "I": 1, "R": 0})
TRUTH = models.simulate(
    models.signal_sir(beta="0.45 + 0.1*cos(2*pi*t/60)", gamma="0.1 + 0.04*t/60", tau="0.012 + 0.006*sin(2*pi*t/60)"), 60
)
NOISE = {"S": 0.005, "I": 0.001, "R": 0.005, "x": 0.01}
GUESSES = {"beta": 0.3, "gamma": 0.1, "tau": 0.02}
SMOOTHING = 2.4


def school(times: Any, cases: Any) -> estimation.Problem:
    return estimation.Problem(SCHOOL, {"beta": 1.5, "gamma": 0.5}, {"in_bed": "I"}, times, {"in_bed": cases})


def outbreak(rows: int) -> tuple[Any, Any]:
    times = np.arange(1, rows + 1) * 14 / rows
    cases = models.simulate(SCHOOL.with_parameters(beta=1.67, gamma=0.44), 14).sample("I", times)
    return times, cases + np.random.default_rng(1).normal(0, 18, rows)


def noisy(seed: int, rows: int = 60, **curve: Any) -> estimation.Problem:
    times, draws = np.arange(1, rows + 1) * 60 / rows, np.random.default_rng(seed).standard_normal((4, rows))
    data = {name: TRUTH.sample(name, times) + sd * draw for (name, sd), draw in zip(NOISE.items(), draws, strict=True)}
    estimate = {name: {"form": "spline", "guess": guess} | curve for name, guess in GUESSES.items()}
    observe = {name: {"level": name, "sd": sd} for name, sd in NOISE.items()}
    return estimation.Problem(models.signal_sir(), estimate, observe, times, data)


def scipy_school(problem: estimation.Problem, integrator: str, rtol: float) -> tuple[Any, Any]:
    def predict(p: Any) -> Any:
        def rhs(t: float, y: Any) -> list[float]:
            new = p[0] * y[0] * y[1] / 763
            return [-new, new - p[1] * y[1]]

        return solve_ivp(rhs, (0, 14), [762, 1], integrator, problem.times, rtol=rtol, atol=rtol).y[1]

    found = least_squares(lambda p: predict(p) - problem.data["in_bed"], [1.5, 0.5])
    return found.x, predict(found.x)[None]


def scipy_spline(problem: estimation.Problem, integrator: str, rtol: float) -> tuple[Any, Any]:
    knots, sd = np.arange(-36.0, 97, 12), np.array(list(NOISE.values()))[:, None]
    data = np.array(list(problem.data.values()))

    def predict(weights: Any) -> Any:
        spline = BSpline(knots, weights.reshape(3, 8).T, 3)

        def rhs(t: float, y: Any) -> list[float]:
            (b, g, s), (S, I, _, z) = np.exp(spline(t)).tolist(), y.tolist()
            beta, gamma, tau, x = 0.3 * b, 0.1 * g, s / (s + 49), (1 + math.tanh(z / 2)) / 2
            new, delta = beta * (1 - x) * S * I, -0.5 * x + (1 - x) * (-math.expm1(-beta * I) / tau - 1)
            return [-new, new - gamma * I, gamma * I, 0.5 * S * math.tanh(delta)]

        y = solve_ivp(rhs, (0, 60), [0.99, 0.01, 0, 0], integrator, problem.times, rtol=rtol, atol=rtol / 100).y
        return np.vstack([y[:3], (1 + np.tanh(y[3] / 2)) / 2])

    def residuals(weights: Any) -> Any:
        rough = SMOOTHING**0.5 * np.diff(weights.reshape(3, 8), 2)
        return np.append((predict(weights) - data) / sd, rough)

    weights = least_squares(residuals, np.zeros(24)).x
    return weights, predict(weights)


def race(name: str, problem: estimation.Problem, rival: Callable[..., Any], repeats: int) -> list[list[Any]]:
    """Each of SciPy's integrators (RK45 is its default) gets the loosest tolerance that fits within 1e-5 of ours."""
    found = estimation.fit(problem)
    ours = np.array([found.sample(seen.formula, problem.times) for seen in problem.observe.values()])
    rivals = []
    for integrator in ("RK45", "DOP853", "LSODA"):
        for rtol in (1e-6, 1e-7, 1e-8, 1e-9):
            seconds, (_, theirs) = timed(lambda i=integrator, r=rtol: rival(problem, i, r), repeats)
            if (np.abs(theirs - ours).max(axis=1) / ours.max(axis=1)).max() <= 1e-5:
                rivals.append((seconds, f"{integrator}, rtol {rtol:g}"))
                break
    cold = timed(lambda: (forget_builds(), estimation.fit(problem)), 9)[0]
    warm = timed(lambda: estimation.fit(problem), 21)[0]
    return [[name, setting, seconds, cold, warm, seconds / cold, seconds / warm, 5] for seconds, setting in rivals]


def main() -> None:
    if len(sys.argv) > 1:
        frame = read_series(sys.argv[1], "date", ["in_bed"], origin="1978-01-21")
        name, problem = "boarding school", school(frame.index, frame["in_bed"])
    else:
        name, problem = "simulated school", school(*outbreak(14))
    rows = race(name, problem, scipy_school, 9)
    rows += race("splines", noisy(1, knots=6, smoothing=SMOOTHING), scipy_spline, 1)
    print("epiopt's seconds include its certificate and intervals; a first fit also builds the model.")
    print("Each time is the least of several. An integrator that never reaches the accuracy has no row.\n")
    show(["fit", "SciPy with", "SciPy s", "first s", "again s", "ratio, first", "ratio, again", "target"], rows)

    rows = []
    for name, make, size in (
        ("constants", lambda rows: school(*outbreak(rows)), 1400),
        ("splines, 12 knots", lambda rows: noisy(1, rows, knots=12), 600),
        ("splines, default knots", lambda rows: noisy(1, rows), 60),
        ("splines, default knots", lambda rows: noisy(1, rows), 600),
    ):
        small, large = (timed(functools.partial(estimation.fit, make(count)), 3)[0] for count in (size, 10 * size))
        rows.append([name, size, small, large, large / small, 12])
    print()
    show(["fit", "rows", "s", "s for ten times the rows", "ratio", "at most"], rows)

    rows = []
    for form in ("spline", "network"):
        fits = [estimation.fit(noisy(seed, form=form)) for seed in range(1, 11)]
        times = fits[0].problem.times
        errors = [
            [100 * np.sqrt(np.mean((f.estimates[n] / TRUTH.sample(n, times) - 1) ** 2)) for n in GUESSES] for f in fits
        ]
        rows.append([form, *np.median(errors, axis=0).tolist(), float(np.max(errors)), 5])
    print("\nRoot mean square errors in percent with automatic smoothing: medians over ten noisy series.\n")
    show(["form", *GUESSES, "worst of all", "target for the medians"], rows)


if __name__ == "__main__":
    main()
