"""What a run has read. Every reader of users' files reports here, so a new kind of file needs no bookkeeping."""

from __future__ import annotations

import contextlib
import contextvars
import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

UNREADABLE = "unreadable"  # the fingerprint of a file that is missing, or cannot be opened


@dataclass
class Ledger:
    """The fingerprint of each file by its full path, and the readers' warnings."""

    files: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


_OPEN: contextvars.ContextVar[tuple[Ledger, ...]] = contextvars.ContextVar("ledgers", default=())


@contextlib.contextmanager
def recording() -> Iterator[Ledger]:
    """A ledger of all that is read inside. Those further out are kept up too."""
    ledger = Ledger()
    token = _OPEN.set((*_OPEN.get(), ledger))
    try:
        yield ledger
    finally:
        _OPEN.reset(token)


def note_file(path: Path, content: bytes | None) -> None:
    """Enter a file with the `content` that was read from it, or None if it was not read."""
    if ledgers := _OPEN.get():
        mark = fingerprint(path) if content is None else hashlib.sha256(content).hexdigest()
        for ledger in ledgers:
            ledger.files[os.path.abspath(path)] = mark


def note_warning(text: str) -> None:
    """Say how a file was understood. The result of the run carries the `text` among its warnings."""
    for ledger in _OPEN.get():
        if text not in ledger.warnings:
            ledger.warnings.append(text)


def fingerprint(path: Path) -> str:
    """The SHA-256 of a file as it is now."""
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return UNREADABLE
