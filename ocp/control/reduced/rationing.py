"""Simple rules that share out a supply among groups: pro rata, and by an order of priority.

A rule gives, in one period after another, as much as the constraints allow. A constraint of one group stops that
group alone, and a common one stops all. One that is broken with nothing given, as a cap on beds may be, stops nobody.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....models.compiled import Array
from ....models.errors import SolveError
from ..certificate import VIOLATION, Trial
from ..normal_form import NormalForm
from ..plan import Policy
from .certificate import ranges_left, try_policy
from .scope import groups_of, obstacle
from .shooting import Shooting
from .starts import first_program

_BISECTIONS = 28  # which leave a level within 4e-9 of its range
_PASSES = 4  # each keeps further from the limits, by what the last one's fresh simulation has passed them
_PERIODS = 40  # for controls without windows
_ROUNDING = VIOLATION / 1000  # by which a row may pass its limit
_COMMON = -1


class Rationed(NamedTuple):
    """What a rule does, and whether a common constraint ever stopped it."""

    trial: Trial
    scarce: bool


def ration(asked: NormalForm, answer: Policy, ranks: Array, tolerance: float) -> Rationed:
    """Serve the groups by their `ranks`, from 0 up. Choices that are not a group's own stay as in the `answer`.

    Raises `SolveError` if the problem allows no such rule, or the model cannot be simulated under it.
    """
    if found := obstacle(asked):
        raise SolveError(f"Such a rule cannot honour {found[1]}.")
    margin, periods = 0.0, (asked.windows or _PERIODS) if asked.controls else 1
    for _ in range(_PASSES):
        program, run = first_program(asked, periods, answer)
        rule = _Rule(program.halved().halved(), ranks, margin)
        trial = try_policy(asked, program.policy(rule.filled(run.x)), tolerance)
        broken = rule.program.violation(rule.program.tightened(rule.program.unknowns(trial.policy)))
        if left := ranges_left(asked, trial):
            asked = dataclasses.replace(asked, path=(*asked.path, *left))
        elif trial.violation <= VIOLATION or broken > VIOLATION:  # No margin mends what the rule itself breaks.
            break
        else:
            margin += 2 * trial.violation
    return Rationed(trial, rule.scarce)


class _Rule:
    """A group's `level` runs from 0 at the lower bounds of its choices to 1 at the upper ones."""

    def __init__(self, program: Shooting, ranks: Array, margin: float) -> None:
        self.program, self.ranks, self.margin, self.scarce = program, ranks, margin, False
        asked, formulas = program.asked, program.formulas
        controls, design = (np.array([_COMMON if k is None else k for k in part], int) for part in groups_of(asked))
        self._groups = np.append(np.tile(controls, program.periods), design)
        # A design is shared out first, as if in a period before the others.
        self._periods = np.append(np.repeat(np.arange(program.periods), len(controls)), np.full(len(design), -1))
        along, ends = _owners(formulas.columns), _owners(formulas.rows)
        self._owners = np.append(np.resize(along[program.held], program.along.stop), ends)

    def filled(self, x: Array) -> Array:
        program, x = self.program, x.copy()
        own = np.flatnonzero(self._groups != _COMMON)
        if not np.isfinite(program.high[own] - program.low[own]).all():
            raise SolveError("Such a rule needs both bounds of what it shares out.")
        x[own] = program.low[own]
        rows, self._equal = self._rows(x), program.equality[: len(self._owners)]
        self._signs = np.where(self._equal & (rows > 0), -1, 1)  # An equality is filled up to.
        broken = self._signs * rows > VIOLATION
        ever = broken[program.along].reshape(program.shape).any(axis=(0, 1))
        self._ignored = np.append(np.resize(ever, program.along.stop), broken[program.ends])
        for period in np.unique(self._periods[own]):
            x = self._served(x, own[self._periods[own] == period])
        return x

    def _served(self, x: Array, places: Array) -> Array:
        """The unknowns, with those in these places raised as far as the rule takes them."""
        from scipy.optimize import brentq

        program, signs = self.program, self._signs
        low, width = program.low[places], (program.high - program.low)[places]

        def at(levels: Array) -> Array:
            raised = x.copy()
            raised[places] = low + width * levels[self._groups[places]]
            return raised

        limits = np.maximum(signs * self._rows(x), np.where(self._equal, 0, -self.margin))
        limits[self._ignored] = np.inf

        common = self._owners == _COMMON

        def excess(levels: Array) -> Array:
            return np.nan_to_num(signs * self._rows(at(levels)), nan=1.0) - limits - _ROUNDING

        def stopped(levels: Array, share: float) -> Array:
            """For each group, whether a constraint of its own is broken."""
            broken = ~common & (excess(np.minimum(levels, wanted(share))) > 0)
            return np.bincount(self._owners[broken], minlength=len(levels)) > 0

        def affordable(caps: Array) -> float:
            """How far down the order the supply reaches."""
            if not (short := common & (excess(caps) > 0)).any():
                return 1.0
            return brentq(lambda share: excess(np.minimum(caps, wanted(share)))[short].max(), 0, 1)

        def wanted(share: float) -> Array:
            return np.clip(share * (self.ranks.max() + 1) - self.ranks, 0, 1)

        caps, share = np.ones(len(self.ranks)), 1.0
        for _ in range(2):  # What a group can take depends a little on what the others get.
            own = _highest(functools.partial(stopped, share=share), len(caps))
            caps = np.where(own < 1, own, caps)
            share = affordable(caps)
            if caps.min() == 1:
                break
        self.scarce |= share < 1
        return at(np.minimum(caps, wanted(share)))

    def _rows(self, x: Array) -> Array:
        return self.program.tightened(x).rows[: len(self._owners)]


def _highest(broken: Callable[[Array], Array], count: int) -> Array:
    """For each of several levels from 0 to 1, the highest that is not `broken`, by bisection of all at once."""
    high = np.ones(count)
    low = np.where(broken(high), 0.0, high)
    for _ in range(_BISECTIONS * (low.min() < 1)):
        over = broken(middle := (low + high) / 2)
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return low


def _owners(parts: list[slice]) -> Array:
    """For each entry of these constraints, the group whose own it is."""
    widths = [part.stop - part.start for part in parts]
    return np.array([k if width > 1 else _COMMON for width in widths for k in range(width)], int)
