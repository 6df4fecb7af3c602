"""The verb `solve`, for a problem of any family."""

from __future__ import annotations

import importlib
from typing import Any

from .models.errors import InputError, shown
from .models.results import Result

# Each kind of problem, and the module and name of its verb. Nothing is imported until a problem needs it.
_FAMILIES = {
    "epiopt.ocp.control.problem.Problem": ("epiopt.ocp", "solve"),
    "epiopt.ocp.estimation.problem.Problem": ("epiopt.ocp.estimation", "fit"),
    "epiopt.equilibria.complementarity.problem.Problem": ("epiopt.equilibria.complementarity", "solve"),
    "epiopt.equilibria.meanfield.game.Game": ("epiopt.equilibria.meanfield", "solve"),
    "pyomo.core.base.block.BlockData": ("epiopt.pyomo", "solve"),
}


def solve(problem: Any, method: Any = None, **options: Any) -> Result:
    """Solve a problem by the verb of its family.

    Args:
        problem: An `ocp.Problem`, an `estimation.Problem`, a `complementarity.Problem`, a `meanfield.Game`, or a
            concrete Pyomo model.
        method: A method of that family, or a solver for a Pyomo model. By default epiopt chooses.
        **options: Whatever else that verb takes, such as `strict=False`.

    Returns:
        The family's result. Unless it is verified, `SolveError` is raised with it attached.
    """
    for kind in type(problem).__mro__:
        if family := _FAMILIES.get(f"{kind.__module__}.{kind.__name__}"):
            module, verb = family
            return getattr(importlib.import_module(module), verb)(problem, *[method] * (method is not None), **options)
    raise InputError("problem", f"expected a problem, a game or a Pyomo model, got {shown(problem)}.")
