"""`Equilibrium`: the answer to a game, known at all times."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...models.accepted import Formula
from ...models.compiled import Array
from ...models.errors import InputError
from ...models.expressions import Expression, Name
from ...models.integration.curves import Curve, spread
from ...models.integration.trajectory import Peak
from ...models.results import Result, Table
from .game import Game
from .system import SHARP, System


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Equilibrium(Result):
    """The answer to a game, known at all times. Its table is "trajectory".

    Where a game has groups, a quantity is an array with an entry for each; else it is a number.

    Attributes:
        game: The game that was solved.
        smoothing: The width of the ramps that stand in for all-or-nothing choices.
    """

    task: ClassVar[str] = "mean-field"
    game: Game
    path: Curve  # each group's shares, then its costs-to-go
    gains: Array  # each group's exploitability
    smoothing: float = SHARP
    policy_gains: Any = None  # the exploitability of a policy that the scenario asked about

    @property
    def groups(self) -> tuple[str, ...]:
        """The groups' names; empty if the game has none."""
        return self.game.model.groups

    @property
    def exploitability(self) -> float:
        """The most that a person of any group could gain by acting otherwise."""
        return float(self.gains.max())

    @property
    def value(self) -> dict[str, Any]:
        """The expected cost of a person who starts in each state."""
        return {state: self._shaped(costs) for state, costs in zip(self.game.places, self._first_costs.T, strict=True)}

    @property
    def social_cost(self) -> float:
        """The mean expected cost of those who are there at the start."""
        costs = self._first_costs
        return float(self.game.model.m @ (self.game.start[:, : costs.shape[1]] * costs).sum(axis=1))

    @functools.cached_property
    def final(self) -> dict[str, Any]:
        """Each state, control, mixing term and output at the horizon."""
        values = self._evaluate(self._formulas, np.array(self.game.horizon))
        return {name: self._shaped(values[:, k]) for k, name in enumerate(self._names)}

    @functools.cached_property
    def peak(self) -> dict[str, Peak]:
        """The `value` and `time` of the maximum of each, over continuous time."""
        found = self.highest(lambda times: self._evaluate(self._formulas, times).reshape(len(times), -1))
        values, times = (part.reshape(-1, len(self._names)).T for part in found)
        return {name: Peak(self._shaped(values[k]), self._shaped(times[k])) for k, name in enumerate(self._names)}

    def sample(self, expression: Formula, times: ArrayLike) -> Array:
        """Any expression of a group's names at one time or many.

        Args:
            expression: A formula of states, controls, mixing terms, outputs and parameters.
            times: From 0 to the horizon.

        Returns:
            Values in the shape of `times`; the groups, if any, are one more axis, the last.

        Raises:
            InputError: If a name is unknown or a time is out of range.
        """
        times = np.asarray(times, float)
        if not np.all((times >= 0) & (times <= self.game.horizon * (1 + 1e-9))):
            raise InputError("times", f"the solution is known from 0 to {self.game.horizon:g} only.")
        values = self._evaluate([expression], times)[..., 0]
        return values if self.groups else values[..., 0]

    def maximum(self, expression: Formula) -> Peak:
        """An expression's maximum over continuous time.

        Args:
            expression: As for `sample`.

        Returns:
            Its `value` and `time`, in each group.

        Raises:
            InputError: If a name is unknown.
        """
        value, time = self.highest(lambda times: self._evaluate([expression], times)[..., 0])
        return Peak(self._shaped(value), self._shaped(time))

    def highest(self, function: Any) -> tuple[Array, Array]:
        """The maxima and their times for a function from times to (times, columns): a scan, then parabolas."""
        times = self._times(800)
        values = function(times)
        best, each = values.argmax(axis=0), np.arange(values.shape[1])
        value, time = values[best, each], times[best]
        around = np.stack([times[np.clip(best + side, 0, len(times) - 1)] for side in (-1, 1)])
        reach = np.abs(around - time).max(axis=0)
        del values

        def own(wanted: Array) -> Array:
            """Each column at its own times, asking for no more at once than the scan did."""
            distinct, places = np.unique(wanted.ravel(), return_inverse=True)
            found, places = np.empty(wanted.shape), places.reshape(wanted.shape)
            for first in range(0, len(distinct), len(times)):
                mine = (places >= first) & (places < first + len(times))
                found[mine] = function(distinct[first : first + len(times)])[places[mine] - first, mine.nonzero()[-1]]
            return found

        for _ in range(2):
            left, right = (np.clip(time + side * reach, 0, self.game.horizon) for side in (-1, 1))
            rise, fall = value - own(np.stack([left, right]))
            with np.errstate(all="ignore"):
                shift = (rise * (right - time) ** 2 - fall * (time - left) ** 2) / (
                    2 * (rise * (right - time) + fall * (time - left))
                )
            trial = np.clip(time + np.nan_to_num(shift), left, right)
            there = own(trial)
            value, time, reach = np.maximum(there, value), np.where(there > value, trial, time), reach / 20
        return value, time

    def results(self) -> dict[str, Any]:
        found = {
            "social_cost": self.social_cost,
            "exploitability": self.exploitability,
            "states": self.game.model.member.states,
            "controls": list(self.game.choices),
            "value": self.value,
            "final": self.final,
            "peak": {name: peak._asdict() for name, peak in self.peak.items()},
        }
        if self.policy_gains is not None:
            found["policy_exploitability"] = self.policy_gains
        return found | ({"groups": self.groups, "shares": self.game.model.m} if self.groups else {})

    def tables(self) -> dict[str, Table]:
        times, size = self._times(200), self.game.model.size
        values = self._evaluate(self._formulas, times)
        costs = self.path(times).reshape(len(times), size, -1)[..., -len(self.game.places) :]
        table = {"t": np.tile(times, size)} | ({"(group)": np.repeat(self.groups, len(times))} if self.groups else {})
        table |= {name: values[..., k].T.ravel() for k, name in enumerate(self._names)}
        return {"trajectory": table | {f"value.{s}": costs[..., k].T.ravel() for k, s in enumerate(self.game.places)}}

    @property
    def _first_costs(self) -> Array:
        return self.path(0.0).reshape(self.game.model.size, -1)[:, -len(self.game.places) :]

    @functools.cached_property
    def _names(self) -> list[str]:
        game, member = self.game, self.game.model.member
        several = {control for name, (control, _) in game.choices.items() if name != control}
        outputs = [name for name, formula in member.outputs.items() if not several & game.uses([formula])]
        return [*member.states, *game.choices, *game.model.mixing, *outputs]

    @functools.cached_property
    def _formulas(self) -> list[Expression]:
        return [Expression(name, Name(name)) for name in self._names]

    @functools.cached_property
    def _system(self) -> System:
        return System(self.game, smoothing=self.smoothing)

    def __getstate__(self) -> dict[str, Any]:
        """The system holds CasADi's symbols, which do not pickle; it is made again when needed."""
        return {name: value for name, value in vars(self).items() if name != "_system"}

    def _times(self, count: int) -> Array:
        """Even times, and more where the mesh is finer than they are."""
        breaks, horizon = self.path.breaks, self.game.horizon
        busy = spread(breaks, [0, 0.5, 1])[np.diff(breaks) < 4 * horizon / count].ravel()
        extra = busy[:: 1 + len(busy) // (2 * count)]
        return np.unique(np.concatenate([np.linspace(0, horizon, count + 1), extra, self._system.breaks]))

    def _evaluate(self, expressions: Sequence[Any], times: Array) -> Array:
        system = self._system
        formulas = tuple(Expression.read("expression", source) for source in expressions)
        y, p = self.path(times).reshape(*times.shape, system.groups, -1), system.data(times)
        return system.call((formulas,), y, system.met(y, p), p)[0]

    def _shaped(self, values: Array) -> Any:
        return values if self.groups else float(values[0])
