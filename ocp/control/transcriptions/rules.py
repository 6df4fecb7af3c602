"""How each method crosses one interval: in symbols for the program, and again, more exactly, to estimate its error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....models.compiled import Array, Kernel, compiled
from ....models.integration.curves import Curve, spread
from ....models.integration.runge_kutta import inside
from ...nlp.collocation import MAX_DEGREE, Scheme, scheme
from ...nlp.newton import newton
from ..plan import CHECKS, Policy, bernstein
from ..stepping import march, runge_kutta
from ..system import System

_PIECES = 32  # of an interval with a kink in it: its quadrature is then a hundred times as exact as the program's


class Crossing(NamedTuple):
    end: Any  # the state at the end
    quadratures: Any  # the cost and the integrals
    defects: Any  # (states, inner points), which must vanish
    checks: list[Any]  # the states at CHECKS


def control_at(coefficients: Any, place: float) -> Any:
    """The controls at a place of [0, 1], from symbolic Bernstein coefficients (controls, degree + 1)."""
    return coefficients @ ca.DM(bernstein(coefficients.shape[1] - 1, place))


@dataclass(frozen=True)
class Shooting:
    substeps: int

    @property
    def inner(self) -> Array:
        return np.zeros(0)

    @property
    def order(self) -> int:
        return 4

    def cross(self, system: System, t: Any, step: Any, z: Any, inner: Any, coefficients: Any, p: Any) -> Crossing:
        states, gains, count = [z], 0, self.substeps

        def stride(k: int, length: float) -> Any:
            """From the start of substep k over this fraction of it."""
            start, way = t + step * (k / count), step * (length / count)
            return runge_kutta(
                system, start, way, states[k], lambda s: control_at(coefficients, (k + length * s) / count), p
            )

        for k in range(count):
            increment = stride(k, 1)
            states.append(states[-1] + increment[: system.states])
            gains = gains + increment[system.states :]
        places = [(int(place * count), place * count % 1) for place in CHECKS if system.paths]
        checks = [states[k] + (stride(k, rest)[: system.states] if rest else 0) for k, rest in places]
        return Crossing(states[-1], gains, ca.SX(system.states, 0), checks)

    def replay(self, system: System, policy: Policy, starts: Array, inner: Array, p: Array) -> tuple[Curve, Array]:
        """Each interval again from its own start: the more exact path, and the errors of the program's increments."""
        coarse = march(system, policy, self.substeps, starts, p)[1]
        path, fine = march(system, policy, 2 * self.substeps, starts, p)
        with np.errstate(invalid="ignore", over="ignore"):
            return path, (fine - coarse) * (16 / 15)


