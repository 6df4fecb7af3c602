"""The verb `bifurcation`, its result and its certificate."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...models.accepted import BoundsLike
from ...models.compiled import Array
from ...models.errors import InputError, count, number, shown
from ...models.model import Model
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Result, Table
from ...ocp.solvers.catalogue import Solver
from . import roots, spectra
from .arclength import BOUNDARY, CORNER, STALLED, STEP_LIMIT, Node, Steps
from .branches import Traced, same_point, trace_branches
from .families import Families, from_hopf_points, unfinished
from .field import Field, read_range, require_newton
from .planes import trace_curves
from .steady import table_of

_CURVES = {"steady": "A branch of steady states", "LP": "A fold curve", "H": "A Hopf curve"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Diagram(Result):
    """A bifurcation diagram. Its tables are "branches" and, where there are any, "curves", "cycles" and "points".

    Attributes:
        points: The special points, each with its `type` and `parameters`. One on a steady state has its `state`,
            `outputs` and `eigenvalues` too, and a Hopf point its `frequency` and `lyapunov` coefficient.
        curves: For each curve its `type`, and in `ends` why each end is one.
        parameters: The one or two that vary.
        states: The model's states.
        conserved: The totals that the equations keep.
    """

    task: ClassVar[str] = "bifurcation"
    points: tuple[dict[str, Any], ...] = ()
    curves: tuple[dict[str, Any], ...] = ()
    parameters: tuple[str, ...] = ()
    states: tuple[str, ...] = ()
    conserved: tuple[str, ...] = ()
    data: Mapping[str, Table] = dataclasses.field(default_factory=dict)

    def results(self) -> dict[str, Any]:
        names = ("points", "curves", "parameters", "states", "conserved")
        return {name: getattr(self, name) for name in names} if self.data else {}

    def tables(self) -> dict[str, Table]:
        return dict(self.data)


def read_steps(step: Any, steps: Any) -> Steps:
    return Steps(number("method.step", step, 1e-5, 0.5), count("method.steps", steps, 1, 100_000))


def bifurcation(
    model: Model,
    vary: Mapping[str, BoundsLike],
    second: Mapping[str, BoundsLike] | None = None,
    *,
    cycles: bool = False,
    switch: bool = True,
    step: float = 0.04,
    steps: int = 2000,
    solver: str | Solver = "newton",
    tolerance: float = 1e-8,
    seed: int = 0,
    strict: bool = True,
) -> Diagram:
    """Follow the steady state near the initial one as a parameter varies, and locate its bifurcations.

    Args:
        model: A model without events, whose equations do not change with time.
        vary: One parameter and its finite range.
        second: Another, through whose plane with the first the folds and Hopf points are followed.
        cycles: Whether the cycles born at Hopf points are followed too.
        switch: Whether the branches that cross the first are followed too.
        step: The longest step, where the range and each state's size count as 1.
        steps: The most steps each way.
        solver: Only "newton".
        tolerance: For the relative residuals of the steady states and of the special points' conditions.
        seed: Of the search for the first steady state.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The curves that connect to the first steady state, and their special points.

    Raises:
        InputError: If the model has events or changes with time, or a parameter or its range is bad.
        SolveError: If there is no isolated steady state to follow or a check fails, unless `strict` is false.
    """
    watch = Stopwatch()
    require_newton(solver)
    tolerance, limits = number("method.tolerance", tolerance, 1e-12, 1e-3), read_steps(step, steps)
    for key, flag in (("problem.cycles", cycles), ("method.switch", switch)):
        if not isinstance(flag, bool):
            raise InputError(key, f"expected true or false, got {shown(flag)}.")
    free = read_range("problem.vary", model, vary)
    for name, bounds in (read_range("problem.second", model, second) if second else {}).items():
        if name in free:
            raise InputError(f"problem.second.{name}", "the second parameter must differ from the first.")
        free[name] = bounds
    warnings = [
        f"{name} = {value:g} is outside its range, so the first steady state was sought at {free[name].start:g}."
        for name, value in model.constants.items()
        if name in free and not free[name].min <= value <= free[name].max
    ]
    field = Field(model, free)
    method = {"name": "pseudo-arclength", "solver": "newton", "step": limits.longest, "tolerance": tolerance}
    branches: list[Traced] = []
    if first := roots.first_steady_state(field, count("method.seed", seed, 0, 2**32)):
        field.widen(first[0])
        branches, notes = trace_branches(field, *first, limits, switch)
        warnings += notes
    if not any(len(branch.nodes) > 1 for branch in branches):
        why = (
            f"No isolated steady state to follow was found at {_where(field, field.start)}. "
            "The task steady-states lists them, and continua too; give one under [initial]."
        )
        return Diagram(method=method, failure=("unsolved", why)).conclude(watch, strict)

    curves, notes = trace_curves(field, branches, limits) if second else ([], [])
    if second and not curves:
        notes.append("The branches have no fold or Hopf point, so there is no curve in the plane.")
    families = from_hopf_points(field, branches, limits) if cycles else Families()
    special: list[Node] = []
    listed: list[dict[str, Any]] = []
    cautions = []
    for group in (branches, curves):
        for k, curve in enumerate(group):
            for node in curve.nodes:
                if _label(field, node) and not any(same_point(field, node, other) for other in special):
                    special.append(node)
            listed.append({"type": curve.kind, "number": k, "points": len(curve.nodes), "ends": curve.ends})
            for end, node in zip(curve.ends, (curve.nodes[0], curve.nodes[-1]), strict=True):
                if end in (STALLED, STEP_LIMIT):
                    cautions.append(unfinished(_CURVES[curve.kind], end, _where(field, node.notes["w"])))
                elif end == BOUNDARY and curve.kind == "steady" and not node.kind:
                    cautions.append(f"A branch leaves the model's ranges at {_where(field, node.notes['w'])}.")
    notes += [
        f"Several eigenvalues cross at once at {_where(field, node.notes['w'])}; what is born there was not followed."
        for node in special
        if "multiple" in node.notes
    ]
    points = [_describe(field, node) for node in special]
    with phase("verify"):
        checks = field.checks(np.array([n.notes["w"] for c in branches + curves for n in c.nodes]), tolerance)
        smooth = [(node.kind, node.notes["w"]) for node in special if node.kind != CORNER]
        checks += [point_check(field, smooth, tolerance)] if smooth else []
        checks += [count_check(field, branches), *families.checks()]
    points += families.points
    rows = [{"(type)": p["type"], **p["parameters"], **p.get("state", {})} for p in points]
    data = {"branches": _tabulate(field, branches), "curves": _tabulate(field, curves)}
    data |= {"cycles": table_of(families.rows), "points": table_of(rows)}
    listed += families.curves
    whole = not any(end in (STALLED, STEP_LIMIT) for curve in listed for end in curve["ends"])
    return Diagram(
        points=tuple(points),
        curves=tuple(listed),
        parameters=field.free,
        states=model.states,
        conserved=tuple(field.conserved()),
        data={name: table for name, table in data.items() if table},
        certificate=Certificate(tuple(checks)),
        claim="The bifurcations on the curves that connect to the first steady state"
        + ("." if whole else ", as far as they could be followed: see the warnings."),
        method=method,
        warnings=(*warnings, *notes, *cautions, *families.warnings),
        labels=model.labels,
    ).conclude(watch, strict)


def point_check(field: Field, points: list[tuple[str, Array]], tolerance: float) -> Check:
    """Whether each special point has the eigenvalues, and the vanishing coefficient, that define its type."""
    errors = [_defect(field, kind, w) for kind, w in points]
    kind, w = points[int(np.argmax(errors))]
    return Check("special points", float(np.max(errors)), tolerance, f"worst at the {kind} at {_where(field, w)}")


def count_check(field: Field, branches: list[Traced]) -> Check:
    """Whether the number of unstable eigenvalues changes only at the special points."""
    missed = []
    for branch in branches:
        points = np.array([node.notes["w"] for node in branch.nodes])
        parts = np.sort(np.linalg.eigvals(field.jacobian(points)).real) / field.rate
        signs = np.where(np.abs(parts) > 1e-11, np.sign(parts), 0)
        plain = np.array([not node.kind for node in branch.nodes])
        missed += list(points[1:][(signs[1:] * signs[:-1] < 0).any(axis=1) & plain[1:] & plain[:-1]])
    detail = f"it changes unexplained near {_where(field, missed[0])}" if missed else ""
    return Check("count of unstable eigenvalues", float(len(missed)), 0, detail)


def _defect(field: Field, kind: str, w: Array) -> float:
    matrix = field.jacobian(w)
    size = max(field.rate, np.abs(matrix).max())
    spectrum = np.linalg.eigvals(matrix) / size
    left, singular, right = np.linalg.svd(matrix / size)
    pairs = sorted(spectrum[spectrum.imag > 0], key=lambda value: abs(value.real))
    off_axis = [abs(value.real) for value in pairs] + [np.inf, np.inf]
    if kind == "BT":
        # Each of two zero eigenvalues moves with the root of an error; their sum and product do not.
        one, other = sorted(spectrum, key=abs)[:2]
        return max(abs(one + other), abs(one * other))
    if kind == "CP":
        bend = spectra.forms(field, w, right[-1].astype(complex))[0].real / size
        return max(singular[-1], abs(left[:, -1] @ bend @ right[-1]) / max(1, np.abs(bend).max()))
    if kind == "GH" and pairs:
        coefficient, terms = spectra.lyapunov(field, w, pairs[0].imag * size)
        return max(off_axis[0], abs(coefficient) / max(terms, np.linalg.norm(field.sizes) ** -2))
    return {"LP": singular[-1], "BP": singular[-1], "HH": off_axis[1], "ZH": max(off_axis[0], singular[-1])}.get(
        kind, off_axis[0]
    )


def _label(field: Field, node: Node) -> str:
    return node.kind if node.kind and not field.degenerate(node.notes["w"]) else ""


def _where(field: Field, w: Array) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in zip(field.free, w[field.n :], strict=True))


def _describe(field: Field, node: Node) -> dict[str, Any]:
    w = node.notes["w"]
    steady = field.describe(w)
    point: dict[str, Any] = {"type": node.kind, "parameters": dict(zip(field.free, w[field.n :].tolist(), strict=True))}
    if node.kind in ("H", "GH", "HH", "ZH"):
        point["frequency"] = node.notes.get("frequency") or spectra.frequency_of(node.notes["others"]) * field.rate
    if node.kind == "H":
        point["lyapunov"] = (
            np.nan if "multiple" in node.notes else spectra.lyapunov(field, w, node.notes["frequency"])[0]
        )
    return point | {key: steady[key] for key in ("state", "outputs", "eigenvalues")}


def _tabulate(field: Field, curves: list[Traced]) -> Table:
    if not curves:
        return {}
    nodes = [node for curve in curves for node in curve.nodes]
    points = np.array([node.notes["w"] for node in nodes])
    table: Table = {"(curve)": [k for k, curve in enumerate(curves) for _ in curve.nodes]}
    table |= dict(zip(field.free, points[:, field.n :].T, strict=True))
    table |= dict(zip(field.names, field.values(points).T, strict=True))
    if curves[0].kind == "steady":
        parts = np.array([node.notes["real parts"] for node in nodes])
        table |= {"(growth rate)": parts[:, -1] * field.rate, "(unstable)": (parts > 1e-11).sum(axis=1)}
    else:
        table["(type)"] = [curve.kind for curve in curves for _ in curve.nodes]
        table |= {f"({key})": [node.notes.get(key, np.nan) for node in nodes] for key in ("frequency", "lyapunov")}
    return table | {"(point)": [_label(field, node) for node in nodes]}
