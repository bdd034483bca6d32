"""What must hold of a simulation once a storm has passed. Each function gives what does not."""

import gc
import math
from collections import defaultdict
from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import pairwise
from statistics import median
from types import FunctionType, ModuleType

from spaceospf.dtn.origination import Request
from spaceospf.dtn.storage.backend import MemoryStore
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.formats.toml import convert
from spaceospf.model.schedule import window_after
from spaceospf.orbit.visibility import DELAY_TOLERANCE_S, RELATIVE_TOLERANCE
from spaceospf.routing.snapshot.llar import LASTING_S
from spaceospf.scenario.model import Link
from spaceospf.scenario.traffic import BundleStream
from spaceospf.sim.fault_injection import LARGEST_STEP_S
from spaceospf.sim.sim_node import SimNode
from spaceospf.sim.simulation import Simulation

_STEADY_S = 30.0
_SAMPLED_WITHIN_S = 600.0


def loops(simulation: Simulation) -> Iterator[str]:
    """Towards any router, in reach or not."""
    for goal in simulation.stations.values():
        for source in simulation.stations.values():
            path = simulation.path(source, goal)
            if len(set(path)) < len(path):
                yield f"the route to {goal.member.name} loops: {' '.join(s.member.name for s in path)}"
                break


def detours(simulation: Simulation) -> Iterator[str]:
    """Paths that are longer than one over steady links, however the delays were sampled and rounded.

    Areas may prefer a longer path, so only a flat network is judged.
    """
    scenario, now = simulation.scenario, simulation.now
    if len({area for member in scenario.members.values() for area in member.areas}) > 1:
        return
    history = simulation.channel_model.history(now - _STEADY_S, now + LASTING_S + 2 * _SAMPLED_WITHIN_S)
    least: dict[tuple[int, int], float] = {}
    steady: dict[int, dict[int, float]] = {member.number: {} for member in scenario.members.values()}
    for link in scenario.links:
        view = window_after(history.up[link.a.number, link.b.number], now)
        if view is None or view[0] > now:
            continue
        for backward, (a, b) in enumerate(((link.a.number, link.b.number), (link.b.number, link.a.number))):
            low, high = _delays(link, bool(backward), now)
            is_rung = scenario.routing.metric == "llar" and view[1] < now + LASTING_S + _SAMPLED_WITHIN_S
            least[a, b] = 0.0 if is_rung else low
            # Under "merged", a link that has settled may wait for the next update.
            if (
                view[0] <= now - _STEADY_S
                and view[1] > now + _STEADY_S
                and scenario.routing.snapshots != "merged"
            ):
                steady[a][b] = high
    for source in simulation.stations.values():
        best = _shortest(steady, source.member.number)
        for goal in simulation.stations.values():
            numbers = [station.member.number for station in simulation.path(source, goal)]
            taken_s = sum(least.get(hop, 0.0) for hop in pairwise(numbers))
            if taken_s > best.get(goal.member.number, math.inf):
                names = f"{source.member.name} to {goal.member.name}"
                yield f"{names} takes over {taken_s:.4f} s, where {best[goal.member.number]:.4f} s would do"


def lost_bundles(simulation: Simulation) -> Iterator[str]:
    """Those that a source accepted, and that have not arrived, though no clock could have taken them for expired.

    The disks, taken together, must hold every byte of each.
    """
    parts: dict[object, list[Bundle]] = defaultdict(list)
    for station in simulation.stations.values():
        for bundle in (Bundle.decode(record.data) for record in station.disk.records.values()):
            parts[bundle.primary.source, bundle.primary.created_ms, bundle.primary.sequence].append(bundle)
    held = {(str(some[0].primary.destination), _joined(some)) for some in parts.values()}
    for stream in (stream for stream in simulation.streams if "deadline" not in stream.flow.options):
        lifetime_s = convert("flow", {"to": stream.endpoint, **stream.flow.options}, Request).lifetime
        since = simulation.now - lifetime_s + 2 * LARGEST_STEP_S
        for number, (sent, delay) in enumerate(zip(stream.probes.times, stream.probes.delays, strict=True)):
            if math.isnan(delay) and sent > since and (stream.endpoint, stream.payload(number)) not in held:
                yield f"bundle {number} for {stream.flow.destination.name} is lost"


def _joined(parts: list[Bundle]) -> bytes:
    """The payload, up to the first gap."""
    payload = b""
    for part in sorted(parts, key=lambda part: part.primary.offset):
        if part.primary.offset <= len(payload):
            payload += bytes(part.payload.data[len(payload) - part.primary.offset :])
    return payload


def objects_held(simulation: Simulation) -> int:
    """How many objects, and places in containers, the routers keep alive, their disks aside."""
    outside = (Simulation, SimNode, MemoryStore, BundleStream, type, ModuleType)
    seen: set[int] = set()
    count, frontier = 0, list[object](station.node for station in simulation.stations.values())
    while frontier:
        if id(item := frontier.pop()) not in seen and not isinstance(item, outside):
            seen.add(id(item))
            inner = list(item.__closure__ or ()) if isinstance(item, FunctionType) else gc.get_referents(item)
            count += len(inner)
            frontier += inner
    return count


def keeps_growing(weights: list[int]) -> bool:
    """Of such counts through a run. The first third is left out, since histories and caches are filling then."""
    third = len(weights) // 3
    return third >= 2 and median(weights[-third:]) > 1.15 * max(weights[third:-third])


def _delays(link: Link, backward: bool, now: float) -> tuple[float, float]:
    """The least and the most that routing may take it for."""
    span = (now - _SAMPLED_WITHIN_S, now + 60)
    if link.planned:
        found = [segment[2] for segment in link.planned[backward].between(*span).segments]
    else:
        found = [
            d for line, a, b in link.sightlines(*span, backward) for d in line.light_times(a, b)[1].tolist()
        ]
    slack_s = 1.01 * max(DELAY_TOLERANCE_S, RELATIVE_TOLERANCE * max(found))
    return min(found) - slack_s, max(found) + slack_s


def _shortest(links: dict[int, dict[int, float]], source: int) -> dict[int, float]:
    """Not routing's own Dijkstra, which is what is being judged."""
    best: dict[int, float] = {}
    queue = [(0.0, source)]
    while queue:
        delay_s, here = heappop(queue)
        if here not in best:
            best[here] = delay_s
            for there, more_s in links[here].items():
                heappush(queue, (delay_s + more_s, there))
    return best
