"""A map from each key to a set of values, for keys that mostly have one value."""

from collections.abc import Hashable
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V", bound=Hashable)


class MultiMap(Generic[K, V]):
    """Keeps the values in the order of their addition. A key's first value needs no container, which saves memory."""

    def __init__(self) -> None:
        self._first: dict[K, V] = {}
        self._others: dict[K, dict[V, None]] = {}

    def get(self, key: K) -> list[V]:
        return [*([self._first[key]] if key in self._first else ()), *self._others.get(key, ())]

    def add(self, key: K, value: V) -> None:
        """Add a value that the key does not have yet."""
        if key in self._first or key in self._others:
            self._others.setdefault(key, {})[value] = None
        else:
            self._first[key] = value

    def remove(self, key: K, value: V) -> None:
        if value in (others := self._others.get(key, {})):
            del others[value]
            if not others:
                del self._others[key]
        else:
            del self._first[key]
