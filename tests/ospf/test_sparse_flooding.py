"""The flooding topology, and the offers that make the LSDBs converge whatever it is (docs/protocol/flooding.md)."""

import random
from collections import Counter, defaultdict
from itertools import combinations

import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from spaceospf.model.errors import Malformed
from spaceospf.ospf import flooding_topology
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.wire.lsa import SPACE_ROUTER
from spaceospf.ospf.wire.packets import LinkStateUpdate
from spaceospf.ospf.wire.sparse_flooding import FloodingReply, FloodingStatus, LinkStateOffer
from spaceospf.scenario.load import load_scenario
from spaceospf.sim.simulation import Simulation
from tests.ospf.pump import Pump, planned
from tests.ospf.test_flooding import ALWAYS, OPAQUE


def torus(planes, per_plane):
    def number(plane, slot):
        return 1 + plane % planes * per_plane + slot % per_plane

    places = [(plane, slot) for plane in range(planes) for slot in range(per_plane)]
    pairs = [(number(p, s), far) for p, s in places for far in (number(p, s + 1), number(p + 1, s))]
    return sorted({tuple(sorted(pair)) for pair in pairs})


def neighbors_of(links):
    found = defaultdict(list)
    for a, b in links:
        found[a].append(b)
        found[b].append(a)
    return found


def network(links):
    found = neighbors_of(links)
    pump = Pump([planned(n, dict.fromkeys(found[n], ALWAYS)) for n in sorted(found)], links)
    pump.run_until(2)
    return pump


def floods(node, other):
    return node.ospf.interfaces[0].neighbors[other].flooding.sparse.withholds_from > node.now


def flooding_links(pump, links):
    return [(a, b) for a, b in links if floods(pump.nodes[a], b) or floods(pump.nodes[b], a)]


def parts(links, size):
    ends = tuple(zip(*links, strict=True))
    return connected_components(coo_array(([1] * len(links), ends), shape=(size + 1, size + 1)), False)[0]


def assert_survives_any_one_failure(kept, links):
    """Whichever link or router fails, the flooding topology has no more parts than the network."""
    size = max(map(max, links))
    failures = [{link} for link in links] + [
        {each for each in links if n in each} for n in range(1, size + 1)
    ]
    for failed in failures:
        assert parts(set(kept) - failed, size) == parts(set(links) - failed, size)


def copies(pump, key, since):
    updates = pump.bodies(LinkStateUpdate, since)
    return sum(item.header.key == key for update in updates for item in update.lsas)


def assert_equal_lsdbs(pump):
    first, *others = map(pump.database, pump.nodes)
    assert all(other == first for other in others)


@pytest.mark.parametrize("seed", range(20))
def test_the_links_without_detours_survive_any_one_failure_in_any_graph(seed):
    chance = random.Random(seed)
    links = chance.sample(list(combinations(range(1, 21), 2)), chance.randint(35, 60))
    found = neighbors_of(links)
    heard = tuple((router, tuple(others)) for router, others in found.items())
    kept = [(a, b) for a, b in links if not flooding_topology.has_detours(a, b, found[a], heard)]
    assert len(kept) < len(links)
    assert_survives_any_one_failure(kept, links)


def test_a_grid_floods_on_its_rings_and_on_a_quarter_of_the_links_between_them():
    links = torus(4, 8)
    pump = network(links)
    kept = flooding_links(pump, links)
    assert len(kept) <= 32 + 32 // 4
    assert_survives_any_one_failure(kept, links)
    pump.area(1).database.originator.originate(OPAQUE, 1, b"news")
    pump.run_until(2.5)
    assert_equal_lsdbs(pump)
    assert copies(pump, (OPAQUE, 1, 1), 2) < len(links) * 0.75  # Standard flooding uses every link.
    pump.run_until(16)
    assert not any(offer.headers for offer in pump.bodies(LinkStateOffer, 2))
    assert flooding_links(pump, links) == kept


