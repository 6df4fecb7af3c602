"""An infection that grows over many decades is followed by the logarithm of its size and by its shares among stages.

Its states are a siphon: a least set of them that stays empty once it is empty. In these coordinates a control acts on
the growth rate linearly, and a prevalence of 1e-15 keeps its digits. The choice of coordinates changes no answer.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ....models.compiled import Array
from ....models.expressions import ONE, Call, Expression, Name
from ....models.expressions.nodes import total
from ..bolza import Bolza
from ..plan import Plan

_GROWTH = 300.0  # a factor by which growth magnifies an error too much for one scale to serve
_DECAY = 1e6  # a factor of suppression from which growth could do that
_DEEPEST = -200.0  # of the logarithm, so that second derivatives cannot overflow


def in_logarithms(form: Bolza, plans: Sequence[Plan]) -> Bolza:
    """The problem with each siphon in logarithms that spans many decades in these plans."""
    model, system = form.model, form.system
    if model.structure.axis.groups:
        return form
    fixed = {*model.coordinates, *model.structure.jumping, *form.terms.initial}
    able = np.array([k in system.moving and name not in fixed for k, name in enumerate(model.states)]) & (
        form.first() >= 0
    )
    paths = [
        path[np.isfinite(path).all(axis=1)]
        for path in (np.vstack(list(plan.along(np.array([0, 0.5]))[1])) for plan in plans)
    ]
    if not (paths := [path for path in paths if len(path)]):
        return form
    for block in _siphons(form, able, np.abs(np.vstack(paths)).max(axis=0) + 1e-300):
        if form.first()[block].sum() > 0 and _spans_decades([path[:, block].sum(axis=1) for path in paths]):
            form = _as_size_and_shares(form, [model.states[k] for k in np.flatnonzero(block)])
    return form


def _siphons(form: Bolza, able: Array, sizes: Array) -> list[Array]:
    """Least sets of the `able` states that nothing feeds once they are empty, and that none can drain below zero."""
    point = sizes * np.random.default_rng(0).uniform(0.3, 0.7, len(sizes))
    point[form.system.designed] = form.guess
    start = form.controls.each("start")
    control = np.where(np.isfinite(form.controls.high), start + 0.37 * (form.controls.high - start), start + 0.37)

    def slopes(empty: Array) -> Array:
        return form.system.values(form.start + 0.37 * form.horizon, np.where(empty, 0, point), control, form.p)[0][
            ..., : len(point)
        ]

    def largest(within: Array) -> Array:
        while (fed := within & (slopes(within) != 0)).any():
            within = within & ~fed
        return within

    able, found = largest(able & (slopes(np.eye(len(point), dtype=bool)).diagonal() >= 0)), []
    while (block := able).any():
        for k in np.flatnonzero(able):
            if block[k] and (smaller := largest(block & (np.arange(len(point)) != k))).any():
                block = smaller
        found.append(block)
        able = largest(able & ~block)
    return found


def _spans_decades(totals: list[Array]) -> bool:
    with np.errstate(all="ignore"):
        totals = [np.maximum(values, 1e-300) for values in totals]
        growth = np.array([(values / np.minimum.accumulate(values)).max() for values in totals])
        decay = np.array([values[0] / values.min() for values in totals])
    return bool(growth.max() > _GROWTH or (growth.max() > 3 and (decay[growth < 3] > _DECAY).any()))


def _as_size_and_shares(form: Bolza, names: list[str]) -> Bolza:
    model = form.model
    first = dict(zip(model.states, model.first_state().tolist(), strict=True))
    size, shares = Name(f"(log {' + '.join(names)})"), {name: Name(f"(share of {name})") for name in names[1:]}
    amount = sum(first[name] for name in names)
    relative = {name: model.equations[name].tree * Call("exp", (-size,)) for name in names}
    growth = total(list(relative.values()))
    equations = {size.name: growth} | {share.name: relative[name] - share * growth for name, share in shares.items()}
    parts = {names[0]: ONE - total(list(shares.values())), **shares}
    model = model.replaced(
        rates={},
        equations={name: formula for name, formula in model.equations.items() if name not in names},
        initial={name: formula for name, formula in model.initial.items() if name not in names},
        outputs={name: Expression.of(Call("exp", (size,)) * part) for name, part in parts.items()}
        | dict(model.outputs),
        compartments=tuple(name for name in model.compartments if name not in names),
        ranges=dict(model.ranges) | {size.name: (_DEEPEST, np.inf)} | {s.name: (-0.1, 1.1) for s in shares.values()},
    )
    start = {size.name: float(np.log(amount))} | {share.name: first[name] / amount for name, share in shares.items()}
    return dataclasses.replace(
        form, model=model.with_states(equations, start), logarithms=(*form.logarithms, size.name)
    )
