"""A control problem as a program, for either method.

The variables run node, stage, node, stage, ..., node. A node carries all that passes from one interval to the next:
the state with the design in it, the integrals so far, and the last control if neighbours are linked. So the program
has the stage structure that Fatrop needs. The mesh, the scales and the model's numbers are parameters.
"""

from __future__ import annotations

import copy
import dataclasses
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ....models.compiled import Array, Kernel, column, compiled
from ....models.errors import InputError
from ....models.integration.runge_kutta import inside
from ...nlp.blocks import Element, assemble
from ...nlp.collocation import scheme
from ...nlp.layout import Layout
from ...nlp.program import Names, Outcome, Program
from ..bolza import Bolza
from ..kinks import Kinked, Opening
from ..methods import Collocation, Method
from ..plan import CHECKS, Iterate, Plan, Policy, Scales, window_of
from ..simulation import quadratures
from ..system import System
from .rules import Collocating, Rule, Shooting, control_at

MAX_VARIABLES = 2_000_000
# Inequalities get this much room, a hundredth of what the certificate allows, so that the interior is never empty.
_ROOM = 1e-8
# The states may stray so far from their ranges, which keeps the iterates from regions that make no sense.
_STRAY = 1e-3
_INSIDE = 0.05  # of a kink's width: how far its variables start from their corner


@dataclass(frozen=True)
class Shape:
    """What fixes the program of one interval. `linked` ties each control to the last; `rates` limits its slope."""

    rule: Rule
    degree: int
    linked: bool
    rates: bool
    rounded: bool  # whether kinks are rounded off, and not opened
    far: tuple[bool, ...]  # the kinks that need neither, if any


def rule_of(method: Method, plan: Plan) -> Rule:
    return (
        Collocating(scheme(method.points, method.degree))
        if isinstance(method, Collocation)
        else Shooting(plan.substeps)
    )


def check_least_size(method: Method, form: Bolza) -> None:
    """Refuse, before any simulation, a problem whose coarsest program is already past the limit."""
    inner = len(Collocating(scheme(method.points, method.degree)).inner) if isinstance(method, Collocation) else 0
    intervals = max(form.windows or 1, method.intervals or 1)
    _check_size(intervals * (form.system.states * (1 + inner) + form.system.controls))


def _check_size(size: int) -> None:
    if size > MAX_VARIABLES:
        raise InputError("method.intervals", f"the program would have {size} variables; the limit is {MAX_VARIABLES}.")


def transcribe(method: Method, plan: Plan) -> Transcription:
    """The program for a plan's problem on its mesh."""
    form, policy, rule = plan.form, plan.policy, rule_of(method, plan)
    rates = bool(np.isfinite(form.controls.each("rate")).any())
    linked = (
        rates
        or form.system.ends_on_control
        or (bool(form.controls) and policy.intervals > (form.windows or MAX_VARIABLES))
    )
    _check_size(policy.intervals * (form.system.states * (1 + len(rule.inner)) + policy.coefficients[0].size))
    return _transcription(
        _stage(form.system, Shape(rule, policy.degree, linked, rates, plan.rounded, plan.far)), policy.intervals
    )


class Stage:
    """The elements for one interval, for the start and for the end."""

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
        self.first, self.middle, self.last = self._first(), self._middle(), self._last()

    def _places(self, c: int) -> list[int]:
        """Where a path constraint is held. Rows that repeat one another would leave the multipliers undetermined."""
        uses, degree = {name: used[c] for name, used in self.system.path_uses.items()}, self.shape.degree
        if self.system.equality[c]:
            return [4] if not uses["u"] else [[2], [1, 3], [0, 2, 4], [0, 1, 3, 4], [0, 1, 2, 3, 4]][min(degree, 4)]
        if not (uses["z"] or uses["t"] or degree):
            return [2]
        return [0, 1, 2, 3, 4] if uses["u"] or uses["t"] or uses["design"] or self.system.jumps else [1, 2, 3, 4]

    def _first(self) -> Element:
        x, wanted, numbers = (ca.SX.sym("x", size) for size in (self.node.size, self.node.size, self.given.size))
        target, given, dependent = ca.SX(wanted), self.given.unpack(numbers), self.system.dependent
        if dependent:
            z = self.system.functions["initial"](0, self.node.unpack(x)["z"] * given["z"], 0, given["p"]) / given["z"]
            target[dependent] = z[dependent]
        return Element(x, ca.vertcat(wanted, numbers), 0, ca.vec((x - target)[self.pinned.tolist()]))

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

    def _last(self) -> Element:
        x, numbers = ca.SX.sym("x", self.node.size), ca.SX.sym("given", self.given.size)
        here, given = self.node.unpack(x), self.given.unpack(numbers)
        shape, (system, opening) = self.shape, self._opened(given)
        t = given["start"] + given["horizon"]
        u = here["last"] * given["u"] if shape.linked else ca.SX.zeros(system.controls)
        ending = system.functions["ending"](t, here["z"] * given["z"], u, given["p"])
        rows = ca.vec(ending[1:]) / given["end"] + ca.vertcat(ca.SX(system.finals, 1), here["integral"])
        x = ca.vertcat(x, *opening.variables)
        self.last_gaps = Kernel([x, numbers], [column(opening.gaps)]) if opening.gaps else None
        return Element(x, numbers, given["weight"] * ending[0], ca.vertcat(rows, *opening.rows))


