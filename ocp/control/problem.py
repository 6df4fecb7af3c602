"""What is asked, in continuous mathematics: frozen plain data that knows no mesh and no solver."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np

from ...models.accepted import BoundsLike, Comparisons, Formula, InitialLike, ParameterLike
from ...models.bounds import Bounds
from ...models.errors import InputError, count, listed, number, positive, shown, table, unknown
from ...models.expressions import ZERO, Constraint, Expression, Over
from ...models.groups import ACROSS
from ...models.model import Model
from ...models.parameters import check_name
from ...models.stated import Stated
from ...models.typesetting.lines import Line
from ..uncertainty.laws import Uncertainty
from ..uncertainty.risks import is_risk
from .by_group import choices_by_group
from .wording import lines_of

MAX_CHOICES = 50_000  # controls, and as many designs, with each group's counted
MAX_INTERVALS = 20_000
MAX_LEVELS = 1000
_ANY = (-math.inf, math.inf)
_MEASURED = (Over.GROUPS, Over.TIME, Over.DRAWS)


@dataclass(frozen=True)
class Control:
    """The values that a control may take: an interval, or only some levels.

    Args:
        min: The lower bound.
        max: The upper bound.
        guess: Where the search starts.
        levels: The only values allowed, in place of bounds: a list, or a table of names and values.
        rate: The most that it may change for each unit of time.
        previous: Its value just before the start, to which `rate` then applies too.
        by_group: Whether each group has such a control of its own.
    """

    min: float = -math.inf
    max: float = math.inf
    guess: float | None = None
    levels: Sequence[float] | Mapping[str, float] | None = None
    rate: float = math.inf
    previous: float | None = None
    by_group: bool = dataclasses.field(default=False, kw_only=True)

    @classmethod
    def read(cls, key: str, source: Any) -> Control:
        if isinstance(source, Control):
            source = {name: value for name, value in vars(source).items() if value != getattr(cls, name)}
            if "levels" in source:
                source = {name: value for name, value in source.items() if name not in ("min", "max")}
        elif not isinstance(source, Mapping):
            source = vars(Bounds.read(key, source))
        entries = table(key, source, [field.name for field in dataclasses.fields(cls)])
        rate = number(f"{key}.rate", entries.pop("rate", math.inf), 0, infinite=True)
        previous, levels = entries.pop("previous", None), entries.pop("levels", None)
        if levels is not None:
            if "min" in entries or "max" in entries:
                raise InputError(key, "give either levels or bounds, not both.")
            named = isinstance(levels, Mapping)
            values = [
                number(f"{key}.levels", v) for v in (levels.values() if named else listed(f"{key}.levels", levels))
            ]
            if not 1 <= len(values) <= MAX_LEVELS or len(set(values)) < len(values):
                raise InputError(f"{key}.levels", f"expected from 1 to {MAX_LEVELS} different numbers.")
            levels = dict(zip(map(str, levels), values, strict=True)) if named else tuple(values)
            entries |= {"min": min(values), "max": max(values)}
        bounds = Bounds.read(key, entries)
        if previous is not None:
            previous = number(f"{key}.previous", previous, bounds.min, bounds.max)
        return cls(bounds.min, bounds.max, bounds.guess, levels, rate, previous)

    @property
    def values(self) -> tuple[float, ...]:
        """The levels in rising order; none for a continuous control."""
        return tuple(sorted(self.levels.values() if isinstance(self.levels, Mapping) else self.levels or ()))

    @property
    def start(self) -> float:
        """The guess; else the middle of the bounds; else the point nearest to zero."""
        return Bounds(self.min, self.max, self.guess).start


class Controls(dict[str, Control]):
    def each(self, field: str) -> Any:
        """One field of every control, as an array; NaN where it is not set."""
        return np.array([getattr(control, field) for control in self.values()], float)

    @functools.cached_property
    def low(self) -> Any:
        return self.each("min")

    @functools.cached_property
    def high(self) -> Any:
        return self.each("max")

    @property
    def span(self) -> tuple[Any, Any]:
        """Finite ends for each control: its bounds, or a stretch around its guess where it has none."""
        start = self.each("start")
        width = np.maximum(np.abs(start), 1.0)
        return np.where(np.isfinite(self.low), self.low, start - width), np.where(
            np.isfinite(self.high), self.high, start + width
        )


class Constraints(tuple[Constraint, ...]):
    """All the constraints of a problem. Its `own` are those that were given under this name."""

    own: tuple[Constraint, ...] = ()


@dataclass(frozen=True, eq=False, init=False)
class Problem(Stated):
    """Choose `controls` over time and a `design` once, for the best objective within the constraints.

    The measures of a path are `integral(e)`, `peak(e)`, `trough(e)`, `initial(e)`, `final(e)` and `at(e, time)`.

    Args:
        model: The model. Its ranges bind the policy as `path` does.
        controls: Parameters that may vary in time, each with its bounds or a `Control`.
        horizon: The length of time from `start`, or its bounds if it is free.
        windows: The number of equal periods in which each control holds still.
        running_cost: With `terminal_cost`, short for minimize = "integral(running_cost) + final(terminal_cost)".
        terminal_cost: See `running_cost`.
        path: Comparisons that hold at all times.
        final: Comparisons that hold at the end.
        integral: Comparisons such as "v <= 10", in which each side that varies is integrated.
        start: The first time.
        parameters: Values for the model's parameters, and for names that only this problem uses.
        design: Constants to choose, each with its bounds: parameters, or states for their initial values. In a table
            of bounds, here or for a control, `by_group=True` gives each group its own.
        minimize: An expression of measures, parameters, the design and `horizon`.
        maximize: The same, in place of `minimize`.
        constraints: Comparisons of such expressions. Read back, it holds `path`, `final` and `integral` too.
        uncertainty: An `Uncertainty`, or a table of its laws. One policy then serves every draw, and around a measure
            may stand `expected(x)`, `worst(x)` or `cvar(x, level)`, and around a comparison `probability(...)`.
        reveal: A time from which the controls may differ by draw, because the truth is then known.

    Raises:
        InputError: If a formula or a bound is bad, there is not exactly one objective, or there is nothing to choose.
    """

    # Each as it was read: formulas are expressions, and bounds are `Bounds` or `Control`s.
    model: Model
    controls: Controls
    horizon: Any
    windows: int | None
    running_cost: Expression
    terminal_cost: Expression
    path: tuple[Constraint, ...]
    final: tuple[Constraint, ...]
    integral: tuple[Constraint, ...]
    start: float
    design: dict[str, Bounds]
    minimize: Expression | None
    maximize: Expression | None
    constraints: Constraints
    uncertainty: Any
    reveal: float | None
    parameters: InitVar[Mapping[str, ParameterLike] | None] = None

    def __init__(
        self,
        model: Model,
        controls: Mapping[str, BoundsLike | Control | Mapping[str, object]] | None = None,
        horizon: float | BoundsLike | None = None,
        windows: int | None = None,
        running_cost: Formula = 0.0,
        terminal_cost: Formula = 0.0,
        path: Comparisons = (),
        final: Comparisons = (),
        integral: Comparisons = (),
        start: float = 0.0,
        parameters: Mapping[str, ParameterLike] | None = None,
        *,
        design: Mapping[str, BoundsLike] | None = None,
        minimize: Formula | None = None,
        maximize: Formula | None = None,
        constraints: Comparisons = (),
        uncertainty: Uncertainty | Mapping[str, object] | None = None,
        reveal: float | None = None,
    ) -> None:
        fields = vars(self)
        fields.update(model=model, controls=controls, horizon=horizon, windows=windows, start=start, design=design)
        fields.update(running_cost=running_cost, terminal_cost=terminal_cost, minimize=minimize, maximize=maximize)
        fields.update(path=path, final=final, integral=integral, constraints=constraints)
        fields.update(uncertainty=uncertainty, reveal=reveal)
        if not isinstance(self.model, Model):
            raise InputError("model", f"expected a Model, got {shown(self.model)}.")
        if self.horizon is None:
            raise InputError("problem.horizon", "missing: give the length of time, or its bounds.")
        fields.update(read_goals(fields))
        fields["start"] = number("problem.start", self.start)
        fields["horizon"] = _read_horizon(self.horizon)
        if self.windows is not None:
            fields["windows"] = count("problem.windows", self.windows, 1, MAX_INTERVALS)
        self._check_objective()
        self._read_uncertainty()
        used = [name for formula in self.formulas for name in formula.names]
        if parameters:
            fields["model"] = self.model.adding_parameters(parameters, used)
        fields["controls"] = self._read_controls(used)
        fields["design"] = self._read_design(used)
        if not (self.controls or self.design or self.free):
            raise InputError("problem.controls", "missing: there is nothing to choose; give controls or a design.")

    @property
    def free(self) -> bool:
        """Whether the horizon is chosen too."""
        return isinstance(self.horizon, Bounds)

    @property
    def formulas(self) -> list[Expression]:
        return formulas_of(vars(self))

    def changed(
        self,
        parameters: Mapping[str, ParameterLike] | None = None,
        initial: Mapping[str, InitialLike] | None = None,
        **fields: object,
    ) -> Problem:
        """A copy with other parameters, another initial state, or other fields.

        Args:
            parameters: New values, by name.
            initial: New initial values, as `Model.with_initial` takes them.
            **fields: Any other arguments of `Problem`, such as `horizon=100`.

        Returns:
            The copy.

        Raises:
            InputError: If the changed problem is bad.
        """
        model = self.model.with_initial(initial) if initial else self.model
        changes: dict[str, Any] = {"model": model, "parameters": parameters} | fields
        return dataclasses.replace(self, **changes)

    def _lines(self) -> Iterator[Line]:
        return lines_of(self)

    @property
    def _start_time(self) -> float:
        return self.start

    @property
    def _free_names(self) -> Collection[str]:
        return [*self.controls, *self.design, *(self.uncertainty._names if self.uncertainty is not None else ())]

    def _check_objective(self) -> None:
        costs = [cost for cost in (self.running_cost, self.terminal_cost) if cost.tree != ZERO]
        if len(given := [*filter(None, (self.minimize, self.maximize)), *costs[:1]]) > 1:
            raise InputError(given[0].key, f"give one objective: this excludes {given[1].key.partition('.')[2]}.")
        timed = self.free and self.running_cost in costs
        if not (timed or any(cost.names for cost in (*given, *costs))):
            reason = "there is nothing to minimise: give a running or a terminal cost, or minimize or maximize."
            raise InputError(given[0].key if given else "problem.running_cost", reason)

    def _read_uncertainty(self) -> None:
        if self.uncertainty is not None:
            vars(self)["uncertainty"] = Uncertainty.read(self.uncertainty)
        for formula in self.formulas if self.uncertainty is None else ():
            for risk in filter(is_risk, formula.tree.walk()):
                raise InputError(formula.key, f"{risk} is taken over draws; say under [uncertainty] what is not known.")
        if self.reveal is not None:
            if self.uncertainty is None or not self.controls:
                raise InputError("problem.reveal", "it needs something uncertain to reveal, and controls to respond.")
            vars(self)["reveal"] = number("problem.reveal", self.reveal)

    def _check_parameter(self, key: str, name: Any, used: list[str], role: str) -> None:
        model, axis = self.model, self.model.structure.axis
        computed = {"t", *model.structure.equations, *model.structure.outputs, *axis.mixing, *axis.totals}
        if (stem := check_name(key, axis.split(str(name))[0])) in computed:
            raise InputError(key, f"{name} follows from the equations; {role}.")
        if stem not in self._parameter_stems and stem not in {axis.split(other)[0] for other in used}:
            known = [other for other in (*model.parameter_names, *used) if axis.split(other)[0] not in computed]
            raise unknown(key, "parameter", name, known)

    @functools.cached_property
    def _parameter_stems(self) -> set[str]:
        return {self.model.structure.axis.split(name)[0] for name in self.model.parameter_names}

    def _read_design(self, used: list[str]) -> dict[str, Bounds]:
        """Each with a guess: the one given, or else the nearest to the model's own value."""
        model, design, given = self.model, {}, choices_by_group("problem.design", self.design, self.model.structure)
        axis, states = model.structure.axis, set(model.states)
        stems = {axis.split(name)[0] for name in self.controls}
        levelled = any(control.levels for control in self.controls.values())
        if len(given) > MAX_CHOICES:
            raise InputError("problem.design", f"expected up to {MAX_CHOICES} design variables, got {len(given)}.")
        values = model.values_at_start() if given else {}
        for name, source in given.items():
            key = f"problem.design.{name}"
            bounds = Bounds.read(key, source)
            controlled = name in self.controls or name in stems or axis.split(name)[0] in self.controls
            if controlled or levelled:
                other = "a control already" if controlled else "not to be had beside a control with levels"
                raise InputError(key, f"a design of {name} is {other}.")
            if name not in states and name in model.structure.equations:
                own_name = f"{name}[{axis.groups[0]}]"
                raise InputError(
                    key, f"each group has its own {name}: add by_group = true, or name one, as {own_name}."
                )
            if name in states:
                low, high = (
                    number(key, end, *model.ranges.get(name, _ANY), infinite=True) for end in (bounds.min, bounds.max)
                )
                start = model.initial.get(name)
                own = start.value(values) if start and values.keys() >= set(start.names) else None
            else:
                self._check_parameter(key, name, used, "a design must be a parameter, or a state for its initial value")
                model.check_range(key, name, bounds.min, bounds.max)
                low, high, own = bounds.min, bounds.max, values.get(name, values.get(axis.split(name)[0]))
            guess = bounds.start if bounds.guess is not None or own is None else min(max(own, low), high)
            design[name] = Bounds(low, high, guess)
        return design

    def _read_controls(self, used: list[str]) -> Controls:
        model, controls = self.model, Controls()
        given = choices_by_group("problem.controls", self.controls, model.structure)
        starting = {name for formula in model.initial.values() for name in formula.names} if given else set()
        if len(given) > MAX_CHOICES:
            raise InputError("problem.controls", f"expected from 1 to {MAX_CHOICES} controls, got {len(given)}.")
        for name, source in given.items():
            key = f"problem.controls.{name}"
            self._check_parameter(key, name, used, "a control must be a parameter")
            if name in starting or model.structure.axis.split(name)[0] in starting:
                raise InputError(key, f"an initial value uses {name}, so it cannot vary in time.")
            control = controls[name] = Control.read(key, source)
            model.check_range(key, name, control.min, control.max)
            if control.levels is not None and self.free:
                raise InputError(key, "a control with levels needs a fixed horizon.")
        return controls


