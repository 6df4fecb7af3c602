"""The check of a policy that does not trust the solver: simulate it afresh, adaptively, and measure."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...models.compiled import Array
from ...models.expressions import Expression
from ...models.integration.trajectory import Trajectory
from ...models.progress import phase
from ...models.results import Check
from .job import Job
from .plan import Plan, Policy, Scales
from .transcriptions.direct import window_of

VIOLATION = 1e-6


@dataclass(frozen=True, eq=False)
class Trial:
    """What a policy really does: its cost, and a check of each constraint, in the problem's order."""

    plan: Plan
    trajectory: Trajectory
    scales: Scales
    cost: float
    constraints: tuple[Check, ...]
    times: tuple[float, ...]  # when each constraint is nearest to breaking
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


def try_out(job: Job, policy: Policy) -> Trial:
    """Raises `SolveError` if the model cannot be simulated under this policy."""
    with phase("verify"):
        problem, system, stop = job.problem, job.system, float(policy.mesh[-1])
        trajectory = job.trajectory(policy, min(1e-10, job.method.tolerance * 1e-3))
        plan = Plan(policy, job.states_of(trajectory))
        scales = job.scales(plan)
        formulas = [problem.terminal_cost, *(rule.excess for rule in problem.final)]
        last = trajectory.evaluate(formulas, stop, trajectory.path.breaks[-2:].mean())
        offsets = system.end(stop, trajectory.last[: system.states], policy.coefficients[-1, -1], job.p)[0][len(last) :]

        worst = []
        for rule in problem.path:
            tree = rule.excess.tree
            sides = [rule.excess, *[Expression(f"-({rule.excess.text})", ("sum", ((-1, tree),)))] * rule.equality]
            worst.append(max(trajectory.peaks(sides)))
        excess = np.array([peak.value for peak in worst])
        scaled = job.violations(excess, np.append(last, offsets), trajectory.integrals[1:], scales)
        times = (*(peak.time for peak in worst), *[stop] * (system.finals + system.integrals))
        checks = tuple(
            Check(name, float(value), VIOLATION, "" if value == 0 else f"off by {value * scale:.3g} at t = {time:.6g}")
            for name, value, scale, time in zip(
                problem.constraint_names, scaled, scales.constraints, times, strict=True
            )
        )
        others = (admissible(job, policy, scales.controls), *trajectory.sanity(VIOLATION))
        return Trial(plan, trajectory, scales, float(trajectory.integrals[0] + last[0]), checks, times, others)


def admissible(job: Job, policy: Policy, scale: Array) -> Check:
    """Whether the controls keep to their bounds, levels, windows and rates, and the horizon to its bounds."""
    problem, values, steps = job.problem, policy.coefficients, np.diff(policy.mesh)[:, None]
    faults = {"bounds": np.maximum(job.low - values, values - job.high).max(axis=(0, 1))}
    faults["levels"] = np.array(
        [
            np.abs(values[..., k, None] - c.values).min(axis=2).max() if c.levels else 0
            for k, c in enumerate(problem.controls.values())
        ]
    )
    rate, jumps = problem.each("rate"), np.abs(values[:, 0] - np.vstack([problem.each("previous"), values[:-1, -1]]))
    if problem.windows:
        window = window_of(policy.mesh, problem.windows)
        faults["windows"] = np.abs(values - values[np.searchsorted(window, window), :1]).max(axis=(0, 1))
        steps = np.full_like(steps, policy.horizon / problem.windows)
    limited = np.where(np.isfinite(rate), rate, 0) * steps
    over = np.fmax(
        jumps - limited * (policy.degree == 0),
        (np.abs(np.diff(values, axis=1)) * policy.degree - limited[:, None]).max(axis=1, initial=0),
    )
    faults["rate"] = np.where(np.isfinite(rate), over.max(axis=0), 0)
    found = [
        (float(value), f"the {kind} of {name}")
        for kind, row in faults.items()
        for name, value in zip(problem.controls, row / scale, strict=True)
    ]
    low, high = (problem.horizon.min, problem.horizon.max) if problem.free else (problem.horizon,) * 2
    worst, what = max([*found, (max(low - policy.horizon, policy.horizon - high, 0) / policy.horizon, "the horizon")])
    return Check("controls", worst, VIOLATION, f"breaks {what}" if worst > VIOLATION else "")
