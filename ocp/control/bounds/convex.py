"""The bound of a convex problem, of any size: affine equations, and convex costs and constraints.

Each cost lies above its tangent along any curve. With tangents in their place the problem is linear, and its optimum
is one integral, through the costates. Near an optimum, that integral is near the optimum's cost.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....models.compiled import Array, Kernel, column, compiled
from ....models.integration.breakpoints import merge
from ....models.integration.curves import Curve
from ...nlp.collocation import scheme, split
from ..answer import Answer
from ..certificate import Trial
from ..plan import CHECKS, window_of
from .curvature import is_affine, is_convex
from .relaxation import path_of
from .statement import NoBound, Statement

_STAGES = 4  # of Gauss collocation for the costates, which is of order 8
_PASSES = 30  # of Newton's method on the tangents' controls; it needs two if the costs are quadratic and separable
_ZERO = 1e-11  # of its largest terms: a slope of the Hamiltonian that is zero but for rounding
_INSTANT = 1e-6  # of an interval: how far from its own time a multiplier is spread
_MOST_NUMBERS = 3e7  # in the slopes and curvatures along the path, of which up to three copies are held: 720 MB
_SETTLED = 1e-10  # of the cost: a gain that is not worth another pass


def convex_bound(statement: Statement, answer: Answer) -> float:
    """A number below the cost of every feasible policy of a `statement`, from tangents along an `answer`'s path.

    The error of its quadrature is estimated by halving the steps, and taken off.
    """
    nonlinear = any(ca.which_depends(statement.rates, statement.variables[1:], 2, True))  # Far quicker than the rules.
    if nonlinear or not is_affine(statement, statement.rates):
        raise NoBound("the equations are not affine in the states and controls")
    if not (is_convex(statement, statement.running) and is_convex(statement, statement.terminal)):
        raise NoBound("the formulas do not show the objective and its priced constraints to be convex")
    assert answer.trial
    form, trial = statement.form, answer.trial
    edges, densities = _path_prices(statement, answer)
    mesh = merge(form.start, form.start + form.horizon, trial.policy.mesh, trial.trajectory.path.breaks, edges)
    prices = Curve.steps(edges, densities)
    each = statement.u.numel() ** 2 + ca.jacobian_sparsity(statement.rates, statement.x).nnz() + statement.x.numel()
    if 2 * _STAGES * len(mesh) * each > _MOST_NUMBERS:
        raise NoBound("the problem is convex, but its tangents would need too much memory")
    coarse, fine = (_Tangents(statement, trial, split(mesh, parts), prices).best() for parts in (1, 2))
    if not np.isfinite(coarse + fine):
        raise NoBound("the problem is convex, but its tangents put no floor under the cost")
    return fine - abs(fine - coarse)


class _Sparse(NamedTuple):
    """The `rows` and `columns` of a matrix's nonzeros, which are the same at every time."""

    rows: Array
    columns: Array

    def pulled(self, costates: Array, values: Array, width: int) -> Array:
        """At each time, the row of `costates` times the matrix of this `width` that has these `values`."""
        total = np.zeros((width, len(costates)))
        np.add.at(total, self.columns, (costates[:, self.rows] * values).T)
        return total.T


@compiled
def _tangent(statement: Statement) -> tuple[Kernel, Kernel, list[_Sparse]]:
    """Of (t, x, u, path prices): the running cost and the rates with their slopes. Of (t, x): the terminal cost's.
    And where the slopes of the rates stand, by the states and by the controls.
    """
    s, prices = statement, ca.SX.sym("prices", statement.path.numel())
    cost = s.running + ca.dot(prices, s.path)
    curvature, by_control = ca.hessian(cost, s.u)
    slopes = [ca.jacobian(s.rates, each) for each in (s.x, s.u)]
    drift = s.rates - slopes[0] @ s.x
    outputs = [cost, ca.gradient(cost, s.x), by_control, curvature, drift, *(column(m.nonzeros()) for m in slopes)]
    ending = Kernel([s.t, s.x], [s.terminal, ca.gradient(s.terminal, s.x)])
    places = [_Sparse(*np.array(matrix.sparsity().get_triplet(), int)) for matrix in slopes]
    return Kernel([s.t, s.x, s.u, prices], outputs, (3,)), ending, places


def _path_prices(statement: Statement, answer: Answer) -> tuple[Array, Array]:
    """The edges of some stretches of time, and in each a price for a unit of time on each path constraint.

    Each multiplier is spread over an instant at its own time; over its interval, if a control could dodge an instant.
    A constraint that is not shown to be convex gets no price, and so is dropped.
    """
    form, rules = statement.form, statement.form.terms.path
    if not (answer.iterate and rules):
        return form.start + np.array([0, form.horizon]), np.zeros((1, len(rules)))
    plan, multipliers = answer.iterate.plan, answer.iterate.path_multipliers
    mesh, texts = plan.policy.mesh, [rule.text for rule in plan.form.terms.path]
    if form.windows or not ca.depends_on(statement.path, statement.u):
        shares = np.clip(np.add.outer(CHECKS, [-_INSTANT, _INSTANT]), 0, 1).ravel()[:-1]
        mesh = np.append(mesh[:-1, None] + np.diff(mesh)[:, None] * shares, mesh[-1])
        masses = np.zeros((len(multipliers), len(shares), len(texts)))
        masses[:, ::2] = multipliers
    else:
        masses = multipliers.sum(axis=1)
    densities = masses.reshape(len(mesh) - 1, len(texts)) / np.diff(mesh)[:, None]
    prices = np.zeros((len(densities), len(rules)))
    for k, rule in enumerate(rules):
        fits = is_affine if rule.equality else is_convex
        if rule.text in texts and fits(statement, statement.path[k]):
            density = densities[:, texts.index(rule.text)]
            prices[:, k] = density if rule.equality else np.maximum(density, 0)
    return mesh, prices


