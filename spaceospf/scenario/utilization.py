"""The utilization of links between one reading of their transmitters' counters and the next."""

from collections.abc import Mapping

from spaceospf.scenario.transmitter import LinkStats


class UtilizationMeter:
    def __init__(self, start: float) -> None:
        self._time, self._stats = start, dict[tuple[int, int], LinkStats]()

    def read(
        self, now: float, stats: Mapping[tuple[int, int], LinkStats]
    ) -> dict[tuple[int, int], tuple[float, int]]:
        """Return the utilization and the rate in bit/s of each direction that has sent since the last reading.

        Utilization is the share of that time that the transmitter spent sending, rounded to 0.1%. A direction
        for which that is zero is left out.
        """
        elapsed_s, found = now - self._time, {}
        for ends, total in stats.items() if elapsed_s > 0 else ():
            before = self._stats.get(ends) or LinkStats()
            busy_s = total.busy_s - before.busy_s
            if utilization := round(min(1.0, busy_s / elapsed_s), 3):
                found[ends] = utilization, round((total.bytes_sent - before.bytes_sent) * 8 / busy_s)
        self._time, self._stats = now, dict(stats)
        return found
