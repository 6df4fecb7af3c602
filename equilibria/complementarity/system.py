"""A complementarity problem as CasADi functions and numbers, with the residuals that decide success.

Throughout this package, x holds the variables in their own `units`.
"""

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
from ...models.scales import gross, power_of_two
from ...ocp.nlp.program import Program
from .problem import Problem
from .units import Gauge

# An active set gives each variable a side: its LOWER bound, BETWEEN its bounds with its function zero, or its UPPER.
LOWER, BETWEEN, UPPER = -1, 0, 1
DISTANCE = 1e-6
ROUNDING = 4e-16  # of a function's gross size
_BLURRED = 1e-5  # of its size: how well a multiple root is known, which no slope tells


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
        self.x, given = (column(map(ca.SX.sym, names)) for names in (problem.variables, problem.parameters))
        units = ca.SX.sym("unit", len(problem.variables))
        self.p, named = ca.vertcat(given, units), ca.vertcat(self.x * units, given)
        scope = dict(zip([*problem.variables, *problem.parameters], named.nonzeros(), strict=True))
        for name, formula in problem.definitions.items():
            scope[name] = formula.evaluate(scope)
        conditions = problem.conditions
        self.F = ca.densify(column(conditions[n].evaluate(scope) if n in conditions else 0 for n in problem.variables))
        self.objective = problem.minimize.evaluate(scope) if problem.minimize else ca.SX(0)
        self.excess = column(rule.excess.evaluate(scope) for rule in problem.constraints)
        self.J = ca.jacobian(self.F, self.x)
        self.values, self.slopes = Kernel([self.x, self.p], [self.F]), Kernel([self.x, self.p], [self.J], (0,))
        self.rows = ca.vertcat(self.F, self.excess)
        self.terms = Kernel([self.x, self.p], [self.F, gross(self.F)])
        self.affine = not ca.depends_on(self.J, self.x) and self.continuous
        self.names = (
            list(problem.variables),
            [f"condition_{n}" for n in problem.variables] + [c.text for c in problem.constraints],
        )

    @functools.cached_property
    def gradient(self) -> Kernel:
        return Kernel([self.x, self.p], [ca.densify(ca.gradient(self.objective, self.x))])

    @functools.cached_property
    def linearised(self) -> Kernel:
        """The functions and the constraints, their gross sizes, and their Jacobian."""
        parts = [self.rows, gross(self.rows), ca.jacobian(self.rows, self.x)]
        return Kernel([self.x, self.p], parts, (2,))

    @functools.cached_property
    def gauges(self) -> tuple[Kernel, Gauge]:
        """What tells the variables' units, with its gross sizes; and what reads them off."""
        slopes = ca.gradient(self.objective, self.x) if not self.objective.is_constant() else ca.SX(0, 1)
        # A function that has its variable as a factor is zero at the bound 0, but its slope is not.
        own = ca.substitute(self.F, self.x, ca.SX.zeros(self.x.shape))
        slopes = ca.vertcat(slopes, *(self.J[k, k] for k in range(self.x.numel()) if own[k].is_zero()))
        parts = ca.densify(ca.vertcat(self.rows, slopes))
        uses = ca.DM(ca.jacobian_sparsity(parts, self.x), 1).full().T > 0
        return Kernel([self.x, self.p], [parts, gross(parts)]), Gauge(uses)

    @functools.cached_property
    def tapes(self) -> tuple[Tape, Tape]:
        """Of the functions, and of the nonzeros of their Jacobian."""
        return Tape(ca.Function("F", [self.x, self.p], [self.F])), Tape(
            ca.Function("J", [self.x, self.p], [self.J], {"cse": True})
        )

    @functools.cached_property
    def program(self) -> Program:
        """The objective, with the functions and the constraints as rows. Bounds on these make it one branch.

        Its last parameters multiply the objective and each row.
        """
        weight, weights = ca.SX.sym("weight"), ca.SX.sym("weights", self.rows.numel())
        p = ca.vertcat(self.p, weight, weights)
        return Program(self.x, weight * self.objective, weights * self.rows, p, names=lambda: self.names)


_compiled = compiled(Compiled)


