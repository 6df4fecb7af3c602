"""Switches and events become phases, in the order in which a simulated policy meets them.

Within a phase every side is held, so the equations are smooth. Each phase has a fixed length in the model's own time,
and a clock stretches it: its true end is a formula of the design, or a new design at which its surface is reached.
"""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from ....models.bounds import Bounds
from ....models.compiled import Array
from ....models.events import Event
from ....models.expressions import ONE, ZERO, Call, Constraint, Expression, Name, Node, Number
from ....models.expressions.atoms import surface_of
from ....models.expressions.nodes import total
from ....models.frozen import Frozen
from ....models.integration.breakpoints import merge
from ....models.integration.surfaces import Moment
from ....models.integration.trajectory import Trajectory
from ....models.structure import OWN_TIME, SPEED
from ..bolza import Bolza
from ..plan import Policy

OVERSHOOT = "(overshoot)"  # of the run: how far a phase's end may pass the next, to show that they should change places
_SPREAD = 0.01  # of the time between two fixed ends, shared equally among the phases there so that none is empty
_GROWTH, _GAIN = 3.0, 0.03  # a phase may grow by this factor and this share of the run, before its mesh is too coarse
_CLEARANCE = 3e-6  # by which a guarded path keeps off a surface: more than a constraint may be broken by
APART = 1e-8  # of its range: how far a control is kept from a constant that it must exceed
_OWN = Name(OWN_TIME)


class _End(NamedTuple):
    """The end of a phase: its time in the simulation, its place in the model's own time, and its true time."""

    time: float
    own: Node
    true: Node
    moment: Moment | None


