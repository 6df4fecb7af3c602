"""A problem in one or two states whose optimum is no higher than that of the problem asked, and how to find one."""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ....models.compiled import Array, Kernel, column, compiled
from ....models.compiled.intervals import JUMPS
from ....models.integration.trajectory import Trajectory
from ..problem import Control
from .domain import Domain
from .polynomials import Polynomial, Ring, combined, product
from .splines import refined, state_knots, time_knots
from .statement import NoBound, Statement, tape_of, uses

_MOST_STATES = 2
_MOST_BEFORE_SUMS = 4  # states that conserved sums may still bring down to two
_MOST_CONTROLS = 4
_LEVELS = (15, 7, 4, 3)  # of a control that enters nonlinearly, by how many do; levels h apart lose h^2/4 of u^2
_COARSE = 0.7  # the fineness of splines that lose about as much as those levels do
_MOST_LEVELS = 32  # of discrete controls together; more are relaxed to their intervals
_MOST_GROWTH = 1e4  # of a logarithm over the horizon, at its fastest: more is an inflow to a state that is near zero
_SAMPLES = 400  # along the path in hand, to place knots by


@dataclass(frozen=True, eq=False)
class Regime:
    """Some of the velocities that can be chosen, as formulas of `point` = (t, z) and `u`.

    `flow` is the running cost and then z'. The true z' may differ from it by `slop`. `u` lies in one of the `boxes`
    (2, boxes, controls), and the linear program tries each combination of the values in its `grids`, with more
    between them for those that are `curved`. A point is excluded where any of `excess` is positive. `controls` gives
    the user's own.
    """

    point: Any
    u: Any
    flow: Any
    boxes: Array
    grids: tuple[Array, ...]
    curved: tuple[bool, ...]
    controls: Any
    excess: Any
    slop: Array
    charges: tuple[Any, ...] = ()  # for each priced constraint, a formula whose integral is its excess

    def levels(self, fineness: float) -> Array:
        """The values of `u` to try, one in each row. Their number grows with the `fineness`."""
        factor = max(fineness / _COARSE, 1) ** (1 / max(sum(self.curved), 1))
        pairs = zip(self.grids, self.curved, strict=True)
        grids = [refined(grid, round(factor * (len(grid) - 1))) if bent else grid for grid, bent in pairs]
        return np.array(list(itertools.product(*grids)))


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Every path that counts starts at `origin`, is in one of the `regimes` at each time, and stays within the `knots`.

    Those are the knots of t and of each state. The formulas may jump at the times `breaks`. A path's cost is at least
    `offset` plus the integral of the running cost, or else at least `ceiling`. `size` is that integral's typical size.
    """

    regimes: tuple[Regime, ...]
    origin: Array
    knots: tuple[Array, ...]
    breaks: Array
    offset: float
    size: float
    ceiling: float = np.inf
    rooms: tuple[float, ...] = ()  # how far the price of each of the regimes' charges may fall

    def repriced(self, rises: Array) -> Relaxation:
        """The same with each price higher by one of the `rises`, though no inequality's below zero."""
        if not self.rooms:
            return self
        rises, regimes = np.fmax(rises, -np.array(self.rooms)), []
        for regime in self.regimes:
            running = regime.flow[0] + ca.dot(ca.DM(rises), column(regime.charges))
            regimes.append(dataclasses.replace(regime, flow=ca.vertcat(running, regime.flow[1:])))
        return dataclasses.replace(self, regimes=tuple(regimes), rooms=tuple(rises + self.rooms))


@compiled
def flow_of(regime: Regime) -> Kernel:
    """The `regime`'s flow, as a function of (point, u)."""
    return Kernel([regime.point, regime.u], [regime.flow])


def one_way(statement: Statement) -> list[str]:
    """The texts of the final limits on a single state that no path can keep once it has broken them.

    Such a limit holds at all times. To cut the box by it loses nothing, where a price may lose much.
    """
    s, found = statement, []
    for text, excess in s.finals.items():
        single = uses(excess, s.variables)
        if single.sum() != 1 or not ca.depends_on(excess, s.x) or JUMPS & tape_of(s.variables, excess).operations:
            continue
        if len(kept := _needed(s, s.rates, excess)) <= _MOST_BEFORE_SUMS:
            domain = Domain(
                dataclasses.replace(s, path=ca.SX(0, 1)), kept, np.full(len(s.first), np.abs(s.first).max())
            )
            found += [text] * (domain.range_of(domain.ring.expand(ca.jtimes(excess, s.x, s.rates))[0])[0] >= 0)
    return found


