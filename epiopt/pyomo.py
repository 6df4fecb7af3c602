"""Pyomo in both directions. Importing this module also makes `SolverFactory("epiopt")` work."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo import mpec

from . import pyomo_solver  # noqa: F401 - it registers itself
from .equilibria.pyomo_in import PyomoSolution, solve
from .models.accepted import ScenarioLike
from .models.errors import InputError
from .models.results import Result
from .ocp.nlp import pyomo_out
from .ocp.nlp.program import OBSERVER, Program
from .ocp.solvers.contract import Request
from .output.writing import write_one
from .scenario.reading import Scenario, read
from .scenario.running import answer

__all__ = ["PyomoSolution", "export", "solve", "to_model"]


class _Caught(BaseException):
    pass


def to_model(
    source: ScenarioLike | Callable[[], Result], overrides: Mapping[str, object] | None = None
) -> pyo.ConcreteModel:
    """The first program that a scenario poses, as a Pyomo model.

    Args:
        source: A scenario, or a function of no arguments that calls one of epiopt's verbs: `lambda:
            ocp.solve(problem)`.
        overrides: Values to set in the scenario, by dotted keys such as "parameters.beta".

    Returns:
        A model whose values are the solver's start.

    Raises:
        InputError: If the scenario is bad, or poses no program.
    """

    def catch(program: Program, request: Request) -> None:
        raise _Caught(program, request)

    token = OBSERVER.set(catch)
    try:
        result = source() if callable(source) else answer(Scenario.of(*read(source, overrides)))
    except _Caught as caught:
        program, request = caught.args
    else:
        why = (
            "it is answered without an NLP; if it can use one, name a solver such as ipopt"
            if result.status == "verified"
            else result.message
        )
        raise InputError("", f"there is no program to export: {why.rstrip('.')}.")
    finally:
        OBSERVER.reset(token)
    return pyomo_out.to_pyomo(program, request)[0]


def export(
    source: ScenarioLike | Callable[[], Result],
    path: str | os.PathLike[str],
    overrides: Mapping[str, object] | None = None,
    *,
    overwrite: bool = False,
) -> list[Path]:
    """Write `to_model(source)` to a file, for other solvers.

    Args:
        source: As for `to_model`.
        path: Ends in .nl, which gets the names in .row and .col beside it, or in .gms.
        overrides: Values to set in the scenario, by dotted keys such as "parameters.beta".
        overwrite: Whether files of these names are replaced.

    Returns:
        The files written, `path` first.

    Raises:
        InputError: If the ending is another, a file exists, or there is no program that Pyomo can write so.
    """
    path = Path(path)
    if path.suffix not in (".nl", ".gms"):
        raise InputError("", f"{path} must end in .nl or .gms.")
    targets = [path.with_suffix(suffix) for suffix in ((".row", ".col", ".nl") if path.suffix == ".nl" else (".gms",))]
    for target in targets:
        if os.path.lexists(target) and not overwrite:
            raise InputError("", f"{target} exists; choose another name or add --overwrite.")
    model = to_model(source, overrides)
    if pairs := list(model.component_objects(mpec.Complementarity)):
        if path.suffix == ".nl":
            _mark_for_nl(model, pairs)
        else:  # Pyomo's GAMS writer has no complementarity, so each pair becomes a product.
            pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(model)
    with tempfile.TemporaryDirectory() as folder:
        try:
            model.write(str(Path(folder) / f"program{path.suffix}"), io_options={"symbolic_solver_labels": True})
        except (RuntimeError, ValueError) as error:
            raise InputError("", f"Pyomo cannot write this program as {path.suffix}: {str(error)[:300]}") from None
        for target in targets:
            write_one(target, (Path(folder) / f"program{target.suffix}").read_bytes(), overwrite)
    return targets[::-1]


def _mark_for_nl(model: Any, pairs: list[Any]) -> None:
    """What the transformation mpec.nl would do, but that it fails on a variable with two bounds."""
    for pair in pairs:
        variable, body = pair.paired
        pair.level = pyo.Var(initialize=body())
        pair.definition, pair.c = pyo.Constraint(expr=pair.level == body), pyo.Constraint(expr=pair.level >= 0)
        if variable.has_lb() or variable.has_ub():
            pair.c._vid, pair.c._complementarity = id(variable), variable.has_lb() + 2 * variable.has_ub()
        else:
            pair.c.set_value(pair.level == 0)
        model.reclassify_component_type(pair, pyo.Block)
