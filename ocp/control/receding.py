"""Feedback by solving again and again: plan over a horizon, act on the first part, look, and plan anew."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...models.accepted import ParameterLike
from ...models.errors import InputError, SolveError, choice, count, number, table
from ...models.model import Model
from ...models.progress import Stopwatch, progress
from ...models.results import Result, Table
from .answer import Answer
from .certificate import try_out
from .following import follow
from .methods import Method
from .normal_form import normalise, written_out
from .plan import Policy
from .problem import Problem
from .reductions import Reduction
from .solution import Solution
from .solve import solution_of, solve


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ClosedLoop(Result):
    """A run under feedback.

    Attributes:
        outcome: The applied controls, the plant's trajectory and its cost. The results and the tables are its own.
    """

    task: ClassVar[str] = "control"

    outcome: Solution

    def results(self) -> dict[str, Any]:
        return self.outcome.results()

    def tables(self) -> dict[str, Table]:
        return self.outcome.tables()


class RecedingHorizon:
    """A controller for a problem with windows. Each call of `step` plans over the problem's horizon from now.

    The program is built once. The first plan uses the method's search; later ones start from the last plan, moved on by
    one window. Constraints on measures apply to each plan anew. Events fire in the plans as in the plant; only the
    first plan takes a condition that holds already as having turned true.

    Args:
        problem: One with windows and a fixed horizon, and with no design and no uncertainty.
        method: For each plan; by default epiopt chooses.

    Attributes:
        period: The length of a window.
        plan: The last plan, a `Solution`; None before the first step.

    Raises:
        InputError: If the problem is not of that kind.
    """

    def __init__(self, problem: Problem, method: Method | None = None) -> None:
        if problem.windows is None or problem.free:
            raise InputError("problem.windows", "a receding horizon needs windows and a fixed horizon.")
        if problem.design:
            raise InputError("problem.design", "a receding horizon chooses anew at each step, so it takes no design.")
        if problem.uncertainty is not None:
            raise InputError("uncertainty", "a receding horizon plans for one model; give it another as its plant.")
        self.problem, self.method = problem, method or Method()
        self.period: float = problem.horizon / problem.windows
        self.plan: Solution | None = None

    def step(
        self,
        state: Mapping[str, float],
        time: float | None = None,
        parameters: Mapping[str, ParameterLike] | None = None,
        *,
        applied: Mapping[str, float] | None = None,
    ) -> dict[str, float]:
        """Plan from now, and give the controls for the next window.

        Args:
            state: The value of every state now.
            time: By default, one window after the last call.
            parameters: New values, for this plan and the later ones.
            applied: The controls that were really applied. Limits on rates count from these, or else from those last
                returned.

        Returns:
            Each control's value.

        Raises:
            InputError: If a state is missing, or a name is unknown.
            SolveError: If no verified plan exists. The controller is then as it was.
        """
        last, problem = self.plan, self.problem
        for name in problem.model.states:
            if name not in state:
                raise InputError(f"state.{name}", "missing: the controller needs every state.")
        now = number("time", time) if time is not None else last.problem.start + self.period if last else problem.start
        before = {name: values[0] for name, values in last.controls.items()} if last else {}
        before |= table("applied", applied or {}, problem.controls)
        controls = {
            name: dataclasses.replace(c, previous=before.get(name, c.previous)) for name, c in problem.controls.items()
        }
        if last is None:
            self.plan = solve(problem.changed(parameters, state, start=now, controls=controls), self.method)
        else:
            policy = last._need(last._policy)
            moved = Policy.steps(
                policy.mesh, policy.curve((policy.mesh[1:] + policy.mesh[:-1]) / 2 + now - last.problem.start)
            )
            guess = dataclasses.replace(last, _policy=moved)
            local = dataclasses.replace(last._settings, search="local")
            problem = last.problem.changed(model=last.problem.model.resumed())
            self.plan = solve(problem.changed(parameters, state, start=now, controls=controls), local, guess=guess)
        return {name: float(values[0]) for name, values in self.plan.controls.items()}

    def run(self, steps: int, plant: Model | None = None, *, strict: bool = True) -> ClosedLoop:
        """Control a plant from its initial state.

        The certificate checks the path constraints on the plant, so a wrong model can make a run unverified.

        Args:
            steps: The number of windows.
            plant: The model that really moves; by default the problem's own.
            strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its
                status.

        Returns:
            The applied controls and what they did.

        Raises:
            InputError: If the plant lacks a state of the model.
            SolveError: If the first plan fails; or if a later plan or a check does, unless `strict` is false.
        """
        watch, steps, self.plan = Stopwatch(), count("steps", steps, 1, 20_000), None
        model = self.problem.model
        for name in model.states:
            choice("plant", "state of the plant", name, (plant or model).states)
        extra = {
            n: v
            for n, v in model.parameters.items()
            if plant and n not in plant.parameter_names and any(n in f.names for f in self.problem.formulas)
        }
        world = self.problem.changed(
            extra, model=plant or model, horizon=self.period, windows=1, final=(), integral=(), constraints=()
        )
        state, applied, failure = dict(zip(world.model.states, world.model.first_state(), strict=True)), [], None
        for k in range(steps):
            now = world.start + k * self.period
            progress(f"Window {k + 1} of {steps}")
            try:
                applied.append(list(self.step({name: state[name] for name in model.states}, now).values()))
            except SolveError as error:
                failure = error.status, f"At t = {now:g}: {error.message}"
                if not applied:
                    raise
                break
            asked = normalise(
                world.changed(model=world.model.resumed() if k else world.model).changed(initial=state, start=now)
            )
            final = follow(asked, Policy.steps(now + np.array([0, self.period]), applied[-1])).final()
            state = {
                name: float(np.clip(final[name], *world.model.ranges.get(name, (-np.inf, np.inf)))) for name in state
            }
        whole = world.changed(horizon=len(applied) * self.period, windows=len(applied))
        policy = Policy.steps(world.start + self.period * np.arange(len(applied) + 1), applied)
        trial = try_out(Reduction(written_out(normalise(whole))), self.method.tolerance, policy)
        claim = "A feedback policy whose every plan was verified; it is not optimal over the whole run."
        warnings = ("No bound was proven: only each plan has one, not the whole run.",) * bool(self.method.bound)
        answer = Answer(trial, claim=claim, warnings=warnings, method={"name": "receding-horizon"}, failure=failure)
        outcome = solution_of(whole, self.method, answer)
        shared = {field.name: getattr(outcome, field.name) for field in dataclasses.fields(Result)}
        return ClosedLoop(outcome=outcome, **shared).conclude(watch, strict)
