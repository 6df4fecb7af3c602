"""The result of an optimal control problem."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...models.accepted import Formula, InitialLike, ParameterLike
from ...models.compiled import Array, Kernel, column, compiled
from ...models.dynamics import Dynamics
from ...models.errors import SolveError
from ...models.expressions import ZERO, Expression
from ...models.integration.breakpoints import timing_names
from ...models.integration.trajectory import Peak, Trajectory
from ...models.results import Result, Table
from ..nlp.newton import solve_linear
from .answer import Marginals
from .methods import Method
from .plan import Iterate, Policy, window_of
from .problem import Problem
from .reductions.measures import as_path
from .transcriptions.direct import transcribe


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution(Result):
    """A policy and what it does. `objective`, `final`, `peak` and all samples come from a fresh simulation of it.

    Its tables are "trajectory" and, where there are any, "totals", "controls", "costates" and "comparison". Asking for
    a policy or for multipliers that it does not have raises `SolveError`.

    Attributes:
        problem: What was solved.
        objective: The policy's.
        bound: With `Method(bound=...)`, a number that is proven: no feasible policy has a better objective. Otherwise
            None.
    """

    task: ClassVar[str] = "control"

    problem: Problem
    objective: float = np.nan
    bound: float | None = None  # with `Method(bound=...)`: proven, no feasible policy has a better objective
    _settings: Method
    _solve: Callable[..., Solution]
    _policy: Policy | None = None
    _trajectory: Trajectory | None = None
    _iterate: Iterate | None = None
    _marginals: Marginals | None = None
    # Under uncertainty: another policy's objective, whether it is feasible, and its trajectory.
    _judge: Callable[[Policy], tuple[float, bool, Trajectory]] | None = None
    # Other policies to show beside this one, by name: (cost, whether it is feasible, its trajectory).
    _others: Mapping[str, tuple[float, bool, Trajectory]] = field(default_factory=dict)

    @property
    def gap(self) -> float | None:
        """`|objective - bound|/|objective|`; None without a bound, or if the objective alone is zero."""
        if self.bound is None or (self.objective == 0 and self.bound != 0):
            return None
        return abs(self.objective - self.bound) / (abs(self.objective) or 1.0)

    @property
    def horizon(self) -> float:
        """The length of time, as it was given or chosen."""
        return self._need(self._policy).horizon

    @property
    def times(self) -> Array:
        """When each of the values in `controls` applies: the start of each window, or else the nodes of the mesh."""
        mesh, windows = self._need(self._policy).mesh, self.problem.windows
        return np.linspace(mesh[0], mesh[-1], windows + 1)[:-1] if windows else mesh

    @property
    def controls(self) -> dict[str, Array]:
        """Each control's value at `times`. Use `sample` for other times."""
        policy, windows = self._need(self._policy), self.problem.windows
        values = np.vstack([policy.coefficients[:, 0], policy.coefficients[-1:, -1]])
        if windows:
            values = values[np.searchsorted(window_of(policy.mesh, windows), np.arange(windows))]
        return dict(zip(self.problem.controls, values.T, strict=True))

    @property
    def design(self) -> dict[str, float]:
        """The value of each constant that was chosen."""
        return dict(zip(self.problem.design, self._need(self._policy).design.tolist(), strict=True))

    @property
    def events(self) -> list[dict[str, Any]]:
        """The `name` and `time` of each firing of an event under this policy, in order."""
        return self._need(self._trajectory).events()

    @functools.cached_property
    def final(self) -> dict[str, float]:
        """Each state and output at the end."""
        return self._need(self._trajectory).final()

    @functools.cached_property
    def peak(self) -> dict[str, Peak]:
        """The `value` and `time` of each state's and output's maximum over continuous time."""
        return self._need(self._trajectory).peak()

    def sample(self, expression: Formula, times: ArrayLike) -> Array:
        """Any expression of the model's names and the controls, at one time or many.

        Args:
            expression: A formula of states, outputs, controls, parameters and `t`.
            times: From the problem's start to its end.

        Returns:
            Values in the shape of `times`.

        Raises:
            InputError: If a name is unknown or a time is out of range.
            SolveError: If there is no policy that can be simulated.
        """
        return self._need(self._trajectory).sample(expression, times)

    @property
    def costates(self) -> Table:
        """At each node `t` of the mesh, the derivative of the optimal objective to go with respect to each state."""
        if self._marginals:
            return self._marginals.costates
        iterate = self._multiplied()
        plan, mesh, states = iterate.plan, iterate.plan.policy.mesh, self.problem.model.states
        kernel, used = _state_slopes(plan.form.system.symbols, states)
        # The program's costates belong to its own coordinates.
        slopes = kernel(np.vstack([plan.first, plan.path.on(mesh, [1.0])[:, 0]]))[0]
        with np.errstate(all="ignore"):
            values = self._sign * solve_linear(slopes.swapaxes(1, 2), iterate.costates[:, used])
        own, asked = plan.form.model.structure, self.problem.model.structure
        for k, state in enumerate(states):  # The program holds an empty state still, and so does not know its worth.
            stem = asked.axis.split(state)[0]
            if stem in own.equations and own.equations[stem].tree == ZERO != asked.equations[stem].tree:
                values[:, k] = np.nan
        return {"t": plan.form.true_times(mesh, plan.policy.design)} | dict(zip(states, values.T, strict=True))

    @property
    def shadow_prices(self) -> dict[str, float]:
        """How fast the optimum improves as each constraint is loosened, or as an equality's right side rises."""
        if self._marginals:
            return self._marginals.shadow_prices
        iterate, checked = self._multiplied(), {check.name for check in self.certificate}
        asleep = [f"path {rule.text}" for rule in self.problem.path] + [
            rule.text for rule in self.problem.constraints.own
        ]
        prices, found = (
            np.append(iterate.path_multipliers.sum(axis=(0, 1)), iterate.end_multipliers),
            dict.fromkeys(asleep, 0.0),
        )
        for rule, price in zip(iterate.plan.form.terms.constraints, prices.tolist(), strict=True):
            if rule.text in checked:
                found[rule.text] = found.get(rule.text, 0.0) + price
        return found

    @functools.cached_property
    def sensitivities(self) -> dict[str, float]:
        """The derivative of the optimal objective with respect to each constant parameter and each design.

        A design's is zero unless it is on a bound. A parameter that sets the day of a switch has one only if designed.
        """
        if self._marginals:
            given = self.problem.model.constants
            constants = {name: slope for name, slope in self._marginals.constants.items() if name in given}
            return constants | dict(zip(self.problem.design, self._marginals.design, strict=True))
        iterate = self._multiplied()
        form, symbols = iterate.plan.form, iterate.plan.form.system.symbols
        gradient = transcribe(self._settings, iterate.plan).sensitivity(iterate)
        initial = {
            s: f
            for s, f in self._need(self._trajectory).model.initial.items()
            if f.names and s not in form.terms.initial
        }
        if initial:
            slopes = _initial_slopes(symbols, tuple(initial.values()))(0, iterate.plan.first, form.p)[0]
            costates = self.costates
            gradient = gradient + self._sign * np.array([costates[state][0] for state in initial]) @ slopes
        known = self.problem.model.constants.keys() - timing_names(self.problem.model.structure, self.problem.formulas)
        found = {name: slope for name, slope in zip(symbols.constants, gradient, strict=True) if name in known}
        found |= dict(zip(self.problem.design, iterate.costates[0, form.system.designed], strict=False))
        return {name: self._sign * float(slope) for name, slope in found.items()}

    def resolve(
        self,
        parameters: Mapping[str, ParameterLike] | None = None,
        initial: Mapping[str, InitialLike] | None = None,
        *,
        search: str = "local",
        strict: bool = True,
        **fields: object,
    ) -> Solution:
        """Solve a changed problem, from this solution. Nothing is built again unless the mesh must be refined.

        Args:
            parameters: New values, by name.
            initial: New initial values, as `Model.with_initial` takes them.
            search: "local" stays in this basin, and "global" looks for others.
            strict: Whether an answer that is not verified raises `SolveError`. If false, it is returned with its
                status.
            **fields: Any other arguments of `Problem`, such as `horizon=100`.

        Returns:
            The new solution.

        Raises:
            InputError: If the changed problem is bad, or has other controls.
            SolveError: If no answer is verified, unless `strict` is false.
        """
        method = dataclasses.replace(self._settings, search=search)
        return self._solve(self.problem.changed(parameters, initial, **fields), method, guess=self, strict=strict)

    def results(self) -> dict[str, Any]:
        if self._policy is None:
            return {}
        found: dict[str, Any] = {
            "objective": self.objective,
            "optimality": self.optimality,
            "horizon": self.horizon,
            "times": self.times,
            "controls": self.controls,
        }
        found |= {"bound": self.bound, "gap": self.gap} if self._settings.bound else {}
        found |= {"design": self.design} if self.problem.design else {}
        found |= {"sense": "maximize"} if self.problem.maximize else {}
        for name, control in self.problem.controls.items():
            if isinstance(control.levels, Mapping):
                words = {value: word for word, value in control.levels.items()}
                found.setdefault("levels", {})[name] = [words.get(value) for value in self.controls[name]]
        if self._trajectory:
            found |= {
                "states": self.problem.model.states,
                "limits": self._limits(),
                "final": self.final,
                "peak": {name: peak._asdict() for name, peak in self.peak.items()},
            }
            found |= self._trajectory.population()
        if self._trajectory and self.problem.model.events:
            found["events"] = self.events
        if self._has_multipliers:
            found |= {"shadow_prices": self.shadow_prices, "sensitivities": self.sensitivities}
        if self._others:
            found["comparison"] = {
                name: {"objective": cost, "feasible": ok, "constant": _constant(run)}
                for name, (cost, ok, run) in self._others.items()
            }
        return found

    def tables(self) -> dict[str, Table]:
        if self._policy is None:
            return {}
        found = self._trajectory.tables() if self._trajectory else {}
        if self.problem.controls:
            found["controls"] = {"t": self.times} | self.controls
        if self._has_multipliers:
            found["costates"] = self.costates
        if self._others:
            many = self.problem.model.structure.axis.many
            runs = {name: run for name, (_, _, run) in self._others.items()}
            parts = {name: {} if many else run.table() for name, run in runs.items()}
            if self.problem.model.structure.axis.groups:
                parts = {name: parts[name] | run.totals() for name, run in runs.items()}
            policy = [name for name, part in parts.items() for _ in part["t"]]
            columns = next(iter(parts.values()))
            found["comparison"] = {"(policy)": policy} | {
                c: np.concatenate([part[c] for part in parts.values()]) for c in columns
            }
        return found

    def _limits(self) -> dict[str, list[float]]:
        """The constant bounds that path constraints put on single states, outputs and controls, or their means."""
        model, found = self.problem.model, dict[str, list[float]]()
        constants = {n: value for n, value in (model.constants | self.design).items() if n not in self.problem.controls}
        single = {*model.states, *model.output_names, *self.problem.controls}
        single |= {f"mean({model.structure.axis.split(name)[0]})" for name in single}
        for rule in (*self.problem.path, *filter(None, map(as_path, self.problem.constraints.own))):
            for side, other in ((rule.left, rule.right), (rule.right, rule.left)):
                if side.text in single and constants.keys() >= set(other.names):
                    found.setdefault(side.text, []).append(other.value(constants))
        return found

    @property
    def _sign(self) -> int:
        return -1 if self.problem.maximize else 1

    @property
    def _has_multipliers(self) -> bool:
        return bool(self._marginals or (self._iterate and self._iterate.outcome.converged and self._trajectory))

    def _multiplied(self) -> Iterate:
        if not self._has_multipliers:
            raise SolveError(
                "This result has no multipliers: they exist only at a converged optimum of continuous controls."
            )
        return self._need(self._iterate)

    def _need(self, part: Any) -> Any:
        if part is None:
            raise SolveError(f"This result has no policy that can be simulated. {self.message}", self.status)
        return part


@compiled
def _state_slopes(symbols: Dynamics, states: tuple[str, ...]) -> tuple[Kernel, list[int]]:
    """The derivatives of the states by those coordinates on which they depend, and which those are."""
    slopes = ca.jacobian(column(symbols.look_up(name, "") for name in states), symbols.z)
    used = sorted(set(slopes.sparsity().get_col()))
    return Kernel([symbols.z], [slopes[:, used]], [0]), used


@compiled
def _initial_slopes(symbols: Dynamics, formulas: tuple[Expression, ...]) -> Kernel:
    return Kernel([symbols.t, symbols.z, symbols.p], [ca.jacobian(column(map(symbols.of, formulas)), symbols.p)], [0])


def _constant(trajectory: Trajectory) -> dict[str, float]:
    """The inputs that never change."""
    ((names, curve), *_), found = trajectory.inputs.items(), {}
    for name, values in zip(names, np.vstack(list(curve.on(curve.breaks, [0, 1]))).T, strict=True):
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            found[name] = float(values[0])
    return found
