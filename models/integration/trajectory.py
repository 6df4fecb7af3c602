"""A simulated path, from which any expression can be sampled at any time."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..compiled import Array, Kernel, column, compiled
from ..dynamics import Dynamics, dynamics
from ..errors import InputError
from ..expressions import Call, Expression, Name, Over
from ..model import Model
from ..results import Table
from .breakpoints import merge
from .columns import maxima
from .curves import Curve, spread
from .surfaces import Log

_DRAWN = 2000  # switches that a table shows exactly
_CELLS = 500_000  # in a table of many groups, which gets fewer times in place of more cells
_FEWEST_TIMES = 21


class Peak(NamedTuple):
    value: float
    time: float


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`path` holds the states in their `coordinates` and then the integrals; `first` and `last` are its exact ends."""

    model: Model
    coordinates: tuple[str, ...]
    path: Curve
    inputs: Mapping[tuple[str, ...], Curve]
    first: Array
    last: Array
    integrands: tuple[Expression, ...]
    log: Log

    @property
    def symbols(self) -> Dynamics:
        return dynamics(self.model.structure, [name for names in self.inputs for name in names], self.coordinates)

    @property
    def start(self) -> float:
        return float(self.path.breaks[0])

    @property
    def stop(self) -> float:
        return float(self.path.breaks[-1])

    @property
    def integrals(self) -> Array:
        return self.last[len(self.model.states) :]

    @property
    def states(self) -> Curve:
        return Curve(self.path.breaks, self.path.coefficients[..., : len(self.model.states)])

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.model.states, *self.model.output_names)

    def arguments(self, times: Any, near: Any = None, states: Any = None) -> list[Array]:
        """The numbers for the symbols (t, z, u, p) at these times, with all or some `states` in z.

        `near` names the side of a jump.
        """
        times, states = np.asarray(times, float), slice(len(self.model.states)) if states is None else states
        z = Curve(self.path.breaks, self.path.coefficients[..., states])(times, near)
        z[times == self.start], z[times == self.stop] = self.first[states], self.last[states]
        u = np.concatenate([np.zeros((*times.shape, 0)), *(curve(times, near) for curve in self.inputs.values())], -1)
        inside = times if near is None else times + (near - times) * 1e-10
        return [inside[..., None], z, u, self.constants]

    def evaluate(self, formulas: Sequence[Expression], times: Any, near: Any = None) -> Array:
        """The formulas at these times, along a new last axis. One that differs by group has an entry for each."""
        kernel, used = _sampler(self.symbols, tuple(formulas))
        return kernel(*self.arguments(times, near, used))[0]

    @functools.cached_property
    def constants(self) -> Array:
        return self.symbols.values(self.model)

    def after(self, formulas: Sequence[Expression], time: float) -> Array:
        """The formulas at a time, once whatever happens then has happened."""
        instant = 1e-10 * (self.stop - self.start)
        time = min(max(time, self.start + instant), self.stop)
        return self.evaluate(formulas, time, min(time + instant, self.stop - instant))

    def sample(self, expression: Any, times: Any) -> Array:
        """An expression, as text or a Python function, at one time or many."""
        times = np.asarray(times, float)
        slack = 1e-9 * (self.stop - self.start)
        if not np.all((times >= self.start - slack) & (times <= self.stop + slack)):
            raise InputError("times", f"the solution is known from {self.start:g} to {self.stop:g} only.")
        formula = Expression.read("expression", expression, (Over.GROUPS,))
        self.symbols.of(formula)
        return self.evaluate([formula], times)[..., 0]

    def scan(self, formulas: Sequence[Expression], points: int = 17) -> tuple[Array, Array]:
        """Times (pieces, points) that cover each piece from end to end, and the formulas there."""
        times = spread(self.path.breaks, np.linspace(0, 1, points))
        return times, self.evaluate(formulas, times, times[:, points // 2, None])

    def peaks(self, formulas: Sequence[Expression]) -> list[Peak]:
        """Each formula's maximum over continuous time. NaN, with the first such time, if it is ever undefined."""
        if len(formulas) > 16:
            return [peak for k in range(0, len(formulas), 16) for peak in self.peaks(formulas[k : k + 16])]
        if not formulas:
            return []
        times, values = self.scan(formulas)
        which = np.arange(len(formulas))
        # Close in on the pieces that could hold the maximum, judged by their height and their bend.
        with np.errstate(invalid="ignore"):
            promise = values.max(axis=1) + np.abs(np.diff(values, 2, axis=1)).max(axis=1) / 4
        pieces = np.argsort(-promise, axis=0, kind="stable")[:5]
        pieces = np.vstack([np.argmax(values.max(axis=1), axis=0), pieces]).T
        grid, heights, near = times[pieces], values[pieces, :, which[:, None]], times[pieces, 8][..., None]
        for _ in range(4):
            best = heights.argmax(axis=2)[..., None]
            low, high = (np.take_along_axis(grid, np.clip(best + side, 0, 16), 2) for side in (-1, 1))
            grid = low + (high - low) * np.linspace(0, 1, 17)
            heights = self.evaluate(formulas, grid, near)[which, :, :, which]
        top = heights.reshape(len(formulas), -1).argmax(axis=1)
        flat_times, flat_heights = grid.reshape(len(formulas), -1), heights.reshape(len(formulas), -1)
        return [Peak(float(flat_heights[k, top[k]]), float(flat_times[k, top[k]])) for k in which]

    def maxima(self, formulas: Sequence[Expression], cuts: Any = None) -> tuple[Array, Array]:
        """The maxima of formulas in every group, and their times, between each two `cuts`: (stretches, entries).

        By default the whole run is one stretch. A maximum is NaN if the formula is ever undefined.
        """
        cuts = self.path.breaks[[0, -1]] if cuts is None else cuts
        ends = merge(self.start, self.stop, self.path.breaks, cuts)
        width = sum(self.symbols.each(formula).numel() for formula in formulas)
        tops, times = np.full((len(cuts) - 1, width), -np.inf), np.zeros((len(cuts) - 1, width))
        for left, right in itertools.pairwise(ends):
            top, when = maxima(functools.partial(self.evaluate, formulas), left, right)
            k = np.searchsorted(cuts, (left + right) / 2) - 1
            times[k] = np.where((top <= tops[k]) | np.isnan(tops[k]), times[k], when)
            tops[k] = np.maximum(tops[k], top)
        return tops, times

    def population(self) -> dict[str, Any]:
        """For results: the `groups`, and as `totals` the `final` value and the `peak` of each mean over them."""
        if not (groups := self.model.structure.axis.groups):
            return {}
        means = [Expression.of(Call("mean", (Name(stem),))) for stem in self._stems]
        last = self.evaluate(means, self.stop, self.path.breaks[-2:].mean()).tolist()
        tops, times = (part[0].tolist() for part in self.maxima(means))
        return {
            "groups": groups,
            "totals": {
                "final": dict(zip(self._stems, last, strict=True)),
                "peak": {s: Peak(*peak)._asdict() for s, *peak in zip(self._stems, tops, times, strict=True)},
            },
        }

    def tables(self) -> dict[str, Table]:
        """The `trajectory` and, with groups, their `totals`."""
        return {"trajectory": self.table()} | ({"totals": self.totals()} if self.model.structure.axis.groups else {})

    def totals(self) -> Table:
        """Over time, the population's mean of each state, output and input."""
        structure, times = self.model.structure, self.times()
        inputs = (structure.axis.split(name)[0] for names in self.inputs for name in names)
        stems = list(dict.fromkeys([*self._stems, *inputs]))
        means = [Expression.of(Call("mean", (Name(stem),))) for stem in stems]
        values = np.concatenate(
            [self.evaluate(means, part, self._just_after(part)) for part in np.array_split(times, 8)]
        )
        return {"t": times} | dict(zip(stems, values.T, strict=True))

    @property
    def _stems(self) -> list[str]:
        structure = self.model.structure
        return [*structure.equations, *structure.outputs, *structure.axis.mixing, *structure.axis.totals]

    def _just_after(self, times: Array) -> Array:
        """A time that is a break but for rounding belongs to the piece that starts there."""
        return np.minimum(times + 2e-9 * (self.stop - self.start), self.stop - 1e-12 * (self.stop - self.start))

    def final(self) -> dict[str, float]:
        values = self.evaluate(self._formulas(self.names), self.stop, self.path.breaks[-2:].mean())
        values[: len(self.model.states)] = self.symbols.decode(self.last[: len(self.model.states)])
        return dict(zip(self.names, values.tolist(), strict=True))

    def peak(self) -> dict[str, Peak]:
        if not self.model.structure.axis.many:
            return dict(zip(self.names, self.peaks(self._formulas(self.names)), strict=True))
        tops, times = self.maxima(self._formulas(self._stems))
        peaks = map(Peak, tops[0].tolist(), times[0].tolist())
        found = dict(zip(self.model.structure.flat(self._stems), peaks, strict=True))
        return {name: found[name] for name in self.names}

    def events(self) -> list[dict[str, Any]]:
        """The `name` and `time` of each firing, and the `groups` in which it fired if its condition is theirs."""
        groups = np.array(self.model.structure.axis.groups)
        return [
            {"name": self.model.events[event].name, "time": moment.time}
            | ({"groups": groups[mask].tolist()} if len(mask) > 1 else {})
            for moment in self.log.moments
            for event, mask in moment.firings
        ]

    def times(self, points: int = 401) -> Array:
        """Times at which to tabulate: even ones, every break of an input, and more where the path is busy."""
        even = np.linspace(self.start, self.stop, points)
        busy = np.diff(self.path.breaks) < 2 * (even[1] - even[0])
        extra = [curve.breaks for curve in self.inputs.values()] + [spread(self.path.breaks, [0, 0.5])[busy].ravel()]
        # A jump is drawn upright if the instant before it is there too.
        switches = np.array([moment.time for moment in self.log.moments[:_DRAWN]])
        times = np.concatenate([even, *extra, switches, switches - 1e-7 * (self.stop - self.start)])
        times = np.sort(times[(times >= self.start) & (times <= self.stop)])
        return times[np.diff(times, prepend=-np.inf) > 1e-9 * (self.stop - self.start)]

    def table(self, times: Array | None = None) -> Table:
        """Time, states, outputs and inputs."""
        names = [*self.names, *(name for names in self.inputs for name in names)]
        if times is None:
            times = self.times()
            if len(times) * len(names) > _CELLS and self.model.structure.axis.many:
                times = np.linspace(self.start, self.stop, max(_FEWEST_TIMES, _CELLS // len(names)))
        values = self.evaluate(self._formulas(names), times, self._just_after(times))
        return {"t": times} | dict(zip(names, values.T, strict=True))

    @staticmethod
    def _formulas(names: Sequence[str]) -> list[Expression]:
        return [Expression(name, Name(name)) for name in names]


@compiled
def _sampler(symbols: Dynamics, formulas: tuple[Expression, ...]) -> tuple[Kernel, list[int]]:
    """The formulas as a function of only the states that they use, and which those are."""
    values = column(map(symbols.each, formulas))
    free = {symbol.element_hash() for symbol in ca.symvar(values)}
    used = [k for k, mark in enumerate(symbols.marks) if mark in free]
    return Kernel([symbols.t, ca.vec(symbols.z[used]), symbols.u, symbols.p], [values]), used
