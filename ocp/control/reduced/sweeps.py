"""The forward sweep of Runge-Kutta steps, and the backward sweep of their discrete adjoints."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ....models.compiled import Buffered, compiled
from ....models.dynamics import Dynamics
from ....models.expressions import Expression
from ....models.integration.runge_kutta import inside, rk4_step
from .formulas import Formulas, bound, slopes


class Step:
    """One step from (z, u, p, `clock`). The clock holds its start, its length, and 1 for each event that is due.

    It gives the next state, the quadratures, and the watched formulas at its start, middle and end. `points` has, for
    each measure at one time, its value and its adjoint.
    """

    def __init__(self, formulas: Formulas) -> None:
        symbols, events = formulas.symbols, formulas.symbols.structure.events
        self.kind = kind = symbols.kind
        z, u, p, clock = self.inputs = [*symbols.arguments[1:], kind.sym("clock", 2 + len(events))]

        def at(value: Any, place: float, state: Any) -> Any:
            function = ca.Function("at", [*symbols.arguments, clock], [value])
            time = clock[0] + clock[1] * float(inside(place))
            return function.call([time, state, u, p, clock], kind is ca.MX, False)[0]

        first = z
        for k, event in enumerate(events):
            first = at(symbols.reset(event, clock[2 + k]), 0.0, first)
        slope = formulas.stack([symbols.rhs, formulas.column(formulas.measures[m] for m in formulas.integrals)])
        gain, stages = rk4_step(lambda place, state: at(slope, place, state), first, clock[1])
        gain, quadratures = ca.vertsplit(gain, [0, z.numel(), gain.numel()])
        # The method's continuous extension, of third order.
        middle = first + clock[1] / 24 * (5 * stages[0] + 4 * (stages[1] + stages[2]) - stages[3])[: z.numel()]
        last, watched = first + gain, formulas.column(formulas.watched)
        seen = formulas.stack(at(watched, *point) for point in ((0.0, first), (0.5, middle), (1.0, last)))
        self.outputs = ca.cse([last, quadratures, seen])
        self.points = []
        for measure in formulas.points:
            value = at(formulas.column([formulas.measures[measure]]), 0.0, first)
            seeds = kind.sym("seeds", value.numel())
            pull = bound([*self.inputs, seeds], slopes(value, [z, u, p], seeds))
            self.points.append((bound(self.inputs, [value]), pull))


step_of = compiled(Step)


@compiled
def forward_sweep(step: Step, count: int) -> Buffered:
    """From (z, u by step, p, clock by step) to the states at all nodes, the integrals, and the watched by step."""
    one = ca.Function("step", step.inputs, list(map(ca.densify, step.outputs)))
    inputs = z, u, p, clock = _symbols(step.inputs, (1, count, 1, count))
    states, total, seen = [z], ca.MX.zeros(one.numel_out(1)), []
    for controls, times in zip(ca.horzsplit_n(u, count), ca.horzsplit_n(clock, count), strict=True):
        z, gain, watched = one(z, controls, p, times)
        states.append(z)
        seen.append(watched)
        total += gain
    return bound(inputs, [ca.horzcat(*states), total, ca.horzcat(*seen)])


@compiled
def backward_sweep(step: Step, count: int, constants: bool) -> Buffered:
    """From the states, the inputs and a seed for each output of the forward sweep, to the costates at all nodes, the
    slopes by u in each step, and those by p if the `constants` are wanted.
    """
    seeds = [step.kind.sym("seed", output.numel()) for output in step.outputs]
    by = [*step.inputs[:2], step.inputs[2] if constants else step.kind.sym("none", 0)]
    pulled = slopes(ca.vertcat(*step.outputs), by, ca.vertcat(*seeds))
    one = ca.Function("adjoint", [*step.inputs, *seeds], ca.cse(pulled))
    inputs = _symbols([*step.inputs, *seeds], (count + 1, count, 1, count, count + 1, 1, count))
    z, u, (p,), clock, kicks, (weights,), seen = (ca.horzsplit_n(symbol, symbol.size2()) for symbol in inputs)
    costates, by_control, by_constant = [kicks[-1]], [], ca.MX.zeros(by[2].numel())
    for k in reversed(range(count)):
        costate, control, constant = one(z[k], u[k], p, clock[k], costates[-1], weights, seen[k])
        costates.append(costate + kicks[k])
        by_control.append(control)
        by_constant += constant
    return bound(inputs, [ca.horzcat(*costates[::-1]), ca.horzcat(*by_control[::-1]), by_constant])


@compiled
def first_state(symbols: Dynamics, formulas: tuple[tuple[int, Expression], ...]) -> tuple[Buffered, Buffered]:
    """The first z, from the natural state and p, where some states start at `formulas`; and its adjoint."""
    given, seeds = (ca.SX.sym(name, len(symbols.states)) for name in ("given", "seeds"))
    state = ca.SX(given)
    values = ca.vertcat(*(symbols.of(formula) for _, formula in formulas))
    state[[k for k, _ in formulas]] = ca.substitute(values, symbols.t, ca.SX(0))
    z = symbols.encoded(state)
    return bound([given, symbols.p], [z]), bound([given, symbols.p, seeds], slopes(z, [symbols.p], seeds))


def _symbols(like: list[Any], counts: tuple[int, ...]) -> list[Any]:
    return [ca.MX.sym("x", symbol.numel(), count) for symbol, count in zip(like, counts, strict=True)]
