"""A model as CasADi symbols: the one place where its equations are compiled.

A name that differs by group is a column over the groups, and mixing is one sparse product.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .compiled import Array, compiled
from .errors import InputError, unknown
from .events import Event
from .expressions import ONE, Call, Expression, Name, Node, Number, Product, Sum, evaluate
from .expressions.atoms import EXP_GUARD, logistic
from .integration.curves import Schedule
from .model import Model
from .structure import OWN_TIME, SPEED, Move, Structure

_DECODE: dict[str, Callable[[Any], Any]] = {"": lambda z: z, "log": ca.exp, "logit": logistic}
_ENCODE: dict[str, Callable[[Any], Any]] = {"": lambda x: x, "log": ca.log, "logit": lambda x: ca.log(x) - ca.log1p(-x)}
_CANCEL_DEPTH = 4  # definitions within definitions through which a factor is sought


def coordinates_of(model: Model, state: Array | None = None) -> tuple[str, ...]:
    """Each state's coordinate: "log", "logit" or "". One that starts on its boundary, or may be set on it, gets ""."""
    start = model.first_state() if state is None else state
    jumping = set(model.structure.flat(model.structure.jumping))
    kinds = ["" if name in jumping else model.coordinates.get(name, "") for name in model.states]
    return tuple(kind if x > 0 and (kind == "log" or x < 1) else "" for kind, x in zip(kinds, start, strict=True))


def dynamics(structure: Structure, inputs: Sequence[str] = (), coordinates: Sequence[str] = ()) -> Dynamics:
    """The `Dynamics` that all models of this structure share, with every name in their formulas known."""
    return _dynamics(structure, tuple(inputs), tuple(coordinates) if any(coordinates) else ())


@compiled
def _dynamics(structure: Structure, inputs: tuple[str, ...], coordinates: tuple[str, ...]) -> Dynamics:
    built = Dynamics(structure, inputs, coordinates)
    for name, (formula, *_) in structure.definitions.items():
        built.look_up(name, formula.key)
    for formula in (formula for event in structure.events for formula in event.formulas):
        built.each(formula)
    return built


