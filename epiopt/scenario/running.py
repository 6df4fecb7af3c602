"""The verb `run`: from a scenario to a record."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from .. import tasks
from ..models.accepted import ScenarioLike
from ..models.data.ledger import recording
from ..models.errors import SolveError
from ..models.results import Result
from ..output import files
from ..output.folder import Folder
from ..output.manifest import Command
from ..record import Record, plain
from ..statement import statement_of, subject_of
from .reading import Scenario, read


def run(
    scenario: ScenarioLike,
    overrides: Mapping[str, object] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    strict: bool = True,
    executor: Executor | None = None,
) -> Record:
    """Answer a scenario.

    Args:
        scenario: A built-in name, a TOML file, an earlier result.json or a dictionary.
        overrides: Values to set in the scenario, by dotted keys such as "parameters.beta".
        out: A folder for the files of `epiopt run`.
        overwrite: Whether earlier results there are replaced.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.
        executor: Shares out the draws of a scenario under uncertainty.

    Returns:
        The record: what result.json holds.

    Raises:
        InputError: If the scenario is bad or `out` may not be written, whatever `strict` is.
        SolveError: If no answer is verified, unless `strict` is false. Its `result` is the record.
    """
    if out is not None:
        Folder(out, Command.RUN, overwrite)
    asked = Scenario.of(*read(scenario, overrides))
    asked.executor = executor
    with recording() as ledger:
        try:
            result = answer(asked)
            record = Record.of(result, asked.content(), _statement(asked, result))
        except SolveError as error:
            content, stated = plain(asked.content()), plain(_statement(asked))
            record = Record(asked.task, error.status, error.message, scenario=content, statement=stated)
    record = dataclasses.replace(record, inputs=ledger.files, calendar=asked.calendar)
    if out is not None:
        files.save(record, out, overwrite=overwrite)
    if strict and record.status != "verified":
        raise SolveError(record.message, record.status, record)
    return record


def _statement(scenario: Scenario, result: Result | None = None) -> dict[str, Any]:
    asked = getattr(tasks.module(scenario.task), "asked", None)
    chosen = [name for key in ("design", "vary", "second") for name in scenario.problem.get(key) or ()]
    chosen += scenario.laws._names if scenario.laws is not None else []
    return statement_of(scenario.subject or subject_of(result), asked(scenario) if asked else (), chosen)


def answer(scenario: Scenario, previous: Result | None = None) -> Result:
    """The task's result, whatever its status. Raises `SolveError` only if there is none at all."""
    with recording() as ledger:
        try:
            result = tasks.module(scenario.task).run(scenario, previous)
        except SolveError as error:
            if not (isinstance(error.result, Result) and error.result.task == scenario.task):
                raise
            result = error.result
    news = [warning for warning in ledger.warnings if warning not in result.warnings]
    return dataclasses.replace(result, warnings=(*news, *result.warnings)) if news else result
