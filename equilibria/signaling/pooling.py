"""The probability with which partly compliant people claim full compliance: the paper's equation 38."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...models.compiled import Array
from ...models.errors import InputError, number
from ...models.model import Model
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Result, Table
from ...models.scales import relative
from .. import complementarity
from .inputs import distribution, game_of

_CONDITION = "lam1*alpha*(1 - alpha*p01/(pooled + alpha*(p01 + p10))) - U*exp(-fading*alpha)"


@dataclass(frozen=True)
class Balance:
    """F(alpha): the cost of being misread less the reward for lying, which is U at alpha = 0."""

    lam1: float
    U: float
    fading: float
    pooled: float
    p01: float
    p10: float

    def __call__(self, alpha: Any) -> Any:
        understood = alpha * self.p01 / (self.pooled + alpha * (self.p01 + self.p10))
        return self.lam1 * alpha * (1 - understood) - self.U * np.exp(-self.fading * alpha)

    def certify(self, alpha: float, tolerance: float) -> Certificate:
        """Both checks are relative, so that a rare lie is known as well as a common one."""
        low, high = math.log(np.finfo(float).tiny), 0.0
        for _ in range(64):
            middle = (low + high) / 2
            low, high = (low, middle) if self(math.exp(middle)) >= 0 else (middle, high)
        root, value = 0.0 if self(0.0) >= 0 else math.exp(high), self(alpha)
        unblocked = np.clip(value, -np.inf if alpha < 1 else 0, np.inf if alpha > 0 else 0)
        residual = float(relative(unblocked, self.lam1 * alpha + self.U * math.exp(-self.fading * alpha)))
        distance = float(relative(alpha - root, root))
        bisection = Check("distance from the root by bisection", distance, max(1e-7, tolerance))
        return Certificate((Check("natural residual", residual, tolerance), bisection))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Mixing(Result):
    """The chance with which partly compliant people claim full compliance. Its table is "balance".

    Attributes:
        alpha: That chance.
        approximation: The paper's, its equation 19.
        paper_interval: The paper's interval of lam1, its equation 17.
        exact_interval: alpha is strictly between 0 and 1 exactly if lam1 is within it.
        balance: The function F of alpha: the cost of being misread less the reward for lying.
    """

    task: ClassVar[str] = "mixing"

    alpha: float
    approximation: float
    paper_interval: tuple[float, float]
    exact_interval: tuple[float, float]
    balance: Balance

    @property
    def strategy(self) -> Array:
        """The paper's equation 27, status by message."""
        alpha = self.alpha
        return np.array([[1, 0, 0, 0], [alpha, 1 - alpha, 0, 0], [alpha, 0, 1 - alpha, 0], [1, 0, 0, 0]])

    def results(self) -> dict[str, Any]:
        names = "alpha", "approximation", "paper_interval", "exact_interval", "strategy"
        return {name: getattr(self, name) for name in names}

    def tables(self) -> dict[str, Table]:
        alpha = np.linspace(0, 1, 101)
        return {"balance": {"alpha": alpha, "F": self.balance(alpha)}}


def mixing(
    model: Model,
    prior: ArrayLike,
    Rc0: float,
    slope: float,
    method: complementarity.Method | None = None,
    *,
    strict: bool = True,
) -> Mixing:
    """The one alpha in [0, 1] that is complementary to F, where the reproduction number is Rc0 + slope*alpha.

    F is the cost of being misread less the reward for lying.

    Args:
        model: Its parameters are the game's constants. Any that it lacks are those of `sveair`.
        prior: The shares of the statuses 00, 01, 10 and 11.
        Rc0: The reproduction number at alpha = 0.
        slope: How fast it rises with alpha; not negative.
        method: A method of `complementarity`.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        alpha, beside the paper's approximation.

    Raises:
        InputError: If the prior is not four shares that sum to 1, 00 and 11 both have none, or a number is negative.
        SolveError: If no answer is verified, unless `strict` is false.
    """
    watch, game, method = Stopwatch(), game_of(model), method or complementarity.Method()
    p00, p01, p10, p11 = distribution("problem.prior", prior, 4).tolist()
    if p00 + p11 == 0:
        raise InputError("problem.prior", "the statuses 00 and 11, which always send 00, need a share above 0.")
    lam1, fading = game["lam1"], game["a"] * number("problem.slope", slope, 0)
    U = game["Im"] * math.exp(-game["a"] * number("problem.Rc0", Rc0, 0))
    balance, size = Balance(lam1, U, fading, p00 + p11, p01, p10), lam1 + U or 1.0
    scaled = Balance(lam1 / size, U / size, fading, p00 + p11, p01, p10)
    failure, ran = None, {"name": "closed-form", "solver": None, "tolerance": method.tolerance}
    if balance(0.0) >= 0 or balance(1.0) <= 0:
        alpha = 0.0 if balance(0.0) >= 0 else 1.0
    else:
        problem = complementarity.Problem({"alpha": (0, 1)}, {"alpha": _CONDITION}, parameters=vars(scaled))
        solved = complementarity.solve(problem, method, strict=False)
        alpha = solved.solutions[0]["alpha"] if solved.solutions else math.nan
        failure, ran = solved.failure, dict(solved.method)
    with phase("verify"):
        certificate = scaled.certify(alpha, method.tolerance)
    paper = U * math.exp(-fading), U * (1 + fading)
    warnings = []
    if (paper[0] < lam1 < paper[1]) != (0 < alpha < 1) and not failure:
        says = "denies" if 0 < alpha < 1 else "promises"
        warnings.append(f"The paper's equation 17 {says} an alpha strictly between 0 and 1 here, wrongly.")
    return Mixing(
        alpha=alpha,
        approximation=U / (lam1 + fading * U) if lam1 + fading * U else math.nan,
        paper_interval=paper,
        exact_interval=(paper[0] / (p00 + p10 + p11) if U else math.inf, math.inf),
        balance=balance,
        certificate=certificate,
        claim="The only mixing probability, since F rises."
        if lam1 or U
        else "With nothing at stake, any alpha would do.",
        method=ran,
        warnings=tuple(warnings),
        failure=failure,
    ).conclude(watch, strict)
