"""The sets of scenarios that `bench` runs by name."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..models.accepted import ScenarioLike
from ..models.errors import choice

FAMILIES = (
    "dynamic-signal",
    "static-signal",
    "six-groups",
    "warning",
    "fit-outbreak",
    "receiver",
    "infodemic-stabilize",
)


class Case(NamedTuple):
    """A scenario in any form that `run` takes, and its best objective if that is known."""

    name: str
    source: Any
    reference: float | None = None


def cases_of(scenarios: ScenarioLike | Sequence[ScenarioLike], suite: str | None) -> list[Case]:
    """The suite's cases and then the scenarios given. With neither, one scenario from each family of models."""
    given = [scenarios] if isinstance(scenarios, str | os.PathLike | Mapping) else list(scenarios)
    own = [
        Case(str(source.get("title", f"scenario {place}")) if isinstance(source, Mapping) else str(source), source)
        for place, source in enumerate(given, 1)
    ]
    if suite is None and own:
        return own
    return _SUITES[choice("--suite", "suite", "families" if suite is None else suite, _SUITES)]() + own


def _families() -> list[Case]:
    return [Case(name, name) for name in FAMILIES]


def _control() -> list[Case]:
    problems = tomllib.loads(Path(__file__).with_name("control_suite.toml").read_text(encoding="utf-8"))
    references = {name: problem.pop("reference") for name, problem in problems.items()}
    return [Case(name, {"task": "control"} | problem, references[name]) for name, problem in problems.items()]


_SUITES = {"families": _families, "control": _control}
