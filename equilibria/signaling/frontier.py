"""How much deception control survives, if the authority believes every report and stops pushing at its target."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...models.compiled import Array, compiled
from ...models.errors import InputError, number
from ...models.model import Model
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Optimality, Result, Table
from ...ocp.nlp.program import Program
from ...ocp.solvers.catalogue import Solver
from .epidemic import Epidemic, Equations
from .inputs import Game, game_of, vector

MAX_POINTS = 2000
_COLUMNS = ("coverage", "deception", "lv", "lm", "eta")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Frontier(Result):
    """The most deception that control survives. Its table is "frontier".

    Numbers for one coverage, or arrays for several, with NaN where control is impossible.

    Attributes:
        coverage: The vaccine coverage.
        deception: The share who lie or keep silent, as the mean over vaccine and mask.
        lv: The chance that an unvaccinated person claims a vaccine.
        lm: The chance that an unmasked person claims a mask.
        eta: The true mask use.
    """

    task: ClassVar[str] = "tolerance"

    coverage: float | Array
    deception: float | Array
    lv: float | Array
    lm: float | Array
    eta: float | Array

    def results(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*_COLUMNS, "optimality")}

    def tables(self) -> dict[str, Table]:
        return {"frontier": {name: np.atleast_1d(getattr(self, name)) for name in _COLUMNS}}


class Limits:
    """The program at one coverage, and a scan of it that uses no solver. A point is (lv, lm, eta)."""

    def __init__(self, epidemic: Epidemic, game: Game, v: float) -> None:
        self.epidemic, self.game, self.v = epidemic, game, v
        self.best, self.obstacle = self._scan()

    def R(self, v: Any, eta: Any) -> Array:
        return self.epidemic.at_coverage(0, np.stack(np.broadcast_arrays(v, eta), axis=-1))

    def deception(self, lv: Any, lm: Any, eta: Any) -> Any:
        silent = self.game["silent"]
        return silent + (1 - silent) * (lv * (1 - self.v) + lm * (1 - eta)) / 2

    def _crossing(self, v: Any, level: float, least: float, most: float) -> tuple[Array, Array]:
        """Two close values of eta between which Rcov falls through the level."""
        low, high = np.full(np.shape(v), least), np.full(np.shape(v), most)
        for _ in range(45):
            middle = (low + high) / 2
            above = self.R(v, middle) >= level
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        return low, high

    def _scan(self) -> tuple[Array, str]:
        """The least true mask use that gives control is best. Then each lv allows a largest lm."""
        v, most, target, nowhere = self.v, self.game["eta_max"], self.game["R_target"], np.full(3, np.nan)
        if (reached := float(self.R(v, most))) > 1 + 1e-12:
            return nowhere, f"even honest people with eta = eta_max = {most:g} have Rcov = {reached:.6g}, above 1"
        eta = 0.0 if self.R(v, 0.0) <= 1 else float(self._crossing(v, 1, 0.0, most)[1])
        lv = np.linspace(0, 1 if v < 1 else 0, 256)
        lv = lv[self.R(v + lv * (1 - v), eta) >= target - 1e-12]
        if not len(lv):
            return nowhere, f"wherever Rcov <= 1, the authority perceives less than R_target = {target:g} and relaxes"
        lm = (self._crossing(v + lv * (1 - v), target, eta, 1.0)[0] - eta) / max(1 - eta, 1e-300)
        best = np.argmax(self.deception(lv, lm, eta))
        return np.array([lv[best], lm[best], eta]), ""

    def faults(self, point: Array) -> Array:
        """By how much the point breaks a constraint, and by how much the scan beats it."""
        (lv, lm, eta), v = point, self.v
        perceived = self.R(v + lv * (1 - v), eta + lm * (1 - eta))
        broken = [self.game["R_target"] - perceived, self.R(v, eta) - 1, *-point, *point - [1, 1, self.game["eta_max"]]]
        return np.maximum(0, [np.max(broken), self.deception(*self.best) - self.deception(*point)])


def tolerance(
    model: Model,
    coverage: ArrayLike | None = None,
    *,
    solver: str | Solver = "ipopt",
    tolerance: float = 1e-7,
    strict: bool = True,
) -> Frontier:
    """The most deception at which the authority still pushes and Rcov is at most 1.

    Args:
        model: `sveair`, or a model like it.
        coverage: One vaccine coverage or a list; without it, the whole frontier is traced from 0 to 1.
        solver: A back end's name, or a `Solver`.
        tolerance: By how much a constraint may be broken, or a point of the scan be better.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        At each coverage, a local optimum that no point of a fine scan beats.

    Raises:
        InputError: If a coverage is outside [0, 1], or the model's reproduction number rises with mask use.
        SolveError: If no coverage allows control or a check fails, unless `strict` is false.
    """
    watch, game, chosen = Stopwatch(), game_of(model), Solver.read(solver)
    allowed, single = number("method.tolerance", tolerance, 1e-12, 1e-3), isinstance(coverage, numbers.Real | str)
    given = np.arange(51) / 50 if coverage is None else [coverage] if single else coverage
    coverages, epidemic = vector("problem.coverage", given, high=1), Epidemic(model)
    if len(coverages) > MAX_POINTS:
        raise InputError("problem.coverage", f"the limit is {MAX_POINTS} points.")
    grid = epidemic.at_coverage(0, np.stack(np.meshgrid(*[np.linspace(0, 1, 16)] * 2), axis=-1))
    if not (np.diff(grid, axis=0) <= 1e-12).all():
        raise InputError("model", "the frontier needs a reproduction number that is finite and does not rise with eta.")
    program = _program(epidemic.equations)

    rows, faults, obstacles, trouble = [], [], [], ""
    for v in coverages.tolist():
        with phase("verify"):
            limits = Limits(epidemic, game, v)
        point = limits.best
        if limits.obstacle:
            obstacles.append(f"at coverage {v:g}, {limits.obstacle}")
        else:
            parameters = np.concatenate([[v, game["R_target"]], epidemic.start, epidemic.p])
            upper = [float(v < 1), 1, game["eta_max"]]
            # The program is not convex, so an optimum that the scan beats is sought again from the scan's best.
            for start, mode in (([0.1, 0.1, game["eta_max"]], "cold"), (limits.best, "near")):
                outcome = program.solve(chosen, start, parameters, mode=mode, tolerance=1e-11, upper=upper)
                point, fault = outcome.x, np.append(limits.faults(outcome.x), outcome.stationarity)
                if (fault <= [allowed, allowed, 1e-5]).all():
                    break
            else:
                trouble = trouble or ("" if outcome.status == "optimal" else f"At coverage {v:g}, {outcome.message}.")
            faults.append(fault)
        rows.append([v, limits.deception(*point), *point])
    checks = ("constraints", allowed), ("gain of the best point of a scan", allowed), ("stationarity", 1e-5)
    failure = ("unsolved", trouble) if trouble else None
    if not faults:
        failure = "infeasible", f"No level of deception is tolerable: {obstacles[0]}."
    worst = np.max(faults, axis=0) if faults else ()
    warning = f"{len(obstacles)} of {len(rows)} coverages allow no control, and have no numbers: "
    found: dict[str, Any] = dict(zip(_COLUMNS, map(float, rows[0]) if single else np.array(rows).T, strict=True))
    return Frontier(
        **found,
        certificate=Certificate(tuple(Check(n, float(x), most) for (n, most), x in zip(checks, worst, strict=False))),
        optimality=Optimality.LOCAL,
        claim="A local optimum that no point of a fine scan beats" + ("." if single else ", at each coverage."),
        method={"name": "nlp", "solver": chosen.name if faults else None, "tolerance": allowed},
        warnings=(f"{warning}{obstacles[-1]}.",) if obstacles and faults else (),
        failure=failure,
    ).conclude(watch, strict)


@compiled
def _program(equations: Equations) -> Program:
    lv, lm, eta, v, target = (ca.SX.sym(name) for name in ("lv", "lm", "eta", "v", "R_target"))
    _, x, _, p = equations.symbols.arguments
    perceived = equations.at_coverage(0, x, v + lv * (1 - v), eta + lm * (1 - eta), p)
    return Program(
        ca.vertcat(lv, lm, eta),
        -(lv * (1 - v) + lm * (1 - eta)),
        ca.vertcat(target - perceived, equations.at_coverage(0, x, v, eta, p) - 1),
        ca.vertcat(v, target, x, p),
        lower=0.0,
        row_lower=-np.inf,
        names=lambda: (["lv", "lm", "eta"], ["perceived Rcov >= R_target", "Rcov <= 1"]),
    )
