"""Controls with levels as a mixed-integer program, for the back ends that take one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ....models.compiled import Array
from ....models.progress import phase
from ...nlp.program import Outcome, Program
from ...solvers.catalogue import Solver
from ..methods import Method
from ..plan import Plan, window_of
from ..problem import Control
from .direct import transcribe
from .scaling import scales_of


def branch_and_bound(method: Method, controls: Sequence[Control], plan: Plan) -> tuple[Array, Outcome]:
    """A relaxed plan's program, with a binary variable for each level in each window. Gives (windows, controls)."""
    transcription, scales, windows = transcribe(method, plan), scales_of(plan), plan.form.windows or 1
    base, numbers = transcription.program, transcription.numbers(plan, scales)
    firsts = np.searchsorted(window_of(plan.policy.mesh, windows), np.arange(windows))
    places = transcription.owns[firsts][:, transcription.stage.own["coefficients"]]
    count = windows * sum(len(control.values) for control in controls)
    with phase("build"):
        x, rows, used = ca.MX.sym("x", base.size + count), [], base.size
        for k, control in enumerate(controls):
            if levels := len(control.values):
                chosen, used = ca.reshape(x[used : used + windows * levels], windows, levels), used + windows * levels
                rows += [
                    x[places[:, k].tolist()] - chosen @ ca.DM(control.values) / scales.controls[k],
                    ca.sum2(chosen) - 1,
                ]
        objective, constraints = base.function(x[: base.size], base.p)
        program = Program(
            x, objective, ca.vertcat(constraints, *rows), base.p, integers=range(base.size, base.size + count)
        )
    added: dict[str, Any] = {"start": np.zeros(count), "lower": np.zeros(count), "upper": np.ones(count)}
    added |= dict.fromkeys(("row_lower", "row_upper"), np.zeros(program.row_count - base.row_count))
    numbers |= {name: np.append(numbers[name], more) for name, more in added.items()}
    outcome = program.solve(Solver.read(method.solver), **numbers)
    values = outcome.x[places] * scales.controls
    for k, control in enumerate(controls):
        if control.values:
            values[:, k] = np.array(control.values)[np.abs(values[:, k, None] - control.values).argmin(axis=1)]
    return values, outcome
