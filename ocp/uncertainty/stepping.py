"""Fixed Runge-Kutta steps for many lanes at once, with their exact derivatives by the controls."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, column, compiled
from ...models.dynamics import Dynamics
from ...models.expressions import Expression
from ...models.integration.breakpoints import timing_names
from ...models.integration.fixed_steps import clocks, cuts, jumps, step_at, time_of
from .condensing import Condensed
from .course import Course, Integrator, Runs
from .step import NARROW, WIDTH, Step, step_of, swept

_FEW_STATES = 64  # up to so many, each step's Jacobian and Hessian cost less than an adjoint for each row
_SENSITIVITIES = 2**22  # numbers that condensing holds for a block
_ADJOINT = 3.5  # the cost of a forward and a backward sweep, in forward sweeps
_CONDENSED_CHOICES, _DIFFERENCED_CHOICES = 600, 150  # up to which a Hessian pays, by either way
_BEND = 1e-4  # of a choice's width: the difference of gradients that gives a Hessian
_EMPTY = 1e-9  # of a segment: how long before its end an empty step reads the time


def can_step(course: Course) -> bool:
    """Whether fixed steps can honour the model: nothing in it jumps on a condition of the state."""
    structure = course.model.structure
    return not (any(event.when for event in structure.events) or jumps(structure, course.measured, course.controls))


@compiled
def _start(symbols: Dynamics, formulas: tuple[Expression, ...]) -> Kernel:
    state = ca.substitute(column(map(symbols.of, formulas)), symbols.t, ca.SX(0))
    return Kernel([symbols.p], [state, symbols.encoded(state)])


def first_states(course: Course, constants: Array) -> list[Array]:
    """Each lane's initial state: as it is, and in the model's coordinates."""
    initial = course.model.initial
    return _start(course.symbols, tuple(initial[state] for state in course.model.states))(constants)


class _Block(NamedTuple):
    """Some lanes after a forward sweep, in their last axis. `openings` are the first steps of the segments."""

    lanes: slice
    inputs: tuple[Array, ...]
    openings: Array
    outputs: list[Array]

    @property
    def arguments(self) -> list[Array]:
        """Of each step: its inputs, and the places of its maxima."""
        (first, *inputs), (states, _, _, places, _) = self.inputs, self.outputs
        return [np.concatenate([first[None], states[:-1]]), *inputs, places]


@dataclass(frozen=True, eq=False)
class Stepping(Integrator):
    """With `substeps` even steps in each segment, which each lane also cuts where its own formulas switch."""

    substeps: int = 1

    @property
    def difference(self) -> float:
        return 1e-5

    @property
    def steps(self) -> int:
        return self.substeps * self.course.segments

    def halved(self) -> Stepping:
        return Stepping(self.course, 2 * self.substeps)

    def run(self, choices: Array, draws: Array) -> Runs:
        course, count = self.course, len(draws)
        values, paths = np.empty((count, len(course.owners))), np.empty((count, len(course.peaks), course.segments + 1))
        for lanes, _, openings, (_, gains, tops, _, ends) in self._blocks(choices, draws):
            size = len(values[lanes])
            maxima = np.maximum.reduceat(tops, openings).T[:size]
            values[lanes, self._sums] = gains.sum(axis=0).T[:size]
            values[lanes, course.peaks] = maxima.max(axis=2)
            values[lanes, len(course.measures) :] = maxima.reshape(size, -1)
            paths[lanes] = ends[np.concatenate([[0], openings[1:] - 1, [-1]])].T[:size]
        return Runs(values, paths)

    def slopes(self, choices: Array, draws: Array, lanes: Array, seeds: Array) -> Array:
        course, slopes = self.course, np.empty((len(lanes), choices.shape[1]))
        if self._condenses and len(lanes) > _ADJOINT * len(draws):
            for block in self._blocks(choices, draws, self._condensed_lanes):
                rows = np.flatnonzero((lanes >= block.lanes.start) & (lanes < block.lanes.stop))
                by_step = self._condensed(block).slopes().transpose(1, 0, 2, 3)
                weights = self._seeds_by_step(block, seeds[rows], own := lanes[rows] - block.lanes.start)
                step, entry, row = np.nonzero(weights)
                slopes[rows] = 0
                np.add.at(
                    slopes[:, : course.timed],
                    rows[row],
                    weights[step, entry, row, None] * by_step[own[row], step, entry],
                )
        elif _ADJOINT * len(lanes) > 2 * course.timed * len(draws):
            return super().slopes(choices, draws, lanes, seeds)
        else:
            for block in self._blocks(choices[lanes], draws[lanes]):
                slopes[block.lanes, : course.timed] = self._pulled(block, seeds[block.lanes])
        if course.design:  # A design may move the start or a switch, which differences take in their stride.
            designs = np.arange(course.timed, choices.shape[1])
            slopes[:, designs] = self.differenced(choices, draws, lanes, seeds, designs)
        return slopes

    def bends(self, choices: Array, draws: Array, seeds: Array) -> Array:
        """For each lane, the Hessian by its choices of its `seeds` times its values.

        What condensing does not give comes from differences of gradients.
        """
        course, size = self.course, choices.shape[1]
        bends, known = np.empty((len(draws), size, size)), course.timed if self._condenses else 0
        for block in self._blocks(choices, draws, self._condensed_lanes) if known else ():
            weights = self._seeds_by_step(block, own := seeds[block.lanes], np.arange(len(own)))
            bends[block.lanes, :known, :known] = self._condensed(block).bends(weights.swapaxes(1, 2))
        if count := size - known:
            steps = _BEND * course.widths * np.where(choices + _BEND * course.widths > course.high, -1, 1)
            moved = (choices[:, None] + steps[:, None] * np.eye(count + 1, size, known)).reshape(-1, size)
            draws, seeds = (np.repeat(part, count + 1, axis=0) for part in (draws, seeds))
            slopes = self.slopes(moved, draws, np.arange(len(moved)), seeds).reshape(-1, count + 1, size)
            bends[:, known:] = (slopes[:, :-1] - slopes[:, -1:]) / steps[:, known:, None]
            bends[:, :known, known:] = bends[:, known:, :known].swapaxes(1, 2)
        return (bends + bends.swapaxes(1, 2)) / 2

    @property
    def _condenses(self) -> bool:
        return bool(self.course.controls) and len(self.course.model.states) <= _FEW_STATES

    @property
    def _condensed_lanes(self) -> int:
        course = self.course
        return max(_SENSITIVITIES // (self.steps * (len(course.model.states) + len(course.controls)) * course.timed), 1)

    @property
    def curves(self) -> bool:
        """Whether a Hessian is worth its cost."""
        return len(self.course.widths) <= (_CONDENSED_CHOICES if self._condenses else _DIFFERENCED_CHOICES)

    def _condensed(self, block: _Block) -> Condensed:
        course, size = self.course, block.lanes.stop - block.lanes.start
        segments = np.searchsorted(block.openings, np.arange(len(block.outputs[0])), "right") - 1
        arguments = [part[..., :size].swapaxes(1, 2) for part in block.arguments]
        return Condensed(self._step, arguments, segments // (course.segments // course.periods))

    def _seeds_by_step(self, block: _Block, seeds: Array, lanes: Array) -> Array:
        """(steps, gains and maxima, rows), for seeds of these lanes. A maximum's goes to the step that has it."""
        course, tops, openings = self.course, block.outputs[2], block.openings
        order, sums = np.arange(len(tops))[:, None, None], len(self._sums)
        segment = np.searchsorted(openings, order.ravel(), "right") - 1
        highest = np.maximum.reduceat(
            np.where(tops == np.maximum.reduceat(tops, openings)[segment], order, 0), openings
        )
        weights = np.zeros((len(tops), sums + len(course.peaks), len(lanes)))
        weights[:, :sums] = seeds[:, self._sums].T
        row, peak, part = np.nonzero(
            by_segment := seeds[:, len(course.measures) :].reshape(len(lanes), -1, course.segments)
        )
        weights[highest[part, peak, lanes[row]], sums + peak, row] = by_segment[row, peak, part]
        row, peak = np.nonzero(whole := seeds[:, course.peaks])
        weights[tops.argmax(axis=0)[peak, lanes[row]], sums + peak, row] += whole[row, peak]
        return weights

    def _pulled(self, block: _Block, seeds: Array) -> Array:
        """The slopes by the controls, from a backward sweep."""
        course, first, (steps, _, width) = self.course, block.inputs[0], block.outputs[0].shape
        weights = self._seeds_by_step(block, np.pad(seeds, ((0, width - len(seeds)), (0, 0))), np.arange(width))
        backwards = (part[::-1] for part in (*block.arguments, weights))
        by_step = swept(self._step.backward, steps, np.zeros_like(first), *backwards)[1][::-1]
        by_period = np.add.reduceat(by_step, block.openings[:: course.segments // course.periods])
        return by_period.reshape(course.timed, width).T[: len(seeds)]

    @property
    def _step(self) -> Step:
        return step_of(self.course.symbols, self.course.measures)

    @functools.cached_property
    def _sums(self) -> list[int]:
        return [k for k in range(len(self.course.measures)) if k not in self.course.peaks]

    def _blocks(self, choices: Array, draws: Array, most: int = WIDTH) -> Iterator[_Block]:
        course, forward = self.course, self._step.forward
        width, constants = (
            self._step.width(len(draws) if most >= WIDTH else min(len(draws), most, NARROW)),
            course.constants(choices, draws),
        )
        firsts = first_states(course, constants)[1]
        for begin in range(0, len(draws), width):
            lanes = np.minimum(np.arange(begin, begin + width), len(draws) - 1)
            clock, openings = self._clocks(choices[lanes], draws[lanes], constants[lanes])
            counts = np.diff(openings[:: course.segments // course.periods], append=len(clock))
            controls = choices[lanes, : course.timed].T.reshape(course.periods, len(course.controls), width)
            inputs = firsts[lanes].T, np.repeat(controls, counts, axis=0), constants[lanes].T[None], clock
            yield _Block(
                slice(begin, min(begin + width, len(draws))), inputs, openings, swept(forward, len(clock), *inputs)
            )

    @functools.cached_property
    def _timing(self) -> list[int]:
        """The constants that differ by lane and move a switch."""
        course, structure = self.course, self.course.model.structure
        names = set(structure.flat(timing_names(structure, list(map(Expression.of, course.measures)))))
        return [k for k, name in zip(course.places, (*course.design, *course.drawn), strict=True) if name in names]

    @functools.cached_property
    def _meshes(self) -> dict[bytes, list[Array]]:
        return {}

    def _clocks(self, choices: Array, draws: Array, constants: Array) -> tuple[Array, Array]:
        """The clocks (steps, entries, lanes), and the segments' first steps. Empty steps even out the lanes."""
        keys = [row.tobytes() for row in constants[:, self._timing]] if self._timing else [b""]
        for lane, key in enumerate(keys):
            if key not in self._meshes:
                self._meshes[key] = self._mesh(choices[lane], draws[lane])
        if len(set(keys)) == 1:
            parts = self._meshes[keys[0]]
            return np.concatenate(parts)[..., None], np.cumsum([0, *map(len, parts[:-1])])
        edges, padded = self.course.edges, []
        for s in range(self.course.segments):
            parts = [self._meshes[key][s] for key in keys]
            padded.append(np.zeros((max(map(len, parts)), parts[0].shape[1], len(keys))))
            padded[-1][:, 0] = edges[s + 1] - _EMPTY * (edges[1] - edges[0])
            for lane, part in enumerate(parts):
                padded[-1][: len(part), :, lane] = part
        return np.concatenate(padded), np.cumsum([0, *map(len, padded[:-1])])

    def _mesh(self, choices: Array, draw: Array) -> list[Array]:
        """One lane's clock in each segment. An empty step at each end of the run reads the measures there."""
        course, (start, stop) = self.course, self.course.edges[[0, -1]]
        model, sums = course.model_of(choices, draw), [course.measures[k] for k in self._sums]
        times = [time_of(measure, model, start, stop) for measure in sums]
        mesh = cuts(model, np.linspace(start, stop, self.steps + 1), course.controls, course.measured, times)
        plain = clocks(model, mesh, course.controls)
        clock = np.pad(plain, ((1, 1), (0, len(sums))))
        clock[[0, -1], 0] = start, stop - _EMPTY * (stop - mesh[-2])
        for k, (measure, time) in enumerate(zip(sums, times, strict=True), plain.shape[1]):
            clock[0 if measure.function == "initial" else 1 + step_at(mesh, time), k] = 1
        return np.split(clock, 1 + step_at(mesh, course.edges[1:-1]))
