"""The best path at each step of a run, over the contacts that the routers plan to use, less the faults."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spaceospf.model.schedule import Window, gaps, merge, overlap
from spaceospf.scenario.margins import usable_windows
from spaceospf.scenario.model import RouterSpec, Scenario
from spaceospf.scenario.paths.hops import Hops, LinkWindows
from spaceospf.scenario.paths.search import BestPath, best_paths
from spaceospf.scenario.visibility import both_ways

_POSITIONS_PER_BATCH = 500_000
_MAX_STEPS_PER_BATCH = 2000


def step_count(duration_s: float, step_s: float) -> int:
    """Return the number of steps from the start of a run up to its end, which is not included."""
    return max(1, math.ceil(round(duration_s / step_s, 6)))


def trace(
    scenario: Scenario, source: RouterSpec, destination: RouterSpec, step_s: float
) -> Iterator[tuple[float, BestPath]]:
    """Yield the time of each step, in seconds from the start, and the best path then."""
    closed = scenario.non_transit - {source.number, destination.number}
    links = tuple(link for link in scenario.links if not (link.a.number in closed or link.b.number in closed))
    hops = Hops.of(_working_windows(replace(scenario, links=links)))
    count = step_count(scenario.duration_s, step_s)
    batch = min(_POSITIONS_PER_BATCH // len(scenario.routers), _MAX_STEPS_PER_BATCH)
    for first in range(0, count, batch):
        offsets = np.round(np.arange(first, min(first + batch, count)) * step_s, 9)
        times = scenario.start + offsets
        current = hops.during(times[0], times[-1])
        # With a long step, most passes fall between two steps.
        current = current[
            np.diff(np.searchsorted(times, [current.rows["up"], current.rows["down"]]), axis=0)[0] > 0
        ]
        paths = best_paths(current, times, current.delays(times), source.number, destination.number)
        yield from zip(offsets.tolist(), paths, strict=True)


def _working_windows(scenario: Scenario) -> Iterator[LinkWindows]:
    start, end = scenario.start, scenario.end
    usable = usable_windows(scenario, start, end)
    faults: dict[frozenset[int], list[Window]] = defaultdict(list)
    for fault in scenario.faults:
        faults[fault.routers].append((fault.at, fault.until))
    for link, (forward, back) in zip(scenario.links, both_ways(scenario.links, start, end), strict=True):
        if not (forward or back):
            continue
        a, b = link.a.number, link.b.number
        failed = (window for ends in ({a}, {b}, {a, b}) for window in faults.get(frozenset(ends), ()))
        working = overlap(gaps(merge(sorted(failed))), merge(sorted(link.areas.values())))
        yield (
            link,
            overlap(overlap(forward, usable.get((a, b), forward)), working),
            overlap(overlap(back, usable.get((b, a), back)), working),
        )
