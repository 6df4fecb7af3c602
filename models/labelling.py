"""Meanings and units for a model's names, and for those that only a problem has."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

from .errors import choice, table
from .groups import GroupedModel
from .model import Model


def labelled(model: Model, labels: object, units: object, used: Iterable[str] = ()) -> Model:
    """A copy with a scenario's `model.labels` and `model.units`, which may be of names that a problem `used`."""
    if not (labels or units):
        return model
    if isinstance(model, GroupedModel):
        names = [*used, *model.mixing, *model.totals]
        return model.with_member(labelled(model.member, labels, units, names))
    computed = ["t", *model.states, *model.outputs]
    parameters = [name for name in dict.fromkeys([*model.parameter_names, *used]) if name not in computed]
    specs, own = dict(model._specs), {}
    for name, label in table("model.labels", labels or {}).items():
        choice(f"model.labels.{name}", "name", name, [*computed, *parameters])
        if name in computed or name in model._labels:
            own[name] = label
        else:
            specs[name] = dataclasses.replace(model.spec(name), meaning=str(label))
    for name, unit in table("model.units", units or {}).items():
        choice(f"model.units.{name}", "parameter", name, parameters)
        specs[name] = dataclasses.replace(specs.get(name) or model.spec(name), unit=str(unit))
    return model.replaced(specs=specs).annotated(labels=own)
