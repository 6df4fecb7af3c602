"""Values that can be keys of a cache: they hash over all their fields, once."""

from __future__ import annotations

import functools
from typing import Any, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Hashed:
    """The base of a frozen dataclass, made with `eq=False`, whose fields are too large to hash at every look-up."""

    __match_args__: Any = ()

    @property
    def _fields(self) -> tuple[Any, ...]:
        return tuple(map(vars(self).__getitem__, self.__match_args__))

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._fields)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self is other or (type(self) is type(other) and self._fields == other._fields)

    def __reduce__(self) -> tuple[Any, ...]:
        """Text hashes otherwise in another process, so the hash is not pickled."""
        return type(self), self._fields


class Frozen(dict[K, V]):
    """A dictionary that nobody changes. Its order counts, since it is the order of a vector."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))

    def __eq__(self, other: Any) -> bool:
        return super().__eq__(other) is True and list(self) == list(other)
