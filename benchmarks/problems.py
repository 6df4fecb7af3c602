"""Published optimal control problems, as plain text, with their reference values."""

from math import inf
from typing import Any

PROBLEMS: dict[str, dict[str, Any]] = {
    # Bryson and Ho, Applied Optimal Control. The optimum is exactly 4.
    "bryson-denham": {
        "equations": {"x": "v", "v": "u"},
        "initial": {"x": 0, "v": 1},
        "problem": {
            "controls": {"u": [-inf, inf]},
            "horizon": 1,
            "running_cost": "u**2/2",
            "path": ["x <= 1/9"],
            "final": ["x == 0", "v == -1"],
        },
        "published": 4.0,
    },
    # The PROPT manual.
    "van-der-pol": {
        "equations": {"x1": "(1 - x2**2)*x1 - x2 + u", "x2": "x1"},
        "initial": {"x1": 0, "x2": 1},
        "problem": {"controls": {"u": [-0.3, 1]}, "horizon": 5, "running_cost": "x1**2 + x2**2 + u**2"},
        "published": 2.8672595,
    },
    # Dolan, Moré and Munson, Benchmarking Optimization Software with COPS 3.0.
    "goddard": {
        "equations": {"h": "v", "v": "(F - 310*v**2*exp(-500*(h - 1)))/m - 1/h**2", "m": "-2*F"},
        "initial": {"h": 1, "v": 0, "m": 1},
        "problem": {
            "controls": {"F": [0, 3.5]},
            "horizon": {"min": 0.01, "max": 1, "guess": 0.15},
            "terminal_cost": "-h",
            "path": ["h >= 1", "v >= 0", "m >= 0.6"],
            "final": ["m == 0.6"],
        },
        "published": -1.01283,
    },
    # mintOC, "Lotka Volterra fishing problem".
    "fishing": {
        "equations": {"x": "x - x*y - 0.4*x*w", "y": "-y + x*y - 0.2*y*w"},
        "initial": {"x": 0.5, "y": 0.7},
        "problem": {"controls": {"w": [0, 1]}, "horizon": 12, "running_cost": "(x - 1)**2 + (y - 1)**2"},
        "published": 1.34408,
    },
    # Britton and Leskelä, "Optimal intervention strategies for minimizing total incidence during an epidemic",
    # with the numbers of the epirecipes collection.
    "lockdown": {
        "equations": {"S": "-0.5*(1 - v)*S*I", "I": "0.5*(1 - v)*S*I - 0.25*I", "C": "0.5*(1 - v)*S*I"},
        "initial": {"S": 0.99, "I": 0.01, "C": 0},
        "problem": {"controls": {"v": [0, 0.5]}, "horizon": 134.342, "terminal_cost": "C", "integral": ["v <= 10"]},
        "published": 0.597944,
    },
}
