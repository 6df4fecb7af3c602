"""The forward-backward equations of a game, derived once for one group and evaluated for all.

A group's unknowns are y = (x, u): its shares, and a person's cost-to-go in each state. Groups meet only through the
mixing terms z. Arrays end in (groups, entries), and p holds the time, three knobs and the parameters at that time.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, column, compiled
from ...models.dynamics import Dynamics
from ...models.errors import InputError
from ...models.expressions import Call, Expression, Name, Node, Number
from ...models.frozen import Frozen
from ...models.integration.breakpoints import breakpoints, merge
from ...models.integration.curves import Schedule, spread
from ...models.parameters import UNBOUNDED
from ...models.structure import Structure
from .game import Game
from .response import best_response

# The first entries of p. Foresight 0 makes people ignore the future, smoothing turns an all-or-nothing choice into a
# ramp, and rounding takes the corners off a choice that meets its bounds.
KNOBS = ("t", "(foresight)", "(smoothing)", "(rounding)")
RESPONSE = ("flat", "low", "high", "choice", "hamiltonian")  # asked for together, so that one function serves
SHARP = 1e-30
NOBODY = 1e-10  # a share of less than one person of any population, and so the least scale of a share


class Roles(NamedTuple):
    """A game without its numbers. The rates of its `structure`, and its costs, name each state's own controls."""

    structure: Structure
    places: tuple[str, ...]
    mixing: Frozen[str, Expression]
    choices: Frozen[str, tuple[str, tuple[Expression, Expression]]]  # where each is chosen, and its bounds
    running_cost: Frozen[str, Expression]
    terminal_cost: Frozen[str, Expression]


class Equations:
    """One group's equations as symbols, for any controls `a`; `respond` puts the best response in their place."""

    def __init__(self, roles: Roles, rounded: bool) -> None:
        structure, places, mixing, choices, running_cost, terminal_cost = self.roles = roles
        self.symbols = member = Dynamics(structure, (*mixing, *choices))
        self.x, self.u, self.p = member.z, ca.SX.sym("u", len(places)), ca.vertcat(member.t, member.p)
        self.z, self.a = ca.vertsplit(member.u, [0, len(mixing), member.u.numel()])
        self.y, self.numbers, self.drift = ca.vertcat(self.x, self.u), ("t", *member.constants), member.rhs
        self.low, self.high = (column(member.of(ends[side]) for _, ends in choices.values()) for side in (0, 1))
        self._refuse(ca.vertcat(self.low, self.high), [self.x, self.z, self.a], "controls", "a bound", "parameters")

        foresight, smoothing, rounding = (member.look_up(knob, "") for knob in KNOBS[1:])
        value = {state: self.u[k] for k, state in enumerate(places)} | {"": 0}
        hamiltonians, exits, responses = [], [], []
        self.choice, self.flat = ca.SX.zeros(self.a.shape), ca.SX.zeros(self.a.shape)
        for state in places:
            rates = {target: member.of(rate) for (source, target), rate in structure.rates.items() if source == state}
            cost = member.of(running_cost[state]) if state in running_cost else ca.SX(0)
            outlook = sum((rate * (value[target] - value[state]) for target, rate in rates.items()), ca.SX(0))
            hamiltonians.append(cost + outlook)
            exits.append(sum(rates.values(), ca.SX(0)))
            mine = [k for k, (where, _) in enumerate(choices.values()) if where == state]
            others = column(self.a[k] for k in range(self.a.numel()) if k not in mine)
            self._refuse(cost + outlook, [others], f"running_cost.{state}", "a person", "their own state's controls")
            if mine:
                box = self.a[mine], self.low[mine], self.high[mine]
                responses.append(
                    best_response(cost + foresight * outlook, *box, smoothing, rounding if rounded else None)
                )
                self.choice[mine], self.flat[mine] = responses[-1].choice, responses[-1].flat
        self.exits, self.hamiltonian = column(exits), column(hamiltonians)
        self.switches = column(response.switches for response in responses)
        self.passed = column(map(member.of, mixing.values()))
        self.terminal = column(member.of(terminal_cost[s]) if s in terminal_cost else 0 for s in places)
        self._refuse(self.terminal, [self.z, self.a], "terminal_cost", "a terminal cost", "parameters and shares")
        if self.z.numel() and ca.depends_on(self.respond(self.passed), self.z):
            raise InputError(
                "model.mixing", "what people pass on may not depend on what they meet, even through a best response."
            )
        self.slope = ca.cse(self.respond(ca.vertcat(self.drift, -self.hamiltonian)))

    @property
    def rule(self) -> Any:
        """The policy that a `System` was given as the extra parameters "(policy 0)", "(policy 1)", ..."""
        return column(self.symbols.look_up(f"(policy {k})", "problem.policy") for k in range(self.a.numel()))

    def respond(self, expression: Any) -> Any:
        return ca.substitute(expression, self.a, self.choice)

    @staticmethod
    def _refuse(expression: Any, symbols: list[Any], key: str, what: str, allowed: str) -> None:
        if any(symbol.numel() and ca.depends_on(expression, symbol) for symbol in symbols):
            raise InputError(f"problem.{key}", f"{what} may use only {allowed}.")


