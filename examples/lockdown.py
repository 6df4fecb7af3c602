"""The mildest lockdown that keeps hospitals below their capacity, and what one more bed is worth."""

import epiopt
from epiopt import models, ocp

model = models.Model(
    rates={
        "S -> I": "beta*(1 - lockdown)*I/N",
        "I -> H": "admitted*gamma",
        "I -> R": "(1 - admitted)*gamma",
        "H -> R": "1/stay",
    },
    parameters={"N": 1e6, "beta": 0.4, "gamma": 0.15, "admitted": 0.03, "stay": 10},
    initial={"S": 999_000, "I": 1000, "H": 0, "R": 0},
)
problem = ocp.Problem(
    model,
    controls={"lockdown": ocp.Control(0, 0.8, rate=0.03, previous=0)},
    horizon=210,
    windows=30,
    running_cost="lockdown^2",
    path=["H <= beds"],
    parameters={"beds": 2000},
)
solution = ocp.solve(problem)
print(f"cost {solution.objective:.4f}; at most {solution.peak['H'].value:.0f} in hospital")
print(f"one more bed saves {solution.shadow_prices['path H <= beds']:.5f}")
print(f"with 2500 beds the cost is {solution.resolve({'beds': 2500}).objective:.4f}")
epiopt.plot(solution, "lockdown.png")
