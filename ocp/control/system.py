"""A problem's equations, costs and constraints as CasADi functions: built once for all problems of one structure."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, column, compiled
from ...models.dynamics import Dynamics
from ...models.expressions import ONE, Constraint, Expression, Node, Smoothness, smoothness
from ...models.frozen import Frozen, Hashed
from .kinks import Kinked


@dataclass(frozen=True, eq=False)
class Terms(Hashed):
    """The formulas of a problem in Bolza's form.

    The left side of each `integral` constraint gains the integral of its one of the `integrands`. `initial` has the
    initial values that depend on the design. Limits on rates count `pace` units of time for each of the model's own.
    """

    running_cost: Expression
    terminal_cost: Expression
    path: tuple[Constraint, ...] = ()
    final: tuple[Constraint, ...] = ()
    integral: tuple[Constraint, ...] = ()
    integrands: tuple[Expression, ...] = ()
    initial: Frozen[str, Expression] = Frozen()  # noqa: RUF009
    pace: Expression = Expression.of(ONE)  # noqa: RUF009
    ceilings: tuple[str, ...] = ()  # designs that are the right sides of the first path constraints

    def rewritten(self, rule: Callable[[Node], Node]) -> Terms:
        changes: dict[str, Any] = {
            name: getattr(self, name).rewritten(rule) for name in ("running_cost", "terminal_cost")
        }
        for name in ("path", "final", "integral", "integrands"):
            changes[name] = tuple(each.rewritten(rule) for each in getattr(self, name))
        return dataclasses.replace(self, **changes)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return (*self.path, *self.final, *self.integral)

    @property
    def formulas(self) -> list[Expression]:
        return [self.running_cost, self.terminal_cost, *self.integrands, *(rule.excess for rule in self.constraints)]


class System:
    """All as functions of (t, z, u, p): `flow` is z', the running cost and the integrands; `excess` is left less right
    of each path constraint; `ending` is the terminal cost, the final constraints, and what each integral adds to.
    """

    def __init__(self, symbols: Dynamics, terms: Terms, design: tuple[str, ...]) -> None:
        self.symbols, self.terms = s, _ = symbols, terms
        self.states, self.controls, self.integrals = s.z.numel(), s.u.numel(), len(terms.integral)
        self.paths, self.finals = len(terms.path), len(terms.final)
        self.equality = np.array([rule.equality for rule in terms.constraints], bool)
        self.designed, self.dependent = ([s.states.index(name) for name in names] for names in (design, terms.initial))
        self.moving = [k for k in range(self.states) if not s.rhs[k].is_zero()]

        sides = [(s.of(rule.left), s.of(rule.right)) for rule in terms.constraints]
        excess, integrands = [left - right for left, right in sides], [s.speed * s.of(f) for f in terms.integrands]
        self.flow = column([s.rhs, s.speed * s.of(terms.running_cost), *integrands])
        self.excess = column(excess[: self.paths])
        self.ending = column([s.of(terms.terminal_cost), *excess[self.paths :]])
        self.pace, self.initial = s.of(terms.pace), ca.SX(s.z)
        if terms.initial:
            natural = ca.SX(s.x)
            natural[self.dependent] = ca.substitute(column(map(s.of, terms.initial.values())), s.t, ca.SX(0))
            self.initial[self.dependent] = s.encoded(natural)[self.dependent]
        budgets = self.paths + self.finals
        self._sides = column(
            side for pair in [*sides[:budgets], *zip(integrands, excess[budgets:], strict=True)] for side in pair
        )
        self.functions = {
            name: ca.Function(name, s.arguments, [ca.densify(getattr(self, name))], {"cse": True})
            for name in ("flow", "excess", "ending", "initial", "pace")
        }
        self.jumps = any(event.at for event in s.structure.events)
        step = ca.SX.sym("step")
        self.functions["jump"] = ca.Function("jump", [step, *s.arguments], [after := self._jump(step)], {"cse": True})
        conditions = [s.each(formula) for event in s.structure.events if event.when for formula in event.formulas]
        everything = ca.vertcat(self.flow, self.excess, self.ending, after, *conditions)
        self.unused = [name for k, name in enumerate(s.inputs) if not ca.depends_on(everything, s.u[k])]
        self.names = [f"the equation for {name}" for name in s.states] + ["the running cost"]
        self.names += [f"the constraint ({rule.text})" for rule in (*terms.integral, *terms.path)]
        self.names += [
            "the terminal cost",
            *(f"the constraint ({rule.text})" for rule in (*terms.final, *terms.integral)),
        ]

        self.timed = self.jumps or bool(ca.depends_on(ca.vertcat(self.flow, self.excess), s.t))
        self.ends_on_control = bool(_uses(self.ending, s.u).any())
        self.affine = not (self.controls and any(ca.which_depends(s.rhs, s.u, 2, True)))
        self.path_uses = {name: _uses(self.excess, getattr(s, name)) for name in ("t", "z", "u")}
        self.path_uses["design"] = _uses(self.excess, ca.vec(s.z[self.designed + self.dependent]))
        self.integrand_uses_state = _uses(self.flow[self.states + 1 :, 0], ca.vertcat(s.t, s.z))
        self.constrains_states = bool(ca.depends_on(column(excess[:budgets] + integrands), s.z))

    def _jump(self, step: Any) -> Any:
        """The state after the events that fall on the start of a step. Their formulas are read just before it."""
        s, z = self.symbols, self.symbols.z
        for event in (event for event in s.structure.events if event.at):
            times = s.times_of(event)
            due = ca.mmax(ca.fabs(s.t - times) <= 1e-9 * step + 2e-11 * ca.fabs(times))
            z = ca.if_else(
                due, ca.substitute(s.reset(event), ca.vertcat(s.t, s.z), ca.vertcat(s.t - 1e-7 * step, z)), z
            )
        return ca.densify(z)

    @functools.cached_property
    def kinked(self) -> dict[str, Kinked]:
        return {name: Kinked(self.functions[name]) for name in ("flow", "excess", "jump", "ending")}

    @functools.cached_property
    def kinks(self) -> int:
        return sum(function.count for function in self.kinked.values())

    @functools.cached_property
    def gaps(self) -> Kernel:
        """How far each kink is, in the order of `kinked`."""
        arguments = [ca.SX(1), *self.symbols.arguments]
        gaps = [f.gaps(*arguments[-f.gaps.n_in() :]) for f in self.kinked.values() if f.count]
        return Kernel(self.symbols.arguments, [column(gaps)])

    @functools.cached_property
    def jump(self) -> Kernel:
        """Of (step, t, z, u, p)."""
        arguments = self.functions["jump"].sx_in()
        return Kernel(arguments, [self.functions["jump"](*arguments)])

    @functools.cached_property
    def values(self) -> Kernel:
        return Kernel(self.symbols.arguments, [self.flow, self.excess])

    @functools.cached_property
    def end(self) -> Kernel:
        return Kernel(self.symbols.arguments, [self.ending])

    @functools.cached_property
    def beginning(self) -> Kernel:
        """Of (z, p): the initial state, from one that has the design in it."""
        return Kernel([self.symbols.z, self.symbols.p], [self.initial])

    @functools.cached_property
    def clock(self) -> Kernel:
        s = self.symbols
        return Kernel([s.t, s.z, s.p], [s.scope["t"]])

    @functools.cached_property
    def slopes(self) -> Kernel:
        """The derivatives of the flow and of the path constraints with respect to the state."""
        z = self.symbols.z
        return Kernel(self.symbols.arguments, [ca.jacobian(self.flow, z), ca.jacobian(self.excess, z)], (0, 1))

    @functools.cached_property
    def sides(self) -> Kernel:
        """Left and right of each constraint in turn, and how much each moves for given steps in (z, u)."""
        s = self.symbols
        steps = ca.SX.sym("steps", self.states + self.controls)
        reach = ca.fabs(ca.jacobian(self._sides, ca.vertcat(s.z, s.u))) @ steps
        return Kernel([*s.arguments, steps], [self._sides, reach])

    @functools.cached_property
    def hamiltonian(self) -> Kernel:
        """Of one more argument, the weights of the flow: H's slope and curvature along each control."""
        u, weights = self.symbols.u, ca.SX.sym("weights", self.flow.numel())
        hessian, gradient = ca.hessian(ca.dot(weights, self.flow), u)
        return Kernel([*self.symbols.arguments, weights], [gradient, ca.diag(hessian)])

    @functools.cached_property
    def smooth(self) -> bool:
        """False if the formulas jump with the states or controls, where a solver may stall. Kinks are opened."""
        structure, inputs = self.symbols.structure, self.symbols.inputs
        definitions = {name: formulas for name, formulas in structure.definitions.items() if name not in inputs}
        moving = structure.depending_on([*structure.equations, *inputs], inputs)
        resets = [formula for event in structure.events for formula in event.set.values()]
        return (
            smoothness([*structure.equations.values(), *resets, *self.terms.formulas], definitions, moving)
            > Smoothness.JUMP
        )

    @functools.cached_property
    def relevant(self) -> Any:
        """The states on which the costs and constraints depend, at once or through others."""
        z = self.symbols.z
        links = ca.DM.ones(ca.jacobian_sparsity(self.flow[: self.states], z)).full() > 0
        needed = np.array(
            ca.which_depends(ca.vertcat(self.flow[self.states :, 0], self.excess, self.ending), z, 1, False)
        )
        while ((wider := needed | links[needed].any(axis=0)) != needed).any():
            needed = wider
        return np.flatnonzero(needed)

    def undefined(self, t: Array, z: Array, u: Array, p: Array) -> str:
        """Which formula, or which derivative of it, is first not a number along these points; "" if none."""
        s = self.symbols
        formulas, point = ca.vertcat(self.flow, self.excess, self.ending), ca.vertcat(s.z, s.u)
        first = ca.jacobian(formulas, point)
        second = ca.horzcat(*(ca.jacobian(first[:, k], point[k]) for k in range(point.numel())))
        kernel = Kernel(s.arguments, [formulas, first, second], (1, 2))
        names, uses = [*s.states, *s.inputs], ca.DM.ones(first.sparsity()).full() > 0
        for k in range(len(t)):
            natural = np.concatenate([s.decode(z[k]), u[k]])
            rows = formulas.numel() - (0 if k == len(t) - 1 else self.ending.numel())
            for order, values in enumerate(kernel(t[k], z[k], u[k], p) if np.isfinite(natural).all() else ()):
                for place in np.argwhere(~np.isfinite(values[:rows])):
                    name, when = self.names[place[0]], f"at t = {t[k, 0]:.6g}"
                    if order == 0:
                        used = ", ".join(f"{names[j]} = {natural[j]:.6g}" for j in np.flatnonzero(uses[place[0]])[:6])
                        return f"{name} gives {values[place[0]]} {when}" + (f", where {used}" if used else "")
                    which, variable = "derivative" if order == 1 else "second derivative", names[place[1]]
                    where = f"where {variable} = {natural[place[1]]:.6g}"
                    return f"{name} has no {which} with respect to {variable} {when}, {where}"
        return ""


system_of = compiled(System)


def _uses(formulas: Any, symbols: Any) -> Any:
    return np.array([symbols.numel() and ca.depends_on(formulas[k], symbols) for k in range(formulas.numel())], bool)
