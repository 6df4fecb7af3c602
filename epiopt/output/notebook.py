"""A result as a notebook shows it: the answer, its tables and its checks."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .page import Page
from .terminal import answer, body

if TYPE_CHECKING:
    from ..record import Record


def html_of_record(record: Record) -> str:
    page = Page("")
    if sentence := answer(record):
        page.paragraph(sentence, "answer")
    page.paragraph(f"{record.verdict}: {record.message}")
    for warning in record.results["warnings"]:
        page.paragraph(f"Warning: {warning}")
    page.summary(body(record), record.labels)
    if checks := record.certificate["checks"]:
        rows = [[c["name"], c["value"], c["tolerance"], "ok" if c["passed"] else "failed"] for c in checks]
        page.table(["check", "value", "tolerance", ""], rows, 2)
    return page.html("blocks.html")
