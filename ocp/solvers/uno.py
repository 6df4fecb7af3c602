"""Uno's options and endings, and the parts of its C interface that CasADi does not pass on."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import casadi as ca

from ...models.errors import InputError
from .contract import Settings, Status

# Its solution statuses. Only the first is a claim of optimality; after any other word, the point decides.
STATUSES: dict[str, Status] = {
    "Converged with feasible KKT point": "optimal",
    "Converged with feasible FJ point": "stalled",
    "Terminated with feasible small step": "stalled",
    "Terminated with infeasible small step": "stalled",
    "Converged with infeasible stationary point": "infeasible",
    "Terminated with unbounded problem": "unbounded",
}
_ACTIVE_SET = 1000  # variables, beyond which an active-set QP solver takes far longer than interior points do
# Seconds for a run without a limit of the user's. One iteration can take any time, so their count is no limit.
_SECONDS_IF_SMALL, _SECONDS_IF_LARGE = 60.0, 600.0
GRACE = 2.0  # seconds past its limit, in which Uno may still end by itself and hand back its last point

_Writer = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_int32, ctypes.c_void_p)
_DISCARD = _Writer(lambda text, length, _: length)


def options(size: int, settings: Settings) -> dict[str, Any]:
    """For a program of `size` variables, with the user's own."""
    given, tolerance = dict(settings.options), max(settings.tolerance, 1e-10)
    _check_names(given)
    own: dict[str, Any] = {
        "preset": given.get("preset", "filtersqp" if size <= _ACTIVE_SET else "ipopt"),
        "logger": "SILENT",
        "max_iterations": settings.iterations,
        "time_limit": settings.time_limit or (_SECONDS_IF_SMALL if size <= _ACTIVE_SET else _SECONDS_IF_LARGE),
        "primal_tolerance": tolerance,
        "dual_tolerance": tolerance,
    }
    near = settings.start not in ("cold", "loose")
    if own["preset"] == "ipopt":
        # With Uno's settings, MUMPS miscounts the inertia of long banded systems, and no step is ever found.
        own["linear_solver"] = "SSIDS"
        pushes = {f"barrier_push_variable_to_interior_k{k}": 1e-8 for k in (1, 2)}
        own |= {"barrier_initial_parameter": 1e-6} | pushes if near else {}
    elif near:
        own["TR_radius"] = 1e-4
    return own | given


@functools.cache
def _library() -> Any:
    suffix = {"win32": "dll", "darwin": "dylib"}.get(sys.platform, "so")
    with contextlib.suppress(OSError, AttributeError):
        library = ctypes.CDLL(str(Path(ca.__file__).with_name(f"libuno.{suffix}")))
        library.uno_create_solver.restype = ctypes.c_void_p
        return library
    return None


def _check_names(given: dict[str, Any]) -> None:
    """Uno passes over an option that it does not know, so it is asked for each one's type."""
    if given and (uno := _library()):
        solver = ctypes.c_void_p(uno.uno_create_solver())
        kinds = {key: uno.uno_get_solver_option_type(solver, key.encode()) for key in given}
        uno.uno_destroy_solver(solver)
        for key, kind in kinds.items():
            if kind < 0 and key != "preset":
                raise InputError(f"method.options.{key}", "uno has no such option.")


@contextlib.contextmanager
def silenced(wanted: bool) -> Iterator[None]:
    """Uno logs fixed variables before it reads its option `logger`, and not through Python's streams."""
    uno = _library() if wanted else None
    if not hasattr(uno, "uno_set_logger_stream_callback"):
        yield
        return
    _library().uno_set_logger_stream_callback(_DISCARD, None)
    try:
        yield
    finally:
        _library().uno_reset_logger_stream()
