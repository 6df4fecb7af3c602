"""IPOPT's options and return codes, shared by the two ways of reaching it."""

from __future__ import annotations

from typing import Any

from .contract import Limit, Settings, Status

# ApplicationReturnStatus, by number and by name.
CODES: list[tuple[int, str, Status]] = [
    (0, "Solve_Succeeded", "optimal"),
    (1, "Solved_To_Acceptable_Level", "optimal"),
    (2, "Infeasible_Problem_Detected", "infeasible"),
    (3, "Search_Direction_Becomes_Too_Small", "stalled"),
    (4, "Diverging_Iterates", "unbounded"),
    (5, "User_Requested_Stop", "limit"),  # Only epiopt's clock asks for that.
    (6, "Feasible_Point_Found", "optimal"),
    (-1, "Maximum_Iterations_Exceeded", "limit"),
    (-2, "Restoration_Failed", "failed"),
    (-3, "Error_In_Step_Computation", "failed"),
    (-4, "Maximum_CpuTime_Exceeded", "limit"),
    (-5, "Maximum_WallTime_Exceeded", "limit"),
    (-10, "Not_Enough_Degrees_Of_Freedom", "failed"),
    (-11, "Invalid_Problem_Definition", "failed"),
    (-12, "Invalid_Option", "failed"),
    (-13, "Invalid_Number_Detected", "undefined"),
    (-100, "Unrecoverable_Exception", "failed"),
    (-101, "NonIpopt_Exception_Thrown", "failed"),
    (-102, "Insufficient_Memory", "failed"),
    (-199, "Internal_Error", "failed"),
]
LIMITS = {word: Limit.TIME for code, word, _ in CODES if code in (5, -4, -5)}
# A linear solver that cannot be loaded shows only at the solve, as one of these.
ERRORS = {word for code, word, _ in CODES if code == -12 or code <= -100}
# Beyond about so many variables MUMPS would order its pivots by nested dissection, which takes up to three times as
# long on a banded program as minimum degree does, with dense rows set apart.
_LONG, _QAMD = 2000, 6


def options(settings: Settings, size: int, staged: bool = False) -> dict[str, Any]:
    """For a program of `size` variables. One that is `staged` is a control problem's, in exact formulas."""
    chosen: dict[str, Any] = {
        "print_level": 0,
        "sb": "yes",
        "tol": settings.tolerance,
        "acceptable_tol": min(1e-6, 100 * settings.tolerance),
        "max_iter": settings.iterations,
        # By default IPOPT widens every bound by 1e-8, which turns tiny quantities negative.
        "bound_relax_factor": 0.0,
        # Programs come scaled. MUMPS's own scaling takes most of the time on long, banded ones.
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
        # A linear solve is refined only if its residual asks for that.
        "min_refinement_steps": 0,
    }
    if size > _LONG:
        chosen["mumps_pivot_order"] = _QAMD
    if settings.start != "cold":
        # The default barrier and push of 0.1 and 0.01 carry a start out of a narrow basin.
        chosen |= {"mu_init": 1e-6, "bound_push": 1e-8, "bound_frac": 1e-8}
        chosen |= {"slack_bound_push": 1e-8, "slack_bound_frac": 1e-8}
        # So does a first Hessian made without multipliers, and IPOPT drops its estimate of them if one passes 1000.
        chosen |= {"constr_mult_init_max": 1e12, "bound_mult_init_val": 1e-3}
    if settings.start != "cold" and staged:
        # IPOPT scales a steep objective down, which would leave a policy that costs nothing short of its bounds.
        chosen["compl_inf_tol"] = 10 * settings.tolerance
    if settings.start == "loose":
        chosen |= dict.fromkeys(("mu_init", "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 3e-3)
    if settings.start == "cautious":
        chosen["theta_max_fact"] = 1e-2
    if settings.start == "warm":
        pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
        chosen |= {"warm_start_init_point": "yes", "mu_init": 1e-8} | {f"warm_start_{name}": 1e-9 for name in pushes}
    return chosen
