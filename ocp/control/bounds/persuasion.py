"""The relaxation of `sis-persuasion` to two states, log y and zI, for a sender who chooses mu_S to keep y low.

No path that is better than the policy in hand takes y above a cap. Below it those shown "S" all but never protect, so
zS is a known function of time. The control becomes d = dU_I, in which the steep logit choice is easy to follow.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ....models.compiled import Array
from ....models.compiled.intervals import enclose
from ....models.library.sis_persuasion import sis_persuasion
from ....models.model import Model
from .polynomials import Ring
from .relaxation import Regime, Relaxation
from .statement import NoBound, Statement, tape_of

# Levels of sigma*d, closest where the best policies hold it. Below the first, the target of zI is within 4e-4 of 1.
_LEVELS = np.array([-8, -6, -4, -2, 0, 1.2, 2.4, 3.6, 4.4, 5, 5.6, 6.2, 7, 8, 10])
_SIGNALS = 5  # levels of a mu_S that has a cost, over each stretch where otherwise its two ends would do
_INDIFFERENCE = -10  # the most that sigma*dU_S may be: below the levels, which keeps mu_S a smooth function of d
# Knots, as shares of each range: close while the behaviour settles, near the end, and near the cap.
_TIMES = np.array([0, 0.5, 1, 2, 3, *np.linspace(4.5, 19.5, 9), 21, 22, 23]) / 23
_LOG_SHARES = (
    np.array([0, 97, 218, 330, 446, 549, 629, 702, 767, 818, 860, 896, 922, 946, 963, 975, 987, 995, 1000]) / 1e3
)
_UNPROTECTED = np.array([0, 0.1, 0.3, 0.6, 1])


def is_persuasion(model: Model) -> bool:
    """Whether the `model` has the very equations of `sis-persuasion` with logit choice, whatever its name."""
    own = sis_persuasion()
    pairs = [(own.equations, model.equations), (own.outputs, model.outputs)]
    same = all(name in theirs and theirs[name].tree == f.tree for ours, theirs in pairs for name, f in ours.items())
    return same and model.states == own.states


def relax_persuasion(statement: Statement, cost: float) -> Relaxation:
    """The relaxation of a `statement` about `sis-persuasion`, for the paths that cost less than `cost`."""
    form, names = statement.form, ("alpha", "gamma", "beta_P", "beta_U", "C_P", "C_U", "L", "sigma", "mu_I")
    _require(list(form.controls) == ["mu_S"], "mu_S to be the only control")
    _require(form.model.constants.keys() >= set(names), "constant parameters")
    alpha, gamma, beta_P, beta_U, C_P, C_U, L, sigma, mu_I = (form.model.constants[name] for name in names)
    weight, rest = _split_cost(statement)
    _require(mu_I == 1 and C_U > C_P and sigma > 0, "mu_I = 1, C_U > C_P and sigma > 0")
    y0, zS0, zI0 = statement.first
    _require(0 < y0 < 1 and 0 <= alpha <= 1, "y to start between 0 and 1")
    _require(0 <= min(zS0, zI0, form.controls.low[0]) <= max(zS0, zI0, form.controls.high[0]) <= 1, "shares in [0, 1]")

    slow, fast = sorted((beta_P, beta_U))
    # As y' <= fast*(endemic - y)*y, a path has cost more than `cost` by the time that it passes the cap.
    endemic = 1 - gamma / fast
    cap = max(y0, endemic - (endemic - y0) * np.exp(-fast * cost / weight))
    # And y' >= (alpha*slow*(1 - y) - gamma)*y.
    floor = y0 * np.exp(form.horizon * min(alpha * slow * (1 - cap) - gamma, 0))
    if alpha * slow > gamma:
        floor = max(floor, min(y0, 1 - gamma / (alpha * slow)))
    _require(0 < floor < cap, "y to be able to change")
    keenest = sigma * ((1 - alpha) * L * fast * cap - C_P)
    _require(
        keenest <= _INDIFFERENCE,
        f'that those shown "S" hardly protect: sigma*dU_S may reach {keenest:.3g}, which is above {_INDIFFERENCE}',
    )

    point, d, free = ca.SX.sym("point", 3), ca.SX.sym("d"), ca.SX.sym("free", 2)
    t, y, zI = point[0], ca.exp(point[1]), point[2]
    zS = 1 - (1 - zS0) * ca.exp(form.start - t)  # The true one is lower by at most exp(keenest).
    b = beta_P + (beta_U - beta_P) * zI
    slop = np.array([fast * np.exp(keenest), 0])

    def regime(u: ca.SX, misled: ca.SX, target: ca.SX, *grids: Array) -> Regime:
        """`misled` is the share of all people who are susceptible and shown "I": (1 - mu_S)*(1 - y)."""
        exposed = (1 - y) * (alpha + (1 - alpha) * zS) - (1 - alpha) * misled * (zS - zI)
        signal = 1 - misled / (1 - y)
        flow = ca.vertcat(
            weight * y + ca.substitute(rest, statement.u, ca.fmax(signal, 0)), exposed * b - gamma, target - zI
        )
        box, curved = np.array([grid[[0, -1]] for grid in grids]).T[:, None], tuple(len(grid) > 2 for grid in grids)
        return Regime(point, u, flow, box, grids, curved, signal, ca.SX(0, 1), slop)

    # Solving dU_I = d gives the share misled. To let it pass 1 - y only adds paths.
    highest = C_U - C_P
    misled = y * (highest - d) / (C_P + d - (1 - alpha) * L * b * y)
    levels, costly = _LEVELS[sigma * highest > _LEVELS] / sigma, ca.depends_on(rest, statement.u)
    levels = np.append(levels, np.linspace(levels[-1], highest, _SIGNALS if costly else 2)[1:])
    swayed = regime(d, misled, 0.5 - 0.5 * ca.tanh(sigma * d / 2), levels)
    # For any lower d, mu_S is free and the target of zI is near 1.
    near = 0.5 - 0.5 * np.tanh(_LEVELS[0] / 2)
    signals = np.linspace(0, 1, _SIGNALS if costly else 2)
    careless = regime(free, (1 - free[0]) * (1 - y), free[1], signals, np.array([near, 1]))

    knots = form.start + form.horizon * _TIMES, np.log(floor) + np.log(cap / floor) * _LOG_SHARES, _UNPROTECTED
    origin = np.array([form.start, np.log(y0), zI0])
    return Relaxation((swayed, careless), origin, knots, np.zeros(0), 0.0, cost, ceiling=cost)


def _split_cost(statement: Statement) -> tuple[float, ca.SX]:
    """The w and the g of a running cost w*y + g(mu_S). As w > 0 and g >= 0, no path costs less than w*integral(y)."""
    rest = ca.substitute(statement.running, statement.x[0], ca.SX(0))
    running, terminal = Ring(statement.variables).expand(ca.vertcat(statement.running - rest, statement.terminal))
    weight, (low, high) = running.get(((1, 1),), 0.0), statement.box[:, None]
    least = enclose(tape_of(statement.variables, rest), low, high, np.zeros(0))[0][0].item()
    apart = len(running) == 1 and not terminal and not ca.depends_on(rest, ca.vertcat(statement.t, statement.x))
    _require(apart and weight > 0 and least >= 0, "a cost that is a multiple of y plus a cost of mu_S of at least zero")
    return weight, rest


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise NoBound(f"the relaxation of sis-persuasion to two states needs {what}")
