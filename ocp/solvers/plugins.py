"""The solvers that come inside CasADi's wheel: IPOPT, Fatrop, Uno, Bonmin and CasADi's own SQP method."""

from __future__ import annotations

import contextlib
import ctypes
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ...models.errors import InputError
from ...models.progress import phase
from . import ipopt
from .catalogue import BACKENDS
from .contract import Answer, Request, Run, Settings, Status
from .interrupts import OutOfTime, alarm, in_a_child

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

# Each solver's words for how it ended. Any other word is a failure.
_STATUSES: dict[str, Status] = {word: status for _, word, status in ipopt.CODES} | {
    "Success": "optimal",
    "StopAtAcceptablePoint": "optimal",
    "MaxIterExceeded": "limit",
    "LocalInfeasibility": "infeasible",
    "Converged with feasible KKT point": "optimal",
    "Terminated with feasible small step": "optimal",
    "Converged with infeasible stationary point": "infeasible",
    "Terminated with unbounded problem": "unbounded",
    "SUCCESS": "optimal",
    "INFEASIBLE": "infeasible",
    "CONTINUOUS_UNBOUNDED": "unbounded",
    "LIMIT_EXCEEDED": "limit",
    "Search_Direction_Becomes_Too_Small": "stalled",
}


def _ipopt(program: Program, settings: Settings, equal: Any) -> dict[str, Any]:
    own = ipopt.options(settings) | ({"max_wall_time": settings.time_limit} if settings.time_limit else {})
    return {"ipopt": own | dict(settings.options), "no_nlp_grad": True} | program.derivatives


def _bonmin(program: Program, settings: Settings, equal: Any) -> dict[str, Any]:
    own = ipopt.options(settings) | {"bb_log_level": 0, "nlp_log_level": 0, "nlp_log_at_root": 0, "fp_log_level": 0}
    own |= {"mu_strategy": "monotone", "expect_infeasible_problem": "no", "time_limit": settings.time_limit or 60.0}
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


def _check_uno_options(settings: Settings) -> None:
    """Uno passes over an option that it does not know, so it is asked for each one's type."""
    with contextlib.suppress(OSError, AttributeError):
        suffix = {"win32": "dll", "darwin": "dylib"}.get(sys.platform, "so")
        uno = ctypes.CDLL(str(Path(ca.__file__).with_name(f"libuno.{suffix}")))
        uno.uno_create_solver.restype = ctypes.c_void_p
        solver = ctypes.c_void_p(uno.uno_create_solver())
        kinds = {key: uno.uno_get_solver_option_type(solver, key.encode()) for key, _ in settings.options}
        uno.uno_destroy_solver(solver)
        for key, kind in kinds.items():
            if kind < 0 and key != "preset":
                raise InputError(f"method.options.{key}", "uno has no such option.")


def _uno(program: Program, settings: Settings, equal: Any) -> dict[str, Any]:
    if settings.options:
        _check_uno_options(settings)
    tolerance = max(settings.tolerance, 1e-10)
    own: dict[str, Any] = {"preset": "filtersqp", "logger": "SILENT", "max_iterations": settings.iterations}
    own |= {"primal_tolerance": tolerance, "dual_tolerance": tolerance} | (
        {} if settings.start in ("cold", "loose") else {"TR_radius": 1e-4}
    )
    return {"uno": own | dict(settings.options)}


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
    inner = _QUIET | {"ipopt": ipopt.options(Settings(1e-12, 100, None, "cold", ())) | {"mu_init": 1e-4}}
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


def build(name: str, program: Program, settings: Settings) -> Run:
    solvers: dict[tuple[bool, ...], Any] = {}

    def refusal(error: RuntimeError) -> InputError:
        return InputError("method.options", f"{name} refuses them: {str(error).splitlines()[-1].split(': ', 1)[-1]}")

    def solver_for(request: Request) -> Any:
        # Fatrop must know which rows are equalities when it is built.
        equal = tuple((request.row_lower == request.row_upper).tolist()) if name == "fatrop" else ()
        if equal not in solvers:
            options = _QUIET | _OPTIONS[name](program, settings, equal)
            try:
                with phase("build"):
                    solvers[equal] = ca.nlpsol("solver", BACKENDS[name].plugin, program.function, options)
            except RuntimeError as error:
                raise (refusal(error) if settings.options else error) from None
        return solvers[equal]

    def run(request: Request) -> Answer:
        solver = solver_for(request)
        numbers = {"x0": request.start, "p": request.parameters, "lbx": request.lower, "ubx": request.upper}
        numbers |= {"lbg": request.row_lower, "ubg": request.row_upper}
        try:
            # Bonmin logs its first solve whatever it is told.
            hushed = contextlib.redirect_stdout(
                io.StringIO() if name == "bonmin" and not settings.options else sys.stdout
            )
            with alarm(None if name == "ipopt" or program.integers else settings.time_limit), hushed:
                found = solver(**numbers, lam_g0=request.row_multipliers, lam_x0=request.bound_multipliers)
        except OutOfTime:
            return Answer("limit", "out of time", request.start, 0)
        except RuntimeError as error:
            if settings.options and "option" in str(error).lower():
                raise refusal(error) from None
            solvers.clear()
            if name == "sqp":
                return Answer("stalled", "a quadratic subproblem has no solution", request.start, 0)
            return Answer("failed", str(error).splitlines()[-1].split(": ", 1)[-1], request.start, 0)
        stats = solver.stats()
        word, iterations = str(stats["return_status"]), max(0, stats.get("iter_count", 0))
        if name == "fatrop":
            word = dict(enumerate(_FATROP_FLAGS)).get(stats["fatrop"]["return_flag"], "Unknown")
        status = _STATUSES.get(
            word, "limit" if iterations >= settings.iterations else "failed" if name == "ipopt" else "stalled"
        )
        x, rows = (found[key].full().ravel() for key in ("x", "lam_g"))
        if name == "bonmin":
            # Without an optimum it returns zeros.
            return Answer(status, word, x if status == "optimal" or x.any() else request.start, iterations)
        return Answer(
            status, word, x, iterations, rows if np.isfinite(rows).all() else None, found["lam_x"].full().ravel()
        )

    def run_apart(request: Request) -> Answer:
        """Bonmin takes Ctrl-C for itself, and then refuses every later solve in that process."""
        solver_for(request)
        return in_a_child(lambda: run(request)) or Answer("failed", "it crashed", request.start, 0)

    return run_apart if name == "bonmin" else run
