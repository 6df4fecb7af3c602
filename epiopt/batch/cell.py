"""One run of a benchmark, in a process of its own: a pickled scenario comes in, and a line of JSON goes out."""

from __future__ import annotations

import importlib
import json
import os
import pickle
import sys
import time
from typing import Any

from .. import tasks
from ..models.data.ledger import recording
from ..models.errors import InputError, SolveError
from ..ocp.solvers.catalogue import BACKENDS
from ..scenario.reading import Scenario
from ..scenario.running import answer

_OBJECTIVES = ("objective", "sum_of_squares")


def measure(scenario: Scenario) -> dict[str, Any]:
    # Loading libraries is no part of any solver's time.
    for name in ("scipy.integrate", "scipy.sparse.linalg", tasks.module(scenario.task).__name__):
        importlib.import_module(name)
    if (backend := BACKENDS.get(str(scenario.method.get("solver")))) and backend.available:
        importlib.import_module(f"epiopt.ocp.solvers.{backend.module}")
    start = time.perf_counter()
    try:
        result = answer(scenario)
    except InputError as error:
        return {"status": "unfit" if error.key.startswith("method") else "invalid", "message": str(error)}
    except SolveError as error:
        return {"status": error.status, "message": error.message}
    seconds, results = time.perf_counter() - start, result.results()
    ratios = [check.value / check.tolerance for check in result.certificate if check.tolerance]
    return {
        "status": result.status,
        "ran": f"{result.method.get('name')} with {result.method.get('solver') or 'no solver'}",
        "seconds": seconds,
        **result.timing,
        "iterations": result.method.get("iterations"),
        "megabytes": peak_megabytes(),
        "objective": next((float(results[key]) for key in _OBJECTIVES if isinstance(results.get(key), float)), None),
        "maximum": results.get("sense") == "maximize",
        "certificate": float(max(ratios, default=0)),
        "message": " ".join([result.message] * (result.status != "verified") + list(result.warnings)),
    }


def peak_megabytes() -> float | None:
    if sys.platform == "win32":
        return None
    if sys.platform == "linux":  # There the usual figure counts the parent's memory too.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) / 2**10 for line in status if line.startswith("VmHWM"))
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "w") as channel, recording() as ledger:
        os.dup2(2, 1)
        json.dump(measure(pickle.load(sys.stdin.buffer)) | {"inputs": ledger.files}, channel)