class Transcription:
    """The program for a number of intervals, and the way from a `Plan` to its numbers and back."""

    def __init__(self, stage: Stage, intervals: int) -> None:
        self.stage, self.intervals = stage, intervals
        node, own, rows, system = stage.node, stage.own, stage.rows, stage.system
        k, stride = np.arange(intervals + 1)[:, None], node.size + own.size
        self.nodes, self.owns = k * stride + np.arange(node.size), k[:-1] * stride + node.size + np.arange(own.size)
        # The rows that pin the first node follow those of the first interval.
        self.rows = k[:-1] * rows.size + np.arange(rows.size) + len(stage.pinned) * (k[:-1] > 0)
        self.first = rows.size + np.arange(len(stage.pinned))
        self.last = intervals * rows.size + len(stage.pinned) + np.arange(system.finals + system.integrals)
        # The kinks of the ending have their variables after the last node, and their rows after all others.
        extra = np.arange(2 * stage.kinked["ending"].count * (not stage.shape.rounded))
        self.last_kinks = self.nodes.max() + 1 + extra
        self.kink_rows = np.append(
            self.rows[:, rows["kinks"]], self.rows.size + len(self.first) + len(self.last) + extra
        )
        given = np.arange(stage.given.size)
        self.wanted = stage.given.size + np.arange(node.size)
        ends = stage.given.size + node.size + k[:-1] + np.arange(2)
        blocks = [
            (
                stage.middle,
                k[:-1] * stride + np.arange(stride + node.size),
                np.hstack([ends, np.tile(given, (intervals, 1))]),
                self.rows,
            ),
            (stage.first, self.nodes[0], np.append(self.wanted, given), self.first),
            (
                stage.last,
                np.append(self.nodes[-1], self.last_kinks),
                given,
                np.append(self.last, self.kink_rows[len(self.kink_rows) - len(extra) :]),
            ),
        ]
        row_count = self.rows.size + len(self.first) + len(self.last) + len(extra)
        self._blocks = blocks
        others = [rows.size - node.size] * intervals + [len(self.last) + len(extra)]
        others[0] += len(self.first)
        stages = {
            "N": intervals,
            "nx": [node.size] * (intervals + 1),
            "nu": [own.size] * intervals + [len(extra)],
            "ng": others,
        }
        self.program: Program = assemble(
            blocks,
            int(self.nodes.max()) + 1 + len(extra),
            int(ends.max()) + 1,
            row_count,
            names=self._names,
            stages=stages,
        )

    def numbers(self, plan: Plan, scales: Scales, box: tuple[Array, Array] | None = None) -> dict[str, Any]:
        """The start, parameters and bounds. `box` bounds the controls' coefficients."""
        stage, form, policy = self.stage, plan.form, plan.policy
        system, node, own, mesh = stage.system, stage.node, stage.own, policy.mesh
        start = np.zeros(self.program.size)
        start[self.nodes[:, node["z"]]] = np.vstack([plan.first, plan.path.on(mesh, [1.0])[:, 0]]) / scales.states
        inner = self.owns[:, own["inner"]].reshape(self.intervals, len(stage.shape.rule.inner), len(system.moving))
        start[inner] = (plan.path.on(mesh, stage.shape.rule.inner) / scales.states)[..., system.moving]
        places = self.owns[:, own["coefficients"]].reshape(policy.coefficients.shape)
        start[places] = policy.coefficients / scales.controls
        if stage.shape.linked:
            previous = np.nan_to_num(form.controls.each("previous")) / scales.controls
            start[self.nodes[:, node["last"]]] = np.vstack([previous, start[places[:, -1]]])
        ends = scales.constraints[system.paths :]
        if system.integrals:
            start[self.nodes[1:, node["integral"]]] = np.cumsum(
                quadratures(plan)[:, 1:] / ends[system.finals :], axis=0
            )

        bounds = np.full((2, self.program.size), [[-np.inf], [np.inf]])
        for side, ends_ in zip(bounds, box or form.box(mesh), strict=True):
            side[places] = ends_ / scales.controls
        design = np.reshape([(b.min, b.max) for b in form.design.values()], (-1, 2)).T / scales.states[system.designed]
        for side, loose, own_ in zip(bounds, self._ranges(form, scales, design), design, strict=True):
            side[self.nodes[1:, node["z"]]], side[inner] = loose, loose[system.moving]
            side[self.nodes[0, system.designed]] = own_
        for k in system.dependent:
            if not system.symbols.coordinates[k]:
                allowed = form.model.ranges.get(system.symbols.states[k], (-np.inf, np.inf))
                bounds[:, self.nodes[0, k]] = np.divide(allowed, scales.states[k])
        given = {"p": form.p, "start": mesh[0], "horizon": policy.horizon, "weight": self._weight(scales)}
        given |= {"width": plan.width, "kinks": scales.kinks}
        given |= {"z": scales.states, "u": scales.controls, "path": scales.constraints[: system.paths], "end": ends}
        parameters = np.concatenate([stage.given.pack(given), start[self.nodes[0]], (mesh - mesh[0]) / policy.horizon])
        if system.kinks:
            bounds[0, np.append(self.owns[:, own["kinks"]], self.last_kinks)] = 0
            self._close_kinks(start, parameters, plan.width)
        found = {"start": np.nan_to_num(start), "parameters": parameters, "lower": bounds[0], "upper": bounds[1]}
        return found | self._row_bounds(plan, scales)

    def _close_kinks(self, start: Array, parameters: Array, width: float) -> None:
        """Give each kink's variables their values, just inside their bounds. One may depend on those before it."""
        stage = self.stage
        for gaps, places, (_, variables, numbers, _) in (
            (stage.middle_gaps, self.owns[:, stage.own["kinks"]], self._blocks[0]),
            (stage.last_gaps, self.last_kinks, self._blocks[2]),
        ):
            for _ in range(places.shape[-1] // 2):
                assert gaps
                gap, before = np.nan_to_num(gaps(start[variables], parameters[numbers])[0]), start[places]
                start[places[..., ::2]] = (np.hypot(gap, _INSIDE * width) + gap) / 2
                start[places[..., 1::2]] = (np.hypot(gap, _INSIDE * width) - gap) / 2
                if np.abs(start[places] - before).max() < 1e-12:
                    break

    def _ranges(self, form: Bolza, scales: Scales, design: Array) -> Array:
        """Loose bounds on the scaled states. Those on the copies of a positive design keep it positive."""
        s, anywhere = self.stage.system.symbols, (-np.inf, np.inf)
        ranges = [
            anywhere if kind else form.model.ranges.get(n, anywhere)
            for n, kind in zip(s.states, s.coordinates, strict=True)
        ]
        loose = np.transpose(ranges) / scales.states + [[-_STRAY], [_STRAY]]
        low, high = design
        loose[:, self.stage.system.designed] = (
            np.where(low > 0, low / 2, 2 * low - _STRAY),
            high + np.abs(high) + _STRAY,
        )
        return loose

    def _row_bounds(self, plan: Plan, scales: Scales) -> dict[str, Array]:
        stage, form, policy = self.stage, plan.form, plan.policy
        system, rows, steps = stage.system, stage.rows, np.diff(policy.mesh)[:, None]
        low, high = np.zeros((2, self.program.row_count))
        low[self.kink_rows[1::2]] = -np.inf
        checked = np.array([c for c, _ in stage.checks], int)
        for places, equal in (
            (self.rows[:, rows["path"]], system.equality[checked]),
            (self.last, system.equality[system.paths :]),
        ):
            low[places], high[places] = np.where(equal, 0, -np.inf), np.where(equal, 0, _ROOM)
        high[self.rows[:, rows["path"]]] -= np.broadcast_to(plan.margins, system.paths)[checked]
        # At the start of an interval a constraint on the states repeats that at the end of the last, unless they jump.
        repeats = [j == 0 and not (system.path_uses["u"][c] or system.path_uses["t"][c]) for c, j in stage.checks]
        if any(repeats):
            smooth = np.abs(policy.mesh[:-1, None] - form.breakpoints).min(axis=1) > 1e-10 * policy.horizon
            high[self.rows[smooth][:, rows["path"][repeats]]] = np.inf
        rate = form.controls.each("rate") / scales.controls
        if stage.shape.linked:
            if form.windows:
                window = window_of(policy.mesh, form.windows)
                jump = np.where(np.diff(window, prepend=-1)[:, None] > 0, rate * policy.horizon / form.windows, 0)
            else:
                jump = rate * steps if not policy.degree else np.where(np.isfinite(rate), 0 * steps, np.inf)
            jump[0, np.isnan(form.controls.each("previous"))] = np.inf
            low[self.rows[:, rows["link"]]], high[self.rows[:, rows["link"]]] = -jump, jump
        if stage.shape.rates and policy.degree:
            climb = np.tile(rate * steps / policy.degree, policy.degree)
            low[self.rows[:, rows["slope"]]], high[self.rows[:, rows["slope"]]] = -climb, climb
        return {"row_lower": low, "row_upper": high}

    def read(self, plan: Plan, scales: Scales, parameters: Array, outcome: Outcome) -> Iterate:
        stage, form, x, mesh = self.stage, plan.form, outcome.x, plan.policy.mesh
        system, node, own = stage.system, stage.node, stage.own
        coefficients = x[self.owns[:, own["coefficients"]]].reshape(plan.policy.coefficients.shape) * scales.controls
        if form.windows:
            window = window_of(mesh, form.windows)
            coefficients = coefficients[np.searchsorted(window, window)]
        nodes = x[self.nodes[:, node["z"]]] * scales.states
        design = [
            min(max(v, b.min), b.max) for v, b in zip(nodes[0, system.designed], form.design.values(), strict=True)
        ]
        policy = Policy(mesh, np.clip(coefficients, *form.box(mesh))).with_design(design)
        starts = nodes[:-1]
        if system.jumps and len(stage.shape.rule.inner):
            starts = system.jump(np.diff(mesh)[:, None], mesh[:-1, None], starts, coefficients[:, 0], form.p)[0]
        inner = np.repeat(starts[:, None], len(stage.shape.rule.inner), axis=1)
        values = x[self.owns[:, own["inner"]]].reshape(*inner.shape[:2], len(system.moving))
        inner[..., system.moving] = values * scales.states[system.moving]
        path, errors = stage.shape.rule.replay(system, policy, starts, inner, parameters[stage.given["p"]])

        multipliers = outcome.row_multipliers / self._weight(scales)
        pins = np.zeros(node.size)
        pins[stage.pinned] = multipliers[self.first]
        pins[system.designed] = outcome.bound_multipliers[self.nodes[0, system.designed]] / self._weight(scales)
        along = np.zeros((self.intervals, len(CHECKS), system.paths))
        for row, (c, j) in zip(stage.rows["path"], stage.checks, strict=True):
            along[:, j, c] = multipliers[self.rows[:, row]] / scales.constraints[c]
        return Iterate(
            plan=dataclasses.replace(plan, policy=policy, path=path, simulated=True),
            outcome=outcome,
            parameters=parameters,
            scales=scales,
            objective=outcome.objective / self._weight(scales),
            costates=-np.vstack([pins[node["z"]], multipliers[self.rows[:, node["z"]]]]) / scales.states,
            errors=errors,
            path_multipliers=along,
            end_multipliers=multipliers[self.last] / scales.constraints[system.paths :],
        )

    def sensitivity(self, iterate: Iterate, block: str = "p") -> Array:
        """The optimal cost's derivative with respect to the model's constants, with the initial state held."""
        outcome = iterate.outcome
        gradient = self.program.sensitivity(outcome.x, iterate.parameters, outcome.row_multipliers)
        return gradient[self.stage.given[block]] / iterate.parameters[self.stage.given["weight"]]

    def _weight(self, scales: Scales) -> float:
        """Makes each interval's cost about 1, so that the solver's tolerance means the same on any mesh."""
        return self.intervals / scales.cost

    def _names(self) -> Names:
        stage = self.stage
        variables, rows = np.empty(self.program.size, object), np.empty(self.program.row_count, object)
        for target, places, layout in (
            (variables, self.nodes, stage.node),
            (variables, self.owns, stage.own),
            (rows, self.rows, stage.rows),
        ):
            target[places] = [[f"{name}[{k}]" for name in layout.names] for k in range(len(places))]
        rows[self.first] = [f"initial_{stage.node.names[k]}" for k in stage.pinned]
        rows[self.last] = [rule.text for rule in stage.system.terms.constraints[stage.system.paths :]]
        variables[self.last_kinks] = rows[len(rows) - len(self.last_kinks) :] = [
            f"last_kink_{k}" for k in range(len(self.last_kinks))
        ]
        return variables.tolist(), rows.tolist()


_stage, _transcription = compiled(Stage), compiled(Transcription)
