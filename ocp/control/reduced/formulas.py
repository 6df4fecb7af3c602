"""A problem's formulas as columns over the groups: what is integrated, watched and read off, and the goals of these."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ....models.compiled import Array, Buffered, compiled
from ....models.dynamics import Dynamics, coordinates_of
from ....models.expressions import Call, Constraint, Expression, Name, Node, Sum, evaluate
from ....models.integration.fixed_steps import adjoint
from ....models.integration.measures import measures_in
from ....models.structure import Structure
from ..normal_form import NormalForm
from ..reductions.measures import as_path

_SCALAR_GROUPS = 8  # up to so many groups, scalar operations are quicker than operations on columns
_FLOOR = 1e-4  # of its larger side: the least size of a constraint, as in the other methods
_PROBES = (1e-6, 1e-3, 1.0, 1e3, 1e6)  # values of the measures at which a goal must rise with a peak, to cap it
_EXTREMES = {"peak": 1, "trough": -1}


def formulas_of(asked: NormalForm) -> Formulas:
    """A constant cap on a peak is among the `path` constraints here."""
    caps = {rule: as_path(rule) for rule in asked.constraints}
    path = (*asked.path, *filter(None, caps.values()))
    ends = tuple(rule for rule, cap in caps.items() if cap is None)
    model = asked.model
    return _formulas(model.structure, tuple(asked.controls), coordinates_of(model), asked.objective, path, ends)


class Formulas:
    """`places` says where each measure's entries stand in the vector of all measures: one, or one for each group.

    `watched` are the excess of each path constraint and then what each of the `extremes` is the maximum of.
    """

    def __init__(
        self,
        structure: Structure,
        controls: tuple[str, ...],
        coordinates: tuple[str, ...],
        objective: Expression,
        path: tuple[Constraint, ...],
        ends: tuple[Constraint, ...],
    ) -> None:
        kind = ca.MX if structure.axis.size > _SCALAR_GROUPS else ca.SX
        self.symbols = symbols = Dynamics(structure, controls, coordinates, kind)
        self.path, self.ends = path, ends
        self.measures = measures_in([objective, *(rule.excess for rule in ends)])
        self.places = dict(zip(self.measures, self.slices(self.measures.values()), strict=True))
        self.size = sum(place.stop - place.start for place in self.places.values())
        self.integrals = [m for m in self.measures if m.function == "integral"]
        self.extremes = {m: _EXTREMES[m.function] for m in self.measures if m.function in _EXTREMES}
        self.points = [m for m in self.measures if m not in self.integrals and m not in self.extremes]
        self.watched = [rule.excess for rule in path]
        self.watched += [Expression.of(self.measures[m].tree * sign) for m, sign in self.extremes.items()]
        self.columns = self.slices(self.watched)

        self._values = kind.sym("measures", self.size)
        cost, excess = (
            self._outer(objective.tree, objective.key),
            [self._outer(r.excess.tree, r.left.key) for r in ends],
        )
        if cost.numel() > 1:
            symbols.of(objective.rewritten(lambda node: node.children[0] if node in self.places else node))
        self.rows = _slices(part.numel() for part in excess)
        goals = self.stack([cost, *excess])
        seeds, inputs = kind.sym("seeds", goals.numel()), [self._values, symbols.p]
        self.goals = bound(inputs, [goals])
        self.goal_slopes = bound([*inputs, seeds], adjoint(goals, inputs, seeds))
        self._end_sides = bound(inputs, self._sides(ends, excess, self._outer))
        along = [symbols.each(rule.excess) for rule in path]
        sides = self._sides(path, along, lambda tree, key: symbols.each(Expression.of(tree, key)))
        self._along = bound(symbols.arguments, [*sides, ca.fabs(self.column(self.measures.values()))])

    def stack(self, parts: Iterable[Any]) -> Any:
        return ca.vertcat(self.symbols.kind(0, 1), *map(ca.densify, parts))

    def column(self, formulas: Iterable[Expression]) -> Any:
        return self.stack(map(self.symbols.each, formulas))

    def slices(self, formulas: Iterable[Expression]) -> list[slice]:
        return _slices(self.symbols.each(formula).numel() for formula in formulas)

    def indices(self, measures: Iterable[Call]) -> Array:
        return np.array([k for m in measures for k in range(self.size)[self.places[m]]], int)

    def cappable(self, measure: Call, p: Array) -> bool:
        """Whether no goal gains from a higher maximum, so that a ceiling on the path may stand for it."""
        count, sign = len(self.goals.outputs[0]), self.extremes[measure]
        parts = [(slice(0, 1), False)]
        parts += [(slice(r.start + 1, r.stop + 1), rule.equality) for r, rule in zip(self.rows, self.ends, strict=True)]
        for part, equality in parts:
            seeds = np.zeros(count)
            seeds[part] = 1
            for value in _PROBES:
                slope = sign * self.goal_slopes(value, p, seeds)[0][self.places[measure]]
                if (slope < 0).any() or (equality and (slope > 0).any()):
                    return False
        return True

    def sizes(self, times: Array, z: Array, u: Array, p: Array, measures: Array) -> tuple[Array, Array]:
        """The size of each entry of the `watched` formulas, and of the other constraints, along a path."""
        largest = [np.zeros_like(output) for output in self._along.outputs]
        for point in zip(times, z, u, strict=True):
            largest = list(map(np.fmax, largest, self._along(*point, p)))
        *sides, reach = largest
        integrals = self.indices(self.integrals)
        reach[integrals] = np.abs(measures[integrals])
        watched = np.append(_size(*sides), reach[self.indices(self.extremes)])
        return _positive(watched, self.columns), _positive(_size(*self._end_sides(reach, p)), self.rows)

    def _outer(self, tree: Node, key: str) -> Any:
        names: dict[Node, Node] = {measure: Name(f"(measure {k})") for k, measure in enumerate(self.places)}
        scope = {str(names[measure]): self._values[place] for measure, place in self.places.items()}
        tree = tree.rewrite(lambda node: names.get(node, node))
        known = {name: self.symbols.look_up(name, key) for name in tree.names if name not in scope}
        return evaluate(tree, self.symbols.scope | known | scope, self.symbols.kind)

    def _sides(self, rules: Sequence[Constraint], excess: Sequence[Any], compute: Any) -> list[Any]:
        """The largest term on the left, the largest on the right, and a side that is a constant, or else 0."""
        symbols, found = self.symbols, list[list[Any]]()
        moving = ca.vertcat(symbols.t, symbols.z, symbols.u, self._values)
        for rule, value in zip(rules, excess, strict=True):
            zero = symbols.kind.zeros(value.numel())
            sides, cap = [], zero
            for side in (rule.left, rule.right):
                size = zero
                for term in side.tree.children if isinstance(side.tree, Sum) else [side.tree]:
                    size = ca.fmax(size, ca.fabs(compute(term, side.key)))
                sides.append(size)
                if not side.names and not ca.depends_on(size, moving):
                    cap = ca.fmax(cap, size)
            found.append([*sides, cap])
        return [self.stack(each[k] for each in found) for k in range(3)]


_formulas = compiled(Formulas)


def bound(inputs: Sequence[Any], outputs: Sequence[Any]) -> Buffered:
    return Buffered(ca.Function("reduced", list(inputs), list(map(ca.densify, outputs))))


def _slices(widths: Iterable[int]) -> list[slice]:
    ends = np.cumsum([0, *widths]).tolist()
    return list(map(slice, ends, ends[1:]))


def _size(left: Array, right: Array, cap: Array) -> Array:
    """A constraint is measured against its cap, or else its smaller side; against the other if that one is zero."""
    small, large = np.minimum(left, right), np.maximum(left, right)
    return np.where(cap > 0, cap, np.where(small > 0, np.maximum(small, _FLOOR * large), large))


def _positive(sizes: Array, parts: Sequence[slice]) -> Array:
    """A group in which a quantity is next to nothing takes a size from the others."""
    sizes = np.nan_to_num(sizes, posinf=0)
    for part in parts:
        largest = sizes[part].max() or 1.0
        sizes[part] = np.where(sizes[part] > 0, sizes[part], largest)
    return sizes
