"""A designed constant becomes a state that holds still and starts where the solver likes."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

from ....models.bounds import Bounds
from ....models.events import Event
from ....models.expressions import Call, Expression, Name, Number
from ....models.frozen import Frozen
from ....models.model import Model
from ..bolza import Bolza


def with_design(form: Bolza, design: Mapping[str, Bounds]) -> Bolza:
    if not design:
        return form
    model, states = form.model, {name: f"(design {k})" for k, name in enumerate(design)}
    chosen = model.structure.depending_on(design)
    initial = {state: formula for state, formula in model.initial.items() if not chosen.isdisjoint(formula.names)}
    first = dict(zip(model.states, model.first_state().tolist(), strict=True))
    model = model.with_initial(first if initial else {})
    model = model.assigned({name: Expression.of(Name(state)) for name, state in states.items()})
    form = dataclasses.replace(
        form, model=awaiting(model, form.start, chosen), terms=dataclasses.replace(form.terms, initial=Frozen(initial))
    )
    return form.with_design(dict(zip(states.values(), design.values(), strict=True)))


def awaiting(model: Model, start: float, names: set[str] | None = None) -> Model:
    """The model in which each time of an event that uses one of the names, or every time, is a condition on t."""
    events: list[Event] = []
    for event in model.events:
        moved = [time for time in event.at or () if names is None or not names.isdisjoint(time.names)]
        if event.when or len(moved) < len(event.at):
            events.append(
                dataclasses.replace(event, at=event.at and tuple(time for time in event.at if time not in moved))
            )
        for time in moved:
            due = Call("and", (Call(">=", (Name("t"), time.tree)), Call(">=", (time.tree, Number(start)))))
            events.append(dataclasses.replace(event, at=None, when=Expression.of(due, time.key), at_start=True))
    return model.replaced(events=tuple(events))
