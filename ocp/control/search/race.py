"""Optima that the first mesh is too coarse to rank are solved again on a finer one."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np

from ....models.integration.breakpoints import merge
from ...nlp.collocation import split
from ..local import local_solve, solve_as_planned
from ..methods import Method
from ..plan import Iterate, Plan
from ..simulation import simulate
from ..transcriptions.gap import gap_of

_ALIKE = 3e-4  # of the cost: optima so close are one
_DOUBT = 0.05  # of the cost: the most by which the first mesh is taken to misjudge an optimum
_RIVALS = 4  # each costs a solve on the finer mesh
_FINER = 4
_ITERATIONS = 150  # from a nearby optimum; one that needs more has left its basin
_WAVES = 3  # of the warps of time, which thus move up to three pulses apart
_STRETCHES = (0.4, 0.2, 0.1)  # by which a warp changes the pace of time at most
_SLIDING = 60  # iterations from a warp, whose switches are on the mesh already


def race(method: Method, solved: list[Iterate]) -> list[Iterate]:
    """The close rivals on a finer mesh; none if the best is beyond doubt."""
    ranked, rivals = sorted(solved, key=lambda iterate: iterate.cost), list[Iterate]()
    size = ranked[0].scales.cost
    for iterate in ranked:
        if not rivals or iterate.cost > rivals[-1].cost + _ALIKE * size:
            rivals.append(iterate)
    doubt = min(gap_of(ranked[0]).whole.sum(), _DOUBT * size) if len(rivals) > 1 else 0
    rivals = [iterate for iterate in rivals if iterate.cost <= ranked[0].cost + doubt][:_RIVALS]
    if len(rivals) < 2:
        return []
    finer = [_solve(method, iterate.plan.on(split(iterate.plan.policy.mesh, _FINER))) for iterate in rivals]
    if not finer[0].outcome.converged:
        return []
    finalists = [iterate for iterate in finer if iterate.outcome.converged]
    if finer[0].plan.form.system.kinks:
        finalists.append(_slid(method, min(finalists, key=lambda iterate: iterate.cost)))
    return finalists


def _slid(method: Method, best: Iterate) -> Iterate:
    """A pulse that crosses a kink catches on the mesh and cannot slide. Ever gentler warps of the mesh carry it."""
    for stretch, wave in itertools.product(_STRETCHES, range(1, _WAVES + 1)):
        for sign in (1, -1):
            plan = _warped(best.plan, wave, sign * stretch)
            if not np.isfinite(plan.path.coefficients).all():
                continue
            found = solve_as_planned(method, plan, "near", None, _SLIDING, settled=True)
            if found.outcome.converged and found.cost < best.cost:
                best = found
                break
    return best


def _warped(plan: Plan, wave: int, stretch: float) -> Plan:
    """The policy with its mesh moved by a sine wave, and cut again at the model's breakpoints.

    Its kinks are rounded, since opened ones stall when the path must move across them.
    """
    form, policy = plan.form, plan.policy
    phase = wave * np.pi * (policy.mesh - policy.mesh[0]) / policy.horizon
    mesh = policy.mesh + stretch * policy.horizon / (wave * np.pi) * np.sin(phase)
    mesh[-1] = policy.mesh[-1]
    warped = dataclasses.replace(policy, mesh=mesh).on(merge(mesh[0], mesh[-1], mesh, form.breakpoints), policy.degree)
    return dataclasses.replace(
        plan, rounded=True, far=(), policy=warped, path=simulate(form, warped, plan.substeps).path
    )


def _solve(method: Method, plan: Plan) -> Iterate:
    return local_solve(method, plan, "near", None, _ITERATIONS, settled=True)
