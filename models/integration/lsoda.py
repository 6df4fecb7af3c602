"""SciPy's LSODA, without the import of `scipy.integrate`.

That package brings in `optimize`, `special`, `spatial` and `fft`, which take longer than most solves and 20 MB. The
compiled solver needs none of them, so it is loaded alone. Its arguments are no public promise, so with any other
release of SciPy than those known here, `odeint` calls it.
"""

from __future__ import annotations

import functools
import importlib.machinery
import importlib.util
import math
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..compiled import Array

_COMPILED = "scipy.integrate._odepack"
_KNOWN = ("1.13", "1.14", "1.15", "1.16", "1.17")  # releases whose `odeint` calls it as `_directly` does
_SUCCESS = 2  # LSODA's own code
# Every argument after the times, in order, with the defaults of `odeint`. The compiled solver has none of its own.
_ARGUMENTS: dict[str, Any] = {
    "args": (),
    "Dfun": None,
    "col_deriv": 0,
    "ml": -1,
    "mu": -1,
    "full_output": 1,
    "rtol": None,
    "atol": None,
    "tcrit": None,
    "h0": 0.0,
    "hmax": 0.0,
    "hmin": 0.0,
    "ixpr": 0,
    "mxstep": 0,
    "mxhnil": 0,
    "mxordn": 12,
    "mxords": 5,
    "tfirst": 0,
}

Slope = Callable[[Array, float], Array]
Solved = tuple[Array, Array] | None


def lsoda(
    slope: Slope,
    state: Array,
    times: Array,
    *,
    rtol: float,
    atol: Array,
    most_steps: int,
    longest_step: float = math.inf,
    band: int | None = None,
    overshoot: bool = True,
) -> Solved:
    """The state at the rising `times`, and the steps taken up to each but the first. None if the integration fails.

    `band` is the half-width of the Jacobian, if it is not full. Without `overshoot`, no step passes the last time.
    """
    options = _ARGUMENTS | {"rtol": rtol, "atol": atol, "mxstep": most_steps}
    if band is not None:
        options |= {"ml": band, "mu": band}
    if math.isfinite(longest_step):
        options["hmax"] = longest_step
    if not overshoot:
        options["tcrit"] = times[-1:]
    solved = (_directly if _compiled() else _through_odeint)(slope, state, times, options)
    return solved if solved and np.isfinite(solved[0]).all() else None


def _through_odeint(slope: Slope, state: Array, times: Array, options: dict[str, Any]) -> Solved:
    from scipy.integrate import ODEintWarning, odeint

    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        try:
            values, report = odeint(slope, state, times, **options)
        except ODEintWarning:
            return None
    return values, report["nst"]


def _directly(slope: Slope, state: Array, times: Array, options: dict[str, Any]) -> Solved:
    values, report, code = _compiled().odeint(slope, state.copy(), times.copy(), *options.values())
    return (values, report["nst"]) if code == _SUCCESS else None


@functools.cache
def _compiled() -> Any:
    """The compiled module, or None. It gets its own name, so that a later import of the package finds it loaded."""
    import scipy

    if ".".join(scipy.__version__.split(".")[:2]) not in _KNOWN:
        return None
    if _COMPILED not in sys.modules:
        spec = importlib.machinery.PathFinder.find_spec(_COMPILED, [os.path.join(scipy.__path__[0], "integrate")])
        if spec is None or spec.loader is None:
            return None
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules[_COMPILED] = module
    return sys.modules[_COMPILED]
