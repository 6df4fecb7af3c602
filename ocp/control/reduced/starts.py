"""Where the reduced-space method begins: a mesh that follows the model, and a few policies."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ....models.compiled import Array
from ....models.integration.fixed_steps import MAX_STEPS
from ..certificate import VIOLATION
from ..normal_form import NormalForm
from ..plan import Policy
from .shooting import Run, Shooting
from .stability import STABLE, Stiff, fastest_rate, is_unstable

_FIRST_STEPS = 16
_ROUGH = 3e-2  # how closely two meshes must agree, for the coarser to serve until the optimum is near
_LEVELS = (0.0, *(2.0 ** -np.arange(10.0, 0, -1)), 0.75, 1.0)  # of the bounds: a supply may allow a small part of them


def first_program(asked: NormalForm, periods: int, guess: Policy | None) -> tuple[Shooting, Run]:
    """The coarsest program that follows the model roughly, and in it the guess or else the best even policy."""
    program = Shooting(asked, periods, asked.horizons.max / _FIRST_STEPS)
    while True:
        run = program.tightened(program.unknowns(guess)) if guess else _best_even(program)
        hopeless = not program.halvings and fastest_rate(program, run, 0) * np.ptp(program.mesh) > STABLE * MAX_STEPS
        if hopeless or not program.may_halve:
            raise Stiff
        if program.error(run) <= _ROUGH and not is_unstable(program, run):
            return program, program.rescaled(run)
        program = program.halved()


def span(program: Shooting, x: Array) -> tuple[Array, Array]:
    """Finite ends for each unknown: its bounds, or a stretch around x."""
    widths = program.widths(x)
    return (
        np.where(np.isfinite(program.low), program.low, x - widths),
        np.where(np.isfinite(program.high), program.high, x + widths),
    )


def _best_even(program: Shooting) -> Run:
    """The best of the guesses in the bounds, and of the policies that set all to one level of their range."""
    asked = program.asked
    design = [bounds.start for bounds in asked.design.values()]
    guess = program.unknowns(Policy.constant(program.edges, asked.controls.each("start")).with_design(design))
    low, high = span(program, guess)
    levels = [guess, *(low + level * (high - low) for level in _LEVELS)]
    program.rescaled(program.tightened(levels[1]))

    def rank(run: Run) -> tuple[float, float]:
        return max(program.violation(run), VIOLATION), run.cost

    return min(map(program.tightened, levels), key=rank)


def other_starts(program: Shooting, first: Run, seed: int, guessed: bool) -> Iterator[Run]:
    """After a guess, the best even policy; then random ones of like effort, which favour some groups and periods."""
    if guessed:
        sizes = program.sizes
        even, program.sizes = _best_even(program), sizes
        yield program.run(even.x)
    rng, (low, high) = np.random.default_rng(seed), span(program, first.x)
    effort = np.clip(np.mean((first.x - low) / np.where(high > low, high - low, 1)), 0.05, 0.5)
    while True:
        yield program.tightened(low + np.minimum(effort * rng.exponential(size=len(low)), 1) * (high - low))
