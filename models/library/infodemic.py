"""The model of "Co-evolution of Pandemic and Infodemic" (MS thesis, Georgia State University, 2021).

People are well informed (G) or misinformed (B), and the well informed vaccinate at a rate that spreads by imitation.
The thesis (doi:10.57709/26659402) misprints the equation for IB; the one here keeps the population's total.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

from numpy.typing import ArrayLike

from ..accepted import MatrixLike, ParameterLike
from ..groups import GroupedModel
from ..model import Model
from ..parameters import Parameter

__all__ = ["infodemic"]

_EQUATIONS = {
    "SG": "gamma*IG - phi*SG - chi*SG*IB - mu*SG*B",
    "SB": "gamma*IB + mu*SG*B - chihat*SB*IB",
    "IB": "IB*(chihat*SB + (1 - delta)*chi*V - gamma - eps*G)",
    "V": "phi*SG - (1 - delta)*chi*V*IB",
    "phi": "m*phi*(1 - phi)*incentive",
}
# In a group, infection, rumour and education come from those whom one meets. Uptake is imitated within the group.
_MET = {"met_IB": "IB", "met_B": "B", "met_G": "G"}
_IN_GROUPS = _EQUATIONS | {
    "SG": "gamma*IG - phi*SG - chi*SG*met_IB - mu*SG*met_B",
    "SB": "gamma*IB + mu*SG*met_B - chihat*SB*met_IB",
    "IB": "met_IB*(chihat*SB + (1 - delta)*chi*V) - IB*(gamma + eps*met_G)",
    "V": "phi*SG - (1 - delta)*chi*V*met_IB",
}


def infodemic(
    *,
    groups: Sequence[str] | None = None,
    contacts: MatrixLike | None = None,
    population: ArrayLike | None = None,
    **parameters: ParameterLike,
) -> Model:
    """Epidemic, misinformation and a vaccination game ("Co-evolution of Pandemic and Infodemic").

    Args:
        groups: The groups' names; by default their numbers, from 1.
        contacts: In row k and column l, the contacts of one person of group k with group l.
        population: Each group's head count or share.
        **parameters: Other values for `gamma`, `chi`, `chihat`, `mu`, `eps`, `delta`, `r` and `m`. Time is in days.

    Returns:
        A model in SG, SB, IB, V and phi; a `GroupedModel` if groups, contacts or a population are given.

    Raises:
        InputError: If a name is unknown, a value is out of its range, or the groups' sizes do not match.
    """
    if groups is None and contacts is None and population is None:
        return _model(_EQUATIONS).with_parameters(parameters)
    model = GroupedModel(_model(_IN_GROUPS), groups, contacts=contacts, population=population, mixing=_MET)
    return model.with_parameters(parameters)


def _model(equations: dict[str, str]) -> Model:
    return Model(
        name="infodemic",
        equations=equations,
        outputs={
            "IG": "1 - SG - SB - IB - V",
            "I": "IG + IB",
            "G": "SG + IG",
            "B": "SB + IB",
            "incentive": "I - r*V",
            "Re": "(chihat*SB + (1 - delta)*chi*V)/(gamma + eps*G)",
        },
        parameters={
            "gamma": Parameter(0.07, "recovery rate", "1/day", (0, inf), positive=True),
            "chi": Parameter(0.048, "infection rate of the well informed", "1/day", (0, inf)),
            "chihat": Parameter(0.37, "infection rate of the misinformed", "1/day", (0, inf)),
            "mu": Parameter(0.10, "rate of misinformation", "1/day", (0, inf)),
            "eps": Parameter(0.33, "rate of education", "1/day", (0, inf)),
            "delta": Parameter(0.90, "efficacy of the vaccine", "", (0, 1)),
            "r": Parameter(1.635, "perceived risk of vaccine over infection", "", (0, inf)),
            "m": Parameter(1, "speed of imitation", "1/day", (0, inf)),
        },
        initial={"SG": 0.30, "SB": 0.55, "IB": 0.01, "V": 0, "phi": 0.5},
        coordinates={"IB": "log", "phi": "logit"},
        ranges=dict.fromkeys(("SG", "SB", "IB", "V", "IG"), (0, 1)),
        labels={
            "t": "time (days)",
            "SG": "susceptible and well informed",
            "SB": "susceptible and misinformed",
            "IB": "infected and misinformed",
            "V": "vaccinated",
            "phi": "rate of vaccine uptake",
            "IG": "infected and well informed",
            "I": "infected share",
            "G": "well informed share",
            "B": "misinformed share",
            "incentive": "incentive to vaccinate",
            "Re": "effective reproduction number",
        },
    )
