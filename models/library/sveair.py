"""Su, Thomas, Saad, Mishra and Ramakrishnan, "Modeling Epidemiological Dynamics under Adversarial Data and User
Deception".

Time is in days and states are in persons. chi = 0 is the paper's equation 22; the births mu*K are ours.
"""

from __future__ import annotations

import functools
from math import inf

from ..accepted import ValueLike
from ..model import Model
from ..parameters import Parameter

__all__ = ["sveair"]

# The constants of the reporting game, which the epidemic's equations do not use.
GAME = {
    # From the paper.
    "Iv": Parameter(1, "reward for a false claim of vaccination", "utility", (0, inf)),
    "Im": Parameter(0.5, "reward for a false claim of mask use", "utility", (0, inf)),
    "lam1": Parameter(0.2, "a sender's weight on being understood", "utility", (0, inf)),
    "a": Parameter(0.5, "how fast the rewards fade as the reproduction number rises", "", (0, inf)),
    "silent": Parameter(0.3, "share of people who do not report", "", (0, 1)),
    "rationality": Parameter(1, "sharpness of the softmax choice", "1/utility", (0, inf)),
    # Our choices.
    "lam2": Parameter(1, "the receiver's weight on distortion", "", (0, inf)),
    "R_target": Parameter(0.8, "reproduction number at which the authority stops pushing", "", (0, inf)),
    "psi_max": Parameter(0.1, "highest vaccination rate", "1/day", (0, inf)),
    "eta_max": Parameter(0.9, "highest mask use", "", (0, 1)),
    "D0": Parameter(1, "squared forecast error above which the authority corrects itself", "persons^2", (0, inf)),
    "sigma": Parameter(0.05, "standard deviation of the logarithm of a week's transmission", "", (0, 5)),
    # Fitted to the paper's weeks of control from the low start.
    "kappa": Parameter(3e-4, "step of the authority's correction", "1/persons^2", (0, inf)),
    "rho": Parameter(0.05, "weekly push for each unit of perceived excess", "", (0, inf)),
}


def sveair(**parameters: ValueLike) -> Model:
    """Epidemic with vaccines and masks, about which people may lie (Su, Thomas, Saad, Mishra and Ramakrishnan).

    Args:
        **parameters: Other values, such as `beta0`, the vaccination rate `psi`, the mask use `eta`, or the constants of
            the reporting game. Time is in days.

    Returns:
        A model in S, V, E, A, I and R, counted in persons.

    Raises:
        InputError: If a name is unknown, or a value is out of its range.
    """
    return _model().with_parameters(parameters)


@functools.cache
def _model() -> Model:
    return Model(
        name="sveair",
        rates={
            "-> S": "mu*K",
            "S -> V": "psi",
            "S -> E": "f*(1 - eta)",
            "V -> E": "f*(1 - delta)*(1 - chi*eta)",
            "E -> A": "k*(1 - p)",
            "E -> I": "k*p",
            "A -> R": "gamma",
            "I -> R": "gamma",
            **{f"{state} ->": "mu" for state in "SVEAIR"},
        },
        outputs={
            "N": "S + V + E + A + I + R",
            "f": "beta0*(I + b*A)/N",
            "H": "xi*I",
            # Each 1e-30 gives a coverage of 0 where it would be 0/0.
            "v": "V/(S + V + 1e-30)",
            "R0": "beta0*(p + b*(1 - p))*k/((k + mu)*(gamma + mu))",
            "Rc": "R0*(1 - eta + ((1 - delta)*(1 - chi*eta) - (1 - eta))*psi/(psi + mu + 1e-30))",
            "Rcov": "R0*((1 - eta)*(1 - v) + (1 - delta)*(1 - chi*eta)*v)",
            "Reff": "Rcov*(S + V)/N",
        },
        parameters={
            "beta0": Parameter(0.35, "transmission rate", "1/day", (0, inf)),
            "psi": Parameter(0.005, "vaccination rate", "1/day", (0, inf)),
            "eta": Parameter(0.01, "share of transmission that masks prevent", "", (0, 1)),
            "delta": Parameter(0.45, "efficacy of the vaccine", "", (0, 1)),
            "chi": Parameter(0, "how far masks protect the vaccinated too", "", (0, 1)),
            "k": Parameter(0.2, "rate of becoming infectious", "1/day", (0, inf), positive=True),
            "p": Parameter(0.67, "share of infections with symptoms", "", (0, 1)),
            "b": Parameter(0.5, "relative infectiousness without symptoms", "", (0, inf)),
            "gamma": Parameter(0.1, "recovery rate", "1/day", (0, inf), positive=True),
            "mu": Parameter(1 / 27375, "rate of birth and of death", "1/day", (0, inf)),
            "xi": Parameter(0.05, "share of those with symptoms who are in hospital", "", (0, 1)),
            "K": Parameter(10_000, "population", "persons", (0, inf), positive=True),
            "I0": Parameter(150, "people with symptoms at the start", "persons", (0, inf)),
            **GAME,
        },
        initial={"S": "K - I0", "V": 0, "E": 0, "A": 0, "I": "I0", "R": 0},
        labels={
            "t": "day",
            "S": "susceptible",
            "V": "vaccinated",
            "E": "exposed",
            "A": "infectious, without symptoms",
            "I": "infectious, with symptoms",
            "R": "recovered",
            "N": "living population",
            "f": "force of infection",
            "H": "people in hospital",
            "v": "vaccine coverage of those never infected",
            "R0": "basic reproduction number",
            "Rc": "reproduction number at the long-run coverage",
            "Rcov": "reproduction number at the present coverage",
            "Reff": "effective reproduction number",
        },
    )
