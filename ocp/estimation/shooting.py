"""Predictions and their exact derivatives on a mesh, in time proportional to its length."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, SolveError
from ...models.expressions import Name
from ...models.integration.adaptive import integrate
from ...models.integration.breakpoints import breakpoints, merge
from ...models.integration.trajectory import Trajectory
from ..nlp.collocation import split
from .kernels import kernels_of
from .points import Points
from .problem import Problem
from .unknowns import Unknowns

MAX_STEPS = 400_000
MAX_NUMBERS = 40_000_000


class Pass(NamedTuple):
    """One run of the model."""

    theta: Array
    predicted: Array
    path: Array
    free: Array  # for each step
    free_seen: Array  # for each time at which the model is looked at


class Course:
    """What a fit's meshes share: the times at which to stop, and the numbers that are not estimated."""

    def __init__(self, problem: Problem, unknowns: Unknowns, points: Points) -> None:
        self.unknowns, self.points, self.stop = unknowns, points, float(points.time.max())
        self.kernels, self.numbers = kernels_of(unknowns, points.observations)
        symbols = self.kernels.symbols
        self.constants = symbols.values(unknowns.model)
        self.rates = [seen.formula for seen in points.observations if seen.kind == "new"]
        self.schedules = [schedule.curve() for schedule in unknowns.schedules.values()]
        self.seen, places = np.unique(np.concatenate([[0], points.time, points.since]), return_inverse=True)
        self.at, self.before = places[1:].reshape(2, -1)
        switches = (
            np.zeros(0)
            if problem._switches
            else breakpoints(unknowns.model, 0.0, self.stop, symbols.inputs, self.rates)
        )
        bends = [[curve.span] for curve in unknowns.curves]
        self.breaks = merge(0.0, self.stop, self.seen, switches, *bends, *(curve.breaks for curve in self.schedules))
        self.given_seen = np.column_stack(
            [self.seen, *(curve(self.seen) for curve in self.schedules), np.tile(self.constants, (len(self.seen), 1))]
        )
        self.switches = problem._switches
        self.restarts = self._restarts(problem) if problem.prediction == "one-step" else None

    def _restarts(self, problem: Problem) -> tuple[Array, Array]:
        """The fitted rows in which every state is observed, and those states."""
        model, columns = self.unknowns.model, {}
        for name, seen in problem.observe.items():
            if seen.kind != "level":
                raise InputError("problem.prediction", f"one-step prediction takes only levels, and {name} is not one.")
            columns[seen.formula.tree] = problem.data[name]
        if missing := [state for state in model.states if Name(state) not in columns]:
            raise InputError("problem.prediction", f"one-step prediction needs a column for {', '.join(missing)}.")
        states = np.column_stack([columns[Name(state)] for state in model.states])
        usable = problem.fitted & (problem.times < self.stop) & ~np.isnan(states).any(axis=1)
        for k, kind in enumerate(self.kernels.symbols.coordinates):
            if kind:
                states[:, k] = np.clip(states[:, k], 1e-9, 1 - 1e-9 if kind == "logit" else np.inf)
        usable &= np.isin(problem.times, self.seen) & (problem.times > 0)
        return problem.times[usable], self.kernels.symbols.encode(states[usable])

    def combine(self, running: Array) -> Array:
        """From each series' running value (or its derivatives) at the times `seen`, to the points."""
        points = self.points
        found = running[self.at, points.series]
        if points.periodic.any():
            found[points.periodic] -= running[self.before[points.periodic], points.series[points.periodic]]
        return found

    def simulate(self, theta: Array, tolerance: float = 1e-11) -> tuple[Trajectory, Array]:
        """The trajectory and the predictions by the adaptive integrator, which shares nothing with `Shooting`."""
        model, inputs = self.unknowns.model_at(theta)
        try:
            run = integrate(
                model, self.stop, inputs=inputs, integrands=self.rates, resets=self.restarts, tolerance=tolerance
            )
        except InputError as error:
            raise SolveError(f"The estimates give no valid model ({error}); give them bounds.") from None
        observations = self.points.observations
        near = None if self.restarts is None else self.seen - 1e-9 * self.stop
        running = run.evaluate([seen.formula for seen in observations], self.seen, near)
        if self.rates:
            running[:, [seen.kind == "new" for seen in observations]] = run.path(self.seen)[:, len(model.states) :]
        return run, self.combine(running)


