"""Policies to start from: the user's, constant ones and random ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ....models.compiled import Array
from ....models.errors import InputError, listed, number, table
from ....models.integration.curves import Curve, Schedule, lobatto
from ..job import Job
from ..plan import Policy


def span(job: Job) -> tuple[Array, Array]:
    """Finite ends for each control: its bounds, or a stretch around its guess where it has none."""
    start = job.problem.each("start")
    width = np.maximum(np.abs(start), 1.0)
    return np.where(np.isfinite(job.low), job.low, start - width), np.where(
        np.isfinite(job.high), job.high, start + width
    )


def constant(mesh: Array, values: Array) -> Policy:
    return Policy.steps(mesh, np.tile(values, (len(mesh) - 1, 1)))


def constants(job: Job, mesh: Array) -> list[Policy]:
    """Every control at its guess or middle; then all high; then all low."""
    low, high = span(job)
    return [constant(mesh, values) for values in (job.problem.each("start"), high, low)]


def random_values(job: Job, intervals: int, count: int, rng: np.random.Generator) -> Array:
    """(count, intervals, controls): a few random levels each, more often near the bounds than uniform ones would be."""
    low, high = span(job)
    levels = np.clip(rng.uniform(-0.25, 1.25, (count, 8, len(low))), 0, 1)
    cuts = rng.uniform(0, rng.uniform(1, 5, (count, 1, 1)), (count, 7, len(low)))
    piece = (cuts[:, None] < ((np.arange(intervals) + 0.5) / intervals)[:, None, None]).sum(axis=2)
    return low + (high - low) * np.take_along_axis(levels, piece, axis=1)


def read_policy(job: Job, key: str, source: Any, mesh: Array, degree: int) -> Policy:
    """From a table that gives each control a number, a schedule, or a list of values for equal periods."""
    given = table(key, source, job.problem.controls)
    nodes, columns = lobatto(degree), []
    for name, control in job.problem.controls.items():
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
