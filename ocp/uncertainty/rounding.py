"""Kinks along a path, rounded for the solver: fixed steps would turn each into many small ones."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from ...models.compiled import Array
from ...models.expressions import Call, Expression, Name, Node
from .course import Course
from .following import Following


@dataclass(frozen=True, eq=False)
class Rounding:
    """A `course` in which each max(a, b) is a hyperbola, with a constant for its width. `sizes` are those of a - b."""

    course: Course
    sizes: dict[str, float]

    @classmethod
    def of(cls, course: Course, choices: Array, draw: Array) -> Rounding | None:
        """None if no kink depends on a state or a control. Raises `SolveError` if this lane cannot be followed."""
        structure, gaps = course.model.structure, dict[Node, Name]()
        moving = structure.depending_on([*structure.equations, *course.controls])

        def larger(one: Node, other: Node, sign: int = 1) -> Node:
            width = gaps.setdefault(one - other, Name(f"(kink {len(gaps)})"))
            return (one + other + Call("sqrt", ((one - other) ** 2 + width**2,)) * sign) / 2

        def rounded(node: Node) -> Node:
            if moving.isdisjoint(node.names):
                return node
            match node:
                case Call("max" | "min" as word, parts):
                    return functools.reduce(functools.partial(larger, sign=1 if word == "max" else -1), parts)
                case Call("abs", (x,)):
                    return larger(x, -x)
                case Call("clip", (x, low, high)):
                    return larger(larger(x, low), high, -1)
            return node

        model, measures = course.model.rewritten(rounded), tuple(m.rewrite(rounded) for m in course.measures)
        if not gaps:
            return None
        names = [name.name for name in gaps.values()]
        course = dataclasses.replace(course, model=model.assigned(dict.fromkeys(names, 0.0)), measures=measures)  # type: ignore[arg-type]
        path = Following(course, 1e-6).trajectory(choices, draw)
        sizes = (np.abs(path.scan([Expression.of(gap)], 3)[1]).mean() for gap in gaps)
        return cls(course, {name: float(size) or 1.0 for name, size in zip(names, sizes, strict=True)})

    def at(self, width: float) -> Course:
        """With each kink rounded over this share of its size."""
        widths = {name: width * size for name, size in self.sizes.items()}
        return dataclasses.replace(self.course, model=self.course.model.assigned(widths))
