"""A complementarity problem as CasADi functions and numbers, with the residuals that decide success."""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, column, compiled
from ...models.compiled.intervals import enclose
from ...models.compiled.tape import Tape
from ...models.expressions import Constraint, Expression, Smoothness, smoothness
from ...models.frozen import Frozen
from ...models.results import Check
from ...ocp.nlp.program import Program
from .problem import Problem

# An active set gives each variable a side: its LOWER bound, BETWEEN its bounds with its function zero, or its UPPER.
LOWER, BETWEEN, UPPER = -1, 0, 1
DISTANCE = 1e-6


class Form(NamedTuple):
    """A problem without its numbers."""

    variables: tuple[str, ...]
    parameters: tuple[str, ...]
    conditions: Frozen[str, Expression]
    definitions: Frozen[str, Expression]
    minimize: Expression | None
    constraints: tuple[Constraint, ...]


class Compiled:
    """What problems of one structure share. A variable without a condition has the function 0."""

    def __init__(self, problem: Form) -> None:
        definitions = {name: (formula,) for name, formula in problem.definitions.items()}
        goals = [*filter(None, [problem.minimize]), *(rule.excess for rule in problem.constraints)]
        self.continuous = smoothness([*problem.conditions.values()], definitions, problem.variables) > Smoothness.JUMP
        self.smooth_goal = smoothness(goals, definitions, problem.variables) is Smoothness.SMOOTH
        self.x, self.p = (column(map(ca.SX.sym, names)) for names in (problem.variables, problem.parameters))
        scope = dict(zip([*problem.variables, *problem.parameters], ca.vertcat(self.x, self.p).nonzeros(), strict=True))
        for name, formula in problem.definitions.items():
            scope[name] = formula.evaluate(scope)
        conditions = problem.conditions
        self.F = ca.densify(column(conditions[n].evaluate(scope) if n in conditions else 0 for n in problem.variables))
        self.objective = problem.minimize.evaluate(scope) if problem.minimize else ca.SX(0)
        self.excess = column(rule.excess.evaluate(scope) for rule in problem.constraints)
        self.J = ca.jacobian(self.F, self.x)
        self.values, self.slopes = Kernel([self.x, self.p], [self.F]), Kernel([self.x, self.p], [self.J], (0,))
        self.goal = Kernel([self.x, self.p], [self.objective, self.excess])
        self.affine = not ca.depends_on(self.J, self.x) and self.continuous
        self.names = (
            list(problem.variables),
            [f"condition_{n}" for n in problem.variables] + [c.text for c in problem.constraints],
        )

    @functools.cached_property
    def gradient(self) -> Kernel:
        return Kernel([self.x, self.p], [ca.densify(ca.gradient(self.objective, self.x))])

    @functools.cached_property
    def tapes(self) -> tuple[Tape, Tape]:
        """Of the functions, and of the nonzeros of their Jacobian."""
        return Tape(ca.Function("F", [self.x, self.p], [self.F])), Tape(
            ca.Function("J", [self.x, self.p], [self.J], {"cse": True})
        )

    @functools.cached_property
    def program(self) -> Program:
        """The objective, with the functions and the constraints as rows. Bounds on these make it one branch.

        Its last parameter multiplies the objective.
        """
        weight, rows = ca.SX.sym("weight"), ca.vertcat(self.F, self.excess)
        return Program(self.x, weight * self.objective, rows, ca.vertcat(self.p, weight), names=lambda: self.names)


_compiled = compiled(Compiled)


