"""The solvers that come inside CasADi's wheel: IPOPT, Fatrop, Uno, Bonmin and CasADi's own SQP method."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ...models.errors import InputError
from ...models.progress import phase
from . import ipopt, uno
from .catalogue import BACKENDS
from .contract import Answer, Limit, Request, Run, Settings, Status
from .interrupts import OutOfTime, alarm, in_a_child
from .lookout import Lookout
from .output import asks_for_output, hushed

if TYPE_CHECKING:
    from ..nlp.program import Program

_QUIET = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False, "calc_lam_p": False}
_FATROP_FLAGS = (
    "Success",
    "MaxIterExceeded",
    "StopAtAcceptablePoint",
    "LocalInfeasibility",
    "LineSearchFailed",
    "ErrorInStepComputation",
)

_BONMIN_SECONDS = 60.0
# Each solver's words for how it ended. After any other word, the point decides.
_STATUSES: dict[str, dict[str, Status]] = {
    "ipopt": {word: status for _, word, status in ipopt.CODES},
    "fatrop": {
        "Success": "optimal",
        "StopAtAcceptablePoint": "optimal",
        "MaxIterExceeded": "limit",
        "LocalInfeasibility": "infeasible",
    },
    "uno": uno.STATUSES,
    "bonmin": {
        "SUCCESS": "optimal",
        "INFEASIBLE": "infeasible",
        "CONTINUOUS_UNBOUNDED": "unbounded",
        "LIMIT_EXCEEDED": "limit",
        "MINLP_ERROR": "failed",
    },
    "sqp": {"Solve_Succeeded": "optimal", "Maximum_Iterations_Exceeded": "limit"},
}


def _ipopt(program: Program, settings: Settings, equal: Any) -> dict[str, Any]:
    own = ipopt.options(settings, program.size, bool(program.stages))
    own |= {"max_wall_time": settings.time_limit} if settings.time_limit else {}
    return {"ipopt": own | dict(settings.options), "no_nlp_grad": True} | program.derivatives


def _bonmin(program: Program, settings: Settings, equal: Any) -> dict[str, Any]:
    own = ipopt.options(settings, program.size) | {
        "bb_log_level": 0,
        "nlp_log_level": 0,
        "nlp_log_at_root": 0,
        "fp_log_level": 0,
    }
    own |= {"mu_strategy": "monotone", "expect_infeasible_problem": "no"}
    own["time_limit"] = settings.time_limit or _BONMIN_SECONDS
    own.pop("warm_start_init_point", None)
    whole = set(program.integers)
    # Bonmin gives no multipliers, and CasADi would try to work out more from them.
    bare = {"calc_f": False, "calc_g": False, "calc_multipliers": False, "no_nlp_grad": True}
    return (
        {"bonmin": own | dict(settings.options), "discrete": [k in whole for k in range(program.size)]}
        | bare
        | program.derivatives
    )


def _fatrop(program: Program, settings: Settings, equal: Any) -> dict[str, Any]:
    own: dict[str, Any] = {
        "print_level": 0,
        "tol": max(settings.tolerance, 1e-10),
        "max_iter": min(settings.iterations, 1000),
    }
    own |= (
        {"mu_init": 0.1}
        if settings.start in ("cold", "loose")
        else {"mu_init": 1e-6, "bound_push": 1e-8, "bound_frac": 1e-8, "lam_max": 1e12}
    )
    structure = {"structure_detection": "manual"} | program.stages if program.stages else {}
    return {"fatrop": own | dict(settings.options), "equality": list(equal)} | structure


def _uno(program: Program, settings: Settings, equal: Any) -> dict[str, Any]:
    return {"uno": uno.options(program.size, settings)}


def _sqp(program: Program, settings: Settings, equal: Any) -> dict[str, Any]:
    tolerance = max(settings.tolerance, 1e-10)
    own: dict[str, Any] = {
        "max_iter": settings.iterations,
        "tol_pr": tolerance,
        "tol_du": tolerance * 10,
        "max_iter_ls": 20,
        "beta": 0.5,
    }
    own |= dict.fromkeys(("print_header", "print_iteration", "print_status"), False)
    # IPOPT solves each quadratic subproblem, as the one solver here that copes with those that are not convex.
    inner = _QUIET | {"ipopt": ipopt.options(Settings(1e-12, 100, None, "cold", ()), program.size) | {"mu_init": 1e-4}}
    own |= {"qpsol": "nlpsol", "qpsol_options": {"nlpsol": "ipopt", "nlpsol_options": inner, "error_on_fail": True}}
    if "qpsol" in dict(settings.options):
        own["qpsol_options"] = {"error_on_fail": False}
    return own | {"hess_lag": program.full_hessian} | dict(settings.options)


_OPTIONS: dict[str, Callable[..., dict[str, Any]]] = {
    "ipopt": _ipopt,
    "bonmin": _bonmin,
    "fatrop": _fatrop,
    "uno": _uno,
    "sqp": _sqp,
}


def _ending(name: str, stats: dict[str, Any], own: dict[str, Any], seconds: float) -> tuple[Status, str, int, Limit]:
    """The status, the solver's word for it, the iterations, and which limit it would be. `own` are its options."""
    word, iterations, limit = str(stats["return_status"]), max(0, stats.get("iter_count", 0)), Limit.ITERATIONS
    if name == "fatrop":
        word = dict(enumerate(_FATROP_FLAGS)).get(stats["fatrop"]["return_flag"], "Unknown")
    status = _STATUSES[name].get(word, "stalled")
    if name == "ipopt":
        limit = ipopt.LIMITS.get(word, limit)
        if status in ("failed", "undefined", "limit"):
            # iter_count is not set if IPOPT ends before its first iteration; the history is.
            iterations = max(0, len(stats.get("iterations", {}).get("obj", ())) - 1)
    elif name == "bonmin":
        limit = Limit.TIME if seconds >= own["time_limit"] else Limit.SEARCH
    elif name == "uno" and word not in uno.STATUSES and stats["unified_return_status"] == "SOLVER_RET_LIMITED":
        status, limit = "limit", Limit.ITERATIONS if iterations >= own["max_iterations"] else Limit.TIME
    return status, word, iterations, limit


