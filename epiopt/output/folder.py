"""A folder of results. Only what epiopt wrote there is ever replaced, and never a file that the run has read."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..models.data.ledger import fingerprint
from ..models.errors import InputError
from ..models.progress import LOG
from . import manifest
from .manifest import JOURNAL, MANIFEST, Command, Entry
from .writing import Content, numbered, write_all


class Folder:
    """Where one `command` writes. Making it refuses a place that cannot be used, so make it before any work.

    With `overwrite`, the earlier files of epiopt's in it give way.
    """

    def __init__(self, path: str | os.PathLike[str], command: Command, overwrite: bool) -> None:
        self.path, self.command, self.overwrite = Path(path), command, overwrite
        self._inputs: set[str] = set()
        self._fresh: set[str] = set()  # what this command has written so far
        check_writable(self.path)
        taken = [name for name in command.marks if os.path.lexists(self.path / name)]
        entries = manifest.entries_of(self.path) if taken else {}
        for name in taken:
            if name not in entries:
                remedy = "move it or choose another folder. Even --overwrite replaces only earlier results"
                raise InputError("--out", f"{self.path / name} was not written by epiopt; {remedy}.")
        if taken and not overwrite:
            raise InputError("--out", f"{self.path} holds earlier results; choose another folder or add --overwrite.")

    def protect(self, inputs: Iterable[str]) -> None:
        """Keep these files, which the run has read, whoever wrote them."""
        self._inputs.update(map(os.path.realpath, inputs))
        for name in filter(self._is_input, self.command.marks):
            reason = "is an input of this run, and its results would replace it; choose another folder"
            raise InputError("--out", f"{self.path / name} {reason}.")

    def write(self, files: Mapping[str, Content], *, clear: bool = False) -> None:
        """Write files by name. Where a file that must stay has the name, ours gets a number.

        With `clear`, whatever else this command wrote in an earlier run is removed.
        """
        entries = manifest.entries_of(self.path)
        entries = {name: entry for name, entry in entries.items() if not self._is_input(name)}
        placed = {self._place(name, entries): content for name, content in files.items()}
        write_all(self.path, placed)
        self._fresh.update(placed)
        entries |= {name: Entry(self.command, fingerprint(self.path / name)) for name in placed}
        for name, entry in list(entries.items()) if clear else ():
            if name not in self._fresh and entry.command == self.command and self._gives_way(name, entries):
                with contextlib.suppress(OSError):
                    (self.path / name).unlink()
                    del entries[name]
        write_all(self.path, {MANIFEST: manifest.text_of(entries)})

    def _is_input(self, name: str) -> bool:
        return os.path.realpath(self.path / name) in self._inputs

    def _gives_way(self, name: str, entries: Mapping[str, Entry]) -> bool:
        """Whether a file may be replaced, and is as epiopt left it. A journal grows, so it has no one fingerprint."""
        if name not in entries or not (self.overwrite or name in self._fresh):
            return False
        return name == JOURNAL or entries[name].fingerprint == fingerprint(self.path / name)

    def _place(self, name: str, entries: Mapping[str, Entry]) -> str:
        def free(other: str) -> bool:
            return not os.path.lexists(self.path / other) or self._gives_way(other, entries)

        if free(name):
            return name
        if name not in self.command.marks:
            other = next(filter(free, numbered(name)))
            LOG.warning("%s is kept as it is; the new one is %s.", self.path / name, other)
            return other
        # This name is ours, but someone has edited the file.
        aside = next(other for other in numbered(f"edited-{name}") if not os.path.lexists(self.path / other))
        try:
            (self.path / name).rename(self.path / aside)
        except OSError as error:
            raise InputError("--out", f"cannot write in {self.path}: {error.strerror}.") from None
        LOG.warning("%s has been edited; that version is kept as %s.", self.path / name, aside)
        return name


def check_writable(folder: Path = Path("results")) -> None:
    """Refuse a folder that cannot be made or written in."""
    nearest = next(place for place in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError("--out", f"{nearest} is not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError("--out", f"there is no permission to write in {nearest}.")


def new_folder(name: str) -> Path:
    """Make results/NAME, or results/NAME-2 if that exists, and so on."""
    stem = re.sub(r"[^\w.-]+", "-", name).strip("-.")[:80] or "run"
    for count in itertools.count(1):
        folder = Path("results") / (stem if count == 1 else f"{stem}-{count}")
        try:
            folder.parent.mkdir(exist_ok=True)
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                break
        except OSError as error:
            raise InputError("--out", f"cannot make {folder}: {error.strerror}.") from None
    return folder
