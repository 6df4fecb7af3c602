"""A CasADi function's elementary operations, replayed in another arithmetic: vectors, intervals or Pyomo's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
CODES = {name: code for code, name in _NAMES.items()}


class Tape:
    """The operations of an SX function, by CasADi's names for them in lower case: "add", "sq", "fmax", ..."""

    def __init__(self, function: Any) -> None:
        self._sizes = [function.nnz_out(k) for k in range(function.n_out())]
        self._steps = []
        for k in range(function.n_instructions()):
            name = _NAMES[function.instruction_id(k)]
            sources = function.instruction_constant(k) if name == "const" else function.instruction_input(k)
            self._steps.append((name, sources, function.instruction_output(k)))

    @property
    def operations(self) -> set[str]:
        return {name for name, _, _ in self._steps} - {"input", "output", "const"}

    def replay(self, inputs: Sequence[Sequence[Any]], apply: Callable[..., Any]) -> list[list[Any]]:
        """The nonzeros of each output. `apply(name, *operands)` does one operation; "const" gets its number."""
        outputs: list[list[Any]] = [[None] * size for size in self._sizes]
        work: dict[int, Any] = {}
        for name, sources, targets in self._steps:
            if name == "input":
                work[targets[0]] = inputs[sources[0]][sources[1]]
            elif name == "output":
                outputs[targets[0]][targets[1]] = work[sources[0]]
            elif name == "const":
                work[targets[0]] = apply(name, sources)
            else:
                work[targets[0]] = apply(name, *(work[source] for source in sources))
        return outputs


def widened(function: Any, width: int) -> Any:
    """An SX function for `width` points at once, with each operation done for all of them before the next.

    Every nonzero of an input or output becomes `width` numbers in a row. CasADi interprets one operation at a time,
    and this shares that cost among the points. The results are the same to the last bit.
    """
    symbols, constants = [ca.MX(0, 1)], list[float]()  # As symbols, constants set off no rewriting.

    def apply(name: str, *operands: Any) -> Any:
        if name == "const":
            constants.extend(operands)
            symbols.append(ca.MX.sym("constant"))
            return symbols[-1]
        code, make = CODES[name], ca.MX.unary if len(operands) == 1 else ca.MX.binary
        if (node := make(code, *operands)).is_op(code):
            return node
        # CasADi rewrote it, as y*(1/x) into y/x, which rounds otherwise. It cannot see through a lift.
        return make(code, *(ca.MX.binary(ca.OP_LIFT, operand, operand) for operand in operands))

    inputs = [ca.MX.sym("x", function.nnz_in(k) * width) for k in range(function.n_in())]
    outputs = Tape(function).replay([ca.vertsplit(x, width) if x.numel() else [] for x in inputs], apply)
    filled = [[ca.repmat(y, width // y.numel(), 1) for y in output] for output in outputs]
    columns = [ca.densify(ca.vertcat(ca.MX(0, 1), *output)) for output in filled]
    wide = ca.Function("wide", [*inputs, ca.vertcat(*symbols)], columns)
    return ca.Function("widened", inputs, wide.call([*inputs, ca.MX(ca.DM(constants))]))
