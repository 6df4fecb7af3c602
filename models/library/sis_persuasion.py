"""U. Maitra, A. R. Hota and P. E. Paré, "Optimal Bayesian Persuasion for Containing SIS Epidemics".

Nobody knows whether they are infected. A sender shows each person "S" or "I", and each decides whether to protect.
The paper prints the utilities for mu_I = 1 only; here they hold for any mu_I.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from math import inf

from numpy.typing import ArrayLike

from ..accepted import MatrixLike, ParameterLike
from ..errors import choice
from ..groups import GroupedModel
from ..model import Model
from ..parameters import Parameter

__all__ = ["sis_persuasion"]

_DYNAMICS = {
    # The paper's equation 12, which it calls a smoothed Smith dynamic.
    "logit": "0.5 - 0.5*tanh(sigma*dU_{x}/2) - z{x}",
    "smith": "(1 - z{x})*max(-dU_{x}, 0) - z{x}*max(dU_{x}, 0)",
}


def sis_persuasion(
    *,
    dynamics: str = "logit",
    groups: Sequence[str] | None = None,
    contacts: MatrixLike | None = None,
    population: ArrayLike | None = None,
    **parameters: ParameterLike,
) -> Model:
    """SIS epidemic in which a signal about one's own state sways the choice to protect (Maitra, Hota and Paré).

    Args:
        dynamics: How people revise their choice: "logit" or "smith".
        groups: The groups' names; by default their numbers, from 1.
        contacts: In row k and column l, the contacts of one person of group k with group l.
        population: Each group's head count or share.
        **parameters: Other values for `beta_P`, `beta_U`, `alpha`, `gamma`, `C_P`, `C_U`, `L`, `sigma`, and the
            signal's `mu_S` and `mu_I`.

    Returns:
        A model in the infected share y and the unprotected shares zS and zI; a `GroupedModel` if groups, contacts or a
        population are given.

    Raises:
        InputError: If a name is unknown, a value is out of its range, or the groups' sizes do not match.
    """
    revision = _DYNAMICS[choice("model.dynamics", "dynamics", dynamics, _DYNAMICS)]
    if groups is None and contacts is None and population is None:
        return _model(revision, grouped=False).with_parameters(parameters)
    member = _model(revision, grouped=True)
    model = GroupedModel(member, groups, contacts=contacts, population=population, mixing={"force": "b*y"})
    return model.with_parameters(parameters)


@functools.cache
def _model(revision: str, grouped: bool) -> Model:
    """In a group, the force of infection b*y is that of the people whom one meets."""
    return Model(
        name="sis-persuasion",
        equations={
            "y": "(1 - y)*a*force - gamma*y" if grouped else "((1 - y)*a*b - gamma)*y",
            "zS": revision.format(x="S"),
            "zI": revision.format(x="I"),
        },
        outputs={
            "a": "alpha + (1 - alpha)*(zS*mu_S + zI*(1 - mu_S))",
            "b": "beta_P + (beta_U - beta_P)*(zI*mu_I + zS*(1 - mu_I))",
            # The 1e-30 gives qS = 0 and qI = 1 for a signal that is never sent.
            "qS": "(1 - mu_I)*y/((1 - mu_I)*y + mu_S*(1 - y) + 1e-30)",
            "qI": "1 - (1 - mu_S)*(1 - y)/(mu_I*y + (1 - mu_S)*(1 - y) + 1e-30)",
            "risk": "(1 - alpha)*L*force" if grouped else "(1 - alpha)*L*b*y",
            "dU_S": "(1 - qS)*risk + qS*C_U - C_P",
            "dU_I": "(1 - qI)*risk + qI*C_U - C_P",
        },
        parameters={
            "beta_P": Parameter(0.5, "infection rate of a protected spreader", "1/time", (0, inf), positive=True),
            "beta_U": Parameter(0.65, "infection rate of an unprotected spreader", "1/time", (0, inf), positive=True),
            "alpha": Parameter(0.45, "share of the risk that protection leaves", "", (0, 1)),
            "gamma": Parameter(0.2, "recovery rate", "1/time", (0, inf), positive=True),
            "C_P": Parameter(20, "cost of protection", "utility", (0, inf), positive=True),
            "C_U": Parameter(25, "cost of being infected and unprotected", "utility", (0, inf), positive=True),
            "L": Parameter(80, "loss on infection", "utility", (0, inf), positive=True),
            "mu_S": Parameter(1, 'chance that a susceptible is shown "S"', "", (0, 1)),
            "mu_I": Parameter(1, 'chance that an infected is shown "I"', "", (0, 1)),
            "sigma": Parameter(20, "sharpness of the logit choice", "1/utility", (0, inf)),
        },
        initial={"y": 0.01, "zS": 0.5, "zI": 0.5},
        ranges={"y": (0, 1), "zS": (0, 1), "zI": (0, 1)},
        labels={
            "y": "infected share",
            "zS": 'unprotected share of those shown "S"',
            "zI": 'unprotected share of those shown "I"',
            "a": "mean exposure of a susceptible",
            "b": "mean infection rate of a spreader",
            "qS": 'chance of being infected if shown "S"',
            "qI": 'chance of being infected if shown "I"',
            "risk": "loss that protection spares a susceptible",
            "dU_S": 'gain from protecting if shown "S"',
            "dU_I": 'gain from protecting if shown "I"',
        },
    )
