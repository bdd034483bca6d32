"""A cache whose results are freed together with the object that they were computed from."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

_Function = TypeVar("_Function", bound=Callable[..., Any])


def weak_cache(function: _Function) -> _Function:
    """Cache results as `functools.cache` does, but only for as long as the first argument is alive.

    A result must not refer to the first argument. Schedules are replaced every few hours and are never used
    again, so a cache of fixed size would fill up with obsolete ones.
    """
    results_by_subject: WeakKeyDictionary[Hashable, dict[Hashable, object]] = WeakKeyDictionary()

    @wraps(function)
    def cached(subject: Hashable, *rest: Hashable) -> object:
        if (results := results_by_subject.get(subject)) is None:
            results = results_by_subject[subject] = {}
        if rest not in results:
            results[rest] = function(subject, *rest)
        return results[rest]

    return cast(_Function, cached)
