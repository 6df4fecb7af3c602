"""One complementarity problem at thousands of parameter values: Newton's method on all of them at once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...models.compiled import Array
from ...models.errors import InputError, table
from ...models.progress import Stopwatch, phase, progress
from ...models.results import Certificate, Check, Result, Table
from ...ocp.solvers.catalogue import Solver
from .problem import Method, Problem
from .semismooth import semismooth
from .single import NEWTON, find_one
from .system import DISTANCE, System

MAX_NUMBERS = 50_000_000
_MAX_FAILURES = 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Batch(Result):
    """One solution for each point. The arrays have the shape of the `parameters`; an unsolved point holds NaN.

    Its table is "solutions".

    Attributes:
        parameters: The values that were given, broadcast together.
        values: Each variable's value.
        residuals: The natural residual at each point.
    """

    task: ClassVar[str] = "complementarity"

    parameters: Mapping[str, Array] = field(default_factory=dict)
    values: Mapping[str, Array] = field(default_factory=dict)
    residuals: Array

    def tables(self) -> dict[str, Table]:
        columns = {**self.parameters, **self.values, "(residual)": self.residuals}
        return {"solutions": {name: array.ravel() for name, array in columns.items()}}


def solve_many(
    problem: Problem, parameters: Mapping[str, ArrayLike], method: Method | None = None, *, strict: bool = True
) -> Batch:
    """Solve for arrays of parameter values, which are broadcast together. Each point's residual is checked.

    Where Newton's method fails from the problem's start it starts from a solved neighbour, and then `method` is used.

    Args:
        problem: A problem with nothing to minimize.
        parameters: Values for some of its parameters. The others keep theirs.
        method: The tolerance of every point, and the method for the hard ones.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        One solution at each point; there may be others.

    Raises:
        InputError: If the problem is an MPEC, a parameter is unknown, or the shapes do not fit together.
        SolveError: If any point is not solved, unless `strict` is false.
    """
    watch, method, system = Stopwatch(), method or Method(), System(problem)
    if problem.minimize:
        raise InputError("problem.minimize", "solve_many is for problems with nothing to minimize.")
    given = table("parameters", parameters, problem.parameters)
    try:
        arrays = dict(
            zip(given, np.broadcast_arrays(*(np.asarray(value, float) for value in given.values())), strict=True)
        )
    except (TypeError, ValueError) as error:
        raise InputError("parameters", f"expected arrays of numbers whose shapes fit together: {error}.") from None
    shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    count = int(np.prod(shape))
    if not 1 <= count * (system.size + len(system.p)) <= MAX_NUMBERS:
        raise InputError(
            "parameters", f"the points may hold from 1 to {MAX_NUMBERS} numbers in all; there are {count} points."
        )
    p = np.stack(
        [np.broadcast_to(arrays.get(name, value), shape).ravel() for name, value in problem.parameters.items()], axis=1
    )
    x, solved = np.tile(system.start, (count, 1)), np.zeros(count, bool)
    residuals, distances = np.full((2, count), np.inf)

    def attempt(which: Any, starts: Array) -> None:
        chunk = max(1, min(2048, 2**20 // system.size**2))
        for k in range(0, len(which), chunk):
            part, some = which[k : k + chunk], System(problem, p[which[k : k + chunk]], system.units)
            x[part] = semismooth(some, starts[k : k + chunk])
            with phase("verify"):
                residuals[part], distances[part] = (measure.max(axis=1) for measure in some.measure(x[part]))
        solved[:] = (residuals <= method.tolerance) & (distances <= max(DISTANCE, method.tolerance))

    attempt(np.arange(count), x.copy())
    hard, fallbacks = np.zeros(count, bool), 0
    while len(rest := np.flatnonzero(~solved & ~hard)) and hard.sum() < _MAX_FAILURES:
        progress(f"{solved.sum()} of {count} points solved")
        if len(done := np.flatnonzero(solved)):
            for side in (0, 1):
                rest = rest[~solved[rest]]
                attempt(rest, x[done[np.clip(np.searchsorted(done, rest) - side, 0, len(done) - 1)]])
        if solved.sum() == len(done):
            one = System(problem, p[rest[0]])
            found, fallbacks = find_one(one, method), fallbacks + 1
            x[rest[0]] = found.x * one.units / system.units
            residuals[rest[0]], distances[rest[0]] = (m.max() for m in one.measure(found.x))
            solved[rest[0]], hard[rest[0]] = found.solved, not found.solved
    x = np.where(solved[:, None], x * system.units, np.nan)
    checks = (
        Check("natural residual", residuals.max(), method.tolerance),
        Check("relative distance", distances.max(), max(DISTANCE, method.tolerance)),
    )
    return Batch(
        parameters=arrays,
        values={name: column.reshape(shape) for name, column in zip(problem.variables, x.T, strict=True)},
        residuals=residuals.reshape(shape),
        certificate=Certificate(checks),
        claim=f"One solution at each of {count} points; there may be others.",
        method={
            "name": NEWTON,
            "solver": "newton",
            "fallbacks": fallbacks,
            "fallback_solver": Solver.read(method.solver, square=True).name,
        },
        failure=None if solved.all() else ("unsolved", f"{count - solved.sum()} of {count} points were not solved."),
    ).conclude(watch, strict)
