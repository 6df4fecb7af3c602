"""`Program`: the one parametric NLP type, built once and solved many times by any back end. It knows no epidemics."""

from __future__ import annotations

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Buffered, compiled
from ...models.errors import InputError, shown
from ...models.progress import count_iterations, phase
from ..solvers.catalogue import BACKENDS, Solver
from ..solvers.contract import MEANING, Answer, Arrival, Limit, Multipliers, Request, Run, Settings, Status
from ..solvers.interrupts import interruptible
from ..solvers.multipliers import estimate
from ..solvers.output import WATCH

Names = tuple[Sequence[str], Sequence[str]]
_ROUNDING = 1e-9  # by which a computed bound, such as 0.3/0.1, may miss the whole number that it means

# Called with each program and its numbers just before it is solved. This is how a program is exported.
OBSERVER: contextvars.ContextVar[Callable[[Program, Request], None] | None] = contextvars.ContextVar(
    "observer", default=None
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """One solve. `violation` and `stationarity` are computed here, on the original bounds, and not by the solver."""

    status: Status
    message: str
    x: Array
    objective: float
    rows: Array
    row_multipliers: Array
    bound_multipliers: Array
    violation: float
    stationarity: float
    iterations: int
    proven: bool
    limit: Limit | None = None  # the one that it reached

    @property
    def converged(self) -> bool:
        """Whether the solver says so and the optimality conditions bear it out."""
        return self.status == "optimal" and self.violation <= 1e-6 and self.stationarity <= 1e-5


class Program:
    """Minimise f(x, p) subject to lower <= x <= upper and row_lower <= g(x, p) <= row_upper.

    `x` and `p` are CasADi symbols (SX or MX). The bounds given here are defaults that each solve may replace.
    `names` returns readable names of the variables and the rows. `integers` lists variables that must be whole.
    `pairs` lists (variable, row) in complementarity; it matters only for export, since no back end solves such a
    program directly. `stages` gives Fatrop the sizes (N, nx, nu, ng) of an optimal control problem's stages.
    """

    def __init__(
        self,
        x: Any,
        f: Any,
        g: Any = None,
        p: Any = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        row_lower: Any = 0.0,
        row_upper: Any = 0.0,
        names: Callable[[], Names] | None = None,
        integers: Sequence[int] = (),
        pairs: Sequence[tuple[int, int]] = (),
        stages: dict[str, Any] | None = None,
        derivatives: dict[str, Any] | None = None,
    ) -> None:
        kind = type(x)
        self.x, self.p = x, kind.sym("p", 0) if p is None else p
        self.f, self.g = ca.densify(kind(f)), kind(0, 1) if g is None else ca.densify(kind(g))
        self.size, self.row_count = x.numel(), self.g.numel()
        self.function = ca.Function("nlp", [x, self.p], [self.f, self.g], ["x", "p"], ["f", "g"])
        self.bounds = {"lower": lower, "upper": upper, "row_lower": row_lower, "row_upper": row_upper}
        self.integers, self.pairs, self.stages = tuple(integers), tuple(pairs), stages
        self._names, self._derivatives = names, derivatives
        self._runs: dict[tuple[str, Settings], Run] = {}

    @functools.cached_property
    def names(self) -> Names:
        if self._names:
            return self._names()
        return [f"x{k}" for k in range(self.size)], [f"row{k}" for k in range(self.row_count)]

    @functools.cached_property
    def derivatives(self) -> dict[str, Any]:
        """grad_f(x, p) -> (f, gradient); jac_g(x, p) -> (g, Jacobian); hess_lag(x, p, lam_f, lam_g) -> upper half."""
        if self._derivatives:
            return self._derivatives
        x, p, kind = self.x, self.p, type(self.x)
        weight, multipliers = kind.sym("weight"), kind.sym("multipliers", self.row_count)
        hessian = ca.hessian(weight * self.f + ca.dot(multipliers, self.g), x)[0]
        return {
            "grad_f": ca.Function("nlp_grad_f", [x, p], [self.f, ca.densify(ca.gradient(self.f, x))]),
            "jac_g": ca.Function("nlp_jac_g", [x, p], [self.g, ca.jacobian(self.g, x)]),
            "hess_lag": ca.Function("nlp_hess_l", [x, p, weight, multipliers], [ca.triu(hessian)]),
        }

    @property
    def full_hessian(self) -> Any:
        arguments = self.derivatives["hess_lag"].mx_in()
        return ca.Function("nlp_hess_l", arguments, [ca.triu2symm(self.derivatives["hess_lag"](*arguments))])

    @functools.cached_property
    def calls(self) -> dict[str, Buffered]:
        """`values` (f, g) and the `derivatives` for numpy; matrices come as their nonzeros, placed by `pattern`."""
        return {name: Buffered(function) for name, function in ({"values": self.function} | self.derivatives).items()}

    @functools.cached_property
    def pattern(self) -> dict[str, tuple[Any, Any]]:
        """The rows and columns of the nonzeros of "jac_g" and "hess_lag"."""
        found = {
            "jac_g": self.derivatives["jac_g"].sparsity_out(1),
            "hess_lag": self.derivatives["hess_lag"].sparsity_out(0),
        }
        return {
            name: (np.array(s.row(), int), np.repeat(np.arange(self.size), np.diff(s.colind())))
            for name, s in found.items()
        }

    def request(
        self, start: Any, parameters: Any = (), warm: Outcome | Multipliers | None = None, **bounds: Any
    ) -> Request:
        given = self.bounds | bounds
        lower, upper = (np.full(self.size, given[name], float) for name in ("lower", "upper"))
        row_lower, row_upper = (np.full(self.row_count, given[name], float) for name in ("row_lower", "row_upper"))
        if whole := list(self.integers):
            lower[whole], upper[whole] = np.ceil(lower[whole] - _ROUNDING), np.floor(upper[whole] + _ROUNDING)
        duals = (
            (warm.row_multipliers, warm.bound_multipliers) if warm else (np.zeros(self.row_count), np.zeros(self.size))
        )
        point = np.clip(np.asarray(start, float), lower, upper)
        return Request(point, np.asarray(parameters, float), lower, upper, row_lower, row_upper, *duals)

    def solve(
        self,
        solver: Solver,
        start: Any,
        parameters: Any = (),
        *,
        mode: str = "cold",
        warm: Outcome | Multipliers | None = None,
        tolerance: float = 1e-8,
        iterations: int = 500,
        arrived: Arrival | None = None,
        **bounds: Any,
    ) -> Outcome:
        """Solve from `start`. `mode` is a `Settings.start`; `warm` lends its multipliers; for `arrived`, see `Request`.

        `bounds` may replace `lower`, `upper`, `row_lower` and `row_upper`. Failure is a status, never an exception.
        """
        request = dataclasses.replace(self.request(start, parameters, warm, **bounds), arrived=arrived)
        if observer := OBSERVER.get():
            observer(self, request)
        if crossed := self._crossed(request):
            return dataclasses.replace(
                self.judge(request, Answer("infeasible", "", request.start, 0, proven=True), solver.name),
                status="infeasible",
                message=f"No value of {crossed} lies within its bounds",
            )
        if mode == "cautious":
            # A start that is itself well off the constraints must be free to move.
            rows = self.calls["values"](request.start, request.parameters)[1]
            off = np.abs(rows - np.clip(rows, request.row_lower, request.row_upper)).sum()
            mode = "cautious" if off < 3e-3 else "near"
        settings = solver.settings(tolerance, iterations, "warm" if warm else mode)
        answer = self._run(solver.name, settings, request)
        if answer.error and settings.options:
            _check_options(solver.name, settings)
        count_iterations(answer.iterations)
        return self.judge(request, answer, solver.name)

    def _run(self, name: str, settings: Settings, request: Request) -> Answer:
        with interruptible(), WATCH.over(name):
            if (name, settings) not in self._runs:
                with phase("build"):
                    self._runs[name, settings] = BACKENDS[name].build(name, self, settings)
            return self._runs[name, settings](request)

    def _crossed(self, request: Request) -> str | None:
        """A variable or a row whose lower bound is above its upper."""
        for side, crossed in enumerate((request.lower > request.upper, request.row_lower > request.row_upper)):
            if crossed.any():
                return self.names[side][int(crossed.argmax())]
        return None

    def judge(self, request: Request, answer: Answer, name: str) -> Outcome:
        """Measure an answer against the first-order optimality conditions."""
        x = np.clip(answer.x, request.lower, request.upper) if np.isfinite(answer.x).all() else request.start
        if whole := list(self.integers):
            x = x.copy()
            x[whole] = np.round(x[whole])
        objective, gradient = self.calls["grad_f"](x, request.parameters)
        rows, jacobian = self.calls["jac_g"](x, request.parameters)
        multipliers = answer.row_multipliers
        if multipliers is None:
            multipliers = self._estimate_multipliers(request, x, rows, gradient, jacobian)
        row, column = self.pattern["jac_g"]
        with np.errstate(invalid="ignore", over="ignore"):
            slope = gradient + np.bincount(column, jacobian * multipliers[row], self.size)
            slope[list(self.integers)] = 0
            slope = np.where(request.lower == request.upper, np.nan_to_num(slope), slope)
            # A slope is harmless as far as a bound blocks the way down; a multiplier, as far as its row is active.
            room = np.where(slope > 0, x - request.lower, request.upper - x)
            slack = np.where(multipliers > 0, request.row_upper - rows, rows - request.row_lower)
            faults = np.concatenate([slope * np.clip(room, 0, 1), multipliers * np.clip(slack, 0, 1)])
            size = max(1.0, np.abs(gradient).max(initial=0), np.abs(multipliers).sum() / max(1, len(rows)) / 100)
            violation = np.maximum(request.row_lower - rows, rows - request.row_upper).max(initial=0)
            stationarity = np.abs(faults).max(initial=0) / size
        status, sound = answer.status, violation <= 1e-6 and stationarity <= 1e-5
        gave_up = status in ("stalled", "failed", "infeasible") and not np.isfinite(
            violation + stationarity + objective[0]
        )
        # SLSQP may go on with NaN until its limit.
        if gave_up or (status == "limit" and np.isnan(violation + objective[0])):
            status = "undefined"
        elif status != "optimal" and violation <= 1e-6 and objective[0] < -1e15:
            status = "unbounded"
        elif status == "stalled":
            status = "optimal" if sound else "infeasible" if violation > 1e-4 else "failed"
        limit = answer.limit if status == "limit" else None
        message = f"{name} {MEANING[status]}{f' of {limit}' if limit else ''} ({answer.word})"
        if status == "undefined":
            message += self._undefined(x, request.parameters)
        elif status == "optimal" and not sound:
            message = f"{name} stopped at a point that fails the optimality conditions ({answer.word})"
        return Outcome(
            status=status,
            message=message,
            x=x,
            objective=float(objective[0]),
            rows=rows,
            row_multipliers=multipliers,
            bound_multipliers=-slope if answer.bound_multipliers is None else answer.bound_multipliers,
            violation=float(violation),
            stationarity=float(stationarity),
            iterations=answer.iterations,
            proven=answer.proven,
            limit=limit,
        )

    def sensitivity(self, x: Array, parameters: Array, row_multipliers: Array) -> Array:
        """The derivative of the optimal objective with respect to `p`, at an optimum, by the envelope theorem."""
        return self._envelope(x, parameters, row_multipliers)[0]

    @functools.cached_property
    def _envelope(self) -> Buffered:
        multipliers = type(self.x).sym("multipliers", self.row_count)
        gradient = ca.gradient(self.f + ca.dot(multipliers, self.g), self.p)
        return Buffered(ca.Function("envelope", [self.x, self.p, multipliers], [ca.densify(gradient)]))

    def _estimate_multipliers(self, request: Request, x: Array, rows: Array, gradient: Array, jacobian: Array) -> Array:
        from scipy.sparse import csr_array

        if not (self.row_count and np.isfinite(np.concatenate([rows, gradient, jacobian])).all()):
            return np.zeros(self.row_count)
        whole = np.isin(np.arange(self.size), self.integers)
        low, high = (
            np.append(request.row_lower, np.where(whole, x, request.lower)),
            np.append(request.row_upper, np.where(whole, x, request.upper)),
        )
        matrix = csr_array((jacobian, self.pattern["jac_g"]), (self.row_count, self.size))
        return estimate(gradient, matrix, np.append(rows, x), low, high)[: self.row_count]

    def _undefined(self, x: Array, parameters: Array) -> str:
        variables, rows = self.names
        objective, gradient = self.calls["grad_f"](x, parameters)
        values, jacobian = self.calls["jac_g"](x, parameters)
        row, column = self.pattern["jac_g"]
        for k in np.flatnonzero(~np.isfinite(values)).tolist():
            used = ", ".join(f"{variables[j]} = {x[j]:.6g}" for j in column[row == k][:6])
            return f": {rows[k]} is {values[k]} at {used}"
        for k in np.flatnonzero(~np.isfinite(jacobian)).tolist():
            return f": {rows[row[k]]} has no derivative with respect to {variables[column[k]]} at {x[column[k]]:.6g}"
        for k in np.flatnonzero(~np.isfinite(gradient)).tolist():
            return f": the objective has no derivative with respect to {variables[k]} at {x[k]:.6g}"
        return "" if np.isfinite(objective[0]) else f": the objective is {objective[0]}"


@compiled
def _trivial_program() -> Program:
    x = ca.SX.sym("x", 2)
    return Program(x, ca.sumsqr(x - 1), x[0] - x[1], lower=-2, upper=2)


def _check_options(name: str, settings: Settings) -> None:
    """After a solver's error, refuse an option with which it cannot run even a trivial program."""
    program = _trivial_program()

    def fails(*options: tuple[str, Any]) -> bool:
        return program._run(name, dataclasses.replace(settings, options=options), program.request([0, 0])).error

    if not fails(*settings.options):
        return
    for key, value in settings.options:
        if fails((key, value)):
            reason = "the value is wrong, or needs a library that is not installed, as HSL's linear solvers do"
            raise InputError(f"method.options.{key}", f"{name} cannot run with {key} = {shown(value)}: {reason}.")
    raise InputError("method.options", f"{name} cannot run with these options together.")