def test_a_withdrawal_takes_the_shortest_paths_and_the_topology_is_repaired():
    links = torus(3, 8)
    pump = network(links)
    pump.passes = lambda a, b, _: {a, b} != {2, 3}
    key, before = (SPACE_ROUTER, 3, 2), pump.database(1)
    while pump.database(2)[key] == before[key]:
        pump.run_for(0.002)
    pump.run_for(6 * pump.delay_s)  # No router is more than five hops from router 2.
    assert all(pump.database(number)[key] > before[key] for number in pump.nodes)
    pump.run_for(2)
    links.remove((2, 3))
    assert_survives_any_one_failure(flooding_links(pump, links), links)


def test_an_lsa_that_the_flooding_topology_does_not_deliver_is_offered_and_flooding_resumes():
    links = torus(3, 8)
    pump = network(links)
    kept = flooding_links(pump, links)
    cut_off = next(n for n in range(9, 17) if sum(n in link for link in kept) == 2)
    pump.passes = lambda a, b, packet: (
        not (b == cut_off and tuple(sorted((a, b))) in kept and isinstance(packet.body, LinkStateUpdate))
    )
    pump.area(20).database.originator.originate(OPAQUE, 1, b"late")
    pump.run_until(11)
    assert (OPAQUE, 1, 20) not in pump.database(cut_off)
    pump.run_until(16)
    assert_equal_lsdbs(pump)
    pump.area(20).database.originator.originate(OPAQUE, 2, b"soon")
    pump.run_until(17)
    assert_equal_lsdbs(pump)


@pytest.mark.parametrize("seed", range(3))
def test_the_lsdbs_converge_after_loss_duplicates_partitions_and_restarts(seed):
    links, chance = torus(3, 4), random.Random(seed)
    pump = network(links)
    assert len(flooding_links(pump, links)) < len(links)
    for step in range(12):
        side = set(chance.sample(sorted(pump.nodes), chance.choice([0, 0, 1, 5])))
        pump.passes = lambda a, b, _, side=side: (a in side) == (b in side) and chance.random() > 0.2
        pump.delay_s = chance.uniform(0.001, 0.05)
        if chance.random() < 0.3:
            pump.boot(chance.choice(sorted(pump.nodes)))
        for number in chance.sample(sorted(pump.nodes), 4):
            body = chance.choice([None, step.to_bytes(4), step.to_bytes(8)])
            pump.area(number).database.originator.originate(OPAQUE, chance.randrange(3), body)
        for sender, destination, data in chance.sample(pump.raw[-400:], 30):
            if destination.startswith("fe80::"):
                node = pump.nodes[int(destination.removeprefix("fe80::"))]
                node.receive(pump.now, "eth0", f"fe80::{sender}", destination, data)
        pump.run_for(chance.uniform(0.1, 5))
    pump.passes = lambda *_: True
    pump.run_for(40)
    assert_equal_lsdbs(pump)
    neighbors = [each for node in pump.nodes.values() for each in node.ospf.neighbors()]
    assert all(each.state is NeighborState.FULL and not each.flooding.backlog for each in neighbors)
    assert_survives_any_one_failure(flooding_links(pump, links), links)


@pytest.mark.parametrize("missed", [2, 100])
def test_a_waking_neighbor_is_sent_only_the_lsas_that_it_lacks(missed):
    twice = [(0, 10), (20, 999)]
    contacts = {1: {2: twice, 3: ALWAYS}, 2: {1: twice, 3: ALWAYS}, 3: {1: ALWAYS, 2: ALWAYS}}
    pump = Pump([planned(n, each) for n, each in contacts.items()], [(1, 2), (1, 3), (2, 3)])
    pump.run_until(15)
    for number in range(missed):
        pump.area(3).database.originator.originate(OPAQUE, number, b"both")
    pump.run_until(18)
    pump.passes = lambda a, b, packet: not ((a, b) == (3, 2) and isinstance(packet.body, LinkStateUpdate))
    pump.area(3).database.originator.originate(OPAQUE, 999, b"only")
    pump.run_until(20.5)
    assert pump.states(1, 2)[-2:] == ["Sleeping", "Full"]
    assert_equal_lsdbs(pump)
    sent = [item.body for n in (1, 2) for u in pump.bodies(LinkStateUpdate, 19, n) for item in u.lsas]
    assert set(sent) == {b"only"}


