"""The collocation equations as the rows of a `Program`: square for an equilibrium, or with a design to be chosen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, built_once
from ...models.errors import InputError
from ...models.integration.curves import Curve, spread
from ...ocp.nlp.blocks import Block, Element, assemble
from ...ocp.nlp.collocation import Scheme
from ...ocp.nlp.program import Names, Outcome, Program
from ...ocp.solvers.catalogue import Solver
from .structured import Collocated
from .system import System

MAX_ENTRIES = 6_000_000  # of the Jacobian


class _Places:
    """Hands out consecutive places in a vector."""

    def __init__(self) -> None:
        self.size = 0

    def take(self, *shape: int) -> Array:
        self.size += int(np.prod(shape))
        return np.arange(self.size - np.prod(shape), self.size).reshape(shape)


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
        self.system, self.scheme, self.mesh, self.design, self.costs = system, scheme, mesh, tuple(design), tuple(costs)
        self.knots = mesh[:1] if knots is None else knots
        N, d, K, n, nz = len(mesh) - 1, scheme.degree, system.groups, system.nx + system.nu, system.nz
        if N * d * K * (n * (d + n) + K * nz) > MAX_ENTRIES:
            raise InputError(
                "method.solver",
                f"{K} groups on {N} intervals make a program of more than {MAX_ENTRIES} entries; for an equilibrium "
                "use the default solver, and else fewer groups or a looser method.tolerance.",
            )
        variables, parameters = _Places(), _Places()
        self.points, self.stages = variables.take(N + 1, K, n), variables.take(N, K, d, n)
        self.passed, self.met = variables.take(N, K, d, nz), variables.take(N, K, d, nz)
        self.levers, self.size = variables.take(len(self.knots), len(design)), variables.size
        # The last row of these describes the horizon itself.
        self.data, self.blend = parameters.take(N + 1, K, d, len(system.numbers)), parameters.take(N + 1, d)
        self.steps, self.weights, self.scale = parameters.take(N + 1), parameters.take(K, K), parameters.take(n)
        self.parameter_count = parameters.size
        self.left = np.clip(np.searchsorted(self.knots, mesh + 1e-9 * mesh[-1]) - 1, 0, max(len(self.knots) - 2, 0))
        self.right = np.minimum(self.left + 1, len(self.knots) - 1)
        self.key = (system.equations, scheme, K, self.design, tuple(map(id, costs)))
        self.program: Program = built_once((*self.key, tuple(self.left), len(self.knots)), self._assemble)

    def solve(
        self, solver: Solver, guess: Curve, design: Any = 0.0, bounds: tuple[Any, Any] = (0.0, 0.0), **options: Any
    ) -> tuple[Outcome, Curve, Array]:
        """The outcome, the path, and the design at the knots."""
        system, equations = self.system, Collocated(self.system, self.scheme, self.mesh)
        y = equations.unknowns(guess)
        scale, stages = system.scale(y), y[:-1, 1:]
        start, lower, upper = np.zeros(self.size), np.full(self.size, -np.inf), np.full(self.size, np.inf)
        start[self.points], start[self.stages] = y[:, 0] / scale, stages.swapaxes(1, 2) / scale
        start[self.passed] = system.at("passed", stages, equations.p).swapaxes(1, 2)
        start[self.met] = system.met(stages, equations.p).swapaxes(1, 2)
        start[self.levers], (lower[self.levers], upper[self.levers]) = design, bounds
        first = self.points[0, :, : system.nx]
        lower[first] = upper[first] = system.game.start / scale[: system.nx]

        times = np.vstack([spread(self.mesh, self.scheme.points), np.full(self.scheme.degree, self.mesh[-1])])
        numbers, gaps = np.zeros(self.parameter_count), self.knots[self.right] - self.knots[self.left]
        numbers[self.data], numbers[self.steps[:-1]] = system.data(times).swapaxes(1, 2), np.diff(self.mesh)
        numbers[self.blend] = (times - self.knots[self.left, None]) / np.where(gaps > 0, gaps, np.inf)[:, None]
        numbers[self.weights], numbers[self.scale] = system.weights, scale
        outcome = self.program.solve(solver, start, numbers, lower=lower, upper=upper, **options)
        y[:, 0], y[:-1, 1:] = outcome.x[self.points] * scale, outcome.x[self.stages].swapaxes(1, 2) * scale
        return outcome, equations.path(y), outcome.x[self.levers]

    def _assemble(self) -> Program:
        N, K, d, n = self.stages.shape
        nz, rows = self.system.nz, _Places()
        own, mixed, ends = rows.take(N, K, (d + 1) * n + d * nz), rows.take(N, K, d, nz), rows.take(K, self.system.nu)
        levers = np.concatenate([self.levers[self.left], self.levers[self.right]], axis=1)
        interval, mixing, end, *costs = built_once(self.key, self._elements)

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
        return assemble(blocks, self.size, self.parameter_count, rows.size, names=self._names)

    def _elements(self) -> list[Any]:
        system, e, (_, K, d, n), sym = self.system, self.system.equations, self.stages.shape, ca.SX.sym
        nz, width, count = system.nz, len(system.numbers), len(self.design)
        scale, step, levers, blend = sym("scale", n), sym("step"), sym("levers", count, 2), sym("blend", d)

        def designed(data: Any, share: Any) -> Any:
            data = ca.SX(data)
            for k, name in enumerate(self.design):
                data[system.numbers.index(name), :] = (1 - share) * levers[k, 0] + share * levers[k, 1]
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
            self.scheme.defects(y, step, lambda j, _: at[j][0] / scale),
            after - y @ ca.DM(self.scheme.basis([1.0]).T),
            *(passed[:, j] - at[j][1] for j in range(d)),
        )
        interval = Element(flat(y, after, passed, met, levers), flat(data, blend, step, scale), 0, rows)
        last = group(after * scale, 0, designed(data[:, 0], blend[0]))[2]
        rows = after[system.nx :] - last / scale[system.nx :]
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
        for cost, shares in zip(self.costs, ([step * float(w) for w in self.scheme.weights], [1]), strict=False):
            value = cost(y * ca.repmat(scale, 1, K), met, designed(data, blend[0]))
            variables, numbers = flat(y, met, levers), flat(data, blend[0], step, scale)
            costs.append([Element(variables, numbers, share * value, ca.SX(0, 1)) for share in shares])
        return [interval, mixing, end, *costs]

    def _names(self) -> Names:
        game, (N, _, d, _) = self.system.game, self.stages.shape
        groups = [f"[{group}]" for group in game.model.groups] or [""]
        entries, mixing = [*game.model.member.states, *(f"value_{s}" for s in game.places)], list(game.model.mixing)
        passed = [f"{name}_passed" for name in mixing]

        def staged(names: list[str], i: int, group: str) -> list[str]:
            return [f"{name}{group}@{i}.{j + 1}" for j in range(d) for name in names]

        cells = [(i, group) for i in range(N) for group in groups]
        variables = [f"{name}{group}@{i}" for i in range(N + 1) for group in groups for name in entries]
        variables += [name for names in (entries, passed, mixing) for cell in cells for name in staged(names, *cell)]
        variables += [f"{name}@{k}" for k in range(len(self.knots)) for name in self.design]
        rows = []
        for i, group in cells:
            rows += [*staged(entries, i, group), *(f"{n}{group}@{i + 1}" for n in entries), *staged(passed, i, group)]
        rows += [name for cell in cells for name in staged(mixing, *cell)]
        rows += [f"value_{state}{group}@end" for group in groups for state in game.places]
        return variables, [f"equation for {row}" for row in rows]
