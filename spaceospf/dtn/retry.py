"""The retry interval (`dtn.retry`), and the exponential back-off that is based on it."""

from spaceospf.model.timers import Timers


class RetryPolicy:
    """Gives retry intervals in seconds on the node's clock."""

    def __init__(self, configured_s: float, timers: Timers) -> None:
        self._configured_s, self._timers = configured_s, timers

    @property
    def interval_s(self) -> float:
        return self._configured_s * self._timers.values.interval_unit_s

    def backoff_s(self, failures: int) -> float:
        """The interval doubles with each failure, up to 32 times its configured value."""
        return self.interval_s * (1 << min(failures, 5))
