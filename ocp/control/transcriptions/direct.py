"""A control problem as a program, for either method.

The variables run node, stage, node, stage, ..., node. A node carries all that passes from one interval to the next:
the state, the integrals so far, a free horizon, and the last control if neighbours are linked. So the program has
the stage structure that Fatrop needs. The mesh, the scales and the model's numbers are parameters.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ....models.compiled import Array, built_once
from ...nlp.blocks import Element, assemble
from ...nlp.program import Names, Outcome, Program
from ..plan import CHECKS, Iterate, Plan, Policy, Scales
from ..problem import Problem
from ..stepping import inside
from ..system import System
from .rules import Rule, control_at

# Inequalities get this much room, a hundredth of what the certificate allows, so that the interior is never empty.
_ROOM = 1e-8


@dataclass(frozen=True)
class Shape:
    """What fixes the program of one interval. `linked` ties each control to the last; `rates` limits its slope."""

    rule: Rule
    degree: int
    free: bool
    linked: bool
    rates: bool


class _Fields:
    """Consecutive named stretches of a vector."""

    def __init__(self, **sizes: int) -> None:
        ends = np.cumsum([0, *sizes.values()])
        self.size = int(ends[-1])
        self.places = {name: np.arange(ends[k], ends[k + 1]) for k, name in enumerate(sizes)}

    def __getitem__(self, name: str) -> Any:
        return self.places[name]

    def cut(self, symbols: Any) -> dict[str, Any]:
        return {name: ca.vec(symbols[place.tolist()]) for name, place in self.places.items()}


class Stage:
    """The elements for one interval, for the start and for the end."""

    def __init__(self, system: System, shape: Shape) -> None:
        self.system, self.shape = system, shape
        states, controls = system.states, system.controls
        self.checks = [(c, j) for c in range(system.paths) for j in self._places(c)]
        self.node = _Fields(z=states, integrals=system.integrals, horizon=shape.free, last=controls * shape.linked)
        self.own = _Fields(coefficients=controls * (shape.degree + 1), inner=states * len(shape.rule.inner))
        self.rows = _Fields(
            gap=self.node.size,
            defects=len(self.own["inner"]),
            link=controls * shape.linked,
            slope=controls * shape.degree * shape.rates,
            path=len(self.checks),
        )
        self.given = _Fields(
            p=len(system.symbols.constants),
            start=1,
            horizon=1,
            weight=1,
            z=states,
            u=controls,
            path=system.paths,
            end=system.finals + system.integrals,
        )
        self.middle, self.last = self._middle(), self._last()
        values, wanted = ca.SX.sym("node", self.node.size), ca.SX.sym("wanted", self.node.size)
        self.pinned = np.setdiff1d(np.arange(self.node.size), self.node["horizon"])
        self.first = Element(values, wanted, 0, (values - wanted)[self.pinned.tolist()])

    def _places(self, c: int) -> list[int]:
        """Where a path constraint is held. Rows that repeat one another would leave the multipliers undetermined."""
        uses, degree = {name: used[c] for name, used in self.system.path_uses.items()}, self.shape.degree
        if self.system.equality[c]:
            return [4] if not uses["u"] else [[2], [1, 3], [0, 2, 4]][min(degree, 2)]
        if not (uses["z"] or uses["t"] or degree):
            return [2]
        return [0, 1, 2, 3, 4] if uses["u"] or uses["t"] else [1, 2, 3, 4]

    def _middle(self) -> Element:
        system, shape = self.system, self.shape
        x = ca.SX.sym("x", 2 * self.node.size + self.own.size)
        ends, numbers = ca.SX.sym("ends", 2), ca.SX.sym("given", self.given.size)
        here, own, given = self.node.cut(x), self.own.cut(x[self.node.size :]), self.given.cut(numbers)
        stretch = here["horizon"] if shape.free else 1
        horizon = given["horizon"] * stretch
        t, step = given["start"] + ends[0] * horizon, (ends[1] - ends[0]) * horizon
        scaled = ca.reshape(own["coefficients"], system.controls, shape.degree + 1)
        coefficients = ca.diag(given["u"]) @ scaled
        inner = ca.diag(given["z"]) @ ca.reshape(own["inner"], system.states, len(shape.rule.inner))
        crossing = shape.rule.cross(system, t, step, here["z"] * given["z"], inner, coefficients, given["p"])
        integrals = here["integrals"] + ca.vec(crossing.gains[1:]) / ca.vec(given["end"][system.finals :])
        reached = [crossing.end / given["z"], integrals, here["horizon"], *[scaled[:, -1]] * shape.linked]
        rows = [x[self.node.size + self.own.size :] - ca.vertcat(*reached)]
        rows.append(ca.vec(ca.diag(1 / given["z"]) @ crossing.defects))
        if shape.linked:
            rows.append((scaled[:, 0] - here["last"]) / stretch)
        if shape.rates and shape.degree:
            rows.append(ca.vec(scaled[:, 1:] - scaled[:, :-1]) / stretch)
        excess = {
            j: system.functions["excess"](
                t + step * float(inside(CHECKS[j])), crossing.checks[j], control_at(coefficients, CHECKS[j]), given["p"]
            )
            for j in {j for _, j in self.checks}
        }
        rows += [excess[j][c] / given["path"][c] for c, j in self.checks]
        return Element(x, ca.vertcat(ends, numbers), given["weight"] * crossing.gains[0], ca.vertcat(*rows))

    def _last(self) -> Element:
        system, shape = self.system, self.shape
        x, numbers = ca.SX.sym("x", self.node.size), ca.SX.sym("given", self.given.size)
        here, given = self.node.cut(x), self.given.cut(numbers)
        t = given["start"] + given["horizon"] * (here["horizon"] if shape.free else 1)
        u = here["last"] * given["u"] if shape.linked else ca.SX.zeros(system.controls)
        ending = system.functions["ending"](t, here["z"] * given["z"], u, given["p"])
        rows = ca.vec(ending[1:]) / given["end"] + ca.vertcat(ca.SX(system.finals, 1), here["integrals"])
        return Element(x, numbers, given["weight"] * ending[0], rows)


def transcription_of(problem: Problem, system: System, shape: Shape, intervals: int) -> Transcription:
    stage = built_once(("stage", system.key, shape), lambda: Stage(system, shape))
    key = ("transcription", system.key, shape, intervals)
    return built_once(key, lambda: Transcription(stage, intervals, problem.constraint_names))


class Transcription:
    """The program for a number of intervals, and the way from a `Plan` to its numbers and back."""

    def __init__(self, stage: Stage, intervals: int, constraint_names: list[str]) -> None:
        self.stage, self.intervals, self._constraint_names = stage, intervals, constraint_names
        node, own, rows, system = stage.node, stage.own, stage.rows, stage.system
        k, stride = np.arange(intervals + 1)[:, None], node.size + own.size
        self.nodes, self.owns = k * stride + np.arange(node.size), k[:-1] * stride + node.size + np.arange(own.size)
        # The rows that pin the first node follow those of the first interval.
        self.rows = k[:-1] * rows.size + np.arange(rows.size) + len(stage.pinned) * (k[:-1] > 0)
        self.first = rows.size + np.arange(len(stage.pinned))
        self.last = intervals * rows.size + len(stage.pinned) + np.arange(system.finals + system.integrals)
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
            (stage.first, self.nodes[0], self.wanted, self.first),
            (stage.last, self.nodes[-1], given, self.last),
        ]
        row_count = self.rows.size + len(self.first) + len(self.last)
        others = [rows.size - node.size] * intervals + [len(self.last)]
        others[0] += len(self.first)
        stages = {"N": intervals, "nx": [node.size] * (intervals + 1), "nu": [own.size] * intervals + [0], "ng": others}
        self.program: Program = assemble(
            blocks, int(self.nodes.max()) + 1, int(ends.max()) + 1, row_count, names=self._names, stages=stages
        )

    def numbers(self, problem: Problem, plan: Plan, scales: Scales, box: tuple[Array, Array]) -> dict[str, Any]:
        """The start, parameters and bounds. `box` bounds the controls' coefficients."""
        stage, policy = self.stage, plan.policy
        system, node, own, mesh = stage.system, stage.node, stage.own, policy.mesh
        p, horizon = system.symbols.values(problem.model), policy.horizon
        previous = problem.each("previous")
        first = system.symbols.encode(problem.model.initial_state())

        start = np.zeros(self.program.size)
        start[self.nodes[:, node["z"]]] = np.vstack([first, plan.path(mesh[1:])]) / scales.states
        start[self.owns[:, own["inner"]]] = (plan.path.on(mesh, stage.shape.rule.inner) / scales.states).reshape(
            self.intervals, -1
        )
        start[self.nodes[:, node["horizon"]]] = 1
        places = self.owns[:, own["coefficients"]].reshape(policy.coefficients.shape)
        start[places] = policy.coefficients / scales.controls
        if stage.shape.linked:
            start[self.nodes[:, node["last"]]] = np.vstack(
                [np.nan_to_num(previous) / scales.controls, start[places[:, -1]]]
            )
        if system.integrals:
            gains = gains_along(system, plan, p)[:, 1:] / scales.constraints[system.paths + system.finals :]
            start[self.nodes[1:, node["integrals"]]] = np.cumsum(gains, axis=0)
        lower, upper = np.full((2, self.program.size), [[-np.inf], [np.inf]])
        lower[places], upper[places] = box[0] / scales.controls, box[1] / scales.controls
        # The states may stray a little from their ranges, which keeps the iterates from regions that make no sense.
        s, anywhere = system.symbols, (-np.inf, np.inf)
        ranges = [
            anywhere if kind else problem.model.ranges.get(name, anywhere)
            for name, kind in zip(s.states, s.coordinates, strict=True)
        ]
        least, most = np.transpose(ranges) / scales.states + [[-1e-3], [1e-3]]
        for states in (self.nodes[1:, node["z"]], self.owns[:, own["inner"]].reshape(-1, system.states)):
            lower[states], upper[states] = least, most
        if problem.free:
            # Every copy is bounded, so that no step of the solver makes time run backwards.
            copies = self.nodes[:, node["horizon"]]
            lower[copies], upper[copies] = problem.horizon.min / horizon / 2, 2 * problem.horizon.max / horizon
            lower[copies[0]], upper[copies[0]] = problem.horizon.min / horizon, problem.horizon.max / horizon
        given = [mesh[0], horizon, self._weight(scales)]
        fractions = (mesh - mesh[0]) / horizon
        parameters = np.concatenate(
            [p, given, scales.states, scales.controls, scales.constraints, start[self.nodes[0]], fractions]
        )
        return {
            "start": np.nan_to_num(start),
            "parameters": parameters,
            "lower": lower,
            "upper": upper,
        } | self._row_bounds(problem, policy, scales)

    def _row_bounds(self, problem: Problem, policy: Policy, scales: Scales) -> dict[str, Array]:
        stage = self.stage
        system, rows, steps = stage.system, stage.rows, np.diff(policy.mesh)[:, None]
        low, high = np.zeros((2, self.program.row_count))
        checked = np.array([c for c, _ in stage.checks], int)
        for places, equal in (
            (self.rows[:, rows["path"]], system.equality[checked]),
            (self.last, system.equality[system.paths :]),
        ):
            low[places], high[places] = np.where(equal, 0, -np.inf), np.where(equal, 0, _ROOM)
        rate = problem.each("rate") / scales.controls
        if stage.shape.linked:
            if problem.windows:
                window = window_of(policy.mesh, problem.windows)
                jump = np.where(np.diff(window, prepend=-1)[:, None] > 0, rate * policy.horizon / problem.windows, 0)
            else:
                jump = rate * steps if not policy.degree else np.where(np.isfinite(rate), 0 * steps, np.inf)
            jump[0, np.isnan(problem.each("previous"))] = np.inf
            low[self.rows[:, rows["link"]]], high[self.rows[:, rows["link"]]] = -jump, jump
        if stage.shape.rates and policy.degree:
            climb = np.tile(rate * steps / policy.degree, policy.degree)
            low[self.rows[:, rows["slope"]]], high[self.rows[:, rows["slope"]]] = -climb, climb
        return {"row_lower": low, "row_upper": high}

    def read(self, problem: Problem, plan: Plan, scales: Scales, parameters: Array, outcome: Outcome) -> Iterate:
        stage, x, mesh = self.stage, outcome.x, plan.policy.mesh
        system, node, own = stage.system, stage.node, stage.own
        if problem.free:
            mesh = mesh[0] + (mesh - mesh[0]) * x[self.nodes[0, node["horizon"]]]
        coefficients = x[self.owns[:, own["coefficients"]]].reshape(plan.policy.coefficients.shape) * scales.controls
        if problem.windows:
            window = window_of(mesh, problem.windows)
            coefficients = coefficients[np.searchsorted(window, window)]
        policy = Policy(mesh, np.clip(coefficients, problem.each("min"), problem.each("max")))
        inner = x[self.owns[:, own["inner"]]].reshape(self.intervals, -1, system.states) * scales.states
        nodes = x[self.nodes[:, node["z"]]] * scales.states
        path, errors = stage.shape.rule.replay(system, policy, nodes, inner, parameters[stage.given["p"]])

        multipliers = outcome.row_multipliers / self._weight(scales)
        gaps = np.vstack([self.first[node["z"]], self.rows[:, node["z"]]])
        along = np.zeros((self.intervals, len(CHECKS), system.paths))
        for row, (c, j) in zip(stage.rows["path"], stage.checks, strict=True):
            along[:, j, c] = multipliers[self.rows[:, row]] / scales.constraints[c]
        return Iterate(
            plan=Plan(policy, path, plan.substeps),
            outcome=outcome,
            parameters=parameters,
            scales=scales,
            objective=outcome.objective / self._weight(scales),
            costates=-multipliers[gaps] / scales.states,
            errors=errors,
            path_multipliers=along,
            end_multipliers=multipliers[self.last] / scales.constraints[system.paths :],
        )

    def sensitivity(self, iterate: Iterate) -> Array:
        """The optimal cost's derivative with respect to the model's constants, with the initial state held."""
        outcome = iterate.outcome
        gradient = self.program.sensitivity(outcome.x, iterate.parameters, outcome.row_multipliers)
        return gradient[self.stage.given["p"]] / iterate.parameters[self.stage.given["weight"]]

    def _weight(self, scales: Scales) -> float:
        """Makes each interval's cost about 1, so that the solver's tolerance means the same on any mesh."""
        return self.intervals / scales.cost

    def _names(self) -> Names:
        stage, s = self.stage, self.stage.system.symbols
        system, shape, rules = stage.system, stage.shape, self._constraint_names
        node = [*s.states, *(f"integral_{k}" for k in range(system.integrals)), *["horizon"] * shape.free]
        node += [f"last_{name}" for name in s.inputs] * shape.linked
        inner = [f"{name}_point_{j}" for j in range(len(shape.rule.inner)) for name in s.states]
        own = [name + f"_{j}" * (shape.degree > 0) for j in range(shape.degree + 1) for name in s.inputs] + inner
        rows = [f"step_{name}" for name in node] + [f"equation_{name}" for name in inner]
        rows += [f"link_{name}" for name in s.inputs] * shape.linked
        rows += [f"rate_{name}_{j}" for j in range(shape.degree * shape.rates) for name in s.inputs]
        rows += [f"{rules[c]} at {j}" for c, j in stage.checks]
        variables, constraints = np.empty(self.program.size, object), np.empty(self.program.row_count, object)
        for target, places, names in (
            (variables, self.nodes, node),
            (variables, self.owns, own),
            (constraints, self.rows, rows),
        ):
            target[places] = [[f"{name}[{k}]" for name in names] for k in range(len(places))]
        constraints[self.first] = [f"initial_{node[k]}" for k in stage.pinned]
        constraints[self.last] = rules[system.paths :]
        return variables.tolist(), constraints.tolist()


def window_of(mesh: Array, windows: int) -> Any:
    """The window in which each interval lies."""
    return np.minimum(((mesh[1:] + mesh[:-1]) / 2 - mesh[0]) / (mesh[-1] - mesh[0]) * windows, windows - 1).astype(int)


@functools.cache
def _gauss() -> tuple[Array, Array]:
    points, weights = np.polynomial.legendre.leggauss(8)
    return (points + 1) / 2, weights / 2


def gains_along(system: System, plan: Plan, p: Array) -> Array:
    """The cost and the integrals over each interval, by quadrature along the plan's path."""
    (points, weights), mesh = _gauss(), plan.policy.mesh
    times = mesh[:-1, None] + np.diff(mesh)[:, None] * points
    flow = system.values(times[..., None], plan.path(times), plan.policy.at(points), p)[0]
    with np.errstate(invalid="ignore", over="ignore"):
        return np.diff(mesh)[:, None] * (weights @ flow[..., system.states :])
