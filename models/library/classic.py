"""The textbook models, in shares of a closed population, with no behaviour."""

from __future__ import annotations

from math import inf

from ..accepted import ValueLike
from ..model import Model
from ..parameters import Parameter

__all__ = ["seir", "sir", "sis"]

_BETA = Parameter(0.5, "transmission rate", "1/day", (0, inf))
_GAMMA = Parameter(0.25, "recovery rate", "1/day", (0, inf))
_SIGMA = Parameter(0.2, "rate of becoming infectious", "1/day", (0, inf))
_LABELS = {"S": "susceptible share", "E": "exposed share", "I": "infected share", "R": "recovered share"}


def _model(name: str, rates: dict[str, str], **parameters: Parameter) -> Model:
    states = dict.fromkeys(name.upper())
    return Model(
        name=name,
        rates=rates,
        parameters={"beta": _BETA, "gamma": _GAMMA, **parameters},
        initial=dict.fromkeys(states, 0.0) | {"S": 0.99, "I": 0.01},
        labels={"t": "time (days)"} | {state: _LABELS[state] for state in states},
    )


def sir(**parameters: ValueLike) -> Model:
    """Susceptible, infected, recovered.

    Args:
        **parameters: Other values for `beta` (0.5 a day) and `gamma` (0.25 a day).

    Returns:
        A model in the shares S, I and R, of which 1% start infected.

    Raises:
        InputError: If a name is unknown or a rate is negative.
    """
    return _model("sir", {"S -> I": "beta*I", "I -> R": "gamma"}).with_parameters(parameters)


def sis(**parameters: ValueLike) -> Model:
    """Susceptible, infected, and susceptible again.

    Args:
        **parameters: Other values for `beta` (0.5 a day) and `gamma` (0.25 a day).

    Returns:
        A model in the shares S and I, of which 1% start infected.

    Raises:
        InputError: If a name is unknown or a rate is negative.
    """
    return _model("sis", {"S -> I": "beta*I", "I -> S": "gamma"}).with_parameters(parameters)


def seir(**parameters: ValueLike) -> Model:
    """Susceptible, exposed, infected, recovered.

    Args:
        **parameters: Other values for `beta` (0.5 a day), `sigma` (0.2 a day) and `gamma` (0.25 a day).

    Returns:
        A model in the shares S, E, I and R, of which 1% start infected.

    Raises:
        InputError: If a name is unknown or a rate is negative.
    """
    rates = {"S -> E": "beta*I", "E -> I": "sigma", "I -> R": "gamma"}
    return _model("seir", rates, sigma=_SIGMA).with_parameters(parameters)
