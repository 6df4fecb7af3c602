"""SciPy's `minimize`: SLSQP, which is dense, for small programs and trust-constr for others."""

from __future__ import annotations

import time
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize, sparse

from ...models.compiled import Array
from ...models.errors import InputError, choice
from .contract import Answer, Limit, Request, Run, Settings, Status

if TYPE_CHECKING:
    from ..nlp.program import Program

_DENSE = 500
# SLSQP's exit modes, and trust-constr's.
_STATUSES: dict[str, dict[int, Status]] = {
    "SLSQP": {0: "optimal", 9: "limit"},
    "trust-constr": {0: "limit", 1: "optimal"},
}


def build(name: str, program: Program, settings: Settings) -> Run:
    own, calls, pattern = dict(settings.options), program.calls, program.pattern
    method = choice(
        "method.options.method",
        "method",
        own.pop("method", "SLSQP" if program.size <= _DENSE else "trust-constr"),
        _STATUSES,
    )

    def run(request: Request) -> Answer:
        p, deadline = request.parameters, time.perf_counter() + (settings.time_limit or np.inf)
        free = request.lower < request.upper
        equal = request.row_lower == request.row_upper
        sided = ~equal & (np.isfinite(request.row_lower) | np.isfinite(request.row_upper))

        def whole(x: Array) -> Array:
            point = request.start.copy()
            point[free] = x
            return point

        def objective(x: Array) -> tuple[float, Array]:
            value, gradient = calls["grad_f"](whole(x), p)
            return np.nan_to_num(value[0], nan=1e30), gradient[free]

        def hessian(x: Array, weight: float, multipliers: Any) -> Any:
            half = sparse.csr_array(
                (calls["hess_lag"](whole(x), p, weight, multipliers)[0], pattern["hess_lag"]), (program.size,) * 2
            )
            return (half + sparse.triu(half, 1).T).tocsr()[free][:, free]

        def rows(which: Any) -> Any:
            def jacobian(x: Array) -> Any:
                matrix = sparse.csr_array(
                    (calls["jac_g"](whole(x), p)[1], pattern["jac_g"]), (program.row_count, program.size)
                )
                return matrix[which][:, free]

            def curvature(x: Array, some: Array) -> Any:
                return hessian(x, 0, np.bincount(np.flatnonzero(which), some, program.row_count))

            ends = request.row_lower[which], request.row_upper[which]
            second = {} if method == "SLSQP" else {"hess": curvature}
            return optimize.NonlinearConstraint(
                lambda x: calls["values"](whole(x), p)[1][which], *ends, jacobian, **second
            )

        def watch(intermediate_result: Any) -> None:
            if time.perf_counter() > deadline:
                raise StopIteration

        if not free.any():
            return Answer("stalled", "nothing is free", request.start, 0)
        options: dict[str, Any] = (
            {"ftol": 1e-14} if method == "SLSQP" else {"gtol": 1e-9, "xtol": 1e-13, "barrier_tol": 1e-10}
        )
        if method != "SLSQP" and settings.start not in ("cold", "loose"):
            options |= {"initial_barrier_parameter": 1e-5, "initial_barrier_tolerance": 1e-5, "initial_tr_radius": 0.01}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Unknown solver options")
            try:
                found = optimize.minimize(
                    objective,
                    request.start[free],
                    method=method,
                    jac=True,
                    hess=None if method == "SLSQP" else lambda x: hessian(x, 1, 0),
                    bounds=optimize.Bounds(request.lower[free], request.upper[free]),
                    constraints=[rows(which) for which in (equal, sided) if which.any()],
                    callback=watch,
                    options={"maxiter": settings.iterations} | options | own,
                )
            except optimize.OptimizeWarning as warning:
                raise InputError("method.options", f"scipy refuses them: {warning}.") from None
            except StopIteration:
                return Answer("limit", "out of time", request.start, 0, limit=Limit.TIME)
            except (ValueError, TypeError, RuntimeError) as error:
                return Answer("failed", str(error), request.start, 0, error=True)
        word, x = f"{method}: {found.message}", whole(found.x)
        if time.perf_counter() > deadline:
            return Answer("limit", word, x, found.nit, limit=Limit.TIME)
        return Answer(_STATUSES[method].get(found.status, "stalled"), word, x, found.nit)

    return run
