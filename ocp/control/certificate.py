"""The check of a policy that does not trust the solver: simulate it afresh, adaptively, and measure."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...models.compiled import Array
from ...models.expressions import Constraint, Expression, Name, Number
from ...models.integration.checks import sanity
from ...models.integration.measures import is_final, measured
from ...models.integration.trajectory import Trajectory
from ...models.progress import phase
from ...models.results import Check
from .following import follow
from .normal_form import NormalForm
from .plan import Plan, Policy, Scales, window_of
from .reductions import Reduction
from .reductions.measures import as_path
from .simulation import simulate
from .transcriptions.scaling import scales_of

VIOLATION = 1e-6


@dataclass(frozen=True, eq=False)
class Trial:
    """What a policy really does: its cost, and a check of each constraint, in the problem's order."""

    policy: Policy
    trajectory: Trajectory
    scales: Scales
    cost: float
    constraints: tuple[Check, ...]
    others: tuple[Check, ...]

    @property
    def violation(self) -> float:
        return float(np.nan_to_num([check.value for check in self.constraints], nan=np.inf).max(initial=0))

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.cost)) and all(check.passed for check in (*self.constraints, *self.others))

    def agreement(self, claimed: float, tolerance: float) -> Check:
        detail = f"{self.cost:.9g} simulated, {claimed:.9g} claimed"
        return Check("objective", abs(self.cost - claimed) / self.scales.cost, tolerance, detail)


def try_out(reduction: Reduction, tolerance: float, policy: Policy) -> Trial:
    """Raises `SolveError` if the model cannot be simulated under this policy. The reduction lends only the scales."""
    with phase("verify"):
        asked = reduction.asked
        trajectory = follow(asked, policy, min(1e-10, tolerance * 1e-3))
        form, posed = reduction.usual, reduction.pose(policy)
        scales = scales_of(
            Plan(form, posed, trajectory.states)
            if form.model.states == asked.model.states and not form.design
            else simulate(form, posed)
        )
        sizes = dict(zip((rule.text for rule in form.terms.constraints), scales.constraints, strict=True))
        cost, *ends = measured(trajectory, asked.goals)
        worst = [
            max(trajectory.peaks([rule.excess, *[Expression.of(-rule.excess.tree)] * rule.equality]))
            for rule in asked.path
        ]
        checks = []
        times = (trajectory.stop if is_final(rule.excess) else None for rule in asked.constraints)
        found = [*worst, *zip(ends, times, strict=True)]
        for rule, (excess, time) in zip((*asked.path, *asked.constraints), found, strict=True):
            off = float(np.abs(excess) if rule.equality else np.maximum(excess, 0))
            detail = "" if off == 0 else f"off by {off:.3g}" + ("" if time is None else f" at t = {time:.6g}")
            checks.append(
                Check(rule.text, off / (sizes.get(rule.text) or _size_of_bound(rule, trajectory)), VIOLATION, detail)
            )
        others = (admissible(asked, policy, scales.controls), *sanity(trajectory, VIOLATION))
        return Trial(policy, trajectory, scales, float(cost), tuple(checks), others)


def _size_of_bound(rule: Constraint, trajectory: Trajectory) -> float:
    """The scale of a bound on a state, or on its peak: the smaller of its two sides, unless that is zero."""
    rule = as_path(rule) or rule
    sides = np.abs(trajectory.scan([rule.left, rule.right], 3)[1]).max(axis=(0, 1))
    return float(max(sides.min(), 1e-4 * sides.max()) if sides.all() else sides.max() or 1.0)


def admissible(asked: NormalForm, policy: Policy, scale: Array) -> Check:
    """Whether the controls keep to their bounds, levels, windows and rates, and design and horizon to their bounds."""
    controls, values, steps = asked.controls, policy.coefficients, np.diff(policy.mesh)[:, None]
    faults = {"bounds": np.maximum(controls.low - values, values - controls.high).max(axis=(0, 1))}
    faults["levels"] = np.array(
        [
            np.abs(values[..., k, None] - c.values).min(axis=2).max() if c.levels else 0
            for k, c in enumerate(controls.values())
        ]
    )
    rate, jumps = controls.each("rate"), np.abs(values[:, 0] - np.vstack([controls.each("previous"), values[:-1, -1]]))
    if asked.windows:
        window = window_of(policy.mesh, asked.windows)
        faults["windows"] = np.abs(values - values[np.searchsorted(window, window), :1]).max(axis=(0, 1))
        steps = np.full_like(steps, policy.horizon / asked.windows)
    limited = np.where(np.isfinite(rate), rate, 0) * steps
    over = np.fmax(
        jumps - limited * (policy.degree == 0),
        (np.abs(np.diff(values, axis=1)) * policy.degree - limited[:, None]).max(axis=1, initial=0),
    )
    faults["rate"] = np.where(np.isfinite(rate), over.max(axis=0), 0)
    found = [
        (float(value), f"the {kind} of {name}")
        for kind, row in faults.items()
        for name, value in zip(controls, row / scale, strict=True)
    ]
    for (name, bounds), value in zip(asked.design.items(), policy.design, strict=True):
        off = max(bounds.min - value, value - bounds.max, 0)
        found.append((off / (abs(value) + off) if off else 0.0, f"the bounds of {name}"))
    low, high = asked.horizons.min, asked.horizons.max
    worst, what = max([*found, (max(low - policy.horizon, policy.horizon - high, 0) / policy.horizon, "the horizon")])
    return Check("controls", worst, VIOLATION, f"breaks {what}" if worst > VIOLATION else "")


def ranges_left(asked: NormalForm, trial: Trial) -> list[Constraint]:
    """As path constraints, the ends of the model's ranges that a policy passes, and that are not constraints yet."""
    if all(check.passed for check in trial.others):
        return []
    rules = []
    for name, ends in asked.model.ranges.items():
        value, (low, high) = Expression.of(Name(name)), (Expression.of(Number(end)) for end in ends)
        rules += [Constraint(f"range {name} >= {ends[0]:g}", low, value, False)] * math.isfinite(ends[0])
        rules += [Constraint(f"range {name} <= {ends[1]:g}", value, high, False)] * math.isfinite(ends[1])
    rules = [rule for rule in rules if rule not in asked.path]
    excess = trial.trajectory.scan([rule.excess for rule in rules])[1] if rules else np.zeros((1, 1, 0))
    broken = excess.max(axis=(0, 1)) > VIOLATION / 10 * np.abs(excess).max(axis=(0, 1))
    return list(itertools.compress(rules, broken))
