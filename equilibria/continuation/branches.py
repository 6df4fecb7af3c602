"""Branches of steady states in one parameter, their special points, and the switch from one branch to another."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ...models.compiled import Array
from ...ocp.nlp.newton import newton
from . import roots, spectra
from .arclength import (
    BOUNDARY,
    CLOSED,
    CORNER,
    PAST_CORNER,
    RANGE_END,
    SMALLEST_STEP,
    STALLED,
    UNBOUNDED,
    Node,
    Path,
    Steps,
    find_zero,
)
from .field import FREE, SLACK, Field

MAX_BRANCHES = 30
_FAR = 1e7  # in scales; a branch that runs off to infinity is cut here
_OFFSET = 1e-5  # a new branch is picked up this far from its branch point, where the tests have a sign


@dataclass(frozen=True, eq=False)
class Traced:
    """A curve that has been followed, with the reason for each of its two ends."""

    kind: str
    face: Array
    nodes: list[Node]
    ends: list[str]


def room_in_range(field: Field, values: Array) -> float:
    """The scaled distance of the first free parameters from the ends of their ranges."""
    pairs = zip(values, field.bounds.values(), strict=False)
    return min(min(value - b.min, b.max - value) / (b.max - b.min) for value, b in pairs)


class Branch(Path):
    """The steady states of one face as the first free parameter varies."""

    def __init__(self, field: Field, face: Array) -> None:
        self.field, self.face, self.n = field, face, field.n
        self.held = field.start[field.n + 1 :]
        self.scale = field.scale[: field.n + 1]
        self.metric = self.scale**-2.0
        # For each way onto another face: the state, and what it becomes there.
        self.exits = {
            f"face {k} {to}": (k, to)
            for k, options in enumerate(field.options)
            for to in (options if face[k] == FREE else (FREE,))
        }

    def point(self, v: Array) -> Array:
        return np.concatenate([v, self.held]) if len(self.held) else v

    def linearise(self, v: Array) -> tuple[Array, Array]:
        residuals, jacobian = self.field.equations(self.point(v), self.face)
        return residuals, jacobian[:, : self.n + 1]

    def jacobian(self, v: Array) -> Array:
        return self.linearise(v)[1]

    def inspect(self, node: Node) -> None:
        field, w = self.field, self.point(node.v)
        spectrum = np.linalg.eigvals(field.jacobian(w)) / field.rate
        size = np.abs(node.v / self.scale)[:-1].max()
        limits = {RANGE_END: room_in_range(field, node.v[self.n :]), BOUNDARY: field.margin(w) + SLACK}
        node.notes |= {"w": w, "spectrum": spectrum, "real parts": np.sort(spectrum.real), "size": size}
        node.notes["limits"] = limits | {UNBOUNDED: 1 - size / _FAR}
        node.tests = {
            "BP": self._determinant(node.v, node.tangent)[0],
            "LP": node.tangent[-1] / self.scale[-1],
            "H": spectra.hopf_test(spectrum),
        }
        growth = field.algebra.quotients(w, field.p)[0] / field.rate if self.face.any() else w
        for name, (k, to) in self.exits.items():
            node.tests[name] = growth[k] if to == FREE else (w[k] - (to - 1)) / self.scale[k]

    def limits(self, node: Node) -> dict[str, float]:
        return node.notes["limits"]

    def longest(self, node: Node, steps: Steps) -> float:
        return steps.longest * max(1.0, node.notes["size"])

    def cross(self, here: Node, new: Node) -> tuple[list[Node], str] | None:
        """As in `Path`, and the points found must account for every eigenvalue that changes sides."""
        if (passed := super().cross(here, new)) is None or not passed[0]:
            return passed
        nodes, end = passed
        last = nodes[-1]
        if last.kind or _change(here, last) <= sum(1 + (node.kind == "H") for node in nodes if node.kind):
            return passed
        if self.length(last.v - here.v) > 8 * SMALLEST_STEP:
            return None
        # No test shows it, however short the step: several eigenvalues cross at once, as in a symmetric model.
        if self.at_kink(last):
            return [*nodes[:-1], dataclasses.replace(last, kind=CORNER)], end
        critical = min(last.notes["spectrum"], key=lambda value: abs(value.real))
        notes = last.notes | {"multiple": True, "frequency": abs(critical.imag) * self.field.rate}
        return [*nodes[:-1], dataclasses.replace(last, notes=notes, kind="H" if critical.imag else "BP")], end

    def doubts(self, nodes: list[Node], new: Node) -> bool:
        here = nodes[-1]
        kinds = self.crossed(here, new)
        if len(kinds) > 1 and self.length(new.v - here.v) > 1e-4:
            return True
        if np.abs(new.notes["real parts"]).min() <= 1e-14 < 1e-9 < np.abs(here.notes["real parts"]).min():
            return True  # A step that lands just on a crossing would hide it.
        if len(nodes) < 2 or (step := self.length(new.v - here.v)) < 1e-4:
            return False
        # A real part that bends more than it is clear of zero could cross and return unseen.
        older, old, now = (node.notes["real parts"] for node in (nodes[-2], here, new))
        expected = old + (old - older) * step / self.length(here.v - nodes[-2].v)
        return bool((np.abs(now - expected) > 0.5 * (np.abs(old) + np.abs(now)) + 1e-11).any())

    def special(self, kind: str, before: Node, after: Node) -> Node | None:
        if kind == "BP":
            return self._branch_point(before, after)
        kinds = self.crossed(before, after)
        if kind == "LP" and any(other not in ("LP", "H") for other in kinds):
            # The side branch of a pitchfork turns at the branch point itself, which is no fold.
            if self.length(after.v - before.v) > 1e-4:
                return None
            return Node(after.v, after.tangent, notes={"real": False})
        node = super().special(kind, before, after)
        if node is not None and kind in ("H", "LP") and self.at_kink(node):
            node.kind = CORNER
        elif node is not None and kind == "H":
            frequency = spectra.frequency_of(node.notes["spectrum"])
            node.notes = node.notes | {"frequency": frequency * self.field.rate, "real": frequency > 1e-9}
        elif node is not None and kind in self.exits:
            face = self.face.copy()
            face[self.exits[kind][0]] = self.exits[kind][1]
            node.kind, node.notes = "BP", node.notes | {"face": face}
        return node

    def round_corner(self, node: Node) -> Node | None:
        if not self.at_kink(node) or (across := self.null_direction(node.v + PAST_CORNER * node.tangent)) is None:
            return None
        # Of the two ways along the far side's tangent, one leads back across the kink.
        for direction in (across, -across):
            new = self.correct(node.v + PAST_CORNER * direction, direction)
            if new and self.length(new.tangent - direction) < self.turn and min(self.limits(new).values()) >= 0:
                here, there, beyond = (self.jacobian(v) for v in (node.v, new.v, node.v + PAST_CORNER * node.tangent))
                if np.abs((there - beyond) * self.scale).sum() < np.abs((there - here) * self.scale).sum():
                    return new
        return None

    def at_kink(self, node: Node) -> bool:
        """Whether the Jacobian jumps here: it changes as much over a short step as over one ten times as long."""
        short, long = (
            np.abs((self.jacobian(node.v + step) - self.jacobian(node.v - step)) * self.scale).sum(axis=1)
            for step in (PAST_CORNER * node.tangent, 10 * PAST_CORNER * node.tangent)
        )
        size = np.abs(self.jacobian(node.v)) @ self.scale
        return bool(((short > long / 2) & (short > PAST_CORNER * size)).any())

    def _determinant(self, v: Array, tangent: Array) -> tuple[float, float]:
        """The sign, and the logarithm of the size, of a determinant that vanishes at branch points only."""
        return np.linalg.slogdet(np.concatenate([self.jacobian(v) * self.scale, [tangent / self.scale]]))

    def _branch_point(self, before: Node, after: Node) -> Node | None:
        """By Moore's system, which is regular where the branch's own equations are not."""
        n, scale = self.n, self.scale
        typical = max(self._determinant(node.v, node.tangent)[1] for node in (before, after))

        def determinant(share: float) -> float:
            sign, logarithm = self._determinant(self.between(before, after, share), before.tangent)
            return sign * np.exp(logarithm - typical)

        if (share := find_zero(determinant, 1e-6)) is None:
            return None
        guess = self.between(before, after, share)
        rows = np.maximum(*(np.abs(self.jacobian(node.v)) @ scale for node in (before, after)))

        def matrix(x: Array) -> Array:
            return self.jacobian(x * scale) * scale / rows[:, None]

        def curvature(x: Array, left: Array) -> Array:
            return np.array([left @ (matrix(x + e) - matrix(x - e)) / 2e-6 for e in 1e-6 * np.eye(n + 1)])

        def residual(all_: Array) -> Array:
            x, left, gap = all_[: n + 1], all_[n + 1 : -1], all_[-1]
            return np.concatenate(
                [self.linearise(x * scale)[0] / rows + gap * left, left @ matrix(x), [left @ left - 1]]
            )

        def jacobian(all_: Array) -> Array:
            x, left, gap = all_[: n + 1], all_[n + 1 : -1], all_[-1]
            top = np.column_stack([matrix(x), gap * np.eye(n), left])
            middle = np.column_stack([curvature(x, left), matrix(x).T, np.zeros(n + 1)])
            return np.vstack([top, middle, np.concatenate([np.zeros(n + 1), 2 * left, [0]])])

        start = np.concatenate([guess / scale, np.linalg.svd(matrix(guess / scale))[0][:, -1], [0]])
        root = newton(residual, jacobian, start, tolerance=1e-15)
        x, left = root.x[: n + 1], root.x[n + 1 : -1]
        # A gap means two curves that pass close by: the step has jumped from one to the other.
        if not root.residual < 1e-9 or abs(root.x[-1]) > 1e-10:
            return None
        if self.length(x * scale - guess) > self.length(after.v - before.v):
            return None
        # The two branches leave along the directions of the null space in which the curvature vanishes too.
        null = np.linalg.svd(matrix(x))[2][-2:]
        (low, high), axes = np.linalg.eigh(null @ curvature(x, left) @ null.T)
        ways = [(axes @ [np.sqrt(abs(high)), side * np.sqrt(abs(low))]) @ null for side in (1, -1)]
        other = min(ways, key=lambda way: abs(way @ (before.tangent / scale))) * scale
        node = Node(
            x * scale, before.tangent, notes={"face": self.face, "direction": other / (self.length(other) or 1)}
        )
        self.inspect(node)
        return node


def _change(before: Node, after: Node) -> int:
    """How many eigenvalues have clearly changed sides."""
    old, new = before.notes["real parts"], after.notes["real parts"]
    return int(np.count_nonzero((old * new < 0) & (np.minimum(np.abs(old), np.abs(new)) > 1e-14)))


def same_point(field: Field, one: Node, other: Node) -> bool:
    return one.kind == other.kind and np.abs((one.notes["w"] - other.notes["w"]) / field.scale).max() < 1e-6


def trace_branches(field: Field, w: Array, face: Array, steps: Steps, switch: bool) -> tuple[list[Traced], list[str]]:
    """The branch through a steady state and, with `switch`, all that can be reached from it; and warnings."""
    path = Branch(field, face)
    start = path.begin(w[: field.n + 1])
    for side in (1, -1) if start is None else ():
        # The start may itself be a branch point.
        beside = w + side * 1e-4 * field.scale * (np.arange(len(w)) == field.n)
        (beside,), (found,) = roots.solve(field, beside[None], face)
        if found and room_in_range(field, beside[field.n :]) >= 0:
            start = start or path.begin(beside[: field.n + 1])
    if start is None:
        return [], []
    if abs(start.tests["LP"]) < 1e-7 or np.abs(start.notes["real parts"]).min() < 1e-10:
        # A special point shows as a change of sign, so step off it.
        inward = np.sign(
            start.tangent[-1] * (next(iter(field.bounds.values())).max - 1e-3 * path.scale[-1] - w[field.n])
        )
        direction = start.tangent * (inward or 1)
        near = [path.correct(start.v + side * 1e-4 * direction, direction) for side in (1, -1)]
        start = next((node for node in near if node and min(path.limits(node).values()) >= 0), start)
    traced = [Traced("steady", face, *path.both_ways(start, steps))]
    warnings: list[str] = []
    left: list[Node] = []
    for branch in traced:
        for node in branch.nodes if switch else ():
            if node.kind != "BP" or "face" not in node.notes or field.degenerate(node.notes["w"]):
                continue
            met = [other for b in traced for other in b.nodes if other.kind and other is not node] + left
            if any(same_point(field, node, other) for other in met):
                continue
            left.append(node)
            where = f"{field.free[0]} = {node.v[-1]:.8g}"
            if len(traced) == MAX_BRANCHES:
                return traced, [*warnings, f"Only the first {MAX_BRANCHES} branches were followed."]
            if (new := _leave(field, node, steps)) is None:
                warnings.append(f"The other branch at {where} was not followed: it is a continuum, or degenerate.")
            elif len(new.nodes) > 1:
                traced.append(new)
    return traced, warnings


def _leave(field: Field, point: Node, steps: Steps) -> Traced | None:
    """The other branch through a branch point."""
    path = Branch(field, point.notes["face"])
    direction = point.notes.get("direction")
    if direction is None:
        if (first := path.begin(point.v)) is None:
            return None
        direction = first.tangent
    halves: list[tuple[list[Node], str]] = []
    for side in (1, -1):
        node = path.correct(point.v + side * _OFFSET * direction, side * direction)
        if node is None:
            halves.append(([], STALLED))
        elif outside := [name for name, room in path.limits(node).items() if room < 0]:
            halves.append(([], outside[0]))
        elif (far := path.correct(node.v + 1e-2 * node.tangent, node.tangent)) and roots.spreads(field, far.notes["w"]):
            return None
        else:
            halves.append(path.follow(node, steps))
            if halves[0][1] == CLOSED:
                return Traced("steady", path.face, halves[0][0], [CLOSED, CLOSED])
    (ahead, end), (behind, other) = halves
    if end == other == STALLED and len(ahead) + len(behind) <= 2:
        return None
    return Traced("steady", path.face, [*behind[::-1], dataclasses.replace(point), *ahead], [other, end])
