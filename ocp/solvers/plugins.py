"""The solvers that come inside CasADi's wheel."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import casadi as ca

from ...models.errors import InputError
from . import ipopt
from .contract import Answer, Request, Run, Settings, Status

if TYPE_CHECKING:
    from ..program import Program

_QUIET = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
_NO_EXTRAS = {"calc_lam_p": False, "no_nlp_grad": True}


def build(name: str, program: Program, settings: Settings) -> Run:
    own = ipopt.options(settings) | ({"max_wall_time": settings.time_limit} if settings.time_limit else {})
    options: dict[str, Any] = {"ipopt": own | dict(settings.options)} | program.derivatives
    try:
        solver = ca.nlpsol("solver", name, program.function, _QUIET | _NO_EXTRAS | options)
    except RuntimeError as error:
        if not settings.options:
            raise
        raise InputError("method.options", f"{name} refuses them: {str(error).splitlines()[-1]}") from None
    statuses: dict[str, Status] = {word: status for _, word, status in ipopt.CODES}

    def run(request: Request) -> Answer:
        found = solver(
            x0=request.start,
            p=request.parameters,
            lbx=request.lower,
            ubx=request.upper,
            lbg=request.row_lower,
            ubg=request.row_upper,
            lam_g0=request.row_multipliers,
            lam_x0=request.bound_multipliers,
        )
        stats = solver.stats()
        word = str(stats["return_status"])
        x, rows, bounds = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
        return Answer(statuses.get(word, "failed"), word, x, max(0, stats.get("iter_count", 0)), rows, bounds)

    return run
