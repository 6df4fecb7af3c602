"""The receiver's program: the beliefs nearest to a reference whose expected distortion is within a budget."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...models.compiled import Array, compiled
from ...models.errors import choice, number
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Optimality, Result, Table
from ...ocp.nlp.program import Program
from ...ocp.solvers.catalogue import Solver
from ...ocp.solvers.contract import Answer
from .inputs import distribution, stochastic, vector
from .senders import excess, gibbs, posterior

_CLAIMS = {
    "active": "The one optimum of a convex program. The budget binds.",
    "slack": "The reference beliefs are within the budget, so they are the optimum.",
    "boundary": "The budget is the least possible distortion: beliefs rest on the types that have it.",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Beliefs(Result):
    """The receiver's best beliefs. Its table is "beliefs".

    Attributes:
        beliefs: Type by message.
        multiplier: The budget's: 0 if it is slack, and infinite if it leaves no room.
        objective: The expected divergence from the reference, in nats.
        case: "active", "slack", "boundary" or "infeasible".
        distortion: The expected distortion of these beliefs.
        least_distortion: The least that any beliefs could have.
        reference: The reference beliefs, type by message.
        message_shares: How often each message is sent.
    """

    task: ClassVar[str] = "receiver"

    beliefs: Array
    multiplier: float
    objective: float
    case: str
    distortion: float
    least_distortion: float
    reference: Array
    message_shares: Array

    def results(self) -> dict[str, Any]:
        names = "beliefs", "multiplier", "objective", "case", "distortion", "least_distortion", "message_shares"
        return {name: getattr(self, name) for name in (*names, "optimality")}

    def tables(self) -> dict[str, Table]:
        types, messages = np.indices(self.beliefs.shape).reshape(2, -1)
        columns = {"belief": self.beliefs.ravel(), "reference": self.reference.ravel()}
        return {"beliefs": {"type": types, "message": messages} | columns}


class Budgeted:
    """The numbers of one program. Distortion is counted `above` the least for each message, to keep its digits."""

    def __init__(self, reference: Array, sent: Array, distortion: Array, budget: float) -> None:
        self.reference, self.sent, self.distortion, self.budget = reference, sent, distortion, budget
        self.above = excess(reference, distortion)
        self.least = float(sent @ np.where(reference > 0, distortion[:, None], np.inf).min(axis=0))
        self.room = budget - self.least
        self.spread = float(self.above[:, sent > 0].max()) or 1.0
        self.rounding = 1e-12 * max(self.least, distortion[distortion > 0].min(initial=distortion.max()))

    def spent(self, beliefs: Array) -> float:
        return float((beliefs * self.above).sum(axis=0) @ self.sent)

    def tilted(self, multiplier: float) -> Array:
        return gibbs(self.reference, self.distortion, multiplier)

    @property
    def case(self) -> str:
        if self.spent(self.reference) <= self.room + max(self.rounding, 1e-14 * self.budget):
            return "slack"
        return "active" if self.room > self.rounding else "boundary" if self.room >= -self.rounding else "infeasible"

    def root(self) -> float:
        """The multiplier at which the Gibbs form meets the budget, by bisection of its logarithm."""
        if self.case != "active":
            return 0.0 if self.case == "slack" else np.inf
        low, high = -745.0, 709.0
        for _ in range(64):
            middle = (low + high) / 2
            low, high = (middle, high) if self.spent(self.tilted(np.exp(middle))) > self.room else (low, middle)
        return float(np.exp(high))

    def log_ratio(self, beliefs: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(beliefs > 0, np.log(beliefs) - np.log(self.reference), 0)

    def certify(self, beliefs: Array, multiplier: float, tolerance: float) -> Certificate:
        root, over = self.root(), self.spent(beliefs) - self.room
        off_simplex = max(np.abs(beliefs.sum(axis=0) - 1).max(), -beliefs.min())
        # An active budget must be met exactly: that is complementarity.
        missed = max(0.0, (abs(over) if self.case == "active" else over) - self.rounding)
        drift = 0.0 if multiplier == root else abs(multiplier - root) / max(root, 1 / self.spread)
        checks = [
            Check("beliefs sum to one", float(off_simplex), tolerance),
            Check("budget", missed / (abs(self.room) or self.spread), tolerance, "relative to its room"),
            Check("Gibbs form", float(np.abs(beliefs - self.tilted(root)).max()), tolerance),
            Check("multiplier", drift, tolerance, "against the root of the Gibbs form's distortion"),
        ]
        if np.isfinite(multiplier):
            with np.errstate(over="ignore", invalid="ignore"):
                slope = np.where(beliefs > 0, self.log_ratio(beliefs) + multiplier * self.above, 0)
                residual = np.abs(beliefs * (slope - (beliefs * slope).sum(axis=0))).max()
            checks.append(Check("KKT residual", float(residual), 10 * tolerance, "weighted by the beliefs"))
        return Certificate(tuple(checks))


def receiver(
    prior: ArrayLike,
    strategy: ArrayLike,
    distortion: ArrayLike,
    budget: float,
    *,
    reference: str = "bayes",
    solver: str | Solver = "ipopt",
    tolerance: float = 1e-7,
    strict: bool = True,
) -> Beliefs:
    """Minimise the expected divergence of the beliefs from the reference, with expected distortion <= `budget`.

    Args:
        prior: The share of each type.
        strategy: Type by message; each row sums to 1.
        distortion: That of believing in each type; none is negative.
        budget: The most expected distortion. It may be infinite.
        reference: "bayes", or "uniform" for the paper's maximum-entropy form.
        solver: A back end's name, or a `Solver`.
        tolerance: For the checks against the Gibbs form and the budget.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The one optimum.

    Raises:
        InputError: If shares do not sum to 1, an entry is negative, or the sizes do not match.
        SolveError: If no beliefs meet the budget or a check fails, unless `strict` is false.
    """
    watch, chosen = Stopwatch(), Solver.read(solver)
    tolerance = number("method.tolerance", tolerance, 1e-12, 1e-3)
    shares = distribution("problem.prior", prior)
    g = stochastic("problem.strategy", strategy, len(shares))
    uniform = choice("problem.reference", "reference", reference, ("bayes", "uniform")) == "uniform"
    problem = Budgeted(
        np.full(g.shape, 1 / len(g)) if uniform else posterior(shares, g),
        shares @ g,
        vector("problem.distortion", distortion, len(shares)),
        number("problem.budget", budget, infinite=True),
    )

    def answer(beliefs: Array, multiplier: float, **details: Any) -> Beliefs:
        with phase("verify"):
            certificate = problem.certify(beliefs, multiplier, tolerance)
        return Beliefs(
            beliefs=beliefs,
            multiplier=multiplier,
            objective=float((beliefs * problem.log_ratio(beliefs)).sum(axis=0) @ problem.sent),
            case=problem.case,
            distortion=problem.least + problem.spent(beliefs),
            least_distortion=problem.least,
            reference=problem.reference,
            message_shares=problem.sent,
            certificate=certificate,
            optimality=Optimality.GLOBAL,
            claim=_CLAIMS.get(problem.case, ""),
            **details,
        )

    if problem.case != "active":
        reason = f"No beliefs meet the budget {problem.budget:.12g}: the least distortion is {problem.least:.12g}."
        return answer(
            problem.tilted(problem.root()),
            problem.root(),
            method={"name": "closed-form", "solver": None, "tolerance": tolerance},
            failure=("infeasible", reason) if problem.case == "infeasible" else None,
        ).conclude(watch, strict)

    method = {"name": "nlp", "solver": chosen.name, "tolerance": tolerance, "start": "reference"}
    beliefs, multiplier, trouble = _solve(problem, chosen)
    found = answer(beliefs, multiplier, method=method)
    if not found.certificate.passed and not (chosen.limited or chosen.options):
        beliefs, multiplier, trouble = _solve(problem, chosen, problem.root())
        warning = f"From the reference, {chosen.name} missed the tolerance; it was started again from the Gibbs form."
        found = answer(beliefs, multiplier, method=method | {"start": "gibbs"}, warnings=(warning,))
    if trouble and not found.certificate.passed:
        found = dataclasses.replace(found, failure=("unsolved", f"No optimum was found: {trouble}."))
    return found.conclude(watch, strict)


def _solve(problem: Budgeted, solver: Solver, guess: float | None = None) -> tuple[Array, float, str]:
    """Beliefs, multiplier and any complaint of the solver.

    With a `guess` of the multiplier the variables are logarithms, which suits beliefs of very different sizes.
    """
    free = (problem.reference > 0) & (problem.sent > 0)
    messages, types = np.nonzero(free.T)
    logarithmic = guess is not None
    program = _program(free.shape, free.tobytes(), logarithmic)
    reference, above = problem.reference[types, messages], problem.above[types, messages]
    # The weights have a mean of 1, so that the solver's tolerance means the same for any number of messages.
    scale, unit = np.count_nonzero(problem.sent), problem.room if logarithmic else problem.spread
    weights = scale * problem.sent[messages]
    parameters = np.concatenate([weights, np.log(reference), weights * (above / unit)])
    rows: dict[str, Any] = {
        "row_lower": np.append(np.ones(scale), -np.inf),
        "row_upper": np.append(np.ones(scale), scale * problem.room / unit),
    }
    start, warm = reference, None
    if guess is not None:
        # The budget is known to bind, and as an equation it needs no barrier.
        rows["row_lower"] = rows["row_upper"]
        tilted = problem.tilted(guess)
        start = np.log(np.maximum(tilted[types, messages], 1e-300))
        level = (tilted * problem.log_ratio(tilted) + guess * (tilted * problem.above)).sum(axis=0) + 1
        duals = np.append(-(scale * problem.sent * level)[problem.sent > 0], guess * unit)
        known = Answer("optimal", "Gibbs form", start, 0, duals, np.zeros(len(start)))
        warm = program.judge(program.request(start, parameters, **rows), known, solver.name)
    outcome = program.solve(solver, start, parameters, warm=warm, tolerance=1e-11, iterations=200, **rows)
    multiplier = max(0.0, float(outcome.row_multipliers[-1]) / unit)
    beliefs = problem.tilted(multiplier)
    beliefs[types, messages] = np.exp(outcome.x) if logarithmic else outcome.x
    return beliefs, multiplier, "" if outcome.status == "optimal" else outcome.message


@compiled
def _program(shape: tuple[int, ...], free: bytes, logarithmic: bool) -> Program:
    messages, types = np.nonzero(np.frombuffer(free, bool).reshape(shape).T)
    size = len(types)
    sent, row = np.unique(messages, return_inverse=True)
    x, p = ca.MX.sym("x", size), ca.MX.sym("p", 3 * size)
    weights, log_reference, costs = ca.vertsplit(p, size)
    # The 1e-300 lets a solver step onto the bound.
    q, log_q = (ca.exp(x), x) if logarithmic else (x, ca.log(x + 1e-300))
    totals = ca.DM.ones(ca.Sparsity(len(sent), size, list(range(size + 1)), row.tolist()))

    def names() -> tuple[list[str], list[str]]:
        variables = [f"{'log_' * logarithmic}q[{c},{m}]" for c, m in zip(types, messages, strict=True)]
        return variables, [*(f"total[{m}]" for m in sent), "budget"]

    return Program(
        x,
        ca.dot(weights, q * (log_q - log_reference)),
        ca.vertcat(totals @ q, ca.dot(costs, q)),
        p,
        lower=-np.inf if logarithmic else 0.0,
        names=names,
    )
