"""A `Program` whose functions are computed in numpy, with sparse derivatives whose entries may repeat."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import casadi as ca
import numpy as np

from ...models.compiled import Array
from .program import Outcome, Program


class Functions(Protocol):
    """Row 0 is the objective. `jacobian` and `hessian` give the entries that their patterns place."""

    jacobian_pattern: tuple[Array, Array]
    hessian_pattern: tuple[Array, Array]  # of the whole matrix

    @property
    def size(self) -> int: ...

    @property
    def row_count(self) -> int:
        """With the objective."""

    def values(self, x: Array) -> Array: ...

    def jacobian(self, x: Array) -> Array: ...

    def hessian(self, x: Array, multipliers: Array) -> Array: ...


class _Call(ca.Callback):
    def __init__(
        self, compute: Callable[..., Array], inputs: Sequence[int], output: Any, raised: list[BaseException]
    ) -> None:
        """A solver would swallow an exception, so one is put in `raised`, and no later call gives a number."""
        super().__init__()
        self._raised = raised
        self._compute, self._inputs, self._output = compute, inputs, output
        self.construct("numeric", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_sparsity_in(self, k: int) -> Any:
        return ca.Sparsity.dense(self._inputs[k])

    def get_sparsity_out(self, k: int) -> Any:
        return self._output

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        if results[0] is None or not self._output.nnz():
            return 0
        (result := np.frombuffer(results[0]))[:] = np.nan
        try:
            with np.errstate(all="ignore"):
                if not self._raised:
                    result[:] = self._compute(*(np.frombuffer(part).copy() for part in arguments))
        except BaseException as error:
            self._raised.append(error)
        return 0


class _Sum:
    """Adds entries at their places, into the nonzeros of a sparse matrix. Those not `kept` are left out."""

    def __init__(self, rows: Array, columns: Array, kept: Array, shape: tuple[int, int]) -> None:
        distinct, self._places = np.unique((columns * shape[0] + rows)[kept], return_inverse=True)
        starts = np.searchsorted(distinct // max(shape[0], 1), np.arange(shape[1] + 1))
        self._kept, self.sparsity = kept, ca.Sparsity(*shape, starts.tolist(), (distinct % max(shape[0], 1)).tolist())

    def __call__(self, entries: Array) -> Array:
        return np.bincount(self._places, entries[self._kept], self.sparsity.nnz())


def _remembering(compute: Callable[[Array], Array], last: dict[bytes, Array]) -> Callable[[Array], Array]:
    """A solver asks for the objective and for the rows at one point in turn."""

    def remembered(x: Array) -> Array:
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = compute(x)
        return last[key]

    return remembered


class NumericProgram(Program):
    """`bounds` are those of a `Program`."""

    def __init__(self, functions: Functions, **bounds: Any) -> None:
        size, count = functions.size, functions.row_count - 1
        self._last: tuple[dict[bytes, Array], ...] = {}, {}
        values, slopes = _remembering(functions.values, self._last[0]), _remembering(functions.jacobian, self._last[1])
        (row, column), (left, right) = functions.jacobian_pattern, functions.hessian_pattern
        gradient, jacobian = _Sum(column, row, row == 0, (size, 1)), _Sum(row - 1, column, row > 0, (count, size))
        hessian = _Sum(left, right, left <= right, (size, size))
        self._raised: list[BaseException] = []
        # CasADi does not keep a callback alive.
        self._callbacks = value, gradient_of, jacobian_of, hessian_of = (
            _Call(values, [size], ca.Sparsity.dense(count + 1), self._raised),
            _Call(lambda x: gradient(slopes(x)), [size], gradient.sparsity, self._raised),
            _Call(lambda x: jacobian(slopes(x)), [size], jacobian.sparsity, self._raised),
            _Call(
                lambda x, weights: hessian(functions.hessian(x, weights)),
                [size, count + 1],
                hessian.sparsity,
                self._raised,
            ),
        )
        x, p, weight, multipliers = (ca.MX.sym("x", length) for length in (size, 0, 1, count))
        f, g = ca.vertsplit(value(x), [0, 1, count + 1])
        derivatives = {
            "grad_f": ca.Function("nlp_grad_f", [x, p], [f, ca.densify(gradient_of(x))]),
            "jac_g": ca.Function("nlp_jac_g", [x, p], [g, jacobian_of(x)]),
            "hess_lag": ca.Function(
                "nlp_hess_l", [x, p, weight, multipliers], [hessian_of(x, ca.vertcat(weight, multipliers))]
            ),
        }
        super().__init__(x, f, g, p, derivatives=derivatives, **bounds)

    def solve(self, *arguments: Any, **options: Any) -> Outcome:
        outcome = super().solve(*arguments, **options)
        for error in self._raised:
            raise error
        return outcome

    def forget(self) -> None:
        """To be called when the functions' values have shifted."""
        for last in self._last:
            last.clear()
