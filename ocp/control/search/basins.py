"""The search for the best basin: a few local starts, then dynamic programming or more starts where these disagree."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from ....models.progress import progress
from ...nlp.multistart import multistart
from ...solvers.catalogue import Solver
from ..certificate import VIOLATION, admissible
from ..local import local_solve, rounding_error
from ..methods import Method
from ..phased import solve_in_phases
from ..plan import Iterate, Plan, Policy
from ..reductions import Reduction
from ..simulation import Rating, rate, simulate, steps_needed
from ..transcriptions.direct import rule_of
from ..transcriptions.gap import gap_of
from ..transcriptions.scaling import scales_of
from . import dynamic_programming
from .guesses import bang_bang_values, start_from
from .race import race
from .starts import HARD, Starts, followed

_STARTS, _STRUCTURES = 12, 20
_BUDGET = 1e6  # variables times iterations, a few seconds, after which no further start is begun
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
        self._limited, self.gridded = Solver.read(method.solver).limited, False
        self._designs = bool(reduction.asked.design) and method.search == "global"
        self._finalists: list[Iterate] = []
        self._work = 0  # variables times iterations
        self._enough = 4 if self.form.system.states <= 20 else 3  # starts, if all but one agree
        self.candidates = Starts(reduction, method)
        self.scales = self.candidates.scales

    @property
    def best(self) -> Iterate | None:
        return min(self._finalists or self.solved, key=lambda iterate: iterate.cost, default=None)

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
            for plan in self.candidates.constants:
                self._rate(plan)
            if self.guess and any(self.guess[1] is plan for plan in self.candidates.constants):
                self.polish(self.guess[1])
            if (self.solved or (self.guess and (not system.smooth or self._work > _BUDGET / 10))) and not method.starts:
                return
        self._multistart(grid)
        if (
            method.search == "global"
            and not (self.gridded or method.starts)
            and self.best
            and _is_bang_bang(self.best.plan)
        ):
            self._other_structures(self.best)
        if (
            method.refine
            and not (self.gridded or self.form.windows or self._limited)
            and self.form.controls
            and len(self.solved) > 1
        ):
            self._finalists = race(method, self.solved)

    def _other_structures(self, found: Iterate) -> None:
        """A bang-bang optimum has a neighbour for each order of its switches: try others, and shorter horizons."""
        self.kinds["switching structures"] = None
        asked, rng = self.reduction.asked, np.random.default_rng(self.method.seed)
        policy = self.reduction.recover(found.plan.form, found.plan.policy)

        def starts() -> Iterator[tuple[Plan, str]]:
            for _ in range(4 * _STRUCTURES):
                horizon = np.clip(policy.horizon * rng.uniform(0.5, 1.1), asked.horizons.min, asked.horizons.max)
                mesh = asked.start + np.linspace(0, horizon, (asked.windows or self.candidates.intervals) + 1)
                values = bang_bang_values(self.form.controls, len(mesh) - 1, policy.switches() + 2, rng)
                plan = start_from(self.reduction, self.method, Policy.steps(mesh, values).with_design(policy.design))
                if followed(plan):
                    yield plan, "cold"

        solve = functools.partial(_solve, self.reduction, self.method, _PATIENCE // 6)
        for (plan, mode), iterate in multistart(solve, itertools.islice(starts(), _STRUCTURES), self.executor):
            self.polish(plan, mode, iterate)
            if self._work > _BUDGET:
                return

    def _multistart(self, grid: bool) -> None:
        form, method, system = self.form, self.method, self.form.system
        for k, ((plan, mode), iterate) in enumerate(
            self._solves(
                (self.candidates.designs if self._designs else self.candidates.policies)(method.starts or _STARTS)
            )
        ):
            self.kinds["multistart"] = None
            self.polish(plan, mode, iterate)
            if self.solved and method.search == "local":
                return
            if k == 3 and grid and system.affine and not self._agreed():
                self._plan_on_grid()
            settled = k >= 3 and (self._agreed() or (self.solved and self.gridded))
            stalls = k >= self._enough - 1 and self.guess and not (system.smooth or self.solved)
            hopeless = (
                k >= 3 and not self.solved and {i.outcome.status for i, _ in self.failed} <= {"undefined", "limit"}
            )
            spent = (self.solved or (self.guess and self.gridded)) and k >= 1 and self._work > _BUDGET
            if hopeless or (not method.starts and (settled or stalls or spent)):
                return
        if not self.solved and self.failed and not form.windows and method.refine and not self._limited:
            # A coarse mesh may be all that makes the problem look infeasible.
            self.polish(
                self.candidates.constant(
                    form.controls.each("start"), min(8 * self.candidates.intervals, method.max_intervals)
                ),
                "cold",
            )

    def _solves(self, plans: Iterator[Plan]) -> Iterator[tuple[tuple[Plan, str], Iterate]]:
        """The first start shows how many iterations this problem takes. A later one that needs far more is lost.

        One that is bound for the first one's optimum is stopped on the way.
        """
        warm = self.reduction.asked.design or steps_needed(self.form) > HARD
        start = (plan := next(plans)), self._mode(plan) if warm else "cold"
        first = _solve(self.reduction, self.method, _PATIENCE, start)
        yield start, first
        most = max(_PATIENCE // 4, int(2.5 * first.outcome.iterations)) if first.outcome.converged else _PATIENCE
        later = ((plan, self._mode(plan)) for plan in plans)
        known = first if first.outcome.converged else None
        solve = functools.partial(_solve, self.reduction, self.method, most, known=known)
        yield from multistart(solve, later, self.executor)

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
            plan.simulated
            and rating.violation <= VIOLATION
            and (self.guess is None or rating.cost < self.guess[0])
            and admissible(
                self.reduction.asked, self.reduction.recover(plan.form, plan.policy), self.scales.controls
            ).passed
        ):
            self.guess = rating.cost, plan
        return rating

    def _plan_on_grid(self) -> None:
        """Without windows, the stages are doubled as long as a distant control is better at instants and that pays."""
        method, windows, self.gridded = self.method, self.form.windows, True
        self.kinds["dynamic programming"] = None
        found: list[Iterate] = []
        fixed = windows or (None if method.refine else method.intervals)
        for stages in [fixed] if fixed else [n for n in _STAGES if n <= method.max_intervals] or [method.max_intervals]:
            progress(f"Dynamic programming over {stages} stages")
            intervals = None if fixed else stages * -(-self.candidates.intervals // stages)
            policies = dynamic_programming.Planner(self.form, stages, self.scales, method.seed).plans()
            policies = list({policy.coefficients.tobytes(): policy for policy in policies}.values())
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
        if iterate is None:
            alike = dataclasses.replace(plan, rounded=bool(self.best and self.best.plan.rounded))
            iterate = _solve(self.reduction, self.method, _PATIENCE, (alike, mode))
        self._work += (
            iterate.outcome.iterations * len(iterate.outcome.x) * getattr(rule_of(self.method, plan), "substeps", 1)
        )
        ceiling = rating.cost + (1e-4 + 2 * rounding_error(self.method, iterate)) * iterate.scales.cost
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
        stalls = 0
        for _ in range(8):
            values = plan.policy.coefficients
            size = scales_of(plan).controls
            room = fraction * np.minimum(np.minimum(values - low, high - values) + 1e-3 * size, size)
            boxed = local_solve(
                self.method, plan, "near", (np.maximum(low, values - room), np.minimum(high, values + room)), 100
            )
            if not (boxed.outcome.converged and boxed.cost <= ceiling):
                fraction, stalls = fraction / 3, stalls + (boxed.outcome.status == "limit")
                if stalls == 2:
                    break
                continue
            plan, ceiling = boxed.plan, boxed.cost + 1e-5 * boxed.scales.cost
            self._rate(simulate(plan.form, plan.policy, plan.substeps))
            free = local_solve(self.method, plan, "near", iterations=100)
            if free.outcome.converged and free.cost <= ceiling:
                return free
        return None


def _is_bang_bang(plan: Plan) -> bool:
    """Whether the controls are nearly always on a bound, and switch to steer the state to a given end."""
    form, values = plan.form, plan.policy.at([0.5])[:, 0]
    if not (form.controls and form.system.equality[form.system.paths :].any()):
        return False
    room = np.minimum(values - form.controls.low, form.controls.high - values) / np.ptp(form.controls.span, axis=0)
    return plan.policy.switches() >= 2 and bool(np.average(room < 1e-3, 0, np.diff(plan.policy.mesh)).min() > 0.7)


def _solve(
    reduction: Reduction, method: Method, most: int, start: tuple[Plan, str], known: Iterate | None = None
) -> Iterate:
    plan, mode = start
    if plan.form.hybrid:
        plan = dataclasses.replace(plan, rounded=plan.rounded or bool(known and known.plan.rounded))
        return solve_in_phases(reduction, method, plan, mode, min(most, _PATIENCE if mode == "cold" else 150))
    iterations = min(most, _PATIENCE if mode == "cold" else 150 if plan.form.system.smooth else 50)
    return local_solve(method, plan, mode, None, iterations, known=known)
