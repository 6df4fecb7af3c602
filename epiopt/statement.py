"""What was asked, as plain data for a record: the model and the problem, so that a report can state them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .models.model import Model
from .models.stated import Stated
from .models.typesetting.description import description
from .models.typesetting.lines import Line

# Where results keep what they answer.
_PLACES = (
    ("problem",),
    ("game",),
    ("equilibrium", "game"),
    ("outcome", "problem"),
    ("trajectory", "model"),
    ("model",),
)


def subject_of(result: object) -> Stated | Model | None:
    for place in _PLACES:
        found: Any = result
        for name in place:
            found = getattr(found, name, None)
        if isinstance(found, Stated | Model):
            return found
    return None


def statement_of(
    subject: Stated | Model | None, lines: Iterable[Line] = (), free: Iterable[str] = ()
) -> dict[str, Any]:
    """`lines` are a task's own, and come before the subject's. It chooses the values of the `free` names."""
    stated = subject if isinstance(subject, Stated) else None
    model = getattr(stated, "model", subject)
    found: dict[str, Any] = {"problem": [*lines, *(stated._lines() if stated else ())]}
    found["start"] = stated._start_time if stated else 0.0
    if isinstance(model, Model):
        found["model"] = description(model, [*free, *(stated._free_names if stated else ())])
    return found if found["problem"] or "model" in found else {}
