"""Reproduction numbers of any model given by rates, from its next-generation matrix.

After P. van den Driessche and J. Watmough, "Reproduction numbers and sub-threshold endemic equilibria for
compartmental models of disease transmission".
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .compiled import Array, Kernel, column, compiled
from .dynamics import Dynamics, dynamics
from .errors import InputError, choice, listed, shown
from .groups import GroupedModel
from .model import Model
from .structure import Structure

MAX_INFECTED = 500
Flow = tuple[str, str]


def reproduction_number(model: Model, state: Any = None, *, infected: Sequence[str] | None = None) -> Any:
    """The spectral radius of the next-generation matrix at `state`, by default the initial one.

    At a disease-free state this is R0; elsewhere it is the effective reproduction number. `state` gives every state a
    number, or a column of numbers as the table of a simulation does, and may give the time `t`. `infected` names the
    states that carry the infection; by default they are read from the rates.
    """
    model = model.flatten() if isinstance(model, GroupedModel) else model
    if not isinstance(model, Model):
        raise InputError("model", f"expected a Model, got {shown(model)}.")
    generations = generations_of(model, infected)
    times, states = (np.zeros(()), model.initial_state()) if state is None else _read_state(model, state)
    new, moves = generations.kernel(times[..., None], states, (), generations.symbols.values(model))
    if not (np.isfinite(new).all() and np.isfinite(moves).all()):
        raise InputError("state", "a rate or its derivative is not a number at this state.")
    if (np.linalg.eigvals(moves).real <= 1e-14 * np.abs(moves).max(axis=(-2, -1))[..., None]).any():
        names = ", ".join(generations.infected[:12])
        raise InputError("model.rates", f"some never leave the infected states ({names}), so the number is not finite.")
    radius = np.abs(np.linalg.eigvals(np.linalg.solve(moves, new))).max(axis=-1)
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


def generations_of(model: Model, infected: Sequence[str] | None = None, inputs: Sequence[str] = ()) -> Generations:
    if not model.rates:
        raise InputError("model.rates", "missing: equations alone do not say which terms are new infections.")
    if infected is None:
        names = _find_infected(model.structure)
    else:
        names = tuple({choice("infected", "state", n, model.states): n for n in listed("infected", infected)})
    if not 1 <= len(names) <= MAX_INFECTED:
        raise InputError("infected", f"expected from 1 to {MAX_INFECTED} infected states, got {len(names)}.")
    return _generations(dynamics(model.structure, inputs), names)


class Generations:
    """The matrices of `new` infections and of other `moves` among the infected states: F and V in the literature.

    A rate is differentiated as one person passes into an infected state from the state where infection found them,
    so a total in its denominator stays fixed. At a disease-free state that is the usual derivative.
    """

    def __init__(self, symbols: Dynamics, infected: tuple[str, ...]) -> None:
        self.symbols, self.infected, model = symbols, infected, symbols.structure
        self.infections = [flow for flow in model.rates if flow[0] not in infected and flow[1] in infected]
        if not self.infections:
            raise InputError("infected", f"no rate leads into {', '.join(infected[:12])} from another state.")
        place, row = ({name: k for k, name in enumerate(names)} for names in (model.states, infected))
        within = [flow for flow in model.rates if flow[0] in row and flow[1] in row]
        origins = {n: source for source, target in self.infections[::-1] if source for n in _reach([target], within)}
        passage = ca.DM(len(place), len(row))
        for name, k in row.items():
            passage[place[name], k] = 1
            if name in origins:
                passage[place[origins[name]], k] = -1

        self.new, self.moves = ca.SX(len(row), len(row)), ca.SX(len(row), len(row))
        flows = [flow for flow in model.rates if flow[0] in row or flow[1] in row]
        rates = column(symbols.of(model.rates[flow]) for flow in flows)
        slopes = ca.jacobian(rates, symbols.z) @ passage
        for k, (source, target) in enumerate(flows):
            change = slopes[k, :] * (symbols.scope[source] if source else 1)
            if source not in row:
                self.new[row[target], :] += change
                continue
            change[0, row[source]] += rates[k]
            self.moves[row[source], :] += change
            if target in row:
                self.moves[row[target], :] -= change
        for name in row.keys() - {end for flow in flows for end in flow}:
            self.moves[row[name], :] = -ca.jacobian(symbols.rhs[place[name]], symbols.z) @ passage
        self.kernel = Kernel(symbols.arguments, [self.new, self.moves], matrices=(0, 1))


_generations = compiled(Generations)


def _reach(starts: Iterable[str], edges: Sequence[Flow]) -> set[str]:
    found = set(starts)
    while more := {target for source, target in edges if source in found} - found:
        found |= more
    return found


@compiled
def _find_infected(model: Structure) -> tuple[str, ...]:
    """The states without which some rate is zero, and those through which people pass from such a move to them.

    The rates are probed with arbitrary values of the parameters, so the answer belongs to the model's structure.
    """
    symbols = dynamics(model, tuple(name for name in model.parameters if name not in model.definitions))
    flows = [flow for flow in model.rates if flow[1]]
    random = np.random.default_rng(0)
    state, parameters = random.uniform(0.2, 0.4, len(model.states)), random.uniform(0.2, 0.4, len(symbols.inputs))
    contagious, spreaders = [], set[str]()
    for flow in flows:
        rate = symbols.of(model.rates[flow])
        if not ca.depends_on(rate, symbols.z):
            continue
        probe = Kernel(symbols.arguments, [rate, ca.gradient(rate, symbols.z)])
        others, emptied = np.array(model.states) != flow[0], np.zeros(len(state), bool)
        while True:
            value, slope = probe(0.5, np.where(emptied, 0, state), parameters, ())
            if not (more := (slope > 0) & others & ~emptied).any():
                break
            emptied |= more
        if value[0] == 0 and flow[0]:
            contagious.append(flow)
            spreaders |= {name for name, empty in zip(model.states, emptied, strict=True) if empty}
    edges = [flow for flow in flows if flow[0] and flow not in contagious]
    moved = {end for flow in model.rates for end in flow}
    for name in set(model.states) - moved:
        uses = ca.which_depends(symbols.rhs[model.states.index(name)], symbols.z, 1, False)
        edges += [(other, name) for other, used in zip(model.states, uses, strict=True) if used]
    found = _reach((flow[1] for flow in contagious), edges) & _reach(spreaders, [edge[::-1] for edge in edges])
    if not found:
        reason = "no move has a rate that the infected raise from zero, so the infected states cannot be told"
        raise InputError("model.rates", f"{reason}; name them as `infected`.")
    return tuple(name for name in model.states if name in found)
