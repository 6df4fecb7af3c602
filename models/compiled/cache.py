"""The cache that lets a structure be built once. A builder sees only its key, so it cannot read what the key forgot."""

from __future__ import annotations

import functools
import threading
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

from ..progress import phase

Builder = TypeVar("Builder", bound=Callable[..., Any])

_KEPT = 32  # builds of each builder: more than one solve needs, and few enough that a sweep's memory stays flat
_MISSING = object()


class _Builds(threading.local):
    """What is built holds buffers, so threads share none of it."""

    def __init__(self) -> None:
        self.builds: dict[Any, dict[Any, Any]] = defaultdict(dict)


_local = _Builds()


def compiled(build: Builder) -> Builder:
    """Remember what a module-level function returned for these arguments. Its time counts as build time.

    The arguments are frozen values, or objects that another such function returned. Numbers that change from solve to
    solve are no arguments: they are parameters of what is built.
    """
    if "<" in build.__qualname__:
        raise TypeError(f"{build.__qualname__} could read names around it, which its key would not hold")

    @functools.wraps(build, updated=())
    def remembered(*key: Any) -> Any:
        cache = _local.builds[build]
        if (built := cache.pop(key, _MISSING)) is _MISSING:
            with phase("build"):
                built = build(*key)
            if len(cache) >= _KEPT:
                del cache[next(iter(cache))]
        cache[key] = built
        return built

    return remembered  # type: ignore[return-value]


def forget_builds() -> None:
    """Empty the cache, so that the next solve is a cold one."""
    _local.builds.clear()
