"""One solution of a complementarity problem: formulations and starts in turn, until the natural residual is met."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...models.compiled import Array
from ...ocp.nlp.multistart import multistart
from ...ocp.solvers.catalogue import Solver
from .formulations import relaxations
from .problem import FORMULATIONS, Method
from .semismooth import polish, semismooth
from .system import System

NEWTON = "semismooth-newton"
_MANY = 100  # variables, beyond which the penalty crawls and so comes last


@dataclass(frozen=True, eq=False)
class Attempt:
    """A solution, or the point that came nearest; the formulation that gave it; and what the solver last said."""

    x: Array
    solved: bool
    name: str
    starts: int
    message: str = ""


def find_one(system: System, method: Method, warm: Array | None = None) -> Attempt:
    """A `warm` start gets Newton's method first, since that is far quicker than any NLP when it works."""
    solver, tolerance = Solver.read(method.solver, square=True), method.tolerance
    if warm is not None and method.name == "auto":
        if (found := polish(system, warm, tolerance)) is not None:
            return Attempt(found, True, NEWTON, 1)
        if system.solves(x := semismooth(system, warm), tolerance):
            return Attempt(x, True, NEWTON, 1)
    names = [NEWTON] if solver.name == "newton" else FORMULATIONS if method.name == "auto" else [method.name]
    if system.size > _MANY and len(names) > 1:
        names = [*names[1:], names[0]]
    first = system.start if warm is None else warm
    nearest, message = (np.inf, first, names[0]), ""

    def attempt(numbered: tuple[int, Array]) -> Attempt | None:
        """The first start gets every formulation; each later one gets the next."""
        nonlocal nearest, message
        count, start = numbered
        for name in names if count == 1 else [names[count % len(names)]]:
            for outcome in [None] if name == NEWTON else relaxations(system, name, solver, start):
                x = outcome.x[: system.size] if outcome else semismooth(system, start)
                if outcome and outcome.status != "optimal":
                    message = message or outcome.message
                if (found := polish(system, x, tolerance)) is not None:
                    return Attempt(found, True, name, count)
                if (miss := np.maximum(*system.measure(x)).max()) < nearest[0]:
                    nearest = miss, x, name
        return None

    for _, solved in multistart(attempt, enumerate([first, *system.random_starts(method.starts - 1, method.seed)], 1)):
        if solved:
            return solved
    return Attempt(nearest[1], False, nearest[2], method.starts, message)
