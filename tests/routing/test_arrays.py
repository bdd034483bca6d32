"""Routes of a large area, on random links that rise and set, compared with brute force."""

import math
import random
from itertools import pairwise

import numpy as np
import pytest

from spaceospf.model.steps import finish
from spaceospf.routing.arrays.beats import BEAT_S, BeatSequence
from spaceospf.routing.arrays.fib import NO_ROUTE, ArrayFib, Moves
from spaceospf.routing.arrays.link_table import LinkWindows
from spaceospf.routing.arrays.spf import RouterSpf
from spaceospf.routing.snapshot.link_phases import Margins

MARGINS = Margins(3.0, 3.0)
START, FOREVER = 1_777_334_400.0, (-1e6, 1e6)


class Table:
    """`links` has two routers, the times at which their link comes up and goes down, and its delay.

    With `drift`, each delay also varies with time. With `noise`, it is wrong in its last digits.
    """

    def __init__(self, size, leaves, links, drift=0.0, noise=None):
        self.routers, self.transit = np.arange(size) + 1, ~np.isin(np.arange(size), list(leaves))
        self.links = [
            (min(a, b), max(a, b), START + up, START + down, delay) for a, b, up, down, delay in links
        ]
        self._delays, self._drift, self._noise = np.zeros((size, size)), drift, noise
        for a, b, _, _, delay in self.links:
            self._delays[a, b] = delay

    def windows(self, start, end):
        yield
        found = [link for link in self.links if link[2] <= end and link[3] >= start]
        columns = np.array(found).reshape(-1, 5).T
        return LinkWindows(*columns[:2].astype(np.intp), *columns[2:4])

    def delays(self, a, b, times):
        exact = self._delays[a, b] * (1 + self._drift * np.sin(times / 30 + 7 * a + 3 * b))
        return exact * (1 + self._noise.normal(0, 1e-13, exact.size)) if self._noise else exact

    def up(self, time):
        return {pair for a, b, up, down, _ in self.links if up <= time < down for pair in ((a, b), (b, a))}

    def distances(self, is_usable):
        """Floyd-Warshall over the links that `is_usable` accepts."""
        size = self.routers.size
        table = np.where(np.eye(size), 0.0, np.inf)
        for a, b, up, down, delay in self.links:
            if is_usable(a, b, up, down):
                table[a, b] = table[b, a] = delay
        for via in np.flatnonzero(self.transit):
            table = np.minimum(table, table[:, via, None] + table[via])
        return table


class Router:
    def __init__(self, table, position, since=START):
        self.beats, self.since = BeatSequence(table, MARGINS), since
        self.spf, self.fib = RouterSpf(self.beats, position), ArrayFib(table.routers.size)
        self.next_beat = self.beats.number_at(since)

    def table_at(self, time):
        while self.next_beat <= self.beats.number_at(time + 1):
            for moves in self.spf.moves(finish(self.beats.beat(self.next_beat)), self.since):
                self.fib.plan(moves)
            self.next_beat += 1
        self.fib.advance(time)
        return self.fib.current.tolist()


def tables_at(routers, time):
    return [router.table_at(time) for router in routers]


def walk(tables, source, destination):
    path = [source]
    while path[-1] != destination and tables[path[-1]][destination] != NO_ROUTE:
        path.append(tables[path[-1]][destination])
        assert path[-1] not in path[:-1], f"a loop toward {destination}: {path}"
    return path


def delivers(tables, up, source, destination):
    path = walk(tables, source, destination)
    return path[-1] == destination and up.issuperset(pairwise(path))


