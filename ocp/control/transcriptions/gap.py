"""What a better policy could still gain, interval by interval, by Pontryagin's principle.

The costates are carried into each interval from its end. Wherever another value of a control would lower the
Hamiltonian, the difference adds to the gap. For a convex problem the gap bounds the loss from the mesh.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ....models.compiled import Array
from ..plan import CHECKS, Iterate

_RIDING = 1e-4  # of its scale: a path that keeps so near to a constraint, or a control to a bound, is on it
_LEVELS = np.linspace(0, 1, 7)
_ENDS_AND_MIDDLES = np.linspace(0, 1, 2 * len(CHECKS) - 1)  # of the stretches between CHECKS


class Gap(NamedTuple):
    """For each interval: the whole gap, and the part that only a jump to a distant value of a control would gain.

    `dual` is what the multipliers lose besides, along constraints: no loss to the policy, but one to a proof from them.
    """

    whole: Array
    distant: Array
    dual: Array


def costates_within(iterate: Iterate) -> Array:
    """(intervals, stretches between CHECKS, their start, middle and end, states), by Hermite-Simpson steps backward."""
    size, plan = iterate.plan.form.system.states, iterate.plan
    step = -np.diff(plan.policy.mesh)[:, None, None] / (len(CHECKS) - 1)
    current, found = iterate.costates[1:, :, None], []
    identity = np.eye(size)
    flows, excess = plan.form.system.slopes(*plan.along(_ENDS_AND_MIDDLES))
    # costate' = a costate + b
    flows = np.nan_to_num(flows).swapaxes(0, 1)
    a, b = -flows[:, :, :size].swapaxes(2, 3), -(iterate.weights @ flows[:, :, size:])[..., None]
    for j in reversed(range(1, len(CHECKS))):
        current = current + np.einsum("kcs,kc->ks", excess[:, 2 * j], iterate.path_multipliers[:, j])[..., None]
        # At the end (0), the middle (1) and the start (2) of the stretch:
        (a2, a1, a0), (b2, b1, b0) = a[2 * j - 2 : 2 * j + 1], b[2 * j - 2 : 2 * j + 1]
        slope = a0 @ current + b0
        known = current / 2 + step / 8 * (slope - b2)
        matrix = identity - step / 6 * a2 - step / 3 * a1 + step**2 / 12 * a1 @ a2
        earlier = np.linalg.solve(matrix, current + step / 6 * (slope + 4 * (a1 @ known + b1) + b2))
        found.append(np.stack([earlier, known + earlier / 2 - step / 8 * a2 @ earlier, current], axis=1)[..., 0])
        current = earlier
    return np.stack(found[::-1], axis=1)


def gap_of(iterate: Iterate) -> Gap:
    system, controls, policy = iterate.plan.form.system, iterate.plan.form.controls, iterate.plan.policy
    places = (CHECKS[:-1, None] + np.linspace(0, 1, 3) / (len(CHECKS) - 1)).ravel()
    t, z, u, p = iterate.plan.along(places)
    weights = _weights(iterate)
    slope, bend = system.hamiltonian(t, z, u, p, weights)
    flow, excess = system.values(t, z, u, p)
    equal, steps = system.equality[: system.paths], np.diff(policy.mesh)
    allowed = np.maximum(excess, 0) + 1e-7 * iterate.scales.constraints[: system.paths]
    whole, distant, seeming = np.zeros((3, *z.shape[:2]))
    dictated, slack = _along_arcs(iterate, [t, z, u, p], slope, excess)
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        for k, rate in enumerate(controls.each("rate")):
            now, reach = u[..., k, None], np.minimum(rate * steps, 2 * iterate.scales.controls[k])[:, None, None]
            least, most = (end[..., k, None] for end in iterate.plan.form.box(policy.mesh))
            low, high = np.maximum(least, now - reach), np.minimum(most, now + reach)
            move = np.clip(now - slope[..., k, None] / np.maximum(bend[..., k, None], 1e-300), low, high) - now
            tries = np.concatenate([now + move * [1, 0.3, 0.03], low + (high - low) * _LEVELS], axis=2)
            if system.path_uses["u"].any():  # Where a constraint stops the move, the best to be had is on it.
                moved = np.where(np.arange(u.shape[-1]) == k, u + move, u)
                room = np.fmin.reduce(-excess / (system.values(t, z, moved, p)[1] - excess).clip(1e-300), axis=2)
                tries = np.concatenate([tries, now + move * np.fmin(room, 1).clip(0)[..., None]], axis=2)
            others = np.repeat(u[:, :, None], tries.shape[2], axis=2)
            others[..., k] = tries
            there, broken = system.values(t[:, :, None], z[:, :, None], others, p)
            gain = ((flow[:, :, None] - there) @ weights[..., None])[..., 0]
            gain[~np.isfinite(gain)] = 0
            if system.paths:
                gain[~(np.where(equal, np.abs(broken), broken) <= allowed[:, :, None]).all(axis=3)] = 0
            if np.isfinite(rate):
                gain[_ramping(policy.coefficients[..., k], steps, rate)] = 0
            uphill = (tries - now) * slope[..., k, None] > 0
            far = np.where(uphill, gain, 0).max(axis=2, initial=0)
            best = gain.max(axis=2, initial=0)
            whole, distant, seeming = whole + best, distant + far, seeming + dictated[:, k, None] * (best - far)
    simpson = np.tile([1, 4, 1], len(CHECKS) - 1) / (6 * (len(CHECKS) - 1))
    dual = np.maximum(steps * (seeming @ simpson) - slack, 0)
    return Gap(steps * (whole @ simpson) - dual, steps * (distant @ simpson), dual)


def _weights(iterate: Iterate) -> Array:
    """(intervals, places, flow): the Hamiltonian's weights at the start, middle and end of each stretch."""
    costates = costates_within(iterate)
    costates = costates.reshape(len(costates), -1, costates.shape[-1])
    return np.concatenate([costates, np.tile(iterate.weights, (*costates.shape[:2], 1))], axis=2)


