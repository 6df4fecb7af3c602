"""Which states carry an infection, and which gains of theirs are new infections, read from a model's formulas.

Nothing here samples a formula at made-up numbers. Each is followed operation by operation from an empty population,
with the model's own parameters, to see whether it is then zero and which states lift it from there.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca

from .compiled import compiled
from .compiled.tape import Tape
from .dynamics import Dynamics, dynamics
from .errors import InputError
from .expressions import Expression, Node, Sum
from .model import Model
from .structure import Move, Structure

_NONE: frozenset[str] = frozenset()


class Empty(NamedTuple):
    """A formula where some states are empty. Its `value` is NaN if that depends on the other states or on time.

    The `drivers` are the empty states that move it from that value; `raisers`, those that add a term of their own.
    """

    value: float
    drivers: frozenset[str] = _NONE
    raisers: frozenset[str] = _NONE


def where_empty(model: Model, formula: Expression, empty: Collection[str]) -> Empty:
    symbols = dynamics(model.structure, tuple(model.schedules))
    states = [
        Empty(0.0, frozenset([name]), frozenset([name])) if name in empty else Empty(math.nan) for name in model.states
    ]
    unknown = [Empty(math.nan)] * (1 + len(symbols.inputs))
    constants = [Empty(value) for value in symbols.values(model).tolist()]
    return _tape(symbols, formula).replay([unknown[:1], states, unknown[1:], constants], _apply)[0][0]


def reservoirs(structure: Structure) -> list[str]:
    """The states that nobody enters from another state or leaves for one, such as the germs in water."""
    people = {end for move in structure.rates if all(move) for end in move}
    return [name for name in structure.states if name not in people]


def gains(structure: Structure, state: str) -> list[Expression]:
    """The terms that a state's equation adds."""

    def added(tree: Node, sign: int) -> list[Node]:
        if isinstance(tree, Sum):
            return [term for own, part in tree.parts for term in added(part, sign * own)]
        return [tree] * (sign > 0)

    equation = structure.equations[state]
    return [Expression.of(term, equation.key) for term in added(equation.tree, 1)]


def find_infected(model: Model) -> list[list[str]]:
    """The states on a way from a contagious move to a state that drives one, in a list for each separate contagion.

    A move is contagious if its rate is zero without the infected. Raises `InputError` if the formulas leave it open.
    """
    everyone = set(model.states)
    rates = {move: where_empty(model, rate, everyone - {move[0]}) for move, rate in model.rates.items() if all(move)}
    fed = {name: where_empty(model, model.equations[name], everyone) for name in reservoirs(model.structure)}
    shedding = [(driver, name) for name, gain in fed.items() for driver in gain.drivers]
    contagious = {move for move, rate in rates.items() if rate.value == 0 and rate.drivers}
    while True:
        edges = [*(move for move in rates if move not in contagious), *shedding]
        caught = reach((target for _, target in contagious), edges)
        # A move that only the healthy drive, as where carers bring people to a ward, is an ordinary one.
        if not (ordinary := {move for move in contagious if not rates[move].drivers & caught}):
            break
        contagious -= ordinary
    spreaders = {name for move in contagious for name in rates[move].drivers}
    found = caught & reach(spreaders, [edge[::-1] for edge in edges])
    if not found:
        raise _unclear("no move has a rate that the infected raise from zero")

    susceptible = {source for source, target in contagious if target in found}
    if susceptible and susceptible <= found:
        raise _unclear(f"{min(susceptible)} both catches the infection and leads to it without contact")
    for (source, target), rate in rates.items():
        onward = [edge for edge in edges if source not in edge]
        if source not in found and (source, target) not in contagious and rate.raisers & reach([target], onward):
            raise _unclear(f"{source} -> {target} spreads like an infection, but also happens without one")
    for name in fed.keys() - found:
        for gain in gains(model.structure, name):
            drivers = where_empty(model, gain, everyone).raisers
            if name in drivers and drivers & susceptible:
                raise _unclear(f"{name} grows by contact with {min(drivers & susceptible)}, as an infection would")
    links = [*edges, *((driver, move[1]) for move in contagious for driver in rates[move].drivers)]
    links = [ends for link in links if set(link) <= found for ends in (link, link[::-1])]
    strains = []
    while found:
        joined = reach([next(name for name in model.states if name in found)], links)
        strains.append([name for name in model.states if name in joined])
        found -= joined
    return strains


def reach(starts: Iterable[str], edges: Sequence[Move]) -> set[str]:
    found = set(starts)
    while more := {target for source, target in edges if source in found} - found:
        found |= more
    return found


def _unclear(reason: str) -> InputError:
    return InputError("model.rates", f"{reason}, so the infected states cannot be told; name them as `infected`.")


@compiled
def _tape(symbols: Dynamics, formula: Expression) -> Tape:
    return Tape(ca.Function("formula", symbols.arguments, [ca.densify(symbols.of(formula))]))


def _apply(name: str, *operands: Any) -> Empty:
    if name == "const":
        return Empty(operands[0])
    first, last = operands[0], operands[-1]
    zeros = [part for part in operands if part.value == 0]
    if name == "div" and first.value == 0:
        return first
    if name in ("mul", "if_else_zero") and zeros:
        # A parameter that is zero switches a route off, but the route is still there.
        lifted = [part for part in zeros if part.drivers] or operands
        drivers = _NONE.union(*(part.drivers for part in lifted))
        return Empty(0.0, drivers, drivers)
    operation: Any = ca.DM.unary if len(operands) == 1 else ca.DM.binary
    value = float(operation(getattr(ca, f"OP_{name.upper()}"), *(ca.DM(part.value) for part in operands)))
    if any(math.isnan(part.value) for part in operands):
        # A power of nothing is nothing, and so is the lesser of nothing and an amount.
        value = 0.0 if (name == "fmin" and zeros) or (name == "pow" and first.value == 0) else math.nan
    drivers = first.drivers | last.drivers
    if value == 0:
        return Empty(value, drivers, drivers)
    raising = {"add": operands, "mul": operands, "fmax": operands, "fmin": operands, "sub": [first], "div": [first]}
    return Empty(value, drivers, _NONE.union(*(part.raisers for part in raising.get(name, ()))))
