"""The unknowns as one vector `theta` of numbers near 1, and the way from it to constants and curves."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError
from ...models.expressions import ONE, ZERO, Call, Name, Node, Number
from ...models.expressions.nodes import total
from ...models.integration.curves import Curve, lobatto, spread
from ...models.model import Model
from .problem import MAX_UNKNOWNS, Problem

_DEGREE = 10


@dataclass(frozen=True)
class Varying:
    """A parameter that varies from time 0 to `span` and then holds still: link(guess + spline or network).

    The link is a logarithm where there is one bound and a logit where there are two, so the bounds always hold.
    """

    name: str
    form: str
    size: int
    span: float
    low: float
    high: float
    guess: float
    first: int

    @property
    def place(self) -> slice:
        """Where its weights stand in `theta`."""
        return slice(self.first, self.first + self.size)

    def design(self, times: Array) -> Array:
        """A row for each time: the cubic B-splines there, or the network's input and a 1."""
        share = np.clip(times / self.span, 0, 1)
        if self.form == "network":
            return np.column_stack([2 * share - 1, np.ones(len(times))])
        distance = np.abs(share[:, None] * (self.size - 3) + 1 - np.arange(self.size))
        outer, inner = np.maximum(2 - distance, 0), np.maximum(1 - distance, 0)
        return (outer * outer * outer - 4 * inner * inner * inner) / 6

    def link(self, raw: Any, exp: Any = np.exp) -> tuple[Any, Any]:
        """The value, which is the guess where `raw` is 0, and its derivative."""
        above, below = self.guess - self.low, self.high - self.guess
        if math.isfinite(above + below):
            share = 1 / (1 + below / above * exp(-raw))
            return self.low + (above + below) * share, (above + below) * share * (1 - share)
        if math.isfinite(above):
            return self.low + (grown := above * exp(raw)), grown
        if math.isfinite(below):
            return self.high - (shrunk := below * exp(-raw)), shrunk
        scale = abs(self.guess) or 1.0
        return self.guess + scale * raw, scale + 0 * raw

    def raw(self, design: Array, theta: Array, slopes: bool = False) -> tuple[Array, Array]:
        """The spline or network before the link; with `slopes`, also its derivatives by its own weights."""
        weights = theta[self.place]
        if self.form == "spline":
            return design @ weights, design
        first, second = weights[:-1].reshape(3, -1)[:2], weights[:-1].reshape(3, -1)[2]
        hidden = np.tanh(design @ first)
        if not slopes:
            return hidden @ second + weights[-1], design
        inner = (1 - hidden**2) * second
        return hidden @ second + weights[-1], np.hstack([inner * design[:, :1], inner, hidden, design[:, 1:]])

    def values(self, times: Array, theta: Array) -> Array:
        return self.link(self.raw(self.design(times), theta)[0])[0]

    def symbolic(self, design: Any, theta: Any) -> Any:
        weights = theta[self.place]
        if self.form == "spline":
            return self.link(design @ weights, ca.exp)[0]
        layers = ca.reshape(weights[:-1], -1, 3)
        return self.link(ca.tanh(design @ layers[:, :2].T) @ layers[:, 2] + weights[-1], ca.exp)[0]

    def formula(self, weights: Sequence[str]) -> Node:
        """The curve as a formula of time, with these names for its weights."""
        share, names = Call("min", (Name("t") / self.span, ONE)), list(map(Name, weights))
        if self.form == "spline":
            distances = [Call("abs", (share * (self.size - 3) + (1 - k),)) for k in range(self.size)]
            cubes = [[Call("max", (Number(reach) - d, ZERO)) ** 3 for reach in (2.0, 1.0)] for d in distances]
            raw = total([name * (outer - inner * 4) / 6 for name, (outer, inner) in zip(names, cubes, strict=True)])
        else:
            units = zip(*np.reshape(np.array(names[:-1], object), (3, -1)), strict=True)
            raw = total([c * Call("tanh", (a * (share * 2 - 1) + b,)) for a, b, c in units]) + names[-1]
        above, below = self.guess - self.low, self.high - self.guess
        if math.isfinite(above + below):
            return Call("logistic", (raw + math.log(above / below),)) * (above + below) + self.low
        if math.isfinite(above):
            return Call("exp", (raw,)) * above + self.low
        if math.isfinite(below):
            return Number(self.high) - Call("exp", (-raw,)) * below
        return raw * (abs(self.guess) or 1.0) + self.guess

    def roughness(self) -> Array:
        """The rows whose squares are penalised: second differences of a spline, the weights of a network."""
        return np.diff(np.eye(self.size), 2, axis=0) if self.form == "spline" else np.eye(self.size)[:-1]

    def start(self, random: np.random.Generator) -> Array:
        if self.form == "spline":
            return np.zeros(self.size)
        return np.append(random.normal(size=(3, self.size // 3)) * [[2], [1], [0.01]], 0.0)

    def curve(self, theta: Array) -> Curve:
        """The same function as polynomial pieces, for the adaptive integrator."""
        pieces = self.size - 3 if self.form == "spline" else 8
        for parts in (1, 2, 4, 8, 16):
            breaks = np.linspace(0, self.span, pieces * parts + 1)
            times = spread(breaks, lobatto(_DEGREE))
            values = self.values(times.ravel(), theta).reshape(*times.shape, 1)
            curve = Curve.through(breaks, lobatto(_DEGREE), values)
            if np.abs(curve.coefficients[:, -2:]).max() <= 1e-8 * np.abs(values).max():
                break
        return curve


class Unknowns:
    """The constants come first in `theta`, each as asinh(value/scale): a logarithm that can still reach zero.

    `model` has the guesses in it, a parameter for each unknown initial value, and a number in place of each of the
    `schedules`, so that other schedules give a model of the same structure.
    """

    def __init__(self, problem: Problem, span: float) -> None:
        model, self.span = problem.model, span
        self.constants = [name for name, e in problem.estimate.items() if e.form == "constant"]
        self.parameter = {
            name: "initial_" + re.sub(r"\W", "_", name) if name in model.states else name for name in problem.estimate
        }
        if states := {name: self.parameter[name] for name in self.constants if name in model.states}:
            if taken := set(states.values()) & set(model.parameter_names):
                raise InputError("problem.estimate", f"rename {taken.pop()}: an unknown initial value needs that name.")
            model = model.with_initial(states)
        self.schedules = {name: value for name, value in model.schedules.items() if name not in problem.estimate}
        numbers = {self.parameter[name]: e.guess for name, e in problem.estimate.items()}
        numbers |= {name: float(schedule.curve()(0.0)[0]) for name, schedule in self.schedules.items()}
        self.model = model.adding_parameters(numbers, numbers)

        ends = np.array([self._ends(problem, name) for name in self.constants]).reshape(-1, 3)
        self.low, self.high, guess = ends.T
        width = np.where(np.isfinite(self.high - self.low), self.high - self.low, 1.0)
        self.scale = np.where(guess == 0, width / 10, np.abs(guess) * np.where(self.low >= 0, 0.01, 0.5))
        self.guess = np.clip(guess, self.low, self.high)

        self.curves: list[Varying] = []
        self.size = len(self.constants)
        rows = int(problem.fitted.sum())
        for name, e in problem.estimate.items():
            if e.form != "constant":
                size = (
                    (e.knots or min(max(rows // 4, min(rows // 2, 15), 4), 40)) + 2
                    if e.form == "spline"
                    else 3 * (e.units or 8) + 1
                )
                # A rate with a positive guess and no stated range stays positive.
                low = 0.0 if e.min == -math.inf and e.guess > 0 and self.model.structure.is_rate(name) else e.min
                self.curves.append(Varying(name, e.form, size, span, low, e.max, e.guess, self.size))
                self.size += size
        if self.size > MAX_UNKNOWNS:
            raise InputError("problem.estimate", f"these are {self.size} numbers; the limit is {MAX_UNKNOWNS}.")
        free = np.full(self.size - len(self.constants), np.inf)
        self.lower, self.upper = np.append(self.encode(self.low), -free), np.append(self.encode(self.high), free)

    def _ends(self, problem: Problem, name: str) -> tuple[float, float, float]:
        """A constant's bounds, kept off the ends at which the model is undefined, and its guess."""
        e, model = problem.estimate[name], problem.model
        low = 0.0 if e.min == -math.inf and e.guess > 0 and self.model.structure.is_rate(name) else e.min
        kind = model.coordinates.get(name)
        if kind and not 0 < e.guess < (1 if kind == "logit" else math.inf):
            raise InputError(
                f"problem.estimate.{name}", f"{name} is in {kind} coordinates, so start it off its bounds."
            )
        if low == 0 and (kind or model.spec(name).positive):
            low = 1e-9 * e.guess
        return low, min(e.max, 1 - 1e-12) if kind == "logit" else e.max, e.guess

    def encode(self, values: Array) -> Array:
        return np.arcsinh(values / self.scale)

    def decode(self, theta: Array) -> tuple[Array, Array]:
        """The constants and their derivatives."""
        own = theta[: len(self.constants)]
        return np.minimum(np.maximum(self.scale * np.sinh(own), self.low), self.high), self.scale * np.cosh(own)

    def start(self, seed: int) -> Array:
        parts = [curve.start(np.random.default_rng([seed, k])) for k, curve in enumerate(self.curves)]
        return np.concatenate([self.encode(self.guess), *parts])

    def scattered(self, random: np.random.Generator, afresh: bool) -> Array:
        """Another start: anywhere between two bounds, and else within a factor of about ten of the guess.

        `afresh` forgets the guesses of the rates, and takes rates that act a few times in the span of the data.
        """
        theta, count = self.start(int(random.integers(2**31))), len(self.constants)
        bounded = np.isfinite(self.high - self.low)
        near = self.guess * np.exp(random.normal(0, 1.2, count)) + (self.guess == 0) * random.normal(0, 1, count)
        if afresh:
            rates = np.array([self.model.structure.is_rate(name) for name in self.constants], bool)
            near = np.where(rates, np.exp(random.uniform(0, 4, count)) / self.span, near)
        anywhere = random.uniform(*(np.where(bounded, end[:count], 0) for end in (self.lower, self.upper)))
        theta[:count] = np.where(bounded, anywhere, self.encode(near))
        for curve in self.curves:
            theta[curve.place if curve.form == "spline" else curve.place.stop - 1] += random.normal()
        return np.clip(theta, self.lower, self.upper)

    def model_at(self, theta: Array) -> tuple[Model, dict[tuple[str, ...], Curve]]:
        """The model with these constants, and the curves and schedules that drive it."""
        values = dict(zip(map(self.parameter.__getitem__, self.constants), self.decode(theta)[0].tolist(), strict=True))
        inputs: dict[tuple[str, ...], Curve] = {(curve.name,): curve.curve(theta) for curve in self.curves}
        values |= {curve.name: float(curve.values(np.zeros(1), theta)[0]) for curve in self.curves}
        return self.model.with_parameters(values), inputs | {(n,): s.curve() for n, s in self.schedules.items()}

    def names(self) -> list[str]:
        return [*self.constants, *(f"{curve.name}[{k}]" for curve in self.curves for k in range(curve.size))]
