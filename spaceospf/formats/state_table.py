"""The table of states that the OEM and Horizons parsers return, and its conversion to a trajectory."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from spaceospf.model.arrays import np
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.schedule import Window, merge
from spaceospf.model.time import format_duration, format_instant
from spaceospf.orbit import frames
from spaceospf.orbit.bodies import BODIES, BodyName
from spaceospf.orbit.earth import DAY_S, Array, timescale
from spaceospf.orbit.ephemeris import LAST_INSTANT
from spaceospf.orbit.interpolation import Method, errors_km, interpolate
from spaceospf.orbit.resampling import as_states, sample, thin
from spaceospf.orbit.trajectory import States

log = logging.getLogger(__name__)

ALWAYS = (-math.inf, math.inf)
SPARSE_KM = 2.0
"""An estimated error of interpolation above this causes a warning."""

# This is the offset of each time system behind Terrestrial Time (TT). TDB is within 2 ms of TT.
_BEHIND_TT_S = {"TT": 0.0, "TDB": 0.0, "TAI": 32.184, "GPS": 51.184}
TIME_SYSTEMS = ("UTC", *_BEHIND_TT_S, "UT1")

# Light from the spacecraft left before the run starts, and routers predict their links beyond its end.
_BEFORE_RUN_S, _AFTER_RUN_S = DAY_S, 31 * DAY_S


def to_utc(system: str, times: Array) -> Array:
    """Convert times that were parsed as if they were in UTC, but are in one of `TIME_SYSTEMS`."""
    if system == "UTC":
        return times
    days, seconds = np.divmod(times + _BEHIND_TT_S.get(system, 0.0), DAY_S)
    scale = timescale().ut1 if system == "UT1" else timescale().tt
    moments = scale(1970, 1, 1 + days.astype(np.int64), 0, 0, seconds).utc_datetime()
    return np.array([moment.timestamp() for moment in moments])


@dataclass(frozen=True, slots=True, eq=False)
class Segment:
    """States with one frame and one center, which begin at `line` of their file.

    Each row of `table` is a time in UTC, a position in km and a velocity in km/s. Rows outside `usable` serve
    only for interpolation.
    """

    line: int
    table: Array
    frame: str
    center: frames.Center
    method: Method
    usable: Window

    def __post_init__(self) -> None:
        if (np.diff(self.table[:, 0]) <= 0).any():
            raise InputError(f"line {self.line}: two states below have one time in UTC; remove one")

    def states(self, body: BodyName, times: Array) -> Array:
        """Return positions and velocities relative to `body`, with ICRF axes."""
        if self.center != body and times.max() + 1 >= LAST_INSTANT:
            problem = (
                f"states after August 2053, when the planetary ephemeris ends, cannot be moved to {body}"
            )
            raise InputError(f"line {self.line}: {problem}; export them with that center")
        rotated = frames.to_icrf(self.frame, times, interpolate(self.table, self.method, times))
        return rotated + frames.center_states(self.center, body, times)


class StateTable:
    """The segments of one file. Where two overlap, the later in the file applies."""

    def __init__(self, path: Path, segments: Sequence[Segment]) -> None:
        self._path, first = path, segments[0]
        self._parts = sorted(_visible_parts(segments), key=lambda part: part[0])
        self.span: Window = (self._parts[0][0][0], self._parts[-1][0][1])
        position = frames.to_icrf(first.frame, first.table[:1, 0], first.table[:1, 1:])[0, :3]
        self._body = frames.central_body(first.center, first.table[0, 0], position)

    def trajectory(self, run: Window = ALWAYS) -> States:
        """Return the part that `run` needs, or everything if no state is near it."""
        parts = self._within(run[0] - _BEFORE_RUN_S, run[1] + _AFTER_RUN_S) or self._parts
        with error_context(str(self._path)):
            states = as_states((self._resample(*part) for part in parts), self._body)
        self._warn_if_sparse(run)
        return states

    def _within(self, start: float, end: float) -> list[tuple[Window, Segment]]:
        cut = (((max(start, a), min(end, b)), segment) for (a, b), segment in self._parts)
        return [(window, segment) for window, segment in cut if window[0] < window[1]]

    def _resample(self, window: Window, segment: Segment) -> Array:
        times = segment.table[:, 0]
        inner = times[(window[0] + 1e-3 < times) & (times < window[1] - 1e-3)]
        return thin(sample(partial(segment.states, self._body), np.array([window[0], *inner, window[1]])))

    def _warn_if_sparse(self, run: Window) -> None:
        for (start, end), segment in self._within(*run):
            times, is_central = segment.table[:, 0], segment.center == self._body
            steps = np.flatnonzero((times[:-1] < end) & (start < times[1:]))
            gm_km3_s2 = BODIES[self._body].gm_km3_s2 if is_central else 0.0
            errors = errors_km(segment.table, segment.method, gm_km3_s2)
            if errors[worst := steps[errors[steps].argmax()]] > SPARSE_KM:
                log.warning(
                    "%s: line %d: the states are too sparse for %s: they are %s apart at %s, where positions "
                    "may be off by %s km; export the file with a shorter step",
                    self._path,
                    segment.line,
                    segment.method,
                    format_duration(times[worst + 1] - times[worst]),
                    format_instant(times[worst]),
                    f"{errors[worst]:,.0f}",
                )
                return


def _visible_parts(segments: Sequence[Segment]) -> Iterator[tuple[Window, Segment]]:
    """Yield the periods in which each segment is usable and no later segment is."""
    covered: Sequence[Window] = ()
    for segment in reversed(segments):
        start, end = segment.usable
        for first, last in (*covered, (math.inf, math.inf)):
            if start < min(first, end):
                yield (start, min(first, end)), segment
            if (start := max(start, last)) >= end:
                break
        covered = merge(sorted([*covered, segment.usable]))
