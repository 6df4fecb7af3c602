"""Fixed-point iterations that alternate between the costs-to-go and the shares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.compiled import Array
from ...models.integration.curves import Curve
from ...models.progress import count_iterations
from .marching import PLACES, March, curve_of, march
from .system import System

_MEMORY = 8


class Swept(NamedTuple):
    """The last iterate, and how far it may still move: NaN if the steps blew up."""

    path: Curve
    change: float


def sweep(system: System, mesh: Array, tolerance: float, limit: int, start: Curve | None = None) -> Swept:
    """Live sweeps with Anderson acceleration.

    The costs-to-go run backwards against the last population. The shares then run forwards with only the costs-to-go
    held, so that people still respond to the epidemic as it unfolds.
    """
    p, first, nx = system.data_on(mesh, PLACES), system.game.start, system.nx
    if start is None:
        y = np.zeros((*p.shape[:-1], nx + system.nu))
        y[..., :nx] = first
    else:
        y = start.on(mesh, PLACES).reshape(*p.shape[:-1], -1)
    field = np.concatenate([y[..., :nx], system.met(y, p)], axis=-1)
    moves: list[Array] = []
    turns: list[Array] = []
    last, change, mixing = None, np.nan, 1.0
    for done in range(limit):
        count_iterations(1)
        u = march(system, March.VALUES, mesh, system.terminal(field[-1, -1, :, :nx])[0], field, p)
        y = np.concatenate([march(system, March.SHARES, mesh, first, u, p), u], axis=-1)
        image = np.concatenate([y[..., :nx], system.met(y, p)], axis=-1)
        residual = (image - field).ravel()
        scale = system.sizes(np.abs(image).max(axis=(0, 1, 2)))
        before, change = change, float(np.abs((image - field) / scale).max())
        if not np.isfinite(change) or np.abs(y[..., : system.nu]).max() > 1e6:
            change = np.nan
            break
        if change <= tolerance:
            break
        if change < before / 4 and (done > 1 or start) and 2 * change**2 / before <= tolerance:
            change = 2 * change**2 / before  # What is left at this rate of convergence.
            break
        if done > 1 and change > before:
            mixing = 0.5
        if last is not None:
            moves, turns = [*moves[1 - _MEMORY :], field.ravel() - last[0]], [*turns[1 - _MEMORY :], residual - last[1]]
        last = (field.ravel(), residual) if done or start else None
        step = mixing * residual
        if turns:
            matrix = np.array(turns)
            weights = np.linalg.lstsq(matrix @ matrix.T, matrix @ residual, rcond=1e-13)[0]
            step = step - weights @ np.array(moves) - mixing * (weights @ matrix)
        field = field + step.reshape(field.shape)
        field = np.where(image >= 0, np.maximum(field, 0), field)
    return Swept(curve_of(system, mesh, y, p), change)


def iterate(system: System, mesh: Array, damping: float, tolerance: float, limit: int) -> Swept:
    """Algorithm 1 of Liu and others: Euler steps both ways, with the mixing terms and the controls frozen."""
    p, first, nx = system.data_on(mesh, PLACES), system.game.start, system.nx
    y = np.zeros((*p.shape[:-1], nx + system.nu))
    y[..., :nx] = first
    change, given = np.nan, np.zeros((*p.shape[:-1], nx + system.nz + len(system.game.choices)))
    for _ in range(limit):
        count_iterations(1)
        ends, numbers = y[:, ::2], p[:, ::2]
        z = system.met(ends, numbers)
        chosen = system.call(("choice",), ends, z, numbers)[0]
        given[:, ::2] = np.concatenate([ends[..., :nx], z, chosen], axis=-1)
        x = march(system, March.FROZEN_SHARES, mesh, first, given[..., nx:], p)
        u = march(system, March.FROZEN_VALUES, mesh, system.terminal(x[-1, -1])[0], given, p)
        step = np.concatenate([x, u], axis=-1) - y
        y += damping * step
        if not (change := float(np.abs(step / system.scale(y)).max())) > tolerance:
            break
    return Swept(Curve.through(mesh, (0.0, 1.0), y[:, ::2].reshape(len(y), 2, -1)), change)
