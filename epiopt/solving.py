"""The verb `solve`, for a problem of any family."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from .models.errors import InputError, shown
from .models.results import Result

if TYPE_CHECKING:
    from pyomo.core.base.block import BlockData

    from . import ocp
    from .equilibria import complementarity, meanfield
    from .ocp import estimation
    from .ocp.estimation.methods import Method as FitMethod

# Each kind of problem, and the module and name of its verb. Nothing is imported until a problem needs it.
_FAMILIES = {
    "epiopt.ocp.control.problem.Problem": ("epiopt.ocp", "solve"),
    "epiopt.ocp.estimation.problem.Problem": ("epiopt.ocp.estimation", "fit"),
    "epiopt.equilibria.complementarity.problem.Problem": ("epiopt.equilibria.complementarity", "solve"),
    "epiopt.equilibria.meanfield.game.Game": ("epiopt.equilibria.meanfield", "solve"),
    "pyomo.core.base.block.BlockData": ("epiopt.pyomo", "solve"),
}


def solve(
    problem: ocp.Problem | estimation.Problem | complementarity.Problem | meanfield.Game | BlockData,
    method: ocp.Method | FitMethod | complementarity.Method | meanfield.Method | ocp.Solver | str | None = None,
    **options: object,
) -> Result:
    """Solve a problem by the verb of its family.

    Args:
        problem: A problem, a game, or a concrete Pyomo model.
        method: A method of that family, or a solver for a Pyomo model. By default epiopt chooses.
        **options: Whatever else that verb takes, such as `strict=False`.

    Returns:
        The family's result.

    Raises:
        InputError: If the problem is of no family, or its verb refuses it.
        SolveError: If no answer is verified, unless `strict` is false. It holds the last iterate.
    """
    for kind in type(problem).__mro__:
        if family := _FAMILIES.get(f"{kind.__module__}.{kind.__name__}"):
            module, verb = family
            return getattr(importlib.import_module(module), verb)(problem, *[method] * (method is not None), **options)
    raise InputError("problem", f"expected a problem, a game or a Pyomo model, got {shown(problem)}.")
