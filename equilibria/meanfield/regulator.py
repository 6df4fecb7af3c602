"""The regulator's problem: the best course of some parameters, given that people answer it in equilibrium."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import casadi as ca
import numpy as np

from ...models.accepted import BoundsLike, Formula, ParameterLike
from ...models.bounds import Bounds
from ...models.compiled import Array, Kernel, compiled
from ...models.errors import InputError, choice, count, listed, number, table
from ...models.expressions import Expression, Name, Node
from ...models.flattening import spread as spread_over
from ...models.groups import ACROSS
from ...models.integration.breakpoints import merge
from ...models.integration.curves import Curve, Schedule, spread
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Optimality, Result, Table
from ...models.structure import Axis
from ...ocp.nlp.collocation import scheme, split
from ...ocp.nlp.multistart import multistart
from ...ocp.nlp.program import Outcome
from ...ocp.solvers.catalogue import Solver
from .equilibrium import Equilibrium
from .game import Game
from .mesh import local_errors, refined, sampled
from .methods import Method
from .reduced import descend
from .solve import solve, solve_ramped
from .system import Equations, System
from .transcription import Transcription

MAX_KNOTS = 500
_SCHEME = scheme("gauss", 3)
_PLAIN_ITERATIONS = 40
_ROUNDINGS = (1e-2, 1e-3, 1e-4)
_STEEPNESS = (1e1, 1e3, 1e5)  # of the ramps: gentle ones leave no flat stretch to stop on, and steep ones are true


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Regulation(Result):
    """The regulator's best design found, and how people answer it. Its tables are "design" and "trajectory".

    Attributes:
        objective: The regulator's cost in `equilibrium`.
        knots: The times between which the design is linear.
        design: Each parameter's values at the knots.
        equilibrium: The game solved afresh under the design.
        baseline: The objective with the model's own parameters; NaN if it has no value for one, or no verified
            equilibrium.
    """

    task: ClassVar[str] = "regulator"
    objective: float
    knots: Array
    design: Mapping[str, Array]
    equilibrium: Equilibrium
    baseline: float  # the objective with the model's own parameters

    def results(self) -> dict[str, Any]:
        own = {"objective": self.objective, "baseline": self.baseline, "knots": self.knots, "design": self.design}
        return own | {"optimality": self.optimality} | self.equilibrium.results()

    def tables(self) -> dict[str, Table]:
        return {"design": {"t": self.knots, **self.design}} | self.equilibrium.tables()


class _Candidate(NamedTuple):
    outcome: Outcome
    path: Curve
    design: Array


class _Found(NamedTuple):
    """The best design, the game solved afresh under it, and the cost at which each start ended."""

    design: Array
    objective: float
    equilibrium: Equilibrium
    checks: tuple[Check, ...]
    optima: list[float]
    ran: dict[str, Any]
    failure: tuple[str, str] | None = None


def regulate(
    game: Game,
    design: Mapping[str, BoundsLike],
    *,
    running_cost: Formula = 0.0,
    terminal_cost: Formula = 0.0,
    knots: int | Sequence[float] | Array = 11,
    parameters: Mapping[str, ParameterLike] | None = None,
    solver: str | Solver = "ipopt",
    tolerance: float = 1e-6,
    starts: int = 2,
    seed: int = 0,
    strict: bool = True,
) -> Regulation:
    """Minimise a regulator's costs over the course of some parameters, while people answer in equilibrium.

    Args:
        game: What people choose, and what it costs them.
        design: The parameters to choose, each with finite bounds. Each is the same for all groups.
        running_cost: The regulator's cost for each unit of time. It may use the model's totals, names such as I[old],
            and `mean(...)` and `variance(...)` over the groups.
        terminal_cost: The regulator's cost at the horizon, likewise.
        knots: The times between which the design is linear: a number of even ones, or a list from 0 to the horizon.
        parameters: Values for the game's parameters, and for names that only these costs use.
        solver: A back end's name, or a `Solver`.
        tolerance: Relative to the objective.
        starts: How many starts to try.
        seed: Of the random starts.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The best local optimum of the starts.

    Raises:
        InputError: If there is no cost or no design, a design sets the initial state, or a bound, a formula or the
            knots are bad.
        SolveError: If no answer is verified, unless `strict` is false.
    """
    watch, tolerance = Stopwatch(), number("method.tolerance", tolerance, 1e-9, 0.1)
    starts, random = count("method.starts", starts, 1, 100), np.random.default_rng(count("method.seed", seed, 0, 2**53))
    task = _Task(game, design, knots, (running_cost, terminal_cost), parameters or {}, Solver.read(solver), tolerance)
    with np.errstate(all="ignore"):
        shares = [0.5 if k == 1 else random.random(task.low.shape) for k in range(starts)]
        designs = [task.first, *(task.low + (task.high - task.low) * share for share in shares[1:])]
        found = (_over_designs if task.all_or_nothing() else _as_program)(task, designs, tolerance, random)
        with phase("verify"):
            baseline = task.cost_of(solve(task.game, strict=False)) if task.has_own_values else np.nan
    several = bool(found.optima) and np.ptp(found.optima) > 1e-4 * task.size_of(found.objective)
    return Regulation(
        objective=found.objective,
        knots=task.knots,
        design=dict(zip(task.names, found.design.T, strict=True)),
        equilibrium=found.equilibrium,
        baseline=baseline,
        certificate=Certificate((*found.checks, *found.equilibrium.certificate)),
        optimality=Optimality.LOCAL,
        claim=f"A local optimum, the best of {len(found.optima)} of {starts} starts, with people in equilibrium.",
        method=found.ran | {"tolerance": tolerance, "starts": starts, "rounding": task.rounding},
        warnings=("The starts end at different local optima; more method.starts may find a better one.",) * int(several)
        + found.equilibrium.warnings,
        labels=game.model.member.labels,
        failure=found.equilibrium.failure or found.failure,
    ).conclude(watch, strict)


def _as_program(task: _Task, designs: list[Array], tolerance: float, random: Any) -> _Found:
    """The design and the equilibrium as the variables of one program, whose mesh is refined until its cost is true."""
    tried = [found for _, found in multistart(task.start_from, designs)]
    best = min(tried, key=lambda found: (not found.outcome.converged, found.outcome.objective))
    for rounds_left in range(4, -1, -1):
        with phase("verify"):
            objective, fresh = task.judge(best.design)
        gap = abs(objective - best.outcome.objective) / task.size_of(objective)
        if gap <= tolerance or not rounds_left or not best.outcome.converged:
            break
        errors = local_errors(system := task.system_under(best.design), best.path).max(axis=(1, 2))
        best = task.optimise(refined(system, best.path, errors, errors.max() / 30), best.path, best.design, True)
    checks = (
        Check("objective", gap, tolerance, "the program's against that of the game solved afresh"),
        task.neighbours(best.design, objective, fresh, random, tolerance),
    )
    optima = [found.outcome.objective for found in tried if found.outcome.converged]
    ran = {"name": "collocation", "solver": task.solver.name, "intervals": len(best.path.breaks) - 1}
    failure = None if best.outcome.converged else ("unsolved", f"{best.outcome.message}.")
    return _Found(best.design, objective, fresh, checks, optima, ran, failure)


def _over_designs(task: _Task, designs: list[Array], tolerance: float, random: Any) -> _Found:
    """The design alone, with the game solved for each under ramps that are steepened until the true game agrees."""

    def search(steepness: float, start: Array) -> tuple[float, Array]:
        last = None

        def cost(design: Array) -> float:
            nonlocal last
            found = solve_ramped(task.under(design), task.method, steepness, last)
            last = found or last
            return task.integral(found) if found else np.nan

        design = descend(cost, start, task.low, task.high, tolerance / 10)
        return float(np.nan_to_num(cost(design), nan=np.inf)), design

    tried = [found for _, found in multistart(functools.partial(search, _STEEPNESS[0]), designs)]
    design = min(tried, key=lambda found: found[0])[1]
    for steepness in _STEEPNESS[1:]:
        design = search(steepness, design)[1]
        with phase("verify"):
            objective, fresh = task.judge(design)
        if (check := task.neighbours(design, objective, fresh, random, tolerance)).passed:
            break
    ran = {"name": "reduced", "solver": "l-bfgs-b", "intervals": len(fresh.path.breaks) - 1}
    return _Found(design, objective, fresh, (check,), [value for value, _ in tried if np.isfinite(value)], ran)


class _Task:
    """The checked problem. Designs are arrays of (knots, names)."""

    def __init__(
        self, game: Game, design: Any, knots: Any, costs: Any, parameters: Any, solver: Solver, tolerance: float
    ) -> None:
        self.formulas = [
            Expression.read(f"problem.{key}", source, ACROSS)
            for key, source in zip(("running_cost", "terminal_cost"), costs, strict=True)
        ]
        if not any(formula.names for formula in self.formulas):
            raise InputError("problem.running_cost", "there is nothing to minimise: give a running or a terminal cost.")
        self.game = game = game.adding_parameters(parameters, [n for formula in self.formulas for n in formula.names])
        self.solver, self.method = solver, Method(tolerance=min(tolerance, 1e-6))
        self.knots, self.rounding = _read_knots(knots, game.horizon), 0.0
        self.weight = 1.0  # the factor of the costs in the program, set at the first start
        bounds = {n: Bounds.read(f"problem.design.{n}", ends) for n, ends in table("problem.design", design).items()}
        if not bounds:
            raise InputError("problem.design", "missing: name a parameter and its bounds.")
        member, first = game.model.member, []
        free = {*member.parameter_names, *game.uses(game.formulas)} - {*game.controls, *game.model.mixing, "t"}
        self.has_own_values = all(name in member.parameters for name in bounds)
        for name, ends in bounds.items():
            key = f"problem.design.{name}"
            choice(key, "parameter", name, sorted(free - {*member.states, *member.outputs}))
            if not ends.finite:
                raise InputError(key, "a design needs finite bounds.")
            if name in game.uses(member.initial.values()):
                raise InputError(key, f"{name} sets the initial state, which the regulator cannot choose.")
            member.check_range(key, name, ends.min, ends.max)
            own = member.constants.get(name, ends.start) if ends.guess is None else ends.guess
            first.append((ends.min, ends.max, min(max(own, ends.min), ends.max)))
        self.names = tuple(bounds)
        self.low, self.high, self.first = (np.tile(side, (len(self.knots), 1)) for side in zip(*first, strict=True))
        self.plain = game.with_parameters(dict(zip(self.names, self.first[0], strict=True)))
        self.costs(System(self.plain))

    def costs(self, system: System) -> tuple[list[Any], Kernel]:
        """The two costs as CasADi functions of every group's (y, z, p), and as one kernel."""
        model = system.game.model
        varying = model.varying(system.game.choices)
        totals = {name: spread_over(model, formula, varying).tree for name, formula in model.totals.items()}

        def rule(node: Node) -> Node:
            return totals[node.name].rewrite(rule) if isinstance(node, Name) and node.name in totals else node

        formulas = tuple(spread_over(model, formula, varying).rewritten(rule) for formula in self.formulas)
        return _costs(system.equations, Axis(model.groups, tuple(model.m.tolist())), formulas, self.weight)

    def under(self, design: Array) -> Game:
        courses = (Schedule(tuple(self.knots), tuple(values)) for values in design.T)
        return self.game.with_parameters(dict(zip(self.names, courses, strict=True)))

    def system_under(self, design: Array) -> System:
        return System(self.under(design), rounding=self.rounding)

    def judge(self, design: Array, guess: Equilibrium | None = None) -> tuple[float, Equilibrium]:
        found = solve(self.under(design), self.method, guess=guess, strict=False)
        return self.cost_of(found), found

    def cost_of(self, found: Equilibrium) -> float:
        return self.integral(found) if found.status == "verified" else np.nan

    def size_of(self, objective: float) -> float:
        return max(abs(objective), 1e-9 / self.weight)

    def integral(self, found: Equilibrium) -> float:
        system, rule = System(found.game, smoothing=found.smoothing), scheme("gauss", 8)
        mesh, kernel = split(found.path.breaks, 2), self.costs(system)[1]
        times = np.append(spread(mesh, rule.points), mesh[-1])
        y, p = found.path(times).reshape(len(times), system.groups, -1), system.data(times)
        running, terminal = kernel(*(part.reshape(len(times), -1) for part in (y, system.met(y, p), p)))
        return float(np.outer(np.diff(mesh), rule.weights).ravel() @ running[:-1, 0] + terminal[-1, 0])

    def neighbours(self, design: Array, objective: float, found: Equilibrium, random: Any, tolerance: float) -> Check:
        """The most that small moves of the design gain, each judged by its own equilibrium."""
        moves = [*np.eye(len(self.names))[:3, None], random.normal(size=design.shape)]
        trials = [design + sign * 0.005 * move * (self.high - self.low) for move in moves for sign in (1, -1)]
        trials = [np.clip(trial, self.low, self.high) for trial in trials]
        with phase("verify"):
            distinct = {trial.tobytes(): trial for trial in trials}.values()
            gain = np.max([0, *(objective - self.judge(trial, found)[0] for trial in distinct)])
        return Check("neighbours", float(gain) / self.size_of(objective), tolerance)

    def all_or_nothing(self) -> bool:
        """Whether some choice is, under the first design. The costs are weighed on the way."""
        self.guess = guess = solve(self.under(self.first), replace(self.method, tolerance=1e-4), strict=False)
        self.weigh(guess)
        system = System(guess.game)
        return system.is_flat(*sampled(system, guess.path, (0.5,)))

    def weigh(self, found: Equilibrium) -> None:
        """Scale costs that are so small that any start would pass for the optimum, or so large that none would."""
        size = abs(self.cost_of(found))
        if size < 1e-3:  # This start may just be a good one, so see what the ends of the bounds would cost.
            ends = [abs(self.cost_of(replace(found, game=self.under(end)))) for end in (self.low, self.high)]
            size = max(size, *filter(np.isfinite, ends), 0.0)
        self.weight = float(10 ** -np.round(np.log10(size))) if 0 < size < 1e-3 or size > 1e3 else 1.0

    def start_from(self, design: Array) -> _Candidate:
        rough = replace(self.method, tolerance=1e-4)
        guess = self.guess if design is self.first else solve(self.under(design), rough, strict=False)
        system = System(guess.game)
        mesh = merge(0.0, self.game.horizon, system.breaks)
        mesh = split(mesh, np.ceil(np.diff(mesh) / mesh[-1] * 20 - 1e-6).clip(1))
        for _ in range(4):
            path = _SCHEME.curve(mesh, guess.path.on(mesh, _SCHEME.nodes))
            mesh = split(mesh, 1 + (local_errors(system, path).max(axis=(1, 2)) > 1e-3))
        return self.optimise(mesh, guess.path, design)

    def optimise(self, mesh: Array, path: Curve, design: Array, near: bool = False) -> _Candidate:
        """Where the corners of people's bounds stall the solver, they are rounded, and then sharpened again."""

        def attempt(rounding: float, path: Curve, design: Array, near: bool, limit: int) -> _Candidate:
            system = System(self.plain, rounding=rounding)
            program = Transcription(system, _SCHEME, mesh, self.names, self.knots, self.costs(system)[0])
            options = {"mode": "near" if near else "cold", "iterations": limit}
            outcome, path, design = program.solve(self.solver, path, design, (self.low, self.high), **options)
            return _Candidate(replace(outcome, objective=outcome.objective / self.weight), path, design)

        best = attempt(self.rounding, path, design, near, _PLAIN_ITERATIONS)
        for k, rounding in enumerate(() if best.outcome.converged else _ROUNDINGS):
            found = attempt(rounding, path, design, near or k > 0, 150)
            if not found.outcome.converged:
                break
            best, self.rounding, (_, path, design) = found, rounding, found
        return best


