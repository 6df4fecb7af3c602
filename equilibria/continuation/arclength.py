"""Pseudo-arclength continuation of any curve given by one equation fewer than unknowns."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.progress import count_iterations

SMALLEST_STEP = 1e-9
PAST_CORNER = 1e-7  # a step that surely crosses a kink at which the smallest steps fail
CORNER = "corner"
STALLED, STEP_LIMIT, CLOSED = "stalled", "step limit", "closed"
RANGE_END, BOUNDARY, UNBOUNDED = "end of range", "boundary", "unbounded"


@dataclass(eq=False)
class Node:
    """A point of a curve. A special point lies where one of the `tests` changes sign; `kind` then names it."""

    v: Array
    tangent: Array
    tests: dict[str, float] = dataclasses.field(default_factory=dict)
    notes: dict[str, Any] = dataclasses.field(default_factory=dict)
    kind: str = ""


@dataclass(frozen=True)
class Steps:
    """The `longest` step, in scaled units, and the `most` steps in each direction."""

    longest: float = 0.04
    most: int = 2000


class Path(abc.ABC):
    """A curve. Subclasses give the equations and say what to watch for."""

    scale: Array  # the typical size of each unknown
    metric: Array  # the weight of each unknown's square in the arclength
    turn = 0.15  # the largest angle between the tangents at the ends of a step
    accuracy = 1e-13
    patience = 2  # corrections that need not halve the residual
    closes = True

    @abc.abstractmethod
    def linearise(self, v: Array) -> tuple[Array, Any]:
        """The residuals and their Jacobian."""

    def reach(self, jacobian: Any, sizes: Array) -> Array:
        """How far each residual moves when the unknowns move by these sizes."""
        return np.abs(jacobian) @ sizes

    def solve(self, jacobian: Any, rows: Array, border: Array, right: Array) -> Array:
        """Solve with the Jacobian and one more row. `rows` are weights that balance the equations."""
        matrix = np.concatenate([jacobian, border[None]])
        return np.linalg.solve(matrix * rows[:, None], right * rows[:, None])

    @abc.abstractmethod
    def inspect(self, node: Node) -> None:
        """Fill in the node's tests and notes."""

    def limits(self, node: Node) -> dict[str, float]:
        """For each way in which the curve can end, a number that is negative beyond that end."""
        return {}

    def rebase(self, node: Node) -> Node:
        """Adapt the equations to the node from which the next step starts."""
        return node

    def longest(self, node: Node, steps: Steps) -> float:
        return steps.longest

    def doubts(self, nodes: list[Node], new: Node) -> bool:
        """Whether a step to `new` may have passed over something, and so should be shorter."""
        return False

    def special(self, kind: str, before: Node, after: Node) -> Node | None:
        """The special point between two nodes at which a test has opposite signs, if there really is one."""
        return self.locate(before, after, lambda node: node.tests[kind])

    def round_corner(self, node: Node) -> Node | None:
        """Where steps fail just after a node because the equations have a kink: the first node beyond it."""
        return None

    def length(self, vector: Array) -> float:
        return math.sqrt(self.metric @ (vector * vector))

    def correct(self, guess: Array, direction: Array, sharp: bool = False) -> Node | None:
        """The node in the plane through `guess` across `direction`; if `sharp`, to the last digits."""
        # Newton's steps here are undamped, since a failure only shortens the step, and each also yields the tangent.
        v, border, before = guess, self.metric * direction, math.inf
        right, rows = np.zeros((len(v), 2)), np.ones(len(v))
        right[-1, 1] = 1
        try:
            with np.errstate(all="ignore"):
                for done in range(6 + 2 * self.patience):
                    right[:-1, 0], jacobian = self.linearise(v)
                    if not done:
                        reach = self.reach(jacobian, np.maximum(self.scale, np.abs(v)))
                        rows[:-1] = 1 / (reach + (reach == 0))
                    error = np.abs(right[:, 0] * rows).max()
                    stuck = not error < (0.5 * before if done > self.patience or error < 1e-10 else 1e3)
                    if stuck and not error < 1e-10:
                        return None
                    change, tangent = self.solve(jacobian, rows, border, right).T
                    if stuck or error <= self.accuracy / (100 if sharp else 1):
                        break
                    v, before = v - change, error
                else:
                    return None
                count_iterations(done)
                if not 0 < (length := self.length(tangent)) < math.inf:
                    return None
                self.inspect(node := Node(v, tangent / length))
        except np.linalg.LinAlgError:
            return None
        return node

    def begin(self, v: Array) -> Node | None:
        """The node at or next to `v`, with either of its two tangents."""
        return None if (direction := self.null_direction(v)) is None else self.correct(v, direction)

    def null_direction(self, v: Array) -> Array | None:
        """The unit vector along which the equations do not change at `v`, in either sense."""
        matrix = self.linearise(v)[1] * self.scale
        if not np.isfinite(matrix).all():
            return None
        matrix /= np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-300)
        direction = np.linalg.svd(matrix)[2][-1] * self.scale
        return direction / length if (length := self.length(direction)) else None

    def between(self, before: Node, after: Node, share: float) -> Array:
        """The cubic through two nodes."""
        chord = after.v - before.v
        span = self.length(chord)
        bend = (1 - share) * (span * before.tangent - chord) - share * (span * after.tangent - chord)
        return before.v + share * chord + share * (1 - share) * bend

    def locate(self, before: Node, after: Node, test: Callable[[Node], float], within: float = 1e-12) -> Node | None:
        """The node between two at which `test` vanishes."""
        seen: dict[float, Node] = {0.0: before, 1.0: after}

        def value(share: float) -> float:
            if share not in seen:
                if (node := self.correct(self.between(before, after, share), before.tangent, True)) is None:
                    return np.nan
                seen[share] = node
            return test(seen[share])

        share = find_zero(value, within / max(self.length(after.v - before.v), within))
        return None if share is None else dataclasses.replace(seen[share])

    def crossed(self, before: Node, after: Node) -> list[str]:
        """The tests that change sign. NaN is a test that does not apply."""
        pairs = ((kind, old, after.tests.get(kind, np.nan)) for kind, old in before.tests.items())
        return [kind for kind, a, b in pairs if (a > 0 >= b or b > 0 >= a) and max(abs(a), abs(b)) > 1e-13]

    def follow(self, start: Node, steps: Steps) -> tuple[list[Node], str]:
        """The nodes from `start` along its tangent, special ones among them, and why they end."""
        found, plain, step = [start], [start], steps.longest / 8
        curvature: Any = 0.0
        while len(plain) <= steps.most:
            here = self.rebase(plain[-1])
            step = min(step, self.longest(here, steps))
            while True:
                guess = here.v + step * here.tangent
                # The last step's bend, carried on, saves a correction. It is of no use once the unknowns have changed.
                new = self.correct(guess + step**2 / 2 * curvature if here is plain[-1] else guess, here.tangent)
                if new is not None:
                    bend = max(self.length(new.tangent - here.tangent), 2 * self.length(new.v - guess) / step)
                    smooth = bend <= self.turn and (step < 8 * SMALLEST_STEP or not self.doubts(plain, new))
                    if smooth and (passed := self.cross(here, new)) is not None:
                        break
                if (step := step * 0.47) < SMALLEST_STEP:
                    break
            if step < SMALLEST_STEP:
                if (beyond := self.round_corner(here)) is None:
                    return found, self._stall(here)
                found += [dataclasses.replace(here, kind=CORNER), beyond]
                plain, step, curvature = [*plain, beyond], PAST_CORNER, 0.0
                continue
            assert new is not None and passed is not None
            nodes, end = passed
            if self.closes and len(plain) > 3 and (way := self._way_home(start, here, new)) is not None:
                return [*found, *(n for n in nodes if n.kind and self.length(n.v - here.v) < way), start], CLOSED
            found += nodes
            if end:
                return found, end
            plain.append(new)
            curvature = (new.tangent - here.tangent) / step
            step = max(SMALLEST_STEP, step * min(2.0, max(0.7, 0.7 * self.turn / max(bend, 1e-9))))
        return found, STEP_LIMIT

    def both_ways(self, start: Node, steps: Steps) -> tuple[list[Node], list[str]]:
        """The whole curve through a node, and why each of its ends is one."""
        turned = Node(start.v, -start.tangent, notes=dict(start.notes))
        self.inspect(turned)
        ahead, end = self.follow(start, steps)
        if end == CLOSED:
            return ahead, [end, end]
        behind, other = self.follow(turned, steps)
        return behind[:0:-1] + ahead, [other, end]

    def _stall(self, node: Node) -> str:
        """Equations often turn singular just at an end of the curve, which is then no failure."""
        return next((name for name, room in self.limits(node).items() if name == RANGE_END and room < 1e-6), STALLED)

    def _way_home(self, start: Node, here: Node, new: Node) -> float | None:
        border = self.metric * start.tangent
        behind, ahead = border @ (here.v - start.v), border @ (new.v - start.v)
        if not behind < 0 <= ahead:
            return None
        miss = self.length(self.between(here, new, behind / (behind - ahead)) - start.v)
        return self.length(start.v - here.v) if miss < 0.01 * (ahead - behind) else None

    def cross(self, here: Node, new: Node) -> tuple[list[Node], str] | None:
        """The special points of a step and its last node, and the end that it meets; None if it must be shorter."""
        nodes, end = [], ""
        for kind in self.crossed(here, new):
            if (node := self.special(kind, here, new)) is None:
                return None
            if node.notes.get("real", True):
                node.kind = node.kind or kind
                nodes.append(node)
        nodes.sort(key=lambda node: self.length(node.v - here.v))
        for name in [name for node in [*nodes, new] for name, left in self.limits(node).items() if left < 0]:

            def room(node: Node, name: str = name) -> float:
                return self.limits(node)[name]

            # A fold may poke over an end and come back within one step.
            if name != end and (beyond := next((node for node in [*nodes, new] if room(node) < 0), None)) is not None:
                on_edge = [node for node in nodes if 0 <= room(node) < 1e-8]
                last = on_edge[-1] if on_edge else here if room(here) < 1e-8 else self.locate(here, beyond, room)
                if last is None:
                    return None
                new, end = last, name
                nodes = [node for node in nodes if self.length(node.v - here.v) <= self.length(new.v - here.v)]
        return nodes + [new] * (new is not here and new not in nodes), end


def find_zero(function: Callable[[float], float], within: float) -> float | None:
    """A zero in [0, 1], at whose ends the signs differ, by the Illinois rule; None if the function is undefined."""
    a, b, at_a, at_b = 0.0, 1.0, function(0.0), function(1.0)
    if at_a == 0:
        return a
    for _ in range(80):
        if at_b == 0 or abs(b - a) <= within:
            break
        c = b - at_b * (b - a) / (at_b - at_a)
        if not np.isfinite(c) or not np.isfinite(at_c := function(c)):
            return None
        a, at_a = (b, at_b) if (at_c > 0) != (at_b > 0) else (a, at_a / 2)
        b, at_b = c, at_c
    return b
