"""The published six-group game: epiopt against scipy's solve_bvp and the paper's Algorithm 1, and with 100 groups.

The two rivals are written here in plain numpy. Errors are the largest in any share, against a very fine solution.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import in_own_process, show
from scipy.integrate import solve_bvp

from epiopt import models
from epiopt.equilibria import meanfield
from epiopt.models.compiled import forget_builds

HORIZON = 100
MODEL = models.multigroup_sir()
GAME = meanfield.Game(MODEL, HORIZON)
TIMES = np.linspace(0, HORIZON, 1001)

BETA, C_I, C_NU, FOLLOWER = (np.array(MODEL.parameters[name]) for name in ("beta", "c_I", "c_nu", "follower"))
GAMMA, ETA, KAPPA = 0.143, 0.004, 0.03
A_S, A_I = np.where(FOLLOWER, 0.9, 1), np.where(FOLLOWER, 0.9, 0.97)
MIXING = (MODEL.w * MODEL.m * A_I).T
START = np.repeat([[0.99], [0.01], [0.0]], 6, axis=1)


def controls(I: Any, uS: Any, uI: Any, uR: Any) -> tuple[Any, Any, Any]:
    Z = I @ MIXING
    return Z, np.clip(A_S + BETA * Z * (uS - uI) / 2, 0, 1), np.maximum(KAPPA * (uS - uR) / (2 * C_NU), 0)


def forward(S: Any, I: Any, R: Any, Z: Any, alpha: Any, nu: Any) -> Any:
    infected, vaccinated = BETA * alpha * Z * S, KAPPA * nu * S
    return np.array([ETA * R - infected - vaccinated, infected - GAMMA * I, GAMMA * I + vaccinated - ETA * R])


def backward(uS: Any, uI: Any, uR: Any, Z: Any, alpha: Any, nu: Any) -> Any:
    susceptible = BETA * alpha * Z * (uS - uI) + KAPPA * nu * (uS - uR) - (A_S - alpha) ** 2 - C_NU * nu**2
    return np.array([susceptible, GAMMA * (uI - uR) - C_I, ETA * (uR - uS)])


def by_solve_bvp(guess: Any, tolerance: float) -> Any:
    def slope(_: Any, flat: Any) -> Any:
        y = flat.reshape(6, 6, -1).swapaxes(1, 2)
        chosen = controls(y[1], *y[3:])
        return np.concatenate([forward(*y[:3], *chosen), backward(*y[3:], *chosen)]).swapaxes(1, 2).reshape(36, -1)

    def ends(first: Any, last: Any) -> Any:
        return np.concatenate([first[:18] - START.ravel(), last[18:]])

    found = solve_bvp(slope, ends, np.linspace(0, HORIZON, guess.shape[1]), guess, tol=tolerance, max_nodes=10_000)
    assert found.success
    return found.sol(TIMES)[:18].reshape(3, 6, -1).T


def by_algorithm_1(dt: float) -> Any:
    steps = round(HORIZON / dt)
    x, u = np.tile(START, (steps + 1, 1, 1)), np.zeros((steps + 1, 3, 6))
    for _ in range(200):
        before = x.copy(), u.copy()
        Z, alpha, nu = controls(x[:, 1], *u.swapaxes(0, 1))
        for k in range(steps):
            x[k + 1] = x[k] + dt * forward(*x[k], Z[k], alpha[k], nu[k])
        for k in range(steps, 0, -1):
            u[k - 1] = u[k] - dt * backward(*u[k], Z[k], alpha[k], nu[k])
        if max(np.abs(x - before[0]).max(), np.abs(u - before[1]).max()) < 1e-6:
            return x[:: steps // 1000].swapaxes(1, 2)
    raise RuntimeError("Algorithm 1 does not converge")


def shares(found: meanfield.Equilibrium) -> Any:
    return np.stack([found.sample(state, TIMES) for state in "SIR"], axis=-1)


def timed(job: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The least time of so many runs, and the answer."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = job()
        seconds.append(time.perf_counter() - start)
    return min(seconds), answer


def cold() -> meanfield.Equilibrium:
    forget_builds()
    return meanfield.solve(meanfield.Game(models.multigroup_sir(), HORIZON))


def many_groups(count: int) -> float:
    random = np.random.default_rng(0)
    ranges = {"beta": (0.3, 0.4), "c_I": (0.8, 1.05), "c_nu": (0.8, 1.6)}
    model = models.multigroup_sir(
        groups=[f"g{k}" for k in range(count)],
        w=random.uniform(0.9, 1, (count, count)),
        follower=np.arange(count) % 2,
        **{name: random.uniform(*ends, count) for name, ends in ranges.items()},
    )
    game = meanfield.Game(model, HORIZON)
    return timed(lambda: meanfield.solve(game), 5)[0]


def main() -> None:
    exact = meanfield.solve(GAME, meanfield.Collocation(tolerance=1e-11, degree=8))
    truth = shares(exact)
    # A good guess: within about one percent of the answer.
    guess = 1.01 * exact.path(np.linspace(0, HORIZON, 26)).reshape(26, 6, 8)[..., [0, 1, 2, 4, 5, 6]].T.reshape(36, -1)
    loosest = next(t for t in (1e-5, 3e-6, 1e-6, 3e-7, 1e-7) if np.abs(by_solve_bvp(guess, t) - truth).max() <= 1e-7)
    jobs: dict[str, tuple[Callable[[], Any], int]] = {
        "epiopt, with its certificate": (lambda: meanfield.solve(GAME), 15),
        "epiopt, build included": (cold, 7),
        f"solve_bvp, tol {loosest:g}": (lambda: by_solve_bvp(guess, loosest), 7),
        "Algorithm 1, dt 0.01": (lambda: by_algorithm_1(0.01), 1),
        "epiopt, sweeps": (lambda: meanfield.solve(GAME, meanfield.Sweeps(tolerance=1e-7)), 3),
        "epiopt, IPOPT": (lambda: meanfield.solve(GAME, meanfield.Collocation(solver="ipopt")), 2),
    }
    rows = []
    for name, (job, repeats) in jobs.items():
        seconds, answer = timed(job, repeats)
        rows.append([name, seconds, float(np.abs((shares(answer) if "epiopt" in name else answer) - truth).max())])
    show(["method", "seconds", "error"], rows)
    ours, built, bvp, published = (row[1] for row in rows[:4])
    many = in_own_process(__file__, 100)
    print()
    show(
        ["ratio", "measured", "target"],
        [
            ["solve_bvp / epiopt", bvp / ours, ">= 5"],
            ["solve_bvp / epiopt with its build", bvp / built, ">= 1"],
            ["Algorithm 1 / epiopt", published / ours, ">= 100"],
            ["100 groups / 6 groups", many["seconds"] / ours, "<= 20"],
            ["megabytes for 100 groups", many["megabytes"], "< 1024"],
        ],
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps({"seconds": many_groups(int(sys.argv[1]))}))
    else:
        main()
