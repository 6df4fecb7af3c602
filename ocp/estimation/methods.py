"""The ways to minimise a fit's objective."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, count, number, positive
from ...models.progress import count_iterations
from ..solvers.catalogue import Solver
from .objective import Local, Objective
from .transcription import solve_program


@dataclass(frozen=True, eq=False)
class Descent:
    """Where a method stopped; `fault` says why, if it gave up. `history` has the objective and the RMSE by step."""

    local: Local
    fault: str = ""
    history: Array | None = None
    limited: bool = False  # whether it gave up at a limit of iterations or time


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings that all methods of estimation share.

    Args:
        tolerance: The bound on the integration error of the predictions, relative to each series' size.
        starts: The number of starting points, the guess among them. By default others are tried only if the fit from
            the guess is poor.
        seed: Of whatever is drawn at random.
    """

    name: ClassVar[str] = ""
    tunes: ClassVar[bool] = True  # whether it converges well enough to choose smoothing and dispersion
    tolerance: float = 1e-6
    starts: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        self._set(tolerance=number("method.tolerance", self.tolerance, 1e-9, 1e-3))
        self._set(seed=count("method.seed", self.seed, 0, 2**32))
        if self.starts is not None:
            self._set(starts=count("method.starts", self.starts, 1, 10_000))

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    @abstractmethod
    def minimise(self, objective: Objective, theta: Array, goal: float) -> Descent:
        """Descend from `theta` until the objective's stationarity is within the `goal`."""

    def described(self) -> dict[str, Any]:
        return {"name": self.name, "solver": None, "tolerance": self.tolerance, "seed": self.seed}


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Method):
    """Damped Gauss-Newton steps within the bounds, bent to follow curved valleys (Transtrum and Sethna).

    Args:
        max_iterations: For each descent.
        time_limit: Seconds for each descent.

    Raises:
        InputError: If a setting is out of range.
    """

    name: ClassVar[str] = "levenberg-marquardt"
    max_iterations: int = 1000
    time_limit: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(max_iterations=count("method.max_iterations", self.max_iterations, 1, 10**7))
        if self.time_limit is not None:
            self._set(time_limit=positive("method.time_limit", self.time_limit))

    def minimise(self, objective: Objective, theta: Array, goal: float) -> Descent:
        deadline = time.perf_counter() + (self.time_limit or np.inf)
        shooting, unknowns = objective.shooting, objective.unknowns
        local = objective.local(shooting.run(theta))
        damping, growth, gain = 0.1 * local.noise, 2.0, 0.0
        for done in range(self.max_iterations + 1):
            if not (np.isfinite(local.value) and np.isfinite(local.curvature).all()):
                return Descent(local, "the model or its derivatives are not a number at the estimates")
            if gain < local.noise and objective.stationarity(local) <= goal:
                return Descent(local)
            # Long descents may be following the errors of a mesh that has become too coarse.
            if done % 64 == 63 and shooting.error(local.run) > 1e-2:
                return Descent(local)
            if done == self.max_iterations or time.perf_counter() > deadline:
                break
            count_iterations(1)
            theta = local.run.theta
            while True:
                step = objective.step(local, damping + 1e-300)
                step /= max(1.0, np.abs(step).max() / 2)
                promised = -step @ (2 * local.gradient + local.curvature @ step)
                trial = shooting.run(np.clip(theta + step, unknowns.lower, unknowns.upper))
                gain = local.value - objective.value(trial)
                if -np.inf < gain < promised / 2:
                    # What the linear model missed shows the bend of the valley.
                    missed = objective.loss.linearised(trial.predicted)[0] - local.residuals - local.jacobian @ step
                    bend = objective.step(local._replace(gradient=local.jacobian.T @ missed), damping + 1e-300)
                    if np.linalg.norm(bend) < np.linalg.norm(step):
                        other = shooting.run(np.clip(theta + step + bend, unknowns.lower, unknowns.upper))
                        if (more := local.value - objective.value(other)) > gain:
                            trial, gain = other, more
                if gain > 1e-4 * promised > 0:
                    break
                damping, growth = max(damping, 1e-6 * local.noise) * growth, growth * 2
                if growth > 2**14:
                    return Descent(local)
            damping, growth = damping * max(0.1, 1 - (2 * min(gain / promised, 1) - 1) ** 3), 2.0
            local = objective.local(trial)
        return Descent(local, f"{self.name} reached its limit of iterations or time", limited=True)


