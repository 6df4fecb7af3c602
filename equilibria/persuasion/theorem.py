"""The closed forms of Maitra, Hota and Paré. They check the general solver, and share no code with it."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from ...models.errors import InputError
from ...models.model import Model

_Numbers = collections.namedtuple("_Numbers", "beta_P beta_U alpha gamma C_P C_U L mu_S mu_I")
NAMES = _Numbers._fields


class Prediction(NamedTuple):
    case: int
    y: float
    zS: float
    zI: float


def constants(model: Model) -> dict[str, float]:
    """The game's parameters, which must be plain numbers."""
    if not isinstance(model, Model) or model.name != "sis-persuasion":
        raise InputError(
            "model.name", "this is for the model sis-persuasion; for your own, use the task complementarity."
        )
    if model.structure.axis.groups:
        raise InputError("model.groups", "a stationary equilibrium is for one population; leave the groups out.")
    model.refuse_events("a stationary equilibrium")
    known = model.constants
    for name in NAMES:
        if name not in known:
            raise InputError(f"parameters.{name}", "a stationary equilibrium needs a plain number here.")
    return {name: known[name] for name in NAMES}


def assumptions(model: Model) -> dict[str, bool]:
    """Whether the paper's Assumptions 1 and 2 hold. The first includes the ranges 0 < beta_P < beta_U and alpha < 1.

    Args:
        model: As for `sne`.

    Returns:
        True or false, under "A1" and "A2".

    Raises:
        InputError: If `sne` would refuse the model.
    """
    m = _numbers(model)
    return {"A1": m.mu_I == 1 and _regular(m), "A2": _threshold(m) < m.C_P}


def mu_max(model: Model) -> float:
    """The least mu_S at which all who are shown "I" protect themselves, with mu_I = 1.

    Args:
        model: As for `sne`. Its own mu_S and mu_I do not count.

    Returns:
        A chance, from 0 to 1.

    Raises:
        InputError: If Assumption 1 fails for a reason other than mu_I, or `sne` would refuse the model.
    """
    m = _numbers(model)
    if not _regular(m):
        raise InputError("parameters", "mu_max needs C_P < C_U, gamma < alpha*beta_P, beta_P < beta_U and alpha < 1.")
    return _mu_max(m._replace(mu_S=0, mu_I=1))


@functools.lru_cache(maxsize=16)
def _mu_max(m: Any) -> float:
    return 0.0 if _gain(m, 0, 0) >= 0 else _root(lambda mu: _gain(m, 0, mu))


def mu_min(model: Model) -> float:
    """The mu_S up to which nobody protects themselves. It means that only under Assumption 2.

    Args:
        model: As for `sne`.

    Returns:
        The threshold, which may be negative.

    Raises:
        InputError: If `sne` would refuse the model.
    """
    m = _numbers(model)
    room = m.gamma * (m.C_P - _threshold(m))
    return 1 - (m.beta_U - m.gamma) * (m.C_U - m.C_P) / room if room else -float("inf")


def theorem_1(model: Model) -> Prediction:
    """The one equilibrium under Assumption 1, from the paper's closed forms.

    Args:
        model: As for `sne`.

    Returns:
        A named tuple of `case`, `y`, `zS` and `zI`. A tie between cases goes to the first of 1, 2, 3, 5, 4.

    Raises:
        InputError: If Assumption 1 fails, or `sne` would refuse the model.
    """
    m, holds = _numbers(model), assumptions(model)
    if not holds["A1"]:
        needs = "mu_I = 1, C_P < C_U, gamma < alpha*beta_P, beta_P < beta_U and alpha < 1"
        raise InputError("parameters", f"Theorem 1 needs Assumption 1: {needs}.")
    protected, indifferent = 1 - m.gamma / (m.alpha * m.beta_P), m.C_P / (m.L * (1 - m.alpha) * m.beta_P)
    if protected >= indifferent:
        return Prediction(1, protected, 0.0, 0.0)
    if indifferent < _endemic(m, 0, m.mu_S):
        exposure = m.gamma / (m.beta_P * (1 - indifferent))
        return Prediction(2, indifferent, (exposure - m.alpha) / ((1 - m.alpha) * m.mu_S), 0.0)
    if m.mu_S >= mu_max(model):
        return Prediction(3, _endemic(m, 0, m.mu_S), 1.0, 0.0)
    if holds["A2"] and m.mu_S <= mu_min(model):
        return Prediction(5, 1 - m.gamma / m.beta_U, 1.0, 1.0)
    share = _root(lambda z: _gain(m, z, m.mu_S))
    return Prediction(4, _endemic(m, share, m.mu_S), 1.0, share)


def _numbers(model: Model) -> Any:
    return _Numbers(**constants(model))


def _regular(m: Any) -> bool:
    return m.C_P < m.C_U and m.gamma < m.alpha * m.beta_P and m.beta_P < m.beta_U and m.alpha < 1


def _threshold(m: Any) -> float:
    return (1 - m.alpha) * m.L * (m.beta_U - m.gamma)


def _spread(m: Any, zI: float) -> float:
    return m.beta_P + (m.beta_U - m.beta_P) * zI


def _endemic(m: Any, zI: float, mu_S: float) -> float:
    """The endemic level when nobody who is shown "S" protects."""
    return 1 - m.gamma / ((m.alpha + (1 - m.alpha) * (mu_S + zI * (1 - mu_S))) * _spread(m, zI))


def _gain(m: Any, zI: float, mu_S: float) -> float:
    """The paper's g: it has the sign of the gain from protecting for those shown "I"."""
    y = _endemic(m, zI, mu_S)
    return y * (m.C_U - m.C_P) + (1 - mu_S) * (1 - y) * ((1 - m.alpha) * m.L * _spread(m, zI) * y - m.C_P)


def _root(rising: Callable[[float], float]) -> float:
    """By bisection of [0, 1], which is exact at the ends too and spares importing SciPy."""
    low, high = 0.0, 1.0
    for _ in range(56):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return (low + high) / 2
