"""One local solve: transcribe a plan's problem on its mesh, solve from the plan, and read the answer back."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ...models.compiled import Array
from ..nlp.curvature import solve_to_minimum
from ..nlp.program import Program
from ..solvers.catalogue import Solver
from ..solvers.contract import Limit
from .methods import Method
from .plan import Iterate, Plan
from .transcriptions.direct import transcribe
from .transcriptions.scaling import scales_of

_AT_A_KINK = 100  # iterations from a good start, after which one treatment of the kinks has stalled
_MANY_KINKS = 200  # in a whole program, beyond which those that a good start keeps far from get no variables
_FAR = 0.2
_RESCALINGS = 6
_DECADES = 1.5  # by which an answer's scales may differ from those that it was solved in


def rounding_error(method: Method, iterate: Iterate) -> float:
    """What the width of the kinks takes from the objective at most, to first order, relative to its scale."""
    if not iterate.plan.form.system.kinks:
        return 0.0
    return (
        abs(transcribe(method, iterate.plan).sensitivity(iterate, "width")[0])
        * iterate.plan.width
        / iterate.scales.cost
    )


def local_solve(
    method: Method,
    plan: Plan,
    mode: str,
    box: tuple[Array, Array] | None = None,
    iterations: int = 500,
    settled: bool = False,
    known: Iterate | None = None,
) -> Iterate:
    """Solve from a plan. Opened kinks suit a path that runs along one; where they stall, rounded ones are tried.

    A plan that is `settled` comes from a minimum on a coarser mesh, and is not tested for being a saddle again.
    If the solver comes close to a `known` optimum of a smooth problem, it may stop, and that one is the answer.
    """
    if not plan.form.system.kinks:
        alike = known and plan.form.system.smooth and np.array_equal(known.plan.policy.mesh, plan.policy.mesh)
        return solve_as_planned(method, plan, mode, box, iterations, settled, known if alike else None)
    if mode in ("near", "cautious") and plan.policy.intervals * plan.form.system.kinks > _MANY_KINKS:
        gaps = plan.form.system.gaps(*plan.along(np.linspace(0, 1, 3)))[0] / scales_of(plan).kinks
        far = np.ravel((gaps > _FAR).all(axis=(0, 1)) | (gaps < -_FAR).all(axis=(0, 1)))
        plan = dataclasses.replace(plan, far=tuple(far.tolist()))
    first = solve_as_planned(
        method, plan, mode, box, iterations if mode == "cold" else min(iterations, _AT_A_KINK), settled
    )
    if first.outcome.converged or mode == "cold":
        return first
    return solve_as_planned(
        method, dataclasses.replace(plan, rounded=not plan.rounded, far=()), mode, box, iterations, settled
    )


def solve_as_planned(
    method: Method,
    plan: Plan,
    mode: str,
    box: tuple[Array, Array] | None,
    iterations: int,
    settled: bool,
    known: Iterate | None = None,
) -> Iterate:
    """One solve from a plan, with its kinks as they are planned; and another
    if it shows the plan's scales to have been far off."""
    transcription, scales = transcribe(method, plan), scales_of(plan)
    solver, tolerance = Solver.read(method.solver), min(1e-8, method.tolerance * 1e-2)
    for _ in range(_RESCALINGS):
        numbers = transcription.numbers(plan, scales, box)
        solve: Any = Program.solve if settled else solve_to_minimum
        arrived = transcription.arrival_at(known, scales) if known else None
        options = {"mode": mode, "tolerance": tolerance, "iterations": iterations, "arrived": arrived}
        outcome = solve(transcription.program, solver, **numbers, **options)
        if known and outcome.limit is Limit.ARRIVAL:
            return dataclasses.replace(known, outcome=dataclasses.replace(known.outcome, iterations=outcome.iterations))
        iterate = transcription.read(plan, scales, numbers["parameters"], outcome)
        if not outcome.converged:
            break
        plan, mode, before, scales = iterate.plan, "near", scales, scales_of(iterate.plan)
        # Errors are measured against the answer, and not against the start.
        iterate = dataclasses.replace(iterate, scales=scales)
        # A cost that is larger than was thought has only been minimised more exactly.
        before = dataclasses.replace(before, cost=max(before.cost, scales.cost))
        ratios = np.hstack([np.divide(new, vars(before)[name]) for name, new in vars(scales).items()])
        if np.abs(np.log10(ratios)).max() < _DECADES:
            break
    return iterate


def explain(iterate: Iterate, start: Plan) -> str:
    """Why a solve failed, in the model's words."""
    if iterate.outcome.status in ("undefined", "failed"):
        for plan in (iterate.plan, start):
            t, z, u, p = plan.along(np.array([0, 0.5, 1]))
            t[0, 0], z[0, 0] = plan.form.start, plan.first
            if fault := plan.form.system.undefined(np.vstack(list(t)), np.vstack(list(z)), np.vstack(list(u)), p):
                return fault
    return iterate.outcome.message
