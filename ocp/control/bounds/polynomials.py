"""Formulas multiplied out, so that what leaves one compartment cancels against what enters another."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import casadi as ca

from ....models.compiled.tape import CODES
from .statement import tape_of

# A monomial is its atoms' numbers with their whole powers, in order. A polynomial gives each monomial's coefficient.
Monomial = tuple[tuple[int, int], ...]
Polynomial = dict[Monomial, float]

_CANCELLED = 1e-14  # of two coefficients: a smaller sum of them is rounding
_MOST_TERMS = 200  # a longer product stays a product


class Ring:
    """Polynomials in `atoms`: first the variables, and then every part of a formula that is no sum or product."""

    def __init__(self, variables: Any) -> None:
        self.variables, self.atoms = variables, ca.vertsplit(variables)
        self._known: dict[Any, int] = {}

    def expand(self, formulas: Any) -> list[Polynomial]:
        """A polynomial for each of a column of `formulas`."""
        inputs = [atom(k) for k in range(self.variables.numel())]
        return tape_of(self.variables, formulas).replay([inputs], self._apply)[0]

    def formula(self, polynomial: Polynomial) -> Any:
        """The `polynomial` as a formula of the variables."""
        terms = (math.prod((self.atoms[k] ** n for k, n in powers), start=c) for powers, c in polynomial.items())
        return sum(terms, ca.SX(0))

    def _apply(self, name: str, *operands: Any) -> Polynomial:
        a, b = operands[0], operands[-1]
        match name:
            case "const":
                return {(): a} if a else {}
            case "add" | "sub":
                return combined([1, 1 if name == "add" else -1], [a, b])
            case "neg" | "twice":
                return combined([-1 if name == "neg" else 2], [a])
            case "mul" | "sq" if len(a) * len(b) <= _MOST_TERMS:
                return product(a, b)
            case "div":
                return product(a, self._apply("inv", b))
            case "inv" if list(a) == [()]:
                return {(): 1 / a[()]}
        key = name, *(frozenset(operand.items()) for operand in operands)
        if key not in self._known:
            self._known[key] = len(self.atoms)
            make = ca.SX.unary if len(operands) == 1 else ca.SX.binary
            self.atoms.append(make(CODES[name], *map(self.formula, operands)))
        return atom(self._known[key])


def atom(number: int, power: int = 1) -> Polynomial:
    """The atom of this `number`, to a `power`."""
    return {((number, power),): 1.0}


def combined(weights: Iterable[float], polynomials: Iterable[Polynomial]) -> Polynomial:
    """The sum of the `polynomials`, each times one of the `weights`."""
    total: Polynomial = {}
    for weight, polynomial in zip(weights, polynomials, strict=True):
        for monomial, coefficient in polynomial.items():
            old, new = total.pop(monomial, 0.0), float(weight) * coefficient
            if not abs(old + new) <= _CANCELLED * abs(new):
                total[monomial] = old + new
    return total


def product(one: Polynomial, other: Polynomial) -> Polynomial:
    """`one` times the `other`."""
    return combined(one.values(), ({_times(left, right): c for right, c in other.items()} for left in one))


def _times(left: Monomial, right: Monomial) -> Monomial:
    powers = Counter(dict(left))
    powers.update(dict(right))
    return tuple(sorted(entry for entry in powers.items() if entry[1]))
