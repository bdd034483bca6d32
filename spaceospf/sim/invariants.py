"""The conditions that must hold after a fault burst. Each check yields a description of every violation."""

import gc
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from heapq import heappop, heappush
from itertools import pairwise, zip_longest
from statistics import median
from types import FunctionType, ModuleType

from spaceospf.dtn.storage.backend import MemoryStore
from spaceospf.dtn.wire.admin import Reason, reason_text
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.model.expiring import ExpiringMap
from spaceospf.model.schedule import window_after
from spaceospf.orbit.visibility import DELAY_TOLERANCE_S, RELATIVE_TOLERANCE
from spaceospf.routing.snapshot.llar import LASTING_S
from spaceospf.scenario.model import Link
from spaceospf.scenario.traffic import BundleStream
from spaceospf.sim.bundle_tracker import BundleTracker
from spaceospf.sim.network import SimNetwork
from spaceospf.sim.sim_node import SimNode
from spaceospf.sim.simulation import Simulation

_STABLE_S = 30.0
_SAMPLED_WITHIN_S = 600.0
_OBJECTS_PER_BUNDLE = 300


def loops(simulation: Simulation) -> Iterator[str]:
    """Find forwarding loops toward any router, reachable or not, and paths through non-transit routers."""
    for destination in simulation.routers.values():
        checked: set[SimNode] = set()
        for source in simulation.routers.values():
            path = simulation.network.path(source, destination, checked)
            if len(set(path)) < len(path):
                yield f"the route to {destination.spec.name} loops: {' '.join(s.spec.name for s in path)}"
                break
            if crossed := [router.spec.name for router in path[1:-1] if not router.spec.transit]:
                yield f"the route to {destination.spec.name} passes through {crossed[0]}, which offers no transit"
                break
            checked.update(router for router in path if router.spec.transit)


def detours(simulation: Simulation) -> Iterator[str]:
    """Find paths that are longer than the shortest path over stable links.

    The comparison allows for any sampling and rounding of the delays. Only a network with one area is
    checked, because inter-area routing may prefer a longer path.
    """
    scenario, now = simulation.scenario, simulation.now
    if len({area for spec in scenario.routers.values() for area in spec.areas}) > 1:
        return
    history = simulation.network.channel_model.history(
        now - _STABLE_S, now + LASTING_S + 2 * _SAMPLED_WITHIN_S
    )
    min_delays: dict[tuple[int, int], float] = {}
    stable: dict[int, dict[int, float]] = {spec.number: {} for spec in scenario.routers.values()}
    for link in scenario.links:
        window = window_after(history.up[link.a.number, link.b.number], now)
        if window is None or window[0] > now:
            continue
        for backward, (a, b) in enumerate(((link.a.number, link.b.number), (link.b.number, link.a.number))):
            low, high = _delay_bounds(link, bool(backward), now)
            is_rung = scenario.routing.metric == "llar" and window[1] < now + LASTING_S + _SAMPLED_WITHIN_S
            min_delays[a, b] = 0.0 if is_rung else low
            # With "merged" snapshots, a link that has become stable may stay unused until the next update.
            if (
                window[0] <= now - _STABLE_S
                and window[1] > now + _STABLE_S
                and scenario.routing.snapshots != "merged"
            ):
                stable[a][b] = high
    taken = {each: _delays_to(simulation, each, min_delays) for each in simulation.routers.values()}
    for source in simulation.routers.values():
        best = _shortest_delays(stable, source.spec.number, scenario.non_transit - {source.spec.number})
        for destination in simulation.routers.values():
            taken_s = taken[destination][source]
            if taken_s > best.get(destination.spec.number, math.inf):
                names = f"{source.spec.name} to {destination.spec.name}"
                yield f"{names} takes over {taken_s:.4f} s, where {best[destination.spec.number]:.4f} s is possible"


def _delays_to(
    simulation: Simulation, destination: SimNode, link_delays: dict[tuple[int, int], float]
) -> dict[SimNode, float]:
    """Return the delay along the current FIBs from every router, as far as its path toward the destination goes."""
    found: dict[SimNode, float] = {}
    for source in simulation.routers.values():
        path = simulation.network.path(source, destination, found)
        delay_s = found.setdefault(path[-1], 0.0)
        for far, near in pairwise(reversed(path)):
            found[near] = delay_s = delay_s + link_delays.get((near.spec.number, far.spec.number), 0.0)
    return found


def early_deletions(simulation: Simulation) -> Counter[tuple[str, str]]:
    """Count, by router and reason, the bundles that were deleted for a reason other than their lifetime.

    It makes no difference whether another copy survives. A router deletes only its own unstored signals for
    depleted storage, and nobody has accepted those.
    """
    found: Counter[tuple[str, str]] = Counter()
    reasons = [each for each in Reason if each not in (Reason.LIFETIME_EXPIRED, Reason.DEPLETED_STORAGE)]
    for name, router in simulation.routers.items():
        earlier = simulation.network.totals.of(router.spec.number)
        for counters in (earlier, router.node.log.counters) if router.node else (earlier,):
            for reason in reasons:
                found[name, reason_text(reason)] += counters[f"dropped_bundle_{reason.name.lower()}"]
    return +found


