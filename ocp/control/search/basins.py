"""The search for the best basin: a few local starts, then dynamic programming or more starts where these disagree."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future

import numpy as np

from ....models.progress import progress
from ..certificate import VIOLATION, admissible
from ..job import Job, Rating
from ..methods import Method
from ..plan import Iterate, Plan, Policy
from ..problem import Problem
from ..transcriptions.gap import gap_of
from . import dynamic_programming
from .guesses import constant, constants, random_values

_STARTS = 12
_STAGES = (48, 96, 192)


class Search:
    """After `run`: `best` is the lowest converged iterate, if any, and `guess` the best feasible start."""

    def __init__(self, job: Job, executor: Executor | None = None) -> None:
        self.job, self.executor = job, executor
        self._ahead: dict[Plan, Future[Iterate]] = {}  # solves that the executor has been given
        self.solved: list[Iterate] = []
        self.failed: list[tuple[Iterate, Plan]] = []
        self.guess: tuple[float, Plan] | None = None
        self.kinds: dict[str, None] = {}
        self.chatter = ""  # the evidence that the optimal control chatters, if there is any
        self._enough = 4 if job.system.states <= 20 else 3  # starts, if all but one agree
        self.mesh, self.substeps = job.first_mesh()
        self.constants = [self._plan(policy) for policy in constants(job, self.mesh)]
        self.scales = job.scales(
            next((plan for plan in self.constants if np.isfinite(plan.path.coefficients).all()), self.constants[0])
        )

    @property
    def best(self) -> Iterate | None:
        return min(self.solved, key=lambda iterate: iterate.cost, default=None)

    @property
    def starts(self) -> int:
        return len(self.solved) + len(self.failed)

    def run(self, given: Plan | None) -> None:
        job, method = self.job, self.job.method
        if given:
            self.kinds["the given guess"] = None
            self.polish(given)
        if method.search == "local" and self.solved:
            return
        grid = method.search == "global" and dynamic_programming.suits(job)
        # Where the control enters the dynamics nonlinearly, local starts are slow and seldom agree.
        if grid and not job.system.affine:
            self._plan_on_grid()
            for plan in self.constants:
                self._rate(plan)
            if self.guess and any(self.guess[1] is plan for plan in self.constants):
                self.polish(self.guess[1])
            if (self.solved or (self.guess and not job.system.smooth)) and not method.starts:
                return
        try:
            self._multistart(grid)
        finally:
            for future in self._ahead.values():
                future.cancel()

    def _multistart(self, grid: bool) -> None:
        job, method = self.job, self.job.method
        starts: Iterable[tuple[Plan, str]] = (
            (plan, self._mode(plan) if k else "cold") for k, plan in enumerate(self._starts(method.starts or _STARTS))
        )
        if self.executor:
            starts = list(starts)
            self._ahead = {
                plan: self.executor.submit(_optimise, job.problem, method, plan, mode) for plan, mode in starts
            }
        for k, (plan, mode) in enumerate(starts):
            self.kinds["multistart"] = None
            progress(f"Start {k + 1}" + (f": the best cost so far is {self.best.cost:.7g}" if self.best else ""))
            self.polish(plan, mode)
            if self.solved and method.search == "local":
                return
            if k == 3 and grid and job.system.affine and not self._agreed():
                self._plan_on_grid()
            if (
                k >= 3
                and not method.starts
                and (self._agreed() or (self.solved and "dynamic programming" in self.kinds))
            ):
                return
            if k >= self._enough - 1 and not method.starts and self.guess and not job.system.smooth:
                return
            if (
                k >= 3
                and not self.solved
                and all(iterate.outcome.status in ("undefined", "limit") for iterate, _ in self.failed)
            ):
                return
        if not self.solved and self.failed and not job.problem.windows and method.refine and not job.solver.limited:
            # A coarse mesh may be all that makes the problem look infeasible.
            mesh, self.substeps = job.first_mesh(min(8 * (len(self.mesh) - 1), method.max_intervals))
            self.polish(self._plan(constant(mesh, job.problem.each("start"))), "cold")

    def _merit(self, plan: Plan) -> float:
        rating = self.job.rate(plan, self.scales)
        return rating.cost / self.scales.cost + rating.violation

    def _mode(self, plan: Plan) -> str:
        """Basins are narrow where a control enters nonlinearly. Elsewhere it is quicker to give a start room."""
        if self.job.rate(plan, self.scales).violation > VIOLATION:
            return "cold"
        return "loose" if self.job.system.affine else "near"

    def _agreed(self) -> bool:
        costs = [iterate.cost for iterate in self.solved]
        return (
            len(costs) >= self._enough - 1
            and np.ptp(costs) <= max(3e-4, self.job.method.tolerance) * self.solved[0].scales.cost
        )

    def _plan(self, policy: Policy) -> Plan:
        return self.job.simulate(policy.on(policy.mesh, self.job.degree), self.substeps)

    def _rate(self, plan: Plan) -> Rating:
        rating = self.job.rate(plan, self.scales)
        if (
            rating.violation <= VIOLATION
            and (self.guess is None or rating.cost < self.guess[0])
            and admissible(self.job, plan.policy, self.scales.controls).passed
        ):
            self.guess = rating.cost, plan
        return rating

    def _starts(self, count: int) -> Iterator[Plan]:
        """The constant policies, then the most promising of four times as many random ones."""
        job = self.job
        usable = [plan for plan in self.constants if np.isfinite(plan.path.coefficients).all()]
        if np.isnan(job.problem.each("guess")).all():
            usable.sort(key=self._merit)
        yield from usable[:count]
        rng, pool = np.random.default_rng(job.method.seed), []
        periods = job.problem.windows or len(self.mesh) - 1
        for _ in range(count - len(usable)):
            for values in random_values(job, periods, 4, rng):
                mesh = self.mesh
                if job.problem.free:
                    horizon = np.clip(
                        job.horizon * 3 ** rng.uniform(-1, 1), job.problem.horizon.min, job.problem.horizon.max
                    )
                    mesh = job.mesh(len(mesh) - 1, horizon)
                plan = self._plan(Policy.steps(np.linspace(mesh[0], mesh[-1], periods + 1), values).on(mesh, 0))
                pool.append((self._merit(plan), plan))
            merit, plan = pool.pop(int(np.argmin([merit for merit, _ in pool])))
            if np.isfinite(merit):
                yield plan
        if not usable and not any(np.isfinite(merit) for merit, _ in pool):
            # No policy can be simulated to the end, but the program may still be solved from a state that stays put.
            still = dataclasses.replace(
                self.constants[0].path, breaks=self.mesh[[0, -1]], coefficients=job.first[None, None]
            )
            yield dataclasses.replace(self.constants[0], path=still)

    def _plan_on_grid(self) -> None:
        """Without windows, the stages are doubled as long as a distant control is better at instants and that pays."""
        job, windows = self.job, self.job.problem.windows
        self.kinds["dynamic programming"] = None
        found: list[Iterate] = []
        fixed = windows or (None if job.method.refine else job.method.intervals)
        for stages in (
            [fixed] if fixed else [n for n in _STAGES if n <= job.method.max_intervals] or [job.method.max_intervals]
        ):
            progress(f"Dynamic programming over {stages} stages")
            mesh, substeps = (
                (self.mesh, self.substeps) if fixed else job.first_mesh(stages * -(-(len(self.mesh) - 1) // stages))
            )
            policies = dynamic_programming.Planner(job, stages, self.scales).plans()
            polished = [
                self.polish(job.simulate(policy.on(mesh, job.degree), substeps), "cautious") for policy in policies
            ]
            best = min(filter(None, polished), key=lambda iterate: iterate.cost, default=None)
            if best is None or fixed:
                return
            found.append(best)
            if gap_of(job, best).distant.sum() <= 10 * job.method.tolerance * best.scales.cost:
                return
        switches = [iterate.plan.policy.switches() for iterate in found]
        if len(found) > 1 and switches[-1] >= 1.4 * switches[0] + 2:
            meshes = ", ".join(
                f"{count} on {iterate.plan.policy.intervals} intervals"
                for count, iterate in zip(switches, found, strict=True)
            )
            self.chatter = f"each finer mesh adds switches ({meshes})"

    def polish(self, plan: Plan, mode: str = "near") -> Iterate | None:
        """Solve from a plan. If that ends worse than the best guess began, go again within a box that follows along."""
        job, rating = self.job, self._rate(plan)
        iterate = (
            self._ahead.pop(plan).result()
            if plan in self._ahead
            else job.optimise(plan, mode, None, _patience(job, mode))
        )
        ceiling = rating.cost + 1e-4 * iterate.scales.cost
        leading = self.guess is not None and self.guess[1] is plan and not (self.best and self.best.cost <= ceiling)
        if leading and job.system.smooth and not job.solver.limited and mode != "cold":
            lost = not (iterate.outcome.converged and iterate.cost <= ceiling)
            iterate = (lost and self._descend(plan, ceiling)) or iterate
        if iterate.outcome.converged:
            self.solved.append(iterate)
            return iterate
        self.failed.append((iterate, plan))
        if not job.system.smooth:
            # No solver converges on a kink, but where it stalls may be a good policy.
            self._rate(job.simulate(iterate.plan.policy, plan.substeps))
        return None

    def _descend(self, plan: Plan, ceiling: float) -> Iterate | None:
        """Each control may move a fraction of its distance to the nearer bound, so that no step leaps a cliff."""
        job, fraction = self.job, 0.3
        for _ in range(8):
            values = plan.policy.coefficients
            size = job.scales(plan).controls
            room = fraction * np.minimum(np.minimum(values - job.low, job.high - values) + 1e-3 * size, size)
            boxed = job.optimise(
                plan, "near", (np.maximum(job.low, values - room), np.minimum(job.high, values + room)), 100
            )
            if not (boxed.outcome.converged and boxed.cost <= ceiling):
                fraction /= 3
                continue
            plan, ceiling = boxed.plan, boxed.cost + 1e-5 * boxed.scales.cost
            self._rate(job.simulate(plan.policy, plan.substeps))
            free = job.optimise(plan, "near", iterations=100)
            if free.outcome.converged and free.cost <= ceiling:
                return free
        return None


def _patience(job: Job, mode: str) -> int:
    return 400 if mode == "cold" else 150 if job.system.smooth else 50


def _optimise(problem: Problem, method: Method, plan: Plan, mode: str) -> Iterate:
    """One start, as a worker does it."""
    job = Job(problem, method)
    return job.optimise(plan, mode, None, _patience(job, mode))