class System:
    """A problem's numbers. `p` may have a first axis, to stand for many problems at once."""

    def __init__(self, problem: Problem, p: Array | None = None) -> None:
        self.problem, self.size = problem, len(problem.variables)
        names = tuple(problem.variables), tuple(problem.parameters)
        formulas = Frozen(problem.conditions), Frozen(problem.definitions)
        self.compiled = _compiled(Form(*names, *formulas, problem.minimize, problem.constraints))
        self.p = np.array(list(problem.parameters.values()), float) if p is None else p
        self.low, self.high = np.array([(b.min, b.max) for b in problem.variables.values()]).T
        self.paired = np.array([name in problem.conditions for name in problem.variables]) & (self.low < self.high)
        self.start = self.clip(np.array([problem.initial.get(name, b.start) for name, b in problem.variables.items()]))
        self.equality = np.array([rule.equality for rule in problem.constraints], bool)

    @functools.cached_property
    def weight(self) -> float:
        """A factor for an objective so flat that a solver would take any point for stationary; else 1."""
        if not self.problem.minimize:
            return 1.0
        slopes = np.abs(self.compiled.gradient(np.vstack([self.start, self.random_starts(8, 0)]), self.p)[0])
        steepest = slopes[np.isfinite(slopes)].max(initial=0)
        return float(1 / steepest) if 1e-100 < steepest < 1e-2 else 1.0

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.low, self.high)

    def F(self, x: Array) -> Array:
        return self.compiled.values(x, self.p)[0]

    def J(self, x: Array) -> Array:
        return self.compiled.slopes(x, self.p)[0]

    def natural(self, x: Array, values: Array) -> Array:
        """x - clip(x - F), written so that a large x does not swallow a small F."""
        return np.where(self.low == self.high, x - self.low, np.clip(values, x - self.high, x - self.low))

    def steepness(self, x: Array) -> Array:
        """How much each function moves when every variable moves by its own size, or by 1 if that is more."""
        slopes = np.abs(self.J(x))
        return (np.where(slopes < np.inf, slopes, 0) * np.maximum(1, np.abs(x))[..., None, :]).sum(axis=-1)

    def measure(self, x: Array) -> tuple[Array, Array]:
        """The natural residual of each variable, and the same with each function divided by its steepness.

        The second is a relative distance, which stays large where a function merely fades away. Only what exceeds
        the rounding error of a function counts in either. Both are infinite where a function is undefined.
        """
        with np.errstate(all="ignore"):
            values, steepness, size = self.F(x), self.steepness(x), np.maximum(1, np.abs(x))
            values = np.sign(values) * np.maximum(np.abs(values) - 4e-16 * steepness, 0)
            distance = np.abs(self.natural(x, np.where(values == 0, 0, values / steepness * size))) / size
            if (distance > DISTANCE).any() or ((steepness == 0) & self.paired).any():
                flat = np.broadcast_to(x, values.shape).reshape(-1, self.size)
                low, high = (
                    end.reshape(values.shape) for end in enclose(self.compiled.tapes[0], flat, flat, self.p)[0]
                )
                faded = np.abs(self.natural(x, np.sign(low) * 1e300)) / size
                distance = np.where((values == 0) & (steepness == 0), faded, distance)
                noise = (low <= 0) & (high >= 0) & np.isfinite(high - low)
                distance = np.where(noise, np.abs(x - self.clip(x)) / size, distance)
            residual = np.abs(self.natural(x, values))
        return np.where(np.isnan(residual), np.inf, residual), np.where(np.isnan(residual + distance), np.inf, distance)

    def solves(self, x: Array, tolerance: float) -> Any:
        residual, distance = self.measure(x)
        return (residual.max(axis=-1) <= tolerance) & (distance.max(axis=-1) <= max(DISTANCE, tolerance))

    def checks(self, points: Array, tolerance: float) -> tuple[Check, Check]:
        """The certificate of some solutions (solutions, variables): the worst of each measure."""
        names, found = list(self.problem.variables), []
        limits = {"natural residual": tolerance, "relative distance": max(DISTANCE, tolerance)}
        for (name, limit), values in zip(limits.items(), self.measure(points), strict=True):
            worst = float(values.max())
            found.append(
                Check(name, worst, limit, f"largest for {names[values.max(axis=0).argmax()]}" * (worst > limit))
            )
        return found[0], found[1]

    def sides(self) -> list[list[int]]:
        """The sides open to each variable."""
        return [
            [BETWEEN, *[LOWER] * bool(low > -np.inf), *[UPPER] * bool(high < np.inf)]
            if paired
            else [LOWER if low == high else BETWEEN]
            for paired, low, high in zip(self.paired, self.low, self.high, strict=True)
        ]

    def active_sets(self, most: int) -> Any:
        """Every active set (sets, variables), or None if there are more than `most`."""
        sides = self.sides()
        return (
            np.array(list(itertools.product(*sides)))
            if sum(np.log([len(s) for s in sides])) <= np.log(most) + 1e-9
            else None
        )

    def sides_at(self, x: Array) -> Any:
        """The active set that the natural residual suggests."""
        with np.errstate(all="ignore"):
            step = self.F(x) / self.steepness(x) * np.maximum(1, np.abs(x))
            moved = x - np.where(step == step, np.clip(step, -1e300, 1e300), 0)
        sides = np.where(moved <= self.low, LOWER, np.where(moved >= self.high, UPPER, BETWEEN))
        return np.where(self.paired, sides, np.where(self.low == self.high, LOWER, BETWEEN))

    def box(self, sides: Any) -> tuple[Any, Any]:
        """The bounds of the variables on these active sets."""
        return np.where(sides == UPPER, self.high, self.low), np.where(sides == LOWER, self.low, self.high)

    def signs(self, sides: Any) -> tuple[Any, Any]:
        """The bounds of the functions on these active sets."""
        return np.where(self.paired & (sides != UPPER), 0, -np.inf), np.where(self.paired & (sides != LOWER), 0, np.inf)

    def random_starts(self, count: int, seed: int) -> Array:
        """Uniform between two bounds; else at distances from the start or the bound that span decades."""
        rng, shape = np.random.default_rng(seed), (count, self.size)
        reach = np.maximum(1, np.abs(self.start)) * 10 ** rng.uniform(-1.5, 1.7, (count, 1)) * rng.normal(size=shape)
        with np.errstate(invalid="ignore"):
            x = np.where(
                np.isfinite(self.high - self.low),
                self.low + (self.high - self.low) * rng.random(shape),
                self.start + reach,
            )
            return self.clip(np.where(x < self.low, 2 * self.low - x, np.where(x > self.high, 2 * self.high - x, x)))