class System:
    """A problem's numbers. `p` may have a first axis, to stand for many problems at once; they then need `units`."""

    def __init__(self, problem: Problem, p: Array | None = None, units: Array | None = None) -> None:
        self.problem, self.size = problem, len(problem.variables)
        names = tuple(problem.variables), tuple(problem.parameters)
        formulas = Frozen(problem.conditions), Frozen(problem.definitions)
        self.compiled = _compiled(Form(*names, *formulas, problem.minimize, problem.constraints))
        given = np.array(list(problem.parameters.values()), float) if p is None else p
        self.low, self.high = np.array([(b.min, b.max) for b in problem.variables.values()]).T
        self.paired = np.array([name in problem.conditions for name in problem.variables]) & (self.low < self.high)
        self.start = self.clip(np.array([problem.initial.get(name, b.start) for name, b in problem.variables.items()]))
        self.equality = np.array([rule.equality for rule in problem.constraints], bool)
        if units is None:
            (kernel, gauge), plain = self.compiled.gauges, np.append(given, np.ones(self.size))
            with np.errstate(all="ignore"):
                units = gauge.units(lambda x: kernel(x, plain), self.low, self.high, self.start)
        self.units, self.p = units, np.concatenate([given, np.broadcast_to(units, (*given.shape[:-1], self.size))], -1)
        self.low, self.high, self.start = self.low / units, self.high / units, self.start / units

    @functools.cached_property
    def weight(self) -> float:
        """The factor that gives the objective slopes of about 1."""
        if not self.problem.minimize:
            return 1.0
        return float(1 / _typical(np.abs(self.compiled.gradient(self._samples, self.p)[0]).max(axis=1)))

    @functools.cached_property
    def weights(self) -> Array:
        """The same for each function and constraint."""
        return 1 / _typical(
            np.array([np.abs(self.compiled.linearised(x, self.p)[2]).max(axis=1) for x in self._samples])
        )

    @functools.cached_property
    def _samples(self) -> Array:
        """Points within a unit of the start; or of zero, if the start is far from it between wide bounds."""
        origin = self.clip(0 * self.start)
        middle = np.where(np.isfinite(self.high - self.low), np.clip(self.start, origin - 1, origin + 1), self.start)
        return self.clip(middle + np.vstack([0 * middle, np.random.default_rng(0).uniform(-1, 1, (8, self.size))]))

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.low), self.high)

    def F(self, x: Array) -> Array:
        return self.compiled.values(x, self.p)[0]

    def J(self, x: Array) -> Array:
        return self.compiled.slopes(x, self.p)[0]

    def steepness(self, x: Array) -> Array:
        """How much each function moves when every variable moves by its own size, or by its unit if that is more."""
        slopes = np.abs(self.J(x))
        return (np.where(slopes < np.inf, slopes, 0) * np.maximum(1, np.abs(x))[..., None, :]).sum(axis=-1)

    def residual(self, x: Array, least: float = 0.0) -> Array:
        """The natural residual of each variable, infinite where its function is undefined.

        A function counts relative to its gross size, and a distance from a bound relative to the variable. With
        `least`, a variable counts as no smaller than that share of its unit.
        """
        with np.errstate(all="ignore"):
            values, terms = self.compiled.terms(x, self.p)
            terms = terms + least * self.steepness(x) if least else terms
            return self._natural(x, _signed(values, np.where(terms < np.inf, terms, 0)), least)

    def measure(self, x: Array) -> tuple[Array, Array]:
        """The `residual`, and the same with each function divided by its steepness.

        The second is a relative distance, which stays large where a function merely fades away. Only what exceeds
        the rounding error of a function counts in it.
        """
        with np.errstate(all="ignore"):
            (values, terms), steepness = self.compiled.terms(x, self.p), self.steepness(x)
            terms = np.where(terms < np.inf, terms, 0)
            beyond = np.sign(values) * np.maximum(np.abs(values) - ROUNDING * terms, 0)
            distance = self._natural(x, _signed(beyond, steepness), 1.0)
            if (underflow := (values == 0) & (steepness == 0) & self.paired).any():
                flat = np.broadcast_to(x, values.shape).reshape(-1, self.size)
                low, high = (e.reshape(values.shape) for e in enclose(self.compiled.tapes[0], flat, flat, self.p)[0])
                sign = np.where(low > 0, 1.0, np.where(high < 0, -1.0, 0.0))
                distance = np.where(underflow, self._natural(x, sign, 1.0), distance)
            return self._natural(x, _signed(values, terms), 0.0), distance

    def _natural(self, x: Array, values: Array, least: float) -> Array:
        """|x - clip(x - F)|, in which a distance from a bound is relative to x; infinite where it is undefined."""
        size = np.maximum(np.abs(x), least)
        above, below = _signed(x - self.low, size), _signed(x - self.high, size)
        found = np.abs(np.where(self.low == self.high, above, np.minimum(np.maximum(values, below), above)))
        return np.where(np.isnan(found), np.inf, found)

    def blur(self, x: Array, between: Array) -> Array:
        """How far points may be from the roots of the functions that are `between` their bounds, to first order."""
        with np.errstate(all="ignore"):
            values, terms = self.compiled.terms(x, self.p)
            errors = np.where(between, np.abs(values) + ROUNDING * terms, 0)
            slopes = np.where(between[..., None] & between[..., None, :], self.J(x), np.eye(self.size))
            regular: Any = np.isfinite(slopes).all(axis=(-2, -1))
            regular[regular] = np.linalg.slogdet(slopes[regular])[0] != 0
            found = np.full(x.shape, np.inf)
            found[regular] = (np.abs(np.linalg.inv(slopes[regular])) @ errors[regular][..., None])[..., 0]
        return np.where(between, np.fmin(found, _BLURRED * np.maximum(np.abs(x), _BLURRED)), 0) + ROUNDING * np.abs(x)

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


def _signed(error: Array, size: Array) -> Array:
    """As `relative`, with the sign of the error."""
    return np.where(error == 0, 0.0, error / size)


def _typical(slopes: Array) -> Array:
    """The middle one of the finite, positive slopes along the first axis, as a power of two."""
    usable = np.isfinite(slopes) & (slopes > 0)
    ordered = np.sort(np.where(usable, slopes, np.inf), axis=0)
    return power_of_two(np.take_along_axis(ordered, (usable.sum(axis=0) // 2)[None], 0)[0])
