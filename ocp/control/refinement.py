"""Refine the mesh where the error is, solve again from the last answer, and stop when a fresh simulation agrees."""

from __future__ import annotations

import dataclasses
import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...models.compiled import Array
from ...models.errors import SolveError
from ...models.integration.breakpoints import merge
from ...models.progress import progress
from ..nlp.collocation import parts_for, split
from .certificate import VIOLATION, Trial, try_out
from .local import local_solve, rounding_error
from .methods import Method, MultipleShooting
from .plan import Iterate, Plan
from .reductions import Reduction
from .simulation import path_excess
from .switches import JUMP, with_switches_moved
from .transcriptions.direct import rule_of
from .transcriptions.gap import Gap, amplification, gap_of
from .transcriptions.mesh import MAX_SUBSTEPS, substeps_for
from .transcriptions.scaling import lend_scales

MAX_ROUNDS = 16
_BACK_OFFS = 2
_WIDEST = 1e-2  # of its scale: a constraint that is broken by more is not missed for want of accuracy
_FEW = 0.02
_UNSTABLE = 1e10  # an amplification under which the solver's own tolerance is enough to lose the path
_UNMOVED = 1e-3  # of a miss: errors a third as large or less would move it far more, were they its cause
_SHARPENING, _SHARPEST = 8, 1e-6
_SLIDES = 4  # each changes the lengths of the arcs by a bounded factor
_AROUND = np.arange(-3, 4) / 32  # of an interval; a jump that is misplaced by more takes another round
_COARSE = 4  # times the tolerance: a loss from a jump that equal parts would not mend in one round
_SCAN = np.linspace(0, 1, 41)


class Stop(enum.Enum):
    CHATTERING = enum.auto()
    SOLVER = enum.auto()
    LIMIT = enum.auto()


class Shortfall(NamedTuple):
    """Why the controls' mesh was not refined further."""

    stop: Stop
    reason: str


@dataclass(frozen=True, eq=False)
class Refined:
    """`error` is the estimated discretisation error, relative to the objective. If it is large, see `shortfall`."""

    iterate: Iterate
    trial: Trial
    error: float
    rounds: int
    shortfall: Shortfall


