"""States that start empty and stay so under every policy, as the infected do in a plan to keep a disease out.

They hold still in the program. Otherwise the least error in one would grow into an outbreak.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from ....models.expressions import ZERO, Expression, Name
from ....models.infection import where_empty
from ..bolza import Bolza
from ..plan import Plan


def with_empty_states(form: Bolza, plans: Sequence[Plan]) -> Bolza:
    """The `plans` only suggest such states; the formulas show them."""
    model = form.model
    if model.structure.axis.groups:
        return form
    filled = {*model.structure.jumping, *form.terms.initial, *form.design, *model.coordinates}
    empty = {
        name
        for k, name in enumerate(model.states)
        if name not in filled and not any(plan.path.coefficients[..., k].any() for plan in plans)
    }
    steered = model.assigned(dict.fromkeys(form.controls, Expression.of(Name("t")))) if empty else model
    while fed := {name for name in empty if where_empty(steered, model.equations[name], empty).value != 0}:
        empty -= fed
    if not empty:
        return form
    equations = {name: Expression.of(ZERO) if name in empty else formula for name, formula in model.equations.items()}
    return dataclasses.replace(form, model=model.replaced(rates={}, equations=equations))
