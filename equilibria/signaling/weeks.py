"""A batch of runs of the weekly loop, all at once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.model import Model
from ...models.progress import phase
from ...models.scales import relative
from ...ocp.solvers.catalogue import Solver
from .authorities import TINY, Adaptive, Authority, News, Receiver
from .epidemic import BEHAVIOUR, Epidemic
from .inputs import Game, constant
from .senders import lies, posterior, settle, status_shares, strategy, utility


@dataclass(frozen=True, eq=False)
class Setting:
    """All that decides a run but its number. `believed` is the authority's model; `spread` the random one's push."""

    model: Model
    believed: Model
    game: Game
    senders: str | Mapping[str, float]
    authority: str
    weeks: int
    noise: bool
    hospital_noise: float
    seed: int
    solver: Solver
    substeps: int = 1
    spread: float = 0.0

    @property
    def reports(self) -> int:
        return round((1 - self.game["silent"]) * Epidemic(self.model).population)


def _authority(setting: Setting, runs: int) -> Authority:
    epidemic = Epidemic(setting.believed, setting.substeps)
    if setting.authority == "mpc":
        from .predictive import Predictive

        return Predictive(epidemic, setting.game, setting.solver)
    return (Receiver if setting.authority == "receiver" else Adaptive)(epidemic, setting.game, runs)


def play(setting: Setting, runs: range) -> dict[str, Array]:
    """Arrays whose first axis is the run and second, for most, the week. A run's draws depend on its number alone."""
    game, weeks, size = setting.game, setting.weeks, len(runs)
    epidemic, authority = Epidemic(setting.model, setting.substeps), _authority(setting, size)
    cap, reports = np.array([game["psi_max"], game["eta_max"]]), setting.reports
    fixed = None if setting.senders == "softmax" else strategy(setting.senders)
    streams = [np.random.default_rng([setting.seed, run]) for run in runs]
    z = np.array([stream.standard_normal((weeks + 1, 2)) for stream in streams])
    transmission = _lognormal(game["sigma"] * setting.noise, z[..., 0])
    miscount = np.ones((size, weeks + 1))
    if setting.hospital_noise:
        draws = [np.random.default_rng([setting.seed, run, 1]).standard_normal(weeks + 1) for run in runs]
        miscount = _lognormal(setting.hospital_noise, np.array(draws))

    state = np.tile(epidemic.start, (size, 1))
    behaviour = np.tile([constant(setting.model, name) for name in BEHAVIOUR], (size, 1))
    history, unsettled = [], np.zeros(size)
    for week in range(weeks + 1):
        v, H = epidemic.coverage(state), epidemic.hospital(week, state, behaviour)
        prior = status_shares(v, behaviour[:, 1])
        if fixed is None:
            R = epidemic.at_coverage(week, np.stack([v, behaviour[:, 1]], axis=-1))
            g, gap = settle(game, prior, R, rounds=5000)
            unsettled = np.maximum(unsettled, gap)
        else:
            g = fixed[None]
        messages = (prior[:, :, None] * g).sum(axis=1)
        if setting.noise:
            # A run that has broken down goes on with any reports; the certificate refuses it.
            chances = np.where(np.isfinite(messages), messages, 0.25).clip(0, 1)
            messages = np.array([s.multinomial(reports, n) for s, n in zip(streams, chances, strict=True)]) / reports
        counted = np.maximum(H * miscount[:, week], TINY)
        push = authority.push(News(week, messages, counted, g))
        if setting.authority in ("none", "random"):
            push = setting.spread * z[:, week, 1:]
        history.append((state, behaviour, H, counted, prior, g, push, authority.estimate, authority.expected))
        if week < weeks:
            behaviour = (behaviour + cap * push).clip(0, cap)
            state = epidemic.step(week, state, behaviour, transmission[:, week])

    names = "state", "behaviour", "H", "counted", "prior", "g", "push", "estimate", "expected"
    kept = {name: np.stack(arrays, axis=1) for name, arrays in zip(names, zip(*history, strict=True), strict=True)}
    with phase("verify"):
        error = step_error(setting, kept["state"], kept["behaviour"], transmission)
    checked = {"error": error, "unsettled": unsettled, "trouble": np.full(size, authority.trouble)}
    return _measures(epidemic, game, kept) | checked | {"push": kept["push"]}


def _lognormal(deviation: float, z: Array) -> Array:
    return np.exp(deviation * z - deviation**2 / 2)


def step_error(setting: Setting, states: Array, behaviour: Array, transmission: Array) -> Array:
    """For each run, the most by which a week differs when done again in half steps, relative to each state's size."""
    finer = Epidemic(setting.model, 2 * setting.substeps)
    again = finer.step(np.arange(setting.weeks), states[:, :-1], behaviour[:, 1:], transmission[:, :-1])
    size = np.maximum(np.abs(states), np.abs(again).max(axis=1, keepdims=True)).max(axis=1, keepdims=True)
    return relative(again - states[:, 1:], size).max(axis=(1, 2))


def _measures(epidemic: Epidemic, game: Game, kept: dict[str, Array]) -> dict[str, Any]:
    state, behaviour, prior, g = (kept[name] for name in ("state", "behaviour", "prior", "g"))
    weeks, v = np.arange(state.shape[1]), epidemic.coverage(state)
    Rcov = epidemic.at_coverage(weeks, np.stack([v, behaviour[..., 1]], axis=-1))
    joint, beliefs = prior[..., None] * g, posterior(prior, g)
    vaccine, mask = lies(joint, game["silent"])
    accuracy = np.einsum("...cm,...cm", joint, np.log(np.maximum(beliefs, 1e-300)))
    entropy = -(prior * np.log(np.maximum(prior, 1e-300))).sum(axis=-1)
    return {
        "Rcov": Rcov,
        "Reff": epidemic.effective(weeks, state, behaviour),
        "H": kept["H"],
        "H_counted": kept["counted"],
        "psi": behaviour[..., 0],
        "eta": behaviour[..., 1],
        "v": v,
        "v_estimate": kept["estimate"][..., 0],
        "eta_estimate": kept["estimate"][..., 1],
        "deception": (vaccine + mask) / 2,
        "deception_vaccine": vaccine,
        "deception_mask": mask,
        "information": np.maximum(entropy + accuracy, 0).round(13) / np.log(2),
        "sender_utility": np.einsum("...cm,...cm", joint, utility(game, Rcov, beliefs)),
        "receiver_utility": accuracy - game["lam2"] * (1 - kept["expected"] / kept["counted"]) ** 2,
        "state": state,
        "strategy": np.broadcast_to(g[:, -1], beliefs[:, -1].shape),
        "beliefs": beliefs[:, -1],
    }