def read_goals(given: Mapping[str, Any]) -> dict[str, Any]:
    """The objective and the constraints among a problem's fields, as formulas."""
    found: dict[str, Any] = {
        name: Expression.read(f"problem.{name}", given[name], ACROSS) for name in ("running_cost", "terminal_cost")
    }
    for name in ("minimize", "maximize"):
        found[name] = None if given[name] is None else Expression.read(f"problem.{name}", given[name], _MEASURED)
    for name in ("path", "final", "integral"):
        found[name] = Constraint.read_all(f"problem.{name}", given[name], ACROSS)
    own = Constraint.read_all(
        "problem.constraints", getattr(given["constraints"], "own", given["constraints"]), _MEASURED
    )
    found["constraints"] = Constraints((*found["path"], *found["final"], *found["integral"], *own))
    found["constraints"].own = own
    return found


def formulas_of(goals: Mapping[str, Any]) -> list[Expression]:
    costs = [goals[name] for name in ("running_cost", "terminal_cost", "minimize", "maximize") if goals[name]]
    return [*costs, *(side for rule in goals["constraints"] for side in (rule.left, rule.right))]


def _read_horizon(source: Any) -> float | Bounds:
    key = "problem.horizon"
    if not isinstance(source, Mapping | Bounds | list | tuple):
        return positive(key, source)
    bounds = Bounds.read(key, source)
    low = 0.0 if bounds.min == -math.inf else bounds.min
    if low < 0 or bounds.max <= 0 or (bounds.max == math.inf and bounds.guess is None and low == 0):
        raise InputError(key, "a free horizon needs bounds from 0 up, with a finite max or a guess.")
    if low == bounds.max:
        return low
    guess = bounds.guess or (2 * low if bounds.max == math.inf else (low + bounds.max) / 2)
    return Bounds(low or 1e-6 * guess, bounds.max, positive(f"{key}.guess", guess))