@compiled
def _costs(e: Equations, axis: Axis, formulas: tuple[Expression, ...], weight: float) -> tuple[list[Any], Kernel]:
    point = [ca.SX.sym("all", part.numel(), axis.size) for part in (e.y, e.z, e.p)]
    scope = {}
    for formula in formulas:
        for name in formula.names:
            stem, k = axis.split(name)
            value = e.respond(e.symbols.look_up(stem, formula.key))
            scope[name] = ca.substitute([value], [e.y, e.z, e.p], [part[:, k or 0] for part in point])[0]
    values = [formula.evaluate(scope) for formula in formulas]
    return [ca.Function("cost", point, [weight * value]) for value in values], Kernel([*map(ca.vec, point)], values)


def _read_knots(knots: Any, horizon: float) -> Array:
    key = "problem.knots"
    if np.isscalar(knots):
        return np.linspace(0, horizon, count(key, knots, 1, MAX_KNOTS))
    times = np.array([number(key, time, 0, horizon) for time in listed(key, knots)])
    if not 2 <= len(times) <= MAX_KNOTS or times[0] != 0 or times[-1] != horizon or (np.diff(times) <= 0).any():
        raise InputError(key, f"expected a count, or up to {MAX_KNOTS} rising times from 0 to {horizon:g}.")
    return times
