"""The search for the best basin: a few local starts, then dynamic programming or more starts where these disagree."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from ....models.compiled import Array
from ....models.integration.curves import Curve
from ....models.progress import progress
from ...nlp.multistart import multistart
from ...solvers.catalogue import Solver
from ..certificate import VIOLATION, admissible
from ..local import local_solve
from ..methods import Method
from ..phased import solve_in_phases
from ..plan import Iterate, Plan, Policy
from ..reductions import Reduction
from ..simulation import Rating, rate, simulate
from ..transcriptions.gap import gap_of
from ..transcriptions.mesh import first_mesh
from ..transcriptions.scaling import scales_of
from . import dynamic_programming
from .guesses import random_designs, random_values, span, start_from

_STARTS = 12
_PATIENCE = 400  # iterations from a cold start
_STAGES = (48, 96, 192)


class Search:
    """After `run`: `best` is the lowest converged iterate, if any, and `guess` the best feasible start."""

    def __init__(self, reduction: Reduction, method: Method, executor: Executor | None = None) -> None:
        self.reduction, self.form, self.method, self.executor = reduction, reduction.usual, method, executor
        self.solved: list[Iterate] = []
        self.failed: list[tuple[Iterate, Plan]] = []
        self.guess: tuple[float, Plan] | None = None
        self.kinds: dict[str, None] = {}  # of the starts, for the record
        self.chatter = ""  # the evidence that the optimal control chatters, if there is any
        self._limited, self._gridded = Solver.read(method.solver).limited, False
        self._designs = bool(reduction.asked.design) and method.search == "global"
        self._enough = 4 if self.form.system.states <= 20 else 3  # starts, if all but one agree
        self._intervals = len(first_mesh(method, self.form)[0]) - 1
        low, high = span(self.form.controls)
        levels = (self.form.controls.each("start"), high, low)[: 3 if self.form.controls else 1]
        self.constants = [self._constant(values) for values in levels]
        self.scales = scales_of(next(filter(_followed, self.constants), self.constants[0]))

    @property
    def best(self) -> Iterate | None:
        return min(self.solved, key=lambda iterate: iterate.cost, default=None)

    @property
    def starts(self) -> int:
        return len(self.solved) + len(self.failed)

    def run(self, given: Plan | None) -> None:
        method, system = self.method, self.form.system
        if given:
            self.kinds["the given guess"] = None
            self.polish(given)
        if method.search == "local" and self.solved:
            return
        grid = method.search == "global" and dynamic_programming.suits(self.form)
        # Where the control enters the dynamics nonlinearly, local starts are slow and seldom agree.
        if grid and not system.affine:
            self._plan_on_grid()
            for plan in self.constants:
                self._rate(plan)
            if self.guess and any(self.guess[1] is plan for plan in self.constants):
                self.polish(self.guess[1])
            if (self.solved or (self.guess and not system.smooth)) and not method.starts:
                return
        self._multistart(grid)

    def _multistart(self, grid: bool) -> None:
        form, method, system = self.form, self.method, self.form.system
        for k, ((plan, mode), iterate) in enumerate(
            self._solves((self._screened if self._designs else self._starts)(method.starts or _STARTS))
        ):
            self.kinds["multistart"] = None
            self.polish(plan, mode, iterate)
            if self.solved and method.search == "local":
                return
            if k == 3 and grid and system.affine and not self._agreed():
                self._plan_on_grid()
            settled = k >= 3 and (self._agreed() or (self.solved and self._gridded))
            stalls = k >= self._enough - 1 and self.guess and not (system.smooth or self.solved)
            hopeless = (
                k >= 3 and not self.solved and {i.outcome.status for i, _ in self.failed} <= {"undefined", "limit"}
            )
            if hopeless or (not method.starts and (settled or stalls)):
                return
        if not self.solved and self.failed and not form.windows and method.refine and not self._limited:
            # A coarse mesh may be all that makes the problem look infeasible.
            self.polish(
                self._constant(form.controls.each("start"), min(8 * self._intervals, method.max_intervals)), "cold"
            )

    def _solves(self, plans: Iterator[Plan]) -> Iterator[tuple[tuple[Plan, str], Iterate]]:
        """The first start shows how many iterations this problem takes. A later one that needs far more is lost."""
        start = (plan := next(plans)), self._mode(plan) if self.reduction.asked.design else "cold"
        first = _solve(self.reduction, self.method, _PATIENCE, start)
        yield start, first
        most = max(_PATIENCE // 4, 4 * first.outcome.iterations) if first.outcome.converged else _PATIENCE
        later = ((plan, self._mode(plan)) for plan in plans)
        yield from multistart(functools.partial(_solve, self.reduction, self.method, most), later, self.executor)

    def _constant(self, values: Array, intervals: int | None = None) -> Plan:
        ends = self.form.start + np.array([0, self.form.horizon])
        return start_from(self.reduction, self.method, Policy.constant(ends, values), intervals)

    def _merit(self, plan: Plan) -> float:
        rating = rate(plan, self.scales)
        return rating.cost / self.scales.cost + rating.violation

    def _mode(self, plan: Plan) -> str:
        """Basins are narrow where a control enters nonlinearly. Elsewhere it is quicker to give a start room."""
        if rate(plan, self.scales).violation > VIOLATION:
            return "cold"
        return "loose" if self.form.system.affine else "near"

    def _agreed(self) -> bool:
        costs = sorted(iterate.cost for iterate in self.solved)
        if self._designs:  # The starts are the best of a wide sample, so it is enough that two of them agree.
            return len(costs) > 1 and (costs[1] - costs[0] <= 3e-4 * self.solved[0].scales.cost or self.starts >= 8)
        return (
            len(costs) >= self._enough - 1
            and np.ptp(costs) <= max(3e-4, self.method.tolerance) * self.solved[0].scales.cost
        )

    def _rate(self, plan: Plan) -> Rating:
        rating = rate(plan, self.scales)
        if (
            rating.violation <= VIOLATION
            and (self.guess is None or rating.cost < self.guess[0])
            and admissible(
                self.reduction.asked, self.reduction.recover(plan.form, plan.policy), self.scales.controls
            ).passed
        ):
            self.guess = rating.cost, plan
        return rating

    def _starts(self, count: int) -> Iterator[Plan]:
        """The constant policies, then the most promising of four times as many random ones."""
        form, horizons = self.form, self.reduction.asked.horizons
        usable = list(filter(_followed, self.constants))
        if np.isnan(form.controls.each("guess")).all():
            usable.sort(key=self._merit)
        yield from usable[:count]
        rng, pool = np.random.default_rng(self.method.seed), []
        periods = form.windows or self._intervals
        for _ in range(count - len(usable)):
            for values in random_values(form.controls, periods, 4, rng):
                horizon = horizons.start
                if horizons.min < horizons.max:
                    horizon = np.clip(horizon * 3 ** rng.uniform(-1, 1), horizons.min, horizons.max)
                policy = Policy.steps(form.start + np.linspace(0, horizon, periods + 1), values)
                plan = start_from(self.reduction, self.method, policy)
                pool.append((self._merit(plan), plan))
            merit, plan = pool.pop(int(np.argmin([merit for merit, _ in pool])))
            if np.isfinite(merit):
                yield plan
        if not usable and not any(np.isfinite(merit) for merit, _ in pool):
            # No policy can be simulated to the end, but the program may still be solved from a state that stays put.
            plan = self.constants[0]
            yield dataclasses.replace(plan, path=Curve.steps(plan.policy.mesh[[0, -1]], plan.first))

    def _screened(self, count: int) -> Iterator[Plan]:
        """The best of many designs, no two alike, and the user's own: a cost may be flat in most of a range."""
        form, asked, rng = self.form, self.reduction.asked, np.random.default_rng(self.method.seed)
        size, periods = min(16 + 16 * len(asked.design), 128), form.windows or 8
        places, designs = random_designs(asked.design, max(size, count), rng)
        values = random_values(form.controls, periods, len(designs), rng)
        values[::2] = form.controls.each("start")
        mesh = form.start + np.linspace(0, form.horizon, periods + 1)
        plans = [
            start_from(self.reduction, self.method, Policy.steps(mesh, v).with_design(d))
            for v, d in zip(values, designs, strict=True)
        ]
        merits = np.array([self._merit(plan) for plan in plans])
        for k in range(count):
            best = int(np.argmin(merits))
            if k == 1 or not np.isfinite(merits[best]):
                yield min(self.constants, key=self._merit)
                continue
            yield plans[best]
            merits[np.abs(places - places[best]).max(axis=1) < 0.5 * len(plans) ** (-1 / len(asked.design)) + 0.03] = (
                np.inf
            )

    def _plan_on_grid(self) -> None:
        """Without windows, the stages are doubled as long as a distant control is better at instants and that pays."""
        method, windows, self._gridded = self.method, self.form.windows, True
        self.kinds["dynamic programming"] = None
        found: list[Iterate] = []
        fixed = windows or (None if method.refine else method.intervals)
        for stages in [fixed] if fixed else [n for n in _STAGES if n <= method.max_intervals] or [method.max_intervals]:
            progress(f"Dynamic programming over {stages} stages")
            intervals = None if fixed else stages * -(-self._intervals // stages)
            policies = dynamic_programming.Planner(self.form, stages, self.scales, method.seed).plans()
            plans = (start_from(self.reduction, method, policy, intervals) for policy in policies)
            polished = [self.polish(plan, "cautious") for plan in plans]
            best = min(filter(None, polished), key=lambda iterate: iterate.cost, default=None)
            if best is None or fixed:
                return
            found.append(best)
            if gap_of(best).distant.sum() <= 10 * method.tolerance * best.scales.cost:
                return
        switches = [iterate.plan.policy.switches() for iterate in found]
        if len(found) > 1 and switches[-1] >= 1.4 * switches[0] + 2:
            meshes = ", ".join(
                f"{count} on {iterate.plan.policy.intervals} intervals"
                for count, iterate in zip(switches, found, strict=True)
            )
            self.chatter = f"each finer mesh adds switches ({meshes})"

    def polish(self, plan: Plan, mode: str = "near", iterate: Iterate | None = None) -> Iterate | None:
        """Solve from a plan, unless that `iterate` is in hand.

        If it ends worse than the best guess began, go again within a box that follows along.
        """
        system, rating = plan.form.system, self._rate(plan)
        iterate = iterate or _solve(self.reduction, self.method, _PATIENCE, (plan, mode))
        ceiling = rating.cost + 1e-4 * iterate.scales.cost
        leading = self.guess is not None and self.guess[1] is plan and not (self.best and self.best.cost <= ceiling)
        if leading and system.smooth and not plan.form.hybrid and not self._limited and mode != "cold":
            lost = not (iterate.outcome.converged and iterate.cost <= ceiling)
            iterate = (lost and self._descend(plan, ceiling)) or iterate
        if iterate.outcome.converged:
            self.solved.append(iterate)
            return iterate
        self.failed.append((iterate, plan))
        if not system.smooth:
            # No solver converges on a kink, but where it stalls may be a good policy.
            self._rate(simulate(plan.form, iterate.plan.policy, plan.substeps))
        return None

    def _descend(self, plan: Plan, ceiling: float) -> Iterate | None:
        """Each control may move a fraction of its distance to the nearer bound, so that no step leaps a cliff."""
        low, high, fraction = plan.form.controls.low, plan.form.controls.high, 0.3
        for _ in range(8):
            values = plan.policy.coefficients
            size = scales_of(plan).controls
            room = fraction * np.minimum(np.minimum(values - low, high - values) + 1e-3 * size, size)
            boxed = local_solve(
                self.method, plan, "near", (np.maximum(low, values - room), np.minimum(high, values + room)), 100
            )
            if not (boxed.outcome.converged and boxed.cost <= ceiling):
                fraction /= 3
                continue
            plan, ceiling = boxed.plan, boxed.cost + 1e-5 * boxed.scales.cost
            self._rate(simulate(plan.form, plan.policy, plan.substeps))
            free = local_solve(self.method, plan, "near", iterations=100)
            if free.outcome.converged and free.cost <= ceiling:
                return free
        return None


def _followed(plan: Plan) -> bool:
    return bool(np.isfinite(plan.path.coefficients).all())


def _solve(reduction: Reduction, method: Method, most: int, start: tuple[Plan, str]) -> Iterate:
    plan, mode = start
    if plan.form.hybrid:
        return solve_in_phases(reduction, method, plan, mode, min(most, _PATIENCE if mode == "cold" else 150))
    return local_solve(
        method, plan, mode, None, min(most, _PATIENCE if mode == "cold" else 150 if plan.form.system.smooth else 50)
    )
