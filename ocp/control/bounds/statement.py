"""What a proof is about: the problem as it was asked, in the user's own states and with its numbers written in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....models.compiled import Array
from ....models.compiled.intervals import without_rule
from ....models.compiled.tape import Tape
from ....models.dynamics import dynamics
from ..bolza import Bolza
from ..normal_form import NormalForm, written_out
from ..reductions.measures import Measures
from ..system import system_of

_MOST_STATES, _MOST_CONTROLS = 2000, 200  # whose formulas are written out one by one, and held along a whole path


class NoBound(Exception):
    """A proof does not apply. The message names the cause, as a clause."""


class Priced(NamedTuple):
    """A constraint that has a price: the integral of `running` plus `terminal` is its excess. The price may fall by
    `room`, which is infinite for an equality.
    """

    running: Any
    terminal: Any
    room: float


@dataclass(frozen=True, eq=False)
class Statement:
    """Minimise the integral of `running` plus `terminal`, with x' = `rates`: all formulas of (t, x, u).

    The costs are those of the Lagrangian: they hold each final and integral constraint at its price, which can only
    lower the cost of a feasible policy. Each of `path` is at most zero along a feasible path, and each of
    `finals`, by its text, at the end.
    """

    form: Bolza
    t: Any
    x: Any
    u: Any
    rates: Any
    running: Any
    terminal: Any
    path: Any
    finals: Mapping[str, Any]
    priced: tuple[Priced, ...]

    @property
    def variables(self) -> Any:
        return ca.vertcat(self.t, self.x, self.u)

    @property
    def first(self) -> Array:
        return np.array(self.form.model.first_state(), float)

    @property
    def box(self) -> Array:
        """The low and the high ends of the `variables`. A model's ranges bind a policy, so they bound the states."""
        form, model = self.form, self.form.model
        ranges = [model.ranges.get(name, (-np.inf, np.inf)) for name in model.states]
        controls = zip(form.controls.low, form.controls.high, strict=True)
        return np.array([(form.start, form.start + form.horizon), *ranges, *controls], float).T


def check_scope(asked: NormalForm) -> None:
    """Raise `NoBound` if what was `asked` has no statement, for a reason that shows without compiling it."""
    if asked.horizons.min < asked.horizons.max:
        raise NoBound("the horizon is free")
    if len(asked.model.states) > _MOST_STATES or len(asked.controls) > _MOST_CONTROLS:
        raise NoBound(f"there are more than {_MOST_STATES} states or {_MOST_CONTROLS} controls")
    if asked.design:
        raise NoBound("the problem has design variables")
    if asked.model.events:
        raise NoBound("the model has events")


def statement_of(asked: NormalForm, prices: Mapping[str, float]) -> Statement:
    """The statement of `asked`, with `prices` for its constraints by their texts. Any prices give a true bound."""
    check_scope(asked)
    form = Measures(written_out(asked)).form
    if form.design or form.model.events:
        raise NoBound("the problem measures a peak, a trough or the value at a time, other than by a constant cap")
    symbols = dynamics(form.model.structure, tuple(form.controls))
    system = system_of(symbols, form.terms, ())
    ends = (*form.terms.final, *form.terms.integral)
    weights = [1.0]
    for rule in ends:
        price = prices.get(rule.text, 0.0)
        weights.append(price if rule.equality else max(price, 0.0))
    running = ca.dot(ca.DM([1.0, *weights[1 + system.finals :]]), system.flow[system.states :, 0])
    terminal = ca.dot(ca.DM(weights), system.ending)
    formulas = [system.flow[: system.states, 0], running, terminal, system.excess]
    numbers = ca.SX(ca.DM(symbols.values(form.model)))
    rates, running, terminal, path = (ca.densify(ca.substitute(f, symbols.p, numbers)) for f in formulas)
    if ca.depends_on(terminal, symbols.u):
        raise NoBound("the last value of a control counts in the objective or in a constraint")
    excess = ca.substitute(system.ending, symbols.p, numbers)
    finals = {rule.text: excess[1 + k] for k, rule in enumerate(form.terms.final) if not rule.equality}
    integrands = ca.vertcat(
        ca.SX(system.finals, 1), ca.substitute(system.flow, symbols.p, numbers)[system.states + 1 :, 0]
    )
    priced = tuple(
        Priced(integrands[k], excess[1 + k], np.inf if rule.equality else price)
        for k, (rule, price) in enumerate(zip(ends, weights[1:], strict=True))
        if price
    )
    return Statement(form, symbols.t, symbols.z, symbols.u, rates, running, terminal, path, finals, priced)


def tape_of(variables: Any, *formulas: Any) -> Tape:
    """The operations of `formulas` of the column `variables`, ready for interval arithmetic."""
    function = ca.Function("formulas", [variables], [ca.densify(ca.vec(f)) for f in formulas], {"cse": True})
    if function.get_function():
        raise NoBound("a schedule is looked up in a table, for which there is no interval rule")
    tape = Tape(function)
    if missing := without_rule(tape):
        raise NoBound(f"there is no interval rule for {', '.join(missing)}")
    return tape


def uses(formulas: Any, symbols: Any) -> Array:
    """For each of the `symbols`, whether any of the `formulas` holds it."""
    return np.array([ca.depends_on(formulas, symbols[k]) for k in range(symbols.numel())], bool)
