"""Newton's method on the collocation equations, with a linear solve that follows their structure.

Each group's stages are eliminated on their own, and then the mixing terms of each interval. What remains links
neighbouring mesh points only, and is solved as a band.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, compiled
from ...models.integration.curves import Curve
from ...models.progress import count_iterations
from ...ocp.nlp.collocation import Scheme
from .system import SHARP, Equations, System


class Collocated:
    """The unknowns are y at the nodes: (intervals + 1, nodes, groups, entries). Of the last row only node 0 counts."""

    def __init__(self, system: System, scheme: Scheme, mesh: Array) -> None:
        self.system, self.scheme, self.mesh = system, scheme, mesh
        self.p = system.data_on(mesh, scheme.points)
        self.gain = np.diff(mesh)[:, None, None] * np.linalg.inv(scheme.slopes[:, 1:])
        self.end = scheme.basis([1.0])[0]

    def unknowns(self, path: Curve) -> Array:
        values = path.on(self.mesh, self.scheme.nodes)
        last = np.broadcast_to(path(self.mesh[-1]), values[:1].shape)
        return np.concatenate([values, last]).reshape(len(self.mesh), values.shape[1], self.system.groups, -1)

    def path(self, y: Array) -> Curve:
        return self.scheme.curve(self.mesh, y[:-1].reshape(len(y) - 1, y.shape[1], -1))

    def residual(self, y: Array) -> tuple[Array, Array]:
        """The faults of the stages, and those of the start, the joins and the end in the order of the band."""
        system, stages = self.system, y[:-1, 1:]
        slopes = system.slope(stages, self.p).reshape(*stages.shape[:2], -1)
        inner = stages - y[:-1, :1] - (self.gain @ slopes).reshape(stages.shape)
        joins = y[1:, 0] - np.tensordot(self.end, y[:-1], (0, 1))
        start = y[0, 0, :, : system.nx] - system.game.start
        stop = y[-1, 0, :, system.nx :] - system.terminal(y[-1, 0, :, : system.nx])[0]
        return inner, np.concatenate([start.ravel(), joins.ravel(), stop.ravel()])

    def linearise(self, y: Array) -> Callable[[Array, Array], Array]:
        """The function from a residual to the Newton step that the Jacobian at y gives."""
        from scipy.linalg.lapack import dgbtrs

        system, e, stages = self.system, self.system.equations, y[:-1, 1:]
        (N, d, K, n), nz = stages.shape, system.nz

        by_y, by_z, passing = _derivatives(e)(stages, system.met(stages, self.p), self.p)
        stage_moves = _stage_solver(self.gain, by_y, system.nx)
        from_start = stage_moves(np.tile(np.eye(n), (1, 1, d, 1)))
        from_z = stage_moves(_integrated(self.gain, by_z))
        passing = passing.transpose(0, 2, 1, 3, 4)

        def met(moves: Array) -> Array:
            """What each group meets of every group's moves: (intervals, all mixing terms, all columns)."""
            width = moves.shape[-1]
            passed = (passing @ moves.reshape(N, K, d, n, width)).reshape(N, K, d * nz, width).transpose(0, 2, 1, 3)
            return (system.weights[:, None, :, None] * passed[:, None]).reshape(N, K * d * nz, K * width)

        coupling = np.linalg.inv(np.eye(K * d * nz) - met(from_z))
        z_from_start = coupling @ met(from_start)
        ending = np.kron(self.end[1:], np.eye(n))
        across = (ending @ from_z) @ z_from_start.reshape(N, K, d * nz, K * n)
        for k in range(K):
            across[:, k, :, k * n : (k + 1) * n] += self.end[0] * np.eye(n) + ending @ from_start[:, k]
        band, pivots, below, above = self._factor(across.reshape(N, K * n, K * n), y)

        def solve(inner: Array, outer: Array) -> Array:
            moves = stage_moves(-inner.transpose(0, 2, 1, 3).reshape(N, K, d * n, 1))
            moves += from_z @ (coupling @ met(moves).sum(axis=2, keepdims=True)).reshape(N, K, d * nz, 1)
            right = -outer
            right[K * system.nx :][: N * K * n] += (ending @ moves).ravel()
            points = dgbtrs(band, below, above, right, pivots)[0].reshape(N + 1, K, n, 1)
            z = z_from_start @ points[:-1].reshape(N, K * n, 1)
            moves += from_start @ points[:-1] + from_z @ z.reshape(N, K, d * nz, 1)
            step = np.repeat(points[:, None, :, :, 0], d + 1, axis=1)
            step[:-1, 1:] = moves.reshape(N, K, d, n).transpose(0, 2, 1, 3)
            return step

        return solve

    def _factor(self, across: Array, y: Array) -> tuple[Array, Array, int, int]:
        from scipy.linalg.lapack import dgbtrf

        K, nx, nu, (N, size) = self.system.groups, self.system.nx, self.system.nu, across.shape[:2]
        top = K * nx
        below, above = top + size - 1, K * nu
        columns = np.zeros((N + 1, size, 2 * below + above + 1))
        place, entries = np.arange(size).reshape(K, nx + nu), np.arange(size)

        def put(point: int | slice, row: Array, column: Array, values: Array | float) -> None:
            columns[point, column, below + above + row - column] = values

        put(0, np.arange(top), place[:, :nx].ravel(), 1.0)
        put(slice(0, N), top + entries[:, None], entries, -across)
        put(slice(1, N + 1), top - size + entries, entries, 1.0)
        last = top + np.arange(K * nu).reshape(K, nu)
        put(N, last, place[:, nx:], 1.0)
        put(N, last[:, :, None], place[:, None, :nx], -self.system.terminal(y[-1, 0, :, :nx])[1])
        band, pivots, _ = dgbtrf(columns.reshape((N + 1) * size, -1).T, below, above, overwrite_ab=True)
        return band, pivots, below, above


