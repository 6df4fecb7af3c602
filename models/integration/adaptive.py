"""Adaptive integration (SciPy's LSODA), restarted at every breakpoint, into a trajectory that is known at all times."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..compiled import Array, Buffered, column, compiled
from ..dynamics import Dynamics, coordinates_of, dynamics
from ..errors import SolveError
from ..expressions import Expression
from ..model import Model
from .breakpoints import breakpoints, merge
from .curves import Curve, lobatto, spread, to_chebyshev
from .trajectory import Trajectory

MAX_STEPS = 2_000_000
_DEGREE = 12
_NODES = lobatto(_DEGREE)
_FIT = to_chebyshev(tuple(_NODES))
_MAX_PIECES = 50_000


def integrate(
    model: Model,
    stop: float,
    *,
    start: float = 0.0,
    state: Array | None = None,
    inputs: Mapping[tuple[str, ...], Curve] | None = None,
    integrands: Sequence[Expression] = (),
    resets: tuple[Array, Array] | None = None,
    tolerance: float = 1e-11,
) -> Trajectory:
    """Integrate from `state` (by default the initial one). Raises `SolveError` if the equations cannot be followed.

    `inputs` maps names of parameters to a curve with a column for each. `integrands` are integrated alongside.
    `resets` is (times, states in the model's coordinates): the state is set anew at each of these times.
    """
    curves = dict(inputs or {})
    driven = [name for names in curves for name in names]
    times = breakpoints(model, start, stop, driven, integrands)
    times = merge(start, stop, times, *(curve.breaks for curve in curves.values()), resets[0] if resets else [])
    if not model.structure.clock:
        curves |= {(name,): schedule.curve() for name, schedule in model.schedules.items() if name not in driven}
    state = model.first_state() if state is None else np.asarray(state, float)
    symbols = dynamics(model.structure, [name for names in curves for name in names], coordinates_of(model, state))

    degree = max((curve.degree for curve in curves.values()), default=0)
    stepper = _stepper(symbols, tuple(integrands), degree)
    nodes = lobatto(degree)
    samples = np.concatenate(
        [np.zeros((len(times) - 1, degree + 1, 0)), *(c.on(times, nodes) for c in curves.values())], 2
    )
    drive = to_chebyshev(tuple(nodes)) @ samples
    reset_at = {}
    if resets:
        reset_at = dict(zip(np.searchsorted((times[1:] + times[:-1]) / 2, resets[0]).tolist(), resets[1], strict=True))

    stepper.begin(symbols.values(model), tolerance, stop - start)
    current = np.concatenate([symbols.encode(state), np.zeros(len(integrands))])
    breaks, pieces = [times[:1]], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A failure of LSODA is read from its report.
        for k, (left, right) in enumerate(itertools.pairwise(times)):
            if k in reset_at:
                current[: len(state)] = reset_at[k]
            cuts, values = stepper.segment(left, right, drive[k], current)
            breaks.append(cuts[1:])
            pieces.append(values)
            current = values[-1, -1].copy()
    path = Curve(np.concatenate(breaks), _FIT @ np.concatenate(pieces))
    return Trajectory(model, symbols.coordinates, path, curves, symbols.encode(state), current, tuple(integrands))


class _Undefined(Exception):
    pass


class _Stepper:
    """Integrates between two breakpoints, and cuts the way into pieces on which a polynomial follows the solution."""

    def __init__(self, symbols: Dynamics, integrands: Sequence[Expression], degree: int) -> None:
        self.symbols = symbols
        self.names = [f"the equation for {name}" for name in symbols.states] + [f.key or f.text for f in integrands]
        rhs = column([symbols.rhs, *(symbols.speed * symbols.of(integrand) for integrand in integrands)])
        self.timed = bool(ca.depends_on(rhs, symbols.t))
        # A state with no constant source can dwindle to almost nothing and grow back, so its relative error matters.
        sourceless = ca.substitute(symbols.rhs, symbols.z, ca.SX.zeros(symbols.z.shape))
        self.dwindles = np.zeros(rhs.numel(), bool)
        self.dwindles[: len(symbols.states)] = [
            sourceless[k].is_zero() and not c for k, c in enumerate(symbols.coordinates)
        ]
        self.logarithmic = np.array([*map(bool, symbols.coordinates), *(False for _ in integrands)])

        elapsed, ends = ca.SX.sym("elapsed"), ca.SX.sym("ends", 2)
        drive = ca.SX.sym("drive", len(symbols.inputs), degree + 1)
        place = 2 * elapsed / (ends[1] - ends[0]) - 1
        basis = [ca.SX(1), place]
        for _ in range(degree - 1):
            basis.append(2 * place * basis[-1] - basis[-2])
        # Time stays strictly inside the segment, so that a formula which jumps at an end is read on this side.
        margin = ca.fmin(1e-13 * (ca.fabs(ends[0]) + ca.fabs(ends[1])), (ends[1] - ends[0]) / 4)
        time = ca.fmin(ca.fmax(ends[0] + elapsed, ends[0] + margin), ends[1] - margin)
        rhs = ca.substitute(
            rhs, ca.vertcat(symbols.t, symbols.u), ca.vertcat(time, drive @ column(basis[: degree + 1]))
        )
        point = ca.vertcat(symbols.z, ca.SX.sym("integral", len(integrands)))
        arguments = [elapsed, point, ends, ca.vec(drive), symbols.p]
        self.rhs = Buffered(ca.Function("rhs", arguments, [ca.densify(rhs), ca.densify(ca.sum1(rhs))]))
        self._formulas = rhs

    def begin(self, constants: Array, tolerance: float, span: float) -> None:
        self.rhs.inputs[4][:] = constants
        self.tolerance, self.span, self.steps = tolerance, span, 0
        self.relative = self.dwindles
        self.size = self.logarithmic.astype(float)

    def segment(self, left: float, right: float, drive: Array, state: Array) -> tuple[Array, Array]:
        """The cuts from `left` to `right`, and the values at the nodes of each piece."""
        self.rhs.inputs[2][:] = left, right
        self.rhs.inputs[3][:] = drive.ravel()
        self.size = np.maximum(self.size, np.abs(state))
        cuts = np.array([0.0, right - left])
        for _ in range(10):
            values, steps, floor = self._run(left, cuts, state)
            scale = np.abs(values).max(axis=1) * (100 * self.tolerance) + 1000 * floor
            excess = (np.abs(_FIT[-2:] @ values).max(axis=1) / scale).max(axis=1)
            if (excess.max() <= 1 and steps.max() <= 300) or len(cuts) > _MAX_PIECES:
                break
            parts = np.where(excess > 1, np.clip(1.5 * excess ** (1 / 9), 3, 8), 1)
            parts = np.ceil(np.maximum(parts, np.where(steps > 300, steps / 40, 1))).astype(int)
            finer = [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(cuts, cuts[1:], parts, strict=False)]
            last, cuts = cuts, np.append(np.concatenate(finer), cuts[-1])
        else:
            cuts = last
        self.steps += steps.sum()
        return np.append(left + cuts[:-1], right), values

    def _run(self, left: float, cuts: Array, state: Array) -> tuple[Array, Any, Array]:
        from scipy.integrate import odeint

        (elapsed, point, *_), (slope, total), run = self.rhs.inputs, self.rhs.outputs, self.rhs.run
        calls = itertools.count()
        budget = 3 * (MAX_STEPS - self.steps)

        def rhs(y: Array, t: float) -> Array:
            point[:] = y
            elapsed[0] = t
            run()
            if not math.isfinite(total[0]) or next(calls) > budget:
                raise _Undefined
            return slope

        times = np.concatenate([[0.0], spread(cuts, _NODES[1:]).ravel()])
        times[-1] = cuts[-1]
        unknown = self.size[self.size > 0].min(initial=1.0) * 1e-3
        floor = self.tolerance * 1e-2 * np.where(self.size > 0, self.size, unknown)
        tight = self.relative & (state > 0)
        try:
            flat, report = odeint(
                rhs,
                state,
                times,
                rtol=self.tolerance,
                atol=(floor := np.where(tight, floor * 1e-60, floor)),
                tcrit=times[-1:],
                # An explicit function of time may hide a narrow pulse that long steps would miss.
                hmax=self.span / 2000 if self.timed else 0.0,
                mxstep=20_000 if tight.any() else MAX_STEPS,
                full_output=True,
            )
            failed = report["message"] != "Integration successful." or not np.isfinite(flat).all()
        except _Undefined:
            failed = True
        if failed and tight.any():
            self.relative = np.zeros_like(self.relative)
            return self._run(left, cuts, state)
        if failed:
            raise SolveError(self._explain(left + elapsed[0], point, slope))
        index = _DEGREE * np.arange(len(cuts) - 1)[:, None] + np.arange(_DEGREE + 1)
        return flat[index], np.diff(report["nst"][_DEGREE - 1 :: _DEGREE], prepend=0), floor

    def _explain(self, time: float, point: Array, slope: Array) -> str:
        state = self.symbols.decode(point[: len(self.symbols.states)])
        undefined = np.flatnonzero(~np.isfinite(slope))
        worst = undefined[0] if len(undefined) else int(np.argmax(np.abs(slope) / (self.size + 1e-300)))
        uses = ca.jacobian_sparsity(self._formulas[int(worst)], self.symbols.z).get_col()
        values = ", ".join(f"{self.symbols.states[k]} = {state[k]:.6g}" for k in uses[:8])
        where = f"at t = {time:.6g}" + (f", where {values}" if values else "")
        if len(undefined):
            return f"The simulation stops: {self.names[worst]} gives {slope[worst]} {where}."
        return (
            f"The simulation stalls {where}: {self.names[worst]} blows up, switches without end, "
            f"or needs more than {MAX_STEPS} steps."
        )


_stepper = compiled(_Stepper)
