"""The channel model: when each link is really up, and its delay. The simulator and the lab both use it.

It follows the true orbits and the scenario's faults and maneuvers, and does not depend on what the routers predict.
The routers decide only where a ground station's antennas point.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from operator import itemgetter

import numpy as np

from spaceospf.model.contact import UNLIMITED_BPS, Contact
from spaceospf.model.gc_pause import gc_paused
from spaceospf.model.schedule import Quality, Schedule, Window, gaps, merge, overlap, window_after
from spaceospf.orbit.earth import Array
from spaceospf.orbit.tracking import Track, after_acquisition
from spaceospf.routing.snapshot.components import Reachability
from spaceospf.scenario.bulk_channel import OVERSHOOT_S, PERIOD_S, BulkChannel
from spaceospf.scenario.limits import NOT_STATED, UNLIMITED, LinkLimits, StatedLimits
from spaceospf.scenario.margins import predicted_tracks, true_links
from spaceospf.scenario.model import Fault, Link, Scenario
from spaceospf.scenario.visibility import MANY_LINKS, both_ways

_CHUNK_S = 3600.0
_MANY_ROUTERS = 300
"""More than a lab is meant for. In a lab, computing all links together would stall the channel."""
_STEADY_S, _CACHED_GRAPHS = 10.0, 256

_Piece = tuple[float, float, float, float, float]
"""Start time, end time, delay at the start, rate of change of the delay, and the latest valid arrival time."""


class LinkDirection:
    """One direction of a link.

    Its geometry is computed one hour at a time, so a lab can run without a time limit. Frames can be sent
    during the `working` windows. A frame that is already in flight needs only the `receivable` window to
    last, because a crash of the sender no longer affects it.
    """

    __slots__ = (
        "_backward",
        "_chunk",
        "_link",
        "_piece",
        "_pieces",
        "_planned",
        "_pointed",
        "_receivable",
        "_working",
        "carries_multicast",
    )

    def __init__(
        self, link: Link, backward: bool, working: tuple[Window, ...], receivable: tuple[Window, ...]
    ) -> None:
        self._receivable = receivable
        self._link, self._backward, self._working = link, backward, working
        self.carries_multicast = not link.is_directed
        self._planned = link.planned[backward] if link.planned else None
        self._chunk: Window = (0.0, 0.0)
        self._pointed: tuple[Window, ...] | None = () if link.station else None
        self._pieces: list[_Piece] = []
        self._piece: _Piece = (0.0, 0.0, 0.0, 0.0, 0.0)

    def arrival(self, time: float) -> float | None:
        """Return when a frame sent at `time` arrives, or None if the link is down or goes down before then."""
        start, end, delay, slope, deadline = self._piece
        if not start <= time < end:
            start, end, delay, slope, deadline = self._piece = self._seek(time)
        arrival = time + delay + slope * (time - start)
        return arrival if arrival < deadline else None

    def piece_at(self, time: float) -> _Piece:
        """Return the values from which `arrival` is computed around `time`."""
        self.arrival(time)
        return self._piece

    def down_until(self, time: float) -> float:
        """Return the earliest time at which the link may carry a frame. This is `time` if the link is up."""
        self.arrival(time)
        return self._piece[1] if self._piece[4] == -math.inf else time

    def point_antenna(self, windows: tuple[Window, ...]) -> None:
        """Set the windows in which an antenna points along this link."""
        if windows != self._pointed:
            self._pointed, self._chunk, self._piece = windows, (0.0, 0.0), (0.0, 0.0, 0.0, 0.0, 0.0)

    def set_faults(self, working: tuple[Window, ...], receivable: tuple[Window, ...]) -> None:
        self._working, self._receivable = working, receivable
        self._chunk, self._piece = (0.0, 0.0), (0.0, 0.0, 0.0, 0.0, 0.0)

    def acquired(self, in_view: tuple[Window, ...]) -> tuple[Window, ...]:
        """Return the parts of these windows in which an antenna points along the link and has acquired it."""
        if self._pointed is not None:
            in_view = overlap(in_view, self._pointed)
        return after_acquisition(in_view, self._link.acquisition_s)

    def in_view(self, start: float, end: float) -> tuple[Window, ...]:
        """Return the windows in which the link would be up if there were no faults."""
        if self._planned:
            return overlap(self._planned.windows, [(start, end)])
        # The end of acquisition is rounded, so the search starts early enough for that not to cut a window at `start`.
        since = start - self._link.acquisition_s - 1
        if self._pointed is not None and not overlap(self._pointed, [(since, end)]):
            return ()
        lines = self._link.sightlines(since, end, self._backward)
        windows = self.acquired(merge(w for line, first, last in lines for w in line.windows(first, last)))
        return overlap(windows, [(start, end)])

    def _seek(self, time: float) -> _Piece:
        if not self._chunk[0] <= time < self._chunk[1]:
            self._chunk = self._chunk_at(time)
            self._pieces = list(self._compute_pieces(*self._chunk))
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

    def _chunk_at(self, time: float) -> Window:
        # Links recompute their geometry at different times. Otherwise the channel would stall once an hour.
        phase = (self._link.a.number * 37 + self._link.b.number * 101) * 0.6180339887 % 1 * _CHUNK_S
        first = (time - phase) // _CHUNK_S * _CHUNK_S + phase
        return min(first, time), first + _CHUNK_S

    def _arrival_deadline(self, time: float) -> float:
        return (window_after(self._receivable, time) or (time, time))[1]

    def _compute_pieces(self, start: float, end: float) -> Iterator[_Piece]:
        if self._planned:
            # A planned contact gives the times for sending. A frame sent within it arrives, unless a fault
            # occurs.
            for first, last in self._working:
                for a, b, delay, _ in self._planned.between(max(first, start), min(last, end)).segments:
                    yield a, b, delay, 0.0, self._arrival_deadline(a)
            return
        for rise_time, set_time in overlap(self.in_view(start, end + OVERSHOOT_S), self._working):
            for line, first, last in self._link.sightlines(rise_time, min(set_time, end), self._backward):
                # The window of a long link already allows for the light time, so only a fault can drop the
                # frame.
                deadline = set_time if line.is_symmetric else self._arrival_deadline(rise_time)
                times, delays = line.light_times(first, last)
                yield from _interpolated(times.tolist(), delays.tolist(), (first, last), deadline)


class _BulkDirection(LinkDirection):
    """A near link of a large scenario, whose geometry is computed together with that of the others."""

    __slots__ = ("_bulk", "_number")

    def __init__(self, link: Link, working: tuple[Window, ...], bulk: BulkChannel, number: int) -> None:
        super().__init__(link, False, working, working)
        self._bulk, self._number = bulk, number

    def _chunk_at(self, time: float) -> Window:
        return (first := time // PERIOD_S * PERIOD_S), first + PERIOD_S

    def _compute_pieces(self, start: float, end: float) -> Iterator[_Piece]:
        if in_view := self._bulk.windows(self._number, start):
            for rise_time, set_time in overlap(self.acquired(tuple(in_view)), self._working):
                if (first := max(rise_time, start)) < (last := min(set_time, end)):
                    yield from _interpolated(
                        *self._bulk.light_times(self._number, start), (first, last), set_time
                    )


def _interpolated(times: list[float], delays: list[float], span: Window, deadline: float) -> Iterator[_Piece]:
    first, last = span
    for (t0, d0), (t1, d1) in pairwise(zip(times, delays, strict=True)):
        if (a := max(t0, first)) < (b := min(t1, last)):
            slope = (d1 - d0) / (t1 - t0)
            yield a, b, d0 + slope * (a - t0), slope, deadline


class ChannelModel:
    """All the links of a scenario.

    `link_directions[a][b]` carries frames from router number a to router number b. `working` holds, for each
    link, the windows in which it has no fault and its two ends share an area. `scenario` has the faults that
    `set_faults` last gave.
    """

    @gc_paused()
    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        self.scenario, self.links = scenario, true_links(scenario, seed)
        self._antennas = {spec.number: spec.antennas for spec in scenario.routers.values() if spec.antennas}
        self._pointing: dict[int, list[tuple[float, float, int]]] = {}
        self._first_pointed: dict[int, float] = {}
        self.version = 0
        """It changes whenever an antenna plan or a fault does."""
        self.link_directions: dict[int, dict[int, LinkDirection]] = {
            spec.number: {} for spec in scenario.routers.values()
        }
        self.working: dict[tuple[int, int], tuple[Window, ...]] = {}
        self.limited: dict[tuple[int, int], tuple[StatedLimits, Schedule | None]] = {}
        """The directions that have a rate or an error rate at any time, by sender and receiver."""
        self._both_ways = lru_cache(1)(partial(both_ways, self.links))
        is_large = len(scenario.links) > MANY_LINKS or len(scenario.routers) > _MANY_ROUTERS
        bulk = BulkChannel(self.links if is_large else ())
        by_routers = _by_routers(scenario.faults)
        for link in self.links:
            a, b = link.a.number, link.b.number
            if link.planned or link.limits != (NOT_STATED, NOT_STATED):
                self._add_limits(link)
            working, forward, reverse = _without_faults(link, by_routers)
            self.working[a, b] = working
            if (number := bulk.numbers.get((a, b))) is not None:
                self.link_directions[a][b] = self.link_directions[b][a] = _BulkDirection(
                    link, working, bulk, number
                )
                continue
            self.link_directions[a][b] = LinkDirection(link, False, working, forward)
            self.link_directions[b][a] = (
                self.link_directions[a][b]
                if link.is_symmetric
                else LinkDirection(link, True, working, reverse)
            )

    def set_faults(self, faults: Iterable[Fault]) -> None:
        """Replace the scenario's faults, as a running lab does when a link is cut or a router is stopped."""
        before, self.scenario = self.scenario.faults, replace(self.scenario, faults=tuple(faults))
        changed = {fault.routers for fault in set(before) ^ set(self.scenario.faults)}
        by_routers = _by_routers(self.scenario.faults)
        for link in self.links:
            a, b = link.a.number, link.b.number
            if any(routers <= {a, b} for routers in changed):
                working, forward, reverse = _without_faults(link, by_routers)
                self.working[a, b] = working
                self.link_directions[b][a].set_faults(working, reverse)
                self.link_directions[a][b].set_faults(working, forward)
        self.version += 1

    def _add_limits(self, link: Link) -> None:
        pair = link.a.number, link.b.number
        for ends, stated, plan in zip(
            (pair, pair[::-1]), link.limits, link.planned or (None, None), strict=True
        ):
            values: set[Quality] | set[StatedLimits] = (
                {segment[3] for segment in plan.segments} if plan else {stated}
            )
            if any(each.rate_bps < UNLIMITED_BPS or each.error_rate for each in values):
                self.limited[ends] = stated, plan

    def link_limits(self, sender: int, receiver: int, time: float) -> tuple[LinkLimits, float]:
        """Return the limits of one direction of a link at `time`, and the time until which they are valid.

        Between the contacts of a plan, they are those of the next contact.
        """
        if (sender, receiver) not in self.limited:
            return UNLIMITED, math.inf
        (stated, plan), until = self.limited[sender, receiver], math.inf
        if plan and (segment := plan.segment_at(time)):
            _, end, _, quality = segment
            stated = StatedLimits(quality.rate_bps, quality.error_rate, stated.queue)
            until = end if time < end else math.inf
        dtn = self.scenario.dtn
        return stated.resolve(self.scenario.default_queue, bool(dtn and dtn.protocol == "udp")), until

    def point_antennas(
        self, station: int, now: float, tracks: Iterable[Track], clock_offset_s: float = 0.0
    ) -> None:
        """Replace a ground station's antenna plan from `now` on. The times are by the station's own clock.

        The past cannot be changed, and a track for which no antenna is free is ignored.
        """
        now -= clock_offset_s
        before = self._pointing.get(station, [])
        pointing = [(start, min(end, now), satellite) for start, end, satellite in before if start < now]
        busy_until: list[float] = []
        for start, end, satellite, *_ in sorted(tracks):
            start, end = max(now, start - clock_offset_s), end - clock_offset_s
            busy_until = [time for time in busy_until if time > start]
            if start < end and len(busy_until) < self._antennas[station]:
                busy_until.append(end)
                pointing.append((start, end, satellite))
        self._pointing[station] = pointing
        self._first_pointed.setdefault(station, now)
        self.version += 1
        by_satellite: dict[int, list[Window]] = {satellite: [] for _, _, satellite in before}
        for start, end, satellite in pointing:
            by_satellite.setdefault(satellite, []).append((start, end))
        for satellite, windows in by_satellite.items():
            for sender, receiver in ((station, satellite), (satellite, station)):
                self.link_directions[sender][receiver].point_antenna(merge(sorted(windows)))

    def follow_predicted_plans(self, until: float) -> None:
        """Point the antennas as our routers would, for routers that cannot plan them."""
        for station, tracks in predicted_tracks(self.scenario, self.scenario.start, until).items():
            self.point_antennas(station, self.scenario.start, tracks)

    def pointing(self, station: int) -> list[tuple[float, float, int]]:
        """Return the start, the end and the satellite of each past and planned track of a station's antennas."""
        return self._pointing.get(station, [])

    def is_pointed(self, station: int, satellite: int, time: float) -> bool:
        return any(start <= time < end and each == satellite for start, end, each in self.pointing(station))

    def first_links(self, now: float) -> list[tuple[int, int]]:
        """Return the links that the antennas took when they first pointed, and that they still follow."""
        return [
            (min(station, satellite), max(station, satellite))
            for station, first in self._first_pointed.items()
            for satellite in {
                satellite for start, _, satellite in self._pointing[station] if start <= first + 1e-3
            }
            if self.is_pointed(station, satellite, now)
        ]

    def contacts(self, start: float, end: float) -> Iterator[Contact]:
        """Yield the contacts of every link in both directions, by router number, with the delay at each start."""
        for pair, working in self.working.items():
            for a, b in (pair, pair[::-1]):
                direction = self.link_directions[a][b]
                for first, last in overlap(direction.in_view(start, end), working):
                    if (arrival := direction.arrival(first)) is not None:
                        yield Contact(str(a), str(b), first, last, arrival - first, 1.0)

    @gc_paused()
    def history(self, start: float, end: float) -> "History":
        up, handover_times = {}, []
        since = start - max((link.acquisition_s for link in self.links), default=0.0)
        for link, (forward, back) in zip(self.links, self._both_ways(since, end), strict=True):
            a, b = link.a.number, link.b.number
            windows = overlap(self.link_directions[a][b].acquired(forward), [(start, end)]) if forward else ()
            if back is not forward:
                windows = overlap(windows, self.link_directions[b][a].acquired(back))
            up[a, b] = overlap(windows, self.working[a, b])
            handover_times += [
                set_time
                for _, set_time in windows
                if set_time < end and any(set_time == last for _, last in up[a, b])
            ]
        return History(up, sorted(handover_times), self.scenario.non_transit)


