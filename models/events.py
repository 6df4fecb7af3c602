"""Events: changes of the state at once, at given times or whenever a condition turns true."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .accepted import Formula
from .compiled import Array
from .errors import InputError, listed, shown, table, unknown
from .expressions import Expression, Node, Over
from .frozen import Frozen

MAX_EVENTS = 200
MAX_TIMES = 2000  # of one event


@dataclass(frozen=True, kw_only=True, init=False)
class Event:
    """A change of some states at once. Events that fall together fire in their order in the model.

    Args:
        set: The new value of each state that changes. All these formulas see the state before the event.
        at: A time or a list of times, each a number or an expression of parameters. A time at the start of a run
            counts, and one at its very end does not.
        when: A condition, in place of `at`. The event fires each time that it turns true.
        name: What results call it.
        at_start: Whether a `when` that is true at the start of a run fires there.
    """

    # As they were given, until a model has read them into expressions.
    set: Mapping[str, Any]
    at: Any
    when: Any
    name: str
    at_start: bool

    def __init__(
        self,
        *,
        set: Mapping[str, Formula],
        at: Formula | Sequence[Formula] | Array | None = None,
        when: Formula | None = None,
        name: str = "",
        at_start: bool = True,
    ) -> None:
        vars(self).update(set=set, at=at, when=when, name=name, at_start=at_start)

    @classmethod
    def read(cls, place: int, source: Any, states: Collection[str]) -> Event:
        key, over = f"model.events.{place}", (Over.GROUPS,)
        given = table(
            key, vars(source) if isinstance(source, Event) else source, [f.name for f in dataclasses.fields(cls)]
        )
        at, when, name = given.get("at"), given.get("when"), given.get("name") or f"event {place + 1}"
        if (at is None) == (when is None):
            raise InputError(key, "an event needs either at, its times, or when, its condition.")
        if not (changes := table(f"{key}.set", given.get("set", {}))):
            raise InputError(f"{key}.set", 'missing: say what changes, as in set = { S = "0.8*S" }.')
        for state in changes:
            if state not in states and str(state).rpartition("[")[0] not in states:
                error = unknown(f"{key}.set.{state}", "state", state, states)
                raise InputError(error.key, f"{error.reason} To switch a parameter, make it a state with derivative 0.")
        for field, value, kind in (("name", name, str), ("at_start", given.get("at_start", True), bool)):
            if not isinstance(value, kind):
                raise InputError(
                    f"{key}.{field}", f"expected {'text' if kind is str else 'true or false'}, got {shown(value)}."
                )
        if at is not None:
            times = listed(f"{key}.at", at) if isinstance(at, list | tuple | range | np.ndarray) else [at]
            if not 1 <= len(times) <= MAX_TIMES:
                raise InputError(f"{key}.at", f"expected from 1 to {MAX_TIMES} times, got {len(times)}.")
            at = tuple(Expression.read(f"{key}.at", time) for time in times)
        return cls(
            set=Frozen({state: Expression.read(f"{key}.set.{state}", new, over) for state, new in changes.items()}),
            at=at,
            when=None if when is None else Expression.condition(f"{key}.when", when, over),
            name=name,
            at_start=given.get("at_start", True),
        )

    @property
    def formulas(self) -> list[Expression]:
        return [*self.set.values(), *(self.at or [self.when])]

    def rewritten(self, rule: Callable[[Node], Node]) -> Event:
        return dataclasses.replace(
            self,
            set=Frozen({state: formula.rewritten(rule) for state, formula in self.set.items()}),
            at=self.at and tuple(time.rewritten(rule) for time in self.at),
            when=self.when and self.when.rewritten(rule),
        )
