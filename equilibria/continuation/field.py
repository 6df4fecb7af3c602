"""A model as a vector field, with its conserved totals removed and its invariant faces known.

A point `w` is the kept states and then the free parameters. An equation such as I' = I*g has the factor I, so its
steady states have I = 0 or g = 0. A face says for each kept state which holds: `FREE` (g = 0), `ZERO` or `ONE`.
The equations of a face stay regular where its steady states cross those of another.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ...models.bounds import Bounds
from ...models.compiled import Array, Buffered, Kernel, column, compiled
from ...models.dynamics import Dynamics, cancel, dynamics, plain_definitions
from ...models.errors import InputError, choice, shown, table
from ...models.expressions import Expression, Name, Number
from ...models.model import Model
from ...models.results import Check
from ...models.scales import gross, relative
from ...ocp.solvers.catalogue import Solver

MAX_STATES = 60
FREE, ZERO, ONE = 0, 1, 2
SLACK = 1e-9  # how far, in scaled units, rounding may carry a point outside its ranges
_ON_FACE = 1e-13  # in scaled units: what rounding leaves of a state that is zero
_FLOOR = 1e-3  # of what the states' whole sizes would change: the least scale of a residual


def read_parameters(key: str, model: Model, source: Any, known: Sequence[str] = ()) -> dict[str, Bounds]:
    """Parameters with their bounds. The guess of each is the one given, else the nearest to the model's value."""
    found, values = {}, model.values_at_start()
    for name, ends in table(key, source).items():
        place = f"{key}.{name}"
        choice(place, "parameter", name, [*model.parameter_names, *known])
        bounds = Bounds.read(place, ends)
        model.check_range(place, name, bounds.min, bounds.max)
        guess = values.get(name, bounds.start) if bounds.guess is None else bounds.guess
        found[name] = Bounds(bounds.min, bounds.max, min(max(guess, bounds.min), bounds.max))
    return found


def read_range(key: str, model: Model, source: Any) -> dict[str, Bounds]:
    """One parameter with a finite range."""
    found = read_parameters(key, model, source)
    if len(found) != 1:
        raise InputError(key, f"expected one parameter and its range, such as beta = [0, 1], got {shown(source)}.")
    for name, bounds in found.items():
        if not bounds.finite or bounds.min == bounds.max:
            raise InputError(f"{key}.{name}", "the range needs two different, finite ends.")
    return found


def require_newton(solver: str | Solver) -> None:
    chosen = solver if isinstance(solver, Solver) else Solver(solver)
    if chosen.name != "newton":
        raise InputError("method.solver", f"this task solves square systems with newton, and cannot use {chosen.name}.")


