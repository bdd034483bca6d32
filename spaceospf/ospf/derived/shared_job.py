"""A calculation in steps that is done once, however many routers wait for it."""

from typing import Generic, TypeVar

from spaceospf.model.steps import Steps

T = TypeVar("T")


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
