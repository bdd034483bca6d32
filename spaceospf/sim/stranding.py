"""Finds bundles that wait although they could have been delivered.

docs/results/faults.md gives the exact conditions.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from spaceospf.model.schedule import overlap
from spaceospf.model.time import format_duration
from spaceospf.routing.snapshot.components import components
from spaceospf.sim.bundle_tracker import BundleTracker, TrackedBundle
from spaceospf.sim.sim_node import SimNode
from spaceospf.sim.simulation import Simulation

STEP_S = 60.0
_PATIENCE_S = 600.0
_TIMEOUT_S = 180.0
"""How long a router may take to find out that a neighbor in its static plan does not answer."""
_HEADER_BYTES = 200

_Pair = tuple[int, int]


class _Paths:
    """The paths that worked throughout one step. Each stays within one group of links."""

    def __init__(
        self, groups: Iterable[list[_Pair]], with_room: set[int], non_transit: frozenset[int]
    ) -> None:
        self._with_room, self._non_transit = with_room, non_transit
        self._graphs: list[dict[int, list[int]]] = []
        self._senders: dict[tuple[int, int], set[int]] = {}
        for pairs in groups:
            neighbors: dict[int, list[int]] = defaultdict(list)
            self._graphs.append(neighbors)
            for a, b in pairs:
                neighbors[a].append(b)
                neighbors[b].append(a)

    @property
    def is_by_area(self) -> bool:
        return len(self._graphs) > 1

    def senders(self, destination: int, source: int) -> set[int]:
        """Return the routers that have a path to `destination` on which every later router has room.

        A router that offers no transit is on a path only if it is the `source` of the bundle.
        """
        key = destination, source if source in self._non_transit else destination
        if key not in self._senders:
            self._senders[key] = found = set()
            relays = self._with_room - (self._non_transit - {source})
            for neighbors in self._graphs if destination in self._with_room else ():
                seen, frontier = {destination}, [destination]
                while frontier:
                    new = set(neighbors.get(frontier.pop(), ())) - seen
                    seen |= new
                    frontier += new & relays
                found |= seen
        return self._senders[key]


class _Journey(NamedTuple):
    """The routers that a bundle could have reached by the start of the current period, and when it set out."""

    reached: set[int]
    since: float
    holder: int


class StrandingCheck:
    """Compares the progress of each bundle with the paths that really exist. Call `step` every `STEP_S` seconds.

    `delayed` holds the bundles that would be stranded, but for the back-off of a bundle that has come back.
    """

    def __init__(self, simulation: Simulation, tracker: BundleTracker) -> None:
        self._simulation, self._tracker = simulation, tracker
        self._scenario = scenario = simulation.scenario
        self._history = simulation.network.channel_model.history(scenario.start, scenario.end + STEP_S)
        self._areas = {(link.a.number, link.b.number): link.areas for link in scenario.links}
        self._size = _HEADER_BYTES + max((stream.flow.size for stream in simulation.streams), default=0)
        rates_bps = [
            quality.rate_bps
            for link in scenario.links
            for quality in (
                [s[3] for one in link.planned for s in one.segments] if link.planned else link.qualities
            )
        ]
        self._slowest_bps = min(filter(None, rates_bps), default=math.inf)
        self._patience_s = (
            _PATIENCE_S + 20 * scenario.longest_delay_s + 5 * (scenario.timers.idle_interval or 0)
        )
        self._had_path: dict[TrackedBundle, tuple[float, float]] = {}
        self._period: list[_Paths] = []
        self._journeys: dict[TrackedBundle, _Journey] = {}
        self._calm_since = scenario.start
        self.delayed: set[TrackedBundle] = set()
        self._reported: set[TrackedBundle] = set()

    def step(self, is_impaired: bool, disk_faults: set[SimNode]) -> Iterator[str]:
        """Describe each bundle that has become stranded.

        The arguments say whether frames or clocks were disturbed during the step, and which stores had a fault.
        """
        scenario, now, peaks = self._scenario, self._simulation.now, self._tracker.take_peak_bytes()
        assert scenario.dtn
        with_room = {
            router.spec.number
            for router in self._simulation.routers.values()
            if router.node
            and router not in disk_faults
            and peaks[router] + self._size <= (router.quota or scenario.dtn.quota)
        }
        paths = _Paths(() if is_impaired else self._link_groups(now), with_room, scenario.non_transit)
        waiting = [
            each for each in self._tracker.waiting() if not each.erasure and each not in self._reported
        ]
        patience_s = self._patience_s + 4 * 8 * sum(peaks.values()) / self._slowest_bps
        if self._simulation.contacts != "flooded":
            working = self._simulation.network.channel_model.working.values()
            patience_s += _TIMEOUT_S * sum(not overlap(windows, [(now - STEP_S, now)]) for windows in working)
        found = dict(self._with_lasting_path(waiting, paths, patience_s))
        has_fault = any(fault.at <= now and now - STEP_S < fault.until for fault in scenario.faults)
        if is_impaired or has_fault or len(with_room) < len(scenario.routers):
            self._period, self._journeys, self._calm_since = [], {}, now
        else:
            self._period.append(paths)
            if len(self._period) * STEP_S >= patience_s:
                found = dict(self._with_missed_journey(waiting)) | found
        self._reported.update(found)
        for bundle, why in found.items():
            holders = ", ".join(sorted(router.spec.name for router in bundle.holders))
            yield f"bundle {bundle.number} for {bundle.stream.flow.destination.name} is stranded at {holders}: {why}"

    def _link_groups(self, now: float) -> list[list[_Pair]]:
        """Return the links that were up throughout the step. They are grouped by area if an area is partitioned."""
        pairs = self._history.links_up(now - STEP_S, now)
        by_area: dict[int, list[_Pair]] = defaultdict(list)
        for pair in pairs:
            for area, (start, end) in self._areas[pair].items():
                if start <= now - STEP_S and now < end:
                    by_area[area].append(pair)
        groups = {area: components(links) for area, links in by_area.items()}
        linked = {number for pair in pairs for number in pair}
        parts = {
            (area, groups.get(area, {}).get(spec.number, spec.number))
            for spec in self._scenario.routers.values()
            for area in spec.areas
            if spec.number in linked
        }
        is_split = len(parts) > len({area for area, _ in parts})
        return list(by_area.values()) if is_split and self._simulation.contacts != "static" else [pairs]

    def _with_lasting_path(
        self, waiting: list[TrackedBundle], paths: _Paths, patience_s: float
    ) -> Iterator[tuple[TrackedBundle, str]]:
        """Find the bundles whose holders have all had a path to the destination for too long."""
        now, before, self._had_path = self._simulation.now, self._had_path, {}
        for bundle in waiting:
            flow = bundle.stream.flow
            senders = paths.senders(flow.destination.number, flow.source.number)
            if all(router.spec.number in senders for router in bundle.holders):
                since, allowed_s = before.get(bundle, (now, 0.0))
                self._had_path[bundle] = (since, allowed_s := max(allowed_s, patience_s))
                if allowed_s <= now - since < allowed_s + _back_off_s(bundle, since):
                    self.delayed.add(bundle)
                elif now - since >= allowed_s:
                    yield bundle, f"a path with room has existed for {format_duration(now - since)}"

    def _with_missed_journey(self, waiting: list[TrackedBundle]) -> Iterator[tuple[TrackedBundle, str]]:
        """End a period without faults, and find the bundles that a sequence of such periods could have delivered."""
        now, before, self._journeys = self._simulation.now, self._journeys, {}
        period, self._period = self._period, []
        is_by_area = any(paths.is_by_area for paths in period)

        @cache
        def connected(number: int, source: int) -> set[int]:
            return set.intersection(*(paths.senders(number, source) for paths in period))

        for bundle in waiting:
            if journey := before.get(bundle):
                # A partitioned area is not repaired through others, so two areas' paths must not be joined.
                origins = [journey.holder] if is_by_area else list(journey.reached)
                flow = bundle.stream.flow
                closed = self._scenario.non_transit - {flow.source.number, flow.destination.number}
                journey.reached.update(
                    *[connected(number, flow.source.number) - closed for number in origins]
                )
                if flow.destination.number in journey.reached:
                    since = format_duration(now - journey.since)
                    yield bundle, f"the contacts of the last {since} could have delivered it"
                self._journeys[bundle] = journey
            elif len(holders := bundle.holders) == 1 and now - self._calm_since >= _back_off_s(
                bundle, self._calm_since
            ):
                holder = holders.pop().spec.number
                self._journeys[bundle] = _Journey({holder}, now, holder)


def _back_off_s(bundle: TrackedBundle, recovered: float) -> float:
    """Return how long a bundle may wait after a recovery. One that comes back is retried at doubling intervals."""
    return max(0.0, recovered - bundle.accepted) if bundle.has_returned else 0.0
