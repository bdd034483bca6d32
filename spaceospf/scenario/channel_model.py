"""The physical network, which the simulator and the lab's channel obey.

It follows the scenario, faults and manoeuvres included, and knows nothing of what the routers believe.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import pairwise
from operator import itemgetter

from spaceospf.model.contact import Contact
from spaceospf.model.schedule import Window, gaps, merge, overlap, window_after
from spaceospf.routing.snapshot.components import components
from spaceospf.scenario.model import Fault, Link, Scenario
from spaceospf.scenario.visibility import link_windows

_CHUNK_S = 3600.0
_OVERSHOOT_S = 60.0

_Piece = tuple[float, float, float, float, float]
"""Start and end; the delay at the start and its rate of change; and the time by which a frame must land."""


class LinkDirection:
    """One direction of a link. Geometry is worked out an hour at a time, so a lab can run for ever.

    Frames can be sent while it is `working`. One that is on its way needs only `landing` to last, since the
    sender's death cannot recall it.
    """

    def __init__(
        self, link: Link, backward: bool, working: tuple[Window, ...], landing: tuple[Window, ...]
    ) -> None:
        self._landing = landing
        self._link, self._backward, self._working = link, backward, working
        self.carries_multicast = not link.is_directed
        self._planned = link.planned[backward] if link.planned else None
        # Lanes turn over at different times, or the channel would stall once an hour.
        self._phase = (link.a.number * 37 + link.b.number * 101) * 0.6180339887 % 1 * _CHUNK_S
        self._chunk: Window = (0.0, 0.0)
        self._pieces: list[_Piece] = []
        self._piece: _Piece = (0.0, 0.0, 0.0, 0.0, 0.0)

    def arrival(self, time: float) -> float | None:
        """When a frame sent at `time` lands, or None if the link is down or goes down under it."""
        start, end, delay, slope, deadline = self._piece
        if not start <= time < end:
            start, end, delay, slope, deadline = self._piece = self._seek(time)
        arrival = time + delay + slope * (time - start)
        return arrival if arrival < deadline else None

    def down_until(self, time: float) -> float:
        """When it may next carry a frame, which is `time` if it does so now."""
        self.arrival(time)
        return self._piece[1] if self._piece[4] == -math.inf else time

    def in_view(self, start: float, end: float) -> tuple[Window, ...]:
        """When the link would be up if nothing failed."""
        if self._planned:
            return overlap(self._planned.windows, [(start, end)])
        return merge(
            w
            for line, first, last in self._link.sightlines(start, end, self._backward)
            for w in line.windows(first, last)
        )

    def _seek(self, time: float) -> _Piece:
        if not self._chunk[0] <= time < self._chunk[1]:
            first = (time - self._phase) // _CHUNK_S * _CHUNK_S + self._phase
            self._chunk = (min(first, time), first + _CHUNK_S)
            self._pieces = list(self._work_out(*self._chunk))
        index = bisect_right(self._pieces, time, key=itemgetter(1))
        if index < len(self._pieces) and self._pieces[index][0] <= time:
            return self._pieces[index]
        return (
            time,
            self._pieces[index][0] if index < len(self._pieces) else self._chunk[1],
            0.0,
            0.0,
            -math.inf,
        )

    def _lands_by(self, time: float) -> float:
        return (window_after(self._landing, time) or (time, time))[1]

    def _work_out(self, start: float, end: float) -> Iterator[_Piece]:
        if self._planned:
            # A plan's contact says when to send; what is sent in time arrives, unless a fault cuts it off.
            for first, last in self._working:
                for a, b, delay, _ in self._planned.between(max(first, start), min(last, end)).segments:
                    yield a, b, delay, 0.0, self._lands_by(a)
            return
        for rise, fall in overlap(self.in_view(start, end + _OVERSHOOT_S), self._working):
            for line, first, last in self._link.sightlines(rise, min(fall, end), self._backward):
                # A long ray's window already allows for its flight, so only a fault can cut it off.
                deadline = fall if line.is_symmetric else self._lands_by(rise)
                times, delays = line.light_times(first, last)
                for (t0, d0), (t1, d1) in pairwise(zip(times.tolist(), delays.tolist(), strict=True)):
                    if (a := max(t0, first)) < (b := min(t1, last)):
                        slope = (d1 - d0) / (t1 - t0)
                        yield a, b, d0 + slope * (a - t0), slope, deadline


class ChannelModel:
    """`lanes[a][b]` carries frames from router number a to router number b.

    `working` holds when each link has no fault, and has both its ends in one area.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.lanes: dict[int, dict[int, LinkDirection]] = {
            member.number: {} for member in scenario.members.values()
        }
        self.working: dict[tuple[int, int], tuple[Window, ...]] = {}
        for link in scenario.links:
            a, b = link.a.number, link.b.number
            faults = [fault for fault in scenario.faults if fault.routers <= {a, b}]
            self.working[a, b] = working = overlap(_unbroken(faults), merge(sorted(link.areas.values())))
            forth, back = (_unbroken(f for f in faults if f.routers != {sender}) for sender in (a, b))
            self.lanes[a][b] = LinkDirection(link, False, working, forth)
            self.lanes[b][a] = (
                self.lanes[a][b] if link.is_symmetric else LinkDirection(link, True, working, back)
            )

    def contacts(self, start: float, end: float) -> Iterator[Contact]:
        """When each direction of each link works, between router numbers, with its delay as it rises."""
        for pair, working in self.working.items():
            for a, b in (pair, pair[::-1]):
                lane = self.lanes[a][b]
                for first, last in overlap(lane.in_view(start, end), working):
                    if (arrival := lane.arrival(first)) is not None:
                        yield Contact(str(a), str(b), first, last, arrival - first, 1.0)

    def history(self, start: float, end: float) -> "History":
        up, sets, links = {}, [], self._scenario.links
        for link, views in zip(links, link_windows(links, start, end), strict=True):
            a, b = link.a.number, link.b.number
            up[a, b] = overlap(views, self.working[a, b])
            sets += [fall for _, fall in views if fall < end and any(fall == last for _, last in up[a, b])]
        return History(up, sorted(sets))


def _unbroken(faults: Iterable[Fault]) -> tuple[Window, ...]:
    return gaps(merge(sorted((fault.at, fault.until) for fault in faults)))


class History:
    """`up` holds each link's windows in which both directions work, and `sets` the times of handovers."""

    def __init__(self, up: dict[tuple[int, int], tuple[Window, ...]], sets: list[float]) -> None:
        self.up, self.sets = up, sets
        self._changes = sorted({edge for windows in up.values() for window in windows for edge in window})
        self._components: dict[int, dict[int, int]] = {}

    def links_up(self, start: float, end: float) -> list[tuple[int, int]]:
        """The links that are up from `start` to `end`, both included."""
        views = ((pair, window_after(windows, end)) for pair, windows in self.up.items())
        return [pair for pair, view in views if view and view[0] <= start]

    def has_path(self, a: int, b: int, start: float, end: float) -> bool:
        """Whether some path joins two routers at each instant from `start` to `end`."""
        for index in range(bisect_right(self._changes, start), bisect_right(self._changes, end) + 1):
            if index not in self._components:
                time = self._changes[index - 1] if index else -math.inf
                self._components[index] = components(self.links_up(time, time))
            if self._components[index].get(a, a) != self._components[index].get(b, b):
                return False
        return True

    def next_path(self, a: int, b: int, time: float) -> float | None:
        """The first instant from `time` on at which a path joins two routers."""
        later = self._changes[bisect_right(self._changes, time) :]
        return next((change for change in (time, *later) if self.has_path(a, b, change, change)), None)
