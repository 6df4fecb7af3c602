"""Derivatives by the controls from those of each step, as in Bock and Plitt's condensing. It suits few states."""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, compiled
from .step import Step


@compiled
def _slopes(step: Step) -> Kernel:
    return Kernel([*step.inputs, step.place], [ca.cse(ca.jacobian(step.results, step.moving))], [0])


@compiled
def _bends(step: Step) -> Kernel:
    """A maximum within a step moves with the state, which adds to its curvature."""
    seeds = ca.SX.sym("seeds", step.results.numel())
    hessian = ca.hessian(ca.dot(seeds, step.results), step.moving)[0]
    for place, k in zip(step.place.nonzeros(), range(-step.place.numel(), 0), strict=True):
        rise = ca.gradient(step.results[k], place)
        turn, bend = ca.gradient(rise, step.moving), ca.gradient(rise, place)
        hessian -= ca.if_else((place > 0) * (place < 1) * (bend < 0), seeds[k] / bend, 0) * (turn @ turn.T)
    return Kernel([*step.inputs, step.place, seeds], [ca.cse(hessian)], [0])


class Condensed:
    """The steps of some lanes. `arguments` are each step's inputs and places, as (steps, lanes, entries)."""

    def __init__(self, step: Step, arguments: list[Array], periods: Array) -> None:
        self._step, self._arguments, self._periods = step, arguments, periods
        self._states, self._controls = (symbol.numel() for symbol in step.inputs[:2])
        self._jacobian = _slopes(step)(*arguments)[0]

    @functools.cached_property
    def _sensitivities(self) -> Array:
        """(steps, lanes, states and controls, all controls): of each step's state and controls."""
        (steps, lanes), states, controls = self._jacobian.shape[:2], self._states, self._controls
        found = np.zeros((steps + 1, lanes, states + controls, controls * (self._periods[-1] + 1)))
        for k in range(controls):
            found[np.arange(steps), :, states + k, self._periods * controls + k] = 1
        for before, jacobian, after in zip(found, self._jacobian[:, :, :states], found[1:, :, :states], strict=False):
            np.matmul(jacobian, before, out=after)
        return found[:-1]

    def slopes(self) -> Array:
        """(steps, lanes, gains and maxima, all controls)."""
        return self._jacobian[:, :, self._states :] @ self._sensitivities

    def bends(self, seeds: Array) -> Any:
        """(lanes, all controls, all controls): the Hessian of the gains and maxima times their `seeds` in each step."""
        states, jacobian = self._states, self._jacobian[..., : self._states]
        weights = np.concatenate([np.zeros((*seeds.shape[:2], states)), seeds], axis=2)[:, :, None]
        for k in range(len(weights) - 1, 0, -1):
            np.matmul(weights[k], jacobian[k], out=weights[k - 1, ..., :states])
        bent = _bends(self._step)(*self._arguments, weights[:, :, 0])[0] @ self._sensitivities
        left, right = (
            part.swapaxes(0, 1).reshape(part.shape[1], -1, part.shape[3]) for part in (self._sensitivities, bent)
        )
        return left.swapaxes(1, 2) @ right
