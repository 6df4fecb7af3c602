"""The verb `reproduce`: run published studies into one report."""

from __future__ import annotations

import collections
import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .. import studies
from ..models.progress import progress
from ..output.figures import Picture, style
from ..output.folder import Folder, check_writable, new_folder
from ..output.manifest import Command
from ..output.page import Page
from ..output.writing import csv_of
from ..record import plain
from . import Claim, Exhibit


@dataclass(frozen=True)
class Reproduction:
    """Each study's claims with their verdicts, and the folder that holds report.html."""

    claims: dict[str, list[Claim]]
    folder: Path

    def summary(self) -> str:
        lines = []
        for name, claims in self.claims.items():
            lines.append(f"{name}: {_tally(claims)}")
            lines += [
                f"  {c.verdict}: {c.where}. {c.paper}. Ours: {c.ours}" for c in claims if c.verdict != "reproduced"
            ]
        return "\n".join([*lines, f"report: {self.folder / 'report.html'}"])


def reproduce(
    names: str | Sequence[str] = (), *, out: str | os.PathLike[str] | None = None, overwrite: bool = False
) -> Reproduction:
    """Recompute published results, and say of each whether it holds.

    Args:
        names: One study or several; by default all.
        out: The folder for report.html, claims.csv, and each study's figures and tables. By default a new one under
            results/.
        overwrite: Whether earlier results there are replaced.

    Returns:
        Each study's `claims` with their verdicts, the `folder`, and a `summary()` as text.

    Raises:
        InputError: If a study is unknown, or `out` may not be written.
    """
    chosen = {name: studies.module(name) for name in ([names] if isinstance(names, str) else names or studies.names())}
    if out:
        Folder(out, Command.REPRODUCE, overwrite)
    else:
        check_writable()
    page, claims = Page("Published results, recomputed"), {}
    written: dict[str, str | bytes] = {}
    for name, study in chosen.items():
        progress(f"{name}: started")
        page.heading(study.TITLE, name)
        page.paragraph(study.SOURCE)
        exhibits, claims[name] = Page(""), list[Claim]()
        with style():
            for finding in study.findings():
                if isinstance(finding, Claim):
                    claims[name].append(finding)
                elif isinstance(finding, Exhibit):
                    progress(f"{name}: {finding.name}")
                    written |= {f"{name}/{file}": content for file, content in _show(exhibits, finding).items()}
                else:
                    exhibits.paragraph(finding.text, "warning")
        page.table(["where", "the paper", "ours", "verdict"], [dataclasses.astuple(claim) for claim in claims[name]])
        page.blocks += exhibits.blocks
    contents = Page("")
    contents.links({f"{study.TITLE}: {_tally(claims[name])}": f"#{name}" for name, study in chosen.items()})
    page.blocks[:0] = contents.blocks
    rows = [{"study": name} | vars(claim) for name, found in claims.items() for claim in found]
    written |= {
        "claims.csv": csv_of({key: [row[key] for row in rows] for key in rows[0]}),
        "report.html": page.html(),
    }
    folder = Path(out) if out else new_folder("reproduce")
    Folder(folder, Command.REPRODUCE, overwrite).write(written)
    return Reproduction(claims, folder)


def _show(page: Page, exhibit: Exhibit) -> dict[str, str | bytes]:
    """Put an exhibit on the page, and return its files."""
    table, made = plain(exhibit.table), dict[str, str | bytes]()
    if table:
        made[f"{exhibit.name}.csv"] = csv_of(table)
    if exhibit.figure is not None:
        image = Picture.of(exhibit.figure)
        made[f"{exhibit.name}.png"] = image.png
        page.image(image, exhibit.name, exhibit.caption)
    else:
        page.paragraph(exhibit.caption)
        page.table(list(table), list(zip(*table.values(), strict=True)), 5)
    return made


def _tally(claims: Sequence[Claim]) -> str:
    counts = collections.Counter(claim.verdict for claim in claims)
    words = {"we do better": "where we do better", "differs": "different", "holds in most cases": "true in most cases"}
    words["fitted"] = "matched by fitting our own constants, which is no evidence"
    return ", ".join(f"{count} {words.get(verdict, verdict)}" for verdict, count in counts.most_common())
