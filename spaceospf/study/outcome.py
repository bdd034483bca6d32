"""The result of a job, or the reason why it failed."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import PurePath
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Failure:
    reason: str


def attempt(job: Callable[[], T]) -> T | Failure:
    """Run a job. If it raises an exception, return a `Failure` that names the exception and its source line."""
    try:
        return job()
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Failure(
            f"{type(error).__name__}: {error} ({PurePath(place.filename).name}, line {place.lineno})"
        )
