"""A Pyomo model without complementarity conditions as a `Program`, and its solution in the model's own units."""

from __future__ import annotations

import dataclasses
import re
from typing import Any

import casadi as ca
import numpy as np

from ..models.compiled import Array, column
from ..models.expressions import ZERO, evaluate
from ..ocp.nlp.curvature import solve_to_minimum
from ..ocp.nlp.program import Outcome, Program
from ..ocp.solvers.catalogue import Solver
from ..ocp.solvers.contract import Multipliers
from .pyomo_reader import Reading

FEASIBILITY, STATIONARITY = 1e-6, 1e-5
# Solvers' tolerances are absolute, and suit slopes of these sizes. Within them a model is solved as it was written.
_SMALLEST_SLOPE, _LARGEST_SLOPE = 1e-2, 1e3
_STEP = 1e-2  # of a variable's size: how far from a point its surroundings are probed
_DRIFT = 100.0  # by which the weight that suits the answer may differ from the one that it was found with
_ROUNDS = 4  # each gains some nine digits of slope


class PyomoProgram:
    """The model's variables and constraints come first; those that keep a variable in its domain follow.

    The parameters weigh the objective and each row. A constraint that holds no free variable and is true is left out,
    since IPOPT would count it against the degrees of freedom.
    """

    def __init__(self, reading: Reading) -> None:
        self.reading, bounds = reading, reading.bounds()
        x = ca.SX.sym("x", len(bounds))
        scope = dict(zip(bounds, x.nonzeros(), strict=True))
        for name, tree in reading.definitions.items():
            scope[name] = evaluate(tree, scope)
        rows = [(low, evaluate(body, scope), high) for low, body, high in reading.rows]
        self.kept = [
            k for k, (low, body, high) in enumerate(rows) if not (body.is_constant() and is_met(low, float(body), high))
        ]
        rows, row_names = [rows[k] for k in self.kept], [reading.constraints[k].name for k in self.kept]
        names, ends = [variable.name for variable in reading.variables], [(b.min, b.max) for b in bounds.values()]
        start, symbols = [b.start for b in bounds.values()], [x]
        integers = [k for k, domain in enumerate(reading.domains) if domain.is_whole]
        for k, domain in enumerate(reading.domains):
            if domain.is_discrete and not domain.is_whole:
                # x = origin + step*n; or x is one of the members, each of which has a switch.
                count = len(domain.members) or 1
                symbols.append(whole := ca.SX.sym("n", count))
                value = ca.dot(ca.DM(domain.members), whole) if domain.members else domain.origin + domain.step * whole
                added = [x[k] - value, *([ca.sum1(whole) - 1] if domain.members else [])]
                rows += [(0.0, body, 0.0) for body in added]
                row_names += [f"the domain of {names[k]}"] * len(added)
                integers += range(len(names), len(names) + count)
                names += [f"the place of {names[k]} in its domain"] * count
                ends += [(0, 1) if domain.members else (domain.place(ends[k][0]), domain.place(ends[k][1]))] * count
                start += [1 / count if domain.members else domain.place(start[k])] * count
        weights = ca.SX.sym("weights", 1 + len(rows))
        self.start, self.row_names = np.array(start, float), row_names
        self.lower, self.upper = np.array(ends, float).T
        self.row_lower, self.row_upper = (np.array([row[side] for row in rows], float) for side in (0, 2))
        self.program = Program(
            ca.vertcat(*symbols),
            weights[0] * reading.sign * evaluate(reading.objective or ZERO, scope),
            weights[1:, 0] * column(body for _, body, _ in rows),
            weights,
            lower=self.lower,
            upper=self.upper,
            names=lambda: (names, row_names),
            integers=integers,
        )

    def solve(self, solver: Solver, warm: Multipliers | None = None) -> Outcome:
        """`warm` and the outcome have a multiplier for each of the model's own constraints and variables.

        The slope near the start may be far from that near the answer, and the answer must be judged by the latter.
        So the solve goes on from where it ended until its weight suits that place. It also goes on from a point that
        meets only the user's loose tolerances, and not the certificate's.
        """
        x, rows = self.start, self._row_weights()
        weight = self._weight(x)
        if warm:
            on_rows, on_bounds = np.zeros(len(rows)), np.zeros(len(x))
            on_rows[: len(self.kept)] = warm.row_multipliers[self.kept]
            on_bounds[: len(warm.bound_multipliers)] = warm.bound_multipliers
            warm = Multipliers(weight * on_rows / rows, weight * on_bounds)
        ends = {"row_lower": self.row_lower * rows, "row_upper": self.row_upper * rows}
        for _ in range(_ROUNDS):
            used = weight
            options: dict[str, Any] = {"warm": warm, "tolerance": 1e-9, "iterations": 3000, **ends}
            found = solve_to_minimum(self.program, solver, x, [used, *rows], flat=True, **options)
            x, warm, weight = found.x, None, self._weight(found.x)
            too_lax, too_strict = weight > _DRIFT * used, weight < used / _DRIFT and not found.converged
            if found.status == "optimal" and not found.converged and (exact := _without_tolerances(solver)) != solver:
                solver = exact
            elif found.status not in ("optimal", "failed") or not (too_lax or too_strict):
                break
        multipliers = np.zeros(len(self.reading.rows))
        multipliers[self.kept] = (found.row_multipliers * rows / used)[: len(self.kept)]
        return dataclasses.replace(
            found,
            objective=found.objective / used,
            rows=found.rows / rows,
            row_multipliers=multipliers,
            bound_multipliers=found.bound_multipliers / used,
            stationarity=found.stationarity * (weight / used if too_lax else 1),
        )

    def worst_row(self, outcome: Outcome) -> tuple[str, float]:
        """The constraint that is broken most, and by how much."""
        excess = np.maximum(self.row_lower - outcome.rows, outcome.rows - self.row_upper)
        return self.row_names[excess.argmax()], float(excess.max())

    def _probes(self, x: Array) -> tuple[Array, Array]:
        """A point, and one near it, away from the nearer bounds. Unequal steps keep it off any line of symmetry."""
        size = np.minimum(np.maximum(np.abs(x), 1), self.upper - self.lower)
        steps = _STEP * size * np.linspace(1, 2, len(x))
        return x, x + np.where(self.upper - x >= x - self.lower, steps, -steps)

    def _slopes(self, name: str, x: Array) -> Any:
        ones = np.ones(1 + self.program.row_count)
        return np.abs([self.program.calls[name](point, ones)[1].copy() for point in self._probes(x)])

    def _weight(self, x: Array) -> float:
        """The factor that gives the objective an ordinary slope around a point."""
        slopes = self._slopes("grad_f", x)
        slope = float(slopes[np.isfinite(slopes)].max(initial=0))
        if slope > _LARGEST_SLOPE:
            return _LARGEST_SLOPE / slope
        return 1 / slope if np.finfo(float).tiny < slope < _SMALLEST_SLOPE else 1.0

    def _row_weights(self) -> Array:
        """The factors that lift linear constraints with tiny coefficients, which any point would otherwise meet."""
        (here, there), row = self._slopes("jac_g", self.start), self.program.pattern["jac_g"][0]
        slopes = np.zeros(self.program.row_count)
        np.maximum.at(slopes, row, np.where(here == there, here, np.inf))
        tiny = (np.finfo(float).tiny < slopes) & (slopes < _SMALLEST_SLOPE)
        return 1 / np.where(tiny, slopes, 1)


def _without_tolerances(solver: Solver) -> Solver:
    own = {name: value for name, value in solver.options.items() if not re.search(r"tol(erance)?$|^acceptable_", name)}
    return dataclasses.replace(solver, options=own)


def is_met(low: float, value: float, high: float) -> bool:
    """Whether a constraint holds whose variables are all fixed, perhaps at an earlier solve's values."""
    slack = FEASIBILITY * max(1, abs(value))
    return low - slack <= value <= high + slack
