"""A model as the reporting game sees it: weekly steps, forecasts and reproduction numbers, for many runs at once.

Any model given by rates will do that has the states S, V and I, the parameters psi and eta, and the output H.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, built_once, column
from ...models.errors import InputError
from ...models.model import Model
from ...models.reproduction import generations_of

WEEK = 7
MAX_STATES = 30
BEHAVIOUR = ("psi", "eta")


class Equations:
    """What all models of one structure share."""

    def __init__(self, model: Model) -> None:
        generations = generations_of(model, inputs=BEHAVIOUR)
        self.symbols = symbols = generations.symbols
        if len({target for _, target in generations.infections}) > 1:
            raise InputError("model.rates", "the reporting game needs all new infections to enter one state.")
        self.infected = generations.infected
        self.S, self.V = model.states.index("S"), model.states.index("V")
        self.people = [model.states.index(name) for name in model.compartments]

        w, change = ca.SX.sym("w"), dict[str, Any]()
        for (source, target), rate in model.rates.items():
            flow = symbols.of(rate) * (symbols.scope[source] if source else 1)
            flow = w * flow if (source, target) in generations.infections else flow
            change[source] = change.get(source, 0) - flow
            change[target] = change.get(target, 0) + flow
        rhs = column(change.get(name, symbols.rhs[k]) for k, name in enumerate(model.states))
        self.rhs = ca.Function("rhs", [*symbols.arguments, w], [rhs])
        self.hospital = ca.Function("H", symbols.arguments, [symbols.scope["H"]])
        # With one state of entry the next-generation matrix has rank one, so its trace is its spectral radius.
        radius = ca.trace(ca.solve(generations.moves, generations.new))
        self.effective = ca.Function("Reff", symbols.arguments, [radius])

    def week(self, t: Any, x: Any, u: Any, p: Any, w: Any, substeps: int) -> Any:
        """The state a week later, by classical Runge-Kutta steps. The end stages stay inside a step's own time."""
        h = 1 / substeps
        for step in range(WEEK * substeps):
            now = t + step * h
            k1 = self.rhs(now + 1e-9, x, u, p, w)
            k2 = self.rhs(now + h / 2, x + h / 2 * k1, u, p, w)
            k3 = self.rhs(now + h / 2, x + h / 2 * k2, u, p, w)
            k4 = self.rhs(now + (h - 1e-9), x + h * k3, u, p, w)
            x = x + h / 6 * (k1 + k4 + 2 * (k2 + k3))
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
        return self.effective(t, self.split(others, ca.sum1(x[self.people]), v), ca.vertcat(0, eta), p)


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
        self.model, self.substeps = model, substeps
        self._key = model.structure, tuple(model.rates.items()), model.compartments
        self.equations = built_once(("reporting", self._key), lambda: Equations(model))
        self.p, self.start = self.equations.symbols.values(model), model.initial_state()
        self.population = float(self.start[self.equations.people].sum())
        if not self.population > 0:
            raise InputError("initial", "there is nobody in the population.")
        self.infected = [model.states.index(name) for name in self.equations.infected]
        self._kernels: dict[str, Kernel] = {}

    def _call(self, name: str, week: Any, *arguments: Any) -> list[Array]:
        if name not in self._kernels:
            self._kernels[name] = built_once(("reporting", self._key, name, self.substeps), lambda: self._build(name))
        return self._kernels[name](WEEK * np.asarray(week, float)[..., None], *arguments, self.p)

    def _build(self, name: str) -> Kernel:
        equations = self.equations
        t, x, u, p = equations.symbols.arguments
        w, estimate = ca.SX.sym("w"), ca.SX.sym("estimate", 2)
        if name == "step":
            after = equations.week(t, x, u, p, w, self.substeps)
            return Kernel([t, x, u, w, p], ca.cse([after]))
        if name == "hospital":
            return Kernel([t, x, u, p], [equations.hospital(t, x, u, p)])
        if name == "effective":
            return Kernel([t, x, u, p], [equations.effective(t, x, u, p)])
        if name == "coverage":
            return Kernel([t, x, estimate, p], [equations.at_coverage(t, x, estimate[0], estimate[1], p)])
        masked, shared = ca.vertcat(0, estimate[1]), equations.split(x, x[equations.S] + x[equations.V], estimate[0])
        after = equations.week(t, shared, masked, p, 1, self.substeps)
        outputs = ca.cse([after, equations.hospital(t + WEEK, after, masked, p)])
        slope = [ca.gradient(outputs[1], estimate)] if name == "forecast and slope" else []
        return Kernel([t, x, estimate, p], ca.cse([*outputs, *slope]))

    def step(self, week: Any, state: Array, behaviour: Array, transmission: Array) -> Array:
        return self._call("step", week, state, behaviour, transmission[..., None])[0]

    def hospital(self, week: Any, state: Array, behaviour: Array) -> Array:
        return self._call("hospital", week, state, behaviour)[0][..., 0]

    def effective(self, week: Any, state: Array, behaviour: Array) -> Array:
        return self._call("effective", week, state, behaviour)[0][..., 0]

    def at_coverage(self, week: Any, estimate: Any) -> Array:
        return self._call("coverage", week, self.start, estimate)[0][..., 0]

    def forecast(self, week: int, state: Array, estimate: Array, slope: bool = False) -> list[Array]:
        """The state and H a week on if the estimate is right and nobody is vaccinated; and dH/d(estimate)."""
        after, load, *rest = self._call("forecast and slope" if slope else "forecast", week, state, estimate)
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