def test_an_lsa_that_began_again_at_the_first_sequence_number_replaces_a_sleeping_neighbors_copy():
    twice = [(0, 30), (90, 999)]
    contacts = {1: {2: twice, 3: ALWAYS}, 2: {1: twice}, 3: {1: ALWAYS}}
    pump = Pump([planned(n, each) for n, each in contacts.items()], [(1, 2), (1, 3)])
    originator = pump.area(3).database.originator
    for second in (6, 12, 18):
        pump.run_until(second)
        originator.originate(OPAQUE, 1, second.to_bytes(4))
    pump.run_until(35)
    pump.boot(3)
    pump.run_until(70)
    pump.area(3).database.originator.originate(OPAQUE, 1, b"anew")
    pump.run_until(80)
    assert pump.database(1)[OPAQUE, 1, 3] < pump.database(2)[OPAQUE, 1, 3]
    pump.run_until(100)
    assert_equal_lsdbs(pump)
    assert pump.area(2).database.entries[OPAQUE, 1, 3].lsa.body == b"anew"


SHELLS = """
start = 2026-04-28T00:00:00Z
duration = "150s"
[[constellation]]
name = "high"
walker = { pattern = "delta", planes = 4, per_plane = 8, phasing = 1, altitude_km = 8000, inclination_deg = 55 }
[[constellation]]
name = "higher"
walker = { pattern = "delta", planes = 3, per_plane = 8, phasing = 1, altitude_km = 9000, inclination_deg = 60 }
[[site]]
name = "station"
lat_deg = 20
lon_deg = 0
transit = false
"""


def test_a_leaf_floods_on_two_links_into_each_shell(tmp_path):
    (tmp_path / "shells.toml").write_text(SHELLS)
    simulation = Simulation(load_scenario(str(tmp_path / "shells.toml")))
    simulation.run_until(simulation.now + 3)
    station = simulation.routers["station"].node
    full = [each for each in station.ospf.neighbors() if each.state is NeighborState.FULL]
    shells = Counter(str(each).partition("-")[0] for each in full if floods(station, each.id))
    assert len(full) > 8 and shells == {"high": 2, "higher": 2}
    assert (
        len({each.node.ospf.interfaces[0].area.database.digest for each in simulation.routers.values()}) == 1
    )


def test_offers_that_get_no_reply_do_not_pile_up_and_nothing_is_forgotten():
    pump = network(links := torus(3, 8))
    a, b = next(link for link in links if link not in flooding_links(pump, links))
    pump.passes = lambda sender, receiver, packet: (
        not ({sender, receiver} == {a, b} and isinstance(packet.body, LinkStateOffer))
    )
    for second in range(10, 300, 10):
        pump.area(20).database.originator.originate(OPAQUE, 1, second.to_bytes(4))
        pump.run_until(second)
    sparse = pump.neighbor(a, b).flooding.sparse
    assert len(sparse.unanswered) == 8 and 0 < len(sparse.withheld) < 5
    pump.passes = lambda *_: True
    pump.run_until(330)
    assert not (sparse.unanswered or sparse.withheld or sparse.unmatched)


def test_a_reply_that_asks_for_what_was_not_offered_changes_nothing():
    pump = network([(1, 2)])
    before = len(pump.bodies(LinkStateUpdate))
    pump.forge(2, 1, FloodingReply(7, False, (0, 9999)))
    pump.run_until(5)
    assert len(pump.bodies(LinkStateUpdate)) == before


@pytest.mark.parametrize(
    "data",
    [
        FloodingStatus(1, True, False, ((1, (2, 3)),)).encode()[:-4],
        FloodingStatus(1, True, False, ((1, tuple(range(9))),)).encode(),
        FloodingStatus(1, True, False, tuple((n, ()) for n in range(10))).encode(),
    ],
)
def test_a_list_of_links_that_is_cut_short_or_too_long_is_malformed(data):
    with pytest.raises(Malformed):
        FloodingStatus.decode(data)
