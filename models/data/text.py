"""Text files as people really save them."""

from __future__ import annotations

import codecs
from pathlib import Path

from ..errors import InputError
from .ledger import note_file

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(key: str, path: Path, limit: int) -> bytes:
    """A file's content. One of more than `limit` bytes is refused before it is read whole.

    Read every file of a user's through this: it enters the file in the run's ledger.
    """
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            content = b"" if size > limit else file.read(size + 1 if path.is_file() else limit + 1)
    except (OSError, ValueError) as error:
        note_file(path, None)
        reason = "it is a folder" if isinstance(error, IsADirectoryError) else getattr(error, "strerror", None) or error
        raise InputError(key, f"cannot read {path}: {reason}.") from None
    if max(size, len(content)) > limit:
        raise InputError(key, f"{path} is larger than the limit of {limit / 2**20:g} MiB.")
    note_file(path, content)
    return content


def decode(key: str, content: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, else Windows-1252; with plain line ends."""
    encodings = [encoding for mark, encoding in _MARKS if content.startswith(mark)][:1]
    if not encodings and b"\0" in content[:400]:
        encodings = ["utf-16-be" if content[:400:2].count(0) > content[1:400:2].count(0) else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    raise InputError(key, "this is not a text file in a known encoding; save it as UTF-8.")
