"""The published six-group game: epiopt against scipy's solve_bvp and the paper's Algorithm 1, and with 100 groups.

First calls are CPU seconds in a fresh process, without imports; ours includes making the model and the certificate.
The two rivals are written here in plain numpy. Errors are the largest in any share, against a very fine solution.
"""

import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import in_own_process, median_of, show, timed
from scipy.integrate import solve_bvp

from epiopt import Record, models, run
from epiopt.equilibria import meanfield
from epiopt.scenario import running
from epiopt.tasks import mean_field as task

HORIZON = 100
PROCESSES = 15  # for each first call. The rivals take turns, and the median of the turns' ratios counts.
TIMES = np.linspace(0, HORIZON, 1001)

# A first call must find nothing made or read before it, so only the rivals' processes make the model here.
if sys.argv[1:2] not in (["solve"], ["run"]):
    MODEL = models.multigroup_sir()
    BETA, C_I, C_NU, FOLLOWER = (np.array(MODEL.parameters[name]) for name in ("beta", "c_I", "c_nu", "follower"))
    A_S, A_I = np.where(FOLLOWER, 0.9, 1), np.where(FOLLOWER, 0.9, 0.97)
    MIXING = (MODEL.w * MODEL.m * A_I).T
GAMMA, ETA, KAPPA = 0.143, 0.004, 0.03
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


def cpu_seconds(job: Callable[[], Any]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def first_run() -> dict[str, float]:
    """`epiopt.run`, with a stopwatch on the task and one on the making of its record, with the statement in it."""
    spent = {}

    def watched(name: str, function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            start = time.process_time()
            answer = function(*arguments)
            spent[name] = time.process_time() - start
            return answer

        return call

    task.run, Record.of = watched("solve", task.run), watched("record", Record.of)
    running.statement_of = watched("statement", running.statement_of)
    seconds = cpu_seconds(lambda: run("six-groups"))
    return {"seconds": seconds, "record_share": (spent["record"] + spent["statement"]) / spent["solve"]}


def first_calls(guess: Any, tolerance: float) -> list[dict[str, dict[str, Any]]]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/guess.npy", guess)
        return [
            {name: in_own_process(__file__, name, path, tolerance) for name in ("run", "solve", "solve_bvp")}
            for _ in range(PROCESSES)
        ]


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
    game = meanfield.Game(MODEL, HORIZON)
    exact = meanfield.solve(game, meanfield.Collocation(tolerance=1e-11, degree=8))
    truth = shares(exact)
    # A good guess: within about one percent of the answer.
    guess = 1.01 * exact.path(np.linspace(0, HORIZON, 26)).reshape(26, 6, 8)[..., [0, 1, 2, 4, 5, 6]].T.reshape(36, -1)
    loosest = next(t for t in (1e-5, 3e-6, 1e-6, 3e-7, 1e-7) if np.abs(by_solve_bvp(guess, t) - truth).max() <= 1e-7)
    jobs: dict[str, tuple[Callable[[], Any], int]] = {
        "epiopt, with its certificate": (lambda: meanfield.solve(game), 15),
        f"solve_bvp, tol {loosest:g}": (lambda: by_solve_bvp(guess, loosest), 7),
        "Algorithm 1, dt 0.01": (lambda: by_algorithm_1(0.01), 1),
        "epiopt, sweeps": (lambda: meanfield.solve(game, meanfield.Sweeps(tolerance=1e-7)), 3),
        "epiopt, IPOPT": (lambda: meanfield.solve(game, meanfield.Collocation(solver="ipopt")), 2),
    }
    rows = []
    for name, (job, repeats) in jobs.items():
        seconds, answer = timed(job, repeats)
        rows.append([name, seconds, float(np.abs((shares(answer) if "epiopt" in name else answer) - truth).max())])
    show(["method", "seconds", "error"], rows)
    ours, bvp, published = (row[1] for row in rows[:3])
    many = in_own_process(__file__, "groups", 100)
    rounds = first_calls(guess, loosest)
    first = {name: median_of([one[name] for one in rounds], "seconds") for name in rounds[0]}
    gain = statistics.median(one["solve_bvp"]["seconds"] / one["solve"]["seconds"] for one in rounds)
    share = statistics.median(one["run"]["record_share"] for one in rounds)
    print()
    show(
        ["first call", "seconds", "megabytes"],
        [[name, one["seconds"], one["megabytes"]] for name, one in first.items()],
    )
    print()
    show(
        ["ratio", "measured", "target"],
        [
            ["solve_bvp / epiopt, first calls", gain, ">= 4"],
            ["record / solve, in a first epiopt.run", share, "<= 0.2"],
            ["solve_bvp / epiopt, later calls", bvp / ours, ">= 5"],
            ["Algorithm 1 / epiopt", published / ours, ">= 100"],
            ["100 groups / 6 groups", many["seconds"] / ours, "<= 20"],
            ["megabytes for 100 groups", many["megabytes"], "< 1024"],
        ],
    )


def alone(job: str, *arguments: str) -> dict[str, float]:
    if job == "groups":
        return {"seconds": many_groups(int(arguments[0]))}
    if job == "solve":
        return {"seconds": cpu_seconds(lambda: meanfield.solve(meanfield.Game(models.multigroup_sir(), HORIZON)))}
    if job == "run":
        return first_run()
    guess = np.load(arguments[0])
    return {"seconds": cpu_seconds(lambda: by_solve_bvp(guess, float(arguments[1])))}


if __name__ == "__main__":
    if sys.argv[1:]:
        measured = alone(*sys.argv[1:])
        from epiopt.batch.cell import peak_megabytes

        print(json.dumps(measured | {"megabytes": peak_megabytes()}))
    else:
        main()
