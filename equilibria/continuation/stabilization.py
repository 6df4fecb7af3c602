"""The verb `stabilize`: the cheapest parameters that give a steady state with a margin of stability.

The eigenvalues of A lie left of -margin just when the characteristic polynomial of A + margin is a product of linear
and quadratic factors without a negative coefficient. With those coefficients as variables the program stays smooth
even where several eigenvalues reach the margin at once.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from ...models.accepted import BoundsLike, Comparisons, Formula
from ...models.compiled import Array, Kernel, column, compiled
from ...models.errors import InputError, count, number
from ...models.expressions import Constraint, Expression
from ...models.model import Model
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Optimality, Result, Table
from ...ocp.nlp.multistart import multistart
from ...ocp.nlp.program import Outcome, Program
from ...ocp.solvers.catalogue import Solver
from . import roots
from .field import FREE, Algebra, Field, read_parameters
from .steady import spectrum_check, table_of

MAX_STATES = 14
MAX_STARTS = 500


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Stabilization(Result):
    """The cheapest design found that has a stable steady state. Its table is "optima".

    Attributes:
        design: The value of each parameter that was chosen.
        objective: Its cost.
        margin: The margin that was asked for.
        equilibrium: Its steady state: `state`, `outputs`, `stable`, `stability` and `eigenvalues`.
        optima: Every distinct local optimum, the best first: its `objective`, its `design` and how many `starts`
            reached it.
    """

    task: ClassVar[str] = "stabilize"
    design: Mapping[str, float] = dataclasses.field(default_factory=dict)
    objective: float = np.nan
    margin: float = np.nan
    equilibrium: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    optima: tuple[dict[str, Any], ...] = ()

    def results(self) -> dict[str, Any]:
        names = ("design", "objective", "optimality", "margin", "equilibrium", "optima")
        return {name: getattr(self, name) for name in names} if self.design else {}

    def tables(self) -> dict[str, Table]:
        rows = [{"(objective)": o["objective"], **o["design"], "(starts)": o["starts"]} for o in self.optima]
        return {"optima": table_of(rows)} if rows else {}


def stabilize(
    model: Model,
    design: Mapping[str, BoundsLike],
    minimize: Formula,
    constraints: Comparisons = (),
    margin: float = 1e-6,
    *,
    starts: int = 16,
    solver: str | Solver = "ipopt",
    tolerance: float = 1e-9,
    seed: int = 0,
    strict: bool = True,
) -> Stabilization:
    """Minimise a cost over a design and a steady state whose eigenvalues have real parts below -margin.

    Args:
        model: A model without events, whose equations do not change with time. It may have 14 independent states.
        design: The parameters to choose, each with its bounds.
        minimize: The cost, a formula of the parameters and of the steady states and outputs.
        constraints: Comparisons of such formulas.
        margin: The least rate of return to the steady state, for each unit of time.
        starts: How many starts to try.
        solver: A back end's name, or a `Solver`.
        tolerance: The solver's.
        seed: Of the random starts.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The best local optimum of the starts.

    Raises:
        InputError: If the model does not suit, the design is empty, or a formula or a bound is bad.
        SolveError: If no answer is verified, unless `strict` is false.
    """
    watch, chosen = Stopwatch(), Solver.read(solver)
    starts, seed = count("method.starts", starts, 1, MAX_STARTS), count("method.seed", seed, 0, 2**32)
    tolerance, margin = number("method.tolerance", tolerance, 1e-12, 1e-6), number("problem.margin", margin, 0)
    cost, rules = Expression.read("problem.minimize", minimize), Constraint.read_all("problem.constraints", constraints)
    if not (free := read_parameters("problem.design", model, design)):
        raise InputError("problem.design", "name at least one parameter and its bounds, such as beta = [0, 1].")
    field = Field(model, free)
    search = Search(field, cost, rules, margin)
    method = {"name": "multistart", "solver": chosen.name, "starts": starts, "tolerance": tolerance, "seed": seed}
    tried = []
    drawn = search.starts(starts, np.random.default_rng(seed))
    for _, (w, outcome) in multistart(lambda start: search.descend(*start, chosen, tolerance), drawn):
        with phase("verify"):
            tried.append((w, outcome, Certificate(tuple(search.checks(w, outcome)))))
    if not tried:
        why = "No isolated steady state was found for any of the designs tried, so there is nothing to stabilize."
        return Stabilization(method=method, failure=("unsolved", why)).conclude(watch, strict)

    optima: list[dict[str, Any]] = []
    good = sorted((entry for entry in tried if entry[2].passed), key=lambda entry: search.cost(entry[0]))
    for w, *_ in good:
        value = search.cost(w)
        if not optima or value - optima[-1]["objective"] > 1e-5 * max(1e-3 * search.cost_size, abs(value)):
            optima.append({"objective": value, "design": search.design(w), "starts": 0})
        optima[-1]["starts"] += 1
    w, outcome, certificate = good[0] if good else min(tried, key=lambda e: np.nan_to_num(e[1].violation, nan=np.inf))
    failure = None
    if not good and not outcome.converged:
        faults = ", ".join(check.name for check in certificate.failures if check.name != "optimality")
        why = f"None of {len(tried)} starts led to a verified design. At the nearest, {outcome.message}"
        hopeless = faults and any(entry[1].status == "infeasible" for entry in tried)
        failure = "infeasible" if hopeless else "unsolved", why + (f", and these fail: {faults}." if faults else ".")
    lonely = len(optima) > 1 and optima[0]["starts"] == 1
    return Stabilization(
        design=search.design(w),
        objective=search.cost(w),
        margin=margin,
        equilibrium=field.describe(w),
        optima=tuple(optima),
        certificate=certificate,
        optimality=Optimality.LOCAL,
        claim=f"The best local optimum from {len(tried)} starts. Its steady state is locally stable.",
        method=method,
        warnings=("Only one start reached this optimum; raise method.starts to look for a better.",) * lonely,
        labels=model.labels,
        failure=failure,
    ).conclude(watch, strict)


class Search:
    """The program, its starts, and the checks of its answers."""

    def __init__(self, field: Field, cost: Expression, rules: tuple[Constraint, ...], margin: float) -> None:
        if field.n > MAX_STATES:
            raise InputError("model", f"stabilize takes up to {MAX_STATES} independent states, not {field.n}.")
        self.field, self.rules, self.margin, self.cost_size = field, rules, margin, 1.0
        for formula in (cost, *(rule.excess for rule in rules)):
            if "t" in formula.names:
                raise InputError(formula.key, "a steady state has no time t.")
        limited = tuple(k for k in field.ranged.tolist() if k not in field.kept)
        self.program, self.kernel = _program(field.algebra, cost, rules, limited)

    def cost(self, w: Array) -> float:
        return float(self.kernel(w, self.field.p)[0][0])

    def design(self, w: Array) -> dict[str, float]:
        return dict(zip(self.field.free, w[self.field.n :].tolist(), strict=True))

    def violations(self, w: Array) -> tuple[Array, Array]:
        """Each constraint's violation relative to its size, and that size. A bound as small as 1e-6 still counts."""
        values, slopes = self.kernel(w, self.field.p)
        left, right = np.split(values[..., 1:], 2, axis=-1)
        size = (
            np.maximum(np.abs(left), np.abs(right)) + 1e-3 * np.nan_to_num(np.abs(slopes), posinf=0) @ self.field.scale
        )
        size = np.where(size > 0, size, 1)
        excess = np.where([rule.equality for rule in self.rules], np.abs(left - right), np.maximum(left - right, 0))
        return excess / size, size

    def starts(self, wanted: int, random: np.random.Generator) -> list[tuple[Array, Array]]:
        """Steady states of random designs: by turns the cheapest feasible, the nearly feasible, and any."""
        field, n, draws = self.field, self.field.n, 400 + 20 * wanted
        points, faces = roots.scatter(field, draws, random)
        for k, b in enumerate(field.bounds.values(), n):
            low, high = max(b.min, b.start - 10 * field.scale[k]), min(b.max, b.start + 10 * field.scale[k])
            drawn = (
                np.exp(random.uniform(np.log(low), np.log(high), draws))
                if low > 0
                else random.uniform(low, high, draws)
            )
            points[:, k] = np.where(
                np.arange(draws) < draws // 20, b.start, b.start + (drawn - b.start) * random.random(draws) ** 0.4
            )
        points, found = roots.solve(field, points, faces, 25)
        with np.errstate(all="ignore"):
            costs, matrices = self.kernel(points, field.p)[0][:, 0], field.jacobian(points)
            found &= np.isfinite(costs) & np.isfinite(matrices).all(axis=(1, 2))
        points, faces, costs, spectra = points[found], faces[found], costs[found], np.linalg.eigvals(matrices[found])
        distinct = np.unique(np.round(points / field.scale, 6) + 0.0, axis=0, return_index=True)[1]
        usable = distinct[np.abs(spectra[distinct]).min(axis=1, initial=np.inf) > 1e-9 * field.rate]
        if not len(usable):
            return []
        self.cost_size = float(np.median(np.abs(costs[usable]))) or 1.0
        growth = np.maximum(spectra.real + self.margin, 0) / (np.abs(spectra) + self.margin + 1e-300)
        faults = np.nan_to_num(self.violations(points)[0].sum(axis=1), nan=1e3) + growth.max(axis=1)
        merits = [costs / self.cost_size + weight * faults for weight in (1e6, 3, 0.5)]
        orders = [usable[np.argsort(merit[usable])] for merit in merits] + [random.permutation(usable)]
        picked = list(dict.fromkeys(np.column_stack(orders).ravel().tolist()))[:wanted]
        return [(points[k], faces[k]) for k in picked]

    def descend(self, w: Array, face: Array, solver: Solver, tolerance: float) -> tuple[Array, Outcome]:
        """Solve from a start, and again from the answer with its own scales and its eigenvalues paired anew."""
        first = self._solve(w, face, solver, tolerance)
        if not first[1].converged:
            return first
        second = self._solve(first[0], face, solver, tolerance)
        return second if second[1].converged else first

    def _solve(self, w: Array, face: Array, solver: Solver, tolerance: float) -> tuple[Array, Outcome]:
        field, n = self.field, self.field.n
        shifted = field.spectrum(w) + self.margin
        speed = float(np.exp(np.log(np.abs(shifted) + 1e-4 * field.rate).mean()))
        real = shifted[shifted.imag == 0] / speed
        groups = [np.array([z, z.conjugate()]) / speed for z in shifted[shifted.imag > 0]]
        groups += [real[k : k + 2] for k in range(0, len(real), 2)]
        factors = np.concatenate([np.poly(group).real[1:] for group in groups])
        sizes = [np.abs(group) + 1e-2 for group in groups]
        units = np.maximum(np.abs(w), np.append(1e-4 * field.scale[:n], 1e-2 * field.scale[n:]))
        units = np.concatenate([units, *(np.poly(-size)[1:] for size in sizes)])

        # A value that the face holds on its boundary needs no bound there, and a barrier could not bear one.
        values = field.values(w)
        low = np.where(np.abs(values - field.low) < 1e-12 * field.value_sizes, -np.inf, field.low)
        high = np.where(np.abs(field.high - values) < 1e-12 * field.value_sizes, np.inf, field.high)
        others = [k for k in field.ranged if k not in field.kept]
        reach = np.abs(field.equations(w, face)[1]) @ units[: len(w)]
        row_sizes = [np.where(reach > 0, reach, 1), np.poly(-np.concatenate(sizes))[1:], self.violations(w)[1]]
        weights = 1 / np.concatenate([[self.cost_size], *row_sizes, field.value_sizes[others]])
        limits = [0.0 if rule.equality else -np.inf for rule in self.rules]
        outcome = self.program.solve(
            solver,
            np.append(w, np.maximum(factors, 1e-6 * units[len(w) :])) / units,
            np.concatenate([field.p, face, [self.margin, speed], units, weights]),
            mode="near",
            tolerance=tolerance,
            iterations=200,
            lower=np.concatenate([low[field.kept], [b.min for b in field.bounds.values()], np.zeros(n)]) / units,
            upper=np.concatenate([high[field.kept], [b.max for b in field.bounds.values()], np.full(n, np.inf)])
            / units,
            row_lower=np.concatenate([np.zeros(2 * n), limits, low[others]]) * weights[1:],
            row_upper=np.concatenate([np.zeros(2 * n + len(limits)), high[others]]) * weights[1:],
        )
        found = (outcome.x * units)[: len(w)]
        found[n:] = np.clip(found[n:], *np.array([(b.min, b.max) for b in field.bounds.values()]).T)
        return (field.pin(found, face) if (face != FREE).any() else found), outcome

    def checks(self, w: Array, outcome: Outcome) -> list[Check]:
        field = self.field
        spectrum = field.spectrum(w)
        lead = spectrum[0].real
        allowed = 1e-3 * self.margin or 1e-9 * field.rate
        checks = [
            *field.checks(w, 1e-8),
            spectrum_check(field, [w], [spectrum]),
            Check(
                "margin", float(np.maximum(lead + self.margin, 0)), allowed, f"the rightmost real part is {lead:.6g}"
            ),
            Check("optimality", outcome.stationarity if outcome.status == "optimal" else np.inf, 1e-5),
        ]
        return checks + [Check(r.text, float(v), 1e-6) for r, v in zip(self.rules, self.violations(w)[0], strict=True)]


