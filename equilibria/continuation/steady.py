"""The verb `steady_states`, and its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, compiled
from ...models.errors import count, number
from ...models.model import Model
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Result, Table
from ...ocp.solvers.catalogue import Solver
from . import roots
from .field import Algebra, Field, require_newton
from .portrait import portrait

MAX_STARTS = 20_000
_MAX_CONTINUA = 24


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SteadyStates(Result):
    """A model's steady states. Its tables are "equilibria" and, where there are any, "elasticities" and "portrait".

    Attributes:
        equilibria: Those found, the isolated ones first. Each has its `state`, `outputs`, `stable`, `stability`,
            `eigenvalues` and `elasticities`, and `continuum`: whether it ends one.
        continua: Each one's `dimension`, its `ends` as places in `equilibria`, and whether it is `attracting` anywhere.
        conserved: The totals that the equations keep.
    """

    task: ClassVar[str] = "steady-states"
    equilibria: tuple[dict[str, Any], ...] = ()
    continua: tuple[dict[str, Any], ...] = ()
    conserved: tuple[str, ...] = ()
    portrait: Table | None = None

    def results(self) -> dict[str, Any]:
        return {
            "equilibria": self.equilibria,
            "continua": self.continua,
            "conserved": self.conserved,
            "complete": False,
        }

    def tables(self) -> dict[str, Table]:
        rows = [
            {"(number)": k, **e["state"], **e["outputs"], "(stability)": e["stability"], "(continuum)": e["continuum"]}
            for k, e in enumerate(self.equilibria)
        ]
        slopes = [
            {"number": k, "of": name, "parameter": parameter, "elasticity": value}
            for k, e in enumerate(self.equilibria)
            for name, row in (e["elasticities"] or {}).items()
            for parameter, value in row.items()
        ]
        found = {"equilibria": table_of(rows), "elasticities": table_of(slopes), "portrait": self.portrait}
        return {name: table for name, table in found.items() if table}


def table_of(rows: list[dict[str, Any]]) -> Table:
    return {name: [row.get(name, np.nan) for row in rows] for name in dict.fromkeys(n for row in rows for n in row)}


def steady_states(
    model: Model,
    *,
    starts: int = 800,
    solver: str | Solver = "newton",
    tolerance: float = 1e-9,
    seed: int = 0,
    strict: bool = True,
) -> SteadyStates:
    """The steady states within the model's ranges that Newton's method finds from many points.

    Args:
        model: A model without events, whose equations do not change with time.
        starts: How many points to start from.
        solver: Only "newton".
        tolerance: For each equation's residual, relative to the size of its terms.
        seed: Of the random starts.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The steady states and their stability. The list is not proven complete.

    Raises:
        InputError: If the model has events or changes with time, or a setting is out of range.
        SolveError: If none is found or a check fails, unless `strict` is false.
    """
    watch = Stopwatch()
    require_newton(solver)
    starts, seed = count("method.starts", starts, 1, MAX_STARTS), count("method.seed", seed, 0, 2**32)
    tolerance = number("method.tolerance", tolerance, 1e-13, 1e-3)
    field = Field(model)
    method = {"name": "multistart", "solver": "newton", "starts": starts, "tolerance": tolerance, "seed": seed}
    random, nearby = np.random.default_rng(seed), starts - starts // 10
    guesses, faces = roots.scatter(field, starts, random)
    guesses[nearby:] = roots.stretch(field, guesses[nearby:], random)
    batches = [roots.solve(field, guesses[k : k + 1000], faces[k : k + 1000]) for k in range(0, starts, 1000)]
    points = np.concatenate([points[found] for points, found in batches])
    if not len(points):
        why = f"No steady state within the model's ranges was found from {starts} starts; there may be none."
        return SteadyStates(method=method, failure=("unsolved", why)).conclude(watch, strict)

    isolated, families, warnings = _sort_out(field, points)
    isolated.sort(key=lambda w: (round(field.spectrum(w)[0].real / field.rate, 9), *np.round(w / field.scale, 7)))
    listed, continua = list(isolated), []
    for dimension, ends, way in families:
        places = []
        for end in ends:
            same = [k for k, w in enumerate(listed) if k >= len(isolated) and _gap(field, w, end) < 1e-6]
            places.append(same[0] if same else len(listed))
            listed += [] if same else [end]
        spectra = np.sort(np.linalg.eigvals(np.nan_to_num(field.jacobian(way))).real)
        attracts = (spectra[:, : field.n - dimension] < -1e-9 * field.rate).all(axis=1) & (
            spectra[:, -1] < 1e-7 * field.rate
        )
        continua.append({"dimension": dimension, "ends": sorted(set(places)), "attracting": bool(attracts.any())})
    entries = [
        field.describe(w)
        | {"continuum": k >= len(isolated), "elasticities": _elasticities(field, w) if k < len(isolated) else None}
        for k, w in enumerate(listed)
    ]
    with phase("verify"):
        checks = field.checks(np.vstack([*listed, *(way for *_, way in families)]), tolerance)
        checks.append(spectrum_check(field, listed, [entry["eigenvalues"] for entry in entries]))
    return SteadyStates(
        equilibria=tuple(entries),
        continua=tuple(continua),
        conserved=tuple(field.conserved()),
        portrait=portrait(field, np.array(listed)),
        certificate=Certificate(tuple(checks)),
        claim=f"The steady states found from {starts} starts; the list is not proven complete.",
        method=method,
        warnings=tuple(warnings),
        labels=model.labels,
    ).conclude(watch, strict)


def spectrum_check(field: Field, points: list[Array], spectra: list[Any]) -> Check:
    """Whether each eigenvalue is one of the whole model's Jacobian, with no state dropped."""
    worst, sizes = 0.0, field.sizes
    for w, spectrum in zip(points, spectra, strict=True):
        matrix = field.whole(field.values(w)[: len(sizes)], w[field.n :], field.constants)[1] * sizes / sizes[:, None]
        if np.isfinite(matrix).all():
            shifted = matrix - np.array(spectrum)[:, None, None] * np.eye(len(sizes))
            gap = np.linalg.svd(shifted, compute_uv=False)[:, -1].max()
            worst = max(worst, gap / max(field.rate, np.abs(matrix).max()))
    return Check("eigenvalues", float(worst), 1e-9)