def _by_routers(faults: Iterable[Fault]) -> dict[frozenset[int], list[Fault]]:
    by_routers = defaultdict(list)
    for fault in faults:
        by_routers[fault.routers].append(fault)
    return by_routers


def _without_faults(link: Link, by_routers: dict[frozenset[int], list[Fault]]) -> list[tuple[Window, ...]]:
    """Return the windows in which a link works, and those in which b, and then a, can receive a frame in flight."""
    a, b = link.a.number, link.b.number
    faults = [fault for ends in ((a,), (b,), (a, b)) for fault in by_routers.get(frozenset(ends), ())]
    always = _fault_free(faults)
    receivable = (
        _fault_free(f for f in faults if f.routers != {sender}) if faults else always for sender in (a, b)
    )
    return [overlap(always, merge(sorted(link.areas.values()))), *receivable]


def _fault_free(faults: Iterable[Fault]) -> tuple[Window, ...]:
    return gaps(merge(sorted((fault.at, fault.until) for fault in faults)))


class History:
    """The state of all links over a period.

    `up` holds the windows in which both directions of each link work. `handover_times` lists the times at
    which a working link goes out of view. No path passes through a `non_transit` router.
    """

    def __init__(
        self,
        up: dict[tuple[int, int], tuple[Window, ...]],
        handover_times: list[float],
        non_transit: frozenset[int] = frozenset(),
    ) -> None:
        self.up, self.handover_times, self.non_transit = up, handover_times, non_transit
        self._changes = sorted({edge for windows in up.values() for window in windows for edge in window})
        self._reachability = lru_cache(_CACHED_GRAPHS)(self._connect)

    def links_up(self, start: float, end: float) -> list[tuple[int, int]]:
        """Return the links that are up from `start` to `end`, inclusive."""
        pairs, rises, sets = self._windows
        return [pairs[row] for row in np.flatnonzero((rises <= start) & (end < sets)).tolist()]

    def has_path(self, a: int, b: int, start: float, end: float) -> bool:
        """Return whether a path exists between two routers at every instant from `start` to `end`."""
        indexes = range(bisect_right(self._changes, start), bisect_right(self._changes, end) + 1)
        # In a large network some link changes many times a second, but most paths last much longer.
        steady = start // _STEADY_S * _STEADY_S, (end // _STEADY_S + 1) * _STEADY_S
        if len(self.up) > MANY_LINKS and self._reachability(*steady).has_path(a, b):
            return True
        times = (self._changes[index - 1] if index else -math.inf for index in indexes)
        return all(self._reachability(time, time).has_path(a, b) for time in times)

    def next_path(self, a: int, b: int, time: float) -> float | None:
        """Return the first instant at or after `time` at which a path exists between two routers."""
        later = self._changes[bisect_right(self._changes, time) :]
        return next((change for change in (time, *later) if self.has_path(a, b, change, change)), None)

    @cached_property
    def _windows(self) -> tuple[list[tuple[int, int]], Array, Array]:
        rises, sets = np.reshape([window for windows in self.up.values() for window in windows], (-1, 2)).T
        return [pair for pair, windows in self.up.items() for _ in windows], rises, sets

    def _connect(self, start: float, end: float) -> Reachability:
        return Reachability(self.links_up(start, end), self.non_transit)
