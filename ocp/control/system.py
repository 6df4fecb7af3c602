"""A problem's equations, costs and constraints as CasADi functions: built once for all problems of one structure."""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, built_once, column
from ...models.compiled.tape import KINKS, applies
from ...models.dynamics import coordinates_of, symbols_of
from ...models.errors import InputError
from ...models.expressions import Expression
from .problem import Problem


def system_of(problem: Problem) -> System:
    kinds = coordinates_of(problem.model)
    costs = problem.running_cost, problem.terminal_cost
    key = (
        problem.model.structure,
        tuple(problem.controls),
        kinds,
        costs,
        problem.path,
        problem.final,
        problem.integral,
    )
    return built_once(("system", key), lambda: System(problem, kinds, key))


class System:
    """All as functions of (t, z, u, p): `flow` is z', the running cost and the integrands; `excess` is left less right
    of each path constraint; `ending` is the terminal cost, the final constraints, and what each integral adds to.
    """

    def __init__(self, problem: Problem, coordinates: tuple[str, ...], key: Any) -> None:
        self.key = key
        self.symbols = s = symbols_of(problem.model, tuple(problem.controls), coordinates)
        self.states, self.controls, self.integrals = s.z.numel(), s.u.numel(), len(problem.integral)
        self.paths, self.finals = len(problem.path), len(problem.final)
        self.equality = np.array([rule.equality for rule in problem.constraints], bool)
        moving = ca.vertcat(s.t, s.z, s.u)

        self.integrands: list[Expression] = []
        offsets, sides = [], [(s.of(rule.left), s.of(rule.right)) for rule in problem.constraints]
        for rule, (left, right) in zip(problem.integral, sides[self.paths + self.finals :], strict=True):
            varies = ca.depends_on(left, moving), ca.depends_on(right, moving)
            if not any(varies):
                raise InputError(
                    rule.left.key, f"neither side of '{rule.text}' varies, so there is nothing to integrate."
                )
            terms = tuple(
                (sign, side.tree) for sign, side, v in zip((1, -1), (rule.left, rule.right), varies, strict=True) if v
            )
            self.integrands.append(Expression(f"integrand of {rule.text}", ("sum", terms), rule.left.key))
            offsets.append((0 if varies[0] else left) - (0 if varies[1] else right))
        excess = [left - right for left, right in sides]
        self.flow = column([s.rhs, s.of(problem.running_cost), *map(s.of, self.integrands)])
        self.excess = column(excess[: self.paths])
        self.ending = column([s.of(problem.terminal_cost), *excess[self.paths : self.paths + self.finals], *offsets])
        self._sides = column(side for pair in sides for side in pair)
        self.functions = {
            name: ca.Function(name, s.arguments, [ca.densify(getattr(self, name))], {"cse": True})
            for name in ("flow", "excess", "ending")
        }
        everything = ca.vertcat(self.flow, self.excess, self.ending)
        for k, name in enumerate(problem.controls):
            if not ca.depends_on(everything, s.u[k]):
                raise InputError(f"problem.controls.{name}", f"no equation, cost or constraint depends on {name}.")
        self.names = [f"the equation for {name}" for name in problem.model.states] + ["the running cost"]
        self.names += [f"the constraint {rule.text}" for rule in (*problem.integral, *problem.path)]
        self.names += [
            "the terminal cost",
            *(f"the constraint {rule.text}" for rule in (*problem.final, *problem.integral)),
        ]

        self.timed = bool(ca.depends_on(ca.vertcat(self.flow, self.excess), s.t))
        self.ends_on_control = bool(ca.depends_on(self.ending, s.u))
        self.affine = not any(ca.which_depends(s.rhs, s.u, 2, True))
        self.path_uses = {name: _uses(self.excess, getattr(s, name)) for name in ("t", "z", "u")}
        self.integrand_uses_state = _uses(self.flow[self.states + 1 :, 0], ca.vertcat(s.t, s.z))
        self.constrains_states = bool(ca.depends_on(column(excess), s.z))

    @functools.cached_property
    def values(self) -> Kernel:
        return Kernel(self.symbols.arguments, [self.flow, self.excess])

    @functools.cached_property
    def end(self) -> Kernel:
        return Kernel(self.symbols.arguments, [self.ending])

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
        """False if the formulas have kinks or jumps in the states or controls, on which a solver may stall."""
        s = self.symbols
        return not applies(KINKS, ca.vertcat(self.flow, self.excess, self.ending), ca.vertcat(s.z, s.u))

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
        kernel = built_once(("undefined", self.key), lambda: Kernel(s.arguments, [formulas, first, second], (1, 2)))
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


def _uses(formulas: Any, symbols: Any) -> Any:
    return np.array([ca.depends_on(formulas[k], symbols) for k in range(formulas.numel())], bool)
