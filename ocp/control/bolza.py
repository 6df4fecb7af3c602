"""Bolza's form of a problem: what the reductions leave, and what is searched, transcribed and refined."""

from __future__ import annotations

import dataclasses
import functools
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.bounds import Bounds
from ...models.compiled import Array
from ...models.dynamics import coordinates_of, dynamics
from ...models.expressions import ZERO, Expression, Name
from ...models.expressions.atoms import Surface
from ...models.integration.breakpoints import breakpoints, merge
from ...models.integration.surfaces import surfaces_in
from ...models.model import Model
from .problem import Controls
from .system import System, Terms, system_of


@dataclass(frozen=True, eq=False)
class Bolza:
    """Minimise an integral and a terminal cost over a fixed `horizon`, by the controls and the `design`.

    Each design is a state that holds still, and whose initial value is free within its bounds.
    """

    model: Model
    controls: Controls
    design: Mapping[str, Bounds]
    start: float
    horizon: float
    windows: int | None
    terms: Terms
    knots: tuple[float, ...] = ()  # the ends of its phases, once it has been cut into any
    boxes: Array | None = None  # (phases, 2, controls): the bounds that keep the controls on their sides there
    logarithms: tuple[str, ...] = ()  # states that a reduction has made the logarithm of an amount
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)  # what its near copies need not find again

    @property
    def system(self) -> System:
        local = self._local
        if not hasattr(local, "system"):
            symbols = dynamics(self.model.structure, tuple(self.controls), coordinates_of(self.model))
            local.system = system_of(symbols, self.terms, tuple(self.design))
        return local.system

    @functools.cached_property
    def p(self) -> Array:
        return self.system.symbols.values(self.model)

    @functools.cached_property
    def guess(self) -> Array:
        """The design to start from."""
        return np.array([bounds.start for bounds in self.design.values()])

    @functools.cached_property
    def breakpoints(self) -> Array:
        stop = self.start + self.horizon
        found = breakpoints(self.model, self.start, stop, tuple(self.controls), self.terms.formulas)
        return merge(self.start, stop, found, self.knots)

    @functools.cached_property
    def hybrid(self) -> bool:
        """Whether it switches at times that depend on what is chosen, so that it must be cut into phases."""
        structure = self.model.structure
        clocked = ["t", *self.model.schedules] if structure.clock else []
        moving = structure.depending_on([*structure.equations, *clocked], self.controls)
        steered = structure.depending_on(self.controls, self.controls)
        surfaces = surfaces_in(self.system.symbols, self.terms.formulas, moving | steered)
        held = any(steered.isdisjoint((*s[0].names, *s[1].names)) or self.fee(s) for s in surfaces)
        return not self.knots and (held or any(event.when for event in structure.events))

    @functools.cached_property
    def logarithmic(self) -> Array:
        """Which states a change of units shifts and does not scale. Their size is how far they move, at least 1."""
        symbols = self.system.symbols
        pairs = zip(symbols.states, symbols.coordinates, strict=True)
        return np.array([bool(kind) or name in self.logarithms for name, kind in pairs], bool)

    def sizes(self, states: Array) -> Array:
        """The size of each state over these points (points, states)."""
        values = np.ascontiguousarray(states.T)  # numpy is slow to reduce across a short last axis.
        values = np.where(np.isfinite(values), values, np.nan)
        low, high = np.nan_to_num([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
        return np.where(self.logarithmic, np.maximum(high - low, 1), np.maximum(high, -low))

    def box(self, mesh: Array) -> tuple[Array, Array]:
        """The controls' bounds on each interval of a mesh, to go with their coefficients."""
        if self.boxes is None:
            return self.controls.low, self.controls.high
        boxes = self.boxes[np.searchsorted(self.knots[1:-1], (mesh[1:] + mesh[:-1]) / 2)]
        return boxes[:, :1], boxes[:, 1:]

    def fee(self, surface: Surface) -> tuple[int, float, int] | None:
        """If a surface compares a control with a constant: its place, the constant, and 1 if it comes first."""
        constants = {name: value for name, value in self.model.constants.items() if name not in self.controls}
        for sign in (1, -1):
            one, other = surface[::sign]
            if isinstance(one, Name) and one.name in self.controls and constants.keys() >= set(other.names):
                return list(self.controls).index(one.name), Expression.of(other).value(constants), sign
        return None

    def with_design(self, design: Mapping[str, Bounds]) -> Bolza:
        """The same, with these designs as new states."""
        if not design:
            return self
        model = self.model.with_states(dict.fromkeys(design, ZERO), {name: b.start for name, b in design.items()})
        return dataclasses.replace(self, model=model, design={**self.design, **design})

    def first(self, design: Array | None = None) -> Array:
        """The initial state in the model's coordinates, by default under the guess of the design."""
        if not self.design:
            return self._first
        z = self._first.copy()
        z[self.system.designed] = self.guess if design is None else design
        return self.system.beginning(z, self.p)[0]

    def true_times(self, times: Array, design: Array) -> Array:
        """What the model's clock shows at these times."""
        if not self.model.structure.clock:
            return times
        return self.system.clock(times[:, None], self.first(design), self.p)[0][:, 0]

    @functools.cached_property
    def _first(self) -> Array:
        return self.system.symbols.encode(self.model.first_state())

    @functools.cached_property
    def _local(self) -> Any:
        """A system holds buffers, so each thread has its own."""
        return threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in dataclasses.fields(self))
