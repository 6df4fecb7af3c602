"""Problems from textbooks and from other packages' examples, each with a closed form or a published optimum."""

import math

import pytest

from epiopt import models, ocp

PROBLEMS = {
    # Johann Bernoulli's problem, as in the examples of Dymos: 1.80160 s.
    "brachistochrone": (
        {"x": "v*sin(a)", "y": "-v*cos(a)", "v": "9.80665*cos(a)"},
        {"x": 0, "y": 10, "v": 0},
        {"controls": {"a": (0, 3.14)}, "horizon": (0.5, 10), "minimize": "horizon", "final": ["x == 10", "y == 5"]},
        1.801603,
    ),
    # Dolan, Moré and Munson, "Benchmarking Optimization Software with COPS 3.0": catalyst mixing, a singular arc.
    "catalyst": (
        {"a": "u*(10*b - a)", "b": "u*(a - 10*b) - (1 - u)*b"},
        {"a": 1, "b": 0},
        {"controls": {"u": (0, 1)}, "horizon": 1, "maximize": "1 - final(a + b)"},
        0.0480557,
    ),
    # The same: particle steering.
    "steering": (
        {"x": "p", "y": "q", "p": "100*cos(u)", "q": "100*sin(u)"},
        {"x": 0, "y": 0, "p": 0, "q": 0},
        {
            "controls": {"u": (-1.5708, 1.5708)},
            "horizon": {"min": 0, "guess": 1},
            "minimize": "horizon",
            "final": ["y == 5", "p == 45", "q == 0"],
        },
        0.554571,
    ),
    # The same: the hanging chain.
    "chain": (
        {"x": "u"},
        {"x": 1},
        {
            "controls": {"u": {}},
            "horizon": 1,
            "running_cost": "x*sqrt(1 + u^2)",
            "integral": "sqrt(1 + u^2) == 4",
            "final": "x == 3",
        },
        5.06848,
    ),
    # Meditch's soft landing, as in the examples of GPOPS: the least fuel is 2 sqrt(17).
    "moon-lander": (
        {"h": "v", "v": "u - 1.5"},
        {"h": 10, "v": -2},
        {"controls": {"u": (0, 3)}, "horizon": (1, 20), "running_cost": "u", "final": ["h == 0", "v == 0"]},
        2 * math.sqrt(17),
    ),
    # The least fuel that moves a mass by 1 in 3 units of time: an absolute value. Each burn lasts (3 - sqrt(5))/2.
    "least-fuel": (
        {"x": "v", "v": "u"},
        {"x": 0, "v": 0},
        {"controls": {"u": (-1, 1)}, "horizon": 3, "running_cost": "abs(u)", "final": ["x == 1", "v == 0"]},
        3 - math.sqrt(5),
    ),
    # Luus, "Iterative Dynamic Programming": a stirred tank with two optima, 0.133094 and 0.244425.
    "stirred-tank": (
        {"x": "-(2 + u)*(x + 0.25) + (y + 0.5)*exp(25*x/(x + 2))", "y": "0.5 - y - (y + 0.5)*exp(25*x/(x + 2))"},
        {"x": 0.09, "y": 0.09},
        {"controls": {"u": (0, 5)}, "horizon": 0.78, "running_cost": "x^2 + y^2 + 0.1*u^2"},
        0.133094,
    ),
    # Jacobson and Lele's moving bound on a state, as in the manual of PROPT: 0.16982.
    "moving-bound": (
        {"x": "y", "y": "u - y"},
        {"x": 0, "y": -1},
        {
            "controls": {"u": (-20, 20)},
            "horizon": 1,
            "running_cost": "x^2 + y^2 + 0.005*u^2",
            "path": "y <= 8*(t - 0.5)^2 - 0.5",
        },
        0.169820,
    ),
    # Rao and Mease's hypersensitive problem, over a horizon so long that only its two ends matter: 6.72386.
    "hypersensitive": (
        {"x": "u - x^3"},
        {"x": 1},
        {"controls": {"u": (-50, 50)}, "horizon": 50, "running_cost": "x^2 + u^2", "final": "x == 1.5"},
        6.72386,
    ),
    # The bees of Oster and Wilson, as Evans teaches it: grow the colony, and rear queens for the last unit of time.
    "bees": (
        {"workers": "u*workers"},
        {"workers": 1e-6},
        {"controls": {"u": (0, 1)}, "horizon": 16, "maximize": "integral((1 - u)*workers)"},
        1e-6 * math.exp(15),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_published_optimum_is_found_with_default_settings(name):
    equations, initial, asked, optimum = PROBLEMS[name]
    found = ocp.solve(ocp.Problem(models.Model(equations, initial=initial), **asked))
    assert (found.objective, found.optimality) == (pytest.approx(optimum, rel=5e-5), "local")
