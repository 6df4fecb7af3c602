"""A control problem as lines of mathematics."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ...models.expressions import ZERO, Call, Constraint, Expression
from ...models.expressions.nodes import total
from ...models.typesetting.formulas import LAST
from ...models.typesetting.lines import Line, bounded, headed, text_of
from ..uncertainty.laws import Continuous, Family, Uncertainty

if TYPE_CHECKING:
    from .problem import Problem

_LISTED = 8
_LAWS = {
    Family.NORMAL: "normal, with mean {:g} and standard deviation {:g}",
    Family.LOGNORMAL: "its logarithm is normal, with mean {:g} and standard deviation {:g}",
    Family.UNIFORM: "uniform from {:g} to {:g}",
}


def lines_of(problem: Problem) -> Iterator[Line]:
    costs = {"integral": problem.running_cost.tree, "final": problem.terminal_cost.tree}
    terms = [Call(measure, (tree,)) for measure, tree in costs.items() if tree != ZERO]
    objective = problem.maximize or problem.minimize or Expression.of(total(terms))
    averaged = "averaged over the draws" * (problem.uncertainty is not None)
    yield Line("maximise" if problem.maximize else "minimise", [objective.text], averaged)
    yield from headed("over", _choices(problem))
    yield from headed("subject to", _rules(problem))
    if not problem.free:
        yield Line("until", [LAST, "=", text_of(problem.start + problem.horizon)])
    if problem.uncertainty is not None:
        yield from law_lines(problem.uncertainty)
    if problem.reveal is not None:
        yield Line("known from", ["t", "=", text_of(problem.reveal)])


def _choices(problem: Problem) -> Iterator[Line]:
    """Groups' own choices with the same bounds are one line."""
    found: dict[tuple[str, str], list[tuple[str, list[str]]]] = {}
    split, labels = problem.model.structure.axis.split, problem.model.labels
    pace = f"held still in each of {problem.windows} equal windows" if problem.windows else "at every time"
    for name, control in problem.controls.items():
        note = f"one of {', '.join(map(text_of, control.values[:_LISTED]))}; {pace}" if control.levels else pace
        note += f"; changing by at most {control.rate:g} in a unit of time" * math.isfinite(control.rate)
        found.setdefault((split(name)[0], note), []).append((name, bounded("{}", control.min, control.max)))
    for name, bounds in problem.design.items():
        note = "its initial value" if split(name)[0] in problem.model.structure.equations else "chosen once"
        found.setdefault((split(name)[0], note), []).append((name, bounded("{}", bounds.min, bounds.max)))
    for (stem, note), each in found.items():
        if len(each) > 1 and all(parts == each[0][1] for _, parts in each):
            each, note = [(stem, each[0][1])], f"{note}, for each of {len(each)} groups"
        note = f"{labels[stem]}; {note}" if stem in labels else note
        yield from (Line("", [part.format(name) for part in parts], note) for name, parts in each)
    if problem.free:
        ends = (problem.start + end for end in (problem.horizon.min, problem.horizon.max))
        yield Line("", bounded(LAST, *ends), "the last time")


def _rules(problem: Problem) -> Iterator[Line]:
    structure = problem.model.structure
    varying = structure.depending_on(["t", *structure.equations, *problem.model.schedules, *problem.controls])

    def measured(rule: Constraint, measure: str) -> Line:
        sides = [s.text if varying.isdisjoint(s.names) else f"{measure}({s.text})" for s in (rule.left, rule.right)]
        if varying.isdisjoint(rule.left.names) and not rule.equality:
            return Line("", [sides[1], ">=", sides[0]])
        return Line("", [sides[0], "=" if rule.equality else "<=", sides[1]])

    yield from (Line("", [rule.text], "at all times") for rule in problem.path)
    yield from (measured(rule, measure) for measure in ("final", "integral") for rule in getattr(problem, measure))
    yield from (Line("", [rule.text]) for rule in problem.constraints.own)


def law_lines(uncertainty: Uncertainty) -> Iterator[Line]:
    return headed("not knowing", _laws(uncertainty))


def _laws(uncertainty: Uncertainty) -> Iterator[Line]:
    for law in uncertainty._laws:
        if isinstance(law, Continuous):
            yield Line("", [law.name], _LAWS[law.family].format(law.first, law.second))
            continue
        names = [part for name in law.names[:_LISTED] for part in (",", name)][1:]
        if law.source or len(law.weights) > _LISTED:
            yield Line("", names, f"{len(law.weights)} draws" + f" from {law.source}" * bool(law.source))
        else:
            pairs = zip(law.values[:, 0], law.weights, strict=True)
            yield Line("", names, "one of " + ", ".join(f"{value:g} (weight {weight:.3g})" for value, weight in pairs))
    if posterior := uncertainty._posterior:
        names = [*posterior.constants, *(curve.name for curve in posterior.curves)][:_LISTED]
        yield Line("", [part for name in names for part in (",", name)][1:], "drawn together from the fit")
