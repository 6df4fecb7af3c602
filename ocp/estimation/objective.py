"""The function that is minimised: the loss, the priors and the curves' roughness; and its Gauss-Newton model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.compiled import Array
from .points import Loss
from .problem import Problem
from .shooting import Pass, Shooting


class Local(NamedTuple):
    """Near `theta` the objective is about value + 2 gradient.d + d.curvature.d. `jacobian` is that of `residuals`."""

    run: Pass
    value: float
    residuals: Array
    jacobian: Array
    gradient: Array
    curvature: Array
    noise: float  # the variance of a residual, or what the integration can resolve if that is more


class Objective:
    """`shooting`, `smoothing` and the loss's dispersions change between minimisations, never during one."""

    def __init__(self, problem: Problem, shooting: Shooting, tolerance: float) -> None:
        self.shooting, self.unknowns, self.points = shooting, shooting.unknowns, shooting.course.points
        self.loss, self.tolerance = Loss(self.points), tolerance
        priors = [problem.estimate[name].prior or {"mean": 0.0, "sd": np.inf} for name in self.unknowns.constants]
        self.prior_mean, self.prior_weight = np.array([[p["mean"], p["sd"] ** -2] for p in priors]).reshape(-1, 2).T
        self.rough = [curve.roughness() for curve in self.unknowns.curves]
        given = [problem.estimate[curve.name].smoothing for curve in self.unknowns.curves]
        self.automatic = [k for k, value in enumerate(given) if value is None]
        self.smoothing = np.array([value or 0.0 for value in given])

    def roughness(self, theta: Array) -> Array:
        pairs = zip(self.rough, self.unknowns.curves, strict=True)
        return np.array([np.sum((rows @ theta[curve.place]) ** 2) for rows, curve in pairs])

    def value(self, run: Pass) -> float:
        prior = self.prior_weight @ (self.unknowns.decode(run.theta)[0] - self.prior_mean) ** 2
        total = self.loss(run.predicted) + prior + self.smoothing @ self.roughness(run.theta)
        return float(total) if np.isfinite(total) else np.inf

    def penalty(self, theta: Array, smoothing: Array | None = None) -> tuple[Array, Array]:
        """Half the gradient and the curvature of the priors and the roughness."""
        values, stretch = self.unknowns.decode(theta)
        gradient, curvature = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        own = np.arange(len(values))
        gradient[own] = self.prior_weight * stretch * (values - self.prior_mean)
        curvature[own, own] = self.prior_weight * stretch**2
        weights = self.smoothing if smoothing is None else smoothing
        for weight, rows, curve in zip(weights, self.rough, self.unknowns.curves, strict=True):
            curvature[curve.place, curve.place] = weight * rows.T @ rows
            gradient[curve.place] = weight * rows.T @ (rows @ theta[curve.place])
        return gradient, curvature

    def local(self, run: Pass, predicted: Array | None = None) -> Local:
        """The Gauss-Newton model at a run; or with the run's derivatives, around other `predicted` values."""
        slopes = self.shooting.jacobian(run)
        run = run if predicted is None else run._replace(predicted=predicted)
        residuals, factor = self.loss.linearised(run.predicted)
        jacobian = slopes * factor[:, None]
        gradient, curvature = self.penalty(run.theta)
        value = self.value(run)
        # A count far above a mean of almost nothing has a huge factor, which must not pass for poor resolution.
        blur = np.minimum(factor, self.loss.linearised(np.abs(self.points.value) + np.abs(run.predicted))[1] * 10)
        resolution = np.sum((100 * self.tolerance * blur * self.points.sizes(run.predicted)) ** 2)
        noise = value / len(residuals) + float(resolution)
        return Local(
            run, value, residuals, jacobian, gradient + jacobian.T @ residuals, curvature + jacobian.T @ jacobian, noise
        )

    def free(self, local: Local) -> Array:
        """The unknowns that no bound holds back."""
        theta, unknowns = local.run.theta, self.unknowns
        held = np.where(local.gradient > 0, theta <= unknowns.lower + 1e-9, theta >= unknowns.upper - 1e-9)
        return np.flatnonzero(~held)

    def step(self, local: Local, damping: float) -> Array:
        """The damped Gauss-Newton step. An unknown that would cross a bound stops on it, and the others adjust."""
        theta, unknowns, free = local.run.theta, self.unknowns, self.free(local)
        step = np.zeros(len(theta))
        while len(free):
            matrix = local.curvature[free][:, free]
            matrix.flat[:: len(free) + 1] = matrix.diagonal() * (1 + 1e-13) + damping
            step[free] = 0
            step[free] = np.linalg.solve(matrix, -(local.gradient + local.curvature @ step)[free])
            inside = np.minimum(np.maximum(step, unknowns.lower - theta), unknowns.upper - theta)
            crossed, step = (inside != step)[free], inside
            if not crossed.any():
                break
            free = free[~crossed]
        return step

    def stationarity(self, local: Local) -> float:
        """How far a Gauss-Newton step within the bounds would still move the fit, in standard errors."""
        if not (np.isfinite(local.value) and np.isfinite(local.curvature).all()):
            return np.inf
        theta, gradient, damping = local.run.theta, local.gradient, 1e-4 * local.noise + 1e-300
        step = self.step(local, damping)
        together = -step @ (2 * gradient + local.curvature @ step)
        # Stopping on bounds can spoil the joint step, so each unknown is also tried alone.
        bend = local.curvature.diagonal()
        alone = np.clip(-gradient / (bend + damping), self.unknowns.lower - theta, self.unknowns.upper - theta)
        gain = max(together, (-alone * (2 * gradient + bend * alone)).max(), 0.0)
        return float(np.sqrt(gain / (local.noise + 1e-300)))
