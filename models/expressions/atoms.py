"""The functions of the language. Each says how it is computed, and where it is not smooth."""

from __future__ import annotations

import enum
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ..compiled.arithmetic import divided, minus, plus, times
from .nodes import COMPARISONS, ONE, ZERO, Call, Name, Node, Number, Product, Sum

# Below these, a logistic, an exponential and a divisor are held still, so that second derivatives cannot overflow. Each
# is one bit off a round number, which tells it from a bound that a user wrote.
LOGISTIC_GUARD, EXP_GUARD, DIVISOR_GUARD = GUARDS = tuple(math.nextafter(x, 0) for x in (-200, -600, 1e-50))
POSITIVE = "(positive)"  # a divisor under its guard, which only a reduction writes

# Two quantities, which are equal on the surface. A point's side of it is the sign of the first less the second.
Surface = tuple[Node, Node]


class Smoothness(enum.IntEnum):
    JUMP = 0
    KINK = 1
    SMOOTH = 2


class Over(enum.Enum):
    """What a function looks at: one point, or a whole axis."""

    POINT = enum.auto()
    GROUPS = enum.auto()
    TIME = enum.auto()
    DRAWS = enum.auto()


@dataclass(frozen=True)
class Atom:
    """`arity` is None for two or more arguments. `switches` gives, from the arguments, what changes sign where the
    function is not smooth. One that is not over a point has no `evaluate`: the scope supplies it.
    """

    evaluate: Any = None
    arity: int | None = 1
    smoothness: Smoothness = Smoothness.SMOOTH
    switches: Callable[..., Iterable[Node]] = lambda *_: ()
    over: Over = Over.POINT


def logistic(z: Any) -> Any:
    return 1 / (1 + ca.exp(-ca.fmax(z, LOGISTIC_GUARD)))


def _itself(x: Node) -> list[Node]:
    return [x]


def _differences(*terms: Node) -> list[Node]:
    return [one - other for one, other in itertools.combinations(terms, 2)]


def _at_integers(x: Node) -> list[Node]:
    return [Call("sin", (x * math.pi,))]


_SMOOTH = "exp expm1 log log1p log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
_ORDERS = dict(zip(COMPARISONS, (operator.lt, operator.le, operator.gt, operator.ge), strict=False))
_KINK, _JUMP = Smoothness.KINK, Smoothness.JUMP

ATOMS: dict[str, Atom] = {
    **{name: Atom(getattr(ca, name)) for name in _SMOOTH.split()},
    "ln": Atom(ca.log),
    "log2": Atom(lambda x: ca.log(x) / math.log(2)),
    "logistic": Atom(logistic),
    "logit": Atom(lambda x: ca.log(x) - ca.log1p(-x)),
    "pow": Atom(operator.pow, 2),
    "atan2": Atom(ca.atan2, 2),
    "abs": Atom(ca.fabs, 1, _KINK, _itself),
    "min": Atom(lambda *terms: functools.reduce(ca.fmin, terms), None, _KINK, _differences),
    "max": Atom(lambda *terms: functools.reduce(ca.fmax, terms), None, _KINK, _differences),
    "clip": Atom(lambda x, a, b: ca.fmin(ca.fmax(x, a), b), 3, _KINK, lambda x, a, b: [x - a, x - b]),
    "sign": Atom(ca.sign, 1, _JUMP, _itself),
    "step": Atom(lambda x: x >= 0, 1, _JUMP, _itself),
    "floor": Atom(ca.floor, 1, _JUMP, _at_integers),
    "ceil": Atom(ca.ceil, 1, _JUMP, _at_integers),
    "mod": Atom(lambda a, b: a - b * ca.floor(a / b), 2, _JUMP, lambda a, b: _at_integers(a / b)),
    "if_else": Atom(ca.if_else, 3, _JUMP),
    "==": Atom(operator.eq, 2, _JUMP),
    **{sign: Atom(test, 2, _JUMP, _differences) for sign, test in _ORDERS.items()},
    "and": Atom(lambda *tests: functools.reduce(operator.mul, tests), None),
    "or": Atom(lambda *tests: 1 - functools.reduce(operator.mul, (1 - test for test in tests)), None),
    "not": Atom(lambda test: 1 - test),
    POSITIVE: Atom(lambda x: ca.fmax(x, DIVISOR_GUARD)),
    "mean": Atom(over=Over.GROUPS),
    "variance": Atom(over=Over.GROUPS),
    **dict.fromkeys(("integral", "peak", "trough", "initial", "final"), Atom(over=Over.TIME)),
    "at": Atom(arity=2, over=Over.TIME),
    **dict.fromkeys(("expected", "worst", "probability"), Atom(over=Over.DRAWS)),
    "cvar": Atom(arity=2, over=Over.DRAWS),
}


def surface_of(node: Node) -> tuple[Surface, int] | None:
    """If the node depends only on which of two things is larger: those two, and -1 if it names them the other way."""
    if not (isinstance(node, Call) and node.function in (*COMPARISONS, "step", "sign")):
        return None
    one, other = (*node.arguments, ZERO)[:2]
    return ((one, other), 1) if str(one) >= str(other) else ((other, one), -1)


def evaluate(node: Node, scope: Mapping[Any, Any], kind: Any = ca.SX) -> Any:
    """The tree as CasADi symbols of a `kind`. `scope` holds each name, and each function over an axis as "name()".

    If it has "side()", that may put other arguments in the place of a call's.
    """
    if isinstance(node, Name):
        return scope[node.name]
    if isinstance(node, Number):
        return kind(node.value)
    if isinstance(node, Call):
        function = ATOMS[node.function].evaluate or scope[f"{node.function}()"]
        arguments = [evaluate(argument, scope, kind) for argument in node.arguments]
        return function(*(scope["side()"](node, arguments) if "side()" in scope else arguments))
    assert isinstance(node, Sum | Product)
    result = None
    for sign, part in node.parts:
        # Dividing by 1 + exp(a) overflows in its derivatives long before the quotient does.
        if isinstance(node, Product) and sign < 0 and (exponent := _exponent_of_logistic(part)):
            sign, value = 1, logistic(-evaluate(exponent, scope, kind))
        else:
            value = evaluate(part, scope, kind)
        if result is None:
            result = value if sign > 0 else -value if isinstance(node, Sum) else 1 / value
        elif isinstance(node, Sum):
            result = plus(result, value) if sign > 0 else minus(result, value)
        else:
            result = times(result, value) if sign > 0 else divided(result, value)
    return result


def _exponent_of_logistic(node: Node) -> Node | None:
    """The a of 1 + exp(a)."""
    if isinstance(node, Sum) and len(node.parts) == 2 and (1, ONE) in node.parts:
        for sign, term in node.parts:
            if sign == 1 and isinstance(term, Call) and term.function == "exp":
                return term.arguments[0]
    return None