def lost_bundles(simulation: Simulation, tracker: BundleTracker) -> Iterator[str]:
    """Find bundles that a source accepted, that have not arrived, and that are no longer stored.

    The disks of all routers together must hold every byte of each such bundle, unless its lifetime had ended
    when it was deleted, or it may still be in flight.
    """
    parts: dict[object, list[Bundle]] = defaultdict(list)
    for router in simulation.routers.values():
        for bundle in (record.decode() for record in router.disk.records.values()):
            parts[bundle.primary.source, bundle.primary.created_ms, bundle.primary.sequence].append(bundle)
    stored = {(str(fragments[0].primary.destination), _reassemble(fragments)) for fragments in parts.values()}
    start, in_flight_since = simulation.scenario.start, simulation.now - simulation.scenario.arrival_wait_s
    for stream in (stream for stream in simulation.streams if "deadline" not in stream.flow.options):
        for number, delay in enumerate(stream.probes.delays):
            erasure = (tracked := tracker.bundles.get((stream.index, number))) and tracked.erasure
            if not math.isnan(delay) or (erasure and (erasure.is_expiry or erasure.time > in_flight_since)):
                continue
            if (stream.endpoint, stream.payload(number)) not in stored:
                lost = f"bundle {number} for {stream.flow.destination.name} is lost"
                yield (
                    f"{lost}: {erasure.router} deleted the last copy at {erasure.time - start:.0f} s"
                    if erasure
                    else lost
                )


def _reassemble(parts: list[Bundle]) -> bytes:
    """Reassemble the payload from fragments, up to the first gap."""
    payload = b""
    for part in sorted(parts, key=lambda part: part.primary.offset):
        if part.primary.offset <= len(payload):
            payload += bytes(part.payload.data[len(payload) - part.primary.offset :])
    return payload


def objects_held(simulation: Simulation, with_histories: bool = True) -> int:
    """Count the references that the routers hold, as a measure of their memory use. Their disks are excluded.

    The histories are the tables of limited size that remember each bundle until it expires, which may take days.
    """
    gc.collect()  # A weak cache keeps its results for a router that has crashed until that router is collected.
    outside: tuple[type, ...] = (SimNetwork, SimNode, MemoryStore, BundleStream, type, ModuleType)
    outside += () if with_histories else (ExpiringMap,)
    seen: set[int] = set()
    count, frontier = 0, list[object](router.node for router in simulation.routers.values())
    while frontier:
        item = frontier.pop()
        # A memoized function refers to its type annotations, whose contents differ between processes.
        if id(item) not in seen and not isinstance(item, outside) and type(item).__module__ != "typing":
            seen.add(id(item))
            inner = list(item.__closure__ or ()) if isinstance(item, FunctionType) else gc.get_referents(item)
            count += len(inner)
            frontier += inner
    return count


def keeps_growing(object_counts: list[int], stored_counts: Sequence[int] = ()) -> bool:
    """Return whether samples of `objects_held` show a memory leak.

    The first third of the samples is ignored, because histories and caches are still filling then. Each
    bundle that was stored at a late sample, as `stored_counts` gives them, has an allowance.
    """
    third = len(object_counts) // 3
    samples = zip_longest(object_counts, stored_counts, fillvalue=0)
    unexplained = [objects - _OBJECTS_PER_BUNDLE * stored for objects, stored in samples]
    return third >= 2 and median(unexplained[-third:]) > 1.15 * max(object_counts[third:-third])


def _delay_bounds(link: Link, backward: bool, now: float) -> tuple[float, float]:
    """Return the smallest and the largest delay that routing may be using for the link."""
    span = (now - _SAMPLED_WITHIN_S, now + 60)
    if link.planned:
        found = [segment[2] for segment in link.planned[backward].between(*span).segments]
    else:
        found = [
            d for line, a, b in link.sightlines(*span, backward) for d in line.light_times(a, b)[1].tolist()
        ]
    slack_s = 1.01 * max(DELAY_TOLERANCE_S, RELATIVE_TOLERANCE * max(found))
    return min(found) - slack_s, max(found) + slack_s


def _shortest_delays(
    links: dict[int, dict[int, float]], source: int, closed: frozenset[int]
) -> dict[int, float]:
    """Return the shortest delay to each router. This Dijkstra is separate from the SPF code that it checks."""
    best: dict[int, float] = {}
    queue = [(0.0, source)]
    while queue:
        delay_s, router = heappop(queue)
        if router not in best:
            best[router] = delay_s
            for neighbor, link_delay_s in links[router].items() if router not in closed else ():
                heappush(queue, (delay_s + link_delay_s, neighbor))
    return best
