"""Policies to start from: the user's, constant ones and random ones."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ....models.bounds import Bounds
from ....models.compiled import Array
from ....models.errors import InputError, listed, number, table
from ....models.integration.curves import Curve, Schedule, lobatto
from ..methods import Method
from ..plan import Plan, Policy
from ..problem import Controls
from ..reductions import Reduction
from ..simulation import even_mesh, simulate
from ..transcriptions.mesh import control_degree, first_mesh, substeps_for


class Guess(NamedTuple):
    """An earlier policy. With `substeps`, its mesh was refined for it and is worth keeping."""

    policy: Policy
    substeps: int | None = None


def random_values(controls: Controls, intervals: int, count: int, rng: np.random.Generator) -> Array:
    """(count, intervals, controls): a few random levels each, more often near the bounds than uniform ones would be."""
    low, high = controls.span
    levels = np.clip(rng.uniform(-0.25, 1.25, (count, 8, len(low))), 0, 1)
    cuts = rng.uniform(0, rng.uniform(1, 5, (count, 1, 1)), (count, 7, len(low)))
    piece = (cuts[:, None] < ((np.arange(intervals) + 0.5) / intervals)[:, None, None]).sum(axis=2)
    return low + (high - low) * np.take_along_axis(levels, piece, axis=1)


def bang_bang_values(controls: Controls, intervals: int, most: int, rng: np.random.Generator) -> Array:
    """(intervals, controls): each goes from bound to bound, up to `most` times."""
    middles, columns = (np.arange(intervals) + 0.5) / intervals, []
    for ends in np.transpose(controls.span):
        passed = np.searchsorted(np.sort(rng.random(rng.integers(1, most + 1))), middles)
        columns.append(ends[(passed + rng.integers(2)) % 2])
    return np.transpose(columns)


def constant_values(controls: Controls, rng: np.random.Generator) -> Array:
    """(count, controls): values spread over the bounds, and crowded toward them."""
    low, high = controls.span
    shares = random_designs(dict.fromkeys(controls, Bounds(0, 1)), min(8 * len(controls), 32), rng)[0]
    return low + (high - low) * (1 - np.cos(np.pi * shares)) / 2


def straight(plan: Plan) -> Plan:
    """The plan with a path that need not be simulated: straight to the values at which states must end, if any."""
    form, first = plan.form, plan.first
    last = first.copy()
    for rule in form.terms.final:
        if (
            rule.equality
            and rule.left.text in form.model.states
            and form.model.constants.keys() >= set(rule.right.names)
        ):
            k = form.model.states.index(rule.left.text)
            last[k] = last[k] if form.system.symbols.coordinates[k] else rule.right.value(form.model.constants)
    return dataclasses.replace(
        plan, path=Curve.through(plan.policy.mesh[[0, -1]], (0, 1), np.array([[first, last]])), simulated=False
    )


def random_designs(design: Mapping[str, Bounds], count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """A Latin hypercube (count, designs) in [0, 1], and the designs there. Wide positive ranges go by decades."""
    shares = (
        rng.permuted(np.tile(np.arange(count), (len(design), 1)), axis=1) + rng.random((len(design), count))
    ) / count
    values = []
    for bounds, share in zip(design.values(), shares, strict=True):
        size = abs(bounds.start) or 1.0
        low, high = max(bounds.min, bounds.start - 10 * size), min(bounds.max, bounds.start + 10 * size)
        low, high = (bounds.min, bounds.max) if bounds.finite else (low, high)
        values.append(low * (high / low) ** share if 0 < 20 * low < high else low + (high - low) * share)
    return shares.T, np.transpose(values)


def read_policy(controls: Controls, key: str, source: Any, mesh: Array, degree: int) -> Policy:
    """From a table that gives each control a number, a schedule, or a list of values for equal periods."""
    given = table(key, source, controls)
    nodes = lobatto(degree)
    columns = [np.zeros((len(mesh) - 1, len(nodes), 0))]
    for name, control in controls.items():
        value, where = given.get(name, control.start), f"{key}.{name}"
        if isinstance(value, Mapping | Schedule):
            schedule = Schedule.read(where, value)
            values, curve = list(schedule.values), schedule.curve()
        else:
            values = listed(where, value) if np.ndim(value) else [value]
            values = [number(where, entry) for entry in values]
            if not values:
                raise InputError(where, "the list is empty.")
            curve = Curve.steps(np.linspace(mesh[0], mesh[-1], len(values) + 1), values)
        for entry in values:
            number(where, entry, control.min, control.max)
        columns.append(curve.on(mesh, nodes))
    return Policy.through(mesh, np.concatenate(columns, axis=2))


def start_from(reduction: Reduction, method: Method, policy: Policy, intervals: int | None = None) -> Plan:
    """A policy for the problem as it was asked, as a plan on the first mesh."""
    form, posed = reduction.usual, reduction.pose(policy)
    (mesh, substeps), degree = first_mesh(method, form, intervals), control_degree(method, form)
    plan = simulate(form, posed.on(mesh, min(posed.degree, degree)), substeps)
    return plan if plan.policy.degree == degree else plan.on(mesh, degree)


def read_guess(reduction: Reduction, method: Method, guess: Any) -> Plan | None:
    """The plan to start from, for a `Guess` or for a table of controls as a user writes it."""
    asked, form = reduction.asked, reduction.usual
    if guess is None:
        return None
    if not isinstance(guess, Guess):
        mesh = first_mesh(method, form)[0]
        periods = np.linspace(mesh[0], mesh[-1], form.windows + 1) if form.windows else mesh
        policy = read_policy(asked.controls, "problem.guess", guess, periods, control_degree(method, form))
        return start_from(reduction, method, policy)
    policy, horizon = guess.policy, np.clip(guess.policy.horizon, asked.horizons.min, asked.horizons.max)
    policy = dataclasses.replace(policy, mesh=asked.start + (policy.mesh - policy.mesh[0]) * (horizon / policy.horizon))
    form, posed = reduction.usual, reduction.pose(policy)
    (mesh, substeps), needed = first_mesh(method, form), even_mesh(form, form.windows or 1)
    nearest = posed.mesh[np.searchsorted(posed.mesh[:-1], needed - 1e-10 * form.horizon)]
    if guess.substeps and np.abs(nearest - needed).max() < 1e-10 * form.horizon:
        mesh, substeps = posed.mesh, substeps_for(method, form, guess.substeps)
    if form.windows:
        posed = posed.on(np.linspace(mesh[0], mesh[-1], form.windows + 1), 0)
    return simulate(form, posed.on(mesh, control_degree(method, form)), substeps)
