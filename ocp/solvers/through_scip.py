"""SCIP through Pyomo: spatial branch and bound, which proves a global optimum of a small program."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from pyomo.contrib.solver.common.factory import SolverFactory

from ...models.errors import InputError
from ..nlp.pyomo_out import to_pyomo
from . import plugins
from .contract import Answer, Limit, Request, Run, Settings, Status
from .output import asks_for_output

if TYPE_CHECKING:
    from ..nlp.program import Program

_SECONDS = 60.0
# An optimum counts as proven once its bound is so near: relatively, or absolutely where the objective is about 0.
_GAP, _ABSOLUTE_GAP = 1e-7, 1e-8
# By Pyomo's words. The first stands for SCIP's "optimal" and for its "gaplimit" alike.
_STATUSES: dict[str, Status] = {
    "convergenceCriteriaSatisfied": "optimal",
    "provenInfeasible": "infeasible",
    "unbounded": "unbounded",
    "maxTimeLimit": "limit",
    "iterationLimit": "limit",
    "objectiveLimit": "limit",
}


def build(name: str, program: Program, settings: Settings) -> Run:
    polish = plugins.build("ipopt", program, Settings(settings.tolerance, 100, None, "near", ()))

    def run(request: Request) -> Answer:
        model, variables = to_pyomo(program, request, algebraic=True)
        options = {"limits/gap": _GAP, "limits/absgap": _ABSOLUTE_GAP, "numerics/feastol": 1e-8} | dict(
            settings.options
        )
        try:
            found = SolverFactory("scip_direct").solve(
                model,
                load_solutions=False,
                raise_exception_on_nonoptimal_result=False,
                time_limit=settings.time_limit or _SECONDS,
                solver_options=options,
                tee=asks_for_output(settings),
            )
        except (KeyError, ValueError, TypeError) as error:
            if not settings.options:
                raise
            raise InputError("method.options", f"scip refuses them: {error}.") from None
        word = found.termination_condition.name
        if word == "interrupted":  # SCIP catches Ctrl-C itself.
            raise KeyboardInterrupt
        status, x = _STATUSES.get(word, "failed"), request.start
        if found.incumbent_objective is not None and status != "unbounded":
            found.solution_loader.load_vars()
            x = np.clip([variable.value for variable in variables], request.lower, request.upper)
        if status != "optimal":
            limit = Limit.TIME if word == "maxTimeLimit" else Limit.SEARCH
            return Answer(status, word, x, 0, proven=status == "infeasible", limit=limit)
        value, bound = found.incumbent_objective, found.objective_bound
        proven = value - bound <= max(_GAP * abs(value), _ABSOLUTE_GAP)
        word = word if proven else "stopped at its gap, without a proof"
        # SCIP's point is exact only to its tolerances, and has no multipliers. A few steps of IPOPT mend both.
        whole = np.isin(np.arange(program.size), program.integers)
        lower, upper = (np.where(whole, np.round(x), bound) for bound in (request.lower, request.upper))
        finer = polish(dataclasses.replace(request, start=x, lower=lower, upper=upper))
        change = (program.calls["values"](finer.x, request.parameters)[0][0] - value) / max(1, abs(value))
        # Only a point that is not proven the best can be bettered by more than rounding.
        if finer.status == "optimal" and (abs(change) if proven else change) <= 1e-5:
            return dataclasses.replace(finer, word=word, proven=proven)
        return Answer("optimal" if proven else "limit", word, x, 0, proven=proven, limit=Limit.SEARCH)

    return run