class Field:
    """The reduced equations of a model in which the parameters `free` may change, with numbers for the rest."""

    def __init__(self, model: Model, free: Mapping[str, Bounds] | None = None) -> None:
        if len(model.states) > MAX_STATES:
            raise InputError("model", f"this task takes up to {MAX_STATES} states, not {len(model.states)}.")
        model.refuse_events("the study of steady states and cycles")
        self.bounds = dict(free or {})
        self.free = tuple(self.bounds)
        guesses = {name: bounds.start for name, bounds in self.bounds.items()}
        self.model = model = model.adding_parameters(guesses, self.free) if guesses else model
        self.symbols = symbols = dynamics(model.structure, self.free)
        if ca.depends_on(symbols.rhs, symbols.t):
            raise InputError("parameters", "the equations change with time; this task needs constant parameters.")
        self.names = (*model.states, *model.output_names)
        self.constants = symbols.values(model)
        self.whole, self._faces = _whole(symbols), _quotients(symbols)[1]

        ranges = np.array([model.ranges.get(name, (-math.inf, math.inf)) for name in self.names])
        self.low, self.high = ranges.T
        count = len(model.states)
        missing = {n: float(np.clip(0.5, *ranges[k])) for k, n in enumerate(model.states) if n not in model.initial}
        state = (
            model.with_initial(dict.fromkeys(model.compartments, 0.5) | missing) if missing else model
        ).first_state()
        values = np.array(list(guesses.values()))
        width = (self.high - self.low)[:count]
        sizes = np.where(np.isfinite(width) & (width > 0), width, np.maximum(np.abs(state), 1.0))
        members = np.isin(model.states, model.compartments)
        sizes[members] = state[members].sum() or 1.0
        sizes = self._balanced(sizes, ~members & ~np.isfinite(width), state, values)
        self.dropped, self.totals = self._find_totals(sizes, values)
        if self.dropped and missing:
            raise InputError(
                f"initial.{next(iter(missing))}", "missing: the start sets the total that the model keeps."
            )
        for weights in self.totals:
            sizes[weights != 0] = (
                np.abs(weights * state).sum() / np.abs(weights[weights != 0]) if weights @ state else 1
            )
        self.kept = [k for k in range(count) if k not in self.dropped]
        self.n = len(self.kept)
        if not self.n:
            raise InputError("model", "no state ever changes, so every state is steady.")
        self.sizes = sizes
        self.start = np.concatenate([state[self.kept], values])
        self.options = [self._faces[k] for k in self.kept]  # the faces on which each kept state can rest
        formulas = tuple((name, formula) for name, formula in model.initial.items() if formula.names)
        self.p = np.concatenate([self.constants, np.where(np.isin(model.states, [n for n, _ in formulas]), 0, state)])
        self.algebra = _algebra(symbols, formulas, tuple(self.dropped), tuple(map(tuple, self.totals.tolist())))
        self._measure()

    def widen(self, w: Array) -> None:
        """Let the scales cover this point too."""
        self.sizes = np.maximum(self.sizes, np.abs(self.values(w)[: len(self.sizes)]))
        self._measure()

    def equations(self, w: Array, face: Array) -> list[Array]:
        """The face's equations, and their Jacobian in all of `w`."""
        if w.ndim > 1:
            return self.algebra.equations(w, self.p, face)
        residuals, jacobian = self.algebra.single(w, self.p, face)
        return [residuals, jacobian.reshape(self.n, -1)]

    def jacobian(self, w: Array) -> Array:
        """The Jacobian of the true equations in the scaled states: its eigenvalues decide stability."""
        return self.algebra.jacobian(w, self.p)[0] * self._similar

    def values(self, w: Array) -> Array:
        """Every state and output."""
        return self.algebra.values(w, self.p)[0]

    def margin(self, w: Array) -> Any:
        """The scaled distance to the nearest end of a range; negative outside."""
        values = self.values(w)[..., self.ranged]
        return (np.minimum(values - self._low, self._high - values) / self._spans).min(axis=-1, initial=1.0)

    def degenerate(self, w: Array) -> bool:
        """Whether a free parameter is at an end of the model's own range, where the model loses a term."""
        ends = np.array([self.model.spec(name).range for name in self.free]).T
        return bool((np.abs(w[self.n :] - ends) < 1e-7 * self.scale[self.n :]).any())

    def face_of(self, w: Array) -> Array:
        """The face on which a point lies."""
        near = [
            {ZERO: abs(y) <= _ON_FACE * size, ONE: abs(y - 1) <= _ON_FACE}
            for y, size in zip(w, self.scale[: self.n], strict=False)
        ]
        return np.array(
            [next((o for o in options if at[o]), FREE) for options, at in zip(self.options, near, strict=True)], float
        )

    def pin(self, w: Array, face: Array) -> Array:
        w = np.array(w, float)
        w[..., : self.n] = np.where(face == FREE, w[..., : self.n], face - 1)
        return w

    def spectrum(self, w: Array) -> Array:
        """The eigenvalues, the rightmost first."""
        matrix = self.jacobian(w)
        values = np.linalg.eigvals(matrix) if np.isfinite(matrix).all() else np.full(self.n, np.nan)
        return np.sort_complex(values)[::-1]

    def describe(self, w: Array) -> dict[str, Any]:
        """A steady state as plain data."""
        values, spectrum = self.values(w), self.spectrum(w)
        for end in (0.0, self.low, self.high):
            values = np.where(np.abs(values - end) < 1e-12 * self.value_sizes, end, values)
        named, count = list(zip(self.names, values.tolist(), strict=True)), len(self.model.states)
        # A degenerate root is known to half the digits only, and so is its real eigenvalue.
        lead, noise = spectrum[0].real, (1e-11 if spectrum[0].imag else 1e-8) * self.rate
        return {
            "state": dict(named[:count]),
            "outputs": dict(named[count:]),
            "stable": bool(lead < -noise),
            "stability": "stable" if lead < -noise else "unstable" if lead > noise else "undecided",
            "eigenvalues": [complex(value) for value in spectrum],
        }

    def residuals(self, points: Array) -> Array:
        """Each equation at each point, relative to the size of its terms there.

        Rounding in the other states sets a floor. For a small state that is a factor of its equation, the floor is as
        small, so that a rare disease must be steady too.
        """
        states = self.values(points)[:, : len(self.sizes)]
        slopes, jacobians, terms = self.whole(states, points[:, self.n :], self.constants)
        reach = (np.nan_to_num(np.abs(jacobians), posinf=0) * self.sizes).sum(axis=2)
        shares = np.abs(states) / self.sizes
        factor = np.array([ZERO in faces and k in self.kept for k, faces in enumerate(self._faces)])
        floor = np.maximum(reach, self.rate * self.sizes) * np.where(factor & (shares > _ON_FACE), shares.clip(0, 1), 1)
        return relative(slopes, np.nan_to_num(terms, posinf=0) + _FLOOR * floor)

    def checks(self, points: Array, tolerance: float) -> list[Check]:
        """Whether these are admissible steady states of the model as it was written, with nothing divided out."""
        points = np.atleast_2d(points)
        errors = self.residuals(points).max(axis=0)
        worst = self.model.states[int(np.argmax(errors))]
        return [
            Check("residual", float(errors.max()), tolerance, f"largest in the equation for {worst}"),
            Check("ranges", float(np.maximum(-self.margin(points).min(), 0.0)), 1e-7),
        ]

    def conserved(self) -> list[str]:
        """Each conserved total, written out."""
        rows = [zip(row, self.model.states, strict=True) for row in self.totals]
        return [" + ".join(n if c == 1 else f"{c:.6g}*{n}" for c, n in row if c).replace("+ -", "- ") for row in rows]

    def _balanced(self, sizes: Array, unknown: Array, state: Array, values: Array) -> Array:
        """Sizes for the `unknown` states, which nothing bounds: how far each must move to balance its own equation,
        or else to be felt in another, while the others take values of their sizes.
        """
        sizes, random = sizes.copy(), np.random.default_rng(0)
        unknown = unknown & np.array([ONE not in faces for faces in self._faces])
        reached = np.where(unknown, np.abs(state), sizes)
        for k in np.tile(np.flatnonzero(unknown), 3).tolist():  # A size passes down a chain of states in rounds.
            points = reached * random.random((15, len(sizes)))
            points[:, k] = state[k]
            slopes, jacobians = _divided(self.symbols)(points, values, self.constants)
            with np.errstate(all="ignore"):
                moves = np.median(np.abs(slopes / jacobians[:, :, k]), axis=0)
            usable = np.isfinite(moves) & (moves > 0)
            move = moves[k] if usable[k] else moves[usable].min() if usable.any() else 0.0
            reached[k] = max(move, abs(state[k]))
        return np.where(reached > 0, reached, sizes)

    def _find_totals(self, sizes: Array, values: Array) -> tuple[list[int], Array]:
        """The states to drop, and for each the weights of a total whose derivative vanishes at random points."""
        count, random = len(sizes), np.random.default_rng(0)
        draws = 4 * count + 16
        states = np.where(np.isfinite(self.low[:count]), self.low[:count], 0) + sizes * random.random((draws, count))
        inputs = values + (np.abs(values) + (values == 0)) * random.uniform(0, 0.2, (draws, len(values)))
        slopes = self.whole(states, inputs, self.constants)[0]
        slopes = slopes[np.isfinite(slopes).all(axis=1)]
        if len(slopes) <= count:
            return [], np.zeros((0, count))
        slopes = slopes / np.maximum(np.abs(slopes / sizes).max(axis=1, keepdims=True), 1e-300)
        norms = np.linalg.norm(slopes, axis=0)
        norms[norms == 0] = 1
        _, singular, rows = np.linalg.svd(slopes / norms, full_matrices=False)
        basis = rows[singular < 1e-12]
        dropped: list[int] = []
        # Keep the states that have a factor, if others can go.
        for k in sorted(range(count), key=lambda k: (bool(self._faces[k]), -k)):
            if len(dropped) < len(basis) and np.linalg.matrix_rank(basis[:, [*dropped, k]], 1e-8) > len(dropped):
                dropped.append(k)
        if not dropped:
            return [], np.zeros((0, count))
        totals = np.linalg.solve(basis[:, dropped], basis)
        totals = np.where(np.abs(totals) < 1e-11, 0, totals) / norms * norms[dropped, None]
        short = np.array([float(f"{weight:.8g}") for weight in totals.flat]).reshape(totals.shape)
        return dropped, np.where(np.abs(short - totals) <= 1e-10 * np.abs(totals), short, totals)

    def _measure(self) -> None:
        """The scales of `w` and of the outputs, and a typical `rate` of change."""
        spans = [b.max - b.min if b.finite and b.max > b.min else abs(b.start) or 1.0 for b in self.bounds.values()]
        self.scale = np.concatenate([self.sizes[self.kept], spans])
        states = self.scale[: self.n]
        self._similar = states / states[:, None]
        nearby = self.start + self.scale * np.random.default_rng(0).uniform(0, 0.1, (16, len(self.scale)))
        norms = np.abs(self.jacobian(nearby)).max(axis=(1, 2))
        self.rate = float(np.median(norms[np.isfinite(norms)])) or 1.0 if np.isfinite(norms).any() else 1.0
        self.value_sizes = np.nan_to_num(np.abs(self.values(nearby)), posinf=0).max(axis=0)
        self.value_sizes[: len(self.sizes)] = self.sizes
        self.value_sizes[self.value_sizes == 0] = 1
        self.ranged = np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high))
        self._low, self._high, self._spans = (a[self.ranged] for a in (self.low, self.high, self.value_sizes))


