"""Each formulation on 1000 random persuasion games, and the grid of Figure 4: python benchmarks/complementarity.py

A game counts as solved if the answer is within 1e-9 of Theorem 1. Each named formulation gets one start.
"""

import time

import numpy as np
from harness import show

from epiopt import models
from epiopt.equilibria.complementarity import Method
from epiopt.equilibria.complementarity.formulations import relaxations
from epiopt.equilibria.complementarity.system import System
from epiopt.equilibria.persuasion import sne, sne_grid, theorem_1
from epiopt.equilibria.persuasion.stationary import game
from epiopt.ocp import Solver


def random_games(count: int) -> list[models.Model]:
    rng, games = np.random.default_rng(0), []
    for _ in range(count):
        alpha, beta, cost = rng.uniform(0.2, 0.9), rng.uniform(0.3, 0.8), 10 ** rng.uniform(0, 1.8)
        rates = {
            "beta_P": beta,
            "beta_U": beta + rng.uniform(0.02, 0.19),
            "gamma": alpha * beta * rng.uniform(0.1, 0.95),
        }
        costs = {"C_P": cost, "C_U": cost * (1 + 10 ** rng.uniform(-2, 0))}
        games.append(models.sis_persuasion(alpha=alpha, mu_S=rng.uniform(0.01, 1), **rates, **costs))
    return games


def main() -> None:
    games, rows = random_games(1000), []
    methods = {name: Method(name, starts=1) for name in ("penalty", "fischer-burmeister", "scholtes")}
    for name, method in (
        methods | {"semismooth Newton": Method("penalty", "newton", starts=1), "default": Method()}
    ).items():
        start = time.perf_counter()
        answers = [sne(model, method, strict=False).solutions for model in games]
        seconds = time.perf_counter() - start
        solved = sum(
            bool(a) and np.abs(np.subtract([*a[0].values()], theorem_1(m)[1:])).max() <= 1e-9
            for a, m in zip(answers, games, strict=True)
        )
        rows.append([name, solved, 1e3 * seconds / len(games)])
    show(["method", "solved of 1000", "ms each"], rows)
    print("\nGames in cases 1 to 5:", np.bincount([theorem_1(model).case for model in games])[1:].tolist())

    model, mu = models.sis_persuasion(C_P=25, C_U=32), np.linspace(0.01, 1, 199)
    start = time.perf_counter()
    points = sne_grid(model, mu_I=mu[:, None], mu_S=mu).residuals.size
    grid = time.perf_counter() - start
    systems = [
        System(game(model.with_parameters(mu_S=s, mu_I=i))) for s, i in np.random.default_rng(0).choice(mu, (200, 2))
    ]
    start = time.perf_counter()
    for system in systems:
        next(relaxations(system, "penalty", Solver(), system.start))  # one IPOPT solve, already built, with no checks
    cold = (time.perf_counter() - start) / len(systems) * points
    print(f"{points} equilibria: {grid:.2f} s, against {cold:.0f} s cold: {cold / grid:.0f} times (target: 20)")


if __name__ == "__main__":
    main()
