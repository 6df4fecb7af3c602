"""What is to be fitted to what: frozen plain data that knows no mesh and no solver."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...models.accepted import BoundsLike, Formula
from ...models.bounds import Bounds
from ...models.compiled import Array
from ...models.errors import InputError, choice, count, number, positive, shown, table, unknown
from ...models.expressions import Expression, Over, Smoothness, smoothness
from ...models.model import Model
from ...models.stated import Stated
from ...models.typesetting.lines import Line, bounded, headed

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_ROWS = 100_000
MAX_UNKNOWNS = 1000
MAX_STATES = 2000
LOSSES = ("squares", "log", "poisson", "negative-binomial")
KINDS = ("level", "new", "change")


def _entries(key: str, cls: Any, source: Any) -> dict[str, Any]:
    given = table(key, vars(source) if isinstance(source, cls) else source, [f.name for f in dataclasses.fields(cls)])
    return {name: value for name, value in given.items() if value is not None}


@dataclass(frozen=True)
class Estimate:
    """One unknown: a constant, or a curve in time.

    Args:
        guess: Where to start; by default the model's value, or else the middle of the bounds.
        min: The lower bound; by default that of the model's range.
        max: The upper bound, likewise.
        form: "constant", a cubic "spline", or a "network" with one layer.
        knots: A spline's number of evenly spaced times.
        units: A network's number of them.
        smoothing: The weight of a curve's roughness against the loss; by default it is chosen from the data.
        prior: The `mean` and `sd` of a normal prior on a constant. Every column's noise must then be known.
    """

    guess: float | None = None
    min: float | None = None
    max: float | None = None
    form: str = "constant"
    knots: int | None = None
    units: int | None = None
    smoothing: float | None = None
    prior: Mapping[str, float] | None = None

    @classmethod
    def read(cls, key: str, source: Any, limits: tuple[float, float], default: float | None) -> Estimate:
        """With a guess and both bounds filled in, from the model's `limits` and its `default` value."""
        if isinstance(source, Bounds | list | tuple):
            source = vars(Bounds.read(key, source))
        elif not isinstance(source, Mapping | Estimate):
            source = {"guess": number(key, source)}
        given = _entries(key, cls, source)
        form = choice(f"{key}.form", "form", given.get("form", "constant"), ("constant", "spline", "network"))
        own = {"constant": ["prior"], "spline": ["knots", "smoothing"], "network": ["units", "smoothing"]}[form]
        for name in given.keys() - {"guess", "min", "max", "form", *own}:
            raise InputError(f"{key}.{name}", f"a {form} has no such setting.")
        for side in ("min", "max"):
            if side in given and math.isinf(number(f"{key}.{side}", given[side], infinite=True)):
                given[side] = float(np.clip(float(given[side]), *limits))
        ends = {
            s: number(f"{key}.{s}", given.get(s, end), *limits, infinite=True)
            for s, end in zip(("min", "max"), limits, strict=True)
        }
        bounds = Bounds.read(key, ends | {"guess": given.get("guess")})
        guess = bounds.guess
        if guess is None and default is not None and bounds.min <= default <= bounds.max:
            guess = default
        if guess is None and not bounds.finite:
            raise InputError(f"{key}.guess", "missing: give a value to start from.")
        guess = bounds.start if guess is None else guess
        if bounds.min == bounds.max:
            raise InputError(key, "the bounds leave nothing to estimate; give the value under [parameters].")
        if form != "constant" and not bounds.min < guess < bounds.max:
            raise InputError(f"{key}.guess", f"a curve must start strictly between {bounds.min:g} and {bounds.max:g}.")
        for name, low, high in (("knots", 2, 400), ("units", 1, 100)):
            if name in given:
                given[name] = count(f"{key}.{name}", given[name], low, high)
        if given.get("smoothing") == "auto":
            del given["smoothing"]
        elif "smoothing" in given:
            given["smoothing"] = number(f"{key}.smoothing", given["smoothing"], 0)
        if "prior" in given:
            prior = table(f"{key}.prior", given["prior"], ("mean", "sd"))
            given["prior"] = {
                "mean": number(f"{key}.prior.mean", prior.get("mean", guess)),
                "sd": positive(f"{key}.prior.sd", prior.get("sd")),
            }
        given.update(guess=guess, min=bounds.min, max=bounds.max)
        return cls(**given)


