"""Self-contained HTML reports. Every piece of text is escaped, and nothing is loaded from the network."""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..record import Record, strict
from .terminal import body, number

_TEMPLATES = Path(__file__).parent.parent / "templates"
_BY_GROUP = 40  # sensitivities of single groups that a report lists
_GOOD = ("verified", "ok", "reproduced", "we do better")
_BAD = (
    "unverified",
    "unsolved",
    "infeasible",
    "invalid",
    "failed",
    "differs",
    "not reproduced",
    "crashed",
    "timeout",
    "worse optimum",
)


class Page:
    """A report, built from top to bottom."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.blocks: list[dict[str, Any]] = []

    def heading(self, text: str, anchor: str = "") -> None:
        self.blocks.append({"kind": "heading", "text": text, "anchor": anchor})

    def paragraph(self, text: str, tone: str = "") -> None:
        """`tone` is "good", "bad", "warning" or none."""
        self.blocks.append({"kind": "paragraph", "text": text, "tone": tone})

    def lines(self, lines: Sequence[str], folded: str = "") -> None:
        """Preformatted text; with `folded`, shown only after a click on those words."""
        self.blocks.append({"kind": "lines", "text": "\n".join(lines), "folded": folded})

    def links(self, targets: Mapping[str, str]) -> None:
        self.blocks.append({"kind": "links", "targets": targets})

    def table(self, header: Sequence[str], rows: Sequence[Sequence[Any]], digits: int = 6) -> None:
        texts = [[number(value, digits) for value in row] for row in rows]
        cells = [[(text, "good" if text in _GOOD else "bad" if text in _BAD else "") for text in row] for row in texts]
        self.blocks.append({"kind": "table", "header": header, "rows": cells})

    def image(self, png: bytes, name: str, caption: str = "") -> None:
        self.blocks.append({"kind": "image", "data": base64.b64encode(png).decode(), "name": name, "caption": caption})

    def html(self) -> str:
        import jinja2

        environment = jinja2.Environment(loader=jinja2.FileSystemLoader(_TEMPLATES), autoescape=True, trim_blocks=True)
        return environment.get_template("report.html").render(title=self.title, blocks=self.blocks)


def report_of(record: Record, images: Mapping[str, bytes]) -> str:
    page, verified = Page(record.headline), record.status == "verified"
    page.paragraph(f"{record.verdict}: {record.message}", "good" if verified else "bad")
    for warning in record.results["warnings"]:
        page.paragraph(warning, "warning")
    if lines := body(record):
        page.heading("Results" if verified else "The last iterate, which is not an answer")
        page.lines(lines)
    for name, image in images.items():
        page.image(image, name)
    if checks := record.certificate["checks"]:
        page.heading("Certificate")
        rows = [[c["name"], c["value"], c["tolerance"], "ok" if c["passed"] else "failed", c["detail"]] for c in checks]
        page.table(["check", "value", "tolerance", "verdict", "detail"], rows, 2)
    if slopes := record.results.get("sensitivities"):
        page.heading("How the optimal cost moves with each parameter")
        rows = [[n, record.labels.get(n, ""), v] for n, v in slopes.items()]
        common = [row for row in rows if not row[0].endswith("]")]
        page.table(["parameter", "meaning", "derivative"], rows if len(rows) - len(common) <= _BY_GROUP else common, 4)
        if len(rows) - len(common) > _BY_GROUP:
            page.paragraph(f"result.json has {len(rows) - len(common)} more, of single groups.")
    page.heading("How it was computed")
    rows = [[key.replace("_", " "), value] for key, value in record.method.items() if value is not None]
    page.table(["method", ""], rows + [[f"seconds to {key}", value] for key, value in record.timing.items()], 3)
    if record.scenario:
        page.lines(
            [json.dumps(strict(record.scenario), indent=2, ensure_ascii=False)], "The scenario, with every default"
        )
    page.paragraph(", ".join(f"{name} {version}" for name, version in record.versions.items()))
    return page.html()
