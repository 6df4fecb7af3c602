"""Figures 3.1 to 3.7 of the Signal-SIR paper, and which of its claims hold."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..models import simulate
from ..models.expressions import Expression
from ..models.integration.adaptive import integrate
from ..models.library.signal_sir import signal_seir, signal_sir
from ..models.model import Model
from ..ocp import estimation
from ..output.figures import COLOURS, course, legend, line, log_axis, panels
from . import Claim, Exhibit, Note

TITLE = "Warnings and adherence in Signal-SIR"
SOURCE = (
    'I. Shoily and M. Alam, "A Study on Unified Role of Warning Signs and Signal-SIR Model Using DNN to Predict '
    'Epidemic Transmission".'
)

Findings = Iterator[Claim | Exhibit | Note]
_END = 3000  # days after which an epidemic counts as over
_GUESSES = {"beta": 0.3, "gamma": 0.1, "tau": 0.02}
_NETWORKS = {name: {"form": "network", "guess": guess} for name, guess in _GUESSES.items()}
_TRUTH = {"beta": "0.45 + 0.1*cos(2*pi*t/60)", "gamma": "0.1 + 0.04*t/60", "tau": "0.012 + 0.006*sin(2*pi*t/60)"}


def findings() -> Findings:
    yield Note(
        "The paper prints no numerical results and leaves out many parameters, so we test its statements on values "
        "of our choosing, given in each caption. Nothing here was compared with its plotted curves."
    )
    for part in (equations, courses, sizes, transmission, training, predictions):
        yield from part()


def _outcome(model: Model) -> tuple[float, float]:
    """The peak of I, and the share ever infected."""
    run = integrate(model, _END, tolerance=1e-9)
    return run.peaks([Expression.read("peak", "I")])[0].value, 1 - float(run.last[0])


def _stacked(runs: dict[str, Any], key: str) -> dict[str, Any]:
    first = next(iter(runs.values()))
    return {key: [name for name, run in runs.items() for _ in run["t"]]} | {
        column: np.concatenate([run[column] for run in runs.values()]) for column in first
    }


def equations() -> Findings:
    ours = signal_seir(beta=0.7, gamma=0.3, tau=0.05)
    printed = Model(
        dict(ours.equations) | {"E": "incidence - sigma*I"},
        parameters=ours.parameters,
        initial=ours.initial,
        outputs=ours.outputs,
    )
    total, least = integrate(printed, 100).scan([Expression.read("", text) for text in ("S + E + I + R", "E")])[1].T
    drift = np.abs(total - 1).max()
    yield Claim.statement(
        "Equation 2.12",
        "E drains at the rate sigma*I",
        drift < 1e-6 and least.min() >= 0,
        f"the population's total then moves by {drift:.2g} and E falls to {least.min():.2g}; we use sigma*E",
    )
    run, times = simulate(signal_sir(), 60), np.arange(61)
    gap = "(payoff_adhere - payoff_ignore)/S"
    typeset, mended = (
        np.abs(run.sample(f"{gap} - {form}", times)).max() for form in ("(1 - x - mu*x)*(risk/tau - 1)", "delta")
    )
    yield Claim.statement(
        "Equation 2.16",
        "The payoff gap is (-mu x + 1 - x) g, as typeset",
        typeset < 1e-12,
        f"that misses the payoffs by {typeset:.2g}; -mu x + (1 - x) g, which we use, by {mended:.1g}",
    )
    agrees = np.sign(run.sample("delta", times)) == np.sign(run.sample("tau_star - tau", times))
    yield Claim.statement(
        "Equation 3.1",
        "People are indifferent at the signal tau*",
        agrees.all(),
        f"adherence grows exactly when tau < tau* on {agrees.sum()} of {len(times)} days",
    )


def courses() -> Findings:
    for figure, values, signals, days in (
        ("3.1", {"beta": 0.7, "gamma": 0.3, "mu": 0.5, "w": 0.8}, (0.002, 0.05, 1), 120),
        ("3.2", {"beta": 0.14, "gamma": 0.075, "mu": 0.75, "w": 0.5}, (0.002, 0.01, 0.5), 300),
    ):
        models = {f"tau = {tau}": signal_sir(tau=tau, **values) for tau in signals}
        runs = {name: simulate(model, days).trajectory.table() for name, model in models.items()}
        (severe, _), _, (mild, _) = map(_outcome, models.values())
        evidence = f"the peak is {severe:.4f} at tau = {signals[0]} and {mild:.4f} at tau = {signals[-1]}"
        if figure == "3.1":
            yield Claim.statement("Text", "A low tau, the severe warning, protects", severe < mild, evidence)
        else:
            yield Claim.statement("Figure 3.2", "A high tau protects", mild < severe, evidence)
        setting = ", ".join(f"{name} = {value}" for name, value in values.items())
        yield Exhibit(
            f"figure-{figure.replace('.', '-')}",
            f"Figure {figure}. The epidemic under three signals, with {setting}.",
            course(runs, ["S", "I", "R", "x"], signal_sir().labels),
            _stacked(runs, "signal"),
        )


def sizes() -> Findings:
    taus = np.geomspace(0.002, 1, 25)
    peak, size = np.array([_outcome(signal_sir(beta=0.7, gamma=0.3, w=0.8, tau=tau)) for tau in taus]).T
    figure, grid = panels(2)
    for axes, values, label in zip(grid, (size, peak), ("share ever infected", "peak of I"), strict=True):
        axes.plot(taus, values, marker=".")
        log_axis(axes, "x")
        axes.set(xlabel="tau (low is severe)", ylabel=label)
    yield Claim.statement(
        "Figure 3.3",
        "The signal changes the size of the epidemic",
        np.ptp(size) > 0.05,
        f"from {size[0]:.3f} at tau = 0.002 to {size[-1]:.3f} at tau = 1",
    )
    caption = "Figure 3.3. Size and peak against the signal, as in Figure 3.1. The size is not monotone in tau."
    yield Exhibit("figure-3-3", caption, figure, {"tau": taus, "size": size, "peak": peak})

    gammas, mus, betas = (0.075, 0.3), (0.6, 0.3, 0.1), (0.1, 0.3, 0.5, 0.7, 0.9)
    cases = list(itertools.product(gammas, mus, betas, taus))
    found = np.array([_outcome(signal_sir(gamma=gamma, mu=mu, beta=beta, tau=tau)) for gamma, mu, beta, tau in cases])
    peak, size = found.T.reshape(2, len(gammas), len(mus), len(betas), len(taus))
    for where, paper, steps, what in (
        ("Figures 3.4 and 3.7", "A higher tau lowers the peak", np.diff(peak, axis=3), "raising tau"),
        ("Figure 3.5", "A higher tau shrinks the epidemic", np.diff(size, axis=3), "raising tau"),
        ("Figure 3.5", "More awareness shrinks the epidemic", np.diff(size, axis=1), "more awareness"),
    ):
        fell, rose = (steps < -1e-6).sum(), (steps > 1e-6).sum()
        verdict = "reproduced" if not rose else "holds in most cases" if fell > 3 * rose else "not reproduced"
        yield Claim(where, paper, f"{what} lowers it in {fell} of {steps.size} steps and raises it in {rose}", verdict)
    figure, grid = panels(6, across=3, size=(3.7, 2.8), sharex=True, sharey=True)
    for axes, (row, column) in zip(grid, np.ndindex(2, 3), strict=True):
        edges = np.geomspace(taus[0] ** 1.5 / taus[1] ** 0.5, taus[-1] ** 1.5 / taus[-2] ** 0.5, len(taus) + 1)
        drawn = axes.pcolormesh(edges, np.linspace(0, 1, 6), size[row, column], vmin=0, vmax=1)
        log_axis(axes, "x")
        axes.set(title=f"awareness {1 - mus[column]:.1f}, gamma = {gammas[row]}", yticks=betas)
        axes.set(xlabel="tau (low is severe)" * row, ylabel="beta" * (not column))
    figure.colorbar(drawn, ax=grid, label="share ever infected")
    table = dict(zip(("gamma", "mu", "beta", "tau", "peak", "size"), np.hstack([cases, found]).T, strict=True))
    yield Exhibit("figure-3-5", "Figure 3.5. The epidemic's size. Awareness is 1 - mu, and w = 0.5.", figure, table)


def _run(beta: float, tau: float, times: Any) -> dict[str, Any]:
    run = simulate(signal_sir(beta=beta, gamma=0.075, mu=0.75, tau=tau), times[-1])
    return {"t": times} | {name: run.sample(name, times) for name in "SIRx"}


def transmission() -> Findings:
    figure, grid = panels(3, across=3, size=(3.7, 3.2), sharey=True)
    betas, runs = (0.1, 0.3, 0.5, 0.7, 0.9), {}
    for axes, tau in zip(grid, (0.05, 0.1, 0.3), strict=True):
        for k, beta in enumerate(betas):
            run = runs[f"beta = {beta}, tau = {tau}"] = _run(beta, tau, np.linspace(0, 150, 301))
            axes.plot(run["t"], run["I"], **line(k))
        axes.set(title=f"tau = {tau}", xlabel="time (days)")
    grid[0].set(ylabel="infected share")
    legend(figure, grid[0].lines, [f"beta = {beta}" for beta in betas], loc="outside upper center", ncols=5)
    caption = "Figure 3.4. Infections by transmission rate and signal, with gamma = 0.075 and mu = 0.75."
    yield Exhibit("figure-3-4", caption, figure, _stacked(runs, "case"))


def training() -> Findings:
    times, truth = np.arange(61.0), simulate(signal_sir(**_TRUTH), 60)
    data, observe = {name: truth.sample(name, times) for name in "SIRx"}, {name: name for name in "SIRx"}
    figure, grid = panels(2)
    table: dict[str, list[Any]] = {"method": [], "status": []} | {f"{name} error (%)": [] for name in _TRUTH}
    for k, (name, prediction, method) in enumerate(
        (
            ("one-step loss, SGD (the paper's)", "one-step", estimation.SGD(rate=0.1, batch=10)),
            ("whole trajectory, Adam", "rollout", estimation.Adam()),
            ("whole trajectory, Levenberg-Marquardt", "rollout", estimation.LevenbergMarquardt()),
        )
    ):
        problem = estimation.Problem(signal_sir(), _NETWORKS, observe, times, data, prediction=prediction)
        found = estimation.fit(problem, method, strict=False)
        errors = [100 * np.sqrt(np.mean((found.estimates[n] / truth.sample(n, times) - 1) ** 2)) for n in _TRUTH]
        for column, value in zip(table.values(), (name, found.status, *errors), strict=True):
            column.append(value)
        history, final = found.details.get("training"), (found.objective, (found.sum_of_squares / found.points) ** 0.5)
        for axes, key, last in zip(grid, ("objective", "rmse"), final, strict=True):
            axes.plot(*((history["step"], history[key]) if history else ([0, 500], [last, last])), **line(k))
        if k == 0:
            assert history
            losses = history["objective"]
            evidence = f"from {losses[0]:.3g} to {losses[-1]:.3g}"
            yield Claim.statement("Figure 3.6", "The loss falls over 500 steps", losses[-1] < losses[0], evidence)
            evidence = "beta, gamma and tau are still {:.0f}%, {:.0f}% and {:.0f}% off".format(*errors)
            yield Claim.statement("Figure 3.6", "That training learns the parameters", max(errors) < 5, evidence)
    for axes, label in zip(grid, ("loss", "root mean square error"), strict=True):
        log_axis(axes)
        axes.set(xlabel="training step", ylabel=label)
    names = [*table["method"][:2], "Levenberg-Marquardt, at its end"]
    legend(figure, grid[0].lines, names, loc="outside upper center", ncols=3)
    truths = "; ".join(f"{name} = {text}" for name, text in _TRUTH.items())
    yield Exhibit("figure-3-6", f"Figure 3.6. Training networks of 8 units on a noiseless run with {truths}.", figure)
    yield Exhibit("learning", "Root mean square errors of the learned curves, in percent.", table=table)


def predictions() -> Findings:
    figure, grid = panels(3, across=3, size=(3.7, 3.2), sharey=True)
    betas, runs, worst = (0.1, 0.5, 0.9), {}, 0.0
    networks = {name: network | {"units": 3, "smoothing": 1e-5} for name, network in _NETWORKS.items()}
    for axes, tau in zip(grid, (0.05, 0.1, 0.3), strict=True):
        for beta, colour in zip(betas, COLOURS, strict=False):
            run, smooth = _run(beta, tau, np.arange(0.0, 61, 2)), np.linspace(0, 60, 241)
            problem = estimation.Problem(signal_sir(mu=0.75), networks, {name: name for name in "SIRx"}, run["t"], run)
            found = estimation.fit(problem)
            runs[f"beta = {beta}, tau = {tau}"] = run | {"predicted I": (predicted := found.sample("I", run["t"]))}
            worst = max(worst, np.abs(predicted - run["I"]).max())
            axes.plot(smooth, found.sample("I", smooth), color=colour)
            axes.plot(run["t"], run["I"], "o", color=colour, markersize=3)
        axes.set(title=f"tau = {tau}", xlabel="time (days)")
    grid[0].set(ylabel="infected share")
    legend(figure, grid[0].lines[::2], [f"beta = {beta}" for beta in betas], loc="outside upper center", ncols=3)
    evidence = (
        f"trained by Levenberg-Marquardt, its largest error in I is {worst:.1g}; these are the data it was fitted to"
    )
    yield Claim.statement("Figure 3.7", "The network follows the simulated epidemics", worst < 0.005, evidence)
    caption = "Figure 3.7. Runs of Figure 3.4 (dots), and networks of 3 units fitted to each (lines)."
    yield Exhibit("figure-3-7", caption, figure, _stacked(runs, "case"))