class Phases:
    """`form` is the problem in phases, and `policy` the given one in that form. With `guarded`, constraints keep the
    path on the sides that it has; without, it may stray over a surface unnoticed.
    """

    def __init__(self, form: Bolza, policy: Policy, run: Trajectory, guarded: bool = False) -> None:
        self._form, self._run, self._structure = form, run, form.model.structure
        self._values: dict[str, Any] = {OVERSHOOT: 0.0, "(span)": form.horizon}
        self._design: dict[str, Bounds] = {}
        self._guards: list[str] = []
        self._events: list[Event] = []
        self._starts_on = np.zeros(len(run.log.surfaces), bool)
        self._sides: dict[tuple[Node, ...], Node] = {}
        ends, places = self._ends()
        for end in ends:
            self._add_events(end)
        self._hold_sides(ends)
        final = [
            rule for k, pair in enumerate(itertools.pairwise(ends)) for rule in self._order(*pair, places[k : k + 2])
        ]
        final += [Constraint(name, Expression.of(Name(name)), Expression.of(ONE), True) for name in self._guards]
        terms = form.terms.rewritten(self._held)
        terms = dataclasses.replace(
            terms, final=(*terms.final, *final), path=(*terms.path, *(self._fences(ends) if guarded else ()))
        )
        if not form.windows:
            terms = dataclasses.replace(terms, pace=Expression.of(Name(SPEED)))
        model = form.model.replaced(events=tuple(self._events)).rewritten(self._held).assigned(self._values)
        model = model.with_states(dict.fromkeys(self._guards, ZERO), dict.fromkeys(self._guards, 1.0))
        phased = dataclasses.replace(
            form,
            model=model.replaced(clock=self._clock(ends)),
            terms=terms,
            knots=tuple(places),
            boxes=self._boxes(ends),
        )
        self.form = phased.with_design(self._design)
        times = np.array([end.time for end in ends])
        policy = policy.on(merge(times[0], times[-1], policy.mesh, times), policy.degree)
        design = np.append(policy.design, [bounds.start for bounds in self._design.values()])
        self.policy = Policy(np.interp(policy.mesh, times, places), policy.coefficients, design)

    def _ends(self) -> tuple[list[_End], Array]:
        """Every end in order, and their places in the model's own time."""
        form, moments = self._form, self._run.log.moments
        start, stop = form.start, form.start + form.horizon
        roots = [
            m.root is not None and self._moves(m.root) and bool(m.firings or self._is_held(m.root)) for m in moments
        ]
        moves = [root or self._is_free(moment) for moment, root in zip(moments, roots, strict=True)]
        moving = list(itertools.compress(moments, moves))
        fixed = [moment for moment, moved in zip(moments, moves, strict=True) if not moved and self._matters(moment)]
        edges = np.linspace(start, stop, (form.windows or 1) + 1)
        pins = merge(start, stop, form.breakpoints, edges, [moment.time for moment in fixed])
        entries: list[tuple[float, float, Moment | None, bool]] = []
        for early, late in itertools.pairwise([*pins, np.inf]):
            here = [moment for moment in fixed if np.abs(pins - moment.time).argmin() == np.searchsorted(pins, early)]
            joined = here[-1]._replace(firings=sum((moment.firings for moment in here), ())) if here else None
            inside = [moment for moment in moving if early <= moment.time < late < np.inf]
            entries.append((early, early, joined, False))
            for k, moment in enumerate(inside, 1):
                even = early + (late - early) * k / (len(inside) + 1)
                entries.append((moment.time, moment.time + _SPREAD * (even - moment.time), moment, True))
        ends = []
        for k, (time, place, what, moved) in enumerate(entries):
            near = what or any(entry[3] for entry in entries[max(k - 1, 0) : k + 2])
            own = self._constant("place", place) if near else Number(place)
            ends.append(_End(time, own, self._true_time(what, own) if what and moved else own, what))
        return ends, np.array([entry[1] for entry in entries])

    def _constant(self, kind: str, value: Any) -> Name:
        name = f"({kind} {len(self._values)})"
        self._values[name] = value if isinstance(value, tuple | Expression) else float(value)
        return Name(name)

    def _names(self, k: int) -> set[str]:
        return {name for side in self._run.log.surfaces[k][0] for name in side.names}

    def _moves(self, k: int) -> bool:
        """Whether the time at which a surface is reached depends on what is chosen."""
        clocked = ["t", *self._form.model.schedules] if self._structure.clock else []
        return not self._structure.depending_on(
            [*self._structure.equations, *self._form.controls, *clocked]
        ).isdisjoint(self._names(k))

    def _is_held(self, k: int) -> bool:
        steered = self._structure.depending_on(self._form.controls, self._form.controls)
        return steered.isdisjoint(self._names(k)) or bool(self._form.fee(self._run.log.surfaces[k][0]))

    def _is_free(self, moment: Moment) -> bool:
        """Whether a control alone makes this switch, outside windows, so that it may come at any time."""
        if (
            self._form.windows
            or moment is self._run.log.moments[0]
            or np.isclose(moment.time, self._form.breakpoints).any()
        ):
            return False
        return any(self._form.fee(self._run.log.surfaces[k][0]) for k in self._changed(moment))

    def _changed(self, moment: Moment) -> list[int]:
        moments = self._run.log.moments
        return np.flatnonzero(
            moments[[other is moment for other in moments].index(True) - 1].sides != moment.sides
        ).tolist()

    def _boxes(self, ends: list[_End]) -> Array | None:
        """In each phase, the bounds that keep each control on its side of the constants that it is compared with."""
        form = self._form
        fees = {k: fee for k, (surface, _) in enumerate(self._run.log.surfaces) if (fee := form.fee(surface))}
        boxes, sides = np.tile([form.controls.low, form.controls.high], (len(ends) - 1, 1, 1)), np.zeros(0)
        for (low, high), end in zip(boxes, ends, strict=False):
            sides = end.moment.sides if end.moment else sides
            for k, (control, value, sign) in fees.items():
                side, gap = sign * sides[k], APART * np.ptp(form.controls.span, axis=0)[control]
                low[control] = max(low[control], value + gap * side) if side >= 0 else low[control]
                high[control] = min(high[control], value + gap * side) if side <= 0 else high[control]
        return boxes if fees else None

    def _matters(self, moment: Moment) -> bool:
        return (
            moment is self._run.log.moments[0] or bool(moment.firings) or any(map(self._is_held, self._changed(moment)))
        )

    def _gap(self, k: int) -> Node:
        """How far a surface's first quantity is above its second, relative to their size."""
        surface, group = self._run.log.surfaces[k]
        own = (
            {}
            if group is None
            else {n: Name(self._structure.axis.each(n)[group]) for n in self._names(k) & self._structure.varying}
        )
        one, other = (side.substitute(own) for side in surface)
        values = self._run.scan([Expression.of(one), Expression.of(other)], 3)[1]
        sizes, self._starts_on[k] = np.abs(values).max(axis=(0, 1)), values[0, 0, 0] == values[0, 0, 1]
        return (one - other) / self._constant("size", sizes.min() or sizes.max() or 1.0)

    def _true_time(self, moment: Moment, own: Node) -> Node:
        form, structure = self._form, self._structure
        name, guard = f"(time {len(self._design)})", f"(guard {len(self._design)})"
        bounds = Bounds(form.start - 0.1 * form.horizon, form.start + 1.1 * form.horizon, moment.time)
        if self._is_free(moment) or moment.root is None:
            self._design[name] = bounds
            return Name(name)
        surface, group = self._run.log.surfaces[moment.root]
        running = structure.depending_on(
            ["t", *form.model.schedules, *form.controls, *(structure.equations.keys() - form.design)]
        )
        for one, other in (surface, surface[::-1]):
            if one == Name("t") and running.isdisjoint(other.names) and group is None and not structure.clock:
                return other
        self._design[name] = bounds
        self._guards.append(guard)
        self._events.append(
            Event(set=Frozen({guard: Expression.of(ONE + self._gap(moment.root))}), at=(Expression.of(own),))
        )
        return Name(name)

    def _add_events(self, end: _End) -> None:
        for firing in end.moment.firings if end.moment else ():
            event = self._structure.events[firing.event]
            changes = event.set
            if len(firing.groups) > 1:
                fires = self._constant("fires", tuple(map(float, firing.groups)))
                changes = Frozen(
                    {s: Expression.of(Call("if_else", (fires, f.tree, Name(s)))) for s, f in changes.items()}
                )
            self._events.append(Event(set=changes, at=(Expression.of(end.own),), name=event.name))

    def _hold_sides(self, ends: list[_End]) -> None:
        """Give each surface its sides as a formula of the model's own time."""
        steps = [(end.own, end.moment.sides) for end in ends if end.moment]
        held: dict[Any, list[Expression]] = {}
        for k, (surface, _) in enumerate(self._run.log.surfaces):
            changes = [
                (own, float(now[k] - old[k])) for (_, old), (own, now) in itertools.pairwise(steps) if now[k] != old[k]
            ]
            side = total([Number(float(steps[0][1][k])), *(Call(">", (_OWN, own)) * step for own, step in changes)])
            if self._is_held(k):
                held.setdefault(surface, []).append(Expression.of(side))
        for surface, sides in held.items():
            one, other = (tree.rewrite(self._held) for tree in surface)
            side = self._constant("side", tuple(sides) if len(sides) > 1 else sides[0])
            self._sides |= {(one, other): side, (other, one): -side}

    def _held(self, node: Node) -> Node:
        if surface_of(node) and (side := self._sides.get((*node.children, ZERO)[:2])):
            return node.with_children((side, ZERO)[: len(node.children)])
        return node

    def _order(self, early: _End, late: _End, places: Array) -> list[Constraint]:
        if early.true is early.own and late.true is late.own:
            return []
        length, reach = (late.true - early.true) / Name("(span)"), _GROWTH * np.ptp(places) / self._form.horizon + _GAIN
        sides = [(ONE - length, ONE + Name(OVERSHOOT)), (ONE + length, ONE + self._constant("reach", reach))]
        return [Constraint("the order of the switches", Expression.of(a), Expression.of(b), False) for a, b in sides]

    def _fences(self, ends: list[_End]) -> list[Constraint]:
        """Keep the path clear of each surface, but for a little room beside the ends at which it is on it."""
        found, structure = [], self._structure
        flowing = structure.depending_on(name for name, slope in structure.equations.items() if slope.tree != ZERO)
        for k, (surface, group) in enumerate(self._run.log.surfaces):
            if not self._is_held(k) or flowing.isdisjoint(self._names(k)):
                continue
            side = self._sides[tuple(tree.rewrite(self._held) for tree in surface)]
            side = side if group is None else Name(structure.axis.each(str(side))[group])
            reached = [end.own for end in ends if end.moment and end.moment.root == k]
            gap = self._gap(k)
            if self._starts_on[k]:
                reached.append(ends[0].own)
            room = total([Call("exp", (-(((_OWN - own) / Name("(span)") * 50) ** 2),)) for own in reached]) * 1e-3
            left = ONE + _CLEARANCE - side * gap.rewrite(self._held)
            found.append(
                Constraint(
                    f"the side of {surface[0]} and {surface[1]}", Expression.of(left), Expression.of(ONE + room), False
                )
            )
        return found

    def _clock(self, ends: list[_End]) -> Expression:
        """The own time, shifted at each end that moves by a tent between its neighbours."""
        shifts = []
        for before, end, after in zip(ends, ends[1:], ends[2:], strict=False):
            if end.true is not end.own:
                rise, fall = ((_OWN - other.own) / (end.own - other.own) for other in (before, after))
                shifts.append(Call("max", (Call("min", (rise, fall)), ZERO)) * (end.true - end.own))
        clock, outer = total([_OWN, *shifts]), self._structure.clock
        return Expression.of(outer.tree.substitute({OWN_TIME: clock}) if outer else clock)
