"""Quick simulations of a problem in Bolza's form, to start from and to compare starts. No certificate rests on them."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from ...models.compiled import Array
from ...models.errors import SolveError
from ...models.integration.adaptive import integrate
from ...models.integration.breakpoints import merge
from ...models.integration.curves import Curve
from ...models.integration.trajectory import Trajectory
from ..nlp.collocation import scheme, split
from .bolza import Bolza
from .plan import Plan, Policy, Scales
from .stepping import march
from .system import System

_STIFF = 4096  # explicit steps, beyond which an adaptive implicit integrator is quicker
_ROUGH = 2e-3  # how closely two marches must agree, for the coarser to follow the model
_SUSPECT, _WILD = 256, 0.1  # marches of so many steps that are so far apart may be running into a pole
_QUICK_STEPS = 20_000  # of the adaptive integrator: a policy that needs more is no start
_SURVEYED = 8  # Gauss points in each interval, which spans a few Runge-Kutta steps at most


class Survey(NamedTuple):
    """A plan at the ends and the Gauss points of each interval of a `mesh`."""

    mesh: Array
    arguments: list[Array]  # (t, z, u, p)
    running_cost: Array
    gains: Array  # the cost and the integrals over each interval
    excess: Array  # the largest of each path constraint
    ending: Array  # the terminal cost, the final constraints, and what each integral adds to

    def integrals_until(self, times: Array) -> Array:
        """(times, integral constraints), exact at the points of the mesh."""
        totals = np.vstack([0 * self.gains[:1, 1:], self.gains[:, 1:].cumsum(axis=0)])
        return np.transpose([np.interp(times, self.mesh, total) for total in totals.T])


class Rating(NamedTuple):
    """A plan's cost, and the largest scaled violation of a constraint; both infinite if it cannot be simulated."""

    cost: float
    violation: float


def even_mesh(form: Bolza, intervals: int) -> Array:
    """Equal intervals, cut again at the model's breakpoints."""
    even = form.start + np.linspace(0, form.horizon, intervals + 1)
    return merge(even[0], even[-1], even, form.breakpoints) if form.system.timed or form.knots else even


def steps_needed(form: Bolza) -> int:
    """How many Runge-Kutta steps follow the model roughly over the horizon, under low, middle and high controls."""
    if (key := form.model.structure) in form.memo:
        return form.memo[key]
    steps, middle, mesh = 16, form.controls.each("start"), even_mesh(form, 16)
    times = np.linspace(mesh[0], mesh[-1], 65)
    for values in (
        middle,
        *(np.where(np.isfinite(end), end, middle) for end in (form.controls.low, form.controls.high)),
    ):
        policy = Policy.constant(mesh, values).with_design(form.guess)
        steps = _steps_under(form, policy, steps, times)
        if steps > _STIFF:
            break
    return form.memo.setdefault(key, steps)


