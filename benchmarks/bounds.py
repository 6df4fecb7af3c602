"""How narrow a gap is proven in a given time: python benchmarks/bounds.py

Each run is a first call in a process of its own. Its seconds count the solve and the proof, and must keep within the
time allowed; the proof is given a little less, and must keep within a fifth of that.
"""

import json
import sys
import time
from typing import Any

from harness import in_own_process, show

MEGABYTES = 1024
# The problem, the seconds allowed, those given to the proof, and the target: a widest gap, or a lowest bound.
RUNS = [
    ("capped lockdown", 10, 6, "gap", 0.015),
    ("most spared on a budget", 10, 6, "gap", 0.025),
    ("dynamic signal", 10, 6, "bound", 4.60),
    ("dynamic signal", 60, 45, "bound", 4.63),
]


def problem(name: str) -> Any:
    from epiopt import models, ocp

    if name == "dynamic signal":
        return ocp.Problem(models.sis_persuasion(), {"mu_S": (0, 1)}, 23, 46, running_cost="y")
    rates = {"S -> I": "0.5*(1 - v)*I", "I -> R": 0.2 if name == "capped lockdown" else 0.25}
    model = models.Model(rates=rates, initial={"S": 0.99, "I": 0.01, "R": 0})
    if name == "capped lockdown":
        return ocp.Problem(model, {"v": (0, 0.8)}, 100, running_cost="v^2", path="I <= 0.05")
    return ocp.Problem(model, {"v": (0, 0.5)}, 134.342, maximize="final(S)", constraints="integral(v) <= 10")


def measure(name: str, seconds: float) -> dict[str, Any]:
    from epiopt import ocp

    asked, start = problem(name), time.perf_counter()
    solution = ocp.solve(asked, ocp.Method(bound=seconds or False))
    took = time.perf_counter() - start
    return {"objective": solution.objective, "bound": solution.bound, "gap": solution.gap, "seconds": took}


def main() -> None:
    rows = []
    for name, allowed, given, key, target in RUNS:
        plain, run = (in_own_process(__file__, name, seconds) for seconds in (0, given))
        proving = run["seconds"] - plain["seconds"]
        reached = run[key] <= target if key == "gap" else run[key] >= target
        met = reached and run["seconds"] <= allowed and proving <= 1.2 * given and run["megabytes"] < MEGABYTES
        goal = f"gap <= {target:.1%}" if key == "gap" else f"bound >= {target:.2f}"
        figures = f"{run['objective']:.6g}", f"{run['bound']:.6g}", f"{run['gap']:.2%}"
        costs = given, proving, run["seconds"], round(run["megabytes"])
        rows.append([name, *figures, *costs, f"{goal} in {allowed} s", "met" if met else "MISSED"])
    show(["Problem", "Objective", "Bound", "Gap", "Given, s", "Proof, s", "In all, s", "Peak MB", "Target", ""], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1], float(sys.argv[2]))))
    else:
        main()
