"""One problem with one method: meshes, scales, quick simulations and single solves, for search and refinement."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, SolveError
from ...models.integration.adaptive import integrate
from ...models.integration.breakpoints import breakpoints, merge
from ...models.integration.curves import Curve, spread
from ...models.integration.trajectory import Trajectory
from ..nlp.collocation import scheme, split
from ..solvers.catalogue import Solver
from .methods import Collocation, Method, MultipleShooting
from .plan import Iterate, Plan, Policy, Scales
from .problem import MAX_INTERVALS, Problem
from .stepping import inside, march
from .system import system_of
from .transcriptions.direct import Shape, Transcription, gains_along, transcription_of
from .transcriptions.rules import Collocating, Shooting

MAX_SUBSTEPS = 8
MAX_VARIABLES = 2_000_000
_STIFF = 4096


class Rating(NamedTuple):
    """A plan's cost, and the largest scaled violation of a constraint; both infinite if it cannot be simulated."""

    cost: float
    violation: float


class Job:
    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.system = problem, system_of(problem)
        self.solver = Solver.read(method.solver)
        self.p = self.system.symbols.values(problem.model)
        self.first = self.system.symbols.encode(problem.model.initial_state())
        self.low, self.high = problem.each("min"), problem.each("max")
        self.horizon: float = problem.horizon.guess if problem.free else problem.horizon
        self.method = method if type(method) is not Method else self._choose(method)
        usual = (
            max(self.method.degree - 2, min(self.method.degree - 1, 1)) if isinstance(self.method, Collocation) else 1
        )
        self.degree = 0 if problem.windows else usual if method.control_degree is None else method.control_degree

    def _choose(self, method: Method) -> Method:
        """Shooting suits a few states under controls that hold still; collocation all else."""
        windows = self.problem.windows
        shoot = windows and self.system.states <= 12 and self.steps <= max(512, MAX_SUBSTEPS * windows)
        return (MultipleShooting if shoot else Collocation)(**vars(method))

    def mesh(self, intervals: int, horizon: float | None = None) -> Array:
        """Equal intervals, cut again at the model's breakpoints unless these move with a free horizon."""
        problem = self.problem
        even = problem.start + np.linspace(0, horizon or self.horizon, intervals + 1)
        if problem.free or not self.system.timed:
            return even
        return merge(even[0], even[-1], even, self._breakpoints)

    @functools.cached_property
    def _breakpoints(self) -> Array:
        problem = self.problem
        return breakpoints(
            problem.model, problem.start, problem.start + self.horizon, tuple(problem.controls), problem.formulas
        )

    @functools.cached_property
    def steps(self) -> int:
        """How many Runge-Kutta steps follow the model roughly over the horizon, under low, middle and high controls."""
        steps, middle = 16, self.problem.each("start")
        for values in (middle, *(np.where(np.isfinite(end), end, middle) for end in (self.low, self.high))):
            mesh = self.mesh(16)
            policy, times = Policy.steps(mesh, np.tile(values, (len(mesh) - 1, 1))), np.linspace(mesh[0], mesh[-1], 65)
            trial, coarse = steps, march(self.system, policy, steps // 16, self.first, self.p)[0](times)
            while trial <= _STIFF:
                fine = march(self.system, policy, trial // 8, self.first, self.p)[0](times)
                with np.errstate(invalid="ignore", over="ignore"):
                    if (
                        np.isfinite(fine).all()
                        and (np.abs(fine - coarse) <= 2e-3 * np.abs(fine).max(axis=0) + 1e-12).all()
                    ):
                        break
                trial, coarse = 2 * trial, fine
            # A model that blows up or is undefined under an extreme control says nothing about the step.
            if trial <= _STIFF or self._integrable(policy):
                steps = trial
            if steps > _STIFF:
                break
        return steps

    @property
    def stiff(self) -> bool:
        return self.steps > _STIFF

    def _integrable(self, policy: Policy) -> bool:
        try:
            self.trajectory(policy, 1e-6)
        except SolveError:
            return False
        return True

    def first_mesh(self, intervals: int | None = None, horizon: float | None = None) -> tuple[Array, int]:
        """The mesh to start on, and its substeps."""
        method, windows = self.method, self.problem.windows
        shooting = isinstance(method, MultipleShooting)
        if shooting and self.stiff and not (method.intervals or intervals):
            wanted = method.max_intervals // 2
        else:
            needed = self.steps // MAX_SUBSTEPS if shooting and windows else self.steps // 4
            wanted = (
                intervals or method.intervals or max(1 if windows else 20, needed if shooting else min(needed, 100))
            )
        count = windows * -(-wanted // windows) if windows else wanted
        if count > MAX_INTERVALS:
            raise InputError("method.intervals", f"whole windows need {count} intervals; the limit is {MAX_INTERVALS}.")
        return self.mesh(count, horizon), self.substeps(2 * self.steps / count if windows else 4)

    def substeps(self, wanted: float) -> int:
        """The substeps to use where `wanted` would do. Multiples of 4 end on the points where path constraints hold."""
        if fixed := getattr(self.method, "substeps", None):
            return fixed
        unit = 4 if self.system.paths else 1
        return int(min(unit * np.ceil(wanted / unit), MAX_SUBSTEPS))

    def trajectory(self, policy: Policy, tolerance: float = 1e-11) -> Trajectory:
        """An adaptive simulation, which shares nothing with the program but the model's equations."""
        problem = self.problem
        return integrate(
            problem.model,
            float(policy.mesh[-1]),
            start=problem.start,
            inputs={tuple(problem.controls): policy.curve},
            integrands=[problem.running_cost, *self.system.integrands],
            tolerance=tolerance,
        )

    def simulate(self, policy: Policy, substeps: int = 4) -> Plan:
        """A quick plan for a policy. Its path is NaN where the model cannot be followed."""
        policy = Policy(policy.mesh, np.clip(policy.coefficients, self.low, self.high))
        if not self.stiff:
            counts = np.ceil(3 * self.steps * np.diff(policy.mesh) / self.horizon).astype(int)
            return Plan(
                policy, march(self.system, policy, np.clip(counts, 4, 4 * _STIFF), self.first, self.p)[0], substeps
            )
        try:
            return Plan(policy, self.states_of(self.trajectory(policy, 1e-6)), substeps)
        except SolveError:
            return Plan(policy, Curve.steps(policy.mesh[[0, -1]], np.nan * self.first), substeps)

    def states_of(self, trajectory: Trajectory) -> Curve:
        return Curve(trajectory.path.breaks, trajectory.path.coefficients[..., : self.system.states])

    def along(self, plan: Plan, places: Array) -> list[Array]:
        """The arguments (t, z, u, p) at these places of every interval."""
        mesh = plan.policy.mesh
        with np.errstate(invalid="ignore", over="ignore"):
            return [spread(mesh, inside(places))[..., None], plan.path.on(mesh, places), plan.policy.at(places), self.p]

    def scales(self, plan: Plan) -> Scales:
        system, policy = self.system, plan.policy
        arguments = self.along(plan, np.linspace(0, 1, max(5, 200 // policy.intervals)))

        def largest(values: Array) -> Array:
            return np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=(0, 1))

        states = largest(arguments[1])
        kin = np.isin(system.symbols.states, self.problem.model.compartments)
        states = np.where(kin, np.maximum(states, 1e-4 * states[kin].max(initial=0)), states)
        states = np.where(
            (states > 1e-12) & (np.array(system.symbols.coordinates) == ""), states, np.maximum(states, 1)
        )
        ends = np.abs(np.nan_to_num([self.low, self.high], posinf=0, neginf=0)).max(axis=0)
        controls = np.where(np.isfinite(self.high - self.low), ends, np.maximum(ends, largest(arguments[2])))
        controls = np.where(controls > 1e-6 * np.isinf(self.high - self.low), controls, 1.0)

        ending = np.nan_to_num(system.end(*(a[-1, -1] for a in arguments[:3]), self.p)[0], posinf=0, neginf=0)
        gains = np.nan_to_num(gains_along(system, plan, self.p), posinf=0, neginf=0)
        cost = max(abs(gains[:, 0].sum() + ending[0]), 1e-3 * (np.abs(gains[:, 0]).sum() + abs(ending[0])))
        cost = max(cost, 1e-4 * self._cost_of_nudge(arguments, 0.03 * states, 0.03 * controls, policy.horizon))
        constraints = np.zeros(0)
        if self.problem.constraints:
            sides, reach = (largest(v).reshape(-1, 2) for v in system.sides(*arguments, np.append(states, controls)))
            # A constraint is measured against its smaller side, as a cap is; against the other if that one is zero.
            constraints = np.where(sides.min(axis=1) > 0, sides.min(axis=1), sides.max(axis=1))
            reach = np.minimum(reach.max(axis=1), np.where(sides.min(axis=1) > 0, sides.max(axis=1), np.inf))
            if system.integrals:
                offsets = np.abs(ending[-system.integrals :])
                constraints[-system.integrals :] = np.where(offsets > 0, offsets, np.abs(gains[:, 1:]).sum(axis=0))
                reach[-system.integrals :] *= policy.horizon
            constraints = np.maximum(constraints, 1e-4 * reach)
        return Scales(states, controls, float(cost) or 1.0, np.where(constraints > 0, constraints, 1.0))

    def _cost_of_nudge(self, arguments: list[Array], states: Array, controls: Array, horizon: float) -> float:
        """How much the cost moves when all states and controls do: the measure for an optimum of zero."""
        t, z, u, p = arguments
        both = t, np.stack([z, z + states]), np.stack([u, u + controls]), p
        with np.errstate(invalid="ignore", over="ignore"):
            running = np.abs(np.diff(self.system.values(*both)[0][..., self.system.states], axis=0))
            terminal = np.abs(np.diff(self.system.end(*(a[..., -1, -1, :] for a in both[:3]), p)[0][:, 0]))
        return float(horizon * np.nan_to_num(running, posinf=0).mean() + np.nan_to_num(terminal[0], posinf=0))

    def violations(self, excess: Array, ending: Array, integrals: Array, scales: Scales) -> Array:
        """Each constraint's scaled violation, from the path constraints' worst `excess` and the system's `ending`."""
        finals = self.system.finals
        values = np.concatenate([excess, ending[..., 1 : 1 + finals], ending[..., 1 + finals :] + integrals], axis=-1)
        return np.where(self.system.equality, np.abs(values), np.maximum(values, 0)) / scales.constraints

    def path_excess(self, plan: Plan, places: Array) -> Array:
        """(intervals, places, path constraints): positive where a constraint is broken."""
        excess = self.system.values(*self.along(plan, places))[1]
        return np.where(self.system.equality[: self.system.paths], np.abs(excess), excess)

    def rate(self, plan: Plan, scales: Scales) -> Rating:
        policy = plan.policy
        fine = plan.on(split(policy.mesh, max(1, min(self.steps, 512) // (2 * policy.intervals))))
        with np.errstate(invalid="ignore", over="ignore"):
            gains = gains_along(self.system, fine, self.p).sum(axis=0)
            ending = self.system.end(policy.mesh[-1], plan.path(policy.mesh[-1]), policy.coefficients[-1, -1], self.p)[
                0
            ]
            excess = self.path_excess(fine, np.linspace(0, 1, 9)).max(axis=(0, 1)) if self.system.paths else np.zeros(0)
            rating = Rating(gains[0] + ending[0], self.violations(excess, ending, gains[1:], scales).max(initial=0))
        return rating if np.isfinite(rating).all() else Rating(np.inf, np.inf)

    def transcription(self, plan: Plan) -> Transcription:
        problem, method, policy = self.problem, self.method, plan.policy
        rule = (
            Collocating(scheme(method.points, method.degree))
            if isinstance(method, Collocation)
            else Shooting(plan.substeps)
        )
        rates = bool(np.isfinite(problem.each("rate")).any())
        linked = rates or self.system.ends_on_control or policy.intervals > (problem.windows or MAX_VARIABLES)
        size = policy.intervals * (self.system.states * (1 + len(rule.inner)) + policy.coefficients[0].size)
        if size > MAX_VARIABLES:
            raise InputError(
                "method.intervals", f"the program would have {size} variables; the limit is {MAX_VARIABLES}."
            )
        return transcription_of(
            problem, self.system, Shape(rule, policy.degree, problem.free, linked, rates), policy.intervals
        )

    def optimise(self, plan: Plan, mode: str, box: tuple[Array, Array] | None = None, iterations: int = 500) -> Iterate:
        """One solve from a plan; and another if it shows the plan's scales to have been far off."""
        transcription, scales = self.transcription(plan), self.scales(plan)
        tolerance = min(1e-8, self.method.tolerance * 1e-2)
        for _ in range(6):
            numbers = transcription.numbers(self.problem, plan, scales, box or (self.low, self.high))
            outcome = transcription.program.solve(
                self.solver, **numbers, mode=mode, tolerance=tolerance, iterations=iterations
            )
            iterate = transcription.read(self.problem, plan, scales, numbers["parameters"], outcome)
            if not outcome.converged:
                break
            plan, mode, before, scales = iterate.plan, "near", scales, self.scales(iterate.plan)
            # Errors are measured against the answer, and not against the start.
            iterate = dataclasses.replace(iterate, scales=scales)
            ratios = np.concatenate(
                [
                    np.divide(new, old).ravel()
                    for new, old in zip(*map(dataclasses.astuple, (scales, before)), strict=True)
                ]
            )
            if np.abs(np.log10(ratios)).max() < 1.5:
                break
        return iterate

    def explain(self, iterate: Iterate, start: Plan) -> str:
        """Why a solve failed, in the model's words."""
        if iterate.outcome.status in ("undefined", "failed"):
            for plan in (iterate.plan, start):
                t, z, u, p = self.along(plan, np.array([0, 0.5, 1]))
                t[0, 0], z[0, 0] = self.problem.start, self.first
                if fault := self.system.undefined(np.vstack(list(t)), np.vstack(list(z)), np.vstack(list(u)), p):
                    return fault
        return iterate.outcome.message
