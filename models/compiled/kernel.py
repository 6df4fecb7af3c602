"""Quick calls of CasADi functions from numpy."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..progress import phase
from .tape import widened

Array = NDArray[Any]

_BATCH_NUMBERS = 2**16
_IDLE_WORK = 2**14  # operations on idle places of a batch, which take about as long as one more run from numpy
_SHORT, _REUSE = 256, 64  # a batch of more blocks is made once the points so far would have filled it so many times
_WIDTH = 64
_WIDEN_AFTER = 2**13  # points: on so many, a wide function saves about the time that it takes to make


def column(entries: Any) -> Any:
    """A column of symbols, with no rows if there are no entries."""
    return ca.vertcat(ca.SX(0, 1), *entries)


def _by_rows(matrix: Any) -> Any:
    """All entries as a dense column, one row after another."""
    if matrix.size2() != 1:
        matrix = ca.vec(matrix.T)
    return matrix if matrix.is_dense() else ca.densify(matrix)


class Buffered:
    """A CasADi function bound to flat arrays: fill `inputs`, call `run()`, read `outputs` (nonzeros, by column)."""

    def __init__(self, function: Any) -> None:
        self._buffer, self.run = function.buffer()
        self._function = function
        self.inputs = [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        for k, array in enumerate(self.inputs):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self.outputs):
            self._buffer.set_res(k, array.data)

    def __call__(self, *arguments: Any) -> list[Array]:
        for target, argument in zip(self.inputs, arguments, strict=True):
            target[:] = argument
        self.run()
        return [output.copy() for output in self.outputs]


class Kernel:
    """Symbolic `outputs` of column `inputs`, as a numpy function of one point or of many.

    An input's last axis is its column; any axes before it are broadcast together. An output is (..., rows), or
    (..., rows, columns) if it is a matrix or its place is listed in `matrices`.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], matrices: Sequence[int] = ()) -> None:
        self._shapes = [
            out.shape if out.shape[1] != 1 or k in matrices else out.shape[:1] for k, out in enumerate(outputs)
        ]
        self.function = ca.Function("kernel", list(inputs), [_by_rows(out) for out in outputs])
        self._sizes = [symbol.numel() for symbol in inputs]
        self._numbers = max(1, self.function.nnz_in() + self.function.nnz_out())
        self._work = self._numbers + self.function.n_instructions()
        self._forms = {1: self.function}
        self._batches: dict[tuple[int, int], Buffered] = {}
        self._points = 0

    @functools.cached_property
    def _one(self) -> Buffered:
        return Buffered(self.function)

    def __call__(self, *arguments: Any) -> list[Array]:
        arrays = [np.asarray(argument, float) for argument in arguments]
        if all(array.ndim <= 1 for array in arrays):
            return [out.reshape(shape) for out, shape in zip(self._one(*arrays), self._shapes, strict=True)]
        lead = np.broadcast_shapes(*{array.shape[:-1] for array in arrays})
        points = math.prod(lead)
        width = self._width(points)
        results = self._in_turn(arrays, lead) if width == 1 else self._abreast(arrays, lead, width)
        return [result.reshape(*lead, *shape) for result, shape in zip(results, self._shapes, strict=True)]

    def _in_turn(self, arrays: list[Array], lead: tuple[int, ...]) -> list[Array]:
        """The outputs, from batches that take one point after another."""
        points, counts = math.prod(lead), [math.prod(shape) for shape in self._shapes]
        size, buffered = self._batch(1, points)
        if size >= points:  # One run will do, without further copies.
            for target, array, count in zip(buffered.inputs, arrays, self._sizes, strict=True):
                target[: points * count].reshape(*lead, count)[:] = array
            buffered.run()
            return [output[: points * count].copy() for output, count in zip(buffered.outputs, counts, strict=True)]
        sources = [
            (array if array.shape == (*lead, count) else np.broadcast_to(array, (*lead, count))).ravel()
            for array, count in zip(arrays, self._sizes, strict=True)
        ]
        results, done = [np.empty(points * count) for count in counts], 0
        while done < points:
            if points - done < size:
                size, buffered = self._batch(1, points - done)
            stop = min(done + size, points)
            for target, source, count in zip(buffered.inputs, sources, self._sizes, strict=True):
                target[: (stop - done) * count] = source[done * count : stop * count]
            buffered.run()
            for result, output, count in zip(results, buffered.outputs, counts, strict=True):
                result[done * count : stop * count] = output[: (stop - done) * count]
            done = stop
        return results

    def _abreast(self, arrays: list[Array], lead: tuple[int, ...], width: int) -> list[Array]:
        """The outputs, from batches that take blocks of `width` points."""
        points = math.prod(lead)
        blocks = -(-points // width)
        rows = [np.empty((blocks * width, size)) for size in self._sizes]
        for target, array, size in zip(rows, arrays, self._sizes, strict=True):
            target[:points].reshape(*lead, size)[:] = array
            target[points:] = target[:1]
        results = [np.empty((blocks, width, math.prod(shape))) for shape in self._shapes]
        done = 0
        while done < blocks:
            size, buffered = self._batch(width, blocks - done)
            used = min(size, blocks - done)
            for target, source, count in zip(buffered.inputs, rows, self._sizes, strict=True):
                part = source[done * width : (done + used) * width].reshape(used, width, count)
                target.reshape(size, count, width)[:used] = part.swapaxes(1, 2)
            buffered.run()
            for result, output in zip(results, buffered.outputs, strict=True):
                result[done : done + used] = output.reshape(size, result.shape[2], width)[:used].swapaxes(1, 2)
            done += used
        return [result.reshape(blocks * width, result.shape[2])[:points] for result in results]

    def _batch(self, width: int, blocks: int) -> tuple[int, Buffered]:
        """The batch to run next on so many blocks, and its size: a power of 4, with idle places if these are cheap."""
        room = min(blocks + _IDLE_WORK // (self._work * width), _BATCH_NUMBERS // (self._numbers * width))
        # To make a batch takes as long as several runs of it, so a long one must have been earned.
        room = min(room, max(_SHORT, self._points // (_REUSE * width)))
        size = 4 ** ((max(1, room).bit_length() - 1) // 2)
        if (width, size) not in self._batches:
            self._batches[width, size] = Buffered(self._forms[width].map(size))
        return size, self._batches[width, size]

    def _width(self, points: int) -> int:
        """How many points to take at once. A function that is used enough is widened; its values stay the same."""
        if points < _WIDTH // 4:
            return 1
        before, self._points = self._points, self._points + points
        due = before < _WIDEN_AFTER <= self._points and 3 * self._numbers < self.function.n_instructions() < 10**5
        if due and not self.function.get_function():  # A call, as of an interpolant, has no wide form.
            with phase("build"):
                self._forms[_WIDTH] = widened(self.function, _WIDTH)
        return max(self._forms)
