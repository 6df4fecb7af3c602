"""What is asked, and how to answer it: frozen plain data."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from ...models.accepted import BoundsLike, Comparisons, Formula
from ...models.bounds import Bounds
from ...models.errors import InputError, choice, count, number, table, unknown
from ...models.expressions import Constraint, Expression, in_order
from ...models.frozen import Frozen
from ...models.parameters import check_name
from ...models.stated import Stated
from ...models.typesetting.lines import Line, bounded, headed
from ...ocp.solvers.catalogue import Solver

SIGNS = "Each function is at least 0 at its variable's lower bound, at most 0 at the upper, and 0 between."
MAX_VARIABLES = 2000
_EMPTY: Frozen[str, float] = Frozen()
FORMULATIONS = ("penalty", "fischer-burmeister", "scholtes")


@dataclass(frozen=True, eq=False, init=False)
class Problem(Stated):
    """A mixed complementarity problem or, with `minimize`, an MPEC.

    Find `variables` within their bounds such that each one's function in `conditions` is >= 0 at its lower bound, <= 0
    at its upper bound, and 0 between.

    Args:
        variables: The bounds of each.
        conditions: Each variable's function. Only a fixed variable, or one of an MPEC, may have none.
        minimize: The objective of an MPEC.
        constraints: Further constraints of an MPEC.
        parameters: Numbers for the other names in the formulas.
        definitions: Named expressions, for use in the others.
        initial: Where to start, for any of the variables.

    Raises:
        InputError: If a formula or a bound is bad, a condition is missing, or a name is given twice or never used.
    """

    variables: Mapping[str, Bounds]
    conditions: Mapping[str, Expression]
    minimize: Expression | None
    constraints: tuple[Constraint, ...]
    parameters: Mapping[str, float]
    definitions: Mapping[str, Expression]
    initial: Mapping[str, float]

    def __init__(
        self,
        variables: Mapping[str, BoundsLike],
        conditions: Mapping[str, Formula],
        minimize: Formula | None = None,
        constraints: Comparisons = (),
        parameters: Mapping[str, float] = _EMPTY,
        definitions: Mapping[str, Formula] = _EMPTY,
        initial: Mapping[str, float] = _EMPTY,
    ) -> None:
        fields, given = vars(self), table("problem.variables", variables)
        if not 1 <= len(given) <= MAX_VARIABLES:
            raise InputError("problem.variables", f"expected from 1 to {MAX_VARIABLES} variables, got {len(given)}.")
        fields["variables"] = {
            check_name(key := f"problem.variables.{name}", name): Bounds.read(key, bounds)
            for name, bounds in given.items()
        }
        fields["conditions"] = {
            choice(key := f"problem.conditions.{name}", "variable", name, given): Expression.read(key, source)
            for name, source in table("problem.conditions", conditions).items()
        }
        named = table("problem.definitions", definitions).items()
        fields["definitions"] = in_order(
            {check_name(key := f"problem.definitions.{n}", n): Expression.read(key, source) for n, source in named}
        )
        fields["constraints"] = Constraint.read_all("problem.constraints", constraints)
        fields["parameters"] = {n: number(f"parameters.{n}", v) for n, v in table("parameters", parameters).items()}
        fields["initial"] = {n: number(f"initial.{n}", v) for n, v in table("initial", initial, given).items()}
        fields["minimize"] = None
        if minimize is not None:
            fields["minimize"] = Expression.read("problem.minimize", minimize)
        elif self.constraints:
            raise InputError(
                "problem.constraints", "constraints need an objective; give minimize too, 0 if you have none."
            )
        else:
            for name, bounds in self.variables.items():
                if name not in self.conditions and bounds.min < bounds.max:
                    raise InputError(
                        f"problem.conditions.{name}", "missing: without minimize, every variable needs one."
                    )
        formulas = [*self.conditions.values(), *self.definitions.values(), *(rule.excess for rule in self.constraints)]
        used = {name for formula in (*formulas, self.minimize) if formula for name in formula.names}
        for section, names in (("parameters", self.parameters), ("problem.definitions", self.definitions)):
            for name in names:
                if name in given or (name in self.parameters and name in self.definitions):
                    raise InputError(f"{section}.{name}", "this name is given twice.")
        for name in self.parameters.keys() - used:
            error = unknown(f"parameters.{name}", "parameter", name, sorted(used - given.keys()))
            raise InputError(error.key, f"{error.reason} Nothing uses this name.")

    def with_parameters(self, values: Mapping[str, float] | None = None, /, **more: float) -> Problem:
        """The same problem with other values for some parameters.

        Args:
            values: The new numbers, by name.
            **more: The same, as keywords.

        Returns:
            A copy.

        Raises:
            InputError: If the problem has no such parameter, or a value is not a number.
        """
        given, problem = table("parameters", {**(values or {}), **more}, self.parameters), copy.copy(self)
        vars(problem)["parameters"] = {**self.parameters, **{n: number(f"parameters.{n}", v) for n, v in given.items()}}
        return problem

    def _lines(self) -> Iterator[Line]:
        def condition(name: str, bounds: Bounds) -> Line:
            ends = bounded(name, bounds.min, bounds.max)
            return Line("", [*ends, "_|_", self.conditions[name].text] if name in self.conditions else ends)

        if self.minimize is not None:
            yield Line("minimise", [self.minimize.text])
        yield from headed("find" if self.minimize is None else "over", (condition(*p) for p in self.variables.items()))
        if self.conditions:
            yield Line("", (), SIGNS)
        yield from headed("subject to", (Line("", [rule.text]) for rule in self.constraints))
        yield from headed("where", (Line("", [name, "=", f.text]) for name, f in self.definitions.items()))


@dataclass(frozen=True)
class Method:
    """How a complementarity problem is solved.

    Args:
        name: "penalty", "fischer-burmeister" or "scholtes"; "branches" for an MPEC; or "auto", to try them in turn.
        solver: A back end's name, or a `Solver`. "newton" is a semismooth Newton method with no NLP.
        tolerance: The bound on the natural residual, in which each function counts relative to the size of its terms.
        starts: The most starts that are tried.
        seed: Of the random starts.

    Raises:
        InputError: If a name is unknown, the solver is not installed, or a number is out of range.
    """

    name: str = "auto"
    solver: str | Solver = "ipopt"
    tolerance: float = 1e-9
    starts: int = 20
    seed: int = 0

    def __post_init__(self) -> None:
        choice("method.name", "method", self.name, ("auto", *FORMULATIONS, "branches"))
        vars(self).update(
            solver=Solver.read(self.solver, square=True),
            tolerance=number("method.tolerance", self.tolerance, 1e-14, 1e-3),
            starts=count("method.starts", self.starts, 1, 10_000),
            seed=count("method.seed", self.seed, 0, 2**53),
        )
