"""A field in the coordinates in which it is followed over time."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...models.compiled import Array, Buffered, Kernel, column, compiled
from ...models.dynamics import Dynamics, dynamics
from ...models.integration.lsoda import lsoda
from .field import ONE, ZERO, Algebra, Field


class Flow:
    """A field in the coordinates z that keep tiny shares exact: log or logit, wherever a state cannot reach 0."""

    def __init__(self, field: Field, w: Array) -> None:
        self.field, self.n = field, field.n
        kinds = [""] * len(field.sizes)
        for k, options, x in zip(field.kept, field.options, w, strict=False):
            natural = "logit" if ZERO in options and ONE in options else "log" if ZERO in options else ""
            natural = natural or "log" * (field.names[k] in field.model.compartments)
            kind = field.model.coordinates.get(field.names[k], natural)
            kinds[k] = kind if x > 0 and (kind == "log" or x < 1) else ""
        self.symbols = dynamics(field.model.structure, field.free, kinds)
        self.kinds = [kinds[k] for k in field.kept]
        self.sizes = np.where([bool(kind) for kind in self.kinds], 1.0, field.scale[: self.n])
        self.slope, self.slopes, self._states = _flow(self.symbols, field.algebra)

    def encode(self, w: Array) -> Array:
        whole = np.ones(len(self.field.sizes))
        whole[self.field.kept] = w[: self.n]
        return self.symbols.encode(whole)[self.field.kept]

    def points(self, z: Array, u: Array) -> Array:
        """The field's points w."""
        return self._states(z, u)[0]

    def run(self, z: Array, u: Array, times: Array, tolerance: float) -> tuple[Array, Array] | None:
        """An adaptive integration: z at the times, and the steps taken up to each. None if it fails."""
        (point, inputs, constants), (slope,), run = self.slope.inputs, self.slope.outputs, self.slope.run
        inputs[:], constants[:] = u, self.field.p

        def rhs(state: Array, _: float) -> Array:
            point[:] = state
            run()
            return slope

        solved = lsoda(rhs, z, times, rtol=tolerance, atol=1e-3 * tolerance * self.sizes, most_steps=100_000)
        return solved and (solved[0], np.append(0, solved[1]))


@compiled
def _flow(s: Dynamics, a: Algebra) -> tuple[Buffered, Kernel, Kernel]:
    z, y = (column(symbols[k] for k in a.kept) for symbols in (s.z, s.x))
    old = ca.vertcat(s.t, *(s.z[k] for k in a.dropped))
    p = ca.vertcat(s.p, ca.SX.sym("start", len(s.states)))
    named = a.values.function(ca.vertcat(y, s.u), p)
    f = ca.substitute(column(s.rhs[k] for k in a.kept), old, ca.vertcat(ca.SX(0), *(named[k] for k in a.dropped)))
    return (
        Buffered(ca.Function("slope", [z, s.u, p], [ca.densify(f)])),
        Kernel([z, s.u, p], [f, ca.jacobian(f, z), ca.jacobian(f, s.u)], matrices=[1, 2]),
        Kernel([z, s.u], [ca.vertcat(y, s.u)]),
    )
