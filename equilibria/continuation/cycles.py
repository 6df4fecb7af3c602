"""The verb `cycle`: the periodic orbit on which a model settles from its initial state."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...models.accepted import BoundsLike
from ...models.compiled import Array
from ...models.errors import InputError, count, number, positive
from ...models.expressions import Expression, Name
from ...models.integration.curves import spread
from ...models.model import Model
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Result, Table
from ...ocp.solvers.catalogue import Solver
from . import roots
from .arclength import Node
from .diagram import read_steps
from .families import Families, through_orbit
from .field import Field, read_range, require_newton
from .flow import Flow
from .orbits import Orbits
from .portrait import portrait
from .seasons import Seasons, find_period, is_forced
from .steady import table_of

_BUDGET = 1_500_000  # steps of the integrator before the search gives up
_SAMPLES = 8000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cycle(Result):
    """A periodic orbit. Its tables are "orbit" and, where there are any, "cycles" and "portrait".

    Attributes:
        period: Its length in time.
        multiplier: The modulus of the largest of the `multipliers`. Below 1 the orbit is stable.
        multipliers: The non-trivial Floquet multipliers.
        minimum: Of each state and output over the orbit.
        maximum: Likewise.
        states: The model's states.
        points: With `vary`, the special points on the branch of cycles.
        curves: With `vary`, the branch's type and why each end is one.
        steady_state: Where the model settles instead, if it does. The status is then "unsolved".
    """

    task: ClassVar[str] = "cycle"
    period: float = np.nan
    multiplier: float = np.nan
    multipliers: tuple[complex, ...] = ()
    minimum: Mapping[str, float] = dataclasses.field(default_factory=dict)
    maximum: Mapping[str, float] = dataclasses.field(default_factory=dict)
    states: tuple[str, ...] = ()
    points: tuple[dict[str, Any], ...] = ()
    curves: tuple[dict[str, Any], ...] = ()
    steady_state: Mapping[str, float] | None = None  # where the model settles instead, if it does
    data: Mapping[str, Table] = dataclasses.field(default_factory=dict)

    def results(self) -> dict[str, Any]:
        if not self.data:
            return {"steady_state": self.steady_state} if self.steady_state else {}
        names = ("period", "multiplier", "multipliers", "minimum", "maximum", "states", "points", "curves")
        return {name: getattr(self, name) for name in names}

    def tables(self) -> dict[str, Table]:
        return dict(self.data)


class _NoCycle(Exception):
    def __init__(self, reason: str, state: dict[str, float] | None = None) -> None:
        self.reason, self.state = reason, state


def cycle(
    model: Model,
    vary: Mapping[str, BoundsLike] | None = None,
    *,
    period: float | None = None,
    step: float = 0.04,
    steps: int = 2000,
    solver: str | Solver = "newton",
    tolerance: float = 1e-7,
    seed: int = 0,
    strict: bool = True,
) -> Cycle:
    """The cycle that the initial state settles on and, with `vary`, the branch of cycles through it.

    Args:
        model: A model without events.
        vary: One parameter and its finite range. The equations may then not change with time.
        period: If time drives the equations, the time after which they repeat; by default it is read from them.
        step: The longest step of the continuation, where the range and each state's size count as 1.
        steps: The most steps each way.
        solver: Only "newton".
        tolerance: The bound on the orbit's relative error.
        seed: Has no effect: there are no random starts. It is accepted so that all the verbs can be called alike.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The orbit, with its period and its multipliers.

    Raises:
        InputError: If the model has events or starts outside its ranges, or `vary` or `period` does not suit it.
        SolveError: If the model settles on no cycle or a check fails, unless `strict` is false.
    """
    watch = Stopwatch()
    require_newton(solver)
    tolerance, limits = number("method.tolerance", tolerance, 1e-9, 1e-3), read_steps(step, steps)
    count("method.seed", seed, 0, 2**32)
    free = read_range("problem.vary", model, vary) if vary else {}
    if is_forced(model.adding_parameters({n: b.start for n, b in free.items()}, free) if free else model):
        if vary:
            raise InputError("problem.vary", "a branch of cycles needs equations that do not change with time.")
        period = find_period(model) if period is None else positive("problem.period", period)
        return _seasonal(Seasons(model, period), tolerance).conclude(watch, strict)
    if period is not None:
        raise InputError("problem.period", "the equations do not change with time, so the period is theirs to set.")
    field = Field(model, free)
    field.model.initial_state()
    if field.margin(field.start) < -1e-9:
        values = field.values(field.start)
        k = int(np.argmax(np.maximum(field.low - values, values - field.high)))
        raise InputError("initial", f"this start gives {field.names[k]} = {values[k]:.6g}, outside its range.")
    method: dict[str, Any] = {"name": "collocation", "solver": "newton", "tolerance": tolerance}
    try:
        path, node, warnings = _settle(field, 10 * tolerance)
    except _NoCycle as verdict:
        return Cycle(steady_state=verdict.state, method=method, failure=("unsolved", verdict.reason)).conclude(
            watch, strict
        )

    for _ in range(3):
        with phase("verify"):
            checks = orbit_checks(path, node, tolerance)
        path.detail /= 30
        if checks[0].passed and checks[1].passed:
            break
        moved = path.rebase(node)
        node = path.fixed(moved.notes["mesh"], moved.v) or node
    else:
        checks = orbit_checks(path, node, tolerance)
    orbit = path.describe(node)
    times = np.union1d(np.linspace(0, 1, 401), spread(node.notes["mesh"], [0, 0.25, 0.5, 0.75]))
    points = path.flow.points(path.curve(node)(times), path.inputs(node.v))
    data = {"orbit": {"t": times * orbit["period"]} | dict(zip(field.names, field.values(points).T, strict=True))}
    families = through_orbit(path, node, limits) if vary else Families()
    data |= {name: t for name, t in (("cycles", table_of(families.rows)), ("portrait", portrait(field, points))) if t}
    return Cycle(
        period=orbit["period"],
        multiplier=orbit["multiplier"],
        multipliers=tuple(orbit["multipliers"]),
        minimum=orbit["minimum"],
        maximum=orbit["maximum"],
        states=model.states,
        points=tuple(families.points),
        curves=tuple(families.curves),
        data=data,
        certificate=Certificate((*checks, *families.checks())),
        claim="The stable cycle that the initial state approaches; other attractors may exist beside it.",
        method=method | {"intervals": len(node.notes["mesh"]) - 1},
        warnings=(*warnings, *families.warnings),
        labels=model.labels,
    ).conclude(watch, strict)


def _seasonal(seasons: Seasons, tolerance: float) -> Cycle:
    model = seasons.model
    method = {"name": "shooting", "solver": "newton", "tolerance": tolerance, "forcing": seasons.period}
    if (season := seasons.settle()) is None:
        why = "The trajectory settles on no cycle of a few seasons. It may be chaotic, quasi-periodic or very slow."
        return Cycle(method=method, failure=("unsolved", why))
    orbit = season.orbit
    maximum = {name: peak.value for name, peak in orbit.peak().items()}
    troughs = orbit.peaks([Expression.of(-Name(name)) for name in orbit.names])
    minimum = {name: 0.0 - peak.value for name, peak in zip(orbit.names, troughs, strict=True)}
    sizes = zip(model.states, seasons.field.sizes, strict=True)
    if all(
        maximum[name] - minimum[name] <= tolerance * max(abs(maximum[name]), tolerance * size) for name, size in sizes
    ):
        state = {name: maximum[name] for name in model.states}
        return Cycle(steady_state=state, method=method, failure=("unsolved", _at_rest(state)))
    with phase("verify"):
        checks = seasons.checks(season, tolerance)
    return Cycle(
        period=season.period,
        multiplier=float(abs(season.multipliers[0])),
        multipliers=tuple(map(complex, season.multipliers)),
        minimum=minimum,
        maximum=maximum,
        states=model.states,
        data={"orbit": orbit.table()},
        certificate=Certificate(tuple(checks)),
        claim="The seasonal cycle that the initial state approaches; other attractors may exist beside it.",
        method=method,
        labels=model.labels,
    )


def _at_rest(state: Mapping[str, float]) -> str:
    where = ", ".join(f"{name} = {value:.6g}" for name, value in list(state.items())[:8])
    return f"This start settles on a steady state, not on a cycle: {where}."


def orbit_checks(path: Orbits, node: Node, tolerance: float) -> list[Check]:
    return [
        Check("orbit", path.mismatch(node), tolerance, "against an adaptive integration"),
        Check("trivial multiplier", node.notes["trivial"], 100 * tolerance, "its distance from 1"),
        Check("ranges", max(0.0, -path.describe(node)["margin"]), 1e-7),
    ]


def _settle(field: Field, detail: float) -> tuple[Orbits, Node, list[str]]:
    """Integrate over longer and longer spans until the trajectory is close to a stable cycle."""
    flow, u = Flow(field, field.start), field.start[field.n :]
    z, span, elapsed, spent = flow.encode(field.start), 50 / field.rate, 0.0, 0
    if (moment := flow.run(z, u, np.array([0, 0.1 / field.rate]), 1e-11)) is not None:
        # Compartments that start empty have filled by now, and can take logarithms too.
        flow, z = _recoded(flow, moment[0][-1], flow.points(moment[0][-1], u))
    approached: list[tuple[float, Orbits, Node]] = []
    neutral = 0
    for _ in range(80):
        times = np.linspace(0, span, _SAMPLES)
        run = flow.run(z, u, times, 1e-9)
        if run is None or not np.abs((points := flow.points(run[0], u)) / field.scale).max() < 1e30:
            raise _NoCycle(
                f"The trajectory blows up or cannot be followed between t = {elapsed:.6g} and {elapsed + span:.6g}."
            )
        z, elapsed, spent = run[0][-1], elapsed + span, spent + run[1][-1]
        _refuse_rest(field, points, np.ptp(run[0] / flow.sizes, axis=0).max() < 1e-13)
        anchor, periods = _returns(times, points[:, : field.n] / field.scale[: field.n])
        for period, gap in periods:
            if gap > 0.02:
                continue
            # A share that dies away while the others cycle is put on its boundary.
            lap = points[np.searchsorted(times, times[anchor] - period) : anchor + 1, : field.n]
            w = points[anchor].copy()
            for k, kind in enumerate(flow.kinds):
                ends = [end for end in (0, 1) if kind and np.abs(lap[:, k] - end).max() < 1e-10 * field.scale[k]]
                w[k] = (
                    ends[0]
                    if ends
                    else w[k]
                    if not kind
                    else np.clip(w[k], 1e-300, 1 - 1e-16 if kind == "logit" else np.inf)
                )
            lasting, start = _recoded(flow, run[0][anchor], w)
            path = Orbits(lasting, detail)
            node = path.through(start, u, period)
            if node is None or node.notes["amplitude"] < 1e-7:
                neutral += gap < 1e-4
                continue
            largest = np.abs(node.notes["multipliers"]).max(initial=0)
            if largest > 1 - 1e-7:
                neutral += largest < 1 + 1e-7
                continue
            swing = np.maximum(np.ptp(path.values(node.v), axis=(0, 1)), 1e-3 * path.flow.sizes)
            nearby = path.curve(node)(np.linspace(-0.05, 0.05, 4001) % 1)
            distance = np.abs((nearby - start) / swing).max(axis=1).min()
            if distance < 2e-3:
                return path, node, []
            approached.append((distance, path, node))
            break
        if neutral >= 8:
            raise _NoCycle(
                "The trajectory closes, but on no isolated, attracting cycle: it seems to be one of a family."
            )
        if spent > _BUDGET:
            break
        span = min(2 * span, 40 * periods[0][0]) if periods else 2 * span
    if len(approached) > 2 and approached[-1][0] < min(0.05, approached[-2][0], approached[-3][0]):
        distance, path, node = approached[-1]
        return (
            path,
            node,
            [f"At t = {elapsed:.6g} the trajectory was still {distance:.1%} off this cycle, and closing in."],
        )
    raise _NoCycle(
        f"By t = {elapsed:.6g} the trajectory has settled on neither a cycle nor a steady state. "
        "It may be chaotic, quasi-periodic or very slow; the task simulate shows it."
    )


def _recoded(flow: Flow, z: Array, w: Array) -> tuple[Flow, Array]:
    """The flow in the coordinates that suit the point w, and that point in them; z keeps the digits that w lacks."""
    other = Flow(flow.field, w)
    return other, np.where((np.array(other.kinds) == flow.kinds) & (np.array(flow.kinds) != ""), z, other.encode(w))


def _refuse_rest(field: Field, points: Array, still: bool) -> None:
    """Raise if the trajectory has come to a steady state that it will not leave."""
    last = points[-1]
    if np.ptp(points[-_SAMPLES // 4 :] / field.scale, axis=0).max() > 1e-3:
        return
    rounded = np.where(np.abs(last - np.round(last)) < 1e-5 * field.scale, np.round(last), last)
    faces = np.array([field.face_of(last), field.face_of(rounded)])
    for w, found in zip(*roots.solve(field, np.array([last, last]), faces), strict=True):
        rest, distance = field.describe(w), np.abs((w - last) / field.scale).max()
        # An unstable direction across a face cannot be taken by a trajectory that lies in the face.
        moving = field.face_of(field.start) == 0
        lead = np.linalg.eigvals(np.nan_to_num(field.jacobian(w))[moving][:, moving]).real.max(initial=-1.0)
        if found and distance < 1e-5 and (still or lead < 1e-9 * field.rate * (1 if distance < 1e-8 else -1)):
            raise _NoCycle(_at_rest(rest["state"]), rest["state"])


def _returns(times: Array, states: Array) -> tuple[int, list[tuple[float, float]]]:
    """A late sample, and the last few times that the trajectory came by it: how long before, and how far off."""
    states = states / np.maximum(np.ptp(states[len(times) // 2 :], axis=0), 1e-7)
    velocity = np.gradient(states, axis=0)
    late = 3 * len(times) // 4
    speed = np.linalg.norm(velocity[late:-1], axis=1)
    # Fast enough to mark a moment, and not within a jump that the samples do not resolve.
    anchor = late + int(np.argmin(np.where(speed >= min(0.01, 0.5 * speed.max()), speed, np.inf)))
    side = (states[:anchor] - states[anchor]) @ velocity[anchor]
    found = []
    for k in np.flatnonzero((side[:-1] < 0) & (side[1:] >= 0))[::-1]:
        share = side[k] / (side[k] - side[k + 1])
        gap = np.abs(states[k] + share * (states[k + 1] - states[k]) - states[anchor]).max()
        if gap < 0.1:
            found.append((float(times[anchor] - times[k] - share * times[1]), float(gap)))
    # A later return is worth trying only if it is much closer, as after a period doubling.
    closer = [pair for k, pair in enumerate(found[:8]) if all(pair[1] < 0.3 * gap for _, gap in found[:k])]
    return anchor, closer