@dataclass(frozen=True)
class Collocating:
    scheme: Scheme

    @property
    def inner(self) -> Array:
        return self.scheme.points

    @property
    def order(self) -> int:
        return self.scheme.order

    def cross(self, system: System, t: Any, step: Any, z: Any, inner: Any, coefficients: Any, p: Any) -> Crossing:
        rule, values = self.scheme, ca.horzcat(z, inner)
        flows = [
            system.functions["flow"](t + step * float(inside(place)), inner[:, j], control_at(coefficients, place), p)
            for j, place in enumerate(rule.points)
        ]
        defects = rule.defects(values, step, lambda j, _: flows[j][: system.states])
        gains = step * (ca.horzcat(*flows)[system.states :, :] @ ca.DM(rule.weights))
        checks = ca.horzsplit(values @ ca.sparsify(ca.DM(rule.basis(CHECKS).T), 1e-13))
        return Crossing(checks[-1], gains, defects, checks)

    def replay(self, system: System, policy: Policy, starts: Array, inner: Array, p: Array) -> tuple[Curve, Array]:
        """Each interval again by Radau collocation two degrees higher, which a stiff model does not upset."""
        own, finer = self.scheme, scheme("radau", min(self.scheme.degree + 2, MAX_DEGREE))
        values = np.concatenate([starts[:, None], inner], axis=1)
        count, size, steps = policy.intervals, system.states, np.diff(policy.mesh)[:, None, None]
        scale = np.abs(values).max(axis=(0, 1)) + 1e-100
        given = {rule: (spread(policy.mesh, inside(rule.points)), policy.at(rule.points)) for rule in (own, finer)}
        linear = np.kron(finer.slopes[:, 1:], np.eye(size))

        def arguments(rule: Scheme, states: Array, part: Any = slice(None)) -> list[Array]:
            times, controls = given[rule]
            return [times[part, :, None], states, controls[part], p]

        slope = _state_slope(system)
        exact = own.basis(finer.nodes) @ values
        batch = max(1, 2**21 // (finer.degree * size) ** 2)
        for part in (slice(k, k + batch) for k in range(0, count, batch)):

            def residual(x: Array, part: slice = part) -> Array:
                states = x.reshape(len(x), -1, size) * scale
                flow = system.values(*arguments(finer, states, part))[0][..., :size]
                whole = np.concatenate([starts[part, None], states], axis=1)
                return ((finer.slopes @ whole - steps[part] * flow) / scale).reshape(len(x), -1)

            def jacobian(x: Array, part: slice = part) -> Array:
                blocks = slope(*arguments(finer, x.reshape(len(x), -1, size) * scale, part))[0]
                blocks = blocks * steps[part, None] * scale / scale[:, None]
                local = np.einsum("kjab,jl->kjalb", blocks, np.eye(finer.degree)).reshape(len(x), x.shape[1], -1)
                return linear - local

            guess = exact[part, 1:] / scale
            root = newton(residual, jacobian, guess.reshape(len(guess), -1), tolerance=1e-11, iterations=12, halvings=4)
            exact[part, 1:] = root.x.reshape(guess.shape) * scale
            # Where Newton's method fails, the residual that it leaves stands in for the error.
            exact[part, -1] += np.where(root.residual > 1e-8, np.minimum(root.residual, 1e30), 0)[:, None] * scale
        with np.errstate(invalid="ignore", over="ignore"):
            gains = [
                steps[:, 0] * (rule.weights @ system.values(*arguments(rule, states[:, 1:]))[0][..., size:])
                for rule, states in ((finer, exact), (own, values))
            ]
            errors = np.concatenate([exact[:, -1] - own.basis([1.0])[0] @ values, gains[0] - gains[1]], axis=1)
            path = finer.curve(policy.mesh, exact)
            if system.kinks:
                errors += _missed_at_kinks(system, policy, path, finer, p)
            return path, errors


def _missed_at_kinks(system: System, policy: Policy, path: Curve, rule: Scheme, p: Array) -> Array:
    """What a rule's quadrature of the flow misses where the path crosses a kink, perhaps between all its points."""

    def along(places: Array, intervals: Any = slice(None)) -> list[Array]:
        values = spread(policy.mesh, inside(places))[..., None], path.on(policy.mesh, places), policy.at(places)
        return [*(value[intervals] for value in values), p]

    gaps = system.gaps(*along(np.linspace(0, 1, _PIECES + 1)))[0][..., : system.kinked["flow"].count]
    crossed = ((gaps.min(axis=1) < 0) & (gaps.max(axis=1) > 0)).any(axis=1)
    missed = np.zeros((policy.intervals, system.flow.numel()))
    if crossed.any():
        gauss = scheme("gauss", 2)
        places = spread(np.linspace(0, 1, _PIECES + 1), gauss.points).ravel()
        close = system.values(*along(places, crossed))[0].mean(axis=1)
        missed[crossed] = close - rule.weights @ system.values(*along(rule.points, crossed))[0]
    return np.diff(policy.mesh)[:, None] * missed


@compiled
def _state_slope(system: System) -> Kernel:
    s = system.symbols
    return Kernel(s.arguments, [ca.jacobian(s.rhs, s.z)], (0,))


Rule = Shooting | Collocating
