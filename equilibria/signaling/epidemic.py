"""A model as the reporting game sees it: weekly steps, forecasts and reproduction numbers, for many runs at once.

Any model given by rates will do that has the states S, V and I, the parameters psi and eta, and the output H.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, compiled
from ...models.errors import InputError
from ...models.integration.runge_kutta import inside, rk4_step
from ...models.model import Model
from ...models.reproduction import Generations, generations_of

WEEK = 7
MAX_STATES = 30
BEHAVIOUR = ("psi", "eta")


class Equations:
    """What all models of one structure share."""

    def __init__(self, generations: Generations) -> None:
        self.symbols = symbols = generations.symbols
        if len({target for _, target in generations.infections}) > 1:
            raise InputError("model.rates", "the reporting game needs all new infections to enter one state.")
        self.infected, states = generations.infected, symbols.states
        self.S, self.V = states.index("S"), states.index("V")
        self.people = [states.index(name) for name in symbols.structure.compartments]

        # The week's noise w multiplies every flow of new infections.
        w, rhs = ca.SX.sym("w"), ca.SX(symbols.rhs)
        for move in generations.infections:
            for state, sign in zip(move, (-1, 1), strict=True):
                if state:
                    rhs[states.index(state)] += sign * (w - 1) * symbols.flow(move)
        self.rhs = ca.Function("rhs", [*symbols.arguments, w], [rhs], {"cse": True})
        self.load = ca.Function("H", symbols.arguments, [symbols.scope["H"]])
        # With one state of entry the next-generation matrix has rank one, so its trace is its spectral radius.
        radius = ca.trace(ca.solve(generations.moves, generations.new))
        self._effective = ca.Function("Reff", symbols.arguments, [radius])
        self.hospital, self.effective = (Kernel(symbols.arguments, [value]) for value in (symbols.scope["H"], radius))

    def week(self, t: Any, x: Any, u: Any, p: Any, w: Any, substeps: int) -> Any:
        """The state a week later, by `substeps` Runge-Kutta steps a day."""
        for k in range(WEEK * substeps):

            def slope(place: float, y: Any, k: int = k) -> Any:
                return self.rhs(t + (k + float(inside(place))) / substeps, y, u, p, w)

            x = x + rk4_step(slope, x, 1 / substeps)[0]
        return x

    def split(self, x: Any, people: Any, v: Any) -> Any:
        """The state with these people shared between S and V."""
        x = ca.SX(x)
        x[self.S], x[self.V] = people * (1 - v), people * v
        return x

    def at_coverage(self, t: Any, x: Any, v: Any, eta: Any, p: Any) -> Any:
        """Rcov: the reproduction number if everyone in the state x were in S or V."""
        others = ca.SX(x)
        others[self.people + [self.symbols.states.index(name) for name in self.infected]] = 0
        return self._effective(t, self.split(others, ca.sum1(x[self.people]), v), ca.vertcat(0, eta), p)


_equations = compiled(Equations)


@compiled
def _step(equations: Equations, substeps: int) -> Kernel:
    (t, x, u, p), w = equations.symbols.arguments, ca.SX.sym("w")
    return Kernel([t, x, u, w, p], ca.cse([equations.week(t, x, u, p, w, substeps)]))


@compiled
def _coverage(equations: Equations) -> Kernel:
    (t, x, _, p), estimate = equations.symbols.arguments, ca.SX.sym("estimate", 2)
    return Kernel([t, x, estimate, p], [equations.at_coverage(t, x, estimate[0], estimate[1], p)])


@compiled
def _forecast(equations: Equations, substeps: int, slope: bool) -> Kernel:
    (t, x, _, p), estimate = equations.symbols.arguments, ca.SX.sym("estimate", 2)
    masked, shared = ca.vertcat(0, estimate[1]), equations.split(x, x[equations.S] + x[equations.V], estimate[0])
    after = equations.week(t, shared, masked, p, 1, substeps)
    outputs = ca.cse([after, equations.load(t + WEEK, after, masked, p)])
    return Kernel([t, x, estimate, p], ca.cse([*outputs, *([ca.gradient(outputs[1], estimate)] if slope else [])]))


class Epidemic:
    """One model's numbers. `behaviour` is (psi, eta); an `estimate` is (v, eta); times are weeks."""

    def __init__(self, model: Model, substeps: int = 1) -> None:
        needs = [("state", name, model.states) for name in ("S", "V", "I")]
        needs += [("parameter", name, model.parameter_names) for name in BEHAVIOUR]
        for kind, name, known in (*needs, ("output", "H", tuple(model.outputs))):
            if name not in known:
                contract = "the states S, V and I, the parameters psi and eta, and the output H (people in hospital)"
                raise InputError("model", f"the reporting game needs {contract}; this model has no {kind} {name}.")
        if len(model.states) > MAX_STATES:
            raise InputError("model", f"the reporting game takes at most {MAX_STATES} states.")
        model.refuse_events("the reporting game")
        self.model, self.substeps = model, substeps
        self.equations = _equations(generations_of(model, inputs=BEHAVIOUR))
        self.p, self.start = self.equations.symbols.values(model), model.initial_state()
        self.population = float(self.start[self.equations.people].sum())
        if not self.population > 0:
            raise InputError("initial", "there is nobody in the population.")
        self.infected = [model.states.index(name) for name in self.equations.infected]

    def _call(self, kernel: Kernel, week: Any, *arguments: Any) -> list[Array]:
        return kernel(WEEK * np.asarray(week, float)[..., None], *arguments, self.p)

    def step(self, week: Any, state: Array, behaviour: Array, transmission: Array) -> Array:
        return self._call(_step(self.equations, self.substeps), week, state, behaviour, transmission[..., None])[0]

    def hospital(self, week: Any, state: Array, behaviour: Array) -> Array:
        return self._call(self.equations.hospital, week, state, behaviour)[0][..., 0]

    def effective(self, week: Any, state: Array, behaviour: Array) -> Array:
        return self._call(self.equations.effective, week, state, behaviour)[0][..., 0]

    def at_coverage(self, week: Any, estimate: Any) -> Array:
        return self._call(_coverage(self.equations), week, self.start, estimate)[0][..., 0]

    def forecast(self, week: int, state: Array, estimate: Array, slope: bool = False) -> list[Array]:
        """The state and H a week on if the estimate is right and nobody is vaccinated; and dH/d(estimate)."""
        after, load, *rest = self._call(_forecast(self.equations, self.substeps, slope), week, state, estimate)
        return [after, load[..., 0], *rest]

    def coverage(self, state: Array) -> Array:
        S, V = state[..., self.equations.S], state[..., self.equations.V]
        return np.clip(V / np.maximum(S + V, 1e-300), 0, 1)

    def matched(self, state: Array, ratio: Array) -> Array:
        """The state with its infected scaled by `ratio`, and S and V making up the population."""
        state, pair = state.copy(), [self.equations.S, self.equations.V]
        state[..., self.infected] *= ratio[..., None]
        never = state[..., pair].sum(axis=-1)
        left = self.population - (state[..., self.equations.people].sum(axis=-1) - never)
        left = np.maximum(left, min(1.0, 1e-4 * self.population))
        state[..., pair] *= (left / np.maximum(never, 1e-300))[..., None]
        return state
