"""The thesis on a pandemic and an infodemic: its regimes, branches, planes and sensitivities."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..equilibria.continuation import Diagram, bifurcation, cycle, steady_states
from ..equilibria.continuation.field import Field
from ..equilibria.continuation.portrait import flow_on_grid
from ..models.library.infodemic import infodemic
from ..models.model import Model
from ..models.simulation import simulate
from ..output.figures import described, line, panels
from ..tasks._diagrams import BLUE, add_legend, draw_branches, draw_flow, draw_plane
from . import Claim, Exhibit, Note

TITLE = "A pandemic, an infodemic and a vaccination game"
SOURCE = '"Co-evolution of Pandemic and Infodemic", MS thesis, Georgia State University, 2021, doi:10.57709/26659402'

Findings = Iterator[Claim | Exhibit | Note]
_REGIMES = {"r = 0.09": {"r": 0.09}, "r = 0.34": {"r": 0.34}, "r = 0.374, mu = 0.24": {"r": 0.374, "mu": 0.24}}
_RANGES = {"r": (0.03, 3), "mu": (0.001, 0.5), "eps": (0.02, 0.95), "delta": (0.5, 0.999)}
_LABELS = infodemic().labels


def findings() -> Findings:
    yield Note(
        "The thesis's figures were not available, so ours are compared with its text. It misprints the equation for "
        "IB, and its payoff has a wrong sign; our forms keep the total and agree with its Jacobian."
    )
    baseline = _interior(infodemic())
    model = infodemic().with_initial(baseline["state"])
    yield from _regimes()
    yield from _perturbed(baseline)
    yield from _incentive()
    yield from _branches(model)
    yield from _planes(model)
    yield from _sensitivity(baseline)


def _interior(model: Model) -> dict[str, Any]:
    found = steady_states(model).equilibria
    return next(e for e in found if not e["continuum"] and 0 < e["state"]["phi"] < 1)


def _regimes() -> Findings:
    figure, grid = panels(6, across=3, size=(4.2, 3.0))
    entries: dict[str, Any] = {}
    ends = {}
    for k, (title, values) in enumerate(_REGIMES.items()):
        model, times = infodemic().with_parameters(values), np.linspace(0, 12_000, 6001)
        run, ends[title] = simulate(model, times[-1], tolerance=1e-4), cycle(model, strict=False)
        for j, name in ((0, "I"), (1, "V"), (6, "B")):
            entries[described(name, _LABELS)] = grid[k].plot(times, run.sample(name, times), linewidth=1.2, **line(j))[
                0
            ]
        grid[k].set(title=title, xlabel=_LABELS["t"], ylabel="share", ylim=(0, 0.9))

        field, late = Field(model), times[times > 1000]
        way = np.column_stack([run.sample(name, late) for name in model.states])
        pair = model.states.index("SB"), model.states.index("IB")
        entries |= draw_flow(grid[3 + k], flow_on_grid(field, way, pair, way.mean(axis=0)), arrows=False)
        entries["trajectory"] = grid[3 + k].plot(*way[:, pair].T, color="#444444", linewidth=0.7)[0]
        grid[3 + k].set(xlabel=described("SB", _LABELS), ylabel=described("IB", _LABELS))
    caption = (
        "Three regimes from the standard start. Below, the trajectory after day 1000, with the nullclines of SB and IB "
        "when the other states are held at their means."
    )
    yield Exhibit("regimes", caption, add_legend(figure, entries))
    rest, slow, fast = ends.values()
    state = rest.steady_state or {}
    evidence = f"it comes to rest at V = {state.get('V', np.nan):.4f}, phi = {state.get('phi', np.nan):g}"
    yield Claim.statement(
        "Regimes", "r = 0.09: a stable focus with high vaccination", state.get("V", 0) > 0.5, evidence
    )
    swings = [orbit.maximum["I"] - orbit.minimum["I"] for orbit in (slow, fast)]
    told = [f"period {o.period:.1f} days, I from {o.minimum['I']:.4f} to {o.maximum['I']:.4f}" for o in (slow, fast)]
    holds = slow.period > fast.period and swings[0] > swings[1]
    yield Claim.statement("Regimes", "r = 0.34: a slow, large oscillation", holds, told[0])
    yield Claim.statement("Regimes", "r = 0.374, mu = 0.24: a faster, small oscillation", holds, told[1])
    left = simulate(infodemic(mu=0.01, r=0.09), 40_000, tolerance=1e-4).final["I"]
    evidence = f"with mu = 0.01 and r = 0.09, I is {left:.3f} on day 40000"
    yield Claim.statement(
        "Regimes", "Little misinformation and a low perceived risk end the disease", left < 1e-4, evidence
    )


def _perturbed(baseline: dict[str, Any]) -> Findings:
    random, times = np.random.default_rng(0), np.linspace(0, 3000, 1501)
    starts = {"baseline, r = 1.635": (1.635, baseline), "r = 2.5": (2.5, _interior(infodemic(r=2.5)))}
    figure, grid = panels(4)
    entries: dict[str, Any] = {}
    for k, (title, (r, steady)) in enumerate(starts.items()):
        for _ in range(5):
            state = {name: value * random.uniform(0.9, 1.1) for name, value in steady["state"].items()}
            run = simulate(infodemic(r=r).with_initial(state), times[-1], tolerance=1e-4)
            for axes, name in zip(grid[k::2], ("I", "Re"), strict=True):
                entries["perturbed run"] = axes.plot(
                    times, run.sample(name, times), color=BLUE, linewidth=0.7, alpha=0.7
                )[0]
        for axes, name in zip(grid[k::2], ("I", "Re"), strict=True):
            entries["steady state"] = axes.axhline(steady["outputs"][name], color="black", linestyle="--", linewidth=1)
            axes.set(title=f"{title} ({steady['stability']})", xlabel=_LABELS["t"], ylabel=described(name, _LABELS))
    caption = "Runs from the interior steady state with each state changed at random by up to 10%."
    yield Exhibit("perturbed", caption, add_legend(figure, entries))
    model = infodemic()
    yield Claim.value(
        "Reproduction number",
        "R0 (ours is Re at the standard start)",
        "2.5",
        float(simulate(model, 1).sample("Re", 0.0)),
    )
    p = model.constants
    yield Note(
        f"No reading of R0 gives 2.5: chihat/gamma is {p['chihat'] / p['gamma']:.3f}, and chihat/(gamma + eps) is "
        f"{p['chihat'] / (p['gamma'] + p['eps']):.3f}. At every endemic steady state Re is 1."
    )


def _incentive() -> Findings:
    times = np.linspace(0, 3000, 3001)
    run = simulate(infodemic(r=0.374, mu=0.24), times[-1], tolerance=1e-4)
    payoff, uptake = run.sample("incentive", times), run.sample("phi", times)
    clear = payoff[1:] * payoff[:-1] > 0
    rises, positive = np.diff(uptake)[clear] > 0, payoff[1:][clear] > 0
    table = {
        "incentive I - r*V": ["positive: infection seems the greater risk", "negative: the vaccine does"],
        "days": [int(side.sum()) for side in (positive, ~positive)],
        "days on which uptake rises": [int(rises[side].sum()) for side in (positive, ~positive)],
    }
    yield Exhibit(
        "incentive", "The sign of the incentive to vaccinate, over 3000 days at r = 0.374, mu = 0.24.", table=table
    )
    evidence = f"on {(rises == positive).sum()} of {clear.sum()} days, with the payoff I - r*V"
    yield Claim.statement(
        "Table 2.3.1", "Uptake rises just when the incentive is positive", (rises == positive).all(), evidence
    )


def _of_type(diagram: Diagram, kind: str) -> list[dict[str, Any]]:
    return [point for point in diagram.points if point["type"] == kind]


def _listing(diagrams: dict[str, Diagram], kinds: tuple[str, ...]) -> dict[str, list[Any]]:
    found = [(name, p) for name, diagram in diagrams.items() for p in diagram.points if p["type"] in kinds]
    return {
        "varied": [name for name, _ in found],
        "point": [p["type"] for _, p in found],
        "at": [", ".join(f"{value:.9f}" for value in p["parameters"].values()) for _, p in found],
        "I": [p["outputs"]["I"] for _, p in found],
    }


def _branches(model: Model) -> Findings:
    diagrams = {name: bifurcation(model, {name: ends}, cycles=name == "r") for name, ends in _RANGES.items()}
    figure, grid = panels(4, size=(5.2, 3.6))
    entries: dict[str, Any] = {}
    for axes, (name, diagram) in zip(grid, diagrams.items(), strict=True):
        entries |= draw_branches(axes, diagram.tables(), name, "I")
        axes.set(xlabel=described(name, _LABELS), ylabel=described("I", _LABELS))
    caption = "Prevalence at the steady states against each parameter; against r, the cycles too."
    yield Exhibit("branches", caption, add_legend(figure, entries), _listing(diagrams, ("LP", "BP", "H")))

    (hopf,), (crossing,) = _of_type(diagrams["r"], "H"), _of_type(diagrams["r"], "BP")
    yield Claim.value("Branch in r", "Hopf point at r", "1.6353", hopf["parameters"]["r"])
    yield Claim.statement(
        "Branch in r", "The Hopf point is subcritical", hopf["lyapunov"] > 0, f"l1 = {hopf['lyapunov']:.6f}"
    )
    yield Claim.statement(
        "Branch in r",
        "At the branch point no susceptible is well informed",
        crossing["state"]["SG"] < 1e-8,
        f"SG = {crossing['state']['SG']:.3g} at r = {crossing['parameters']['r']:.9f}",
    )
    nearest = min(crossing["eigenvalues"], key=lambda z: abs(z.real) if z.imag else np.inf)
    evidence = f"one real eigenvalue crosses zero; the nearest complex pair has the real part {nearest.real:.3g}"
    yield Claim.statement("Branch in r", "A cycle is born at the branch point", abs(nearest.real) < 1e-8, evidence)
    low, high = sorted(_of_type(diagrams["mu"], "H"), key=lambda point: point["parameters"]["mu"])
    yield Claim.value("Branch in mu", "Instability begins at mu", "0.06", low["parameters"]["mu"])
    yield Claim.value("Branch in mu", "Hopf point at mu", "0.10", high["parameters"]["mu"])
    yield Claim.statement(
        "Branch in mu", "That Hopf point is subcritical", high["lyapunov"] > 0, f"l1 = {high['lyapunov']:.6f}"
    )
    folds = [point["parameters"]["r"] for point in _of_type(diagrams["r"], "LPC")]
    folds = [r for r in folds if r > 1.5]
    yield Note(
        "The Hopf points at r = 1.6353 and at mu = 0.10 are one point, next to the baseline. The cycles born there "
        f"snake through {len(folds)} folds from r = {min(folds):.4f} to {max(folds):.6f}, so that cycles coexist."
    )


def _planes(model: Model) -> Findings:
    seconds = {"mu": (0.001, 0.99), "eps": (0.01, 0.99), "delta": (0.01, 0.999)}
    diagrams = {f"r, {name}": bifurcation(model, {"r": (0.03, 6)}, {name: ends}) for name, ends in seconds.items()}
    figure, grid = panels(3, across=3, size=(4.4, 4.2))
    entries: dict[str, Any] = {}
    for axes, name, diagram in zip(grid, seconds, diagrams.values(), strict=True):
        entries |= draw_plane(axes, diagram.tables()["curves"], "r", name)
        axes.set(xlabel=described("r", _LABELS), ylabel=described(name, _LABELS))
    table = _listing(diagrams, ("BT", "GH", "CP", "ZH", "HH"))
    yield Exhibit(
        "planes",
        "The curves through the fold and the Hopf point of the branch in r.",
        add_legend(figure, entries),
        table,
    )
    found = list(zip(table["varied"], table["point"], table["at"], strict=True))
    for plane, kind, what in (
        ("r, mu", "BT", "A Bogdanov-Takens point"),
        ("r, mu", "GH", "A generalised Hopf point"),
        ("r, eps", "BT", "A Bogdanov-Takens point"),
        ("r, eps", "GH", "Generalised Hopf points"),
        ("r, eps", "HH", "A double Hopf point"),
        ("r, delta", "BT", "A Bogdanov-Takens point"),
        ("", "CP", "A cusp"),
    ):
        places = [f"({at})" for varied, point, at in found if point == kind and plane in ("", varied)]
        yield Claim.statement(
            f"Plane ({plane})" if plane else "Planes", what, places, " and ".join(places) or "none on these curves"
        )


def _sensitivity(baseline: dict[str, Any]) -> Findings:
    slopes, p = baseline["elasticities"], infodemic().constants
    table = {"of": ["V", "I", "G"]} | {name: [round(slopes[of][name], 4) for of in "VIG"] for name in p}
    yield Exhibit("elasticities", "Elasticities (p/q) dq/dp at the baseline's interior steady state.", table=table)
    for of, printed in zip("VIG", ("0.21", "0.36", "0.35"), strict=True):
        yield Claim.value("Table 2.4.1", f"Elasticity of {of} in m", printed, slopes[of]["m"])
    leaving = p["gamma"] + p["eps"]
    for name, printed in (("eps", "-0.82"), ("gamma", "-0.18")):
        yield Claim.value("Table 2.4.1", f"Elasticity of R0 in {name}", printed, -p[name] / leaving)
    yield Note(
        "The table's row for R0 fits chihat/(gamma + eps). Its rows for V, I and G cannot be those of a steady state, "
        "since the speed of imitation m moves none."
    )
