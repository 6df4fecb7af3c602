"""The authority "mpc": each week it fits behaviour and lying to all the data so far, then plans eight weeks ahead."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.errors import SolveError
from ...models.integration.curves import Schedule
from ...models.model import Model
from ...models.progress import LOG, progress
from ...ocp import estimation
from ...ocp.control.methods import MultipleShooting
from ...ocp.control.problem import Control, Problem
from ...ocp.control.receding import RecedingHorizon
from ...ocp.solvers.catalogue import Solver
from .authorities import Authority, News
from .epidemic import WEEK, Epidemic
from .inputs import Game
from .senders import compliance

AHEAD = 8
# Behaviour is counted in levels: shares of the caps on psi and eta.
_LEVELS = ("level_psi", "level_eta")
_UNKNOWNS = (*_LEVELS, "lie_vaccine", "lie_mask")
_OBSERVED = {
    "face_v": {"level": "(V + lie_vaccine*S)/(S + V)", "sd": 0.01},
    "face_eta": {"level": "lie_mask + (1 - lie_mask)*cap_eta*(level_eta + reported_eta)", "sd": 0.01},
    "growth": {"change": "log(H)", "period": WEEK, "sd": 0.03},
}


def _unbounded(model: Model, parameters: dict[str, Any]) -> Model:
    """The model without its ranges, which a trial estimate may leave, and with these parameters."""
    start = dict(zip(model.states, model.initial_state().tolist(), strict=True))
    free = model.replaced(ranges={}, compartments=(), specs={}, coordinates={})
    return free.with_initial(start).adding_parameters(parameters, parameters)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Keep the progress of this thread's fits and plans out of the log."""
    thread = threading.get_ident()

    def elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    LOG.addFilter(elsewhere)
    try:
        yield
    finally:
        LOG.removeFilter(elsewhere)


class Predictive(Authority):
    """It does not know the senders' strategy. It serves one run; without a verified fit and plan it does not push."""

    def __init__(self, epidemic: Epidemic, game: Game, solver: Solver) -> None:
        super().__init__(epidemic, game, 1)
        self.cap = np.array([game["psi_max"], game["eta_max"]])
        shared = dict.fromkeys(_LEVELS, 0.5) | {"cap_psi": self.cap[0], "cap_eta": self.cap[1]}
        past = {name: f"cap_{name}*(level_{name} + pushed_{name})" for name in ("psi", "eta")}
        unknown = dict.fromkeys(("pushed_psi", "pushed_eta", "reported_eta", *_UNKNOWNS[2:]), 0.0)
        self.past = _unbounded(epidemic.model, shared | past | unknown)
        future = _unbounded(epidemic.model, shared | {name: f"cap_{name}*level_{name}" for name in ("psi", "eta")})
        largest_push = game["rho"] * max(0.0, float(epidemic.at_coverage(0, np.zeros(2))) - game["R_target"])
        self.rate = largest_push / WEEK
        # By the trapezoid rule, this is the sum of 100*I/K + |level|^2 over the weeks ahead.
        problem = Problem(
            future,
            dict.fromkeys(_LEVELS, Control(0, 1, rate=self.rate)),
            AHEAD * WEEK,
            AHEAD,
            running_cost=f"(case_cost*I + level_psi^2 + level_eta^2)/{WEEK}",
            terminal_cost="case_cost*I/2",
            parameters={"case_cost": 100 / epidemic.population},
        )
        self.controller = RecedingHorizon(problem, MultipleShooting(solver=solver, search="local", tolerance=1e-4))
        self.unknowns = dict.fromkeys(_UNKNOWNS, 0.5)
        self.pushed, self.faces, self.counts = [np.zeros(2)], list[Array](), list[float]()

    @property
    def levels(self) -> Array:
        """The estimate of the levels after all the pushes so far."""
        return np.clip([self.unknowns[name] for name in _LEVELS] + self.pushed[-1], 0, 1)

    def push(self, news: News) -> Array:
        progress(f"mpc: week {news.week}")
        try:
            with _quiet():
                self.learn(news)
                push = self.plan(news.week, self.levels) - self.levels
        except SolveError as error:
            self.trouble, push = self.trouble or f"week {news.week}: {error.message.rstrip('.')}", np.zeros(2)
        self.pushed.append(self.pushed[-1] + push)
        return push[None]

    def learn(self, news: News) -> None:
        week, epidemic = news.week, self.epidemic
        self.faces.append(compliance(news.messages)[0])
        self.counts.append(float(news.hospital[0]))
        self.expected = news.hospital
        if week:
            after = epidemic.step(week - 1, self.state, self.cap * self.levels, np.ones(1))
            self.expected = epidemic.hospital(week, after, self.cap * self.levels)

        fit = estimation.fit(self.fitting(week), estimation.LevenbergMarquardt(starts=1, tolerance=1e-5))
        self.unknowns = dict(fit.estimates)
        levels = self.levels
        state = np.array([fit.sample(name, fit.problem.times[-1]) for name in epidemic.model.states]).ravel()
        state = np.maximum(state, 0)
        state[epidemic.infected] *= news.hospital / epidemic.hospital(week, state, self.cap * levels)
        self.state, self.estimate = state[None], np.array([[epidemic.coverage(state), self.cap[1] * levels[1]]])

    def fitting(self, week: int) -> estimation.Problem:
        """The first levels and the chances of lying, from the reports and from the growth of the hospital count."""
        times, pushed, faces = WEEK * np.arange(week + 1.0), np.array(self.pushed), np.array(self.faces)
        # The levels that are reported in a week are those that held during the week before.
        held = np.vstack([pushed[1:], pushed[-1:]])
        schedules = {
            "pushed_psi": Schedule(tuple(times), tuple(held[:, 0]), "hold"),
            "pushed_eta": Schedule(tuple(times), tuple(held[:, 1]), "hold"),
            "reported_eta": Schedule(tuple(times), tuple(pushed[:, 1]), "linear"),
        }
        prior = {"min": 0, "max": 1, "prior": {"mean": 0.5, "sd": 0.5}}
        return estimation.Problem(
            self.past.with_parameters(schedules),
            {name: prior | {"guess": guess} for name, guess in self.unknowns.items()},
            {name: seen for name, seen in _OBSERVED.items() if week or name != "growth"},
            times if week else [1e-6],  # A fit must reach beyond time 0.
            {"face_v": faces[:, 0], "face_eta": faces[:, 1], "growth": np.diff(np.log(self.counts), prepend=np.nan)},
        )

    def plan(self, week: int, now: Array) -> Array:
        """The levels for the coming week. They move from `now`, which is estimated anew and not the last plan's."""
        if not self.rate:
            return now
        state = dict(zip(self.epidemic.model.states, self.state[0], strict=True))
        chosen = self.controller.step(state, WEEK * week, applied=dict(zip(_LEVELS, now.tolist(), strict=True)))
        return np.array([chosen[name] for name in _LEVELS])
