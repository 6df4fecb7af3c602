"""A Python function of named symbols, written out as text, so that a model stays plain data that pickles."""

from __future__ import annotations

import inspect
import keyword
import math
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca

from ..errors import InputError

_ATOM, _PRODUCT, _SUM, _COMPARISON = 3, 2, 1, 0
_CALLS = "exp expm1 log log1p sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf sign floor ceil"

# operation: (how it is written, how tightly that binds, how tightly each operand must bind to go without parentheses)
_FORMS: dict[int, tuple[str, int, tuple[int, ...]]] = {
    **{getattr(ca, f"OP_{name.upper()}"): (name + "({0})", _ATOM, (0,)) for name in _CALLS.split()},
    ca.OP_ADD: ("{0} + {1}", _SUM, (_SUM, _SUM)),
    ca.OP_SUB: ("{0} - {1}", _SUM, (_SUM, _PRODUCT)),
    ca.OP_MUL: ("{0}*{1}", _PRODUCT, (_PRODUCT, _PRODUCT)),
    ca.OP_DIV: ("{0}/{1}", _PRODUCT, (_PRODUCT, _ATOM)),
    ca.OP_NEG: ("-{0}", _SUM, (_PRODUCT,)),
    ca.OP_TWICE: ("2*{0}", _PRODUCT, (_PRODUCT,)),
    ca.OP_INV: ("1/{0}", _PRODUCT, (_ATOM,)),
    ca.OP_SQ: ("{0}^2", _PRODUCT, (_ATOM,)),
    ca.OP_POW: ("{0}^{1}", _PRODUCT, (_ATOM, _ATOM)),
    ca.OP_CONSTPOW: ("{0}^{1}", _PRODUCT, (_ATOM, _ATOM)),
    ca.OP_FABS: ("abs({0})", _ATOM, (0,)),
    ca.OP_FMIN: ("min({0}, {1})", _ATOM, (0, 0)),
    ca.OP_FMAX: ("max({0}, {1})", _ATOM, (0, 0)),
    ca.OP_ATAN2: ("atan2({0}, {1})", _ATOM, (0, 0)),
    ca.OP_LT: ("{0} < {1}", _COMPARISON, (_SUM, _SUM)),
    ca.OP_LE: ("{0} <= {1}", _COMPARISON, (_SUM, _SUM)),
    ca.OP_EQ: ("{0} == {1}", _COMPARISON, (_SUM, _SUM)),
    ca.OP_NOT: ("if_else({0}, 0, 1)", _ATOM, (0,)),
    ca.OP_AND: ("{0}*{1}", _PRODUCT, (_ATOM, _ATOM)),
    ca.OP_OR: ("max({0}, {1})", _ATOM, (0, 0)),
    ca.OP_IF_ELSE_ZERO: ("if_else({0}, {1}, 0)", _ATOM, (0, 0)),
}
_ADVICE = "Use arithmetic and numpy's or casadi's functions: not `math`, and casadi.if_else in place of `if`."


def trace(key: str, function: Callable[..., Any], limit: int) -> str:
    """Call `function` with one symbol for each argument (`lambda_` stands for `lambda`) and write out its result."""
    try:
        arguments = [p for p in inspect.signature(function).parameters.values() if p.default is p.empty]
        names = [p.name[:-1] if p.name[-1] == "_" and keyword.iskeyword(p.name[:-1]) else p.name for p in arguments]
        symbols = [ca.SX.sym(name) for name in names]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # CasADi remarks on numpy's functions, which work.
            result = ca.SX(function(**{p.name: symbol for p, symbol in zip(arguments, symbols, strict=True)}))
        graph = ca.Function("traced", symbols, [ca.densify(result)])
    except Exception as error:
        cause = str(error).strip().splitlines()[-1:] or [type(error).__name__]
        raise InputError(key, f"the function cannot be called with symbols ({cause[0]}). {_ADVICE}") from error
    if result.numel() != 1:
        raise InputError(key, f"the function must return one value, not {result.numel()}.")

    work: dict[int, tuple[str, int]] = {}
    for k in range(graph.n_instructions()):
        operation, sources, target = graph.instruction_id(k), graph.instruction_input(k), graph.instruction_output(k)[0]
        if operation == ca.OP_OUTPUT:
            return work[sources[0]][0]
        if operation == ca.OP_INPUT:
            work[target] = names[sources[0]], _ATOM
        elif operation == ca.OP_CONST:
            value = graph.instruction_constant(k)
            if not math.isfinite(value):
                raise InputError(key, f"the function gives {value} when called with symbols. {_ADVICE}")
            work[target] = repr(value).removesuffix(".0"), _ATOM if value >= 0 else _SUM
        elif operation in _FORMS:
            form, binding, needs = _FORMS[operation]
            operands = [(work[source], need) for source, need in zip(sources, needs, strict=False)]
            work[target] = form.format(*(t if b >= need else f"({t})" for (t, b), need in operands)), binding
            if len(work[target][0]) > limit:
                raise InputError(
                    key, f"written out, the function exceeds {limit} characters; name its parts as outputs."
                )
        else:
            break
    raise InputError(key, f"the function uses an operation that epiopt does not know. {_ADVICE}")
