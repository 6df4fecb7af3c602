"""A box that holds every feasible path, proven from the equations. Each rule only narrows what is known already."""

from __future__ import annotations

import itertools
from typing import Any

import casadi as ca
import numpy as np

from ....models.compiled import Array, column
from ....models.compiled.intervals import enclose
from .polynomials import Polynomial, Ring, atom, combined, product
from .statement import Statement, tape_of

_ROUNDS = 4  # of all the rules: signs, sums, rates of growth and faces each build on the one before
_LADDER = 1.2 ** np.arange(-30, 150)  # distances from the start, in units of a state's size, at which a face is tried
_HALVINGS = 60  # place a cut to the last bit
_MOST_FACTORS = 10  # whose corners are tried: a thousand
_ZERO = 1e-250  # what an interval may have in place of zero, since its exponentials never underflow


class Domain:
    """`box` has the low and high ends of (t, x, u). Only the states `kept`, which need no others, are narrowed.

    `sizes` are the states' typical sizes. They say where to look for faces, and no proof rests on them.
    """

    def __init__(self, statement: Statement, kept: list[int], sizes: Array) -> None:
        self.statement, self.kept, self.sizes = statement, kept, sizes
        self.box, self.first, self.ring = statement.box, statement.first, Ring(statement.variables)
        self.rates = dict(zip(kept, self.ring.expand(statement.rates[kept]), strict=True))
        expanded = column(map(self.ring.formula, self.rates.values()))
        self._rates = tape_of(statement.variables, statement.rates[kept], expanded)
        self._path = tape_of(statement.variables, statement.path)
        self._signs()
        sums = self._sums()
        for _ in range(_ROUNDS):
            for weights in sums:
                self._compare(weights)
            for k in kept:
                self._growth(k)
                for side in (-1, 1):
                    self._face(k, side)
                    self._cut(k, side)

    def range_of(self, polynomial: Polynomial) -> tuple[float, float]:
        """The least and the most that a `polynomial` of the ring can be in the box.

        It is linear in each power of an atom, so if those are few and bounded, its extremes are at their corners.
        """
        factors = sorted({factor for term in polynomial for factor in term})
        formulas = column(self.ring.formula(each) for each in (polynomial, *(atom(*factor) for factor in factors)))
        tape = tape_of(self.statement.variables, formulas)
        ends = np.array(enclose(tape, self.box[:1], self.box[1:], np.zeros(0))[0])[:, 0]
        if polynomial and len(factors) <= _MOST_FACTORS and np.isfinite(ends).all():
            corners = np.array(list(itertools.product(*ends.T[1:])))
            values = sum(c * corners[:, list(map(factors.index, term))].prod(axis=1) for term, c in polynomial.items())
            return float(np.min(values)), float(np.max(values))
        return ends[0, 0].item(), ends[1, 0].item()

    def per_head(self, k: int) -> Polynomial:
        """The rate of state `k`, divided by that state."""
        return product(self.rates[k], atom(1 + k, -1))

    def _narrow(self, k: int, side: int, end: float) -> None:
        """Record that `side` times state `k` is at most `side` times `end`."""
        row = int(side > 0)
        self.box[row, 1 + k] = side * np.fmin(side * self.box[row, 1 + k], side * end)

    def _outward(self, box: Array, k: int, side: int, places: Array) -> Array:
        """The fastest that state `k` can move toward a `side`, at each of its `places` in a `box`."""
        low, high = np.repeat(box[:, None], len(places), axis=1)
        low[:, 1 + k] = high[:, 1 + k] = places
        both = enclose(self._rates, low, high, np.zeros(0))
        return np.minimum(*(side * ends[side > 0][:, self.kept.index(k)] for ends in both))

    def _signs(self) -> None:
        """States stay at least zero if none of them can fall at zero while the others are at least zero."""
        signed = [k for k in self.kept if self.first[k] >= 0]
        while True:
            box, columns = self.box.copy(), [1 + k for k in signed]
            box[0, columns] = np.maximum(box[0, columns], 0)
            safe = [k for k in signed if self._outward(box, k, -1, np.zeros(1))[0] <= _ZERO]
            if safe == signed:
                self.box = box
                return
            signed = safe

    def _sums(self) -> list[dict[int, float]]:
        """Weights for sums of states: each state, its negative, and sums in which a flow between states cancels."""
        sums = [{k: side} for k in self.kept for side in (1.0, -1.0)]
        longest = [{k: 1.0} for k in self.kept]
        for _ in self.kept[1:]:
            shorter, longest = longest, []
            for weights, k in itertools.product(shorter, self.kept):
                rate = combined(weights.values(), (self.rates[j] for j in weights))
                ratios = {-rate[term] / c for term, c in self.rates[k].items() if term in rate and k not in weights}
                longest += [weights | {k: ratio} for ratio in sorted(ratios) if ratio > 0]
            longest = [weights for n, weights in enumerate(longest) if weights not in longest[:n]]
            sums += longest
        return sums

    def _compare(self, weights: dict[int, float]) -> None:
        """Gronwall's inequality for a sum W of states, W' <= aW + b, and what that leaves for each of its terms."""
        rate = combined(weights.values(), (self.rates[k] for k in weights))
        total = combined(weights.values(), (atom(1 + k) for k in weights))
        start, horizon = sum(w * self.first[k] for k, w in weights.items()), self.statement.form.horizon
        least = {k: min(w * self.box[:, 1 + k]) for k, w in weights.items()}
        for a in {0.0, *(rate.get(term, 0.0) / w for term, w in total.items())}:
            b = self.range_of(combined([1, -a], [rate, total]))[1]
            most = start + np.maximum(a * start + b, 0) * (np.expm1(a * horizon) / a if a else horizon)
            for k, w in weights.items():
                self._narrow(k, int(np.sign(w)), (most - sum(v for j, v in least.items() if j != k)) / w)

    def _growth(self, k: int) -> None:
        """Bounds on x'/x bound the logarithm of a positive state."""
        if self.first[k] > 0 and self.box[0, 1 + k] >= 0:
            slowest, fastest = self.range_of(self.per_head(k))
            for side, rate in ((-1, min(slowest, 0)), (1, max(fastest, 0))):
                self._narrow(k, side, self.first[k] * np.exp(rate * self.statement.form.horizon))

    def _face(self, k: int, side: int) -> None:
        """No path crosses a face on which every velocity points inward."""
        places = self.first[k] + side * self.sizes[k] * np.append(0, _LADDER)
        if side < 0 < self.first[k]:
            places = np.sort(np.append(places, self.first[k] / (1 + _LADDER)))[::-1]
        for place in places[self._outward(self.box, k, side, places) < 0][:1]:
            self._narrow(k, side, place)

    def _cut(self, k: int, side: int) -> None:
        """Take off the slab in which a path constraint is broken whatever the other variables are."""

        def broken(places: Any) -> Array:
            boxes = np.repeat(self.box[:, None], len(places), axis=1)
            boxes[int(side < 0), :, 1 + k] = places
            return np.asarray((enclose(self._path, boxes[0], boxes[1], np.zeros(0))[0][0] > 0).any(axis=1))

        if not ca.depends_on(self.statement.path, self.statement.x[k]):
            return
        inner, end = self.first[k], self.box[int(side > 0), 1 + k]
        places = inner + side * self.sizes[k] * _LADDER
        places = places[side * places < side * end]
        for outer in places[broken(places)][:1]:
            for _ in range(_HALVINGS):
                middle = (inner + outer) / 2
                inner, outer = (inner, middle) if broken([middle])[0] else (middle, outer)
            self._narrow(k, side, outer)