def _gap(field: Field, one: Array, other: Array) -> Any:
    return np.abs((one - other) / field.scale).max(axis=-1)


def _sort_out(field: Field, points: Array) -> tuple[list[Array], list[tuple[int, list[Array], Array]], list[str]]:
    """The distinct isolated points; the continua, each with its dimension, ends and samples; and warnings."""
    singular = np.linalg.svd(np.nan_to_num(field.jacobian(points), posinf=1e30, neginf=-1e30), compute_uv=False)
    nullity = (singular < 1e-7 * field.rate).sum(axis=1)
    waiting = np.ones(len(points), bool)
    isolated: list[Array] = []
    families: list[tuple[int, list[Array], Array]] = []
    warnings = []
    # The best conditioned go first: the corners of a continuum are then met as parts of it.
    clearance = np.take_along_axis(singular, np.maximum(field.n - 1 - nullity, 0)[:, None], 1)[:, 0]
    for k in np.lexsort((-clearance, nullity)):
        if not waiting[k]:
            continue
        w, waiting[k] = points[k], False
        if not nullity[k] or not (directions := roots.spreads(field, w)):
            isolated.append(w)
            # A regular root is known as well as its Jacobian's condition allows, and a multiple one far less well.
            blur = 1e-4 if nullity[k] else min(1e-7, 1e-12 * max(field.rate, singular[k, 0]) / singular[k, -1])
            waiting &= _gap(field, points, w) > blur * max(1, np.abs(w / field.scale).max())
            continue
        if len(families) == _MAX_CONTINUA:
            warnings.append(f"Only the first {_MAX_CONTINUA} continua are listed.")
            break
        lines = [np.array(roots.to_end(field, w, -d)[::-1] + roots.to_end(field, w, d)) for d in directions]
        families.append((len(lines), [line[end] for line in lines for end in (0, -1)], np.vstack(lines)))
        if len(lines) == 1:
            waiting[waiting] = ~roots.near_line(points[waiting] / field.scale, lines[0] / field.scale)
            if field.margin(lines[0][[0, -1]]).max() > 1e-6:
                warnings.append(
                    "A continuum does not end at the edge of a range; its listed ends are where it was left."
                )
        else:
            # A flat continuum holds the points in its plane; a bent one, those to which a midpoint leads back.
            offsets, plane = (points - w) / field.scale, np.array(directions)
            waiting &= np.abs(offsets - offsets @ plane.T @ plane).max(axis=1) > 1e-5
            middles = (points[waiting] + w) / 2
            landed, found = roots.solve(field, middles, field.face_of(w))
            waiting[waiting] = ~(found & (_gap(field, landed, middles) <= 0.2 * _gap(field, points[waiting], w)))
            warnings.append(f"A continuum has {len(lines)} dimensions; its listed ends are samples of its edge.")
    if any(not np.isfinite(field.jacobian(w)).all() for w in isolated):
        warnings.append("The equations have no derivative at a steady state, so its stability is undecided.")
    return isolated, families, list(dict.fromkeys(warnings))


@compiled
def _slopes(a: Algebra) -> Kernel:
    pairs = [(top, bottom) for top in (a.f, a.named) for bottom in (a.y, a.symbols.p)]
    return Kernel([a.w, a.p], [ca.jacobian(*pair) for pair in pairs], range(4))


def _elasticities(field: Field, w: Array) -> dict[str, dict[str, float]] | None:
    """(p/q) dq/dp for each state and output q that is not zero, by the implicit function theorem."""
    f_y, f_p, q_y, q_p = _slopes(field.algebra)(w, field.p)
    if not np.isfinite(f_y).all() or len(roots.null_space(field, w)):
        return None
    with np.errstate(all="ignore"):
        slopes = (q_p - q_y @ np.linalg.solve(f_y, f_p)) * field.constants
    return {
        name: dict(zip(field.symbols.constants, (np.round(row / value, 12) + 0.0).tolist(), strict=True))
        for name, row, value, size in zip(field.names, slopes, field.values(w), field.value_sizes, strict=True)
        if abs(value) > 1e-12 * size
    }
