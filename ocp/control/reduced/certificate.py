"""The check of a policy for many groups: a fresh adaptive simulation, measured in every group over continuous time."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ....models.compiled import Array
from ....models.expressions import Constraint, Expression, Name, Number
from ....models.groups import GroupedModel
from ....models.integration.checks import sanity
from ....models.integration.curves import spread
from ....models.integration.measures import is_final
from ....models.integration.trajectory import Trajectory
from ....models.progress import phase
from ....models.results import Check
from ..certificate import VIOLATION, Trial, admissible
from ..following import follow
from ..normal_form import NormalForm
from ..plan import CHECKS, Policy, Scales
from .formulas import Formulas
from .shooting import Run, Shooting

_STRETCHES = 32  # at whose ends the constraints of a policy take their sizes


class Examined(NamedTuple):
    """A trial, and its `watched` formulas and `measures` as a run has them. The watched include their bulge."""

    trial: Trial
    watched: Array
    measures: Array


def examine(program: Shooting, run: Run, size: float, tolerance: float, policy: Policy | None = None) -> Examined:
    """Raises `SolveError` if the model cannot be simulated. The program lends only its formulas and its times.

    `size` is the objective's. The `policy` is by default that of the run.
    """
    with phase("verify"):
        asked, formulas, policy, mesh = program.asked, program.formulas, policy or program.policy(run.x), program.mesh
        trajectory = follow(asked, policy, min(1e-10, tolerance * 1e-3))
        middles = spread(mesh, [0.5])
        watched, tops, times = np.zeros((program.steps, len(CHECKS), 0)), *np.zeros((2, program.steps, 0))
        if formulas.watched:
            watched = trajectory.evaluate(formulas.watched, spread(mesh, CHECKS), middles)
            tops, times = trajectory.maxima(formulas.watched, mesh)
        measures = _measures(formulas, trajectory, tops.max(axis=0))
        states = trajectory.arguments(spread(mesh, [0, 1]), middles)[1]
        sizes = program.sizes_along(states[:, 0], states[:, 1], dataclasses.replace(run, measures=measures))
        cost, *ends = formulas.goals(measures, run.p)[0]
        checks, groups = {}, asked.model.structure.axis.groups
        for rule, part in zip(formulas.path, formulas.columns, strict=False):
            excess, when = tops[:, part], times[:, part]
            if rule.equality:
                below = trajectory.maxima([Expression.of(-rule.excess.tree)], mesh)
                excess, when = np.vstack([excess, below[0]]), np.vstack([when, below[1]])
            checks[rule.text] = _check(rule, excess, when, sizes[0][part], groups)
        for rule, part in zip(formulas.ends, formulas.rows, strict=True):
            excess = np.array([np.abs(ends[part]) if rule.equality else ends[part]])
            end = np.full_like(excess, mesh[-1]) if is_final(rule.excess) else None
            checks[rule.text] = _check(rule, excess, end, sizes[1][part], groups)
        ordered = tuple(checks[rule.text] for rule in (*asked.path, *asked.constraints))
        others = (admissible(asked, policy, program.control_sizes), *sanity(trajectory, VIOLATION))
        scales = Scales(
            np.abs(states).max(axis=(0, 1)), program.control_sizes, size, np.concatenate(sizes), np.zeros(0)
        )
        bulge = np.where(program.equal_columns, 0, np.maximum(tops - watched.max(axis=1), 0))
        return Examined(
            Trial(policy, trajectory, scales, float(cost), ordered, others), watched + bulge[:, None], measures
        )


def try_policy(asked: NormalForm, policy: Policy, tolerance: float) -> Trial:
    """The trial of any policy that holds still between the times of its mesh. Raises `SolveError` as `examine` does."""
    program = Shooting(asked, asked.windows or 1, asked.horizons.max / _STRETCHES)
    with np.errstate(all="ignore"):
        run = program.run(program.unknowns(policy))
        return examine(program, run, program.cost_size(run) or 1.0, tolerance, policy).trial


def _measures(formulas: Formulas, trajectory: Trajectory, peaks: Array) -> Array:
    values = np.empty(formulas.size)
    integrands = trajectory.integrands
    integrals = dict(zip((integrand.tree for integrand in integrands), formulas.slices(integrands), strict=True))
    extremes = dict(zip(formulas.extremes, formulas.columns[len(formulas.path) :], strict=True))
    for measure, inner in formulas.measures.items():
        if measure.function == "integral":
            value = trajectory.integrals[integrals[inner.tree]]
        elif measure in extremes:
            value = formulas.extremes[measure] * peaks[extremes[measure]]
        elif measure.function == "initial":
            value = trajectory.evaluate([inner], trajectory.start)
        elif measure.function == "final":
            value = trajectory.evaluate([inner], trajectory.stop, trajectory.path.breaks[-2:].mean())
        else:
            time = trajectory.evaluate([Expression.of(measure.arguments[1], inner.key)], trajectory.start)[0]
            value = trajectory.after([inner], time)
        values[formulas.places[measure]] = value
    return values


def _check(rule: Constraint, excess: Array, times: Array | None, sizes: Array, groups: tuple[str, ...]) -> Check:
    """The worst of (stretches, groups), each group by its own size. A constraint on the whole run has no `times`."""
    scaled = np.maximum(excess, 0) / sizes
    worst = np.unravel_index(np.argmax(scaled), scaled.shape)
    where = f" in {groups[worst[1]]}" if len(sizes) > 1 else ""
    when = "" if times is None else f" at t = {times[worst]:.6g}"
    detail = "" if scaled[worst] == 0 else f"off by {excess[worst]:.3g}{where}{when}"
    return Check(rule.text, float(scaled[worst]), VIOLATION, detail)


def ranges_left(asked: NormalForm, trial: Trial) -> list[Constraint]:
    """As path constraints in every group, the ends of the ranges that a policy passes and that are not among them."""
    if all(check.passed for check in trial.others):
        return []
    broken = []
    for name, ends in GroupedModel.of(asked.model).member.ranges.items():
        value, (low, high) = Expression.of(Name(name)), (Expression.of(Number(end)) for end in ends)
        rules = [Constraint(f"range {name} >= {ends[0]:g}", low, value, False)] * math.isfinite(ends[0])
        rules += [Constraint(f"range {name} <= {ends[1]:g}", value, high, False)] * math.isfinite(ends[1])
        for rule in rules:
            excess = trial.trajectory.scan([rule.excess])[1]
            if rule not in asked.path and (excess > VIOLATION / 10 * np.abs(excess).max(axis=(0, 1))).any():
                broken.append(rule)
    return broken
