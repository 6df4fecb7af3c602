"""From a fit to a decision: the fitted model, with its clock set to zero where the data end."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...models.expressions import Expression, Name
from ...models.model import Model


def with_estimates(model: Model, parameters: Mapping[str, Any], state: Mapping[str, float], time: float) -> Model:
    """The model with these parameters, starting from `state`. Its time 0 is the original's `time`."""
    model = model.adding_parameters(parameters, parameters)

    shifted = {name: dataclasses.replace(s, t=tuple(t - time for t in s.t)) for name, s in model.schedules.items()}
    model = model.with_parameters(shifted)
    if time:
        model = model.rewritten(lambda node: node + time if node == Name("t") else node).resumed()
        earlier = [
            event.at and tuple(Expression.of(at.tree - time, at.key) for at in event.at) for event in model.events
        ]
        model = model.replaced(
            events=tuple(dataclasses.replace(e, at=at) for e, at in zip(model.events, earlier, strict=True))
        )
    # The integrator may leave an empty compartment a rounding error below zero.
    return model.with_initial({name: float(np.clip(x, *model.ranges.get(name, (x, x)))) for name, x in state.items()})
