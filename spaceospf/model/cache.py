"""Results that are costly to compute and that depend on their arguments alone."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

T = TypeVar("T")
_Function = TypeVar("_Function", bound=Callable[..., Any])


class ResultCache:
    """Each router has a cache of its own, unless its driver supplies one.

    The routers of a simulation hold the same LSAs, so the simulator gives them all one cache. Each LSA is then
    decoded once, and each schedule and snapshot is computed once. Sharing never changes a result.
    """

    __slots__ = ("_functions", "_tables")

    def __init__(self) -> None:
        self._tables: dict[Hashable | type, WeakValueDictionary[Any, Any]] = {}
        self._functions: dict[Callable[..., Any], Callable[..., Any]] = {}

    def table(self, name: Hashable | type) -> WeakValueDictionary[Any, Any]:
        """A table whose values last for as long as some router uses them."""
        if name not in self._tables:
            self._tables[name] = WeakValueDictionary()
        return self._tables[name]

    def shared(self, name: Hashable | type, key: object, create: Callable[[], T]) -> T:
        """The value that a table has for `key`. If it has none, one is created and added."""
        table = self.table(name)
        found: T | None = table.get(key)
        if found is None:
            found = table[key] = create()
        return found

    def memoized(self, function: _Function, max_results: int) -> _Function:
        """A pure function, with its most recently used results kept."""
        if function not in self._functions:
            self._functions[function] = lru_cache(max_results)(function)
        return cast(_Function, self._functions[function])