def random_links(chance, overlap_s, equal_delays=False):
    """A ring of twelve satellites with chords that come and go, and stations 12 to 15 that hand over."""

    def delay():
        return 0.004 if equal_delays else chance.uniform(0.002, 0.01)

    links = [(n, (n + 1) % 12, *FOREVER, delay()) for n in range(12)]
    for a, b in chance.sample([(m, n) for m in range(12) for n in range(m + 2, min(m + 11, 12))], 14):
        up = chance.uniform(-40, 70)
        links.append((a, b, up, up + chance.uniform(2, 70), delay()))
    for station in range(12, 16):
        up = -20.0
        for satellite in chance.sample(range(12), 12):
            down = up + overlap_s[1] + chance.uniform(9, 25)
            links.append((satellite, station, up, down, delay()))
            up = down - chance.uniform(*overlap_s)
    return links


def routers_of(table):
    return [Router(table, position) for position in range(table.routers.size)]


def change_times(routers, end):
    """Yield each time at which some route changes, and a time in each tenth of a second."""
    time = START
    while time < end:
        yield time
        time = min(time + 0.1, *(router.fib.next_change for router in routers))


@pytest.mark.parametrize("leaves", [range(12, 16), (), (12, 13)], ids=["leaves", "transit", "mixed"])
@pytest.mark.parametrize("overlap_s", [(7, 15), (0.2, 5)], ids=["long overlap", "short overlap"])
def test_every_packet_is_delivered_through_every_handover(leaves, overlap_s):
    table = Table(16, leaves, random_links(random.Random(len(leaves)), overlap_s), drift=0.4)
    routers = routers_of(table)
    for time in change_times(routers, START + 80):
        tables, up = tables_at(routers, time), table.up(time)
        lost = [(a, b) for a in (0, 5, 12, 14) for b in range(16) if not delivers(tables, up, a, b)]
        assert not lost, f"at {time - START:.3f} s"


def test_routers_whose_arithmetic_differs_in_the_last_digits_form_no_loop():
    links = random_links(random.Random(3), (7, 15), equal_delays=True)
    tables = [Table(16, range(12, 16), links, noise=np.random.default_rng(n)) for n in range(16)]
    routers = [Router(table, position) for position, table in enumerate(tables)]
    for time in change_times(routers, START + 40):
        current, up = tables_at(routers, time), tables[0].up(time)
        assert all(delivers(current, up, a, b) for a in range(16) for b in range(16))


def test_clocks_that_differ_by_less_than_a_step_cause_no_loop():
    chance = random.Random(4)
    table = Table(16, range(12, 16), random_links(chance, (7, 15)), drift=0.4)
    routers, offsets = routers_of(table), [chance.uniform(0, 0.04) for _ in range(16)]
    for step in range(2000):
        time = START + step * 0.02
        tables = [router.table_at(time + offset) for router, offset in zip(routers, offsets, strict=True)]
        up = table.up(time)
        assert all(delivers(tables, up, a, b) for a in (0, 4, 8, 12) for b in range(16))


@pytest.mark.parametrize("seed", range(3))
def test_paths_are_the_shortest_over_stable_links_and_never_cross_a_leaf(seed):
    table = Table(16, range(12, 16), random_links(random.Random(seed), (12, 15)))
    routers, delays, checked = routers_of(table), {link[:2]: link[4] for link in table.links}, 0
    edges = [edge for _, b, up, down, _ in table.links if b >= 12 for edge in (up + 3, down - 3)]
    for time in np.arange(START, START + 108, 0.25).tolist():
        tables, beat = tables_at(routers, time), time // BEAT_S * BEAT_S

        def is_stable(a, b, up, down, time=time, beat=beat):
            first, last = (time, time) if b >= 12 else (beat, beat + BEAT_S)
            return up + 3.02 <= first and last <= down - 3.02

        best = table.distances(is_stable)
        if time - beat < 3 or any(-1 < time - edge < 3.5 for edge in edges):
            continue
        for a, b in np.ndindex(16, 16):
            path = walk(tables, a, b)
            assert table.transit[path[1:-1]].all()
            assert sum(delays[min(hop), max(hop)] for hop in pairwise(path)) == pytest.approx(
                best[a, b], abs=1e-5
            )
        checked += 1
    assert checked >= 5


