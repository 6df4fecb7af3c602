"""Continuous controls: search, refine, verify, and say what the answer is or why there is none."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import numpy as np

from ...models.errors import SolveError
from ...models.results import Check, Optimality
from ..solvers.catalogue import Solver
from .answer import Answer, infeasible
from .certificate import VIOLATION, Trial, try_out
from .local import explain
from .methods import Method
from .plan import Plan
from .reductions import Reduction
from .refinement import Refinement, Shortfall, Stop
from .search.basins import Search
from .search.guesses import read_guess
from .simulation import rate, simulate
from .transcriptions.direct import check_least_size

STATIONARITY = 1e-5


def solve_continuous(reduction: Reduction, method: Method, guess: Any, executor: Executor | None = None) -> Answer:
    check_least_size(method, reduction.usual)
    search = Search(reduction, method, executor)
    search.run(read_guess(reduction, method, guess))
    tolerance, warnings = method.tolerance, []
    ran: dict[str, Any] = {"search": ", ".join(search.kinds), "starts": search.starts}
    if search.best is None:
        undefined = any(iterate.outcome.status == "undefined" for iterate, _ in search.failed)
        kinked = ((search.gridded and not undefined) or not search.form.system.smooth) and not Solver.read(
            method.solver
        ).limited
        return (kinked and _best_guess(search, np.inf, ran)) or _failure(search)
    chatters = Shortfall(Stop.CHATTERING, f"the optimal control chatters: {search.chatter}") if search.chatter else None
    refined = Refinement(reduction, method, chatters).run(search.best)
    iterate, trial, (stop, reason) = refined.iterate, refined.trial, refined.shortfall
    if trial.violation > 100 * VIOLATION and stop is Stop.SOLVER and search.guess is None:
        return infeasible(trial, "No feasible policy was found, except on too coarse a mesh. In the nearest,")
    if better := _best_guess(search, trial.cost - tolerance * trial.scales.cost, ran):
        return better
    if refined.error > tolerance:
        missed = f"The tolerance {tolerance:g} was not reached (estimated error {refined.error:.1g}): {reason}."
        warnings.append(missed + " With windows you get a policy that can be carried out." * (stop is Stop.CHATTERING))
    stationarity = Check("stationarity", iterate.outcome.stationarity, STATIONARITY)
    claim = "A local optimum."
    if method.search == "global":
        claim = f"A local optimum, the best of a global search ({ran['search']}); not proven global."
    ran |= {"refinements": refined.rounds, "estimated_error": refined.error}
    checks = trial.agreement(iterate.objective, tolerance), stationarity
    return Answer(trial, checks, claim, Optimality.LOCAL, iterate, warnings=tuple(warnings), method=ran)


def _try_out(search: Search, plan: Plan) -> Trial:
    return try_out(search.reduction, search.method.tolerance, search.reduction.recover(plan.form, plan.policy))


def _best_guess(search: Search, ceiling: float, ran: dict[str, Any]) -> Answer | None:
    """The best policy that the search met, if it is feasible and costs less than `ceiling`."""
    if search.guess is None or search.guess[0] >= ceiling:
        return None
    try:
        trial = _try_out(search, search.guess[1])
    except SolveError:
        return None
    if not trial.feasible or trial.cost >= ceiling:
        return None
    why = "The solver reached no optimum as good as the best guess, so that guess is returned."
    if not search.form.system.smooth:
        why = "The solver stalls on the model's jumps (comparisons, floor, sign); smoothing them may lower the cost."
    claim = "A feasible policy, the best that was found; not shown to be a local optimum."
    return Answer(trial, claim=claim, warnings=(why,), method=ran)


def _failure(search: Search) -> Answer:
    """Every start failed: say why, and attach the policy that came nearest."""
    blocked = any(iterate.outcome.status == "infeasible" for iterate, _ in search.failed)
    # Where the solver left off may be further from feasible than where it began.
    plans = [simulate(plan.form, plan.policy) for iterate, start in search.failed for plan in (iterate.plan, start)]
    ratings = [rate(plan, search.scales) for plan in plans]
    nearest = min(range(len(plans)), key=lambda k: (max(ratings[k].violation, VIOLATION), ratings[k].cost))
    iterate, start = search.failed[nearest // 2]
    trial, stopped = None, ""
    try:
        trial = _try_out(search, plans[nearest] if blocked else iterate.plan)
    except SolveError as error:
        stopped = f" {error.message}"
    if trial and not trial.feasible and blocked and search.guess is None:
        return infeasible(trial, f"No feasible policy was found from {search.starts} starts. In the nearest,")
    reason = f"No optimum was found from {search.starts} starts: {explain(iterate, start)}.{stopped}"
    last = search.reduction.recover(iterate.plan.form, iterate.plan.policy)
    return Answer(trial, iterate=iterate, last=last, failure=("unsolved", reason))
