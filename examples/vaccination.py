"""Whom to vaccinate first when doses are short. The young spread more; the old die more."""

import epiopt
from epiopt import models, ocp

model = models.Model(
    rates={
        "Sy -> Iy": lambda Iy, Io: 0.40 * Iy + 0.10 * Io,
        "So -> Io": lambda Iy, Io: 0.10 * Iy + 0.20 * Io,
        "Iy -> R": 0.2,
        "Io -> R": 0.2,
        "Sy -> R": "young",
        "So -> R": "old",
    },
    outputs={"doses": "young*Sy + old*So"},
    initial={"Sy": 0.745, "So": 0.25, "Iy": 0.005, "Io": 0, "R": 0},
)
problem = ocp.Problem(
    model,
    controls={"young": (0, 0.1), "old": (0, 0.1)},
    horizon=120,
    running_cost="1000*(0.001*Iy + 0.02*Io)*0.2 + young^2 + old^2",
    path=["doses <= 0.005"],
    integral=["doses <= 0.2"],
)
solution = ocp.solve(problem)
print(f"cost {solution.objective:.4f}; shadow prices {solution.shadow_prices}")
print("the old get", solution.sample("old*So/doses", [5, 20, 35]).round(2), "of the doses on days 5, 20 and 35")
epiopt.plot(solution, "vaccination.png")