@dataclass(frozen=True)
class Observation:
    """What a column measures. Give exactly one of `level`, `new` and `change`.

    Args:
        level: An expression whose value is measured.
        new: A rate, whose sum over each reporting period is measured.
        change: An expression whose change over that period is measured.
        period: The length of that period; by default it is read from the times.
        loss: This column's own, in place of the problem's.
        sd: The noise, if it is known; under the loss "log", that of the logarithm.
        weight: Multiplies the column's part of the loss.
        offset: What the loss "log" adds first.
        dispersion: The k of a negative binomial variance m + m^2/k; by default it is estimated.
    """

    level: Formula | None = None
    new: Formula | None = None
    change: Formula | None = None
    period: float | None = None
    loss: str | None = None
    sd: float | None = None
    weight: float | None = None
    offset: float | None = None
    dispersion: float | None = None

    @classmethod
    def read(cls, key: str, source: Any, loss: str = "squares") -> Observation:
        given = _entries(key, cls, source if isinstance(source, Mapping | Observation) else {"level": source})
        kinds = [kind for kind in KINDS if kind in given]
        if len(kinds) != 1:
            raise InputError(key, "give exactly one of level, new and change, as an expression of the model.")
        given[kinds[0]] = Expression.read(key, given[kinds[0]], (Over.GROUPS,))
        given["loss"] = loss = choice(f"{key}.loss", "loss", given.get("loss", loss), LOSSES)
        allowed = {"sd": loss in LOSSES[:2], "offset": loss == "log", "dispersion": loss == "negative-binomial"}
        for name, fits in (allowed | {"period": kinds != ["level"], "weight": True}).items():
            if name in given:
                if not fits:
                    what = "a level" if name == "period" else f"the loss '{loss}'"
                    raise InputError(f"{key}.{name}", f"{what} has no such setting.")
                given[name] = positive(f"{key}.{name}", given[name])
        return cls(**given)

    @property
    def kind(self) -> str:
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @property
    def formula(self) -> Expression:
        return getattr(self, self.kind)

    @property
    def counts(self) -> bool:
        return self.loss in LOSSES[2:]

    @property
    def noise_known(self) -> bool:
        return self.counts or self.sd is not None


def _column(key: str, values: Any) -> Array:
    try:
        column = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(key, f"expected a list of numbers, got {shown(values)}.") from None
    if column.ndim != 1 or not 1 <= len(column) <= MAX_ROWS or np.isinf(column).any():
        raise InputError(key, f"expected a list of 1 to {MAX_ROWS} finite numbers.")
    return column


