"""A fit's draws at the hand-over: each has its own parameters, and the state that these have led to."""

from __future__ import annotations

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError
from ...models.expressions import Call, Expression, Name
from ...models.model import Model
from ..estimation.handover import with_estimates
from ..estimation.posterior import Posterior
from .course import Course
from .following import settled
from .stepping import first_states

_SEGMENTS = 16
_TOLERANCE = 1e-6  # far below any fit's own uncertainty
_SAME = 1e-12
_REPLAYED = 1e-3  # of a state: how well the estimates must lead to the state that was handed over


class Handover:
    """`model` takes the fit's draws as its `constants`, but where it has a value of its own or a name is `taken`."""

    def __init__(self, posterior: Posterior, model: Model, taken: set[str]) -> None:
        self._posterior, self.dimensions, self.warnings = posterior, len(posterior.names), list[str]()
        reference, replayed = with_estimates(posterior.model, **posterior.handover), posterior.replayed()
        if model.states != reference.states:
            raise InputError("uncertainty.fit", "the problem's model is not the one that was fitted.")
        self._time = float(posterior.handover["time"])
        finals = tuple(Call("final", (Name(state),)) for state in model.states)
        self._course = Course(replayed, posterior.drawn, finals, 0.0, self._time, _SEGMENTS)
        stems = {model.structure.axis.split(name)[0] for name in taken} | taken
        own, fitted = model.constants | model.schedules, reference.constants | reference.schedules
        kept = [
            name for name in posterior.handover["parameters"] if name not in stems and own.get(name) == fitted[name]
        ]
        self._curves = [curve for curve in posterior.curves if curve.name in kept]
        self._columns = [k for k, name in enumerate(posterior.constants) if name in kept]
        if not self._time:  # From the beginning, a curve runs its whole course.
            self._columns += [k for curve in self._curves for k in range(self.dimensions)[curve.place]]
            model = model.assigned({curve.name: posterior.formulas[curve.name] for curve in self._curves})
            self._curves = []
        parameters = [*(posterior.drawn[k] for k in self._columns), *(curve.name for curve in self._curves)]
        self.names = (*parameters, *model.states)
        self.constants = (*parameters, *(f"(handed over {k})" for k in range(len(model.states))))
        self._held: Array | None = None
        self.mean = self._of(posterior.estimates[None])[0]
        handed = reference.first_state()
        if not np.allclose(self.mean[len(parameters) :], handed, _REPLAYED, _TOLERANCE * np.abs(handed).max()):
            self.warnings.append("The fit restarts from its data, so every draw has the same state at the hand-over.")
            self._held = handed
        self.mean[len(parameters) :] = handed
        starts = zip(model.states, self.constants[len(parameters) :], strict=True)
        self.model = model.with_initial({state: Expression.of(Name(own)) for state, own in starts})
        self.model = self.model.with_initial(_overridden(model, reference))

    def quantile(self, shares: Array) -> Array:
        return self._of(self._posterior.quantile(shares))

    def _of(self, estimates: Array) -> Array:
        course, nothing = self._course, np.zeros((len(estimates), 0))
        held = [[curve.values(np.array([self._time]), row)[0] for row in estimates] for curve in self._curves]
        if self._held is not None:
            states = np.tile(self._held, (len(estimates), 1))
        elif self._time:
            states = settled(course, nothing, estimates, _TOLERANCE)[1].values
        else:
            states = first_states(course, course.constants(nothing, estimates))[0]
        if not np.isfinite(states).all():
            raise InputError("uncertainty.fit", "some draws cannot be simulated to the hand-over; bound the estimates.")
        ends = np.array([course.model.ranges.get(state, (-np.inf, np.inf)) for state in course.model.states])
        return np.column_stack([estimates[:, self._columns], *held, np.clip(states, *ends.T)])


def _overridden(model: Model, reference: Model) -> dict[str, Expression]:
    """The initial values that the user has set. A first compartment that took the remainder is not among them."""

    def differing(other: Model) -> list[str]:
        same = np.isclose(model.first_state(), other.first_state(), _SAME, 0)
        return [state for state, alike in zip(model.states, same, strict=True) if not alike]

    firsts = model.structure.flat(model.structure.compartments[:1])
    names = [state for state in differing(reference) if state not in firsts]
    values = dict(zip(model.states, model.first_state().tolist(), strict=True))
    names += differing(reference.with_initial({state: values[state] for state in names}))
    return {state: model.initial[state] for state in names}
