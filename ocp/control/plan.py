"""A policy on a mesh with the path that goes with it: what the search, the solver and the refinement pass around."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.integration.curves import Curve, lobatto, spread
from ...models.integration.runge_kutta import inside
from .bolza import Bolza

# Where in each interval the program holds the path constraints.
CHECKS = np.linspace(0, 1, 5)


def bernstein(degree: int, places: Any) -> Array:
    """The basis (places, degree + 1). A polynomial stays between its coefficients, so their bounds hold everywhere."""
    places = np.asarray(places, float)
    return _bernstein(degree, tuple(places.ravel().tolist())).reshape(*places.shape, degree + 1)


@functools.lru_cache(maxsize=256)
def _bernstein(degree: int, places: tuple[float, ...]) -> Array:
    s, k = np.array(places)[:, None], np.arange(degree + 1)
    basis = np.array([math.comb(degree, j) for j in range(degree + 1)]) * s**k * (1 - s) ** (degree - k)
    basis.flags.writeable = False
    return basis


@functools.cache
def _to_bernstein(degree: int) -> Array:
    """The matrix from values at the Lobatto points to Bernstein coefficients."""
    return np.linalg.inv(bernstein(degree, lobatto(degree)))


@dataclass(frozen=True, eq=False)
class Policy:
    """Controls as Bernstein `coefficients` (intervals, degree + 1, controls) on a `mesh` of times, and a design."""

    mesh: Array
    coefficients: Array
    design: Array = dataclasses.field(default_factory=lambda: np.zeros(0))

    @classmethod
    def steps(cls, mesh: Array, values: Any) -> Policy:
        return cls(mesh, np.reshape(np.asarray(values, float), (len(mesh) - 1, 1, np.size(values) // (len(mesh) - 1))))

    @classmethod
    def constant(cls, mesh: Array, values: Array) -> Policy:
        return cls.steps(mesh, np.tile(values, (len(mesh) - 1, 1)))

    @classmethod
    def through(cls, mesh: Array, values: Array) -> Policy:
        """From values (intervals, degree + 1, controls) at the Lobatto points of each interval."""
        return cls(mesh, _to_bernstein(values.shape[1] - 1) @ values)

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - 1

    @property
    def intervals(self) -> int:
        return len(self.mesh) - 1

    @property
    def horizon(self) -> float:
        return float(self.mesh[-1] - self.mesh[0])

    @functools.cached_property
    def curve(self) -> Curve:
        nodes = lobatto(self.degree)
        return Curve.through(self.mesh, nodes, self.at(nodes))

    def at(self, places: Any) -> Array:
        """The controls at these places of [0, 1] in every interval: (intervals, places, controls)."""
        return bernstein(self.degree, places) @ self.coefficients

    def on(self, mesh: Array, degree: int) -> Policy:
        """The nearest policy on another mesh; the same one if that mesh is finer and the degree no lower."""
        return Policy.through(mesh, self.curve.on(mesh, lobatto(degree))).with_design(self.design)

    def joined(self) -> Policy:
        """The same policy without the mesh points across which it holds still, at which an integrator need not stop."""
        values = self.coefficients
        still = (values[1:] == values[:-1, :1]).all(axis=(1, 2)) & (values[:-1] == values[:-1, :1]).all(axis=(1, 2))
        kept = np.append(True, ~still)
        return Policy(self.mesh[np.append(kept, True)], values[kept], self.design)

    def with_design(self, design: Any) -> Policy:
        return Policy(self.mesh, self.coefficients, np.asarray(design, float))

    def switches(self) -> int:
        """How often a control turns round by more than a fifth of its span."""
        turns = 0
        for values in self.at([0.5])[:, 0].T:
            moves = np.diff(values)
            moves = np.sign(moves[np.abs(moves) > 0.2 * np.ptp(values)])
            turns += int(np.count_nonzero(np.diff(moves))) + bool(len(moves))
        return turns


def window_of(mesh: Array, windows: int) -> Any:
    """The window in which each interval lies."""
    return np.minimum(((mesh[1:] + mesh[:-1]) / 2 - mesh[0]) / (mesh[-1] - mesh[0]) * windows, windows - 1).astype(int)


@dataclass(frozen=True, eq=False)
class Plan:
    """A policy and the states under it, in the model's coordinates. `substeps` serves multiple shooting."""

    form: Bolza
    policy: Policy
    path: Curve
    substeps: int = 4
    simulated: bool = True  # False if the path is only a guess
    margins: Any = 0.0  # by which the program keeps within each path constraint, relative to its scale
    width: float = 0.03  # of the kinks, relative to their scales
    rounded: bool = False  # whether the kinks are rounded off, and not opened
    far: tuple[bool, ...] = ()  # for each kink, whether the path keeps so far from it that it is left as it is

    @functools.cached_property
    def memo(self) -> dict[str, Any]:
        """What has been measured on this very plan."""
        return {}

    @property
    def first(self) -> Array:
        return self.form.first(self.policy.design)

    def along(self, places: Array) -> list[Array]:
        """The arguments (t, z, u, p) at these places of every interval."""
        mesh = self.policy.mesh
        with np.errstate(invalid="ignore", over="ignore"):
            return [
                spread(mesh, inside(places))[..., None],
                self.path.on(mesh, places),
                self.policy.at(places),
                self.form.p,
            ]

    def on(self, mesh: Array, degree: int | None = None) -> Plan:
        return dataclasses.replace(self, policy=self.policy.on(mesh, self.policy.degree if degree is None else degree))


@dataclass(frozen=True, eq=False)
class Scales:
    """Typical sizes: of the states, the controls, the objective, the constraints, and the distances from kinks."""

    states: Array
    controls: Array
    cost: float
    constraints: Array
    kinks: Array


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where one solve ended, in natural units.

    `costates` (nodes, states) are the derivatives of the cost to go. `errors` (intervals, states + 1 + integrals) is
    a more exact integration of each interval less the program's. `path_multipliers` is (intervals, CHECKS, path
    constraints), and `end_multipliers` has the final and then the integral constraints.
    """

    plan: Plan
    outcome: Any
    parameters: Array
    scales: Scales
    objective: float
    costates: Array
    errors: Array
    path_multipliers: Array
    end_multipliers: Array

    @property
    def weights(self) -> Array:
        """The value of a unit of running cost, and of each integrand."""
        integrals = self.errors.shape[1] - self.costates.shape[1] - 1
        return np.append(1.0, self.end_multipliers[len(self.end_multipliers) - integrals :])

    @functools.cached_property
    def cost_errors(self) -> Array:
        """What the integration error of each interval adds to the objective."""
        size = self.costates.shape[1]
        with np.errstate(invalid="ignore", over="ignore"):
            return (self.errors[:, :size] * self.costates[1:]).sum(axis=1) + self.errors[:, size:] @ self.weights

    @property
    def cost(self) -> float:
        """The objective, corrected for integration error. A large correction is not trusted, so it counts against."""
        shift = float(np.nan_to_num(self.cost_errors.sum(), nan=np.inf))
        return self.objective + (shift if abs(shift) < 1e-3 * self.scales.cost else abs(shift))
