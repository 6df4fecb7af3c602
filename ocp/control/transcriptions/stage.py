"""The program of one interval, and of the two ends of the run, which a transcription repeats along its mesh."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ....models.compiled import Kernel, column
from ....models.integration.runge_kutta import inside
from ...nlp.blocks import Element
from ...nlp.layout import Layout
from ..kinks import Kinked, Opening
from ..plan import CHECKS
from ..system import System
from .rules import Rule, control_at


@dataclass(frozen=True)
class Shape:
    """What fixes the program of one interval. `linked` ties each control to the last; `rates` limits its slope."""

    rule: Rule
    degree: int
    linked: bool
    rates: bool
    rounded: bool  # whether kinks are rounded off, and not opened
    far: tuple[bool, ...]  # the kinks that need neither, if any


class Stage:
    """The elements for one interval, and for the two ends."""

    def __init__(self, system: System, shape: Shape) -> None:
        self.system, self.shape = system, shape
        s, rules, degree = system.symbols, [rule.text for rule in system.terms.constraints], shape.degree
        self.checks = [(c, j) for c in range(system.paths) for j in self._places(c)]
        inner = [f"{s.states[k]}_point_{j}" for j in range(len(shape.rule.inner)) for k in system.moving]
        self.node = Layout(z=s.states, integral=system.integrals, last=[f"last_{u}" for u in s.inputs] * shape.linked)
        self.own = Layout(
            coefficients=[u + f"_{j}" * (degree > 0) for j in range(degree + 1) for u in s.inputs], inner=inner
        )
        self.rows = Layout(
            gap=[f"step_{name}" for name in self.node.names],
            defects=[f"equation_{name}" for name in inner],
            link=[f"link_{u}" for u in s.inputs] * shape.linked,
            slope=[f"rate_{u}_{j}" for j in range(degree * shape.rates) for u in s.inputs],
            path=[f"{rules[c]} at {j}" for c, j in self.checks],
        )
        sizes = {
            "z": system.states,
            "u": system.controls,
            "path": system.paths,
            "end": system.finals + system.integrals,
        }
        self.given = Layout(p=len(s.constants), start=1, horizon=1, weight=1, width=1, kinks=system.kinks, **sizes)
        self.kinked, self._sizes, first = dict(system.kinked), {}, 0
        for name, function in system.kinked.items():
            far = shape.far[first : first + function.count]
            self._sizes[name] = [first + k for k in range(function.count) if not (far and far[k])]
            self.kinked[name], first = (
                Kinked(system.functions[name], far) if any(far) else function,
                first + function.count,
            )
        self.pinned = np.setdiff1d(np.arange(self.node.size), system.designed)
        self.middle, self.ends = self._middle(), self._ends()

    def _places(self, c: int) -> list[int]:
        """Where a path constraint is held. Rows that repeat one another would leave the multipliers undetermined."""
        uses, degree = {name: used[c] for name, used in self.system.path_uses.items()}, self.shape.degree
        if self.system.equality[c]:
            return [4] if not uses["u"] else [[2], [1, 3], [0, 2, 4], [0, 1, 3, 4], [0, 1, 2, 3, 4]][min(degree, 4)]
        if not (uses["z"] or uses["t"] or degree):
            return [2]
        return [0, 1, 2, 3, 4] if uses["u"] or uses["t"] or uses["design"] or self.system.jumps else [1, 2, 3, 4]

    def _middle(self) -> Element:
        shape, moving = self.shape, self.system.moving
        x, following = ca.SX.sym("x", self.node.size + self.own.size), ca.SX.sym("following", self.node.size)
        ends, numbers = ca.SX.sym("ends", 2), ca.SX.sym("given", self.given.size)
        here, own, given = self.node.unpack(x), self.own.unpack(x[self.node.size :]), self.given.unpack(numbers)
        system, opening = self._opened(given)
        t, step = given["start"] + ends[0] * given["horizon"], (ends[1] - ends[0]) * given["horizon"]
        scaled = ca.reshape(own["coefficients"], system.controls, shape.degree + 1)
        coefficients = (
            ca.repmat(given["u"], 1, shape.degree + 1) * scaled if system.controls else ca.SX(0, shape.degree + 1)
        )
        z, after = here["z"] * given["z"], here["z"]
        if system.jumps:
            z = system.functions["jump"](step, t, z, coefficients[:, 0], given["p"])
            after = z / given["z"]
        inner = ca.repmat(after, 1, len(shape.rule.inner))
        if own["inner"].numel():
            inner[moving, :] = ca.reshape(own["inner"], len(moving), len(shape.rule.inner))
        crossing = shape.rule.cross(system, t, step, z, ca.diag(given["z"]) @ inner, coefficients, given["p"])
        end = ca.SX(after)
        end[moving] = (crossing.end / given["z"])[moving]
        integrals = here["integral"] + ca.vec(crossing.quadratures[1:]) / ca.vec(given["end"][system.finals :])
        rows = [following - ca.vertcat(end, integrals, *[scaled[:, -1]] * shape.linked)]
        rows.append(ca.vec((ca.diag(1 / given["z"]) @ crossing.defects)[moving, :]))
        pace = system.functions["pace"](t + step / 2, z, 0, given["p"])
        if shape.linked:
            rows.append((scaled[:, 0] - here["last"]) / pace)
        if shape.rates and shape.degree:
            rows.append(ca.vec(scaled[:, 1:] - scaled[:, :-1]) / pace)
        excess = {
            j: system.functions["excess"](
                t + step * float(inside(CHECKS[j])), crossing.checks[j], control_at(coefficients, CHECKS[j]), given["p"]
            )
            for j in {j for _, j in self.checks}
        }
        rows += [excess[j][c] / given["path"][c] for c, j in self.checks]
        names = [f"kink_{k}_{side}" for k in range(column(opening.gaps).numel()) for side in "sr"]
        self.own.extend("kinks", names)
        self.rows.extend("kinks", names)
        x, numbers = ca.vertcat(x, *opening.variables, following), ca.vertcat(ends, numbers)
        self.middle_gaps = Kernel([x, numbers], [column(opening.gaps)]) if names else None
        return Element(x, numbers, given["weight"] * crossing.quadratures[0], ca.vertcat(*rows, *opening.rows))

    def _opened(self, given: dict[str, Any]) -> tuple[System, Opening]:
        """The system, with functions that open their kinks into the element at hand."""
        system, opening = copy.copy(self.system), Opening(given["width"], self.shape.rounded)
        opened = {name: opening.of(f, ca.vec(given["kinks"][self._sizes[name]])) for name, f in self.kinked.items()}
        system.functions = system.functions | opened
        return system, opening

    def _ends(self) -> Element:
        """Of the first node, the last, and the ending's kinks; and of what the first is pinned to, and the numbers."""
        first, last, wanted = (ca.SX.sym(name, self.node.size) for name in ("first", "last", "wanted"))
        numbers = ca.SX.sym("given", self.given.size)
        here, given = self.node.unpack(last), self.given.unpack(numbers)
        system, opening = self._opened(given)
        target = wanted
        if dependent := system.dependent:
            z = system.functions["initial"](0, first[: system.states] * given["z"], 0, given["p"]) / given["z"]
            target = ca.SX(wanted)
            target[dependent] = z[dependent]
        pins = ca.vec((first - target)[self.pinned.tolist()])
        t = given["start"] + given["horizon"]
        u = here["last"] * given["u"] if self.shape.linked else ca.SX.zeros(system.controls)
        ending = system.functions["ending"](t, here["z"] * given["z"], u, given["p"])
        rows = ca.vec(ending[1:]) / given["end"] + ca.vertcat(ca.SX(system.finals, 1), here["integral"])
        x, numbers = ca.vertcat(first, last, *opening.variables), ca.vertcat(wanted, numbers)
        self.last_gaps = Kernel([x, numbers], [column(opening.gaps)]) if opening.gaps else None
        return Element(x, numbers, given["weight"] * ending[0], ca.vertcat(pins, rows, *opening.rows))
