"""What an agent remembers for a while of things that are over."""

from collections import OrderedDict
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Recent(Generic[K, V]):
    """Each entry lasts until its own time, or until `most` later ones have come. Memory is freed oldest first."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._entries: OrderedDict[K, tuple[V, float]] = OrderedDict()

    def get(self, key: K, now: float) -> V | None:
        entry = self._entries.get(key)
        return entry[0] if entry and now < entry[1] else None

    def put(self, key: K, value: V, now: float, until: float) -> None:
        entries = self._entries
        entries[key] = value, until
        entries.move_to_end(key)
        while entries and (len(entries) > self._most or next(iter(entries.values()))[1] <= now):
            entries.popitem(last=False)

    def discard(self, key: K) -> None:
        self._entries.pop(key, None)
