"""Writing files: whole or not at all, and never over earlier results unless the user says so."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..models.errors import EpioptError, InputError
from ..models.results import Table
from ..record import Record, load
from .figures import figures_of, png, style
from .report import report_of


def save(result: Any, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write a result or record into a folder: result.json, a CSV file for each table, figures and report.html."""
    record, folder = Record.of(result), Path(folder)
    check_free(folder, overwrite)
    files: dict[str, str | bytes] = {f"{name}.csv": csv_of(table) for name, table in record.tables.items()}
    try:
        with style():
            images = {name: png(figure) for name, figure in figures_of(record)}
        files |= {f"{name}.png": image for name, image in images.items()} | {"report.html": report_of(record, images)}
    finally:
        # The numbers are kept even if drawing fails or is interrupted.
        stale = _files_of(folder) if overwrite else set()
        write_all(folder, files | {"result.json": record.to_json()}, overwrite)
    for name in stale - files.keys():
        (folder / name).unlink(missing_ok=True)
    return folder


def _files_of(folder: Path) -> set[str]:
    """The tables and figures that an earlier run left in the folder."""
    with contextlib.suppress(EpioptError, LookupError, TypeError, AttributeError), style():
        earlier = load(folder / "result.json")
        names = {f"{name}.csv" for name in earlier.tables} | {f"{name}.png" for name, _ in figures_of(earlier)}
        return names & set(os.listdir(folder))
    return set()


def check_free(
    folder: str | os.PathLike[str], overwrite: bool, marks: tuple[str, ...] = ("result.json", "report.html")
) -> None:
    """Refuse, before any work is done, a folder that cannot be written or that holds earlier results."""
    folder = Path(folder)
    nearest = next(place for place in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError("--out", f"{nearest} is not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError("--out", f"there is no permission to write in {nearest}.")
    if not overwrite and any(os.path.exists(folder / mark) for mark in marks):
        raise InputError("--out", f"{folder} holds earlier results; choose another folder or add --overwrite.")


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


def write_all(folder: Path, files: Mapping[str, str | bytes | Iterator[bytes]], overwrite: bool) -> None:
    """Write every file under a hidden name, then give each its own, in order.

    Without `overwrite`, a file of the user's that is in the way stays, and ours gets a number.
    """
    staged: dict[Path, Path] = {}
    try:
        for name, content in files.items():
            target = folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            others = (target.with_stem(f"{target.stem}-{count}") for count in itertools.count(2))
            target = next(path for path in itertools.chain([target], others) if overwrite or not os.path.lexists(path))
            staged[target] = target.with_name(f".{secrets.token_hex(6)}.part")
            content = content.encode(errors="replace") if isinstance(content, str) else content
            with staged[target].open("wb") as file:
                file.writelines([content] if isinstance(content, bytes) else content)
        for target, hidden in staged.items():
            hidden.replace(target)
    except OSError as error:
        raise InputError("--out", f"cannot write in {folder}: {error.strerror}.") from None
    finally:
        for hidden in staged.values():
            with contextlib.suppress(OSError):
                hidden.unlink()


def write_one(path: Path, content: str | bytes, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise InputError("", f"{path} exists; choose another name or add --overwrite.")
    write_all(path.parent, {path.name: content}, True)


def cell(value: Any) -> Any:
    """A value for a CSV file. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r") else value
    return "" if value is None or value != value else value


def csv_of(table: Table) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerows(map(cell, row) for row in itertools.chain([table], zip(*table.values(), strict=True)))
    return stream.getvalue()