class Algebra:
    """A field's symbols and kernels, shared by all fields of one structure."""

    def __init__(
        self,
        symbols: Dynamics,
        initial: tuple[tuple[str, Expression], ...],
        dropped: tuple[int, ...],
        totals: tuple[tuple[float, ...], ...],
    ) -> None:
        """`initial` has the initial values that are formulas; `totals` the weights that give each `dropped` state."""
        self.symbols = s = symbols
        self.dropped, self.kept = list(dropped), [k for k in range(len(s.states)) if k not in dropped]
        self.n, self.names = len(self.kept), (*s.states, *s.structure.output_names)
        self.y, numbers = column(s.z[k] for k in self.kept), ca.SX.sym("start", len(s.states))
        self.w, self.p, self.face = ca.vertcat(self.y, s.u), ca.vertcat(s.p, numbers), ca.SX.sym("face", self.n)
        formulas = dict(initial)
        start = numbers + column(s.of(formulas[name]) if name in formulas else 0 for name in s.states)
        self._old = ca.vertcat(s.t, *(s.z[k] for k in dropped))
        rest = [ca.dot(ca.DM(row), start) - ca.dot(ca.DM(row[self.kept]), self.y) for row in np.array(totals)]
        self._new = ca.substitute(ca.vertcat(ca.SX(0), *rest), s.t, ca.SX(0))
        self.f = self.reduce(column(s.rhs[k] for k in self.kept))
        everywhere, faces = _quotients(s)
        quotients = self.reduce(column(everywhere[k] for k in self.kept))
        self.F = column(
            ca.if_else(self.face[k], self.y[k] - (self.face[k] - 1), quotients[k]) if faces[state] else quotients[k]
            for k, state in enumerate(self.kept)
        )
        self.A = ca.jacobian(self.f, self.y)
        self.named = self.reduce(column(s.look_up(name, "") for name in self.names))
        self.equations = Kernel([self.w, self.p, self.face], [self.F, ca.jacobian(self.F, self.w)], matrices=[1])
        self.single = Buffered(self.equations.function)  # for the inner loop of a continuation
        self.jacobian = Kernel([self.w, self.p], [self.A], matrices=[0])
        self.values = Kernel([self.w, self.p], [self.named])
        self.quotients = Kernel([self.w, self.p], [quotients])

    def reduce(self, expression: Any) -> Any:
        """An expression of the model's symbols, with the dropped states written in the kept ones."""
        return ca.substitute(expression, self._old, self._new)