def relax(statement: Statement, trajectory: Trajectory, cost_scale: float) -> Relaxation:
    """The `statement` without windows and rates, in the states that matter.

    The `trajectory` of the policy in hand and its `cost_scale` place the knots and set the units.
    """
    s, form = statement, statement.form
    names = form.model.states
    if s.u.numel() > _MOST_CONTROLS:
        raise NoBound(f"there are more than {_MOST_CONTROLS} controls")
    for name in (name for name, control in form.controls.items() if np.isinf(control.max - control.min)):
        raise NoBound(f"the control {name} has an open bound")
    running, offset = _as_integral(s, s.running, s.terminal)
    charges = [rate + start / form.horizon for rate, start in (_as_integral(s, *each[:2]) for each in s.priced)]
    formulas = column([running, *charges, s.path])
    kept = _needed(s, s.rates, formulas) or [0]
    if len(kept) > _MOST_BEFORE_SUMS:
        raise _too_many(names, kept)

    times = np.linspace(form.start, form.start + form.horizon, _SAMPLES)
    states, controls = path_of(statement, trajectory, times)
    sizes = np.abs(states).max(axis=0)
    domain = Domain(s, kept, np.where(sizes > 0, sizes, sizes.max() or 1.0))
    rates, formulas = _without_sums(domain, formulas)
    kept = _needed(s, rates, formulas) or kept[:1]
    if len(kept) > _MOST_STATES:
        raise _too_many(names, kept)

    z = ca.SX.sym("z", len(kept))
    natural, flow, paths, knots = [], [], [], []
    for j, k in enumerate(kept):
        ends = domain.box[:, 1 + k]
        if not np.isfinite(ends).all():
            raise NoBound(f"no {'lower' if np.isinf(ends[0]) else 'upper'} limit could be proven for {names[k]}")
        per_head = product(domain.ring.expand(rates[k])[0], {((1 + k, -1),): 1.0})
        logarithmic = _grows_from_itself(domain, k, per_head, np.column_stack([times, states, controls]))
        natural.append(ca.exp(z[j]) if logarithmic else z[j])
        flow.append(domain.ring.formula(per_head) if logarithmic else rates[k])
        path = np.clip(np.append(s.first[k], states[1:, k]), *ends)
        paths.append(np.log(path) if logarithmic else path)
        knots.append(state_knots(paths[-1], np.log(ends) if logarithmic else ends, logarithmic))
    flow, rest = ca.substitute([column([formulas[0], *flow]), formulas[1:, 0]], [s.x[kept]], [column(natural)])
    charges, excess = [rest[k] for k in range(len(charges))], rest[len(charges) :, 0]
    choices = _choices(list(form.controls.values()), flow, s.u)
    regime = Regime(ca.vertcat(s.t, z), s.u, flow, *choices, s.u, excess, np.zeros(len(kept)), tuple(charges))
    points = np.column_stack([times, *paths])
    size = form.horizon * np.abs(flow_of(regime)(points, controls)[0][:, 0]).mean()
    breaks = form.breakpoints[(form.breakpoints > times[0]) & (form.breakpoints < times[-1])]
    size = size if size > 1e-3 * cost_scale else cost_scale  # A policy that costs next to nothing gives no scale.
    rooms = tuple(each.room for each in s.priced)
    return Relaxation((regime,), points[0], (time_knots(points), *knots), breaks, offset, float(size), rooms=rooms)


def _as_integral(s: Statement, running: Any, terminal: Any) -> tuple[Any, float]:
    """An integrand and a number: a `terminal` value is its value at the start plus the integral of its rate."""
    if JUMPS & tape_of(s.variables, terminal).operations:
        raise NoBound("a final value counts through a function that jumps")
    start = float(Kernel([s.t, s.x], [terminal])([s.form.start], s.first)[0][0])
    return running + ca.gradient(terminal, s.t) + ca.jtimes(terminal, s.x, s.rates), start


def path_of(statement: Statement, trajectory: Trajectory, times: Array) -> tuple[Array, Array]:
    """The `statement`'s states and controls at `times`, along a `trajectory` of the problem as it was asked."""
    _, z, inputs, _ = trajectory.arguments(times)
    u = inputs[..., [trajectory.symbols.inputs.index(name) for name in statement.form.controls]]
    states = trajectory.symbols.decode(z)
    if (added := statement.x.numel() - states.shape[-1]) > 0:  # Integrals that became states, roughly.
        states = np.concatenate([states, np.zeros((*times.shape, added))], axis=-1)
        rates = Kernel([statement.t, statement.x, statement.u], [statement.rates[-added:]])
        gains = rates(times[:, None], states, u)[0]
        states[1:, -added:] = np.cumsum(np.diff(times)[:, None] * (gains[1:] + gains[:-1]) / 2, axis=0)
    return states, u


def _grows_from_itself(domain: Domain, k: int, per_head: Polynomial, path: Array) -> bool:
    """Whether state `k` suits a logarithmic axis: its rate `per_head` is tame, and at some point of a `path` of
    (t, x, u), under that control or an extreme one, it is positive without what flows in from elsewhere.
    """
    s = domain.statement
    if not (domain.box[0, 1 + k] > 0 and domain.range_of(per_head)[1] * s.form.horizon < _MOST_GROWTH):
        return False
    own = domain.ring.formula({term: c for term, c in per_head.items() if (1 + k, -1) not in term})
    points = np.array([path] * 3)
    points[:2, :, -s.u.numel() :] = domain.box[:, None, -s.u.numel() :]
    return bool((Kernel([s.variables], [own])(points)[0] > 0).any())


