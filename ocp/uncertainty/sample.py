"""From laws to draws: the model with a constant for each unknown, and the values of these constants."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import re
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, number, unknown
from ...models.expressions import Expression, Name
from ...models.model import Model
from .fitted import Handover
from .laws import MAX_DRAWS, Continuous, Family, Finite, Uncertainty, names_of

_LOSS = 1e-3  # of a law: cutting off more than this is worth a warning
_EDGE = 2.0**-40  # keeps a uniform number off 0 and 1, where a normal quantile is infinite
_ENTRY = re.compile(r"(\w+)\.(\d+)")  # as Stan writes a vector's, from 1


class Draws(NamedTuple):
    """`values` is (draws, constants), and the `weights` sum to 1."""

    values: Array
    weights: Array

    @classmethod
    def even(cls, values: Array) -> Draws:
        return cls(values, np.full(len(values), 1 / len(values)))

    def part(self, which: Array | slice) -> Draws:
        return Draws(self.values[which], self.weights[which] / self.weights[which].sum())


class Sampler:
    """`model` has a constant at its mean for each of the `constants`; `names` are what the user calls them.

    Names that a problem has `used` may be uncertain too, and those that it has `chosen` may not.
    """

    def __init__(
        self, uncertainty: Uncertainty, model: Model, used: Iterable[str] = (), chosen: Iterable[str] = ()
    ) -> None:
        self._model, self._used, self._chosen = model, list(used), set(chosen)
        self.warnings: list[str] = []
        self.laws = [self._checked(law) for law in uncertainty._laws]
        named = [name for law in self.laws for name in names_of(law)]
        for name in (name for k, name in enumerate(named) if name in named[:k]):
            raise InputError(f"uncertainty.{name}", f"{name} has a law and a column in the file; keep one.")
        states = {name: f"(drawn {k})" for k, name in enumerate(named) if self._is_state(name)}
        self._handover = None
        if uncertainty._posterior:
            self._handover = Handover(uncertainty._posterior, model, {*self._chosen, *named} - states.keys())
            self.warnings += self._handover.warnings
            model = self._handover.model
        self.names = (*named, *(self._handover.names if self._handover else ()))
        self.constants = (
            *(states.get(name, name) for name in named),
            *(self._handover.constants if self._handover else ()),
        )
        means = [[law.mean] if isinstance(law, Continuous) else law.weights @ law.values for law in self.laws]
        self.mean = np.concatenate([*means, self._handover.mean if self._handover else []])
        model = model.assigned(dict(zip(self.constants, self.mean.tolist(), strict=True)))
        self.model = model.with_initial({name: Expression.of(Name(own)) for name, own in states.items()})

    @property
    def finite(self) -> bool:
        return not self._handover and all(isinstance(law, Finite) for law in self.laws)

    def draws(self, count: int, seed: int, stream: int = 0) -> Draws:
        """Every combination if all laws are finite, and else `count` scrambled Sobol points of a `stream`."""
        if self.finite:
            return self._combinations()
        from scipy.stats import qmc

        sobol = qmc.Sobol(self._dimensions, seed=np.random.default_rng([seed, stream]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # A power of two is best, and any count will do.
            return self._at(sobol.random(count))

    def fresh(self, count: int, seed: int, stream: int) -> Draws:
        """Independent draws, whose mean has the usual standard error."""
        return self._at(np.random.default_rng([seed, stream]).random((count, self._dimensions)))

    @property
    def _dimensions(self) -> int:
        return len(self.laws) + (self._handover.dimensions if self._handover else 0)

    def _at(self, shares: Array) -> Draws:
        shares = np.clip(shares, _EDGE, 1 - _EDGE)
        columns = [law.quantile(share) for law, share in zip(self.laws, shares.T, strict=False)]
        if self._handover:
            columns.append(self._handover.quantile(shares[:, len(self.laws) :]))
        return Draws.even(np.column_stack(columns))

    def _combinations(self) -> Draws:
        laws = [law for law in self.laws if isinstance(law, Finite)]
        if (count := math.prod(len(law.weights) for law in laws)) > MAX_DRAWS:
            raise InputError("uncertainty", f"the values combine in {count} ways; the limit is {MAX_DRAWS}.")
        rows = np.array(list(itertools.product(*(range(len(law.weights)) for law in laws)))).T
        values = np.hstack([law.values[row] for law, row in zip(laws, rows, strict=True)])
        return Draws(values, np.prod([law.weights[row] for law, row in zip(laws, rows, strict=True)], axis=0))

    def _is_state(self, name: str) -> bool:
        structure = self._model.structure
        return structure.axis.split(name)[0] in structure.equations

    @functools.cached_property
    def _known(self) -> list[str]:
        structure = self._model.structure
        computed = {"t", "horizon", *structure.outputs, *structure.axis.mixing, *structure.axis.totals}
        stems = (structure.axis.split(name)[0] for name in (*self._model.parameter_names, *self._used))
        return [name for name in dict.fromkeys([*stems, *structure.equations]) if name not in computed]

    def _checked(self, law: Continuous | Finite) -> Continuous | Finite:
        """The law with the model's names, and cut to their ranges."""
        if isinstance(law, Finite):
            law = dataclasses.replace(law, names=tuple(map(self._entry, law.names)))
            for name, values in zip(law.names, law.values.T, strict=True):
                try:
                    self._check(law.key, name, "column" if law.source else "name", values.min(), values.max())
                except InputError as error:
                    if not law.source:
                        raise
                    hint = " To use only some columns, set uncertainty.file.columns."
                    place = f"{law.source}, column '{name}'" if name in self._known else law.source
                    raise InputError(law.key, f"{place}: {error.reason}{hint}") from None
            return law
        self._check(law.key, law.name, "name", *([law.first, law.second] if law.family is Family.UNIFORM else []))
        low, high = self._range(law.name)
        if law.first > 0 and self._model.structure.is_rate(law.name):
            low = max(low, 0.0)
        law = dataclasses.replace(law, low=low, high=high)
        loss = 1 - np.diff(law.kept)[0]
        if loss > 1 - _LOSS:
            raise InputError(
                law.key, f"nearly all of this law is outside the range of {law.name}, [{low:g}, {high:g}]."
            )
        if loss > _LOSS:
            self.warnings.append(f"The law of {law.name} is cut to [{low:g}, {high:g}], which takes {loss:.1%} of it.")
        return law

    def _entry(self, name: str) -> str:
        axis, match = self._model.structure.axis, _ENTRY.fullmatch(name)
        return axis.each(match[1])[int(match[2]) - 1] if match and 1 <= int(match[2]) <= len(axis.groups) else name

    def _range(self, name: str) -> tuple[float, float]:
        if not self._is_state(name):
            return self._model.spec(name).range
        first = self._model.structure.flat([name])[0]
        return self._model.ranges.get(first, (-math.inf, math.inf))

    def _check(self, key: str, name: str, kind: str, *values: float) -> None:
        split = self._model.structure.axis.split
        if split(name)[0] not in self._known:
            raise unknown(key, kind, name, self._known)
        if any(name == other or name == split(other)[0] or split(name)[0] == other for other in self._chosen):
            raise InputError(key, f"{name} is chosen, so it cannot be uncertain too.")
        if not self._is_state(name):
            self._model.check_range(key, name, *values)
        for value in values:
            number(key, value, *self._range(name))
