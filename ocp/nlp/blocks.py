"""Long programs assembled from small functions that repeat, as along a mesh.

Each small function is differentiated once. Building the program then takes time in proportion to its length.
"""

from __future__ import annotations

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
    parts: dict[str, list[tuple[Any, Any]]] = {name: [] for name in ("f", "g", "f1", "gradient", "g1", "jac", "hess")}
    for element, *places in blocks:
        variables, parameters, rows = (np.atleast_2d(np.asarray(place, np.int64)) for place in places)
        copies = len(variables)
        point = [_gather(x, variables), _gather(p, parameters)]
        first = np.zeros(copies, np.int64)
        functions = [element.values, element.gradient, element.jacobian, element.hessian]
        functions = [function.map(copies) for function in functions] if copies > 1 else functions
        (cost, values), (cost_again, gradient), (values_again, jacobian) = (f.call(point) for f in functions[:3])
        hessian = functions[3](*point, weight, _gather(multipliers, rows))
        row, column = element.jacobian_pattern
        one, other = (variables[:, side] for side in element.hessian_pattern)
        # Where two of an element's variables are one in the program, their mixed derivative counts twice.
        doubled = (one == other) & (element.hessian_pattern[0] != element.hessian_pattern[1])
        if doubled.any():
            hessian = hessian * ca.DM(1.0 + doubled.T)
        for name, part in {
            "f": (cost, first),
            "g": (values, rows),
            "f1": (cost_again, first),
            "gradient": (gradient, variables),
            "g1": (values_again, rows),
            "jac": (jacobian, variables[:, column] * row_count + rows[:, row]),
            "hess": (hessian, np.maximum(one, other) * size + np.minimum(one, other)),
        }.items():
            parts[name].append(part)

    def dense(name: str, length: int) -> Any:
        return ca.densify(_scatter(parts[name], length, 1))

    def total(name: str) -> Any:
        return ca.densify(ca.sum1(ca.veccat(ca.MX(0, 1), *(cost for cost, _ in parts[name]))))

    derivatives = {
        "grad_f": ca.Function("nlp_grad_f", [x, p], [total("f1"), dense("gradient", size)]),
        "jac_g": ca.Function("nlp_jac_g", [x, p], [dense("g1", row_count), _scatter(parts["jac"], row_count, size)]),
        "hess_lag": ca.Function("nlp_hess_l", [x, p, weight, multipliers], [_scatter(parts["hess"], size, size)]),
    }
    return Program(x, total("f"), dense("g", row_count), p, derivatives=derivatives, **details)


def _nonzeros(matrix: Any) -> Any:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def _gather(source: Any, places: Any) -> Any:
    """A column of entries of `source` for each line of `places`."""
    if not places.size:
        return ca.MX(*places.shape[::-1])
    entries = source.nz[places.ravel().tolist()]
    return entries if len(places) == 1 else ca.reshape(entries, *places.shape[::-1])


def _scatter(parts: list[tuple[Any, Any]], height: int, width: int) -> Any:
    """The sparse matrix in which each value is added at its place, counted down the columns."""
    places = np.concatenate([np.ravel(place) for _, place in parts])
    if not len(places):
        return ca.MX(height, width)
    values = ca.veccat(*(value for value, place in parts if place.size))
    distinct, which = np.unique(places, return_inverse=True)
    if len(distinct) == len(places):
        total = values.nz[np.argsort(places).tolist()]
    else:
        total = (
            ca.DM.ones(ca.Sparsity(len(distinct), len(places), list(range(len(places) + 1)), which.tolist())) @ values
        )
    starts = np.searchsorted(distinct // height, np.arange(width + 1))
    return ca.sparsity_cast(total, ca.Sparsity(height, width, starts.tolist(), (distinct % height).tolist()))
