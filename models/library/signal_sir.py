"""I. Shoily and M. Alam, "A Study on Unified Role of Warning Signs and Signal-SIR Model Using DNN to Predict Epidemic
Transmission".

A share x of the susceptibles adhere to a warning and cannot be infected; people imitate whoever does better. A low
signal tau is a severe warning. docs/models/signal-sir.md lists where these equations depart from the printed ones.
"""

from __future__ import annotations

import functools
from math import inf

from ..accepted import ValueLike
from ..model import Model
from ..parameters import Parameter

__all__ = ["signal_seir", "signal_sir"]


def signal_sir(**parameters: ValueLike) -> Model:
    """SIR epidemic in which a warning signal sways adherence, which spreads by imitation (Shoily and Alam).

    Args:
        **parameters: Other values for `beta`, `gamma`, the signal `tau`, `mu`, `w` and `kappa`. Time is in days.

    Returns:
        A model in the shares S, I and R, and the share x of the susceptibles who adhere.

    Raises:
        InputError: If a name is unknown, or a value is out of its range.
    """
    return _model(latent=False).with_parameters(parameters)


def signal_seir(**parameters: ValueLike) -> Model:
    """Signal-SIR with a latent stage (Shoily and Alam).

    Args:
        **parameters: Other values for those of `signal_sir`, and for the rate `sigma` of becoming infectious.

    Returns:
        A model in S, E, I, R and x.

    Raises:
        InputError: If a name is unknown, or a value is out of its range.
    """
    return _model(latent=True).with_parameters(parameters)


@functools.cache
def _model(latent: bool) -> Model:
    infection = {"S -> E": "beta*(1 - x)*I", "E -> I": "sigma"} if latent else {"S -> I": "beta*(1 - x)*I"}
    latency = {"sigma": Parameter(0.2, "rate of becoming infectious", "1/day", (0, inf))} if latent else {}
    return Model(
        name="signal-seir" if latent else "signal-sir",
        rates=infection | {"I -> R": "gamma"},
        equations={"x": "w*x*(1 - x)*S*tanh(kappa*delta)"},
        outputs={
            "incidence": "beta*(1 - x)*S*I",
            "risk": "-expm1(-beta*I)",
            # Payoffs are in units of alpha, so that c_AD is mu and c_I is 1/tau. Their gap is S*delta.
            "payoff_adhere": "-S*(mu*x + (1 - x))",
            "payoff_ignore": "-S*(1 - x)*risk/tau",
            "delta": "-mu*x + (1 - x)*(risk/tau - 1)",
            "tau_star": "risk*(1 - x)/(1 - x + mu*x)",
        },
        parameters={
            "beta": Parameter(0.5, "transmission rate", "1/day", (0, inf)),
            "gamma": Parameter(0.2, "recovery rate", "1/day", (0, inf)),
            **latency,
            "tau": Parameter(0.02, "warning signal (low is severe)", "", (0, 1), positive=True),
            "mu": Parameter(0.5, "relative cost of adhering (1 - awareness)", "", (0, 1), positive=True),
            "w": Parameter(0.5, "imitation rate", "1/day", (0, inf)),
            "kappa": Parameter(1, "sharpness of imitation", "", (0, inf)),
        },
        initial={"S": 0.99, "I": 0.01, "R": 0, "x": 0.5} | ({"E": 0} if latent else {}),
        coordinates={"x": "logit"},
        labels={
            "t": "time (days)",
            "S": "susceptible share",
            "I": "infected share",
            "R": "recovered share",
            "x": "adhering share of the susceptibles",
            "incidence": "new infections a day",
            "risk": "chance of infection without adhering",
            "payoff_adhere": "payoff of adhering",
            "payoff_ignore": "payoff of ignoring the warning",
            "delta": "gain from adhering, per susceptible",
            "tau_star": "signal below which adherence grows",
        }
        | ({"E": "exposed share"} if latent else {}),
    )