def _along_arcs(iterate: Iterate, arguments: list[Array], slope: Array, excess: Array) -> tuple[Array, Array]:
    """Which controls (intervals, controls) an arc along constraints on the states dictates, and what is lost there.

    The program has an arc's multiplier in lumps, between which the Hamiltonian seems to slope though nothing can be
    gained. Where the lumps explain the slope, and no more controls are free than constraints ridden, the loss is the
    multiplier times the distance from the constraint.
    """
    plan, system = iterate.plan, iterate.plan.form.system
    nowhere = np.zeros((len(slope), system.controls), bool), np.zeros(len(slope))
    if not system.paths:
        return nowhere
    sizes, values = iterate.scales.constraints[: system.paths], plan.policy.coefficients
    apart = np.abs(excess + plan.margins * sizes).max(axis=1)
    ridden = (apart <= _RIDING * sizes) & ~system.path_uses["u"]
    low, high = plan.form.box(plan.policy.mesh)
    free = (np.minimum(values - low, high - values) > _RIDING * iterate.scales.controls).any(axis=1)
    free &= (free.sum(axis=1) <= ridden.sum(axis=1))[:, None]
    if not free.any():
        return nowhere
    bare = dataclasses.replace(iterate, path_multipliers=iterate.path_multipliers * ~ridden[:, None])
    lumps = slope - system.hamiltonian(*arguments, _weights(bare))[0]
    dictated = free & (np.abs(slope).max(axis=1) <= np.abs(lumps).max(axis=1))
    loss = np.where(ridden, np.abs(iterate.path_multipliers).sum(axis=1) * apart, 0).sum(axis=1)
    return dictated, loss


def _ramping(coefficients: Array, steps: Array, rate: float) -> Array:
    """The intervals in the midst of a stretch on which a control changes as fast as it may."""
    slope = (coefficients[:, -1] - coefficients[:, 0]) / steps
    side = np.pad(np.sign(slope) * (np.abs(slope) >= rate * (1 - 1e-4)), 1, mode="edge")
    return (side[1:-1] != 0) & (side[1:-1] == side[:-2]) & (side[1:-1] == side[2:])


def amplification(iterate: Iterate, harmless: float) -> float:
    """The most that a small error in the scaled states grows, between any node and a later one.

    A bound by logarithmic norms will do, if that is `harmless`.
    """
    from scipy.linalg import expm

    plan, sizes = iterate.plan, iterate.scales.states
    slopes = np.nan_to_num(plan.form.system.slopes(*plan.along(np.array([0.5])))[0][:, 0, : len(sizes)])
    exponents = slopes * sizes / sizes[:, None] * np.diff(plan.policy.mesh)[:, None, None]
    diagonal = exponents.diagonal(axis1=1, axis2=2)
    growth = (np.abs(exponents).sum(axis=2) - np.abs(diagonal) + diagonal).max(axis=1).clip(0).sum()
    if growth < np.log(harmless):
        return float(np.exp(growth))
    steps = expm(exponents)
    product, most = np.eye(len(sizes)), 1.0
    for step in steps:
        product = step @ product
        size = np.abs(product).max()
        product, most = product if 1 < size < 1e100 else np.eye(len(sizes)), max(most, size)
    return most
