"""The typical size of every quantity, taken from a simulated plan, so that units change no answer."""

from __future__ import annotations

import numpy as np

from ....models.compiled import Array
from ..plan import Plan, Scales
from ..simulation import Survey, survey
from ..system import System

_FLOOR = 1e-4  # of what a quantity could be: the size of one that happens to be near zero
_NUDGE = 0.03


def scales_of(plan: Plan) -> Scales:
    if "scales" not in plan.memo:
        plan.memo["scales"] = _measured(plan)
    return plan.memo["scales"]


def lend_scales(plan: Plan, scales: Scales) -> None:
    """Spare a plan its measuring, when it has the path and the policy of one that has these scales."""
    plan.memo["scales"] = scales


def sizes_of_states(plan: Plan) -> Array:
    """The largest size of each state along the plan, with a floor; zero for one that it leaves empty."""
    form, system = plan.form, plan.form.system
    states = form.sizes(survey(plan).arguments[1].reshape(-1, system.states))
    compartments = set(form.model.compartments)
    kin, empty = np.array([name in compartments for name in system.symbols.states], bool), states == 0
    # A compartment that this plan never fills, as the vaccinated under no vaccination, may yet hold everybody.
    states = np.where(kin, np.maximum(states, np.where(empty, 1, _FLOOR) * states[kin].max(initial=0)), states)
    if form.design:
        widths = _finite(np.array([bounds.max - bounds.min for bounds in form.design.values()]))
        states[system.designed] = np.maximum(states[system.designed], _NUDGE * widths)
    return states


def _measured(plan: Plan) -> Scales:
    form, system, policy, seen = plan.form, plan.form.system, plan.policy, survey(plan)
    arguments, states = seen.arguments, sizes_of_states(plan)
    idle = states == 0
    states = np.where(states > 1e-12, states, 1)
    low, high = form.controls.low, form.controls.high
    ends = np.abs(_finite(np.array([low, high]))).max(axis=0)
    controls = np.where(np.isfinite(high - low), ends, np.maximum(ends, _largest(arguments[2])))
    controls = np.where(controls > 1e-6 * np.isinf(high - low), controls, 1.0)

    if idle.any():  # Any other empty state is as large as a nudge of the controls would make it.
        t, z, u, p = arguments
        slopes = _largest(system.values(t, z, u + _NUDGE * controls, p)[0])[: system.states]
        states[idle] = np.maximum(states, policy.horizon * slopes)[idle]

    ending, gains = _finite(seen.ending), _finite(seen.gains)
    cost = max(abs(gains[:, 0].sum() + ending[0]), 1e-3 * (np.abs(gains[:, 0]).sum() + abs(ending[0])))
    cost = max(cost, _FLOOR * _cost_of_nudge(system, seen, _NUDGE * states, _NUDGE * controls, policy.horizon))
    constraints = np.zeros(0)
    if form.terms.constraints:
        sides, reach = (_largest(v).reshape(-1, 2) for v in system.sides(*arguments, np.append(states, controls)))
        # A constraint is measured against its smaller side, as a cap is; against the other if that one is zero.
        constraints = np.where(sides.min(axis=1) > 0, sides.min(axis=1), sides.max(axis=1))
        reach = np.minimum(reach.max(axis=1), np.where(sides.min(axis=1) > 0, sides.max(axis=1), np.inf))
        if system.integrals:
            offsets = np.abs(ending[-system.integrals :])
            constraints[-system.integrals :] = np.where(offsets > 0, offsets, np.abs(gains[:, 1:]).sum(axis=0))
            reach[-system.integrals :] *= policy.horizon
        constraints = np.maximum(constraints, _FLOOR * reach)
    kinks = np.zeros(0)
    if system.kinks:  # A path may run along a kink, so a nudge gives the distance from it a floor.
        t, z, u, p = arguments
        gaps = _finite(system.gaps(t, np.stack([z, z + _NUDGE * states]), np.stack([u, u + _NUDGE * controls]), p)[0])
        kinks = np.maximum(np.abs(gaps[0]).mean(axis=(0, 1)), _NUDGE * np.abs(gaps[1] - gaps[0]).mean(axis=(0, 1)))
    return Scales(
        states, controls, float(cost) or 1.0, *(np.where(sizes > 0, sizes, 1.0) for sizes in (constraints, kinks))
    )


def _cost_of_nudge(system: System, seen: Survey, states: Array, controls: Array, horizon: float) -> float:
    """How much the cost moves when all states and controls do: the measure for an optimum of zero."""
    t, z, u, p = seen.arguments
    z, u = z + states, u + controls
    with np.errstate(invalid="ignore", over="ignore"):
        running = np.abs(system.values(t, z, u, p)[0][..., system.states] - seen.running_cost)
        terminal = abs(system.end(seen.mesh[-1], z[-1, -1], u[-1, -1], p)[0][0] - seen.ending[0])
    return float(horizon * _finite(running).mean() + _finite(terminal))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _largest(values: Array) -> Array:
    """Of each column. numpy is slow to reduce across a short last axis, so the columns become rows."""
    return np.abs(_finite(values).reshape(len(values) * values.shape[1], values.shape[2]).T, order="C").max(axis=1)
