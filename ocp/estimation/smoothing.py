"""Smoothing chosen from the data, by the marginal likelihood of the linearised fit.

The update is that of S. N. Wood and M. Fasiolo, "A generalized Fellner-Schall method for smoothing parameter
optimization with application to Tweedie location, scale and shape models".
"""

from __future__ import annotations

import numpy as np

from ...models.compiled import Array
from .objective import Local, Objective

# No curve is allowed to be rougher than this, in its link's units, nor forced to be smoother.
_ROUGHEST, _SMOOTHEST = 30.0, 1e-4


def inverse(matrix: Array) -> Array:
    """The inverse of a curvature, with a ridge at rounding level."""
    size = np.sqrt(matrix.diagonal()) + 1e-150
    return np.linalg.inv(matrix / size / size[:, None] + 1e-13 * np.eye(len(size))) / size / size[:, None]


def begin_smoothing(objective: Objective, local: Local) -> None:
    """Start stiff, so that the curves find the broad course of the data first."""
    for k in objective.automatic:
        stiffness = 10.0 if objective.unknowns.curves[k].form == "spline" else 1e-3
        objective.smoothing[k] = stiffness * local.noise


def learn_smoothing(objective: Objective, local: Local) -> float:
    """Move the automatic weights. Returns how far that moves the fit, in standard errors."""
    if not objective.automatic:
        return 0.0
    theta, jacobian, before = local.run.theta, local.jacobian, objective.smoothing.copy()
    information, pull = jacobian.T @ jacobian, jacobian.T @ local.residuals
    floor = (local.noise - local.value / len(jacobian)) / len(jacobian)
    stated = objective.loss.noise_known and all(seen.weight is None for seen in objective.points.observations)
    splines = all(curve.form == "spline" for curve in objective.unknowns.curves)
    # A network is too far from linear in its weights for more than one update at a time.
    for _ in range(20 if splines else 1):
        gradient, penalty = objective.penalty(theta)
        covariance = inverse(information + penalty)
        step = -covariance @ (pull + gradient) * splines
        left = max(len(jacobian) - np.sum(covariance * information), 1.0)
        noise = 1.0 if stated else np.sum((local.residuals + jacobian @ step) ** 2) / left + floor
        roughness = objective.roughness(theta + step)
        for k in objective.automatic:
            place = objective.unknowns.curves[k].place
            used = max(len(objective.rough[k]) - np.sum(covariance[place, place] * penalty[place, place]), 1e-6)
            wanted = noise * np.clip(used / (roughness[k] + 1e-300), _ROUGHEST**-2, _SMOOTHEST**-2)
            objective.smoothing[k] = np.clip(wanted, before[k] / 100, before[k] * 100)
    gradient, penalty = objective.penalty(theta)
    shift = gradient - objective.penalty(theta, before)[0]
    return float(np.sqrt(abs(shift @ inverse(information + penalty) @ shift) / local.noise))
