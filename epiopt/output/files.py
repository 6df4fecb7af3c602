"""The verb `save`: the files of one result."""

from __future__ import annotations

import os
from pathlib import Path

from ..models.results import Result
from ..record import Record
from .figures import Picture, figures_of, style
from .folder import Folder
from .manifest import REPORT, Command
from .report import report_of
from .writing import Content, csv_of


def save(result: Result | Record, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write result.json, a CSV file for each table, figures and report.html.

    Args:
        result: A result or a record.
        folder: Where to write; it is made if need be.
        overwrite: Whether earlier results there are replaced. The run's inputs and the user's own files never are.

    Returns:
        The folder.

    Raises:
        InputError: If the folder may not be written, or `result` is no result.
    """
    record = Record.of(result)
    place = Folder(folder, Command.RUN, overwrite)
    place.protect(record.inputs)
    files: dict[str, Content] = {f"{name}.csv": csv_of(table) for name, table in record.tables.items()}
    try:
        with style():
            images = {name: Picture.of(figure) for name, figure in figures_of(record)}
        files |= {f"{name}.png": image.png for name, image in images.items()} | {REPORT: report_of(record, images)}
    finally:
        # The numbers are kept even if drawing fails or is interrupted.
        place.write(files | {"result.json": record.to_json()}, clear=True)
    return place.path
