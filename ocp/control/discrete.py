"""Controls with levels: every policy where they are few enough; else relax, round and repair; or branch and bound."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from ...models.errors import SolveError
from ...models.integration.curves import Schedule
from ...models.results import Optimality
from ..nlp.collocation import split
from ..solvers.catalogue import BACKENDS, Solver
from .answer import Answer, infeasible
from .certificate import Trial, try_out
from .continuous import solve_continuous
from .methods import Method
from .normal_form import NormalForm
from .plan import Policy
from .problem import Controls
from .reductions import Reduction
from .search import dynamic_programming
from .search.guesses import Guess
from .search.levels import Levels
from .simulation import simulate
from .transcriptions.mesh import first_mesh
from .transcriptions.mixed_integer import branch_and_bound

_PERIODS = 100  # for controls with levels, if the problem has no windows


def solve_levels(reduction: Reduction, method: Method, guess: Any) -> Answer:
    windows = reduction.asked.windows
    periods = windows or method.intervals or _PERIODS
    levels = Levels(reduction.usual, periods, method.seed)
    if BACKENDS[Solver.read(method.solver).name].integers:
        answer = _branch(reduction, method, levels)
    else:
        answer = _enumerate(reduction, method, levels) or _round(reduction, method, levels, guess)
    warning = f"The problem has no windows, so levels may change only at the ends of {periods} equal periods."
    return answer if windows else dataclasses.replace(answer, warnings=(warning, *answer.warnings))


def _enumerate(reduction: Reduction, method: Method, levels: Levels) -> Answer | None:
    if not all(control.levels for control in levels.controls) or not (ranked := levels.enumerate()):
        return None
    solver = Solver.read(method.solver).name
    trial, cost, complete = levels.confirm(ranked, functools.partial(try_out, reduction, method.tolerance))
    ran = {"name": "enumeration", "solver": None, "substeps": levels.substeps, "proven": complete}
    if not trial.feasible:
        return (
            infeasible(trial, "No policy is feasible: all were tried. In the nearest,", method=ran)
            if complete
            else None
        )
    claim, checks = (
        "The global optimum, proven by enumerating every policy.",
        (trial.agreement(cost, method.tolerance),),
    )
    warnings = (f"Every policy was tried, so {solver} was not needed.",) * (solver != "ipopt")
    return Answer(trial, checks, claim, Optimality.GLOBAL, warnings=warnings, method=ran)


def _round(reduction: Reduction, method: Method, levels: Levels, guess: Any) -> Answer:
    form, periods, mixed = reduction.usual, levels.periods, not all(control.levels for control in levels.controls)
    loose = solve_continuous(Reduction(_relaxed(reduction.asked, periods)), method, guess)
    held = [np.tile([c.values[k] if c.levels else c.start for c in levels.controls], (1, periods, 1)) for k in (0, -1)]
    starts = [*held, *([levels.round(loose.policy)] if loose.policy else [])]
    if not mixed and dynamic_programming.suits(form) and np.isinf(levels.reach).all():
        plans = dynamic_programming.Planner(form, periods, levels.scales, method.seed).plans()
        starts += [policy.coefficients[None, :, 0] for policy in plans]
    elif not mixed and (beam := levels.beam()):
        starts.append(beam.values)
    ranked = levels.repair(np.concatenate(starts))
    trial, cost, _ = levels.confirm(ranked, functools.partial(try_out, reduction, method.tolerance))
    if mixed:
        trial, cost = _with_levels_held(reduction, method, periods, trial, cost)
    ran: dict[str, Any] = {"name": "relax-round-repair", "relaxation": method.name, "proven": False}
    if loose.trial and loose.verified:
        ran["relaxed_objective"] = loose.trial.cost
    if not trial.feasible:
        return infeasible(trial, "No feasible policy was found by rounding and repair. In the nearest,", method=ran)
    claim = "A feasible policy, from relaxing the levels, rounding, search and repair; not proven optimal."
    return Answer(trial, (trial.agreement(cost, method.tolerance),), claim, method=ran)


def _branch(reduction: Reduction, method: Method, levels: Levels) -> Answer:
    """Branch and bound on the mesh that the relaxed problem needs, with more points until the constraints hold."""
    form = Reduction(_relaxed(reduction.asked, levels.periods)).usual
    mesh, substeps = first_mesh(method, form)
    for parts in (1, 2, 4):
        plan = simulate(form, Policy.constant(split(mesh, parts), form.controls.each("start")), substeps)
        values, outcome = branch_and_bound(method, levels.controls, plan)
        if outcome.status != "optimal":
            raise SolveError(f"{outcome.message}.", "infeasible" if outcome.status == "infeasible" else "unsolved")
        trial = try_out(reduction, method.tolerance, levels.policy(values))
        if trial.feasible:
            break
    check = trial.agreement(float(levels.rate(values[None]).costs[0]), method.tolerance)
    claim = "The best policy that branch and bound found on a mesh; not proven optimal."
    return Answer(
        trial, (check,), claim, method={"name": "branch-and-bound", "relaxation": method.name, "proven": False}
    )


def _with_levels_held(
    reduction: Reduction, method: Method, periods: int, trial: Trial, cost: float
) -> tuple[Trial, float]:
    """Optimise the continuous controls again, with the discrete ones as schedules."""
    asked, policy = reduction.asked, trial.policy
    free = [k for k, control in enumerate(asked.controls.values()) if not control.levels]
    schedules = {
        name: Schedule(tuple(policy.mesh[:-1]), tuple(policy.coefficients[:, 0, k]), "hold")
        for k, name in enumerate(asked.controls)
        if k not in free
    }
    controls = Controls({name: control for name, control in asked.controls.items() if name not in schedules})
    model = asked.model.adding_parameters(schedules, schedules)
    rest = Reduction(dataclasses.replace(asked, model=model, controls=controls, windows=periods))
    guess = Guess(dataclasses.replace(policy, coefficients=policy.coefficients[..., free]))
    found = solve_continuous(rest, dataclasses.replace(method, search="local"), guess)
    if not (found.trial and found.verified) or (trial.feasible and found.trial.cost > trial.cost):
        return trial, cost
    values = policy.coefficients.copy()
    values[..., free] = found.trial.policy.on(policy.mesh, 0).coefficients
    return try_out(reduction, method.tolerance, Policy(policy.mesh, values)), found.trial.cost


def _relaxed(asked: NormalForm, periods: int) -> NormalForm:
    """The problem with every level's neighbours joined up."""
    controls = Controls({name: dataclasses.replace(control, levels=None) for name, control in asked.controls.items()})
    return dataclasses.replace(asked, controls=controls, windows=periods)
