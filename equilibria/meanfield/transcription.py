"""The collocation equations as the rows of a `Program`: square for an equilibrium, or with a design to be chosen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...models.compiled import Array, compiled
from ...models.errors import InputError
from ...models.integration.curves import Curve, spread
from ...ocp.nlp.blocks import Block, Element, assemble
from ...ocp.nlp.collocation import Scheme
from ...ocp.nlp.layout import Layout
from ...ocp.nlp.program import Names, Outcome, Program
from ...ocp.solvers.catalogue import Solver
from .structured import Collocated
from .system import Equations, System

MAX_ENTRIES = 6_000_000  # of the Jacobian
_ROOM = 1e3  # by which a design may raise a share or a value that is small in the guess


class Shape(NamedTuple):
    """What fixes the elements of a program. `costs` are CasADi functions."""

    equations: Equations
    scheme: Scheme
    groups: tuple[str, ...]
    design: tuple[str, ...]
    costs: tuple[Any, ...]


class Places:
    """Where each variable and parameter stands. Each interval lies `left` of the next of so many `knots`."""

    def __init__(self, shape: Shape, left: tuple[int, ...], knots: int) -> None:
        e, self.shape = shape.equations, shape
        N, d, K, n, nz = len(left) - 1, shape.scheme.degree, len(shape.groups) or 1, e.y.numel(), e.z.numel()
        if N * d * K * (n * (d + n) + K * nz) > MAX_ENTRIES:
            raise InputError(
                "method.solver",
                f"{K} groups on {N} intervals make a program of more than {MAX_ENTRIES} entries; for an equilibrium "
                "use the default solver, and else fewer groups or a looser method.tolerance.",
            )
        self.variables, self.parameters = variables, parameters = Layout(), Layout()
        self.points, self.stages = variables.add("points", N + 1, K, n), variables.add("stages", N, K, d, n)
        self.passed, self.met = variables.add("passed", N, K, d, nz), variables.add("met", N, K, d, nz)
        self.levers = variables.add("levers", knots, len(shape.design))
        # The last row of these describes the horizon itself.
        self.data, self.blend = parameters.add("data", N + 1, K, d, e.p.numel()), parameters.add("blend", N + 1, d)
        self.steps, self.weights = parameters.add("steps", N + 1), parameters.add("weights", K, K)
        self.scale = parameters.add("scale", n)
        self.left = np.array(left)
        self.right = np.minimum(self.left + 1, knots - 1)
        self.program = self._assemble()

    def _assemble(self) -> Program:
        N, K, d, n = self.stages.shape
        nz, rows = self.met.shape[-1], Layout()
        own, mixed, ends = (
            rows.add("own", N, K, (d + 1) * n + d * nz),
            rows.add("mixed", N, K, d, nz),
            rows.add("ends", K, self.shape.equations.u.numel()),
        )
        levers = np.concatenate([self.levers[self.left], self.levers[self.right]], axis=1)
        interval, mixing, end, *costs = _elements(self.shape)

        def lines(lead: tuple[int, ...], *parts: Array) -> Array:
            """A line for each copy. Each part has the leading axes, or 1 in their place."""
            full = (np.broadcast_to(part, lead + part.shape[len(lead) :]) for part in parts)
            return np.hstack([part.reshape(int(np.prod(lead)), -1) for part in full])

        def by_point(part: Array) -> Array:
            return np.moveaxis(part, 1, 2)

        scale, points = self.scale[None, None], self.points
        blocks: list[Block] = [
            (
                interval,
                lines((N, K), points[:-1], self.stages, points[1:], self.passed, self.met, levers[:-1, None]),
                lines((N, K), self.data[:-1], self.blend[:-1, None], self.steps[:-1, None], scale),
                lines((N, K), own),
            ),
            (
                end,
                lines((K,), points[-1], levers[-1:]),
                lines((K,), self.data[-1, :, 0], self.blend[-1:, 0], scale[0]),
                ends,
            ),
        ]
        if nz:
            both = lines((N, d), by_point(self.passed), by_point(self.met))
            blocks.append((mixing, both, lines((N, d), self.weights[None, None]), lines((N, d), by_point(mixed))))
        for cost, count, y, z, row in zip(
            costs, (N, 1), (self.stages, points[-1:, :, None]), (self.met, self.met[-1:, :, -1:]), (0, N), strict=False
        ):
            for j in range(y.shape[2]):
                span = slice(row, row + count)
                variables = lines((count,), y[:, :, j], z[:, :, j], levers[span])
                numbers = lines((count,), self.data[span, :, j], self.blend[span, j], self.steps[span], scale[0])
                blocks.append((cost[j], variables, numbers, np.zeros((count, 0))))
        return assemble(blocks, self.variables.size, self.parameters.size, rows.size, names=self._names)

    def _names(self) -> Names:
        roles, (N, _, d, _) = self.shape.equations.roles, self.stages.shape
        groups = [f"[{group}]" for group in self.shape.groups] or [""]
        entries, mixing = [*roles.structure.states, *(f"value_{s}" for s in roles.places)], list(roles.mixing)
        passed = [f"{name}_passed" for name in mixing]

        def staged(names: list[str], i: int, group: str) -> list[str]:
            return [f"{name}{group}@{i}.{j + 1}" for j in range(d) for name in names]

        cells = [(i, group) for i in range(N) for group in groups]
        variables = [f"{name}{group}@{i}" for i in range(N + 1) for group in groups for name in entries]
        variables += [name for names in (entries, passed, mixing) for cell in cells for name in staged(names, *cell)]
        variables += [f"{name}@{k}" for k in range(len(self.levers)) for name in self.shape.design]
        rows = []
        for i, group in cells:
            rows += [*staged(entries, i, group), *(f"{n}{group}@{i + 1}" for n in entries), *staged(passed, i, group)]
        rows += [name for cell in cells for name in staged(mixing, *cell)]
        rows += [f"value_{state}{group}@end" for group in groups for state in roles.places]
        return variables, [f"equation for {row}" for row in rows]


@compiled
def _elements(shape: Shape) -> list[Any]:
    e, scheme, sym = shape.equations, shape.scheme, ca.SX.sym
    K, d, n, nx = len(shape.groups) or 1, scheme.degree, e.y.numel(), e.x.numel()
    nz, width, count = e.z.numel(), e.p.numel(), len(shape.design)
    scale, step, levers, blend = sym("scale", n), sym("step"), sym("levers", count, 2), sym("blend", d)

    def designed(data: Any, share: Any) -> Any:
        data = ca.SX(data)
        for k, name in enumerate(shape.design):
            data[e.numbers.index(name), :] = (1 - share) * levers[k, 0] + share * levers[k, 1]
        return data

    def flat(*parts: Any) -> Any:
        return ca.vertcat(*map(ca.vec, parts))

    group = ca.Function("group", [e.y, e.z, e.p], [e.slope, e.respond(e.passed), e.terminal])
    y, after, passed, met, data = (
        sym("y", n, d + 1),
        sym("y", n),
        sym("g", nz, d),
        sym("z", nz, d),
        sym("p", width, d),
    )
    at = [group(y[:, j + 1] * scale, met[:, j], designed(data[:, j], blend[j])) for j in range(d)]
    rows = flat(
        scheme.defects(y, step, lambda j, _: at[j][0] / scale),
        after - y @ ca.DM(scheme.basis([1.0]).T),
        *(passed[:, j] - at[j][1] for j in range(d)),
    )
    interval = Element(flat(y, after, passed, met, levers), flat(data, blend, step, scale), 0, rows)
    last = group(after * scale, 0, designed(data[:, 0], blend[0]))[2]
    rows = after[nx:] - last / scale[nx:]
    end = Element(flat(after, levers), flat(data[:, 0], blend[0], scale), 0, rows)
    y, passed, met, data, weights = (
        sym("y", n, K),
        sym("g", nz, K),
        sym("z", nz, K),
        sym("p", width, K),
        sym("w", K, K),
    )
    mixing = Element(flat(passed, met), flat(weights), 0, flat(met - passed @ weights)) if nz else None
    costs = []
    for cost, shares in zip(shape.costs, ([step * float(w) for w in scheme.weights], [1]), strict=False):
        value = cost(y * ca.repmat(scale, 1, K), met, designed(data, blend[0]))
        variables, numbers = flat(y, met, levers), flat(data, blend[0], step, scale)
        costs.append([Element(variables, numbers, share * value, ca.SX(0, 1)) for share in shares])
    return [interval, mixing, end, *costs]


_places = compiled(Places)


class Transcription:
    """The variables are y at the nodes, what each group passes on and meets at the points, and the design.

    The parameters named in `design` are linear between the `knots`, which are mesh points. `costs` are the running
    and the terminal cost, as functions of every group's (y, z, p).
    """

    def __init__(
        self,
        system: System,
        scheme: Scheme,
        mesh: Array,
        design: Sequence[str] = (),
        knots: Array | None = None,
        costs: Sequence[Any] = (),
    ) -> None:
        self.system, self.scheme, self.mesh = system, scheme, mesh
        self.knots = mesh[:1] if knots is None else knots
        left = np.clip(np.searchsorted(self.knots, mesh + 1e-9 * mesh[-1]) - 1, 0, max(len(self.knots) - 2, 0))
        shape = Shape(system.equations, scheme, system.game.model.groups, tuple(design), tuple(costs))
        self.places = _places(shape, tuple(left.tolist()), len(self.knots))

    def solve(
        self, solver: Solver, guess: Curve, design: Any = 0.0, bounds: tuple[Any, Any] = (0.0, 0.0), **options: Any
    ) -> tuple[Outcome, Curve, Array]:
        """The outcome, the path, and the design at the knots."""
        system, equations = self.system, Collocated(self.system, self.scheme, self.mesh)
        y = equations.unknowns(guess)
        scale, stages = system.scale(y), y[:-1, 1:]
        if self.places.shape.design:
            scale[: system.nu] = np.minimum(_ROOM * scale[: system.nu], 1)
            scale[system.nx :] = np.minimum(_ROOM * scale[system.nx :], scale[system.nx :].max())
        passed, met = system.at("passed", stages, equations.p), system.met(stages, equations.p)
        by_group = {"stages": stages / scale, "passed": passed, "met": met}
        start = {name: values.swapaxes(1, 2) for name, values in by_group.items()}
        start |= {"points": y[:, 0] / scale, "levers": design}
        at = self.places
        lower, upper = np.full((2, at.variables.size), [[-np.inf], [np.inf]])
        lower[at.levers], upper[at.levers] = bounds
        first = at.points[0, :, : system.nx]
        lower[first] = upper[first] = system.game.start / scale[: system.nx]

        times = np.vstack([spread(self.mesh, self.scheme.points), np.full(self.scheme.degree, self.mesh[-1])])
        gaps = self.knots[at.right] - self.knots[at.left]
        numbers = {
            "data": system.data(times).swapaxes(1, 2),
            "blend": (times - self.knots[at.left, None]) / np.where(gaps > 0, gaps, np.inf)[:, None],
            "steps": np.append(np.diff(self.mesh), 0),
            "weights": system.weights,
            "scale": scale,
        }
        outcome = at.program.solve(
            solver, at.variables.pack(start), at.parameters.pack(numbers), lower=lower, upper=upper, **options
        )
        y[:, 0], y[:-1, 1:] = outcome.x[at.points] * scale, outcome.x[at.stages].swapaxes(1, 2) * scale
        return outcome, equations.path(y), outcome.x[at.levers]
