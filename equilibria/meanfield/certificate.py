"""The checks of an equilibrium, and the exploitability of any policy. None of them uses the collocation equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...models.accepted import ValueLike
from ...models.compiled import Array, Kernel, compiled
from ...models.errors import InputError, SolveError, choice, table
from ...models.integration.curves import Curve
from ...models.parameters import read_value
from ...models.results import Certificate, Check
from ...ocp.nlp.collocation import split
from .game import Game
from .marching import PLACES, March, march
from .mesh import even_mesh, local_errors, most_steps, sampled, stable_parts
from .system import KNOBS, RESPONSE, SHARP, Equations, System

_TRIALS = 12


class Played(NamedTuple):
    """The population under a policy, a best responder's costs-to-go in it, and what that person gains, by group."""

    x: Array
    u: Array
    gain: Array


def play(system: System, mesh: Array, x: Array, a: Array, p: Array) -> Played:
    """Solve one person's problem against the shares `x` that the controls `a` bring about.

    The gain is the integral of the policy's excess over the least Hamiltonian, weighted by where the policy leads.
    This equals the difference of the two expected costs, and loses no digits to cancellation. The smoothing in `p`
    is switched off, in place.
    """
    e = system.equations
    p[..., KNOBS.index("(smoothing)")] = SHARP
    z = system.mix(_passed_under(e)(x, a, p)[0])
    u = march(system, March.VALUES, mesh, system.terminal(x[-1, -1])[0], np.concatenate([x, z], axis=-1), p)
    excess = _excess(e)(x, u, z, a, p)[0][..., 0]
    return Played(x, u, np.diff(mesh) @ (np.array([1, 4, 1]) / 6 @ excess))


def certify(system: System, path: Curve, tolerance: float, effort: int = 1) -> tuple[Certificate, Array]:
    """The certificate of a path, and each group's exploitability. `effort` multiplies the steps of the checks."""
    game, nx = system.game, system.nx
    least: Any = min(path.degree, 2)
    if path.degree > 3:
        least = np.maximum(path.degree, 160 * np.diff(path.breaks) / game.horizon) * max(1e-6 / tolerance, 1) ** 0.25
    parts = np.maximum(stable_parts(system, path, 0.7), least) * effort
    mesh = split(path.breaks, np.ceil(parts * min(1, most_steps(system) / parts.sum())))
    p = system.data_on(mesh, PLACES)
    y = path.on(mesh, PLACES).reshape(*p.shape[:-1], -1)
    a, scale = system.at("choice", y, p), system.scale(y)
    played = play(system, mesh, march(system, March.SHARES_UNDER, mesh, game.start, a, p), a, p)
    names = system.names

    def worst(name: str, faults: Array, times: Array, allowed: float, names: list[str] = names) -> Check:
        piece, group, entry = np.unravel_index(np.argmax(faults), faults.shape)
        who = f" of {game.model.groups[group]}" if game.model.groups else ""
        detail = f"largest in {names[entry]}{who} near t = {times[piece]:.4g}"
        return Check(name, float(faults[piece, group, entry]), allowed, detail)

    gaps = np.abs(np.concatenate([played.x, played.u], axis=-1) - y).max(axis=1) / scale
    outside = np.maximum(-played.x[..., : system.nu], 0).max(axis=1) / scale[: system.nu]
    every = 1 + len(path.breaks) * min(system.groups, 100) // 1000
    undercut = _undercut(system, path, every) / scale[nx:]
    checks = (
        Check(
            "exploitability", float(np.abs(played.gain).max()), tolerance * system.stake(y), "the most that one gains"
        ),
        worst("ode residual", local_errors(system, path), path.breaks, tolerance),
        worst("shares", gaps[..., :nx], mesh, tolerance),
        worst("values", gaps[..., nx:], mesh, 10 * tolerance, names[nx:]),
        worst("best response", undercut, path.breaks[::every], tolerance, list(game.places)),
        worst("no negative share", outside, mesh, tolerance),
    )
    return Certificate(checks), np.maximum(played.gain, 0)


