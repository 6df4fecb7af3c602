"""The forward sweep of Runge-Kutta steps, and the backward sweep of their discrete adjoints."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ....models.compiled import Buffered, Sweep, compiled
from ....models.dynamics import Dynamics
from ....models.expressions import Expression
from ....models.integration.fixed_steps import FixedStep, adjoint
from .formulas import Formulas, bound


class Step:
    """A `FixedStep` for all groups, which gives the next state, the quadratures, and the watched formulas at its start,
    middle and end. `points` has, for each measure at one time, its value and its adjoint.
    """

    def __init__(self, formulas: Formulas) -> None:
        self.kind = formulas.symbols.kind
        step = FixedStep(formulas.symbols, formulas.column(formulas.measures[m] for m in formulas.integrals))
        self.inputs, watched = step.inputs, formulas.column(formulas.watched)
        places = (0.0, step.first), (0.5, step.middle), (1.0, step.last)
        self.outputs = ca.cse([step.last, step.quadratures, formulas.stack(step.at(watched, *p) for p in places)])
        self.points = []
        for measure in formulas.points:
            value = step.at(formulas.column([formulas.measures[measure]]), 0.0, step.first)
            seeds = self.kind.sym("seeds", value.numel())
            pull = bound([*self.inputs, seeds], adjoint(value, self.inputs[:3], seeds))
            self.points.append((bound(self.inputs, [value]), pull))


step_of = compiled(Step)


@compiled
def forward_sweep(step: Step, stretch: int) -> Sweep:
    """From (z, u by step, p, clock by step) to the state after each step, the integrals, and the watched by step."""
    return Sweep(_function(step.inputs, step.outputs), stretch, shared=[2], summed=[1])


@compiled
def backward_sweep(step: Step, stretch: int, constants: bool) -> Sweep:
    """From the last costate, the inputs of each step, the seeds of the integrals and of the watched, and what is added
    to the costate at each step's start; to those costates, the slopes by u in each step, and those by p if the
    `constants` are wanted. Its steps run backwards.
    """
    costate, *seeds = (step.kind.sym("seed", output.numel()) for output in step.outputs)
    kick = step.kind.sym("kick", costate.numel())
    by = [*step.inputs[:2], step.inputs[2] if constants else step.kind.sym("none", 0)]
    by_z, by_u, by_p = adjoint(ca.vertcat(*step.outputs), by, ca.vertcat(costate, *seeds))
    function = _function([costate, *step.inputs, *seeds, kick], ca.cse([by_z + kick, by_u, by_p]))
    return Sweep(function, stretch, shared=[3, 5], summed=[2])


@compiled
def first_state(symbols: Dynamics, formulas: tuple[tuple[int, Expression], ...]) -> tuple[Buffered, Buffered]:
    """The first z, from the natural state and p, where some states start at `formulas`; and its adjoint."""
    given, seeds = (ca.SX.sym(name, len(symbols.states)) for name in ("given", "seeds"))
    state = ca.SX(given)
    values = ca.vertcat(*(symbols.of(formula) for _, formula in formulas))
    state[[k for k, _ in formulas]] = ca.substitute(values, symbols.t, ca.SX(0))
    z = symbols.encoded(state)
    return bound([given, symbols.p], [z]), bound([given, symbols.p, seeds], adjoint(z, [symbols.p], seeds))


def _function(inputs: list[Any], outputs: list[Any]) -> Any:
    return ca.Function("step", inputs, list(map(ca.densify, outputs)))