@dataclass(frozen=True, eq=False, init=False)
class Problem(Stated):
    """Find the values of some parameters, or the initial values of some states, from time series.

    Args:
        model: The model, which starts at time 0.
        estimate: For each unknown a guess, its bounds, an `Estimate`, or a table of its arguments.
        observe: For each column what it measures: a formula for its level, an `Observation`, or a table of its
            arguments.
        times: Those of the rows. They rise, from 0 or later.
        data: For each name in `observe`, its values at the times, with NaN for a gap.
        loss: "squares", "log", "poisson" or "negative-binomial".
        prediction: "rollout" predicts each row from time 0, and "one-step" from the row before it.
        holdout: So many last units of time are kept out of the fit, and scored.
        forecast: For so many units of time the prediction carries on after the data.
        confidence: The level of the intervals.

    Raises:
        InputError: If a name is unknown, the data do not suit the times or the loss, or nothing is left to fit.
    """

    model: Model
    estimate: Mapping[str, Any]  # each an `Estimate`, with its guess and both bounds filled in
    observe: Mapping[str, Observation]
    times: Array
    data: dict[str, Array]
    loss: str
    prediction: str
    holdout: float
    forecast: float
    confidence: float

    def __init__(
        self,
        model: Model,
        estimate: Mapping[str, float | BoundsLike | Estimate | Mapping[str, object]],
        observe: Mapping[str, Formula | Observation | Mapping[str, object]],
        times: ArrayLike,
        data: Mapping[str, ArrayLike] | DataFrame,
        loss: str = "squares",
        prediction: str = "rollout",
        holdout: float = 0.0,
        forecast: float = 0.0,
        confidence: float = 0.95,
    ) -> None:
        self._set(model=model, estimate=estimate, observe=observe, times=times, data=data, loss=loss)
        self._set(prediction=prediction, holdout=holdout, forecast=forecast, confidence=confidence)
        if not isinstance(self.model, Model):
            raise InputError("model", f"expected a Model, got {shown(self.model)}.")
        if len(self.model.states) > MAX_STATES:
            raise InputError("model", f"a fit takes up to {MAX_STATES} states, not {len(self.model.states)}.")
        choice("problem.loss", "loss", self.loss, LOSSES)
        choice("problem.prediction", "prediction", self.prediction, ("rollout", "one-step"))
        observe = {
            name: Observation.read(f"data.observe.{name}", source, self.loss)
            for name, source in table("data.observe", self.observe).items()
        }
        if not observe:
            raise InputError("data.observe", 'missing: say what a column measures, as in cases = "I".')
        self._set(observe=observe, confidence=number("problem.confidence", self.confidence, 0.5, 0.9999))
        self._set(**{key: number(f"problem.{key}", getattr(self, key), 0) for key in ("holdout", "forecast")})
        self._read_data()
        self._read_estimates()

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _read_data(self) -> None:
        times = _column("data.time", self.times)
        if not (np.all(np.diff(times) > 0) and times[0] >= 0 and times[-1] > 0):
            raise InputError("data.time", "the times must rise, from 0 or later, and reach beyond 0.")
        data = {}
        for name, seen in self.observe.items():
            key = f"data.observe.{name}"
            if name not in self.data:
                raise unknown(key, "column", name, map(str, self.data))
            values = data[name] = _column(key, self.data[name])
            if len(values) != len(times):
                raise InputError(key, f"{len(values)} values for {len(times)} times.")
            wrong = values + (seen.offset or 0) <= 0 if seen.loss == "log" else (values < 0) & seen.counts
            if wrong.any():
                remedy = "give an offset to add" if seen.loss == "log" else "leave the cell empty"
                found = f"{values[wrong][0]:g} at t = {times[wrong][0]:g}"
                raise InputError(key, f"the loss '{seen.loss}' cannot take {found}; {remedy}, or use another loss.")
        self._set(times=times, data=data)
        if not self.fitted.any() or self.times[self.fitted][-1] <= 0:
            raise InputError("problem.holdout", f"this leaves nothing to fit: the data end at t = {times[-1]:g}.")

    def _read_estimates(self) -> None:
        model, estimate = self.model, {}
        observed = [name for seen in self.observe.values() for name in seen.formula.names if name != "t"]
        known = [name for name in (*model.parameter_names, *model.states, *observed) if name not in model.output_names]
        values = model.values_at_start()
        for name, source in table("problem.estimate", self.estimate).items():
            key = f"problem.estimate.{name}"
            if name in model.states:
                start = model.initial.get(name)
                default = start.value(values) if start and all(used in values for used in start.names) else None
                found = Estimate.read(key, source, model.ranges.get(name, (-math.inf, math.inf)), default)
                if found.form != "constant":
                    raise InputError(f"{key}.form", f"{name} is a state, so only its initial value can be estimated.")
            else:
                choice(key, "parameter or state", name, known)
                found = Estimate.read(key, source, model.spec(name).range, values.get(name))
                model.check_range(key, name, found.guess or 0.0)
            if found.prior and not all(seen.noise_known for seen in self.observe.values()):
                raise InputError(f"{key}.prior", "a prior is weighed against the noise, so give each column its sd.")
            estimate[name] = found
        if not 1 <= len(estimate) <= MAX_UNKNOWNS:
            raise InputError("problem.estimate", f"name from 1 to {MAX_UNKNOWNS} parameters, as in beta = 0.5.")
        self._set(estimate=estimate)

    @property
    def _switches(self) -> bool:
        """Whether the model has events, or an unknown sets the place of a jump, so that no fixed mesh will do."""
        structure = self.model.structure
        unknowns = [name for name in self.estimate if name not in structure.states]
        definitions = {name: each for name, each in structure.definitions.items() if name not in unknowns}
        formulas = [*structure.equations.values(), *(seen.formula for seen in self.observe.values())]
        moving = structure.depending_on([*unknowns, *structure.equations], unknowns)
        return bool(structure.events) or smoothness(formulas, definitions, moving) is Smoothness.JUMP

    @property
    def fitted(self) -> Any:
        """Which rows are fitted; the others are held out."""
        return self.times <= self.times[-1] - self.holdout + 1e-9 * self.times[-1]

    @property
    def spacing(self) -> float:
        """The usual time between rows."""
        gaps = np.sort(np.diff(self.times))
        return float(gaps[(len(gaps) - 1) // 2] if len(gaps) else self.times[0])

    def _lines(self) -> Iterator[Line]:
        def unknown(name: str, estimate: Estimate) -> Line:
            ends = (
                -math.inf if estimate.min is None else estimate.min,
                math.inf if estimate.max is None else estimate.max,
            )
            kind = "its initial value" if name in self.model.states else f"a {estimate.form} in time"
            return Line("", bounded(name, *ends), "" if kind == "a constant in time" else kind)

        kinds = {"level": "", "new": ", summed over each period", "change": ", as its change over each period"}
        yield from headed("estimate", (unknown(*pair) for pair in self.estimate.items()))
        seen = (
            Line("", [s.formula.text], f"the column {n}{kinds[s.kind]}; loss: {s.loss}")
            for n, s in self.observe.items()
        )
        yield from headed("from", seen)
        held = f", of which the last {self.holdout:g} units of time are held out" * bool(self.holdout)
        yield Line("in", bounded("t", float(self.times[0]), float(self.times[-1])), f"{len(self.times)} rows{held}")

    @property
    def _free_names(self) -> Collection[str]:
        return self.estimate
