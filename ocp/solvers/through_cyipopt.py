"""IPOPT through cyipopt, with CasADi's exact sparse derivatives. It may be another build, with other linear solvers."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

import cyipopt
import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError
from . import ipopt
from .contract import Answer, Limit, Request, Run, Settings, Status

if TYPE_CHECKING:
    from ..nlp.program import Program


class _Callbacks:
    def __init__(self, program: Program, parameters: Array, deadline: float) -> None:
        self.calls, self.pattern, self.p, self.deadline = program.calls, program.pattern, parameters, deadline
        self.iterations = 0

    def objective(self, x: Array) -> float:
        return self.calls["values"](x, self.p)[0][0]

    def gradient(self, x: Array) -> Array:
        return _finite(self.calls["grad_f"](x, self.p)[1])

    def constraints(self, x: Array) -> Array:
        return self.calls["values"](x, self.p)[1]

    def jacobian(self, x: Array) -> Array:
        return _finite(self.calls["jac_g"](x, self.p)[1])

    def jacobianstructure(self) -> Any:
        return self.pattern["jac_g"]

    def hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        return _finite(self.calls["hess_lag"](x, self.p, weight, multipliers)[0])

    def hessianstructure(self) -> Any:
        return self.pattern["hess_lag"][::-1]  # IPOPT takes the lower half.

    def intermediate(self, mode: int, iteration: int, *rest: float) -> bool:
        self.iterations = iteration
        return time.perf_counter() < self.deadline


def _finite(values: Array) -> Array:
    """IPOPT does not look for NaN in matrices, and its linear solver may crash on one."""
    if not np.isfinite(values).all():
        raise cyipopt.CyIpoptEvaluationError
    return values


def build(name: str, program: Program, settings: Settings) -> Run:
    codes: dict[int, tuple[str, Status]] = {code: (word, status) for code, word, status in ipopt.CODES}
    program.calls, program.pattern  # noqa: B018 - so that they count as build time

    def run(request: Request) -> Answer:
        callbacks = _Callbacks(program, request.parameters, time.perf_counter() + (settings.time_limit or np.inf))
        bounds = (np.clip(b, -2e19, 2e19) for b in (request.lower, request.upper, request.row_lower, request.row_upper))
        problem = cyipopt.Problem(program.size, program.row_count, callbacks, *bounds)
        for key, value in (
            ipopt.options(settings, program.size, bool(program.stages)) | dict(settings.options)
        ).items():
            if not any(_accepts(problem, key, kind) for kind in _kinds(value)):
                raise InputError(f"method.options.{key}", f"cyipopt refuses this option with the value {value!r}.")
        duals = (
            request.row_multipliers,
            np.maximum(-request.bound_multipliers, 0),
            np.maximum(request.bound_multipliers, 0),
        )
        x, info = problem.solve(request.start, *(map(list, duals) if settings.start == "warm" else ()))
        message = info["status_msg"].decode() if isinstance(info["status_msg"], bytes) else info["status_msg"]
        other: tuple[str, Status] = message, "failed"
        word, status = codes.get(info["status"], other)
        limit = ipopt.LIMITS.get(word, Limit.ITERATIONS)
        return Answer(status, word, x, callbacks.iterations, info["mult_g"], limit=limit, error=word in ipopt.ERRORS)

    return run


def _kinds(value: Any) -> list[Any]:
    """A whole number may be meant for an option of either type."""
    whole = not isinstance(value, str | bool) and float(value).is_integer()
    return [value, float(value) if isinstance(value, int) else int(value)] if whole else [value]


def _accepts(problem: Any, key: str, value: Any) -> bool:
    try:
        problem.add_option(key, value)
    except (TypeError, OverflowError):
        return False
    return True
