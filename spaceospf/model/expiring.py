"""A map of limited size whose entries expire, for remembering finished bundles and sessions.

The `TLRUCache` of cachetools is not used, because it is eight times slower and needs a clock function.
"""

from collections import OrderedDict
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class ExpiringMap(Generic[K, V]):
    """A map whose entries expire.

    An entry lasts until its expiry time, or until `max_entries` newer entries have been added. The memory of
    expired entries is freed in the order in which they were added.
    """

    def __init__(self, max_entries: int) -> None:
        self._max_entries = max_entries
        self._entries: OrderedDict[K, tuple[V, float]] = OrderedDict()

    def get(self, key: K, now: float) -> V | None:
        entry = self._entries.get(key)
        return entry[0] if entry and now < entry[1] else None

    def put(self, key: K, value: V, now: float, until: float) -> None:
        entries = self._entries
        entries[key] = value, until
        entries.move_to_end(key)
        while entries and (len(entries) > self._max_entries or next(iter(entries.values()))[1] <= now):
            entries.popitem(last=False)

    def discard(self, key: K) -> None:
        self._entries.pop(key, None)
