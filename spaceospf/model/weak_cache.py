"""Results that are kept for as long as what they are about."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

_Function = TypeVar("_Function", bound=Callable[..., Any])


def weak_cache(function: _Function) -> _Function:
    """Like `functools.cache`, but a result goes with the first argument, to which it must not refer.

    Schedules are renewed every few hours and never come back, so a cache of fixed size would fill with dead ones.
    """
    known: WeakKeyDictionary[Hashable, dict[Hashable, object]] = WeakKeyDictionary()

    @wraps(function)
    def remembered(subject: Hashable, *rest: Hashable) -> object:
        if (results := known.get(subject)) is None:
            results = known[subject] = {}
        if rest not in results:
            results[rest] = function(subject, *rest)
        return results[rest]

    return cast(_Function, remembered)
