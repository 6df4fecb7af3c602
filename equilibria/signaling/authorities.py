"""The authorities that follow a rule. Each week one hears the reports and the hospital count, and pushes behaviour."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...models.compiled import Array
from .epidemic import Epidemic
from .inputs import Game
from .senders import BITS, compliance, gibbs, posterior

TINY = 1e-200  # a hospital load that stands in for none


class News(NamedTuple):
    """One week's, with a row for each run. Only the authority "receiver" looks at the senders' `strategy`."""

    week: int
    messages: Array
    hospital: Array
    strategy: Array


class Authority(ABC):
    """It knows a model of the epidemic and its start, but never the true behaviour.

    After each `push`, `estimate` is its (v, eta) for each run, and `expected` the hospital load that it had forecast.
    """

    trouble = ""  # the first thing that it failed to compute

    def __init__(self, epidemic: Epidemic, game: Game, runs: int) -> None:
        self.epidemic, self.game = epidemic, game
        self.state = np.tile(epidemic.start, (runs, 1))
        self.estimate, self.expected = np.zeros((runs, 2)), np.zeros(runs)

    def push(self, news: News) -> Array:
        """The change in (psi, eta) as shares of their caps; one column if it is the same for both."""
        self.learn(news)
        perceived = self.epidemic.at_coverage(news.week, self.estimate)
        return self.game["rho"] * np.maximum(0, perceived - self.game["R_target"])[:, None]

    @abstractmethod
    def learn(self, news: News) -> None:
        """Update `estimate` and `expected`."""

    def follow(self, news: News, slope: bool = False) -> list[Array]:
        """Move the model state on by a week, and scale it to the hospital count."""
        after, self.expected, *rest = self.epidemic.forecast(news.week - 1, self.state, self.estimate, slope)
        self.state = self.epidemic.matched(after, news.hospital / np.maximum(self.expected, TINY))
        return rest


class Adaptive(Authority):
    """Reports at face value, plus a correction that descends on the squared error of the hospital forecast."""

    correction: Array | float = 0.0

    def learn(self, news: News) -> None:
        face = compliance(news.messages)
        estimate = face + self.correction
        if news.week:
            (slope,) = self.follow(news, slope=True)
            error = self.expected - news.hospital
            estimate -= (self.game["kappa"] * 2 * error * (error**2 > self.game["D0"]))[:, None] * slope
        else:
            self.expected = news.hospital
        self.estimate = estimate.clip(0, 1)
        self.correction = self.estimate - face


class Receiver(Authority):
    """Gibbs beliefs over the four statuses, where a status's distortion is its error in forecasting the hospitals."""

    belief: Array = np.full(4, 0.25)

    def learn(self, news: News) -> None:
        distortion = np.zeros(news.messages.shape)
        if news.week:
            loads = self.epidemic.forecast(news.week - 1, self.state[:, None], 1 - BITS)[1]
            distortion = (1 - np.minimum(loads / news.hospital[:, None], 1e100)) ** 2
            self.follow(news)
        else:
            self.expected = news.hospital
        beliefs = gibbs(posterior(0.99 * self.belief + 0.0025, news.strategy), distortion, self.game["lam2"])
        self.belief = (beliefs * news.messages[:, None]).sum(axis=-1)
        self.estimate = compliance(self.belief).clip(0, 1)
