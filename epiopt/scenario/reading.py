"""Scenarios: a question as plain data, from a built-in name, a TOML file, an earlier result or a dictionary.

The keys are checked here, against the task's schema. The values are checked by the library objects that they become.
"""

from __future__ import annotations

import json
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import tasks
from ..models.data.text import decode, read_bytes
from ..models.errors import InputError, choice, shown, table, unknown

FORMAT = 1
MAX_SCENARIO_BYTES = 8 * 2**20
MAX_RESULT_BYTES = 512 * 2**20
_MAX_NESTING = 30
_FOLDER = Path(__file__).parent.parent / "scenarios"
_SECTIONS = ("model", "parameters", "initial", "uncertainty", "data", "problem", "method")


@dataclass
class Scenario:
    """Every key of `problem`, `method` and `data` is present. A task writes into the sections what it fills in."""

    task: str
    title: str = ""
    model: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    initial: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    problem: dict[str, Any] = field(default_factory=dict)
    method: dict[str, Any] = field(default_factory=dict)
    folder: Path = field(default_factory=Path.cwd)
    uncertainty: dict[str, Any] = field(default_factory=dict)
    posterior: Any = None  # the law of the estimates that `model.fit` names, if they are to be drawn
    laws: Any = None  # the `Uncertainty` of a task that has no problem to hold it
    subject: Any = None  # the model, or the problem with its model, once a task has built it
    calendar: dict[str, str] = field(default_factory=dict)  # the `origin` and the `unit` of time, if they are known
    executor: Executor | None = None  # that shares out a task's work

    @classmethod
    def of(cls, content: Mapping[str, Any], folder: Path) -> Scenario:
        content = {key: value for key, value in content.items() if value is not None}
        check_format(content.get("format", FORMAT))
        for key in content:
            choice(str(key), "key", key, ("format", "task", "title", *_SECTIONS))
        if "task" not in content:
            raise InputError("task", f"missing: say what is asked, one of {', '.join(tasks.names())}.")
        schema = tasks.module(content["task"]).SCHEMA
        if not isinstance(title := content.get("title", ""), str):
            raise InputError("title", f"expected text, got {shown(title)}.")
        sections = {name: copied(table(name, content.get(name, {}))) for name in _SECTIONS}
        for name, given in sections.items():
            keys = getattr(schema, name)
            if given and not keys:
                raise InputError(
                    f"{name}.{next(iter(given))}", f"the task {content['task']} takes nothing under [{name}]."
                )
            if isinstance(keys, Mapping):
                sections[name] = {
                    **copied(dict(keys)),
                    **{k: v for k, v in table(name, given, keys).items() if v is not None},
                }
        for name in ("data", "problem", "method"):
            for key, value in sections[name].items():
                if value is tasks.REQUIRED:
                    raise InputError(f"{name}.{key}", f"missing: the task {content['task']} needs it.")
        return cls(content["task"], title, folder=folder, **sections)

    def content(self) -> dict[str, Any]:
        sections = {name: getattr(self, name) for name in _SECTIONS}
        return {"format": FORMAT, "task": self.task, "title": self.title} | {n: s for n, s in sections.items() if s}

    def locate(self, section: str, key: str) -> Path:
        """The file that a key names, relative to the scenario's own. The key then holds its full path, for re-runs."""
        return self._located(f"{section}.{key}", getattr(self, section), key)

    def table_file(self, section: str, key: str, options: Sequence[str]) -> tuple[Path, dict[str, Any]]:
        """The file that a key names by itself, or as the `file` of a table; and those of the `options` beside it."""
        if not isinstance(value := getattr(self, section)[key], Mapping):
            return self.locate(section, key), {}
        given = getattr(self, section)[key] = table(f"{section}.{key}", value, ["file", *options])
        path = self._located(f"{section}.{key}.file", given, "file")
        return path, {name: given[name] for name in options if name in given}

    def _located(self, key: str, holder: dict[str, Any], name: str) -> Path:
        if not isinstance(value := holder.get(name), str | os.PathLike):
            raise InputError(key, f"expected the name of a file, got {shown(value)}.")
        path = Path(os.path.abspath(self.folder / os.path.expanduser(value)))
        holder[name] = str(path)
        return path


def copied(value: Any) -> Any:
    """New tables and lists around the same values."""
    if isinstance(value, dict):
        return {key: copied(entry) for key, entry in value.items()}
    return [copied(entry) for entry in value] if isinstance(value, list) else value


def built_in() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def check_format(version: Any) -> None:
    if version != FORMAT or isinstance(version, bool):
        raise InputError(
            "format", f"this epiopt reads format {FORMAT}, not {shown(version)}; a later format needs a later epiopt."
        )


