"""Rewritings that take a problem from its normal form to Bolza's, one in each file, and the way back.

Those here hold for every policy. `phases.py` and `kinks.py` depend on a start, so each local solve applies them.
"""

from __future__ import annotations

import contextlib

import numpy as np

from ....models.errors import SolveError
from ..bolza import Bolza
from ..following import follow
from ..normal_form import NormalForm
from ..plan import Policy
from .horizon import with_free_horizon
from .measures import Measures

_EMPTY = 1e-9  # of the horizon: an interval so short is left out


class Reduction:
    """`usual` is the problem in Bolza's form. Its design begins with the one that was asked for."""

    def __init__(self, asked: NormalForm) -> None:
        self.asked, self._free, measures = asked, asked.horizons.min < asked.horizons.max, Measures(asked)
        self._peaks = measures.peaks
        self.usual = with_free_horizon(measures.form, asked.horizons) if self._free else measures.form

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
