"""Quick calls of CasADi functions from numpy, and the cache that lets a structure be built once."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .progress import phase

Array = NDArray[Any]
T = TypeVar("T")

_CACHE_SIZE = 96
_BATCH_NUMBERS = 2**16
_local = threading.local()


def built_once(key: Hashable, build: Callable[[], T]) -> T:
    """What `build` returned the last time that this thread asked with this key. Its time counts as build time."""
    cache: OrderedDict[Hashable, Any] = vars(_local).setdefault("cache", OrderedDict())
    if key not in cache:
        with phase("build"):
            cache[key] = build()
        if len(cache) > _CACHE_SIZE:
            cache.popitem(last=False)
    cache.move_to_end(key)
    return cache[key]


def forget_builds() -> None:
    """Empty the cache, so that the next solve is a cold one."""
    vars(_local).pop("cache", None)


def column(entries: Any) -> Any:
    """A column of symbols, with no rows if there are no entries."""
    return ca.vertcat(ca.SX(0, 1), *entries)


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
        self.function = ca.Function("kernel", list(inputs), [ca.densify(ca.vec(out.T)) for out in outputs])
        self._sizes = [symbol.numel() for symbol in inputs]
        self._largest = max(1, _BATCH_NUMBERS // max(1, self.function.nnz_in() + self.function.nnz_out()))
        self._batches = {1: Buffered(self.function)}

    def __call__(self, *arguments: Any) -> list[Array]:
        arrays = [np.asarray(argument, float) for argument in arguments]
        if all(array.ndim <= 1 for array in arrays):
            return [out.reshape(shape) for out, shape in zip(self._batches[1](*arrays), self._shapes, strict=True)]
        lead = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        points = int(np.prod(lead))
        rows = [
            np.broadcast_to(a, (*lead, size)).reshape(points, size) for a, size in zip(arrays, self._sizes, strict=True)
        ]
        results = [np.empty((points, int(np.prod(shape)))) for shape in self._shapes]
        done = 0
        while done < points:
            size = 4 ** ((min(points - done, self._largest).bit_length() - 1) // 2)
            if size not in self._batches:
                self._batches[size] = Buffered(self.function.map(size))
            batch = self._batches[size]
            for target, source in zip(batch.inputs, rows, strict=True):
                target.reshape(size, source.shape[1])[:] = source[done : done + size]
            batch.run()
            for result, output in zip(results, batch.outputs, strict=True):
                result[done : done + size] = output.reshape(size, result.shape[1])
            done += size
        return [result.reshape(*lead, *shape) for result, shape in zip(results, self._shapes, strict=True)]
