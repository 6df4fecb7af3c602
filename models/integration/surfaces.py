"""A model that switches, compiled so that each comparison reads its side of a surface from an input.

The equations are then smooth for as long as the sides are held, and a switch is a root that can be located.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca

from ..compiled import Array, Kernel, column
from ..dynamics import Dynamics
from ..expressions import Expression, Node, reach
from ..expressions.atoms import Surface, surface_of
from .stepper import Stepper


class Firing(NamedTuple):
    event: int
    groups: Array  # whether it fires in each group; one entry if it fires in all


class Moment(NamedTuple):
    """A time at which something switched. `root` is the surface that was reached, if the time is not a given one."""

    time: float
    root: int | None
    sides: Array
    sliding: Array
    firings: tuple[Firing, ...]


@dataclass
class Log:
    """The `moments` of a run, from its start. A surface that differs by group stands once for each, with its group."""

    surfaces: list[tuple[Surface, int | None]] = field(default_factory=list)
    moments: list[Moment] = field(default_factory=list)


def surfaces_in(symbols: Dynamics, more: Sequence[Expression], moving: set[str]) -> list[Surface]:
    """The surfaces that depend on the `moving` names, in the equations, the events and some `more` formulas."""
    structure = symbols.structure
    formulas = [*structure.equations.values(), *(f for event in structure.events for f in event.formulas), *more]
    definitions = {name: each for name, each in structure.definitions.items() if name not in symbols.inputs}
    formulas += [formula for name in sorted(reach(formulas, definitions)) for formula in definitions.get(name, ())]
    calls = (node for formula in formulas for node in formula.tree.walk())
    return list({found[0]: None for node in calls if (found := surface_of(node)) and not moving.isdisjoint(node.names)})


def moving_names(symbols: Dynamics) -> set[str]:
    """The names whose switches must be located. Those of time alone are breakpoints, unless an event waits for them."""
    structure = symbols.structure
    timed = structure.clock or any(event.when for event in structure.events)
    scheduled = [name for name, form in structure.forms.items() if not (form is None or isinstance(form, Expression))]
    return structure.depending_on(
        [*structure.equations, *symbols.inputs, *(["t", *scheduled] if timed else [])], symbols.inputs
    )


def is_hybrid(symbols: Dynamics, more: Sequence[Expression]) -> bool:
    return bool(symbols.structure.events or surfaces_in(symbols, more, moving_names(symbols)))


class Switched(Dynamics):
    """`sides` gains a symbol for each surface as formulas are compiled. Where that is NaN, the true side is used."""

    def __init__(self, plain: Dynamics) -> None:
        self._moving = moving_names(plain)
        self.sides: dict[Surface, Any] = {}
        self.pairs: dict[Surface, list[Any]] = {}
        super().__init__(plain.structure, plain.inputs, plain.coordinates)

    def _prepare(self) -> None:
        self.scope["side()"] = self._side

    def _side(self, node: Node, values: list[Any]) -> list[Any]:
        if not (found := surface_of(node)) or self._moving.isdisjoint(node.names):
            return values
        (surface, sign), (one, other) = found, [*values, ca.SX(0)][:2]
        if surface not in self.sides:
            zeros = ca.SX.zeros(max(one.numel(), other.numel()))
            self.sides[surface], self.pairs[surface] = (
                ca.SX.sym("side", zeros.numel()),
                [one + zeros, other + zeros][::sign],
            )
        side = self.sides[surface]
        return [ca.if_else(ca.fabs(side) <= 1, sign * side, one - other), ca.SX(0)][: len(values)]


class Hybrid:
    """A stepper, and functions of its arguments: the two `quantities` of each surface, how fast they part, the events'
    `conditions` and their `resets`.
    """

    def __init__(
        self, plain: Dynamics, integrands: Sequence[Expression], watched: Sequence[Expression], degree: int
    ) -> None:
        symbols, self.events = Switched(plain), plain.structure.events
        for formula in (*integrands, *watched):
            symbols.each(formula)
        conditions = [symbols.each(event.when) if event.when else ca.SX(0) for event in self.events]
        masks = [ca.SX.sym("fires", condition.numel()) for condition in conditions]
        resets = [symbols.reset(event, mask) for event, mask in zip(self.events, masks, strict=True)]
        self.surfaces = [
            (surface, k if side.numel() > 1 else None)
            for surface, side in symbols.sides.items()
            for k in range(side.numel())
        ]
        self.stepper = stepper = Stepper(symbols, integrands, degree, column(symbols.sides.values()))
        one, other = (stepper.within(column(pair[k] for pair in symbols.pairs.values())) for k in (0, 1))
        # The stepper holds time off a segment's ends, which must not hide how fast a surface moves there.
        gap = column(pair[0] - pair[1] for pair in symbols.pairs.values())
        parting = (
            stepper.within(ca.jacobian(gap, symbols.t) + ca.jtimes(gap, symbols.z, symbols.rhs))
            if self.surfaces
            else gap
        )
        self.quantities = Kernel(stepper.arguments, [one, other])
        self.motion = Kernel(stepper.arguments, [stepper.slope, parting])
        self.conditions = Kernel(stepper.arguments, list(map(stepper.within, conditions)))
        self.resets = [
            Kernel([*stepper.arguments, mask], [stepper.within(z)]) for mask, z in zip(masks, resets, strict=True)
        ]