_algebra = compiled(Algebra)


@compiled
def _whole(symbols: Dynamics) -> Kernel:
    parts = [symbols.rhs, ca.jacobian(symbols.rhs, symbols.z), gross(symbols.rhs)]
    return Kernel([symbols.z, symbols.u, symbols.p], parts, matrices=[1])


@compiled
def _divided(symbols: Dynamics) -> Kernel:
    quotients = _quotients(symbols)[0]
    return Kernel([symbols.z, symbols.u, symbols.p], [quotients, ca.jacobian(quotients, symbols.z)], matrices=[1])


@compiled
def _quotients(symbols: Dynamics) -> tuple[Any, list[tuple[int, ...]]]:
    """For each state x, its equation without the factors x and 1 - x, and the faces that those factors give."""
    structure, quotients, found = symbols.structure, {}, dict[str, tuple[int, ...]]()
    definitions = plain_definitions(structure, [structure.axis.split(name)[0] for name in symbols.inputs])
    for state, equation in structure.equations.items():
        tree, faces = equation.tree, []
        for face, factor in ((ZERO, Name(state)), (ONE, Number(1.0) - Name(state))):
            for _ in range(8):
                if not (quotient := cancel(tree, factor, definitions)):
                    break
                tree = quotient
                faces.append(face)
        quotients[state] = symbols.each(Expression.of(tree, equation.key))
        found |= dict.fromkeys(structure.flat([state]), tuple(dict.fromkeys(faces)))
    return symbols.stacked(quotients), [found[state] for state in symbols.states]
