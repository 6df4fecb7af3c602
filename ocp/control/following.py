"""An adaptive simulation of a problem as it was asked. It shares only the model's equations with any program."""

from __future__ import annotations

from ...models.errors import InputError, SolveError
from ...models.integration.adaptive import integrate
from ...models.integration.measures import integrands_in
from ...models.integration.trajectory import Trajectory
from .normal_form import NormalForm
from .plan import Policy


def follow(asked: NormalForm, policy: Policy, tolerance: float = 1e-11) -> Trajectory:
    """Raises `SolveError` if the model cannot be simulated under this policy."""
    model = (
        asked.model.assigned(dict(zip(asked.design, policy.design.tolist(), strict=True)))
        if asked.design
        else asked.model
    )
    try:
        state = model.first_state()
    except InputError as error:
        raise SolveError(f"The design gives no valid start ({error})", "infeasible") from None
    return integrate(
        model,
        float(policy.mesh[-1]),
        start=asked.start,
        state=state,
        inputs={tuple(asked.controls): policy.joined().curve},
        integrands=integrands_in(asked.goals),
        watched=[rule.excess for rule in asked.path],
        tolerance=tolerance,
    )