class Dynamics:
    """dz/dt = rhs(t, z, u, p), in symbols of a `kind`: SX, or MX for many groups.

    `z` is the state in the given `coordinates` (by default plain), and `x` the natural state as a function of it.
    `u` holds the parameters named as `inputs`, whatever their values in the model; `p` the other constants. The
    remaining schedules and expressions are written into the equations as functions of `t`. Under a clock, `t` is
    the model's own time, and `speed` is how fast the clock runs in it.
    """

    def __init__(
        self, structure: Structure, inputs: tuple[str, ...] = (), coordinates: tuple[str, ...] = (), kind: Any = ca.SX
    ) -> None:
        self.structure, self.states, self.inputs, self.kind = structure, structure.states, inputs, kind
        self.coordinates = coordinates or ("",) * len(self.states)
        axis, given = structure.axis, set(inputs)
        self.constants = tuple(
            name for name, form in structure.forms.items() if form is None and not {name, axis.split(name)[0]} & given
        )
        self.t = kind.sym("t")
        self.z, self.u, self.p = (
            kind.sym(letter, len(names))
            for letter, names in zip("zup", (self.states, inputs, self.constants), strict=True)
        )
        self._numbers = ca.vertcat(self.u, self.p)
        self._place = {name: k for k, name in enumerate((*inputs, *self.constants))}
        self._by_group = {axis.split(name)[0] for name in self._place}
        self._open: list[str] = []

        self.x = _by_coordinate(self.coordinates, lambda coordinate: _DECODE[coordinate](self.z))
        self.scope: dict[str, Any] = {"t": self.t, "mean()": self._mean, "variance()": self._variance}
        self.scope |= {state: _rows(self.x, places) for state, places in structure.places.items()}
        self.scope[OWN_TIME], self.speed = self.t, kind(1)
        if structure.clock:
            self.scope["t"] = self.of(structure.clock)
            self.speed = ca.gradient(self.scope["t"], self.t)
        self.scope[SPEED] = self.speed
        self._prepare()
        for rate in structure.rates.values():
            self._learn(rate)
        self.rhs = self.speed * self.stacked({state: self._derivative(state) for state in structure.equations})

    @property
    def arguments(self) -> list[Any]:
        return [self.t, self.z, self.u, self.p]

    def each(self, formula: Expression) -> Any:
        """Any expression of the model's names: a column over the groups if it differs between them."""
        self._learn(formula)
        return evaluate(formula.tree, self.scope, self.kind)

    def of(self, formula: Expression) -> Any:
        """An expression that has one value for the whole population."""
        value = self.each(formula)
        if value.numel() > 1:
            name = next(name for name in formula.names if self.scope[name].numel() > 1)
            one = self.structure.axis.each(name)[0]
            raise InputError(formula.key, f"{name} differs by group: write mean({name}) or {one}.")
        return value

    def flow(self, move: Move) -> Any:
        """How many make a move in a unit of time."""
        rate = self.each(self.structure.rates[move])
        return rate * self.scope[move[0]] if move[0] else rate

    def reset(self, event: Event, fires: Any = 1) -> Any:
        """The state after an event. `fires` is 1 or 0: for all, or as a column over the groups."""
        z, fires = self.kind(self.z), self.kind(fires)
        for name, formula in event.set.items():
            state, group = self.structure.axis.split(name)
            if state not in self.structure.places:
                raise unknown(formula.key, "state", name, self.states)
            places = self.structure.places[state]
            new = self.of(formula) if len(places) == 1 else _widened(self.each(formula), len(places))
            mask = _widened(ca.mmax(fires) if len(places) == 1 else fires, len(places))
            rows = list(range(len(places))) if group is None else [group]
            z[places[rows].tolist()] = ca.if_else(mask, new, _rows(self.z, places))[rows]
        return z

    def times_of(self, event: Event) -> Any:
        """The times of an event, as a column."""
        times = ca.vertcat(*map(self.of, event.at))
        if ca.depends_on(times, ca.vertcat(self.t, self.z, self.u)):
            raise InputError(event.at[0].key, "a time may use only constant parameters; for a condition, use when.")
        return times

    def stacked(self, values: Mapping[str, Any]) -> Any:
        """One column in the order of the states, from a value or a column over the groups for each."""
        places = self.structure.places
        parts = [_widened(values[state], len(places[state])) for state in places]
        return _rows(ca.vertcat(*parts), np.argsort(np.concatenate(list(places.values()))))

    def look_up(self, name: str, key: str) -> Any:
        """What a name stands for. `key` is where it was written."""
        if name not in self.scope:
            if name in self._open:
                raise InputError(key, f"defined in a circle: {' -> '.join([*self._open, name])}.")
            self._open.append(name)
            try:
                self.scope[name] = self._define(name, key)
            finally:
                self._open.pop()
        return self.scope[name]

    def values(self, model: Model) -> Array:
        """The numbers for `p`."""
        constants = model.constants
        return np.array([constants[name] for name in self.constants], float)

    def encoded(self, x: Any) -> Any:
        """The coordinates of a symbolic natural state."""
        return _by_coordinate(self.coordinates, lambda coordinate: _ENCODE[coordinate](x))

    def encode(self, x: Any) -> Array:
        z = np.array(x, float)
        for k, kind in self._warped:
            z[..., k] = np.log(z[..., k]) - (np.log1p(-z[..., k]) if kind == "logit" else 0)
        return z

    def decode(self, z: Any) -> Array:
        x = np.array(z, float)
        with np.errstate(over="ignore"):
            for k, kind in self._warped:
                x[..., k] = np.exp(x[..., k] if kind == "log" else -np.logaddexp(0, -x[..., k]))
        return x

    @functools.cached_property
    def marks(self) -> list[int]:
        """What tells each state's symbol from all others."""
        return [symbol.element_hash() for symbol in self.z.nonzeros()]

    @functools.cached_property
    def _warped(self) -> list[tuple[int, str]]:
        return [(k, kind) for k, kind in enumerate(self.coordinates) if kind]

    def _prepare(self) -> None:
        """Where a subclass adds to the scope, before any equation is compiled."""

    def _learn(self, formula: Expression) -> None:
        for name in formula.names:
            self.look_up(name, formula.key)

    def _define(self, name: str, key: str) -> Any:
        structure, axis = self.structure, self.structure.axis
        if name in self._place:
            return self._numbers[self._place[name]]
        if name in axis.mixing:
            passed = _widened(self.each(axis.mixing[name]), axis.size)
            return _widened(self._mean(passed), axis.size) if axis.weights is None else ca.densify(axis.matrix @ passed)
        if name in axis.totals:
            return self.of(axis.totals[name])
        if name in structure.outputs:
            return self.each(structure.outputs[name])
        form = structure.parameters.get(name, ())
        if name in self._by_group or (form and isinstance(form, tuple)):
            return self._gathered(name, form if isinstance(form, tuple) else (form,) * axis.size, key)
        if form:
            return self._formed(form)
        stem, group = axis.split(name)
        if group is not None:
            value = self.look_up(stem, key)
            return value[group] if value.numel() > 1 else value
        known = [*structure.equations, *self._place, *structure.parameters, *structure.definitions]
        if several := [other for other in known if other.startswith(f"{name}[")][:6]:
            raise InputError(key, f"{name} stands for several things; say which: {', '.join(several)}.")
        error = unknown(key, "name", name, ["t", *(other for other in known if other[0] != "(")])
        raise InputError(key, f"{error.reason} If it is a parameter, give it a value.")

    def _formed(self, form: Expression | Schedule) -> Any:
        if isinstance(form, Expression):
            return self.each(form)
        return form.symbolic(self.scope["t"])

    def _gathered(self, name: str, forms: tuple[Any, ...], key: str) -> Any:
        """A parameter that each group takes from an input, a constant, a formula or a schedule."""
        axis, pool, picks = self.structure.axis, [self._numbers], []
        starts: dict[Any, int] = {}
        for k, each in enumerate(axis.each(name)):
            if each in self._place or (forms and forms[k] is None):
                picks.append(self._place[each if each in self._place else name])
                continue
            if not forms:
                raise InputError(key, f"{each} has no value; give {name} one.")
            if forms[k] not in starts:
                starts[forms[k]] = sum(part.numel() for part in pool)
                pool.append(_widened(self._formed(forms[k]), axis.size))
            picks.append(starts[forms[k]] + k)
        return _rows(ca.vertcat(*pool), picks)

    def _mean(self, value: Any) -> Any:
        return ca.dot(self.kind(ca.DM(self.structure.axis.shares)), value) if value.numel() > 1 else value

    def _variance(self, value: Any) -> Any:
        return self._mean(value**2) - self._mean(value) ** 2

    def _derivative(self, state: str) -> Any:
        places = self.structure.places[state]
        kinds = [self.coordinates[k] for k in places]
        return _by_coordinate(kinds, lambda kind: _widened(self._relative(state, kind), len(places)))

    def _relative(self, state: str, kind: str) -> Any:
        """x', x'/x or x'/(x(1 - x)). The factors are cancelled in the formula, since they may round to zero."""
        equation, name = self.structure.equations[state], Name(state)
        if not kind:
            return self.of(equation) if state in self.structure.axis.shared else self.each(equation)
        self._learn(equation)
        z = _rows(self.z, self.structure.places[state])
        factors: list[tuple[Node, Any]] = [(name, logistic(z) if kind == "logit" else ca.exp(ca.fmax(z, EXP_GUARD)))]
        if kind == "logit":
            factors.append((ONE - name, logistic(-z)))
        tree, divisor = equation.tree, 1
        definitions = plain_definitions(self.structure, self._by_group)
        for factor, value in factors:
            if quotient := cancel(tree, factor, definitions):
                tree = quotient
            else:
                divisor = divisor * value
        return evaluate(tree, self.scope, self.kind) / divisor


