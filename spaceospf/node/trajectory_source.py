"""The router's own trajectory, and the part of a long table of states that it floods at each time."""

from collections.abc import Callable

from spaceospf.model.events import EventLog
from spaceospf.model.time import format_instant
from spaceospf.model.timers import Timer, Timers
from spaceospf.orbit.earth import DAY_S
from spaceospf.orbit.trajectory import States, Trajectory


class TrajectorySource:
    """Calls `flood` whenever the next part of a table of states is due, and warns when the table runs out.

    The first warning comes `notice_s` before the end, when link predictions begin to reach it.
    """

    def __init__(
        self, timers: Timers, log: EventLog, notice_s: float, flood: Callable[[Trajectory], None]
    ) -> None:
        self._timers, self._log, self._notice_s, self._flood = timers, log, notice_s, flood
        self._timer = Timer(timers, self._check)
        self._table: States | None = None
        self._part: States | None = None
        self._warning: str | None = None

    def use(self, trajectory: Trajectory) -> Trajectory:
        """Replace the trajectory, and return what OSPF must flood now."""
        self._table = self._part = self._warning = None
        self._timer.stop()
        if not isinstance(trajectory, States):
            return trajectory
        self._table, self._part = trajectory, trajectory.flooded_part(self._timers.now)[0]
        self._check()
        return self._part

    def _check(self) -> None:
        assert self._table
        now, (_, end) = self._timers.now, self._table.span
        part, next_part_at = self._table.flooded_part(now)
        if part != self._part:
            self._part = part
            self._flood(part)
        warning = coverage_warning(self._table, now, self._notice_s)
        if warning and warning != self._warning:
            self._log.warning(warning)
        self._warning = warning
        # The timer never stops, so that a step of the clock makes it expire.
        due = (next_part_at, end - self._notice_s, end, now + DAY_S)
        self._timer.start(min(time for time in due if time > now))


def coverage_warning(table: States, now: float, notice_s: float) -> str | None:
    """Return a warning if the table has not begun at `now`, or ends within `notice_s`."""
    start, end = table.span
    if now < start:
        return f"our table of states begins at {format_instant(start)}, and no link is predicted before then"
    if now < end - notice_s:
        return None
    verb = "ends" if now < end else "ended"
    effect = "no link is predicted after that; load a newer ephemeris"
    return f"our table of states {verb} at {format_instant(end)}, and {effect}"
