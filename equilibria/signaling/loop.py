"""The verb `reporting_loop`: seeded Monte Carlo runs of the weekly exchange of reports and policy."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...models.accepted import ValueLike
from ...models.compiled import Array
from ...models.errors import InputError, choice, count, listed, number, shown, table
from ...models.library.sveair import GAME
from ...models.model import Model
from ...models.progress import Stopwatch, progress
from ...models.results import Certificate, Check, Result, Table
from ...models.scales import relative
from ...ocp.solvers.catalogue import Solver
from .epidemic import BEHAVIOUR, Epidemic
from .inputs import constant, game_of
from .senders import strategy
from .weeks import Setting, play

AUTHORITIES = ("adaptive", "none", "random", "receiver", "mpc")
MAX_WEEKS, MAX_PREDICTIVE_WEEKS, MAX_RUN_WEEKS = 520, 104, 1_000_000
_BATCH, _MAX_SUBSTEPS = 64, 16
LABELS = {
    "Rcov": "reproduction number at the present coverage",
    "Reff": "effective reproduction number",
    "H": "people in hospital",
    "H_counted": "people counted in hospital",
    "psi": "vaccination rate, per day",
    "eta": "mask use",
    "v": "vaccine coverage",
    "v_estimate": "the authority's estimate of vaccine coverage",
    "eta_estimate": "the authority's estimate of mask use",
    "deception": "share who lie or keep silent",
    "deception_vaccine": "share who lie about the vaccine or keep silent",
    "deception_mask": "share who lie about masks or keep silent",
    "information": "bits that a report tells of a status",
    "sender_utility": "senders' utility per head",
    "receiver_utility": "the authority's utility",
}
_SCORES = ("control_week", "score", "peak", "burden", "effort")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Runs(Result):
    """The runs of a reporting loop. Its tables are "weeks", "runs", and "weeks-NAME" for each authority compared.

    Attributes:
        authority: Whose runs these are.
        control_week: The first week in which the mean Rcov is below 1, or None.
        score: 1 - control_week/weeks; 0 without control.
        peak: The largest share of the population in hospital, as a mean over the runs.
        burden: The sum over the weeks of the share with symptoms, likewise.
        effort: The sum over the weeks of the squares of psi/psi_max and eta/eta_max, likewise.
        series: Each measure, as runs by weeks.
        states: Each state, as runs by weeks.
        per_run: Each run's `control_week`, `peak`, `burden` and `effort`.
        strategy: The last week's mean, status by message.
        beliefs: The last week's mean, by Bayes' rule.
        comparison: The other authorities' runs.
    """

    task: ClassVar[str] = "reporting-loop"

    authority: str
    control_week: int | None
    score: float
    peak: float
    burden: float
    effort: float
    series: dict[str, Array]
    states: dict[str, Array]
    per_run: dict[str, Array]
    strategy: Array
    beliefs: Array
    comparison: dict[str, Runs] = field(default_factory=dict)

    def band(self, name: str) -> Array:
        """The course of a measure or state, with its spread over the runs.

        Args:
            name: One in `series` or `states`.

        Returns:
            Three rows over the weeks: the mean, and the 5% and 95% points.

        Raises:
            InputError: If the name is unknown.
        """
        known = self.states | self.series
        values = known[choice("name", "measure", name, known)]
        return np.array([values.mean(axis=0), *np.quantile(values, [0.05, 0.95], axis=0)])

    def scores(self) -> dict[str, Any]:
        """The `control_week`, `score`, `peak`, `burden` and `effort`, by name."""
        return {name: getattr(self, name) for name in _SCORES}

    def results(self) -> dict[str, Any]:
        return self.scores() | {
            "authority": self.authority,
            "runs": len(self.per_run["peak"]),
            "controlled_share": float(np.isfinite(self.per_run["control_week"]).mean()),
            "bands": {name: np.quantile(self.per_run[name], [0.05, 0.95]) for name in ("peak", "burden", "effort")},
            "strategy": self.strategy,
            "beliefs": self.beliefs,
            "comparison": {name: other.scores() for name, other in self.comparison.items()},
        }

    def tables(self) -> dict[str, Table]:
        weeks: Table = {"week": np.arange(self.series["H"].shape[1])}
        for name in self.series | self.states:
            weeks |= dict(zip((name, f"{name}_low", f"{name}_high"), self.band(name), strict=True))
        others = {f"weeks-{name}": other.tables()["weeks"] for name, other in self.comparison.items()}
        return {"weeks": weeks, "runs": {"run": np.arange(len(self.per_run["peak"]))} | self.per_run} | others


def reporting_loop(
    model: Model,
    senders: str | Mapping[str, float] = "partial",
    authority: str = "adaptive",
    *,
    weeks: int = 26,
    runs: int = 50,
    noise: bool = True,
    hospital_noise: float = 0.0,
    assumed: Mapping[str, ValueLike] | None = None,
    compare: Sequence[str] = (),
    seed: int = 0,
    solver: str | Solver = "ipopt",
    tolerance: float = 1e-4,
    executor: Executor | None = None,
    strict: bool = True,
) -> Runs:
    """Each week people report, the authority pushes vaccination and mask use, and the epidemic moves on.

    Args:
        model: `sveair`, or a model like it.
        senders: Whatever `strategy` takes, or "softmax" for senders who reply to the beliefs.
        authority: "adaptive", "none", "random", "receiver" or "mpc".
        weeks: The length of a run: up to 520, or 104 with "mpc".
        runs: How many runs.
        noise: Whether the reports are sampled and transmission is shaken.
        hospital_noise: The standard deviation of the logarithm of the hospital count.
        assumed: The parameters that the authority has wrong, with the values that it believes.
        compare: More authorities, which meet the same draws.
        seed: Of the draws.
        solver: A back end's name, or a `Solver`. Only "mpc" uses it.
        tolerance: For each week's integration, against steps of half the length.
        executor: Shares out the runs; the numbers do not depend on it.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        The runs and their scores.

    Raises:
        InputError: If a name is unknown, a number is out of range, or nobody is in hospital at the start.
        SolveError: If no answer is verified, unless `strict` is false.
    """
    watch, game, epidemic = Stopwatch(), game_of(model), Epidemic(model)
    others = [choice("problem.compare", "authority", name, AUTHORITIES) for name in listed("problem.compare", compare)]
    names = list(dict.fromkeys([choice("problem.authority", "authority", authority, AUTHORITIES), *others]))
    if not isinstance(senders, str) or senders != "softmax":
        strategy(senders)
    if not isinstance(noise, bool):
        raise InputError("problem.noise", f"expected true or false, got {shown(noise)}; parameters.sigma is its size.")
    setting = Setting(
        model=model,
        believed=_believed(model, {} if assumed is None else assumed),
        game=game,
        senders=senders,
        authority=authority,
        weeks=count("problem.weeks", weeks, 1, MAX_PREDICTIVE_WEEKS if "mpc" in names else MAX_WEEKS),
        noise=noise,
        hospital_noise=number("problem.hospital_noise", hospital_noise, 0, 2),
        seed=count("method.seed", seed, 0, 2**53),
        solver=Solver.read(solver),
    )
    runs = count("problem.runs", runs, 1, MAX_RUN_WEEKS // (setting.weeks + 1))
    tolerance = number("method.tolerance", tolerance, 1e-10, 0.1)
    behaviour = np.array([constant(model, name) for name in BEHAVIOUR])
    number("parameters.psi", behaviour[0], 0), number("parameters.eta", behaviour[1], 0, 1)
    if noise and not 1 <= setting.reports <= 10**15:
        why = f"a week has {setting.reports} reports, the population less its silent share, and noise needs 1 to 1e15."
        raise InputError("problem.noise", f"{why} Give the population in persons, or set noise = false.")
    for key, known in (("parameters", epidemic), ("problem.assumed", Epidemic(setting.believed))):
        if not known.hospital(0, known.start, behaviour) > 0:
            raise InputError(key, "nobody is in hospital at the start (H = 0), so the authority has nothing to follow.")
    warnings = [
        f"{name} = {value:g} is above {name}_max = {game[name + '_max']:g}, so it drops to that in the first week."
        for name, value in zip(BEHAVIOUR, behaviour, strict=True)
        if value > game[f"{name}_max"]
    ]
    if setting.solver != Solver() and "mpc" not in names:
        warnings.append(f"Only the authority mpc solves programs, so {setting.solver.name} was not used.")
    if model.constants.get("chi") == 0:
        warnings.append("With chi = 0 masks do not protect the vaccinated, which can put control out of reach.")

    first, *rest = (_runs(dataclasses.replace(setting, authority=name), runs, tolerance, executor) for name in names)
    checks = [dataclasses.replace(c, name=f"{c.name} ({r.authority})") for r in rest for c in r.certificate]
    solvers = {"solver": setting.solver.name, "estimator": "levenberg-marquardt"}
    return dataclasses.replace(
        first,
        comparison={other.authority: other for other in rest},
        certificate=Certificate((*first.certificate, *checks)),
        method={**first.method, **(solvers if "mpc" in names else {})},
        warnings=(*warnings, *(warning for result in (first, *rest) for warning in result.warnings)),
    ).conclude(watch, strict)


def _believed(model: Model, assumed: Mapping[str, Any]) -> Model:
    if not table("problem.assumed", assumed):
        return model
    known = [name for name in model.parameter_names if name not in GAME and name not in BEHAVIOUR]
    for name in assumed:
        choice(f"problem.assumed.{name}", "parameter of the epidemic", name, known)
    try:
        believed = model.with_parameters(assumed)
        believed.initial_state()
    except InputError as error:
        raise InputError(error.key.replace("parameters", "problem.assumed", 1), error.reason) from None
    return believed


def _play_all(setting: Setting, runs: int, executor: Executor | None) -> dict[str, Array]:
    """The batches do not depend on the executor. Where nothing is drawn, one run stands for all."""
    distinct = runs if setting.noise or setting.hospital_noise or setting.authority == "random" else 1
    size = 1 if setting.authority == "mpc" else _BATCH
    batches, played = [range(k, min(k + size, distinct)) for k in range(0, distinct, size)], []
    for batch in (executor.map if executor else map)(_play_quietly, itertools.repeat(setting), batches):
        played.append(batch)
        if len(batches) > 1:
            progress(f"{setting.authority}: {min(len(played) * size, runs)} of {runs} runs")
    return {name: np.concatenate([batch[name] for batch in played] * (runs // distinct)) for name in played[0]}


def _play_quietly(setting: Setting, runs: range) -> dict[str, Array]:
    """Steps that are too long may overflow; the certificate tells."""
    with np.errstate(all="ignore"):
        return play(setting, runs)


def _refined(setting: Setting, runs: int, tolerance: float, executor: Executor | None) -> tuple[Setting, Any]:
    """Halve the Runge-Kutta step until the runs meet the tolerance."""
    while True:
        played = _play_all(setting, runs, executor)
        if played["error"].max() <= tolerance or setting.substeps >= _MAX_SUBSTEPS:
            return setting, played
        setting = dataclasses.replace(setting, substeps=2 * setting.substeps)


def _runs(setting: Setting, runs: int, tolerance: float, executor: Executor | None) -> Runs:
    if setting.authority in ("random", "mpc"):
        # The adaptive runs give the size of the random pushes, and cheaply find a step that suits the model.
        found, played = _refined(dataclasses.replace(setting, authority="adaptive"), runs, tolerance, executor)
        setting = dataclasses.replace(setting, substeps=found.substeps, spread=float(played["push"][:, :-1].std()))
    setting, played = _refined(setting, runs, tolerance, executor)
    model, game, population = setting.model, setting.game, Epidemic(setting.model).population
    states = dict(zip(model.states, np.moveaxis(played["state"], -1, 0), strict=True))
    controlled = played["Rcov"] < 1
    per_run = {
        "control_week": np.where(controlled.any(axis=1), controlled.argmax(axis=1), np.nan),
        "peak": played["H"].max(axis=1) / population,
        "burden": states["I"][:, 1:].sum(axis=1) / population,
        "effort": sum(((played[n][:, 1:] / (game[f"{n}_max"] or 1)) ** 2).sum(axis=1) for n in BEHAVIOUR),
    }
    week = next(iter(np.flatnonzero(played["Rcov"].mean(axis=0) < 1).tolist()), None)
    negative = [relative(np.minimum(states[n], 0).min(), np.abs(states[n]).max()) for n in model.compartments]
    checks = [
        Check("weekly steps", float(played["error"].max()), tolerance, "against steps of half the length"),
        Check("no negative compartment", float(np.max(negative)), 1e-9),
        Check("undefined measures", sum(int(np.isnan(played[name]).sum()) for name in LABELS), 0),
    ]
    if setting.senders == "softmax":
        checks.append(Check("senders' softmax reply", float(played["unsettled"].max()), 1e-9))
    if setting.authority == "mpc":
        troubles = [f"run {k}, {trouble}" for k, trouble in enumerate(played["trouble"]) if trouble]
        checks.append(Check("runs with an unverified fit or plan", len(troubles), 0, "".join(troubles[:1])))
    steps = {"steps_per_day": setting.substeps, "tolerance": tolerance, "seed": setting.seed}
    return Runs(
        authority=setting.authority,
        control_week=week,
        score=0.0 if week is None else 1 - week / setting.weeks,
        peak=float(per_run["peak"].mean()),
        burden=float(per_run["burden"].mean()),
        effort=float(per_run["effort"].mean()),
        series={name: played[name] for name in LABELS},
        states=states,
        per_run=per_run,
        strategy=played["strategy"].mean(axis=0),
        beliefs=played["beliefs"].mean(axis=0),
        certificate=Certificate(tuple(checks)),
        claim="A simulation of this authority's rule, confirmed by shorter steps; no claim that the rule is optimal.",
        method={"name": "monte-carlo", "solver": None} | steps,
        labels=model.labels | LABELS,
    )