@dataclass(frozen=True, kw_only=True)
class SingleShooting(Method):
    """The whole trajectory as one nonlinear program with exact second derivatives, for any back end.

    It cannot follow events, or a switch that moves with the unknowns.

    Args:
        solver: A back end's name, or a `Solver`.

    Raises:
        InputError: If a setting is out of range, or the solver is unknown or not installed.
    """

    name: ClassVar[str] = "single-shooting"
    solver: str | Solver = "ipopt"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(solver=Solver.read(self.solver))

    def minimise(self, objective: Objective, theta: Array, goal: float) -> Descent:
        if objective.shooting.course.switches:
            reason = "cannot follow events, or a switch that moves with the unknowns; use levenberg-marquardt"
            raise InputError("method.name", f"{self.name} {reason}.")
        outcome = solve_program(objective, theta, Solver.read(self.solver))
        local = objective.local(objective.shooting.run(outcome.x))
        if outcome.status == "optimal" or objective.stationarity(local) <= goal:
            return Descent(local)
        return Descent(local, outcome.message, limited=outcome.status == "limit")

    def described(self) -> dict[str, Any]:
        return super().described() | {"solver": Solver.read(self.solver).name}


@dataclass(frozen=True, kw_only=True)
class SGD(Method):
    """Steps down the gradient of the objective per row.

    It is here for comparison, and seldom gets close enough to a minimum to be verified.

    Args:
        steps: How many.
        rate: The learning rate.
        batch: How many random rows each step sees; by default all.

    Raises:
        InputError: If a setting is out of range.
    """

    name: ClassVar[str] = "sgd"
    tunes: ClassVar[bool] = False
    steps: int = 500
    rate: float = 0.01
    batch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(steps=count("method.steps", self.steps, 1, 10**6), rate=positive("method.rate", self.rate))
        if self.batch is not None:
            self._set(batch=count("method.batch", self.batch, 1, 10**6))

    def direction(self, gradient: Array, memory: Array, done: int) -> Array:
        return gradient

    def minimise(self, objective: Objective, theta: Array, goal: float) -> Descent:
        random, points, unknowns = np.random.default_rng(self.seed), objective.points, objective.unknowns
        rows, memory, history = np.unique(points.row), np.zeros((2, len(theta))), []
        local = objective.local(objective.shooting.run(theta))
        for done in range(self.steps + 1):
            history.append([local.value, np.sqrt(np.mean((local.run.predicted - points.value) ** 2))])
            if done == self.steps:
                break
            gradient = local.gradient / len(rows)
            if self.batch and self.batch < len(rows):
                chosen = np.isin(points.row, random.choice(rows, self.batch, replace=False))
                gradient = gradient + local.jacobian.T @ (local.residuals * (chosen / self.batch - 1 / len(rows)))
            theta = theta - self.rate * self.direction(2 * gradient, memory, done + 1)
            theta = np.clip(theta, unknowns.lower, unknowns.upper)
            there = objective.local(objective.shooting.run(theta))
            count_iterations(1)
            if not np.isfinite(there.value + there.gradient.sum()):
                return Descent(local, f"{self.name} diverged at step {done + 1}; lower method.rate", np.array(history))
            local = there
        return Descent(local, "", np.array(history))

    def described(self) -> dict[str, Any]:
        return super().described() | {"steps": self.steps, "rate": self.rate, "batch": self.batch}


@dataclass(frozen=True, kw_only=True)
class Adam(SGD):
    """As `SGD`, with Kingma and Ba's running moments."""

    name: ClassVar[str] = "adam"

    def direction(self, gradient: Array, memory: Array, done: int) -> Array:
        memory[0] += 0.1 * (gradient - memory[0])
        memory[1] += 0.001 * (gradient**2 - memory[1])
        return memory[0] / (1 - 0.9**done) / (np.sqrt(memory[1] / (1 - 0.999**done)) + 1e-8)


METHODS: dict[str, type[Method]] = {cls.name: cls for cls in (LevenbergMarquardt, SingleShooting, SGD, Adam)}
