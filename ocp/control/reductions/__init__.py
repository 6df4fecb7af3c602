"""Rewritings that take a problem from its normal form to Bolza's, one in each file, and the way back.

All hold for every policy but `phases.py`, which depends on a start, so each local solve applies it anew.
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection

import numpy as np

from ....models.errors import SolveError
from ....models.expressions import Constraint
from ..bolza import Bolza
from ..following import follow
from ..normal_form import NormalForm
from ..plan import Policy
from ..simulation import constant_plans, path_excess
from .decades import in_logarithms
from .empty import with_empty_states
from .horizon import with_free_horizon
from .implied import as_range, with_dormant, with_safe_quotients, with_signs, with_tame_guesses
from .measures import Measures

_EMPTY = 1e-9  # of the horizon: an interval so short is left out


class Reduction:
    """`usual` is the problem in Bolza's form. Its design begins with the one that was asked for.

    Bounds on states that no constant policy breaks are `dormant`: left out, unless they are among those `awake`.
    """

    def __init__(self, asked: NormalForm, awake: Collection[Constraint] = ()) -> None:
        self.asked, self._free, measures = asked, asked.horizons.min < asked.horizons.max, Measures(asked)
        self._peaks, self.dormant, form = measures.peaks, list[Constraint](), measures.form
        self.unused = form.system.unused
        if not any(control.levels for control in asked.controls.values()):
            form = self._conditioned(with_tame_guesses(with_safe_quotients(form)), awake)
        self.usual = with_free_horizon(form, asked.horizons) if self._free else form

    def _conditioned(self, form: Bolza, awake: Collection[Constraint]) -> Bolza:
        """The rewritings that help a solver, as a few constant policies suggest them."""
        plans = constant_plans(form)
        if form.system.paths:
            with np.errstate(invalid="ignore", over="ignore"):
                worst = np.fmax.reduce(
                    [np.fmax.reduce(path_excess(plan, np.array([0.5, 1])), axis=(0, 1)) for plan in plans]
                )
            idle = [
                rule for rule, excess in zip(form.terms.path, worst, strict=True) if excess <= 0 and rule not in awake
            ]
            self.dormant = [rule for rule in idle if as_range(form, rule)]
        signed = with_signs(with_empty_states(form, plans))
        return in_logarithms(with_dormant(signed, self.dormant) if self.dormant else signed, plans)

    def pose(self, policy: Policy) -> Policy:
        """A policy for the problem as it was asked, in the usual form. Without a design, it gets the guesses."""
        form, count = self.usual, len(self.asked.design)
        if not form.design:
            return policy
        design = form.guess.copy()
        design[:count] = policy.design if len(policy.design) == count else design[:count]
        if self._peaks:
            with contextlib.suppress(SolveError):
                peaks = follow(self.asked, policy.with_design(design[:count]), 1e-6).peaks(self._peaks)
                design[count : count + len(peaks)] = [peak.time for peak in peaks]
        if not self._free:
            return policy.with_design(design)
        design[-1] = policy.horizon
        return Policy(
            form.start + (policy.mesh - form.start) * (form.horizon / policy.horizon), policy.coefficients, design
        )

    def recover(self, form: Bolza, policy: Policy) -> Policy:
        """A policy in a reduced form, as one for the problem that was asked."""
        times, design = form.true_times(policy.mesh, policy.design), policy.design[: len(self.asked.design)]
        if times is policy.mesh:
            return policy.with_design(design) if form.design else policy
        times = np.maximum.accumulate(np.clip(times, times[0], times[-1]))
        kept = np.diff(times) > _EMPTY * (times[-1] - times[0])
        return Policy(np.concatenate([times[:1], times[1:][kept][:-1], times[-1:]]), policy.coefficients[kept], design)