def _integrated(gain: Array, jacobians: Array) -> Array:
    """How the stages of each interval and group move with what the slopes depend on at every stage.

    `jacobians` is (intervals, stages, groups, rows, columns), and the result is a matrix for each interval and group.
    """
    N, d, K, rows, columns = jacobians.shape
    # Stages and columns share one long last axis, along which numpy is quick.
    wide = jacobians.transpose(0, 2, 3, 1, 4).reshape(N, K, 1, rows, d * columns)
    return (gain.repeat(columns, axis=2)[:, None, :, None] * wide).reshape(N, K, d * rows, d * columns)


def _stage_solver(gain: Array, by_y: Array, nx: int) -> Callable[[Array], Array]:
    """The solution of the linearised stage equations, for each interval and group with the mixing terms held.

    In most games the shares reach a person's values only through the mixing. The matrix is then block triangular,
    and its two halves are inverted in a quarter of the time.
    """
    (N, d, K, n, _), shares, values = by_y.shape, slice(nx), slice(nx, None)

    def inverted(part: slice) -> Array:
        own = _integrated(gain, by_y[..., part, part])
        return np.linalg.inv(np.subtract(np.eye(own.shape[-1]), own, out=own))

    if by_y[..., values, shares].any():
        return functools.partial(np.matmul, inverted(slice(n)))
    forward, backward, across = inverted(shares), inverted(values), _integrated(gain, by_y[..., shares, values])

    def solve(right: Array) -> Array:
        lead, width = right.shape[:2], right.shape[-1]
        by_stage = right.reshape(*lead, d, n, width)
        of_values = backward @ by_stage[:, :, :, values].reshape(*lead, d * (n - nx), width)
        of_shares = forward @ (by_stage[:, :, :, shares].reshape(*lead, d * nx, width) + across @ of_values)
        halves = of_shares.reshape(N, K, d, nx, width), of_values.reshape(N, K, d, n - nx, width)
        return np.concatenate(halves, axis=3).reshape(N, K, d * n, width)

    return solve


def newton(system: System, scheme: Scheme, mesh: Array, guess: Curve, tolerance: float, limit: int) -> Curve | None:
    """The solution near the guess, if there is one.

    Steps are judged by the size of the next correction, and a factorisation is kept while that shrinks fast.
    """
    equations = Collocated(system, scheme, mesh)
    y = equations.unknowns(guess)
    scale, faults, step = system.scale(y), equations.residual(y), None
    # A step that crosses a steep ramp must be cut to the ramp's width.
    halvings = 8 if system.smoothing == SHARP else 20
    for _ in range(limit):
        count_iterations(1)
        if fresh := step is None:
            try:
                solve = equations.linearise(y)
            except np.linalg.LinAlgError:
                return None
        step = solve(*faults) if step is None else step
        if np.abs(step / scale).max() <= tolerance:
            return equations.path(y + step)
        size = np.linalg.norm(step / scale)
        for length in 0.5 ** np.arange(halvings if fresh else 1):
            there = equations.residual(y + length * step)
            following = solve(*there)
            if (shrink := np.linalg.norm(following / scale) / size) < 1 - length / 4:
                y, faults, step = y + length * step, there, following if shrink < 0.15 else None
                break
        else:
            if fresh:
                return None
            step = None
    return None


@compiled
def _derivatives(e: Equations) -> Kernel:
    pairs = (e.slope, e.y), (e.slope, e.z), (e.respond(e.passed), e.y)
    return Kernel([e.y, e.z, e.p], [ca.jacobian(*pair) for pair in pairs], (0, 1, 2))