def read(source: Any, overrides: Mapping[str, Any] | None = None) -> tuple[dict[str, Any], Path]:
    """A scenario's content with the `overrides` set, and the folder to which its paths are relative."""
    if isinstance(source, Mapping):
        content, folder = copied(dict(source)), Path.cwd()
    else:
        path = find(source)
        content, folder = parse(path), path.absolute().parent
    if "scenario" in content and "status" in content:
        check_format(content.get("format"))
        if not isinstance(content["scenario"], dict):
            raise InputError("scenario", "this result holds no scenario to run again.")
        content = content["scenario"]
    if overrides:
        before = _words(content)
        for key, value in overrides.items():
            assign(content, key, value)
        gone = before - _words(content)  # A name that the overrides remove takes its meaning and unit with it.
        for notes in _notes(content):
            for name in gone & notes.keys():
                del notes[name]
    return content, folder


def _notes(content: dict[str, Any]) -> list[dict[str, Any]]:
    model = content.get("model")
    found = [model.get(key) for key in ("labels", "units")] if isinstance(model, dict) else []
    return [notes for notes in found if isinstance(notes, dict)]


def _words(content: dict[str, Any]) -> set[str]:
    """Those of a scenario's keys and formulas, outside its labels and units. None if it has neither."""
    notes, words = _notes(content), set[str]()
    waiting = [content.get(name) for name in _SECTIONS if notes]
    while waiting:
        if isinstance(part := waiting.pop(), str):
            words.update(re.findall(r"\w+", part))
        elif isinstance(part, dict) and not any(part is each for each in notes):
            waiting += [*part, *part.values()]
        elif isinstance(part, list):
            waiting += part
    return words - {"t"}


def find(source: Any) -> Path:
    """A file, the result.json in a folder, or a built-in scenario."""
    if not isinstance(source, str | os.PathLike):
        raise InputError("", f"expected a scenario's name, its file or a dictionary, got {shown(source)}.")
    path, known = Path(source), built_in()
    if str(source) in known and not os.path.isfile(path):
        return known[str(source)]
    if os.path.isdir(path) and os.path.isfile(path / "result.json"):
        return path / "result.json"
    if not os.path.exists(path) and not path.suffix and len(path.parts) == 1:
        raise unknown("", "file or built-in scenario", str(source), known)
    return path


def parse(path: Path) -> dict[str, Any]:
    text = decode("", read_bytes("", path, MAX_RESULT_BYTES if path.suffix.lower() == ".json" else MAX_SCENARIO_BYTES))
    kind = "JSON" if text.lstrip().startswith("{") else "TOML"
    try:
        content = json.loads(text) if kind == "JSON" else tomllib.loads(text)
    except RecursionError:
        raise InputError("", "tables or lists are nested too deep.") from None
    except ValueError as error:
        line = re.search(r"line (\d+)", str(error))
        quoted = "".join(text.split("\n")[int(line[1]) - 1 : int(line[1])]).strip() if line else ""
        hint = " Use straight quotes." if re.search("[“”‘’]", quoted) else ""
        raise InputError(
            "", f"not valid {kind}: {error}." + (f" The line is {shown(quoted)}.{hint}" if quoted else "")
        ) from None
    level = [content]
    for _ in range(_MAX_NESTING):
        level = [
            v
            for part in level
            for v in (part.values() if isinstance(part, dict) else part)
            if isinstance(v, dict | list)
        ]
    if level:
        raise InputError("", "tables or lists are nested too deep.")
    return content


def read_setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. The value is TOML if it reads as such, and else plain text."""
    key, sign, value = text.partition("=")
    if not sign or not key.strip():
        raise InputError("", f"expected KEY=VALUE, such as parameters.c=0.8, got {shown(text)}.")
    return key.strip(), read_value(value)


def read_value(text: str) -> Any:
    text = text.strip()
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
            return float(text)
        return None if text == "null" else text


def assign(content: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key; None removes it. A part in quotes may hold dots, and a number picks an entry of a list."""
    parts = [part.strip().strip("\"'") for part in re.findall(r"""\s*"[^"]*"|\s*'[^']*'|[^.]+""", key)]
    if not 1 <= len(parts) <= _MAX_NESTING:
        raise InputError("", f"{shown(key)} is not a key.")
    place: Any = content
    for depth, part in enumerate(parts):
        index: Any = part
        if isinstance(place, list) and len(place) == 2 and part in ("min", "max"):
            index = int(part == "max")
        elif isinstance(place, list) and re.fullmatch("[0-9]{1,9}", part) and int(part) < len(place):
            index = int(part)
        elif not isinstance(place, dict):
            raise InputError(key, f"{'.'.join(parts[:depth])} is {shown(place)}, which has no entry {shown(part)}.")
        if depth < len(parts) - 1:
            if isinstance(place, dict) and place.get(index) is None:
                place[index] = {}
            place = place[index]
        elif value is None and isinstance(place, dict):
            place.pop(index, None)
        else:
            place[index] = copied(value)
