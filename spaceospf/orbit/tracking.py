"""The choice of the passes that a ground station's antennas track.

An antenna that is free takes the best satellite in view, and follows it until it sets. With two or more antennas,
one is freed early if that is the only way to acquire the next link before the last one ends (make before break).
"""

import math
from bisect import bisect_right
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from spaceospf.model.arrays import np
from spaceospf.model.schedule import Window, merge
from spaceospf.orbit.rays import dot, norm
from spaceospf.orbit.trajectory import Site, Trajectory

HandoverPolicy = Literal["longest", "highest", "nearest"]

MAX_ACQUISITION_S = 3600.0


class Pass(NamedTuple):
    """A time during which a satellite is certain to be in view."""

    start: float
    end: float
    satellite: int
    acquisition_s: float


class Track(NamedTuple):
    """A time during which an antenna points at a satellite. The link is up from `acquired` to `end`."""

    start: float
    end: float
    satellite: int
    acquired: float
    antenna: int


@dataclass(frozen=True, slots=True)
class Station:
    """A ground station's antennas. `overlap_s` is how long routing needs both links of a handover to be up."""

    site: Site
    antennas: int
    policy: HandoverPolicy
    overlap_s: float
    satellites: Mapping[int, Trajectory]

    def rank(self, candidate: Pass, time: float) -> tuple[bool, float, int]:
        """Order passes from best to worst. One that is too short for a handover at each end is a last resort."""
        is_short = candidate.end - time < 2 * (candidate.acquisition_s + self.overlap_s)
        if is_short or self.policy == "longest":
            return is_short, -candidate.end, candidate.satellite
        times = np.array([time])
        ray = self.satellites[candidate.satellite].positions(times) - self.site.positions(times)
        range_km = norm(ray).item()
        score = (
            range_km if self.policy == "nearest" else -dot(ray, self.site.zeniths(times)).item() / range_km
        )
        return False, score, candidate.satellite


def needs_antenna(site: Trajectory, far: Trajectory) -> bool:
    """Whether a link takes one of a site's antennas. A link to another body or site has a terminal of its own."""
    return far.body == site.body and not isinstance(far, Site)


def plan_tracks(
    station: Station,
    passes: Iterable[Pass],
    now: float,
    *,
    current: Sequence[Track] = (),
    fixed_until: float = -math.inf,
    failed: Collection[Pass] = (),
) -> list[Track]:
    """Plan the antennas from `now` to the last of the passes, and return the tracks in order of their start.

    The `current` tracks are under way, and none of them is cut before `fixed_until`. A `failed` pass is tracked
    only while there is no other to track, which gives its link the chance to recover.
    """
    upcoming = sorted((each for each in passes if each.end > now), reverse=True)
    rises = sorted(each.start for each in upcoming if each not in failed)
    in_view: list[Pass] = []
    active, finished, time = list(current), list[Track](), now
    while time < math.inf:
        while upcoming and upcoming[-1].start <= time:
            in_view.append(upcoming.pop())
        in_view = [each for each in in_view if each.end > time + each.acquisition_s]
        finished += [track for track in active if track.end <= time]
        active = [track for track in active if track.end > time]
        tracked = {track.satellite for track in active}
        candidates = [each for each in in_view if each.satellite not in tracked]
        next_event = min([upcoming[-1].start if upcoming else math.inf, *(track.end for track in active)])

        if len(active) >= max(2, station.antennas):
            last = max(active, key=lambda track: track.end)
            candidates = [each for each in candidates if each not in failed and each.end > last.end]
            lead_s = station.overlap_s + max((each.acquisition_s for each in candidates), default=0.0)
            # The link that remains must be in use before another is given up.
            due = max(last.end - lead_s, last.acquired + station.overlap_s, fixed_until)
            if candidates and time >= due:
                first = min((track for track in active if track is not last), key=lambda track: track.end)
                active.remove(first)
                finished.append(first._replace(end=time))
            elif candidates:
                next_event = min(next_event, due)

        if len(active) < station.antennas and candidates:
            best = min(candidates, key=lambda each: (each in failed, station.rank(each, time)))
            later_rises = rises[bisect_right(rises, time) :][:1] if best in failed else []
            antenna = min(set(range(len(active) + 1)) - {track.antenna for track in active})
            acquired = round(time + best.acquisition_s, 3)
            active.append(Track(time, min([best.end, *later_rises]), best.satellite, acquired, antenna))
        else:
            time = next_event
    return sorted(finished)


def link_windows(tracks: Iterable[Track], satellite: int) -> tuple[Window, ...]:
    """Return the windows in which the link to a satellite is up. Tracks that join need one acquisition."""
    own = sorted(track for track in tracks if track.satellite == satellite)
    acquired = {track.start: track.acquired for track in reversed(own)}
    windows = ((acquired[start], end) for start, end in merge([track[:2] for track in own]))
    return tuple(window for window in windows if window[0] < window[1])


def after_acquisition(windows: Iterable[Window], acquisition_s: float) -> tuple[Window, ...]:
    """Return the part of each window that follows the acquisition."""
    if not acquisition_s:
        return tuple(windows)
    delayed = ((round(start + acquisition_s, 3), end) for start, end in windows)
    return tuple(window for window in delayed if window[0] < window[1])