@pytest.mark.parametrize("leaves", [(3,), ()], ids=["leaf", "transit"])
def test_a_station_with_one_link_at_a_time_uses_all_of_each_pass(leaves):
    ring = [(n, (n + 1) % 3, *FOREVER, 0.005) for n in range(3)]
    table = Table(
        4, leaves, [*ring, (0, 3, 5.3, 22.1, 0.003), (1, 3, 23.1, 27.4, 0.003), (2, 3, 40.2, 70, 0.003)]
    )
    routers = routers_of(table)
    for step in range(1200):
        time = START + step * 0.05 + 0.01
        tables, up = tables_at(routers, time), table.up(time)
        has_link = any(3 in pair for pair in up)
        assert all(delivers(tables, up, *pair) == has_link for n in range(3) for pair in ((n, 3), (3, n))), (
            step
        )


def test_stations_use_the_shell_with_the_best_path_and_a_direct_link_between_them():
    low, high = [(0, 1, *FOREVER, 0.004)], [(2, 3, *FOREVER, 0.009)]
    stations = [
        (0, 4, *FOREVER, 0.002),
        (1, 5, -100, 30, 0.002),
        (2, 4, *FOREVER, 0.003),
        (3, 5, *FOREVER, 0.003),
    ]
    routers = routers_of(Table(7, (4, 5, 6), [*low, *high, *stations, (5, 6, *FOREVER, 0.001)]))
    before = tables_at(routers, START + 20)
    assert (walk(before, 4, 5), walk(before, 6, 5)) == ([4, 0, 1, 5], [6, 5])
    assert before[0][2] == before[4][6] == before[1][6] == NO_ROUTE
    assert walk(tables_at(routers, START + 27.1), 4, 5) == [4, 2, 3, 5]


def test_a_router_that_replays_one_guard_time_has_the_routes_of_one_that_has_always_run():
    table = Table(16, range(12, 16), random_links(random.Random(5), (0.2, 15)), drift=0.4)
    for position in (2, 7, 13):
        always = Router(table, position)
        for time in np.arange(START + 5, START + 70, 0.7).tolist():
            assert Router(table, position, since=time - MARGINS.guard_s).table_at(time) == always.table_at(
                time
            )


@pytest.mark.parametrize("source", [0, 3, 7, 12])
def test_alternates_are_exactly_the_neighbors_whose_paths_do_not_return(source):
    chance = random.Random(source)
    pairs = {(n, n + 1) for n in range(11)} | {tuple(sorted(chance.sample(range(12), 2))) for _ in range(9)}
    pairs |= {(satellite, leaf) for leaf in range(12, 16) for satellite in chance.sample(range(12), 3)}
    table = Table(
        16, range(12, 16), [(a, b, *FOREVER, chance.uniform(0.002, 0.01)) for a, b in sorted(pairs)]
    )
    router, best = Router(table, source), table.distances(lambda *_: True)
    primary = router.table_at(START + 5)
    alternates = router.spf.alternates(finish(router.beats.beat(router.beats.number_at(START))), START + 5)
    neighbors = {a + b - source for a, b in pairs if source in (a, b)}
    for destination in set(range(16)) - {source}:
        loop_free = {
            n
            for n in neighbors - {primary[destination]}
            if n == destination
            or (
                n < 12
                and (
                    source >= 12 or best[n, destination] < best[n, source] + best[source, destination] - 1e-9
                )
            )
        }
        assert alternates[destination] in (loop_free or {NO_ROUTE})
    assert (alternates != NO_ROUTE).any()


def test_a_route_never_moves_back_to_an_earlier_snapshot():
    def move(first_hop, hops, start):
        return Moves(*map(np.array, ([0], [first_hop], [hops], [start], [3.0])))

    fib = ArrayFib(1)
    for each in (move(1, 1, 0.0), move(2, 48, 10.0), move(3, 6, 10.5)):
        fib.plan(each)
    seen = []
    while (time := fib.next_change) < math.inf:
        fib.advance(time)
        seen.append((time, fib.current[0]))
    assert seen == [(0.0, 1), (10.75, 3)]
