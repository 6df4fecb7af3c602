"""Branches of cycles in one parameter, as plain data with their checks."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.progress import phase, progress
from ...models.results import Check
from .arclength import STALLED, STEP_LIMIT, Node, Steps
from .branches import Traced
from .field import Field
from .flow import Flow
from .orbits import HOPF, Orbits

DETAIL = 1e-6  # the size allowed to the last coefficient of each interval's polynomial
_CHECKED = 12


@dataclass
class Families:
    """`rows` for a table, the special `points`, a line on each of the `curves`, and the worst errors met."""

    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    points: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    curves: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    mismatch: float = 0.0
    outside: float = 0.0

    def add(self, path: Orbits, nodes: list[Node], ends: list[str]) -> None:
        name, number = path.field.free[0], len(self.curves)
        self.curves.append({"type": "cycle", "number": number, "points": len(nodes), "ends": ends})
        for node in nodes:
            orbit = path.describe(node)
            self.outside = max(self.outside, -orbit.pop("margin"))
            row = {
                "(curve)": number,
                name: node.v[-1],
                "(period)": orbit["period"],
                "(multiplier)": orbit["multiplier"],
            }
            row |= {"(stable)": orbit["stable"], "(point)": node.kind}
            self.rows.append(
                row | {f"{end[:3]} {n}": x for end in ("minimum", "maximum") for n, x in orbit[end].items()}
            )
            if node.kind:
                self.points.append({"type": node.kind, "parameters": {name: float(node.v[-1])}, **orbit})
        for end, node in zip(ends, (nodes[0], nodes[-1]), strict=True):
            if end in (STALLED, STEP_LIMIT):
                self.warnings.append(unfinished("A branch of cycles", end, f"{name} = {node.v[-1]:.8g}"))
        if lost := [node for node in nodes if node.notes["trivial"] > 1e-3]:
            self.warnings.append(
                f"The multipliers of {len(lost)} cycles, the first at {name} = {lost[0].v[-1]:.8g}, are lost in "
                "rounding, so their stability is uncertain and no special point was sought among them."
            )
        with phase("verify"):
            chosen = [n for k, n in enumerate(nodes) if n.kind or k % max(1, len(nodes) // _CHECKED) == 0]
            self.mismatch = max(self.mismatch, *map(path.mismatch, chosen))

    def checks(self) -> list[Check]:
        if not self.curves:
            return []
        return [
            Check("cycles", self.mismatch, 1e-5, "integrated anew: the special ones and a sample of the others"),
            Check("ranges of cycles", self.outside, 1e-6),
        ]


def unfinished(what: str, end: str, where: str) -> str:
    if end == STALLED:
        return f"{what} stalled at {where}; what lies beyond is unknown."
    return f"{what} was left at {where} after its limit of steps; raise method.steps to see more."


def through_orbit(path: Orbits, node: Node, steps: Steps) -> Families:
    """The branch through one cycle."""
    families = Families()
    path.first_period, path.detail = np.exp(node.v[-2]), DETAIL
    families.add(path, *path.both_ways(node, steps))
    return families


def from_hopf_points(field: Field, branches: list[Traced], steps: Steps) -> Families:
    """The branches born at the Hopf points. One that joins two of them is followed once."""
    families = Families()
    reached: list[Any] = []
    seeds = [(node, b.face) for b in branches for node in b.nodes if node.kind == "H" and "multiple" not in node.notes]
    for seed, face in seeds:
        w, frequency = seed.notes["w"], seed.notes["frequency"]
        mark = np.array([np.log(2 * np.pi / frequency), w[field.n] / field.scale[field.n]])
        if any(np.abs(mark - other).max() < 1e-3 for other in reached):
            continue
        where = f"{field.free[0]} = {w[field.n]:.8g}"
        progress(f"following the cycles born at {where}")
        path = Orbits(Flow(field, field.pin(w, face)), DETAIL)
        path.first_period = 2 * np.pi / frequency
        if (start := path.from_hopf(w, frequency)) is None:
            families.warnings.append(f"No cycle could be started at the Hopf point at {where}.")
            continue
        nodes, end = path.follow(start, steps)
        families.add(path, nodes, [HOPF, end])
        if end == HOPF:
            reached.append(nodes[-1].v[-2:] / [1, field.scale[field.n]])
    return families
