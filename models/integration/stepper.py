"""SciPy's LSODA between two breakpoints, cut into pieces on which a polynomial follows the solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..compiled import Array, Buffered, column
from ..dynamics import Dynamics
from ..errors import SolveError
from ..expressions import Expression
from ..structure import Structure
from .curves import lobatto, spread, to_chebyshev
from .lsoda import lsoda

MAX_STEPS = 2_000_000
_DEGREE = 12
_NODES = lobatto(_DEGREE)
FIT = to_chebyshev(tuple(_NODES))  # from a piece's values to its coefficients
_MAX_PIECES = 50_000
_STANDSTILL = 10  # Jacobians by differences, or as many other calls, between two looks at whether time goes on
_DENSE = 300  # unknowns, beyond which a full Jacobian by differences costs more than it saves
_WIDEST = 40  # diagonals on each side, which bound the memory of a banded one


class _Undefined(Exception):
    pass


def _banded(structure: Structure, quadratures: int) -> tuple[Any, int | None]:
    """The order in which LSODA sees the unknowns, and the half-width of its Jacobian; None for a full one.

    With each group's states side by side, a band holds all that happens within a group. What it leaves out slows
    the corrector's convergence, and does not touch the control of the error.
    """
    size = len(structure.states) + quadratures
    if size <= _DENSE:
        return slice(None), None
    groups = np.full(size, structure.axis.size)
    for places in structure.places.values():
        groups[places] = np.arange(len(places))
    return np.argsort(groups, kind="stable"), min(len(structure.equations) - 1, _WIDEST)


class Stepper:
    """Its `arguments` are the time elapsed in a segment, the state with the integrals, the segment's ends, the inputs'
    Chebyshev coefficients on it, the constants, and the `sides` of whatever surfaces the formulas read.
    """

    def __init__(self, symbols: Dynamics, integrands: Sequence[Expression], degree: int, sides: Any = None) -> None:
        self.symbols = symbols
        gains = [symbols.speed * symbols.each(integrand) for integrand in integrands]
        self.names = [f"the equation for {name}" for name in symbols.states]
        self.names += [f.key or f.text for f, gain in zip(integrands, gains, strict=True) for _ in range(gain.numel())]
        self.quadratures = len(self.names) - len(symbols.states)
        self._order, self._band = _banded(symbols.structure, self.quadratures)
        rhs = column([symbols.rhs, *gains])
        self.timed = not ca.jacobian(rhs, symbols.t).is_zero()
        # A state with no constant source can dwindle to almost nothing and grow back, so its relative error matters.
        sourceless = ca.substitute(symbols.rhs, symbols.z, ca.SX.zeros(symbols.z.shape))
        self.dwindles = np.zeros(rhs.numel(), bool)
        self.dwindles[: len(symbols.states)] = [
            sourceless[k].is_zero() and not c for k, c in enumerate(symbols.coordinates)
        ]
        self.logarithmic = np.array([*map(bool, symbols.coordinates), *[False] * self.quadratures])

        elapsed, ends = ca.SX.sym("elapsed"), ca.SX.sym("ends", 2)
        drive = ca.SX.sym("drive", len(symbols.inputs), degree + 1)
        place = 2 * elapsed / (ends[1] - ends[0]) - 1
        basis = [ca.SX(1), place]
        for _ in range(degree - 1):
            basis.append(2 * place * basis[-1] - basis[-2])
        # Time stays strictly inside the segment, so that a formula which jumps at an end is read on this side.
        margin = ca.fmin(1e-13 * (ca.fabs(ends[0]) + ca.fabs(ends[1])), (ends[1] - ends[0]) / 4)
        time = ca.fmin(ca.fmax(ends[0] + elapsed, ends[0] + margin), ends[1] - margin)
        self._given = ca.vertcat(time, drive @ column(basis[: degree + 1]))
        rhs = self.within(rhs)
        point = ca.vertcat(symbols.z, ca.SX.sym("integral", self.quadratures))
        self.arguments = arguments = [
            elapsed,
            point,
            ends,
            ca.vec(drive),
            symbols.p,
            column([] if sides is None else [sides]),
        ]
        self.rhs = Buffered(ca.Function("rhs", arguments, [ca.densify(rhs), ca.densify(ca.sum1(rhs))]))
        self.slope = rhs
        self.instead: Callable[[], Array] | None = None  # gives the slope in place of the equations

    def within(self, formulas: Any) -> Any:
        """Formulas of the model's symbols, as functions of the `arguments`."""
        return ca.substitute(formulas, ca.vertcat(self.symbols.t, self.symbols.u), self._given)

    def begin(self, constants: Array, tolerance: float, span: float, most: int) -> None:
        self.rhs.inputs[4][:] = constants
        self.tolerance, self.span, self.most, self.steps = tolerance, span, most, 0
        self.relative, self.instead = self.dwindles, None
        self.size = self.logarithmic.astype(float)

    def enter(self, left: float, right: float, drive: Array) -> None:
        self.rhs.inputs[2][:] = left, right
        self.rhs.inputs[3][:] = drive.ravel()

    def run(self, since: float, until: float, state: Array) -> tuple[Array, Array]:
        """The cuts between two elapsed times of the segment, and the values at the nodes of each piece."""
        self.size = np.maximum(self.size, np.abs(state))
        cuts, left = np.array([since, until]), self.rhs.inputs[2][0]
        for _ in range(10):
            values, steps, floor = self._run(left, cuts, state)
            scale = np.abs(values).max(axis=1) * (100 * self.tolerance) + 1000 * floor
            excess = (np.abs(FIT[-2:] @ values).max(axis=1) / scale).max(axis=1)
            if (excess.max() <= 1 and steps.max() <= 300) or len(cuts) > _MAX_PIECES:
                break
            parts = np.where(excess > 1, np.clip(1.5 * excess ** (1 / 9), 3, 8), 1)
            parts = np.ceil(np.maximum(parts, np.where(steps > 300, steps / 40, 1))).astype(int)
            finer = [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(cuts, cuts[1:], parts, strict=False)]
            last, cuts = cuts, np.append(np.concatenate(finer), cuts[-1])
        else:
            cuts = last
        self.steps += steps.sum()
        return cuts, values

    def _run(self, left: float, cuts: Array, state: Array) -> tuple[Array, Any, Array]:
        (elapsed, point, *_), (slope, total), run = self.rhs.inputs, self.rhs.outputs, self.rhs.run
        instead, order, calls, checked = self.instead, self._order, 0, -math.inf
        budget, stretch = 3 * (self.most - self.steps), _STANDSTILL * (len(state) + 10)
        whole = instead is None and self._band is None

        def rhs(y: Array, t: float) -> Array:
            nonlocal calls, checked
            point[order] = y
            elapsed[0] = t
            run()
            if not math.isfinite(total[0]):
                raise _Undefined
            calls += 1
            if not calls % stretch:
                # Toward a pole the steps shrink until time stands still, and LSODA would go on until it overflows.
                if calls > budget or abs(t - checked) <= 1e-14 * t:
                    raise _Undefined
                checked = t
            return slope if whole else (instead() if instead else slope)[order]

        times = np.concatenate([cuts[:1], spread(cuts, _NODES[1:]).ravel()])
        times[-1] = cuts[-1]
        unknown = self.size[self.size > 0].min(initial=1.0) * 1e-3
        floor = self.tolerance * 1e-2 * np.where(self.size > 0, self.size, unknown)
        tight = self.relative & (state > 0)
        floor = np.where(tight, floor * 1e-60, floor)
        try:
            solved = lsoda(
                rhs,
                state[order],
                times,
                rtol=self.tolerance,
                atol=floor[order],
                most_steps=20_000 if tight.any() else MAX_STEPS,
                # An explicit function of time may hide a narrow pulse that long steps would miss.
                longest_step=self.span / (2000 if self.tolerance < 1e-8 else 200) if self.timed else math.inf,
                band=self._band,
                overshoot=False,
            )
        except _Undefined:
            solved = None
        if solved is None and tight.any():
            self.relative = np.zeros_like(self.relative)
            return self._run(left, cuts, state)
        if solved is None:
            raise SolveError(self._explain(left + elapsed[0], point, slope))
        flat, steps = solved
        flat[:, order] = flat.copy()
        index = _DEGREE * np.arange(len(cuts) - 1)[:, None] + np.arange(_DEGREE + 1)
        return flat[index], np.diff(steps[_DEGREE - 1 :: _DEGREE], prepend=0), floor

    def _explain(self, time: float, point: Array, slope: Array) -> str:
        state = self.symbols.decode(point[: len(self.symbols.states)])
        undefined = np.flatnonzero(~np.isfinite(slope))
        worst = undefined[0] if len(undefined) else int(np.argmax(np.abs(slope) / (self.size + 1e-300)))
        uses = ca.jacobian_sparsity(self.slope[int(worst)], self.symbols.z).get_col()
        values = ", ".join(f"{self.symbols.states[k]} = {state[k]:.6g}" for k in uses[:8])
        where = f"at t = {time:.6g}" + (f", where {values}" if values else "")
        if len(undefined):
            return f"The simulation stops: {self.names[worst]} gives {slope[worst]} {where}."
        return (
            f"The simulation stalls {where}: {self.names[worst]} blows up, switches without end, "
            f"or needs more than {self.most} steps."
        )