class Refinement:
    def __init__(self, reduction: Reduction, method: Method, shortfall: Shortfall | None = None) -> None:
        """With a `shortfall` known already, the controls' mesh is left alone and only the integration is refined."""
        self.reduction, self.method, self.tolerance, self.shortfall = reduction, method, method.tolerance, shortfall
        # The states' errors, summed over the intervals and relative to their sizes, that the constraints can bear.
        # Few of them reach a constraint, so they alone call for a finer mesh only once a simulation has missed.
        self.state_target = self._precaution = np.inf
        self.cost_target = self.tolerance / 4
        self._backed_off = self._slides = 0
        self._failed: Plan | None = None  # the last plan on which the solver gave up
        self._miss = 0.0  # of the last simulation, in the scales of its iterate
        self.share = 1.0  # of the gap that is thought to be a true loss
        self.history: list[tuple[float, float, int]] = []  # cost, gap and switches of each round

    def run(self, iterate: Iterate) -> Refined:
        """Raises `SolveError` if the last policy cannot be simulated."""
        rounds, system = 0, iterate.plan.form.system
        self._precaution = VIOLATION if system.constrains_states or system.integrals else np.inf
        self._refuse_unstable(iterate)
        while True:
            iterate, gap = self._slid(iterate)
            shape, trial = self._shape_errors(iterate, gap), None
            error = float(shape.sum() + abs(iterate.cost_errors.sum()) / iterate.scales.cost)
            error += _price_of(iterate, iterate.plan.margins) + (blur := rounding_error(self.method, iterate))
            progress(f"{iterate.plan.policy.intervals} intervals: cost {iterate.cost:.8g}, estimated error {error:.1e}")
            if not self.method.refine or rounds >= MAX_ROUNDS:
                break
            if rounds == MAX_ROUNDS - 4 and not self.shortfall:
                self.shortfall = Shortfall(Stop.LIMIT, f"{rounds} rounds of refinement were not enough")
            # While the kinks' width hides what a finer mesh would gain, it is quicker to narrow it first.
            finer_plan = None if blur > max(error / 2, 10 * self.tolerance) else self._finer(iterate, shape)
            if (plan := self._sharper(iterate, finer_plan, blur > self.tolerance / 4)) is None:
                trial, miss = self._try(iterate)
                if miss <= 1 or self._unmoved(iterate, trial) or not self._tighten(iterate, miss):
                    break
                if (plan := self._sharper(iterate, self._finer(iterate, shape), True)) is None:
                    break
            rounds += 1
            if finer := self._solve(plan, iterate):
                iterate = finer
            elif np.any(plan.margins):
                self._backed_off = _BACK_OFFS
            elif self.shortfall:
                break
            else:
                self.shortfall = Shortfall(Stop.SOLVER, "the solver did not converge on the next finer mesh")
        shortfall = self.shortfall or Shortfall(Stop.LIMIT, "the mesh was not refined further")
        trial = trial or self._try_out(iterate)
        if self.method.refine and not trial.feasible:
            paid = _price_of(iterate, iterate.plan.margins)
            iterate, trial = self._kept_within(iterate, trial)
            error += _price_of(iterate, iterate.plan.margins) - paid
        return Refined(iterate, trial, error, rounds, shortfall)

    def _refuse_unstable(self, iterate: Iterate) -> None:
        if (growth := amplification(iterate, _UNSTABLE)) > _UNSTABLE and self._try(iterate)[1] > 1 / self.tolerance:
            raise SolveError(
                f"The first mesh has an optimum of {self.reduction.asked.sign * iterate.cost:.4g}, but the dynamics "
                f"are unstable along it: they amplify an error {growth:.0e} times, so no policy fixed in advance can "
                "follow it. Shorten the horizon, or build feedback into the model."
            )

    @staticmethod
    def _sharper(iterate: Iterate, plan: Plan | None, wanted: bool) -> Plan | None:
        """The next plan, with its kinks narrower if that is `wanted`."""
        if not (wanted and iterate.plan.form.system.kinks) or iterate.plan.width < _SHARPEST:
            return plan
        return dataclasses.replace(plan or iterate.plan, width=iterate.plan.width / _SHARPENING)

    def _solve(self, plan: Plan, before: Iterate) -> Iterate | None:
        system = plan.form.system
        if self._failed and _alike(plan, self._failed):
            return None
        lend_scales(plan, before.scales)
        for mode in ("near", "cold") if system.affine else ("near", "cautious"):
            iterate = local_solve(self.method, plan, mode, iterations=300 if system.smooth else 60, settled=True)
            if iterate.outcome.converged and (
                plan.form.terms.constraints or iterate.cost <= before.cost + 0.01 * before.scales.cost
            ):
                return iterate
        self._failed = plan
        return None

    def _kept_within(self, iterate: Iterate, trial: Trial) -> tuple[Iterate, Trial]:
        """Where no mesh could be had that keeps to a path constraint, a margin does, whatever it costs."""
        system, rules = iterate.plan.form.system, iterate.plan.form.terms.path
        for _ in range(_BACK_OFFS):
            excess = {check.name: check.value for check in trial.constraints if not check.passed}
            wanted = np.array([excess.get(rule.text, 0.0) for rule in rules]) * ~system.equality[: system.paths]
            if not 0 < wanted.max(initial=0) < _WIDEST:
                break
            backed = self._solve(
                dataclasses.replace(iterate.plan, margins=iterate.plan.margins + 1.5 * wanted), iterate
            )
            if not (backed and (again := self._try(backed)[0])):
                break
            iterate, trial = backed, again
        return iterate, trial

    def _try_out(self, iterate: Iterate) -> Trial:
        return try_out(self.reduction, self.tolerance, self.reduction.recover(iterate.plan.form, iterate.plan.policy))

    def _try(self, iterate: Iterate) -> tuple[Trial | None, float]:
        """A fresh simulation, and by what factor it misses the certificate's tolerances."""
        try:
            trial = self._try_out(iterate)
        except SolveError:
            return None, np.inf
        misses = [
            trial.agreement(iterate.objective, self.tolerance).value / self.tolerance,
            trial.violation / VIOLATION,
        ]
        return trial, float(np.nan_to_num(misses, nan=np.inf).max())

    def _unmoved(self, iterate: Iterate, trial: Trial | None) -> bool:
        """Whether a finer mesh has left the simulation's miss as it was, which then does not come from the mesh."""
        if trial is None:
            return False
        off = abs(trial.cost - iterate.objective) / iterate.scales.cost
        before, self._miss = self._miss, max(off / self.tolerance, trial.violation / VIOLATION)
        return abs(self._miss - before) < _UNMOVED * self._miss

    def _tighten(self, iterate: Iterate, miss: float) -> bool:
        """The errors grew more on their way than allowed for: ask for smaller ones. False if they are rounding."""
        present = self._state_errors(iterate).sum()
        self.state_target = min(self.state_target, present) / np.clip(3 * miss, 3, 1e3)
        return bool(present > 1e-13)

    def _state_errors(self, iterate: Iterate) -> Array:
        system, scales = iterate.plan.form.system, iterate.scales
        sizes = np.concatenate([scales.states, [np.inf], scales.constraints[system.paths + system.finals :]])
        return np.nan_to_num(np.abs(iterate.errors / sizes).max(axis=1), nan=1e3, posinf=1e3)

    def _slid(self, iterate: Iterate) -> tuple[Iterate, Gap | None]:
        """The iterate and its gap, once jumps that are caught on the mesh have moved. Windows leave no gap."""
        form = iterate.plan.form
        if form.windows or not form.controls:
            return iterate, None
        gap = gap_of(iterate)
        movable = self.method.refine and np.isinf(form.controls.each("rate")).all()
        while movable and self._slides < _SLIDES and gap.distant.sum() > self.tolerance / 4 * iterate.scales.cost:
            self._slides += 1
            if (moved := with_switches_moved(self.method, iterate)) is iterate:
                break
            iterate, gap = moved, gap_of(moved)
        return iterate, gap

    def _shape_errors(self, iterate: Iterate, gap: Gap | None) -> Array:
        """What each interval loses because its control is a polynomial, relative to the objective."""
        policy = iterate.plan.policy
        if gap is None:
            return np.zeros(policy.intervals)
        whole, distant, dual = (part / iterate.scales.cost for part in gap)
        if self.method.bound:
            whole = whole + dual
        total = whole.sum()
        if not self.history or self.history[-1][0] != iterate.cost:
            self.history.append((iterate.cost, total, policy.switches()))
        if len(self.history) < 2:
            return whole
        (old_cost, old_total, old_switches), (cost, _, switches) = self.history[-2:]
        change = abs(cost - old_cost) / iterate.scales.cost
        if distant.sum() > self.tolerance and total > 0.7 * old_total and len(self.history) > 2 and not self.shortfall:
            more = f" (the last refinement went from {old_switches} to {switches} switches)" * (switches > old_switches)
            reason = "a distant value of a control does better at instants, as when the optimal control chatters"
            self.shortfall = Shortfall(Stop.CHATTERING, reason + more)
        # Beside constraints and on singular arcs the gap overstates the loss; the last change in cost calibrates it.
        ratio = min(total / max(old_total, 1e-300), 0.6)
        if total < 0.7 * old_total or (
            len(self.history) > 2 and abs(self.history[-3][0] - cost) <= self.tolerance * iterate.scales.cost
        ):
            likely = max(2 * change * max(ratio / (1 - ratio), 0.25), 0.01 * total * (total < 0.7 * old_total))
            self.share = min(1.0, likely / max(total, 1e-300))
        return np.maximum(whole * self.share, distant)

    def _finer(self, iterate: Iterate, shape: Array) -> Plan | None:
        """The plan on the next mesh, or None if this one will do or no finer one is allowed."""
        method, plan = self.method, iterate.plan
        policy, order = plan.policy, rule_of(method, plan).order
        costs = np.abs(iterate.cost_errors) / iterate.scales.cost
        # Errors of either sign partly cancel; the simulation has the last word on that.
        costs = costs * max(0.3, abs(iterate.cost_errors.sum()) / max(np.abs(iterate.cost_errors).sum(), 1e-300))
        states, misshapen = self._state_errors(iterate), shape.sum() > self.tolerance * 0.7 and not self.shortfall
        anyway = misshapen or not costs.sum() <= self.cost_target or self._bulges(iterate).max(initial=0) > VIOLATION
        needs = [(costs, self.cost_target), (states, min(self.state_target, self._precaution if anyway else np.inf))]
        excess = max(np.nan_to_num(errors.sum() / target, nan=1e9) for errors, target in needs)
        parts, substeps = np.ones(policy.intervals, int), plan.substeps
        if excess > 1 and isinstance(method, MultipleShooting) and plan.form.windows and substeps < MAX_SUBSTEPS:
            substeps = max(substeps, substeps_for(method, plan.form, substeps * (2 * excess) ** (1 / order)))
        relief = (substeps / plan.substeps) ** order
        for errors, target in needs:
            if not errors.sum() <= target * relief:
                parts = np.maximum(parts, parts_for(errors / relief, target / 3, order, 6))
        if misshapen:
            parts = np.maximum(parts, parts_for(shape, self.tolerance / 4, 2 + 0.5 * policy.degree))
        if parts.max() == 1 and substeps == plan.substeps and (margins := self._margins(iterate)) is not None:
            return dataclasses.replace(plan, margins=margins)
        if np.any(plan.margins):
            plan = dataclasses.replace(plan, margins=0.0)
        cuts = self._cuts_for_paths(iterate, parts)
        if misshapen:
            cuts = np.append(cuts, _cuts_for_jumps(iterate, shape > _COARSE * self.tolerance))
        if parts.max() == 1 and substeps == plan.substeps and not len(cuts):
            return None
        mesh = merge(policy.mesh[0], policy.mesh[-1], split(policy.mesh, parts), cuts)
        if len(mesh) - 1 > max(method.max_intervals, 4 * (plan.form.windows or 0), method.intervals or 0):
            if self.shortfall:
                return None
            self.shortfall = Shortfall(
                Stop.LIMIT, f"a finer mesh would pass method.max_intervals = {method.max_intervals}"
            )
            return self._finer(iterate, shape)
        return dataclasses.replace(plan.on(mesh), substeps=substeps)

    @staticmethod
    def _bulges(iterate: Iterate) -> Array:
        """(intervals, places, path constraints): the scaled excess, also between the points where it is held."""
        plan, paths = iterate.plan, iterate.plan.form.system.paths
        if "bulges" not in plan.memo:
            plan.memo["bulges"] = path_excess(plan, _SCAN) if paths else np.zeros((0, 0, 0))
        return plan.memo["bulges"] / iterate.scales.constraints[:paths]

    def _margins(self, iterate: Iterate) -> Array | None:
        """Where a path only bulges over its constraints: margins that take it back, if they cost next to nothing."""
        plan, system = iterate.plan, iterate.plan.form.system
        if not system.paths or system.equality[: system.paths].any() or self._backed_off >= _BACK_OFFS:
            return None
        bulges = np.nan_to_num(self._bulges(iterate), nan=np.inf).max(axis=(0, 1))
        margins = plan.margins + np.where(bulges > 0.8 * VIOLATION, 1.2 * bulges - 0.3 * VIOLATION, 0)
        if bulges.max() <= 0.8 * VIOLATION or not _price_of(iterate, margins) <= self.tolerance / 2:
            return None
        self._backed_off += 1
        return margins

    def _cuts_for_paths(self, iterate: Iterate, parts: Any) -> Array:
        """Where a path constraint breaks between its points: raise the `parts`, or give times for nodes by a peak."""
        system, mesh = iterate.plan.form.system, iterate.plan.policy.mesh
        if not system.paths:
            return np.zeros(0)
        scaled = np.nan_to_num(self._bulges(iterate)).max(axis=2)
        worst, place = scaled.max(axis=1), _SCAN[scaled.argmax(axis=1)]
        # Once any interval is broken, those that are nearly so are refined too, or they would be next.
        broken = worst > (0.15 if worst.max() > 0.8 * VIOLATION else 1) * VIOLATION
        needed = np.sqrt(np.maximum(worst, 0) / (0.05 * VIOLATION))
        # A lone touch needs close points only around itself, where an arc along the constraint needs them throughout.
        lone = broken & (scaled.min(axis=1) < -2 * worst) & (needed > 3) & (parts == 1)
        parts[:] = np.where(broken & ~lone, np.maximum(parts, np.clip(np.ceil(needed ** (2 / 3)), 2, 4)), parts)
        if broken.sum() <= _FEW * len(broken):  # A few can be cut finely at little cost, which saves whole rounds.
            parts[broken] = np.maximum(parts, np.clip(np.ceil(needed), 2, 16))[broken]
            return np.zeros(0)
        offsets = np.array([-3, -1, 1, 3]) / (2 * np.clip(needed[lone], 8, 16))[:, None]
        places = place[lone, None] + offsets
        return (mesh[:-1][lone, None] + np.diff(mesh)[lone, None] * places)[(places > 0.02) & (places < 0.98)]


