"""A local solve of a problem that switches: fix the order of the phases, solve, and change it while that pays."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...models.compiled import Array
from ...models.errors import SolveError
from ...models.integration.surfaces import surfaces_in
from .local import local_solve
from .methods import Method
from .plan import Iterate, Plan
from .reductions import Reduction
from .reductions.phases import APART, OVERSHOOT, Phases
from .refinement import Refinement
from .simulation import rate, simulate, trajectory_of
from .transcriptions.mesh import control_degree, first_mesh
from .transcriptions.scaling import scales_of

_ROUNDS = 24
_STRAYS = 2  # times that an answer may cross a surface unplanned, before the path is fenced in
_OVERSHOOT = 2e-3
_AGREEMENT = 3e-3  # of the scales: what a first mesh may be off by


def solve_in_phases(reduction: Reduction, method: Method, plan: Plan, mode: str, iterations: int) -> Iterate:
    """The best optimum that a simulation bears out; or else the last iterate, marked as failed."""
    if (start := _in_phases(method, plan)) is None:
        return local_solve(method, plan, mode, None, iterations)
    best: Iterate | None = None
    strayed: list[Plan] = []
    for _ in range(_ROUNDS):
        last = local_solve(method, start, mode, None, iterations)
        usual = _as_usual(reduction, last.plan)
        if not last.outcome.converged or (after := _in_phases(method, usual)) is None:
            break
        lengths, planned = _lengths(last.plan)
        if (lengths > 2 * planned + 0.02).any():  # A phase has outgrown its mesh.
            start, mode = after, "near"
        elif not _borne_out(last, after):
            strayed.append(plan)
            if len(strayed) == _STRAYS:
                break
            start, mode = after, "near"
        elif best and last.cost >= best.cost - method.tolerance * best.scales.cost:
            break
        else:
            best = last
            if lengths.min() > 1e-6 or (crossed := _crossed(reduction, method, last)) is None:
                break
            usual, start, mode = *crossed, "near"
        plan = usual
    for plan in strayed:
        if start := _in_phases(method, plan, guarded=True):
            last = local_solve(method, start, "loose", None, iterations)
            if last.outcome.converged and not (best and best.cost <= last.cost):
                best = min(
                    filter(None, [best, _kept_in(reduction, method, last)]), key=lambda found: found.cost, default=None
                )
    if best:
        return best
    if last.outcome.converged:
        outcome = dataclasses.replace(
            last.outcome, status="failed", message="the order of the switches does not settle"
        )
        return dataclasses.replace(last, outcome=outcome)
    return last


def _kept_in(reduction: Reduction, method: Method, iterate: Iterate) -> Iterate | None:
    """A fenced optimum, if a simulation bears it out.

    One that grazes a surface keeps off it by less than the first mesh is wrong, so it is refined before it is refused.
    """

    def holds(found: Iterate) -> bool:
        after = _in_phases(method, _as_usual(reduction, found.plan), guarded=True)
        return after is not None and _borne_out(found, after)

    if holds(iterate):
        return iterate
    try:
        finer = Refinement(reduction, method).run(iterate).iterate
    except SolveError:
        return None
    return finer if holds(finer) else None


def _in_phases(method: Method, plan: Plan, guarded: bool = False) -> Plan | None:
    """None if the plan cannot be simulated, or slides along a surface. Kinks stay as they were last solved."""
    try:
        run = trajectory_of(plan.form, plan.policy, 1e-8)
    except SolveError:
        return None
    if any(moment.sliding.any() for moment in run.log.moments):
        return None
    phases = Phases(plan.form, plan.policy, run, guarded)
    mesh, substeps = first_mesh(method, phases.form)
    phased = simulate(phases.form, phases.policy.on(mesh, control_degree(method, phases.form)), substeps)
    return dataclasses.replace(phased, rounded=plan.rounded)


def _as_usual(reduction: Reduction, plan: Plan) -> Plan:
    """Only the policy is carried over; the path is left for `_in_phases` to find."""
    form, policy = reduction.usual, reduction.pose(reduction.recover(plan.form, plan.policy))
    coefficients = policy.coefficients.copy()
    # A control that has come as near to a constant as it may is put on it, where a fee ends.
    for k, value, _ in filter(
        None, map(form.fee, surfaces_in(form.system.symbols, form.terms.formulas, set(form.controls)))
    ):
        coefficients[..., k][
            np.abs(coefficients[..., k] - value) <= 100 * APART * np.ptp(form.controls.span, axis=0)[k]
        ] = value
    return dataclasses.replace(plan, form=form, policy=dataclasses.replace(policy, coefficients=coefficients))


def _lengths(plan: Plan) -> tuple[Array, Array]:
    """The phases' shares of the run, as they are and as they were planned."""
    knots = np.array(plan.form.knots)
    times = plan.form.true_times(knots, plan.policy.design)
    return np.diff(times) / (times[-1] - times[0]), np.diff(knots) / np.ptp(knots)


def _borne_out(iterate: Iterate, simulated: Plan) -> bool:
    """Whether the policy really meets the switches that were planned, or at least does what the program says."""
    if simulated.form.model.structure == iterate.plan.form.model.structure:
        # The same switches may still come at other times: the program can take a later crossing for the first.
        shifts = np.cumsum(_lengths(simulated)[0] - _lengths(iterate.plan)[0])
        if np.abs(shifts).max() <= _AGREEMENT:
            return True
    rating = rate(simulated, scales_of(simulated))
    return abs(rating.cost - iterate.cost) <= _AGREEMENT * iterate.scales.cost and rating.violation <= 10 * _AGREEMENT


def _crossed(reduction: Reduction, method: Method, iterate: Iterate) -> tuple[Plan, Plan] | None:
    """Where a phase has shrunk to nothing: the plan in which its ends have changed places, usual and in phases."""
    form = iterate.plan.form
    loose = dataclasses.replace(form, model=form.model.assigned({OVERSHOOT: _OVERSHOOT}))
    beyond = local_solve(method, dataclasses.replace(iterate.plan, form=loose), "near", None, 50)
    if not beyond.outcome.converged or _lengths(beyond.plan)[0].min() > -_OVERSHOOT / 100:
        return None
    usual = _as_usual(reduction, beyond.plan)
    return (usual, phased) if (phased := _in_phases(method, usual)) else None
