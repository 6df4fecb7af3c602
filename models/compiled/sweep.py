"""A step function run over many steps, in a loop that is built once for every mesh."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import casadi as ca
import numpy as np

from .kernel import Array, Buffered


class Sweep:
    """`step` takes a state and then its other inputs, and gives the next state and then its other outputs; all dense.

    A call of CasADi takes a `stretch` of steps. The inputs at the places `shared` are the same in every step. The
    outputs at the places `summed` are wanted only as totals, and the steps must then be a multiple of the stretch.
    """

    def __init__(self, step: Any, stretch: int, shared: Collection[int] = (), summed: Collection[int] = ()) -> None:
        self._stretch, self._shared, self._summed = stretch, {0, *shared}, summed
        self._sizes = [step.numel_out(k) for k in range(step.n_out())]
        # With a base, CasADi would also build a loop ten times as long, and not use it.
        loop = step.mapaccum(stretch, {"base": -1})
        if shared or summed:
            inputs = [
                ca.MX.sym("given", (step if k in self._shared else loop).sparsity_in(k)) for k in range(step.n_in())
            ]
            outputs = [ca.sum2(out) if k in summed else out for k, out in enumerate(loop.call(inputs))]
            loop = ca.Function("sweep", inputs, outputs)
        self._call = Buffered(loop)

    def __call__(self, *inputs: Array) -> list[Array]:
        """Each output with a row for each step, or its total. An input that is not shared has a row for each step."""
        call, stretch, moving = self._call, self._stretch, []
        for k, (target, source) in enumerate(zip(call.inputs, inputs, strict=True)):
            if k in self._shared:
                target.reshape(source.shape)[...] = source
            else:
                moving.append((target.reshape(stretch, *source.shape[1:]), source))
        steps = len(moving[0][1])
        assert not (self._summed and steps % stretch)
        results, rows, totals = [], [], []
        for k, (output, size) in enumerate(zip(call.outputs, self._sizes, strict=True)):
            if k in self._summed:
                results.append(np.zeros(size))
                totals.append((results[-1], output))
            else:
                results.append(np.empty((steps, size)))
                rows.append((results[-1], output.reshape(stretch, size)))
        # A last stretch that is not full runs on with stale numbers, whose results are not read.
        for first in range(0, steps, stretch):
            stop = min(first + stretch, steps)
            for target, source in moving:
                target[: stop - first] = source[first:stop]
            call.run()
            for result, output in rows:
                result[first:stop] = output[: stop - first]
            for total, output in totals:
                total += output
            call.inputs[0][:] = results[0][stop - 1]
        return results
