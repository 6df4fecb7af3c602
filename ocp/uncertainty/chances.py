"""Probabilities: which draws to keep, and how far to move a bound so that it holds under the law itself."""

from __future__ import annotations

import dataclasses
import heapq
import itertools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ...models.compiled import Array
from ...models.errors import InputError
from ...models.progress import progress
from ..control.certificate import VIOLATION
from .descent import descend
from .goals import Kind, Verdict, outputs_of, quantile
from .task import Attempt, Task
from .working_set import Chance, WorkingSet

_FEW = 4  # draws to drop, up to which it is searched by branching which they are
_NODES = 40  # solves in that search
_EXCHANGES = 6  # of kept for dropped draws, where they are more
_BINDS = 1e-4  # of the largest multiplier
_ERRORS = 3.5  # standard errors of the validation, by which the aim lies above the level; it then fails 1 time in 4000
_TUNINGS = 8
_LEVELS = 5  # that each pass tries, of a probability whose level is free


def levels_of(task: Task) -> dict[int, float | None]:
    """For each probability, by its output: the least that its rules allow; None if it is traded against other goals."""
    goals, outputs = task.goals, outputs_of(task.goals, task.course)
    first, steered = outputs.uses.shape[1] - len(goals.risks), WorkingSet(task).rules
    constants = task.course.constants(task.spread(task.course.low.clip(0, 0)), task.draws.values)[0]
    levels: dict[int, float | None] = {}
    for k, risk in enumerate(goals.risks):
        if risk.kind is not Kind.PROBABILITY:
            continue
        users = np.flatnonzero(outputs.uses[: goals.ruled.stop, first + k])
        if any(user not in goals.ruled or user in steered or outputs.uses[user].sum() > 1 for user in users):
            levels[risk.output] = None
            continue

        def allowed(level: float, users: Array = users) -> bool:
            excess = outputs.values(np.ones(len(goals.measures)), constants, np.full(len(goals.risks), level))[0]
            return bool((excess[users] <= 0).all())

        if not allowed(1.0):
            rule = goals.rules[users[0] - goals.ruled.start]
            raise InputError(rule.left.key, f"no probability meets '{rule.text}'; write it as a share, such as 0.9.")
        low, high = 0.0, 1.0
        for _ in range(50):
            low, high = (low, middle) if allowed(middle := (low + high) / 2) else (middle, high)
        levels[risk.output] = round(high, 12)
    if list(levels.values()).count(None) > 1:
        reason = "only one probability may stand in the objective or beside other measures; bound the rest by numbers."
        raise InputError(goals.objective.key, reason)
    return levels


def softened(levels: Mapping[int, float | None]) -> dict[int, Chance]:
    """A tail of twice the weight that may be dropped has its mean near the quantile."""
    return {output: Chance(soft=max(2 * min(level or 0.75, 0.999) - 1, 0.01)) for output, level in levels.items()}


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """The draws that are kept, and the best attempt for them."""

    attempt: Attempt
    chances: Mapping[int, Chance]

    @property
    def rank(self) -> tuple[float, bool, float]:
        violation = WorkingSet(self.attempt.task, self.chances).violation(self.attempt)
        return max(violation, VIOLATION), not self.attempt.converged, self.attempt.cost

    def beats(self, other: Choice) -> bool:
        return self.rank < (*other.rank[:2], other.attempt.cost - other.attempt.task.tolerance * other.attempt.size)

    def again(self, chances: Mapping[int, Chance], mode: str = "loose") -> Choice:
        return Choice(descend(self.attempt, {**self.chances, **chances}, mode=mode), {**self.chances, **chances})


def keep(start: Attempt, levels: Mapping[int, float | None], thorough: bool) -> Choice:
    """The best choice of draws that is found from an attempt. A `thorough` search branches where few may be dropped."""
    if free := [output for output, level in levels.items() if level is None]:
        return _best_level(start, levels, free[0])
    shares = {output: level or 0.0 for output, level in levels.items()}
    chances = {output: Chance(_easiest(start.verdict, output, level)) for output, level in shares.items()}
    best = Choice(start, {}).again(chances)
    weights = start.task.draws.weights
    for output, level in shares.items():
        if thorough and (np.cumsum(np.sort(weights)) <= 1 - level + 1e-12).sum() <= _FEW:
            best = _branched(best, output, level)
        else:
            best = _exchanged(best, output, level)
    return best


def _easiest(verdict: Verdict, output: int, level: float, last: Array | None = None) -> Array:
    """The draws nearest to holding that have the weight of the level. Those that are `last` come after all others."""
    order = np.lexsort([np.nan_to_num(verdict.outputs[:, output], nan=np.inf), *([] if last is None else [last])])
    kept, weights = np.zeros(len(order), bool), verdict.weights[order]
    kept[order] = np.cumsum(weights) - weights < level - 1e-12
    return kept


