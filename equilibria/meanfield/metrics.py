"""The measures by which Liu and others compare groups and scenarios."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.errors import choice
from ...models.expressions import Expression
from .equilibrium import Equilibrium


def peak_difference(
    one: Equilibrium,
    other: Equilibrium,
    quantity: Any,
    group: str | tuple[str, str] | None = None,
    *,
    lowest: bool = False,
) -> Any:
    """How far apart a quantity's maxima are in two equilibria; with `lowest`, its minima.

    `group` is one name, or a name in each equilibrium. Without it the answer has an entry for every group.
    """
    text = Expression.read("quantity", quantity).text
    first, second = (np.asarray(found.maximum(f"-({text})" if lowest else text).value) for found in (one, other))
    if group is None:
        return abs(first - second)
    names = (group, group) if isinstance(group, str) else group
    return float(abs(first[_place(one, names[0])] - second[_place(other, names[1])]))


def peak_time_span(equilibrium: Equilibrium, quantity: Any = "I") -> float:
    """The time from the first group's peak to the last group's."""
    return float(np.ptp(equilibrium.maximum(quantity).time))


def group_disparity(equilibrium: Equilibrium, quantity: Any, one: str, other: str) -> float:
    """The most by which a quantity in one group ever exceeds that in the other."""
    first, second = _place(equilibrium, one), _place(equilibrium, other)

    def gap(times: Any) -> Any:
        values = equilibrium.sample(quantity, times)
        return (values[:, first] - values[:, second])[:, None]

    return float(equilibrium.highest(gap)[0][0])


def _place(equilibrium: Equilibrium, group: str) -> int:
    return equilibrium.groups.index(choice("group", "group", group, equilibrium.groups))