def _too_many(names: tuple[str, ...], kept: list[int]) -> NoBound:
    shown = ", ".join(names[k] for k in kept[:8]) + ", ..." * (len(kept) > 8)
    return NoBound(f"{len(kept)} states matter ({shown}), which is more than {_MOST_STATES}")


def _needed(statement: Statement, rates: Any, formulas: Any) -> list[int]:
    """The states on which the `formulas` depend, at once or through the `rates` of others."""
    needed = np.array(ca.which_depends(formulas, statement.x, 1, False), bool)
    while needed.any():
        links = ca.which_depends(rates[np.flatnonzero(needed).tolist()], statement.x, 1, False)
        if ((wider := needed | links) == needed).all():
            break
        needed = wider
    return np.flatnonzero(needed).tolist()


def _without_sums(domain: Domain, formulas: Any) -> tuple[Any, Any]:
    """The rates and the `formulas`, with each state that a conserved sum determines written in terms of the others.

    Those under a path constraint stay, and then those whose rates are multiples of themselves, as the infected's is.
    Of the others, those that appear in the fewest terms go first.
    """
    s, rates = domain.statement, domain.statement.rates
    terms = list({term: None for rate in domain.rates.values() for term in rate})
    basis: list[int] = []

    def rank(k: int) -> tuple[bool, bool, int]:
        own = all(1 + k in dict(term) for term in domain.rates[k])
        return not ca.depends_on(s.path, s.x[k]), not own, -sum(1 + k in dict(term) for term in terms)

    for k in sorted(domain.kept, key=rank):
        matrix = np.array([[domain.rates[j].get(term, 0.0) for j in (*basis, k)] for term in terms])
        matrix = matrix.reshape(len(terms), len(basis) + 1) / domain.sizes[[*basis, k]]
        matrix /= np.abs(matrix).max(axis=1, keepdims=True, initial=1e-300)
        fitted = np.linalg.lstsq(matrix[:, :-1], matrix[:, -1])[0]
        weights = np.where(np.abs(fitted) > 1e-12, fitted, 0) * domain.sizes[k] / domain.sizes[basis]
        # The fit only suggests the sum. That its terms cancel is the proof.
        if not basis or combined([*weights, -1], (domain.rates[j] for j in (*basis, k))):
            basis.append(k)
            continue
        value = s.first[k] + ca.dot(ca.DM(weights), s.x[basis] - s.first[basis])
        rates, formulas = ca.substitute([rates, formulas], [s.x[k]], [value])
    return rates, formulas


def _choices(controls: list[Control], flow: Any, u: Any) -> tuple[Array, tuple[Array, ...], tuple[bool, ...]]:
    """A regime's boxes, grids and curved. The grid of a control that enters linearly is its two bounds."""
    ring = Ring(ca.vertcat(u, *(v for v in ca.symvar(flow) if not ca.depends_on(v, u))))
    terms = [term for polynomial in ring.expand(flow) for term in polynomial]
    curved = np.zeros(len(controls), bool)
    for k, power in {factor for term in terms for factor in term}:
        if power > 1 or k >= ring.variables.numel():
            curved |= uses(ring.atoms[k], u)
    few = np.prod([len(control.values) or 1 for control in controls]) <= _MOST_LEVELS
    pieces, levels, between = [], [], []
    for k, (control, bent) in enumerate(zip(controls, curved, strict=True)):
        between.append(bool(bent and control.min < control.max and not (few and control.levels)))
        if few and control.levels and bent:
            pieces.append([(value, value) for value in control.values])
            levels.append(np.array(control.values))
        else:
            pieces.append(_between_thresholds(control, u[k], ring))
            levels.append(np.unique(np.linspace(control.min, control.max, _LEVELS[curved.sum() - 1] if bent else 2)))
    return np.moveaxis(np.array(list(itertools.product(*pieces))), 2, 0), tuple(levels), tuple(between)


def _between_thresholds(control: Control, symbol: Any, ring: Ring) -> list[tuple[float, float]]:
    """The `control`'s interval, cut where an atom of the `ring` compares its `symbol` with a number, as a fee does."""
    cuts = set()
    for test in (atom for atom in ring.atoms if atom.op() in (ca.OP_LT, ca.OP_LE, ca.OP_EQ)):
        for one, other in itertools.permutations((test.dep(0), test.dep(1))):
            if ca.is_equal(one, symbol) and other.is_constant() and control.min <= float(other) <= control.max:
                cuts.add(float(other))
    ends = [np.nextafter(control.min, -np.inf), *sorted(cuts), np.nextafter(control.max, np.inf)]
    stretches = [(np.nextafter(low, np.inf), np.nextafter(high, -np.inf)) for low, high in itertools.pairwise(ends)]
    return [(low, high) for low, high in stretches if low <= high] + [(cut, cut) for cut in sorted(cuts)]