def plain_definitions(structure: Structure, given: Any = ()) -> dict[str, Node]:
    """The names that stand for one formula in every group, unless they are `given`."""
    named = structure.parameters | structure.outputs
    return {name: form.tree for name, form in named.items() if isinstance(form, Expression) and name not in given}


def cancel(tree: Node, factor: Node, definitions: Mapping[str, Node], depth: int = 0) -> Node | None:
    """tree / factor, if the factor stands in every term of the tree; named `definitions` are looked into."""
    if tree == factor:
        return ONE
    match tree:
        case Name(name) if name in definitions and depth < _CANCEL_DEPTH:
            return cancel(definitions[name], factor, definitions, depth + 1)
        case Sum():
            terms = [quotient for term in tree.children if (quotient := cancel(term, factor, definitions, depth))]
            return tree.with_children(terms) if len(terms) == len(tree.parts) else None
        case Product(parts):
            for k, (power, part) in enumerate(parts):
                if power > 0 and (quotient := cancel(part, factor, definitions, depth)):
                    return Product((*parts[:k], (1, quotient), *parts[k + 1 :]))
        case Call("pow", (base, Number(power))) if base == factor and power >= 1:
            return factor ** (power - 1)
    return None


def _rows(column: Any, places: Any) -> Any:
    return ca.vec(column[np.asarray(places).tolist()])


def _widened(value: Any, size: int) -> Any:
    return value if value.numel() == size else ca.repmat(value, size, 1)


def _by_coordinate(kinds: Sequence[str], make: Callable[[str], Any]) -> Any:
    """A column in which each entry is that of `make` for its own kind of coordinate."""
    distinct = list(dict.fromkeys(kinds))
    if len(distinct) == 1:
        return make(distinct[0])
    picks = [distinct.index(kind) * len(kinds) + k for k, kind in enumerate(kinds)]
    return _rows(ca.vertcat(*map(make, distinct)), picks)
