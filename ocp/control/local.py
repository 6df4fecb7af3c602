"""One local solve: transcribe a plan's problem on its mesh, solve from the plan, and read the answer back."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...models.compiled import Array
from ..nlp.curvature import solve_to_minimum
from ..solvers.catalogue import Solver
from .methods import Method
from .plan import Iterate, Plan
from .transcriptions.direct import transcribe
from .transcriptions.scaling import scales_of

_RESCALINGS = 6
_DECADES = 1.5  # by which an answer's scales may differ from those that it was solved in


def local_solve(
    method: Method, plan: Plan, mode: str, box: tuple[Array, Array] | None = None, iterations: int = 500
) -> Iterate:
    """One solve from a plan; and another if it shows the plan's scales to have been far off."""
    transcription, scales = transcribe(method, plan), scales_of(plan)
    solver, tolerance = Solver.read(method.solver), min(1e-8, method.tolerance * 1e-2)
    for _ in range(_RESCALINGS):
        numbers = transcription.numbers(plan, scales, box)
        outcome = solve_to_minimum(
            transcription.program, solver, **numbers, mode=mode, tolerance=tolerance, iterations=iterations
        )
        iterate = transcription.read(plan, scales, numbers["parameters"], outcome)
        if not outcome.converged:
            break
        plan, mode, before, scales = iterate.plan, "near", scales, scales_of(iterate.plan)
        # Errors are measured against the answer, and not against the start.
        iterate = dataclasses.replace(iterate, scales=scales)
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
