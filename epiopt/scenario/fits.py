"""The fit that `model.fit` names: the model that it hands over, and the law of its estimates."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..models.errors import InputError, choice, shown, table
from ..models.model import Model
from ..ocp.estimation.handover import with_estimates
from ..ocp.estimation.posterior import Posterior
from ..output.calendar import moment_of
from ..record import Record, load
from .reading import Scenario, built_in, find, parse
from .running import run

_SAME_FIT = 0.1  # of a standard error, within which a fit that is run again must end

Builder = Callable[[Scenario, Iterable[str]], Model]


def handed_over(scenario: Scenario, build: Builder) -> Model:
    """From a fit's result, or from a scenario for a fit, which is then run. With `uncertainty.fit`, the scenario is
    given the fit's `posterior` too.
    """
    start = choice("model.start", "start", scenario.model.setdefault("start", "end"), ("end", "beginning"))
    source = scenario.model["fit"]
    if not (isinstance(source, str) and source in built_in() and not (scenario.folder / source).exists()):
        source = scenario.locate("model", "fit")
    with _blaming("model.fit", source):
        content = parse(path := find(source))
        if content.get("task") != "fit":
            raise InputError("", f"its task is {shown(content.get('task'))}, not 'fit'.")
        if "fit" in table("model", table("scenario", content.get("scenario") or content).get("model", {})):
            raise InputError("model.fit", "a fit of a fitted model cannot be handed on; name the model itself there.")
        record = load(path) if "status" in content else run(path, strict=False)
        if record.status != "verified":
            raise InputError("", f"the fit is {record.status}, so it is no basis for a decision. {record.message}")
        if not record.scenario or start not in record.results.get("handover", {}):
            raise InputError("", "this result does not hold its model; in Python, use Fit.model().")
        fitted = Scenario.of(record.scenario, path.absolute().parent)
        model = build(fitted, [*fitted.parameters, *record.results["estimates"]])
        handed = with_estimates(model, **record.results["handover"][start])
    if record.calendar:
        moment = moment_of(record.calendar, record.results["handover"][start]["time"])
        scenario.calendar = record.calendar | {"origin": moment.isoformat().removesuffix("T00:00:00")}
    if scenario.uncertainty.get("fit") is True:
        if "covariance" not in record.results:
            with _blaming("uncertainty.fit", source, "it holds no covariance, so the fit must be run again, but "):
                record.results["covariance"] = _again(record, path).results["covariance"]
        scenario.posterior = Posterior.of(model, record.results, start)
    return handed


def _again(saved: Record, path: os.PathLike[str]) -> Record:
    record = run(path, strict=False)
    if record.status != "verified":
        raise InputError("", f"it is then {record.status}. {record.message}")
    for name, error in record.results["standard_errors"].items():
        moved = np.abs(np.subtract(record.results["estimates"][name], saved.results["estimates"][name]))
        if (moved > _SAME_FIT * np.array(error, float)).any():
            raise InputError("", f"it then gives another {name}, so its data have changed. Name the fit's scenario.")
    return record


@contextlib.contextmanager
def _blaming(key: str, source: str | os.PathLike[str], opening: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(key, f"{os.path.basename(source)}: {opening}{error}") from None
