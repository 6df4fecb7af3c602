"""Reading probabilities, and the constants of the game."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, listed, number, shown
from ...models.library.sveair import GAME
from ...models.model import Model

MAX_ENTRIES = 250_000
Game = dict[str, float]


def vector(key: str, source: Any, size: int | None = None, high: float = math.inf) -> Array:
    """A list of numbers that are not negative."""
    entries = listed(key, source)
    if size is not None and len(entries) != size:
        raise InputError(key, f"expected {size} numbers, got {len(entries)}.")
    if not 1 <= len(entries) <= MAX_ENTRIES:
        raise InputError(key, f"expected from 1 to {MAX_ENTRIES} numbers, got {len(entries)}.")
    return np.array([number(key, entry, 0, high) for entry in entries])


def distribution(key: str, source: Any, size: int | None = None) -> Array:
    shares = vector(key, source, size, 1 + 1e-9)
    if abs(shares.sum() - 1) > 1e-9:
        raise InputError(key, f"probabilities must sum to 1, and these sum to {shares.sum():.12g}.")
    return shares / shares.sum()


def stochastic(key: str, source: Any, types: int) -> Array:
    """A matrix with a distribution over the messages for each type."""
    rows = listed(key, source)
    if len(rows) != types:
        raise InputError(key, f"expected a row for each of the {types} types, got {len(rows)} rows.")
    messages = len(listed(f"{key}.0", rows[0]))
    if types * messages > MAX_ENTRIES:
        raise InputError(key, f"{types} types by {messages} messages is past the limit of {MAX_ENTRIES} entries.")
    return np.array([distribution(f"{key}.{k}", row, messages) for k, row in enumerate(rows)])


def game_of(model: Model) -> Game:
    """The game's constants: the model's parameters of those names, and the defaults for any that it lacks."""
    if not isinstance(model, Model):
        raise InputError("model", f"expected a Model, got {shown(model)}.")
    game = {name: number(name, spec.default) for name, spec in GAME.items()}
    in_equations = {name for f in (*model.equations.values(), *model.definitions.values()) for name in f.names}
    for name in GAME:
        if name in in_equations and name in model.parameters and model.name != "sveair":
            reason = f"the signaling game keeps this name ({GAME[name].meaning}), and the model uses it too"
            raise InputError(f"parameters.{name}", f"{reason}; rename the model's parameter.")
        if name in model.parameters:
            game[name] = number(f"parameters.{name}", constant(model, name), *GAME[name].range)
    return game


def constant(model: Model, name: str) -> float:
    """The value of a parameter that may not vary."""
    value = model.parameters.get(name)
    if isinstance(value, float):
        return value
    values = model.constants
    for other, formula in model.definitions.items():
        if all(used in values for used in formula.names):
            values[other] = formula.value(values)
    if name not in values:
        raise InputError(f"parameters.{name}", "the signaling game needs one number here, which does not vary.")
    return values[name]
