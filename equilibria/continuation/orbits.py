"""Periodic orbits by Radau collocation on an adapted mesh, their Floquet multipliers, and their branches."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.integration.curves import Curve, spread
from ...ocp.nlp.collocation import scheme
from ...ocp.nlp.newton import solve_linear
from . import spectra
from .arclength import RANGE_END, Node, Path, Steps
from .branches import room_in_range
from .flow import Flow

MAX_INTERVALS = 2000
_LONGEST = 50  # a branch ends once its period has grown by this factor
HOPF, LONG_PERIOD = "Hopf point", "period grows without bound"
_SCHEME = scheme("radau", 6)
_DEGREE = _SCHEME.degree


class Orbits(Path):
    """The unknowns are z at the collocation points, the logarithm of the period, and the first free parameter."""

    turn = 0.35
    accuracy = 1e-12
    closes = False

    def __init__(self, flow: Flow, detail: float) -> None:
        self.flow, self.field, self.n, self.detail = flow, flow.field, flow.n, detail
        self.held = self.field.start[self.n + 1 :]
        self.span = self.field.scale[self.n] if self.field.free else 1.0
        self.first_period = np.inf
        self._stencil = np.kron(_SCHEME.slopes, np.eye(self.n))

    def inputs(self, v: Array) -> Array:
        return np.append(v[-1], self.held)[: len(self.field.free)]

    def values(self, v: Array) -> Array:
        """z at the nodes of each interval: (intervals, degree + 1, states)."""
        inner = v[:-2].reshape(-1, _DEGREE, self.n)
        return np.concatenate([np.roll(inner[:, -1:], 1, axis=0), inner], axis=1)

    def curve(self, node: Node, vector: Array | None = None) -> Curve:
        return _SCHEME.curve(node.notes["mesh"], self.values(node.v if vector is None else vector))

    def settle_on(self, mesh: Array, v: Array) -> None:
        """Use this mesh, and take the phase and the scales from this orbit."""
        n, count, values = self.n, len(mesh) - 1, self.values(v)
        self.mesh, self.widths, self.reference = mesh, np.diff(mesh), v
        self.sizes = np.maximum(self.flow.sizes, np.ptp(values, axis=(0, 1)) / 2)
        self.scale = np.append(np.tile(self.sizes, count * _DEGREE), [1.0, self.span])
        self.weights = np.outer(self.widths, _SCHEME.weights)
        self.metric = np.append(np.repeat(self.weights, n), [0.25, 1.0]) / self.scale**2
        self.phase = (_SCHEME.slopes @ values * _SCHEME.weights[:, None] / self.sizes**2).ravel()

    def _slopes(self, v: Array) -> tuple[Array, list[Array]]:
        steps = self.widths * np.exp(min(v[-2], 300))
        return steps[:, None, None], self.flow.slopes(v[:-2].reshape(-1, _DEGREE, self.n), self.inputs(v), self.field.p)

    def linearise(self, v: Array) -> tuple[Array, Any]:
        """The Jacobian comes by interval: in its own points, and in its start, the period and the parameter."""
        n, (steps, (f, f_z, f_u)) = self.n, self._slopes(v)
        residuals = np.append(_SCHEME.slopes @ self.values(v) - steps * f, self.phase @ (v - self.reference)[:-2])
        own, start = self._blocks(steps, f_z)
        outer = -steps[..., None] * np.stack([f, f_u[..., 0] if self.field.free else 0 * f], axis=-1)
        return residuals, (own, np.concatenate([start, outer.reshape(len(steps), _DEGREE * n, 2)], axis=2))

    def _blocks(self, steps: Array, f_z: Array) -> tuple[Array, Array]:
        n = self.n
        own = np.tile(self._stencil[:, n:], (len(steps), 1, 1))
        for j in range(_DEGREE):
            own[:, j * n : (j + 1) * n, j * n : (j + 1) * n] -= steps * f_z[:, j]
        return own, np.broadcast_to(self._stencil[:, :n], (len(steps), _DEGREE * n, n))

    def reach(self, jacobian: Any, sizes: Array) -> Array:
        own = np.abs(jacobian[0]) @ sizes[:-2].reshape(len(self.widths), -1, 1)
        return np.append(own, np.abs(self.phase) @ sizes[:-2])

    def solve(self, jacobian: Any, rows: Array, border: Array, right: Array) -> Array:
        """Each interval's points are eliminated, which leaves a small sparse system for the ends of the intervals."""
        from scipy.sparse import csc_array

        (own, outer), n, count = jacobian, self.n, len(self.widths)
        size = count * n
        inner = np.linalg.solve(own, np.concatenate([outer, right[:-2].reshape(count, _DEGREE * n, -1)], axis=2))
        dense = np.stack([self.phase * rows[-2], border[:-2]]).reshape(2, count, 1, -1)
        through = (dense @ inner)[:, :, 0]
        last = np.hstack(
            [np.roll(-through[..., :n], -1, axis=1).reshape(2, size), -through[..., n : n + 2].sum(axis=1)]
        )
        last[1, -2:] += border[-2:]
        ends, every = np.arange(size).reshape(count, n), np.arange(size + 2)
        uses = np.hstack([np.roll(ends, 1, axis=0), np.tile(every[-2:], (count, 1))])
        entries = np.concatenate([np.ones(size), inner[:, -n:, : n + 2].ravel(), last.ravel()])
        down = np.concatenate([every[:-2], np.repeat(ends, n + 2), np.repeat(every[-2:], size + 2)])
        across = np.concatenate([every[:-2], np.repeat(uses, n, axis=0).ravel(), every, every])
        known = [
            inner[:, -n:, n + 2 :].reshape(size, -1),
            right[-2:] * rows[-2:, None] - through[..., n + 2 :].sum(axis=1),
        ]
        found = solve_linear(csc_array((entries, (down, across))), np.vstack(known))
        points = inner[..., n + 2 :] - inner[..., : n + 2] @ found[uses]
        return np.vstack([points.reshape(len(right) - 2, -1), found[-2:]])

    def inspect(self, node: Node) -> None:
        with np.errstate(all="ignore"):
            product = functools.reduce(np.matmul, self.transitions(self.mesh, node.v)[::-1])
        found = np.linalg.eigvals(product).astype(complex)
        others = np.delete(found, np.argmin(np.abs(found - 1)))
        inner = node.v[:-2].reshape(-1, _DEGREE, self.n) / self.sizes
        swing = inner - np.einsum("ij,ijk->k", self.weights, inner)
        node.notes |= {
            "mesh": self.mesh,
            "multipliers": others[np.argsort(-np.abs(others))],
            "trivial": float(np.abs(found - 1).min()),
            "amplitude": float(np.sqrt(np.einsum("ij,ijk->", self.weights, swing**2))),
        }
        speeds = np.abs(self._slopes(node.v)[1][0] / self.sizes).max(axis=2)
        node.notes["slowest"] = speeds.min() / max(speeds.max(), 1e-300)
        pairs = others[others.imag > 0]
        node.tests = {
            "LPC": node.tangent[-1] / self.span,
            "PD": spectra.nearest_zero(others + 1),
            "TR": spectra.nearest_zero(np.abs(pairs) - 1),
        }

    def transitions(self, mesh: Array, v: Array) -> Array:
        """For each interval, the matrix that carries a small, scaled disturbance across it."""
        n, steps = self.n, (np.diff(mesh) * np.exp(v[-2]))[:, None, None]
        f_z = self.flow.slopes(v[:-2].reshape(-1, _DEGREE, n), self.inputs(v), self.field.p)[1]
        return -np.linalg.solve(*self._blocks(steps, f_z))[:, -n:] * self.flow.sizes / self.flow.sizes[:, None]

    def special(self, kind: str, before: Node, after: Node) -> Node | None:
        # Where a branch is vertical to rounding, or the multipliers are lost in it, a change of sign means nothing.
        noise = max(abs(before.tests[kind]), abs(after.tests[kind])) < 1e-7 or after.notes["trivial"] > 1e-3
        if noise:
            return Node(after.v, after.tangent, notes={"real": False})
        node = self.locate(before, after, lambda node: node.tests[kind], within=1e-7)
        if kind == "LPC" or (node is not None and abs(node.tests[kind]) < 1e-3):
            return node
        return Node(after.v, after.tangent, notes={"real": False})

    def limits(self, node: Node) -> dict[str, float]:
        found = {RANGE_END: room_in_range(self.field, node.v[-1:]), HOPF: node.notes["amplitude"] / 5e-4 - 1}
        # An orbit that has grown long and all but stops is about to hit a steady state.
        growth = node.v[-2] - np.log(self.first_period)
        moving = max(np.log(node.notes["slowest"] / 1e-5 + 1e-300), np.log(2) - growth)
        return found | {LONG_PERIOD: min(np.log(_LONGEST) - growth, moving)}

    def doubts(self, nodes: list[Node], new: Node) -> bool:
        """A branch that snakes could fold and fold back within one step. Its parameter then betrays it."""
        here, chord = nodes[-1], new.v - self.reference
        if (step := self.length(chord)) < 1e-3:
            return False
        old, now = here.tests["LPC"], new.tests["LPC"]
        allowed = 0.5 * (abs(old) + abs(now)) + 1e-6
        expected = old + here.notes.get("bend", 0.0) * step
        new.notes["bend"] = (now - old) / step
        return bool(max(3 * abs(chord[-1] / self.span / step - (old + now) / 2), abs(now - expected)) > allowed)

    def longest(self, node: Node, steps: Steps) -> float:
        return min(4 * steps.longest, 0.7 * node.notes["amplitude"])

    def rebase(self, node: Node) -> Node:
        """The same orbit on the mesh that spreads its error evenly."""
        curve = self.curve(node)
        amplitude = np.maximum(np.ptp(self.values(node.v), axis=(0, 1)), 1e-3 * self.flow.sizes)
        need = (
            np.abs(curve.coefficients[:, -1] / np.minimum(amplitude, self.flow.sizes)).max(axis=1) / self.detail
        ) ** (1 / _DEGREE)
        density = need / np.diff(curve.breaks)
        density = np.maximum(density, np.sqrt(np.roll(density, 1) * np.roll(density, -1))) + 4
        # Collocation would damp a disturbance that in truth grows much within one interval.
        f_z = self.flow.slopes(self.values(node.v)[:, _DEGREE // 2], self.inputs(node.v), self.field.p)[1]
        density = np.maximum(density, np.exp(node.v[-2]) * np.linalg.eigvals(f_z).real.max(axis=1) / 1.5)
        total = np.append(0, np.cumsum(density * np.diff(curve.breaks)))
        count = int(np.clip(4 * np.ceil(total[-1] / 4), 12, MAX_INTERVALS))
        mesh = np.interp(np.linspace(0, total[-1], count + 1), total, curve.breaks)
        times = spread(mesh, _SCHEME.points)
        v, tangent = (np.append(self.curve(node, part)(times), part[-2:]) for part in (node.v, node.tangent))
        self.settle_on(mesh, v)
        return Node(v, tangent / self.length(tangent), node.tests, node.notes | {"mesh": mesh})

    def fixed(self, mesh: Array, v: Array) -> Node | None:
        """The orbit near a guess at its own parameter, on a mesh that suits it."""
        for last in (False, False, True):
            self.settle_on(mesh, v)
            along = np.zeros(len(v))
            along[-1] = self.span
            self.patience = 6
            node, self.patience = self.correct(v, along), Path.patience
            if node is None:
                return None
            if last:
                return node
            moved = self.rebase(node)
            mesh, v = moved.notes["mesh"], moved.v
        return None

    def through(self, z: Array, u: Array, period: float) -> Node | None:
        """The orbit near the trajectory that starts at z and almost closes after this time."""
        times = np.linspace(0, 1, 4001)
        if (first := self.flow.run(z, u, period * times, 1e-9)) is None:
            return None
        effort = first[1] / max(first[1][-1], 1) + 0.3 * times
        mesh = np.interp(np.linspace(0, effort[-1], int(np.clip(first[1][-1] / 8, 20, 400))), effort, times)
        if (second := self.flow.run(z, u, period * np.append(0, spread(mesh, _SCHEME.points)), 1e-9)) is None:
            return None
        return self.fixed(mesh, np.append(second[0][1:], [np.log(period), u[0] if len(u) else 0.0]))

    def from_hopf(self, w: Array, frequency: float) -> Node | None:
        """A small orbit round a Hopf point, heading away from it."""
        n, mesh, z = self.n, np.linspace(0, 1, 13), self.flow.encode(w)
        matrix = self.flow.slopes(z, w[n:], self.field.p)[1] * self.flow.sizes / self.flow.sizes[:, None]
        q = spectra.critical_pair(matrix, frequency)[1] * self.flow.sizes
        wave = np.sqrt(2) * (np.exp(2j * np.pi * spread(mesh, _SCHEME.points))[..., None] * q).real
        guess = np.append(z + 2e-3 * wave, [np.log(2 * np.pi / frequency), w[n]])
        self.settle_on(mesh, guess)
        return self.correct(guess, np.append(wave, [0, 0]))

    def mismatch(self, node: Node) -> float:
        """How far adaptive integrations, started along the orbit, land from it; relative to its swing."""
        curve, period = self.curve(node), np.exp(node.v[-2])
        swing = np.maximum(np.ptp(self.values(node.v), axis=(0, 1)), 1e-3 * self.flow.sizes)
        # The integration starts afresh wherever it would magnify its own errors.
        cuts, growth = [0], np.eye(self.n)
        for k, transition in enumerate(self.transitions(curve.breaks, node.v)):
            if np.abs(growth := transition @ growth).max() > 300 and k > cuts[-1]:
                cuts, growth = [*cuts, k], transition
        worst = 0.0
        for first, last in itertools.pairwise([*cuts, len(curve.breaks) - 1]):
            times = curve.breaks[first : last + 1]
            if (found := self.flow.run(curve(times[0]), self.inputs(node.v), period * times, 1e-12)) is None:
                return np.inf
            worst = max(worst, np.abs((found[0] - curve(times)) / swing).max())
        return float(worst)

    def describe(self, node: Node) -> dict[str, Any]:
        """An orbit as plain data, with the least and greatest of every state and output."""
        points = self.flow.points(
            self.curve(node)(spread(node.notes["mesh"], np.linspace(0, 1, 25))), self.inputs(node.v)
        )
        values, multipliers = self.field.values(points).reshape(-1, len(self.field.names)), node.notes["multipliers"]
        largest = float(np.abs(multipliers).max(initial=0))
        return {
            "period": float(np.exp(node.v[-2])),
            "multiplier": largest,
            "multipliers": [complex(value) for value in multipliers],
            "stable": largest < 1,
            "minimum": dict(zip(self.field.names, values.min(axis=0).tolist(), strict=True)),
            "maximum": dict(zip(self.field.names, values.max(axis=0).tolist(), strict=True)),
            "margin": float(self.field.margin(points).min()),
        }
