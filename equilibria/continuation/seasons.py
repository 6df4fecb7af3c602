"""Cycles of a model that time drives, as fixed points of the map over one period of the forcing."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, compiled
from ...models.dynamics import Dynamics, dynamics
from ...models.errors import InputError
from ...models.expressions import Call, Expression, Name, Number
from ...models.integration.adaptive import integrate
from ...models.integration.checks import sanity
from ...models.integration.trajectory import Trajectory
from ...models.model import Model
from ...models.results import Check
from ...models.scales import gross, relative
from .field import ZERO, Field

_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}
_LARGEST_RATIO = 1000  # the denominator up to which two periods count as commensurate, as 365 and 7 are
_SUBHARMONICS = 8  # the most periods of the forcing that one cycle may take
_LAPS = 1024  # periods of the forcing, after which the search gives up
_NEAR = 0.02  # in the states' scales: a return this close is worth Newton's method, which may move twice as far
_NUDGE = 1e-5  # of a state: the difference for the map's slopes, about the cube root of the integrator's error
_SMALL = 1e-4  # of its size: the least scale of a state that may pass through zero


class Season(NamedTuple):
    """An attracting orbit, which repeats after `period`, and its Floquet `multipliers`, the largest first."""

    orbit: Trajectory
    period: float
    multipliers: Array


def is_forced(model: Model) -> bool:
    symbols = dynamics(model.structure)
    return bool(ca.depends_on(symbols.rhs, symbols.t))


def find_period(model: Model) -> float:
    """The least common period of the sines, cosines and remainders of time in the formulas."""
    symbols, periods = dynamics(model.structure), []
    structure = model.structure
    for formula in (*structure.equations.values(), *(f for each in structure.definitions.values() for f in each)):
        for node in formula.tree.walk():
            if isinstance(node, Call) and node.function in (*_TURNS, "mod"):
                phase = node.arguments[0] / (node.arguments[1] if node.function == "mod" else _TURNS[node.function])
                if kernel := _frequency(symbols, Expression.of(phase, formula.key)):
                    periods += [1 / abs(each) for each in kernel(symbols.values(model))[0].tolist() if each]
    if not periods:
        raise InputError("problem.period", "missing: the equations change with time, but show no period.")
    longest = max(periods)
    ratios = [Fraction(longest / period).limit_denominator(_LARGEST_RATIO) for period in periods]
    return longest * math.lcm(*(ratio.denominator for ratio in ratios))


class Seasons:
    """The map from the kept states to the same a `period` later."""

    def __init__(self, model: Model, period: float) -> None:
        self.model, self.period = model, period
        if model.schedules:
            raise InputError(
                f"parameters.{min(model.schedules)}", "a schedule does not repeat; write it with mod(t, period)."
            )
        # Totals and sizes are those of the model at one moment, which is no simple share of the period.
        moment = Number(period / math.e)
        self.field = field = Field(model.rewritten(lambda node: moment if node == Name("t") else node))
        self.vanishes = np.array([ZERO in options for options in field.options])
        self._require_period()

    def run(self, y: Array, laps: int, tolerance: float = 1e-12) -> Trajectory:
        state = self.field.values(y)[: len(self.model.states)]
        return integrate(self.model, laps * self.period, state=state, tolerance=tolerance)

    def after(self, y: Array, laps: int = 1, tolerance: float = 1e-12) -> Array:
        run = self.run(y, laps, tolerance)
        return run.symbols.decode(run.last[: len(self.model.states)])[self.field.kept]

    def settle(self) -> Season | None:
        """The orbit that the initial state approaches, if it does."""
        seen = [self.field.start]
        for lap in range(1, _LAPS + 1):
            seen.append(self.after(seen[-1], 1, 1e-9))
            if lap & (lap - 1):  # Look only after 1, 2, 4, ... periods.
                continue
            scale = np.maximum(np.abs(seen[-1]), _SMALL * self.field.scale)
            for laps in range(1, min(lap, _SUBHARMONICS) + 1):
                if np.abs((seen[-1] - seen[-1 - laps]) / scale).max() < _NEAR and (
                    found := self._orbit(seen[-1], laps)
                ):
                    y, multipliers = found
                    shorter = (k for k in range(1, laps) if self._gap(y, self.after(y, k)) < _NUDGE)
                    if np.abs((y - seen[-1]) / scale).max() < 2 * _NEAR and not any(shorter):
                        return Season(self.run(y, laps), laps * self.period, multipliers)
        return None

    def checks(self, season: Season, tolerance: float) -> list[Check]:
        """Whether a second integration comes back to the orbit's start, in each state's own size, within the ranges."""
        orbit, count = season.orbit, len(self.model.states)
        start = orbit.symbols.decode(orbit.first[:count])[self.field.kept]
        back = self.after(start, round(season.period / self.period), 1e-11)
        return [Check("orbit", self._gap(start, back), tolerance, "how far from its start it ends"), *sanity(orbit)]

    def _scale(self, y: Array) -> Array:
        """A state that is a factor of its own equation can be tiny and still matter, so it is its own scale."""
        own = np.where(y != 0, np.abs(y), _SMALL**2 * self.field.scale)
        return np.where(self.vanishes, own, np.maximum(own, _SMALL * self.field.scale))

    def _gap(self, y: Array, other: Array) -> float:
        return float(np.abs((other - y) / self._scale(y)).max())

    def _orbit(self, y: Array, laps: int) -> tuple[Array, Array] | None:
        """A stable fixed point by Newton's method, with its multipliers."""
        low, high = self.field.low[self.field.kept], self.field.high[self.field.kept]
        for _ in range(12):
            scale = self._scale(y)
            sides = [(np.maximum(y - nudge, low), np.minimum(y + nudge, high)) for nudge in np.diag(_NUDGE * scale)]
            slopes = [(self.after(b, laps) - self.after(a, laps)) / (b - a).sum() for a, b in sides]
            matrix = np.column_stack(slopes) * scale / scale[:, None]
            step = np.linalg.lstsq(np.eye(len(y)) - matrix, (self.after(y, laps) - y) / scale)[0]
            if np.abs(step).max() > 1 / _NEAR:
                return None
            # A state that dies away is put at zero.
            moved = np.clip(y + step * scale, low, high)
            y = np.where(self.vanishes & (np.abs(moved) < _NEAR * np.abs(y)), 0.0, moved)
            if np.abs(step).max() < _NUDGE:
                multipliers = np.linalg.eigvals(matrix).astype(complex)
                # A start without some state stays without it, whether or not it could invade.
                present = ~self.vanishes | (self.field.start != 0)
                stable = np.abs(np.linalg.eigvals(matrix[present][:, present])).max(initial=0) < 1 - _NUDGE
                return (y, multipliers[np.argsort(-np.abs(multipliers))]) if stable else None
        return None

    def _require_period(self) -> None:
        symbols, random = dynamics(self.model.structure), np.random.default_rng(0)
        states = self.field.values(self.field.start + self.field.scale * random.uniform(0, 0.01, (4096, self.field.n)))
        times, given = self.period * random.uniform(0, 3, (4096, 1)), (states[:, : len(self.model.states)], ())
        (now, terms), *later = (
            _slopes(symbols)(times + laps * self.period, *given, symbols.values(self.model)) for laps in (0, 1, _LAPS)
        )
        if any((relative(slopes - now, terms + others) > 1e-9).any() for slopes, others in later):
            raise InputError(
                "problem.period", f"the equations do not repeat after {self.period:.8g}; give their period."
            )


@compiled
def _frequency(symbols: Dynamics, phase: Expression) -> Kernel | None:
    """How fast a phase turns, as a function of the constants; None unless it turns evenly."""
    speed = ca.jacobian(symbols.each(phase), symbols.t)
    return None if ca.depends_on(speed, ca.vertcat(symbols.t, symbols.z)) else Kernel([symbols.p], [speed])


@compiled
def _slopes(symbols: Dynamics) -> Kernel:
    return Kernel(symbols.arguments, [symbols.rhs, gross(symbols.rhs)])