def _binding(choice: Choice, output: int) -> Array:
    """The kept draws that bind, the dearest first; or, if there is no feasible policy, those that miss."""
    attempt, kept = choice.attempt, np.asarray(choice.chances[output].kept)
    pulls = attempt.verdict.outputs[:, output] if attempt.pulls is None else attempt.pulls[:, output]
    pulls = np.where(kept, np.nan_to_num(pulls, nan=np.inf), 0)
    return np.argsort(-pulls, kind="stable")[: np.count_nonzero(pulls > _BINDS * min(pulls.max(), 1e300))]


def _is_dear(choice: Choice, output: int) -> bool:
    """Whether a probability's comparison costs the objective anything."""
    attempt = choice.attempt
    return (
        attempt.pulls is None or attempt.pulls[:, output].sum() * attempt.verdict.sizes[output] > _BINDS * attempt.size
    )


def _branched(best: Choice, output: int, level: float) -> Choice:
    """Drop each draw that binds in turn, the cheapest branch first. Dropping one that does not bind changes nothing."""
    weights, order = best.attempt.task.draws.weights, itertools.count()
    root = best.again({output: Chance(weights > 0)})
    waiting, seen = [(root.rank, next(order), root)], set[bytes]()
    best = root if root.beats(best) else best
    while waiting:
        parent = heapq.heappop(waiting)[2]
        for draw in _binding(parent, output):
            kept = np.array(parent.chances[output].kept)
            kept[draw] = False
            if weights[kept].sum() >= level - 1e-12 and kept.tobytes() not in seen and len(seen) < _NODES:
                seen.add(kept.tobytes())
                progress(f"Choosing the draws to drop: try {len(seen)}")
                child = parent.again({output: Chance(kept)})
                best = child if child.beats(best) else best
                heapq.heappush(waiting, (child.rank, next(order), child))
    return best


def _exchanged(best: Choice, output: int, level: float) -> Choice:
    """Drop the dearest draws, and keep in their place the dropped ones that are nearest to holding."""
    tried = 0
    for _ in range(_EXCHANGES):
        if tried >= len(binding := _binding(best, output)) or not _is_dear(best, output):
            break
        verdict = best.attempt.verdict
        last = np.arange(len(verdict.weights)) == binding[tried]
        other = best.again({output: Chance(_easiest(verdict, output, level, last))})
        best, tried = (other, 0) if other.beats(best) else (best, tried + 1)
    return best


def _best_level(start: Attempt, levels: Mapping[int, float | None], output: int) -> Choice:
    """A probability that is itself a goal: try levels, ever closer around the best."""
    found: dict[float, Choice] = {}
    low, high, step = 0.0, 1.0, start.task.draws.weights.min()

    def merit(level: float) -> tuple[float, float]:
        return max(found[level].attempt.verdict.violation, VIOLATION), found[level].attempt.cost

    while not found or high - low > step:
        for level in np.linspace(low, high, _LEVELS).tolist():
            if level not in found:
                progress(f"Trying a probability of {level:.4g}")
                nearest = found[min(found, key=merit)].attempt if found else start
                found[level] = keep(nearest, {**levels, output: level}, thorough=False)
        reached = found[best := min(found, key=merit)].attempt.verdict.risks[output - 1]
        centre, reach = max(best, reached), (high - low) / (_LEVELS - 1)
        low, high = max(centre - reach, 0.0), min(centre + reach, 1.0)
    choice = found[min(found, key=merit)]
    return Choice(dataclasses.replace(choice.attempt, pulls=None, message=""), choice.chances)


def aim_of(level: float, validation: int) -> float:
    return min(level + _ERRORS * float(np.sqrt(level * (1 - level) / validation)), 1.0)


def tuned(choice: Choice, levels: Mapping[int, float], validation: int, judged: Callable[[Attempt], Verdict]) -> Choice:
    """Move each bound, either way, until its comparison holds often enough in the draws that are `judged`."""

    def misses(verdict: Verdict) -> Iterator[tuple[int, float]]:
        for output, level in levels.items():
            aim, values = aim_of(level, validation), np.nan_to_num(verdict.outputs[:, output], nan=np.inf)
            share, width = verdict.risks[output - 1], (aim - level) / _ERRORS
            if share < aim - width / 4 or (share > aim + width and _is_dear(choice, output)):
                yield output, float(quantile(values, verdict.weights, aim + width / 4))

    for count in range(_TUNINGS):
        moves = dict(misses(judged(choice.attempt)))
        if not (moves and np.isfinite(list(moves.values())).all()):
            break
        progress(f"Moving the bound of a chance constraint, round {count + 1}")
        outputs, chances = choice.attempt.verdict.outputs, {}
        for output, move in moves.items():
            kept = choice.chances[output].kept
            chances[output] = Chance(kept, move - outputs[kept, output].max(initial=-np.inf))
        if (other := choice.again(chances)).rank[0] > VIOLATION:
            break
        choice = other
    return choice
