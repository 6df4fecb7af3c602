"""Switching time optimisation: the mesh points at which a control jumps are moved to where the jumps belong.

Where the Hamiltonian is not convex in a control, a jump at any mesh point is a local optimum of the program, and no
finer mesh moves it. But the mesh is a parameter of the program, so the envelope theorem gives the cost's gradient.
"""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from ...models.compiled import Array
from ...models.integration.curves import Curve
from .local import solve_as_planned
from .methods import Method
from .plan import Iterate, Plan
from .transcriptions.direct import transcribe

JUMP = 0.2  # of its scale: a control that changes so much at once is taken to jump
_MOST = 24  # jumps; a control with more chatters
_ROOM = 0.7  # by which the logarithm of an arc's length may change, so that its intervals stay of use
_SOLVES = 25  # each takes a few iterations, and a quasi-Newton method needs about ten
_ITERATIONS = 60  # from a plan whose mesh has moved; one that needs more has left its basin


class _Lost(Exception):
    pass


class _Stretching:
    """Meshes in which each of `count` arcs between jumps is stretched by a factor, and the `pinned` points stay."""

    def __init__(self, mesh: Array, pinned: Array, moving: Array) -> None:
        self._first, self._pinned = mesh, pinned
        self._arc, self._stretch = (np.cumsum(marks)[:-1] - 1 for marks in (pinned | moving, pinned))
        self.count = int(self._arc[-1]) + 1

    def mesh(self, logs: Array) -> Array:
        """For the logarithms of the factors."""
        free = np.append(0, np.cumsum(np.diff(self._first) * np.exp(logs[self._arc])))
        return np.interp(free, free[self._pinned], self._first[self._pinned])

    def slopes(self, mesh: Array, by_point: Array) -> Array:
        """The gradient by those logarithms, from the one by the points of such a mesh."""
        steps, by_step = np.diff(mesh), np.cumsum(by_point[:0:-1])[::-1]
        means = np.bincount(self._stretch, steps * by_step) / np.bincount(self._stretch, steps)
        return np.bincount(self._arc, steps * (by_step - means[self._stretch]))


def with_switches_moved(method: Method, iterate: Iterate) -> Iterate:
    """The same optimum with its jumps at their best times; the iterate itself if that gains nothing."""
    mesh, (pinned, moving) = iterate.plan.policy.mesh, _anchors(iterate)
    if not 0 < moving.sum() <= _MOST:
        return iterate
    from scipy.optimize import minimize  # It takes longer to import than many a solve, so not before it is needed.

    stretching, best = _Stretching(mesh, pinned, moving), iterate

    def cost(logs: Array) -> tuple[float, Array]:
        nonlocal best
        found = iterate
        if logs.any():
            found = solve_as_planned(method, _on(best.plan, stretching.mesh(logs)), "near", None, _ITERATIONS, True)
        if not found.outcome.converged:
            raise _Lost
        best = min(best, found, key=lambda each: each.cost)
        slopes = stretching.slopes(found.plan.policy.mesh, transcribe(method, found.plan).mesh_sensitivity(found))
        return (found.objective - iterate.objective) / iterate.scales.cost, slopes / iterate.scales.cost

    bounds = [(-_ROOM, _ROOM)] * stretching.count
    options = {"maxfun": _SOLVES, "ftol": method.tolerance / 1e3, "gtol": method.tolerance}
    with contextlib.suppress(_Lost):
        minimize(cost, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best


def _anchors(iterate: Iterate) -> tuple[Array, Array]:
    """Which mesh points must stay (the ends and the model's breakpoints), and at which others a control jumps."""
    form, policy = iterate.plan.form, iterate.plan.policy
    pinned = np.abs(policy.mesh[:, None] - form.breakpoints).min(axis=1) <= 1e-10 * policy.horizon
    pinned[[0, -1]] = True
    steps = np.abs(policy.coefficients[1:, 0] - policy.coefficients[:-1, -1])
    return pinned, np.pad((steps > JUMP * iterate.scales.controls).any(axis=1), 1) & ~pinned


def _on(plan: Plan, mesh: Array) -> Plan:
    """The plan with its policy and its path carried along by the mesh."""
    path = Curve(np.interp(plan.path.breaks, plan.policy.mesh, mesh), plan.path.coefficients)
    return dataclasses.replace(plan, policy=dataclasses.replace(plan.policy, mesh=mesh), path=path, simulated=False)
