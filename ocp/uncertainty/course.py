"""A model's course under many pairs of a policy and a draw at once, and the measures of each. A pair is a lane."""

from __future__ import annotations

import abc
import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...models.compiled import Array
from ...models.dynamics import Dynamics, coordinates_of, dynamics
from ...models.expressions import Call, Expression
from ...models.model import Model


@dataclass(frozen=True, eq=False)
class Course:
    """Controls hold still in equal `periods`. A lane's choices are its controls, period by period, and then its design.

    Its draw gives the constants named in `drawn`. The values of a lane are its `measures`, and then for each peak
    among these the maximum in each of the equal `segments`, which are a multiple of the periods.
    """

    model: Model
    drawn: tuple[str, ...]
    measures: tuple[Call, ...]
    start: float
    stop: float
    segments: int
    periods: int = 1
    controls: tuple[str, ...] = ()
    design: tuple[str, ...] = ()
    # Of each choice: its bounds, and how far it may move.
    low: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    high: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    widths: Array = dataclasses.field(default_factory=lambda: np.zeros(0))

    @property
    def symbols(self) -> Dynamics:
        return dynamics(self.model.structure, self.controls, self._coordinates)

    @functools.cached_property
    def _coordinates(self) -> tuple[str, ...]:
        return coordinates_of(self.model)

    @functools.cached_property
    def peaks(self) -> list[int]:
        return [k for k, measure in enumerate(self.measures) if measure.function == "peak"]

    @functools.cached_property
    def measured(self) -> tuple[Expression, ...]:
        """What each measure is of."""
        return tuple(Expression.of(measure.arguments[0]) for measure in self.measures)

    @functools.cached_property
    def owners(self) -> Array:
        """For each of a lane's values, the measure to which it belongs."""
        return np.append(np.arange(len(self.measures)), np.repeat(self.peaks, self.segments)).astype(int)

    @property
    def edges(self) -> Array:
        return np.linspace(self.start, self.stop, self.segments + 1)

    @property
    def timed(self) -> int:
        """How many of the choices are controls."""
        return self.periods * len(self.controls)

    @functools.cached_property
    def places(self) -> list[int]:
        """Where the design, and then the draw, stand among the constants."""
        place = {name: k for k, name in enumerate(self.symbols.constants)}
        return [place[name] for name in (*self.design, *self.drawn)]

    @functools.cached_property
    def _constants(self) -> Array:
        return self.symbols.values(self.model)

    def constants(self, choices: Array, draws: Array) -> Array:
        """All the constants of each lane."""
        constants = np.tile(self._constants, (len(draws), 1))
        constants[:, self.places] = np.hstack([choices[:, self.timed :], draws])
        return constants

    def model_of(self, choices: Array, draw: Array) -> Model:
        values = np.append(choices[self.timed :], draw).tolist()
        return self.model.assigned(dict(zip((*self.design, *self.drawn), values, strict=True)))

    def sizes(self, values: Array) -> Array:
        """The typical size of each measure, among the lanes' values; a peak's is its largest in any segment."""
        typical = np.median(np.abs(np.nan_to_num(values, posinf=0, neginf=0)), axis=0)
        typical = np.where(typical > 0, typical, np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=0))
        sizes = np.zeros(len(self.measures))
        np.maximum.at(sizes, self.owners, typical)
        return sizes


class Runs(NamedTuple):
    """`values` is (lanes, values). `paths` is (lanes, peaks, segments + 1): what each peak is of, at the edges."""

    values: Array
    paths: Array


@dataclass(frozen=True, eq=False)
class Integrator(abc.ABC):
    """A way to follow a course. A lane that cannot be followed has NaN for its values."""

    course: Course

    @property
    @abc.abstractmethod
    def difference(self) -> float:
        """The step of a central difference, in a choice's width, that balances its error with this way's noise."""

    @abc.abstractmethod
    def run(self, choices: Array, draws: Array) -> Runs:
        """For choices (lanes, choices) and draws (lanes, drawn)."""

    def slopes(self, choices: Array, draws: Array, lanes: Array, seeds: Array) -> Array:
        """For each of the `lanes`, which may repeat, the gradient by its choices of its `seeds` times its values."""
        return self.differenced(choices, draws, lanes, seeds, np.arange(choices.shape[1]))

    def differenced(self, choices: Array, draws: Array, lanes: Array, seeds: Array, which: Array) -> Array:
        """Some columns of the `slopes`, by central differences within the bounds."""
        course, used, places = self.course, *np.unique(lanes, return_inverse=True)
        steps = self.difference * (course.widths * np.eye(choices.shape[1]))[which]
        ends = np.clip(choices[used, None, None] + np.array([-1, 1])[:, None, None] * steps, course.low, course.high)
        lengths = (ends[:, 1] - ends[:, 0]).sum(axis=2)
        values = self.run(ends.reshape(-1, choices.shape[1]), np.repeat(draws[used], 2 * len(which), axis=0)).values
        values = values.reshape(len(used), 2, len(which), -1)
        changes = (values[:, 1] - values[:, 0]) / np.where(lengths > 0, lengths, 1)[..., None]
        row, column = np.nonzero(seeds)
        slopes = np.zeros((len(lanes), len(which)))
        np.add.at(slopes, row, seeds[row, column, None] * changes[places[row], :, column])
        return slopes
