"""The simulated policies that a search starts from, the most promising first."""

from __future__ import annotations

import statistics
from collections.abc import Iterator

import numpy as np

from ....models.compiled import Array
from ..methods import Method
from ..plan import Plan, Policy
from ..reductions import Reduction
from ..simulation import rate, steps_needed
from ..transcriptions.mesh import first_mesh
from ..transcriptions.scaling import scales_of, sizes_of_states
from .guesses import constant_values, random_designs, random_values, start_from, straight

_EXPLODED = 1e6  # times the size of a straight path to where the states must end
HARD = 512  # steps, beyond which extreme controls drive a model too hard to start from
_APART = 0.2  # of a control's span, between constant starts
_STRETCHES = np.array([1 / 9, 1 / 3, 3])  # of a free horizon's guess, which is seldom further off


class Starts:
    """`constants` are the plans under middling, high and low controls, and `scales` those in which starts compare."""

    def __init__(self, reduction: Reduction, method: Method) -> None:
        self.reduction, self.form, self.method = reduction, reduction.usual, method
        self.intervals = len(first_mesh(method, self.form)[0]) - 1
        low, high = self.form.controls.span
        levels = (self.form.controls.each("start"), high, low)[: 3 if self.form.controls else 1]
        self.constants = [self.constant(values) for values in levels]
        self.scales = scales_of(next(filter(followed, self.constants), self.constants[0]))
        # A simulation that runs far from where it must end says nothing of the optimum or of its scales.
        line = straight(self.constants[0])
        self._wild = (
            bool(self.form.system.finals) and self.scales.states.max() > _EXPLODED * scales_of(line).states.max()
        )
        if self._wild:
            self.constants, self.scales = [line], scales_of(line)

    def constant(self, values: Array, intervals: int | None = None) -> Plan:
        ends = self.form.start + np.array([0, self.form.horizon])
        return start_from(self.reduction, self.method, Policy.constant(ends, values), intervals)

    def _merit(self, plan: Plan) -> float:
        rating = rate(plan, self.scales)
        return rating.cost / self.scales.cost + rating.violation

    def policies(self, count: int) -> Iterator[Plan]:
        """The constant policies, then the most promising of four times as many random ones."""
        form, horizons = self.form, self.reduction.asked.horizons
        usable = list(filter(followed, self.constants))
        if self._wild:
            yield from usable
            return
        if np.isnan(form.controls.each("guess")).all():
            usable.sort(key=self._merit)
        if form.controls and (
            len(usable) < 3 or steps_needed(form) > HARD or rate(self.constants[0], self.scales).violation > 1
        ):
            usable = self._milder(usable)
        yield from usable[:1]
        yield from (self._timed(plan) if plan.simulated else plan for plan in usable[1:count])
        rng, pool = np.random.default_rng(self.method.seed), []
        periods = form.windows or self.intervals
        for _ in range(count - len(usable)):
            for values in random_values(form.controls, periods, 4, rng):
                horizon = horizons.start
                if horizons.min < horizons.max:
                    horizon = np.clip(horizon * 3 ** rng.uniform(-1, 1), horizons.min, horizons.max)
                policy = Policy.steps(form.start + np.linspace(0, horizon, periods + 1), values)
                plan = start_from(self.reduction, self.method, policy)
                pool.append((self._merit(plan), plan))
            merit, plan = pool.pop(int(np.argmin([merit for merit, _ in pool])))
            if np.isfinite(merit):
                yield plan

    def _milder(self, usable: list[Plan]) -> list[Plan]:
        """Where extreme controls are too much for a model: the best of many constant ones, and a straight path if even
        those end far from where they must.
        """
        values = constant_values(self.form.controls, np.random.default_rng(self.method.seed))
        plans = list(filter(followed, [*usable, *map(self.constant, values)]))
        if not plans:
            return [straight(self.constants[0])]
        # Each is judged in the scales of the one that moves least, since those of a wild one would flatter it.
        sizes = np.array([sizes_of_states(plan) for plan in plans])
        scales = scales_of(plans[np.log(sizes[:, sizes.all(axis=0)]).sum(axis=1).argmin()])
        ratings = {plan: rate(plan, scales) for plan in plans}
        costs = [abs(rating.cost) for rating in ratings.values() if np.isfinite(rating.cost)]
        usual = (statistics.median(costs) if costs else 0) or scales.cost
        plans.sort(key=lambda plan: ratings[plan].cost / usual + 10 * ratings[plan].violation)
        # Neighbours would agree, and so end the search.
        chosen, apart = plans[:1], _APART * np.ptp(self.form.controls.span, axis=0)
        for plan in plans[1:]:
            if all((np.abs(_level(plan) - _level(other)) > apart).any() for other in chosen):
                chosen.append(plan)
        return [*[straight(plans[0])] * bool(self.form.system.finals and ratings[plans[0]].violation > 1), *chosen[:3]]

    def _timed(self, plan: Plan) -> Plan:
        """A constant policy under a free horizon, ended when that serves it best."""
        start, horizons = self.form.start, self.reduction.asked.horizons
        others = set(np.clip(horizons.start * _STRETCHES, horizons.min, horizons.max).tolist()) - {horizons.start}
        policies = (Policy.constant(start + np.array([0, horizon]), _level(plan)) for horizon in sorted(others))
        return min([plan, *(start_from(self.reduction, self.method, policy) for policy in policies)], key=self._merit)

    def designs(self, count: int) -> Iterator[Plan]:
        """The best of many designs, no two alike, and the user's own: a cost may be flat in most of a range."""
        form, asked, rng = self.form, self.reduction.asked, np.random.default_rng(self.method.seed)
        size, periods = min(16 + 16 * len(asked.design), 128), form.windows or 8
        places, designs = random_designs(asked.design, max(size, count), rng)
        values = random_values(form.controls, periods, len(designs), rng)
        values[::2] = form.controls.each("start")
        mesh = form.start + np.linspace(0, form.horizon, periods + 1)
        plans = [
            start_from(self.reduction, self.method, Policy.steps(mesh, v).with_design(d))
            for v, d in zip(values, designs, strict=True)
        ]
        merits = np.array([self._merit(plan) for plan in plans])
        for k in range(count):
            best = int(np.argmin(merits))
            if k == 1 or not np.isfinite(merits[best]):
                yield min(self.constants, key=self._merit)
                continue
            yield plans[best]
            merits[np.abs(places - places[best]).max(axis=1) < 0.5 * len(plans) ** (-1 / len(asked.design)) + 0.03] = (
                np.inf
            )


def _level(plan: Plan) -> Array:
    """The controls of a constant policy."""
    return plan.policy.coefficients[0, 0]


def followed(plan: Plan) -> bool:
    return bool(np.isfinite(plan.path.coefficients).all())