class _Tangents:
    """The linear problem at the Gauss points of a mesh. Points in one of the `groups` share their controls."""

    def __init__(self, statement: Statement, trial: Trial, mesh: Array, prices: Curve) -> None:
        self.statement, self.steps, self.scale = statement, np.diff(mesh), trial.scales.cost
        self.rule, form = scheme("gauss", _STAGES), statement.form
        times = mesh[:-1, None] + self.steps[:, None] * self.rule.points
        self.weights = (self.steps[:, None] * self.rule.weights).ravel()
        self.times, self.prices = times.reshape(-1, 1), prices(times.ravel())
        states, controls = path_of(statement, trial.trajectory, np.append(times, mesh[-1]))
        states = np.clip(states, *statement.box[:, 1 : 1 + states.shape[1]])
        self.states, self.last = states[:-1], states[-1]
        self.terminal, self.last_costate = _tangent(statement)[1](mesh[-1:], self.last)
        self.groups = np.repeat(window_of(mesh, form.windows), _STAGES) if form.windows else np.arange(times.size)
        self.low, self.high = form.controls.low, form.controls.high
        self.controls = np.clip(
            self._summed(controls[:-1]) / self._summed(np.ones((times.size, 1))), self.low, self.high
        )

    def best(self) -> float:
        """The highest bound, as the tangents' controls move toward the minimum of the Hamiltonian."""
        best, controls = -np.inf, self.controls
        for _ in range(_PASSES):
            bound, slope, curvature = self._bound(controls)
            if np.isnan(bound) or (np.isfinite(best) and bound < best + _SETTLED * self.scale):
                break
            best = max(best, bound)
            free = ~(((controls <= self.low) & (slope > 0)) | ((controls >= self.high) & (slope < 0)))
            roots = np.sqrt(np.diagonal(curvature, axis1=1, axis2=2))
            units = np.where(free & (roots > 0) & np.isfinite(roots), 1 / roots, 0)
            scaled = np.nan_to_num(curvature * units[:, None] * units[..., None])
            step = units * (np.linalg.pinv(scaled) @ (units * slope)[..., None])[..., 0]
            controls = np.clip(controls - step, self.low, self.high)
        return best

    def _summed(self, values: Array) -> Array:
        """The integral of `values` over each group."""
        starts = np.flatnonzero(np.diff(self.groups, prepend=-1))
        return np.add.reduceat((values.T * self.weights).T, starts)

    def _bound(self, controls: Array) -> tuple[float, Array, Array]:
        """The bound from tangents at these `controls`, and the Hamiltonian's slope and curvature in each group."""
        x = self.states
        found = _tangent(self.statement)[0](self.times, x, controls[self.groups], self.prices)
        cost, by_state, by_control, curvature, drift, a, b = found
        costates, first = self._costates(a, by_state)
        pull = _tangent(self.statement)[2][1].pulled(costates, b, len(self.low))
        slope, gross = self._summed(by_control + pull), self._summed(np.abs(by_control) + np.abs(pull))
        room = np.where(slope > 0, self.low, self.high) - controls
        level = np.isinf(room) & (np.abs(slope) <= _ZERO * gross.max(axis=0))
        running = self.weights @ (cost[:, 0] + (costates * drift - by_state * x).sum(axis=1))
        ends = first @ self.statement.first + self.terminal[0] - self.last_costate @ self.last
        return float(ends + running + np.where(level, 0, slope * room).sum()), slope, self._summed(curvature)

    def _costates(self, a: Array, forcing: Array) -> tuple[Array, Array]:
        """The solution of p' = -a'p - forcing at the Gauss points, and at the start."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import spsolve

        size, points, weights = forcing.shape[-1], self.rule.points, self.rule.weights
        powers = np.arange(1, _STAGES + 1)
        # The integral of each Lagrange polynomial from each point to the end of the step.
        to_end = (1 - points[:, None] ** powers) / powers @ np.linalg.inv(points[:, None] ** (powers - 1))
        a, forcing = a.reshape(len(self.steps), _STAGES, -1), forcing.reshape(-1, _STAGES, size)
        places, diagonal = _tangent(self.statement)[2][0], np.arange(_STAGES * size)
        stages = np.indices((_STAGES, _STAGES)).reshape(2, -1, 1) * size
        entries = np.append(stages[0] + places.columns, diagonal), np.append(stages[1] + places.rows, diagonal)
        costates: Any = np.empty_like(forcing)
        costate = self.last_costate
        for k, step in reversed(list(enumerate(self.steps))):
            matrix = csc_array((np.append(-step * to_end[..., None] * a[k], np.ones(len(diagonal))), entries))
            known = costate + step * to_end @ forcing[k]
            costates[k] = spsolve(matrix, known.ravel()).reshape(_STAGES, size)
            costate = costate + step * weights @ (places.pulled(costates[k], a[k], size) + forcing[k])
        return costates.reshape(-1, size), costate
