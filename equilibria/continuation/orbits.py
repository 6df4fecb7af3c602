"""Periodic orbits by Radau collocation on an adapted mesh, their Floquet multipliers, and their branches."""

from __future__ import annotations

import functools
import itertools
import warnings
from typing import Any

import casadi as ca
import numpy as np

from ...models.curves import Curve, spread
from ...models.numeric import Array, Buffered, Kernel, column
from ...models.symbols import symbols_of
from ...ocp.collocation import scheme
from ...ocp.newton import newton
from . import spectra
from .arclength import RANGE_END, Node, Path, Steps
from .branches import room_in_range
from .field import FREE, ONE, ZERO, Field

MAX_INTERVALS = 2000
HOPF, LONG_PERIOD = "Hopf point", "period grows without bound"
_SCHEME = scheme("radau", 6)
_DEGREE = _SCHEME.degree


class Flow:
    """A field in the coordinates z that keep tiny shares exact: log or logit, wherever a state cannot reach 0."""

    def __init__(self, field: Field, w: Array) -> None:
        self.field, self.n = field, field.n
        kinds = [""] * len(field.sizes)
        for k, options, x in zip(field.kept, field.options, w, strict=False):
            natural = "logit" if ZERO in options and ONE in options else "log" if ZERO in options else ""
            natural = natural or "log" * (field.names[k] in field.model.compartments)
            kind = field.model.coordinates.get(field.names[k], natural)
            kinds[k] = kind if x > 0 and (kind == "log" or x < 1) else ""
        self.symbols = symbols_of(field.model, field.free, kinds)
        self.kinds = [kinds[k] for k in field.kept]
        self.sizes = np.where([bool(kind) for kind in self.kinds], 1.0, field.scale[: self.n])
        self.slope, self.slopes, self._states = field.built(("flow", *kinds), self._build)

    def _build(self) -> tuple[Buffered, Kernel, Kernel]:
        s, field, a = self.symbols, self.field, self.field.algebra
        z, y = (column(symbols[k] for k in field.kept) for symbols in (s.z, s.x))
        old = ca.vertcat(s.t, *(s.z[k] for k in field.dropped))
        p = ca.vertcat(s.p, ca.SX.sym("start", len(field.sizes)))
        named = a.values.function(ca.vertcat(y, s.u), p)
        f = ca.substitute(
            column(s.rhs[k] for k in field.kept), old, ca.vertcat(ca.SX(0), *(named[k] for k in field.dropped))
        )
        return (
            Buffered(ca.Function("slope", [z, s.u, p], [ca.densify(f)])),
            Kernel([z, s.u, p], [f, ca.jacobian(f, z), ca.jacobian(f, s.u)], matrices=[1, 2]),
            Kernel([z, s.u], [ca.vertcat(y, s.u)]),
        )

    def encode(self, w: Array) -> Array:
        whole = np.ones(len(self.field.sizes))
        whole[self.field.kept] = w[: self.n]
        return self.symbols.encode(whole)[self.field.kept]

    def points(self, z: Array, u: Array) -> Array:
        """The field's points w."""
        return self._states(z, u)[0]

    def run(self, z: Array, u: Array, times: Array, tolerance: float) -> tuple[Array, Array] | None:
        """An adaptive integration: z at the times, and the steps taken up to each. None if it fails."""
        from scipy.integrate import odeint

        (point, inputs, constants), (slope,), run = self.slope.inputs, self.slope.outputs, self.slope.run
        inputs[:], constants[:] = u, self.field.p

        def rhs(state: Array, _: float) -> Array:
            point[:] = state
            run()
            return slope

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A failure is read from the report.
            way, report = odeint(
                rhs, z, times, rtol=tolerance, atol=1e-3 * tolerance * self.sizes, mxstep=100_000, full_output=True
            )
        done = report["message"] == "Integration successful." and np.isfinite(way).all()
        return (way, np.append(0, report["nst"])) if done else None


