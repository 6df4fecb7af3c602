"""A control problem as a program, for either method.

The variables run node, stage, node, stage, ..., node. A node carries all that passes from one interval to the next:
the state with the design in it, the integrals so far, and the last control if neighbours are linked. So the program
has the stage structure that Fatrop needs. The mesh, the scales and the model's numbers are parameters.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ....models.compiled import Array, compiled
from ....models.errors import InputError
from ...nlp.blocks import assemble
from ...nlp.collocation import scheme
from ...nlp.program import Names, Outcome, Program
from ...solvers.contract import Arrival
from ..bolza import Bolza
from ..methods import Collocation, Method
from ..plan import CHECKS, Iterate, Plan, Policy, Scales, window_of
from ..simulation import survey
from .rules import Collocating, Rule, Shooting
from .stage import Shape, Stage

MAX_VARIABLES = 2_000_000
# Inequalities get this much room, a hundredth of what the certificate allows, so that the interior is never empty.
_ROOM = 1e-8
# The states may stray so far from their ranges, which keeps the iterates from regions that make no sense.
_STRAY = 1e-3
_INSIDE = 0.05  # of a kink's width: how far its variables start from their corner
# Of their sizes: an iterate so close to an optimum in its cost, at every node and in every interval is in that basin.
# Neighbouring optima differ by a control that is at its other bound somewhere, which is far more.
_NEAR_COST, _NEAR_STATES, _NEAR_CONTROLS = 0.005, 0.02, 0.2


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
            (
                stage.ends,
                np.concatenate([self.nodes[0], self.nodes[-1], self.last_kinks]),
                np.append(self.wanted, given),
                np.concatenate([self.first, self.last, self.kink_rows[len(self.kink_rows) - len(extra) :]]),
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
            start[self.nodes[1:, node["integral"]]] = survey(plan).integrals_until(mesh[1:]) / ends[system.finals :]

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
            (stage.last_gaps, self.last_kinks, self._blocks[1]),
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

    def arrival_at(self, known: Iterate, scales: Scales) -> Arrival:
        """A test of whether the variables, in these `scales`, have come close to an optimum that is `known`."""
        policy, places = known.plan.policy, self.owns[:, self.stage.own["coefficients"]]
        nodes = self.nodes[1:, self.stage.node["z"]]
        places = places.reshape(policy.coefficients.shape)
        states, means = known.plan.path.on(policy.mesh, [1.0])[:, 0], policy.coefficients.mean(axis=1)
        near_states = _NEAR_STATES * known.scales.states
        near_means = _NEAR_CONTROLS * np.maximum(np.abs(means).max(axis=0), _NEAR_STATES * known.scales.controls)

        def arrived(x: Array, objective: float) -> bool:
            return bool(
                abs(objective / self._weight(scales) - known.objective) <= _NEAR_COST * known.scales.cost
                and (np.abs(x[nodes] * scales.states - states) <= near_states).all()
                and (np.abs(x[places].mean(axis=1) * scales.controls - means) <= near_means).all()
            )

        return arrived

    def sensitivity(self, iterate: Iterate, block: str = "p") -> Array:
        """The optimal cost's derivative with respect to the model's constants, with the initial state held."""
        outcome = iterate.outcome
        gradient = self.program.sensitivity(outcome.x, iterate.parameters, outcome.row_multipliers)
        return gradient[self.stage.given[block]] / iterate.parameters[self.stage.given["weight"]]

    def mesh_sensitivity(self, iterate: Iterate) -> Array:
        """The optimal cost's derivative with respect to each inner point of the mesh."""
        outcome, parameters = iterate.outcome, iterate.parameters
        gradient = self.program.sensitivity(outcome.x, parameters, outcome.row_multipliers)[-self.intervals - 1 :]
        return gradient / (parameters[self.stage.given["weight"]] * iterate.plan.policy.horizon)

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