_equations = compiled(Equations)


@compiled
def _outputs(e: Equations, wanted: tuple[Any, ...]) -> tuple[Kernel, Any]:
    """Copying p can cost more than a small function does, so such a one gets only the entries that it reads."""
    outputs = [getattr(e, one) if isinstance(one, str) else column(map(e.symbols.of, one)) for one in wanted]
    found = ca.substitute([ca.SX(output) for output in outputs], [e.a], [e.choice])
    used = np.flatnonzero(ca.which_depends(column(found), e.p, 1, False)).tolist()
    if 3 * len(used) > e.p.numel():
        return Kernel([e.y, e.z, e.p], found), slice(None)
    return Kernel([e.y, e.z, e.p[used, 0]], found), used


@compiled
def _terminal(e: Equations) -> Kernel:
    return Kernel([e.x, e.p], [e.terminal, ca.jacobian(e.terminal, e.x)], [1])


class System:
    """A game's equations with its numbers. `extra` adds or replaces parameters, each one value or a tuple by group."""

    def __init__(
        self, game: Game, extra: Mapping[str, Any] | None = None, smoothing: float = SHARP, rounding: float = 0.0
    ) -> None:
        model = game.model
        self.game, self.groups, self.weights = game, model.size, model.w * model.m
        self.foresight, self.smoothing, self.rounding = 1.0, smoothing, rounding
        self.nx, self.nu, self.nz = len(model.member.states), len(game.places), len(model.mixing)
        self.names = [*model.member.states, *(f"the value of {state}" for state in game.places)]
        self.values = {n: v for n, v in model.parameters.items() if n not in game.controls} | dict(extra or {})
        self._schedules: list[tuple[int, Any, Any]] = []
        self._numbers: dict[str, Any] = dict.fromkeys(KNOBS, 0.0)
        definitions = {name: formula for name, value in self.values.items() if (formula := self._enter(name, value))}
        self._constants = np.empty((self.groups, len(self._numbers)))
        for k, entries in enumerate(self._numbers.values()):
            self._constants[:, k] = entries
        self.equations = _equations(self._roles(definitions), rounding > 0)

    def _enter(self, name: str, value: Any) -> Expression | None:
        """Give a parameter its places in p. If groups have formulas for it, this returns one that picks the group's."""
        if isinstance(value, Expression):
            return value
        entries = value if isinstance(value, tuple) else (value,)
        formulas = tuple(dict.fromkeys(entry for entry in entries if isinstance(entry, Expression)))
        for schedule in dict.fromkeys(entry for entry in entries if isinstance(entry, Schedule)):
            who = [k for k, entry in enumerate(entries) if entry == schedule] if len(entries) > 1 else slice(None)
            self._schedules.append((len(self._numbers), who, schedule.curve()))
        number, picks = f"({name})" if formulas else name, f"({name} picks)"
        self._numbers[number] = [entry if isinstance(entry, float) else 0.0 for entry in entries]
        if not formulas:
            return None
        self._numbers[picks] = [formulas.index(entry) if entry in formulas else -1 for entry in entries]
        tree: Node = Name(number)
        for k, formula in enumerate(formulas):
            tree = Call("if_else", (Call("==", (Name(picks), Number(k))), formula.tree, tree))
        return Expression.of(tree, formulas[0].key)

    def _roles(self, definitions: Mapping[str, Expression]) -> Roles:
        game, member = self.game, self.game.model.member
        aliases = {
            f"{control}[{state}]": Expression(name, Name(name))
            for name, (control, state) in game.choices.items()
            if name == control
        }
        if len(aliases) < len(game.choices):
            member = member.replaced(rates={move: game.within(rate, move[0]) for move, rate in member.rates.items()})
        parameters = Frozen({**dict.fromkeys(list(self._numbers)[1:]), **definitions, **aliases})
        return Roles(
            dataclasses.replace(member.structure, parameters=parameters),
            game.places,
            Frozen(game.model.mixing),
            Frozen({name: (state, game.controls[control]) for name, (control, state) in game.choices.items()}),
            Frozen({state: game.within(cost, state) for state, cost in game.running_cost.items()}),
            Frozen(game.terminal_cost),
        )

    @functools.cached_property
    def breaks(self) -> Array:
        """From 0 to the horizon, the times at which a parameter jumps or bends."""
        game, model = self.game, self.game.model
        times = [curve.breaks[1:-1] for *_, curve in self._schedules]
        entries = [e for value in self.values.values() for e in (value if isinstance(value, tuple) else [value])]
        timed = [entry for entry in entries if isinstance(entry, Expression)]
        formulas = (*game.formulas, *model.mixing.values(), *dict.fromkeys(timed))
        if self._schedules or "t" in game.uses([*formulas, *model.member.equations.values()]):
            inputs = [*game.controls, *model.mixing, *(f"{name}[{state}]" for name, state in game.choices.values())]
            for k in range(self.groups):
                times.append(breakpoints(model.member_of(k), 0.0, game.horizon, inputs, formulas))
        return merge(0.0, game.horizon, *times)

    def data(self, times: Any) -> Array:
        """p at these times: (..., groups, entries)."""
        times = np.asarray(times, float)
        p = np.empty((*times.shape, *self._constants.shape))
        self._constants[:, 1:4] = self.foresight, self.smoothing, self.rounding
        p[:] = self._constants
        p[..., 0] = times[..., None]
        for place, who, curve in self._schedules:
            p[..., place][..., who] = curve(times)
        return p

    def data_on(self, mesh: Array, places: Any) -> Array:
        """p at these places of [0, 1] on every interval, each seen from its inside."""
        return self.data(spread(mesh, np.clip(places, 1e-9, 1 - 1e-9)))

    def call(self, wanted: tuple[Any, ...], y: Array, z: Array, p: Array) -> list[Array]:
        """At the best response: columns of `Equations` by their names, or tuples of formulas."""
        kernel, used = _outputs(self.equations, wanted)
        return kernel(y, z, p[..., used])

    def met(self, y: Array, p: Array) -> Array:
        """The mixing terms z."""
        none = np.zeros((*y.shape[:-1], self.nz))
        return self.mix(self.call(("passed",), y, none, p)[0]) if self.nz else none

    def mix(self, passed: Array) -> Array:
        """What each group meets of what all pass on, in one matrix product."""
        by_term = passed.swapaxes(-1, -2)
        return (by_term.reshape(-1, self.groups) @ self.weights.T).reshape(by_term.shape).swapaxes(-1, -2)

    def slope(self, y: Array, p: Array) -> Array:
        return self.call(("slope",), y, self.met(y, p), p)[0]

    def at(self, name: str, y: Array, p: Array) -> Array:
        """One of the columns of `Equations`, by its name."""
        return self.call((name,), y, self.met(y, p), p)[0]

    def terminal(self, x: Array) -> tuple[Array, Array]:
        """The terminal costs at these final shares, and their derivatives."""
        cost, slope = _terminal(self.equations)(x, self.data(self.game.horizon))
        return cost, slope

    def scale(self, y: Array) -> Array:
        """The size against which an error in each entry of y is measured: the largest that it takes.

        Choices turn on differences of values, so no value counts for more than the most that any of them moves.
        """
        flat, nx = y.reshape(-1, *y.shape[-2:]), self.nx
        low, high = flat.min(axis=0), flat.max(axis=0)
        size = np.maximum(-low, high).max(axis=0)
        span = max((high - low)[:, nx:].max(), 1e-3 * size[nx:].max())
        span = 1.0 if span < 1e-30 else span  # values that are zero but for rounding give no unit
        values = np.clip(size[nx:], NOBODY * span, span)
        return np.concatenate([self.sizes(size[:nx]), np.where(size[nx:] > 0, values, span)])

    def sizes(self, peaks: Array) -> Array:
        """The scales of the shares, and then of other quantities, that have these peaks."""
        least = np.where(np.arange(len(peaks)) < self.nu, NOBODY, 0)
        return np.where(peaks > 0, np.maximum(peaks, least), 1.0)

    def stake(self, y: Array) -> float:
        """The size of a typical person's cost: the values' scales, weighted by the shares where that gives most."""
        values = self.scale(y)[self.nx :]
        moving = np.abs(y[..., self.nx :]).reshape(-1, self.nu).max(axis=0) > 0
        return float(np.minimum((np.abs(y[..., : self.nu]) @ (values * moving)).max(), values.max())) or 1.0

    def is_flat(self, y: Array, p: Array) -> bool:
        """Whether some choice is all or nothing at these points. Bounds that allow no best response are refused."""
        flat, low, high = self.call(RESPONSE, y, self.met(y, p), p)[:3]
        for k, (control, _) in enumerate(self.game.choices.values()):
            key = f"problem.controls.{control}"
            if (low[..., k] > high[..., k]).any():
                raise InputError(key, "the lower bound is above the upper one.")
            if (flat[..., k] * (high - low)[..., k] >= UNBOUNDED / 2).any():
                raise InputError(key, f"the cost is not strictly convex in {control}, so it needs finite bounds.")
        return bool(flat.any())
