"""What every back end is asked and what it answers. Statuses and signs mean the same in all of them."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ...models.compiled import Array

# A back end that cannot tell why it stopped says "stalled", and the point decides which of the others that is.
Status = Literal["optimal", "infeasible", "unbounded", "limit", "undefined", "failed", "stalled"]
Arrival = Callable[[Array, float], bool]

MEANING: dict[str, str] = {
    "optimal": "converged",
    "infeasible": "found no feasible point",
    "unbounded": "ran off to infinity, so the problem may be unbounded",
    "limit": "reached its limit",
    "undefined": "met a value that is not a number",
    "failed": "could not make progress",
}


class Limit(enum.StrEnum):
    ITERATIONS = "iterations"
    TIME = "time"
    SEARCH = "search"  # of a branch and bound: its nodes, its solutions or its gap
    ARRIVAL = "nearness to a known optimum"


class Multipliers(NamedTuple):
    row_multipliers: Array
    bound_multipliers: Array


@dataclass(frozen=True)
class Settings:
    """What is fixed when a back end is built.

    `start` is "cold"; "loose" or "near", to keep to a wide or a narrow basin around the start; "cautious", near and
    with no step that breaks the constraints much; or "warm", near and with multipliers.
    """

    tolerance: float
    iterations: int
    time_limit: float | None
    start: str
    options: tuple[tuple[str, Any], ...]


@dataclass(frozen=True, eq=False)
class Request:
    """The numbers of one solve: lower <= x <= upper and row_lower <= g(x, parameters) <= row_upper.

    A back end that can watch its iterates stops once `arrived` holds of x and the objective. The others go on.
    """

    start: Array
    parameters: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    row_multipliers: Array
    bound_multipliers: Array
    arrived: Arrival | None = None


@dataclass(frozen=True, eq=False)
class Answer:
    """Where a back end stopped. `word` is its own name for the status.

    At an optimum, grad f + J' row_multipliers + bound_multipliers = 0: a multiplier is positive at an upper bound
    and negative at a lower one. A back end that has no multipliers leaves them None, and they are estimated.
    """

    status: Status
    word: str
    x: Array
    iterations: int
    row_multipliers: Array | None = None
    bound_multipliers: Array | None = None
    proven: bool = False  # a global optimum, or infeasibility, has been proved
    limit: Limit = Limit.ITERATIONS  # which one, if that is the status
    error: bool = False  # it gave up with an error, of which an option may be the cause


Run = Callable[[Request], Answer]
