"""Rewritings that take a problem from its normal form to Bolza's, one in each file, and the way back."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..bolza import Bolza
from ..normal_form import NormalForm
from ..plan import Policy
from .horizon import with_free_horizon
from .measures import without_measures


class Reduction:
    """`usual` is the problem in Bolza's form, around the guesses that the user gave."""

    def __init__(self, asked: NormalForm) -> None:
        self.asked, self._free = asked, asked.horizons.min < asked.horizons.max
        self.usual = without_measures(asked)
        if self._free:
            self.usual = with_free_horizon(self.usual, asked.horizons)

    def pose(self, policy: Policy) -> tuple[Bolza, Policy]:
        """The form in which to solve from a policy for the problem as it was asked, and the policy in that form."""
        form = self.usual
        if not self._free:
            return form, policy
        mesh = form.start + (policy.mesh - form.start) * (form.horizon / policy.horizon)
        return form, Policy(mesh, policy.coefficients, np.append(policy.design, policy.horizon))

    def recover(self, form: Bolza, policy: Policy) -> Policy:
        """A policy in Bolza's form, as one for the problem that was asked."""
        if not self._free:
            return policy
        return dataclasses.replace(policy, mesh=form.true_times(policy.mesh, policy.design), design=policy.design[:-1])
