"""Whether explicit steps are stable along a run.

A fast mode that a policy leaves at rest does not show in the states, so halving the steps seems to change nothing.
The adjoint stirs it all the same, and under unstable steps every slope is then worthless.
"""

from __future__ import annotations

import numpy as np

from ....models.compiled import Buffered, compiled
from ....models.dynamics import Dynamics
from ....models.errors import SolveError
from ....models.integration.fixed_steps import MAX_STEPS, adjoint
from ....models.integration.runge_kutta import inside
from .formulas import bound
from .shooting import Run, Shooting

STABLE = 2.6  # a step times a rate, up to which the classical Runge-Kutta method damps every mode that decays
_POWERS = 20  # iterations of the power method that are discarded, and as many that are averaged
_LEVELS = (0.5, 0.9)  # of the costates' growth, in logarithms: an instability makes most of it, so it is found there


class Stiff(SolveError):
    """Explicit steps cannot follow the model."""

    def __init__(self) -> None:
        super().__init__(
            f"The model is stiff, or undefined under every start: {MAX_STEPS} explicit steps do not follow it."
        )


def fastest_rate(program: Shooting, run: Run, step: int) -> float:
    """That of the fastest mode at the start of a step, by the power method. NaN if there is none."""
    pull, time = _pull(program.formulas.symbols), np.interp(step + inside(0.0), range(program.steps + 1), program.mesh)
    way, growths = np.random.default_rng(0).normal(size=run.z[step].shape), []
    for _ in range(2 * _POWERS):
        way = pull(time, run.z[step], run.u[step], run.p, way / np.linalg.norm(way))[0]
        growths.append(np.linalg.norm(way))
    return float(np.exp(np.log(growths[_POWERS:]).mean()))


def is_unstable(program: Shooting, run: Run) -> bool:
    """Whether a step is too long for the fastest mode, where the costates grow."""
    with np.errstate(divide="ignore"):
        backwards = np.log(np.abs(program.slopes(run, 1.0, program.weights).costates[-2::-1]).max(axis=1))
    if not len(known := np.flatnonzero(np.isfinite(backwards))):
        return False
    heights = np.maximum.accumulate(backwards[known])
    places = np.searchsorted(heights, heights[0] + np.array(_LEVELS) * (heights[-1] - heights[0]))
    steps, lengths = set((program.steps - 1 - known[places]).tolist()), np.diff(program.mesh)
    return any(fastest_rate(program, run, step) * lengths[step] > STABLE for step in steps)


@compiled
def _pull(symbols: Dynamics) -> Buffered:
    seeds = symbols.kind.sym("seeds", symbols.z.numel())
    return bound([*symbols.arguments, seeds], adjoint(symbols.rhs, [symbols.z], seeds))
