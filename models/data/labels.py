"""Names in users' files, compared as a reader would compare them."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

_FILLERS = re.compile(r"\b(years?|yrs?|y|jahre|ans|anni|años|aged?|group|to|bis|and|or|over|older|above|plus|x)\b")
_PLACEHOLDER = re.compile(r"(?i)(?:x|v|col(?:umn)?)?[ _.]?(\d+)")


def plain(cell: Any) -> str:
    """A name or label without the differences of case, spacing and Unicode form."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    text = re.sub("[\u200b-\u200d\ufeff]", "", unicodedata.normalize("NFKC", text)).replace("–", "-")
    return " ".join(text.casefold().replace("_", " ").split())


def gist(label: str) -> tuple[str | int, ...]:
    """A group's name without its spelling: 5-9, 05 to 09 years and R's X5.9 have one gist."""
    text = "".join(c for c in unicodedata.normalize("NFKD", plain(label)) if not unicodedata.combining(c))
    words = re.findall(r"\d+|[^\W\d]+", text.replace("<", " under "))
    if any(word.isdecimal() for word in words):
        words = _FILLERS.sub("", " ".join(words)).split()
        return tuple(int(word) if word.isdecimal() else word for word in words)
    return ("".join(words),)


def order_of(labels: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Where each of the `names` stands among the `labels`, or None if they are not the same groups.

    They may be spelt differently. Where all the others match, so do the two that are left.
    """
    if len(labels) != len(names):
        return None
    for form in (str, gist):
        places: dict[Any, int] = {form(label): k for k, label in enumerate(labels)}
        found = [places.get(form(name)) for name in names]
        left = set(range(len(labels))) - set(found)
        if len(places) == len(labels) and len(left) == found.count(None) <= (form is gist):
            return [left.pop() if place is None else place for place in found]
    return None


def are_placeholders(labels: Sequence[str]) -> bool:
    """Whether labels only count the groups, as 0, 1, 2 and X1, X2, X3 do."""
    counts = [int(match[1]) if (match := _PLACEHOLDER.fullmatch(label)) else None for label in labels]
    return any(counts == list(range(first, first + len(labels))) for first in (0, 1))


def label_of(cell: Any) -> str:
    """A cell as a group's name, in which square brackets cannot stand."""
    if isinstance(cell, dt.date):
        # A spreadsheet makes 9 May or 5 September of the band 5-9, and 1 October 2014 of 10-14.
        ends = (cell.month, cell.year % 100) if cell.day == 1 and 12 < cell.year % 100 < 20 else (cell.month, cell.day)
        return f"{min(ends)}-{max(ends)}"
    return re.sub(r"^(\d+)[.,]0+$", r"\1", str(cell)).replace("[", "(").replace("]", ")")
