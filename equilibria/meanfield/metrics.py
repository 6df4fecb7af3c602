"""The measures by which Liu and others compare groups and scenarios."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.accepted import Formula
from ...models.compiled import Array
from ...models.errors import choice
from ...models.expressions import Expression
from .equilibrium import Equilibrium


def peak_difference(
    one: Equilibrium,
    other: Equilibrium,
    quantity: Formula,
    group: str | tuple[str, str] | None = None,
    *,
    lowest: bool = False,
) -> float | Array:
    """How far apart a quantity's maxima are in two equilibria.

    Args:
        one: An equilibrium.
        other: Another.
        quantity: A formula of a group's names.
        group: One name, or a name in each equilibrium.
        lowest: Whether to compare the minima instead.

    Returns:
        The absolute difference. Without `group` it has an entry for every group.

    Raises:
        InputError: If a name or a group is unknown.
    """
    text = Expression.read("quantity", quantity).text
    first, second = (np.asarray(found.maximum(f"-({text})" if lowest else text).value) for found in (one, other))
    if group is None:
        return abs(first - second)
    names = (group, group) if isinstance(group, str) else group
    return float(abs(first[_place(one, names[0])] - second[_place(other, names[1])]))


def peak_time_span(equilibrium: Equilibrium, quantity: Formula = "I") -> float:
    """The time from the first group's peak to the last group's.

    Args:
        equilibrium: An equilibrium.
        quantity: A formula of a group's names.

    Returns:
        The span, in the model's units of time.

    Raises:
        InputError: If a name is unknown.
    """
    return float(np.ptp(equilibrium.maximum(quantity).time))


def group_disparity(equilibrium: Equilibrium, quantity: Formula, one: str, other: str) -> float:
    """The most by which a quantity in one group ever exceeds that in the other.

    Args:
        equilibrium: An equilibrium of a game with groups.
        quantity: A formula of a group's names.
        one: A group's name.
        other: The name of the group whose value is subtracted.

    Returns:
        The largest difference over time; negative if `one` is always below.

    Raises:
        InputError: If a name or a group is unknown.
    """
    first, second = _place(equilibrium, one), _place(equilibrium, other)

    def gap(times: Any) -> Any:
        values = equilibrium.sample(quantity, times)
        return (values[:, first] - values[:, second])[:, None]

    return float(equilibrium.highest(gap)[0][0])


def _place(equilibrium: Equilibrium, group: str) -> int:
    return equilibrium.groups.index(choice("group", "group", group, equilibrium.groups))
