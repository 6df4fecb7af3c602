"""The verb `fit`, and the certificate of its answer."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError, SolveError, number, shown, table
from ...models.integration.checks import sanity
from ...models.integration.trajectory import Trajectory
from ...models.progress import Stopwatch, phase
from ...models.results import Certificate, Check, Optimality
from .forecast import all_points, scores, tabulate
from .methods import LevenbergMarquardt, Method
from .objective import Local, Objective
from .points import Points, terms
from .posterior import covariance_of
from .problem import Problem
from .result import Fit
from .search import STATIONARY, Found, first_mesh, search
from .shooting import Course, Shooting
from .uncertainty import Uncertainty
from .unknowns import Unknowns

_MEANING = {"level": "{}", "new": "{} over each period", "change": "change in {}"}


def fit(
    problem: Problem,
    method: Method | None = None,
    *,
    guess: Fit | Mapping[str, float] | None = None,
    strict: bool = True,
) -> Fit:
    """Estimate the problem's unknowns.

    Args:
        problem: What to fit to what.
        method: `LevenbergMarquardt`, the default; `SingleShooting`; `SGD`; or `Adam`.
        guess: An earlier fit or a table of values, which replaces the constants' guesses.
        strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its status.

    Returns:
        A local minimum of the loss, with its uncertainty.

    Raises:
        InputError: If there are no values after time 0, or the guess or the method does not suit the problem.
        SolveError: If the loss is undefined at the guess; or if no answer is verified, unless `strict` is false.
    """
    watch, method = Stopwatch(), method or LevenbergMarquardt()
    if not isinstance(problem, Problem) or not isinstance(method, Method):
        raise InputError(
            "", f"expected a problem and a method of estimation, got {shown(problem)} and {shown(method)}."
        )
    with np.errstate(all="ignore"):
        objective, theta = pose(problem, method, guess)
        result = _answer(problem, method, search(objective, method, theta))
    return result.conclude(watch, strict)


def pose(problem: Problem, method: Method, guess: Any = None) -> tuple[Objective, Array]:
    """The objective, and where to start."""
    points = Points.fitted(problem)
    if points.time.max() <= 0:
        raise InputError("data.observe", "there are no values after time 0 to fit.")
    unknowns = Unknowns(problem, float(points.time.max()))
    theta = unknowns.start(method.seed)
    if guess is not None:
        given = guess.estimates if isinstance(guess, Fit) else table("guess", guess, unknowns.constants)
        values = [given.get(name, value) for name, value in zip(unknowns.constants, unknowns.guess, strict=True)]
        numbers = np.array([number("guess", value) for value in values])
        theta[: len(numbers)] = unknowns.encode(np.clip(numbers, unknowns.low, unknowns.high))
    objective = Objective(problem, first_mesh(Course(problem, unknowns, points), theta, 1e-3), method.tolerance)
    predicted = objective.shooting.run(theta).predicted
    if np.isinf(objective.loss(predicted)):
        for k, (name, part) in enumerate(zip(points.names, points.parts, strict=True)):
            parts = terms(points.observations[k], predicted[part], points.value[part], 1.0)
            for row in np.flatnonzero(~np.isfinite(parts)):
                raise SolveError(
                    f"At the guess, the model gives {predicted[part][row]:.6g} for {name} at t = "
                    f"{points.time[part][row]:g}, where the loss '{points.observations[k].loss}' is undefined."
                )
    return objective, theta


def certify(objective: Objective, theta: Array) -> tuple[Certificate, Trajectory, Local]:
    """Re-simulate adaptively; the predictions must agree, and with them the fit must be stationary."""
    # A quicker integration settles most fits. Where it fails, its own error may be the cause.
    quick = _checked(objective, theta, max(objective.tolerance * 1e-3, 1e-11))
    return quick if quick[0].passed else _checked(objective, theta, 1e-12)


def _checked(objective: Objective, theta: Array, tolerance: float) -> tuple[Certificate, Trajectory, Local]:
    shooting, points = objective.shooting, objective.points
    run = shooting.run(theta)
    trajectory, predicted = shooting.course.simulate(theta, tolerance)
    gap = np.abs(predicted - run.predicted) / points.sizes(predicted)
    worst = int(np.argmax(gap))
    place = f"largest in {points.names[points.series[worst]]} at t = {points.time[worst]:.4g}"
    local = objective.local(run, predicted)
    checks = [
        Check("re-simulation", float(gap[worst]), objective.tolerance, place),
        Check("stationarity", objective.stationarity(local), STATIONARY, "a further step, in standard errors"),
    ]
    # Restarts from noisy data need not keep to the model's ranges or its total.
    checks += sanity(trajectory) if shooting.course.restarts is None else []
    return Certificate(tuple(checks)), trajectory, local


def _answer(problem: Problem, method: Method, found: Found) -> Fit:
    objective, descent = found.objective, found.descent
    unknowns, points, theta, local = objective.unknowns, objective.points, descent.local.run.theta, descent.local
    certificate, trajectory, fault = Certificate(), None, descent.fault
    try:
        with phase("verify"):
            certificate, trajectory, local = certify(objective, theta)
    except (SolveError, InputError) as error:
        fault = fault or str(error).rstrip(".")
    estimates: dict[str, Any] = dict(zip(unknowns.constants, unknowns.decode(theta)[0].tolist(), strict=True))
    estimates |= {curve.name: curve.values(problem.times, theta) for curve in unknowns.curves}
    best = f", the best from {found.starts} starts, of which {found.agreeing} reached it" * (found.starts > 1)
    history = {}
    if descent.history is not None:
        steps = np.arange(len(descent.history))
        history = {"training": {"step": steps, "objective": descent.history[:, 0], "rmse": descent.history[:, 1]}}
    result = Fit(
        problem=problem,
        estimates={name: estimates[name] for name in problem.estimate},
        objective=local.value,
        sum_of_squares=float(np.sum((local.run.predicted - points.value) ** 2)),
        points=len(points),
        smoothing={c.name: float(weight) for c, weight in zip(unknowns.curves, objective.smoothing, strict=True)},
        dispersion={
            name: float(k)
            for name, seen, k in zip(points.names, points.observations, objective.loss.dispersion, strict=True)
            if seen.loss == "negative-binomial"
        },
        details=history,
        certificate=certificate,
        optimality=Optimality.LOCAL,
        claim=f"A local minimum of the loss{best}.",
        method=method.described() | {"starts": found.starts, "intervals": objective.shooting.steps},
        warnings=tuple(points.notes),
        labels=problem.model.labels
        | {
            name: _MEANING[s.kind].format(s.formula.text)
            for name, s in problem.observe.items()
            if name not in problem.model.labels
        },
        failure=("unsolved", f"No fit: {fault}.") if fault and not certificate.passed else None,
    )
    if trajectory is None or not (np.isfinite(local.value) and np.isfinite(local.curvature).all()):
        return result
    return _assessed(result, objective, local, trajectory)


def _assessed(result: Fit, objective: Objective, local: Local, trajectory: Trajectory) -> Fit:
    """The fit with its uncertainty, its forecast and what it hands over."""
    problem, unknowns, theta = result.problem, objective.unknowns, local.run.theta
    uncertainty = Uncertainty(problem, objective, local)
    _, *columns = (part.tolist() for part in uncertainty.constants())
    spreads = dict(zip(unknowns.constants, zip(*columns, strict=True), strict=True))
    spreads |= {curve.name: uncertainty.curve(k, problem.times)[1:] for k, curve in enumerate(unknowns.curves)}
    handover, warnings = _handover(result, unknowns, theta, trajectory), list(uncertainty.warnings())

    points, predicted = objective.points, local.run.predicted
    slopes = local.jacobian / objective.loss.linearised(predicted)[1][:, None]
    if problem.forecast or len(points) < len(problem.times) * len(problem.observe):
        points = all_points(problem)
        course = Course(problem, unknowns, points)
        trajectory, predicted = course.simulate(theta)
        shooting = Shooting(course, objective.shooting.longest)
        slopes = shooting.jacobian(shooting.run(theta))
    tables = {"fit": tabulate(problem, points, predicted, slopes, uncertainty)}
    if unknowns.curves:
        times = np.linspace(0, unknowns.curves[0].span, 201)
        values, _, low, high = np.hstack([uncertainty.curve(k, times) for k in range(len(unknowns.curves))])
        names = np.repeat([curve.name for curve in unknowns.curves], len(times))
        tables["curves"] = {
            "name": names,
            "t": np.resize(times, len(names)),
            "estimate": values,
            "low": low,
            "high": high,
        }
        if problem.forecast or problem.holdout:
            warnings.append(
                "The forecast holds each curve at its last value; its intervals allow for no further change."
            )
    held = scores(tables["fit"]) if problem.holdout else {}
    for name, score in held.items():
        if (winner := min(score["mae"], key=score["mae"].get)) != "model":
            warnings.append(f"On the held-out values of {name}, the naive forecast '{winner}' beats the model.")
    return dataclasses.replace(
        result,
        standard_errors={name: spreads[name][0] for name in problem.estimate},
        intervals={name: spreads[name][1:] for name in problem.estimate},
        holdout=held,
        trajectory=trajectory,
        handover=handover,
        covariance=covariance_of(uncertainty),
        details=tables | dict(result.details),
        warnings=(*result.warnings, *warnings),
    )


def _handover(result: Fit, unknowns: Unknowns, theta: Array, trajectory: Trajectory) -> Mapping[str, Any]:
    states = unknowns.model.states
    constants = {name: result.estimates[name] for name in unknowns.constants if name not in states}
    times = np.linspace(0, trajectory.stop, 401)
    curves = {curve.name: curve.values(times, theta).tolist() for curve in unknowns.curves}
    first, last = (
        dict(zip(states, trajectory.symbols.decode(z[: len(states)]).tolist(), strict=True))
        for z in (trajectory.first, trajectory.last)
    )
    schedules = {name: {"t": times.tolist(), "values": values} for name, values in curves.items()}
    held = {name: values[-1] for name, values in curves.items()}
    return {
        "end": {"time": trajectory.stop, "parameters": constants | held, "state": last},
        "beginning": {"time": 0.0, "parameters": constants | schedules, "state": first},
    }
