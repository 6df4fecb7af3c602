"""Optima that the first mesh is too coarse to rank are solved again on a finer one."""

from __future__ import annotations

import dataclasses

from ...nlp.collocation import split
from ..local import local_solve, solve_as_planned
from ..methods import Method
from ..plan import Iterate, Plan
from ..switches import with_switches_moved
from ..transcriptions.gap import gap_of

_ALIKE = 3e-4  # of the cost: optima so close are one
_DOUBT = 0.05  # of the cost: the most by which the first mesh is taken to misjudge an optimum
_RIVALS = 4  # each costs a solve on the finer mesh
_FINER = 4
_ITERATIONS = 150  # from a nearby optimum; one that needs more has left its basin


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
    """A pulse that crosses a kink catches on the mesh and cannot slide, unless the mesh moves with it.

    Its kinks are rounded, since opened ones stall when the path must move across them.
    """
    rounded = solve_as_planned(
        method, dataclasses.replace(best.plan, rounded=True, far=()), "near", None, _ITERATIONS, True
    )
    if not rounded.outcome.converged:
        return best
    return with_switches_moved(method, rounded)


def _solve(method: Method, plan: Plan) -> Iterate:
    return local_solve(method, plan, "near", None, _ITERATIONS, settled=True)