def _steps_under(form: Bolza, policy: Policy, least: int, times: Array) -> int:
    """From `least`, the steps are doubled until two marches agree at these times."""
    steps, first = least, form.first()
    coarse = march(form.system, policy, steps // 16, first, form.p)[0](times)
    followed = functools.cache(lambda: np.isfinite(_adaptively(form, policy).coefficients).all())
    while steps <= _STIFF:
        fine = march(form.system, policy, steps // 8, first, form.p)[0](times)
        with np.errstate(invalid="ignore", over="ignore"):
            apart, sizes = np.abs(fine - coarse) - 1e-12, form.sizes(fine)
        if np.isfinite(fine).all() and (apart <= _ROUGH * sizes).all():
            return steps
        # A model that blows up or is undefined under an extreme control says nothing about the step.
        if steps >= _SUSPECT and not (np.isfinite(fine).all() and (apart <= _WILD * sizes).all()) and not followed():
            return least
        steps, coarse = 2 * steps, fine
    return steps if followed() else least


def is_stiff(form: Bolza) -> bool:
    return steps_needed(form) > _STIFF


def simulate(form: Bolza, policy: Policy, substeps: int = 4) -> Plan:
    """A plan for a policy. Its path is NaN where the model cannot be followed."""
    policy = dataclasses.replace(policy, coefficients=np.clip(policy.coefficients, *form.box(policy.mesh)))
    if form.hybrid or is_stiff(form):
        path = _adaptively(form, policy)
    else:
        lengths = np.abs(np.diff(form.true_times(policy.mesh, policy.design)))
        counts = np.clip(np.ceil(3 * steps_needed(form) * lengths / form.horizon).astype(int), 4, 4 * _STIFF)
        path = march(form.system, policy, counts, form.first(policy.design), form.p)[0]
    plan = Plan(form, policy, path, substeps)
    return _under_its_peaks(plan) if form.terms.ceilings else plan


def constant_plans(form: Bolza) -> list[Plan]:
    """Every control at its guess or middle; then all high; then all low. An open side gets a stretch from the guess."""
    levels = (form.controls.each("start"), *form.controls.span[::-1])[: 3 if form.controls else 1]
    return [simulate(form, Policy.constant(even_mesh(form, 32), values).with_design(form.guess)) for values in levels]


def trajectory_of(form: Bolza, policy: Policy, tolerance: float) -> Trajectory:
    """Raises `SolveError` if the model cannot be followed."""
    state = form.system.symbols.decode(form.first(policy.design))
    inputs = {tuple(form.controls): (policy if form.knots else policy.joined()).curve}
    watched = form.terms.formulas if form.hybrid else ()
    return integrate(
        form.model,
        policy.mesh[-1],
        start=form.start,
        state=state,
        inputs=inputs,
        watched=watched,
        steps=_QUICK_STEPS,
        tolerance=tolerance,
    )


def _adaptively(form: Bolza, policy: Policy) -> Curve:
    try:
        return trajectory_of(form, policy, 1e-6).states
    except SolveError:
        return Curve.steps(policy.mesh[[0, -1]], np.nan * form.first(policy.design))


def _under_its_peaks(plan: Plan) -> Plan:
    """The plan with each designed ceiling moved onto the peak that it stands for."""
    form, design, coefficients = plan.form, plan.policy.design.copy(), plan.path.coefficients.copy()
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.nan_to_num(survey(plan).excess, posinf=0, neginf=0)
    for name, gap in zip(form.terms.ceilings, gaps, strict=False):
        k = list(form.design).index(name)
        design[k] += gap
        coefficients[:, 0, form.system.designed[k]] += gap
    return Plan(form, plan.policy.with_design(design), Curve(plan.path.breaks, coefficients), plan.substeps)


def survey(plan: Plan) -> Survey:
    """The plan along a mesh that is fine enough to rate it. Its scales and its rating both come from this."""
    if "survey" not in plan.memo:
        system, fine, rule = plan.form.system, _sampled(plan), scheme("gauss", _SURVEYED)
        _, z, u, p = arguments = fine.along(np.concatenate([[0], rule.points, [1]]))
        flow, excess = system.values(*arguments)
        with np.errstate(invalid="ignore", over="ignore"):
            gains = np.diff(fine.policy.mesh)[:, None] * (rule.weights @ flow[:, 1:-1, system.states :])
        worst = np.where(system.equality[: system.paths], np.abs(excess), excess).max(axis=(0, 1))
        ending = system.end(plan.policy.mesh[-1], z[-1, -1], u[-1, -1], p)[0]
        plan.memo["survey"] = Survey(fine.policy.mesh, arguments, flow[..., system.states], gains, worst, ending)
    return plan.memo["survey"]


def _sampled(plan: Plan) -> Plan:
    parts = max(1, min(steps_needed(plan.form), 512) // (2 * plan.policy.intervals))
    if parts == 1 and not plan.form.hybrid:
        return plan
    mesh = split(plan.policy.mesh, parts)
    return plan.on(merge(mesh[0], mesh[-1], mesh, plan.path.breaks) if plan.form.hybrid else mesh)


def path_excess(plan: Plan, places: Array) -> Array:
    """(intervals, places, path constraints): positive where a constraint is broken."""
    system = plan.form.system
    excess = system.values(*plan.along(places))[1]
    return np.where(system.equality[: system.paths], np.abs(excess), excess)


def violations(system: System, excess: Array, ending: Array, integrals: Array, scales: Scales) -> Array:
    """Each constraint's scaled violation, from the path constraints' worst `excess` and the system's `ending`."""
    finals = system.finals
    values = np.concatenate([excess, ending[..., 1 : 1 + finals], ending[..., 1 + finals :] + integrals], axis=-1)
    return np.where(system.equality, np.abs(values), np.maximum(values, 0)) / scales.constraints


def rate(plan: Plan, scales: Scales) -> Rating:
    seen = survey(plan)
    with np.errstate(invalid="ignore", over="ignore"):
        totals = seen.gains.sum(axis=0)
        worst = violations(plan.form.system, seen.excess, seen.ending, totals[1:], scales).max(initial=0)
        rating = Rating(totals[0] + seen.ending[0], worst)
    return rating if math.isfinite(rating.cost) and math.isfinite(worst) else Rating(np.inf, np.inf)
