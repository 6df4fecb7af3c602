"""A free horizon becomes a design: the model runs for a fixed time of its own, on a clock whose speed is chosen."""

from __future__ import annotations

import dataclasses

from ....models.bounds import Bounds
from ....models.expressions import ZERO, Expression, Name
from ....models.structure import OWN_TIME
from ..bolza import Bolza

HORIZON = "(horizon)"


def with_free_horizon(form: Bolza, bounds: Bounds) -> Bolza:
    start, stretch = Name("(start)"), Name(HORIZON) / Name("(own horizon)")
    clock = Expression.of(start + (Name(OWN_TIME) - start) * stretch)
    model = form.model.with_states({HORIZON: ZERO}, {HORIZON: bounds.start})
    model = model.with_constants({"(start)": form.start, "(own horizon)": form.horizon}).replaced(clock=clock)
    terms = dataclasses.replace(form.terms, pace=Expression.of(stretch))
    return dataclasses.replace(form, model=model, design={**form.design, HORIZON: bounds}, terms=terms)
