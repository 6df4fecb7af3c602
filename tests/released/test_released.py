"""What a release has promised: its public names and keys, and its saved files. These pins only ever grow.

After adding a public name or a task, run this file as a script to pin it too.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import epiopt
from epiopt import cli, tasks
from epiopt.models.library import BUILT_IN
from epiopt.ocp.solvers.catalogue import BACKENDS
from epiopt.scenario import reading as scenario

HERE = Path(__file__).parent
PINS = HERE / "surface.txt"
MODULES = ["", ".models", ".ocp", ".ocp.estimation", ".pyomo", ".equilibria"]
MODULES += [f".equilibria.{name}" for name in epiopt.equilibria.__all__]
# Members that epiopt's own layers share. They are no part of the promise.
INTERNAL = {
    "read",
    "settings",
    "limited",
    "each",
    "formulas",
    "uses",
    "structure",
    "spec",
    "check_range",
    "definitions",
}
INTERNAL |= {
    "values_at_start",
    "adding_parameters",
    "curve",
    "symbolic",
    "finite",
    "listed",
    "constraint_names",
    "free",
}
INTERNAL |= {"by_group", "member_of", "of", "spread", "varying", "with_member", "path", "gains", "policy_gains", "data"}
INTERNAL |= {"highest", "trajectory", "portrait", "handover", "details", "described", "minimise", "direction", "tunes"}
INTERNAL |= {"counts", "formula", "kind", "noise_known", "fitted", "spacing", "failure", "score", "conclude"}
INTERNAL |= {
    "first_state",
    "output_names",
    "replaced",
    "rewritten",
    "schedules",
    "assigned",
    "resumed",
    "refuse_events",
    "with_states",
    "within",
}
INTERNAL |= {"headline", "verdict", "closed", "joined", "mixes_evenly"}


def arguments(name, function):
    """A line for each argument, with its place if it can be given by place, and whether it must be given."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        at = f" at {place}" if argument.kind <= argument.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({argument.name}{at})" + " required" * (
            argument.default is argument.empty and argument.kind in (0, 1, 3)
        )


def surface():
    for suffix in MODULES:
        module = importlib.import_module(f"epiopt{suffix}")
        for short in module.__all__:
            name, thing = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            if inspect.isclass(thing):
                fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
                own = [member for base in thing.__mro__ if "epiopt" in base.__module__ for member in vars(base)]
                yield from (f"{name}.{member}" for member in {*fields, *own} - INTERNAL if not member.startswith("_"))
            if callable(thing) and not hasattr(thing, "conclude") and thing is not epiopt.EpioptError:
                yield from arguments(name, thing)
    for task in tasks.names():
        for section, keys in vars(tasks.module(task).SCHEMA).items():
            yield from (f"task {task}: {section}.{key}" for key in (keys if isinstance(keys, dict) else ()))
    commands = next(action for action in cli.parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        yield from (
            f"epiopt {command} {flag}"
            for action in parser._actions
            for flag in action.option_strings or [action.metavar]
        )
    for kind, names in (("scenario", scenario.built_in()), ("model", BUILT_IN), ("solver", BACKENDS)):
        yield from (f"{kind} {name}" for name in names)


def test_nothing_public_has_gone_and_nothing_is_public_unawares():
    pinned, now = set(PINS.read_text(encoding="utf-8").splitlines()), set(surface())
    # An argument that was required may gain a default.
    assert not {line for line in pinned - now if line.removesuffix(" required") not in now}, "a promise is broken"
    assert not now - pinned, "run this file as a script to pin these"


def leaves(value, place=()):
    """Every number and text of nested results, by its place."""
    if not isinstance(value, dict | list):
        yield place, value
        return
    for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
        yield from leaves(entry, (*place, key))


@pytest.mark.parametrize("task", tasks.names())
def test_saved_files_open_whole_and_run_again(task, tmp_path):
    path = HERE / f"{task}.json"
    record, saved = epiopt.load(path), json.loads(path.read_text(encoding="utf-8"))
    assert json.loads(record.to_json()) == saved
    assert epiopt.plot(record, tmp_path / "figure.svg").axes
    assert scenario.Scenario.of(*scenario.read(HERE / f"{task}.toml")).task == task
    again = epiopt.run(path)
    assert again.status == record.status == "verified"
    then, now = dict(leaves(record.results)), dict(leaves(again.results))
    if task == "control":  # The mesh is the method's own affair; the policy on it is not.
        then = {key: value for key, value in then.items() if key[0] not in ("times", "controls")}
        for name, values in record.results["controls"].items():
            here = np.interp(record.results["times"], again.results["times"], again.results["controls"][name])
            assert np.abs(here - values).mean() <= 5e-3 * np.ptp(values)
    assert any(isinstance(value, float) for value in then.values())
    # A peak on a plateau has no one time.
    for key in (key for key in then if "warnings" not in key and not ("peak" in key and key[-1] == "time")):
        close = isinstance(then[key], float)
        assert now[key] == (pytest.approx(then[key], rel=1e-4, abs=1e-7, nan_ok=True) if close else then[key]), key


@pytest.mark.parametrize("path", sorted((HERE / "kinds").glob("*.json")), ids=lambda path: path.stem)
def test_saved_results_of_other_kinds_open_whole_and_run_again(path, tmp_path):
    record = epiopt.load(path)
    assert json.loads(record.to_json()) == json.loads(path.read_text(encoding="utf-8"))
    assert "<math" in (epiopt.save(record, tmp_path / "out") / "report.html").read_text(encoding="utf-8")
    again = epiopt.run(path).results
    assert again.keys() >= record.results.keys()
    for key in record.results.keys() & {"objective", "final", "estimates", "holds"}:
        assert again[key] == pytest.approx(record.results[key], rel=1e-3, abs=1e-6)


if __name__ == "__main__":
    old = PINS.read_text(encoding="utf-8").splitlines() if PINS.exists() else []
    PINS.write_text("".join(f"{line}\n" for line in sorted({*old, *surface()})), encoding="utf-8")
    for task in tasks.names():
        if not (HERE / f"{task}.json").exists():
            sources = [path for path in scenario.built_in().values() if scenario.parse(path)["task"] == task]
            record, source = min(
                ((epiopt.run(path), path) for path in sources), key=lambda pair: len(pair[0].to_json())
            )
            for path in source.parent.glob(f"{source.stem}.*"):
                shutil.copy(path, HERE / (f"{task}.toml" if path == source else path.name))
            (HERE / f"{task}.json").write_text(record.to_json().replace(f"{source.parent}/", ""), encoding="utf-8")
