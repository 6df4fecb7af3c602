"""From a fit to a decision: the fitted model, with its clock set to zero where the data end."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from ...models.expressions import Expression, Tree, write
from ...models.integration.curves import Schedule
from ...models.model import Model


def with_estimates(model: Model, parameters: Mapping[str, Any], state: Mapping[str, float], time: float) -> Model:
    """The model with these parameters, starting from `state`. Its time 0 is the original's `time`."""
    model = model.adding_parameters(parameters, parameters)

    def later(tree: Tree) -> Tree:
        if tree[0] in ("name", "number"):
            return ("sum", ((1, tree), (1, ("number", time)))) if tree == ("name", "t") else tree
        if tree[0] == "call":
            return (*tree[:2], tuple(map(later, tree[2])))
        return (tree[0], tuple((sign, later(part)) for sign, part in tree[1]))

    def shifted(value: Any) -> Any:
        if isinstance(value, Schedule):
            return dataclasses.replace(value, t=tuple(t - time for t in value.t))
        if isinstance(value, Expression) and time and "t" in value.names:
            return Expression(write(tree := later(value.tree)), tree, value.key)
        return value

    moved = {state for flow in model.rates for state in flow}
    return Model(
        {name: shifted(formula) for name, formula in model.equations.items() if name not in moved},
        rates={" -> ".join(flow): shifted(rate) for flow, rate in model.rates.items()},
        parameters={n: dataclasses.replace(model.spec(n), default=shifted(v)) for n, v in model.parameters.items()},
        # The integrator may leave an empty compartment a rounding error below zero.
        initial={
            n: min(max(x, model.ranges.get(n, (x, x))[0]), model.ranges.get(n, (x, x))[1]) for n, x in state.items()
        },
        outputs={name: shifted(formula) for name, formula in model.outputs.items()},
        coordinates=model.coordinates,
        ranges=model.ranges,
        compartments=model.compartments,
        name=model.name,
    ).annotated(labels=model.labels)
