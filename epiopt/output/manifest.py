"""Which files in a folder epiopt wrote: by the folder's manifest, or, where it has none, by what the files hold."""

from __future__ import annotations

import base64
import contextlib
import enum
import hashlib
import itertools
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from ..models.data.ledger import fingerprint
from ..models.errors import EpioptError
from ..record import load
from .writing import csv_of, numbered

MANIFEST = ".epiopt.json"
JOURNAL = "sweep.jsonl"
REPORT = "report.html"
# How every report starts, how the first release embeds a figure, and how later ones name its file.
_REPORT_START = re.compile(r"<!doctype html>.{,400}default-src 'none'; img-src data:.*?p\.good, p\.bad", re.DOTALL)
_IMAGE = re.compile(r'<img src="data:image/png;base64,(?P<data>[^"]*)" alt="(?P<name>[^"]*)">')
_FIGURE = re.compile(r'<figure data-name="([^"]*)" data-sha256="([^"]*)">')


class Command(enum.StrEnum):
    RUN = "run"
    SWEEP = "sweep"
    BENCH = "bench"
    REPRODUCE = "reproduce"

    @property
    def marks(self) -> tuple[str, ...]:
        """The files that show its results to be in a folder. They are looked for by name, so they take no other."""
        return {
            Command.RUN: ("result.json", REPORT),
            Command.SWEEP: (JOURNAL, "sweep.csv", "sweep.png", REPORT),
            Command.BENCH: ("bench.csv", REPORT),
            Command.REPRODUCE: (REPORT,),
        }[self]


class Entry(NamedTuple):
    """The command that wrote a file, or None if that is not certain; and the fingerprint that the file had then."""

    command: str | None
    fingerprint: str


def text_of(entries: Mapping[str, Entry]) -> str:
    return json.dumps({"format": 1, "written": {name: entry._asdict() for name, entry in entries.items()}}, indent=1)


def entries_of(folder: Path) -> dict[str, Entry]:
    """The files that epiopt wrote and that are still there, by their names within the folder."""
    try:
        written = json.loads((folder / MANIFEST).read_bytes())["written"]
        entries = {name: Entry(**entry) for name, entry in written.items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        entries = {}
    if any(name not in entries and os.path.lexists(folder / name) for command in Command for name in command.marks):
        entries = {name: Entry(by, fingerprint(folder / name)) for name, by in _recognised(folder)} | entries
    inside = (name for name in entries if not os.path.isabs(name) and ".." not in Path(name).parts)
    return {name: entries[name] for name in inside if os.path.lexists(folder / name)}


def _recognised(folder: Path) -> Iterator[tuple[str, Command | None]]:
    """Tables equal those in result.json, figures those in the report, and the other files start in their own way."""
    commands: list[Command] = []
    with contextlib.suppress(EpioptError, LookupError, TypeError, AttributeError, ValueError):
        tables = load(folder / "result.json").tables
        commands.append(Command.RUN)
        yield "result.json", Command.RUN
        for name, table in tables.items():
            yield from _holding(folder, f"{name}.csv", _digest(csv_of(table).encode(errors="replace")), Command.RUN)
    if _text(folder / JOURNAL, 100).startswith('{"format": '):
        commands.append(Command.SWEEP)
        yield from ((name, Command.SWEEP) for name in (JOURNAL, "sweep.csv", "sweep.png"))
    if _text(folder / "bench.csv", 100).startswith("scenario,solver,method,"):
        commands.append(Command.BENCH)
        yield "bench.csv", Command.BENCH
    studies = []
    if (claims := _text(folder / "claims.csv")).startswith("study,where,"):
        commands.append(Command.REPRODUCE)
        yield "claims.csv", Command.REPRODUCE
        studies = [f"{name}/" for name in set(re.findall(r"(?m)^([\w-]+),", claims)) if (folder / name).is_dir()]
        # Nothing holds a copy of these tables, so they are replaced by their namesakes but never cleared away.
        yield from ((study + path.name, None) for study in studies for path in (folder / study).glob("*.csv"))
    if _REPORT_START.match(report := _text(folder / REPORT)):
        command = commands[0] if len(commands) == 1 else None
        yield REPORT, command
        images = {image["name"]: _digest(base64.b64decode(image["data"])) for image in _IMAGE.finditer(report)}
        images |= dict(_FIGURE.findall(report))
        shown = set(images.values())
        for place in ("", *studies):
            yield from ((place + p.name, None) for p in (folder / place).glob("*.png") if fingerprint(p) in shown)
        for name, image in images.items():
            yield from _holding(folder, f"{name}.png", image, command)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _holding(folder: Path, name: str, wanted: str, command: Command | None) -> Iterator[tuple[str, Command | None]]:
    """The file with this digest: the one named, or the one that got a number because that name was taken."""
    for other in itertools.takewhile(lambda other: os.path.lexists(folder / other), numbered(name)):
        if fingerprint(folder / other) == wanted:
            yield other, command
            return


def _text(path: Path, most: int = -1) -> str:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open(encoding="utf-8", errors="replace") as file:
                return file.read(most)
    return ""
