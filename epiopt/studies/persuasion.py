"""Figures 1 to 4 of the persuasion paper, and its printed values and claims."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import models, ocp
from ..equilibria.persuasion import mu_max, mu_min, sne_grid, static_signal
from ..output.figures import COLOURS, course, line, panels
from . import Claim, Exhibit, Note

TITLE = "Persuasion in an SIS epidemic"
SOURCE = 'U. Maitra, A. R. Hota and P. E. Paré, "Optimal Bayesian Persuasion for Containing SIS Epidemics".'

A = models.sis_persuasion(C_P=25, C_U=32)
B = models.sis_persuasion(beta_P=0.7, beta_U=0.9, C_P=19, C_U=20)
D = models.sis_persuasion()
Findings = Iterator[Claim | Exhibit | Note]


def findings() -> Findings:
    yield from static()
    yield from dynamic()
    yield from noisy()
    yield from beyond()


def static() -> Findings:
    for where, model, printed in (
        ("Figure 1, left", A, "0.566"),
        ("Figure 1, right", B, "0.349"),
        ("Figure 2", D, "0.548"),
    ):
        yield Claim.value(where, "mu_max", printed, mu_max(model))
    yield Claim.value("Figure 1, left", "mu_min", "-2.028", mu_min(A))
    protected = A.constants["alpha"] * A.constants["beta_P"] / A.constants["gamma"]
    yield Claim.value(
        "Text", "reproduction number when all protect (it is beta_P/gamma, without alpha)", "2.5", protected
    )

    mu = np.linspace(0.01, 0.96, 191)
    y = {name: sne_grid(model, mu_S=mu).values["y"] for name, model in (("A", A), ("B", B))}
    best, steps = static_signal(A).design["mu_S"], np.diff(y["B"])
    yield Claim.statement(
        "Theorem 2",
        "Under Assumption 2 the best static signal is mu_max",
        abs(best - mu_max(A)) < 1e-6,
        f"the MPEC gives {best:.6f}",
    )
    shaped = (np.diff(y["A"][mu < best]) < 0).all() and (np.diff(y["A"][mu > best]) > 0).all()
    yield Claim.statement("Figure 1, left", "y falls until mu_max, then rises", shaped, f"least y {y['A'].min():.4f}")
    yield Claim.statement(
        "Figure 1, right",
        "Without Assumption 2, y is least at the left end",
        y["B"].argmin() == 0,
        f"least at mu_S = {mu[y['B'].argmin()]:.2f}",
    )
    flat = mu[:-1][steps < 1e-12]
    yield Claim.statement(
        "Figure 1, right", "y rises throughout", not len(flat), f"flat from mu_S = {flat.min(initial=1):.2f}"
    )
    figure, grid = panels(2)
    for axes, name, model, title in zip(grid, y, (A, B), ("Assumption 2 holds", "Assumption 2 fails"), strict=True):
        axes.plot(mu, y[name], label="equilibrium")
        axes.axvline(mu_max(model), color=COLOURS[1], linestyle="--", label=f"mu_max = {mu_max(model):.3f}")
        axes.set(title=title, xlabel="mu_S: chance of telling a susceptible the truth", ylabel="infected share y")
        axes.legend()
    caption = "Figure 1. The stationary equilibrium against the signal. "
    caption += "Left: beta_P, beta_U, C_P, C_U = 0.5, 0.65, 25, 32. Right: 0.7, 0.9, 19, 20."
    yield Exhibit("figure-1", caption, figure, {"mu_S": mu, "y_left": y["A"], "y_right": y["B"]})


def dynamic() -> Findings:
    def problem(c: float) -> ocp.Problem:
        return ocp.Problem(D, {"mu_S": (0, 1)}, 23, 46, "y + c*(1 - mu_S)^2", parameters={"c": c})

    free, costly = ocp.solve(problem(0)), ocp.solve(problem(0.8))
    local = ocp.solve(problem(0), ocp.MultipleShooting(search="local"), guess={"mu_S": mu_max(D)})
    fixed, times = models.simulate(D.with_parameters(mu_S=mu_max(D)), 23), np.linspace(0, 23, 2301)
    truth = np.trapezoid(models.simulate(D, 23).sample("y", times), times)
    gap, signal = free.sample("y", times) - fixed.sample("y", times), free.controls["mu_S"]
    yield Claim.cost(
        "Figure 2",
        "No cost is printed; a local solve from mu_max, our stand-in for the paper's, costs",
        local.objective,
        free.objective,
    )
    yield Claim.statement(
        "Figure 2",
        "The dynamic signal keeps y lower than the static one throughout",
        gap.max() <= 1e-9,
        f"lower by up to {-gap.min():.3f}",
    )
    spike = free.times[signal.argmax()]
    yield Claim.statement(
        "Figure 2",
        "The signal spikes between t = 10 and 15",
        10 <= spike <= 15,
        f"it is highest, {signal.max():.3f}, at t = {spike:g}",
    )
    yield Claim.statement(
        "Figure 2", "The signal ends near mu_max", abs(signal[-1] - mu_max(D)) < 0.05, f"it ends at {signal[-1]:.2f}"
    )
    totals = [np.trapezoid(solution.sample("y", times), times) for solution in (free, costly)]
    nearer = costly.controls["mu_S"].mean() > signal.mean() and totals[1] > totals[0]
    yield Claim.statement(
        "Figure 3",
        "A cost of lying gives a signal nearer 1 and more infection",
        nearer,
        f"integral of y {totals[1]:.3f} against {totals[0]:.3f}",
    )
    early = np.diff(costly.controls["mu_S"][costly.times <= 7])
    turns = np.count_nonzero(np.diff(np.sign(early[np.abs(early) > 1e-4])))
    yield Claim.statement("Figure 3", "With c = 0.8 the signal oscillates until t = 7", turns > 1, f"{turns} turns")

    def run(solution: Any) -> Any:
        return solution.tables()["trajectory"]

    static_run = run(fixed) | {"mu_S": np.full(len(run(fixed)["t"]), mu_max(D))}
    runs = {
        f"best signal, cost {free.objective:.3f}": run(free),
        f"local solve, cost {local.objective:.3f}": run(local),
        f"static mu_max, cost {np.trapezoid(fixed.sample('y', times), times):.3f}": static_run,
    }
    yield Note(
        f"Our best signal costs {free.objective:.4f}, and telling the truth throughout {truth:.4f}. "
        "The paper's Figure 2 looks like a local minimum that is worse than either. "
        "It calls its equation 12 a smoothed Smith dynamic; that equation is the logit "
        "dynamic, which we use as printed, with the signal constant in each of 46 windows."
    )
    figure = course(runs, ["y", "zS", "zI", "mu_S"], D.labels, held=["mu_S"])
    yield Exhibit(
        "figure-2", "Figure 2. The dynamic signal with no cost of lying, against the static one.", figure, run(free)
    )
    figure = course({"c = 0": run(free), "c = 0.8": run(costly)}, ["y", "mu_S"], D.labels, held=["mu_S"])
    yield Exhibit("figure-3", "Figure 3. The best signal without and with a cost of lying, c.", figure, run(costly))


def noisy() -> Findings:
    mu = np.linspace(0.01, 1, 199)
    y = sne_grid(A, mu_I=mu[:, None], mu_S=mu).values["y"]
    least, best = y.min(axis=1), mu[y.argmin(axis=1)]
    upper, mirrored = mu > 0.501, np.abs(least[:197] - least[196::-1]).max()
    yield Claim.statement(
        "Figure 4",
        "The least y rises as mu_I falls from 1 to 0.5",
        (np.diff(least[upper]) < 0).all(),
        f"from {least[-1]:.4f} to {least[upper][0]:.4f}",
    )
    yield Claim.statement("Figure 4", "It is symmetric about mu_I = 0.5", mirrored < 1e-8, f"to within {mirrored:.0e}")
    both = static_signal(A, {"mu_S": (0, 1), "mu_I": (0, 1)}).design
    yield Claim.statement(
        "Figure 4",
        "Telling the infected the truth is best",
        both["mu_I"] > 1 - 1e-6,
        f"the MPEC over both signals gives mu_I = {both['mu_I']:.6f}",
    )
    figure, grid = panels(2)
    for axes, values, name in zip(grid, (best, least), ("best mu_S", "least infected share y"), strict=True):
        for half in (mu < 0.499, upper):
            axes.plot(mu[half], values[half], **line(0))
        axes.set(xlabel="mu_I: chance of telling an infected the truth", ylabel=name)
    caption = f"Figure 4. The best mu_S for each mu_I, from {y.size:,} equilibria. "
    caption += "The paper does not give its three parameter sets; this is that of Figure 1, left."
    yield Exhibit("figure-4", caption, figure, {"mu_I": mu, "best_mu_S": best, "y": least})


def beyond() -> Findings:
    """What the paper leaves open: the exact Smith dynamic, and lying to the infected too."""

    def best(model: models.Model, **controls: tuple[float, float]) -> ocp.Solution:
        return ocp.solve(ocp.Problem(model, controls, 23, 46, "y"))

    smith = best(models.sis_persuasion(dynamics="smith"), mu_S=(0, 1))
    yield Note(
        f"If people revise by the exact Smith dynamic, the best signal costs {smith.objective:.4f}. "
        "It falls smoothly, without the pulses that the logit dynamic rewards."
    )
    # With mu_I at 0 or 1 a signal may never be sent, and the model jumps there.
    one, both = best(D, mu_S=(0, 1)), best(D, mu_S=(0, 1), mu_I=(0.01, 0.99))
    yield Note(
        f"The paper asks whether the sender gains by lying to the infected too. It does: the cost falls from "
        f"{one.objective:.3f} to {both.objective:.3f}. The sender keeps swapping the meanings of the two signals, and "
        "people's habits lag behind. That looks like an artefact of the model, and it is not advice."
    )
    table = both.tables()["trajectory"]
    runs = {
        f"both signals, cost {both.objective:.3f}": table,
        f"mu_S alone, cost {one.objective:.3f}": (alone := one.tables()["trajectory"]) | {"mu_I": 0 * alone["t"] + 1},
    }
    figure = course(runs, ["y", "zS", "mu_S", "mu_I"], D.labels, held=["mu_S", "mu_I"])
    yield Exhibit("both-signals", "Beyond the paper: the best signals if the infected may be lied to.", figure, table)
