"""Self-contained HTML pages. Every piece of text is escaped, and nothing is loaded from the network."""

from __future__ import annotations

import base64
import hashlib
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .terminal import Row, number

if TYPE_CHECKING:
    from .figures import Picture

_TEMPLATES = Path(__file__).parent.parent / "templates"
_LARGEST_SVG = 2**20  # bytes; a figure of more marks than that is lighter as pixels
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
        """`tone` is "answer", "good", "bad", "warning", "small" or none."""
        self.blocks.append({"kind": "paragraph", "text": text, "tone": tone})

    def lines(self, lines: Sequence[str], folded: str = "") -> None:
        """Preformatted text; with `folded`, shown only after a click on those words."""
        self.blocks.append({"kind": "lines", "text": "\n".join(lines), "folded": folded})

    def links(self, targets: Mapping[str, str]) -> None:
        self.blocks.append({"kind": "links", "targets": targets})

    def table(self, header: Sequence[str], rows: Sequence[Sequence[Any]], digits: int = 6, noted: bool = False) -> None:
        """If `noted`, the last column holds words, which a narrow page sets under the rest of their row."""
        texts = [[number(value, digits) for value in row] for row in rows]
        kept = [k for k in range(len(header)) if not texts or any(row[k] for row in texts)]
        noted = noted and len(header) - 1 in kept
        header, texts = [header[k] for k in kept], [[row[k] for k in kept] for row in texts]
        cells = [
            [
                (text, "good" if text in _GOOD else "bad" if text in _BAD else "" if " " in text else "word")
                for text in row
            ]
            for row in texts
        ]
        self.blocks.append({"kind": "table", "header": header, "rows": cells, "noted": noted})

    def summary(self, lines: Sequence[str], labels: Mapping[str, str]) -> None:
        """A task's summary: its aligned rows as real tables, and its other lines as paragraphs."""
        for _, group in itertools.groupby(filter(None, lines), lambda line: isinstance(line, Row) and line.table):
            rows = list(group)
            if isinstance(rows[0], Row):
                header, *body = (row.cells for row in rows if isinstance(row, Row))
                body = [[*cells, labels.get(cells[0], "") * rows[0].named] for cells in body]
                self.table([*header, "meaning"], body, noted=True)
            else:
                for line in rows:
                    self.paragraph(line)

    def markup(self, html: str) -> None:
        """What epiopt has typeset, with users' text already escaped."""
        self.blocks.append({"kind": "markup", "html": html})

    def image(self, picture: Picture, name: str, caption: str = "") -> None:
        kind, data = ("svg+xml", picture.svg) if len(picture.svg) <= _LARGEST_SVG else ("png", picture.png)
        source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
        digest = hashlib.sha256(picture.png).hexdigest()  # by which a folder without a manifest knows the file
        self.blocks.append({"kind": "image", "source": source, "name": name, "caption": caption, "sha256": digest})

    def html(self, template: str = "report.html") -> str:
        import jinja2

        environment = jinja2.Environment(loader=jinja2.FileSystemLoader(_TEMPLATES), autoescape=True, trim_blocks=True)
        return environment.get_template(template).render(title=self.title, blocks=self.blocks)