@compiled
def _program(
    a: Algebra, cost: Expression, rules: tuple[Constraint, ...], limited: tuple[int, ...]
) -> tuple[Program, Kernel]:
    """The program, and the cost and constraints with their slopes. The values that are `limited` have ranges."""
    n, m = a.n, len(rules)
    formulas = (cost, *(rule.left for rule in rules), *(rule.right for rule in rules))
    values = a.reduce(column(map(a.symbols.of, formulas)))
    excess = column(values[1 + k] - values[1 + m + k] for k in range(m))
    factors, margin, speed = ca.SX.sym("factors", n), ca.SX.sym("margin"), ca.SX.sym("speed")
    product = [ca.SX(1)]
    for k in range(0, n, 2):
        product = _times(product, [1, *(factors[j] for j in range(k, min(k + 2, n)))])
    mismatch = column(_characteristic((a.A + margin * ca.SX.eye(n)) / speed)[1:]) - column(product[1:])
    rows = ca.vertcat(a.F, mismatch, excess, *(a.named[k] for k in limited))
    natural = ca.vertcat(a.w, factors)
    x, units = ca.SX.sym("x", natural.numel()), ca.SX.sym("units", natural.numel())
    weights = ca.SX.sym("weights", rows.numel() + 1)
    scaled = ca.substitute(ca.vertcat(values[0], rows) * weights, natural, x * units)
    states = [a.names[k] for k in a.kept]
    row_names = [f"steady {name}" for name in states] + [f"coefficient {k + 1}" for k in range(n)]
    row_names += [rule.text for rule in rules] + [f"range of {a.names[k]}" for k in limited]
    names = [*states, *a.symbols.inputs, *(f"factor_{k}" for k in range(n))], row_names
    p = ca.vertcat(a.p, a.face, margin, speed, units, weights)
    kernel = Kernel([a.w, a.p], [values, ca.jacobian(excess, a.w)], matrices=[1])
    return Program(x, scaled[0], scaled[1:], p, names=lambda: names), kernel


def _times(one: list[Any], other: list[Any]) -> list[Any]:
    """The product of two polynomials."""
    size = len(one) + len(other) - 1
    return [sum(one[j] * other[k - j] for j in range(len(one)) if 0 <= k - j < len(other)) for k in range(size)]


def _characteristic(matrix: Any) -> list[Any]:
    """The coefficients of det(s - matrix), the leading one first, by Berkowitz's rule, which never divides."""
    coefficients = [ca.SX(1)]
    for k in range(matrix.size1()):
        series, vector = [ca.SX(1), -matrix[k, k]], matrix[:k, k]
        for _ in range(k):
            series.append(-(matrix[k, :k] @ vector))
            vector = matrix[:k, :k] @ vector
        coefficients = _times(series, coefficients)[: k + 2]
    return coefficients