def _reason(error: RuntimeError) -> str:
    return str(error).splitlines()[-1].split(": ", 1)[-1]


def build(name: str, program: Program, settings: Settings) -> Run:
    solvers: dict[tuple[Any, ...], tuple[Any, dict[str, Any]]] = {}
    # Whatever they are told, Bonmin logs its first solve, IPOPT a clash with ipopt.opt, and CasADi a failed subproblem.
    quiet = not asks_for_output(settings)
    has_clock = name in ("ipopt", "uno") or bool(program.integers)

    def solver_for(request: Request) -> tuple[Any, dict[str, Any]]:
        # Fatrop must know which rows are equalities when it is built.
        equal = tuple((request.row_lower == request.row_upper).tolist()) if name == "fatrop" else ()
        watched = name == "ipopt" and request.arrived is not None
        if (equal, watched) not in solvers:
            options: dict[str, Any] = _QUIET | _OPTIONS[name](program, settings, equal)
            if watched:
                options["iteration_callback"] = Lookout(program.size)
            try:
                with phase("build"), hushed(quiet):
                    solver = ca.nlpsol("solver", BACKENDS[name].plugin, program.function, options)
            except RuntimeError as error:
                if not settings.options:
                    raise
                raise InputError("method.options", f"{name} refuses them: {_reason(error)}") from None
            solvers[equal, watched] = solver, options
        return solvers[equal, watched]

    def run(request: Request) -> Answer:
        (solver, options), start = solver_for(request), time.perf_counter()
        own, lookout = options.get(name, {}), options.get("iteration_callback")
        if lookout:
            lookout.watch(request.arrived)
        numbers = {"x0": request.start, "p": request.parameters, "lbx": request.lower, "ubx": request.upper}
        numbers |= {"lbg": request.row_lower, "ubg": request.row_upper}
        try:
            with (
                hushed(quiet),
                uno.silenced(quiet and name == "uno"),
                alarm(None if has_clock else settings.time_limit),
            ):
                found = solver(**numbers, lam_g0=request.row_multipliers, lam_x0=request.bound_multipliers)
        except OutOfTime:
            return Answer("limit", "out of time", request.start, 0, limit=Limit.TIME)
        except RuntimeError as error:
            solvers.clear()
            if name == "sqp":
                return Answer("stalled", "a quadratic subproblem has no solution", request.start, 0, error=True)
            return Answer("failed", _reason(error), request.start, 0, error=True)
        status, word, iterations, limit = _ending(name, solver.stats(), own, time.perf_counter() - start)
        if lookout and lookout.sighted:
            status, limit = "limit", Limit.ARRIVAL
        x, rows, bounds = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
        if name == "bonmin":
            # Without an optimum it returns zeros.
            x = x if status == "optimal" or x.any() else request.start
            return Answer(status, word, x, iterations, limit=limit, error=status == "failed")
        rows = rows if np.isfinite(rows).all() else None
        return Answer(status, word, x, iterations, rows, bounds, limit=limit, error=word in ipopt.ERRORS)

    def run_apart(request: Request) -> Answer:
        own = solver_for(request)[1][name]
        try:
            found = in_a_child(lambda: run(request), own["time_limit"] + uno.GRACE if name == "uno" else None)
        except OutOfTime:
            return Answer("limit", "out of time", request.start, 0, limit=Limit.TIME)
        return found or Answer("failed", "it crashed", request.start, 0, error=True)

    # Bonmin takes Ctrl-C for itself, and then refuses every later solve in that process. Uno's QP solver can cycle
    # for ever, deaf to clocks and signals; but a log that is asked for would be lost with a child.
    return run_apart if name == "bonmin" or (name == "uno" and quiet) else run
