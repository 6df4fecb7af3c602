"""Softmax senders and a Gibbs receiver, each replying to the other."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...models.compiled import Array, Kernel, column, compiled
from ...models.errors import InputError, number
from ...models.model import Model
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Result, Table
from ...ocp.nlp.newton import newton
from ...ocp.nlp.program import Program
from ...ocp.solvers.catalogue import Solver
from .inputs import Game, distribution, game_of, vector
from .senders import ALLOWED, STATUSES, TYPES, deception, log_shares, log_softmax, settle, utility

_STATUS, _MESSAGE = np.nonzero(ALLOWED)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Equilibrium(Result):
    """Senders and a receiver who each reply to the other. Its table is "types".

    Attributes:
        prior: The share of each status.
        strategy: g(m|c), status by message.
        beliefs: q(c|m), status by message.
        deception: As the function of that name gives it.
        sender_utility: The senders' mean utility.
        others: The strategies of the other equilibria that were found.
    """

    task: ClassVar[str] = "signaling"

    prior: Array
    strategy: Array
    beliefs: Array
    deception: dict[str, float]
    sender_utility: float
    others: tuple[Array, ...] = ()

    def results(self) -> dict[str, Any]:
        names = "strategy", "beliefs", "deception", "sender_utility", "others"
        return {name: getattr(self, name) for name in names} | {"complete": False}

    def tables(self) -> dict[str, Table]:
        words = [f"{('vaccinated', 'unvaccinated')[int(s[0])]}, {('masked', 'unmasked')[int(s[1])]}" for s in STATUSES]
        return {
            "types": {
                "type": list(TYPES),
                "status": [words[c] for c in _STATUS],
                "message": [words[m] for m in _MESSAGE],
                "share": (self.prior[:, None] * self.strategy)[ALLOWED],
                "strategy": self.strategy[ALLOWED],
                "belief": self.beliefs[ALLOWED],
            }
        }


def equilibrium(
    model: Model,
    prior: ArrayLike,
    R: float,
    distortion: ArrayLike = (0, 0, 0, 0),
    *,
    solver: str | Solver = "ipopt",
    tolerance: float = 1e-9,
    strict: bool = True,
) -> Equilibrium:
    """The equilibrium that damped replies reach from senders who pick any allowed message alike.

    Args:
        model: Its parameters are the game's constants. Any that it lacks are those of `sveair`.
        prior: The shares of the statuses 00, 01, 10 and 11, each above 0.
        R: The reproduction number, which lowers the rewards for lying.
        distortion: That of believing in each status.
        solver: A back end's name, "newton", or a `Solver`.
        tolerance: For the gap between each side's play and its reply to the other.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        That equilibrium, with any others that were found.

    Raises:
        InputError: If the prior is not four positive shares that sum to 1, or a number is out of range.
        SolveError: If no answer is verified, unless `strict` is false.
    """
    watch, game, chosen = Stopwatch(), game_of(model), Solver.read(solver, square=True)
    shares, costs = distribution("problem.prior", prior, 4), vector("problem.distortion", distortion, 4)
    R, tolerance = number("problem.R", R, 0), number("method.tolerance", tolerance, 1e-13, 1e-3)
    if not shares.all():
        raise InputError("problem.prior", "every status needs a share above 0, or some beliefs are not defined.")
    weight = np.log(shares) - game["lam2"] * (costs - costs.min())
    rewards = utility(game, R, np.zeros((4, 4)))[ALLOWED]
    parameters = np.concatenate([weight, game["rationality"] * np.append(rewards, game["lam1"])])
    program, kernel = _build()

    def logarithms(g: Array) -> Array:
        log_g = np.where(ALLOWED, np.log(np.maximum(g, 1e-300)), -np.inf)
        log_g = log_softmax(game, R, np.exp(log_shares(weight[:, None] + log_g, -2)))
        return np.concatenate([log_g[..., ALLOWED], log_shares(weight[:, None] + log_g, -2)[..., ALLOWED]], axis=-1)

    def polish(start: Array) -> Array:
        return newton(lambda x: kernel(x, parameters)[0], lambda x: kernel(x, parameters)[1], start).x

    settled, gap = settle(game, shares, R, costs)
    if chosen.name == "newton":
        x, trouble = polish(logarithms(settled)), ""
    else:
        outcome = program.solve(chosen, logarithms(settled), parameters, mode="near", tolerance=1e-11)
        x, trouble = outcome.x, "" if outcome.status == "optimal" else outcome.message
    g, q = _matrices(x)
    with phase("verify"):
        certificate = certify(game, shares, costs, R, g, q, tolerance)

    found = [g]
    pure = np.eye(4)[list(itertools.product(*(_MESSAGE[c == _STATUS] for c in range(4))))]
    for other in polish(logarithms(settle(game, shares, R, costs, 0.999 * pure + 0.00025 * ALLOWED)[0])):
        pair = _matrices(other)
        new = all(np.abs(pair[0] - known).max() > 1e-4 for known in found)
        if new and certify(game, shares, costs, R, *pair, tolerance).passed:
            found.append(pair[0])
    warnings = [f"There are at least {len(found)} equilibria; `others` has the rest that were found."] * (
        len(found) > 1
    )
    warnings += ["Damped replies had not settled, so this equilibrium may be unstable under them."] * int(gap > 1e-3)
    return Equilibrium(
        prior=shares,
        strategy=g,
        beliefs=q,
        deception=deception(shares, g / g.sum(axis=1, keepdims=True), game["silent"]),
        sender_utility=float((shares[:, None] * g * utility(game, R, q)).sum()),
        others=tuple(found[1:]),
        certificate=certificate,
        claim="The equilibrium reached from uniform senders; there may be others.",
        method={"name": "damped-replies", "solver": chosen.name, "tolerance": tolerance},
        warnings=tuple(warnings),
        failure=("unsolved", f"No equilibrium was found: {trouble}.") if trouble and not certificate.passed else None,
    ).conclude(watch, strict)


def certify(game: Game, prior: Array, distortion: Array, R: float, g: Array, q: Array, tolerance: float) -> Certificate:
    reply = log_softmax(game, R, q)
    weight = np.log(prior) - game["lam2"] * (distortion - distortion.min())
    # The reply stands in for g, whose smallest entries may have rounded to zero; the first check ties the two.
    believed = np.exp(log_shares(weight[:, None] + reply, -2))
    return Certificate(
        (
            Check("senders' softmax reply", float(np.abs(g - np.exp(reply)).max()), tolerance),
            Check("receiver's Gibbs form", float(np.abs(q - believed).max()), tolerance),
        )
    )


def _matrices(x: Array) -> tuple[Array, Array]:
    g, q = np.zeros((2, 4, 4))
    g[ALLOWED], q[ALLOWED] = np.exp(np.clip(x, -700, 1)).reshape(2, -1)
    return g, q


@compiled
def _build() -> tuple[Program, Kernel]:
    """Eighteen equations in the logarithms of g and q."""
    log_g, log_q = ca.SX.sym("log_g", 9), ca.SX.sym("log_q", 9)
    weight, reward, accuracy = ca.SX.sym("weight", 4), ca.SX.sym("reward", 9), ca.SX.sym("accuracy")

    def in_proportion(log_shares: Any, weights: Any, groups: Array) -> list[Any]:
        """In each group the shares sum to 1, and stand to the first as their exp(weights) do."""
        rows = []
        for k, group in enumerate(groups):
            peers = np.flatnonzero(groups == group).tolist()
            ratio = (log_shares[k] - weights[k]) - (log_shares[peers[0]] - weights[peers[0]])
            rows.append(ca.sum1(ca.exp(log_shares[peers])) - 1 if k == peers[0] else ratio)
        return rows

    replies = in_proportion(log_g, reward + accuracy * ca.exp(log_q), _STATUS)
    rows = column(replies + in_proportion(log_q, weight[_STATUS.tolist()] + log_g, _MESSAGE))
    x, p = ca.vertcat(log_g, log_q), ca.vertcat(weight, reward, accuracy)
    variables, equations = (
        [f"{word}[{name}]" for word in words for name in TYPES] for words in (("log_g", "log_q"), ("reply", "belief"))
    )
    return Program(x, 0, rows, p, names=lambda: (variables, equations)), Kernel([x, p], [rows, ca.jacobian(rows, x)])
