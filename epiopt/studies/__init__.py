"""The published studies. Each module here is one, named like it with - for _, and has:

- `TITLE`, and `SOURCE`, the paper's authors and title;
- `findings()`, which yields each `Claim`, `Exhibit` and `Note` in the order in which the report shows them.

Every verdict is computed. A module whose name starts with _ holds part of a study.
"""

from __future__ import annotations

import decimal
import importlib
import pkgutil
from dataclasses import dataclass, replace
from typing import Any

from ..models.errors import choice
from ..models.results import Table


@dataclass(frozen=True)
class Claim:
    """A value or statement of the paper, `where` it stands, and what we find."""

    where: str
    paper: str
    ours: str
    verdict: str

    @classmethod
    def value(cls, where: str, what: str, printed: str, ours: float, within: float | None = None) -> Claim:
        """Reproduced if ours is `within` this of the printed number; by default, within one in its last digit."""
        last = 10.0 ** int(decimal.Decimal(printed).as_tuple().exponent)
        agrees = abs(ours - float(printed)) <= (last if within is None else within)
        digits = len(decimal.Decimal(printed).as_tuple().digits) + 2
        return cls(where, f"{what}: {printed}", f"{ours:.{digits}g}", "reproduced" if agrees else "differs")

    @classmethod
    def statement(cls, where: str, paper: str, holds: Any, evidence: str) -> Claim:
        return cls(where, paper, evidence, "reproduced" if holds else "not reproduced")

    def fitted(self) -> Claim:
        """The same claim, where a constant of ours was fitted to it, so that agreement is no evidence."""
        return replace(self, verdict="fitted") if self.verdict == "reproduced" else self

    @classmethod
    def cost(cls, where: str, paper: str, theirs: float, ours: float, within: float = 1e-3) -> Claim:
        """Two costs, of which the lower is better; `within` is relative."""
        verdict = (
            "reproduced"
            if abs(ours - theirs) <= within * abs(theirs)
            else "we do better"
            if ours < theirs
            else "differs"
        )
        return cls(where, f"{paper}: {theirs:.5g}", f"{ours:.5g}", verdict)


@dataclass(frozen=True)
class Exhibit:
    """A figure, a table, or a figure with the table of its data. `name` is the stem of their files."""

    name: str
    caption: str
    figure: Any = None
    table: Table | None = None


@dataclass(frozen=True)
class Note:
    """A plain word on where we depart from the paper."""

    text: str


def names() -> list[str]:
    return sorted(m.name.replace("_", "-") for m in pkgutil.iter_modules(__path__) if m.name != "reproduction")


def module(name: Any) -> Any:
    return importlib.import_module(f"{__name__}.{choice('study', 'study', name, names()).replace('-', '_')}")
