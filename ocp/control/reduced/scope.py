"""Which problems the reduced-space method can take, and for which of them it is the better choice."""

from __future__ import annotations

from ....models.errors import InputError
from ....models.expressions import reach
from ....models.integration.breakpoints import timing_names
from ....models.integration.fixed_steps import jumps
from ...solvers.catalogue import Solver
from ..answer import Answer
from ..methods import Method, ReducedSpace
from ..normal_form import NormalForm

# What the methods take whose unknowns include the states: their time grows with the cube of these.
FULL_SPACE_STATES = 300
FULL_SPACE_CHOICES = 200
MAX_UNKNOWNS = 1_000_000
# From so many states, with so many controls and designs, the reduced space is the quicker.
_MANY_STATES, _MANY_CHOICES = 30, 5
_SLOW_STATES = 60  # Without windows the others follow a control better, which is worth their time up to here.


def is_reduced(asked: NormalForm, method: Method) -> bool:
    """Whether the reduced-space method is to run. Raises `InputError` if the method that must cannot."""
    (states, choices), too_large = _size(asked), _too_large(asked)
    size = f"{FULL_SPACE_STATES} states and {FULL_SPACE_CHOICES} controls or designs"
    if type(method) not in (Method, ReducedSpace):
        if too_large:
            reason = f"{method.name} takes up to {size}, not {states} and {choices}; use {ReducedSpace.name}."
            raise InputError("method.name", reason)
        return False
    needed = too_large or isinstance(method, ReducedSpace)
    stepped = bool(asked.windows or not asked.controls)
    suits = states >= (_MANY_STATES if stepped else _SLOW_STATES) and choices >= _MANY_CHOICES
    if not (needed or suits):
        return False
    found = obstacle(asked) or _unusable_setting(method)
    if found and needed:
        other = f"Nor can the others: they take up to {size}." if too_large else "Use collocation."
        raise InputError(found[0], f"the method {ReducedSpace.name} cannot honour {found[1]}. {other}")
    return not found


def settles(answer: Answer, asked: NormalForm, method: Method) -> bool:
    """Whether this method's answer is final. Where `auto` gets none, as on a stiff model, the others have a turn."""
    unsolved = not answer.verified and (answer.failure or ("",))[0] != "infeasible"
    return not unsolved or isinstance(method, ReducedSpace) or _too_large(asked) or Solver.read(method.solver).limited


def _size(asked: NormalForm) -> tuple[int, int]:
    return len(asked.model.states), max(len(asked.controls), len(asked.design))


def _too_large(asked: NormalForm) -> bool:
    states, choices = _size(asked)
    return states > FULL_SPACE_STATES or choices > FULL_SPACE_CHOICES


def obstacle(asked: NormalForm) -> tuple[str, str] | None:
    """The key and the name of something in a problem that fixed steps and adjoints cannot honour."""
    structure = asked.model.structure
    goals = [*asked.goals, *(rule.excess for rule in asked.path)]
    if asked.horizons.min < asked.horizons.max:
        return "problem.horizon", "a free horizon"
    if (asked.windows or 1) * len(asked.controls) + len(asked.design) > MAX_UNKNOWNS:
        return "problem.windows", f"more than {MAX_UNKNOWNS} unknowns"
    for name, control in asked.controls.items():
        if control.levels:
            return f"problem.controls.{name}", "a control with levels"
    for event in structure.events:
        if event.when:
            return "model.events", f"the event '{event.name}', which waits for a condition"
    designed = structure.depending_on(asked.design)
    if timing := sorted(timing_names(structure, goals) & designed):
        return "problem.design", f"a design that sets the time of a switch or a measure ({timing[0]})"
    if jumps(structure, goals, [*asked.controls, *asked.design]):
        return "model", "a formula that jumps with a state or a choice, as a comparison does"
    return None


def check_used(asked: NormalForm) -> None:
    structure = asked.model.structure
    formulas = [*structure.equations.values(), *asked.goals, *(rule.excess for rule in asked.path)]
    used = reach([*formulas, *(f for event in structure.events for f in event.formulas)], structure.definitions)
    for name in asked.controls:
        if used.isdisjoint({name, structure.axis.split(name)[0], *structure.flat([name])}):
            raise InputError(f"problem.controls.{name}", f"no equation, cost or constraint depends on {name}.")


def _unusable_setting(method: Method) -> tuple[str, str] | None:
    solver = Solver.read(method.solver)
    if solver.name != Solver().name or solver.options:
        return "method.solver", "another solver or its options, since it runs L-BFGS-B"
    if method.control_degree:
        return "method.control_degree", "controls that are polynomials"
    return None


def groups_of(asked: NormalForm) -> tuple[list[int | None], list[int | None]]:
    """The group whose own each control is, and each design; None for a common one."""
    model, split = asked.model, asked.model.structure.axis.split
    users: dict[str, list[str]] = {}  # A designed initial value has a name of its own, which only its state uses.
    for state, formula in model.initial.items():
        if formula.text in asked.design:
            users.setdefault(formula.text, []).append(state)
    design = (users[name][0] if len(users.get(name, ())) == 1 else name for name in asked.design)
    return [split(name)[1] for name in asked.controls], [split(name)[1] for name in design]
