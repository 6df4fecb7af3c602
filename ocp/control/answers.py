"""From a simulated policy to a `Solution`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.results import Certificate, Check
from .certificate import Trial
from .job import Job
from .methods import Collocation
from .plan import Iterate
from .solution import Solution


def solution_of(
    job: Job, trial: Trial | None, *checks: Check, iterate: Iterate | None = None, **fields: Any
) -> Solution:
    method, policy = job.method, trial.plan.policy if trial else iterate.plan.policy if iterate else None
    ran: dict[str, Any] = {
        "name": method.name,
        "solver": job.solver.name,
        "tolerance": method.tolerance,
        "seed": method.seed,
    }
    if policy:
        ran |= {"intervals": policy.intervals, "control_degree": policy.degree}
    if iterate:
        ran |= (
            {"degree": method.degree, "points": method.points}
            if isinstance(method, Collocation)
            else {"substeps": iterate.plan.substeps}
        )
    warnings = (*fields.pop("warnings", ()), *(trial.trajectory.cautions() if trial else ()))
    return Solution(
        problem=job.problem,
        objective=trial.cost if trial else np.nan,
        certificate=Certificate((*checks, *trial.constraints, *trial.others) if trial else ()),
        method=ran | fields.pop("method", {}),
        warnings=warnings,
        labels=job.problem.model.labels,
        _settings=method,
        _policy=policy,
        _trajectory=trial.trajectory if trial else None,
        _iterate=iterate,
        **fields,
    )


def infeasible(job: Job, trial: Trial, opening: str, **fields: Any) -> Solution:
    worst = max((*trial.constraints, *trial.others), key=lambda check: np.nan_to_num(check.value, nan=np.inf))
    what = f"the constraint ({worst.name}) is" if worst in trial.constraints else "the policy fails:"
    return solution_of(job, trial, failure=("infeasible", f"{opening} {what} {worst.detail}."), **fields)
