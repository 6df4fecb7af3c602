"""Liu, Yang, Larsen, Martinez and Dayanikli, "Incorporating Authority Perception, Economic Status, and Behavioral
Response in Infectious Disease Control".

People of low, middle and high income (L, M, H) follow the guideline (F) or are indifferent to it (I). Each chooses
how much to socialise and, while susceptible, how hard to seek a vaccine. With rho = 0 nobody dies.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

from numpy.typing import ArrayLike

from ..accepted import MatrixLike, ParameterLike
from ..groups import GroupedModel
from ..model import Model
from ..parameters import UNBOUNDED, Parameter

__all__ = ["multigroup_sir"]

_GROUPS = ("LF", "LI", "MF", "MI", "HF", "HI")
_SURVEY: dict[str, ParameterLike] = {
    "m": [0.147, 0.175, 0.151, 0.166, 0.186, 0.175],
    "w": [[(1, 0.95, 0.9)[(one[0] != other[0]) + (one[1] != other[1])] for other in _GROUPS] for one in _GROUPS],
    "follower": [1, 0, 1, 0, 1, 0],
    "beta": [0.4, 0.4, 0.35, 0.35, 0.3, 0.3],
    "c_I": [1.05, 1.05, 1, 1, 0.8, 0.8],
    "c_nu": [1.4, 1.6, 1.2, 1.4, 0.8, 1.0],
}
_BEHAVIOUR: dict[str, dict[str, object]] = {
    "controls": {"alpha": [0, 1], "nu": [0, "V"], "alpha_I": [0, 1], "alpha_R": [0, 1]},
    "running_cost": {
        "S": "c_lam*(aS - alpha)^2 + c_nu*nu^2",
        "I": "(aI - alpha_I)^2 + c_I",
        "R": "(aR - alpha_R)^2",
    },
    "terminal_cost": {"D": "Dcost"},
}


def multigroup_sir(
    *,
    groups: Sequence[str] | None = None,
    contacts: MatrixLike | None = None,
    population: ArrayLike | None = None,
    **parameters: ParameterLike,
) -> GroupedModel:
    """SIR or SIRD epidemic in groups that choose their contacts and vaccination (Liu, Yang, Larsen and others).

    Args:
        groups: The groups' names. Without these, contacts and a population, they are the paper's six, with its survey's
            values.
        contacts: In row k and column l, the contacts of one person of group k with group l.
        population: Each group's head count or share.
        **parameters: Other values, such as `beta`, the guidelines `lamS`, `lamI` and `lamR`, or the share `rho` of
            infections that kill. Time is in days.

    Returns:
        A model in the shares S, I, R and D, which brings the controls and costs of its game.

    Raises:
        InputError: If a name is unknown, a value is out of its range, or the groups' sizes do not match.
    """
    member = Model(
        name="multigroup-sir",
        rates={
            "S -> I": "beta*alpha*Z",
            "I -> R": "(1 - rho)*gamma",
            "S -> R": "kappa*nu",
            "R -> S": "eta",
            "I -> D": "rho*gamma",
        },
        parameters={
            "beta": Parameter(0.35, "infection rate", "1/day", (0, inf)),
            "gamma": Parameter(0.143, "rate of leaving infection", "1/day", (0, inf)),
            "eta": Parameter(0.004, "rate of losing immunity", "1/day", (0, inf)),
            "kappa": Parameter(0.03, "rate of vaccination at unit effort", "1/day", (0, inf)),
            "rho": Parameter(0, "share of infections that kill", "", (0, 1)),
            "c_I": Parameter(1, "cost of being infected", "1/day", (0, inf)),
            "c_lam": Parameter(1, "cost of straying from one's target", "1/day", (0, inf)),
            "c_nu": Parameter(1.2, "cost of vaccination effort", "1/day", (0, inf)),
            "Dcost": Parameter(80, "cost of being dead at the end"),
            "V": Parameter(UNBOUNDED, "most vaccination effort", "", (0, inf)),
            "I0": Parameter(0.01, "share infected at the start", "", (0, 1)),
            "follower": Parameter(1, "1 if the group follows the guideline", "", (0, 1)),
            "xi": Parameter(0.97, "socialisation of an indifferent who is infected", "", (0, 1)),
            "lamS": Parameter(0.9, "guideline for the susceptible", "", (0, 1)),
            "lamI": Parameter(0.9, "guideline for the infected", "", (0, 1)),
            "lamR": Parameter(0.9, "guideline for the recovered", "", (0, 1)),
            "aS": Parameter("follower*lamS + (1 - follower)", "target of the susceptible"),
            "aI": Parameter("follower*lamI + (1 - follower)*xi", "target of the infected"),
            "aR": Parameter("follower*lamR + (1 - follower)", "target of the recovered"),
            # A game chooses these four. Elsewhere people keep to their targets and do not vaccinate.
            "alpha": Parameter("aS", "socialisation of the susceptible", "", (0, 1)),
            "alpha_I": Parameter("aI", "socialisation of the infected", "", (0, 1)),
            "alpha_R": Parameter("aR", "socialisation of the recovered", "", (0, 1)),
            "nu": Parameter(0, "vaccination effort", "", (0, inf)),
        },
        initial={"S": "1 - I0", "I": "I0", "R": 0, "D": 0},
        labels={
            "t": "time (days)",
            "S": "susceptible share",
            "I": "infected share",
            "R": "immune share",
            "D": "dead share",
            "Z": "infectious contacts",
        },
    )
    published = contacts is None and population is None and (groups is None or groups in (_GROUPS, list(_GROUPS)))
    return GroupedModel(
        member,
        _GROUPS if published else groups,
        contacts=contacts,
        population=population,
        mixing={"Z": "alpha_I*I"},
        totals={"prevalence": "mean(I)", "deaths": "mean(D)", "disparity": "sqrt(variance(I) + 1e-12)"},
        behaviour=_BEHAVIOUR,
    ).with_parameters((_SURVEY if published else {}) | parameters)