def _undercut(system: System, path: Curve, every: int) -> Array:
    """By how much trial controls beat the derived best response, as a cost over the horizon.

    This catches a Hamiltonian that is not convex. The trials are corners, points all over the box and points nearby.
    """
    e, (y, p) = system.equations, sampled(system, path, (0.5,))
    y, p = (part[::every] for part in (y, p))
    p[..., KNOBS.index("(smoothing)")] = SHARP
    z = system.met(y, p)
    _, low, high, best, least = system.call(RESPONSE, y, z, p)
    reach = 10 * (1 + np.abs(best))
    low, high = np.maximum(low, best - reach), np.minimum(high, best + reach)
    draws = np.random.default_rng(0).random((len(y), _TRIALS, 1, best.shape[-1]))
    draws[:, :4] = draws[:, :4].round()
    trials = low + draws * (high - low)
    trials[:, -4:] = best + (trials[:, -4:] - best) * np.array([0.1, 0.03, 0.01, 0.001])[:, None, None]
    tried = _hamiltonian(e)(y, z, trials, p)[0]
    return np.fmax.reduce(least - tried, axis=1, initial=0) * system.game.horizon


def exploitability(game: Game, policy: Mapping[str, ValueLike | Sequence[ValueLike] | Array]) -> float | Array:
    """What one person gains by a best response when everyone else keeps to a policy.

    Args:
        game: The game.
        policy: Each control, given as a parameter is. Its expressions may use the shares of the own group. A control
            that is left out has the model's value.

    Returns:
        The gain, in the units of the costs; an array if there are groups.

    Raises:
        InputError: If a control is unknown, has no value or leaves its bounds.
        SolveError: If the gain does not settle as the steps shrink.
    """
    given, rules = table("problem.policy", policy), {}
    for name in given:
        choice(f"problem.policy.{name}", "control", name, [*game.controls, *game.choices])
    for k, (name, (control, _)) in enumerate(game.choices.items()):
        key, source = f"problem.policy.{name}", given.get(name, given.get(control, game.model.parameters.get(control)))
        if source is None:
            raise InputError(key, "missing: a policy needs a value for every control.")
        many = game.model.groups and isinstance(source, list | tuple | np.ndarray)
        entries = game.model.by_group(key, source) if many else [source]
        rules[f"(policy {k})"] = tuple(read_value(key, entry) for entry in entries) if many else read_value(key, source)
    system = System(game, rules)
    follow = _policy(system.equations)
    mesh, last = even_mesh(system, 200), np.full(system.groups, np.inf)
    while len(mesh) <= most_steps(system):
        p = system.data_on(mesh, PLACES)
        x = march(system, March.SHARES_BY_RULE, mesh, game.start, p[..., :0], p)
        a, low, high = follow(x, p)
        with np.errstate(all="ignore"):
            gain = (played := play(system, mesh, x, a, p)).gain
        if np.abs(gain - last).max() <= 1e-6 * np.abs(gain).max() + 1e-13 * np.abs(played.u).max():
            for *where, k in np.argwhere((a < low - 1e-9) | (a > high + 1e-9)):
                at = f"{a[(*where, k)]:.6g} at t = {p[(*where, 0)]:.4g}"
                raise InputError(f"problem.policy.{list(game.choices)[k]}", f"{at} is outside the control's bounds.")
            return np.maximum(gain, 0) if game.model.groups else max(float(gain[0]), 0.0)
        mesh, last = split(mesh, 2), gain
    raise SolveError("The exploitability of this policy does not settle as the steps shrink.")


@compiled
def _passed_under(e: Equations) -> Kernel:
    return Kernel([e.x, e.a, e.p], [e.passed])


@compiled
def _hamiltonian(e: Equations) -> Kernel:
    return Kernel([e.y, e.z, e.a, e.p], [e.hamiltonian])


@compiled
def _excess(e: Equations) -> Kernel:
    excess = ca.dot(e.x[: e.u.numel()], e.hamiltonian - e.respond(e.hamiltonian))
    return Kernel([e.x, e.u, e.z, e.a, e.p], [excess])


@compiled
def _policy(e: Equations) -> Kernel:
    if ca.depends_on(e.rule, ca.vertcat(e.z, e.a)):
        raise InputError("problem.policy", "a policy may use time, parameters and shares, but no mixing or control.")
    return Kernel([e.x, e.p], [e.rule, e.low, e.high])