def _cuts_for_jumps(iterate: Iterate, wanting: Array) -> Array:
    """Close nodes around the time at which a control seems to jump, in each of the `wanting` intervals.

    That is the time at which a jump between the neighbours' values would give the interval its mean.
    """
    policy = iterate.plan.policy
    means = np.pad(policy.coefficients.mean(axis=1), ((1, 1), (0, 0)), mode="edge")
    before, here, after = means[:-2], means[1:-1], means[2:]
    k, control = np.nonzero(wanting[:, None] & (np.abs(after - before) > JUMP * iterate.scales.controls))
    places = (after - here)[k, control, None] / (after - before)[k, control, None] + _AROUND
    return (policy.mesh[k, None] + np.diff(policy.mesh)[k, None] * places)[(places > 0.01) & (places < 0.99)]


def _alike(one: Plan, other: Plan) -> bool:
    """Whether two plans that were made from one iterate pose the same program."""
    pairs = (one.policy.mesh, other.policy.mesh), (one.margins, other.margins), (one.width, other.width)
    return one.path is other.path and one.substeps == other.substeps and all(np.array_equal(*pair) for pair in pairs)


def _price_of(iterate: Iterate, margins: Any) -> float:
    """What margins on the path constraints add to the objective, relative to its scale."""
    prices = np.abs(iterate.path_multipliers.sum(axis=(0, 1)))
    return float((prices * iterate.scales.constraints[: len(prices)] * margins).sum() / iterate.scales.cost)
