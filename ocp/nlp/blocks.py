"""Long programs assembled from small functions that repeat, as along a mesh.

Each small function is differentiated once. Building the program then takes time in proportion to its length.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from .program import Program


class Element:
    """A scalar `cost` and a column of `rows`, in SX, of some `variables` and `parameters`, with their derivatives."""

    def __init__(self, variables: Any, parameters: Any, cost: Any, rows: Any) -> None:
        cost, rows = ca.cse([ca.densify(ca.SX(cost)), ca.densify(rows)])
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", rows.numel())
        jacobian = ca.jacobian(rows, variables)
        hessian = ca.hessian(weight * cost + ca.dot(multipliers, rows), variables)[0]
        hessian = ca.triu(hessian)
        self.jacobian_pattern, self.hessian_pattern = (
            tuple(np.array(side, int) for side in matrix.sparsity().get_triplet()) for matrix in (jacobian, hessian)
        )
        point = [variables, parameters]
        self.values = ca.Function("values", point, [cost, rows])
        self.gradient = ca.Function("gradient", point, [cost, ca.densify(ca.gradient(cost, variables))])
        self.jacobian = ca.Function("jacobian", point, [rows, _nonzeros(jacobian)])
        self.hessian = ca.Function("hessian", [*point, weight, multipliers], [_nonzeros(hessian)])


# An element, and for each of its copies the places of its variables, parameters and rows in the whole program:
# three arrays of whole numbers with one line for each copy. Copies that share a row add up in it.
Block = tuple[Element, Any, Any, Any]


def assemble(blocks: Sequence[Block], size: int, parameter_count: int, row_count: int, **details: Any) -> Program:
    """The program whose objective is the sum of all the copies' costs. `details` go to `Program`."""
    x, p = ca.MX.sym("x", size), ca.MX.sym("p", parameter_count)
    weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", row_count)
    found: dict[str, list[Any]] = {name: [] for name in ("f", "g", "f1", "gradient", "g1", "jac", "hess")}
    placed: dict[str, list[Any]] = {name: [] for name in ("f", "g", "gradient", "jac", "hess")}
    for element, *places in blocks:
        variables, parameters, rows = (np.atleast_2d(np.asarray(place, np.int64)) for place in places)
        copies = len(variables)
        point = [_gather(x, variables), _gather(p, parameters)]
        functions = [element.values, element.gradient, element.jacobian, element.hessian]
        functions = [function.map(copies) for function in functions] if copies > 1 else functions
        firsts = [output for function in functions[:3] for output in function.call(point)]
        (hessian,) = functions[3].call([*point, weight, _gather(multipliers, rows)])
        row, column = element.jacobian_pattern
        one, other = (variables[:, side] for side in element.hessian_pattern)
        # Where two of an element's variables are one in the program, their mixed derivative counts twice.
        doubled = (one == other) & (element.hessian_pattern[0] != element.hessian_pattern[1])
        if doubled.any():
            hessian = hessian * ca.DM(1.0 + doubled.T)
        for parts, part in zip(found.values(), [*firsts, hessian], strict=True):
            parts.append(part)
        placed["f"].append(np.zeros(copies, np.int64))
        placed["g"].append(rows)
        placed["gradient"].append(variables)
        placed["jac"].append(variables[:, column] * row_count + rows[:, row])
        placed["hess"].append(np.maximum(one, other) * size + np.minimum(one, other))

    f, g = _Scatter(placed["f"], 1), _Scatter(placed["g"], row_count)
    gradient = _Scatter(placed["gradient"], size)(found["gradient"])
    jacobian = _Scatter(placed["jac"], row_count, size)(found["jac"])
    hessian = _Scatter(placed["hess"], size, size)(found["hess"])
    derivatives = {
        "grad_f": ca.Function("nlp_grad_f", [x, p], [f(found["f1"]), gradient]),
        "jac_g": ca.Function("nlp_jac_g", [x, p], [g(found["g1"]), jacobian]),
        "hess_lag": ca.Function("nlp_hess_l", [x, p, weight, multipliers], [hessian]),
    }
    return Program(x, f(found["f"]), g(found["g"]), p, derivatives=derivatives, **details)


def _nonzeros(matrix: Any) -> Any:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def _gather(source: Any, places: Any) -> Any:
    """A column of entries of `source` for each line of `places`."""
    if not places.size:
        return ca.MX(*places.shape[::-1])
    entries = source.nz[places.ravel().tolist()]
    return entries if len(places) == 1 else ca.reshape(entries, *places.shape[::-1])


class _Scatter:
    """Adds values at their places, counted down the columns, in a sparse matrix; without a `width`, a dense column."""

    def __init__(self, places: list[Any], height: int, width: int | None = None) -> None:
        flat = np.concatenate([np.ravel(place) for place in places])
        distinct, which = np.unique(flat, return_inverse=True)
        self._used, self._order, self._sum = [place.size > 0 for place in places], None, None
        if width is None:
            self._shape = ca.Sparsity.dense(height, 1)
            which = flat
        else:
            starts = np.searchsorted(distinct // max(height, 1), np.arange(width + 1))
            self._shape = ca.Sparsity(height, width, starts.tolist(), (distinct % max(height, 1)).tolist())
        if len(flat) == len(distinct) == self._shape.nnz():
            self._order = np.argsort(flat).tolist()
        elif len(flat):
            self._sum = ca.MX.ones(ca.Sparsity(self._shape.nnz(), len(flat), range(len(flat) + 1), which.tolist()))

    def __call__(self, parts: list[Any]) -> Any:
        if not any(self._used):
            return ca.MX.zeros(self._shape)
        values = ca.veccat(*itertools.compress(parts, self._used))
        total = values.nz[self._order] if self._sum is None else ca.mtimes(self._sum, values)
        if total.nnz() < self._shape.nnz():
            total = ca.densify(total)
        return total if self._shape.size2() == 1 and self._shape.is_dense() else ca.sparsity_cast(total, self._shape)
