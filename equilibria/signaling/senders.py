"""Statuses, messages and strategies. Matrices are type by message, and any axes before those two are runs.

A status or message is two bits, vaccine then mask, and 0 is compliant. Only a 1 can be misreported.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...models.compiled import Array
from ...models.errors import InputError, choice, number, table
from .inputs import Game, distribution, stochastic

STATUSES = ("00", "01", "10", "11")
BITS = np.array([[int(bit) for bit in status] for status in STATUSES])
ALLOWED = (BITS[None] <= BITS[:, None]).all(axis=-1)
FALSE_VACCINE, FALSE_MASK = np.moveaxis(BITS[None] != BITS[:, None], -1, 0) * ALLOWED
# The nine behavioural types, as (status, message).
TYPES = {f"T{k}": (STATUSES[c], STATUSES[m]) for k, (c, m) in enumerate(np.argwhere(ALLOWED), 1)}
REGIMES = {"separating": (0.0, 0.0), "partial": (0.1, 0.6), "pooling": (1.0, 1.0)}


def strategy(senders: str | Mapping[str, float]) -> Array:
    """The chance g(m|c) of each message from each status, for senders who lie at fixed rates.

    The statuses and messages are 00, 01, 10 and 11: vaccine, then mask, and 0 is compliant.

    Args:
        senders: "separating", "partial" or "pooling", or the chances `lv` and `lm` of lying about the vaccine and the
            mask.

    Returns:
        A 4 by 4 matrix, status by message.

    Raises:
        InputError: If the name is unknown, or a chance is missing or outside [0, 1].
    """
    key = "problem.senders"
    if isinstance(senders, Mapping):
        given = table(key, senders, ("lv", "lm"))
        for name in sorted({"lv", "lm"} - given.keys()):
            raise InputError(f"{key}.{name}", "missing: give the chances of both lies, lv and lm.")
        lv, lm = (number(f"{key}.{name}", given[name], 0, 1) for name in ("lv", "lm"))
    elif choice(key, "senders", senders, [*REGIMES, "softmax"]) == "softmax":
        raise InputError(key, "softmax senders have no fixed strategy; `equilibrium` finds theirs.")
    else:
        lv, lm = REGIMES[senders]
    return np.kron([[1, 0], [lv, 1 - lv]], [[1, 0], [lm, 1 - lm]])


def bayes(prior: ArrayLike, strategy: ArrayLike) -> Array:
    """The beliefs B(c|m) that Bayes' rule gives.

    A message that nobody sends is taken at its word, or leaves the prior if messages are not types.

    Args:
        prior: The share of each type.
        strategy: Type by message; each row sums to 1.

    Returns:
        Type by message; each column sums to 1.

    Raises:
        InputError: If shares are negative or do not sum to 1, or the sizes do not match.
    """
    shares = distribution("problem.prior", prior)
    return posterior(shares, stochastic("problem.strategy", strategy, len(shares)))


def deception(prior: ArrayLike, strategy: ArrayLike, silent: float = 0.3) -> dict[str, float]:
    """The share of people who lie or keep silent.

    Args:
        prior: The shares of the statuses 00, 01, 10 and 11.
        strategy: Status by message; each row sums to 1.
        silent: The share who do not report.

    Returns:
        That share about the `vaccine`, about the `mask`, and the mean of the two, `overall`.

    Raises:
        InputError: If shares are bad, or the strategy has people deny what they do comply with.
    """
    shares, chances = distribution("problem.prior", prior, 4), stochastic("problem.strategy", strategy, 4)
    if chances.shape != (4, 4) or chances[~ALLOWED].any():
        raise InputError("problem.strategy", "expected four messages, and nobody denying what they do comply with.")
    vaccine, mask = lies(shares[:, None] * chances, number("parameters.silent", silent, 0, 1))
    return {"vaccine": float(vaccine), "mask": float(mask), "overall": float(vaccine + mask) / 2}


def lies(joint: Array, silent: float) -> list[Array]:
    return [silent + (1 - silent) * (joint * false).sum(axis=(-2, -1)) for false in (FALSE_VACCINE, FALSE_MASK)]


def status_shares(v: Array, eta: Array) -> Array:
    return np.stack([v * eta, v * (1 - eta), (1 - v) * eta, (1 - v) * (1 - eta)], axis=-1)


def compliance(shares: Array) -> Array:
    """(v, eta) from the shares of the four statuses or messages."""
    return shares[..., :1] + shares[..., 1:3]


def posterior(prior: Array, g: Array) -> Array:
    joint = prior[..., None] * g
    sent = joint.sum(axis=-2, keepdims=True)
    unsent = np.eye(g.shape[-1]) if g.shape[-1] == g.shape[-2] else prior[..., None]
    return np.where(sent > 0, joint / np.where(sent > 0, sent, 1), unsent)


def excess(reference: Array, distortion: Array) -> Array:
    """Each type's distortion above the least among the types that may have sent the message; 0 for the others."""
    possible = np.where(reference > 0, distortion[..., None], np.inf)
    return np.where(reference > 0, possible - possible.min(axis=-2, keepdims=True), 0)


def gibbs(reference: Array, distortion: Array, multiplier: float) -> Array:
    """The reference beliefs tilted by exp(-multiplier*distortion). The multiplier may be infinite."""
    above = excess(reference, distortion)
    with np.errstate(over="ignore"):
        weights = reference * (above == 0 if multiplier == np.inf else np.exp(-multiplier * above))
    return weights / weights.sum(axis=-2, keepdims=True)


def utility(game: Game, R: Any, beliefs: Array) -> Array:
    """What a sender of each status gains from each message."""
    reward = game["Iv"] * FALSE_VACCINE + game["Im"] * FALSE_MASK
    return np.exp(-game["a"] * np.asarray(R))[..., None, None] * reward + game["lam1"] * beliefs


def log_shares(weights: Array, axis: int) -> Array:
    """The logarithms of shares in proportion to exp(weights)."""
    shifted = weights - weights.max(axis=axis, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=axis, keepdims=True))


def log_softmax(game: Game, R: Any, beliefs: Array) -> Array:
    return log_shares(np.where(ALLOWED, game["rationality"] * utility(game, R, beliefs), -np.inf), -1)


def settle(
    game: Game, prior: Array, R: Any, distortion: Array | None = None, start: Array | None = None, rounds: int = 200
) -> tuple[Array, Array]:
    """Move g halfway to the softmax reply to the beliefs that it causes, again and again. Gives g and its last gap."""
    g = ALLOWED / ALLOWED.sum(axis=1, keepdims=True) if start is None else start
    for _ in range(rounds):
        beliefs = posterior(prior, g)
        if distortion is not None:
            beliefs = gibbs(beliefs, distortion, game["lam2"])
        step = np.exp(log_softmax(game, R, beliefs)) - g
        g, gap = g + step / 2, np.abs(step).max(axis=(-2, -1))
        if gap.max() < 1e-13:
            break
    return g, gap
