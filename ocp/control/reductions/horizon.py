"""A free horizon becomes a design: the model runs for a fixed time of its own, on a clock whose speed is chosen."""

from __future__ import annotations

import dataclasses

from ....models.bounds import Bounds
from ....models.expressions import Expression, Name
from ....models.schedules import as_formula
from ....models.structure import OWN_TIME
from ..bolza import Bolza
from .design import awaiting

HORIZON = "(horizon)"
_FEW_POINTS = 24  # of a schedule, up to which each becomes the end of a phase


def with_free_horizon(form: Bolza, bounds: Bounds) -> Bolza:
    start, stretch = Name("(start)"), Name(HORIZON) / Name("(own horizon)")
    clock = Expression.of(start + (Name(OWN_TIME) - start) * stretch)
    short = {name: as_formula(s) for name, s in form.model.schedules.items() if len(s.t) <= _FEW_POINTS}
    model = awaiting(form.model, form.start).assigned({"(start)": form.start, "(own horizon)": form.horizon, **short})
    terms = dataclasses.replace(form.terms, pace=Expression.of(stretch))
    free = dataclasses.replace(form, model=model.replaced(clock=clock), terms=terms).with_design({HORIZON: bounds})
    if form.model.structure in form.memo:  # At the guess the clock keeps the model's own time, so as many steps do.
        free.memo.setdefault(free.model.structure, form.memo[form.model.structure])
    return free