class Shooting:
    """The course, with no step longer than `longest`."""

    def __init__(self, course: Course, longest: float) -> None:
        self.course, self.kernels, self.unknowns = course, course.kernels, course.unknowns
        lengths = np.diff(course.breaks)
        parts = np.ceil(lengths / longest - 1e-9).clip(1)
        self.longest, self.steps = float((lengths / parts).max()), int(parts.sum())
        size = self.kernels.size
        if self.steps > MAX_STEPS or self.steps * size * (3 * size + self.unknowns.size) > MAX_NUMBERS:
            raise SolveError(
                f"The fit needs {self.steps} steps of {size} states for {self.unknowns.size} unknowns, which is past "
                "the limit. The model may be stiff, or jump with its state: bound its fast rates, fit a shorter "
                "period, use fewer knots, or raise method.tolerance."
            )
        mesh = split(course.breaks, parts)
        middles = (mesh[1:] + mesh[:-1]) / 2
        stages = np.column_stack([mesh[:-1], middles, mesh[1:]])
        planned = [curve(stages[:, k], middles) for k in range(3) for curve in course.schedules]
        restart = np.zeros((self.steps, 1 + len(self.unknowns.model.states)))
        if course.restarts is not None:
            places = np.searchsorted(middles, course.restarts[0])
            restart[places, 0], restart[places, 1:] = 1, course.restarts[1]
        self.given = np.column_stack(
            [mesh[:-1], np.diff(mesh), *planned, np.tile(course.constants, (self.steps, 1)), restart]
        )
        self.nodes = np.searchsorted(middles, course.seen)
        # The curves are evaluated at the mesh points and the middles, and each step picks its three.
        self.designs = [curve.design(split(mesh, 2)) for curve in self.unknowns.curves]
        self.stages = 2 * np.arange(self.steps)[:, None] + np.arange(3)
        # The stages of a fit hand on a point, at which the next one asks again for what the last one knew.
        self._known: tuple[Pass, Array] | None = None
        self._judged: tuple[Pass, float] | None = None

    def run(self, theta: Array) -> Pass:
        if self._known and self._known[0].theta is theta:
            return self._known[0]
        course, curves = self.course, self.unknowns.curves
        constants = self.unknowns.decode(theta)[0]
        count = len(constants)
        free, free_seen = (
            np.empty((self.steps, count + 3 * len(curves))),
            np.empty((len(self.nodes), count + len(curves))),
        )
        free[:, :count] = free_seen[:, :count] = constants
        for k, (curve, design) in enumerate(zip(curves, self.designs, strict=True)):
            values = curve.link(curve.raw(design, theta)[0])[0]
            free[:, count + k :: len(curves)], free_seen[:, count + k] = values[self.stages], values[2 * self.nodes]
        first = self.kernels.begin(free_seen[0], course.given_seen[0], course.numbers)[0]
        path = self.kernels.march(first, free, self.given)
        running = self.kernels.look(path[self.nodes], free_seen, course.given_seen)[0]
        return Pass(theta, course.combine(running), path, free, free_seen)

    def jacobian(self, run: Pass) -> Array:
        """The predictions' derivatives by `theta`. The chain rule along the mesh is one banded triangular solve."""
        from scipy.linalg.lapack import dtbtrs

        if self._known and self._known[0] is run:
            return self._known[1]
        course, kernels, unknowns = self.course, self.kernels, self.unknowns
        size, count, curves = kernels.size, len(unknowns.constants), unknowns.curves
        slopes = kernels.step_slopes(run.path[:-1], run.free, self.given)[0]
        pushes = np.empty((self.steps + 1, size, unknowns.size))
        seen = np.zeros((len(self.nodes), count + len(curves), unknowns.size))
        stretch = unknowns.decode(run.theta)[1]
        pushes[1:, :, :count] = slopes[:, :, size : size + count] * stretch
        seen[:, :count, :count] = np.diag(stretch)
        for k, (curve, design) in enumerate(zip(curves, self.designs, strict=True)):
            raw, by_weights = curve.raw(design, run.theta, slopes=True)
            by_weights = by_weights * curve.link(raw)[1][:, None]
            pushes[1:, :, curve.place] = slopes[:, :, size + count + k :: len(curves)] @ by_weights[self.stages]
            seen[:, count + k, curve.place] = by_weights[2 * self.nodes]
        pushes[0] = kernels.begin(run.free_seen[0], course.given_seen[0], course.numbers)[1] @ seen[0]

        band = np.zeros((self.steps + 1, size, 2 * size))
        band[:-1, *kernels.band] = -slopes[:, :, :size]
        solved = dtbtrs(band.reshape(-1, 2 * size).T, pushes.reshape(-1, unknowns.size), uplo="L", diag="U")[0]
        states = solved[(self.nodes[:, None] * size + np.arange(size))]
        looks = kernels.look_slopes(run.path[self.nodes], run.free_seen, course.given_seen)[0]
        self._known = run, course.combine(looks[:, :, :size] @ states + looks[:, :, size:] @ seen)
        return self._known[1]

    def error(self, run: Pass) -> float:
        """The largest relative error of the predictions, estimated from steps half as long."""
        if not (self._judged and self._judged[0] is run):
            finer = Shooting(self.course, self.longest / 2).run(run.theta)
            gap = np.abs(finer.predicted - run.predicted) / self.course.points.sizes(finer.predicted)
            self._judged = run, float(gap.max()) * 16 / 15 if np.isfinite(gap).all() else np.inf
        return self._judged[1]

    def refined(self, error: float, target: float) -> Shooting:
        return Shooting(
            self.course, self.longest / min(max(1.1 * (error / target) ** 0.25, 1.3), 4 if error > 0.1 else 12)
        )
