"""Numbers as people write them."""

from __future__ import annotations

import re
import unicodedata

_SPACING = re.compile(r"(?<=\d)[\s'’_](?=\d{3}(?!\d))")
# By decimal mark: a number, whose thousands may be set apart by the other mark.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}


def readings(cell: str) -> dict[str, float]:
    """The number that a text is under each decimal mark that fits it."""
    text = _SPACING.sub("", unicodedata.normalize("NFKC", cell).replace("−", "-"))
    return {
        mark: float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }
