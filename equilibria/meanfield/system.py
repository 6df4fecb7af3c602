"""The forward-backward equations of a game, derived once for one group and evaluated for all.

A group's unknowns are y = (x, u): its shares, and a person's cost-to-go in each state. Groups meet only through the
mixing terms z. Arrays end in (groups, entries), and p holds the time, three knobs and the parameters at that time.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, built_once, column
from ...models.errors import InputError, unknown
from ...models.expressions import Expression, evaluate
from ...models.groups import UNBOUNDED
from ...models.integration.breakpoints import breakpoints, merge
from ...models.integration.curves import Schedule, spread
from .game import Game
from .response import best_response

# The first entries of p. Foresight 0 makes people ignore the future, smoothing turns an all-or-nothing choice into a
# ramp, and rounding takes the corners off a choice that meets its bounds.
KNOBS = ("t", "(foresight)", "(smoothing)", "(rounding)")
SHARP = 1e-30

# A definition is an expression, None for a number in p, or a tuple of these from which each group picks one.
Definitions = dict[str, Any]


class Scope:
    """Names as symbols, with definitions evaluated when they are first needed."""

    def __init__(self, known: Mapping[str, Any], definitions: Definitions, numbers: Mapping[str, Any]) -> None:
        self.known, self.definitions, self.numbers = dict(known), definitions, numbers
        self.open: list[str] = []

    def __call__(self, formula: Expression) -> Any:
        return evaluate(formula.tree, {name: self.name(name, formula.key) for name in formula.names})

    def name(self, name: str, key: str) -> Any:
        if name in self.known:
            return self.known[name]
        if choices := [other for other in self.known if other.startswith(f"{name}[")]:
            raise InputError(key, f"{name} is chosen in several states; say which: {', '.join(choices)}.")
        if name not in self.definitions:
            error = unknown(key, "name", name, [other for other in (*self.known, *self.definitions) if other[0] != "("])
            raise InputError(key, f"{error.reason} If it is a parameter, give it a value.")
        if name in self.open:
            raise InputError(key, f"defined in a circle: {' -> '.join([*self.open, name])}.")
        self.open.append(name)
        definition = self.definitions[name]
        value = self(definition) if isinstance(definition, Expression) else self.numbers[name]
        for k, formula in enumerate(definition if isinstance(definition, tuple) else ()):
            value = ca.if_else(self.numbers[f"({name} picks)"] == k, self(formula), value)
        self.known[self.open.pop()] = value
        return value


class Equations:
    """One group's equations as symbols, for any controls `a`; `respond` puts the best response in their place."""

    def __init__(self, game: Game, definitions: Definitions, numbers: Sequence[str], rounded: bool) -> None:
        member, places = game.model.member, game.places
        sizes = len(member.states), len(places), len(game.model.mixing), len(game.choices), len(numbers)
        self.x, self.u, self.z, self.a, self.p = (ca.SX.sym(n, size) for n, size in zip("xuzap", sizes, strict=True))
        self.y = ca.vertcat(self.x, self.u)
        inputs = {name: self.p[k] for k, name in enumerate(numbers)}
        known = {"t": inputs["t"]}
        for names, symbols in ((member.states, self.x), (game.model.mixing, self.z), (game.choices, self.a)):
            known |= {name: symbols[k] for k, name in enumerate(names)}
        known |= {f"{control}[{state}]": known[name] for name, (control, state) in game.choices.items()}
        self.scope = Scope(known, definitions, inputs)
        self.low, self.high = (
            column(self.scope(game.controls[control][side]) for control, _ in game.choices.values()) for side in (0, 1)
        )
        self._refuse(ca.vertcat(self.low, self.high), [self.x, self.z, self.a], "controls", "a bound", "parameters")

        value = {state: self.u[k] for k, state in enumerate(places)} | {"": 0}
        flow = dict.fromkeys(value, ca.SX(0))
        hamiltonians, exits, responses = [], [], []
        self.choice, self.flat = ca.SX.zeros(self.a.shape), ca.SX.zeros(self.a.shape)
        for state in (*places, ""):
            own = {control: k for k, (control, where) in enumerate(game.choices.values()) if where == state}
            scope = Scope(known | {control: self.a[k] for control, k in own.items()}, definitions, inputs)
            rates = {target: scope(rate) for (source, target), rate in member.rates.items() if source == state}
            for target, rate in rates.items():
                moving = rate * known[state] if state else rate
                flow[state], flow[target] = flow[state] - moving, flow[target] + moving
            if not state:
                break
            cost = scope(game.running_cost[state]) if state in game.running_cost else ca.SX(0)
            outlook = sum((rate * (value[target] - value[state]) for target, rate in rates.items()), ca.SX(0))
            hamiltonians.append(cost + outlook)
            exits.append(sum(rates.values(), ca.SX(0)))
            mine = list(own.values())
            others = column(self.a[k] for k in range(self.a.numel()) if k not in mine)
            self._refuse(cost + outlook, [others], f"running_cost.{state}", "a person", "their own state's controls")
            if mine:
                aim = cost + inputs["(foresight)"] * outlook
                knobs = inputs["(smoothing)"], inputs["(rounding)"] if rounded else None
                responses.append(best_response(aim, self.a[mine], self.low[mine], self.high[mine], *knobs))
                self.choice[mine], self.flat[mine] = responses[-1].choice, responses[-1].flat
        self.exits, self.hamiltonian = column(exits), column(hamiltonians)
        self.switches = column(response.switches for response in responses)
        self.drift = column(flow[s] if s in places else self.scope(member.equations[s]) for s in member.states)
        self.passed = column(map(self.scope, game.model.mixing.values()))
        self.terminal = column(self.scope(game.terminal_cost[s]) if s in game.terminal_cost else 0 for s in places)
        self._refuse(self.terminal, [self.z, self.a], "terminal_cost", "a terminal cost", "parameters and shares")
        if self.z.numel() and ca.depends_on(self.respond(self.passed), self.z):
            raise InputError(
                "model.mixing", "what people pass on may not depend on what they meet, even through a best response."
            )
        self.slope = ca.cse(self.respond(ca.vertcat(self.drift, -self.hamiltonian)))
        self._made: dict[Any, Any] = {}

    def respond(self, expression: Any) -> Any:
        return ca.substitute(expression, self.a, self.choice)

    def once(self, key: Any, build: Callable[[], Any]) -> Any:
        """Something that is built from these symbols only once."""
        if key not in self._made:
            self._made[key] = built_once((self, key), build)
        return self._made[key]

    @staticmethod
    def _refuse(expression: Any, symbols: list[Any], key: str, what: str, allowed: str) -> None:
        if any(symbol.numel() and ca.depends_on(expression, symbol) for symbol in symbols):
            raise InputError(f"problem.{key}", f"{what} may use only {allowed}.")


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
        definitions: Definitions = dict(model.member.outputs)
        numbers: dict[str, Any] = dict.fromkeys(KNOBS, 0.0)
        self._schedules: list[tuple[int, Any, Any]] = []
        for name, value in self.values.items():
            entries = value if isinstance(value, tuple) else (value,)
            formulas = tuple(dict.fromkeys(entry for entry in entries if isinstance(entry, Expression)))
            definitions[name] = value if isinstance(value, Expression) else formulas or None
            if isinstance(value, Expression):
                continue
            for schedule in dict.fromkeys(entry for entry in entries if isinstance(entry, Schedule)):
                who = [k for k, entry in enumerate(entries) if entry == schedule] if len(entries) > 1 else slice(None)
                self._schedules.append((len(numbers), who, schedule.curve()))
            numbers[name] = [entry if isinstance(entry, float) else 0.0 for entry in entries]
            if formulas:
                numbers[f"({name} picks)"] = [formulas.index(e) if e in formulas else -1 for e in entries]
        self.numbers = tuple(numbers)
        self._constants = np.empty((self.groups, len(numbers)))
        for k, entries in enumerate(numbers.values()):
            self._constants[:, k] = entries
        parts = (model.member.equations, model.mixing, game.controls, game.running_cost, game.terminal_cost)
        key = ("game", rounding > 0, self.numbers, *(tuple(part.items()) for part in (*parts, definitions)))
        self.equations = built_once(key, lambda: Equations(game, definitions, self.numbers, rounding > 0))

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

    def call(self, name: Any, outputs: Callable[[Equations], list[Any]], y: Array, z: Array, p: Array) -> list[Array]:
        """Any outputs at the best response. `name` stands for them in the cache."""
        e = self.equations

        def build() -> tuple[Kernel, Any]:
            # Copying p can cost more than a small function does, so such a one gets only the entries that it reads.
            found = ca.cse([e.respond(out) for out in outputs(e)])
            used = [k for k in range(e.p.numel()) if ca.depends_on(column(found), e.p[k])]
            if 3 * len(used) > e.p.numel():
                return Kernel([e.y, e.z, e.p], found), slice(None)
            return Kernel([e.y, e.z, column(e.p[k] for k in used)], found), used

        kernel, used = e.once(name, build)
        return kernel(y, z, p[..., used])

    def met(self, y: Array, p: Array) -> Array:
        """The mixing terms z."""
        none = np.zeros((*y.shape[:-1], self.nz))
        return self.mix(self.call("passed", lambda e: [e.passed], y, none, p)[0]) if self.nz else none

    def mix(self, passed: Array) -> Array:
        """What each group meets of what all pass on, in one matrix product."""
        return np.tensordot(passed, self.weights, (-2, 1)).swapaxes(-1, -2)

    def slope(self, y: Array, p: Array) -> Array:
        return self.call("slope", lambda e: [e.slope], y, self.met(y, p), p)[0]

    def at(self, name: str, y: Array, p: Array) -> Array:
        """One of the columns of `Equations`, by its name."""
        return self.call(name, lambda e: [getattr(e, name)], y, self.met(y, p), p)[0]

    def terminal(self, x: Array) -> tuple[Array, Array]:
        """The terminal costs at these final shares, and their derivatives."""
        e = self.equations
        kernel = e.once("end", lambda: Kernel([e.x, e.p], [e.terminal, ca.jacobian(e.terminal, e.x)], [1]))
        cost, slope = kernel(x, self.data(self.game.horizon))
        return cost, slope

    def scale(self, y: Array) -> Array:
        """The size against which an error in each entry of y is measured: 1 for a share."""
        flat, nx = y.reshape(-1, *y.shape[-2:]), self.nx
        low, high = flat.min(axis=0), flat.max(axis=0)
        size = np.maximum(-low, high).max(axis=0)
        span = max((high - low)[:, nx:].max(), 1e-3 * size[nx:].max())
        span = 1.0 if span < 1e-30 else span  # values that are zero but for rounding give no unit
        return np.concatenate([np.maximum(size[:nx], 1.0), np.full(self.nu, span)])

    def is_flat(self, y: Array, p: Array) -> bool:
        """Whether some choice is all or nothing at these points. Bounds that allow no best response are refused."""
        flat, low, high = self.call("limits", lambda e: [e.flat, e.low, e.high], y, self.met(y, p), p)
        for k, (control, _) in enumerate(self.game.choices.values()):
            key = f"problem.controls.{control}"
            if (low[..., k] > high[..., k]).any():
                raise InputError(key, "the lower bound is above the upper one.")
            if (flat[..., k] * (high - low)[..., k] >= UNBOUNDED / 2).any():
                raise InputError(key, f"the cost is not strictly convex in {control}, so it needs finite bounds.")
        return bool(flat.any())
