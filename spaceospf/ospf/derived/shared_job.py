"""A calculation in steps that is done once, however many routers wait for it."""

from collections.abc import Generator
from typing import Generic, TypeVar

T = TypeVar("T")

Steps = Generator[None, None, T]


class SharedJob(Generic[T]):
    """Whoever needs the result runs the next step, so the job ends even if the one that began it has given up."""

    __slots__ = ("__weakref__", "_result", "_steps")

    def __init__(self, steps: Steps[T]) -> None:
        self._steps: Steps[T] | None = steps
        self._result: T

    def result(self) -> Steps[T]:
        while self._steps:
            try:
                next(self._steps)
            except StopIteration as stop:
                self._steps, self._result = None, stop.value
            else:
                yield
        return self._result


def finish(steps: Steps[T]) -> T:
    """Run all the steps at once."""
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            result: T = stop.value
            return result
