"""What the model implies about its states and controls, which the solver does better for being told."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ....models.compiled import compiled
from ....models.compiled.intervals import enclose
from ....models.compiled.tape import Tape
from ....models.dynamics import Dynamics
from ....models.expressions import Call, Constraint, Name, Node, Number, Product, Sum
from ....models.expressions.atoms import POSITIVE
from ..bolza import Bolza
from ..problem import Controls
from ..simulation import steps_needed

_MAX_STATES = 60  # beyond which the proof costs more than it saves
_TAMED = 4  # times the steps that the mildest control needs


def with_signs(form: Bolza) -> Bolza:
    """Give the range [0, inf) to each state that intervals show cannot turn negative."""
    model, symbols = form.model, form.system.symbols
    ranged = np.array(
        [name in model.ranges or bool(kind) for name, kind in zip(model.states, symbols.coordinates, strict=True)]
    )
    ranged[form.system.designed] = True
    if ranged.all() or len(ranged) > _MAX_STATES or model.structure.axis.groups or any(symbols.coordinates):
        return form
    if (tape := _tape(symbols)) is None:
        return form
    signed = (form.first() >= 0) & ~np.isin(model.states, [*model.structure.jumping, *form.terms.initial])
    signed[form.system.designed] = [bounds.min >= 0 for bounds in form.design.values()]
    others = [[form.start, *form.controls.low], [form.start + form.horizon, *form.controls.high]]
    while True:
        # Each box has one state at zero, and the others anywhere that they may be.
        ends = (np.where(np.eye(len(signed)), 0, end) for end in (np.where(signed, 1e-300, -np.inf), np.inf))
        boxes = [np.hstack([end, np.tile(rest, (len(signed), 1))]) for end, rest in zip(ends, others, strict=True)]
        kept = signed & (enclose(tape, boxes[0], boxes[1], form.p)[0][0].diagonal() >= -1e-250)
        if (kept == signed).all():
            break
        signed = kept
    found = {name: (0.0, np.inf) for name, sign in zip(model.states, signed & ~ranged, strict=True) if sign}
    return dataclasses.replace(form, model=model.replaced(ranges=dict(model.ranges) | found)) if found else form


def with_safe_quotients(form: Bolza) -> Bolza:
    """Within an exponential, a divisor that cannot be negative is kept above zero: exp(-c/I) is smooth at I = 0."""
    model, structure = form.model, form.model.structure
    members = {structure.axis.split(name)[0] for name, (low, _) in model.ranges.items() if low >= 0}

    def signed(node: Node) -> bool:
        match node:
            case Name(name) if name in structure.definitions:
                return all(signed(formula.tree) for formula in structure.definitions[name])
            case Name(name):
                return name in members or model.constants.get(name, -1) > 0
            case Sum(parts):
                return all(sign > 0 and signed(part) for sign, part in parts)
            case Call("pow", (base, _)):
                return signed(base)
        return (
            node.value >= 0
            if isinstance(node, Number)
            else isinstance(node, Product) and all(map(signed, node.children))
        )

    def safe(node: Node) -> Node:
        if not isinstance(node, Product):
            return node
        risky = [power < 0 and not moving.isdisjoint(part.names) and signed(part) for power, part in node.parts]
        return node.with_children(
            [Call(POSITIVE, (part,)) if r else part for r, part in zip(risky, node.children, strict=True)]
        )

    def rule(node: Node) -> Node:
        return (
            node.with_children([node.children[0].rewrite(safe)])
            if isinstance(node, Call) and node.function == "exp"
            else node
        )

    moving = structure.depending_on(structure.equations)
    if not any(
        rule(node) != node for formula in (*structure.formulas, *form.terms.formulas) for node in formula.tree.walk()
    ):
        return form
    return dataclasses.replace(form, model=model.rewritten(rule), terms=form.terms.rewritten(rule))


def as_range(form: Bolza, rule: Constraint) -> tuple[str, float, float] | None:
    """The state and its ends, if a constraint only bounds one state by a constant."""
    constants = {name: value for name, value in form.model.constants.items() if name not in form.controls}
    for side, other in ((rule.left, rule.right), (rule.right, rule.left)):
        if (
            isinstance(side.tree, Name)
            and side.tree.name in form.model.states
            and constants.keys() >= set(other.names)
            and not rule.equality
        ):
            end = other.value(constants)
            return (side.tree.name, -np.inf, end) if side is rule.left else (side.tree.name, end, np.inf)
    return None


def with_dormant(form: Bolza, rules: Sequence[Constraint]) -> Bolza:
    """These bounds on states become ranges, which the solver is kept near but not held to."""
    ranges = dict(form.model.ranges)
    for name, low, high in filter(None, (as_range(form, rule) for rule in rules)):
        least, most = ranges.get(name, (-np.inf, np.inf))
        ranges[name] = max(low, least), min(high, most)
    terms = dataclasses.replace(form.terms, path=tuple(rule for rule in form.terms.path if rule not in rules))
    return dataclasses.replace(form, model=form.model.replaced(ranges=ranges), terms=terms)


def with_tame_guesses(form: Bolza) -> Bolza:
    """A guess far out on an open side, which makes the model much faster than it need be, is drawn in by decades."""
    nearest = np.clip(0, form.controls.low, form.controls.high)
    open_ = np.isinf(form.controls.high - form.controls.low) & (form.controls.each("start") != nearest)

    def drawn_in(share: float) -> Bolza:
        guesses = np.where(
            open_, nearest + share * (form.controls.each("start") - nearest), form.controls.each("guess")
        )
        pairs = zip(form.controls.items(), guesses.tolist(), strict=True)
        controls = Controls(
            {name: dataclasses.replace(c, guess=guess if guess == guess else None) for (name, c), guess in pairs}
        )
        return dataclasses.replace(form, controls=controls, memo={})

    if not open_.any() or steps_needed(form) <= (enough := max(256, _TAMED * steps_needed(drawn_in(0.0)))):
        return form
    return next((tamer for k in range(1, 31) if steps_needed(tamer := drawn_in(30.0**-k)) <= enough), form)


@compiled
def _tape(symbols: Dynamics) -> Tape | None:
    function = ca.Function("rhs", [ca.vertcat(symbols.z, symbols.t, symbols.u), symbols.p], [ca.densify(symbols.rhs)])
    return None if function.get_function() else Tape(function)
