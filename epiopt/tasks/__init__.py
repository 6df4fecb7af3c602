"""The questions that a scenario can ask. Each module here is one task, named like it with - for _, and has:

- `SCHEMA`, the keys that it takes;
- `run(scenario, previous)`, which returns a `Result` whatever its status. In a sweep, `previous` is the verified
  result of the last point, from which it may start; else it is None;
- `answer(record)`, a verified result in a sentence; `summary(record)`, a few lines of text; and `figures(record)`,
  which yields (name, figure), the main one first.
  These read only the record, so that they serve saved and library results alike;
- `asked(scenario)`, which yields the problem as lines of mathematics, if no problem object states it.

A module whose name starts with _ holds what several tasks share.
"""

from __future__ import annotations

import functools
import importlib
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..models.errors import choice

REQUIRED = ...

# The keys of [method] that choose a solver and set its limits.
SOLVER_KEYS: dict[str, Any] = {"solver": "ipopt", "options": {}, "max_iterations": None, "time_limit": None}


@dataclass(frozen=True)
class Schema:
    """The keys of [problem], [method] and [data] with their defaults or `REQUIRED`; and the other sections read."""

    problem: Mapping[str, Any] = field(default_factory=dict)
    method: Mapping[str, Any] = field(default_factory=dict)
    data: Mapping[str, Any] = field(default_factory=dict)
    model: bool = True
    parameters: bool = True
    initial: bool = True
    uncertainty: bool = False


@functools.cache
def names() -> tuple[str, ...]:
    return tuple(sorted(m.name.replace("_", "-") for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_")))


def module(name: Any) -> Any:
    return importlib.import_module(f"{__name__}.{choice('task', 'task', name, names()).replace('-', '_')}")


def solver_of(method: Mapping[str, Any]) -> Any:
    """The `ocp.Solver` that the `SOLVER_KEYS` of [method] describe."""
    from ..ocp.solvers.catalogue import Solver

    return Solver(method["solver"], method["options"], method["max_iterations"], method["time_limit"])
