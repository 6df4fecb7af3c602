"""`SolverFactory("epiopt")`: epiopt's back ends behind the interface of Pyomo's own solver for IPOPT."""

from __future__ import annotations

import contextlib
import numbers
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyomo.opt import OptSolver, SolverFactory

from . import __version__
from .equilibria.pyomo_in import answer
from .equilibria.pyomo_results import load_into, results_of
from .models.data.text import decode, read_bytes
from .models.errors import InputError, unknown
from .ocp.solvers.catalogue import Solver

# Keywords about the files through which Pyomo talks to an executable. There are none here.
_IDLE = (
    "available",
    "column_order",
    "export_defined_variables",
    "export_nonlinear_variables",
    "file_determinism",
    "include_all_variable_bounds",
    "io_options",
    "keepfiles",
    "linear_presolve",
    "output_fixed_variable_bounds",
    "row_order",
    "scale_model",
    "select",
    "show_section_timing",
    "skip_trivial_constraints",
    "solnfile",
    "suffixes",
    "symbolic_solver_labels",
    "warmstart",
)
# The options that only IPOPT's executable has, and the library's names for them.
_EXECUTABLE_OPTIONS = {"halt_on_ampl_error": None, "wantsol": None, "outlev": "print_level", "maxit": "max_iter"}
_MAX_OPTION_BYTES = 2**20
_IPOPT = ("ipopt", "cyipopt")
_LOUD: dict[str, dict[str, Any]] = {
    **{name: {"print_level": 5} for name in (*_IPOPT, "fatrop")},
    "bonmin": {"bb_log_level": 1},
    "uno": {"logger": "INFO"},
    "sqp": {"print_iteration": True},
    "scipy": {"disp": True},
    "scip": {"display/verblevel": 4},
}


@SolverFactory.register("epiopt", doc="epiopt's back ends, with no solver executable")
class PyomoSolver(OptSolver):
    """`solver` names the back end, and `options` are its own."""

    def __init__(self, solver: str = "ipopt", options: Mapping[str, Any] | None = None, **_: Any) -> None:
        super().__init__(type="epiopt", options=options)
        self.solver = solver

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".") if part.isdigit())

    def set_executable(self, name: str | None = None, validate: bool = True) -> None:
        """None is needed."""

    def solve(
        self,
        model: Any,
        *,
        solver: str | None = None,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        tee: bool = False,
        logfile: str | None = None,
        load_solutions: bool = True,
        report_timing: bool = False,
        **idle: Any,
    ) -> Any:
        """Solve a concrete model, and return Pyomo's `SolverResults`.

        Args:
            model: A model or a block.
            solver: The back end, for this call.
            options: Its options, for this call.
            options_string: More of them, as "max_iter=50 tol=1e-6".
            timelimit: In seconds.
            tee: Whether the back end prints its log.
            logfile: Where IPOPT writes its log.
            load_solutions: Whether a verified answer goes into the model. If not, the results hold the last point,
                for `model.solutions.load_from`.
            report_timing: Whether to print where the time went.
            **idle: Pyomo's keywords about problem files, such as `keepfiles`, which have no effect.
        """
        for keyword in idle.keys() - _IDLE:
            raise unknown(keyword, "keyword", keyword, _IDLE)
        given = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        name = given.pop("solver", solver or self.solver)
        own = dict(_LOUD.get(name, {})) if tee else {}
        own |= {"output_file": str(logfile), "file_print_level": 5} if logfile and name in _IPOPT else {}
        own |= _translated(name, given)
        if name in _IPOPT:
            own = _translated(name, _option_file(own.get("option_file_name", "ipopt.opt"))) | own
            own["option_file_name"] = ""  # IPOPT would rank it below epiopt's defaults.
            if own.get("nlp_scaling_method") == "user-scaling":  # The libraries take no scaling factors.
                del own["nlp_scaling_method"]
        if not tee and name in _IPOPT:
            own.pop("print_level", None)  # As with an executable, the log is seen only with tee.
        found, reading = answer(model, Solver(name, own, time_limit=timelimit or None))
        results = results_of(found, reading)
        if load_solutions:
            if found.status == "verified":
                load_into(model, results)
            results.solution.clear()
        for step, seconds in found.timing.items() if report_timing else ():
            print(f"{seconds:12.2f} seconds required to {step}")
        return results


def _option_file(name: str) -> dict[str, str]:
    """The options in a file of IPOPT's, if it exists: a name and a value on each line, and comments after #."""
    if not Path(name).is_file():
        return {}
    text = decode(name, read_bytes(name, Path(name), _MAX_OPTION_BYTES))
    words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', re.sub("#.*", "", text))]
    if len(words) % 2:
        raise InputError(name, "expected a name and a value on each line.")
    return dict(zip(words[::2], words[1::2], strict=True))


def _translated(solver: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """An executable gets every option as text, so scripts give numbers in any form. The libraries want their types."""
    found = {}
    for given, value in options.items():
        name: str | None = given.removeprefix("OF_").removeprefix(f"{solver}.")
        if solver in (*_IPOPT, "bonmin"):
            name = _EXECUTABLE_OPTIONS.get(str(name), name)
        if name is not None and value is not None:
            found[name] = _typed(value)
    return found


def _typed(value: Any) -> Any:
    if isinstance(value, str):
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", value))  # IPOPT takes Fortran's 1d-8.
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return value
    return int(value) if isinstance(value, numbers.Integral) else float(value)
