"""The verb `solve`: a guess from sweeps, a method's own iteration, continuation if that fails, and refinement."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, SolveError, shown
from ...models.integration.curves import Curve
from ...models.progress import Stopwatch, phase, progress
from ...models.results import Certificate
from ...ocp.nlp.collocation import scheme, split
from ...ocp.solvers.catalogue import Solver
from .certificate import certify
from .equilibrium import Equilibrium
from .game import Game
from .marching import PLACES, March, march
from .mesh import MAX_NUMBERS, even_mesh, local_errors, most_steps, refined, sampled, stable_parts
from .methods import Collocation, FixedPoint, Method, Sweeps
from .structured import newton
from .sweeps import iterate, sweep
from .system import SHARP, System
from .transcription import Transcription

_FEW = 100  # shares in all, up to which collocation is the default
_CONTINUATION_STEPS = 200  # enough to double the foresight from 1e-15, with a failure after each success
_LEAST_FACTOR = 1.1  # by which it is still worth steepening a ramp
_SETBACKS = 2  # failures to steepen the ramps that are borne once an answer is verified
_CLAIM = "An equilibrium: nobody gains by acting otherwise. There may be others."


def solve(
    game: Game, method: Method | None = None, *, guess: Equilibrium | None = None, strict: bool = True
) -> Equilibrium:
    """A Nash equilibrium of the game.

    Args:
        game: The game.
        method: By default, collocation for a few groups and sweeps for many.
        guess: An equilibrium of a game with the same states and groups, to start from.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        One equilibrium; there may be others.

    Raises:
        InputError: If a formula has an unknown name, the guess does not fit, or the mesh is too large for the method.
        SolveError: If an equation is undefined at the start; or if no answer is verified, unless `strict` is false.
    """
    watch, method = Stopwatch(), method or Method()
    if not isinstance(game, Game) or not isinstance(method, Method):
        raise InputError("", f"expected a Game and a Method of mean field games, got {shown(game)}, {shown(method)}.")
    system, start = System(game), None
    if guess is not None:
        if not isinstance(guess, Equilibrium) or guess.game.start.shape != game.start.shape:
            raise InputError("guess", "expected an equilibrium of a game with the same states and groups.")
        start = Curve(guess.path.breaks * (game.horizon / guess.game.horizon), guess.path.coefficients)
    with np.errstate(all="ignore"):
        flat = _inspect(system)
        if type(method) is Method:
            few = game.start.size <= _FEW or flat
            result = _Search(system, (Collocation if few else Sweeps)(**vars(method)), flat).run(start)
            if result.status != "verified" and not few and _most_intervals(system, Collocation.degree) >= 40:
                result = _Search(system, Collocation(**vars(method)), flat).run(start)
        elif isinstance(method, FixedPoint):
            result = _published(system, method)
        else:
            result = _Search(system, method, flat).run(start)
    return result.conclude(watch, strict)


def solve_ramped(game: Game, method: Method, steepness: float, guess: Equilibrium | None) -> Equilibrium | None:
    """The equilibrium if all-or-nothing choices were ramps, `steepness` times as steep as the first ones of `solve`.

    It has no certificate, and is None if none was found. A `guess`, which this function gave, lends its own ramps.
    """
    system, collocation = System(game), Collocation(**vars(method))
    search = _Search(system, collocation, True)
    system.smoothing = guess.smoothing if guess else search.gentlest() / steepness
    if not (guess and search.steepen(guess.path)):
        wanted, system.smoothing = system.smoothing, max(search.gentlest(), system.smoothing)
        found, factor = search.begin() or search.continuation(), 2.0
        while found and system.smoothing > wanted:
            search.refine(1e3 * method.tolerance)
            before, system.smoothing = system.smoothing, max(wanted, system.smoothing / factor)
            if not search.steepen(search.path):
                system.smoothing, factor = before, factor**0.5
                found = factor > _LEAST_FACTOR
        if not found:
            return None
    search.refine(method.tolerance / 2)
    return Equilibrium(game=game, path=search.path, gains=np.full(system.groups, np.nan), smoothing=system.smoothing)


def _inspect(system: System) -> bool:
    """Whether a choice is all or nothing. Equations that are undefined at the start are named."""
    game = system.game
    y = np.concatenate([game.start, system.terminal(game.start)[0]], axis=1)
    p = system.data_on(even_mesh(system, 20), (0.5,))[:, 0]
    flat = system.is_flat(np.broadcast_to(y, (len(p), *y.shape)), p)
    for _, entry in np.argwhere(~np.isfinite(system.slope(y, system.data(0.0)))):
        raise SolveError(f"The equation for {system.names[entry]} is undefined at t = 0: see its rates and costs.")
    return flat


def _undefined(system: System) -> str:
    """The first equation that is undefined on the course of people who ignore the future, as a sentence."""
    game, mesh = system.game, even_mesh(system, min(2000, most_steps(system)))
    p = system.data_on(mesh, PLACES)
    u = np.zeros((*p.shape[:-1], system.nu))
    x = march(system, March.SHARES, mesh, game.start, u, p)
    slopes = system.slope(np.concatenate([x, u], axis=-1), p)[:, 0]
    for step, group, entry in np.argwhere(~np.isfinite(slopes)):
        if np.abs(x[step, 0, group, : system.nu]).max() <= 2:
            return f"The equation for {system.names[entry]} is undefined near t = {mesh[step]:.4g}."
        return f"Near t = {mesh[step]:.4g} a rate is undefined, or too fast for this horizon."
    return ""


def _most_intervals(system: System, degree: int) -> int:
    """What the memory for Newton's factorisation allows."""
    n, K = system.nx + system.nu, system.groups
    return min(4000, 4 * MAX_NUMBERS // (6 * (K * n) ** 2 + 3 * K * (degree * n) ** 2))


def _answer(system: System, path: Curve, method: Method, ran: dict[str, Any], why: str = "") -> Equilibrium:
    certificate, gains = Certificate(), np.full(system.groups, np.nan)
    if not why:
        with phase("verify"):
            certificate, gains = certify(system, path, method.tolerance)
            # The checks' own steps may be too long for a polynomial of high degree.
            if path.degree > 3 and certificate["ode residual"].passed and 1 < _excess(certificate) < 30:
                certificate, gains = certify(system, path, method.tolerance, effort=3)
    return Equilibrium(
        game=system.game,
        path=path,
        gains=gains,
        smoothing=system.smoothing,
        certificate=certificate,
        claim=_CLAIM,
        method={"name": method.name, "solver": None, "tolerance": method.tolerance, "intervals": len(path.breaks) - 1}
        | ran,
        labels=system.game.model.member.labels,
        failure=("unsolved", why) if why else None,
    )


def _excess(certificate: Certificate) -> float:
    return max(check.value / check.tolerance for check in certificate)


def _published(system: System, method: FixedPoint) -> Equilibrium:
    steps, limit = round(system.game.horizon / method.step), method.max_iterations or 300
    if steps > most_steps(system):
        raise InputError("method.step", f"that makes {steps} steps, and the limit here is {most_steps(system)}.")
    path, change = iterate(system, even_mesh(system, steps), method.damping, min(method.tolerance, 1e-7), limit)
    why = ""
    if not change <= min(method.tolerance, 1e-7):
        what = f"still moves by {change:.2g} after {limit} iterations" if np.isfinite(change) else "blows up"
        why = f"The fixed-point iteration does not converge: it {what}. Lower method.damping, or use collocation."
    result = _answer(system, path, method, {"step": method.step, "damping": method.damping}, why)
    if result.status == "unverified":
        note = "Euler's error is in proportion to method.step; raise method.tolerance to accept it."
        return replace(result, warnings=(note,))
    return result


class _Search:
    """One method's way to an equilibrium. `path` is always the best so far."""

    path: Curve

    def __init__(self, system: System, method: Method, flat: bool) -> None:
        self.system, self.method, self.flat, self.tolerance = system, method, flat, method.tolerance
        self.why, self.ran = "", dict[str, Any]()
        self.collocates = isinstance(method, Collocation)
        if isinstance(method, Collocation):
            self.scheme, self.solver = scheme("gauss", method.degree), Solver.read(method.solver, square=True)
            self.most = _most_intervals(system, method.degree)
            self.ran = {"solver": self.solver.name, "degree": method.degree}
        else:
            self.most = most_steps(system) // 2
        self.mesh = even_mesh(system, method.intervals or (12 if self.collocates else 50))
        if len(self.mesh) > self.most:
            raise InputError(
                "method.intervals",
                f"with {system.groups} groups {method.name} has memory for {self.most} intervals, and this game needs "
                f"at least {len(self.mesh) - 1}." + " Use sweeps." * self.collocates,
            )

    def gentlest(self) -> float:
        """The smoothing at which a ramp is as wide as a person's whole cost."""
        system, smoothing = self.system, self.system.smoothing
        system.foresight, system.smoothing = 0.0, 1.0
        myopic = self.guess(3)
        system.foresight, system.smoothing = 1.0, smoothing
        return system.stake(sampled(system, myopic, (0.0,))[0]) / system.game.horizon

    def run(self, start: Curve | None) -> Equilibrium:
        system = self.system
        if self.flat:
            system.smoothing = self.gentlest()
        found = start is not None and not self.flat and self.attempt(self.mesh, start)
        found = found or self.begin() or self.continuation()
        if not found:
            why = f"No equilibrium was found: {self.why} {_undefined(system)}".strip()
            return _answer(system, self.path, self.method, self.ran, why)
        # Sweeps have fitted their mesh already, and with many groups a look at it is dear.
        if not (self.collocates or self.flat):
            result = _answer(system, self.path, self.method, self.ran)
            if result.status == "verified":
                return result
        self.refine(self.tolerance / 2)
        if self.flat and (best := self.sharpen()):
            return best
        result = _answer(system, self.path, self.method, self.ran)
        for _ in range(4):
            if result.status == "verified" or not result.certificate["best response"].passed:
                break
            if not self.attempt(split(self.path.breaks, 2), self.path):
                break
            self.refine(self.tolerance / 2)
            result = _answer(system, self.path, self.method, self.ran)
        return result

    def guess(self, sweeps: int, tolerance: float = 3e-2) -> Curve:
        """A few sweeps, on steps short enough to be stable."""
        steps = 40
        while True:
            path, change = sweep(self.system, even_mesh(self.system, steps), tolerance, sweeps)
            steps *= 3
            if steps > min(most_steps(self.system), 30_000):
                return path
            if np.isfinite(change) and stable_parts(self.system, path, 2.0).max() == 1:
                return path

    def begin(self) -> bool:
        for sweeps, tolerance in ((2, 3e-2), (40, 1e-3)) if self.collocates else ((60, 4 * self.tolerance),):
            self.path = self.guess(sweeps, tolerance)
            if self.attempt(self.mesh_for(self.path), self.path):
                return True
        return False

    def mesh_for(self, guess: Curve) -> Array:
        """The first mesh, cut further where the method's polynomials cannot follow the guess."""
        if not self.collocates:
            errors = local_errors(self.system, guess).max(axis=(1, 2))
            mesh = refined(self.system, guess, errors, self.tolerance / 8)
            return self.mesh if len(self.mesh) > len(mesh) or len(mesh) > self.most else mesh
        mesh, nodes = self.mesh, self.scheme.nodes
        scale = np.tile(self.system.scale(sampled(self.system, guess, (0.0,))[0]), self.system.groups)
        for _ in range(5):
            last = np.abs(self.scheme.curve(mesh, guess.on(mesh, nodes)).coefficients[:, -1] / scale).max(axis=1)
            if not (last > 1e-4).any() or 2 * len(mesh) > self.most:
                break
            mesh = split(mesh, np.where(last > 1e-4, 2, 1))
        return mesh

    def attempt(self, mesh: Array, guess: Curve, limit: int | None = None) -> bool:
        """Solve on this mesh. Success replaces `path`, and failure sets `why`."""
        system, allowed, path = self.system, self.method.max_iterations, None
        if len(mesh) > self.most:
            self.why = f"it would take more than {self.most} intervals."
        elif not self.collocates:
            path, change = sweep(system, mesh, self.tolerance / 10, allowed or 100, guess)
            if not change <= self.tolerance / 10:
                path, self.why = None, f"the sweeps do not converge (they last moved by {change:.2g}); try collocation."
        elif self.solver.name == "newton":
            allowed = allowed or self.solver.max_iterations or limit or 40
            path = newton(system, self.scheme, mesh, guess, self.tolerance / 100, allowed)
            self.why = "Newton's method does not converge."
        else:
            outcome, path, _ = Transcription(system, self.scheme, mesh).solve(
                self.solver, guess, mode="near", tolerance=min(1e-9, self.tolerance / 100), iterations=allowed or 40
            )
            if outcome.status != "optimal" or not outcome.violation <= max(1e-8, self.tolerance / 10):
                path, self.why = None, f"{outcome.message}."
        if path is not None:
            self.path = path
        return path is not None

    def refine(self, target: float) -> None:
        for _ in range(12):
            errors = local_errors(self.system, self.path).max(axis=(1, 2))
            if errors.max() <= target:
                return
            progress(f"{len(errors)} intervals, error {errors.max():.1e}")
            if not self.attempt(refined(self.system, self.path, errors, target), self.path):
                return

    def continuation(self) -> bool:
        """Raise the people's foresight from none, where the two halves of the system part, to all of it."""
        system, self.ran["continuation"] = self.system, True
        system.foresight, last = 0.0, self.path
        guess, reached, step = self.guess(3, 0.0), 0.0, 0.05
        alive = self.attempt(self.mesh_for(guess), guess)
        for _ in range(_CONTINUATION_STEPS):
            # The stronger a cost, the less foresight it takes to change everything, so steps are judged as shares.
            if not alive or reached == 1 or step < max(1e-4 * reached, 1e-15):
                break
            system.foresight = min(1.0, reached + step)
            if self.attempt(self.path.breaks, self.path, 15):
                reached, step = system.foresight, 2 * step
                progress(f"continuation at {reached:.3g} of 1")
                self.refine(max(1e-4, self.tolerance))
            else:
                step /= 4
        system.foresight = 1.0
        if reached < 1:
            self.path, self.why = last, f"{self.why} Continuation in people's foresight stops at {reached:.3g} of 1."
        return reached == 1

    def steepen(self, before: Curve) -> bool:
        """Solve from a path that had gentler ramps, or the same ramps in other places.

        Its own mesh comes first. Where people are indifferent the old path misses the new equations everywhere, though
        the new one is as smooth, so refining by that would double the mesh each time.
        """
        if self.attempt(before.breaks, before, 25):
            return True
        errors = local_errors(self.system, before).max(axis=(1, 2))
        return self.attempt(refined(self.system, before, errors, 1e3 * self.tolerance), before, 25)

    def sharpen(self) -> Equilibrium | None:
        """Steepen the ramps of all-or-nothing choices until the shares no longer move: the last verified answer.

        Where people are indifferent for a stretch of time the shares settle slowly, and rounding may end this first.
        """
        system, factor, best, setbacks = self.system, 4.0, None, 0
        for _ in range(60):
            before, smoothing = self.path, system.smoothing
            if factor < _LEAST_FACTOR or smoothing <= SHARP or setbacks > _SETBACKS:
                break
            system.smoothing = smoothing / factor
            if not self.steepen(before):
                system.smoothing, factor, setbacks = smoothing, factor**0.5, setbacks + bool(best)
                continue
            self.refine(self.tolerance / 2)
            times, self.ran["smoothing"] = self.path.breaks, system.smoothing
            moves = (self.path(times) - before(times)).reshape(len(times), system.groups, -1)[..., : system.nx]
            error = np.abs(moves / system.scale(sampled(system, before, (0.0,))[0])[: system.nx]).max()
            error /= factor**0.5 - 1
            result = _answer(system, self.path, self.method, self.ran)
            if result.status == "verified":
                doubt = (
                    "A choice is all or nothing, and people are almost indifferent for a while. The costs are sure, "
                    f"but the shares may be off by about {error:.1g} of their peaks around its switches."
                )
                best = result if error <= 3 * self.tolerance else replace(result, warnings=(doubt,))
            if error <= 3 * self.tolerance:
                return result if result.status == "verified" else None
            if best and result.exploitability > 3 * best.exploitability and result.status != "verified":
                break
            factor = min(4.0, factor**1.5)
        return best
