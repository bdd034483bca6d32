"""Random graphs and links for the tests of snapshot routing."""

from itertools import combinations, product

from spaceospf.model.schedule import Quality, Schedule
from spaceospf.routing.snapshot.link_phases import Margins, TwoWayLink
from spaceospf.routing.snapshot.sampling import SnapshotPolicy

MARGINS = Margins(3, 3)

POLICIES = [SnapshotPolicy(*each) for each in product(("delay", "llar"), ("interval", "events", "merged"))]


def random_graph(rng, size):
    pairs = (pair for pair in combinations(range(size), 2) if rng.random() < 0.45)
    return tuple((a, b, rng.randint(0, 4), rng.randint(0, 4)) for a, b in pairs)


def random_links(rng):
    links = []
    for a, b in rng.sample(list(combinations(range(6), 2)), 11):
        edges = [0, 9000] if rng.random() < 0.5 else sorted(rng.uniform(0, 4000) for _ in range(4))
        cuts = [
            (t, min(t + 100, end))
            for start, end in zip(edges[::2], edges[1::2], strict=True)
            for t in _steps(start, end)
        ]
        schedule = Schedule.of((*cut, rng.uniform(0.005, 0.015), Quality(1e6)) for cut in cuts)
        links.append(TwoWayLink.of(a, b, schedule, schedule))
    return tuple(links)


def _steps(start, end):
    while start < end:
        yield start
        start += 100