class Orbits(Path):
    """The unknowns are z at the collocation points, the logarithm of the period, and the first free parameter."""

    turn = 0.35
    accuracy = 1e-12
    closes = False

    def __init__(self, flow: Flow, detail: float) -> None:
        self.flow, self.field, self.n, self.detail = flow, flow.field, flow.n, detail
        self.held = self.field.start[self.n + 1 :]
        self.span = self.field.scale[self.n] if self.field.free else 1.0
        self.longest_period = np.inf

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
        self.mesh, self.widths, self.reference = mesh, np.diff(mesh), v[:-2]
        self.sizes = np.maximum(self.flow.sizes, np.ptp(values, axis=(0, 1)) / 2)
        self.scale = np.append(np.tile(self.sizes, count * _DEGREE), [1.0, self.span])
        self.weights = np.outer(self.widths, _SCHEME.weights)
        self.metric = np.append(np.repeat(self.weights, n), [0.25, 1.0]) / self.scale**2
        self.phase = (_SCHEME.slopes @ values * _SCHEME.weights[:, None] / self.sizes**2).ravel()
        if getattr(self, "_count", None) != count:
            self._count, total = count, count * _DEGREE * n
            places = self.values(np.arange(total + 2))
            inner, every = places[:, 1:], np.arange(total + 2)
            blocks = [
                np.broadcast_arrays(inner[:, :, None, :], places[:, None, :, :]),
                np.broadcast_arrays(inner[..., :, None], inner[..., None, :]),
                np.broadcast_arrays(every[:-2, None], every[-2:]),
                np.broadcast_arrays(total, every[:-2]),
            ]
            self._rows, self._columns = (np.concatenate([b[side].ravel() for b in blocks]) for side in (0, 1))

    def _slopes(self, v: Array) -> tuple[Array, list[Array]]:
        steps = self.widths * np.exp(min(v[-2], 300))
        return steps[:, None, None], self.flow.slopes(v[:-2].reshape(-1, _DEGREE, self.n), self.inputs(v), self.field.p)

    def residual(self, v: Array) -> Array:
        steps, (f, _, _) = self._slopes(v)
        return np.append(_SCHEME.slopes @ self.values(v) - steps * f, self.phase @ (v[:-2] - self.reference))

    def jacobian(self, v: Array) -> Any:
        from scipy.sparse import coo_array

        steps, (f, f_z, f_u) = self._slopes(v)
        fixed = np.broadcast_to(_SCHEME.slopes[None, :, :, None], (len(steps), _DEGREE, _DEGREE + 1, self.n))
        outer = np.stack([f, f_u[..., 0] if self.field.free else 0 * f], axis=-1)
        parts = [fixed, -steps[..., None] * f_z, -steps[..., None] * outer, self.phase]
        return coo_array(
            (np.concatenate([p.ravel() for p in parts]), (self._rows, self._columns)), (len(v) - 1, len(v))
        )

    def square(self, jacobian: Any, rows: Array, border: Array) -> Any:
        from scipy.sparse import coo_array

        size = len(border)
        data = np.append(jacobian.data * rows[jacobian.row], border)
        places = np.append(jacobian.row, np.full(size, size - 1)), np.append(jacobian.col, np.arange(size))
        return coo_array((data, places), (size, size))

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
        blocks = np.tile(np.kron(_SCHEME.slopes[:, 1:], np.eye(n)), (len(steps), 1, 1))
        for j in range(_DEGREE):
            blocks[:, j * n : (j + 1) * n, j * n : (j + 1) * n] -= steps * f_z[:, j]
        first = np.broadcast_to(-np.kron(_SCHEME.slopes[:, :1], np.eye(n)), (len(steps), _DEGREE * n, n))
        return np.linalg.solve(blocks, first)[:, -n:] * self.flow.sizes / self.flow.sizes[:, None]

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
        return found | {LONG_PERIOD: min(1.0, np.log(self.longest_period) - node.v[-2])}

    def longest(self, node: Node, steps: Steps) -> float:
        return min(8 * steps.longest, 0.7 * node.notes["amplitude"])

    def rebase(self, node: Node) -> Node:
        """The same orbit on the mesh that spreads its error evenly."""
        curve = self.curve(node)
        amplitude = np.maximum(np.ptp(self.values(node.v), axis=(0, 1)), 1e-3 * self.flow.sizes)
        need = (
            np.abs(curve.coefficients[:, -1] / np.minimum(amplitude, self.flow.sizes)).max(axis=1) / self.detail
        ) ** (1 / _DEGREE)
        density = need / np.diff(curve.breaks)
        density = np.maximum(density, np.sqrt(np.roll(density, 1) * np.roll(density, -1))) + 4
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
            rows = 1 / np.maximum(abs(self.jacobian(v)) @ self.scale, 1e-300)
            root = newton(
                lambda x, rows=rows: np.append(self.residual(x) * rows, 0.0),  # type: ignore[misc]
                lambda x, rows=rows, along=along: self.square(self.jacobian(x), rows, along),  # type: ignore[misc]
                v,
                tolerance=1e-9,
                iterations=15,
                halvings=5,
            )
            if not root.converged or (node := self.correct(root.x, along)) is None:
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


def flow_at(field: Field, w: Array, face: Array) -> Flow:
    return Flow(field, np.where(face == FREE, w[: field.n], face - 1))
