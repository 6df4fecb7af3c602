"""Reproduction numbers of any model given by rates, from its next-generation matrix.

After P. van den Driessche and J. Watmough, "Reproduction numbers and sub-threshold endemic equilibria for
compartmental models of disease transmission".
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from .compiled import Array, Kernel, column, compiled
from .dynamics import Dynamics, dynamics
from .errors import InputError, choice, listed, shown
from .expressions import Expression
from .flows import read_flow
from .groups import GroupedModel
from .infection import find_infected, gains, reach, reservoirs, where_empty
from .model import Model
from .structure import Move

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_INFECTED = 500


def reproduction_number(
    model: Model,
    state: Mapping[str, ArrayLike] | DataFrame | None = None,
    *,
    infected: Sequence[str] | None = None,
    infections: Sequence[str] | None = None,
) -> float | Array:
    """The spectral radius of the next-generation matrix.

    At a disease-free state this is R0; elsewhere it is the effective reproduction number. By default `infected` and
    `infections` are read from the formulas. Where these allow another reading, a warning says which was taken.

    Args:
        model: A model with rates.
        state: For every state a number, or a column of numbers as the table of a simulation has; it may give the time
            `t` too. By default, the initial state.
        infected: The states that carry the infection.
        infections: The moves that count as new infections, such as "S -> I" or, for all that a state gains from
            outside, "-> W".

    Returns:
        A number, or an array if the state has columns.

    Raises:
        InputError: If the formulas allow no reading, a state is missing, or some never leave the infected states.
    """
    model = model.flatten() if isinstance(model, GroupedModel) else model
    if not isinstance(model, Model):
        raise InputError("model", f"expected a Model, got {shown(model)}.")
    generations = generations_of(model, infected, infections=infections)
    times, states = (np.zeros(()), model.initial_state()) if state is None else _read_state(model, state)
    new, moves = generations.kernel(times[..., None], states, (), generations.symbols.values(model))
    if not (np.isfinite(new).all() and np.isfinite(moves).all()):
        raise InputError("state", "a rate or its derivative is not a number at this state.")
    if (np.linalg.eigvals(moves).real <= 1e-14 * np.abs(moves).max(axis=(-2, -1))[..., None]).any():
        names = ", ".join(generations.infected[:12])
        raise InputError("model.rates", f"some never leave the infected states ({names}), so the number is not finite.")
    radius = np.abs(np.linalg.eigvals(np.linalg.solve(moves, new))).max(axis=-1)
    if infections is None and generations.shed:
        _warn(
            f"What {generations.shed[0]} gains is counted as a transition, and not as a new infection. This changes "
            f'the number, but not its side of 1. Name the `infections` to choose, with or without "-> '
            f'{generations.shed[0]}".'
        )
    if infected is None and len(strains := [each[0] for each in find_infected(model)]) > 1:
        _warn(
            f"{strains[0]} and {strains[1]} spread apart from each other, and this is the largest of their numbers. "
            "Name the `infected` to choose, above all if one is a behaviour."
        )
    return radius if radius.ndim else float(radius)


def _read_state(model: Model, state: Any) -> tuple[Array, Array]:
    if not hasattr(state, "keys"):
        raise InputError("state", f"expected a table of states and their values, got {shown(state)}.")
    for name in model.states:
        if name not in state:
            raise InputError(f"state.{name}", "missing: a reproduction number needs every state.")
    try:
        given = (np.asarray(values, float) for values in (state.get("t", 0), *(state[n] for n in model.states)))
        times, *values = np.broadcast_arrays(*given)
    except (TypeError, ValueError):
        raise InputError("state", "expected numbers, or columns of numbers of one length.") from None
    for name, value in zip(model.states, values, strict=True):
        if name in model.compartments and (value < -1e-9 * np.abs(values).max()).any():
            raise InputError(f"state.{name}", "a compartment cannot be negative.")
    return times, np.stack(values, axis=-1)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def generations_of(
    model: Model,
    infected: Sequence[str] | None = None,
    inputs: Sequence[str] = (),
    infections: Sequence[str] | None = None,
) -> Generations:
    if not model.rates:
        raise InputError("model.rates", "missing: equations alone do not say which terms are new infections.")
    if infected is None:
        found = {name for strain in find_infected(model) for name in strain}
        names = tuple(name for name in model.states if name in found)
    else:
        names = tuple({choice("infected", "state", n, model.states): n for n in listed("infected", infected)})
    if not 1 <= len(names) <= MAX_INFECTED:
        raise InputError("infected", f"expected from 1 to {MAX_INFECTED} infected states, got {len(names)}.")
    pools = [name for name in reservoirs(model.structure) if name in names]
    fed = [(name, gain) for name in pools for gain in gains(model.structure, name)]
    entering = [move for move in model.rates if move[1] in names and move[1] not in pools]
    if infections is None:
        moves = [move for move in entering if move[0] not in names]
        # A gain that needs the healthy is an infection of theirs. Any other is shedding, unless nothing else infects.
        healthy = set(model.states) - set(names)
        new = [(name, gain) for name, gain in fed if _needs(model, gain, healthy)]
        new = new if moves or new else fed
    else:
        named = [read_flow("infections", arrow) for arrow in listed("infections", infections)]
        for source, target in set(named) - {*entering, *(("", name) for name in pools)}:
            raise InputError("infections", f"'{source} -> {target}' is no move of the model into an infected state.")
        moves, new = [move for move in entering if move in named], [pair for pair in fed if ("", pair[0]) in named]
    if not moves and not new:
        raise InputError("infected", f"no rate leads into {', '.join(names[:12])} from another state.")
    return _generations(dynamics(model.structure, inputs), names, tuple(moves), tuple(new))


def _needs(model: Model, gain: Expression, states: set[str]) -> bool:
    without = where_empty(model, gain, states)
    return without.value == 0 and bool(without.drivers)


class Generations:
    """The matrices of `new` infections and of other `moves` among the infected states: F and V in the literature.

    The new ones are the `infections`, and the terms `gained` by reservoirs. `shed` are the reservoirs with other gains.
    A rate is differentiated as one person passes into an infected state from the state where infection found them,
    so a total in its denominator stays fixed. At a disease-free state that is the usual derivative.
    """

    def __init__(
        self,
        symbols: Dynamics,
        infected: tuple[str, ...],
        infections: tuple[Move, ...],
        gained: tuple[tuple[str, Expression], ...],
    ) -> None:
        self.symbols, self.infected, self.infections, model = symbols, infected, infections, symbols.structure
        place, row = ({name: k for k, name in enumerate(names)} for names in (model.states, infected))
        pools = [name for name in reservoirs(model) if name in row]
        self.shed = [name for name in pools if any((name, gain) not in gained for gain in gains(model, name))]
        within = [flow for flow in model.rates if flow[0] in row and flow[1] in row]
        caught = [(source, target) for source, target in infections[::-1] if source and source not in row]
        origins = {name: source for source, target in caught for name in reach([target], within)}
        passage = ca.DM(len(place), len(row))
        for name, k in row.items():
            passage[place[name], k] = 1
            if name in origins:
                passage[place[origins[name]], k] = -1

        self.new, self.moves = ca.SX(len(row), len(row)), ca.SX(len(row), len(row))
        flows = [flow for flow in model.rates if set(flow) & row.keys() and not set(flow) & set(pools)]
        rates = column(symbols.of(model.rates[flow]) for flow in flows)
        slopes = ca.jacobian(rates, symbols.z) @ passage
        for k, (source, target) in enumerate(flows):
            change = slopes[k, :] * (symbols.scope[source] if source else 1)
            if source in row:
                change[0, row[source]] += rates[k]
                self.moves[row[source], :] += change
            if (source, target) in infections:
                self.new[row[target], :] += change
            elif target in row:
                self.moves[row[target], :] -= change
        for name in pools:
            self.moves[row[name], :] = -ca.jacobian(symbols.rhs[place[name]], symbols.z) @ passage
        for name, gain in gained:
            change = ca.jacobian(symbols.of(gain), symbols.z) @ passage
            self.new[row[name], :] += change
            self.moves[row[name], :] += change
        self.kernel = Kernel(symbols.arguments, [self.new, self.moves], matrices=(0, 1))


_generations = compiled(Generations)
